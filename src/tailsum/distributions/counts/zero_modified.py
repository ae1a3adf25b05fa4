"""Counts of the (a, b, 1) class, whose mass at zero is free."""

from __future__ import annotations

import math
from abc import abstractmethod

from tailsum.core import cumulants
from tailsum.core.checks import as_numbers, require
from tailsum.core.values import PROBABILITY, PROPER_PROBABILITY, Domain, parameter, part
from tailsum.distributions.count import FEW_COUNTS, Count
from tailsum.distributions.counts.panjer_class import (
    Binomial,
    NegativeBinomial,
    Poisson,
    WithOthers,
)
from tailsum.distributions.numerics.complex_math import expm1, log_average, times_log1p
from tailsum.distributions.numerics.growth import grown
from tailsum.distributions.numerics.logs import log_add, log_of
from tailsum.distributions.numerics.quadrature import NODES, WEIGHTS
from tailsum_backends import Array

# Below this, a tail is so far out that its continued fraction converges in a few terms.
_FAINT = 1e-30
# A positive count whose mean is within this of 1 has raw moments that nearly cancel.
_NEARLY_ONE = 0.01


class _ZeroChanged(Count):
    count: Count = part(Count)

    @abstractmethod
    def _zero(self) -> Array:
        """The new mass at zero."""

    def validate(self) -> None:
        positive = self.count.sf_at(self.bound_to.asarray(0.0))
        require(self.bound_to, positive > 0, positive, "count must have a chance of being above 0")

    @property
    def _plain(self) -> Count:
        """The count under any earlier changes at zero, which this one overrides."""
        return self.count._plain if isinstance(self.count, _ZeroChanged) else self.count

    def _factor(self) -> Array:
        return (1 - self._zero()) / self._plain.tail_chance(self.bound_to.asarray(0.0), True)

    def unmodified(self) -> tuple[Array, Count]:
        factor, plain = self._plain.unmodified()
        return self._factor() * factor, plain

    def tail_chance(self, k: Array, upper: bool) -> Array:
        if upper:
            return self._factor() * self._plain.tail_chance(k, True)
        return self._zero() + self._factor() * self._plain.chance_between(
            self.bound_to.asarray(0.0), k
        )

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, log_factor = self.xp, log_of(self.xp, self._factor())
        if upper:
            return log_factor + self._plain.log_chance(x, True)
        some = self._plain.log_between(self.bound_to.asarray(0.0), x)
        return log_add(xp, log_of(xp, self._zero()), log_factor + some)

    def log_mass(self, k: Array) -> Array:
        xp = self.xp
        return xp.where(
            k > 0, log_of(xp, self._factor()) + self._plain.log_mass(k), log_of(xp, self._zero())
        )

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        return self._factor() * self._plain.mean_in_tail(k, upper)

    def cumulant(self, order: int) -> Array:
        own = [self._plain.cumulant(j + 1) for j in range(order)]
        if order == 1:
            return self._factor() * own[0]
        zero = self._zero()
        positive = [self._given_positive(own[: j + 1]) for j in range(order)]
        return cumulants.of_mixture(self.xp, [zero, 1 - zero], [[0 * zero] * order, positive])

    def _given_positive(self, own: list[Array]) -> Array:
        """The last cumulant of the count given that it is not zero, from as many of its own."""
        xp, count, zero = self.xp, self._plain, self.bound_to.asarray(0.0)
        none, some = count.tail_chance(zero, False), count.tail_chance(zero, True)
        if len(own) == 1:
            return own[0] / some
        # Taking out a rare zero moves the cumulants little. A common one leaves raw moments exact.
        rare = cumulants.of_mixture(xp, [-none / some, 1 / some], [[0 * some] * len(own), own])
        common = cumulants.from_moments([m / some for m in cumulants.to_moments(own)])
        few = count.tail_chance(zero + FEW_COUNTS, True) < _FAINT * some
        return self.bound_to.select(
            few & (own[0] / some < 1 + _NEARLY_ONE),
            lambda: count.cumulant_by_sum(len(own)),
            lambda: xp.where(none < some, rare, common),
        )

    def shares(self) -> list[Array]:
        """This is a mixture of zero and the count, whose weight on zero may be negative."""
        zero = self.bound_to.asarray(0.0)
        shift = self._zero() - self._plain.tail_chance(zero, False)
        return [shift / self._plain.tail_chance(zero, True), self._factor()]

    def log_pgf(self, change: Array) -> Array:
        own = self._plain.log_pgf(change)
        return log_average(self.xp, self.shares(), [self.xp.zeros_like(own), own])

    def log_slope(self, change: Array) -> Array:
        return self.xp.log(self._factor()) + self._plain.log_slope(change)

    @property
    def long_tailed(self) -> bool:
        return self._plain.long_tailed

    def with_share_kept(self, share: Array) -> Count:
        zero = self.xp.clip(self.xp.exp(self.log_pgf(-share)), max=1.0)
        return self.make_bound(ZeroModified, count=self.count.with_share_kept(share), p0=zero)

    def support(self) -> tuple[Array, Array]:
        xp, zero = self.xp, self._zero()
        low, high = self._plain.support()
        return xp.where(zero > 0, 0.0, xp.clip(low, min=1.0)), xp.where(zero < 1, high, 0.0)


