"""Counts of the (a, b, 0) class, whose masses are each (a + b/k) times the one before."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

from tailsum.core.checks import require
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, WHOLE, parameter
from tailsum.distributions.count import Count
from tailsum.distributions.numerics.complex_math import times_log1p
from tailsum_backends import Array


class WithOthers(Count):
    @abstractmethod
    def others(self) -> Count:
        """The number of other claims in the year of a claim picked at random."""

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        tail = self.others().tail_chance(self.xp.clip(k - 1, min=0.0), upper)
        return self.cumulant(1) * self.xp.where(k > 0, tail, float(upper))

    def log_slope(self, change: Array) -> Array:
        return self.xp.log(self.cumulant(1)) + self.others().log_pgf(change)


class Poisson(WithOthers):
    """Poisson counts with mean `rate`.

    Parameters
    ----------
    rate : float or array
        The mean number of claims. It must be zero or more.

    Examples
    --------
    >>> print(ts.Poisson(1).pmf(0).round(6))  # 1/e
    0.367879
    """

    rate: Array = parameter(NONNEGATIVE)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        return self.bound_to.special.gamma_tail(k + 1, self.rate, not upper)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self.bound_to.special.log_gamma_tail(self.xp.floor(x) + 1, self.rate, not upper)

    def log_mass(self, k: Array) -> Array:
        where, some = self.xp.where, (k > 0) & (self.rate > 0)
        j, rate = where(k > 0, k, 1.0), where(self.rate > 0, self.rate, 1.0)
        value = self.bound_to.special.log_gamma_kernel(j, rate) - self.xp.log(j)
        return where(some, value, where(k > 0, -math.inf, -self.rate))

    def log_pgf(self, change: Array) -> Array:
        return self.rate * change

    def others(self) -> Count:
        return self

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(rate=self.rate * share)

    def with_volume(self, volume: Array) -> Count:
        return self.with_share_kept(volume)

    def ratios(self) -> tuple[Array, Array]:
        return 0 * self.rate, self.rate

    def cumulant(self, order: int) -> Array:
        return self.rate

    def support(self) -> tuple[Array, Array]:
        return _unbounded_unless_zero(self.xp, self.rate)


class _NegativeBinomial(WithOthers):
    rate: Array = parameter(NONNEGATIVE)

    @property
    @abstractmethod
    def _shape(self) -> Array: ...

    def _as_beta(self, k: Array, upper: bool) -> tuple[Array, Array, Array, Array]:
        """The arguments of the incomplete beta function that is a tail."""
        shape = self._shape
        more, stop = self.rate / (self.rate + shape), shape / (self.rate + shape)
        return (k + 1, shape, more, stop) if upper else (shape, k + 1, stop, more)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        return self.bound_to.special.betainc(*self._as_beta(k, upper))

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self.bound_to.special.log_betainc(*self._as_beta(self.xp.floor(x), upper))

    def log_mass(self, k: Array) -> Array:
        xp, kernel, shape = self.xp, self.bound_to.special.log_beta_kernel, self._shape
        j, rate = xp.where(k > 0, k, 1.0), xp.where(self.rate > 0, self.rate, 1.0)
        value = kernel(j, shape, rate / (rate + shape), shape / (rate + shape)) - xp.log(j)
        value = xp.where(self.rate > 0, value, -math.inf)
        return xp.where(k > 0, value, -shape * xp.log1p(self.rate / shape))

    def log_pgf(self, change: Array) -> Array:
        return times_log1p(self.xp, -self._shape, -self.rate / self._shape * change)

    def others(self) -> Count:
        return self.make_bound(
            NegativeBinomial, rate=self.rate + self.rate / self._shape, shape=self._shape + 1
        )

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(rate=self.rate * share)

    def with_volume(self, volume: Array) -> Count:
        return self.with_share_kept(volume)

    def ratios(self) -> tuple[Array, Array]:
        more = self.rate / (self.rate + self._shape)
        return more, more * (self._shape - 1)

    def cumulant(self, order: int) -> Array:
        return self.rate * _cumulant_factor(order, self.rate / self._shape)

    def support(self) -> tuple[Array, Array]:
        return _unbounded_unless_zero(self.xp, self.rate)


class NegativeBinomial(_NegativeBinomial):
    """Negative binomial counts with mean `rate` and variance `rate + rate²/shape`.

    Parameters
    ----------
    rate : float or array
        The mean number of claims. It must be zero or more.
    shape : float or array
        The larger this is, the nearer the counts are to Poisson. It must be positive.

    Examples
    --------
    >>> print(ts.NegativeBinomial(10, 5).var().round(6))
    30.0
    """

    shape: Array = parameter(POSITIVE)

    @property
    def _shape(self) -> Array:
        return self.shape


class Geometric(_NegativeBinomial):
    """Geometric counts from 0, with mean `rate`.

    Parameters
    ----------
    rate : float or array
        The mean number of claims. It must be zero or more.

    Examples
    --------
    >>> print(ts.Geometric(1).pmf([0, 1, 2]).round(6))
    [0.5   0.25  0.125]
    """

    @property
    def _shape(self) -> Array:
        return self.bound_to.asarray(1.0)


class BinomialFamily(WithOthers):
    @abstractmethod
    def standard_form(self) -> tuple[Array, Array]:
        """trials and p."""

    def _as_beta(self, k: Array, upper: bool) -> tuple[Array, Array, Array, Array]:
        """The arguments of the incomplete beta function that is a tail, for k below the trials."""
        trials, p = self.standard_form()
        left = self.xp.where(k < trials, trials - k, 1.0)
        return (k + 1, left, p, 1 - p) if upper else (left, k + 1, 1 - p, p)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        value = self.bound_to.special.betainc(*self._as_beta(k, upper))
        return self.xp.where(k < self.standard_form()[0], value, float(not upper))

    def log_chance(self, x: Array, upper: bool) -> Array:
        value = self.bound_to.special.log_betainc(*self._as_beta(self.xp.floor(x), upper))
        return self.xp.where(x < self.standard_form()[0], value, -math.inf if upper else 0.0)

    def log_mass(self, k: Array) -> Array:
        xp, special, (trials, p) = self.xp, self.bound_to.special, self.standard_form()
        inside = (k > 0) & (k < trials) & (p > 0) & (p < 1)
        j, left, chance = (xp.where(inside, value, 0.5) for value in (k, trials - k, p))
        value = special.log_beta_kernel(j, left, chance, 1 - chance) + xp.log(1 / j + 1 / left)
        none = trials * xp.log1p(-xp.where((k == 0) & (trials > 0), p, 0.0))
        every = trials * xp.log(xp.where((k == trials) & (trials > 0), p, 1.0))
        return xp.where(inside, value, xp.where((k == 0) | (k == trials), none + every, -math.inf))

    def log_pgf(self, change: Array) -> Array:
        trials, p = self.standard_form()
        return times_log1p(self.xp, trials, self.xp.where(trials > 0, p, 0.0) * change)

    def others(self) -> Count:
        trials, p = self.standard_form()
        return self.make_bound(Binomial, trials=self.xp.clip(trials - 1, min=0.0), p=p)

    def with_share_kept(self, share: Array) -> Count:
        trials, p = self.standard_form()
        return self.make_bound(Binomial, trials=trials, p=p * share)

    def with_volume(self, volume: Array) -> Count:
        trials, p = self.standard_form()
        whole = self.xp.round(trials * volume)
        exact = self.xp.abs(whole - trials * volume) <= 1e-12 * whole
        require(self.bound_to, exact, volume, "volume must give a whole number of risks")
        return self.make_bound(Binomial, trials=whole, p=p)

    def ratios(self) -> tuple[Array, Array]:
        trials, p = self.standard_form()
        return -p / (1 - p), (trials + 1) * p / (1 - p)

    def cumulant(self, order: int) -> Array:
        trials, p = self.standard_form()
        return trials * p * _cumulant_factor(order, -p)

    def support(self) -> tuple[Array, Array]:
        where, (trials, p) = self.xp.where, self.standard_form()
        return where(p == 1, trials, 0.0), where(p == 0, 0.0, trials)


class Binomial(BinomialFamily):
    """The number of claims from `trials` risks, each with chance `p` of one.

    Parameters
    ----------
    trials : int or array
        The number of risks.
    p : float or array
        The chance that a risk has a claim, from 0 to 1.

    Examples
    --------
    >>> print(ts.Binomial(3, 0.5).pmf(2).round(6))
    0.375
    """

    trials: Array = parameter(WHOLE)
    p: Array = parameter(PROBABILITY)

    def standard_form(self) -> tuple[Array, Array]:
        return self.trials, self.p


class FixedCount(BinomialFamily):
    """Exactly this `number` of claims.

    Parameters
    ----------
    number : int or array
        The number of claims in every year.

    Examples
    --------
    >>> print(ts.Compound(ts.FixedCount(3), ts.Exponential(10)).mean().round(6))
    30.0
    """

    number: Array = parameter(WHOLE)

    def standard_form(self) -> tuple[Array, Array]:
        return self.number, self.bound_to.asarray(1.0)

    def with_volume(self, volume: Array) -> Count:
        return self.with_fields(number=super().with_volume(volume).cumulant(1))


def _cumulant_factor(order: int, spread: Array) -> Array:
    """A cumulant over the mean, where the variance over the mean is 1 + spread."""
    last = 1 + 6 * spread * (1 + spread)
    return (1.0, 1 + spread, (1 + spread) * (1 + 2 * spread), (1 + spread) * last)[order - 1]


def _unbounded_unless_zero(xp: Any, rate: Array) -> tuple[Array, Array]:
    return xp.zeros_like(rate), xp.where(rate > 0, math.inf, xp.zeros_like(rate))
