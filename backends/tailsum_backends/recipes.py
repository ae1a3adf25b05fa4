"""A piecewise linear function of some rows, as a list of steps that one kernel can run.

The function is written once, for the Array API. To record it, it is called with stand-ins for the
rows, which allow sums, multiples, `clip` and `zeros_like`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum_backends.library import Array

#: Takes an array namespace and rows, and gives rows.
RowFunction = Callable[[Any, Sequence[Array]], Sequence[Array]]


class Recipe(NamedTuple):
    """Step i makes the row after the last, as clip(p × row[a] + q × row[b] − shift, low, high)."""

    #: For each step: a and b; and p, q, shift, low and high.
    sources: Array
    numbers: Array
    #: The rows that are the result.
    results: Array


@dataclasses.dataclass(frozen=True)
class _Row:
    """factor × row[index] − shift. It becomes a step only when it must."""

    book: _Recorder
    index: int
    factor: float = 1.0
    shift: float = 0.0
    __array_ufunc__ = None  # so that a NumPy number times a row comes here

    def __add__(self, other: Any) -> _Row:
        if not isinstance(other, _Row):
            return self.__sub__(-other)
        a, b = (self.book.plain(row) if row.shift else row for row in (self, other))
        return self.book.step(a, b)

    __radd__ = __add__

    def __sub__(self, other: Any) -> _Row:
        if isinstance(other, _Row):
            return self + -1.0 * other
        return dataclasses.replace(
            self.book.plain(self) if self.shift else self, shift=float(other)
        )

    def __rmul__(self, factor: Any) -> _Row:
        return dataclasses.replace(self.book.plain(self), factor=float(factor))


class _Recorder:
    def __init__(self, inputs: int) -> None:
        self.inputs, self.steps = inputs, list[tuple[float, ...]]()

    def step(self, a: _Row, b: _Row, low: float = -math.inf, high: float = math.inf) -> _Row:
        self.steps.append((a.index, b.index, a.factor, b.factor, a.shift, low, high))
        return _Row(self, self.inputs + len(self.steps) - 1)

    def clip(self, row: _Row, min: float = -math.inf, max: float = math.inf) -> _Row:
        return self.step(row, _Row(self, row.index, 0.0), min, max)

    def zeros_like(self, row: _Row) -> _Row:
        return self.clip(row, 0.0, 0.0)

    def searchsorted(self, *_: Any) -> Any:
        raise NotImplementedError

    def plain(self, row: _Row) -> _Row:
        return row if (row.factor, row.shift) == (1, 0) else self.clip(row)


def recorded(function: RowFunction, inputs: int) -> Recipe | None:
    """None if the function searches a table, as one with very many pieces does."""
    book = _Recorder(inputs)
    try:
        rows = function(book, [_Row(book, i) for i in range(inputs)])
    except NotImplementedError:
        return None
    results = [book.plain(row).index for row in rows]
    steps = np.reshape(book.steps, (-1, 7))
    return Recipe(steps[:, :2].astype(np.int32), steps[:, 2:].copy(), np.array(results, np.int32))
