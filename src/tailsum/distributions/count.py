"""What the engines need to know about the number of claims."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import move, require
from tailsum.core.levels import Level
from tailsum.core.placement import on_own_device
from tailsum.core.public import public
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.numerics.repairs import excess_over
from tailsum_backends import Array

# How many masses `cumulant_by_sum` adds up.
FEW_COUNTS = 64


class Count(Distribution):
    """A distribution on 0, 1, 2, …, and the base class for a count of your own.

    A subclass declares each of its arguments with `parameter`, and writes `log_pgf(self, change)`,
    which gives log E[z^N] at z = 1 + change, for a real or complex array. The rest is worked out
    numerically. The manual's page on families lists the methods that you can override for speed.

    Examples
    --------
    >>> class NeymanA(ts.Count):
    ...     storms: float = ts.parameter(low=0)
    ...     claims_each: float = ts.parameter(low=0)
    ...     def log_pgf(self, change):
    ...         return self.storms * self.xp.expm1(self.claims_each * change)
    >>> print(NeymanA(2, 3).mean().round(6), NeymanA(2, 3).var().round(6))
    6.0 24.0
    """

    @public
    def pgf(self, z: Any) -> Array:
        """The probability generating function, E[z^N], for z ≥ 0; `inf` where it diverges.

        Parameters
        ----------
        z : float or array
            The points, which must be finite, and zero or more.

        Returns
        -------
        float or array
            The generating function at each z.

        Examples
        --------
        >>> print(ts.Binomial(2, 0.5).pgf(3).round(6))
        4.0
        """
        given = self.in_batch_order("z", z)

        def compute(bound: Self) -> Array:
            xp, z = bound.xp, move(given, bound.bound_to)
            require(
                bound.bound_to, (z >= 0) & (z < math.inf), z, "z must be zero or more, and finite"
            )
            return xp.exp(bound._true_log_pgf(z - 1))

        return self.answer(compute, given)

    @public
    @on_own_device
    def scaled(self, volume: Any) -> Count:
        """The count for `volume` times the exposure. Dispersion between years stays as it is.

        Parameters
        ----------
        volume : float or array
            The factor on the exposure. It must be zero or more.

        Returns
        -------
        Count
            The count for the new exposure. A family with no rate or number of risks raises an
            error.

        Examples
        --------
        >>> ts.NegativeBinomial(10, 4).scaled(3)
        NegativeBinomial(rate=30, shape=4)
        """
        given = self.in_batch_order("volume", volume)
        bound = self.bound(given)
        volume = move(given, bound.bound_to)
        require(
            bound.bound_to,
            (volume >= 0) & (volume < math.inf),
            volume,
            "volume must be zero or more",
        )
        return bound.with_volume(volume).unbound()

    @public
    @on_own_device
    def thinned(self, share: Any) -> Count:
        """The count of the claims that are kept, if each is kept with the chance `share`.

        Parameters
        ----------
        share : float or array
            The chance that a claim is kept, above 0 and 1 at most.

        Returns
        -------
        Count
            The count of the kept claims.

        Examples
        --------
        >>> ts.Poisson(10).thinned(0.2)
        Poisson(rate=2)
        """
        given = self.in_batch_order("share", share)
        bound = self.bound(given)
        share = move(given, bound.bound_to)
        require(
            bound.bound_to,
            (share > 0) & (share <= 1),
            share,
            "share must be above 0, and 1 at most",
        )
        with np.errstate(all="ignore"):
            return bound.with_share_kept(share).unbound()

    @abstractmethod
    def log_pgf(self, change: Array) -> Array:
        """log E[z^N] at z = 1 + change, real or complex. Small changes keep their digits."""

    @abstractmethod
    def log_slope(self, change: Array) -> Array:
        """The log of that function's derivative, for a real change."""

    @property
    def long_tailed(self) -> bool:
        """Whether E[z^N] diverges for every z > 1. `log_pgf` then leaves out the far tail."""
        return False

    def _true_log_pgf(self, change: Array) -> Array:
        xp = self.xp
        value = self.log_pgf(xp.where(change < math.inf, change, 0.0))
        diverges = xp.isnan(value) | (change == math.inf) | ((change > 0) & self.long_tailed)
        return xp.where(self.cumulant(1) > 0, xp.where(diverges, math.inf, value), 0.0)

    def log_mgf(self, t: Array) -> Array:
        """log E[exp(tN)], or inf where that diverges."""
        return self._true_log_pgf(self.xp.expm1(t))

    @abstractmethod
    def with_share_kept(self, share: Array) -> Count:
        """The bound count of the claims that are kept, each with the chance `share`."""

    def with_volume(self, volume: Array) -> Count:
        """The bound count for `volume` times the exposure."""
        raise ValueError(
            f"{type(self).__name__} has no rule for a change of volume; change its parameters"
        )

    def ratios(self) -> tuple[Array, Array] | None:
        """The a and b, if any, for which each mass from 2 on is (a + b/k) times the last."""
        return None

    @abstractmethod
    def tail_chance(self, k: Array, upper: bool) -> Array:
        """P(N > k) or P(N ≤ k), for whole k ≥ 0."""

    @abstractmethod
    def log_mass(self, k: Array) -> Array:
        """log P(N = k), for whole k ≥ 0."""

    @abstractmethod
    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        """E[N; N > k] or E[N; N ≤ k]."""

    def planned(self) -> Count:
        """The same count with any planning done, so that a compiled program can take it."""
        return self

    def unmodified(self) -> tuple[Array, Count]:
        """A factor and a plainer count: above zero, the masses here are its times the factor."""
        return self.bound_to.asarray(1.0), self

    def moment_exists(self, order: float) -> Array:
        """Always true, as every count here has all its moments."""
        return self.bound_to.asarray(order) > 0

    def cumulant_by_sum(self, order: int) -> Array:
        """A cumulant, from the second on, of this count given that it is 1 to `FEW_COUNTS`."""
        xp, shape = self.xp, (-1,) + (1,) * self.cumulant(1).ndim
        k = xp.reshape(self.bound_to.arange(1, FEW_COUNTS + 1), shape)
        masses = self.pmf_at(k)
        total = xp.sum(masses, axis=0)
        shares = masses / xp.where(total > 0, total, 1.0)
        about_one = [xp.sum(shares * (k - 1) ** (j + 1), axis=0) for j in range(order)]
        return cumulants.from_moments(about_one)

    def cdf_at(self, x: Array) -> Array:
        """P(N ≤ x)."""
        return self._consistent_tail(self.xp.floor(x), False)

    def sf_at(self, x: Array) -> Array:
        """P(N > x)."""
        return self._consistent_tail(self.xp.floor(x), True)

    def _consistent_tail(self, k: Array, upper: bool) -> Array:
        # The larger tail is 1 − the smaller, so that quantile(cdf(k)) is k.
        tail = self.tail_chance(k, upper)
        return self.bound_to.select(
            tail > 0.5, lambda: 1 - self.tail_chance(k, not upper), lambda: tail
        )

    def logpmf_at(self, x: Array) -> Array:
        """log P(N = x), which is −inf unless x is whole."""
        k = self.xp.floor(x)
        return self.xp.where(k == x, self.log_mass(k), -math.inf)

    def pmf_at(self, x: Array) -> Array:
        """P(N = x)."""
        return self.xp.exp(self.logpmf_at(x))

    def limited_mean_at(self, x: Array) -> Array:
        """E[min(N, x)]."""
        k = self.xp.floor(x)
        return self.mean_in_tail(k, False) + x * self.tail_chance(k, True)

    def stop_loss_at(self, x: Array) -> Array:
        """E[max(N − x, 0)]."""
        k = self.xp.floor(x)
        return excess_over(self.xp, self.mean_in_tail(k, True), x, self.tail_chance(k, True))

    def invert(self, level: Level) -> Array:
        """The least count whose cdf reaches the level."""
        backend, xp = self.bound_to, self.xp
        start = xp.ceil(self.cumulant(1) + 4 * xp.sqrt(self.cumulant(2)))
        start, upper = xp.broadcast_arrays(start, level.upper)

        def reached(k: Array) -> Array:
            return backend.select(
                upper,
                lambda: self.tail_chance(k, True) <= level.most_sf,
                lambda: self.tail_chance(k, False) >= level.least_cdf,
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
