"""Time every usable backend beside the peers. Each speed is a ratio within this run."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import agreement
import derivatives
import everyday
import first_calls
import fits
import lattices
import listings
import many_lines
import peers
import scale
import simulation
import sweeps
import tailsum as ts
import treaties
from tailsum_backends import survey
from tailsum_backends.sampler import usable_cores
from timing import Row, yardstick

PARTS = {
    module.__name__: module
    for module in (
        *(everyday, fits, listings, treaties, sweeps, simulation),
        *(lattices, derivatives, first_calls, scale, many_lines),
    )
}


def short_rows() -> Iterator[Row]:
    """The everyday jobs and the sampler, on NumPy and with no peers, in a few minutes."""
    yield from everyday.rows(["numpy"])
    yield from fits.rows(["numpy"])
    yield from simulation.headline_rows()
    yield from sweeps.rows(["numpy"], range(12))


def processor() -> str:
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def markdown(rows: list[list[str]]) -> str:
    ruled = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(row)} |\n" for row in ruled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--peer-python", help="a Python that has the peers")
    mode.add_argument("--short", action="store_true", help=short_rows.__doc__)
    parser.add_argument("--only", nargs="+", choices=["peers", *PARTS])
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results"))
    options = parser.parse_args()
    if options.short and options.only:
        parser.error("--short has its own parts; leave out --only")
    parts = [] if options.short else options.only or ["peers", *PARTS]
    os.environ["JAX_ENABLE_X64"] = "1"
    options.output.mkdir(exist_ok=True)
    backends, machine = [], f"tailsum {ts.__version__}, {usable_cores()} cores of {processor()}"
    print(machine := f"{machine}; a yardstick takes {yardstick() * 1e3:.0f} ms")
    for name, found in ({"numpy": ts.get_backend("numpy")} if options.short else survey()).items():
        if not isinstance(found, ts.Backend):
            print(f"not measured: {found}")
            continue
        backends.append(name)
        if name != "numpy":
            agreement.check(name)
    records = peers.measure(backends, options.peer_python) if "peers" in parts else []
    rows = list(peers.rows(records))
    sources = [short_rows()] if options.short else []
    for part in (PARTS[name] for name in parts if name in PARTS):
        peer = [options.peer_python] if part in (everyday, fits, treaties) else []
        sources.append(part.rows(backends, *peer))
    for row in itertools.chain(*sources):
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
