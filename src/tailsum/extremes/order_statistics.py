"""Extreme values from the k largest claims, for a tail like a power."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum.core.checks import FitWarning, as_numbers, move, require, warn, whole_number
from tailsum.core.progress import watched
from tailsum.distributions.severities.empirical import Empirical
from tailsum.extremes.largest import Largest
from tailsum.fitting.data.condensed import condensed
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.fitting.data.ties import Ties, say_censored
from tailsum.fitting.search.optimizer import search
from tailsum.results.estimate import Estimate
from tailsum_backends import Array, host

SCORE = float(special.ndtri(0.995))
# Near 0, rho cannot be told from gamma; far from it, the bias is gone either way.
_RHOS = -np.geomspace(0.5, 5, 25)
_MOST_SPACINGS = 50_000
# log(1 + b/gamma) is sought within this of 0.
_MOST_BIAS = 5.0
# The fewest exact claims for a regression, and for a choice of k.
_FEWEST_REGRESSED, FEWEST_CHOSEN = 5, 10


def _estimate(value: Array, error: Array, method: str) -> Estimate:
    return Estimate(host.deliver(value), host.deliver(error), method, host.name)


def mean_excess(data: Any, thresholds: Any = None) -> tuple[Array, Array]:
    """The average amount by which the claims above a threshold exceed it.

    Where the tail is a generalized Pareto, this is a straight line in the threshold.

    Parameters
    ----------
    data : array
        The amount of each claim.
    thresholds : array, optional
        By default, these are all the different amounts but the largest.

    Returns
    -------
    thresholds, excess : array
        The thresholds, and the mean excess over each.

    Examples
    --------
    >>> thresholds, excess = ts.evt.mean_excess([1, 2, 4, 10], [2, 5])
    >>> excess.round(2).tolist()
    [5.0, 5.0]
    """
    x = as_amounts("data", data, 2)
    at = (
        np.unique(x)[:-1]
        if thresholds is None
        else move(as_numbers("thresholds", thresholds), host)
    )
    excess = Empirical(x).mean_excess(at)
    if (limit := Ties.of(Observations.of(x)).limit) is not None:
        warn(
            f"{limit}, the largest amount, as at a policy limit, so the mean excess falls to 0 "
            "there whatever the tail; judge the tail by evt.threshold_sweep",
            FitWarning,
        )
    return at, excess


def hill(data: Any, k: Any = None, *, censored: Any = None) -> Estimate:
    """Hill's estimate of the extreme value index, which is 1/alpha for a Pareto tail.

    It is the mean log ratio of the `k` largest claims to the next largest. A heap of claims at the
    largest amount counts as censored.

    Parameters
    ----------
    data : array
        The amount of each claim.
    k : int or array, optional
        How many of the largest claims to use. By default there is an estimate for each k, from 1 to
        one less than the number of positive claims, as in a Hill plot.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.

    Returns
    -------
    Estimate
        The index for each k. Its error is asymptotic, at 99%, and leaves out bias.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(float(ts.evt.hill(claims, 20)), 2)
    0.59
    """
    top = Largest.of(data, censored)
    ks = np.arange(1, top.amounts.size) if k is None else top.checked_k(k)
    gamma, error = hill_band(top, ks)
    if (blank := np.isnan(gamma)).any():
        last = ks[blank].max()
        warn(f"{top.why_blank(last)}, so Hill's estimate is NaN up to k={last}", FitWarning)
    return _estimate(gamma, error, "hill" if top.exact.all() else "censored hill")


def hill_band(top: Largest, k: Array) -> tuple[Array, Array]:
    top.say_ties(k)
    gamma = top.hill(k)
    return gamma, SCORE * gamma / np.sqrt(top.events(k))


class SecondOrder(NamedTuple):
    """The j-th scaled log spacing has mean gamma + b (j/(k + 1))^−rho."""

    gamma: float
    b: float
    rho: float


def second_order(data: Any, k: int) -> SecondOrder:
    """Estimate the extreme value index together with the bias of Hill's estimate.

    This fits the exponential regression model by maximum likelihood. In it, the j-th scaled log
    spacing of the largest claims has the mean gamma + b (j/(k + 1))^−rho.

    Parameters
    ----------
    data : array
        The amount of each claim.
    k : int
        How many of the largest claims to use, which must be 5 or more.

    Returns
    -------
    SecondOrder
        A named tuple of the index `gamma`, the size `b` of the bias, and `rho`, which says how fast
        the bias fades and is held from −5 to −1/2.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(ts.evt.second_order(claims, 200).gamma, 1)
    0.6
    """
    top = Largest.of(data, least=_FEWEST_REGRESSED + 1)
    return regression(top, _one_k(top, k, _FEWEST_REGRESSED))


def _one_k(top: Largest, k: Any, events: int) -> int:
    """A user's k, which must take in so many exact claims."""
    checked = top.checked_k(whole_number("k", k, events, top.amounts.size - 1))
    if top.events(checked) < events:
        raise ValueError(
            f"k must be {top.least_k(events)} or more, to take in {events} claims below the "
            f"limit, got {k}"
        )
    top.say_ties(checked)
    return int(checked)


