"""The generalized Pareto distribution under its four names."""

from __future__ import annotations

import math
from abc import abstractmethod

from tailsum.core.values import NONNEGATIVE, POSITIVE, REAL, parameter
from tailsum.distributions.numerics.growth import grown, over_argument
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.light_tailed import ByHazard, Gamma
from tailsum_backends import Array

# Up to this hazard, a limited mean is nearly all limit, and so many terms give the rest in full.
_EARLY, _EARLY_TERMS = 0.01, 7


class _GeneralizedPareto(ByHazard):
    """Four families that differ only in how they name a GPD's parameters."""

    @abstractmethod
    def standard_form(self) -> tuple[Array, Array, Array]:
        """xi, scale and threshold."""

    def hazard_at(self, x: Array) -> Array:
        xp = self.xp
        xi, scale, threshold = self.standard_form()
        y = xp.where(x > threshold, (x - threshold) / scale, 0.0)
        inside = xi * y > -1
        z = xp.where(inside, xi * y, 0.0)
        return xp.where(inside, y * over_argument(xp, xp.log1p, z, -1 / 2, 1 / 3), math.inf)

    def at_hazard(self, hazard: Array) -> Array:
        xi, scale, threshold = self.standard_form()
        return threshold + scale * grown(self.xp, xi, hazard)

    def logpdf_at(self, x: Array) -> Array:
        xp, hazard = self.xp, self.hazard_at(x)
        xi, scale, threshold = self.standard_form()
        inside = (x >= threshold) & (hazard < math.inf)
        value = -xp.log(scale) - (1 + xi) * xp.where(inside, hazard, 0.0)
        return xp.where(inside, value, -math.inf)

    def support(self) -> tuple[Array, Array]:
        xp = self.xp
        xi, scale, threshold = self.standard_form()
        return threshold, xp.where(xi < 0, threshold - scale / xp.where(xi < 0, xi, -1.0), math.inf)

    def _excess(self, order: int, x: Array) -> list[Array]:
        """E[(X − start)^j; X > x] for j up to `order`, where start is max(x, threshold)."""
        xp = self.xp
        xi, scale, threshold = self.standard_form()
        scale = scale + xi * xp.where(x > threshold, x - threshold, 0.0)
        moments = [self.sf_at(x)]
        for j in range(1, order + 1):
            moments.append(moments[-1] * j * scale / xp.where(j * xi < 1, 1 - j * xi, 1.0))
        return moments

    def decay(self) -> Decay:
        xi, scale, _ = self.standard_form()
        return self.make_decay(xi, self.xp.where(xi == 0, 1.0, self.make_decay(xi).shape), scale)

    def raw_moment(self, order: int) -> Array:
        return self.moment_above(order, self.bound_to.asarray(0.0))

    def moment_above(self, order: int, x: Array) -> Array:
        start = self.xp.maximum(x, self.standard_form()[2])
        terms = enumerate(self._excess(order, x))
        return self.if_moment(
            order, sum(math.comb(order, j) * start ** (order - j) * m for j, m in terms)
        )

    def moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_below(order, x)
        xp, (xi, scale, threshold), hazard = self.xp, self.standard_form(), self.hazard_at(x)
        early = hazard * (1 + xp.abs(xi)) < _EARLY

        def by_series() -> Array:  # of the integral of grown(xi, h) exp(−h) up to the hazard
            h, total, coefficient = xp.where(early, hazard, 0.0), 0.0, 1.0
            for n in range(1, _EARLY_TERMS + 1):
                total = total + coefficient * h ** (n + 1) / math.factorial(n + 1)
                coefficient = (xi - 1) * coefficient + (-1) ** n
            return scale * total - threshold * xp.expm1(-h)

        return self.bound_to.select(
            early, by_series, lambda: self.limited_mean_at(x) - x * self.sf_at(x)
        )

    def stop_loss_at(self, x: Array) -> Array:
        start = self.xp.maximum(x, self.standard_form()[2])
        return self.if_moment(1, start - x + self._excess(1, x)[1])

    def limited_mean_at(self, x: Array) -> Array:
        xp = self.xp
        xi, scale, threshold = self.standard_form()
        hazard = xp.clip(self.hazard_at(x), max=1e30)
        return xp.minimum(x, threshold) + scale * grown(xp, xi - 1, hazard)

    def cumulant(self, order: int) -> Array:
        xi, scale, threshold = self.standard_form()
        xi = self.xp.where(order * xi < 1, xi, 0.0)
        excess = scale / (1 - xi)
        if order == 1:
            return self.if_moment(1, threshold + excess)
        variance = excess**2 / (1 - 2 * xi)
        if order == 2:
            return self.if_moment(2, variance)
        if order == 3:
            return self.if_moment(3, 2 * (1 + xi) * excess * variance / (1 - 3 * xi))
        shape = 6 * (1 + xi * (1 - xi * (6 + 2 * xi))) / ((1 - 3 * xi) * (1 - 4 * xi))
        return self.if_moment(4, shape * variance**2)


