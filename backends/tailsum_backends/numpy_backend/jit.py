"""How the Numba kernels are compiled, and the machine operations they need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Cached on disk, and free of the GIL so that plain threads run it in parallel."""
    try:
        compiled = numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # nowhere to write a cache, as in a read-only container
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """For a kernel's inner steps. They cannot allocate, and so count no references to arrays."""
    return cast(Function, numba.njit(function, error_model="numpy", forceinline=True, _nrt=False))


def _float_bits(context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return numba.int64(numba.float64), emit


float_bits: Any = intrinsic(_float_bits)
