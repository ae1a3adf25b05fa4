"""Severities that keep part of another's mass, or add some at zero."""

from __future__ import annotations

import math

from tailsum.core import cumulants
from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import PROBABILITY, parameter, part
from tailsum.distributions.numerics.logs import log_add, log_of
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class ZeroInflated(Severity):
    """A claim of zero with chance `p0`, and otherwise one from `severity`.

    Parameters
    ----------
    severity : Severity
        The distribution of the other claims, which must not be negative.
    p0 : float or array
        The chance that a claim is replaced by zero, from 0 to 1.

    Examples
    --------
    >>> print(ts.ZeroInflated(ts.Exponential(100), 0.3).mean().round(6))
    70.0
    """

    severity: Severity = part(Severity)
    p0: Array = parameter(PROBABILITY)

    def validate(self) -> None:
        self.require_single("ZeroInflated")
        self.severity.require_not_negative("ZeroInflated")
        require(self.bound_to, self.p0 < 1, self.p0, "p0 must be below 1")

    def cdf_at(self, x: Array) -> Array:
        return self.xp.where(x < 0, 0.0, self.p0 + (1 - self.p0) * self.severity.cdf_at(x))

    def sf_at(self, x: Array) -> Array:
        return self.xp.where(x < 0, 1.0, (1 - self.p0) * self.severity.sf_at(x))

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp = self.xp
        value = xp.log1p(-self.p0) + self.severity.log_chance(x, upper)
        if upper:
            return xp.where(x < 0, 0.0, value)
        return xp.where(x < 0, -math.inf, log_add(xp, log_of(xp, self.p0), value))

    def _zero_between(self, low: Array, high: Array) -> Array:
        return self.xp.where((low < 0) & (high >= 0), self.p0, 0.0)

    def chance_between(self, low: Array, high: Array) -> Array:
        return self._zero_between(low, high) + (1 - self.p0) * self.severity.chance_between(
            low, high
        )

    def log_between(self, low: Array, high: Array) -> Array:
        xp, rest = self.xp, self.xp.log1p(-self.p0) + self.severity.log_between(low, high)
        return log_add(xp, log_of(xp, self._zero_between(low, high)), rest)

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return (1 - self.p0) * self.severity.moment_between(order, low, high)

    def pmf_at(self, x: Array) -> Array:
        return self.xp.where(x == 0, self.p0, 0.0) + (1 - self.p0) * self.severity.pmf_at(x)

    def logpdf_at(self, x: Array) -> Array:
        return self.xp.log1p(-self.p0) + self.severity.logpdf_at(x)

    def invert(self, level: Level) -> Array:
        xp, rest = self.xp, 1 - self.p0
        zero = level.reaches(xp, self.p0, rest) & (self.p0 > 0)
        past = xp.where(level.upper, rest - level.above, level.below - self.p0)
        below, above = (xp.where(zero, 0.5, chance / rest) for chance in (past, level.above))
        return xp.where(zero, 0.0, self.severity.invert(level.carried(xp, below, above, 1 / rest)))

    def support(self) -> tuple[Array, Array]:
        low, high = self.severity.support()
        return self.xp.where(self.p0 > 0, 0.0, low), high

    def decay(self) -> Decay:
        return self.severity.decay()

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, counted = self.xp, (low < 0) & (high >= 0) & (self.p0 > 0)
        at_zero = xp.where(
            counted, self.p0 * function(xp.where(xp.any(counted), 0.0, self.p0 + 1)), 0.0
        )
        return at_zero + (1 - self.p0) * self.severity.integral(function, low, high)

    def moment_above(self, order: int, x: Array) -> Array:
        return (1 - self.p0) * self.severity.moment_above(order, x)

    def moment_below(self, order: int, x: Array) -> Array:
        return (1 - self.p0) * self.severity.moment_below(order, x)

    def stop_loss_at(self, x: Array) -> Array:
        return (1 - self.p0) * self.severity.stop_loss_at(x) - self.p0 * self.xp.where(
            x < 0, x, 0.0
        )

    def raw_moment(self, order: int) -> Array:
        return (1 - self.p0) * self.severity.raw_moment(order)

    def cumulant(self, order: int) -> Array:
        own = [self.severity.cumulant(j + 1) for j in range(order)]
        return cumulants.of_mixture(self.xp, [self.p0, 1 - self.p0], [[0 * self.p0] * order, own])

    def atoms(self) -> tuple[Array, Array]:
        concat, (values, chances) = self.xp.concat, self.severity.atoms()
        return concat([self.bound_to.zeros(1), values]), concat(
            [self.p0[None], (1 - self.p0) * chances]
        )

    @property
    def discrete(self) -> bool:
        return self.severity.discrete

    def kinks(self) -> Array:
        return self.severity.kinks()

    def landmarks(self, level: Level) -> Array:
        return self.severity.landmarks(level)
