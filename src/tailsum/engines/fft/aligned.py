"""The total of limited claims, such as those to a layer, on lattices that divide the limit.

If claims are smooth between multiples of a unit, then so is the total. With those multiples on the
lattice, and each claim shared between its two neighbors so as to keep its mean, the area under the
survival function over a cell has an error in even powers of the step h, even beside a jump:

    area(h) = area + c₂ h² + c₄ h⁴ + ...

Three lattices then give it to order h⁶, by Romberg's extrapolation, and a fourth gives the error. A
few hundred cells to the limit reach twelve digits. Whatever this cannot serve is left to `Curve`.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailsum.distributions.count import Count
from tailsum.engines.fft.checks import SLACK
from tailsum.engines.fft.lattices.claims import NEAR, NODES, WEIGHTS
from tailsum.engines.fft.lattices.fine_structure import common_unit
from tailsum.engines.fft.lattices.table import SAFETY
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.transform import tilted_survival
from tailsum.models.ramps import Ramp
from tailsum_backends import Array

# The coarsest lattice has at least this many cells to the unit, and to the mean claim.
_FEWEST_TO_UNIT, _FEWEST_TO_MEAN = 16, 6
# Past this many cells on the finest lattice, or units to a claim, the general method is quicker.
_MOST_CELLS, _MOST_UNITS = 2**15, 64
# A transform is at least this many times as long as the amounts that are wanted.
_PADDING = 2.5
# Tilts over the wanted amounts, and those at which Chernoff's bound is taken.
_DAMPINGS, _LIFTS = -np.arange(3.0, 13.0), np.geomspace(0.3, 600, 40)
_NOISE = 8 * sys.float_info.epsilon
# A chance of exhausting may have this many times the relative noise of one of attaching.
_SPARE = 1e5
# An endless band is cut off where this share of it is left, by Chernoff's bounds.
_CUT = 1e-14
# The claims are smooth if quadrature finds their mean to this.
_SMOOTH = 1e-10
# The mean heights of seven cells give a polynomial, in cells from the middle of the middle one.
_POWERS, _EDGES = np.arange(7), np.arange(8.0) - 3.5
_TO_POWERS = np.linalg.inv(np.diff(_EDGES[:, None] ** (_POWERS + 1) / (_POWERS + 1), axis=0))


class _Cells(NamedTuple):
    """The survival function's mean over each cell, of which `each` make a unit."""

    heights: Array
    step: float
    each: int

    def at(self, x: float) -> tuple[int, float, float, float]:
        """The cell, the area in it up to x, the height at x, and a size for that one's error."""
        place = x / self.step
        cell = min(int(place * (1 + NEAR / 4)), self.heights.size - 1)
        unit = cell - cell % self.each
        first = min(max(cell - 3, unit), unit + self.each - 7)
        rows = self.heights[first : first + 7]
        terms, start, end = (_TO_POWERS @ rows).tolist(), cell - first - 3.5, place - first - 3.5
        before = after = height = 0.0
        for power in range(6, -1, -1):
            part = terms[power] / (power + 1)
            before, after = (before + part) * start, (after + part) * end
            height = height * end + terms[power]
        return cell, self.step * (after - before), height, abs(terms[-1]) * math.factorial(6)

    def area(self, low: float, high: float) -> tuple[float, float]:
        """And a size for the error of its two ends."""
        (first, before, _, one), (last, after, _, other) = self.at(low), self.at(high)
        area = self.step * self.heights[first:last].sum() - before + after
        return area, min(self.step / 8, high - low) * (one + other)


