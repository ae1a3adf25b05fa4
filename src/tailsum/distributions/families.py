"""Parametric severities with all their moments."""

from __future__ import annotations

import math
from abc import abstractmethod

from tailsum._checks import require
from tailsum.distributions.base import Distribution
from tailsum.distributions.cumulants import to_moments
from tailsum.distributions.levels import Level
from tailsum.distributions.logs import (
    log_of,
    log_of_event,
)
from tailsum.distributions.quadrature import Decay
from tailsum.distributions.severity import Severity, WithMoments
from tailsum.distributions.values import POSITIVE, REAL, parameter
from tailsum_backends import Array

_LOG_ROOT_TAU = math.log(math.tau) / 2
# Over a thinner range, Gauss's two-point rule has more digits than a difference of the two ends.
_THIN = 1e-3


def normal_score(law: Distribution, level: Level) -> Array:
    xp, upper = law._xp, level.upper
    score = law._backend.special.ndtri(xp.where(upper, level.above, level.below))
    return xp.where(upper, -score, score)


def _log_power_of_zero(law: Distribution, exponent: Array) -> Array:
    xp = law._xp
    return xp.where(exponent == 0, 0.0, xp.where(exponent > 0, -math.inf, 0 * exponent + math.inf))


class Normal(Severity):
    """Normal amounts with mean `mu` and standard deviation `sigma`. They can be negative."""

    mu: Array = parameter(REAL)
    sigma: Array = parameter(POSITIVE)

    def _cdf(self, x: Array) -> Array:
        return self._backend.special.ndtr((x - self.mu) / self.sigma)

    def _sf(self, x: Array) -> Array:
        return self._backend.special.ndtr((self.mu - x) / self.sigma)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        score = (x - self.mu) / self.sigma
        return self._backend.special.log_ndtr(-score if upper else score)

    def _invert(self, level: Level) -> Array:
        return self.mu + self.sigma * normal_score(self, level)

    def _logpdf(self, x: Array) -> Array:
        return -(((x - self.mu) / self.sigma) ** 2) / 2 - self._xp.log(self.sigma) - _LOG_ROOT_TAU

    def _support(self) -> tuple[Array, Array]:
        return self._infinity(-1), self._infinity()

    def _decay(self) -> Decay:
        return self._decays(0.0, 2.0, self.sigma * 2**0.5)

    def _partial_moment(self, order: int, x: Array, upper: bool) -> Array:
        edge = (1 if upper else -1) * self._xp.exp(self._logpdf(x))
        before, moment = 0.0, self._sf(x) if upper else self._cdf(x)
        for k in range(order):
            before, moment = moment, self.mu * moment + self.sigma**2 * (k * before + x**k * edge)
        return moment

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._partial_moment(order, x, True)

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._partial_moment(order, x, False)

    def _raw_moment(self, order: int) -> Array:
        return to_moments([self._cumulant(j + 1) for j in range(order)])[-1]

    def _cumulant(self, order: int) -> Array:
        return (self.mu, self.sigma**2, 0 * self.sigma)[min(order, 3) - 1]

    def _log_mgf(self, t: Array) -> Array:
        return t * (self.mu + t * self.sigma**2 / 2)


class Lognormal(WithMoments):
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

        return self._positive(x, density, -math.inf) - _LOG_ROOT_TAU

    def _decay(self) -> Decay:
        return self._decays(0 * self.sigma)

    def _finite_moment(self, order: int) -> Array:
        return self._xp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _cumulant(self, order: int) -> Array:
        v = self._xp.expm1(self.sigma**2)
        shape = 1.0, v, v**2 * (v + 3), v**3 * (16 + v * (15 + v * (6 + v)))
        return self._finite_moment(1) ** order * shape[order - 1]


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


class Weibull(ByHazard, WithMoments):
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

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self._backend.special.gamma_tail, 1 + order / self.shape
        return self._positive(self._hazard(x), lambda y: tail(shape, y, upper), float(upper))


