"""Time every usable backend beside the peers. Each speed is a ratio within this run."""

from __future__ import annotations

import argparse
import json
import os
import platform
from pathlib import Path

import agreement
import derivatives
import lattices
import peers
import scale
import simulation
import tailsum as ts
from tailsum_backends import survey
from tailsum_backends.sampler import usable_cores

PARTS = {module.__name__: module for module in (simulation, lattices, derivatives, scale)}


def markdown(rows: list[list[str]]) -> str:
    ruled = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(row)} |\n" for row in ruled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python that has the peers")
    parser.add_argument("--only", nargs="+", choices=["peers", *PARTS], default=["peers", *PARTS])
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results"))
    options = parser.parse_args()
    os.environ["JAX_ENABLE_X64"] = "1"
    options.output.mkdir(exist_ok=True)
    backends, machine = [], f"tailsum {ts.__version__}, {usable_cores()} {platform.machine()} cores"
    print(machine)
    for name, found in survey().items():
        if not isinstance(found, ts.Backend):
            print(f"not measured: {found}")
            continue
        backends.append(name)
        if name != "numpy":
            agreement.check(name)
    records = peers.measure(backends, options.peer_python) if "peers" in options.only else []
    rows = list(peers.rows(records))
    for part in (PARTS[name] for name in options.only if name in PARTS):
        for row in part.rows(backends):
            rows.append(row)
            print("   ".join(row.cells()), flush=True)

    text = markdown([["Work", "Figure", "Target", "Times"], *(row.cells() for row in rows)])
    if records:
        text = f"{markdown(peers.table(records))}\n{text}"
        print(markdown(peers.table(records)))
        peers.plot(records, options.output / "peers.png")
    report = {
        "machine": machine,
        "devices": [repr(ts.get_backend(name)) for name in backends],
        "peers": records,
        "ratios": [row._asdict() for row in rows],
    }
    (options.output / "results.json").write_text(json.dumps(report, indent=2))
    (options.output / "results.md").write_text(text, encoding="utf-8")
    print(f"written to {options.output}")


if __name__ == "__main__":
    main()
