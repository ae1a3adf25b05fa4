"""Parametric severities with all their moments."""

from __future__ import annotations

import math
from abc import abstractmethod

from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, REAL, parameter
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.numerics.logs import log_of, log_of_event
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.closed_moments import (
    ByLogMoments,
    WithMoments,
    difference_of_log,
)
from tailsum.distributions.severities.gaussian import LOG_ROOT_TAU, Normal
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


def log_power_of_zero(law: Distribution, exponent: Array) -> Array:
    xp = law.xp
    return xp.where(exponent == 0, 0.0, xp.where(exponent > 0, -math.inf, 0 * exponent + math.inf))


class Lognormal(ByLogMoments):
    """The logarithm of a claim is normal, with mean `mu` and standard deviation `sigma`.

    Parameters
    ----------
    mu : float or array
        The mean of the logarithm, which is the logarithm of the median claim.
    sigma : float or array
        The standard deviation of the logarithm. It must be positive.

    Examples
    --------
    >>> print(ts.Lognormal(np.log(1000), 2).quantile(0.5).round(6))
    1000.0
    """

    all_moments = True
    mu: Array = parameter(REAL)
    sigma: Array = parameter(POSITIVE)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        def share(x: Array) -> Array:
            score = (self.xp.log(x) - self.mu) / self.sigma - order * self.sigma
            return self.bound_to.special.ndtr(-score if upper else score)

        return self.where_positive(x, share, float(upper))

    def log_chance(self, x: Array, upper: bool) -> Array:
        normal = self.make_bound(Normal, mu=self.mu, sigma=self.sigma)
        return self.log_if_positive(x, lambda x: normal.log_chance(self.xp.log(x), upper), upper)

    def invert(self, level: Level) -> Array:
        xp = self.xp
        score = self.bound_to.special.ndtri(xp.minimum(level.below, level.above))
        return xp.exp(self.mu + self.sigma * xp.copysign(score, level.below - level.above))

    def logpdf_at(self, x: Array) -> Array:
        log = self.xp.log

        def density(x: Array) -> Array:
            return -(((log(x) - self.mu) / self.sigma) ** 2) / 2 - log(x) - log(self.sigma)

        return self.where_positive(x, density, -math.inf) - LOG_ROOT_TAU

    def decay(self) -> Decay:
        return self.make_decay(0 * self.sigma)

    def finite_moment(self, order: int) -> Array:
        return self.xp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def log_moment_difference(self, order: int) -> Array:
        return self.sigma**2 * float(order == 2)


class Gamma(WithMoments):
    """Gamma claims with mean `shape × scale`.

    Parameters
    ----------
    shape : float or array
        The inverse square of the coefficient of variation. It must be positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> claim = ts.Gamma(2, 10)
    >>> print(claim.mean().round(6), claim.var().round(6))
    20.0 200.0
    """

    all_moments = True
    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self.bound_to.special.gamma_tail, self.shape + order
        return self.where_positive(x, lambda x: tail(shape, x / self.scale, upper), float(upper))

    def log_chance(self, x: Array, upper: bool) -> Array:
        tail = self.bound_to.special.log_gamma_tail
        return self.log_if_positive(x, lambda x: tail(self.shape, x / self.scale, upper), upper)

    def invert(self, level: Level) -> Array:
        return self.scale * self.bound_to.special.gamma_quantile(self.shape, *level[:2])

    def logpdf_at(self, x: Array) -> Array:
        xp, kernel = self.xp, self.bound_to.special.log_gamma_kernel
        edge = xp.where(x == 0, log_power_of_zero(self, self.shape - 1), -math.inf)
        return self.where_positive(
            x / self.scale, lambda y: kernel(self.shape, y) - xp.log(y), edge
        ) - xp.log(self.scale)

    def decay(self) -> Decay:
        return self.make_decay(0 * self.shape, 1.0, self.scale)

    def finite_moment(self, order: int) -> Array:
        return math.prod((self.shape + j) * self.scale for j in range(order))

    def cumulant(self, order: int) -> Array:
        return math.factorial(order - 1) * self.shape * self.scale**order

    def log_mgf(self, t: Array) -> Array:
        xp, exists = self.xp, t * self.scale < 1
        return xp.where(
            exists, -self.shape * xp.log1p(xp.where(exists, -t * self.scale, 0.0)), math.inf
        )


