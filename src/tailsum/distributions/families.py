"""Parametric severities."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

from tailsum.distributions.levels import Level
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import NONNEGATIVE, POSITIVE, REAL, parameter
from tailsum_backends import Array


class Lognormal(Severity):
    """The logarithm of a claim is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Array = parameter(REAL)
    sigma: Array = parameter(POSITIVE)

    def _score(self, x: Array) -> Array:
        xp = self._xp
        score = (xp.log(xp.where(x > 0, x, 1.0)) - self.mu) / self.sigma
        return xp.where(x > 0, score, -math.inf)

    def _cdf(self, x: Array) -> Array:
        return self._backend.special.ndtr(self._score(x))

    def _sf(self, x: Array) -> Array:
        return self._backend.special.ndtr(-self._score(x))

    def _invert(self, level: Level) -> Array:
        xp = self._xp
        score = self._backend.special.ndtri(xp.minimum(level.below, level.above))
        return xp.exp(self.mu + self.sigma * xp.copysign(score, level.below - level.above))

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        safe = xp.where(x > 0, x, 1.0)
        value = -(self._score(safe) ** 2) / 2 - xp.log(safe) - xp.log(self.sigma * math.tau**0.5)
        return xp.where(x > 0, value, -math.inf)

    def _raw_moment(self, order: int) -> Array:
        return self._xp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _moment_above(self, order: int, x: Array) -> Array:
        share = self._backend.special.ndtr(order * self.sigma - self._score(x))
        return self._raw_moment(order) * share

    def _moment_below(self, order: int, x: Array) -> Array:
        share = self._backend.special.ndtr(self._score(x) - order * self.sigma)
        return self._raw_moment(order) * share

    def _cumulant(self, order: int) -> Array:
        mean, spread = self._raw_moment(1), self._xp.expm1(self.sigma**2)
        return mean**order * (1.0, spread, spread**2 * (spread + 3))[order - 1]


class Gamma(Severity):
    """Gamma claims with mean `shape × scale`."""

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _cdf(self, x: Array) -> Array:
        return self._backend.special.gammainc(self.shape, x / self.scale)

    def _sf(self, x: Array) -> Array:
        return self._backend.special.gammaincc(self.shape, x / self.scale)

    def _invert(self, level: Level) -> Array:
        return self.scale * self._backend.special.gamma_quantile(self.shape, *level[:2])

    def _logpdf(self, x: Array) -> Array:
        special, y = self._backend.special, x / self.scale
        constant = special.gammaln(self.shape) + self._xp.log(self.scale)
        return special.xlogy(self.shape - 1, y) - y - constant

    def _raw_moment(self, order: int) -> Array:
        return math.prod((self.shape + j) * self.scale for j in range(order))

    def _moment_above(self, order: int, x: Array) -> Array:
        share = self._backend.special.gammaincc(self.shape + order, x / self.scale)
        return self._raw_moment(order) * share

    def _moment_below(self, order: int, x: Array) -> Array:
        share = self._backend.special.gammainc(self.shape + order, x / self.scale)
        return self._raw_moment(order) * share

    def _cumulant(self, order: int) -> Array:
        return math.factorial(order - 1) * self.shape * self.scale**order


class Levy(Severity):
    """Claims with survival function erf(√(scale/2x)), whose mean is infinite."""

    scale: Array = parameter(POSITIVE)

    def _half_ratio(self, x: Array) -> Array:
        xp = self._xp
        return xp.where(x > 0, self.scale / (2 * xp.where(x > 0, x, 1.0)), 1e300)

    def _cdf(self, x: Array) -> Array:
        return self._backend.special.erfc(self._xp.sqrt(self._half_ratio(x)))

    def _sf(self, x: Array) -> Array:
        return self._backend.special.erf(self._xp.sqrt(self._half_ratio(x)))

    def _invert(self, level: Level) -> Array:
        xp, special = self._xp, self._backend.special
        tail = xp.minimum(level.below, level.above)
        score = xp.where(level.upper, 2**0.5 * special.erfinv(tail), special.ndtri(tail / 2))
        return self.scale / score**2

    def _logpdf(self, x: Array) -> Array:
        ratio = self._half_ratio(x)
        return 1.5 * self._xp.log(ratio) - ratio - self._xp.log(self.scale * math.pi**0.5 / 2)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._xp.full_like(self._sf(x), math.inf)


