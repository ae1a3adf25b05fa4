"""Quantiles and TVaR to a tolerance: move the window and refine the lattice until it is met.

The quantile q at the level p is the least x with P(S > x) ≤ 1 − p. A `Curve` has a band that holds
the true survival function, so q lies between the amounts at which the band's two edges fall to 1 −
p. TVaR comes from the formula of Rockafellar and Uryasev (2002),

    TVaR = min over x of x + E[max(S − x, 0)]/(1 − p),

whose minimum is at q, so that an error in q has only a second-order effect.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tailsum.core.levels import Level
from tailsum.engines.fft.checks import (
    SLACK,
    FailedCheck,
    check_curve,
    check_overlap,
    held_within,
    redone,
    require_order,
)
from tailsum.engines.fft.jumps.corner import at_corner
from tailsum.engines.fft.jumps.zoom import zoomed
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import LARGEST_AMOUNT, OVERSHOOT, first_window, window_to
from tailsum.models.compound import Model
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import Tabled, lone_table, tables_in
from tailsum_backends import Array, Backend

#: What the quadrature of the severity, and its special functions, can be trusted to.
LEAST_ERROR = 1e-12
# More noise than this is no rounding error, and makes a figure unsure even on exact steps.
_WIDEST_TIE = 1e-9
#: Tilts can lift a tail this far; anything rarer is given as what is left of the noise.
RAREST = 1e-30
#: A lifted window may leave up to this share of itself, which is in its noise, to a shorter one.
MOST_HANDED = 0.997
#: A difference within this many times the noise may be noise itself, and no finer step removes it.
NOISE_FLOOR = 4
# A window is refined for the quantiles past this share of it. Lower ones are cheaper on a shorter
# window of their own, but each new window has a cost too.
_SERVED_FROM = 0.45
# Refining assumes one order less than step⁴, and adds four doublings at most before it looks again.
_ASSUMED_ORDER, _MOST_EXCESS = 3, 2**12
# Past this many cells it adds two at most, since one too many would take most of the time.
_LARGE_CELLS = 2**15
# The least level stays this far from that of the largest amount, in chance and in amount, so that
# its first window can still be made.
_LEVEL_MARGIN, _AMOUNT_MARGIN = 4, 1e3
# A curve is tilted anew if the chance at its amount is this many times less than it was tilted for.
_RETILT_FALL = 100
# A bracket this many times narrower than the tolerance needs no better window.
_SETTLED_MARGIN = 8
# A window is kept if its quantile lies past this share of it. A higher share wastes fewer cells and
# has less noise, but more windows are tried.
_FILLED, _FILLED_WITH_CARE = 0.7, 0.9
# A shorter window ends just past the bracket, and shrinks no further than one cell or two can show.
_REACH_MARGIN, _MOST_SHRINKING = 1.05, 256
# A new window that keeps this share of the old one's span is no gain.
_STALLED = 0.97
# Brackets are cut into pieces until float64's 53 bits, and a few more, are used up. More pieces in
# a round mean fewer rounds, but larger arrays.
_POINTS_A_ROUND, _MOST_PIECES, _BITS = 1024, 128, 60
# Jumps that a lattice of this many cells cannot smooth are counted, for up to so many levels.
_COUNTED_CELLS, _MOST_COUNTED = 2**13, 32
# Half the spacing of float64 just below 1, which is how far a level may have been rounded.
_LEVEL_ROUNDING = 2.0**-54


class Found(NamedTuple):
    """Quantiles, and amounts between which the true ones lie."""

    low: Array
    value: Array
    high: Array


def to_tolerance(
    model: Model, backend: Backend, p: Array, rtol: float, tvar: bool
) -> tuple[Array, Array]:
    """Values and errors at a vector of levels. The model and the levels are on the host."""
    level, mean = Level.from_below(p), model.cumulant(1) if tvar else 0.0
    if tvar and mean == math.inf:
        return np.full(p.shape, math.inf), np.zeros(p.shape)
    zero, positive = model.zero_and_positive()
    low, high = model.support()
    at_zero = level.reaches(np, zero, positive)
    value = np.where(p == 1, high, mean / level.above if tvar else np.where(p == 0, low, 0.0))
    error = np.where(np.isfinite(value), LEAST_ERROR * value, 0.0)
    if tvar and (tables := tables_in(model)):  # whose mean is no formula's
        error = np.where(p < 1, max(law.precision for law in tables) * value, error)
    wanted = ~at_zero & (p > 0) & (p < 1)
    if not wanted.any():
        return value, error
    if lone := lone_table(model):
        value[wanted], error[wanted] = _of_table(model, *lone, level.above[wanted], tvar)
        return value, error
    total = Total(model, backend, rtol)
    survival, index = np.unique(level.above[wanted] / total.factor, return_inverse=True)
    if sum(count.support()[1] for count in total.counts) == 1:
        chances, severity = survival / total.rate, total.claims[0].source
        values = severity.isf_at(chances)
        values = values + severity.stop_loss_at(values) / chances if tvar else values
        errors = LEAST_ERROR * values
    else:
        values, errors, *_ = all_levels(total, survival, rtol, tvar)
    errors = np.maximum(errors + total.blur * values, model.precision * values)
    value[wanted], error[wanted] = held_within(values, errors, low, high)[index], errors[index]
    return value, error


def _of_table(
    model: Model, table: Tabled, paid: Ramp, chances: Array, tvar: bool
) -> tuple[Array, Array]:
    values = paid(np, x := table.isf_at(chances))
    if tvar:
        values = values + model.compounds()[0].severity.stop_loss_at(values) / chances
    reach = table.tvar_error(x, chances) if tvar else table.quantile_error(x, chances)
    steepest = max((band[2] for band in paid.plain()), default=0.0)
    return values, steepest * reach + LEAST_ERROR * values


def all_levels(
    total: Total, survival: Array, rtol: float, tvar: bool, careful: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Values, errors, the curve that gave each, and its quantile there.

    The highest level still open gets a window, and every level that it serves is closed.
    """
    return redone(total, lambda total: _all_levels(total, survival, rtol, tvar, careful))


