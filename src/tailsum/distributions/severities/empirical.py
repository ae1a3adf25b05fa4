"""The distribution of observed amounts."""

from __future__ import annotations

import math
import sys

from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, parameter, remembered
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severity import Severity
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

_EPSILON = sys.float_info.epsilon


class Empirical(Severity):
    """Each of `values` with the same chance, or with chances in proportion to `weights`.

    Parameters
    ----------
    values : array
        The amounts, as a flat list. Each must be zero or more.
    weights : array, optional
        One weight for each amount. They need not add up to 1.

    Examples
    --------
    >>> print(ts.Empirical([10, 20], weights=[3, 1]).mean().round(6))
    12.5
    """

    values: Array = parameter(NONNEGATIVE, vector=True)
    weights: Array = parameter(NONNEGATIVE, default=None, vector=True)

    def validate(self) -> None:
        if self.weights is None:
            return
        if self.weights.shape != self.values.shape:
            raise ValueError(
                f"weights must match the {self.values.shape[0]} values, got {self.weights.shape[0]}"
            )
        total = self.xp.sum(self.weights)
        rule = "weights must have a positive, finite sum"
        require(self.bound_to, (total > 0) & self.xp.isfinite(total), total, rule)

    @property
    def _size(self) -> int:
        return int(self.values.shape[0])

    @remembered
    def in_order(self) -> tuple[Array, Array]:
        """The values in order, and their chances: one number if all are equal."""
        xp = self.xp
        if self.weights is None:
            return xp.sort(self.values, stable=False), self.bound_to.asarray(1 / self._size)
        order = xp.argsort(self.values)
        return xp.take(self.values, order), xp.take(self.weights, order) / xp.sum(self.weights)

    @remembered
    def _tails(self) -> tuple[Array, Array]:
        """The chance of the first i values in order, and of the rest, for i from 0."""
        xp, chances = self.xp, self.in_order()[1]
        # Rounding would grow with the number of terms, and move a level off the top of an atom.
        # Multiples of epsilon add up exactly, and what is left of each chance is too small to err.
        coarse = xp.round(chances / _EPSILON) * _EPSILON
        parts = coarse, chances - coarse
        below = sum(xp.cumulative_sum(part, include_initial=True) for part in parts)
        above = sum(sums_from(xp, part) for part in parts)
        return xp.where(above < below, 1 - above, below), xp.where(above < below, above, 1 - below)

    def rank_of(self, x: Array, side: str = "right") -> Array:
        return self.xp.searchsorted(self.in_order()[0], x, side=side)

    def tail_chance(self, rank: Array, upper: bool) -> Array:
        if self.weights is None:
            return (
                self.xp.astype(self._size - rank if upper else rank, self.xp.float64) / self._size
            )
        return self.bound_to.take(self._tails()[upper], rank)

    def cdf_at(self, x: Array) -> Array:
        return self.tail_chance(self.rank_of(x), False)

    def sf_at(self, x: Array) -> Array:
        return self.tail_chance(self.rank_of(x), True)

    def pmf_at(self, x: Array) -> Array:
        if self.weights is not None:
            return self.weight_at(x) / self.xp.sum(self.weights)
        return self.tail_chance(self.rank_of(x) - self.rank_of(x, "left"), False)

    @remembered
    def _run_weights(self) -> tuple[Array, Array]:
        """The values in order, and the whole weight of each at the first place where it stands."""
        xp, order = self.xp, self.xp.argsort(self.values)
        values, weights = xp.take(self.values, order), xp.take(self.weights, order)
        return values, self.bound_to.segment_sum(
            weights, xp.searchsorted(values, values), self._size
        )

    def weight_at(self, x: Array) -> Array:
        # Not a difference of running sums, in which a large weight would erase a small one.
        xp, take, (values, weights) = self.xp, self.bound_to.take, self._run_weights()
        first = xp.clip(xp.searchsorted(values, x), max=self._size - 1)
        return xp.where(take(values, first) == x, take(weights, first), 0.0)

    def logpdf_at(self, x: Array) -> Array:
        return self.xp.full_like(x, -math.inf)

    def decay(self) -> Decay:
        return self.make_decay(-math.inf)

    def quantile_at(self, p: Array) -> Array:
        if self.weights is not None:
            return super().quantile_at(p)
        # Just under n, so that 0.07 × 100 is the seventh value. Level 0 gives the first.
        index = self.xp.astype(p * (self._size * (1 - 4 * _EPSILON)), self.xp.int64)
        return self.bound_to.take(self.in_order()[0], index)

    def invert(self, level: Level) -> Array:
        xp = self.xp
        if self.weights is None:
            rank = xp.astype(level.rank(xp, self._size), xp.int64)
        else:
            rank = level.first_reached(xp, *self._tails())
        return self.bound_to.take(self.in_order()[0], xp.clip(rank, 1, self._size) - 1)

    def support(self) -> tuple[Array, Array]:
        xp, values = self.xp, self.values
        if self.weights is None:
            return xp.min(values), xp.max(values)
        held = self.weights > 0
        return xp.min(xp.where(held, values, xp.max(values))), xp.max(
            xp.where(held, values, xp.min(values))
        )

    def partial_sum(self, function: Function, x: Array, upper: bool) -> Array:
        xp, rank = self.xp, self.rank_of(x)
        values, chances = self.in_order()
        if upper and rank.size and not self.bound_to.is_traced(rank):
            # TVaR needs only the top of a long sample. Few lengths, as JAX compiles each.
            skip = max(self._size - 2 ** (self._size - int(xp.min(rank))).bit_length(), 0)
            values, rank = values[skip:], rank - skip
            chances = chances if self.weights is None else chances[skip:]
        terms = xp.where(chances > 0, chances * function(values), 0.0)
        sums = sums_from(xp, terms) if upper else xp.cumulative_sum(terms, include_initial=True)
        return self.bound_to.take(sums, rank)

    def moment_above(self, order: int, x: Array) -> Array:
        return self.partial_sum(lambda values: values**order, x, True)

    def moment_below(self, order: int, x: Array) -> Array:
        return self.partial_sum(lambda values: values**order, x, False)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp = self.xp
        if not low.size * high.size:
            return low + high

        def wanted(values: Array) -> Array:
            # The function need not be defined outside the range.
            inside = (values > xp.min(low)) & (values <= xp.max(high))
            return xp.where(inside, function(xp.where(inside, values, xp.max(values))), 0.0)

        far, near = self.partial_sum(wanted, low, True), self.partial_sum(wanted, high, False)
        above, below = self.partial_sum(wanted, high, True), self.partial_sum(wanted, low, False)
        return xp.where(
            low < high, xp.where(xp.abs(far) < xp.abs(near), far - above, near - below), 0.0
        )

    def raw_moment(self, order: int) -> Array:
        return self._average(self.values**order)

    def cumulant(self, order: int) -> Array:
        mean = self._average(self.values)
        if order == 1:
            return mean
        # The mean's own rounding would pass for a spread among equal values.
        mean = mean + self._average(self.values - mean)
        value = self._average((self.values - mean) ** order)
        return value - 3 * self.cumulant(2) ** 2 if order == 4 else value

    def _average(self, terms: Array) -> Array:
        xp = self.xp
        if self.weights is None:
            return xp.mean(terms)
        return xp.sum(terms * self.weights) / xp.sum(self.weights)

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.in_order()
        return values, self.xp.broadcast_to(chances, values.shape)

    @property
    def discrete(self) -> bool:
        return True

    def kinks(self) -> Array:
        return self.bound_to.zeros(0)

    def landmarks(self, level: Level) -> Array:
        return self.kinks()


class Fixed(Delegate):
    """Every claim is this `amount`.

    Parameters
    ----------
    amount : float or array
        The size of every claim. It must be zero or more.

    Examples
    --------
    >>> print(ts.Fixed(5).cdf([4, 5]))
    [0. 1.]
    """

    amount: Array = parameter(NONNEGATIVE)

    def validate(self) -> None:
        self.require_single("Fixed")

    def as_law(self) -> Severity:
        return self.make_bound(Empirical, values=self.amount[None], weights=None)
