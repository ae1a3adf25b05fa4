"""Distributions of the number of claims."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, Self

from tailsum._checks import require
from tailsum.distributions.base import Distribution
from tailsum.distributions.levels import Level
from tailsum.distributions.values import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    WHOLE,
    parameter,
    part,
)
from tailsum_backends import Array, pytrees


class Count(Distribution):
    """A distribution on 0, 1, 2, …"""

    @abstractmethod
    def _tail(self, k: Array, upper: bool) -> Array:
        """P(N > k) or P(N ≤ k), for whole k ≥ 0."""

    @abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abstractmethod
    def _mean_in_tail(self, k: Array, upper: bool) -> Array:
        """E[N; N > k] or E[N; N ≤ k]."""

    @abstractmethod
    def _unmodified(self) -> tuple[Array, PlainCount]:
        """A factor and a plain count: above zero, the masses here are its times the factor."""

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
        return self._xp.clip(self._mean_in_tail(k, True) - x * self._tail(k, True), min=0.0)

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


class PlainCount(Count):
    """A count whose mass at zero is its family's own."""

    @abstractmethod
    def _log_pgf(self, change: Array) -> Array:
        """log E[z^N] at z = 1 + change, real or complex. Small changes keep their digits."""

    @abstractmethod
    def _others(self) -> PlainCount:
        """The number of other claims in the year of a claim picked at random."""

    def _unmodified(self) -> tuple[Array, PlainCount]:
        return self._backend.asarray(1.0), self

    @abstractmethod
    def _thinned(self, share: Array) -> PlainCount:
        """The count of the claims that are kept, each with this chance."""

    def _mean_in_tail(self, k: Array, upper: bool) -> Array:
        tail = self._others()._tail(self._xp.clip(k - 1, min=0.0), upper)
        return self._cumulant(1) * self._xp.where(k > 0, tail, float(upper))

    def _with(self, **parameters: Array) -> Self:
        changed: Self = pytrees.rebuild(type(self), {**parameters, "_bound_to": self._backend})
        return changed


class Poisson(PlainCount):
    """Poisson counts with mean `rate`."""

    rate: Array = parameter(NONNEGATIVE)

    def _tail(self, k: Array, upper: bool) -> Array:
        special = self._backend.special
        return (special.gammainc if upper else special.gammaincc)(k + 1, self.rate)

    def _log_mass(self, k: Array) -> Array:
        special = self._backend.special
        return special.xlogy(k, self.rate) - self.rate - special.gammaln(k + 1)

    def _log_pgf(self, change: Array) -> Array:
        return self.rate * change

    def _others(self) -> PlainCount:
        return self

    def _thinned(self, share: Array) -> PlainCount:
        return self._with(rate=self.rate * share)

    def _cumulant(self, order: int) -> Array:
        return self.rate

    def _support(self) -> tuple[Array, Array]:
        return _unbounded_unless_zero(self._xp, self.rate)


class NegativeBinomial(PlainCount):
    """Negative binomial counts with mean `rate` and variance `rate + rate²/shape`."""

    rate: Array = parameter(NONNEGATIVE)
    shape: Array = parameter(POSITIVE)

    def _tail(self, k: Array, upper: bool) -> Array:
        betainc, total = self._backend.special.betainc, self.rate + self.shape
        more, stop = self.rate / total, self.shape / total
        if upper:
            return betainc(k + 1, self.shape, more, stop)
        return betainc(self.shape, k + 1, stop, more)

    def _log_mass(self, k: Array) -> Array:
        xp, special, shape = self._xp, self._backend.special, self.shape
        ways = -xp.log(k + shape) - special.betaln(k + 1, shape)
        more = special.xlogy(k, self.rate / (self.rate + shape))
        return ways + more - shape * xp.log1p(self.rate / shape)

    def _log_pgf(self, change: Array) -> Array:
        return _times_log1p(self._xp, -self.shape, -self.rate / self.shape * change)

    def _others(self) -> PlainCount:
        return self._with(rate=self.rate + self.rate / self.shape, shape=self.shape + 1)

    def _thinned(self, share: Array) -> PlainCount:
        return self._with(rate=self.rate * share, shape=self.shape)

    def _cumulant(self, order: int) -> Array:
        spread = self.rate / self.shape
        return math.prod((1 + j * spread for j in range(1, order)), start=self.rate)

    def _support(self) -> tuple[Array, Array]:
        return _unbounded_unless_zero(self._xp, self.rate)


