"""Occurrence and aggregate exceedance: the OEP and the AEP."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, move, require, seed_or_fresh, tolerance, warn_accuracy
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Multiple, Risk, as_risk
from tailsum.distributions.counts.panjer_class import Binomial
from tailsum.distributions.distribution import Distribution, choose_backend
from tailsum.engines.choice import form_for
from tailsum.engines.limits import on_host
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.simulation import DEFAULT_YEARS, years_for
from tailsum.models.events.table import EventLosses
from tailsum.models.events.years import YearTable
from tailsum.models.forms import claims_model, has_negative_claims
from tailsum.models.predictive import Predictive
from tailsum.models.treaties.reinsured import Side
from tailsum.pricing.largest import Largest, simulated_largest
from tailsum.results.estimate import Estimate
from tailsum.results.exceedance import Drivers, Exceedance
from tailsum.results.years import MISS, SCORE, Years, error_of_mean
from tailsum_backends import Array, Backend, host

RETURN_PERIODS = 2, 5, 10, 25, 50, 100, 200, 250, 500, 1000
_LONGEST, _MOST_PERIODS = 1e12, 10_000
#: Quantiles, their errors, TVaRs and their errors.
Four = tuple[Array, Array, Array, Array]


@on_own_device
@watched("finding return periods")
def exceedance(
    risk: Risk,
    return_periods: Any = RETURN_PERIODS,
    *,
    rtol: float | None = None,
    years: int = DEFAULT_YEARS,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Exceedance:
    """The losses that are exceeded once in so many years: the OEP and the AEP, with their TVaRs.

    For T years they are the 1 − 1/T quantiles of the year's largest occurrence, and of its total.
    Of a `YearTable` of n years they are the (n/T)-th largest, as the Oasis framework has them.

    Parameters
    ----------
    risk : Risk
        Gross, or a side of a treaty. One whose year is no sum of occurrences has only an AEP.
    return_periods : float or array
        In years, each above 1.
    rtol : float, optional
        The relative error allowed, 1e-6 by default.
    years, seed : int, optional
        For what must be simulated, such as the net OEP of a layer with limited reinstatements.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    Exceedance
        The `oep`, `oep_tvar`, `aep`, `aep_tvar` and `average_annual_loss`, with their errors.

    Examples
    --------
    >>> events = ts.EventTable(rate=[0.5, 0.02], mean=[10, 300])
    >>> found = ts.exceedance(events, [10, 100])
    >>> print(found.oep.value, found.aep.value)
    [ 10. 300.] [ 20. 300.]
    """
    risk, periods = as_risk(risk, "exceedance"), as_periods(return_periods)
    plain, chosen = on_host(risk, "exceedance"), choose_backend(backend, risk)
    risk.require_single("exceedance")
    flat, allowed = periods.ravel(), tolerance(rtol)

    def delivered(four: Four, method: str) -> tuple[Estimate, Estimate]:
        a, b, c, d = (chosen.deliver(chosen.asarray(x.reshape(periods.shape))) for x in four)
        return Estimate(a, b, method, host.name), Estimate(c, d, method, host.name)

    drivers = functools.partial(_drivers, plain)
    if isinstance(risk, YearTable):
        totals = risk.totals
        oep, aep = (delivered(_of_years(x, flat), "year table") for x in (risk.largest, totals))
        error = SCORE * totals.std() / math.sqrt(totals.size - 1)
        mean = Estimate(totals.mean(), error, "year table", host.name)
        return Exceedance(periods, *aep, mean, oep, drivers)
    source, settings = risk, dict[str, Any](rtol=rtol)
    if not isinstance(risk, Distribution) and form_for(risk) is None:
        source = years_for(risk, backend, years, seed)
    elif not isinstance(risk, Distribution):
        settings["backend"] = backend
    aep = quantile(source, 1 - 1 / periods, **settings), tvar(source, 1 - 1 / periods, **settings)
    if isinstance(source, Years):
        years, seed = len(source), source.seed
    with np.errstate(all="ignore"):
        found = _of_largest(plain, flat, years, seed_or_fresh(seed))
    if not isinstance(found, str) and found[1] == "exact":
        value, error, tail, doubt = found[0]
        if np.any(error > allowed * value) or np.any(doubt > allowed * tail):
            warn_accuracy(f"rtol={allowed:g} was not met for the OEP; see its errors")
    occurrence = found if isinstance(found, str) else delivered(*found)
    return Exceedance(periods, *aep, tvar(source, 0.0, **settings), occurrence, drivers)


def as_periods(given: Any) -> Array:
    periods = move(as_numbers("return_periods", given), host)
    if not 0 < periods.size <= _MOST_PERIODS or periods.ndim > 1:
        raise ValueError(
            f"return_periods must list 1 to {_MOST_PERIODS:,} numbers, got shape {periods.shape}"
        )
    rule = f"return_periods must be years above 1 and up to {_LONGEST:g}, such as 200 for 99.5%"
    require(host, (periods > 1) & (periods <= _LONGEST), periods, rule)
    return periods


def _of_largest(risk: Risk, periods: Array, years: int, seed: int) -> tuple[Four, str] | str:
    """For a risk on the host: the figures and their method, or why there are none."""
    risk = risk.origin().on(host)
    each = [draw.on(host) for draw in risk.draws] if isinstance(risk, Predictive) else [risk]
    models = list(filter(None, map(claims_model, each)))
    if len(models) == len(each) and not any(map(has_negative_claims, models)):
        return Largest(models).figures(1 / periods), "exact"
    if isinstance(risk, Multiple):
        if isinstance(found := _of_largest(risk.risk, periods, years, seed), str):
            return found
        a, b, c, d = (risk.factor * own for own in found[0])
        return (a, b, c, d), found[1]
    if risk.shared_factors or (isinstance(risk, Side) and risk.line_names):
        return "its occurrences depend on a factor, or on other lines"
    if isinstance(risk, Side) and risk.book.drawn_by_claim:
        largest = simulated_largest(risk, 1 / periods.min(), years, seed)
        value, error, tail, doubt = _of_years(largest, periods)
        if not risk.has_moment(1):
            tail, doubt = tail + math.inf, 0 * tail
        return (value, error, tail, doubt), "simulation"
    return "this risk's year is not a sum of occurrences that are never negative"


def _of_years(losses: Array, periods: Array) -> Four:
    """Between two ranks, the loss runs straight in the return period. Errors are of sampling."""
    ordered, size = np.sort(losses)[::-1], losses.size
    if periods.max() > size:
        raise ValueError(
            f"return_periods must be at most the {size:,} years that there are, got "
            f"{periods.max():g}; ask for shorter ones"
        )
    ranks = np.floor(size / periods * (1 + 1e-14)).astype(int)
    whole, after = np.abs(ranks * periods - size) < 1e-12 * size, np.minimum(ranks, size - 1)
    share = np.where(whole, 0.0, (size / ranks - periods) / (size / ranks - size / (ranks + 1)))
    value = ordered[ranks - 1] + share * (ordered[after] - ordered[ranks - 1])
    tail = (np.cumsum(ordered)[ranks - 1] + ~whole * value) / (ranks + ~whole)
    # The number of years above the true loss is binomial.
    above = Binomial(size, 1 / periods)
    fewest, most = (np.asarray(above.quantile(p), int) for p in (MISS / 2, 1 - MISS / 2))
    high = np.where(fewest > 0, ordered[fewest - 1], math.inf)
    error = np.maximum(high - value, value - np.append(ordered, 0.0)[most])
    unit, moments = ordered[0] or 1.0, []
    for x, rank in zip(value, ranks, strict=True):
        excess = (ordered[:rank] - x) / unit
        moments.append([np.sum(excess**k) / size for k in (1, 2, 3)])
    doubt = unit * periods * error_of_mean(np.transpose(moments), size)
    # Where the top years tie they show no spread, but more years may truly lie in the tail.
    more = np.clip(most, 1, size)
    doubt = np.maximum(doubt, tail - np.cumsum(ordered)[more - 1] / more)
    return value, error, tail, np.where(fewest > 0, doubt, math.inf)


def _drivers(risk: Risk, period: float) -> Drivers:
    risk = risk.origin()
    while isinstance(risk, (Side, Multiple)):
        risk = risk.book.gross if isinstance(risk, Side) else risk.risk
    if isinstance(risk, YearTable):
        return _of_table(risk, period)
    model = claims_model(risk.on(host))
    parts = [c for c in model.compounds() if isinstance(c.severity, EventLosses)] if model else []
    if not parts or model is None:
        raise ValueError(f"only a table of events or of years has drivers, got {risk!r}")
    ids: list[Any] = []
    with np.errstate(all="ignore"):
        loss, columns = float(Largest([model]).figures(np.array([1 / period]))[0][0]), []
        reached = np.asarray(max(loss * (1 - 1e-13), 0.0))
        whole = sum(c.frequency.cumulant(1) * c.severity.sf_at(reached) for c in model.compounds())
        for compound in parts:
            events = compound.severity.events  # type: ignore[attr-defined]
            rate = events.rate * compound.frequency.cumulant(1) / events.rate.sum()
            chances = events.chances_from(loss) * (events.mean > 0)
            ids += events.ids or range(1, rate.size + 1)
            columns.append([rate, events.mean, rate * chances / (whole or 1.0)])
    return Drivers(loss, ids, *np.hstack(columns))


def _of_table(table: YearTable, period: float) -> Drivers:
    loss = float(_of_years(table.largest, np.array([period]))[0][0])
    names = table.ids or range(1, table.loss.size + 1)
    places = {own: i for i, own in enumerate(dict.fromkeys(names))}
    event = np.array([places[own] for own in names], int)
    large = (table.loss >= loss) & (table.loss > 0)
    counts, sums, reached = (np.bincount(event, own) for own in (None, table.loss, large))
    return Drivers(
        loss, list(places), counts / table.years, sums / counts, reached / (large.sum() or 1)
    )
