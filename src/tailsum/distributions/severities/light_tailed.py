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


def _log_power_of_zero(law: Distribution, exponent: Array) -> Array:
    xp = law._xp
    return xp.where(exponent == 0, 0.0, xp.where(exponent > 0, -math.inf, 0 * exponent + math.inf))


class Lognormal(ByLogMoments):
    """The logarithm of a claim is normal, with mean `mu` and standard deviation `sigma`."""

    _all_moments = True
    mu: Array = parameter(REAL)
    sigma: Array = parameter(POSITIVE)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        def share(x: Array) -> Array:
            score = (self._xp.log(x) - self.mu) / self.sigma - order * self.sigma
            return self._backend.special.ndtr(-score if upper else score)

        return self._positive(x, share, float(upper))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        normal = self._as(Normal, mu=self.mu, sigma=self.sigma)
        return self._log_if_positive(x, lambda x: normal._log_chance(self._xp.log(x), upper), upper)

    def _invert(self, level: Level) -> Array:
        xp = self._xp
        score = self._backend.special.ndtri(xp.minimum(level.below, level.above))
        return xp.exp(self.mu + self.sigma * xp.copysign(score, level.below - level.above))

    def _logpdf(self, x: Array) -> Array:
        log = self._xp.log

        def density(x: Array) -> Array:
            return -(((log(x) - self.mu) / self.sigma) ** 2) / 2 - log(x) - log(self.sigma)

        return self._positive(x, density, -math.inf) - LOG_ROOT_TAU

    def _decay(self) -> Decay:
        return self._decays(0 * self.sigma)

    def _finite_moment(self, order: int) -> Array:
        return self._xp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _log_moment_difference(self, order: int) -> Array:
        return self.sigma**2 * float(order == 2)


class Gamma(WithMoments):
    """Gamma claims with mean `shape × scale`."""

    _all_moments = True
    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self._backend.special.gamma_tail, self.shape + order
        return self._positive(x, lambda x: tail(shape, x / self.scale, upper), float(upper))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        tail = self._backend.special.log_gamma_tail
        return self._log_if_positive(x, lambda x: tail(self.shape, x / self.scale, upper), upper)

    def _invert(self, level: Level) -> Array:
        return self.scale * self._backend.special.gamma_quantile(self.shape, *level[:2])

    def _logpdf(self, x: Array) -> Array:
        xp, kernel = self._xp, self._backend.special.log_gamma_kernel
        edge = xp.where(x == 0, _log_power_of_zero(self, self.shape - 1), -math.inf)
        return self._positive(
            x / self.scale, lambda y: kernel(self.shape, y) - xp.log(y), edge
        ) - xp.log(self.scale)

    def _decay(self) -> Decay:
        return self._decays(0 * self.shape, 1.0, self.scale)

    def _finite_moment(self, order: int) -> Array:
        return math.prod((self.shape + j) * self.scale for j in range(order))

    def _cumulant(self, order: int) -> Array:
        return math.factorial(order - 1) * self.shape * self.scale**order

    def _log_mgf(self, t: Array) -> Array:
        xp, exists = self._xp, t * self.scale < 1
        return xp.where(
            exists, -self.shape * xp.log1p(xp.where(exists, -t * self.scale, 0.0)), math.inf
        )


class ByHazard(Severity):
    """A family given by its cumulative hazard, −log sf, from which both tails follow."""

    @abstractmethod
    def _hazard(self, x: Array) -> Array: ...

    @abstractmethod
    def _at_hazard(self, hazard: Array) -> Array: ...

    def _cdf(self, x: Array) -> Array:
        return -self._xp.expm1(-self._hazard(x))

    def _sf(self, x: Array) -> Array:
        return self._xp.exp(-self._hazard(x))

    def _log_hazard(self, x: Array) -> Array:
        return log_of(self._xp, self._hazard(x))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return -self._hazard(x) if upper else log_of_event(self._xp, self._log_hazard(x))

    def _logsf(self, x: Array) -> Array:
        return 0.0 - self._hazard(x)

    def _invert(self, level: Level) -> Array:
        return self._at_hazard(level.hazard(self._xp))


class Weibull(ByHazard, ByLogMoments):
    """Claims with survival function exp(−(x/scale)^shape)."""

    _all_moments = True
    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _hazard(self, x: Array) -> Array:
        return self._positive(x / self.scale, lambda y: y**self.shape, 0.0)

    def _log_hazard(self, x: Array) -> Array:
        return self._positive(x / self.scale, lambda y: self.shape * self._xp.log(y), -math.inf)

    def _at_hazard(self, hazard: Array) -> Array:
        return self.scale * hazard ** (1 / self.shape)

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        power = self._backend.special.xlogy(self.shape - 1, xp.abs(x) / self.scale)
        return xp.where(x < 0, -math.inf, xp.log(self.shape / self.scale) + power - self._hazard(x))

    def _decay(self) -> Decay:
        return self._decays(0.0, self.shape, self.scale)

    def _finite_moment(self, order: int) -> Array:
        factor = self._xp.exp(self._backend.special.gammaln(1 + order / self.shape))
        return self.scale**order * factor

    def _log_moment_difference(self, order: int) -> Array:
        one = self._backend.asarray(1.0)
        return difference_of_log(self._backend, order, one, 1 / self.shape, True)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self._backend.special.gamma_tail, 1 + order / self.shape
        return self._positive(self._hazard(x), lambda y: tail(shape, y, upper), float(upper))


