"""Growth at a rate that may be zero, as in the tails that pass through the exponential."""

from __future__ import annotations

from typing import Any

from tailsum_backends import Array, backend_of


def grown(xp: Any, rate: Array, time: Array) -> Array:
    """(exp(rate × time) − 1)/rate, which is `time` at rate 0."""
    return time * over_argument(xp, xp.expm1, rate * time, 1 / 2, 1 / 6)


def over_argument(xp: Any, function: Any, z: Array, first: float, second: float) -> Array:
    """function(z)/z, by its series 1 + first z + second z² near zero."""
    small = xp.abs(z) < 1e-5
    if backend_of([z]).plainly(~small):
        return function(z) / z
    safe = xp.where(small, 1.0, z)
    return xp.where(small, 1 + z * (first + z * second), function(safe) / safe)
