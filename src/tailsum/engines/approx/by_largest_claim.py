"""High quantiles of a total with a heavy tail, which come from its largest claim."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, brief, move, require, whole_number
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.engines.choice import claims_for
from tailsum.models.compound import Compound, CompoundSum, Model
from tailsum_backends import Array, Backend
from tailsum_backends.roots import TINY, positive_root


@on_own_device
def single_loss(model: Risk, p: Any, corrected: bool = True) -> Array:
    """Approximate a high quantile (VaR) of a heavy-tailed total by one large claim.

    This is the single-loss approximation of Böcker and Klüppelberg: the claim that is exceeded once
    in 1/(1 − p) years.

    Parameters
    ----------
    model : Risk
        Its year must be a sum of claims.
    p : float or array
        The level of the quantile (VaR), above 0 and below 1. The 1-in-200 year is 0.995.
    corrected : bool
        Whether to add Degen's term for the year's other claims. It has one form for a finite mean,
        one for an infinite mean, and one for an extreme value index of exactly 1.

    Returns
    -------
    float or array
        The approximate quantile at each level.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
    >>> round(float(ts.approx.single_loss(model, 0.999)))
    5802
    """

    def compute(bound: Model, s: Array) -> Array:
        rate, severity = bound.pooled()
        largest = _exceeded(severity, s / rate)
        if not _flag("corrected", corrected):
            return largest
        return largest + _correction(bound, largest, s, severity.decay().index)

    return _at_levels(model, p, "single_loss", compute)


@on_own_device
def multiplier(model: Risk, p: Any, *, anchor: float = 0.99, corrected: bool = True) -> Array:
    """Approximate a high quantile (VaR) by scaling up a lower quantile of one claim.

    The claim's quantile at `anchor` is carried out to the single-loss level by a power, which is
    the extreme value index. Where that index is 0, the power is the slope of the log quantile
    against the log return period, at the anchor (Raubenheimer, de Jongh and Lombard).

    Parameters
    ----------
    model : Risk
        Its year must be a sum of claims.
    p : float or array
        The level of the quantile (VaR), above 0 and below 1. The 1-in-200 year is 0.995.
    anchor : float
        The level of the claim's quantile from which to extrapolate.
    corrected : bool
        Whether to add Degen's term for the year's other claims, as in `single_loss`.

    Returns
    -------
    float or array
        The approximate quantile at each level.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Lomax(2, 100))
    >>> round(float(ts.approx.multiplier(model, 0.999)))
    38460
    """

    def compute(bound: Model, s: Array) -> Array:
        backend, xp, severity = bound.bound_to, bound.xp, bound.pooled()[1]
        index, rare = severity.decay().index, 1 - _open_levels(backend, "anchor", anchor)
        require(backend, index >= 0, index, "multiplier needs an extreme value index of 0 or more")
        start = severity.isf_at(rare)
        slope = xp.where(index > 0, index, rare / start / xp.exp(severity.logpdf_at(start)))
        usable = (start > 0) & xp.isfinite(slope)
        require(backend, usable, 1 - rare, "anchor must lie where the claims have a density")
        return _multiplied(bound, start, rare, s, slope, index, corrected)

    return _at_levels(model, p, "multiplier", compute)


@on_own_device
@watched("fitting the tail")
def multiplier_from_claims(
    claims: Any,
    frequency: Count | float,
    p: Any,
    *,
    anchor: float = 0.95,
    index: float | None = None,
    corrected: bool = True,
) -> Array:
    """Approximate a high quantile (VaR) by the multiplier method, with no fitted severity.

    The quantile at `anchor`, and the mean in the correction, are those of the sample.

    Parameters
    ----------
    claims : array
        The amount of each observed claim.
    frequency : count or float
        The yearly number of claims, or the rate of a Poisson count.
    p : float or array
        The level of the quantile (VaR), above 0 and below 1. The 1-in-200 year is 0.995.
    anchor : float
        The level of the sample's quantile from which to extrapolate.
    index : float, optional
        The extreme value index. By default it is Hill's estimate from the claims above the anchor.
    corrected : bool
        Whether to add Degen's term for the year's other claims, as in `single_loss`.

    Returns
    -------
    float or array
        The approximate quantile at each level.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(float(ts.approx.multiplier_from_claims(claims, 100, 0.999, anchor=0.955)))
    62604
    """

    def compute(bound: Model, s: Array) -> Array:
        backend, xp, sample = bound.bound_to, bound.xp, bound.pooled()[1]
        rare = 1 - _open_levels(backend, "anchor", anchor)
        start = sample.quantile_at(1 - rare)
        usable = (start > 0) & (sample.sf_at(start) > 0)
        require(
            backend, usable, 1 - rare, "anchor must be at a positive claim, with claims above it"
        )
        if index is None:
            power = sample.integral(xp.log, start, sample.infinity()) / sample.sf_at(
                start
            ) - xp.log(start)
        else:
            power = move(as_numbers("index", index), backend)
            require(backend, (power > 0) & (power < math.inf), power, "index must be positive")
        return _multiplied(bound, start, rare, s, power, power, corrected)

    count: Any = Poisson(frequency) if isinstance(frequency, numbers.Real) else frequency
    return _at_levels(Compound(count, Empirical(claims)), p, "multiplier_from_claims", compute)


@on_own_device
def perturbative(model: Risk, p: Any, *, order: int = 2) -> Array:
    """Approximate a high quantile (VaR) by a series around the year's largest claim.

    The series is that of Hernández, Tejero, Suárez and Carrillo-Menéndez.

    Parameters
    ----------
    model : Risk
        Its year must be a sum of claims.
    p : float or array
        The level of the quantile (VaR), above 0 and below 1. The 1-in-200 year is 0.995.
    order : {0, 1, 2}
        Order 0 is the quantile of the year's largest claim. Order 1 adds the mean of the other
        claims, and order 2 adds the effect of their variance.

    Returns
    -------
    float or array
        The approximate quantile at each level.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
    >>> round(float(ts.approx.perturbative(model, 0.999)))
    5842
    """
    order = whole_number("order", order, 0, 2)

    def compute(bound: Model, s: Array) -> Array:
        backend, xp, (rate, severity) = bound.bound_to, bound.xp, bound.pooled()
        assert isinstance(bound, Compound)
        count, target = bound.frequency, xp.log1p(-s)
        some = count.log_pgf(-severity.sf_at(0 * rate)) < target
        target = xp.where(some, target, count.log_pgf(-severity.sf_at(0 * rate) / 2))

        def rising(chance: Array) -> Array:
            return xp.log(xp.clip(count.log_pgf(-chance) / target, TINY, 1e300))

        rare = positive_root(backend, rising, -xp.expm1(target) / rate / 2, xp.ones_like(s))
        value = x = severity.isf_at(rare)
        if order:
            first, second, third = _log_slope_derivatives(count, rare)
            mean = severity.moment_below(1, x)
            value = x + first * mean
        if order == 2:
            square, f = severity.moment_below(2, x), xp.exp(severity.logpdf_at(x))
            smooth = (f > 0) & (severity.pmf_at(x) == 0)
            require(backend, smooth, x, "order 2 needs a density at the largest claim; use order=1")
            ahead, behind = (severity.logpdf_at(x * (1 + side * 1e-5)) for side in (1, -1))
            bend = first * f + (ahead - behind) / (2e-5 * x)
            growth = first * x**2 + second * (square + 2 * mean * x) + third * mean**2
            value = value - (bend * (first * square + second * mean**2) + f * growth) / 2
        return xp.where(some, value, 0.0)

    model = claims_for(model, "perturbative")
    return _at_levels(
        model.merged() if isinstance(model, CompoundSum) else model, p, "perturbative", compute
    )


def _log_slope_derivatives(count: Count, rare: Array) -> tuple[Array, Array, Array]:
    """The first three derivatives of log G′ at 1 − rare, for the count's generating function G."""
    if isinstance(count, Poisson):
        return count.rate, 0.0, 0.0
    # Seven points to the left, where G converges whatever the count.
    others = count.cumulant(1) + count.cumulant(2) / count.cumulant(1)
    step = (1 - rare) / (200 + 200 * count.xp.sqrt(others * count.cumulant(2) / count.cumulant(1)))
    logs = [count.log_slope(-rare - j * step) for j in range(7)]
    rules = np.linalg.inv(np.vander(-np.arange(7.0), increasing=True))
    first, second, third = (
        math.factorial(k)
        * sum(float(w) * log for w, log in zip(rules[k], logs, strict=True))
        / step**k
        for k in (1, 2, 3)
    )
    return first, second, third


