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
    severity : Severity
        The distribution of the whole claim.
    deductible : float or array, default 0
        The part of each claim that is not paid.
    limit : float or array, optional
        The most that is paid on a claim. Without it, there is no limit.
    franchise : bool, default False
        If true, a claim above the deductible is paid whole, up to the limit.
    per : {"loss", "payment"}, default "loss"
        "loss" keeps the claims that are not paid, as zeros. "payment" leaves them out, and goes
        with a count that is thinned by `severity.sf(deductible)`.

    Examples
    --------
    >>> print(ts.Layer(ts.Fixed(100), deductible=30, limit=50).mean().round(6))
    50.0
    """

    deductible: Array = parameter(NONNEGATIVE, default=0.0)
    limit: Array = parameter(POSITIVE, default=None)
    franchise: bool = static(default=False)
    per: str = static(default="loss")

    def validate(self) -> None:
        self.require_single("Layer")
        one_of("per", self.per, ("loss", "payment"))
        if not isinstance(self.franchise, bool):
            raise TypeError(f"franchise must be True or False, got {brief(self.franchise)}")
        if self.per == "payment":
            paid = ~(self.severity.log_chance(self.deductible, True) == -math.inf)
            rule = "deductible must leave some claim to pay, with a chance that does not underflow"
            require(self.bound_to, paid, self.deductible, rule)

    @property
    def inner_law(self) -> Severity:
        if self.per == "loss":
            return self.severity
        paid = self.make_bound(Truncated, severity=self.severity, lower=self.deductible, upper=None)
        kept: Severity = self.__dict__.setdefault("_paid_claims", paid)
        return kept

    @property
    def _offset(self) -> Array:
        return 0.0 if self.franchise else self.deductible

    @property
    def _most(self) -> Array:
        return self.infinity() if self.limit is None else self.limit

    def _top(self) -> Array:
        """Claims above this are paid the limit."""
        top = self._most + self._offset
        return self.xp.where(top > self.deductible, top, self.deductible)

    def _paid(self, x: Array) -> Array:
        where, paid = self.xp.where, x - self._offset
        return where(x >= self._top(), self._most, where(paid < self._most, paid, self._most))

    def forward(self, x: Array) -> Array:
        return self.xp.where(x > self.deductible, self._paid(x), 0.0)

    def backward(self, y: Array) -> Array:
        where, x = self.xp.where, y + self._offset
        x = where(x >= self.deductible, x, self.deductible)
        return where(y < 0, -math.inf, where(y >= self._most, math.inf, x))

    def log_slope(self, x: Array) -> Array:
        return 0.0

    def logpdf_at(self, x: Array) -> Array:
        return self.xp.where(x + self._offset >= self.deductible, super().logpdf_at(x), -math.inf)

    @remembered
    def _end_masses(self) -> tuple[Array, Array]:
        inner, top = self.inner_law, self._top()
        on_top = inner.anywhere(inner.pmf_at, top, 0.0, 0.0)
        on_top = self.xp.where(top > self.deductible, on_top, 0.0)
        return inner.cdf_at(self.deductible), inner.sf_anywhere(top) + on_top

    def pmf_at(self, x: Array) -> Array:
        where, (none, most) = self.xp.where, self._end_masses()
        return where(x == 0, none, where(x == self._most, most, super().pmf_at(x)))

    def invert(self, level: Level) -> Array:
        xp, inner, at = self.xp, self.inner_law, self.deductible
        x = inner.invert(level)
        unpaid = level.reaches(xp, inner.cdf_at(at), inner.sf_at(at)) & (inner.cdf_at(at) > 0)
        return xp.where(unpaid, 0.0, self._paid(xp.where(x > at, x, at)))

    @remembered
    def support(self) -> tuple[Array, Array]:
        low, high = self.inner_law.support()
        least = self._paid(self.xp.maximum(low, self.deductible))
        return self.xp.where(self._end_masses()[0] > 0, 0.0, least), self.forward(high)

    @remembered
    def decay(self) -> Decay:
        ends = self.inner_law.sf_at(self.deductible) == 0
        ends, atom = ends | (self._end_masses()[1] > 0), self.make_decay(-math.inf)
        if self.limit is not None:  # even where the chance of reaching it underflows
            ends = ends | (self.inner_law.support()[1] > self._top())
        return Decay(
            *(self.xp.where(ends, *pair) for pair in zip(atom, self.inner_law.decay(), strict=True))
        )

    def _pieces(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """For payments in (low, high]: the claims paid in part, and the chance of the limit."""
        where, at, top = self.xp.where, self.deductible, self._top()
        first, last = (self.preimage_anywhere(y) for y in (low, high))
        first, last = (where(x < at, at, where(x > top, top, x)) for x in (first, last))
        capped = (low < self._most) & (high >= self._most)
        return first, last, where(capped, self.inner_law.sf_anywhere(top), 0.0)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, (first, last, capped) = self.xp, self._pieces(low, high)
        none = xp.where((low < 0) & (high >= 0), self._end_masses()[0], 0.0)
        total = self.inner_law.integral(
            lambda x: function(self._paid(xp.maximum(x, self.deductible))), first, last
        )
        for chance, amount in ((none, 0.0), (capped, self.limit)):
            if amount is not None:
                at = xp.where(xp.any(chance > 0), amount, self.bound_to.asarray(1.0))
                total = total + xp.where(chance > 0, chance * function(at), 0.0)
        return total

    def _mean_between(self, low: Array, high: Array) -> Array:
        thin = self._most < _THIN * self._offset
        if not self.bound_to.certainly(self.xp.any(thin)):
            return self._mean_by_moments(low, high)
        return self.bound_to.select(
            thin,
            lambda: self.integral(lambda paid: paid, low, high),
            lambda: self._mean_by_moments(low, high),
        )

    def _mean_by_moments(self, low: Array, high: Array) -> Array:
        inner, (first, last, capped) = self.inner_law, self._pieces(low, high)
        partly = inner.moment_between(1, first, last) - self._offset * inner.chance_between(
            first, last
        )
        return partly if self.limit is None else partly + capped * self.limit

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        if order > 1:
            return super().moment_between(order, low, high)
        return self.xp.where(low < high, self._mean_between(low, high), 0.0)

    def moment_above(self, order: int, x: Array) -> Array:
        return (
            self._mean_between(x, self.infinity()) if order == 1 else super().moment_above(order, x)
        )

    def moment_below(self, order: int, x: Array) -> Array:
        return (
            self._mean_between(self.infinity(-1), x)
            if order == 1
            else super().moment_below(order, x)
        )

    def raw_moment(self, order: int) -> Array:
        return self.moment_above(order, self.bound_to.asarray(0.0))

    @remembered
    def atoms(self) -> tuple[Array, Array]:
        xp, (values, chances) = self.xp, self.inner_law.atoms()
        ends = xp.stack(
            [0 * self.deductible, 0 * self.deductible if self.limit is None else self.limit]
        )
        masses = xp.stack(self._end_masses())
        if not values.shape[0]:
            return ends, masses
        chances = xp.where((values > self.deductible) & (values < self._top()), chances, 0.0)
        return xp.concat([self.forward(values), ends]), xp.concat([chances, masses])

    @property
    def stacks(self) -> bool:
        return super().stacks and not self.franchise

    def limit_apart(self) -> tuple[Severity, Array] | None:
        return None if self.limit is None else (self.with_fields(limit=None), self.limit)

    def kinks(self) -> Array:
        ends = self.xp.stack([self._paid(self.deductible), self._most])
        return self.xp.concat([super().kinks(), ends])

    def landmarks(self, level: Level) -> Array:
        # A deductible far in the tail lies beyond all the severity's own landmarks.
        inner, at = self.inner_law, self.deductible
        paid = self.xp.clip(inner.sf_at(at), min=1e-250)
        beyond = inner.invert(Level(inner.cdf_at(at) + paid * level.below, paid * level.above))
        return self.xp.concat([super().landmarks(level), self.forward(beyond)])
