"""Functions of real or complex arrays that keep the digits of small values.

The libraries' own complex `log1p` and `expm1` do not all do so.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from tailsum_backends import Array, backend_of


def is_complex(xp: Any, z: Array) -> bool:
    return bool(z.dtype == xp.complex128)


def joined(xp: Any, real: Array, imaginary: Array) -> Array:
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imaginary, xp.complex128)


def expm1_of(xp: Any, x: Array, y: Array) -> Array:
    """exp(x + iy) − 1."""
    sine, cosine, size = xp.sin(y / 2), xp.cos(y / 2), 2 * xp.exp(x)
    return joined(xp, xp.expm1(x) - size * sine * sine, size * sine * cosine)


def expm1(xp: Any, z: Array) -> Array:
    return expm1_of(xp, xp.real(z), xp.imag(z)) if is_complex(xp, z) else xp.expm1(z)


def times_log1p(xp: Any, factor: Array, z: Array) -> Array:
    """factor × log(1 + z), for a real factor."""
    if not is_complex(xp, z):
        return factor * xp.log1p(z)
    x, y = xp.real(z), xp.imag(z)
    growth = x * (2 + x) + y * y
    near = (growth > -0.5) & (growth < 1e100)
    if backend_of([z]).plainly(near):
        size = xp.log1p(growth) / 2
    else:
        size = xp.log(xp.clip(xp.hypot(1 + x, y), min=1e-300))
        size = xp.where(near, xp.log1p(xp.where(near, growth, 0.0)) / 2, size)
    return joined(xp, factor * size, factor * xp.atan2(y, 1 + x))


def log_average(xp: Any, weights: Sequence[Array], logs: Sequence[Array]) -> Array:
    """The log of the weighted sum of exp(logs), for weights that add up to 1."""
    pairs = list(zip(weights, logs, strict=True))
    sizes = (xp.real(log) + xp.log(xp.abs(weight)) for weight, log in pairs)
    top = xp.clip(functools.reduce(xp.maximum, sizes), min=-1e300)

    def below(limit: float, z: Array) -> Array:
        return xp.where(xp.real(z) > limit, limit, z)

    total = sum(weight * xp.exp(below(700.0, log - top)) for weight, log in pairs)
    total = (
        xp.where(total == 0, 1e-300, total) if is_complex(xp, total) else xp.clip(total, min=0.0)
    )
    whole = top + xp.log(total)
    near = xp.abs(xp.real(whole)) < 0.5
    change = sum(weight * expm1(xp, below(700.0, log)) for weight, log in pairs)
    return xp.where(near, times_log1p(xp, 1.0, xp.where(near, change, 0.0)), whole)
