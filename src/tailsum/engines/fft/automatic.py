"""A whole distribution to a tolerance, joined from windows that run from the tail to the body.

An error e in the survival function moves the quantile at x by about e over the density. So a window
serves x if

    e ≤ P(S > x) − P(S > x (1 + rtol/2)),

which spends half of the tolerance. The next window ends where this one stops serving. The curve is
then replaced by straight lines, each halved until its middle is within rtol/4 of the curve,
measured along the amounts. The result is checked by E[S] = ∫ P(S > x) dx.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.engines.fft import checks
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import (
    LARGEST_AMOUNT,
    OVERSHOOT,
    TINY,
    first_window,
    window_to,
)
from tailsum.engines.fft.search import (
    MOST_HANDED,
    NOISE_FLOOR,
    crossings,
    curve_at,
    least_level,
    locate,
    more_cells,
)
from tailsum.models.compound import Model
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import Tabled, lone_table
from tailsum_backends import Array, Backend

#: The grid ends where this share of the years with a loss lie beyond it.
REACH = 1e-12
# A count's own long tail can leave too much noise there. Then it ends at one of these.
_REACHES = REACH * 100.0 ** np.arange(4)
#: A grid that is wanted up to a limit ends this far past it, clear of any atom there.
PAST_A_LIMIT = 1.01
#: The tolerance is kept down to where this share of them lie below.
LOWEST = 1e-4
# For one window. More would meet the tolerance at sharper features, but a grid has many windows.
_MOST_CELLS = 2**18
# Each window must serve at least the top of itself, down to this share.
_LEAST_SHARE = 0.7
# The grid is checked at the quantile that this share of them exceed, on a window of its own.
_CHECKED_SHARE, _CHECKED_RTOL = 0.005, 1e-3
# A grid that has missed its tolerance may be off by this much more before it fails its checks.
_FAR_OUT = 1e-3
# As shares of rtol times the curve's height: noise that does not count, and the error that is
# allowed where the curve is flat.
_NOISE_SHARE, _FLAT_SHARE = 1e-2, 1e-3
# A rough curve is refined as if its error were this many times too large, which is two doublings.
_ROUGH_EXCESS = 64
# The slope at the grid's end is measured over this share of the amount, to stand clear of noise.
_SLOPE_STEP = 1e-3
# The checks allow this relative error at any tolerance, since their own sums are not exact.
_CHECK_FLOOR = 1e-8
# Lines are kept straight down to a level this many times below `LOWEST`, so that it is well inside.
_LOWEST_MARGIN = 100
# A top that is this far along the farthest window gets a window of its own.
_WELL_INSIDE = 0.8
# A blurred error is the mean over this share of a window on either side: far more than the few
# cells that a corner spoils, and far less than a total's own spread.
_BLUR = 1 / 256


class _Line(NamedTuple):
    """A survival function that is straight between its points, before the total's factor."""

    points: Array
    survival: Array
    #: The stop-loss at the last point, and its error.
    beyond: tuple[float, float]
    #: The worst error, over the tolerance.
    excess: float
    #: The same, of errors that are averaged over their neighbors.
    blurred: float
    #: Up to this amount, two windows have been compared.
    compared: float


def whole_distribution(model: Model, backend: Backend, rtol: float) -> tuple[Array, Array, float]:
    """Points, the survival function at each, and the stop-loss at the last, all on the host."""
    points, survival, beyond, met = best_distribution(model, backend, rtol)
    warn_if_missed(met, rtol)
    return points, survival, beyond


def warn_if_missed(met: float, rtol: float) -> None:
    if not met <= rtol:
        warn_accuracy(
            f"rtol={rtol:g} was not met everywhere on this grid; ts.quantile(grid, p) gives the "
            "error at any level"
        )


def best_distribution(
    model: Model, backend: Backend, rtol: float, *, blurred: bool = False, until: float = math.inf
) -> tuple[Array, Array, float, float]:
    """The same with no warning, and with the tolerance that it does meet.

    A lattice is worst within a few cells of a sharp corner. An amount that is added to others has
    that error spread out, so for such a use the tolerance is `blurred` over nearby amounts. The
    points may stop at `until`, if nothing beyond that is wanted.
    """
    positive, (low, top) = float(model.zero_and_positive()[1]), map(float, model.support())
    if not positive:
        return np.zeros(2), np.array([1.0, 0.0]), 0.0, rtol
    if lone := lone_table(model):
        return _of_table(model, *lone)
    total = Total(model, backend, rtol)
    line = checks.redone(
        total, lambda total: _checked(total, _joined(total, min(top, until), rtol), rtol)
    )
    met = rtol * (line.blurred if blurred else line.excess)
    # The checks have shown that putting these in order, and in range, moves none past its error.
    kept = line.points >= low * (1 - NEAR)
    points = np.append([0.0, 0.0, low], np.maximum(line.points[kept], low))
    survival = np.maximum(total.factor * line.survival[kept], 0.0)
    survival = np.minimum.accumulate(np.append([1.0, positive, positive], survival))
    if points[-1] >= top * (1 - NEAR):
        return np.append(points, points[-1]), np.append(survival, 0.0), 0.0, met
    if total.mean == math.inf:
        return points, survival, math.inf, met
    beyond = total.factor * float(checks.held_within(*line.beyond, 0.0, math.inf))
    return points, survival, beyond, met


