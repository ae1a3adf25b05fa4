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

_CLEAR_OF_UNDERFLOW = 1e-30


class Kept(Severity):
    """`Truncated`, where the chance that is kept has its digits. It is bound, and unchecked."""

    name_in_files: ClassVar[None] = None
    severity: Severity = part(Severity)
    lower: Array = parameter(REAL, default=None)
    upper: Array = parameter(REAL, default=None)

    def range_ends(self) -> tuple[Array, Array]:
        lower = self.infinity(-1) if self.lower is None else self.lower
        return lower, self.infinity() if self.upper is None else self.upper

    def kept_chance(self) -> Array:
        return self._chance()[0]

    @remembered
    def _chance(self) -> tuple[Array]:
        return (self._within(self.lower, self.upper),)

    def _within(self, low: Array | None, high: Array | None) -> Array:
        """The severity's chance between two amounts. None stands for no bound."""
        if high is None:
            return self.severity.sf_anywhere(self.infinity(-1) if low is None else low)
        if low is None:
            return self.severity.cdf_anywhere(high)
        return self.severity.chance_between(low, high)

    def chance_between(self, low: Array, high: Array) -> Array:
        return (
            self.severity.chance_between(self.held_in_range(low), self.held_in_range(high))
            / self.kept_chance()
        )

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return (
            self.severity.moment_between(order, self.held_in_range(low), self.held_in_range(high))
            / self.kept_chance()
        )

    def held_in_range(self, x: Array) -> Array:
        where, (lower, upper) = self.xp.where, self.range_ends()
        return where(x <= lower, lower, where(x >= upper, upper, x))

    def keeps(self, x: Array) -> Array:
        lower, upper = self.range_ends()
        return (x > lower) & (x <= upper)

    def cdf_at(self, x: Array) -> Array:
        below = self._within(self.lower, self.held_in_range(x)) / self.kept_chance()
        return self.bound_to.select(below > 0.75, lambda: 1 - self.sf_at(x), lambda: below)

    def sf_at(self, x: Array) -> Array:
        above = self._within(self.held_in_range(x), self.upper) / self.kept_chance()
        return at_most_one(self.xp, above)

    def _log_within(self, low: Array | None, high: Array | None) -> Array:
        if high is None:
            return self.severity.log_anywhere(self.infinity(-1) if low is None else low, True)
        if low is None:
            return self.severity.log_anywhere(high, False)
        return self.severity.log_between(low, high)

    @remembered
    def _log_kept(self) -> tuple[Array]:
        return (self._log_within(self.lower, self.upper),)

    def log_between(self, low: Array, high: Array) -> Array:
        return (
            self._log_within(self.held_in_range(low), self.held_in_range(high))
            - self._log_kept()[0]
        )

    def log_chance(self, x: Array, upper: bool) -> Array:
        ends = (self.held_in_range(x), self.upper) if upper else (self.lower, self.held_in_range(x))

        def in_logs() -> Array:
            return self._log_within(*ends) - self._log_kept()[0]

        if upper or self.lower is None or type(self) is not Kept:
            return in_logs()
        # Just past the lower end a difference is mostly rounding, so it must be the one of `cdf`.
        plain = (below := self.cdf_at(x)) > _CLEAR_OF_UNDERFLOW
        return self.bound_to.select(
            plain, lambda: self.xp.log(self.xp.where(plain, below, 1.0)), in_logs
        )

    def pmf_at(self, x: Array) -> Array:
        mass = self.severity.pmf_at(x)
        return self.xp.where(self.keeps(x) & (mass > 0), mass / self.kept_chance(), 0.0)

    def logpdf_at(self, x: Array) -> Array:
        value = self.severity.logpdf_at(self.held_in_range(x)) - self._log_kept()[0]
        return self.xp.where(self.held_in_range(x) == x, value, -math.inf)

    def invert(self, level: Level) -> Array:
        xp, inner, kept, (lower, upper) = (
            self.xp,
            self.severity,
            self.kept_chance(),
            self.range_ends(),
        )
        before, after = inner.cdf_anywhere(lower), inner.sf_anywhere(upper)
        below, above = before + kept * level.below, after + kept * level.above
        x = inner.invert(level.carried(xp, below, above, kept))
        low, high = self.support()
        return xp.where(x < low, low, xp.where(x > high, high, x))

    @remembered
    def support(self) -> tuple[Array, Array]:
        xp, inner, (lower, upper) = self.xp, self.severity, self.range_ends()
        low, high = map(self.held_in_range, inner.support())
        values, chances = self.atoms()
        if not values.shape[0]:
            return low, high
        # An end that falls in a gap moves to the nearest atom.
        first = xp.min(xp.where(chances > 0, values, high))
        last = xp.max(xp.where(chances > 0, values, low))
        below = inner.chance_between(lower, first) - inner.anywhere(inner.pmf_at, first, 0.0, 0.0)
        empty_below = below <= 1e-14 * inner.chance_between(lower, first)
        return xp.where(empty_below, first, low), xp.where(
            inner.chance_between(last, upper) > 0, high, last
        )

    @remembered
    def decay(self) -> Decay:
        xp, inner, top = self.xp, self.severity, self.support()[1]
        cut = inner.support()[1] > self.range_ends()[1]
        ending = self.make_decay(
            xp.where(
                self.anywhere(self.pmf_at, top, 0.0, 0.0) > 0,
                -math.inf,
                self.bound_to.asarray(-1.0),
            )
        )
        return Decay(*(xp.where(cut, *pair) for pair in zip(ending, inner.decay(), strict=True)))

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return (
            self.severity.integral(function, self.held_in_range(low), self.held_in_range(high))
            / self.kept_chance()
        )

    def moment_above(self, order: int, x: Array) -> Array:
        return (
            self.severity.moment_between(order, self.held_in_range(x), self.range_ends()[1])
            / self.kept_chance()
        )

    def moment_below(self, order: int, x: Array) -> Array:
        return (
            self.severity.moment_between(order, self.range_ends()[0], self.held_in_range(x))
            / self.kept_chance()
        )

    def raw_moment(self, order: int) -> Array:
        return self.severity.moment_between(order, *self.range_ends()) / self.kept_chance()

    def cumulant(self, order: int) -> Array:
        return self.cumulant_from_raw_if_wide(order)

    @remembered
    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.severity.atoms()
        if not values.shape[0]:  # the ends may be batches
            return values, chances
        return values, self.xp.where(self.keeps(values), chances / self.kept_chance(), 0.0)

    @property
    def discrete(self) -> bool:
        return self.severity.discrete

    def kinks(self) -> Array:
        return self.xp.concat(
            [self.held_in_range(self.severity.kinks()), self.xp.stack(self.support())]
        )

    def landmarks(self, level: Level) -> Array:
        # A range far in the tail lies beyond all the severity's own landmarks.
        return self.xp.concat(
            [self.held_in_range(self.severity.landmarks(level)), super().landmarks(level)]
        )


class KeptInLogs(Kept):
    """The same for a chance that is not known, as under `jax.jit`.

    Tails and density hold wherever the range may be. Where the chance underflows, the rest is NaN.
    """

    def kept_chance(self) -> Array:
        return self.xp.where(super().kept_chance() > FAINT, super().kept_chance(), math.nan)

    def cdf_at(self, x: Array) -> Array:
        return self.xp.exp(self.log_chance(x, False))

    def sf_at(self, x: Array) -> Array:
        return self.xp.exp(self.log_chance(x, True))

    def invert(self, level: Level) -> Array:
        return super().invert(level) + 0 * self.kept_chance()
