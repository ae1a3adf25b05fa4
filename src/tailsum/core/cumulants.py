"""Algebra of the first four cumulants. An infinite one makes all that depend on it infinite."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from tailsum_backends import Array


def finite_part(xp: Any, values: Sequence[Array]) -> list[Array]:
    """Zeros in place of infinities, which would put NaN into the gradients of unused branches."""
    return [xp.where(xp.isfinite(value), value, 0.0) for value in values]


def from_moments(moments: Sequence[Array]) -> Array:
    """The last cumulant, from as many moments about any one point."""
    cumulants: list[Array] = []
    for n, moment in enumerate(moments):
        lower = (math.comb(n, j) * cumulants[j] * moments[n - 1 - j] for j in range(n))
        cumulants.append(moment - sum(lower))
    return cumulants[-1]


def from_any_moments(xp: Any, moments: Sequence[Array]) -> Array:
    """The same, where the last moment may be infinite."""
    return xp.where(xp.isfinite(moments[-1]), from_moments(finite_part(xp, moments)), moments[-1])


def to_moments(cumulants: Sequence[Array]) -> list[Array]:
    moments: list[Array] = [1.0]
    for n in range(len(cumulants)):
        moments.append(sum(math.comb(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1)))
    return moments[1:]


def of_mixture(xp: Any, weights: Sequence[Array], cumulants: Sequence[Sequence[Array]]) -> Array:
    """The mixture's last cumulant, from each component's. A weight may be negative."""
    arrays = xp.broadcast_arrays(*weights, *(value for own in cumulants for value in own))
    count, order = len(weights), len(cumulants[0])
    each = [xp.stack(arrays[count + j :: order]) for j in range(order)]
    return of_stacked(xp, xp.stack(arrays[:count]), each)


def of_stacked(xp: Any, weights: Array, cumulants: Sequence[Array]) -> Array:
    """The same, where the components run along the first axis."""
    own = finite_part(xp, cumulants)
    value = mean = xp.sum(weights * own[0], axis=0)
    if len(own) > 1:
        # Moments about the mean, so that a narrow mixture keeps its digits and a constant gets 0.
        mean = mean + xp.sum(weights * (own[0] - mean), axis=0)
        about = to_moments([own[0] - mean, *own[1:]])
        value = from_moments([xp.sum(weights * moment, axis=0) for moment in about])
    endless = (weights != 0) & ~xp.isfinite(cumulants[-1])
    other = xp.sum(xp.where(endless, cumulants[-1], 0.0), axis=0)
    return xp.where(xp.any(endless, axis=0), other, value)


def of_random_sum(n: Sequence[Array], x: Sequence[Array]) -> Array:
    """The last cumulant of a sum, from those of the number of terms and of each term."""
    order = len(n)
    value = n[0] * x[-1] + (n[-1] * x[0] ** order if order > 1 else 0.0)
    if order == 3:
        return value + 3 * n[1] * x[0] * x[1]
    if order == 4:
        return value + n[1] * (4 * x[0] * x[2] + 3 * x[1] ** 2) + 6 * n[2] * x[0] ** 2 * x[1]
    return value
