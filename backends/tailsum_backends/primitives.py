"""Operations that the Array API lacks, written in it."""

from __future__ import annotations

import itertools
from typing import Any

from tailsum_backends.library import Array, Library


def sums_from(xp: Any, values: Array) -> Array:
    """The sum from each element to the last, and a final zero. Small tails keep their digits."""
    return xp.flip(xp.cumulative_sum(xp.flip(values), include_initial=True))


def local_polynomial(backend: Library, table: Array, at: Array, near: Array) -> Array:
    """A table at a fractional index, by the quintic through the six entries around `near`."""
    xp = backend.xp
    first = xp.clip(xp.floor(backend.constant(near)) - 2, 0.0, table.shape[0] - 6.0)
    index, t = xp.astype(first, xp.int64), at - first
    # Newton's forward differences, in which a constant table gives exactly that constant.
    rows, value, factor = [backend.take(table, index + i) for i in range(6)], 0.0, 1.0
    for order in range(6):
        value, factor = value + factor * rows[0], factor * (t - order) / (order + 1)
        rows = [b - a for a, b in itertools.pairwise(rows)]
    return value
