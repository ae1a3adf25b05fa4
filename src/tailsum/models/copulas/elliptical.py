"""The Gaussian and Student t copulas."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailsum.core.checks import brief, move, warn
from tailsum.core.labels import is_unnamed, labels_of, order_of
from tailsum.core.public import public
from tailsum.core.values import Domain, parameter, static, table
from tailsum.models.copulas import correlations
from tailsum.models.copulas.base import Copula, Given, inverse_gamma
from tailsum_backends import Array, host
from tailsum_backends.tables import CubicTable
from tailsum_backends.variates import Variates


class _Elliptical(Copula):
    correlation: Array = table(default=None)
    _: dataclasses.KW_ONLY
    #: The lines that the rows or `blocks` stand for, if they are known by name.
    names: tuple[str, ...] | None = static(default=None)
    #: Whether those are only a data set's headings, which lines need not go by.
    _headings: bool = static(default=False)
    loadings: Array = table(default=None)
    # Whole numbers are structure to JAX, and a model file may list them.
    blocks: Any = dataclasses.field(default=None, metadata={"static": True, "vector": True})

    def __post_init__(self) -> None:
        for name in ("correlation", "loadings", "blocks"):
            correlations.require_few_lines(name, getattr(self, name))
        if self.loadings is not None:
            for name in ("correlation", "blocks"):
                if (other := getattr(self, name)) is not None:
                    raise TypeError(
                        f"loadings cannot go with {name}={brief(other)}, as they fix every "
                        "correlation; leave one out, and give any df by keyword"
                    )
            names = _names(self.names, labels_of(self.loadings), "a table of loadings")
            vars(self).update(loadings=correlations.checked_loadings(self.loadings))
        elif self.correlation is None:
            raise TypeError(
                "correlation is missing; give a matrix of the lines, one of their blocks with "
                "blocks=, or loadings= in its place"
            )
        elif self.blocks is not None:
            names = _names(self.names, labels_of(self.blocks), "a Series of blocks")
            matrix, labels = _labelled(self.correlation)
            matrix, blocks = correlations.checked_blocks(matrix, _numbered(self.blocks, labels))
            vars(self).update(correlation=matrix, blocks=blocks)
        else:
            matrix, labels = _labelled(self.correlation)
            names = _names(self.names, labels, "a matrix")
            vars(self).update(correlation=correlations.checked_full(matrix))
        vars(self).update(names=names)
        if names is not None and not len(set(names)) == len(names) == self.dimension:
            raise ValueError(
                f"names must be {self.dimension} different ones, one for each row of "
                f"{self._listing}, got {brief(names)}"
            )
        super().__post_init__()

    @property
    def _listing(self) -> str:
        """What an error calls the argument that has a row for each line."""
        if self.loadings is not None:
            return "the table of loadings"
        return "the correlation matrix" if self.blocks is None else "the list of blocks"

    def comparable(self) -> tuple[Any, ...]:
        # Checkpoints hold a digest of this, and the oldest are from before all but the matrix.
        kind, matrix, names, headings, loadings, blocks, *rest = super().comparable()
        form = (loadings, blocks) if loadings or blocks else ()
        return kind, matrix, *rest, *((names, headings) if names else ()), *form

    def __repr__(self) -> str:
        shown = super().__repr__()
        if self.blocks is not None and len(self.blocks) > 9:  # as for any long array
            return shown.replace(f"={list(self.blocks)}", f"=<{len(self.blocks):,} numbers>")
        return shown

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
            order = order_of(self._listing, self.names, "the portfolio", names)
        moved: dict[str, Any]
        if self.loadings is not None:
            moved = {"loadings": self.loadings[np.array(order)]}
        elif self.blocks is not None:
            moved = {"blocks": [self.blocks[i] for i in order]}
        else:
            moved = {"correlation": self.correlation[np.ix_(order, order)]}
        return dataclasses.replace(self, **moved, names=None, _headings=False)

    @public
    def kendall_tau(self) -> Array:
        lines = np.arange(self.dimension)
        return 2 / math.pi * np.arcsin(self._form.entries(lines, lines))

    def between(self, i: int, j: int) -> float:
        """The correlation of two lines, by their places from 0, in whichever form it was given."""
        lines = range(self.dimension)
        return float(self._form.entries(np.array([lines[i]]), np.array([lines[j]]))[0, 0])

    @property
    def dimension(self) -> int:
        if self.blocks is not None:
            return len(self.blocks)
        return int((self.correlation if self.loadings is None else self.loadings).shape[0])

    @functools.cached_property
    def _form(self) -> correlations.Full | correlations.Factors | correlations.Blocks:
        if self.loadings is not None:
            return correlations.Factors(move(self.loadings, host))
        if self.blocks is not None:
            return correlations.Blocks(move(self.correlation, host), self.blocks)
        return correlations.Full(move(self.correlation, host))

    def _scores(self, variates: Variates, own: Array) -> Array:
        return self._form.mixed(variates, variates.mirrored(_normal_table(), own, overwrite=True))

    def _regressed(self, variates: Variates, own: Array, given: Given) -> tuple[Array, Array]:
        """The lines' slopes on the given one, and normal scores of what that leaves open."""
        scores = self._scores(variates, own)
        slopes = self._form.entries(np.arange(self.dimension), given.line)
        return slopes, scores - slopes * scores[given.line, np.arange(given.line.size)]


