"""Arithmetic on the logarithms of chances. A chance of zero is −inf, and spoils no gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum_backends import Array, Backend

# Below this logarithm, x and 1 − exp(−x) are the same float.
LOG_NEGLIGIBLE = -40.0
# Each search shrinks the range by up to 16 times, so ten find a peak 1e-12 as wide as the first.
_SEARCH_POINTS, _SEARCHES = np.linspace(0, 1, 33), 10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def log_of(xp: Any, chance: Array) -> Array:
    none = chance <= 0
    return xp.where(none, -math.inf, xp.log(xp.where(none, 1.0, chance)))


def log_sum(xp: Any, logs: Array) -> Array:
    """The log of the sum of exp(logs) along the first axis."""
    top = xp.max(logs, axis=0)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return top + log_of(xp, xp.sum(xp.exp(logs - top), axis=0))


def log_add(xp: Any, first: Array, second: Array) -> Array:
    return log_sum(xp, xp.stack(xp.broadcast_arrays(first, second)))


def log_difference(xp: Any, larger: Array, smaller: Array) -> Array:
    """log(exp(larger) − exp(smaller)), or −inf where nothing is left."""
    none = larger <= smaller
    gap = xp.where(none, -1.0, smaller - xp.where(none, 0.0, larger))
    return xp.where(none, -math.inf, larger + xp.log(-xp.expm1(gap)))


def log_of_event(xp: Any, log_hazard: Array) -> Array:
    """log(1 − exp(−hazard)), from the log of the hazard."""
    small = log_hazard < LOG_NEGLIGIBLE
    hazard = xp.exp(xp.where(small, 0.0, xp.where(log_hazard > 700, 700.0, log_hazard)))
    return xp.where(small, log_hazard, xp.log(-xp.expm1(-hazard)))


def log_of_peak(backend: Backend, log: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The log of the integral of exp(log(u)) between two vectors, for a function with one peak.

    The range closes in on the part that is not negligible, wherever in it the peak may be. Gauss's
    rule then takes each side of the peak.
    """
    xp, shares = backend.xp, backend.asarray(_SEARCH_POINTS[:, None])

    def close_in(state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, _, end, searches = state
        points, step = start + shares * (end - start), (end - start) * shares[1, 0]
        values = backend.constant(log(points))
        values = xp.where(xp.isnan(values), -math.inf, values)
        top = xp.max(values, axis=0)
        counts = values >= top + LOG_NEGLIGIBLE
        first = xp.min(xp.where(counts, points, end), axis=0) - step
        last = xp.max(xp.where(counts, points, start), axis=0) + step
        peak = xp.max(xp.where(values == top, points, start), axis=0)
        return xp.maximum(first, start), peak, xp.minimum(last, end), searches + 1

    state = backend.constant((low, low, high, backend.asarray(0.0)))
    start, peak, end, _ = backend.while_loop(lambda s: s[3] < _SEARCHES, close_in, state)
    # An end that has not moved keeps its derivative.
    start, end = xp.where(start == low, low, start), xp.where(end == high, high, end)
    nodes, weights = (backend.asarray(rule[:, None] / 2) for rule in (_NODES + 1, _WEIGHTS))
    sides = [
        log(a + nodes * (b - a)) + log_of(xp, weights * (b - a))
        for a, b in ((start, peak), (peak, end))
    ]
    return log_sum(xp, xp.concat(sides))