class InverseGaussian(Severity):
    """Inverse Gaussian claims with mean `mu` and variance `mu³/shape`."""

    mu: Array = parameter(POSITIVE)
    shape: Array = parameter(POSITIVE)

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """The normal score of x, and by how much that of its mirror image is larger."""
        xp = self._xp
        x = xp.where(x > 0, x, 1.0)
        unit = xp.sqrt(self.shape) / xp.sqrt(x)
        return unit * (x - self.mu) / self.mu, 2 * unit

    def _tail(self, x: Array, upper: bool, sign: int) -> Array:
        """With a `sign` of 1, a tail of the distribution; with −1, the share of the mean in it."""
        xp, special, (near, gap) = self._xp, self._backend.special, self._scores(x)
        far, score = near + gap, near if upper else -near
        density, adds = xp.exp(-(near**2) / 2 - _LOG_ROOT_TAU), upper == (sign < 0)
        mirrored = special.erfcx(far / 2**0.5) * math.sqrt(math.pi / 2) * density
        value = special.ndtr(-score) + (mirrored if adds else -mirrored)
        if not adds:
            width = gap if upper else 2 * xp.sqrt(self.shape * xp.where(x > 0, x, 1.0)) / self.mu
            value = self._unless_thin(score, width, value, density)
        return xp.where(x > 0, value, float(upper))

    def _unless_thin(self, score: Array, width: Array, value: Array, factor: Array) -> Array:
        """`value` is `factor` times the fall of Mills's ratio over a width, which may cancel."""
        xp, mills = self._xp, self._backend.special.mills
        thin = width < _THIN * (1 + xp.abs(score))

        def by_gauss() -> Array:
            middle, half = xp.where(thin, score + width / 2, 0.0), xp.where(thin, width, 0.0) / 2
            slopes = mills(xp.stack([middle - half / 3**0.5, middle + half / 3**0.5]))[1]
            return factor * half * xp.sum(slopes, axis=0)

        return self._backend.select(thin, by_gauss, lambda: value)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        xp, mills, (near, gap) = self._xp, self._backend.special.mills, self._scores(x)
        score = near if upper else -near
        far = (score > 1) & (x > 0)

        def in_tail() -> Array:
            z = xp.where(far, score, 1.0)
            if upper:
                ratio = self._unless_thin(z, gap, mills(z)[0] - mills(z + gap)[0], 1.0)
            else:
                ratio = mills(z)[0] + mills(near + gap)[0]
            return xp.log(ratio) - z * z / 2 - _LOG_ROOT_TAU

        return self._backend.select(
            far, in_tail, lambda: log_of(xp, xp.where(far, 1.0, self._tail(x, upper, 1)))
        )

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, False, 1)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, True, 1)

    def _bracket(self, level: Level) -> tuple[Array, Array]:
        # Φ(a) ≤ cdf ≤ 2Φ(a) below the mean, and sf ≤ Φ(−a) everywhere, for the score a of x.
        xp, ndtri = self._xp, self._backend.special.ndtri

        def amount(score: Array) -> Array:
            return self.mu * xp.exp(2 * xp.asinh(score * xp.sqrt(self.mu / self.shape) / 2))

        return amount(ndtri(level.below / 2) - 0.1), amount(normal_score(self, level) + 0.1)

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        y = xp.where(x > 0, x, 1.0)
        value = xp.log(self.shape) - 3 * xp.log(y) - self.shape * (y / self.mu - 1) ** 2 / y
        return xp.where(x > 0, value / 2 - _LOG_ROOT_TAU, -math.inf)

    def _decay(self) -> Decay:
        return self._decays(0.0, 1.0, 2 * self.mu**2 / self.shape)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self.mu * self._tail(x, True, -1) if order == 1 else super()._moment_above(order, x)

    def _moment_below(self, order: int, x: Array) -> Array:
        return self.mu * self._tail(x, False, -1) if order == 1 else super()._moment_below(order, x)

    def _raw_moment(self, order: int) -> Array:
        ratio = self.mu / (2 * self.shape)
        terms = (
            math.perm(order - 1 + k, 2 * k) / math.factorial(k) * ratio**k for k in range(order)
        )
        return self.mu**order * sum(terms)

    def _cumulant(self, order: int) -> Array:
        return (1, 1, 3, 15)[order - 1] * self.mu * (self.mu**2 / self.shape) ** (order - 1)

    def _log_mgf(self, t: Array) -> Array:
        xp, rest = self._xp, 1 - t * self._decay().scale
        return xp.where(rest >= 0, 2 * self.mu * t / (1 + xp.sqrt(xp.abs(rest))), math.inf)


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
