"""Writes the made-up event table and risk profile that the two treaty examples read."""

from pathlib import Path

import numpy as np


def write(folder: Path) -> None:
    rng = np.random.RandomState(1)
    means = np.sort(np.minimum(4e5 * rng.lognormal(0, 2, 300), 2.5e8))[::-1]
    rates = rng.uniform(0.5, 1.5, 300) * means**-0.45
    rates *= 2.5 / rates.sum()
    deviations = means * rng.uniform(0.6, 1.2, 300) * (means / 1e6) ** -0.1
    exposures = means * rng.uniform(15, 40, 300)
    rows = np.c_[np.arange(1001, 1301), rates, means, deviations, exposures]
    header, forms = "EventID,Rate,MeanLoss,StdDev,Exposure", "%d,%.6f,%.0f,%.0f,%.0f"
    np.savetxt(folder / "windstorm_events.csv", rows, forms, header=header, comments="")

    sums = np.array([0.2, 0.6, 1.5, 3.5, 7, 14, 28]) * 1e6
    premiums = (9e6 * 0.68 ** np.arange(7) * rng.uniform(0.85, 1.15, 7)).round(-3)
    rows = np.c_[sums, premiums, [1.5, 2, 2, 3, 3, 4, 4]]
    header = "Average sum insured,Premium,Curve"
    np.savetxt(folder / "property_profile.csv", rows, "%.0f,%.0f,%g", header=header, comments="")


if __name__ == "__main__":
    write(Path(__file__).parent)
