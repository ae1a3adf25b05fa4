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
from tailsum.distributions.severities.light_tailed import ByHazard, Gamma, log_power_of_zero
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class _Burr(ByHazard, ByLogMoments):
    @abstractmethod
    def standard_form(self) -> tuple[Array, Array, Array]:
        """alpha, tau and scale."""

    def hazard_at(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self.xp, self.standard_form()
        zero = self.bound_to.asarray(0.0)
        return self.where_positive(
            x, lambda x: alpha * xp.logaddexp(zero, tau * xp.log(x / scale)), 0.0
        )

    def log_hazard(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self.xp, self.standard_form()
        power = self.where_positive(x, lambda x: tau * xp.log(x / scale), -math.inf)
        small = power < LOG_NEGLIGIBLE
        return xp.where(
            small, xp.log(alpha) + power, xp.log(xp.where(small, 1.0, self.hazard_at(x)))
        )

    def at_hazard(self, hazard: Array) -> Array:
        xp, (alpha, tau, scale) = self.xp, self.standard_form()
        return scale * xp.exp(hazard / alpha / tau) * (-xp.expm1(-hazard / alpha)) ** (1 / tau)

    def logpdf_at(self, x: Array) -> Array:
        xp, (alpha, tau, scale) = self.xp, self.standard_form()

        def density(x: Array) -> Array:  # in a form whose terms do not cancel for a large tau
            size = xp.log(x / scale)
            power = tau * size
            rise, both = xp.where(power > 0, power, 0.0), xp.where(power > 0, -power, power)
            return power - rise - alpha * rise - (1 + alpha) * xp.log1p(xp.exp(both)) - size

        edge = xp.where(x == 0, log_power_of_zero(self, tau - 1), -math.inf)
        return xp.log(alpha * tau / scale) + self.where_positive(x, density, edge)

    def decay(self) -> Decay:
        alpha, tau, _ = self.standard_form()
        return self.make_decay(1 / (alpha * tau))

    def _beta(self, order: int) -> tuple[Array, Array]:
        alpha, tau, _ = self.standard_form()
        return 1 + order / tau, _spare(self, alpha * tau, order) / tau

    def finite_moment(self, order: int) -> Array:
        alpha, _, scale = self.standard_form()
        return scale**order * alpha * self.xp.exp(self.bound_to.special.betaln(*self._beta(order)))

    def log_moment_difference(self, order: int) -> Array:
        backend, (alpha, tau, _) = self.bound_to, self.standard_form()
        rising = difference_of_log(backend, order, backend.asarray(1.0), 1 / tau, True)
        return rising + difference_of_log(backend, order, alpha, -1 / tau, True)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        xp, betainc, (a, b) = self.xp, self.bound_to.special.betainc, self._beta(order)

        def share(growth: Array) -> Array:
            near, far = -xp.expm1(-growth), xp.exp(-growth)
            return betainc(b, a, far, near) if upper else betainc(a, b, near, far)

        return self.where_positive(self.hazard_at(x) / self.standard_form()[0], share, float(upper))


class Burr(_Burr):
    """Claims with survival function (1 + (x/scale)^tau)^−alpha.

    Parameters
    ----------
    alpha : float or array
        The outer power. Only moments of an order below `alpha × tau` are finite. It must be
        positive.
    tau : float or array
        The inner power, which shapes the small claims. It must be positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.Burr(2, 3, 10).sf(10).round(6))
    0.25
    """

    alpha: Array = parameter(POSITIVE)
    tau: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def standard_form(self) -> tuple[Array, Array, Array]:
        return self.alpha, self.tau, self.scale


class LogLogistic(_Burr):
    """Claims with survival function 1/(1 + (x/scale)^shape).

    Parameters
    ----------
    shape : float or array
        The power of the tail. Only moments of a lower order are finite. It must be positive.
    scale : float or array
        The median claim. It must be positive.

    Examples
    --------
    >>> print(ts.LogLogistic(2, 10).sf(30).round(6))
    0.1
    """

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def standard_form(self) -> tuple[Array, Array, Array]:
        return self.bound_to.asarray(1.0), self.shape, self.scale


class Frechet(ByLogMoments):
    """Claims with cdf exp(−(x/scale)^−alpha).

    Parameters
    ----------
    alpha : float or array
        The power of the tail. Only moments of a lower order are finite. It must be positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.Frechet(2, 10).cdf(10).round(6))  # 1/e
    0.367879
    """

    alpha: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def _power(self, x: Array) -> Array:
        xp = self.xp
        return xp.exp(xp.clip(-self.alpha * xp.log(x / self.scale), max=700.0))

    def cdf_at(self, x: Array) -> Array:
        return self.where_positive(x, lambda x: self.xp.exp(-self._power(x)), 0.0)

    def sf_at(self, x: Array) -> Array:
        return self.where_positive(x, lambda x: -self.xp.expm1(-self._power(x)), 1.0)

    def log_chance(self, x: Array, upper: bool) -> Array:
        def log(x: Array) -> Array:
            if upper:
                return log_of_event(self.xp, -self.alpha * self.xp.log(x / self.scale))
            return -self._power(x)

        return self.log_if_positive(x, log, upper)

    def invert(self, level: Level) -> Array:
        return self.scale * Level(level.above, level.below).hazard(self.xp) ** (-1 / self.alpha)

    def logpdf_at(self, x: Array) -> Array:
        def density(x: Array) -> Array:
            power = (1 + self.alpha) * self.xp.log(x / self.scale)
            return self.xp.log(self.alpha / self.scale) - power - self._power(x)

        return self.where_positive(x, density, -math.inf)

    def decay(self) -> Decay:
        return self.make_decay(1 / self.alpha)

    def finite_moment(self, order: int) -> Array:
        shape = _spare(self, self.alpha, order) / self.alpha
        return self.scale**order * self.xp.exp(self.bound_to.special.gammaln(shape))

    def log_moment_difference(self, order: int) -> Array:
        one = self.bound_to.asarray(1.0)
        return difference_of_log(self.bound_to, order, one, -1 / self.alpha, True)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self.bound_to.special.gamma_tail, _spare(self, self.alpha, order) / self.alpha
        return self.where_positive(
            x, lambda x: tail(shape, self._power(x), not upper), float(upper)
        )


class InverseGamma(WithMoments):
    """Claims that are `scale` over a gamma variable of this `shape`.

    Parameters
    ----------
    shape : float or array
        The power of the tail. Only moments of a lower order are finite. It must be positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.InverseGamma(3, 10).mean().round(6))
    5.0
    """

    shape: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, shape = self.bound_to.special.gamma_tail, _spare(self, self.shape, order)
        return self.where_positive(
            x, lambda x: tail(shape, self.scale / x, not upper), float(upper)
        )

    def log_chance(self, x: Array, upper: bool) -> Array:
        tail = self.bound_to.special.log_gamma_tail
        return self.log_if_positive(x, lambda x: tail(self.shape, self.scale / x, not upper), upper)

    def invert(self, level: Level) -> Array:
        return self.scale / self.bound_to.special.gamma_quantile(
            self.shape, level.above, level.below
        )

    def logpdf_at(self, x: Array) -> Array:
        log, kernel = self.xp.log, self.bound_to.special.log_gamma_kernel
        return self.where_positive(
            x, lambda x: kernel(self.shape, self.scale / x) - log(x), -math.inf
        )

    def decay(self) -> Decay:
        return self.make_decay(1 / self.shape)

    def finite_moment(self, order: int) -> Array:
        return math.prod(self.scale / _spare(self, self.shape, j + 1) for j in range(order))

    def cumulant(self, order: int) -> Array:
        mean = self.finite_moment(1)
        if order == 1:
            return self.if_moment(1, mean)
        two, three, four = (_spare(self, self.shape, j) for j in (2, 3, 4))
        unit = 1.0, 4 / three, (30 * self.shape - 66) / (two * three * four)
        return self.if_moment(order, mean**order / two * unit[order - 2])


class LogGamma(ByLogMoments):
    """Claims above 1 whose logarithm is gamma, with this `shape` and `rate`.

    Parameters
    ----------
    shape : float or array
        The shape of the gamma variable. It must be positive.
    rate : float or array
        The inverse of its scale. Only moments of a lower order are finite. It must be positive.

    Examples
    --------
    >>> print(ts.LogGamma(3, 2).mean().round(6))  # (1 - 1/rate)^-shape
    8.0
    """

    shape: Array = parameter(POSITIVE)
    rate: Array = parameter(POSITIVE)

    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        tail, rate = self.bound_to.special.gamma_tail, _spare(self, self.rate, order)
        return self.where_positive(
            x - 1, lambda y: tail(self.shape, rate * self.xp.log1p(y), upper), float(upper)
        )

    def invert(self, level: Level) -> Array:
        return self.xp.exp(self.bound_to.special.gamma_quantile(self.shape, *level[:2]) / self.rate)

    def _logarithm(self) -> Gamma:
        return self.make_bound(Gamma, shape=self.shape, scale=1 / self.rate)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._logarithm().log_chance(self.xp.log(self.xp.where(x > 1, x, 1.0)), upper)

    def logpdf_at(self, x: Array) -> Array:
        y = self.xp.log(self.xp.where(x >= 1, x, 2.0))
        return self.xp.where(x >= 1, self._logarithm().logpdf_at(y) - y, -math.inf)

    def support(self) -> tuple[Array, Array]:
        return self.bound_to.asarray(1.0), self.infinity()

    def decay(self) -> Decay:
        return self.make_decay(1 / self.rate)

    def finite_moment(self, order: int) -> Array:
        return self.xp.exp(self.shape * self.xp.log1p(order / _spare(self, self.rate, order)))

    def log_moment_difference(self, order: int) -> Array:
        step = self.bound_to.asarray(-1.0)
        return self.shape * difference_of_log(self.bound_to, order, self.rate, step, False)


class Levy(Severity):
    """Claims with survival function erf(√(scale/2x)), whose mean is infinite.

    Parameters
    ----------
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.Levy(1).sf(1).round(4), ts.Levy(1).mean())
    0.6827 inf
    """

    scale: Array = parameter(POSITIVE)

    def _half_ratio(self, x: Array) -> Array:
        xp = self.xp
        return xp.where(x > 0, self.scale / (2 * xp.where(x > 0, x, 1.0)), 1e300)

    def cdf_at(self, x: Array) -> Array:
        return self.bound_to.special.erfc(self.xp.sqrt(self._half_ratio(x)))

    def sf_at(self, x: Array) -> Array:
        return self.bound_to.special.erf(self.xp.sqrt(self._half_ratio(x)))

    def log_chance(self, x: Array, upper: bool) -> Array:
        if upper:
            return super().log_chance(x, upper)
        sqrt, log_ndtr = self.xp.sqrt, self.bound_to.special.log_ndtr
        return self.log_if_positive(
            x, lambda x: math.log(2) + log_ndtr(-sqrt(self.scale / x)), upper
        )

    def invert(self, level: Level) -> Array:
        xp, special = self.xp, self.bound_to.special
        tail = xp.minimum(level.below, level.above)
        score = xp.where(level.upper, 2**0.5 * special.erfinv(tail), special.ndtri(tail / 2))
        return self.scale / score**2

    def logpdf_at(self, x: Array) -> Array:
        ratio = self._half_ratio(x)
        value = 1.5 * self.xp.log(ratio) - ratio - self.xp.log(self.scale * math.pi**0.5 / 2)
        return self.xp.where(x > 0, value, -math.inf)

    def decay(self) -> Decay:
        return self.make_decay(0 * self.scale + 2)

    def moment_above(self, order: int, x: Array) -> Array:
        return self.xp.full_like(self.sf_at(x), math.inf)

    def moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_below(order, x)
        xp, ratio = self.xp, self._half_ratio(x)
        return self.scale * (xp.exp(-ratio) / xp.sqrt(math.pi * ratio) - self.cdf_at(x))


def _spare(law: Severity, tail_index: Array, order: int) -> Array:
    """By how much the tail index exceeds a moment's order; 1 where that moment is infinite."""
    return law.xp.where(tail_index > order, tail_index - order, 1.0)
