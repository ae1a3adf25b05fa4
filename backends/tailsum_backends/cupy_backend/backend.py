"""CuPy on one CUDA device."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cupy
import cupyx.scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.cupy_backend import namespace, sampler
from tailsum_backends.cupy_backend.special import CupySpecial
from tailsum_backends.library import Array, BackendError
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.variates import Variates

_CHUNKS_AHEAD = 3
# CuPy's wheel holds none of these, and it would look for each only in the middle of some job.
_LIBRARIES: dict[str, Callable[[], Any]] = {
    "NVRTC": lambda: cupy.cuda.nvrtc.getVersion(),
    "cuFFT": lambda: cupy.cuda.cufft,
    "cuBLAS": lambda: cupy.cuda.cublas,
}


class CupyBackend(Backend):
    name = "cupy"
    xp = namespace.xp

    def __init__(self, number: int) -> None:
        self.device = cupy.cuda.Device(number)
        self.special = CupySpecial(self, cupyx.scipy.special)

    @property
    def device_name(self) -> str:
        return f"cuda:{self.device.id}"

    def device_count(self) -> int:
        return int(cupy.cuda.runtime.getDeviceCount())

    def on_device(self, number: int) -> Backend:
        return _on(number)

    def active(self) -> Any:
        return cupy.cuda.Device(self.device.id)  # a new one, as threads cannot share its stack

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        with self.active():
            return cupy.asarray(values, dtype or cupy.float64)

    def arange(self, start: int, stop: int, dtype: Any = None) -> Array:
        with self.active():  # array-api-compat ignores `device=` here
            return super().arange(start, stop, dtype)

    def zeros(self, size: int, dtype: Any = None) -> Array:
        with self.active():
            return super().zeros(size, dtype)

    def solve_lower(self, matrix: Array, vector: Array) -> Array:
        from cupyx.scipy import linalg  # slow to import, and seldom needed

        return linalg.solve_triangular(matrix, vector, lower=True)

    def why_not_fused(self) -> str | None:
        return None

    def fused_sampler(self, job: Job) -> Sampler:
        return sampler.CudaSampler(self, job)

    def fused_variates(self) -> Variates:
        return sampler.CudaVariates(self)

    def assemble(
        self, chunks: Iterable[Array], size: int, dtype: Any, lead: tuple[int, ...] | None = None
    ) -> Array:
        with self.active():
            return super().assemble(self._paced(chunks), size, dtype, lead)

    def _paced(self, chunks: Iterable[Array]) -> Iterator[Array]:
        """Stay a few chunks ahead of the device: it is never idle, and Ctrl-C is still prompt."""
        queued: collections.deque[Any] = collections.deque()
        for chunk in chunks:
            yield chunk
            queued.append(cupy.cuda.get_current_stream().record())
            if len(queued) > _CHUNKS_AHEAD:
                queued.popleft().synchronize()

    def free_bytes(self) -> int:
        with self.active():  # the pool answers for the current device
            pool: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
            pool = pool if hasattr(pool, "get_limit") else cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(max(min(free, limit - pool.used_bytes()), 0) if limit else free)

    def wait(self, array: Array) -> Array:
        with self.active():
            cupy.cuda.runtime.deviceSynchronize()
        return array


def load(*arrays: Array) -> Backend:
    """The backend on the device of these arrays, or on the current one."""
    numbers = sorted({array.device.id for array in arrays})
    if len(numbers) > 1:
        raise BackendError(
            f"arrays on cuda:{numbers[0]} and on cuda:{numbers[1]} cannot be mixed; put them on one"
        )
    return _on(*numbers)


def _on(number: int | None = None) -> Backend:
    try:
        return _working(cupy.cuda.runtime.getDevice() if number is None else number)
    except BackendError:
        raise
    except Exception as error:  # driver, runtime and compiler errors share no narrower base
        reason = " ".join(str(error).split())
        raise BackendError(
            f"cupy cannot use a GPU ({reason}); it needs an NVIDIA GPU, its driver, and CUDA from "
            "tailsum[cuda12] or tailsum[cuda13]"
        ) from error


@functools.cache
def _working(number: int) -> Backend:
    backend = CupyBackend(number)
    if missing := [name for name, reach in _LIBRARIES.items() if not _loads(reach)]:
        extra = f"tailsum[cuda{cupy.cuda.runtime.runtimeGetVersion() // 1000}]"
        raise BackendError(f"cupy cannot find CUDA's {' or '.join(missing)}; install {extra}")
    with backend.active():
        float(cupy.arange(2.0)[1])  # needs memory, the compiler and a launch
    return backend


def _loads(reach: Callable[[], Any]) -> bool:
    try:
        reach()
    except (ImportError, OSError, RuntimeError):
        return False
    return True
