"""A search, on the host, for panels on each of which a density is as smooth as a polynomial.

Chebyshev's coefficients of a smooth function fall fast. A panel whose last ones are not small is
split, until it is smooth or has closed in on a kink.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailsum_backends import Array

_ANGLES = np.pi * np.arange(17) / 16
# The ends are among the points, so that no kink can hide beside one.
_SHARES = np.clip((1 - np.cos(_ANGLES)) / 2, 1e-14, 1 - 1e-14)[:, None]
_LAST_COEFFICIENTS = np.linalg.inv(np.cos(np.outer(_ANGLES, np.arange(17))))[-3:]
_SMOOTH, _ROUNDING = 1e-11, 2 * sys.float_info.epsilon
# Off center, so that a kink at a round number does not fall between two smooth panels unseen.
_SPLIT = 0.4871
_MOST_SPLITS = 70
# A smooth panel passes from a small error to none in three splits. Near a kink it takes more, and
# across a jump the error never falls.
_SMALL_ERROR, _SPLITS_AT_KINK, _SPLITS_AT_JUMP = 1e-4, 5, 25
# If both halves of a panel keep so small an error, it is noise, which splitting cannot remove.
_NOISE = 1e-9
# A share of the mass with a smaller log than this underflows.
_LOG_UNDERFLOW = -750.0
# Distances from 1e-50 to 1e50 units, whose fourth powers do not overflow.
_RUNGS = 1.0137 * 4.0 ** np.arange(-83, 84)
#: Enough for 30,000 kinks, or about two seconds.
MOST_ROUGH_PANELS = 2**15


class Panels(NamedTuple):
    """Edges in order, which leave out ends that have no mass, and the kinks that were found."""

    edges: Array
    kinks: Array
    #: For each end, whether the density stops there outright, and is zero from there on.
    stops: Array
    #: The share of the mass that is in doubt.
    error: float


def first_edges(low: float, high: float, marks: Array) -> Array:
    """The marks within a range, and a geometric ladder from each end, or else from their middle."""
    marks = np.unique(marks[(marks > low) & (marks < high)])
    ends = [end for end in (low, high) if math.isfinite(end)]
    starts = ends or [float(np.median(marks)) if marks.size else 0.0]
    known = np.concatenate([starts, marks])
    unit = float(np.ptp(known)) or abs(starts[0]) or 1.0
    ladders = [start + sign * unit * _RUNGS for start in starts for sign in (-1, 1)]
    edges = np.unique(np.concatenate([ends, marks, *ladders]))
    return edges[(edges >= low) & (edges <= high) & np.isfinite(edges)]


def split_evenly(edges: Array, parts: int) -> Array:
    inner = edges[:-1] + np.arange(parts)[:, None] / parts * np.diff(edges)
    return np.unique(np.append(inner, edges[-1]))


def find_panels(
    log_density: Callable[[Array], Array],
    edges: Array,
    least_log: float = -math.inf,
    most_rough: int = MOST_ROUGH_PANELS,
) -> Panels | None:
    """Split the panels between these edges; None if they hold no mass.

    A density whose log is below `least_log` is not trusted, and counts for nothing.
    """
    low, high = edges[:-1], edges[1:]
    lingered, largest, found, kinks = np.zeros(low.size), -math.inf, [], []
    for splits in range(_MOST_SPLITS + 1):
        top, error, rounding = _examine(log_density, low, high)
        log_mass = np.where(top > least_log, top + np.log(high - low), -math.inf)
        largest = max(largest, log_mass.max(initial=-math.inf))
        rough = (error > _SMOOTH + rounding) & (log_mass > largest + _LOG_UNDERFLOW)
        if splits:  # the second half of each array holds the siblings of the first
            twin = np.roll(rough, rough.size // 2)
            at_kink = (lingered >= _SPLITS_AT_KINK) | (splits >= _SPLITS_AT_JUMP)
            rough &= ~(twin & (lingered >= 3) & (error < _NOISE))
        else:
            at_kink = np.zeros(low.size, bool)
        stubborn = rough & ((lingered > 2) | (splits > 2 * _SPLITS_AT_KINK))
        if splits == _MOST_SPLITS or max(stubborn.sum(), rough.sum() / 16) > most_rough:
            rough[:] = False
        # A kink lies where the last pair of halves meet, or too near to matter.
        clear = np.minimum(low - edges[0], edges[-1] - high) > 1000 * (high - low)
        ended = at_kink & clear & ~rough & ~np.roll(rough, rough.size // 2)
        kinks.append(high[: low.size // 2][ended[: low.size // 2]])
        found.append(np.stack([low, high, top, log_mass, error])[:, ~rough])
        if not rough.any():
            break
        low, high = low[rough], high[rough]
        middle = low + _SPLIT * (high - low)
        lingered = np.tile((lingered + (error < _SMALL_ERROR))[rough], 2)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return _gathered(np.concatenate(found, axis=1), np.unique(np.concatenate(kinks)))


def _examine(log_density: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, ...]:
    """Each panel's largest log-density, its relative roughness, and what rounding may explain."""
    points = np.clip(low + _SHARES * (high - low), np.nextafter(low, high), np.nextafter(high, low))
    logs = log_density(points)
    # A formula may overflow far out. Mass that is lost this way shows in the total.
    logs = np.where(logs < math.inf, logs, -math.inf)
    top = logs.max(axis=0)
    level = np.where(top > -math.inf, top, 0.0)
    values = np.exp(logs - level)
    grain = np.maximum(np.abs(low), np.abs(high)) / (high - low) * np.ptp(values, axis=0)
    error = np.abs(_LAST_COEFFICIENTS @ values).max(axis=0)
    return top, error, _ROUNDING * (np.abs(level) + grain)


def _gathered(found: Array, kinks: Array) -> Panels | None:
    low, high, top, log_mass, error = found[:, np.argsort(found[0])]
    held = np.flatnonzero(log_mass > log_mass.max(initial=-math.inf) + _LOG_UNDERFLOW)
    if not held.size:
        return None
    mass = np.exp(log_mass - log_mass.max())
    edges = np.unique(np.append(low[held[0] : held[-1] + 1], high[held[-1]]))
    outside = np.pad(top, 1)[[held[0], held[-1] + 2]]
    stops = (outside == -math.inf) & (top[held[[0, -1]]] > _LOG_UNDERFLOW / 2)
    # A search never quite lands on zero, and a claim that may be negative is refused by the FFT.
    if stops[0] and -_SMOOTH * high[np.argmax(mass)] < edges[0] < 0:
        edges = np.append(0.0, edges[edges > 0])
    return Panels(edges, kinks, stops, float(mass @ error / mass.sum()))
