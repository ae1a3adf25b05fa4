"""Fitting a copula by ranks."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from tailsum._checks import FitWarning, as_numbers, brief, move, require, warn
from tailsum.models.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from tailsum.models.copulas.base import Copula
from tailsum.models.copulas.elliptical import GaussianCopula, StudentTCopula
from tailsum_backends import Array, host

_DRAWS = 2**15
_MOST_TAU = 0.999
_GROUPS = 20
_ARCHIMEDEAN = ClaytonCopula, GumbelCopula, FrankCopula


@dataclasses.dataclass(frozen=True, eq=False)
class CopulaFit:
    """The `copula`; and for each pair of columns Kendall's `tau` (tau-b), with its `stderr`."""

    copula: Copula
    tau: Array
    stderr: Array


def fit_copula(family: type[Copula], data: Any, *, survival: bool = False) -> CopulaFit:
    """Fit a copula to `data`, which has a column for each line, by matching Kendall's tau.

    Ties, such as years with no loss, are allowed for: the match is with the copula's own draws,
    tied in the same way. Degrees of freedom match how often far ranks coincide.
    """
    if family not in (*_ARCHIMEDEAN, GaussianCopula, StudentTCopula):
        raise TypeError(f"family must be a copula's class that has parameters, got {brief(family)}")
    given = np.column_stack(list(data.values())) if isinstance(data, Mapping) else data
    x = move(as_numbers("data", given), host)
    if x.ndim != 2 or x.shape[1] < 2 or x.shape[0] < _GROUPS:
        raise ValueError(
            f"data must have 2 columns or more and {_GROUPS} rows or more, got shape {x.shape}"
        )
    require(host, np.isfinite(x), x, "data must be finite, with none missing")
    if (constant := np.flatnonzero(np.ptp(x, axis=0) == 0)).size:
        raise ValueError(f"column {constant[0]} of data never varies, so it has no ranks; drop it")
    x, lines = -x if survival else x, x.shape[1]
    tau, groups = _taus(x), np.arange(len(x)) % _GROUPS
    spread = np.std([_taus(x[groups != group]) for group in range(_GROUPS)], axis=0)
    if family in _ARCHIMEDEAN:
        least = -_MOST_TAU if family is FrankCopula and lines == 2 else 1e-6
        make = functools.partial(_with_tau, family, lines)
        copula = make(found := _matched(make, x, least))
        if found == least > 0:
            warn(
                f"{family.__name__} has no negative dependence, so the fit is independence",
                FitWarning,
            )
    else:
        matrix, make = np.eye(lines), functools.partial(_with_tau, GaussianCopula, 2)
        for i, j in itertools.combinations(range(lines), 2):
            found = _matched(make, x[:, [i, j]], -_MOST_TAU)
            matrix[i, j] = matrix[j, i] = math.sin(math.pi / 2 * found)
        matrix = _nearest_correlation(matrix)
        copula = GaussianCopula(matrix) if family is GaussianCopula else _with_tails(matrix, x)
    return CopulaFit(copula.survival() if survival else copula, tau, spread * (_GROUPS - 1) ** 0.5)


def _taus(x: Array) -> Array:
    from scipy.stats import kendalltau

    matrix = np.eye(x.shape[1])
    for i, j in itertools.combinations(range(x.shape[1]), 2):
        matrix[i, j] = matrix[j, i] = kendalltau(x[:, i], x[:, j]).statistic
    return matrix


def _over_pairs(matrix: Array) -> float:
    return float(matrix[np.triu_indices(len(matrix), 1)].mean())


def _with_tau(family: Any, lines: int, tau: float) -> Copula:
    from scipy.optimize import brentq

    if family is GaussianCopula:
        return GaussianCopula(math.sin(math.pi / 2 * tau))
    if family is FrankCopula:
        return FrankCopula(brentq(lambda t: FrankCopula(t).kendall_tau() - tau, -1e4, 1e4), lines)
    copula: Copula = family((2 * tau if family is ClaytonCopula else 1) / (1 - tau), lines)
    return copula


def _tied_like(x: Array, copula: Copula) -> tuple[Array, Array]:
    """The copula's draws, and the same as values of the data's own columns."""
    u = copula.sample(_DRAWS, seed=0, backend=host)
    index = np.minimum(u * len(x), len(x) - 1).astype(int)
    return u, np.take_along_axis(np.sort(x, axis=0), index, axis=0)


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    excess = functools.cache(excess)
    if excess(low) >= 0:
        return low
    return high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-4)


def _matched(make: Callable[[float], Copula], x: Array, least: float) -> float:
    """The copula's tau that, under the data's ties, gives the data's."""
    seen = _over_pairs(_taus(x))
    counts = [np.unique(column, return_counts=True)[1] for column in x.T]
    if max(n @ (n - 1) for n in counts) < 1e-3 * len(x) ** 2:
        return min(max(seen, least), _MOST_TAU)

    def excess(tau: float) -> float:
        # Only what the ties change is simulated, so most of the noise cancels.
        plain, tied = map(_taus, _tied_like(x, make(tau)))
        return tau + _over_pairs(tied - plain) - seen

    return _root(excess, least, _MOST_TAU)


def _nearest_correlation(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    if values[0] >= 0:
        return matrix
    warn(
        f"the pairs' correlations did not fit together (eigenvalue {values[0]:.2g}), so they were "
        "moved",
        FitWarning,
    )
    matrix = (axes * np.maximum(values, 0)) @ axes.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _with_tails(matrix: Array, x: Array) -> Copula:
    from scipy.stats import rankdata

    def coincidence(sample: Array) -> float:
        scores = special.ndtri(rankdata(sample, axis=0) / (len(sample) + 1))
        return _over_pairs(np.nan_to_num(np.corrcoef(scores.T**2)))

    seen, least = coincidence(x), 1 / 200
    found = _root(
        lambda v: coincidence(_tied_like(x, StudentTCopula(matrix, 1 / v))[1]) - seen, least, 1.0
    )
    if found in (least, 1.0):
        warn(f"df is on the boundary of the search, at {1 / found:g}", FitWarning)
    return StudentTCopula(matrix, 1 / found)
