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
    """A claim of zero with chance `p0`, and otherwise one from `severity`."""

    severity: Severity = part(Severity)
    p0: Array = parameter(PROBABILITY)

    def _validate(self) -> None:
        self._require_single("ZeroInflated")
        self.severity._require_not_negative("ZeroInflated")
        require(self._backend, self.p0 < 1, self.p0, "p0 must be below 1")

    def _cdf(self, x: Array) -> Array:
        return self._xp.where(x < 0, 0.0, self.p0 + (1 - self.p0) * self.severity._cdf(x))

    def _sf(self, x: Array) -> Array:
        return self._xp.where(x < 0, 1.0, (1 - self.p0) * self.severity._sf(x))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        xp = self._xp
        value = xp.log1p(-self.p0) + self.severity._log_chance(x, upper)
        if upper:
            return xp.where(x < 0, 0.0, value)
        return xp.where(x < 0, -math.inf, log_add(xp, log_of(xp, self.p0), value))

    def _zero_between(self, low: Array, high: Array) -> Array:
        return self._xp.where((low < 0) & (high >= 0), self.p0, 0.0)

    def _between(self, low: Array, high: Array) -> Array:
        return self._zero_between(low, high) + (1 - self.p0) * self.severity._between(low, high)

    def _log_between(self, low: Array, high: Array) -> Array:
        xp, rest = self._xp, self._xp.log1p(-self.p0) + self.severity._log_between(low, high)
        return log_add(xp, log_of(xp, self._zero_between(low, high)), rest)

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        return (1 - self.p0) * self.severity._moment_between(order, low, high)

    def _pmf(self, x: Array) -> Array:
        return self._xp.where(x == 0, self.p0, 0.0) + (1 - self.p0) * self.severity._pmf(x)

    def _logpdf(self, x: Array) -> Array:
        return self._xp.log1p(-self.p0) + self.severity._logpdf(x)

    def _invert(self, level: Level) -> Array:
        xp, rest = self._xp, 1 - self.p0
        zero = level.reaches(xp, self.p0, rest) & (self.p0 > 0)
        past = xp.where(level.upper, rest - level.above, level.below - self.p0)
        below, above = (xp.where(zero, 0.5, chance / rest) for chance in (past, level.above))
        return xp.where(zero, 0.0, self.severity._invert(level.carried(xp, below, above, 1 / rest)))

    def _support(self) -> tuple[Array, Array]:
        low, high = self.severity._support()
        return self._xp.where(self.p0 > 0, 0.0, low), high

    def _decay(self) -> Decay:
        return self.severity._decay()

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, counted = self._xp, (low < 0) & (high >= 0) & (self.p0 > 0)
        at_zero = xp.where(
            counted, self.p0 * function(xp.where(xp.any(counted), 0.0, self.p0 + 1)), 0.0
        )
        return at_zero + (1 - self.p0) * self.severity._integral(function, low, high)

    def _moment_above(self, order: int, x: Array) -> Array:
        return (1 - self.p0) * self.severity._moment_above(order, x)

    def _moment_below(self, order: int, x: Array) -> Array:
        return (1 - self.p0) * self.severity._moment_below(order, x)

    def _stop_loss(self, x: Array) -> Array:
        return (1 - self.p0) * self.severity._stop_loss(x) - self.p0 * self._xp.where(x < 0, x, 0.0)

    def _raw_moment(self, order: int) -> Array:
        return (1 - self.p0) * self.severity._raw_moment(order)

    def _cumulant(self, order: int) -> Array:
        own = [self.severity._cumulant(j + 1) for j in range(order)]
        return cumulants.of_mixture(self._xp, [self.p0, 1 - self.p0], [[0 * self.p0] * order, own])

    def _atoms(self) -> tuple[Array, Array]:
        concat, (values, chances) = self._xp.concat, self.severity._atoms()
        return concat([self._backend.zeros(1), values]), concat(
            [self.p0[None], (1 - self.p0) * chances]
        )

    @property
    def _discrete(self) -> bool:
        return self.severity._discrete

    def _kinks(self) -> Array:
        return self.severity._kinks()

    def _landmarks(self, level: Level) -> Array:
        return self.severity._landmarks(level)
