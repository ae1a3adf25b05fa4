"""Where to put a lattice, how far to pad it and how to tilt it, from Chernoff's bounds."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tailsum.distributions.counts import PlainCount
from tailsum.distributions.levels import Level
from tailsum.engines.fft.claims import Claims
from tailsum_backends import Array

#: Every lattice in a window has this many cells, times a power of two.
FEWEST_CELLS = 512
LARGEST_AMOUNT = 1e290
BEST_ACCURACY = 1e-14

_LOG_NEGLIGIBLE = math.log(1e-20)
_EDGES = np.concatenate([np.linspace(0, 1, 65), 2.0 ** (-np.arange(7, 97) / 2)])
_WIDE_TILTS = np.geomspace(1e-3, 300, 48)
_TILTS = np.geomspace(0.3, 300, 48)
_MOST_PADDING = 16


@dataclasses.dataclass(frozen=True)
class Window:
    """The totals from `start` to `start + span`, of which there are next to none below.

    A claim above `span` takes the total past the end, so claims can be capped there. Infinite
    means then need nothing special.
    """

    start: float
    span: float

    @classmethod
    def between(cls, start: float, end: float) -> Window:
        step = (end - start) / (FEWEST_CELLS - 2)
        return cls(math.floor(start / step) * step, FEWEST_CELLS * step)

    def at(self, share: float) -> float:
        return self.start + share * self.span

    def share(self, x: Array) -> Array:
        return (x - self.start) / self.span


class Tilt(NamedTuple):
    """An exponential tilt of `rate` over each span, in a transform `padding` spans long."""

    rate: float
    padding: int
    #: The log of a bound on what a positive tilt wraps around, at the start, and its fall a span.
    log_wrap: float = -math.inf
    wrap_decay: float = 0.0

    def error(self, noise: float, share: Array, survival: Array) -> Array:
        """What rounding and wrapping add, this far along a window that starts with `noise`."""
        if self.rate < 0:
            wrapped = math.exp(self.rate * self.padding) * np.abs(survival)
        else:
            wrapped = np.exp(np.minimum(self.log_wrap - self.wrap_decay * share, 0.0))
        return noise * np.exp(-self.rate * share) + wrapped


class _Capped:
    """The generating function of claims that are capped at `cap`."""

    def __init__(self, claims: Claims, cap: float) -> None:
        edges = np.unique(np.concatenate([cap * _EDGES, np.minimum(claims.landmarks, cap)]))
        # In units of the cap, so that no power of an amount overflows.
        self._middles = (edges[1:] + edges[:-1]) / (2 * cap)
        self._areas = np.maximum(claims.severity._layer_means(edges), 0.0) / cap

    def deviation(self, count: PlainCount) -> float:
        mean, square = self._areas.sum(), 2 * self._areas @ self._middles
        return math.sqrt(count._cumulant(1) * abs(square - mean**2) + count._cumulant(2) * mean**2)

    def change(self, tilts: Array) -> Array:
        """E[exp(tilt × X/cap)] − 1."""
        return np.maximum(tilts * (np.exp(tilts[:, None] * self._middles) @ self._areas), -1.0)


def _log_upper_bound(count: PlainCount, change: Array) -> Array:
    """log(E[exp(tS)] − 1), which is infinite past a pole of the count's generating function."""
    log_mgf = count._log_pgf(change)
    return np.where(log_mgf > 0, log_mgf + np.log(-np.expm1(-log_mgf)), math.inf)


def first_window(count: PlainCount, claims: Claims, survival: float) -> Window:
    """A window that holds the quantile with this survival probability."""
    chance = np.asarray(min(survival / (2 * float(count._cumulant(1))), claims.positive / 2))
    cap = float(claims.severity._invert(Level(1 - chance, chance)))
    if not cap < LARGEST_AMOUNT:
        raise ValueError(
            f"the quantile is near or above {LARGEST_AMOUNT:g}, too large to work with in float64; "
            "ask for a lower level, or limit the claims"
        )
    cap = max(cap, 1 / LARGEST_AMOUNT)
    capped = _Capped(claims, cap)
    tilts = _WIDE_TILTS / max(1.0, capped.deviation(count))
    bound = _log_upper_bound(count, capped.change(tilts))
    end = cap * 1.01 * float(np.min(np.logaddexp(0, bound - math.log(survival / 2)) / tilts))
    # The bound must hold without the claim that is capped, too.
    change = capped.change(-tilts)
    bound = np.maximum(count._log_pgf(change), count._others()._log_pgf(change))
    start = cap * float(np.max((_LOG_NEGLIGIBLE - np.nan_to_num(bound, neginf=0.0)) / tilts))
    return Window.between(start if start > end / 8 else 0.0, end)


def choose_tilt(
    count: PlainCount, claims: Claims, window: Window, survival: float, accuracy: float
) -> Tilt:
    """A tilt under which survival probabilities down to this one have this relative accuracy."""
    positive = -float(np.expm1(count._log_pgf(np.asarray(-claims.positive))))
    # By how much the largest tilted value may exceed the one wanted.
    headroom = min(max(accuracy / 2e-16, 1e3), 1e7)
    if survival / positive > min(1e3 / headroom, 0.02):
        padding = 2 if accuracy > 1e-10 else 4
        return Tilt(math.log(accuracy) / padding, padding)
    cap = 17 / 16
    change = _Capped(claims, cap * window.span).change(cap * _TILTS)
    bound = _log_upper_bound(count, change) - _TILTS * (window.start / window.span)
    excess = bound - 0.8 * _TILTS - math.log(survival)
    best = int(np.argmax(excess <= max(math.log(headroom), excess.min() + 3)))
    rate, steeper, bound = _TILTS[best], _TILTS[best + 1 :], bound[best + 1 :]
    if not np.isfinite(bound).any():
        return Tilt(math.log(accuracy) / 4, 4)
    allowed = math.log(accuracy * survival)
    # Neither what wraps onto the middle of the window, nor what lies past the padding, may count.
    wrapped = (bound - steeper / 2 - allowed) / (steeper - rate)
    needed = max(wrapped.min(), np.min((bound - allowed) / steeper) + 1 / 8, 2)
    padding = min(2 ** math.ceil(math.log2(needed)), _MOST_PADDING)
    log_wrap = bound - (steeper - rate) * padding
    best = int(np.argmin(log_wrap - steeper / 2))
    return Tilt(float(rate), padding, float(log_wrap[best]), float(steeper[best]))
