"""Event tables and risk profiles, in yardsticks.

The hurricanes are those of the R package tailloss, if `us_hurricane.csv.gz` is in `../shared/data`.
Otherwise a made-up table of the same size stands in.
"""

from __future__ import annotations

import json
import subprocess
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tailsum as ts
from timing import Row, cpu_time, yardstick

HURRICANES = Path(__file__).parents[2] / "shared/data/us_hurricane.csv.gz"
PERIODS = [10, 100, 250]
PROGRAM = ts.Tower([ts.XL(size, size, [1]) for size in (5e6, 1e7, 2e7)])


def columns(copies: int = 1) -> tuple[np.ndarray, ...]:
    """Copies differ a little, so that no two events are alike."""
    rng = np.random.default_rng(copies)
    if HURRICANES.exists():
        rate, mean, _ = ts.read_events(HURRICANES).columns.values()
    else:
        rate, mean = rng.exponential(2e-4, 32_060), 2e7 * rng.beta(0.15, 3, 32_060) + 1
    rate, mean = np.tile(rate / copies, copies), np.tile(mean, copies)
    if copies > 1:
        mean = (mean * rng.uniform(0.9, 1.1, mean.size)).round() + 1
    return rate, mean, mean * (0.3 + 0.1 * (np.arange(1, mean.size + 1) % 10)), 20 * mean


def median(work, rounds: int = 3) -> float:
    return float(np.median([cpu_time(work)[0] for _ in range(rounds)])) / yardstick()


def peer(python: str | None, rate: np.ndarray, mean: np.ndarray) -> str:
    if python is None:
        return ""
    answer = float(ts.quantile(ts.EventTable(rate, mean), 0.99))
    spec = {"rates": rate.tolist(), "amounts": mean.tolist(), "level": 0.99}
    done = subprocess.run(
        [python, str(Path(__file__).with_name("rivals.py"))],
        input=json.dumps(["fixed_events", [[spec, answer]]]),
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    )
    name, ((error, seconds),) = json.loads(done.stdout.splitlines()[-1])
    return f"{name} takes {seconds / yardstick():.3g} for one AEP, with an error of {error:.0e}"


def profile(seed: int) -> ts.Compound:
    rng = np.random.default_rng(seed)
    sums = np.geomspace(1e5, 5e7, 25) * rng.uniform(0.9, 1.1, 25)
    bands = list(map(ts.MBBEFD.swiss_re, np.linspace(1.5, 4.5, 25), sums))
    return ts.exposure_model(bands, np.linspace(3e6, 2e5, 25))


def rows(backends: list[str], peer_python: str | None = None) -> Iterator[Row]:
    one, ten = columns(), columns(10)
    for kind, width, target in (("fixed amounts", 2, 20), ("betas", 4, 150)):

        def solve(table=one, width=width):
            return ts.exceedance(ts.EventTable(*table[:width]), PERIODS)

        detail = peer(peer_python, *one[:2]) if width == 2 else ""
        title = f"OEP and AEP of 32,060 events, as {kind}"
        yield Row(title, took := median(solve), "yardsticks", target, detail, most=True)
        times = median(lambda solve=solve: solve(ten), 1) / took
        tracemalloc.start()
        solve(ten)
        detail = f"arrays peak at {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
        yield Row("Ten times the events", times, "times", 10, detail, most=True)
    book = ts.Reinsured(ts.EventTable(*one), PROGRAM)
    took = median(lambda: ts.simulate(book, 10**6, backend="numpy"), 5)
    yield Row(
        "1e6 years of those betas through three layers", took, "yardsticks", 20, "", most=True
    )
    models, layer = map(profile, range(11)), ts.XL(5e6, 5e6, [1, 1])
    took = np.median([median(lambda model=model: ts.price(model, layer), 1) for model in models])
    yield Row("A layer with reinstatements on 25 bands", took, "yardsticks", 2, "", most=True)
