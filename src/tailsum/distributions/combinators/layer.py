"""Deductibles and limits."""

from __future__ import annotations

import math

from tailsum.core.checks import brief, one_of, require
from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, POSITIVE, parameter, remembered, static
from tailsum.distributions.combinators.mapped import Mapped
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

# With a limit below this share of the deductible, taking that from the claims loses three digits.
_THIN = 1e-3


class Layer(Mapped):
    """What a policy pays on a claim: the part above `deductible`, and `limit` at most.

    Parameters
    ----------
    franchise
        If true, a claim above the deductible is paid whole, up to the limit.
    per
        "loss" keeps the claims that are not paid, as zeros. "payment" leaves them out, and goes
        with a count that is thinned by `severity.sf(deductible)`.
    """

    deductible: Array = parameter(NONNEGATIVE, default=0.0)
    limit: Array = parameter(POSITIVE, default=None)
    franchise: bool = static(default=False)
    per: str = static(default="loss")

    def _validate(self) -> None:
        self._require_single("Layer")
        one_of("per", self.per, ("loss", "payment"))
        if not isinstance(self.franchise, bool):
            raise TypeError(f"franchise must be True or False, got {brief(self.franchise)}")
        if self.per == "payment":
            paid = ~(self.severity._log_chance(self.deductible, True) == -math.inf)
            require(self._backend, paid, self.deductible, "deductible must leave some claim to pay")

    @property
    def _inner(self) -> Severity:
        if self.per == "loss":
            return self.severity
        paid = self._as(Truncated, severity=self.severity, lower=self.deductible, upper=None)
        kept: Severity = self.__dict__.setdefault("_paid_claims", paid)
        return kept

    @property
    def _offset(self) -> Array:
        return 0.0 if self.franchise else self.deductible

    @property
    def _most(self) -> Array:
        return self._infinity() if self.limit is None else self.limit

    def _top(self) -> Array:
        """Claims above this are paid the limit."""
        top = self._most + self._offset
        return self._xp.where(top > self.deductible, top, self.deductible)

    def _paid(self, x: Array) -> Array:
        where, paid = self._xp.where, x - self._offset
        return where(x >= self._top(), self._most, where(paid < self._most, paid, self._most))

    def _forward(self, x: Array) -> Array:
        return self._xp.where(x > self.deductible, self._paid(x), 0.0)

    def _backward(self, y: Array) -> Array:
        where, x = self._xp.where, y + self._offset
        x = where(x >= self.deductible, x, self.deductible)
        return where(y < 0, -math.inf, where(y >= self._most, math.inf, x))

    def _log_slope(self, x: Array) -> Array:
        return 0.0

    def _logpdf(self, x: Array) -> Array:
        return self._xp.where(x + self._offset >= self.deductible, super()._logpdf(x), -math.inf)

    @remembered
    def _end_masses(self) -> tuple[Array, Array]:
        inner, top = self._inner, self._top()
        on_top = inner._anywhere(inner._pmf, top, 0.0, 0.0)
        on_top = self._xp.where(top > self.deductible, on_top, 0.0)
        return inner._cdf(self.deductible), inner._sf_anywhere(top) + on_top

    def _pmf(self, x: Array) -> Array:
        where, (none, most) = self._xp.where, self._end_masses()
        return where(x == 0, none, where(x == self._most, most, super()._pmf(x)))

    def _invert(self, level: Level) -> Array:
        xp, inner, at = self._xp, self._inner, self.deductible
        x = inner._invert(level)
        unpaid = level.reaches(xp, inner._cdf(at), inner._sf(at)) & (inner._cdf(at) > 0)
        return xp.where(unpaid, 0.0, self._paid(xp.where(x > at, x, at)))

    @remembered
    def _support(self) -> tuple[Array, Array]:
        low, high = self._inner._support()
        least = self._paid(self._xp.maximum(low, self.deductible))
        return self._xp.where(self._end_masses()[0] > 0, 0.0, least), self._forward(high)

    @remembered
    def _decay(self) -> Decay:
        ends = self._inner._sf(self.deductible) == 0
        ends, atom = ends | (self._end_masses()[1] > 0), self._decays(-math.inf)
        if self.limit is not None:  # even where the chance of reaching it underflows
            ends = ends | (self._inner._support()[1] > self._top())
        return Decay(
            *(self._xp.where(ends, *pair) for pair in zip(atom, self._inner._decay(), strict=True))
        )

    def _pieces(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """For payments in (low, high]: the claims paid in part, and the chance of the limit."""
        where, at, top = self._xp.where, self.deductible, self._top()
        first, last = (self._back_anywhere(y) for y in (low, high))
        first, last = (where(x < at, at, where(x > top, top, x)) for x in (first, last))
        capped = (low < self._most) & (high >= self._most)
        return first, last, where(capped, self._inner._sf_anywhere(top), 0.0)

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, (first, last, capped) = self._xp, self._pieces(low, high)
        none = xp.where((low < 0) & (high >= 0), self._end_masses()[0], 0.0)
        total = self._inner._integral(
            lambda x: function(self._paid(xp.maximum(x, self.deductible))), first, last
        )
        for chance, amount in ((none, 0.0), (capped, self.limit)):
            if amount is not None:
                at = xp.where(xp.any(chance > 0), amount, self._backend.asarray(1.0))
                total = total + xp.where(chance > 0, chance * function(at), 0.0)
        return total

    def _mean_between(self, low: Array, high: Array) -> Array:
        if self._backend.certainly(self._most < _THIN * self._offset):
            return self._integral(lambda paid: paid, low, high)
        inner, (first, last, capped) = self._inner, self._pieces(low, high)
        partly = inner._moment_between(1, first, last) - self._offset * inner._between(first, last)
        return partly if self.limit is None else partly + capped * self.limit

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        if order > 1:
            return super()._moment_between(order, low, high)
        return self._xp.where(low < high, self._mean_between(low, high), 0.0)

    def _moment_above(self, order: int, x: Array) -> Array:
        return (
            self._mean_between(x, self._infinity())
            if order == 1
            else super()._moment_above(order, x)
        )

    def _moment_below(self, order: int, x: Array) -> Array:
        return (
            self._mean_between(self._infinity(-1), x)
            if order == 1
            else super()._moment_below(order, x)
        )

    def _raw_moment(self, order: int) -> Array:
        return self._moment_above(order, self._backend.asarray(0.0))

    @remembered
    def _atoms(self) -> tuple[Array, Array]:
        xp, (values, chances) = self._xp, self._inner._atoms()
        chances = xp.where((values > self.deductible) & (values < self._top()), chances, 0.0)
        ends = xp.stack(
            [0 * self.deductible, 0 * self.deductible if self.limit is None else self.limit]
        )
        return xp.concat([self._forward(values), ends]), xp.concat(
            [chances, xp.stack(self._end_masses())]
        )

    def _kinks(self) -> Array:
        ends = self._xp.stack([self._paid(self.deductible), self._most])
        return self._xp.concat([super()._kinks(), ends])

    def _landmarks(self, level: Level) -> Array:
        # A deductible far in the tail lies beyond all the severity's own landmarks.
        inner, at = self._inner, self.deductible
        paid = self._xp.clip(inner._sf(at), min=1e-250)
        beyond = inner._invert(Level(inner._cdf(at) + paid * level.below, paid * level.above))
        return self._xp.concat([super()._landmarks(level), self._forward(beyond)])