class Binomial(PlainCount):
    """The number of claims from `trials` risks, each with chance `p` of one."""

    trials: Array = parameter(WHOLE)
    p: Array = parameter(PROBABILITY)

    def _tail(self, k: Array, upper: bool) -> Array:
        betainc, inside = self._backend.special.betainc, k < self.trials
        left = self._xp.where(inside, self.trials - k, 1.0)
        if upper:
            return self._xp.where(inside, betainc(k + 1, left, self.p, 1 - self.p), 0.0)
        return self._xp.where(inside, betainc(left, k + 1, 1 - self.p, self.p), 1.0)

    def _log_mass(self, k: Array) -> Array:
        xp, special = self._xp, self._backend.special
        left = xp.clip(self.trials - k, min=0.0)
        ways = -xp.log1p(self.trials) - special.betaln(k + 1, left + 1)
        quiet = left * xp.log1p(-xp.where(left > 0, self.p, 0.0))
        return xp.where(k <= self.trials, ways + special.xlogy(k, self.p) + quiet, -math.inf)

    def _log_pgf(self, change: Array) -> Array:
        return _times_log1p(self._xp, self.trials, self.p * change)

    def _others(self) -> PlainCount:
        return self._with(trials=self.trials - 1, p=self.p)

    def _thinned(self, share: Array) -> PlainCount:
        return self._with(trials=self.trials, p=self.p * share)

    def _cumulant(self, order: int) -> Array:
        return math.prod((1 - j * self.p for j in range(1, order)), start=self.trials * self.p)

    def _support(self) -> tuple[Array, Array]:
        where = self._xp.where
        return where(self.p == 1, self.trials, 0.0), where(self.p == 0, 0.0, self.trials)


class _ZeroChanged(Count):
    count: Count = part(Count)

    @abstractmethod
    def _zero(self) -> Array:
        """The new mass at zero."""

    def _validate(self) -> None:
        positive = self.count._sf(self._backend.asarray(0.0))
        require(self._backend, positive > 0, positive, "count must have a chance of being above 0")

    def _factor(self) -> Array:
        return (1 - self._zero()) / self.count._tail(self._backend.asarray(0.0), True)

    def _unmodified(self) -> tuple[Array, PlainCount]:
        factor, plain = self.count._unmodified()
        return self._factor() * factor, plain

    def _tail(self, k: Array, upper: bool) -> Array:
        if upper:
            return self._factor() * self.count._tail(k, True)
        return self._zero() + self._factor() * self.count._between(self._backend.asarray(0.0), k)

    def _log_mass(self, k: Array) -> Array:
        xp = self._xp
        return xp.where(
            k > 0, xp.log(self._factor()) + self.count._log_mass(k), xp.log(self._zero())
        )

    def _mean_in_tail(self, k: Array, upper: bool) -> Array:
        return self._factor() * self.count._mean_in_tail(k, upper)

    def _cumulant(self, order: int) -> Array:
        # A mixture of the count and zero, whose weight on zero may be negative.
        factor = self._factor()
        mean, variance, third = (self.count._cumulant(j) for j in (1, 2, 3))
        rest = (1 - factor) * mean
        if order == 1:
            return factor * mean
        if order == 2:
            return self._xp.clip(factor * (variance + rest * mean), min=0.0)
        return factor * (third + rest * (3 * variance + (1 - 2 * factor) * mean**2))

    def _support(self) -> tuple[Array, Array]:
        xp, zero = self._xp, self._zero()
        low, high = self.count._support()
        return xp.where(zero > 0, 0.0, xp.clip(low, min=1.0)), xp.where(zero < 1, high, 0.0)


class ZeroTruncated(_ZeroChanged):
    """`count`, given that it is not zero."""

    def _zero(self) -> Array:
        return self._backend.asarray(0.0)


class ZeroModified(_ZeroChanged):
    """Zero with chance `p0`; otherwise `count`, given that it is not zero."""

    p0: Array = parameter(PROBABILITY)

    def _zero(self) -> Array:
        return self.p0


def _unbounded_unless_zero(xp: Any, rate: Array) -> tuple[Array, Array]:
    return xp.zeros_like(rate), xp.where(rate > 0, math.inf, xp.zeros_like(rate))


def _times_log1p(xp: Any, factor: Array, z: Array) -> Array:
    """factor × log(1 + z). The libraries' complex log1p loses the digits of a small z."""
    if not xp.isdtype(z.dtype, "complex floating"):
        return factor * xp.log1p(z)
    x, y = xp.real(z), xp.imag(z)
    growth = x * (2 + x) + y * y
    near = xp.log1p(xp.clip(growth, min=-0.5)) / 2
    size = xp.where(growth > -0.5, near, xp.log(xp.clip(xp.hypot(1 + x, y), min=1e-300)))
    return factor * size + 1j * xp.astype(factor * xp.atan2(y, 1 + x), z.dtype)
