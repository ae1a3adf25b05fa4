"""Quantile lookup, and the command line's start."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator

import numpy as np

import tailsum as ts
from peers import HERE
from timing import Row, best_times, cost, speedup


def standard() -> ts.Compound:
    return ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))


def rows(backends: list[str]) -> Iterator[Row]:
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
        title = f"1e7 random levels on 2**20 points, {name}"
        yield speedup(title, *times, "np.interp", 8 if name == "numpy" else None)
    command = ["-m", "tailsum", "run", HERE.parent / "examples/lognormal.toml", "--backend=numpy"]
    commands = command, ["-c", "import scipy.special, scipy.fft"]
    times = best_times(
        *(lambda c=c: subprocess.check_output([sys.executable, *c]) for c in commands), rounds=7
    )
    yield cost("`tailsum run` of the demo by FFT", *times, "importing SciPy's two modules", 3)