class ZeroTruncated(_ZeroChanged):
    """`count`, given that it is not zero.

    Parameters
    ----------
    count : Count
        The count whose masses above zero keep their proportions.

    Examples
    --------
    >>> print(ts.ZeroTruncated(ts.Geometric(1)).pmf([0, 1, 2]).round(6))
    [0.   0.5  0.25]
    """

    def _zero(self) -> Array:
        return self.bound_to.asarray(0.0)


class ZeroModified(_ZeroChanged):
    """Zero with chance `p0`; otherwise `count`, given that it is not zero.

    Parameters
    ----------
    count : Count
        The count whose masses above zero keep their proportions.
    p0 : float or array
        The chance of no claim, from 0 to 1.

    Examples
    --------
    >>> print(ts.ZeroModified(ts.Geometric(1), 0.2).pmf([0, 1, 2]).round(6))
    [0.2 0.4 0.2]
    """

    p0: Array = parameter(PROBABILITY)

    def _zero(self) -> Array:
        return self.p0


class _Extended(WithOthers):
    """Counts from 1, with masses in proportion to Γ(k + shape) p^k / k!."""

    p: Array = parameter(PROPER_PROBABILITY)

    @property
    @abstractmethod
    def _shape(self) -> Array: ...

    @property
    def _span(self) -> Array:
        return -self.xp.log1p(-self.p)

    def _log_ways(self, k: Array) -> Array:
        """log(Γ(k + 1 + shape)/(Γ(1 + shape) k!))."""
        shape = self._shape + 1
        return -self.xp.log(k + shape) - self.bound_to.special.betaln(k + 1, shape)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        # An incomplete beta function whose second argument is not positive, by quadrature.
        backend, xp, span = self.bound_to, self.xp, self._span
        axes = (-1,) + (1,) * (k + span + self._shape).ndim
        u = span * backend.asarray(NODES.reshape(axes))
        terms = xp.exp(self._log_ways(k) + k * xp.log(-xp.expm1(-u)) - self._shape * u)
        area = span * xp.sum(backend.asarray(WEIGHTS.reshape(axes)) * terms, axis=0)
        above = xp.where(k > 0, area / grown(xp, -self._shape, span), 1.0)
        return above if upper else 1 - above

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, k = self.xp, self.xp.floor(x)
        tail = self.tail_chance(k, upper)
        faint = (tail < _FAINT) & upper

        def far() -> Array:
            first = xp.where(faint, k + 1, 1 / _FAINT)
            ratio = self.bound_to.special.beta_fraction(first, self._shape, self.p, 1 - self.p)
            return self.log_mass(k + 1) + xp.log(ratio)

        return self.bound_to.select(faint, far, lambda: log_of(xp, xp.where(faint, 1.0, tail)))

    def log_mass(self, k: Array) -> Array:
        xp, j = self.xp, self.xp.clip(k, min=1.0)
        value = self._log_ways(j - 1) + j * xp.log(self.p) - xp.log(j)
        return xp.where(k > 0, value - xp.log(grown(xp, self._shape, self._span)), -math.inf)

    def _pgf_less_one(self, change: Array) -> Array:
        xp, shape = self.xp, self._shape
        log = times_log1p(xp, -1.0, -self.p / (1 - self.p) * change)
        power = xp.where(shape == 0, 1.0, shape)
        gain = xp.where(shape == 0, log * (1 + shape * log / 2), expm1(xp, power * log) / power)
        return gain / grown(xp, -shape, self._span)

    def log_pgf(self, change: Array) -> Array:
        less_one = self._pgf_less_one(change)
        if self.xp.isdtype(less_one.dtype, "real floating"):
            less_one = self.xp.where(less_one <= -1, -1.0, less_one)
        return times_log1p(self.xp, 1.0, less_one)

    def others(self) -> Count:
        shape = self._shape + 1
        return self.make_bound(NegativeBinomial, rate=shape * self.p / (1 - self.p), shape=shape)

    def with_share_kept(self, share: Array) -> Count:
        count = self.with_fields(p=self.p * share / (1 - self.p + self.p * share))
        return self.make_bound(ZeroModified, count=count, p0=self.xp.exp(self.log_pgf(-share)))

    def ratios(self) -> tuple[Array, Array]:
        return self.p, self.p * (self._shape - 1)

    def cumulant(self, order: int) -> Array:
        mean = self.p / (1 - self.p) / grown(self.xp, -self._shape, self._span)
        if order == 1:
            return mean
        # E[N^k] is the mean times E[(1 + the others)^(k − 1)].
        others = [self.others().cumulant(j) + float(j == 1) for j in range(1, order)]
        raw = [mean * m for m in [1.0, *cumulants.to_moments(others)]]
        return self.bound_to.select(
            (mean < 1 + _NEARLY_ONE) & (self.p**FEW_COUNTS < _FAINT),
            lambda: self.cumulant_by_sum(order),
            lambda: cumulants.from_moments(raw),
        )

    def support(self) -> tuple[Array, Array]:
        return self.bound_to.asarray(1.0), self.bound_to.asarray(math.inf)