class Aligned:
    """Make one with `aligned`."""

    def __init__(self, total: Total, unit: float, plan: _Plan, tails: list[Array]) -> None:
        """`tails` are the claims' mean heights over the cells of the finest lattice."""
        self._total, self._plan, each = total, plan, plan.each
        rows, noise, cells = [], 0.0, 8 * each * plan.units
        for level in range(4):
            parts = [(n, own, 0.0) for n, own in zip(total.counts, tails, strict=True)]
            tilt = plan.tilt * unit * 2**level / (8 * each)
            tilted = tilted_survival(parts, plan.length >> level, tilt)
            noise = max(noise, float(np.abs(tilted).max()))
            rows.append(tilted[: cells >> level] * np.exp(-tilt * np.arange(cells >> level)))
            tails = [_halved(own) for own in tails] if level < 3 else tails
        fine, coarse = _extrapolated(*rows[:3]), _extrapolated(*rows[1:])
        self._fine = _Cells(fine, unit / each / 2, 2 * each)
        self._coarse = _Cells(coarse, unit / each, each)
        x = self._coarse.step * (np.arange(coarse.size) + (plan.tilt < 0))
        noise *= _NOISE * (1 + max(plan.tilt, 0.0) * plan.end / 4)
        self._errors = SAFETY * np.abs(_halved(fine) - coarse) + plan.wrapped(x)
        self._errors += noise * np.exp(-plan.tilt * x)

    def is_sound(self) -> bool:
        """It must fall, from the chance of a loss that the families' own formulas give."""
        (start, error), factor = self.survival(0.0) or (math.nan, 0.0), self._total.factor
        rises = np.diff(_halved(self._fine.heights)) - SLACK * (
            self._errors[1:] + self._errors[:-1]
        )
        miss = abs(start - factor * self._total.positive)
        return bool(miss <= SLACK * error + _SMOOTH * start and rises.max() <= 0)

    def survival(self, x: float) -> tuple[float, float] | None:
        """The chance of a total above x, and its error; None if x is out of reach."""
        if x >= self._plan.end:
            return None
        (_, _, value, bend), (cell, _, rough, _) = self._fine.at(x), self._coarse.at(x)
        # Next to a jump the polynomial magnifies the errors of its cells.
        error = (
            SAFETY * abs(value - rough) + bend + 8 * self._errors[max(cell - 3, 0) : cell + 4].max()
        )
        return self._total.factor * value, self._total.factor * error

    def expected(self, ramp: Ramp) -> tuple[float, float] | None:
        """The mean of this function of the total, and its error; None if it is out of reach."""
        value = error = 0.0
        step, end = self._coarse.step, self._plan.end
        for low, high, slope in ramp.plain():
            if low >= end or end < high < math.inf:
                return None
            if high == math.inf:
                high, error = end, error + slope * self._plan.beyond
            (area, bend), (rough, _) = self._fine.area(low, high), self._coarse.area(low, high)
            own = self._errors[int(low / step) : int(high / step) + 1]
            own = min(step * own.sum(), (high - low) * 8 * own.max())
            value, error = (
                value + slope * area,
                error + slope * (SAFETY * abs(area - rough) + bend + own),
            )
        return self._total.factor * value, self._total.factor * error


def _halved(heights: Array) -> Array:
    return (heights[::2] + heights[1::2]) / 2


def _extrapolated(fine: Array, middle: Array, coarse: Array) -> Array:
    return (64 * _halved(_halved(fine)) - 20 * _halved(middle) + coarse) / 45


class _Plan(NamedTuple):
    """So many `units`, which reach to `end`; the coarsest lattice's cells to `each`; the finest
    transform's `length`, and the `tilt` for each unit of money.
    """

    units: int
    end: float
    each: int
    length: int
    tilt: float
    #: What wraps around is at most exp(log_wrap − wrap_decay × x).
    log_wrap: float
    wrap_decay: float
    #: At most this much area lies past the end.
    beyond: float

    def wrapped(self, x: Array) -> Array:
        return np.exp(self.log_wrap - self.wrap_decay * x)


def aligned(total: Total, ramp: Ramp, rtol: float) -> Aligned | None:
    """One that gives the mean of this function of the total to `rtol`, if any can."""
    tops = [float(claims.severity.support()[1]) for claims in total.claims]
    if not ramp.bands or max(tops) == math.inf or not total.pooled.continuous:
        return None
    breaks = np.unique(np.append(total.pooled.breaks, tops))
    breaks = breaks[(breaks > 0) & (breaks <= max(tops))]
    if not (unit := breaks.size <= _MOST_UNITS and common_unit(breaks, max(tops) / _MOST_UNITS)):
        return None
    means = [float(claims.severity.cumulant(1)) for claims in total.claims]
    least = min(mean / claims.positive for mean, claims in zip(means, total.claims, strict=True))
    each = 2 ** math.ceil(
        math.log2(max(_FEWEST_TO_MEAN * unit / (least or 1e-9 * unit), _FEWEST_TO_UNIT))
    )
    while 8 * each * max(tops) / unit <= _MOST_CELLS:
        step, tails = unit / (8 * each), []
        for claims, top, mean in zip(total.claims, tops, means, strict=True):
            x = step * (np.arange(8 * each * round(top / unit)) + (NODES[:, None] + 1) / 2)
            tails.append(WEIGHTS / 2 @ claims.severity.sf_at(x))
            if not abs(step * tails[-1].sum() - mean) <= (_SMOOTH + total.blur) * mean:
                return None
        if (plan := _planned(total, ramp, unit, each, tails)) is None:
            return None
        lattice = Aligned(total, unit, plan, tails)
        value, error = lattice.expected(ramp) or (0.0, math.inf)
        if error <= rtol / 4 * value:
            return lattice if lattice.is_sound() else None
        each *= 4 if error > 32 * rtol * value else 2
    return None


