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

from tailsum.core.checks import FitWarning, as_numbers, brief, move, require, warn
from tailsum.core.labels import by_label, is_unnamed, labels_of
from tailsum.core.progress import watched
from tailsum.fitting.data.observations import as_amounts
from tailsum.models.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from tailsum.models.copulas.base import Copula
from tailsum.models.copulas.elliptical import GaussianCopula, StudentTCopula
from tailsum_backends import Array, host

_DRAWS = 2**15
_MOST_TAU = 0.999
_GROUPS = 20
# The work grows with the pairs of columns, and a pair with ties takes a fraction of a second.
_MOST_COLUMNS = 200
# Up to this many rows, all pairs of columns are compared at once, over all pairs of rows.
_FEW_ROWS = 200
# A line needs this many rows apart from its commonest value for the jackknife to mean much.
_FEWEST_LOSSES = 5
_ARCHIMEDEAN = ClaytonCopula, GumbelCopula, FrankCopula


@dataclasses.dataclass(frozen=True, eq=False)
class CopulaFit:
    """A fitted copula, as `fit_copula` returns it.

    Attributes
    ----------
    copula : copula
        The copula, ready for a `Portfolio`.
    tau, stderr : matrix
        The data's Kendall's tau (tau-b) for each pair of columns, and its standard error.
    """

    copula: Copula
    tau: Array
    stderr: Array


@watched("fitting a copula")
def fit_copula(family: type[Copula], data: Any, *, survival: bool = False) -> CopulaFit:
    """Fit a copula to the losses of several lines, by matching Kendall's tau.

    Ties, such as years with no loss, are allowed for: the match is with the copula's own draws,
    tied in the same way. A t copula's degrees of freedom match how often far ranks coincide.

    Parameters
    ----------
    family : class
        `GaussianCopula`, `StudentTCopula`, `ClaytonCopula`, `GumbelCopula` or `FrankCopula`.
    data : matrix, DataFrame or dict
        A column for each of 2 to 200 lines, with 20 rows or more. A Gaussian or t copula keeps the
        names of the columns, by which a portfolio then matches its lines.
    survival : bool
        Whether to fit the family's survival copula, in which the two tails change places.

    Returns
    -------
    CopulaFit
        The `copula`, and the data's `tau` with its `stderr`.

    Examples
    --------
    >>> data = ts.GumbelCopula(2).sample(500, seed=1, backend="cpu")
    >>> round(float(ts.fit_copula(ts.GumbelCopula, data).copula.theta), 1)
    1.9
    """
    if family not in (*_ARCHIMEDEAN, GaussianCopula, StudentTCopula):
        raise TypeError(f"family must be a copula's class that has parameters, got {brief(family)}")
    x, names = _columns(data)
    for name, column in zip(names or range(x.shape[1]), x.T, strict=True):
        _check_ranks(name, column)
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
        plain = GaussianCopula(matrix) if family is GaussianCopula else _with_tails(matrix, x)
        copula = _named(plain, names)
    if np.abs(tau - np.eye(lines)).max() > _MOST_TAU:
        warn(
            f"some columns have all but the same ranks, and the fit stops at a tau of {_MOST_TAU}; "
            "add such lines together, or use ts.ComonotoneCopula",
            FitWarning,
        )
    return CopulaFit(copula.survival() if survival else copula, tau, spread * (_GROUPS - 1) ** 0.5)


def _columns(data: Any) -> tuple[Array, list[Any] | None]:
    """The data as a matrix, and the names of its columns if they have any."""
    names = list(data) if isinstance(data, Mapping) else labels_of(data, "columns")
    if names is None and isinstance(headings := getattr(data, "columns", None), list):
        names = headings  # a Polars table
    if names and isinstance(data, Mapping):
        titled = {f"data[{name!r}]": column for name, column in data.items()}
        columns = list(map(as_amounts, titled, by_label(**titled)))
        if len(sizes := {column.size for column in columns}) > 1:
            raise ValueError(f"data's columns must have one length, got {brief(sorted(sizes))}")
        data = np.column_stack(columns)
    x = move(as_numbers("data", data), host)
    if x.ndim != 2 or not 2 <= x.shape[1] <= _MOST_COLUMNS or x.shape[0] < _GROUPS:
        raise ValueError(
            f"data must have 2 columns or more, {_MOST_COLUMNS} at most, and {_GROUPS} rows or "
            f"more, got shape {x.shape}"
        )
    require(host, np.isfinite(x), x, "data must be finite, with none missing")
    return x, None if names is None or is_unnamed(names) else names


def _named(copula: GaussianCopula | StudentTCopula, names: list[Any] | None) -> Copula:
    """Headings that repeat cannot tell the lines apart, so then only their order does."""
    if names is None or len(set(texts := tuple(map(str, names)))) < len(texts):
        return copula
    return dataclasses.replace(copula, names=texts, _headings=True)


def _check_ranks(name: Any, column: Array) -> None:
    values, counts = np.unique(column, return_counts=True)
    if not (others := column.size - counts.max()):
        raise ValueError(f"column {name!r} of data never varies, so it has no ranks; drop it")
    if others < _FEWEST_LOSSES:
        warn(
            f"column {name!r} of data is tied at {values[counts.argmax()]:g} in all but {others} "
            "of its rows, too few to tell its dependence or the error in that; set its "
            "correlations by judgment",
            FitWarning,
        )


def _taus(x: Array) -> Array:
    """Tau-b. A column that a subsample leaves constant agrees with no other, so its taus are 0."""
    from scipy.stats import kendalltau

    matrix, varying = np.eye(x.shape[1]), np.flatnonzero(np.ptp(x, axis=0))
    if len(x) <= _FEW_ROWS:
        first, second = np.triu_indices(len(x), 1)
        signs = np.sign(x[first] - x[second])[:, varying]
        agreement = signs.T @ signs
        untied = np.diag(agreement)
        matrix[np.ix_(varying, varying)] = agreement / np.sqrt(np.outer(untied, untied))
        return matrix
    for i, j in itertools.combinations(varying, 2):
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


def _with_tails(matrix: Array, x: Array) -> StudentTCopula:
    from scipy.stats import rankdata

    def coincidence(sample: Array) -> float:
        scores = special.ndtri(rankdata(sample, axis=0) / (len(sample) + 1))
        if (flat := np.flatnonzero(np.ptp(scores**2, axis=0) < 1e-12)).size:
            raise ValueError(
                f"column {flat[0]} of data has no ranks that are farther out than others, so df "
                "cannot be fitted; use ts.GaussianCopula"
            )
        return _over_pairs(np.corrcoef(scores.T**2))

    seen, least = coincidence(x), 1 / 200
    found = _root(
        lambda v: coincidence(_tied_like(x, StudentTCopula(matrix, 1 / v))[1]) - seen, least, 1.0
    )
    if found in (least, 1.0):
        warn(f"df is on the boundary of the search, at {1 / found:g}", FitWarning)
    return StudentTCopula(matrix, 1 / found)
