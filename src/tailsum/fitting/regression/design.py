"""The linear predictor: its coefficients' names, and coordinates in which they are well scaled."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import brief, suggest
from tailsum.fitting.regression.columns import Column, read_column
from tailsum_backends import Array

INTERCEPT = "intercept"
#: Each covariate's levels, of which the first is the base; or None, for a number.
Levels = dict[str, list[str] | None]
# Each turn of the search takes time as the cube of this.
_MOST_COEFFICIENTS = 500
# A column is collinear if those before it leave no more than this share of its square unexplained.
_COLLINEAR = 1e-11


def level_name(covariate: str, level: str) -> str:
    return f"{covariate}[{level}]"


def coefficient_names(columns: Mapping[str, Column], taken: Collection[str]) -> list[str]:
    """In the order of the design's columns. `taken` are the family's own parameters."""
    names = [INTERCEPT]
    for name, (_, levels) in columns.items():
        names += [name] if levels is None else [level_name(name, own) for own in levels[1:]]
    if len(names) > _MOST_COEFFICIENTS:
        widest = max(columns, key=lambda name: len(columns[name].levels or ()))
        levels = columns[widest].levels
        fix = (
            f"covariates[{widest!r}] has {len(levels):,} levels, so merge the rare ones, or give "
            "it as numbers if it is an amount"
            if levels
            else "leave some columns out"
        )
        raise ValueError(
            f"covariates may give {_MOST_COEFFICIENTS} coefficients at most, got {len(names):,}; "
            + fix
        )
    if clash := [name for name in names if name in taken or names.count(name) > 1]:
        raise ValueError(
            f"covariates has a column {clash[0]!r}, which is the name of another parameter; "
            "rename the column"
        )
    return names


def require_events(
    columns: Mapping[str, Column], events: Array, held: Collection[str], lack: str
) -> None:
    """Refuse a level in which no row has `events`, since its coefficient would be infinite."""
    for name, (values, levels) in columns.items():
        if levels is not None:
            free = [level_name(name, level) not in held for level in levels]
            free[0] = all(free) and INTERCEPT not in held
            empty = (np.bincount(values, events, len(levels)) == 0) & free
            found: list[Any] = [levels[i] for i in np.flatnonzero(empty)]
        else:
            ends = [float(values.min()), float(values.max())]
            flag = name not in held and INTERCEPT not in held and np.isin(values, ends).all()
            found = [end for end in ends if flag and not events[values == end].any()]
        if found:
            raise ValueError(
                f"every row in which covariates[{name!r}] is {found[0]!r} {lack}, so its effect "
                "has no finite estimate; merge that level with another, or leave its rows out"
            )


@dataclasses.dataclass(frozen=True)
class Design:
    """The predictor is `offset + matrix @ basis @ point`.

    The matrix is sparse, so a category costs one number in each row whatever its levels. The basis
    makes its columns orthonormal over the rows, so that units and origins do not matter.
    """

    #: The coefficients that are estimated.
    names: list[str]
    offset: Array
    matrix: Any
    basis: Array
    #: Turns a point into those coefficients, in the user's units.
    to_coefficients: Array

    @classmethod
    def of(cls, columns: Mapping[str, Column], weights: Array, held: Mapping[str, float]) -> Design:
        from scipy import sparse

        size, shares, centered = weights.size, weights / weights.sum(), INTERCEPT not in held
        # The intercept's column is first. Each has a name, and the center and unit of its numbers.
        frames, places, entries = [(INTERCEPT, 0.0, 1.0)], [np.zeros(size, int)], [np.ones(size)]
        for name, (values, levels) in columns.items():
            if values.min() == values.max() and name not in held and (centered or levels):
                raise ValueError(
                    f"covariates[{name!r}] is {levels[0] if levels else float(values[0])!r} in "
                    "every row, so it has no effect to estimate; leave it out"
                )
            if levels is None:
                center = float(shares @ values) if centered and name not in held else 0.0
                unit = 1.0 if name in held else float(np.abs(values - center).max()) or 1.0
                places.append(np.full(size, len(frames)))
                entries.append((values - center) / unit)
                frames.append((name, center, unit))
            else:
                places.append(len(frames) - 1 + values)
                entries.append((values > 0).astype(float))
                frames += [(level_name(name, level), 0.0, 1.0) for level in levels[1:]]
        starts = np.arange(size + 1) * len(places)
        whole = sparse.csr_array(
            (np.stack(entries, 1).ravel(), np.stack(places, 1).ravel(), starts), (size, len(frames))
        )
        whole.eliminate_zeros()
        offset = whole @ np.array([held.get(name, 0.0) for name, _, _ in frames])
        free = [i for i, (name, _, _) in enumerate(frames) if name not in held]
        names, matrix = [frames[i][0] for i in free], whole[:, free] if held else whole
        centers, units = (np.array([frames[i][k] for i in free]) for k in (1, 2))
        back = np.diag(1 / units)
        back[:1] -= centers / units
        basis = _orthonormal(_gram(matrix, shares), names)
        return cls(names, offset, matrix, basis, back @ basis)

    def times(self, point: Array) -> Array:
        return self.matrix @ (self.basis @ point)

    def summed(self, by_row: Array) -> Array:
        """The transpose of `times`: a gradient in the point, from one in each row's predictor."""
        return self.basis.T @ (self.matrix.T @ by_row)

    def gram(self, by_row: Array) -> Array:
        """A Hessian in the point, from the second derivative in each row's predictor."""
        return self.basis.T @ _gram(self.matrix, by_row) @ self.basis

    def nearest(self, predictor: Array, weights: Array) -> Array:
        """The point of least squares, for the weights with which the design was made."""
        return self.summed(weights / weights.sum() * (predictor - self.offset))