class ByHazard(Severity):
    """A family given by its cumulative hazard, −log sf, from which both tails follow."""

    stacks = True

    @abstractmethod
    def hazard_at(self, x: Array) -> Array: ...

    @abstractmethod
    def at_hazard(self, hazard: Array) -> Array: ...

    def cdf_at(self, x: Array) -> Array:
        return -self.xp.expm1(-self.hazard_at(x))

    def sf_at(self, x: Array) -> Array:
        return self.xp.exp(-self.hazard_at(x))

    def log_hazard(self, x: Array) -> Array:
        return log_of(self.xp, self.hazard_at(x))

    def log_chance(self, x: Array, upper: bool) -> Array:
        return -self.hazard_at(x) if upper else log_of_event(self.xp, self.log_hazard(x))

    def logsf_at(self, x: Array) -> Array:
        return 0.0 - self.hazard_at(x)

    def invert(self, level: Level) -> Array:
        return self.at_hazard(level.hazard(self.xp))


class Weibull(ByHazard, ByLogMoments):
    """Claims with survival function exp(−(x/scale)^shape).

    Parameters
    ----------
    shape : float or array
        Below 1 the tail is heavier than an exponential one, and above 1 it is lighter. It must be
        positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.Weibull(0.5, 10).mean().round(6))  # 10 Γ(3)
    20.0
    """

    all_moments = True
    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def hazard_at(self, x: Array) -> Array:
        return self.where_positive(x / self.scale, lambda y: y**self.shape, 0.0)

    def log_hazard(self, x: Array) -> Array:
        return self.where_positive(x / self.scale, lambda y: self.shape * self.xp.log(y), -math.inf)

    def at_hazard(self, hazard: Array) -> Array:
        return self.scale * hazard ** (1 / self.shape)

    def logpdf_at(self, x: Array) -> Array:
        xp = self.xp

        def density(y: Array) -> Array:
            size = xp.log(y)
            return (self.shape - 1) * size - xp.exp(self.shape * size)

        edge = xp.where(x == 0, log_power_of_zero(self, self.shape - 1), -math.inf)
        return xp.log(self.shape / self.scale) + self.where_positive(x / self.scale, density, edge)

    def decay(self) -> Decay:
        return self.make_decay(0.0, self.shape, self.scale)

    def finite_moment(self, order: int) -> Array:
        factor = self.xp.exp(self.bound_to.special.gammaln(1 + order / self.shape))
        return self.scale**order * factor

    def log_moment_difference(self, order: int) -> Array:
        one = self.bound_to.asarray(1.0)
        return difference_of_log(self.bound_to, order, one, 1 / self.shape, True)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self.bound_to.special.gamma_tail, 1 + order / self.shape
        return self.where_positive(self.hazard_at(x), lambda y: tail(shape, y, upper), float(upper))


