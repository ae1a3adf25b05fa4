"""SciPy's special functions, each by the quickest of its routes that is accurate."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.special

from tailsum_backends.library import Array
from tailsum_backends.special import Special

# A quicker formula may make this many times the rounding error.
_MOST_LOSS = 100
# SciPy has shortcuts for whole shapes and for equal ones, which lose digits past this size.
_SHORTCUTS_TO = 4e3
# Where both shapes are larger it can give 0, 1 or NaN. Older releases lose digits far sooner.
_HUGE_SHAPE = 1e12 if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0" else 2e4
# Our own rule holds every node of each element.
_AT_A_TIME = 2**11


class ScipySpecial(Special):
    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        if not np.any(large := np.maximum(a, b) > _SHORTCUTS_TO):
            return self._scipys_betainc(a, b, x, rest)
        least = np.minimum(a, b)
        huge, whole = least > _HUGE_SHAPE, (least > 1) & (least < 40) & (least == np.floor(least))
        # One more in the smaller shape's last digit changes the route, and not the value.
        nudged = np.where(large & (whole | (a == b)), np.nextafter(least, np.inf), least)
        first = np.where(huge, 1.0, np.where(a <= b, nudged, a))
        second = np.where(huge, 1.0, np.where(a <= b, b, nudged))
        value = self._scipys_betainc(first, second, x, rest)
        return _redone(value, huge, self._own_betainc, a, b, x, rest)

    def _own_betainc(self, *vectors: Array) -> Array:
        pieces = np.array_split(np.stack(vectors), 1 + vectors[0].size // _AT_A_TIME, axis=1)
        return np.concatenate([Special.betainc(self, *piece) for piece in pieces])

    def _scipys_betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        # `betaincc` takes ten times as long, so it is kept for where rounding x would show.
        mirrored = (x > 0.5) & (rest * _MOST_LOSS < 1 + a * rest)
        if not np.any(mirrored):
            return scipy.special.betainc(a, b, x)
        value = scipy.special.betainc(
            np.where(mirrored, b, a), np.where(mirrored, a, b), np.where(mirrored, rest, x)
        )
        value = np.where(mirrored, 1 - value, value)
        return _redone(
            value, mirrored & (value < 1 / _MOST_LOSS), scipy.special.betaincc, b, a, rest
        )

    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        if upper is not True or not np.any(early := (x <= 1.1) & (a < 2)):
            return super().gamma_tail(a, x, upper)
        # There `gammaincc` takes ten times as long as 1 less `gammainc`.
        value = 1 - scipy.special.gammainc(a, np.where(early, x, 0.0))
        slow = ~early | (value < 1 / _MOST_LOSS)
        return _redone(value, slow, functools.partial(super().gamma_tail, upper=True), a, x)

    def gamma_quantile(self, a: Array, below: Array, above: Array) -> Array:
        if np.any(a >= 1e5):  # SciPy inverts the function that `Special` has to mend
            return super().gamma_quantile(a, below, above)
        upper, lower = (scipy.special.gammainccinv, a, above), (scipy.special.gammaincinv, a, below)
        return _either(above < below, upper, lower)


def _redone(value: Array, where: Array, function: Any, *arguments: Array) -> Array:
    """The value, with a costly function's in some places."""
    if not np.any(where):
        return value
    value = np.array(value)
    where = np.broadcast_to(where, value.shape)
    value[where] = function(*(np.broadcast_to(array, value.shape)[where] for array in arguments))
    return value


def _either(condition: Array, yes: tuple[Any, ...], no: tuple[Any, ...]) -> Array:
    """`where` for costly calls, given as (function, *arguments): each sees its own elements."""
    shape = np.broadcast_shapes(*map(np.shape, (condition, *yes[1:], *no[1:])))
    condition = np.broadcast_to(condition, shape)
    result = np.empty(shape)
    for mask, (function, *arguments) in ((condition, yes), (~condition, no)):
        result[mask] = function(*(np.broadcast_to(array, shape)[mask] for array in arguments))
    return result