def _of_table(model: Model, table: Tabled, paid: Ramp) -> tuple[Array, Array, float, float]:
    law, met, _, points, _ = table.table()
    edges, severity = np.ravel([band[:2] for band in paid.plain()]), model.compounds()[0].severity
    points = np.sort(np.append(points, np.setdiff1d(edges[edges < points[-1]], points)))
    survival = law.sf_at(points) + np.append(np.diff(points) == 0, False) * law.pmf_at(points)
    amounts, survival = (
        np.append(0.0, paid(np, points)),
        np.minimum.accumulate(np.append(1.0, survival)),
    )
    if amounts[-1] >= severity.support()[1]:
        survival[-1] = 0.0
    rises = np.diff(amounts) > 0
    kept = np.append(True, rises) | np.append(rises, True)
    return amounts[kept], survival[kept], float(severity.stop_loss_at(amounts[-1])), met


def _joined(total: Total, top: float, rtol: float) -> _Line:
    whole, highest = total.positive, total.positive * (1 - LOWEST)
    (curve, end), above = _farthest(total, top, rtol), None
    pieces, worst = [], np.ones(2)
    while True:
        start, excess = _certify(curve, end, highest, rtol)
        checks.check_curve(curve, losses=above is None)
        worst, bottom = np.maximum(worst, excess), curve.window.start
        if above is None:
            at = np.array([end])
            beyond = float(curve.stop_loss(at)[0]), float(curve.stop_loss_error(at)[0])
        else:
            checks.check_overlap(above, curve)
        (level, _), (_, error) = curve.band(np.array([start, bottom]))
        # A lifted window is all noise at its start, where it may seem to have reached any level.
        reached = level >= highest and (curve.damped or error < _NOISE_SHARE * rtol * whole)
        last = reached or start <= max(bottom, 1 / LARGEST_AMOUNT)
        pieces.append(_polyline(curve, bottom if last else start, end, whole, rtol))
        if last:
            points, survival = map(np.concatenate, zip(*pieces[::-1], strict=True))
            compared = pieces[1][0][-1] if above else 0.0
            return _Line(points, survival, beyond, float(worst[0]), float(worst[1]), compared)
        end, above = start, curve
        window = window_to(total, bottom, bottom + OVERSHOOT * (end - bottom))
        curve = Curve(total, window, max(level, REACH / 2 * whole), rtol, careful=True)


def _farthest(total: Total, top: float, rtol: float) -> tuple[Curve, float]:
    """The last window, and the amount at which the grid ends."""
    for reach in _REACHES:
        level = min(max(reach / 2 * total.positive, least_level(total)), total.positive / 2)
        window = first_window(total, level)
        if window.start < top < window.at(_WELL_INSIDE):
            curve, at = (
                curve_at(total, window.start, top, rtol),
                np.array([top * (1 - _SLOPE_STEP)]),
            )
            if np.subtract(*curve.band(at))[0] > level:
                return curve, top
        curve, found = locate(total, np.array([level]), rtol, careful=True)
        while curve.cells < min(_MOST_CELLS, curve.most_cells):
            # A rough curve's bracket may end far past the level, where the tilt no longer serves.
            if curve.lattice_error(found.value)[0] < level / 2:
                break
            curve.refine(more_cells(curve, _ROUGH_EXCESS))
            found = crossings(curve, np.array([level]))
        end = min(float(found.high[0]), curve.window.at(1), top)
        x = np.array([end * (1 - _SLOPE_STEP), end])
        (before, survival), noise = curve.survival(x), curve.noise(x, np.full(2, level))
        if noise[1] <= rtol / 4 * max(abs(before - survival) / _SLOPE_STEP, level):
            break
    return curve, end


