"""array-api-strict, which exists to check that the algorithms keep to the standard."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import array_api_strict
import numpy as np
import scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.special import Special


class _ScipyOnDevice:
    """The standard has no special functions, and these devices are all the host in disguise."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def __getattr__(self, name: str) -> Callable[..., Array]:
        function, backend = getattr(scipy.special, name), self._backend
        return lambda *arrays: backend.asarray(function(*map(backend.to_numpy, arrays)))


class StrictBackend(Backend):
    name = "array_api_strict"
    xp = array_api_strict

    def __init__(self, device: Any) -> None:
        self.device = device
        self.special = Special(self, _ScipyOnDevice(self))

    def to_numpy(self, array: Array) -> Array:
        if not type(array).__module__.startswith("array_api_strict"):
            return super().to_numpy(array)
        if array.device != self.device:
            raise ValueError(f"an array on {array.device} strayed into work on {self.device}")
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))


@functools.cache
def strict_backend(device: Any) -> Backend:
    return StrictBackend(device)
