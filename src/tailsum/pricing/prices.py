"""The price of a contract and of each of its layers."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, move, one_of, tolerance, warn_accuracy
from tailsum.core.risk import Risk, as_risk
from tailsum.core.text import aligned
from tailsum.distributions.distribution import choose_backend
from tailsum.engines.approx.by_largest_claim import perturbative, single_loss
from tailsum.engines.choice import claims_for, form_for
from tailsum.engines.cumulants import moment
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.fft.checks import SLACK, require_order
from tailsum.engines.fft.sides import expected
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.simulation import DEFAULT_YEARS, years_for
from tailsum.models.compound import Model
from tailsum.models.contracts import XL, Contract, Cover, StopLoss
from tailsum.models.forms import Form
from tailsum.models.ramps import TIE, Ramp, known
from tailsum.models.reinsured import Reinsured, Side
from tailsum.results.estimate import with_error
from tailsum.results.years import SCORE, Years
from tailsum_backends import Array, Backend, host

Figure = tuple[Array, float]
# A simulated year adds up the rounding of its claims, so it is allowed that of this many.
_TIES = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Price:
    """The price of a layer, or of a whole contract with its `layers`. Printed, it is a table.

    Attributes
    ----------
    expected_loss, premium
        For the placed share. The premium and the reinstatement income that it brings add up, on
        average, to the expected loss.
    rate_on_line
        The premium over the placed limit; NaN where there is no limit.
    attach_probability, exhaust_probability
        The chances that a year pays anything, and that it uses up all the year's cover. They are
        NaN for a contract of several layers.
    errors, method
        Each figure's absolute error by name, and "fft" or "simulation".
    """

    name: str
    expected_loss: Array
    premium: Array
    rate_on_line: Array
    attach_probability: Array
    exhaust_probability: Array
    errors: dict[str, float]
    method: str
    _variance: Callable[[], Array]
    _layers: list[Price] = dataclasses.field(default_factory=list)

    @property
    def layers(self) -> list[Price]:
        return self._layers or [self]

    @functools.cached_property
    def variance(self) -> Array:
        """That of the year's loss to the contract. If it misses `rtol`, a warning has its error."""
        return self._variance()

    def loaded(
        self, *, expected_value: Any = 0.0, variance: Any = 0.0, standard_deviation: Any = 0.0
    ) -> Array:
        """The premium with these multiples of the loss's mean, variance and deviation added.

        Reinstatement income is then on the loaded premium.
        """
        total = self.expected_loss
        for name, factor, power in (
            ("expected_value", expected_value, 0),
            ("variance", variance, 1),
            ("standard_deviation", standard_deviation, 0.5),
        ):
            if not 0 <= known(factor) < math.inf:
                raise ValueError(f"{name} must be zero or more, got {known(factor)}")
            if known(factor):
                total = total + factor * (self.variance**power if power else self.expected_loss)
        return (
            total * (self.premium / self.expected_loss)
            if 0 < known(self.expected_loss) < math.inf
            else total
        )

    def __repr__(self) -> str:
        rows = [["layer", "expected loss", "premium", "rate on line", "attaches", "exhausts", "by"]]
        for row in [*self._layers, self]:
            amounts = (
                with_error(known(getattr(row, name)), row.errors[name])
                for name in ("expected_loss", "premium")
            )
            # A chance that is smaller than its own error is only noise.
            shares = (
                0.0 if (share := known(getattr(row, name))) < row.errors.get(name, 0.0) else share
                for name in ("rate_on_line", "attach_probability", "exhaust_probability")
            )
            rows.append(
                [
                    row.name,
                    *amounts,
                    *("" if math.isnan(x) else f"{100 * x:.4g}%" for x in shares),
                    row.method,
                ]
            )
        return "\n".join(aligned(rows, right=(3, 4, 5)))