def regression(top: Largest, k: int) -> SecondOrder:
    """A censored claim adds its spacing to the likelihood, but no event."""
    z, exact = top.spacings[:k], top.exact[:k].astype(float)
    if not z.any():
        raise ValueError(f"the {k + 1} largest claims are all equal; use a larger k")
    shares, events = np.arange(1, k + 1) / (k + 1), exact.sum()
    # Both sums are of smooth functions of the share, so a few shares stand for all of them.
    (few, exact_weights), (_, z_weights) = (condensed(shares, each) for each in (exact, z))

    def unpacked(point: Array) -> tuple[float, float]:
        # b/gamma is above −1, and gamma then has a closed form. The search is held to its range.
        log_ratio = np.clip(point[0], -_MOST_BIAS, _MOST_BIAS)
        return np.expm1(log_ratio), -np.exp(np.clip(point[1], *np.log(-_RHOS[[0, -1]])))

    def cost(point: Array) -> float:
        ratio, rho = unpacked(point)
        means = 1 + ratio * few**-rho
        return float(
            exact_weights @ np.log(means) + events * np.log(z_weights @ (1 / means) / events)
        )

    starts = [np.array([v, np.log(-rho)]) for v in (-0.3, 0.3) for rho in _RHOS[2::10]]
    ratio, rho = unpacked(search(cost, starts, 1e-8)[0])
    gamma = np.sum(z / (1 + ratio * shares**-rho)) / events
    return SecondOrder(float(gamma), float(gamma * ratio), float(rho))


def regressions(top: Largest) -> list[tuple[int, SecondOrder]]:
    """Fits over a range of large k, since any one of them is noisy."""
    skipped = top.least_k(1) - 1
    most = min(top.amounts.size - 1 - skipped, _MOST_SPACINGS)
    ks = skipped + np.linspace(most / 5, 0.8 * most, 9).astype(int)
    ks = np.unique(np.maximum(ks, top.least_k(_FEWEST_REGRESSED)))
    if not (ks := ks[top.amounts[ks] < top.amounts[0]]).size:
        raise ValueError(
            f"k cannot be chosen, as most claims equal the largest, {top.amounts[0]:g}"
        )
    return [(k, regression(top, k)) for k in ks.tolist()]


@watched("choosing k")
def choose_k(data: Any, *, censored: Any = None) -> int:
    """Choose how many of the largest claims Hill's estimate should use.

    The best k has the least asymptotic mean squared error, gamma²/k + (b/(1 − rho))². The result is
    the median of the choices from nine fits of `second_order`.

    Parameters
    ----------
    data : array
        The amount of each claim. At least 20 must be positive and not censored.
    censored : array of bool, optional
        As for `hill`. Censored claims count in k, but do not lessen the variance.

    Returns
    -------
    int
        The number of claims.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> k = ts.evt.choose_k(claims)
    >>> round(float(ts.evt.hill(claims, k)), 1)
    0.6
    """
    top = Largest.of(data, censored, 2 * FEWEST_CHOSEN)
    k = best_k(top)
    top.say_ties(np.asarray(k))
    return k


def choices_of_k(top: Largest) -> Array:
    ks = np.arange(top.least_k(FEWEST_CHOSEN), top.amounts.size)
    return ks[top.amounts[ks] < top.amounts[0]]