def _all_levels(
    total: Total, survival: Array, rtol: float, tvar: bool, careful: bool
) -> tuple[Array, Array, Array, Array]:
    curves, amounts = np.empty(survival.size, object), np.empty(survival.size)
    values, errors = np.full(survival.size, math.nan), np.full(survival.size, math.inf)
    waiting, retry = np.arange(survival.size), False
    while waiting.size:
        levels = survival[waiting]
        curve, found = locate(total, levels, rtol, careful or retry)
        served = (found.value > curve.window.at(_SERVED_FROM)) | (levels == levels[0])
        counting = not (tvar or careful or retry) and curve.can_count
        while True:
            value, error = _tvar(curve, levels, found) if tvar else _quantile(found)
            better = error <= errors[waiting]
            values[waiting[better]], errors[waiting[better]] = value[better], error[better]
            curves[waiting[better]], amounts[waiting[better]] = curve, found.value[better]
            short = ~(errors[waiting] <= rtol * values[waiting])
            x = found.value
            noisy = curve.lattice_error(x) < NOISE_FLOOR * curve.noise(x, levels)
            helped = short & served & ~noisy
            stuck = curve.cells >= curve.most_cells or not helped.any()
            if counting and (stuck or curve.cells >= _COUNTED_CELLS) and (short & served).any():
                counting, own = False, short & served
                value, error = _quantile(
                    _counted(curve, levels[own], Found(*np.array(found)[:, own]), rtol)
                )
                better = np.flatnonzero(own)[closer := error < errors[waiting[own]]]
                values[waiting[better]], errors[waiting[better]] = value[closer], error[closer]
                short = ~(errors[waiting] <= rtol * values[waiting])
                helped[better] = False
            if stuck or not helped.any():
                break
            cells = more_cells(
                curve, np.max(errors[waiting[helped]] / (rtol * values[waiting[helped]]))
            )
            curve.refine(min(cells, _COUNTED_CELLS) if counting else cells)
            found = crossings(curve, levels)
        check_curve(curve, losses=tvar)
        # A level that noise defeated may do better under its own tilt, and then with more care.
        again = short & ~helped
        again[0] = retry = bool(again[0]) and not (careful or retry)
        waiting = waiting[again]
    return values, errors, curves, amounts


def _counted(curve: Curve, levels: Array, found: Found, rtol: float) -> Found:
    """Closer quantiles where jumps or corners are in the way, from counting years exactly."""
    if levels.size > _MOST_COUNTED or found.high.max() == math.inf:
        return found
    if curve.is_jumpy(found.value):
        return Found(*zoomed(curve, levels, found.low, found.high, rtol))
    rows = np.array(found)
    for i, level in enumerate(levels):
        if (closer := at_corner(curve.total, level, rows[0, i], rows[2, i], rtol)) is not None:
            rows[:, i] = closer
    return Found(*rows)


