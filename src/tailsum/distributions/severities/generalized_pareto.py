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
    def _standard(self) -> tuple[Array, Array, Array]:
        """xi, scale and threshold."""

    def _hazard(self, x: Array) -> Array:
        xp = self._xp
        xi, scale, threshold = self._standard()
        y = xp.where(x > threshold, (x - threshold) / scale, 0.0)
        inside = xi * y > -1
        z = xp.where(inside, xi * y, 0.0)
        return xp.where(inside, y * over_argument(xp, xp.log1p, z, -1 / 2, 1 / 3), math.inf)

    def _at_hazard(self, hazard: Array) -> Array:
        xi, scale, threshold = self._standard()
        return threshold + scale * grown(self._xp, xi, hazard)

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

    def _decay(self) -> Decay:
        xi, scale, _ = self._standard()
        return self._decays(xi, self._xp.where(xi == 0, 1.0, self._decays(xi).shape), scale)

    def _raw_moment(self, order: int) -> Array:
        return self._moment_above(order, self._backend.asarray(0.0))

    def _moment_above(self, order: int, x: Array) -> Array:
        start = self._xp.maximum(x, self._standard()[2])
        terms = enumerate(self._excess(order, x))
        return self._if_moment(
            order, sum(math.comb(order, j) * start ** (order - j) * m for j, m in terms)
        )

    def _moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super()._moment_below(order, x)
        xp, (xi, scale, threshold), hazard = self._xp, self._standard(), self._hazard(x)
        early = hazard * (1 + xp.abs(xi)) < _EARLY

        def by_series() -> Array:  # of the integral of grown(xi, h) exp(−h) up to the hazard
            h, total, coefficient = xp.where(early, hazard, 0.0), 0.0, 1.0
            for n in range(1, _EARLY_TERMS + 1):
                total = total + coefficient * h ** (n + 1) / math.factorial(n + 1)
                coefficient = (xi - 1) * coefficient + (-1) ** n
            return scale * total - threshold * xp.expm1(-h)

        return self._backend.select(
            early, by_series, lambda: self._limited_mean(x) - x * self._sf(x)
        )

    def _stop_loss(self, x: Array) -> Array:
        start = self._xp.maximum(x, self._standard()[2])
        return self._if_moment(1, start - x + self._excess(1, x)[1])

    def _limited_mean(self, x: Array) -> Array:
        xp = self._xp
        xi, scale, threshold = self._standard()
        hazard = xp.clip(self._hazard(x), max=1e30)
        return xp.minimum(x, threshold) + scale * grown(xp, xi - 1, hazard)

    def _cumulant(self, order: int) -> Array:
        xi, scale, threshold = self._standard()
        xi = self._xp.where(order * xi < 1, xi, 0.0)
        excess = scale / (1 - xi)
        if order == 1:
            return self._if_moment(1, threshold + excess)
        variance = excess**2 / (1 - 2 * xi)
        if order == 2:
            return self._if_moment(2, variance)
        if order == 3:
            return self._if_moment(3, 2 * (1 + xi) * excess * variance / (1 - 3 * xi))
        shape = 6 * (1 + xi * (1 - xi * (6 + 2 * xi))) / ((1 - 3 * xi) * (1 - 4 * xi))
        return self._if_moment(4, shape * variance**2)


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

    def _log_mgf(self, t: Array) -> Array:
        return self._as(Gamma, shape=1.0, scale=self.scale)._log_mgf(t)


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
