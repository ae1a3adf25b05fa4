"""Operations that the Array API lacks, written in it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tailsum_backends.library import Array, Library

# Takes six values at −2 to 3 to the coefficients of the quintic through them.
_POWERS = np.linalg.inv(np.vander(np.arange(-2.0, 4), increasing=True))


def sums_from(xp: Any, values: Array) -> Array:
    """The sum from each element to the last, and a final zero. Small tails keep their digits."""
    return xp.flip(xp.cumulative_sum(xp.flip(values), include_initial=True))


def local_polynomial(backend: Library, table: Array, at: Array, near: Array) -> Array:
    """A table at a fractional index, by the quintic through the six entries around `near`."""
    xp = backend.xp
    first = xp.clip(xp.floor(backend.constant(near)) - 2, 0.0, table.shape[0] - 6.0)
    index, t = xp.astype(first, xp.int64), at - (first + 2)
    steps = xp.reshape(backend.arange(0, 6, xp.int64), (6, *(1 for _ in index.shape)))
    rows = backend.take(table, index + steps)
    # Measured from one entry, so that a constant table gives exactly that constant.
    value = rows[2, ...]
    terms = xp.tensordot(backend.asarray(_POWERS[1:]), rows - value, axes=1)
    return value + t * functools.reduce(lambda total, c: total * t + c, xp.unstack(terms)[::-1])
