"""The samplers, beside the way that NumPy users simulate years."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator

import numpy as np

import tailsum as ts
from timing import Row, best_times, speedup

LOGNORMAL = ts.Lognormal(0, 2)
OTHERS: dict[str, Callable[[], object]] = {
    "gamma": lambda: ts.Gamma(2, 1),
    "Burr": lambda: ts.Burr(2, 1.5, 1),
    "mixture": lambda: ts.Mixture([LOGNORMAL, ts.Gamma(2, 1)], [0.4, 0.6]),
    "spliced": lambda: ts.Spliced(LOGNORMAL, ts.GPD(0.5, 7, 10), 10, 0.05),
}


def idiom(rate: float, years: int) -> object:
    rng = np.random.default_rng(1)
    counts = rng.poisson(rate, years)
    claims = rng.lognormal(0, 2, counts.sum())
    starts = np.minimum(np.cumsum(counts) - counts, claims.size - 1)
    return np.add.reduceat(claims, starts) * (counts > 0)


def years(rate: float, severity: object, size: int, backend: str, kernel: str = "fused") -> object:
    model, where = ts.Compound(ts.Poisson(rate), severity), ts.get_backend(backend)
    return where.wait(ts.simulate(model, size, seed=1, backend=where, kernel=kernel).values)


def rows(backends: list[str]) -> Iterator[Row]:
    title = "1e6 years of Poisson(100) × Lognormal(0, 2)"
    samplers = [("numpy", "fused", 15), ("numpy", "portable", 0.7)]
    samplers += [(name, "fused", 1.5 if name == "jax" else None) for name in backends[1:]]
    theirs, *ours = best_times(
        lambda: idiom(100, 10**6),
        *(lambda s=s: years(100, LOGNORMAL, 10**6, *s[:2]) for s in samplers),
    )
    for (name, kernel, target), seconds in zip(samplers, ours, strict=True):
        where = f"{ts.get_backend(name)}, {kernel}"
        yield speedup(f"{title}, {where}", seconds, theirs, "the NumPy idiom", target)

    theirs, *ours = best_times(
        lambda: years(100, LOGNORMAL, 10**6, "numpy"),
        *(lambda make=make: years(100, make(), 10**6, "numpy") for make in OTHERS.values()),
        rounds=15,
    )
    for name, seconds in zip(OTHERS, ours, strict=True):
        yield speedup(f"the same, {name} claims", seconds, theirs, "lognormal claims", 0.7)

    times = best_times(lambda: years(3, LOGNORMAL, 10**7, "numpy"), lambda: idiom(3, 10**7))
    yield speedup("1e7 years of Poisson(3) × Lognormal(0, 2)", *times, "the NumPy idiom", 5)
    yield peak_memory()

    model = ts.Compound(ts.Poisson(100), LOGNORMAL)
    book = ts.Reinsured(model, ts.Tower([ts.XL(x, x, [1, 1]) for x in (50, 100, 200)]))
    for name in backends:
        where = ts.get_backend(name)
        times = best_times(
            lambda at=where: at.wait(ts.simulate(book, 10**6, seed=1, backend=at).net.values),
            lambda name=name: years(100, LOGNORMAL, 10**6, name),
        )
        yield speedup(f"a three-layer tower, {where}", *times, "the plain run", 0.5)


def peak_memory() -> Row:
    # On Linux ru_maxrss starts from the parent's peak, so the child reads its own from /proc.
    code = (
        "import os, re, resource, tailsum as ts\n"
        "model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))\n"
        "ts.tvar(ts.simulate(model, 10**7, backend='numpy'), 0.999)\n"
        "if os.path.exists(status := '/proc/self/status'):\n"
        "    print(1024 * int(re.search(r'VmHWM:\\s*(\\d+)', open(status).read())[1]))\n"
        "else: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    peak = float(subprocess.check_output([sys.executable, "-c", code])) / 1e6
    return Row("1e7 years at rate 100, and their TVaR", peak, "MB", 500, "peak for the process")
