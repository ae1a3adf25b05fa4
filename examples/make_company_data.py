"""Write company_marine_events.csv, the made-up storm losses of company.toml's marine line.

Every third storm of windstorm_events.csv also hits the marine book, for a share of its loss.
"""

import csv
from pathlib import Path

HERE = Path(__file__).parent


def main() -> None:
    with (HERE / "windstorm_events.csv").open(newline="") as file:
        storms = list(csv.DictReader(file))
    with (HERE / "company_marine_events.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["EventID", "Rate", "MeanLoss"])
        for i, storm in enumerate(storms[::3]):
            share = 0.1 + 0.05 * (i % 5)
            writer.writerow(
                [storm["EventID"], storm["Rate"], round(share * float(storm["MeanLoss"]))]
            )


if __name__ == "__main__":
    main()
