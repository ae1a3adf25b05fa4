"""NumPy and SciPy, with Numba kernels where Numba imports."""

from __future__ import annotations

import functools
import importlib
import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.special import Special

if TYPE_CHECKING:
    from tailsum_backends.sampler import Job, Sampler
    from tailsum_backends.variates import Variates

# Fewer levels than this do not repay loading Numba and building a guide table.
_MANY_LEVELS = 2**17
# A quicker formula may make this many times the rounding error.
_MOST_LOSS = 100


class _ScipySpecial(Special):
    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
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


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    device = "cpu"
    threaded = True

    def __init__(self) -> None:
        self.special = _ScipySpecial(self, scipy.special)

    def deliver(self, array: Array) -> Array:
        return np.asarray(array)[()]

    def certainly(self, condition: Array) -> bool:
        return bool(condition.all())

    plainly = certainly

    def take(self, table: Array, index: Array) -> Array:
        return table[index]

    def segment_sum(self, values: Array, segments: Array, size: int) -> Array:
        return np.bincount(segments, values, size)

    def running_min(self, values: Array) -> Array:
        return np.minimum.accumulate(values)

    def lookup(self, keys: Array, values: Array, at: Array, shift: float = 0.0) -> Array:
        if at.size < _MANY_LEVELS or self.why_not_fused():
            return super().lookup(keys, values, at, shift)
        from tailsum_backends.numpy_backend.lookup import lookup

        return lookup(keys, values, at, shift)

    def why_not_fused(self) -> str | None:
        return _why_not_numba()

    def fused_sampler(self, job: Job) -> Sampler:
        from tailsum_backends.numpy_backend.sampler import NumbaSampler

        return NumbaSampler(self, job)

    def fused_variates(self) -> Variates:
        from tailsum_backends.numpy_backend.variates import NumbaVariates

        return NumbaVariates(self)


@functools.cache
def _why_not_numba() -> str | None:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        reason = f"Numba does not import ({error}); install numba"
    else:
        if not numba.config.DISABLE_JIT:
            return None
        # The kernels are partly LLVM code, which Python cannot run.
        reason = "NUMBA_DISABLE_JIT turns off Numba's compiler; unset it"
    logging.getLogger("tailsum").warning("tailsum: NumPy has only its portable kernel: %s", reason)
    return reason
