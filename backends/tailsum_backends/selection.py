"""Which backend to use: the one named, the arrays' own, the environment's, or the best."""

from __future__ import annotations

import ctypes
import difflib
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from array_api_compat import is_cupy_array, is_jax_array

from tailsum_backends.base import Backend
from tailsum_backends.library import BackendError
from tailsum_backends.numpy_backend import NumpyBackend

host: Backend = NumpyBackend()
#: What a user asked for. Any `backend=` argument takes it.
Request = Backend | Literal["auto"]
#: From this many random numbers, or their like in other work, "auto" uses a GPU. It depends on
#: the job alone, so that one script always gives the same digits on one machine.
LARGE_WORK = 10**7

_LIBRARIES = ("numpy", "cupy", "jax")
_NAMES = ("auto", "cpu", "gpu", *_LIBRARIES)
_EXTRAS = {"cupy": "tailsum[cuda12] or tailsum[cuda13]", "jax": "tailsum[jax]"}


def get_backend(backend: str | Backend | None = None, *arrays: Any) -> Backend:
    """Choose the array library and the device on which work is done.

    Without a name the arrays decide, then the environment variable TAILSUM_BACKEND, and then
    "auto", which is a working GPU if there is one and otherwise NumPy. Other functions, left to
    "auto", use that GPU only for large jobs, and always give their results on the host.

    Parameters
    ----------
    backend : str or Backend, optional
        One of "auto", "cpu", "gpu", "numpy", "cupy" and "jax".
    *arrays : array
        Arrays whose own library is used if no backend is named.

    Returns
    -------
    Backend
        The backend, which any `backend=` argument takes.

    Raises
    ------
    BackendError
        If the named backend is unknown, or cannot run here.

    Examples
    --------
    >>> ts.get_backend("cpu").name
    'numpy'
    """
    return worker_for(requested(backend, *arrays), LARGE_WORK)


def requested(backend: str | Backend | None = None, *arrays: Any) -> Request:
    """The backend that a name, the arrays or the environment insists on, or else "auto"."""
    if isinstance(backend, Backend):
        return backend
    source = "backend"
    if backend is None:
        found = backend_of(arrays)
        if found is not host or any(isinstance(array, np.ndarray) for array in arrays):
            return found
        source, backend = "TAILSUM_BACKEND", os.environ.get("TAILSUM_BACKEND") or "auto"
    if not isinstance(backend, str) or backend not in _NAMES:
        close = difflib.get_close_matches(str(backend).lower(), _NAMES, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise BackendError(f"{source} must be one of {', '.join(_NAMES)}, got {backend!r}{hint}")
    if backend == "auto":
        return "auto"
    named = _gpu() if backend == "gpu" else _load(backend)
    # A name chooses the library, and arrays of that library still choose the device.
    own = list(filter(is_jax_array if named.name == "jax" else is_cupy_array, arrays))
    return _load(named.name, *own) if own else named


def home_for(request: Request) -> Backend:
    """Where results go, and where small work is done."""
    return host if request == "auto" else request


def worker_for(request: Request, work: float) -> Backend:
    """Where to do a job of this size."""
    if request != "auto" or work < LARGE_WORK:
        return home_for(request)
    try:
        return _gpu()
    except BackendError:
        return host


def backend_of(values: Sequence[Any]) -> Backend:
    """The backend that holds these values. Numbers, lists and NumPy arrays go with any."""
    found = host
    for value in values:
        if value is None or isinstance(value, (float, int, np.ndarray, np.generic, list, tuple)):
            continue
        if is_jax_array(value):
            owner = found if found.name == "jax" else _load("jax", *filter(is_jax_array, values))
        elif is_cupy_array(value):
            owner = found if found.name == "cupy" else _load("cupy", *filter(is_cupy_array, values))
        elif _is_on_tape(value):
            owner = _load("autograd")
        elif type(value).__module__.startswith("array_api_strict"):
            from tailsum_backends.strict import strict_backend

            owner = strict_backend(value.device)
        else:
            continue
        if found is not host and owner is not found:
            raise BackendError(f"arrays of {found} and of {owner} cannot be mixed; use one kind")
        found = owner
    return found


def is_traced(value: Any) -> bool:
    return _is_on_tape(value) or ("jax" in sys.modules and backend_of([value]).is_traced(value))


def _is_on_tape(value: Any) -> bool:
    return type(value).__name__ == "ArrayBox"


def survey() -> dict[str, Backend | BackendError]:
    """Each library's backend, or the reason why it cannot run."""
    found: dict[str, Backend | BackendError] = {}
    for name in _LIBRARIES:
        try:
            found[name] = _load(name)
        except BackendError as error:
            found[name] = error
    return found


def _load(name: str, *arrays: Any) -> Backend:
    """A library's backend, on the device of these arrays of its own."""
    if name in ("cpu", "numpy"):
        return host
    try:
        module = importlib.import_module(f"tailsum_backends.{name}_backend")
    except Exception as error:  # a broken install can raise anything
        absent = isinstance(error, ImportError) and error.name == name
        state = "is not installed" if absent else f"does not import ({error})"
        raise BackendError(f"{name} {state}; install {_EXTRAS[name]}") from error
    backend: Backend = module.load(*arrays)
    return backend


@functools.cache
def _has_jax_plugins() -> bool:
    return importlib.util.find_spec("jax_plugins") is not None


def _gpu() -> Backend:
    # Looking for the driver first spares machines without one the import of CuPy and JAX.
    reasons = ["no CUDA driver was found"]
    if _has_cuda_driver():
        try:
            return _load("cupy")
        except BackendError as error:
            reasons = [str(error)]
    if _has_jax_plugins():
        try:
            backend = _load("jax")
            if not backend.on_cpu:
                return backend
            reasons.append("jax sees only the CPU")
        except BackendError as error:
            reasons.append(str(error))
    raise BackendError(f"no GPU is usable: {'; '.join(reasons)}. Use the backend 'cpu'")


@functools.cache
def _has_cuda_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
