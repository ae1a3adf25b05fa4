"""The price of a contract and of each of its layers."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, move, one_of, seed_or_fresh, tolerance, warn_accuracy
from tailsum.core.placement import on_own_device
from tailsum.core.progress import counted, watched
from tailsum.core.risk import Risk, as_risk
from tailsum.core.values import static
from tailsum.distributions.distribution import Distribution, choose_backend
from tailsum.engines.approx.by_largest_claim import perturbative, single_loss
from tailsum.engines.choice import claims_for, sound_form
from tailsum.engines.cumulants import moment
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.fft.checks import SLACK, require_order
from tailsum.engines.fft.sides import expected
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.simulation import DEFAULT_YEARS, years_for
from tailsum.engines.traced import Figures, no_years, through_jax, under_jax
from tailsum.models.compound import Model
from tailsum.models.covers.contracts import XL, Contract, StopLoss
from tailsum.models.covers.terms import Cover
from tailsum.models.drivers.moments import chance_of_loss, cumulant_of
from tailsum.models.drivers.parts import parts_of
from tailsum.models.forms import Form
from tailsum.models.predictive import Predictive
from tailsum.models.ramps import TIE, Ramp, known
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.pricing.accounts import result_of
from tailsum.pricing.expectations import needs_years
from tailsum.results.estimate import Estimate
from tailsum.results.price import FIGURES, Price
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum.results.treaty import TreatyResult
from tailsum.results.years import SCORE, Years
from tailsum_backends import Array, Backend, get_backend, host, is_traced, pytrees

Figure = tuple[Array, float]
# A simulated year adds up the rounding of its claims, so it is allowed that of this many.
_TIES = 1000
# A layer far out is small beside the amounts at which a table must place it.
_TABLE_MARGIN = 4
# What a mean over factors is good to.
_FORMULA = 1e-8
_SUMMED = FIGURES[:2]


@dataclasses.dataclass(frozen=True, eq=False)
class _Later:
    """What a price works out when asked. As a pytree, it can leave `jax.jit` with its price."""

    side: Risk
    cover: Any
    rtol: float = static()
    backend: Backend = static()
    sample: Callable[[], ReinsuredYears] = static()

    def result(self, found: Price) -> TreatyResult:
        cover, side = self.cover.on(host), self.side.on(host)
        ceded = _years_of(self.sample(), side) if needs_years(side, self.rtol) else side
        value, error = np.array([known(found.expected_loss), found.errors["expected_loss"]])
        loss = Estimate(value, error, found.method, host.name)
        premium = found.premium if cover.stated_premium is None else cover.stated_premium
        return result_of(found.name, cover, ceded, loss, known(premium), self.rtol)

    def variance(self) -> Array:
        with self.backend.active():
            side = self.side.on(self.backend)
            if isinstance(side, Distribution):
                return self.backend.deliver(side.cumulant(2))
            found = moment(side, 2, self.rtol, lambda: _years_of(self.sample(), side))
            return self.backend.deliver(found)


pytrees.register(_Later)


@on_own_device
@watched("pricing")
def price(
    model: Risk,
    contract: Contract,
    *,
    lines: Sequence[str] | None = None,
    rtol: float | None = None,
    years: int = DEFAULT_YEARS,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Price:
    """Price a contract, and each of its layers.

    Layers are priced by FFT where that is exact, and then work under `jax.jit`, `vmap` and `grad`,
    in the model's parameters and the contract's terms. The rest are simulated, as `method` says.

    Parameters
    ----------
    model : Risk
        What is reinsured. A severity is a single loss, and simulated years are priced as they are.
    contract : XL, StopLoss, QuotaShare, Surplus, Tower or Program
        The reinsurance.
    lines : list of str, optional
        For a portfolio, the lines that the contract covers, which are all of them by default.
    rtol : float, optional
        The relative error allowed, 1e-6 by default. A result that misses it comes with an
        `AccuracyWarning`.
    years, seed : int, optional
        For what must be simulated.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    Price
        Expected losses, premiums and the chances of attaching, with their errors.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(2), ts.Lomax(2, 10))
    >>> print(ts.price(model, ts.XL(20, 10)).expected_loss.round(4))
    5.0
    """
    book = Reinsured(as_risk(model, "price"), contract, lines=lines)  # type: ignore[arg-type]
    book.require_single("price")
    allowed, names = tolerance(rtol), [cover.title() for cover in _covers(contract)]
    if book.has_own_sides and type(contract).side_of is not Contract.side_of:
        book = Reinsured(book.ceded, contract.on_its_side())
    solve: Callable[..., list[tuple[Figures, str]]] = _layers_under_jax
    if under_jax(backend, book):
        chosen, sample = get_backend("jax"), no_years
    else:
        chosen, solve = choose_backend(backend, book), _layers
        sample = functools.cache(lambda: years_for(book, backend, years, seed))
    if isinstance(book.gross, Predictive):
        solve = functools.partial(_predictive_layers, years=years, seed=seed_or_fresh(seed))
    elif book.has_own_sides:
        solve = _tabled_layers
    with chosen.active(), np.errstate(all="ignore"):
        found = solve(chosen, book, allowed, sample)
        each = zip(names, _covers(book.contract), book.layers, found, strict=True)
        layers = [
            _priced(name, *own, chosen, _Later(side, cover, allowed, chosen, sample))
            for name, cover, side, own in each
        ]
        if len(layers) == 1:
            return layers[0]
        loss, premium = (sum(getattr(layer, name) for layer in layers) for name in _SUMMED)
        errors = {name: sum(layer.errors[name] for layer in layers) for name in _SUMMED}
    methods = {layer.method for layer in layers}
    method = "simulation" if "simulation" in methods else methods.pop()
    whole = _Later(book.ceded, None, allowed, chosen, sample)
    return Price("all", loss, premium, math.nan, math.nan, math.nan, errors, method, whole, layers)


def _covers(contract: Contract) -> list[Any]:
    return [cover for stage in contract.stages() for cover in stage]


def _tabled_layers(
    backend: Backend, book: Reinsured, rtol: float, _: Any
) -> list[tuple[Figures, str]]:
    """Over the years of a table, which are all that it has."""
    found = []
    for side, cover in zip(book.layers, book.on(host).terms.covers, strict=True):
        paid, contract = side.totals, cover.contract
        income = contract.premiums()(paid).mean() - 1
        reach = _TIES * TIE * known(getattr(contract, "attachment", 0.0))
        chances = (
            np.mean(paid > reach),
            np.mean(paid > (_whole_cover(cover) * (1 - 1e-12) or math.inf)),
        )
        figures = [(own, 1e-13 * own) for own in (paid.mean(), income, *chances)]
        found.append((_with_premium(cover, *figures), "exact"))
    return found


def _layers(
    backend: Backend, book: Reinsured, rtol: float, sample: Callable[[], ReinsuredYears]
) -> list[tuple[Figures, str]]:
    """Each layer's `FIGURES`, and the method that gave them."""
    bound, found = book.on(backend), list[tuple[Figures, str]]()
    for side, cover in zip(bound.layers, bound.terms.covers, strict=True):
        if figures := _by_factors(cover, side):
            found.append((figures, "exact"))
            continue
        if (form := sound_form(side, backend, rtol=rtol / _TABLE_MARGIN)) is None:
            found.append((_simulated(cover, _years_of(sample(), side)), "simulation"))
            continue
        found.append((figures := _exact(cover, form, rtol), "fft"))
        # A layer that is almost never reached is measured against what it would cost if it were.
        line = known(_line(cover.contract))
        floor = 0.0 if math.isnan(line) else 1e-15 * line
        if not all(error <= max(rtol * known(value), floor) for value, error in figures[:2]):
            warn_accuracy(f"rtol={rtol:g} was not met for {cover.contract.title()}; see its errors")
    return found


