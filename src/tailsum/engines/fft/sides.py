"""Figures of a rising function of a total: what a contract pays, or leaves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum._checks import as_levels
from tailsum.engines.fft.amounts import Amounts
from tailsum.models.compound import Model
from tailsum.models.contracts import Form
from tailsum.models.ramps import Ramp, known
from tailsum.models.reinsured import with_claims
from tailsum_backends import Array, Backend

Solve = Callable[[Model, Array, float, Backend, str], tuple[Array, Array]]


def total_of(gross: Model, form: Form) -> Model:
    """The total that the form's `year` applies to."""
    claim, bands = form.claim, form.year.plain()
    if bands and 1.25 * bands[-1][1] < claim.top:
        # A claim past the year's cover pays no more, and capping it there keeps every mean finite.
        claim = claim.layer(0.0, 1.25 * bands[-1][1])
    return with_claims(gross, claim)


def expected(amounts: Amounts, ramp: Ramp) -> tuple[Array, float]:
    value, error = amounts.model._backend.asarray(0.0), 0.0
    if ramp.far_slope and not amounts.model._has_moment(1):
        return value + math.inf, 0.0
    for low, high, slope in ramp.bands:
        (start, first), (end, last) = amounts.stop_loss(low), amounts.stop_loss(high)
        value, error = value + slope * (start - end), error + known(slope) * (first + last)
    return amounts.model._xp.where(value < 0, 0.0, value), error


def of_form(
    gross: Model, form: Form, levels: Array, rtol: float, name: str, solve: Solve
) -> tuple[Array, Array]:
    backend, xp, total, year = gross._backend, gross._xp, total_of(gross, form), form.year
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
    amounts, values, errors = Amounts(total, rtol), [], []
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