class GaussianCopula(_Elliptical):
    """The copula of correlated normal variables, which has no tail dependence.

    Parameters
    ----------
    correlation : float or matrix
        The correlation matrix, or one number for the correlation between two lines. With `blocks`,
        it has a row for each block, and its diagonal is the correlation within each.
    names : list of str, optional
        The line that each row, or each item of `blocks`, stands for. A portfolio matches them to
        its lines by these names, or by pandas labels, and otherwise by their order.
    loadings : list or matrix, optional
        In place of `correlation`, each line's correlations with independent common factors: a row
        for each line and a column for each factor, or a flat list for one factor. The squares in a
        row add up to 1 or less, and the rest of that line's variance is its own.
    blocks : list, optional
        Each line's block, as a row of `correlation`: its number from 0 or, in a DataFrame that has
        labels, its label.

    Examples
    --------
    >>> copula = ts.GaussianCopula(0.5, names=["motor", "property"])
    >>> round(float(copula.kendall_tau()[0, 1]), 3)
    0.333
    >>> ts.GaussianCopula(loadings=[0.6] * 5000).sample(10, seed=1).shape
    (10, 5000)
    >>> ts.GaussianCopula([[0.5, 0], [0, 0.3]], blocks=[0, 0, 1]).kendall_tau()[0].round(3)
    array([1.   , 0.333, 0.   ])
    """

    name_in_files: ClassVar[str] = "gaussian"

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        scores, ones = self._scores(variates, own), variates.backend.xp.ones_like(first)
        return variates.mirrored(_tail_table(math.inf), scores, ones, overwrite=True)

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
        The correlation matrix, or one number for the correlation between two lines. With `blocks`,
        it has a row for each block, and its diagonal is the correlation within each.
    df : float
        The degrees of freedom, 0.2 or more. The fewer they are, the more often extremes coincide.
    names : list of str, optional
        The line that each row, or each item of `blocks`, stands for. A portfolio matches them to
        its lines by these names, or by pandas labels, and otherwise by their order.
    loadings : list or matrix, optional
        In place of `correlation`, each line's correlations with independent common factors: a row
        for each line and a column for each factor, or a flat list for one factor. The squares in a
        row add up to 1 or less, and the rest of that line's variance is its own.
    blocks : list, optional
        Each line's block, as a row of `correlation`: its number from 0 or, in a DataFrame that has
        labels, its label.

    Examples
    --------
    >>> round(float(ts.StudentTCopula(0.5, df=4).kendall_tau()[0, 1]), 3)
    0.333
    >>> ts.StudentTCopula(loadings=[0.8, 0.5, 0.6], df=4)
    StudentTCopula(loadings=[0.8, 0.5, 0.6], df=4)
    """

    name_in_files: ClassVar[str] = "student_t"
    # With fewer, a far score's square would overflow.
    df: Array = parameter(Domain("0.2 or more, and finite", 0.2), default=None)

    def __post_init__(self) -> None:
        # It has a default only because it follows `correlation`, which may be left out.
        if self.df is None:
            raise TypeError("df is missing; give StudentTCopula its degrees of freedom, as in df=4")
        super().__post_init__()

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        xp, scores, df = variates.backend.xp, self._scores(variates, own), float(self.df)
        scores = scores if df >= 1 else xp.copysign(xp.abs(scores) ** df, scores)
        spread = variates.evaluate(_spread_table(df), first)
        return variates.mirrored(_tail_table(df), scores, spread, overwrite=True)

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


def _labelled(given: Any) -> tuple[Any, list[Any] | None]:
    """The matrix with its columns in the order of its rows, and the labels of those."""
    rows, columns = labels_of(given), labels_of(given, "columns")
    if rows is None or columns is None:
        return given, None
    given = given.iloc[:, order_of("correlation's header", columns, "its index", rows)]
    return given, columns if is_unnamed(rows) else rows


def _names(names: Any, labels: list[Any] | None, owner: str) -> tuple[str, ...] | None:
    if labels is not None and not is_unnamed(labels):
        if names is not None:
            raise ValueError(f"names cannot go with {owner} that has labels; leave them out")
        return tuple(map(str, labels))
    if names is not None and (
        not isinstance(names, (list, tuple)) or not all(isinstance(name, str) for name in names)
    ):
        raise TypeError(f"names must be a list of the lines' names, got {brief(names)}")
    return None if names is None else tuple(names)


def _numbered(blocks: Any, labels: list[Any] | None) -> Any:
    """Each line's block as the number of a row, where the matrix's rows have labels."""
    if labels is None or is_unnamed(labels):
        return blocks
    places = {label: i for i, label in enumerate(labels)}
    if len(places) < len(labels):
        raise ValueError(f"correlation must have a label for each block once, got {brief(labels)}")
    if (listed := np.asarray(blocks, dtype=object)).ndim != 1:
        raise ValueError(f"blocks must be a flat list with each line's block, got {brief(blocks)}")
    for block in listed:
        if not isinstance(block, Hashable) or block not in places:
            raise ValueError(
                f"blocks has {brief(block)}, which is not among correlation's labels "
                f"{brief(labels)}; use those, or pass correlation.to_numpy() and rows' numbers"
            )
    return [places[block] for block in listed]
