"""One quantile of a total that has large jumps, as a few observed claims a year give.

A lattice would need a cell for each jump. Instead the years with the largest jumps are counted
exactly, at the few amounts that a bisection tries, and the lattice is left with the rest.
"""

from __future__ import annotations

import math

import numpy as np

from tailsum.engines.fft.checks import SLACK, require_order
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.few import Pairs
from tailsum.engines.fft.lattices.steps import exact_steps
from tailsum.engines.fft.lattices.window import Window
from tailsum_backends import Array

# The lengths of the two lists, and then the most cells: each try takes longer than the last.
_TRIES = (2**17, 2**15, 2**15), (2**20, 2**17, 2**19)
_FIRST_CELLS, _TIED_CELLS = 2**13, 2**16
# Bisection ends at this share of the tolerance. Then, if this few jumps are left, it goes on there.
_NARROW, _MOST_JUMPS = 1 / 32, 2**12


def zoomed(curve: Curve, levels: Array, lows: Array, highs: Array, rtol: float) -> Array:
    """Rows of lower bounds, quantiles and upper bounds, within brackets that the curve gave."""
    total, found = curve.total, np.array([lows, (lows + highs) / 2, highs])
    window = Window.between(0.0, min(1.03 * highs.max(), curve.window.at(1)))
    most = 0 if curve.steps is None else curve.steps.most
    for longest, shortest, most_cells in _TRIES:
        pairs = Pairs.of(total, highs.max() * (1 + 2 * NEAR), longest, shortest)
        if pairs.most != most:
            most, rest = pairs.most, Curve(total, window, levels[0], rtol, False, steps=pairs)
            rest.refine(_FIRST_CELLS)
        elif longest == _TRIES[0][0]:
            continue
        while True:
            for i in np.flatnonzero(_errors(found) > rtol * found[1]):
                found[:, i] = _bracket(rest, levels[i], lows[i], highs[i], rtol)
            if (excess := np.max(_errors(found) / (rtol * found[1]))) <= 1:
                return found
            # A level that nearly ties with a step needs the lattice of the claims' own unit.
            tied = rest.cells >= _TIED_CELLS and _errors(found).max() < 1.5 * rest.grain
            if tied and (steps := exact_steps(total, window, levels[0], rest.grain, 2**21, 1e-9)):
                exact = Curve(total, window, levels[0], rtol, False, steps=steps)
                each = zip(levels, lows, highs, strict=True)
                return np.transpose([_bracket(exact, *own, rtol) for own in each])
            if rest.cells >= most_cells or (most_cells < _TRIES[-1][2] and excess > 8):
                break
            # Jumps that are left make the error fall slowly, about as the step does.
            rest.refine(min(rest.cells * 2 ** min(math.ceil(math.log2(excess)), 3), most_cells))
    return found


def _errors(found: Array) -> Array:
    return np.maximum(found[2] - found[1], found[1] - found[0])


def _bracket(curve: Curve, level: float, low: float, high: float, rtol: float) -> list[float]:
    def reached(x: float, side: float) -> bool:
        (survival,), (error,) = curve.band(np.array([x]))
        return bool(survival + side * error <= level)

    def crossing(side: float) -> tuple[float, float]:
        """Amounts between which this edge of the band falls to the level."""
        a, b = low * (1 - NEAR), high
        while b - a > _NARROW * rtol * b:
            a, b = (a, (a + b) / 2) if reached((a + b) / 2, side) else ((a + b) / 2, b)
        pairs = curve.steps
        jumps = pairs.between(a, b, _MOST_JUMPS) if isinstance(pairs, Pairs) else np.zeros(0)
        if jumps is None:
            return a, b
        claims = curve.total.pooled.atoms
        jumps = np.append(jumps, claims[(claims > a) & (claims <= b)])
        if curve.grain:
            multiples = np.arange(a // curve.grain + 1, b * (1 + NEAR) // curve.grain + 1)
            jumps = np.append(jumps, curve.grain * multiples[:_MOST_JUMPS])
        jumps = np.unique(jumps)
        while jumps.size:
            if not reached(middle := jumps[(half := jumps.size // 2)], side):
                a, jumps = middle, jumps[half + 1 :]
            elif reached(middle * (1 - 2 * NEAR), side):
                b, jumps = middle, jumps[:half]
            else:
                return middle, middle
        return a, b

    sound = reached(high, -SLACK) and not reached(low * (1 - 2 * NEAR), SLACK)
    require_order(True, sound, "two ways to count the years of few claims disagree")
    bottom, top = crossing(-1.0)[0], crossing(1.0)[1]
    return [bottom, min(max(crossing(0.0)[1], bottom), top), max(top, bottom)]