def _gram(matrix: Any, by_row: Array) -> Array:
    weighted = matrix.copy()
    weighted.data *= np.repeat(by_row, np.diff(matrix.indptr))
    return (matrix.T @ weighted).toarray()


def _orthonormal(gram: Array, names: list[str]) -> Array:
    """Gram and Schmidt's method, which finds the first column that adds nothing to the others."""
    basis, lengths = np.zeros_like(gram), np.sqrt(np.diag(gram))
    for j, name in enumerate(names):
        shadow = basis.T @ gram[j]
        explained, left = basis @ shadow, gram[j, j] - shadow @ shadow
        if not left > _COLLINEAR * gram[j, j]:
            others = np.flatnonzero(np.abs(explained) * lengths > 1e-4 * lengths[j])
            raise ValueError(
                f"covariates are collinear: {name!r} follows from "
                f"{brief([names[i] for i in others])}, so their effects cannot be told apart; "
                "leave one column out, or center a number before you take its powers"
            )
        explained[j] = -1
        basis[:, j] = -explained / math.sqrt(left)
    return basis


def needed_columns(argument: str, table: Mapping[Any, Any], levels: Levels) -> dict[str, Any]:
    """Those that a regression uses. A table may have others."""
    if lacking := [name for name in levels if name not in table]:
        raise ValueError(
            f"{argument} has no column {lacking[0]!r}, which is a covariate of the fit; add it to "
            f"{brief(list(table))}"
        )
    return {name: table[name] for name in levels}


def predictor(
    argument: str, table: Mapping[str, Any], size: int, levels: Levels, params: Mapping[str, float]
) -> Array:
    """The log of the scale or the rate, in each row of a table."""
    total = np.full(size, params[INTERCEPT])
    for name, column in needed_columns(argument, table, levels).items():
        known, where = levels[name], f"{argument}[{name!r}]"
        own = read_column(where, column, size, known is not None).rows(slice(None))
        if known is None:
            if own.levels is not None:
                raise TypeError(
                    f"{where} must hold numbers, as it did in the fit, got {own.levels[0]!r}"
                )
            total += params[name] * own.values
            continue
        assert own.levels is not None
        effects = {known[0]: 0.0} | {level: params[level_name(name, level)] for level in known[1:]}
        if unseen := [level for level in own.levels if level not in effects]:
            raise ValueError(
                f"{where} has the level {unseen[0]!r}, which the fit never saw; "
                + suggest(unseen[0], known)
            )
        total += np.array([effects[level] for level in own.levels])[own.values]
    return total
