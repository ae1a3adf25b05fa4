"""The Array API on autograd: what it lacks of the standard, or differentiates only in part."""

from __future__ import annotations

import types
from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, notrace_primitive, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import isbox

from tailsum_backends.autograd_backend.tape import plain
from tailsum_backends.library import Array

# Their results do not move with their arguments.
_STEPPED = "argsort", "isdtype", "nextafter", "searchsorted", "signbit", "unique_values"


def __getattr__(name: str) -> Any:
    found = getattr(np, name)
    if callable(found) and not isinstance(found, type):
        found = notrace_primitive(found) if name in _STEPPED else getattr(anp, name)
    globals()[name] = found
    return found


def asarray(x: Any, dtype: Any = None, device: Any = None, copy: bool | None = None) -> Array:
    return astype(x, dtype or x.dtype) if isbox(x) else np.asarray(x, dtype, copy=copy)


def astype(x: Array, dtype: Any, copy: bool = True) -> Array:
    if not isbox(x) or np.dtype(dtype).kind not in "fc":
        return np.asarray(plain(x)).astype(dtype)
    return x if x.dtype == dtype else x + np.zeros((), dtype)


def full_like(x: Array, fill_value: Array, dtype: Any = None) -> Array:
    if isbox(fill_value):
        return broadcast_to(fill_value, x.shape)
    return np.full_like(plain(x), fill_value, dtype)


def clip(x: Array, min: Array = None, max: Array = None) -> Array:
    x = x if min is None else anp.maximum(x, min)
    return x if max is None else anp.minimum(x, max)


def copysign(x: Array, sign: Array) -> Array:
    return x * np.where(np.signbit(plain(x)) == np.signbit(plain(sign)), 1.0, -1.0)


def positive(x: Array) -> Array:
    return x


def matrix_transpose(x: Array) -> Array:
    return anp.swapaxes(x, -1, -2)


def concat(arrays: Sequence[Array], axis: int = 0) -> Array:
    return anp.concatenate(arrays, axis)


def unstack(x: Array, axis: int = 0) -> tuple[Array, ...]:
    return tuple(_along(x, axis, i) for i in range(x.shape[axis]))


def flip(x: Array, axis: int | None = None) -> Array:
    backward = slice(None, None, -1)
    return x[(backward,) * x.ndim] if axis is None else _along(x, axis, backward)


def take(x: Array, indices: Array, axis: int = 0) -> Array:
    return _along(x, axis, indices)


def sort(x: Array, axis: int = -1, stable: bool = True) -> Array:
    if not isbox(x):
        return np.sort(x, axis)
    index = list(np.indices(x.shape, sparse=True))
    index[axis] = np.argsort(plain(x), axis, kind="stable")
    return x[tuple(index)]


def broadcast_arrays(*arrays: Array) -> list[Array]:
    shape = np.broadcast_shapes(*map(np.shape, map(plain, arrays)))
    return [broadcast_to(array, shape) for array in arrays]


def cumulative_sum(x: Array, axis: int = 0, include_initial: bool = False) -> Array:
    return _running(anp.cumsum(x, axis), axis, 0.0 if include_initial else None)


def cumulative_prod(x: Array, axis: int = 0, include_initial: bool = False) -> Array:
    # By doubling, which needs no division, so that a factor may be zero.
    x, reach = anp.moveaxis(x, axis, 0), 1
    while reach < x.shape[0]:
        x, reach = concat([x[:reach], x[reach:] * x[:-reach]]), 2 * reach
    return _running(anp.moveaxis(x, 0, axis), axis, 1.0 if include_initial else None)


def _running(x: Array, axis: int, initial: float | None) -> Array:
    shape = list(x.shape)
    shape[axis] = 1
    return x if initial is None else concat([np.full(shape, initial, x.dtype), x], axis)


def _along(x: Array, axis: int, index: Any) -> Array:
    return x[(slice(None),) * (axis % x.ndim) + (index,)]


def _with_rules(function: Callable[..., Array], *rules: Any) -> Any:
    """A rule takes the result and the arguments, and gives the pullback to one argument."""
    made = primitive(lambda *arguments, **options: function(*arguments, **options))
    defvjp(made, *rules)
    return made


broadcast_to = _with_rules(np.broadcast_to, lambda _, x, shape: unbroadcast_f(x, lambda g: g))
where: Any = _with_rules(
    np.where,
    None,
    lambda _, chosen, x, y: unbroadcast_f(x, lambda g: where(chosen, g, 0.0)),
    lambda _, chosen, x, y: unbroadcast_f(y, lambda g: where(chosen, 0.0, g)),
)


def _multiplicity(length: int, axis: int, ndim: int) -> Array:
    """How many of a whole transform's frequencies each one of a real transform stands for."""
    frequency = np.arange(length // 2 + 1).reshape((-1,) + (1,) * (ndim - 1 - axis % ndim))
    return np.where(2 * frequency % length, 2.0, 1.0)


def _rfft_rule(_: Array, x: Array, axis: int = -1) -> Callable[[Array], Array]:
    n = x.shape[axis]
    return lambda g: fft.irfft(anp.conj(g) * (n / _multiplicity(n, axis, x.ndim)), n=n, axis=axis)


def _irfft_rule(_: Array, x: Array, n: int, axis: int = -1) -> Callable[[Array], Array]:
    return lambda g: anp.conj(fft.rfft(g, axis=axis)) * (_multiplicity(n, axis, x.ndim) / n)


fft = types.SimpleNamespace(
    rfft=_with_rules(np.fft.rfft, _rfft_rule), irfft=_with_rules(np.fft.irfft, _irfft_rule)
)
