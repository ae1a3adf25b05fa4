"""Parametric severities with a tail like a power, beyond the generalized Pareto."""

from __future__ import annotations

import math
from abc import abstractmethod

from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, parameter
from tailsum.distributions.numerics.logs import LOG_NEGLIGIBLE, log_of_event
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.closed_moments import (
    ByLogMoments,
    WithMoments,
    difference_of_log,
)
from tailsum.distributions.severities.light_tailed import ByHazard, Gamma
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class _Burr(ByHazard, ByLogMoments):
    @abstractmethod
    def _standard(self) -> tuple[Array, Array, Array]:
        """alpha, tau and scale."""

    def _hazard(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self._xp, self._standard()
        zero = self._backend.asarray(0.0)
        return self._positive(x, lambda x: alpha * xp.logaddexp(zero, tau * xp.log(x / scale)), 0.0)

    def _log_hazard(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self._xp, self._standard()
        power = self._positive(x, lambda x: tau * xp.log(x / scale), -math.inf)
        small = power < LOG_NEGLIGIBLE
        return xp.where(small, xp.log(alpha) + power, xp.log(xp.where(small, 1.0, self._hazard(x))))

    def _at_hazard(self, hazard: Array) -> Array:
        xp, (alpha, tau, scale) = self._xp, self._standard()
        return scale * xp.exp(hazard / alpha / tau) * (-xp.expm1(-hazard / alpha)) ** (1 / tau)

    def _logpdf(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self._xp, self._standard()
        power = self._backend.special.xlogy(tau - 1, xp.abs(x) / scale)
        value = xp.log(alpha * tau / scale) + power - (1 + 1 / alpha) * self._hazard(x)
        return xp.where(x < 0, -math.inf, value)

    def _decay(self) -> Decay:
        alpha, tau, _ = self._standard()
        return self._decays(1 / (alpha * tau))

    def _beta(self, order: int) -> tuple[Array, Array]:
        alpha, tau, _ = self._standard()
        return 1 + order / tau, _spare(self, alpha * tau, order) / tau

    def _finite_moment(self, order: int) -> Array:
        alpha, _, scale = self._standard()
        return scale**order * alpha * self._xp.exp(self._backend.special.betaln(*self._beta(order)))

    def _log_moment_difference(self, order: int) -> Array:
        backend, (alpha, tau, _) = self._backend, self._standard()
        rising = difference_of_log(backend, order, backend.asarray(1.0), 1 / tau, True)
        return rising + difference_of_log(backend, order, alpha, -1 / tau, True)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        xp, betainc, (a, b) = self._xp, self._backend.special.betainc, self._beta(order)

        def share(growth: Array) -> Array:
            near, far = -xp.expm1(-growth), xp.exp(-growth)
            return betainc(b, a, far, near) if upper else betainc(a, b, near, far)

        return self._positive(self._hazard(x) / self._standard()[0], share, float(upper))


class Burr(_Burr):
    """Claims with survival function (1 + (x/scale)^tau)^−alpha."""

    alpha: Array = parameter(POSITIVE)
    tau: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _standard(self) -> tuple[Array, Array, Array]:
        return self.alpha, self.tau, self.scale


class LogLogistic(_Burr):
    """Claims with survival function 1/(1 + (x/scale)^shape)."""

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _standard(self) -> tuple[Array, Array, Array]:
        return self._backend.asarray(1.0), self.shape, self.scale


class Frechet(ByLogMoments):
    """Claims with cdf exp(−(x/scale)^−alpha)."""

    alpha: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _power(self, x: Array) -> Array:
        xp = self._xp
        return xp.exp(xp.clip(-self.alpha * xp.log(x / self.scale), max=700.0))

    def _cdf(self, x: Array) -> Array:
        return self._positive(x, lambda x: self._xp.exp(-self._power(x)), 0.0)

    def _sf(self, x: Array) -> Array:
        return self._positive(x, lambda x: -self._xp.expm1(-self._power(x)), 1.0)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        def log(x: Array) -> Array:
            if upper:
                return log_of_event(self._xp, -self.alpha * self._xp.log(x / self.scale))
            return -self._power(x)

        return self._log_if_positive(x, log, upper)

    def _invert(self, level: Level) -> Array:
        return self.scale * Level(level.above, level.below).hazard(self._xp) ** (-1 / self.alpha)

    def _logpdf(self, x: Array) -> Array:
        def density(x: Array) -> Array:
            power = (1 + self.alpha) * self._xp.log(x / self.scale)
            return self._xp.log(self.alpha / self.scale) - power - self._power(x)

        return self._positive(x, density, -math.inf)

    def _decay(self) -> Decay:
        return self._decays(1 / self.alpha)

    def _finite_moment(self, order: int) -> Array:
        shape = _spare(self, self.alpha, order) / self.alpha
        return self.scale**order * self._xp.exp(self._backend.special.gammaln(shape))

    def _log_moment_difference(self, order: int) -> Array:
        one = self._backend.asarray(1.0)
        return difference_of_log(self._backend, order, one, -1 / self.alpha, True)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self._backend.special.gamma_tail, _spare(self, self.alpha, order) / self.alpha
        return self._positive(x, lambda x: tail(shape, self._power(x), not upper), float(upper))


class InverseGamma(WithMoments):
    """Claims that are `scale` over a gamma variable of this `shape`."""

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self._backend.special.gamma_tail, _spare(self, self.shape, order)
        return self._positive(x, lambda x: tail(shape, self.scale / x, not upper), float(upper))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        tail = self._backend.special.log_gamma_tail
        return self._log_if_positive(
            x, lambda x: tail(self.shape, self.scale / x, not upper), upper
        )

    def _invert(self, level: Level) -> Array:
        return self.scale / self._backend.special.gamma_quantile(
            self.shape, level.above, level.below
        )

    def _logpdf(self, x: Array) -> Array:
        log, kernel = self._xp.log, self._backend.special.log_gamma_kernel
        return self._positive(x, lambda x: kernel(self.shape, self.scale / x) - log(x), -math.inf)

    def _decay(self) -> Decay:
        return self._decays(1 / self.shape)

    def _finite_moment(self, order: int) -> Array:
        return math.prod(self.scale / _spare(self, self.shape, j + 1) for j in range(order))

    def _cumulant(self, order: int) -> Array:
        mean = self._finite_moment(1)
        if order == 1:
            return self._if_moment(1, mean)
        two, three, four = (_spare(self, self.shape, j) for j in (2, 3, 4))
        unit = 1.0, 4 / three, (30 * self.shape - 66) / (two * three * four)
        return self._if_moment(order, mean**order / two * unit[order - 2])


class LogGamma(ByLogMoments):
    """Claims above 1 whose logarithm is gamma, with this `shape` and `rate`."""

    shape: Array = parameter(POSITIVE)
    rate: Array = parameter(POSITIVE)

    def _moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, rate = self._backend.special.gamma_tail, _spare(self, self.rate, order)
        return self._positive(
            x - 1, lambda y: tail(self.shape, rate * self._xp.log1p(y), upper), float(upper)
        )

    def _invert(self, level: Level) -> Array:
        return self._xp.exp(
            self._backend.special.gamma_quantile(self.shape, *level[:2]) / self.rate
        )

    def _logarithm(self) -> Gamma:
        return self._as(Gamma, shape=self.shape, scale=1 / self.rate)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._logarithm()._log_chance(self._xp.log(self._xp.where(x > 1, x, 1.0)), upper)

    def _logpdf(self, x: Array) -> Array:
        y = self._xp.log(self._xp.where(x >= 1, x, 2.0))
        return self._xp.where(x >= 1, self._logarithm()._logpdf(y) - y, -math.inf)

    def _support(self) -> tuple[Array, Array]:
        return self._backend.asarray(1.0), self._infinity()

    def _decay(self) -> Decay:
        return self._decays(1 / self.rate)

    def _finite_moment(self, order: int) -> Array:
        return self._xp.exp(self.shape * self._xp.log1p(order / _spare(self, self.rate, order)))

    def _log_moment_difference(self, order: int) -> Array:
        step = self._backend.asarray(-1.0)
        return self.shape * difference_of_log(self._backend, order, self.rate, step, False)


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

    def _log_chance(self, x: Array, upper: bool) -> Array:
        if upper:
            return super()._log_chance(x, upper)
        sqrt, log_ndtr = self._xp.sqrt, self._backend.special.log_ndtr
        return self._log_if_positive(
            x, lambda x: math.log(2) + log_ndtr(-sqrt(self.scale / x)), upper
        )

    def _invert(self, level: Level) -> Array:
        xp, special = self._xp, self._backend.special
        tail = xp.minimum(level.below, level.above)
        score = xp.where(level.upper, 2**0.5 * special.erfinv(tail), special.ndtri(tail / 2))
        return self.scale / score**2

    def _logpdf(self, x: Array) -> Array:
        ratio = self._half_ratio(x)
        value = 1.5 * self._xp.log(ratio) - ratio - self._xp.log(self.scale * math.pi**0.5 / 2)
        return self._xp.where(x > 0, value, -math.inf)

    def _decay(self) -> Decay:
        return self._decays(0 * self.scale + 2)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._xp.full_like(self._sf(x), math.inf)

    def _moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super()._moment_below(order, x)
        xp, ratio = self._xp, self._half_ratio(x)
        return self.scale * (xp.exp(-ratio) / xp.sqrt(math.pi * ratio) - self._cdf(x))


def _spare(law: Severity, tail_index: Array, order: int) -> Array:
    """By how much the tail index exceeds a moment's order; 1 where that moment is infinite."""
    return law._xp.where(tail_index > order, tail_index - order, 1.0)
