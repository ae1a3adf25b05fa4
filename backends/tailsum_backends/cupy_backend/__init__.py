"""CuPy, with kernels in CUDA C."""

from tailsum_backends.cupy_backend.backend import load

__all__ = ["load"]