def _predictive_layers(
    backend: Backend, book: Reinsured, rtol: float, _: Any, years: int, seed: int
) -> list[tuple[Figures, str]]:
    """The means over the draws. One premium serves them all, so it meets the mean income."""
    assert isinstance(book.gross, Predictive)
    books, each = [Reinsured(draw, book.contract) for draw in book.gross.draws], []
    for i, own in enumerate(counted(books, "draws")):
        share = -(-years // len(books)), (seed + i) % 2**64
        sample = functools.cache(functools.partial(years_for, own, backend, *share))
        each.append(_layers(backend, own, rtol, sample))
    found = []
    for cover, *draws in zip(book.on(backend).terms.covers, *each, strict=True):
        rows = np.array([[(known(value), error) for value, error in own] for own, _ in draws])
        loss, premium, _, *chances = rows.transpose(1, 2, 0)
        paid = (premium[0] > 0) & (premium[0] < math.inf)
        times = np.where(paid, loss[0] / premium[0], 1.0)
        errors = np.where(paid, (loss[1] + times * premium[1]) / premium[0], 0.0) * (times != 1)
        means = (tuple(np.mean(pair, axis=1)) for pair in (loss, (times - 1, errors), *chances))
        found.append((_with_premium(cover, *means), draws[0][1]))
    return found


def _layers_under_jax(
    backend: Backend, book: Reinsured, rtol: float, sample: Callable[[], ReinsuredYears]
) -> list[tuple[Figures, str]]:
    def solve(backend: Backend, book: Reinsured) -> Figures:
        with np.errstate(all="ignore"):
            return [figure for own, _ in _layers(backend, book, rtol, sample) for figure in own]

    count = len(FIGURES)
    found = through_jax("price", solve, [book], [()] * (count * len(book.layers)))
    return [(found[i : i + count], "fft") for i in range(0, len(found), count)]


def _priced(name: str, figures: Figures, method: str, backend: Backend, later: Any) -> Price:
    values, errors = {}, {}
    for key, (value, error) in zip(FIGURES, figures, strict=True):
        values[key] = backend.deliver(backend.asarray(value))
        errors[key] = error if is_traced(error) else float(error)
    return Price(name, **values, errors=errors, method=method, _later=later)


def _years_of(years: ReinsuredYears, side: Risk) -> Years:
    assert isinstance(side, Side)
    return years.ceded if isinstance(side.which, str) else years.layers[side.which]


def _line(contract: Any) -> Array:
    """The placed limit, or NaN if there is none."""
    limited = getattr(contract, "limit", None) is not None and known(contract.share)
    return contract.limit * contract.share if limited else math.nan


def _whole_cover(cover: Cover) -> float:
    """What a year that uses it all up is paid. Earlier terms may put that out of reach."""
    contract = cover.contract
    if isinstance(contract, XL):
        return cover.year.top
    if not isinstance(contract, StopLoss):
        return math.inf
    return float(contract.after_corridor(Ramp().layer(0.0, contract.width * contract.share)).top)


def _exact(cover: Cover, form: Form, rtol: float) -> Figures:
    gross, contract, bands = form.gross, cover.contract, form.year.bands
    amounts = Amounts(form.capped_total, rtol, form.year)
    never: Figure = gross.bound_to.asarray(0.0), 0.0
    loss = expected(amounts, form.year)
    attach = amounts.survival(bands[0][0] * (1 + 1e-13)) if bands else never
    # A year that just reaches the top has used it all.
    reached = bands and form.year.top >= _whole_cover(cover) * (1 - 1e-12)
    exhaust = amounts.survival(bands[-1][1] * (1 - 1e-13)) if reached else never
    income = expected(amounts, contract.income()) if isinstance(contract, XL) else never
    _check(amounts.model, form.year, loss, attach, exhaust)
    return _with_premium(cover, loss, income, attach, exhaust)


def _by_factors(cover: Cover, side: Risk) -> Figures | None:
    """A layer with no terms on the year needs only means over its factors, and no table."""
    plain = isinstance(cover.contract, XL) and not cover.contract.income().bands
    if not side.shared_factors or not plain or any(map(is_traced, side.arrays())):
        return None
    side = side.on(host)
    if (parts := parts_of(side)) is None or not any(part.severity for part in parts):
        return None
    mean = cumulant_of(parts, 1) if side.has_moment(1) else math.inf
    if mean is None or (chance := chance_of_loss(parts)) is None:
        return None
    loss = float(mean), _FORMULA * float(mean) if mean < math.inf else 0.0
    return _with_premium(cover, loss, (0.0, 0.0), (chance, _FORMULA * chance), (0.0, 0.0))


def _check(total: Model, ramp: Ramp, *figures: Figure) -> None:
    """The loss against the chances of attaching and exhausting, and the total's exact mean."""
    (least, most), (_, attach), (exhaust, _) = (
        known(value) + np.array([-1, 1]) * (SLACK * error + 1e-9 * known(value))
        if known(value) < math.inf
        else (math.inf, math.inf)
        for value, error in figures
    )
    fault = "a layer's loss does not suit its chances of attaching and exhausting"
    require_order(exhaust, attach, fault)
    if ramp.top < math.inf:
        require_order(ramp.top * exhaust, most, fault)
        require_order(least, ramp.top * attach, fault)
    if ramp.bands and (mean := known(total.cumulant(1))) < math.inf:
        (low, _, slope), *_ = ramp.plain()
        fault = "a layer's loss does not suit the model's exact mean"
        require_order(
            least,
            max(band[2] for band in ramp.plain()) * mean * (1 + SLACK * total.precision),
            fault,
        )
        if ramp.far_slope and len(ramp.bands) == 1:
            require_order(
                slope * (mean - low), most + (1e-9 + SLACK * total.precision) * mean, fault
            )


def _simulated(cover: Cover, years: Years) -> Figures:
    mean = tvar(years, 0.0)

    def chance(x: float) -> Figure:
        p = years.sf(x)
        return p, SCORE * math.sqrt(float(p * (1 - p)) / len(years)) + SCORE**2 / len(years)

    exhaust = chance(_whole_cover(cover) * (1 - 1e-12) or math.inf)
    loss, income = (mean.value, float(mean.error)), (0.0, 0.0)
    if isinstance(layer := cover.contract, XL) and (rates := layer.income()).bands:
        # The year's total in the layer, as far as any reinstatement can tell.
        used = move(years.values, host) / (known(layer.share) or 1)
        paid = rates(np, used + known(layer.aggregate_deductible))
        error = SCORE * (paid.std() + SCORE * rates.top / paid.size**0.5) / paid.size**0.5
        income = float(paid.mean()), float(error)
    # A claim that passes the attachment only by rounding has not reached it.
    attach = chance(_TIES * TIE * known(getattr(cover.contract, "attachment", 0.0)))
    return _with_premium(cover, loss, income, attach, exhaust)


def _with_premium(cover: Cover, loss: Figure, income: Figure, *chances: Figure) -> Figures:
    premiums, line = 1 + income[0], _line(cover.contract)
    premium = loss[0] / premiums
    error = (loss[1] + (known(premium) * income[1] if income[1] else 0.0)) / known(premiums)
    # With no line, the NaN must have no derivative, which would spoil those of the rest.
    rate = math.nan if math.isnan(known(line)) else premium / line
    return [loss, (premium, error), (rate, error / known(line)), *chances]


@on_own_device
@watched("finding the attachment")
def attachment_point(model: Risk, years: Any, *, basis: str = "occurrence") -> Array:
    """The lowest attachment that is reached at most once in `years`.

    Parameters
    ----------
    model : Risk
        Unless the basis is "aggregate", its year must be a sum of claims.
    years : float
        The return period, above 1.
    basis : str
        What must be 1/`years` at most: with "occurrence", the chance that a year has a claim above
        it; with "claims", their expected number; with "aggregate", the chance of a total above it.

    Returns
    -------
    float
        The attachment.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Pareto(2, 1))
    >>> print(ts.attachment_point(model, 10, basis="claims").round(6))
    10.0
    """
    one_of("basis", basis, ("occurrence", "claims", "aggregate"))
    if not finite_number("years", years) > 1:
        raise ValueError(f"years must be above 1, got {years}")
    if basis == "aggregate":
        return quantile(model, 1 - 1 / years).value
    claims = claims_for(model, f"attachment_point with basis={basis!r}")
    if basis == "occurrence":
        return perturbative(claims, 1 - 1 / years, order=0)
    return single_loss(claims, 1 - 1 / years, False)
