"""Quantiles and TVaR to a tolerance: move the window and refine the lattice until it is met."""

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
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import LARGEST_AMOUNT, first_window, window_to
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend

# What the quadrature of the severity, and its special functions, can be trusted to.
_LEAST_ERROR = 1e-12
# More noise than this is no rounding error, and makes a figure unsure even on exact steps.
_WIDEST_TIE = 1e-9
#: Tilts can lift a tail this far; anything rarer is given as what is left of the noise.
RAREST = 1e-30
#: A lifted window may leave up to this share of itself, which is in its noise, to a shorter one.
MOST_HANDED = 0.997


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
    error = np.where(np.isfinite(value), _LEAST_ERROR * value, 0.0)
    wanted = ~at_zero & (p > 0) & (p < 1)
    if not wanted.any():
        return value, error
    total = Total(model, backend)
    survival, index = np.unique(level.above[wanted] / total.factor, return_inverse=True)
    if sum(count.support()[1] for count in total.counts) == 1:
        chances, severity = survival / total.rate, total.pooled.severity
        values = severity.isf_at(chances)
        values = values + severity.stop_loss_at(values) / chances if tvar else values
        errors = _LEAST_ERROR * values
    else:
        values, errors, _ = all_levels(total, survival, rtol, tvar)
    errors = np.maximum(errors, model.precision * values)
    value[wanted], error[wanted] = held_within(values, errors, low, high)[index], errors[index]
    return value, error


def all_levels(
    total: Total, survival: Array, rtol: float, tvar: bool, careful: bool = False
) -> tuple[Array, Array, Array]:
    """Values, errors, and the curve that gave each.

    The highest level still open gets a window, and every level that it serves is closed.
    """
    return redone(total, lambda total: _all_levels(total, survival, rtol, tvar, careful))


def _all_levels(
    total: Total, survival: Array, rtol: float, tvar: bool, careful: bool
) -> tuple[Array, Array, Array]:
    curves = np.empty(survival.size, object)
    values, errors = np.full(survival.size, math.nan), np.full(survival.size, math.inf)
    waiting, retry = np.arange(survival.size), False
    while waiting.size:
        levels = survival[waiting]
        curve, found = locate(total, levels, rtol, careful or retry)
        served = (found.value > curve.window.at(0.45)) | (levels == levels[0])
        while True:
            value, error = _tvar(curve, levels, found) if tvar else _quantile(found)
            better = error <= errors[waiting]
            values[waiting[better]], errors[waiting[better]] = value[better], error[better]
            curves[waiting[better]] = curve
            short = ~(errors[waiting] <= rtol * values[waiting])
            x = found.value
            noisy = curve.lattice_error(x) < 4 * curve.noise(x, levels)
            helped = short & served & ~noisy
            if curve.cells >= curve.most_cells or not helped.any():
                break
            curve.refine(more_cells(curve, np.max(error[helped] / (rtol * value[helped]))))
            found = crossings(curve, levels)
        check_curve(curve, losses=tvar)
        # A level that noise defeated may do better under its own tilt, and then with more care.
        again = short & ~helped
        again[0] = retry = bool(again[0]) and not (careful or retry)
        waiting = waiting[again]
    return values, errors, curves


def more_cells(curve: Curve, excess: float) -> int:
    """Enough for an error `excess` times too large, if it falls as the step cubed."""
    doublings = math.ceil(math.log2(min(excess, 2**12)) / 3) if excess > 1 else 1
    return int(min(curve.cells * 2**doublings, curve.most_cells))


def least_level(total: Total) -> float:
    """The least survival probability whose quantile float64 can work with."""
    return 4 * total.rate * float(total.pooled.severity.sf_at(np.asarray(LARGEST_AMOUNT / 1e3)))


def curve_at(total: Total, start: float, x: float, rtol: float) -> Curve:
    """A curve with this amount near the end of its window, and tilted for it."""
    window, chance, at = (
        window_to(total, start, start + 1.1 * (x - start)),
        total.positive,
        np.array([x]),
    )
    curve = Curve(total, window, chance, rtol, careful=True)
    while True:
        seen = float((np.abs(survival := curve.survival(at)) + curve.noise(at, survival))[0])
        if not seen <= chance / 100 or chance <= RAREST:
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
        settled = np.all(found.high - found.low < rtol * found.value / 8)
        if (
            (settled and not careful)
            or reach > (0.9 if careful else 0.7) * window.span
            or window.span < 1 / LARGEST_AMOUNT
        ):
            return curve, found
        end = window.start + max(1.05 * reach, window.span / 256)
        window = window_to(total, window.start, end)
        if window.span > 0.97 * curve.window.span:  # no shorter window is sound
            return curve, found


def crossings(curve: Curve, levels: Array) -> Found:
    """Where the curve, and the two edges of its band, fall to each survival probability."""

    def band(x: Array) -> tuple[Array, Array]:
        survival = curve.survival(x)
        noise = curve.noise(x, survival)
        if curve.exact:  # a level within rounding error of the top of an atom is on that atom
            tie = np.minimum(4 * noise, _WIDEST_TIE * np.abs(survival))
            return survival - tie - 2.0**-54, np.where(tie < 4 * noise, noise, 0.0)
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
    pieces = min(max(1024 // low.size, 2), 128)
    shares, sides = np.arange(1, pieces) / pieces, np.array([-1.0, 0.0, 1.0])[:, None, None]
    for _ in range(math.ceil(60 / math.log2(pieces))):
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
    return found.value, error + _LEAST_ERROR * found.value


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
    return value, (curve.stop_loss_error(x) + slack) / levels + _LEAST_ERROR * value
