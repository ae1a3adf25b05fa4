"""Operations that the Array API lacks, written in it."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tailsum_backends.base import Array, Backend


def segment_sum(backend: Backend, values: Array, segments: Array, size: int) -> Array:
    # A segmented scan: differencing a running total would let one huge value erase the next.
    xp = backend.xp
    reach = 1
    while reach < values.shape[0]:
        same = segments[reach:] == segments[:-reach]
        carried = values[reach:] + xp.where(same, values[:-reach], 0.0)
        values = xp.concat([values[:reach], carried])
        reach *= 2
    wanted = backend.arange(0, size, segments.dtype)
    last = xp.clip(xp.searchsorted(segments, wanted, side="right") - 1, min=0)
    return xp.where(xp.take(segments, last) == wanted, xp.take(values, last), 0.0)


def running_min(xp: Any, values: Array) -> Array:
    reach = 1
    while reach < values.shape[0]:
        values = xp.concat([values[:reach], xp.minimum(values[reach:], values[:-reach])])
        reach *= 2
    return values


def lookup(backend: Backend, keys: Array, values: Array, at: Array, side: str = "left") -> Array:
    """Linear interpolation in a table. Of equal keys, "left" takes the first value."""
    xp, take = backend.xp, backend.take
    found = xp.searchsorted(keys, at, side=side)
    before, after = xp.clip(found - 1, min=0), xp.clip(found, max=keys.shape[0] - 1)
    start, end = take(keys, before), take(keys, after)
    width = xp.where(end > start, end - start, 1.0)
    first, last = take(values, before), take(values, after)
    # Measured from the end that `at` may equal, so that a key gives its value exactly.
    if side == "left":
        return last - (last - first) * ((end - at) / width)
    return first + (last - first) * ((at - start) / width)


def sums_from(xp: Any, values: Array) -> Array:
    """The sum from each element to the last, and a final zero. Small tails keep their digits."""
    return xp.flip(xp.cumulative_sum(xp.flip(values), include_initial=True))


def local_polynomial(backend: Backend, table: Array, at: Array, near: Array) -> Array:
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
