"""The outline of a survival function: its ends, its bulk, and panels on which it is smooth.

Everything here only chooses points at which to look, so none of it carries a derivative.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tailsum.distributions.numerics.quadrature import Function
from tailsum_backends import Array, Backend

LEAST, MOST = 1e-300, 1e300
# Thirteen cuts into 32 narrow the whole range of float64 to its last bit.
_SHARES, _ROUNDS = np.arange(1, 32) / 32, 13
#: Below this cdf, 1 − sf has fewer than eight digits.
FAINT_CDF = 1e-8
# An end is real, and not rounding or underflow, if the chance this share inside it is this large.
_INSIDE, _CLEAR_CDF, CLEAR_SF = 1e-3, 1e-13, 1e-200
# A few of an amount's last bits.
_LAST_BITS = 2e-15

# Chebyshev points on (0, 1), and the rows that give the last coefficients of a fit through them.
_DEGREE = 16
_ANGLES = np.pi * np.arange(_DEGREE + 1) / _DEGREE
_POINTS = (1 - np.cos(_ANGLES)) / 2
_LAST_TERMS = np.cos(np.outer([_DEGREE - 1, _DEGREE], _ANGLES)) * 2 / _DEGREE
_LAST_TERMS[:, [0, -1]] /= 2
# A panel is smooth if those are this small, for each unit of hazard, which magnifies rounding.
_SMOOTH = 1e-13
# Panels are cut off center, so that a kink at a round number does not hide on an edge.
_CUT = 0.4871
# A noisy function is never smooth, so refinement stops here and reports what is left.
_MOST_PANELS, _MOST_CUTS = 4000, 80
# Only a kink or a jump drives panels below this relative width. Closer ones count as one.
_NARROW, _SAME_KINK = 1e-7, 1e-4
# No density puts this share of a tail into a panel as narrow as the next number.
_JUMP, _JUMP_WIDTH = 1e-7, 1e-12


class Outline(NamedTuple):
    """Amounts that describe a survival function, each with the shape of the batch."""

    #: The support.
    low: Array
    high: Array
    #: The last amount at which sf is 1 in float64, and the first at which it is 0.
    first: Array
    last: Array
    #: The value from which it drops to that 0.
    cliff: Array
    #: The quantile at `FAINT_CDF`, the median, and the distance between the quartiles.
    faint: Array
    median: Array
    spread: Array


class Panels(NamedTuple):
    """Edges between which a survival function is smooth, and what cutting them has shown."""

    edges: Array
    kinks: Array
    jumps: Array
    #: The largest relative error of a polynomial on any panel that did not become smooth.
    error: float


def crossings(backend: Backend, sf: Function, levels: Array, like: Array) -> tuple[Array, Array]:
    """Neighboring amounts between which sf falls to each level. Levels run along the first axis."""
    xp = backend.xp
    shares = backend.asarray(_SHARES.reshape((-1,) + (1,) * levels.ndim))

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, rounds = state
        close = high < 2 * low
        spaced = xp.exp(xp.log(low) + shares * (xp.log(high) - xp.log(low)))
        points = xp.where(close, low + shares * (high - low), spaced)
        low = xp.max(xp.where(sf(points) > levels, points, low), axis=0)
        return low, xp.min(xp.where(points > low, points, high), axis=0), rounds + 1

    zero = xp.zeros_like(levels + like)
    start: tuple[Array, ...] = zero + LEAST, zero + MOST, backend.asarray(0.0)
    low, high, _ = backend.while_loop(lambda state: state[2] < _ROUNDS, narrow, start)
    return low, high


def outline_of(backend: Backend, sf: Function, like: Array) -> Outline:
    """The outline of a function whose parameters broadcast to the shape of `like`."""
    xp = backend.xp
    levels = np.array([1 - 2.0**-53, 1 - FAINT_CDF, 0.75, 0.5, 0.25, 0.0])
    column = backend.asarray(levels.reshape((-1,) + (1,) * like.ndim))
    before, after = crossings(backend, sf, column, like)
    first, faint, lower, median, upper, end = xp.unstack(before)
    last = xp.where(after[-1, ...] < MOST, after[-1, ...], math.inf)
    starts = 1 - sf(first + _INSIDE * xp.minimum(first, median - first)) > _CLEAR_CDF
    cliff, inside = sf(end * (1 - _LAST_BITS)), sf(end - _INSIDE * (end - median))
    # Towards a real end the function falls as a power; before an overflow it is about level.
    ends = (inside > CLEAR_SF) & (inside > 2 * cliff)
    low, high = xp.where(starts & (first > LEAST), first, 0.0), xp.where(ends, last, math.inf)
    return Outline(low, high, first, last, cliff, faint, median, upper - lower)


def smooth_panels(sf: Function, edges: Array, outline: Outline) -> Panels:
    """Cut panels, on the host, until a polynomial in log x matches the function on each."""
    edges = np.unique(edges)
    starts, ends, found, error = edges[:-1], edges[1:], [edges], 0.0
    for _ in range(_MOST_CUTS):
        widths = np.log(ends / starts)
        values = sf(starts * np.exp(_POINTS[:, None] * widths))
        top = np.maximum(values[0], LEAST)
        misfit = np.abs(_LAST_TERMS @ values).max(axis=0) / top
        # The rounding of an amount moves the function by its slope.
        allowed = _SMOOTH * (1 - np.log(top)) + _LAST_BITS * (1 - values[-1] / top) / widths
        rough = (misfit > allowed) & (widths > _LAST_BITS)
        error = float(misfit[rough].max(initial=0.0))
        if not rough.any() or sum(map(len, found)) > _MOST_PANELS:
            break
        cuts = starts[rough] * np.exp(_CUT * widths[rough])
        starts, ends = np.append(starts[rough], cuts), np.append(cuts, ends[rough])
        found.append(cuts)
    edges = np.unique(np.concatenate(found))
    x, widths, heights = edges[:-1], np.diff(edges) / edges[1:], sf(edges)
    scale = np.minimum(x, outline.spread)
    inner = (x - outline.first > _SAME_KINK * scale) & (outline.last - x > _SAME_KINK * scale)
    jumps = x[inner & (widths < _JUMP_WIDTH) & (-np.diff(heights) > _JUMP * heights[:-1])]
    (narrow,) = np.nonzero(inner & (widths * x < _NARROW * scale))
    groups = np.split(narrow, 1 + np.flatnonzero(np.diff(x[narrow]) > _SAME_KINK * x[narrow[1:]]))
    kinks = [x[group[np.argmin(widths[group])]] for group in groups if group.size]
    return Panels(edges, np.array(kinks), jumps, error)
