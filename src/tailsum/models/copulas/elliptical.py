"""The Gaussian and Student t copulas."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence, Sized
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailsum.core.checks import as_numbers, brief, move, require, warn
from tailsum.core.labels import is_unnamed, labels_of, order_of
from tailsum.core.public import public
from tailsum.core.values import Domain, parameter, static, table
from tailsum.models.copulas.base import MOST_LINES, Copula, Given, inverse_gamma
from tailsum_backends import Array, host
from tailsum_backends.tables import CubicTable
from tailsum_backends.variates import Variates

_ROUNDING = 1e-10


class _Elliptical(Copula):
    correlation: Array = table()
    _: dataclasses.KW_ONLY
    #: The lines that the matrix's rows stand for, if they are known by name.
    names: tuple[str, ...] | None = static(default=None)
    #: Whether those are only a data set's headings, which lines need not go by.
    _headings: bool = static(default=False)

    def __post_init__(self) -> None:
        matrix, names = _labelled(self.correlation, self.names)
        vars(self).update(correlation=_checked_correlation(matrix), names=names)
        if names is not None and not len(set(names)) == len(names) == self.dimension:
            raise ValueError(
                f"names must be {self.dimension} different ones, one for each row of the "
                f"correlation matrix, got {brief(names)}"
            )
        super().__post_init__()

    def comparable(self) -> tuple[Any, ...]:
        # Checkpoints hold a digest of this, and the oldest are from before a matrix had names.
        kind, matrix, names, headings, *rest = super().comparable()
        return kind, matrix, *rest, *((names, headings) if names else ())

    def for_lines(self, names: Sequence[str]) -> Copula:
        if self.names is None:
            return self
        if self._headings and not set(self.names) & set(names):
            order = list(range(self.dimension))
            warn(
                f"the copula was fitted to the columns {brief(self.names)}, which are taken to be "
                f"the lines {brief(tuple(names))} in that order; give them the same names",
                UserWarning,
            )
        else:
            order = order_of("the correlation matrix", self.names, "the portfolio", names)
        matrix = self.correlation[np.ix_(order, order)]
        return dataclasses.replace(self, correlation=matrix, names=None, _headings=False)

    @public
    def kendall_tau(self) -> Array:
        return 2 / math.pi * np.arcsin(self.on(host).correlation)

    @property
    def dimension(self) -> int:
        return int(self.correlation.shape[0])

    @functools.cached_property
    def _factor(self) -> Array:
        """Cholesky's, which libraries refuse where a line is a mix of earlier ones."""
        matrix, lower = self.correlation, np.zeros(self.correlation.shape)
        for j in range(len(matrix)):
            column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
            if column[0] > _ROUNDING:
                lower[j:, j] = column / math.sqrt(column[0])
        return lower / np.linalg.norm(lower, axis=1, keepdims=True)

    def _scores(self, variates: Variates, own: Array) -> Array:
        return variates.mix(self._factor, variates.mirrored(_normal_table(), own))

    def _regressed(self, variates: Variates, own: Array, given: Given) -> tuple[Array, Array]:
        """The lines' slopes on the given one, and normal scores of what that leaves open."""
        scores, slopes = self._scores(variates, own), self.correlation[:, given.line]
        return slopes, scores - slopes * scores[given.line, np.arange(given.line.size)]


class GaussianCopula(_Elliptical):
    """The copula of correlated normal variables, which has no tail dependence.

    Parameters
    ----------
    correlation : float or matrix
        The correlation matrix, or one number for the correlation between two lines.
    names : list of str, optional
        The line that each row stands for. A portfolio matches the rows to its lines by these names,
        or by the labels of a pandas DataFrame, and otherwise by their order.

    Examples
    --------
    >>> copula = ts.GaussianCopula(0.5, names=["motor", "property"])
    >>> round(float(copula.kendall_tau()[0, 1]), 3)
    0.333
    """

    name_in_files: ClassVar[str] = "gaussian"

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        ones = variates.backend.xp.ones_like(first)
        return variates.mirrored(_tail_table(math.inf), self._scores(variates, own), ones)

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        slopes, rest = self._regressed(variates, own, given)
        scores = rest + slopes * variates.mirrored(_normal_table(), given.key)
        return variates.mirrored(_tail_table(math.inf), scores, np.ones_like(first))


