"""NumPy and SciPy, with Numba kernels where Numba imports."""

from __future__ import annotations

import functools
import importlib
import logging
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.special import ScipySpecial

if TYPE_CHECKING:
    from tailsum_backends.sampler import Job, Sampler
    from tailsum_backends.variates import Variates

# Fewer levels than this do not repay loading Numba and building a guide table.
_MANY_LEVELS = 2**17


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    device = "cpu"
    threaded = True

    def __init__(self) -> None:
        self.special = ScipySpecial(self, scipy.special)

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
