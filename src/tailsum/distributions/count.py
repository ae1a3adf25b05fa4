"""What the engines need to know about the number of claims."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import move, require
from tailsum.core.levels import Level
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.numerics.repairs import excess_over
from tailsum_backends import Array

# How many masses `_cumulant_by_sum` adds up.
FEW_COUNTS = 64


class Count(Distribution):
    """A distribution on 0, 1, 2, …"""

    def pgf(self, z: Any) -> Array:
        """The probability generating function, E[z^N], for z ≥ 0; `inf` where it diverges."""
        given = self._in_batch_order("z", z)

        def compute(bound: Self) -> Array:
            xp, z = bound._xp, move(given, bound._backend)
            require(
                bound._backend, (z >= 0) & (z < math.inf), z, "z must be zero or more, and finite"
            )
            return xp.exp(bound._true_log_pgf(z - 1))

        return self._answer(compute, given)

    def scaled(self, volume: Any) -> Count:
        """The count for `volume` times the exposure. Dispersion between years stays as it is."""
        given = self._in_batch_order("volume", volume)
        bound = self._bound(given)
        volume = move(given, bound._backend)
        require(
            bound._backend,
            (volume >= 0) & (volume < math.inf),
            volume,
            "volume must be zero or more",
        )
        return bound._scaled(volume)._unbound()

    def thinned(self, share: Any) -> Count:
        """The count of the claims that are kept, if each is kept with the chance `share`."""
        given = self._in_batch_order("share", share)
        bound = self._bound(given)
        share = move(given, bound._backend)
        require(
            bound._backend,
            (share > 0) & (share <= 1),
            share,
            "share must be above 0, and 1 at most",
        )
        with np.errstate(all="ignore"):
            return bound._thinned(share)._unbound()

    @classmethod
    def _adopt(cls, value: Any) -> Any:
        from tailsum.distributions.scipy_laws.adapters import as_count

        return as_count(value)

    @abstractmethod
    def _log_pgf(self, change: Array) -> Array:
        """log E[z^N] at z = 1 + change, real or complex. Small changes keep their digits."""

    @abstractmethod
    def _log_slope(self, change: Array) -> Array:
        """The log of that function's derivative, for a real change."""

    @property
    def _heavy(self) -> bool:
        """Whether E[z^N] diverges for every z > 1. `_log_pgf` then leaves out the far tail."""
        return False

    def _true_log_pgf(self, change: Array) -> Array:
        xp = self._xp
        value = self._log_pgf(xp.where(change < math.inf, change, 0.0))
        diverges = xp.isnan(value) | (change == math.inf) | ((change > 0) & self._heavy)
        return xp.where(self._cumulant(1) > 0, xp.where(diverges, math.inf, value), 0.0)

    def _log_mgf(self, t: Array) -> Array:
        return self._true_log_pgf(self._xp.expm1(t))

    @abstractmethod
    def _thinned(self, share: Array) -> Count: ...

    def _scaled(self, volume: Array) -> Count:
        raise ValueError(
            f"{type(self).__name__} has no rule for a change of volume; change its parameters"
        )

    def _ratios(self) -> tuple[Array, Array] | None:
        """The a and b, if any, for which each mass from 2 on is (a + b/k) times the last."""
        return None

    @abstractmethod
    def _tail(self, k: Array, upper: bool) -> Array:
        """P(N > k) or P(N ≤ k), for whole k ≥ 0."""

    @abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abstractmethod
    def _mean_in_tail(self, k: Array, upper: bool) -> Array:
        """E[N; N > k] or E[N; N ≤ k]."""

    def _unmodified(self) -> tuple[Array, Count]:
        """A factor and a plainer count: above zero, the masses here are its times the factor."""
        return self._backend.asarray(1.0), self

    def _moment_exists(self, order: float) -> Array:
        return self._backend.asarray(order) > 0

    def _cumulant_by_sum(self, order: int) -> Array:
        """A cumulant, from the second on, of this count given that it is 1 to `FEW_COUNTS`."""
        xp, shape = self._xp, (-1,) + (1,) * self._cumulant(1).ndim
        k = xp.reshape(self._backend.arange(1, FEW_COUNTS + 1), shape)
        masses = self._pmf(k)
        total = xp.sum(masses, axis=0)
        shares = masses / xp.where(total > 0, total, 1.0)
        about_one = [xp.sum(shares * (k - 1) ** (j + 1), axis=0) for j in range(order)]
        return cumulants.from_moments(about_one)

    def _cdf(self, x: Array) -> Array:
        return self._consistent_tail(self._xp.floor(x), False)

    def _sf(self, x: Array) -> Array:
        return self._consistent_tail(self._xp.floor(x), True)

    def _consistent_tail(self, k: Array, upper: bool) -> Array:
        # The larger tail is 1 − the smaller, so that quantile(cdf(k)) is k.
        tail = self._tail(k, upper)
        return self._backend.select(tail > 0.5, lambda: 1 - self._tail(k, not upper), lambda: tail)

    def _logpmf(self, x: Array) -> Array:
        k = self._xp.floor(x)
        return self._xp.where(k == x, self._log_mass(k), -math.inf)

    def _pmf(self, x: Array) -> Array:
        return self._xp.exp(self._logpmf(x))

    def _limited_mean(self, x: Array) -> Array:
        k = self._xp.floor(x)
        return self._mean_in_tail(k, False) + x * self._tail(k, True)

    def _stop_loss(self, x: Array) -> Array:
        k = self._xp.floor(x)
        return excess_over(self._xp, self._mean_in_tail(k, True), x, self._tail(k, True))

    def _invert(self, level: Level) -> Array:
        backend, xp = self._backend, self._xp
        start = xp.ceil(self._cumulant(1) + 4 * xp.sqrt(self._cumulant(2)))
        start, upper = xp.broadcast_arrays(start, level.upper)

        def reached(k: Array) -> Array:
            return backend.select(
                upper,
                lambda: self._tail(k, True) <= level.most_sf,
                lambda: self._tail(k, False) >= level.least_cdf,
            )

        def short(k: Array) -> Array:
            return ~reached(k) & (k < 1e300)

        def middle(ends: tuple[Array, Array]) -> Array:
            return xp.ceil((ends[0] + ends[1]) / 2)

        def open_between(ends: tuple[Array, Array]) -> Array:
            return xp.any((middle(ends) > ends[0]) & (middle(ends) < ends[1]))

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            k = middle(ends)
            enough = reached(k)
            return xp.where(enough, ends[0], k), xp.where(enough, k, ends[1])

        high = backend.while_loop(
            lambda k: xp.any(short(k)), lambda k: xp.where(short(k), 2 * k + 1, k), start
        )
        return xp.abs(backend.while_loop(open_between, halve, (xp.full_like(high, -1), high))[1])
