"""Experience rating: what a program would have paid in past years, and its burning cost."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from tailsum.core.checks import FitWarning, brief, finite_number, warn
from tailsum.core.labels import by_label
from tailsum.core.progress import watched
from tailsum.core.risk import Risk
from tailsum.core.text import aligned
from tailsum.fitting.counts import calendar_years
from tailsum.fitting.data.observations import as_amounts, by_row
from tailsum.modeling.inflation import factors
from tailsum.models.covers.contracts import Contract
from tailsum.models.covers.terms import Terms
from tailsum.pricing.prices import price
from tailsum.results.estimate import Estimate, short
from tailsum.results.tabular import Record, Tabular, as_records
from tailsum.results.years import MISS
from tailsum_backends import Array, host

# Years whose premiums differ by less than this, in logs, are of a like size.
_LIKE = 0.4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Blend(Tabular):
    """Each layer's expected loss by each method. Each attribute has one number for each layer.

    Attributes
    ----------
    experience, exposure, fitted
        The burning cost on the new premium, and the two models' expected losses, or None.
    credibility, blended
        The weight of the experience against the first model that was given, and the result.
    """

    names: list[str]
    experience: Array
    exposure: Array | None
    fitted: Array | None
    credibility: Array
    blended: Array

    def records(self) -> list[Record]:
        figures = {name: own for name, own in vars(self).items() if name != "names"}
        return as_records({"layer": self.names} | figures)

    def __repr__(self) -> str:
        columns = [["layer", *self.names]]
        for name in ("experience", "exposure", "fitted", "credibility", "blended"):
            if (own := getattr(self, name)) is not None:
                cells = (f"{x:.1%}" if name == "credibility" else short(x) for x in own)
                columns.append([name, *cells])
        return "\n".join(aligned(list(zip(*columns, strict=True)), right=range(1, 6)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Experience(Tabular):
    """A program's as-if losses and burning cost. Printed, it is a table.

    Attributes
    ----------
    years, premiums, development
        Each year, its subject premium, and its development factor.
    losses, developed
        Each cover's as-if loss in each year, before and after development: a row for each cover.
    burning_cost : Estimate
        Each cover's developed loss as a share of the premiums. Its error is what the scatter of
        the years shows, and says nothing of claims larger than any that were seen.
    expected_loss : Estimate
        The same on the new year's `premium`.
    """

    contract: Contract
    names: list[str]
    years: Array
    premiums: Array
    development: Array
    losses: Array
    developed: Array
    premium: float

    @property
    def burning_cost(self) -> Estimate:
        rate, size = self.developed.sum(axis=1) / self.premiums.sum(), self.years.size
        misses = self.developed - rate[:, None] * self.premiums
        error = np.full(rate.size, math.inf)
        if size > 1:
            spread = np.sqrt(np.sum(misses**2, axis=1) * size / (size - 1)) / self.premiums.sum()
            error = np.where(spread > 0, special.stdtrit(size - 1, 1 - MISS / 2) * spread, error)
        return Estimate(rate, error, "experience", host.name)

    @property
    def expected_loss(self) -> Estimate:
        rate = self.burning_cost
        return Estimate(
            self.premium * rate.value, self.premium * rate.error, rate.method, rate.backend
        )

    def blend(
        self,
        exposure: Risk | None = None,
        fitted: Risk | None = None,
        *,
        model_error: float | None = None,
        credibility: Any = None,
    ) -> Blend:
        """Set the burning cost beside the models' prices, and weigh it against the first of them.

        The weight is Bühlmann and Straub's, m/(m + σ²/τ²). Here m counts each year by its premium
        over the new one, and by how far it is developed. σ² is the variance of a year's loss to the
        layer under the model, and τ is how far out the model's expected loss may be.

        Parameters
        ----------
        exposure, fitted : Risk, optional
            Models of the new year: from `exposure_model`, and from a fit to the claims.
        model_error : float, optional
            τ as a share of the model's expected loss, 0.3 by default.
        credibility : float or array, optional
            In its place, your own weight for the experience, or one for each layer.

        Returns
        -------
        Blend
            Each layer's expected loss by each method. Printed, it is a table.

        Examples
        --------
        >>> past = ts.experience_rating([900], [2024], ts.XL(500, 500), {2024: 10_000})
        >>> model = ts.Compound(ts.Poisson(0.4), ts.Fixed(1000))
        >>> past.blend(model, credibility=0.25).blended.round(6).tolist()
        [250.0]
        """
        prices = [
            own and price(own, self.contract, backend=host).layers for own in (exposure, fitted)
        ]
        if not (first := prices[0] or prices[1]):
            raise ValueError("a blend needs a model; give exposure, fitted or both")
        means = [own and np.array([layer.expected_loss for layer in own]) for own in prices]
        prior = np.array([layer.expected_loss for layer in first])
        if credibility is None:
            share = 0.3 if model_error is None else finite_number("model_error", model_error)
            if share < 0:
                raise ValueError(f"model_error must be zero or more, such as 0.3, got {share:g}")
            noise = np.array([layer.variance for layer in first])
            signal = np.sum(self.premiums / self.development) / self.premium * (share * prior) ** 2
            with np.errstate(all="ignore"):
                weight = np.where((signal > 0) & (noise < math.inf), signal / (signal + noise), 0.0)
        elif model_error is not None:
            raise ValueError("model_error and credibility contradict each other; give one")
        else:
            weight = by_row("credibility", credibility, prior.size)
            if not np.all((weight >= 0) & (weight <= 1)):
                raise ValueError(f"credibility must be from 0 to 1, got {brief(credibility)}")
        own = self.expected_loss.value
        blended = weight * own + (1 - weight) * np.where(weight < 1, prior, 0.0)
        return Blend(self.names, own, means[0], means[1], weight, blended)

    def records(self) -> list[Record]:
        years = {"year": self.years, "premium": self.premiums, "development": self.development}
        return [
            {"layer": name} | row
            for name, losses in zip(self.names, self.developed, strict=True)
            for row in as_records(years | {"developed_loss": losses})
        ]

    def notes(self) -> list[str]:
        each = zip(self.names, self.burning_cost.value, self.expected_loss.value, strict=True)
        return [
            f"{name}: burning cost {rate:.3%}, or {short(loss)} in the new year"
            for name, rate, loss in each
        ]

    def __repr__(self) -> str:
        rows = [["year", "premium", "development", *self.names]]
        each = zip(self.years, self.premiums, self.development, self.developed.T, strict=True)
        rows += [[str(year), short(p), f"{f:g}", *map(short, own)] for year, p, f, own in each]
        rows.append(["all", short(self.premiums.sum()), "", *map(short, self.developed.sum(1))])
        rows.append(["burning cost", "", "", *(f"{x:.3%}" for x in self.burning_cost.value)])
        rows.append(["new year", short(self.premium), "", *map(short, self.expected_loss.value)])
        return "\n".join(aligned(rows, right=range(1, len(rows[0]))))


@watched("rating")
def experience_rating(
    claims: Any,
    years: Any,
    contract: Contract,
    premiums: Mapping[int, float],
    *,
    premium: float | None = None,
    development: Mapping[int, float] | None = None,
    trend: float | None = None,
    index: Mapping[int, float] | None = None,
    to: int | None = None,
    truncation: float | None = None,
) -> Experience:
    """Each past year's as-if loss to a contract, and its burning cost.

    Claims are trended, each layer's total for a year is developed, and aggregate terms then apply.

    Parameters
    ----------
    claims, years : array
        Each claim's amount, and its date or its year.
    contract : XL, StopLoss, QuotaShare, Tower or Program
        The reinsurance, as it is to be in the new year.
    premiums : dict or pandas Series
        Each year's subject premium at the new year's rates and prices. It lists every year of the
        experience, with those that had no claim.
    premium : float, optional
        The new year's subject premium. By default it is the last year's.
    development : dict or pandas Series, optional
        Each year's factor from its layer losses so far to their ultimate amount.
    trend, index : optional
        Claims inflation as a yearly rate, such as 0.05, or as each year's level of prices.
    to : int, optional
        The year to which claims are trended. By default it is the one after the last.
    truncation : float, optional
        The listing's reporting threshold. A warning says if trend lifts it above an attachment.

    Returns
    -------
    Experience
        The losses by year, the `burning_cost`, and a `blend` with models' prices.

    Examples
    --------
    >>> claims, years = [700, 1200, 900], [2023, 2023, 2024]
    >>> past = ts.experience_rating(claims, years, ts.XL(500, 500), {2023: 9000, 2024: 11_000})
    >>> past.burning_cost.value.round(6).tolist()
    [0.055]
    """
    if not isinstance(contract, Contract):
        raise TypeError(f"contract must be a contract, such as ts.XL(5, 5), got {brief(contract)}")
    claims, years = by_label(claims=claims, years=years)
    x, dates = np.zeros(0), np.zeros(0)
    if np.size(claims):
        x = as_amounts("claims", claims)
        dates = by_row("years", calendar_years("years", years), x.size)
    listed = np.array(sorted(_by_year("premiums", premiums)), int)
    if (outside := np.flatnonzero(~np.isin(dates, listed))).size:
        raise ValueError(
            f"claim {outside[0] + 1} is of {dates[outside[0]]:.0f}, which has no premium; add that "
            "year to premiums, or leave its claims out"
        )
    if gaps := sorted(set(range(listed[0], listed[-1])) - set(listed.tolist())):
        warn(f"premiums skips {brief(gaps)}; a year with no claim must count too", FitWarning)
    volumes = _at("premiums", premiums, listed)
    growth = (
        np.ones(listed.size) if development is None else _at("development", development, listed)
    )
    moved = np.ones(listed.size)
    if trend is not None and index is not None:
        raise ValueError("trend and index contradict each other; give one")
    if trend is not None or index is not None:
        moved = factors(listed, int(listed[-1]) + 1 if to is None else to, trend, index)
    elif to is not None:
        raise ValueError("to does nothing without trend or index; give one, or leave it out")
    new = volumes[-1] if premium is None else finite_number("premium", premium)
    if not new > 0:
        raise ValueError(f"premium must be positive, got {new:g}")
    terms, row = Terms.of(contract.on(host)), np.searchsorted(listed, dates)
    if truncation is not None:
        _warn_if_hidden(terms, finite_number("truncation", truncation) * moved.max())
    if (
        not all(cover.year.linear for cover in terms.covers)
        and np.abs(np.log(volumes / new)).max() > _LIKE
    ):
        warn(
            "aggregate terms were applied to each year at its own size, and some years' premiums "
            "are far from the new one; trust a model of the new year more",
            FitWarning,
        )
    x = x * moved[row]
    parts = [x, *(np.clip(x - low, 0, high - low) for low, high in terms.bands())]
    sums = np.array([np.bincount(row, own, listed.size) for own in parts], float)
    losses, developed = (
        np.array(terms.outcome(np, s[0], s[1:]).layers) for s in (sums, sums * growth)
    )
    names = [cover.contract.title() for cover in terms.covers]
    return Experience(contract, names, listed, volumes, growth, losses, developed, float(new))


def _by_year(name: str, given: Any) -> dict[int, float]:
    if not hasattr(given, "items") or not len(given):
        raise TypeError(f"{name} must be like {{2023: 1.1, 2024: 1.4}}, got {brief(given)}")
    years = calendar_years(f"the years of {name}", list(given.keys())).astype(int).tolist()
    if len(set(years)) < len(years):
        raise ValueError(f"{name} must give each year once, got {brief(years)}")
    return dict(zip(years, (own for _, own in given.items()), strict=True))


def _at(name: str, given: Any, years: Array) -> Array:
    known = _by_year(name, given)
    for year in years.tolist():
        if year not in known:
            raise ValueError(f"{name} has no number for {year}; add it")
        if not finite_number(f"{name} of {year}", known[year]) > 0:
            raise ValueError(f"{name} of {year} must be positive, got {known[year]:g}")
    return np.array([known[year] for year in years.tolist()], float)


def _warn_if_hidden(terms: Terms, threshold: float) -> None:
    lowest = min(
        (c.claim.plain()[0][0] if c.claim and c.claim.bands else 0.0) for c in terms.covers
    )
    if threshold > lowest:
        warn(
            f"after trend the listing is complete only above {threshold:g}, and the contract sees "
            f"claims from {lowest:g}, so its burning cost is too low; use fewer years",
            FitWarning,
        )
