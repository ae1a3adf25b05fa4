"""A body and a tail, joined at a threshold."""

from __future__ import annotations

from tailsum._checks import require
from tailsum.distributions.conditional import Truncated
from tailsum.distributions.levels import Level
from tailsum.distributions.logs import (
    log_add,
)
from tailsum.distributions.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import NONNEGATIVE, PROPER_PROBABILITY, parameter, part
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
        require(
            self._backend, self.body._cdf(at) > 0, at, "threshold must have some of body below it"
        )
        require(
            self._backend, self.tail._sf(at) > 0, at, "threshold must have some of tail above it"
        )

    def _factors(self) -> tuple[Array, Array]:
        """What the chances of the body and of the tail are multiplied by."""
        weight, at = self.tail_weight, self.threshold
        return (1 - weight) / self.body._cdf(at), weight / self.tail._sf(at)

    def _sides(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is in the tail, and x held to each side of the threshold."""
        beyond, where = x > self.threshold, self._xp.where
        return beyond, where(beyond, self.threshold, x), where(beyond, x, self.threshold)

    def _cdf(self, x: Array) -> Array:
        beyond, low, high = self._sides(x)
        body, tail = self._factors()

        def in_tail() -> Array:
            above = tail * self.tail._sf(high)
            below = (1 - self.tail_weight) + tail * self.tail._between(self.threshold, high)
            return self._xp.where(above < 0.5, 1 - above, below)

        return self._backend.select(beyond, in_tail, lambda: body * self.body._cdf(low))

    def _sf(self, x: Array) -> Array:
        beyond, low, high = self._sides(x)
        body, tail = self._factors()

        def in_body() -> Array:
            above = self.tail_weight + body * self.body._between(low, self.threshold)
            return self._xp.clip(above, max=1.0)

        return self._backend.select(beyond, lambda: tail * self.tail._sf(high), in_body)

    def _pmf(self, x: Array) -> Array:
        body, tail = self._factors()
        return self._xp.where(
            x > self.threshold, tail * self.tail._pmf(x), body * self.body._pmf(x)
        )

    def _pieces(self) -> tuple[Truncated, Truncated]:
        at = self.threshold
        return (
            self._as(Truncated, severity=self.body, lower=None, upper=at),
            self._as(Truncated, severity=self.tail, lower=at, upper=None),
        )

    def _log_chance(self, x: Array, upper: bool) -> Array:
        xp, (body, tail), weight = self._xp, self._pieces(), self.tail_weight
        below = xp.log1p(-weight) + body._log_chance(x, upper)
        return log_add(xp, below, xp.log(weight) + tail._log_chance(x, upper))

    def _logpdf(self, x: Array) -> Array:
        xp, (body, tail), weight = self._xp, self._pieces(), self.tail_weight
        beyond, low, high = self._sides(x)
        return xp.where(
            beyond, xp.log(weight) + tail._logpdf(high), xp.log1p(-weight) + body._logpdf(low)
        )

    def _invert(self, level: Level) -> Array:
        xp, weight, at = self._xp, self.tail_weight, self.threshold
        body, tail = self._factors()
        past = xp.where(level.upper, weight - level.above, level.below - (1 - weight))
        slack = xp.where(
            level.upper, *(self._backend.asarray(s) for s in (level.above_slack, level.below_slack))
        )
        beyond = past > slack

        def in_body() -> Array:
            below = xp.minimum(level.below / body, self.body._cdf(at))
            above = self.body._sf(at) + xp.clip(-past, min=0.0) / body
            inner = Level(below, above, slack / body, slack / body)
            return xp.minimum(self.body._invert_closed(inner), at)

        def in_tail() -> Array:
            below = self.tail._cdf(at) + xp.where(beyond, past, weight / 2) / tail
            above = xp.where(beyond, level.above, weight / 2) / tail
            inner = Level(below, above, slack / tail, slack / tail)
            return xp.maximum(self.tail._invert(inner), at)

        return self._backend.select(beyond, in_tail, in_body)

    def _moment_above(self, order: int, x: Array) -> Array:
        _, low, high = self._sides(x)
        body, tail = self._factors()
        within = self.body._moment_between(order, low, self.threshold)
        return body * within + tail * self.tail._moment_above(order, high)

    def _moment_below(self, order: int, x: Array) -> Array:
        _, low, high = self._sides(x)
        body, tail = self._factors()
        within = self.tail._moment_between(order, self.threshold, high)
        return body * self.body._moment_below(order, low) + tail * within

    def _raw_moment(self, order: int) -> Array:
        body, tail = self._factors()
        below = self.body._moment_below(order, self.threshold)
        return body * below + tail * self.tail._moment_above(order, self.threshold)

    def _cumulant(self, order: int) -> Array:
        return self._cumulant_from_raw(order)

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, (body, tail), at = self._xp, self._factors(), self.threshold
        below = self.body._integral(function, low, xp.minimum(high, at))
        return body * below + tail * self.tail._integral(function, xp.maximum(low, at), high)

    def _decay(self) -> Decay:
        return self.tail._decay()

    def _support(self) -> tuple[Array, Array]:
        return self.body._support()[0], self.tail._support()[1]

    def _atoms(self) -> tuple[Array, Array]:
        xp, at = self._xp, self.threshold
        body, tail = self._factors()
        (low, low_chances), (high, high_chances) = self.body._atoms(), self.tail._atoms()
        chances = [
            xp.where(low <= at, body * low_chances, 0.0),
            xp.where(high > at, tail * high_chances, 0.0),
        ]
        return xp.concat([low, high]), xp.concat(chances)

    @property
    def _discrete(self) -> bool:
        return self.body._discrete and self.tail._discrete

    def _joined(self, low: Array, high: Array) -> Array:
        xp, at = self._xp, self.threshold
        return xp.concat([xp.minimum(low, at), at[None], xp.maximum(high, at)])

    def _kinks(self) -> Array:
        return self._joined(self.body._kinks(), self.tail._kinks())

    def _landmarks(self, level: Level) -> Array:
        return self._joined(self.body._landmarks(level), self.tail._landmarks(level))
