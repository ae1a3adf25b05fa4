"""CuPy as an Array API namespace, with no function that waits for the device unasked.

array-api-compat's `clip` and `sign` assign through masks, and each mask is counted on the host.
"""

from __future__ import annotations

import types

import array_api_compat.cupy
import cupy

from tailsum_backends.library import Array


def _clip(x: Array, /, min: Array = None, max: Array = None) -> Array:
    if all(end is None or (isinstance(end, int | float) and end == end) for end in (min, max)):
        return cupy.clip(x, min, max)
    # Unlike `cupy.clip`, these pass on a NaN in a bound.
    x = x if min is None else cupy.maximum(x, min, dtype=x.dtype)
    return x if max is None else cupy.minimum(x, max, dtype=x.dtype)


def _sign(x: Array, /) -> Array:
    if x.dtype.kind == "c":
        return cupy.where(x == 0, x, x / cupy.abs(x))
    return cupy.where(cupy.isnan(x), x, cupy.sign(x))


xp = types.ModuleType(__name__)
vars(xp).update(vars(array_api_compat.cupy), clip=_clip, sign=_sign)
