"""CuPy on one CUDA device."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx.scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.cupy_backend import sampler
from tailsum_backends.library import Array, BackendError
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.special import Special
from tailsum_backends.variates import Variates

_CHUNKS_AHEAD = 3


class CupyBackend(Backend):
    name = "cupy"
    xp = array_api_compat.cupy

    def __init__(self, number: int) -> None:
        self.device = cupy.cuda.Device(number)
        self.special = Special(self, cupyx.scipy.special)

    @property
    def device_name(self) -> str:
        return f"cuda:{self.device.id}"

    @functools.cached_property
    def _module(self) -> Any:
        # CuPy keeps the compiled module in its cache on disk.
        return cupy.RawModule(code=sampler.source(), options=sampler.options())

    def active(self) -> Any:
        return cupy.cuda.Device(self.device.id)  # a new one, as threads cannot share its stack

    def solve_lower(self, matrix: Array, vector: Array) -> Array:
        from cupyx.scipy import linalg  # this needs cuBLAS, which simulation does not

        return linalg.solve_triangular(matrix, vector, lower=True)

    def why_not_fused(self) -> str | None:
        return None

    def fused_sampler(self, job: Job) -> Sampler:
        return sampler.CudaSampler(self, job, self._module)

    def fused_variates(self) -> Variates:
        return sampler.CudaVariates(self, self._module)

    def assemble(self, chunks: Iterable[Array], size: int, dtype: Any) -> Array:
        with self.device:
            return super().assemble(self._paced(chunks), size, dtype)

    def _paced(self, chunks: Iterable[Array]) -> Iterator[Array]:
        """Stay a few chunks ahead of the device: it is never idle, and Ctrl-C is still prompt."""
        queued: collections.deque[Any] = collections.deque()
        for chunk in chunks:
            yield chunk
            queued.append(cupy.cuda.get_current_stream().record())
            if len(queued) > _CHUNKS_AHEAD:
                queued.popleft().synchronize()

    def free_bytes(self) -> int:
        return int(self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    def wait(self, array: Array) -> Array:
        self.device.synchronize()
        return array


def load(number: int | None) -> Backend:
    try:
        return _working(cupy.cuda.runtime.getDevice() if number is None else number)
    except Exception as error:  # driver, runtime and compiler errors share no narrower base
        reason = " ".join(str(error).split())
        raise BackendError(
            f"cupy cannot use a GPU ({reason}); it needs an NVIDIA GPU, its driver and CUDA"
        ) from error


@functools.cache
def _working(number: int) -> Backend:
    backend = CupyBackend(number)
    with backend.device:
        float(cupy.arange(2.0).sum())  # needs memory, the compiler and a launch
    return backend
