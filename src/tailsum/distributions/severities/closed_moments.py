"""Families whose moments have closed forms.

For a narrow law the raw moments agree in most of their digits, so their differences are noise. But
the second, third and fourth differences at 0 of K(t) = log E[X^t] can be had with all their digits,
and the cumulants follow from those with no cancellation. For a lognormal, only the second is not 0.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum_backends import Array, Backend

# The trapezoid rule in log u, for integrands that rise as u or faster and fall as exp(−u).
_SPACING = 1 / 4
_POINTS = np.exp(np.arange(-152, 17) * _SPACING)
# With a larger step than this share of the argument, plain differences keep 11 digits.
_SMALL_STEP = 1 / 8


class WithMoments(Severity):
    """A family of positive claims with closed forms for its moments, and for their two tails."""

    #: Known without the parameters, which spares a traced program the branch for infinite ones.
    all_moments: ClassVar[bool] = False
    stacks = True

    @abstractmethod
    def finite_moment(self, order: int) -> Array:
        """E[X^order] where it exists, and any finite number elsewhere."""

    @abstractmethod
    def moment_share(self, order: int, x: Array, upper: bool) -> Array:
        """The share of that moment above x, or up to it."""

    def cdf_at(self, x: Array) -> Array:
        return self.moment_share(0, x, False)

    def sf_at(self, x: Array) -> Array:
        return self.moment_share(0, x, True)

    def raw_moment(self, order: int) -> Array:
        return self.if_moment(order, self.finite_moment(order))

    def moment_above(self, order: int, x: Array) -> Array:
        return self.if_moment(order, self.finite_moment(order) * self.moment_share(order, x, True))

    def moment_below(self, order: int, x: Array) -> Array:
        if self.all_moments:
            return self.finite_moment(order) * self.moment_share(order, x, False)
        return self.bound_to.select(
            order * self.decay().index < 1,
            lambda: self.finite_moment(order) * self.moment_share(order, x, False),
            lambda: Severity.moment_below(self, order, x),
        )


class ByLogMoments(WithMoments):
    """A family whose moments have a closed form in their order."""

    @abstractmethod
    def log_moment_difference(self, order: int) -> Array:
        """The difference of K of this order, 2 to 4, at 0; any finite number if it is infinite."""

    def _over_variance(self, order: int) -> tuple[Array, Array]:
        """In units of the mean: the variance, and a cumulant over the variance^(order − 1)."""
        xp, logs = self.xp, [self.log_moment_difference(n) for n in range(2, order + 1)]
        variance = xp.expm1(logs[0])
        if order == 2:
            return variance, 1.0
        wide = variance > 1
        narrow = _if_narrow(*(xp.expm1(xp.where(wide, 1.0, log)) for log in logs))
        return variance, xp.where(
            wide, _if_wide(xp, *(xp.where(wide, log, 1.0) for log in logs)), narrow
        )

    def cumulant(self, order: int) -> Array:
        if order == 1:
            return self.raw_moment(1)
        mean, (v, ratio) = self.finite_moment(1), self._over_variance(order)
        return self.if_moment(order, mean * (mean * v) ** (order - 1) * ratio)

    def standardized(self, order: int) -> Array:
        v, ratio = self._over_variance(order)
        return self.if_moment(order, v ** (order / 2 - 1) * ratio)


def _if_narrow(v: Array, third: Array, fourth: Array = None) -> Array:
    """That ratio as the lognormal's, plus corrections. The arguments are exp(difference) − 1."""
    w = 1 + v
    lean = third * (w / v) ** 2
    if fourth is None:
        return v + 3 + lean * w
    cross = 4 * lean * w * (3 + v * (3 + v)) + lean**2 * v * w**2 * (6 + third * (4 + third))
    return 16 + v * (15 + v * (6 + v)) + cross + fourth * (1 + third) ** 4 * (w * w / v) ** 3


def _if_wide(xp: Any, second: Array, third: Array, fourth: Array = None) -> Array:
    """The same from raw moments, each divided in logs so that it cannot overflow on the way."""
    log_v = second + xp.log(-xp.expm1(-second))
    over = xp.exp(-log_v)
    cube = xp.exp(3 * second + third - 2 * log_v)
    if fourth is None:
        return cube - over * (3 + over)
    top = xp.exp(6 * second + 4 * third + fourth - 3 * log_v)
    return top - over * (4 * cube + 3 - over * (6 + 3 * over))


def difference_of_log(backend: Backend, order: int, x: Array, step: Array, gamma: bool) -> Array:
    """The forward difference of log Γ at x if `gamma`, else of −log; any finite number past a pole.

    Each is an integral over t > 0 of exp(−xt)/t, the first with a factor 1/(1 − exp(−t)), so a
    difference only multiplies the integrand by exp(−step t) − 1 (DLMF 5.9.12).
    """
    xp = backend.xp
    x, step = xp.broadcast_arrays(x, step)
    # The same points from the other end, so that the step is positive.
    sign, x = xp.sign(step) ** order, xp.where(step < 0, x + order * step, x)
    x, step = xp.where(x > 0, x, 1.0), xp.abs(step)
    t = backend.asarray(_POINTS.reshape((-1,) + (1,) * x.ndim)) / x
    terms = xp.exp(-x * t) * xp.expm1(-step * t) ** order
    integral = _SPACING * xp.sum(terms / -xp.expm1(-t) if gamma else terms, axis=0)
    function = backend.special.gammaln if gamma else lambda x: -xp.log(x)
    plain = sum(
        (-1) ** (order - j) * math.comb(order, j) * function(x + j * step) for j in range(order + 1)
    )
    return sign * xp.where(step < _SMALL_STEP * x, integral, plain)