class StudentTCopula(_Elliptical):
    """Student's t copula, which is like the Gaussian but makes extremes coincide.

    Parameters
    ----------
    correlation : float or matrix
        The correlation matrix, or one number for the correlation between two lines.
    df : float
        The degrees of freedom, 0.2 or more. The fewer they are, the more often extremes coincide.
    names : list of str, optional
        The line that each row stands for. A portfolio matches the rows to its lines by these names,
        or by the labels of a pandas DataFrame, and otherwise by their order.

    Examples
    --------
    >>> round(float(ts.StudentTCopula(0.5, df=4).kendall_tau()[0, 1]), 3)
    0.333
    """

    name_in_files: ClassVar[str] = "student_t"
    # With fewer, a far score's square would overflow.
    df: Array = parameter(Domain("0.2 or more, and finite", 0.2))

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        xp, scores, df = variates.backend.xp, self._scores(variates, own), float(self.df)
        scores = scores if df >= 1 else xp.copysign(xp.abs(scores) ** df, scores)
        return variates.mirrored(
            _tail_table(df), scores, variates.evaluate(_spread_table(df), first)
        )

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        """The others are t with one more degree of freedom, and wider the farther out it is."""
        (slopes, rest), df = self._regressed(variates, own, given), float(self.df)
        t = np.copysign(special.stdtrit(df, np.abs(given.key)), -given.key)
        spread = np.sqrt((df + t * t) / (df + 1)) * variates.evaluate(_spread_table(df + 1), first)
        scores = slopes * t + spread * rest
        scores = np.copysign(np.abs(scores) ** min(df, 1), scores)
        return variates.mirrored(_tail_table(df), scores, np.ones_like(first))


@functools.cache
def _normal_table() -> CubicTable:
    return CubicTable.build(
        lambda below, above: -special.ndtri(np.minimum(below, above)), rtol=1e-9
    )


@functools.lru_cache(64)
def _spread_table(df: float) -> CubicTable:
    """What makes a normal score a t, to the power min(df, 1)."""
    inverse = inverse_gamma(df / 2)
    return CubicTable.build(lambda *u: (df / 2 * inverse(*u)) ** (min(df, 1) / 2), rtol=1e-9)


@functools.lru_cache(64)
def _tail_table(df: float) -> CubicTable:
    """P(T > t), at the key −1/(2 + 2 t^min(df, 1)). Not every backend has this function."""

    def tail(below: Array, above: Array) -> Array:
        t = np.maximum(0.5 / above - 1, 0) ** (1 / min(df, 1))
        return 1e-25 + (special.ndtr(-t) if df > 1e12 else special.stdtr(df, -t))

    return CubicTable.build(tail, rtol=1e-8)


def _labelled(given: Any, names: Any) -> tuple[Any, tuple[str, ...] | None]:
    """The matrix with its columns in the order of its rows, and the names of those."""
    if isinstance(given, Sized) and getattr(given, "shape", None) != () and len(given) > MOST_LINES:
        raise ValueError(f"correlation must be of {MOST_LINES:,} lines at most, got {len(given):,}")
    rows, columns = labels_of(given), labels_of(given, "columns")
    if rows is not None and columns is not None:
        given = given.iloc[:, order_of("correlation's header", columns, "its index", rows)]
        labels = columns if is_unnamed(rows) else rows
        if names is not None and not is_unnamed(labels):
            raise ValueError("names cannot go with a matrix that has labels; leave them out")
        names = names if is_unnamed(labels) else list(map(str, labels))
    if names is not None and (
        not isinstance(names, (list, tuple)) or not all(isinstance(name, str) for name in names)
    ):
        raise TypeError(f"names must be a list of the lines' names, got {brief(names)}")
    return given, None if names is None else tuple(names)


def _checked_correlation(given: Any) -> Array:
    matrix = np.array(move(as_numbers("correlation", given), host))
    rule = "correlation must lie between -1 and 1 (if it is a covariance matrix, rescale it)"
    require(host, np.abs(matrix) <= 1 + _ROUNDING, matrix, rule)
    if not matrix.ndim:
        matrix = np.array([[1, matrix], [matrix, 1]])
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(f"correlation must be a square matrix, got shape {matrix.shape}")
    diagonal = np.diag(matrix)
    require(host, diagonal > 1 - _ROUNDING, diagonal, "correlation must have 1 on its diagonal")
    if (wrong := np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)).size:
        i, j = wrong[0]
        raise ValueError(
            f"correlation must be symmetric, but [{i}][{j}] is {matrix[i, j]:g} and [{j}][{i}] is "
            f"{matrix[j, i]:g}"
        )
    if not _is_definite(matrix) and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {least:.3g}: no "
            "lines can have all these at once; scale those off the diagonal by "
            f"{1 / (1 - least):.3g} or less"
        )
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    matrix.flags.writeable = False
    return matrix


def _is_definite(matrix: Array) -> bool:
    """Several times quicker than finding eigenvalues, which matters for thousands of lines."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