def _certify(curve: Curve, end: float, highest: float, rtol: float) -> tuple[float, Array]:
    """Refine, and return the amount down to which the curve serves, and its error over `rtol`.

    That error is given twice: at the worst point, and blurred.
    """
    while True:
        x = curve.knots()
        x = x[x <= end]
        survival = curve.survival(x)
        fall = survival - curve.survival(np.minimum(x * (1 + rtol / 2), curve.window.at(1)))
        # Where the curve is flat, no amount is a quantile, and small errors in height are harmless.
        allowed = np.maximum(np.abs(fall), _FLAT_SHARE * rtol * np.abs(survival)) + TINY
        noise, error = curve.noise(x, survival), curve.lattice_error(x)
        excess = np.where(survival < highest, error / (allowed + NOISE_FLOOR * noise), 0.0)
        noisy, shares = (
            noise > np.maximum(allowed, _NOISE_SHARE * rtol * np.abs(survival)),
            (x - x[0]) / (end - x[0]),
        )
        # A steep tilt leaves little above its noise, and then the next window takes more.
        steep = shares[noisy].max(initial=0.0)
        needed = shares > (max(steep, _LEAST_SHARE) if steep < MOST_HANDED else _LEAST_SHARE)
        worst = float(excess[needed].max(initial=0.0))
        if not worst > 1 or curve.cells >= min(_MOST_CELLS, curve.most_cells):
            failed = x[((excess > 1) | noisy) & ~needed]
            # No other window will serve the top of this one, so noise there misses the tolerance.
            misses = noise / np.maximum(2 * allowed, rtol * np.abs(survival))
            least, blurred = misses[needed & (survival < highest)].max(initial=0.0), worst
            if worst > 1:
                room, reach = allowed + NOISE_FLOOR * noise, int(_BLUR * x.size) + 1
                means = _nearby(excess * room, reach) / _nearby(room, 2 * reach)
                blurred = min(worst, 2 * means[needed].max(initial=0.0))
            return float(failed[-1] if failed.size else x[0]), np.maximum([worst, blurred], least)
        curve.refine(min(more_cells(curve, worst), _MOST_CELLS))


def _nearby(terms: Array, reach: int) -> Array:
    """For terms that fall on the whole, each one's sum with this many on either side."""
    sums, i = np.append(np.cumsum(terms[::-1])[::-1], 0.0), np.arange(terms.size)
    return sums[np.maximum(i - reach, 0)] - sums[np.minimum(i + reach + 1, terms.size)]


def _checked(total: Total, line: _Line, rtol: float) -> _Line:
    """Its order across the windows, its mean, and a quantile against the search's first window."""
    x, survival, (beyond, doubt), excess, _, compared = line
    # A line that missed its tolerance is given with a warning, but not if it is far out.
    allowed = 2 * rtol + _CHECK_FLOOR + (0 if excess <= 1 else _FAR_OUT)
    ordered = np.minimum.accumulate(np.clip(survival, 0.0, total.positive))
    area, moved = x[0] + np.trapezoid(ordered, x), np.trapezoid(np.abs(survival - ordered), x)
    checks.require_order(moved, allowed * area, "its probabilities are out of order")
    if total.mean < math.inf:
        miss, width = area + beyond - total.mean, allowed * total.mean + checks.SLACK * doubt
        checks.require_order(abs(miss), width, "it disagrees with the model's exact mean")
    level = _CHECKED_SHARE * total.positive
    if ordered[-1] < level and (amount := np.interp(-level, -ordered, x)) > compared:
        curve = Curve(total, first_window(total, level), level, _CHECKED_RTOL, careful=False)
        sides = amount * (1 + allowed * np.array([-1, 1]))
        sides = np.clip(sides, curve.window.start, curve.window.at(1))
        heights, errors = curve.band(sides)
        misses = np.array([level - heights[0], heights[1] - level])
        fault = "it disagrees with the search for a quantile"
        checks.require_order(misses, checks.SLACK * errors + allowed * level, fault)
    return line


def _polyline(
    curve: Curve, start: float, end: float, whole: float, rtol: float
) -> tuple[Array, Array]:
    """Points between which the curve is straight enough. An atom is a point given twice."""
    atoms = curve.atoms()
    atoms = atoms[(atoms > start * (1 + NEAR)) & (atoms <= end * (1 + NEAR))]
    x = np.array([start, end]) if curve.exact else np.append(curve.knots()[::2], [start, end])
    x = np.unique(np.append(x[(x >= start) & (x <= end)], atoms))
    if atoms.size:  # a knot within rounding error of an atom would stand inside its jump
        nearest = atoms[np.minimum(np.searchsorted(atoms, x * (1 - 2 * NEAR)), atoms.size - 1)]
        x = x[(x == nearest) | (np.abs(x - nearest) > 2 * NEAR * x)]
    low, high = x[:-1], x[1:]
    added = []
    while low.size and not curve.exact:
        middle = (low + high) / 2
        first, last = curve.survival(low * (1 + NEAR)), curve.survival(high * (1 - NEAR))
        survival = curve.survival(middle)
        bend = np.abs(survival - (first + last) / 2) - curve.noise(middle, survival)
        bent = bend * (high - low) > rtol / 4 * low * np.abs(first - last)
        bent &= (high - low > rtol / 2 * high) & (high > 1 / LARGEST_AMOUNT)
        bent &= last < whole * (1 - LOWEST / _LOWEST_MARGIN)
        added.append(middle[bent])
        low, high = np.append(low[bent], middle[bent]), np.append(middle[bent], high[bent])
    x = np.concatenate([atoms, x, *added])
    nudge = np.where(np.arange(x.size) < atoms.size, -NEAR, NEAR)
    order = np.argsort(x, kind="stable")
    return x[order], curve.survival((x * (1 + nudge))[order])
