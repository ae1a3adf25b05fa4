"""Premiums above a high retention, straight from claims (Vandewalle and Beirlant)."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number
from tailsum.core.progress import watched
from tailsum.extremes.largest import Largest
from tailsum.extremes.order_statistics import (
    FEWEST_CHOSEN,
    SCORE,
    choices_of_k,
    log_ratio_at,
    regressions,
)
from tailsum.fitting.data.ties import say_censored
from tailsum.pricing.distortions import Distortion, Net, as_distortion
from tailsum.results.estimate import Estimate
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Premium(Estimate):
    """An `Estimate` from the `k` largest claims. `interval` is its asymptotic one, at 99%."""

    k: Array

    @property
    def interval(self) -> tuple[Array, Array]:
        high = self.value + self.error
        return self.value * (self.value / np.where(high > 0, high, 1.0))[()], high

    def __repr__(self) -> str:
        return super().__repr__() if np.ndim(self.k) else f"{super().__repr__()[:-1]}, k={self.k})"


@watched("pricing")
def premium(data: Any, retention: float, k: Any = None, *, distortion: Any = None) -> Premium:
    """Estimate the premium for one claim's excess over a high retention, straight from claims.

    It rests on Hill's and Weissman's estimates from the `k` largest claims. If the retention is
    below the (k + 1)-th largest claim, the claims between the two are priced as they are.

    Parameters
    ----------
    data : array
        The amount of each claim.
    retention : float
        The amount above which the reinsurer pays, with no limit.
    k : int or array, optional
        How many of the largest claims to use. By default it is the number that gives the least
        asymptotic mean squared error.
    distortion : distortion or function, optional
        One of `ts.distortions`, to load the premium for risk. By default the premium is net.

    Returns
    -------
    Estimate
        The premium for one claim. It also has the `k` that was used, and an asymptotic `interval`
        at 99%.

    Examples
    --------
    >>> claims = ts.Lomax(2, 100).quantile(np.arange(0.5, 500) / 500)
    >>> round(float(ts.evt.premium(claims, 1000, k=20)), 1)
    12.0
    """
    top = Largest.of(data, least=2 * FEWEST_CHOSEN if k is None else 2)
    g = Net() if distortion is None else as_distortion(distortion)
    if (retention := finite_number("retention", retention)) <= 0:
        raise ValueError(f"retention must be positive, got {retention:g}")
    ks = top.checked_k(_best_k(top, retention, g) if k is None else k)
    gamma = top.hill(ks)
    if np.any(bad := gamma >= g.power_at_zero):
        raise ValueError(
            f"at k={ks[bad].flat[0]}, Hill's gamma is {gamma[bad].flat[0]:.4g}, and it must be "
            f"above 0 and below -beta = {g.power_at_zero:.4g} for the premium to be finite; "
            "limit the layer, or use another k"
        )
    say_censored(top.limit)
    top.say_ties(ks)
    value, error = premiums_at(top, retention, ks, g)
    return Premium(value[()], error[()], "weissman", host.name, ks[()])


def premiums_at(top: Largest, retention: float, k: Array, g: Distortion) -> tuple[Array, Array]:
    """Values and errors; NaN where the premium would be infinite."""
    x, gamma = top.amounts, top.hill(k)
    start = np.maximum(x[k], retention)
    with np.errstate(all="ignore"):
        gamma = np.where(gamma < g.power_at_zero, gamma, np.nan)
        log_ratio = np.log(start / x[k]) / gamma
        tail = start * g.distort(top.chance(k) * np.exp(-log_ratio)) / (g.power_at_zero / gamma - 1)
        strips = -np.diff(np.maximum(np.append(x, 0), retention)) * g.distort(
            np.arange(1, x.size + 1) / top.size
        )
        body = np.cumsum(strips[::-1])[::-1][k]
        variance = 1 / k + _leverage(gamma, log_ratio, g) ** 2 / top.events(k)
        spread = np.expm1(SCORE * g.power_at_zero * np.sqrt(variance))
        # The body is at least as sure as the count of claims in the tail.
        return tail + body, tail * spread + body * SCORE * g.power_at_zero / np.sqrt(k)


def _leverage(gamma: Array, log_ratio: Array, g: Distortion) -> Array:
    """The change in log premium for a change in log gamma, over −β.

    The paper keeps only the first term, which dominates as the retention grows.
    """
    return log_ratio + 1 / (g.power_at_zero - gamma)


def _best_k(top: Largest, retention: float, g: Distortion) -> int:
    x, ks, choices = top.amounts, choices_of_k(top), []
    for size, fit in regressions(top):
        gamma, b, rho = fit
        if gamma >= g.power_at_zero:
            continue
        growth = np.asarray(math.log(max(retention / x[size], 1)))
        log_ratio = float(log_ratio_at(fit, growth))
        rare = top.chance(size) * math.exp(-log_ratio)
        # A retention below a threshold needs no extrapolation.
        beyond = np.maximum(np.log((ks + 1) / (size + 1)) + log_ratio, 0)
        leverage = _leverage(gamma, beyond, g)
        # How far g is from a pure power there, which for these distortions dies away as s does.
        bend = (
            g.power_at_zero - math.log(g(rare) / g(rare / 1.01)) / math.log(1.01)
            if g(rare / 1.01)
            else 0.0
        )
        bias = g.power_at_zero * leverage / gamma * b * (ks / size) ** -rho / (1 - rho) + bend / (
            gamma - g.power_at_zero - 1
        )
        variance = 1 / ks + leverage**2 / top.events(ks)
        choices.append(ks[np.argmin(g.power_at_zero**2 * variance + bias**2)])
    if not choices:
        raise ValueError(
            "k cannot be chosen: no bias-corrected estimate of gamma is below -beta = "
            f"{g.power_at_zero:.4g}, so the premium looks infinite; limit the layer, or give k"
        )
    return int(np.median(choices))
