"""The generalized extreme value distribution, the law of maxima."""

from __future__ import annotations

import math

from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, REAL, parameter
from tailsum.distributions.numerics.growth import grown, over_argument
from tailsum.distributions.numerics.logs import log_of, log_of_event
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.generalized_pareto import GPD
from tailsum.distributions.severities.light_tailed import Weibull
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

# Nearer to 0, dividing by xi would lose over two digits of the mean.
_NEARLY_GUMBEL = 0.005


class GEV(Severity):
    """Amounts with cdf exp(−(1 + xi (x − location)/scale)^(−1/xi)). They can be negative.

    Parameters
    ----------
    xi : float or array
        The extreme value index. The tail is a power if it is positive, and ends if it is negative.
    scale : float or array
        The spread of the amounts. It must be positive.
    location : float or array, default 0
        The amount at which the cdf is 1/e.

    Examples
    --------
    >>> print(ts.GEV(0.2, 3, location=10).cdf(10).round(6))
    0.367879
    """

    xi: Array = parameter(REAL)
    scale: Array = parameter(POSITIVE)
    location: Array = parameter(REAL, default=0.0)

    def _score(self, x: Array) -> tuple[Array, Array]:
        """Whether x is within the support, and if so the standard Gumbel amount that it matches."""
        xp, y = self.xp, (x - self.location) / self.scale
        inside = self.xi * y > -1
        y = xp.where(inside, y, 0.0)
        return inside, xp.clip(
            y * over_argument(xp, xp.log1p, self.xi * y, -1 / 2, 1 / 3), min=-700.0
        )

    def cdf_at(self, x: Array) -> Array:
        xp, (inside, score) = self.xp, self._score(x)
        return xp.where(inside, xp.exp(-xp.exp(-score)), xp.astype(self.xi < 0, xp.float64))

    def sf_at(self, x: Array) -> Array:
        xp, (inside, score) = self.xp, self._score(x)
        return xp.where(inside, -xp.expm1(-xp.exp(-score)), xp.astype(self.xi > 0, xp.float64))

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, (inside, score) = self.xp, self._score(x)
        beyond = log_of(xp, xp.astype((self.xi > 0) == upper, xp.float64))
        return xp.where(inside, log_of_event(xp, -score) if upper else -xp.exp(-score), beyond)

    def invert(self, level: Level) -> Array:
        score = -self.xp.log(Level(level.above, level.below).hazard(self.xp))
        return self.location + self.scale * grown(self.xp, self.xi, score)

    def logpdf_at(self, x: Array) -> Array:
        xp, (inside, score) = self.xp, self._score(x)
        value = -xp.log(self.scale) - (1 + self.xi) * score - xp.exp(-score)
        return xp.where(inside, value, -math.inf)

    def support(self) -> tuple[Array, Array]:
        where, xi = self.xp.where, self.xi
        end = self.location - self.scale / where(xi == 0, 1.0, xi)
        return where(xi > 0, end, -math.inf), where(xi < 0, end, math.inf)

    def cumulant(self, order: int) -> Array:
        """Unless xi is near 0, it is a line in an exponential variable to the power −xi."""
        if not self.bound_to.certainly(self.xp.abs(self.xi) > _NEARLY_GUMBEL):
            return super().cumulant(order)
        power = self.make_bound(Weibull, shape=-1 / self.xi, scale=1.0).cumulant(order)
        value = (self.scale / self.xi) ** order * (power - (order == 1))
        return self.if_moment(order, value + self.location if order == 1 else value)

    def decay(self) -> Decay:
        return self.make_bound(GPD, xi=self.xi, scale=self.scale, threshold=0.0).decay()
