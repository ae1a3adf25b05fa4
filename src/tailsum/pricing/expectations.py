"""The mean of a broken line of the year's total, on which adjustable terms rest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, move, require, tolerance, warn_accuracy
from tailsum.core.labels import by_label
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.distribution import Distribution, choose_backend
from tailsum.engines.areas import Integrand
from tailsum.engines.choice import form_for, sound_form
from tailsum.engines.fft import sides
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.simulation import years_for
from tailsum.engines.traced import Figures, no_years, through_jax, under_jax
from tailsum.models.covers.broken_lines import BrokenLine
from tailsum.models.forms import Form
from tailsum.models.ramps import Ramp, known
from tailsum.models.solved import displacement
from tailsum.results.estimate import Estimate, with_error
from tailsum.results.grid import Grid
from tailsum.results.years import SCORE, Years
from tailsum_backends import Array, Backend, host, is_traced

# An amount passes a jump only if it is above it by more than rounding. The chance of that is the
# mean height of the survival function over a sliver.
_PAST, _SLIVER = 1e-12, 1e-9
# Rises and falls may cancel, so each is found this much closer, but never closer than the floor.
_TIGHTER, _FINEST = 4, 1e-10


@on_own_device
@watched("finding a mean")
def expected(
    risk: Risk,
    amounts: Any,
    values: Any,
    *,
    rtol: float | None = None,
    backend: str | Backend | None = None,
) -> Estimate:
    """The mean of a piecewise linear function of a year's total.

    The function runs straight between the points that you give, and is flat outside them.

    Parameters
    ----------
    risk : Risk
        One that the FFT cannot solve is simulated for a million years.
    amounts : array
        Totals, in rising order. One that is given twice makes a jump just above it.
    values : array
        The function's value at each. It may fall, and be negative.
    rtol : float, optional
        The relative error allowed, 1e-6 by default.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    Estimate
        The mean, with its error.

    Examples
    --------
    >>> commission = ts.expected(ts.Uniform(0.4, 0.8), [0.5, 0.7], [0.3, 0.1])
    >>> print(commission.value.round(6))
    0.2
    """
    risk, line, allowed = as_risk(risk, "expected"), _line(amounts, values), tolerance(rtol)
    risk.require_single("expected")
    if not isinstance(risk, Distribution) and under_jax(backend, risk):

        def solve(backend: Backend, risk: Risk) -> Figures:
            if form_for(risk) is None:
                no_years()
            return [mean_of(risk, line, allowed, backend)[:2]]

        return Estimate(*through_jax("expected", solve, [risk], [()])[0], "fft", "jax")
    chosen = choose_backend(backend, risk)
    with chosen.active():
        source = years_for(risk, backend) if needs_years(risk, allowed) else risk
        value, error, method = mean_of(source, line, allowed, chosen)
        if (rtol or method == "fft") and not is_within(known(value), error, line, allowed):
            figure = with_error(known(value), error)
            warn_accuracy(f"rtol={allowed:g} was not met: the mean is {figure}")
        pair = (chosen.deliver(chosen.asarray(own)) for own in (value, error))
        return Estimate(next(pair), next(pair), method, chosen.name)


def _line(amounts: Any, values: Any) -> BrokenLine:
    given = by_label(amounts=amounts, values=values)
    x, y = map(as_numbers, ("amounts", "values"), given)
    if is_traced(x) or is_traced(y):
        raise TypeError("expected has derivatives in the risk alone; give plain amounts and values")
    x, y = move(x, host), move(y, host)
    if x.ndim != 1 or not x.size or x.shape != y.shape:
        raise ValueError(
            f"amounts and values must be two flat lists of one length, got {x.shape} and {y.shape}"
        )
    require(host, np.isfinite(x), x, "amounts must be finite")
    require(host, np.isfinite(y), y, "values must be finite")
    require(host, x[1:] >= x[:-1], x[1:], "amounts must be in rising order")
    require(host, x[2:] > x[:-2], x[2:], "amounts may give one amount twice at most")
    return BrokenLine(x, y)


def needs_years(risk: Risk, rtol: float | None = None) -> bool:
    """With the `rtol` of a mean to come, also if its table fails a check."""
    if isinstance(risk, Distribution):
        return False
    return (form_for(risk) if rtol is None else sound_form(risk, rtol=rtol / _TIGHTER**2)) is None


def is_within(value: float, error: float, line: BrokenLine, rtol: float) -> bool:
    """A mean that is all but zero is measured against the line's own size."""
    return bool(error <= max(rtol * abs(value), 1e-13 * np.abs(line.values).max()))


