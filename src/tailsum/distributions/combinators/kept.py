"""The part of a severity between two amounts, from the severity's own tails and moments."""

from __future__ import annotations

import math
from typing import ClassVar

from tailsum.core.levels import Level
from tailsum.core.values import REAL, parameter, part, remembered
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severities.by_density import FAINT
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Kept(Severity):
    """`Truncated`, where the chance that is kept has its digits. It is bound, and unchecked."""

    _name_in_files: ClassVar[None] = None
    severity: Severity = part(Severity)
    lower: Array = parameter(REAL, default=None)
    upper: Array = parameter(REAL, default=None)

    def _ends(self) -> tuple[Array, Array]:
        lower = self._infinity(-1) if self.lower is None else self.lower
        return lower, self._infinity() if self.upper is None else self.upper

    def _kept(self) -> Array:
        return self._chance()[0]

    @remembered
    def _chance(self) -> tuple[Array]:
        return (self._within(self.lower, self.upper),)

    def _within(self, low: Array | None, high: Array | None) -> Array:
        """The severity's chance between two amounts. None stands for no bound."""
        if high is None:
            return self.severity._sf_anywhere(self._infinity(-1) if low is None else low)
        if low is None:
            return self.severity._cdf_anywhere(high)
        return self.severity._between(low, high)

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
        below = self._within(self.lower, self._held(x)) / self._kept()
        return self._backend.select(below > 0.75, lambda: 1 - self._sf(x), lambda: below)

    def _sf(self, x: Array) -> Array:
        above = self._within(self._held(x), self.upper) / self._kept()
        return at_most_one(self._xp, above)

    def _log_within(self, low: Array | None, high: Array | None) -> Array:
        if high is None:
            return self.severity._log_anywhere(self._infinity(-1) if low is None else low, True)
        if low is None:
            return self.severity._log_anywhere(high, False)
        return self.severity._log_between(low, high)

    @remembered
    def _log_kept(self) -> tuple[Array]:
        return (self._log_within(self.lower, self.upper),)

    def _log_between(self, low: Array, high: Array) -> Array:
        return self._log_within(self._held(low), self._held(high)) - self._log_kept()[0]

    def _log_chance(self, x: Array, upper: bool) -> Array:
        ends = (self._held(x), self.upper) if upper else (self.lower, self._held(x))
        return self._log_within(*ends) - self._log_kept()[0]

    def _pmf(self, x: Array) -> Array:
        mass = self.severity._pmf(x)
        return self._xp.where(self._keeps(x) & (mass > 0), mass / self._kept(), 0.0)

    def _logpdf(self, x: Array) -> Array:
        value = self.severity._logpdf(self._held(x)) - self._log_kept()[0]
        return self._xp.where(self._held(x) == x, value, -math.inf)

    def _invert(self, level: Level) -> Array:
        xp, inner, kept, (lower, upper) = self._xp, self.severity, self._kept(), self._ends()
        before, after = inner._cdf_anywhere(lower), inner._sf_anywhere(upper)
        below, above = before + kept * level.below, after + kept * level.above
        x = inner._invert(level.carried(xp, below, above, kept))
        low, high = self._support()
        return xp.where(x < low, low, xp.where(x > high, high, x))

    @remembered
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

    @remembered
    def _decay(self) -> Decay:
        xp, inner, top = self._xp, self.severity, self._support()[1]
        cut = inner._support()[1] > self._ends()[1]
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

    def _cumulant(self, order: int) -> Array:
        return self._cumulant_from_raw_if_wide(order)

    @remembered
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


class KeptInLogs(Kept):
    """The same for a chance that is not known, as under `jax.jit`.

    Tails and density hold wherever the range may be. Where the chance underflows, the rest is NaN.
    """

    def _kept(self) -> Array:
        return self._xp.where(super()._kept() > FAINT, super()._kept(), math.nan)

    def _cdf(self, x: Array) -> Array:
        return self._xp.exp(self._log_chance(x, False))

    def _sf(self, x: Array) -> Array:
        return self._xp.exp(self._log_chance(x, True))

    def _invert(self, level: Level) -> Array:
        return super()._invert(level) + 0 * self._kept()
