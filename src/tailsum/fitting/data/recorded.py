"""The law of a recorded claim, where each row has its own truncation points."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, REAL, parameter, part, remembered
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.numerics.logs import log_of
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.ranges import tallied_ranges
from tailsum_backends import Array, host

# So many ranges are quick enough as a plain mixture, which is easier to read.
_FEW = 16
# Only `Truncated` keeps its digits in a range that has a smaller chance than this.
_LEAST_CHANCE = 1e-100


def recorded(law: Severity, low: Array, high: Array, weights: Array) -> Severity:
    """The mixture, with these weights, of the law given each range. Ends may be infinite."""
    law.require_single("the law of a recorded claim")
    plain = law.on(host)
    with np.errstate(all="ignore"):
        bottom, top = plain.support()
        low, high = np.where(low > bottom, low, -np.inf), np.where(high < top, high, np.inf)
        low, high, weights = tallied_ranges(low, high, weights)
        shares = weights / weights.sum()
        if low.size > _FEW and not plain.atoms()[0].size:
            chances = plain.chance_between(low, high)
            if chances.min() > _LEAST_CHANCE:
                ends = np.append(low, high)
                edges = np.unique(ends[np.isfinite(ends)])
                first = np.searchsorted(edges, low, side="right")
                last = np.searchsorted(edges, high) + 1
                return Reweighted(law, edges, _covering(first, last, shares / chances, edges.size))
    parts = [truncated(law, *ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
    return parts[0] if len(parts) == 1 else Mixture(parts, shares)


def truncated(law: Severity, low: float, high: float) -> Severity:
    if low == -math.inf and high == math.inf:
        return law
    return Truncated(law, low if low > -math.inf else None, high if high < math.inf else None)


def _covering(first: Array, last: Array, values: Array, most: int) -> Array:
    """At each place up to `most`, the sum of the values with first ≤ place < last.

    Each span is cut into blocks whose sizes are powers of two, since a running sum would cancel.
    """
    places, total = np.arange(most + 1), np.zeros(most + 1)
    while (live := first < last).any():
        first, last, values = first[live], last[live], values[live]
        blocks = np.bincount(first, values * (first % 2), most + 1)
        blocks += np.bincount(last - 1, values * (last % 2), most + 1)
        total += blocks[places]
        first, last, places = (first + 1) // 2, last // 2, places // 2
    return total


class Reweighted(Severity):
    """`severity`, which has no atoms, with its density multiplied by a step function.

    That is a mixture of its truncations, at a cost that hardly grows with their number. `factors`
    has one value for each stretch: up to the first of `edges`, between them, and past the last.
    """

    severity: Severity = part(Severity)
    edges: Array = parameter(REAL, vector=True)
    factors: Array = parameter(NONNEGATIVE, vector=True)

    def validate(self) -> None:
        self.require_single("Reweighted")
        edges = self.edges
        if self.factors.shape[0] != edges.shape[0] + 1 or self.severity.atoms()[0].shape[0]:
            raise ValueError(
                "Reweighted needs a severity with no atoms, and one more factor than edges"
            )
        require(self.bound_to, edges[1:] > edges[:-1], edges[1:], "edges must rise")
        total = self.xp.sum(self._pieces(0))
        require(self.bound_to, self.xp.abs(total - 1) < 1e-6, total, "the chances must add up to 1")

    @remembered
    def _cells(self) -> tuple[Array, Array]:
        xp, end = self.xp, self.infinity()[None]
        return xp.concat([-end, self.edges]), xp.concat([self.edges, end])

    def _part(self, order: int, factors: Array, low: Array, high: Array) -> Array:
        inner = self.severity
        value = inner.moment_between(order, low, high) if order else inner.chance_between(low, high)
        return factors * self.xp.where(factors > 0, value, 0.0)

    def _pieces(self, order: int) -> Array:
        return self._part(order, self.factors, *self._cells())

    def _sums(self, order: int) -> tuple[Array, Array]:
        """A moment's parts from the stretches before each one, and from those after it."""

        def sums(law: Reweighted) -> tuple[Array, Array]:
            xp, pieces = law.xp, law._pieces(order)
            before = xp.cumulative_sum(pieces, include_initial=True)[:-1]
            return before, xp.flip(xp.cumulative_sum(xp.flip(pieces), include_initial=True)[:-1])

        sums.__name__ = f"sums_{order}"
        return remembered(sums)(self)

    def _cell(self, x: Array) -> Array:
        return self.xp.reshape(self.xp.searchsorted(self.edges, self.xp.reshape(x, (-1,))), x.shape)

    def _side(self, order: int, x: Array, upper: bool) -> Array:
        take, cell = self.bound_to.take, self._cell(x)
        end = take(self._cells()[upper], cell)
        own = self._part(order, take(self.factors, cell), *((x, end) if upper else (end, x)))
        return take(self._sums(order)[upper], cell) + own

    def sf_at(self, x: Array) -> Array:
        return at_most_one(self.xp, self._side(0, x, True))

    def cdf_at(self, x: Array) -> Array:
        below = self._side(0, x, False)
        return self.bound_to.select(below > 0.75, lambda: 1 - self.sf_at(x), lambda: below)

    def logpdf_at(self, x: Array) -> Array:
        factor = self.bound_to.take(self.factors, self._cell(x))
        return self.xp.where(
            factor > 0, log_of(self.xp, factor) + self.severity.logpdf_at(x), -math.inf
        )

    def moment_above(self, order: int, x: Array) -> Array:
        return self._side(order, x, True)

    def moment_below(self, order: int, x: Array) -> Array:
        return self._side(order, x, False)

    def raw_moment(self, order: int) -> Array:
        return self.xp.sum(self._pieces(order))

    def cumulant(self, order: int) -> Array:
        return self.cumulant_from_raw_if_wide(order)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, total = self.xp, self.bound_to.asarray(0.0)
        for factor, start, end in zip(
            *map(xp.unstack, (self.factors, *self._cells())), strict=True
        ):
            start, end = xp.maximum(low, start), xp.minimum(high, end)
            if not self.bound_to.certainly((factor == 0) | (start >= end)):
                value = self.severity.integral(function, start, xp.maximum(start, end))
                total = total + factor * xp.where((factor > 0) & (start < end), value, 0.0)
        return total

    def invert(self, level: Level) -> Array:
        xp, take, inner = self.xp, self.bound_to.take, self.severity
        before, after = self._sums(0)
        cell = level.first_reached(xp, xp.concat([before[1:], before[:1] + 1]), after)
        low, high = (take(ends, cell) for ends in self._cells())
        factor, whole = take(self.factors, cell), take(self._pieces(0), cell)
        # The level's place in its cell is measured from the tail that keeps its digits.
        left, right = level.below - take(before, cell), level.above - take(after, cell)
        left, right = (
            xp.where(level.upper, whole - right, left),
            xp.where(level.upper, right, whole - left),
        )
        below, above = (
            inner.cdf_anywhere(low) + left / factor,
            inner.sf_anywhere(high) + right / factor,
        )
        return xp.minimum(xp.maximum(inner.invert_closed(Level(below, above)), low), high)

    @remembered
    def support(self) -> tuple[Array, Array]:
        xp, (low, high), used = self.xp, self._cells(), self.factors > 0
        bottom, top = self.severity.support()
        return (
            xp.maximum(bottom, xp.min(xp.where(used, low, math.inf))),
            xp.minimum(top, xp.max(xp.where(used, high, -math.inf))),
        )

    def decay(self) -> Decay:
        cut = self.support()[1] < self.severity.support()[1]
        pairs = zip(self.make_decay(-1.0), self.severity.decay(), strict=True)
        return Decay(*(self.xp.where(cut, *pair) for pair in pairs))

    def kinks(self) -> Array:
        return self.xp.concat([self.severity.kinks(), self.edges])
