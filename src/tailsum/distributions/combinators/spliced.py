"""A body and a tail, joined at a threshold."""

from __future__ import annotations

import math
from collections.abc import Callable

from tailsum.core import cumulants
from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, PROPER_PROBABILITY, parameter, part
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.numerics.logs import log_add
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Spliced(Severity):
    """`tail` given X > `threshold`, with chance `tail_weight`; else `body` given the opposite."""

    body: Severity = part(Severity)
    tail: Severity = part(Severity)
    threshold: Array = parameter(NONNEGATIVE)
    tail_weight: Array = parameter(PROPER_PROBABILITY)

    def _validate(self) -> None:
        self._require_single("Spliced")
        at = self.threshold
        for law, upper, wanted in (self.body, False, "body below"), (self.tail, True, "tail above"):
            some = law._log_chance(at, upper) > -math.inf
            require(self._backend, some, at, f"threshold must have some of {wanted} it")

    def _pieces(self) -> tuple[Truncated, Truncated]:
        if "_truncated" not in self.__dict__:
            self.__dict__["_truncated"] = (
                self._as(Truncated, severity=self.body, lower=None, upper=self.threshold),
                self._as(Truncated, severity=self.tail, lower=self.threshold, upper=None),
            )
        pieces: tuple[Truncated, Truncated] = self.__dict__["_truncated"]
        return pieces

    def _average(self, quantity: Callable[[Severity], Array]) -> Array:
        body, tail = map(quantity, self._pieces())
        return (1 - self.tail_weight) * body + self.tail_weight * tail

    def _sides(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is in the tail, and x held to each side of the threshold."""
        beyond, where = x > self.threshold, self._xp.where
        return beyond, where(beyond, self.threshold, x), where(beyond, x, self.threshold)

    def _cdf(self, x: Array) -> Array:
        (beyond, low, high), (body, tail), weight = self._sides(x), self._pieces(), self.tail_weight

        def in_tail() -> Array:
            above = weight * tail._sf(high)
            return self._backend.select(
                above < 0.5, lambda: 1 - above, lambda: (1 - weight) + weight * tail._cdf(high)
            )

        return self._backend.select(beyond, in_tail, lambda: (1 - weight) * body._cdf(low))

    def _sf(self, x: Array) -> Array:
        (beyond, low, high), (body, tail), weight = self._sides(x), self._pieces(), self.tail_weight
        return self._backend.select(
            beyond, lambda: weight * tail._sf(high), lambda: weight + (1 - weight) * body._sf(low)
        )

    def _pmf(self, x: Array) -> Array:
        return self._average(lambda piece: piece._pmf(x))

    def _log_average(self, log: Callable[[Severity], Array]) -> Array:
        xp, (body, tail), weight = self._xp, map(log, self._pieces()), self.tail_weight
        return log_add(xp, xp.log1p(-weight) + body, xp.log(weight) + tail)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._log_average(lambda piece: piece._log_chance(x, upper))

    def _between(self, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece._between(low, high))

    def _log_between(self, low: Array, high: Array) -> Array:
        return self._log_average(lambda piece: piece._log_between(low, high))

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece._moment_between(order, low, high))

    def _logpdf(self, x: Array) -> Array:
        xp, (body, tail), weight = self._xp, self._pieces(), self.tail_weight
        beyond, low, high = self._sides(x)
        return xp.where(
            beyond, xp.log(weight) + tail._logpdf(high), xp.log1p(-weight) + body._logpdf(low)
        )

    def _invert(self, level: Level) -> Array:
        xp, weight, (body, tail) = self._xp, self.tail_weight, self._pieces()
        rest = 1 - weight
        past = xp.where(level.upper, weight - level.above, level.below - rest)
        beyond = ~level.reaches(xp, rest, weight)

        def in_body() -> Array:
            below, above = (
                xp.where(beyond, 0.5, level.below / rest),
                xp.where(beyond, 0.5, -past / rest),
            )
            return body._invert_closed(level.carried(xp, below, above, 1 / rest))

        def in_tail() -> Array:
            below, above = (
                xp.where(beyond, chance / weight, 0.5) for chance in (past, level.above)
            )
            return tail._invert(level.carried(xp, below, above, 1 / weight))

        return self._backend.select(beyond, in_tail, in_body)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._average(lambda piece: piece._moment_above(order, x))

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda piece: piece._moment_below(order, x))

    def _raw_moment(self, order: int) -> Array:
        return self._average(lambda piece: piece._raw_moment(order))

    def _cumulant(self, order: int) -> Array:
        each = [[piece._cumulant(j + 1) for j in range(order)] for piece in self._pieces()]
        return cumulants.of_mixture(self._xp, [1 - self.tail_weight, self.tail_weight], each)

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece._integral(function, low, high))

    def _decay(self) -> Decay:
        return self.tail._decay()

    def _support(self) -> tuple[Array, Array]:
        return self.body._support()[0], self.tail._support()[1]

    def _atoms(self) -> tuple[Array, Array]:
        concat, weight = self._xp.concat, self.tail_weight
        (low, low_chances), (high, high_chances) = (piece._atoms() for piece in self._pieces())
        return concat([low, high]), concat([(1 - weight) * low_chances, weight * high_chances])

    @property
    def _discrete(self) -> bool:
        return self.body._discrete and self.tail._discrete

    def _joined(self, low: Array, high: Array) -> Array:
        xp, at = self._xp, self.threshold
        return xp.concat([xp.minimum(low, at), at[None], xp.maximum(high, at)])

    def _kinks(self) -> Array:
        return self._joined(self.body._kinks(), self.tail._kinks())

    def _landmarks(self, level: Level) -> Array:
        return self._joined(*(piece._landmarks(level) for piece in self._pieces()))
