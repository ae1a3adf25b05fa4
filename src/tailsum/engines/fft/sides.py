"""Figures of a rising function of a total: what a contract pays, or leaves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum.core.checks import as_levels
from tailsum.engines.areas import Integrand
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.fft.automatic import PAST_A_LIMIT, best_distribution, warn_if_missed
from tailsum.engines.fft.checks import SLACK, held_within, require_order
from tailsum.engines.limits import on_host
from tailsum.models.compound import Model
from tailsum.models.forms import Form
from tailsum.models.ramps import Ramp, known
from tailsum.models.solved import displacement
from tailsum_backends import Array, Backend, host

Solve = Callable[[Model, Array, float, Backend, str], tuple[Array, Array]]
# Each band's stop-losses take a window or two, where one integral serves any number of bands.
_FEW_BANDS = 4
# Bands past a stop-loss of this share of the loss so far add nothing to its derivatives.
_NEGLIGIBLE = 1e-12
# Taking off an attachment leaves less to be relative to, so the total's grid is this much finer.
_FINER = 10
# It goes no finer than this unless it is asked to, as the time grows fast.
_FINEST = 1e-7


def expected(amounts: Amounts, ramp: Ramp) -> tuple[Array, float]:
    """The mean of this function of the total, and its error."""
    if amounts.lone:
        value, error = amounts.integrals.of(Integrand(ramp))
        return amounts.model.bound_to.asarray(value), error
    value, error = amounts.quickly_expected(ramp) or _expected(amounts, ramp)
    if shift := displacement(amounts.model):
        # A total that is out by this share of itself is out by that much at each band's start.
        ends = (band for band in ramp.plain() if band[0])
        error += shift * sum(
            slope * low * known(amounts.survival(low)[0]) for low, _, slope in ends
        )
    return value, error


def _expected(amounts: Amounts, ramp: Ramp) -> tuple[Array, float]:
    backend, traced = amounts.model.bound_to, _is_traced(amounts, ramp)
    value, error, largest = backend.asarray(0.0), 0.0, 0.0
    if ramp.far_slope and not amounts.model.has_moment(1):
        return value + math.inf, 0.0
    few = len(ramp.bands) <= _FEW_BANDS
    if few and not traced and amounts.is_thin(ramp):
        area, doubt = amounts.integrals.of(Integrand(ramp))
        if doubt <= amounts.rtol / 2 * area:
            return backend.asarray(area), doubt
    for low, high, slope in ramp.bands if few or traced else ():
        start, first = amounts.stop_loss(low, known(value) / known(slope) if known(slope) else 0.0)
        end, last = amounts.stop_loss(high, known(start))
        value, error = value + slope * (start - end), error + known(slope) * (first + last)
        largest += known(slope) * known(start)
        if not few and known(end) < _NEGLIGIBLE * known(value):
            break
    # In a thin band the two stop-losses cancel, and the area between them does better.
    if not few or (error > amounts.rtol / 2 * known(value) and largest > 2 * known(value)):
        area, doubt = amounts.integrals.of(Integrand(ramp))
        if few:
            fault = "two ways to a layer's loss disagree"
            require_order(abs(area - known(value)), SLACK * (error + doubt), fault)
        if not few or doubt < error:
            return area + (value - backend.constant(value)), doubt
    held = float(held_within(known(value), error, 0.0, math.inf))
    return held + (value - backend.constant(value)), error


def variance(amounts: Amounts, ramp: Ramp) -> tuple[Array, float]:
    """The variance of this function of the total, and its error."""
    model, backend = amounts.model, amounts.model.bound_to
    if ramp.far_slope and not model.has_moment(2):
        return backend.asarray(math.inf), 0.0
    if ramp.linear and not amounts.lone:
        return ramp.slope_at(0.0) ** 2 * model.cumulant(2), 0.0
    mean, slip = expected(amounts, ramp)
    value, error = amounts.integrals.of(Integrand(ramp, center=known(mean)))
    if slip**2 > amounts.rtol / 2 * value:  # a layer that is nearly always used up hardly varies
        mean, slip = expected(Amounts(model, amounts.rtol / 1000, ramp), ramp)
        value, error = amounts.integrals.of(Integrand(ramp, center=known(mean)))
    square, level = backend.asarray(0.0), 0.0
    if _is_traced(amounts, ramp):
        # By parts, E[g(S)²] is an integral of the stop-loss over each band.
        for low, high, slope in ramp.bands:
            inside = level * amounts.stop_loss(low)[0] + slope * amounts.area(low, high)
            square = square + 2 * slope * inside
            if known(high) < math.inf:
                level = level + slope * (high - low)
                square = square - 2 * slope * level * amounts.stop_loss(high)[0]
        square = square - mean**2
    return value + (square - backend.constant(square)), error + slip**2


def _is_traced(amounts: Amounts, ramp: Ramp) -> bool:
    numbers = [*amounts.model.arrays(), *(number for band in ramp.bands for number in band)]
    return any(map(amounts.model.bound_to.is_traced, numbers))


def of_form(form: Form, levels: Array, rtol: float, name: str, solve: Solve) -> tuple[Array, Array]:
    """Its quantiles or TVaR, by `name`, and their errors."""
    total, year = form.capped_total, form.year
    backend, xp = total.bound_to, total.xp
    if year.linear and year.bands:
        value, error = solve(total, levels, rtol, backend, name)
        return year.bands[0][2] * value, known(year.bands[0][2]) * error

    def paid(x: Array) -> Array:
        parts = (
            slope * xp.where(x <= low, 0.0, xp.where(x < high, x, high) - low)
            for low, high, slope in year.bands
        )
        return sum(parts, xp.zeros_like(x))

    for tighter in (1, 30, 1000):  # taking off an attachment leaves less to be relative to
        x, reach = solve(total, levels, max(rtol / tighter, 1e-11), backend, "quantile")
        value = paid(x)
        error = backend.constant(
            xp.where(reach > 0, xp.maximum(paid(x + reach) - value, value - paid(x - reach)), 0.0)
        )
        if backend.certainly(error <= rtol / 2 * backend.constant(value)):
            break
    if name == "quantile":
        return value, error
    amounts, values, errors = Amounts(total, rtol, year), [], []
    columns = (
        xp.unstack(xp.reshape(a, (-1,))) for a in (value, error, as_levels(backend, "p", levels))
    )
    for start, doubt, p in zip(*columns, strict=True):
        excess, own = expected(amounts, year.layer(start, math.inf)) if known(p) < 1 else (0.0, 0.0)
        values.append(start + excess / xp.where(p < 1, 1 - p, 1.0))
        errors.append(own / (1 - known(p)) + known(doubt) if known(p) < 1 else known(doubt))
    return xp.reshape(xp.stack(values), value.shape), backend.asarray(
        np.reshape(errors, value.shape)
    )


def whole_side(form: Form, backend: Backend, rtol: float) -> tuple[Array, Array, float, float]:
    """Points, the survival function at each, the mean, and the stop-loss at the last point."""
    total, year = on_host(form.total, "fft"), form.year
    finer = min(rtol, max(rtol / _FINER, _FINEST))
    points, survival, _, met = best_distribution(
        total, backend, finer, until=PAST_A_LIMIT * year.plain()[-1][1]
    )
    warn_if_missed(met, rtol)
    edges = np.array([edge for band in year.plain() for edge in band[:2] if edge < points[-1]])
    places = np.searchsorted(points, edges, side="right")
    survival = np.insert(survival, places, host.interpolate(points, survival, edges, "right"))
    amounts = year(np, np.insert(points, places, edges))
    if used_up := points[-1] >= year.plain()[-1][1]:
        survival[-1] = 0.0
    # Where the function is flat, the first and the last point of the run make an atom.
    rises = np.diff(amounts) > 0
    kept = np.append(True, rises) | np.append(rises, True)
    figures = Amounts(form.capped_total, rtol, year)
    ended = used_up or not survival[-1]
    beyond = 0.0 if ended else expected(figures, year.layer(float(amounts[-1]), math.inf))[0]
    return amounts[kept], survival[kept], float(expected(figures, year)[0]), float(beyond)