def more_cells(curve: Curve, excess: float) -> int:
    """Enough for an error `excess` times too large, if it falls as the step cubed."""
    doublings = (
        math.ceil(math.log2(min(excess, _MOST_EXCESS)) / _ASSUMED_ORDER) if excess > 1 else 1
    )
    if curve.cells * 2**doublings > _LARGE_CELLS:
        doublings = min(doublings, max(2, (_LARGE_CELLS // curve.cells).bit_length() - 1))
    return int(min(curve.cells * 2**doublings, curve.most_cells))


def least_level(total: Total) -> float:
    """The least survival probability whose quantile float64 can work with."""
    return (
        _LEVEL_MARGIN
        * total.rate
        * float(total.pooled.severity.sf_at(np.asarray(LARGEST_AMOUNT / _AMOUNT_MARGIN)))
    )


def curve_at(total: Total, start: float, x: float, rtol: float) -> Curve:
    """A curve with this amount near the end of its window, and tilted for it."""
    window, chance, at = (
        window_to(total, start, start + OVERSHOOT * (x - start)),
        total.positive,
        np.array([x]),
    )
    curve = Curve(total, window, chance, rtol, careful=True)
    while True:
        seen = float((np.abs(survival := curve.survival(at)) + curve.noise(at, survival))[0])
        if not seen <= chance / _RETILT_FALL or chance <= RAREST:
            return curve
        chance, flatter = max(seen, RAREST), curve
        curve = Curve(total, window, chance, rtol, careful=True)
        check_curve(flatter)
        check_overlap(flatter, curve)


def locate(total: Total, levels: Array, rtol: float, careful: bool) -> tuple[Curve, Found]:
    """A curve with the first level's quantile near the end of its window."""
    window = first_window(total, levels[0])
    while True:
        curve = Curve(total, window, levels[0], rtol, careful)
        found = crossings(curve, levels)
        if found.high[0] == math.inf:
            (left,), (error,) = curve.band(np.array([window.at(1)]))
            room = SLACK * error + min(levels[0], total.positive - levels[0])
            require_order(left, levels[0] + room, "a window ends before its quantile")
        reach = min(float(found.high[0]), window.at(1)) - window.start
        widest = np.max((found.high - found.low) / (rtol * found.value))
        settled, met = widest < 1 / _SETTLED_MARGIN, widest < 1
        if (
            (settled and not careful)
            or reach > (_FILLED_WITH_CARE if careful else _FILLED) * window.span
            or (met and not careful and reach > _SERVED_FROM * window.span)
            or window.span < 1 / LARGEST_AMOUNT
        ):
            return curve, found
        end = window.start + max(_REACH_MARGIN * reach, window.span / _MOST_SHRINKING)
        window = window_to(total, window.start, end)
        if window.span > _STALLED * curve.window.span:  # no shorter window is sound
            return curve, found


def crossings(curve: Curve, levels: Array) -> Found:
    """Where the curve, and the two edges of its band, fall to each survival probability."""

    def band(x: Array) -> tuple[Array, Array]:
        survival = curve.survival(x)
        noise = curve.noise(x, survival)
        if curve.exact:  # a level within rounding error of the top of an atom is on that atom
            tie = np.minimum(NOISE_FLOOR * noise, _WIDEST_TIE * np.abs(survival))
            return survival - tie - _LEVEL_ROUNDING, np.where(tie < NOISE_FLOOR * noise, noise, 0.0)
        return survival, curve.lattice_error(x) + noise

    knots = curve.knots()
    survival, width = band(knots)
    if np.isnan(survival + width).any():
        raise FailedCheck("its numbers overflow float64")
    # The true curve falls, so each edge can be tightened to a falling one. Between those, the
    # curve itself cannot cross a level early, in the noise at the start of a lifted window.
    lower = np.maximum.accumulate((survival - width)[::-1])[::-1]
    upper = np.minimum.accumulate(survival + width)
    edges = lower, np.minimum.accumulate(np.maximum(survival, lower)), upper
    after = np.stack([np.searchsorted(-edge, -levels) for edge in edges])
    # A level too near 1 to tell from it may have its quantile before the window.
    early, after = after[0] == 0, np.maximum(after, 1)
    low, high = (knots[np.clip(index, 0, knots.size - 1)] for index in (after - 1, after))
    pieces = min(max(_POINTS_A_ROUND // low.size, 2), _MOST_PIECES)
    shares, sides = np.arange(1, pieces) / pieces, np.array([-1.0, 0.0, 1.0])[:, None, None]
    for _ in range(math.ceil(_BITS / math.log2(pieces))):
        if np.all(high - low <= NEAR * high):
            break
        gap = high - low
        survival, width = band(low[..., None] + gap[..., None] * shares)
        above = np.cumprod(survival + sides * width > levels[:, None], axis=-1).sum(axis=-1)
        low, high = low + gap * (above / pieces), low + gap * ((above + 1) / pieces)
    if (atoms := curve.atoms()).size:
        atom = atoms[np.minimum(np.searchsorted(atoms, low * (1 - NEAR)), atoms.size - 1)]
        hit = (atom >= low * (1 - NEAR)) & (atom <= high * (1 + NEAR))
        low, high = np.where(hit, atom, low), np.where(hit, atom, high)
    top = np.where(after[2] < knots.size, high[2], math.inf)
    bottom = np.where(early, 0.0, np.minimum(low[0], top))
    return Found(bottom, np.clip(high[1], bottom, top), top)


def _quantile(found: Found) -> tuple[Array, Array]:
    error = np.maximum(found.high - found.value, found.value - found.low)
    return found.value, error + LEAST_ERROR * found.value


def _tvar(curve: Curve, levels: Array, found: Found) -> tuple[Array, Array]:
    """TVaR is the least x + E[max(S − x, 0)]/s, so the quantile's error hardly matters."""
    x = found.value
    value = x + curve.stop_loss(x) / levels
    slack = 0.0
    for end in (found.low, found.high):
        inside = np.clip(end, curve.window.start, curve.window.at(1))
        survival = curve.survival(x if end is found.high else inside)
        slope = np.abs(survival - levels) + curve.lattice_error(x) + curve.noise(x, levels)
        slack = np.maximum(slack, slope * np.abs(end - x))
    return value, (curve.stop_loss_error(x) + slack) / levels + LEAST_ERROR * value