class _ByHazard(Severity):
    """A family given by its cumulative hazard, −log sf, from which both tails follow."""

    @abstractmethod
    def _hazard(self, x: Array) -> Array: ...

    @abstractmethod
    def _at_hazard(self, hazard: Array) -> Array: ...

    def _cdf(self, x: Array) -> Array:
        return -self._xp.expm1(-self._hazard(x))

    def _sf(self, x: Array) -> Array:
        return self._xp.exp(-self._hazard(x))

    def _invert(self, level: Level) -> Array:
        return self._at_hazard(level.hazard(self._xp))


class Weibull(_ByHazard):
    """Claims with survival function exp(−(x/scale)^shape)."""

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _hazard(self, x: Array) -> Array:
        xp = self._xp
        return xp.where(x > 0, (xp.where(x > 0, x, self.scale) / self.scale) ** self.shape, 0.0)

    def _at_hazard(self, hazard: Array) -> Array:
        return self.scale * hazard ** (1 / self.shape)

    def _logpdf(self, x: Array) -> Array:
        power = self._backend.special.xlogy(self.shape - 1, x / self.scale)
        return self._xp.log(self.shape / self.scale) + power - self._hazard(x)

    def _raw_moment(self, order: int) -> Array:
        factor = self._xp.exp(self._backend.special.gammaln(1 + order / self.shape))
        return self.scale**order * factor

    def _moment_above(self, order: int, x: Array) -> Array:
        share = self._backend.special.gammaincc(1 + order / self.shape, self._hazard(x))
        return self._raw_moment(order) * share

    def _moment_below(self, order: int, x: Array) -> Array:
        share = self._backend.special.gammainc(1 + order / self.shape, self._hazard(x))
        return self._raw_moment(order) * share


class Burr(_ByHazard):
    """Claims with survival function (1 + (x/scale)^tau)^−alpha."""

    alpha: Array = parameter(POSITIVE)
    tau: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _hazard(self, x: Array) -> Array:
        xp = self._xp
        power = self.tau * xp.log(xp.where(x > 0, x, self.scale) / self.scale)
        return xp.where(x > 0, self.alpha * xp.logaddexp(xp.zeros_like(power), power), 0.0)

    def _at_hazard(self, hazard: Array) -> Array:
        xp, growth = self._xp, hazard / self.alpha
        return self.scale * xp.exp(growth / self.tau) * (-xp.expm1(-growth)) ** (1 / self.tau)

    def _logpdf(self, x: Array) -> Array:
        power = self._backend.special.xlogy(self.tau - 1, x / self.scale)
        constant = self._xp.log(self.alpha * self.tau / self.scale)
        return constant + power - (1 + 1 / self.alpha) * self._hazard(x)

    def _beta(self, order: int) -> tuple[Array, Array, Array]:
        """Whether a moment exists, and the arguments of its beta function."""
        exists = self.alpha * self.tau > order
        spare = (self.alpha * self.tau - order) / self.tau
        return exists, 1 + order / self.tau, self._xp.where(exists, spare, 1.0)

    def _raw_moment(self, order: int) -> Array:
        exists, a, b = self._beta(order)
        value = self.scale**order * self.alpha * self._xp.exp(self._backend.special.betaln(a, b))
        return self._xp.where(exists, value, math.inf)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        xp, betainc = self._xp, self._backend.special.betainc
        _, a, b = self._beta(order)
        growth = self._hazard(x) / self.alpha
        near, far = -xp.expm1(-growth), xp.exp(-growth)
        return betainc(b, a, far, near) if upper else betainc(a, b, near, far)

    def _moment_above(self, order: int, x: Array) -> Array:
        whole = self._raw_moment(order)
        return self._xp.where(whole < math.inf, whole * self._moment_share(order, x, True), whole)

    def _moment_below(self, order: int, x: Array) -> Array:
        whole = self._raw_moment(order)
        return self._backend.select(
            whole < math.inf,
            lambda: whole * self._moment_share(order, x, False),
            lambda: self._integrate_below(order, x),
        )