class Logarithmic(_Extended):
    """Counts from 1, with masses in proportion to p^k/k.

    Parameters
    ----------
    p : float or array
        The ratio of neighboring masses far in the tail, above 0 and below 1.

    Examples
    --------
    >>> print(ts.Logarithmic(0.5).mean().round(6))  # 1/log(2)
    1.442695
    """

    @property
    def _shape(self) -> Array:
        return self.bound_to.asarray(0.0)


class ExtendedNegativeBinomial(_Extended):
    """Counts from 1, with masses in proportion to Γ(k + shape) p^k/k!, for a negative `shape`.

    Parameters
    ----------
    p : float or array
        The ratio of neighboring masses far in the tail, above 0 and below 1.
    shape : float or array
        The shape, above −1 and below 0.

    Examples
    --------
    >>> count = ts.ExtendedNegativeBinomial(0.8, -0.5)
    >>> print((count.pmf(2) / count.pmf(1)).round(6))  # p (1 + shape)/2
    0.2
    """

    shape: Array = parameter(Domain("above -1 and below 0", -1, 0, closed=False))

    @property
    def _shape(self) -> Array:
        return self.shape


def ab_count(a: float, b: float, p0: float | None = None) -> Count:
    """The count whose masses obey P(k) = (a + b/k) P(k − 1).

    Without `p0` this holds from k = 1, and the count is binomial, Poisson or negative binomial.
    With it, it holds from k = 2, and the mass at zero is `p0`.

    Parameters
    ----------
    a, b : float
        The two constants of the recursion.
    p0 : float, optional
        The chance of no claim.

    Returns
    -------
    Count
        The member of a built-in family that has these masses.

    Examples
    --------
    >>> ts.ab_count(0, 3)
    Poisson(rate=3)
    """
    a, b = float(as_numbers("a", a)), float(as_numbers("b", b))
    count: Count
    if a == 0 and b > 0:
        count = Poisson(b)
    elif a < 0 < a + b and abs(b / a - round(b / a)) < 1e-9 * abs(b / a):
        count = Binomial(round(-b / a) - 1, a / (a - 1))
    elif 0 < a < 1 and a + b > 0:
        count = NegativeBinomial((a + b) / (1 - a), (a + b) / a)
    elif 0 < a < 1 and 2 * a + b > 0 and p0 is not None:
        count = ExtendedNegativeBinomial(a, (a + b) / a) if a + b else Logarithmic(a)
    else:
        raise ValueError(
            f"no count has a={a} and b={b}. It needs a < 1 and a + b > 0 (or 2a + b > 0, given "
            "p0), and for a negative a, a whole b/a"
        )
    return count if p0 is None else ZeroModified(count, p0)
