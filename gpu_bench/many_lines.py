"""How the time of a portfolio grows with its lines, under correlations by factors or by blocks.

Run this file itself. Each time is CPU time on one thread, and includes making the copula and the
portfolio. The lines' own tables are made beforehand.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

import tailsum as ts
from timing import Row, cost, cpu_time

_COUNTS, _YEARS, _ROUNDS = (56, 560, 5600), 10**5, 3
_LAWS = [ts.Lognormal(0, 1 + i / 56) for i in range(56)]
_COPULAS = {
    "Gaussian, one factor": lambda n: ts.GaussianCopula(loadings=[0.5] * n),
    "t, three factors": lambda n: ts.StudentTCopula(
        loadings=np.random.default_rng(1).uniform(0.1, 0.5, (n, 3)), df=4
    ),
    "t, eight blocks": lambda n: ts.StudentTCopula(
        0.2 + 0.3 * np.eye(8), 4, blocks=np.arange(n) % 8
    ),
}


def _simulate(form: str, count: int) -> object:
    lines = {str(i): _LAWS[i % len(_LAWS)] for i in range(count)}
    portfolio = ts.Portfolio(lines, _COPULAS[form](count))
    return ts.simulate(portfolio, _YEARS, seed=1, backend="numpy", threads=1)


def rows(backends: list[str] | None = None) -> Iterator[Row]:
    for form in _COPULAS:
        _simulate(form, _COUNTS[0])
        works = [functools.partial(_simulate, form, count) for count in _COUNTS]
        times = np.min([[cpu_time(work)[0] for work in works] for _ in range(_ROUNDS)], axis=0)
        for (few, base), (many, took) in itertools.pairwise(zip(_COUNTS, times, strict=True)):
            yield cost(f"{many:,} lines, 1e5 years, {form}", took, base, f"{few} lines", 12)


if __name__ == "__main__":
    for row in rows():
        print(*row.cells(), sep=" | ", flush=True)