class _GeneralizedPareto(_ByHazard):
    """Four families that differ only in how they name a GPD's parameters."""

    @abstractmethod
    def _standard(self) -> tuple[Array, Array, Array]:
        """xi, scale and threshold."""

    def _hazard(self, x: Array) -> Array:
        xp = self._xp
        xi, scale, threshold = self._standard()
        y = xp.where(x > threshold, (x - threshold) / scale, 0.0)
        inside = xi * y > -1
        z = xp.where(inside, xi * y, 0.0)
        return xp.where(inside, y * _ratio(xp, xp.log1p, z, -1 / 2, 1 / 3), math.inf)

    def _at_hazard(self, hazard: Array) -> Array:
        xi, scale, threshold = self._standard()
        return threshold + scale * _grown(self._xp, xi, hazard)

    def _logpdf(self, x: Array) -> Array:
        xp, hazard = self._xp, self._hazard(x)
        xi, scale, threshold = self._standard()
        inside = (x >= threshold) & (hazard < math.inf)
        value = -xp.log(scale) - (1 + xi) * xp.where(inside, hazard, 0.0)
        return xp.where(inside, value, -math.inf)

    def _support(self) -> tuple[Array, Array]:
        xp = self._xp
        xi, scale, threshold = self._standard()
        return threshold, xp.where(xi < 0, threshold - scale / xp.where(xi < 0, xi, -1.0), math.inf)

    def _excess(self, order: int, x: Array) -> list[Array]:
        """E[(X − start)^j; X > x] for j up to `order`, where start is max(x, threshold)."""
        xp = self._xp
        xi, scale, threshold = self._standard()
        scale = scale + xi * xp.where(x > threshold, x - threshold, 0.0)
        moments = [self._sf(x)]
        for j in range(1, order + 1):
            moments.append(moments[-1] * j * scale / xp.where(j * xi < 1, 1 - j * xi, 1.0))
        return moments

    def _if_exists(self, order: int, moment: Array) -> Array:
        return self._xp.where(order * self._standard()[0] < 1, moment, math.inf)

    def _moment_above(self, order: int, x: Array) -> Array:
        start = self._xp.maximum(x, self._standard()[2])
        terms = enumerate(self._excess(order, x))
        return self._if_exists(
            order, sum(math.comb(order, j) * start ** (order - j) * m for j, m in terms)
        )

    def _moment_below(self, order: int, x: Array) -> Array:
        if order == 1:
            return self._limited_mean(x) - x * self._sf(x)
        return super()._moment_below(order, x)

    def _stop_loss(self, x: Array) -> Array:
        start = self._xp.maximum(x, self._standard()[2])
        return self._if_exists(1, start - x + self._excess(1, x)[1])

    def _limited_mean(self, x: Array) -> Array:
        xp = self._xp
        xi, scale, threshold = self._standard()
        hazard = xp.clip(self._hazard(x), max=1e30)
        return xp.minimum(x, threshold) + scale * _grown(xp, xi - 1, hazard)

    def _cumulant(self, order: int) -> Array:
        xi, scale, threshold = self._standard()
        xi = self._xp.where(order * xi < 1, xi, 0.0)
        excess = scale / (1 - xi)
        if order == 1:
            return self._if_exists(1, threshold + excess)
        variance = excess**2 / (1 - 2 * xi)
        if order == 2:
            return self._if_exists(2, variance)
        return self._if_exists(3, 2 * (1 + xi) * excess * variance / (1 - 3 * xi))


class GPD(_GeneralizedPareto):
    """Claims with survival function (1 + xi (x − threshold)/scale)^(−1/xi); xi may be 0."""

    xi: Array = parameter(REAL)
    scale: Array = parameter(POSITIVE)
    threshold: Array = parameter(NONNEGATIVE, default=0.0)

    def _standard(self) -> tuple[Array, Array, Array]:
        return self.xi, self.scale, self.threshold


class Exponential(_GeneralizedPareto):
    """Exponential claims with mean `scale`."""

    scale: Array = parameter(POSITIVE)

    def _standard(self) -> tuple[Array, Array, Array]:
        zero = self._backend.asarray(0.0)
        return zero, self.scale, zero


class Pareto(_GeneralizedPareto):
    """Claims with survival function (x/threshold)^−alpha."""

    alpha: Array = parameter(POSITIVE)
    threshold: Array = parameter(POSITIVE)

    def _standard(self) -> tuple[Array, Array, Array]:
        return 1 / self.alpha, self.threshold / self.alpha, self.threshold


class Lomax(_GeneralizedPareto):
    """Claims with survival function (1 + x/scale)^−alpha."""

    alpha: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _standard(self) -> tuple[Array, Array, Array]:
        return 1 / self.alpha, self.scale / self.alpha, self._backend.asarray(0.0)


def _grown(xp: Any, rate: Array, time: Array) -> Array:
    """(exp(rate × time) − 1)/rate, which is `time` at rate 0."""
    return time * _ratio(xp, xp.expm1, rate * time, 1 / 2, 1 / 6)


def _ratio(xp: Any, function: Any, z: Array, first: float, second: float) -> Array:
    """function(z)/z, by its series 1 + first z + second z² near zero."""
    small = xp.abs(z) < 1e-5
    safe = xp.where(small, 1.0, z)
    return xp.where(small, 1 + z * (first + z * second), function(safe) / safe)
