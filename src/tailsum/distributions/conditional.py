"""Severities that keep part of another's mass, or add some at zero."""

from __future__ import annotations

import math

from tailsum._checks import require
from tailsum.distributions import cumulants
from tailsum.distributions.levels import Level
from tailsum.distributions.logs import (
    log_add,
    log_of,
)
from tailsum.distributions.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import PROBABILITY, REAL, parameter, part, remembered
from tailsum_backends import Array


class Truncated(Severity):
    """`severity`, given that a claim is above `lower` and at most `upper`."""

    severity: Severity = part(Severity)
    lower: Array = parameter(REAL, default=None)
    upper: Array = parameter(REAL, default=None)

    def _validate(self) -> None:
        self._require_single("Truncated")
        kept = self._kept()
        require(self._backend, kept > 0, kept, "the chance between lower and upper must be above 0")

    def _ends(self) -> tuple[Array, Array]:
        lower = self._infinity(-1) if self.lower is None else self.lower
        return lower, self._infinity() if self.upper is None else self.upper

    def _kept(self) -> Array:
        return self._chance()[0]

    @remembered
    def _chance(self) -> tuple[Array]:
        return (self.severity._between(*self._ends()),)

    def _between(self, low: Array, high: Array) -> Array:
        return self.severity._between(self._held(low), self._held(high)) / self._kept()

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        return (
            self.severity._moment_between(order, self._held(low), self._held(high)) / self._kept()
        )

    def _held(self, x: Array) -> Array:
        where, (lower, upper) = self._xp.where, self._ends()
        return where(x <= lower, lower, where(x >= upper, upper, x))

    def _keeps(self, x: Array) -> Array:
        lower, upper = self._ends()
        return (x > lower) & (x <= upper)

    def _cdf(self, x: Array) -> Array:
        below = self.severity._between(self._ends()[0], self._held(x)) / self._kept()
        return self._backend.select(below > 0.75, lambda: 1 - self._sf(x), lambda: below)

    def _sf(self, x: Array) -> Array:
        above = self.severity._between(self._held(x), self._ends()[1]) / self._kept()
        return self._xp.where(above > 1, 1.0, above)

    def _log_within(self, low: Array | None, high: Array | None) -> Array:
        """The log of the severity's chance between two amounts. None stands for no bound."""
        if low is None or high is None:
            end = low if high is None else high
            return self.severity._log_anywhere(
                self._ends()[0] if end is None else end, high is None
            )
        return self.severity._log_between(low, high)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        ends = (self._held(x), self.upper) if upper else (self.lower, self._held(x))
        return self._log_within(*ends) - self._log_within(self.lower, self.upper)

    def _pmf(self, x: Array) -> Array:
        return self._xp.where(self._keeps(x), self.severity._pmf(x) / self._kept(), 0.0)

    def _logpdf(self, x: Array) -> Array:
        value = self.severity._logpdf(self._held(x)) - self._log_within(self.lower, self.upper)
        return self._xp.where(self._held(x) == x, value, -math.inf)

    def _invert(self, level: Level) -> Array:
        xp, inner, kept, (lower, upper) = self._xp, self.severity, self._kept(), self._ends()
        before, after = inner._cdf_anywhere(lower), inner._sf_anywhere(upper)
        below, above = before + kept * level.below, after + kept * level.above
        slack = kept * (level.below_slack + level.above_slack)
        x = inner._invert(
            Level(below, above, kept * level.below_slack, xp.minimum(slack, 1e-3 * above))
        )
        low, high = self._support()
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def _support(self) -> tuple[Array, Array]:
        xp, inner, (lower, upper) = self._xp, self.severity, self._ends()
        low, high = map(self._held, inner._support())
        values, chances = self._atoms()
        if not values.shape[0]:
            return low, high
        # An end that falls in a gap moves to the nearest atom.
        first = xp.min(xp.where(chances > 0, values, high))
        last = xp.max(xp.where(chances > 0, values, low))
        below = inner._between(lower, first) - inner._anywhere(inner._pmf, first, 0.0, 0.0)
        empty_below = below <= 1e-14 * inner._between(lower, first)
        return xp.where(empty_below, first, low), xp.where(
            inner._between(last, upper) > 0, high, last
        )

    def _decay(self) -> Decay:
        xp, inner, top = self._xp, self.severity, self._support()[1]
        cut = inner._sf_anywhere(self._ends()[1]) > 0
        ending = self._decays(
            xp.where(
                self._anywhere(self._pmf, top, 0.0, 0.0) > 0, -math.inf, self._backend.asarray(-1.0)
            )
        )
        return Decay(*(xp.where(cut, *pair) for pair in zip(ending, inner._decay(), strict=True)))

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        return self.severity._integral(function, self._held(low), self._held(high)) / self._kept()

    def _moment_above(self, order: int, x: Array) -> Array:
        return self.severity._moment_between(order, self._held(x), self._ends()[1]) / self._kept()

    def _moment_below(self, order: int, x: Array) -> Array:
        return self.severity._moment_between(order, self._ends()[0], self._held(x)) / self._kept()

    def _raw_moment(self, order: int) -> Array:
        return self.severity._moment_between(order, *self._ends()) / self._kept()

    def _atoms(self) -> tuple[Array, Array]:
        values, chances = self.severity._atoms()
        return values, self._xp.where(self._keeps(values), chances / self._kept(), 0.0)

    @property
    def _discrete(self) -> bool:
        return self.severity._discrete

    def _kinks(self) -> Array:
        return self._xp.concat(
            [self._held(self.severity._kinks()), self._xp.stack(self._support())]
        )

    def _landmarks(self, level: Level) -> Array:
        # A range far in the tail lies beyond all the severity's own landmarks.
        return self._xp.concat(
            [self._held(self.severity._landmarks(level)), super()._landmarks(level)]
        )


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

    def _pmf(self, x: Array) -> Array:
        return self._xp.where(x == 0, self.p0, 0.0) + (1 - self.p0) * self.severity._pmf(x)

    def _logpdf(self, x: Array) -> Array:
        return self._xp.log1p(-self.p0) + self.severity._logpdf(x)

    def _invert(self, level: Level) -> Array:
        xp, rest = self._xp, 1 - self.p0
        zero = level.reaches(xp, self.p0, rest) & (self.p0 > 0)
        past = xp.where(level.upper, rest - level.above, level.below - self.p0)
        below, above = (xp.where(zero, 0.5, chance / rest) for chance in (past, level.above))
        slack = xp.where(level.upper, level.above_slack + 0 * past, level.below_slack) / rest
        return xp.where(zero, 0.0, self.severity._invert(Level(below, above, slack, slack)))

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