def price(
    model: Risk,
    contract: Contract,
    *,
    rtol: float | None = None,
    years: int = DEFAULT_YEARS,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Price:
    """Price a contract, and each of its layers.

    Layers are priced by FFT where that is exact, and then differentiate under `jax.grad` in the
    model's parameters and the contract's terms. The rest are simulated, and `method` says so.

    Parameters
    ----------
    model : Risk
        What is reinsured. A severity is a single loss, and simulated years are priced as they are.
    contract : XL, StopLoss, QuotaShare, Tower or Program
        The reinsurance.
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
    book = Reinsured(as_risk(model, "price"), contract)
    book.require_single("price")
    chosen, allowed = choose_backend(backend, book), tolerance(rtol)
    bound = book.on(chosen)
    sample = functools.cache(lambda: years_for(book, backend, years, seed))

    def drawn(side: Side) -> Years:
        found: Years = sample().ceded if side.which == "ceded" else sample().layers[side.which]
        return found

    def spread(side: Side) -> Callable[[], Array]:
        def variance() -> Array:
            with chosen.active():
                return chosen.deliver(moment(side.on(chosen), 2, allowed, lambda: drawn(side)))

        return variance

    with chosen.active(), np.errstate(all="ignore"):
        layers = [
            _simulated(cover, drawn(side), spread(side))
            if (form := form_for(side, chosen)) is None
            else _exact(cover, form, allowed, spread(side))
            for side, cover in zip(bound.layers, bound.terms.covers, strict=True)
        ]
        names = ("expected_loss", "premium")
        loss, premium = (sum(getattr(layer, name) for layer in layers) for name in names)
    for layer, cover in zip(layers, bound.terms.covers, strict=True):
        # A layer that is almost never reached is measured against what it would cost if it were.
        line = known(_line(cover.contract))
        floor = 0.0 if math.isnan(line) else 1e-15 * line
        if layer.method == "fft" and not all(
            layer.errors[name] <= max(allowed * known(getattr(layer, name)), floor)
            for name in names
        ):
            warn_accuracy(f"rtol={allowed:g} was not met for {layer.name}; see its errors")
    if len(layers) == 1:
        return layers[0]

    errors = {name: sum(layer.errors[name] for layer in layers) for name in names}
    method = "fft" if all(layer.method == "fft" for layer in layers) else "simulation"
    whole = spread(bound.ceded)
    return Price("all", loss, premium, math.nan, math.nan, math.nan, errors, method, whole, layers)


def _line(contract: Any) -> Array:
    """The placed limit, or NaN if there is none."""
    limited = getattr(contract, "limit", None) is not None and known(contract.share)
    return contract.limit * contract.share if limited else math.nan


def _whole_cover(cover: Cover) -> float:
    """What a year that uses it all up is paid. Earlier terms may put that out of reach."""
    contract = cover.contract
    if isinstance(contract, XL):
        return cover.year.top
    return known(contract.width * contract.share) if isinstance(contract, StopLoss) else math.inf


def _exact(cover: Cover, form: Form, rtol: float, spread: Callable[[], Array]) -> Price:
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
    return _priced(cover, gross.bound_to, loss, income, attach, exhaust, "fft", spread)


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
        require_order(least, max(band[2] for band in ramp.plain()) * mean, fault)
        if ramp.far_slope and len(ramp.bands) == 1:
            require_order(slope * (mean - low), most + 1e-9 * mean, fault)


def _simulated(cover: Cover, years: Years, spread: Callable[[], Array]) -> Price:
    backend, mean = years.bound().bound_to, tvar(years, 0.0)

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
    return _priced(cover, backend, loss, income, attach, exhaust, "simulation", spread)


def _priced(
    cover: Cover,
    backend: Backend,
    loss: Figure,
    income: Figure,
    attach: Figure,
    exhaust: Figure,
    method: str,
    variance: Callable[[], Array],
) -> Price:
    contract, premiums = cover.contract, 1 + income[0]
    premium = (
        loss[0] / premiums,
        (loss[1] + (known(loss[0] / premiums) * income[1] if income[1] else 0.0)) / known(premiums),
    )
    line = _line(contract)
    figures = {
        "expected_loss": loss,
        "premium": premium,
        "rate_on_line": (premium[0] / line, premium[1] / known(line)),
        "attach_probability": attach,
        "exhaust_probability": exhaust,
    }
    values = {name: backend.deliver(backend.asarray(value)) for name, (value, _) in figures.items()}
    errors = {name: float(error) for name, (_, error) in figures.items()}
    return Price(contract.title(), **values, errors=errors, method=method, _variance=variance)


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
