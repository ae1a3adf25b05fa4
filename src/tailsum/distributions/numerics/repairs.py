"""Repairs of rounding. Anything larger becomes NaN, which the public methods warn of."""

from __future__ import annotations

import math
from typing import Any

from tailsum_backends import Array

# No method here errs by more than this share, or by more than this much of a chance near 0.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-12


def at_most_one(xp: Any, chance: Array) -> Array:
    return xp.where(chance > 1 + _RELATIVE, math.nan, xp.where(chance > 1, 1.0, chance))


def excess_over(xp: Any, partial_mean: Array, x: Array, sf: Array) -> Array:
    """E[max(X − x, 0)], from E[X; X > x] and P(X > x)."""
    excess = partial_mean - x * sf
    wrong = excess < -xp.abs(x) * (_RELATIVE * sf + _ABSOLUTE)
    return xp.where(wrong, math.nan, xp.where(excess < 0, 0.0, excess))
