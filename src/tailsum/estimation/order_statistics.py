"""Extreme values from the k largest claims, for a tail like a power."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum._checks import as_numbers, move, require, whole_number
from tailsum.distributions.empirical import Empirical
from tailsum.estimation.observations import as_amounts
from tailsum.estimation.optimizer import search
from tailsum.results.estimate import Estimate
from tailsum_backends import Array, host

SCORE = float(special.ndtri(0.995))
# Near 0, rho cannot be told from gamma; far from it, the bias is gone either way.
_RHOS = -np.geomspace(0.5, 5, 25)
_MOST_SPACINGS = 50_000


def descending(data: Any, least: int = 2) -> Array:
    x = as_amounts("data", data, least)
    require(host, x > 0, x, "data must be positive")
    return np.sort(x)[::-1]


def checked_k(k: Any, size: int) -> Array:
    ks = move(as_numbers("k", k), host)
    require(
        host,
        (ks % 1 == 0) & (ks >= 1) & (ks < size),
        ks,
        f"k must be a whole number from 1 to {size - 1}",
    )
    return ks.astype(int)


def spacings(x: Array) -> Array:
    return np.arange(1, x.size) * np.log(x[:-1] / x[1:])


def hill_at(x: Array, k: Array) -> Array:
    return np.cumsum(spacings(x))[k - 1] / k


def _estimate(value: Array, error: Array, method: str) -> Estimate:
    return Estimate(host.deliver(value), host.deliver(error), method, host.name)


def mean_excess(data: Any, thresholds: Any = None) -> tuple[Array, Array]:
    """Thresholds, by default each claim but the largest, and the mean excess over each."""
    x = as_amounts("data", data, 2)
    at = (
        np.unique(x)[:-1]
        if thresholds is None
        else move(as_numbers("thresholds", thresholds), host)
    )
    return at, Empirical(x).mean_excess(at)


def hill(data: Any, k: Any = None) -> Estimate:
    """Hill's estimate of the extreme value index from the `k` largest claims, over the next one.

    Without `k`, it is given for each from 1 to n − 1. The error is asymptotic, and leaves out bias.
    """
    x = descending(data)
    ks = np.arange(1, x.size) if k is None else checked_k(k, x.size)
    gamma = hill_at(x, ks)
    return _estimate(gamma, SCORE * gamma / np.sqrt(ks), "hill")


class SecondOrder(NamedTuple):
    """The j-th scaled log spacing has mean gamma + b (j/(k + 1))^−rho."""

    gamma: float
    b: float
    rho: float


def second_order(data: Any, k: int) -> SecondOrder:
    """The exponential regression model, by maximum likelihood, with rho from −5 to −1/2."""
    x = descending(data, 6)
    return regression(spacings(x)[: whole_number("k", k, 5, x.size - 1)])


def regression(z: Array) -> SecondOrder:
    if not z.any():
        raise ValueError(f"the {z.size + 1} largest claims are all equal; use a larger k")
    shares = np.arange(1, z.size + 1) / (z.size + 1)

    def unpacked(point: Array) -> tuple[float, float]:
        # b/gamma is above −1, and gamma then has a closed form.
        return np.expm1(np.clip(point[0], -5, 5)), -np.exp(
            np.clip(point[1], *np.log(-_RHOS[[0, -1]]))
        )

    def cost(point: Array) -> float:
        ratio, rho = unpacked(point)
        means = 1 + ratio * shares**-rho
        return float(np.log(means).sum() + z.size * np.log(np.mean(z / means)))

    starts = [np.array([v, np.log(-rho)]) for v in (-0.3, 0.3) for rho in _RHOS[2::10]]
    ratio, rho = unpacked(search(cost, starts, 1e-8)[0])
    gamma = np.mean(z / (1 + ratio * shares**-rho))
    return SecondOrder(float(gamma), float(gamma * ratio), float(rho))


def regressions(x: Array) -> list[tuple[int, SecondOrder]]:
    """Fits over a range of large k, since any one of them is noisy."""
    z, most = spacings(x), min(x.size - 1, _MOST_SPACINGS)
    ks = np.unique(np.linspace(max(most / 5, 5), max(0.8 * most, 5), 9).astype(int)).tolist()
    return [(k, regression(z[:k])) for k in ks]


def choose_k(data: Any) -> int:
    """The k at which Hill's estimate has the least asymptotic mean squared error.

    That is gamma²/k + (b/(1 − rho))². It is the median of the choices from nine regressions.
    """
    x = descending(data, 20)
    ks, choices = np.arange(10, x.size), []
    for size, (gamma, b, rho) in regressions(x):
        choices.append(ks[np.argmin(gamma**2 / ks + (b * (ks / size) ** -rho / (1 - rho)) ** 2)])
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
    """The threshold, the chance of passing it, k, the fit, and its error over Hill's."""
    x = descending(data)
    k = choose_k(x) if k is None else whole_number("k", k, 5 if corrected else 1, x.size - 1)
    fit = (
        regression(spacings(x)[:k])
        if corrected
        else SecondOrder(float(hill_at(x, np.asarray(k))), 0.0, -1.0)
    )
    if not fit.gamma:
        raise ValueError(f"the {k + 1} largest claims are all equal; use a larger k")
    return float(x[k]), (k + 1) / (x.size + 1), k, fit, (1 - 1 / fit.rho) if corrected else 1.0


def weissman_quantile(
    data: Any, p: Any, k: int | None = None, *, corrected: bool = False
) -> Estimate:
    """A quantile beyond the k-th largest claim. If `corrected`, `second_order` removes its bias."""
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
    """The chance of a claim above `x`, which is beyond the k-th largest; as `weissman_quantile`."""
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