class GPD(_GeneralizedPareto):
    """Claims with survival function (1 + xi (x − threshold)/scale)^(−1/xi); xi may be 0.

    Parameters
    ----------
    xi : float or array
        The extreme value index. The tail is a power if it is positive, and ends if it is negative.
    scale : float or array
        The spread of the claims above the threshold. It must be positive.
    threshold : float or array, default 0
        The least claim. It must be zero or more.

    Examples
    --------
    >>> print(ts.GPD(0.5, 10, threshold=100).mean().round(6))
    120.0
    """

    xi: Array = parameter(REAL)
    scale: Array = parameter(POSITIVE)
    threshold: Array = parameter(NONNEGATIVE, default=0.0)

    def standard_form(self) -> tuple[Array, Array, Array]:
        return self.xi, self.scale, self.threshold


class Exponential(_GeneralizedPareto):
    """Exponential claims with mean `scale`.

    Parameters
    ----------
    scale : float or array
        The mean claim. It must be positive.

    Examples
    --------
    >>> print(ts.Exponential(10).sf(10).round(6))  # 1/e
    0.367879
    """

    scale: Array = parameter(POSITIVE)

    def standard_form(self) -> tuple[Array, Array, Array]:
        zero = self.bound_to.asarray(0.0)
        return zero, self.scale, zero

    def log_mgf(self, t: Array) -> Array:
        return self.make_bound(Gamma, shape=1.0, scale=self.scale).log_mgf(t)


class Pareto(_GeneralizedPareto):
    """Claims with survival function (x/threshold)^−alpha.

    Parameters
    ----------
    alpha : float or array
        The power of the tail. Only moments of a lower order are finite. It must be positive.
    threshold : float or array
        The least claim. It must be positive.

    Examples
    --------
    >>> print(ts.Pareto(2, 100).sf(1000).round(6))
    0.01
    """

    alpha: Array = parameter(POSITIVE)
    threshold: Array = parameter(POSITIVE)

    def standard_form(self) -> tuple[Array, Array, Array]:
        return 1 / self.alpha, self.threshold / self.alpha, self.threshold


class Lomax(_GeneralizedPareto):
    """Claims with survival function (1 + x/scale)^−alpha.

    Parameters
    ----------
    alpha : float or array
        The power of the tail. Only moments of a lower order are finite. It must be positive.
    scale : float or array
        The unit of the claims: doubling it doubles every claim. It must be positive.

    Examples
    --------
    >>> print(ts.Lomax(3, 10).sf(10).round(6))
    0.125
    """

    alpha: Array = parameter(POSITIVE)
    scale: Array = parameter(POSITIVE)

    def standard_form(self) -> tuple[Array, Array, Array]:
        return 1 / self.alpha, self.scale / self.alpha, self.bound_to.asarray(0.0)
