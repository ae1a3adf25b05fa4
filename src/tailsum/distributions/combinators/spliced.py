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
    """`tail` given X > `threshold`, with chance `tail_weight`; else `body` given the opposite.

    Parameters
    ----------
    body : Severity
        The distribution that shapes the claims up to the threshold.
    tail : Severity
        The distribution that shapes the claims above it.
    threshold : float
        The amount at which the two meet.
    tail_weight : float
        The chance of a claim above the threshold, above 0 and below 1.

    Examples
    --------
    >>> claim = ts.Spliced(ts.Lognormal(3, 1), ts.Pareto(2, 100), 100, 0.04)
    >>> print(claim.sf([100, 200]).round(6))
    [0.04 0.01]
    """

    body: Severity = part(Severity)
    tail: Severity = part(Severity)
    threshold: Array = parameter(NONNEGATIVE)
    tail_weight: Array = parameter(PROPER_PROBABILITY)

    def validate(self) -> None:
        self.require_single("Spliced")
        at = self.threshold
        for law, upper, wanted in (self.body, False, "body below"), (self.tail, True, "tail above"):
            some = law.log_chance(at, upper) > -math.inf
            require(self.bound_to, some, at, f"threshold must have some of {wanted} it")

    def _pieces(self) -> tuple[Truncated, Truncated]:
        if "_truncated" not in self.__dict__:
            self.__dict__["_truncated"] = (
                self.make_bound(Truncated, severity=self.body, lower=None, upper=self.threshold),
                self.make_bound(Truncated, severity=self.tail, lower=self.threshold, upper=None),
            )
        pieces: tuple[Truncated, Truncated] = self.__dict__["_truncated"]
        return pieces

    def _average(self, quantity: Callable[[Severity], Array]) -> Array:
        body, tail = map(quantity, self._pieces())
        return (1 - self.tail_weight) * body + self.tail_weight * tail

    def _sides(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is in the tail, and x held to each side of the threshold."""
        beyond, where = x > self.threshold, self.xp.where
        return beyond, where(beyond, self.threshold, x), where(beyond, x, self.threshold)

    def cdf_at(self, x: Array) -> Array:
        (beyond, low, high), (body, tail), weight = self._sides(x), self._pieces(), self.tail_weight

        def in_tail() -> Array:
            above = weight * tail.sf_at(high)
            return self.bound_to.select(
                above < 0.5, lambda: 1 - above, lambda: (1 - weight) + weight * tail.cdf_at(high)
            )

        return self.bound_to.select(beyond, in_tail, lambda: (1 - weight) * body.cdf_at(low))

    def sf_at(self, x: Array) -> Array:
        (beyond, low, high), (body, tail), weight = self._sides(x), self._pieces(), self.tail_weight
        return self.bound_to.select(
            beyond,
            lambda: weight * tail.sf_at(high),
            lambda: weight + (1 - weight) * body.sf_at(low),
        )

    def pmf_at(self, x: Array) -> Array:
        return self._average(lambda piece: piece.pmf_at(x))

    def _log_average(self, log: Callable[[Severity], Array]) -> Array:
        xp, (body, tail), weight = self.xp, map(log, self._pieces()), self.tail_weight
        return log_add(xp, xp.log1p(-weight) + body, xp.log(weight) + tail)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._log_average(lambda piece: piece.log_chance(x, upper))

    def chance_between(self, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece.chance_between(low, high))

    def log_between(self, low: Array, high: Array) -> Array:
        return self._log_average(lambda piece: piece.log_between(low, high))

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece.moment_between(order, low, high))

    def logpdf_at(self, x: Array) -> Array:
        xp, (body, tail), weight = self.xp, self._pieces(), self.tail_weight
        beyond, low, high = self._sides(x)
        return xp.where(
            beyond, xp.log(weight) + tail.logpdf_at(high), xp.log1p(-weight) + body.logpdf_at(low)
        )

    def invert(self, level: Level) -> Array:
        xp, weight, (body, tail) = self.xp, self.tail_weight, self._pieces()
        rest = 1 - weight
        past = xp.where(level.upper, weight - level.above, level.below - rest)
        beyond = ~level.reaches(xp, rest, weight)

        def in_body() -> Array:
            below, above = (
                xp.where(beyond, 0.5, level.below / rest),
                xp.where(beyond, 0.5, -past / rest),
            )
            return body.invert_closed(level.carried(xp, below, above, 1 / rest))

        def in_tail() -> Array:
            below, above = (
                xp.where(beyond, chance / weight, 0.5) for chance in (past, level.above)
            )
            return tail.invert(level.carried(xp, below, above, 1 / weight))

        return self.bound_to.select(beyond, in_tail, in_body)

    def moment_above(self, order: int, x: Array) -> Array:
        return self._average(lambda piece: piece.moment_above(order, x))

    def moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda piece: piece.moment_below(order, x))

    def raw_moment(self, order: int) -> Array:
        return self._average(lambda piece: piece.raw_moment(order))

    def cumulant(self, order: int) -> Array:
        each = [[piece.cumulant(j + 1) for j in range(order)] for piece in self._pieces()]
        return cumulants.of_mixture(self.xp, [1 - self.tail_weight, self.tail_weight], each)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._average(lambda piece: piece.integral(function, low, high))

    def decay(self) -> Decay:
        return self.tail.decay()

    def support(self) -> tuple[Array, Array]:
        return self.body.support()[0], self.tail.support()[1]

    def atoms(self) -> tuple[Array, Array]:
        concat, weight = self.xp.concat, self.tail_weight
        (low, low_chances), (high, high_chances) = (piece.atoms() for piece in self._pieces())
        return concat([low, high]), concat([(1 - weight) * low_chances, weight * high_chances])

    @property
    def discrete(self) -> bool:
        return self.body.discrete and self.tail.discrete

    def _joined(self, low: Array, high: Array) -> Array:
        xp, at = self.xp, self.threshold
        return xp.concat([xp.minimum(low, at), at[None], xp.maximum(high, at)])

    def kinks(self) -> Array:
        return self._joined(self.body.kinks(), self.tail.kinks())

    def landmarks(self, level: Level) -> Array:
        return self._joined(*(piece.landmarks(level) for piece in self._pieces()))