def _at_levels(risk: Risk, p: Any, name: str, compute: Callable[[Model, Array], Array]) -> Array:
    model = claims_for(risk, name)
    given = as_numbers("p", p)
    return model.answer(lambda b: compute(b, 1 - _open_levels(b.bound_to, "p", given)), given)


def _open_levels(backend: Backend, name: str, value: Any) -> Array:
    levels = move(as_numbers(name, value), backend)
    require(backend, (levels > 0) & (levels < 1), levels, f"{name} must be above 0 and below 1")
    return levels


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {brief(value)}")
    return value


def _exceeded(severity: Severity, chance: Array) -> Array:
    xp = severity.xp
    return xp.where(chance < 1, severity.isf_at(xp.where(chance < 1, chance, 0.5)), 0.0)


def _multiplied(
    model: Model, start: Array, rare: Array, s: Array, power: Array, index: Array, corrected: bool
) -> Array:
    largest = start * (model.pooled()[0] * rare / s) ** power
    return (
        largest + _correction(model, largest, s, index)
        if _flag("corrected", corrected)
        else largest
    )


def _correction(model: Model, largest: Array, s: Array, index: Array) -> Array:
    """Degen's allowance for the other claims, in a year that has one this large."""
    backend, xp, compounds = model.bound_to, model.xp, model.compounds()
    rates = [compound.frequency.cumulant(1) for compound in compounds]
    shares = [
        rate * c.severity.sf_at(largest) + 1e-300 * rate
        for rate, c in zip(rates, compounds, strict=True)
    ]
    # If a count is overdispersed, a year picked by one of its claims has more others.
    others = [
        xp.where(rate > 0, rate + share / sum(shares) * (c.frequency.cumulant(2) / rate - 1), 0.0)
        for rate, share, c in zip(rates, shares, compounds, strict=True)
    ]

    def expected(each: Callable[[Severity], Array]) -> Array:
        return sum(n * each(c.severity) for n, c in zip(others, compounds, strict=True))

    def with_mean(severity: Severity) -> Array:
        mean = severity.cumulant(1)
        limited = severity.limited_mean_at(largest)
        return xp.where((index < 1 - 1e-9) & (mean < math.inf), mean, limited)

    wild, gammaln = index > 1 + 1e-9, backend.special.gammaln
    kappa = xp.where(wild, index, 1.5)
    # Γ²(1 − 1/κ)/Γ(1 − 2/κ), by the reflection formula, which is zero at κ = 2 with no pole.
    ratio = (
        xp.exp(2 * gammaln(1 - 1 / kappa) + gammaln(2 / kappa)) * xp.sin(math.tau / kappa) / math.pi
    )
    crowd = sum(
        n * share / rate
        for n, share, rate in zip(
            others, shares, [xp.clip(r, min=TINY) for r in rates], strict=True
        )
    ) / sum(shares)
    value = xp.where(wild, -kappa / 2 * ratio * crowd * s * largest, expected(with_mean))
    return xp.where(largest > 0, value, 0.0)