class Uniform(Severity):
    """Claims spread evenly from `low` to `high`.

    Parameters
    ----------
    low : float or array
        The least claim.
    high : float or array
        The largest claim. It must be above `low`.

    Examples
    --------
    >>> print(ts.Uniform(10, 30).quantile(0.25).round(6))
    15.0
    """

    low: Array = parameter(REAL)
    high: Array = parameter(REAL)
    stacks = True

    def validate(self) -> None:
        require(self.bound_to, self.high > self.low, self.high, "high must be above low")

    def cdf_at(self, x: Array) -> Array:
        return self.xp.clip((x - self.low) / (self.high - self.low), 0.0, 1.0)

    def sf_at(self, x: Array) -> Array:
        return self.xp.clip((self.high - x) / (self.high - self.low), 0.0, 1.0)

    def invert(self, level: Level) -> Array:
        width = self.high - self.low
        return self.xp.where(
            level.upper, self.high - width * level.above, self.low + width * level.below
        )

    def logpdf_at(self, x: Array) -> Array:
        xp = self.xp
        return xp.where(
            (x >= self.low) & (x <= self.high), -xp.log(self.high - self.low), -math.inf
        )

    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def decay(self) -> Decay:
        return self.make_decay(0 * (self.high - self.low) - 1)

    def _mean_power(self, order: int, a: Array, b: Array) -> Array:
        return sum(a**j * b ** (order - j) for j in range(order + 1)) / (order + 1)

    def moment_above(self, order: int, x: Array) -> Array:
        return self.sf_at(x) * self._mean_power(order, self.xp.maximum(x, self.low), self.high)

    def moment_below(self, order: int, x: Array) -> Array:
        return self.cdf_at(x) * self._mean_power(order, self.low, self.xp.minimum(x, self.high))

    def stop_loss_at(self, x: Array) -> Array:
        half_width = (self.high - self.low) / 2
        return half_width * self.sf_at(x) ** 2 + self.xp.where(x < self.low, self.low - x, 0.0)

    def raw_moment(self, order: int) -> Array:
        return self._mean_power(order, self.low, self.high)

    def cumulant(self, order: int) -> Array:
        if order == 1:
            return self.raw_moment(1)
        return (1 / 12, 0.0, -1 / 120)[order - 2] * (self.high - self.low) ** order


class Beta(WithMoments):
    """Claims that are `scale` times a beta variable with shapes `a` and `b`.

    Parameters
    ----------
    a : float or array
        The shape near zero. It must be positive.
    b : float or array
        The shape near the largest claim. It must be positive.
    scale : float or array, default 1
        The largest claim. It must be positive.

    Examples
    --------
    >>> print(ts.Beta(1, 3, scale=100).mean().round(6))
    25.0
    """

    all_moments = True
    a: Array = parameter(POSITIVE)
    b: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE, default=1.0)

    def _shares(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is strictly inside the support, and if so the shares of it on either side."""
        inside = (x > 0) & (x < self.scale)
        y = self.xp.where(inside, x, self.scale / 2)
        return inside, y / self.scale, (self.scale - y) / self.scale

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        xp, betainc = self.xp, self.bound_to.special.betainc
        (inside, near, far), a = self._shares(x), self.a + order
        if not self.bound_to.compiles:  # outside, it gets the arguments that cost it least
            near, far = xp.where(inside, near, float(upper)), xp.where(inside, far, 1.0 - upper)
        share = betainc(self.b, a, far, near) if upper else betainc(a, self.b, near, far)
        return xp.where(inside, share, xp.astype((x > 0) != upper, xp.float64))

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, tail, (inside, near, far) = self.xp, self.bound_to.special.log_betainc, self._shares(x)
        value = tail(self.b, self.a, far, near) if upper else tail(self.a, self.b, near, far)
        return xp.where(inside, value, log_of(xp, xp.astype((x > 0) != upper, xp.float64)))

    def logpdf_at(self, x: Array) -> Array:
        xp, (inside, near, far) = self.xp, self._shares(x)
        value = self.bound_to.special.log_beta_kernel(self.a, self.b, near, far) - xp.log(
            near * far
        )
        own, other = xp.where(x == 0, self.a, self.b), xp.where(x == 0, self.b, self.a)
        edge = log_power_of_zero(self, own - 1) + xp.log(other)
        edge = xp.where((x == 0) | (x == self.scale), edge, -math.inf)
        return xp.where(inside, value, edge) - xp.log(self.scale)

    def support(self) -> tuple[Array, Array]:
        return self.xp.zeros_like(self.scale), self.scale

    def decay(self) -> Decay:
        return self.make_decay(-1 / self.b)

    def finite_moment(self, order: int) -> Array:
        return math.prod(self.scale * (self.a + j) / (self.a + self.b + j) for j in range(order))

    def cumulant(self, order: int) -> Array:
        total = self.a + self.b
        p, q, lean = self.a / total, self.b / total, (self.b - self.a) / total
        variance = p * q / (total + 1)
        fourth = 6 * (lean**2 / (total + 2) - variance) / (total + 3)
        unit = p, variance, variance * 2 * lean / (total + 2), variance * fourth
        return self.scale**order * unit[order - 1]
