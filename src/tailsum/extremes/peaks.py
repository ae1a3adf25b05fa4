"""Extreme values by likelihood: claims over a threshold."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum.core.checks import FitWarning, brief, finite_number, open_level, warn
from tailsum.core.progress import counted, watched
from tailsum.core.public import public
from tailsum.core.values import Domain
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.numerics.growth import grown
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severities.generalized_pareto import GPD
from tailsum.extremes.largest import Largest
from tailsum.extremes.order_statistics import FEWEST_CHOSEN, best_k
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.fitting.data.ties import Ties, censored_at_limit, say_censored, unrounded
from tailsum.fitting.estimation import estimate
from tailsum.fitting.result import Fit, Interval, say_ties
from tailsum.fitting.search import templates
from tailsum.fitting.search.optimizer import search
from tailsum.fitting.search.profile import profile_end
from tailsum.results.estimate import short, to_digits
from tailsum_backends import Array

_FEWEST = 3
# Each threshold takes a fit, of some hundredths of a second.
_MOST_THRESHOLDS = 10_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TailFit(Fit):
    """A generalized Pareto (GPD) tail above a threshold, as `evt.fit_tail` returns it.

    It is a `Fit`, whose likelihood and `size` are those of the exceedances alone.

    Attributes
    ----------
    distribution : severity
        The observed claims up to the threshold, and the GPD beyond it.
    threshold : float
        The amount at which the tail starts.
    tail_weight : float
        The share of the claims that exceed the threshold.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(ts.evt.fit_tail(claims, 200).tail_weight, 3)
    0.112
    """

    threshold: float = 0.0
    tail_weight: float = 1.0

    @property
    def recorded(self) -> tuple[float | None, float | None]:
        return -math.inf, math.inf

    @property
    @public
    def observed(self) -> Any:
        """The distribution of the recorded claims, which here is `distribution` itself."""
        return self.distribution

    @public
    def quantile_interval(self, p: float, level: float = 0.95) -> Interval:
        """A quantile of one claim, with its profile likelihood interval.

        The interval takes `tail_weight` as known.

        Parameters
        ----------
        p : float
            The level of the quantile, which must be above 1 − `tail_weight`.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Interval
            The estimate as `value`, and the ends of its interval as `low` and `high`.

        Examples
        --------
        >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
        >>> np.round(ts.evt.fit_tail(claims, 200).quantile_interval(0.99), -1).tolist()
        [880.0, 660.0, 1500.0]
        """
        rare = 1 - open_level("p", p)
        if not rare < self.tail_weight:
            raise ValueError(
                f"p must be in the fitted tail, above {1 - self.tail_weight:.6g}, got {p}"
            )
        return self._level_interval(rare, level)

    def _level_interval(self, rare: float, level: float) -> Interval:
        seen, hazard = self.seen, np.asarray(math.log(self.tail_weight / rare))
        assert seen is not None
        cut = self.loglik - float(special.chdtri(1, 1 - open_level("level", level))) / 2

        def loglik(amount: float, _: bool) -> float | None:
            excess = amount - self.threshold

            def cost(v: Array) -> float:
                xi = np.expm1(v[0])
                scale = excess / grown(np, xi, hazard)
                law = templates.bound(GPD, xi=xi, scale=scale, threshold=self.threshold)
                return -seen.loglik(law)

            # Far out, the best xi is about the one that keeps the fitted scale.
            far = np.log1p(excess / self.params["scale"]) / hazard
            starts = [np.log1p([xi]) for xi in (max(self.params["xi"], -0.9), 0.1, far)]
            point, settled = search(cost, starts)
            return -cost(point) if settled else None

        above = Domain("above the threshold", self.threshold, closed=False)
        value = float(self.warned().distribution.isf(rare))
        stderr = (value - self.threshold) / self.size**0.5  # only a first step
        ends = (
            profile_end("the quantile", loglik, cut, above, value, stderr, side) for side in (-1, 1)
        )
        return Interval(value, *ends)

    @public
    def return_level(self, years: float, rate: float, level: float = 0.95) -> Interval:
        """The claim that is exceeded once in a return period, with its profile interval.

        Parameters
        ----------
        years : float
            The return period: the average number of years between such claims.
        rate : float
            The yearly number of all claims, including those below the threshold.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Interval
            The estimate as `value`, and the ends of its interval as `low` and `high`.

        Examples
        --------
        >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
        >>> round(ts.evt.fit_tail(claims, 200).return_level(10, rate=50).value, -1)
        2060.0
        """
        claims = finite_number("years", years) * finite_number("rate", rate)
        if not (rate > 0 and claims * self.tail_weight > 1):
            raise ValueError(
                f"years × rate must be above {1 / self.tail_weight:.6g} to reach the tail, got "
                f"{claims:g}"
            )
        return self._level_interval(1 / claims, level)


@watched("fitting the tail")
def fit_tail(data: Any, threshold: float, *, censored: Any = None, weights: Any = None) -> TailFit:
    """Fit a generalized Pareto (GPD) to the peaks over a threshold.

    The claims below the threshold are kept as they are. A heap at the largest amount is taken as
    censored by a policy limit, with a warning.

    Parameters
    ----------
    data : array
        The amount of each claim.
    threshold : float
        The amount at which the tail starts. `suggest_threshold` helps to choose it.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    weights : array, optional
        How many claims each row stands for.

    Returns
    -------
    TailFit
        The fit, with the parameters `xi` and `scale`. Its `distribution` covers all claims.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(ts.evt.fit_tail(claims, 200).params["xi"], 2)
    0.49
    """
    seen, limit = censored_at_limit(Observations.of(data, None, censored, weights))
    say_censored(limit)
    found = tail_of(seen, finite_number("threshold", threshold))
    _say_ties(found, seen)
    result: TailFit = found.warned()
    return result


def _say_ties(found: TailFit, seen: Observations) -> bool:
    """Unrounded, some of the claims at the threshold itself would be above it."""
    return say_ties(found, lambda: templates.exceedances(unrounded(seen), found.threshold))


def tail_of(
    seen: Observations, threshold: float, near: templates.Parameters | None = None
) -> TailFit:
    if threshold < 0:
        raise ValueError(f"threshold must be zero or more, got {threshold:g}")
    if seen.has_ranges:
        raise ValueError(
            "a tail on the claims themselves takes no bands or upper truncation; use "
            "ts.fit(family, ..., tail=ts.GPD, threshold=)"
        )
    above = templates.exceedances(seen, threshold, _FEWEST if near is None else 1)
    found = estimate(functools.partial(templates.of_family, GPD), above, "mle", near)
    law, (x, chances) = found.distribution, seen.spread()
    body = x <= threshold
    weight = float(chances[~body].sum()) if body.any() else 1.0
    if body.any():
        law = Spliced(Empirical(x[body], chances[body]), law, threshold, weight)

    def resampled(rng: np.random.Generator) -> Fit:
        while not np.any((sample := seen.resampled(rng)).amounts[~sample.censored] > threshold):
            pass
        return tail_of(sample, threshold, found.params)

    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    fields |= {
        "distribution": law,
        "_resampled": resampled,
        "name": f"GPD above {short(threshold)}",
    }
    fields["_origin"] = "tail", {"seen": seen, "threshold": threshold}
    fields["params"] = {name: found.params[name] for name in ("xi", "scale")}
    return TailFit(**fields, threshold=threshold, tail_weight=weight)


class Sweep(NamedTuple):
    """A GPD at each threshold. Standard errors are NaN where its fit is on the boundary."""

    thresholds: Array
    exceedances: Array
    xi: Array
    xi_stderr: Array
    scale: Array
    quantile: Array


@watched("fitting tails")
def threshold_sweep(
    data: Any, thresholds: Any = None, *, p: float = 0.999, censored: Any = None
) -> Sweep:
    """Fit the tail at many thresholds, to show where the fit is stable.

    Parameters
    ----------
    data : array
        The amount of each claim.
    thresholds : array, optional
        By default there are up to 30, from the median to the 15th largest claim.
    p : float
        The level of the claim's quantile that is reported for each fit.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.

    Returns
    -------
    Sweep
        A named tuple of the arrays `thresholds`, `exceedances`, `xi`, `xi_stderr`, `scale` and
        `quantile`. A standard error is NaN where its fit is on the boundary.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> ts.evt.threshold_sweep(claims, [100, 200]).xi.round(2).tolist()
    [0.49, 0.49]
    """
    seen, limit = censored_at_limit(Observations.of(data, None, censored))
    say_censored(limit)
    return _said(sweep_of(seen, thresholds, open_level("p", p)))


def _said(sweep: Sweep) -> Sweep:
    if (edge := sweep.thresholds[np.isnan(sweep.xi_stderr)]).size:
        warn(
            f"the fit is on its boundary at the thresholds {brief(edge.tolist())}, so the standard "
            "errors there are NaN; trust only lower thresholds",
            FitWarning,
        )
    return sweep


def _usable(seen: Observations, thresholds: Array) -> Array:
    """Those with enough different exact amounts above them."""
    amounts = Ties.of(seen).amounts
    if amounts.size <= _FEWEST or not (thresholds < amounts[-_FEWEST]).any():
        raise ValueError(
            f"the larger claims have too few different amounts for a tail: {Ties.of(seen).largest}"
        )
    return np.unique(thresholds[thresholds < amounts[-_FEWEST]])


@watched("fitting tails")
def sweep_of(seen: Observations, thresholds: Any, p: float) -> Sweep:
    if thresholds is None:
        exact = seen.amounts[~seen.censored & (seen.amounts > 0)]
        size = as_amounts("data", exact, 2 * _FEWEST + 2).size
        ranks = np.geomspace(size // 2, min(15, max(size // 4, _FEWEST)), 30).astype(int)
        thresholds = _usable(seen, exact[-1 - ranks])
    if (thresholds := as_amounts("thresholds", thresholds)).size > _MOST_THRESHOLDS:
        raise ValueError(
            f"thresholds must number {_MOST_THRESHOLDS:,} at most, got {thresholds.size:,}"
        )
    fits = [tail_of(seen, u) for u in counted(thresholds.tolist(), "thresholds")]
    any(_say_ties(found, seen) for found in fits)  # one warning is enough
    rows = [
        (
            f.threshold,
            f.size,
            f.params["xi"],
            (f.known_errors or {})["xi"],
            f.params["scale"],
            f.distribution.quantile(p),
        )
        for f in fits
    ]
    return Sweep(*np.array(rows).T)


@dataclasses.dataclass(frozen=True, repr=False)
class Suggestion:
    """A `threshold` to look at first, and the fits `around` it: half to twice its exceedances."""

    threshold: float
    p: float
    around: Sweep

    def __repr__(self) -> str:
        sweep = self.around
        return (
            f"Suggested threshold: {short(self.threshold)}. This is only a suggestion: from "
            f"{short(sweep.thresholds[0])} to {short(sweep.thresholds[-1])}, xi moves between "
            f"{sweep.xi.min():.2f} and {sweep.xi.max():.2f}, and a claim's {self.p} quantile "
            f"between {to_digits(sweep.quantile.min(), 4)} and "
            f"{to_digits(sweep.quantile.max(), 4)}."
        )


@watched("choosing a threshold")
def suggest_threshold(data: Any, *, p: float = 0.999, censored: Any = None) -> Suggestion:
    """Suggest a threshold for `fit_tail` by `choose_k`, and show how the fit moves around it.

    Parameters
    ----------
    data : array
        The amount of each claim.
    p : float
        The level of the claim's quantile whose movement is reported.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.

    Returns
    -------
    Suggestion
        Its `threshold` is the one to look at first. Its `around` is a `threshold_sweep` from twice
        to half as many exceedances. Printed, it gives the range of those fits.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> suggestion = ts.evt.suggest_threshold(claims)
    >>> round(float(suggestion.around.xi.max()), 1)
    0.5
    """
    top, p = Largest.of(data, censored, 2 * FEWEST_CHOSEN), open_level("p", p)
    seen, limit = censored_at_limit(Observations.of(data, None, censored))
    say_censored(limit)
    x, k = top.amounts, best_k(top)
    events = np.geomspace(2 * top.events(k), top.events(k) / 2, 9).round()
    ranks = np.array([top.least_k(count) for count in events])
    around = _usable(seen, x[np.minimum(ranks, x.size - 1)])
    return Suggestion(float(min(x[k], around[-1])), p, _said(sweep_of(seen, around, p)))