def _planned(total: Total, ramp: Ramp, unit: float, each: int, tails: list[Array]) -> _Plan | None:
    """The tilt under which rounding and wrapping are least, at both ends of the ramp."""
    (low, _, _), (last, high, _) = ramp.plain()[0], ramp.plain()[-1]
    size = max(
        high if high < math.inf else last, max(own.size for own in tails) * unit / (8 * each)
    )
    lifts = _LIFTS / size
    bounds = _log_bounds(total.counts, tails, unit / each, lifts)
    if high == math.inf:  # the area past x is at most exp(bound − lift × x)/lift
        areas = bounds - np.log(lifts)
        high = np.min((areas - np.min(areas - lifts * last) - math.log(_CUT)) / lifts)
    if not 8 * each * high / unit < _MOST_CELLS:
        return None
    units = int(high / unit * (1 + 1e-12)) + 1
    end, longest = units * unit, max(own.size for own in tails)
    length = 2 ** math.ceil(
        math.log2(max(_PADDING * 8 * each * high / unit, 8 * each * units, longest))
    )
    period, x = length * unit / (8 * each), np.array([low, high])[:, None]
    beyond = float(np.exp(np.min(bounds - np.log(lifts) - lifts * end)))

    # Each row is one of the two amounts, and each column a tilt.
    slopes, logs = np.append(0.0, lifts), np.append(math.log(total.positive), bounds)
    tilts = np.append(_DAMPINGS / max(high, period / 4), lifts)
    peaks = np.append(np.full(_DAMPINGS.size, logs[0]), bounds)
    steeper = slopes[:, None] - tilts
    log_wraps = np.where(steeper > 0, logs[:, None] - steeper * period, math.inf)
    wraps = np.min(log_wraps - slopes[:, None] * x[..., None], axis=1)
    errors = np.logaddexp(wraps, math.log(_NOISE) + peaks - tilts * x)
    errors -= np.min(logs - slopes * x, axis=1, keepdims=True)
    # The start counts as the end does, since the result is checked there.
    first = np.logaddexp(log_wraps.min(axis=0), math.log(_NOISE) + peaks) - logs[0]
    ends = np.maximum(errors[1], first) - math.log(_SPARE)
    best = int(np.argmin(np.maximum(errors[0], np.minimum(ends, math.log(1e-11) + ends / 1e3))))
    bound = int(np.argmin(log_wraps[:, best] - slopes * (low + high) / 2))
    # Twice the first wrap covers the later ones.
    wrap = log_wraps[bound, best] + math.log(2), slopes[bound]
    return _Plan(units, end, each, length, float(tilts[best]), *wrap, beyond)


def _log_bounds(counts: Sequence[Count], tails: list[Array], step: float, lifts: Array) -> Array:
    """log E[exp(lift × S); S > 0], or inf. The coarsest lattice's is the largest of all."""
    log_mgf, log_zero = np.zeros(lifts.size), 0.0
    for count, fine in zip(counts, tails, strict=True):
        heights = _halved(_halved(_halved(fine)))
        growth = np.exp(np.outer(lifts * step, np.arange(heights.size))) @ heights
        own = count.log_pgf(np.expm1(lifts * step) * growth)
        log_mgf = log_mgf + np.where((own > 0) & (not count.long_tailed), own, math.inf)
        log_zero = log_zero + count.log_pgf(np.asarray(-min(fine[0], 1.0)))
    return log_mgf + np.log(-np.expm1(log_zero - log_mgf))