def best_k(top: Largest) -> int:
    ks, choices = choices_of_k(top), []
    for size, (gamma, b, rho) in regressions(top):
        bias = b * (ks / size) ** -rho / (1 - rho)
        choices.append(ks[np.argmin(gamma**2 / top.events(ks) + bias**2)])
    return int(np.median(choices))


def _log_growth(fit: SecondOrder, log_ratio: Array) -> Array:
    """log(x/threshold), at a survival probability exp(−log_ratio) times the threshold's."""
    return fit.gamma * log_ratio + fit.b * np.expm1(fit.rho * log_ratio) / fit.rho


def log_ratio_at(fit: SecondOrder, log_growth: Array) -> Array:
    """The inverse of `_log_growth`, which rises from 0, by bisection."""
    low, high = np.zeros_like(log_growth), (log_growth + abs(fit.b / fit.rho)) / fit.gamma
    for _ in range(60):
        middle = (low + high) / 2
        short = _log_growth(fit, middle) < log_growth
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


def _tail(data: Any, k: Any, corrected: bool) -> tuple[float, float, int, SecondOrder, float]:
    """The threshold, the chance of passing it, k, the fit, and its error over plain Hill's."""
    top = Largest.of(data, least=2 * FEWEST_CHOSEN if k is None else 2)
    k = _one_k(top, best_k(top) if k is None else k, _FEWEST_REGRESSED if corrected else 1)
    say_censored(top.limit)
    fit = regression(top, k) if corrected else SecondOrder(float(top.hill(k)), 0.0, -1.0)
    inflation = ((1 - 1 / fit.rho) if corrected else 1.0) * (k / top.events(k)) ** 0.5
    return float(top.amounts[k]), top.chance(k), k, fit, inflation


def weissman_quantile(
    data: Any, p: Any, k: int | None = None, *, corrected: bool = False
) -> Estimate:
    """Weissman's estimate of a high quantile of one claim, even beyond the largest seen.

    Parameters
    ----------
    data : array
        The amount of each claim.
    p : float or array
        The level, which must be below 1 and lie beyond the (k + 1)-th largest claim.
    k : int, optional
        How many of the largest claims to use. By default `choose_k` decides.
    corrected : bool
        Whether to remove the bias that `second_order` estimates.

    Returns
    -------
    Estimate
        The quantile at each level, with its asymptotic error at 99%.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(float(ts.evt.weissman_quantile(claims, 0.999, k=20)))
    3507
    """
    threshold, chance, k, fit, inflation = _tail(data, k, corrected)
    levels = move(as_numbers("p", p), host)
    require(
        host,
        (1 - levels <= chance) & (levels < 1),
        levels,
        f"p must be from {1 - chance:.6g}, for k={k}, to below 1",
    )
    log_ratio = np.log(chance / (1 - levels))
    value = threshold * np.exp(_log_growth(fit, log_ratio))
    spread = SCORE * fit.gamma * np.hypot(1, inflation * log_ratio) / np.sqrt(k)
    return _estimate(value, value * np.expm1(spread), "weissman")


def weissman_sf(data: Any, x: Any, k: int | None = None, *, corrected: bool = False) -> Estimate:
    """Weissman's estimate of the chance that one claim exceeds a large amount.

    Parameters
    ----------
    data : array
        The amount of each claim.
    x : float or array
        The amount, which must be no less than the (k + 1)-th largest claim.
    k : int, optional
        How many of the largest claims to use. By default `choose_k` decides.
    corrected : bool
        Whether to remove the bias that `second_order` estimates.

    Returns
    -------
    Estimate
        The exceedance probability at each amount, with its asymptotic error at 99%.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(float(ts.evt.weissman_sf(claims, 2000, k=20)), 4)
    0.0026
    """
    threshold, chance, k, fit, inflation = _tail(data, k, corrected)
    amounts = move(as_numbers("x", x), host)
    require(
        host,
        (amounts >= threshold) & (amounts < np.inf),
        amounts,
        f"x must be {threshold:g} or more, for k={k}",
    )
    log_ratio = log_ratio_at(fit, np.log(amounts / threshold))
    value = chance * np.exp(-log_ratio)
    return _estimate(
        value, value * np.expm1(SCORE * np.hypot(1, inflation * log_ratio) / np.sqrt(k)), "weissman"
    )
