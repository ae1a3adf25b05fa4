"""The FFT and quantile lookup, beside their peers."""

from __future__ import annotations

import json
import shutil
import subprocess
from collections.abc import Iterator

import numpy as np

import tailsum as ts
from timing import Row, best_times, speedup

# By Laplace inversion.
QUANTILE = 5853.0601
AGGREGATE = """
import json, timeit, warnings, aggregate
warnings.simplefilter("ignore")
def solve(): return float(aggregate.build("agg A 100 claims sev lognorm 2 poisson").q(0.999))
print(json.dumps([aggregate.__version__, solve(), min(timeit.repeat(solve, number=1, repeat=15))]))
"""
ACTUAR = """
suppressMessages(library(actuar))
solve <- function() suppressWarnings(quantile(aggregateDist(
    "recursive", model.freq = "poisson", lambda = 100, maxit = 2^14 - 1, tol = 0,
    model.sev = discretize(plnorm(x, 0, 2), from = 0, to = 2^14, step = 1, method = "rounding")
), 0.999))
cat(solve(), min(replicate(5, system.time(solve())[3])))
"""


def standard() -> ts.Compound:
    return ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))


def rows(backends: list[str], peer_python: str) -> Iterator[Row]:
    version, value, theirs = json.loads(subprocess.check_output([peer_python, "-c", AGGREGATE]))
    for name in backends:

        def solve(name: str = name) -> float:
            return float(ts.quantile(standard(), 0.999, backend=name))

        (ours,) = best_times(solve, rounds=15)
        peer = (
            f"aggregate {version}; errors {solve() / QUANTILE - 1:.0e}, {value / QUANTILE - 1:.1e}"
        )
        title = f"the 0.999 quantile at rate 100, {ts.get_backend(name)}"
        yield speedup(title, ours, theirs, peer, 10 if name == "numpy" else None)

    u = np.random.default_rng(1).random(10**7) * 0.9999
    plain = ts.fft(standard(), step=0.02, size=2**20, backend="numpy")
    cdf = 1 - plain.survival
    for name in backends:
        where = ts.get_backend(name)
        grid, levels = ts.fft(standard(), step=0.02, size=2**20, backend=where), where.asarray(u)
        times = best_times(
            lambda where=where, grid=grid, levels=levels: where.wait(grid.quantile(levels)),
            lambda: np.interp(u, cdf, plain.points),
            rounds=3,
        )
        title = f"1e7 random levels on 2**20 points, {where}"
        yield speedup(title, *times, "np.interp", 8 if name == "numpy" else None)


def panjer_rows() -> Iterator[Row]:
    def solve() -> float:
        lattice = {"step": 1, "size": 2**14, "discretization": "rounding"}
        return float(ts.panjer(standard(), **lattice, backend="numpy").quantile(0.999))

    said = (
        shutil.which("Rscript")
        and subprocess.run(
            ["Rscript", "-"], input=ACTUAR, capture_output=True, text=True, check=False
        ).stdout
    )
    if not said:
        print("not measured: Panjer beside actuar, which needs R and its package actuar")
        return
    value, theirs = map(float, said.split())
    peer = f"actuar; quantiles {solve():g} and {value:g}"
    yield speedup("Panjer on 2**14 points", *best_times(solve, rounds=15), theirs, peer, 10)
