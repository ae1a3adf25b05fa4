"""CuPy, with kernels in CUDA C."""

from tailsum_backends.base import Backend


def load(number: int | None = None) -> Backend:
    # Imported late, so that the launch code can be checked where CuPy is absent.
    import cupy  # noqa: F401

    from tailsum_backends.cupy_backend import backend

    return backend.load(number)