@np.errstate(all="ignore")
def mean_of(
    risk: Risk, line: BrokenLine, rtol: float, backend: Backend
) -> tuple[Array, float, str]:
    """The value, its error and the method, for a risk that needs no simulating."""
    if isinstance(risk, Years):
        return *_of_years(risk, line), "simulation"
    if isinstance(risk, Grid) and not needs_years(risk.origin()):
        return mean_of(risk.origin(), line, rtol, backend)
    if isinstance(risk, Distribution):
        return *_of_law(risk.on(backend), line), "exact"
    form = form_for(risk, backend, rtol / _TIGHTER**2)
    assert form is not None
    value, error = _of_form(form, line, max(rtol / _TIGHTER, _FINEST))
    # The error of a tabulated claim is past mending.
    if not is_within(known(value), error, line, rtol) and not displacement(form.gross):
        closer = max(rtol * abs(known(value)) / error, 0.01) * rtol / _TIGHTER**2
        value, error = _of_form(form, line, max(closer, _FINEST))
    return value, error, "fft"


def _past(x: float) -> float:
    return x + _PAST * abs(x)


def _of_years(years: Years, line: BrokenLine) -> tuple[float, float]:
    if line.far_slope and not years.model.on(host).has_moment(1):
        return math.copysign(math.inf, line.far_slope), 0.0
    terms = line._replace(amounts=np.vectorize(_past)(line.amounts))(move(years.values, host))
    unseen = SCORE**2 * np.ptp(line.values) / terms.size
    return float(terms.mean()), float(SCORE * terms.std() / terms.size**0.5 + unseen)


def _of_law(law: Distribution, line: BrokenLine) -> tuple[Array, float]:
    xp, put, value, size = law.xp, law.bound_to.asarray, line.values[0], 0.0
    for low, high, slope in line.bands():
        if high == math.inf:
            area = law.stop_loss(put(low))
            value, size = value + slope * area, size + abs(slope) * area
            continue
        above, below = law.stop_loss(ends := put([low, high])), law.limited_mean(ends)
        far = above[0] < xp.abs(below[1])  # where its digits are
        value = value + slope * xp.where(far, above[0] - above[1], below[1] - below[0])
        size = size + abs(slope) * xp.where(far, above[0], xp.max(xp.abs(below)))
    for at, step in line.jumps():
        chance = law.sf(put(_past(at)))
        value, size = value + step * chance, size + abs(step) * chance
    size = law.bound_to.constant(put(size))
    size = xp.where(xp.isfinite(size), size, 0.0)
    error = max(law.precision, 1e-13) * size + 1e-15 * abs(line.values[0])
    return value, error if is_traced(error) else float(error)


def _of_form(form: Form, line: BrokenLine, rtol: float) -> tuple[Array, float]:
    """Its amount is never negative, so the line starts from its value at zero."""
    value, error = form.gross.bound_to.asarray(float(line(np.zeros(())))), 0.0
    for sign in (1, -1):
        if (ramp := line.ramp(sign).after(form.year)).bands:
            own = form._replace(year=ramp)
            part, doubt = sides.expected(Amounts(own.capped_total, rtol, ramp), ramp)
            value, error = value + sign * part, error + doubt
    for at, step in line.jumps():
        if at >= 0 and (above := form.year.layer(_past(at), math.inf)).bands:
            chance, doubt = _chance(form, above.bands[0][0], rtol)
            value, error = value + step * chance, error + abs(step) * doubt
    return value, error


def _chance(form: Form, x: Array, rtol: float) -> tuple[Array, float]:
    """That of a total above x."""
    low, high = known(x), known(x) * (1 + _SLIVER)
    sliver = Ramp(((low, high, 1 / (high - low)),)) if low else Ramp()
    amounts = Amounts(form._replace(year=sliver).capped_total, rtol, sliver)
    chance, error = amounts.survival(x)
    if error > rtol * known(chance) and low:
        area, doubt = amounts.integrals.of(Integrand(sliver))
        if doubt < error:
            return chance + (area - known(chance)), doubt
    return chance, error