class Uniform(Severity):
    """Claims spread evenly from `low` to `high`."""

    low: Array = parameter(REAL)
    high: Array = parameter(REAL)

    def _validate(self) -> None:
        require(self._backend, self.high > self.low, self.high, "high must be above low")

    def _cdf(self, x: Array) -> Array:
        return self._xp.clip((x - self.low) / (self.high - self.low), 0.0, 1.0)

    def _sf(self, x: Array) -> Array:
        return self._xp.clip((self.high - x) / (self.high - self.low), 0.0, 1.0)

    def _invert(self, level: Level) -> Array:
        width = self.high - self.low
        return self._xp.where(
            level.upper, self.high - width * level.above, self.low + width * level.below
        )

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        return xp.where(
            (x >= self.low) & (x <= self.high), -xp.log(self.high - self.low), -math.inf
        )

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _decay(self) -> Decay:
        return self._decays(0 * (self.high - self.low) - 1)

    def _mean_power(self, order: int, a: Array, b: Array) -> Array:
        return sum(a**j * b ** (order - j) for j in range(order + 1)) / (order + 1)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._sf(x) * self._mean_power(order, self._xp.maximum(x, self.low), self.high)

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._cdf(x) * self._mean_power(order, self.low, self._xp.minimum(x, self.high))

    def _stop_loss(self, x: Array) -> Array:
        half_width = (self.high - self.low) / 2
        return half_width * self._sf(x) ** 2 + self._xp.where(x < self.low, self.low - x, 0.0)

    def _raw_moment(self, order: int) -> Array:
        return self._mean_power(order, self.low, self.high)

    def _cumulant(self, order: int) -> Array:
        if order == 1:
            return self._raw_moment(1)
        return (1 / 12, 0.0, -1 / 120)[order - 2] * (self.high - self.low) ** order


class Beta(WithMoments):
    """Claims that are `scale` times a beta variable with shapes `a` and `b`."""

    _all_moments = True
    a: Array = parameter(POSITIVE)
    b: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE, default=1.0)

    def _shares(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is strictly inside the support, and if so the shares of it on either side."""
        inside = (x > 0) & (x < self.scale)
        y = self._xp.where(inside, x, self.scale / 2)
        return inside, y / self.scale, (self.scale - y) / self.scale

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        xp, betainc = self._xp, self._backend.special.betainc
        (inside, near, far), a = self._shares(x), self.a + order
        share = betainc(self.b, a, far, near) if upper else betainc(a, self.b, near, far)
        return xp.where(inside, share, xp.astype((x > 0) != upper, xp.float64))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        xp, tail, (inside, near, far) = self._xp, self._backend.special.log_betainc, self._shares(x)
        value = tail(self.b, self.a, far, near) if upper else tail(self.a, self.b, near, far)
        return xp.where(inside, value, log_of(xp, xp.astype((x > 0) != upper, xp.float64)))

    def _logpdf(self, x: Array) -> Array:
        xp, (inside, near, far) = self._xp, self._shares(x)
        value = self._backend.special.log_beta_kernel(self.a, self.b, near, far) - xp.log(
            near * far
        )
        own, other = xp.where(x == 0, self.a, self.b), xp.where(x == 0, self.b, self.a)
        edge = _log_power_of_zero(self, own - 1) + xp.log(other)
        edge = xp.where((x == 0) | (x == self.scale), edge, -math.inf)
        return xp.where(inside, value, edge) - xp.log(self.scale)

    def _support(self) -> tuple[Array, Array]:
        return self._xp.zeros_like(self.scale), self.scale

    def _decay(self) -> Decay:
        return self._decays(-1 / self.b)

    def _finite_moment(self, order: int) -> Array:
        return math.prod(self.scale * (self.a + j) / (self.a + self.b + j) for j in range(order))

    def _cumulant(self, order: int) -> Array:
        total = self.a + self.b
        p, q, lean = self.a / total, self.b / total, (self.b - self.a) / total
        variance = p * q / (total + 1)
        fourth = 6 * (lean**2 / (total + 2) - variance) / (total + 3)
        unit = p, variance, variance * 2 * lean / (total + 2), variance * fourth
        return self.scale**order * unit[order - 1]
