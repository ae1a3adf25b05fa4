"""Probability levels that keep their digits in both tails."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from tailsum_backends import Array

# A level this close to the top of an atom is on it: 0.7 + 0.1 reaches 0.8.
_ROUNDING = 1e-14
_HALF_STEP, _EPSILON = 2.0**-54, 2.0**-52


class Level(NamedTuple):
    """The chances `below` and `above` a quantile, and the rounding error that each may carry."""

    below: Array
    above: Array
    below_slack: Array = 0.0
    above_slack: Array = 0.0

    @classmethod
    def from_below(cls, p: Array) -> Level:
        return cls(p, 1 - p, _ROUNDING * p, _ROUNDING * (1 - p) + _HALF_STEP)

    @classmethod
    def from_above(cls, s: Array) -> Level:
        return cls(1 - s, s, _ROUNDING * (1 - s) + _HALF_STEP, _ROUNDING * s)

    @property
    def upper(self) -> Array:
        """Where `above` is the more exact of the two."""
        return self.above < self.below

    @property
    def least_cdf(self) -> Array:
        return self.below - self.below_slack

    @property
    def most_sf(self) -> Array:
        return self.above + self.above_slack

    def carried(self, xp: Any, below: Array, above: Array, factor: Array) -> Level:
        """This level as another law's, in whose chances a step here is `factor` times as large."""
        put = xp.zeros_like(self.below)
        slack = factor * xp.where(self.upper, put + self.above_slack, put + self.below_slack)
        # Forming the new chances has rounded them too.
        own = xp.sign(slack) * _ROUNDING
        return Level(below, above, slack + own * below, slack + own * above)

    def reaches(self, xp: Any, cdf: Array, sf: Array) -> Array:
        """Whether an amount with this cdf and sf is at or above the quantile."""
        return xp.where(self.upper, sf <= self.most_sf, cdf >= self.least_cdf)

    def hazard(self, xp: Any) -> Array:
        """−log(above)."""
        upper = self.upper
        small = xp.where(upper, 0.0, self.below)
        return xp.where(upper, -xp.log(self.above), -xp.log1p(-small))

    def rank(self, xp: Any, size: int) -> Array:
        """Which of so many equally likely values in order reaches the level, from 1, as a float."""
        from_above = size - xp.floor(self.most_sf * (size * (1 + 2 * _EPSILON)))
        from_below = xp.ceil(self.least_cdf * (size * (1 - 2 * _EPSILON)))
        return xp.clip(xp.where(self.upper, from_above, from_below), 1.0, float(size))

    def first_reached(self, xp: Any, cdf: Array, sf: Array) -> Array:
        """The first index at which these tables reach the level."""
        from_above = xp.searchsorted(-sf, -self.most_sf)
        return xp.where(self.upper, from_above, xp.searchsorted(cdf, self.least_cdf))


def pairwise_sum(terms: Iterable[Array]) -> Array:
    """A sum that stays within a level's slack, where one by one the rounding would grow past it."""
    sums: list[Array] = []
    for count, term in enumerate(terms, 1):
        sums.append(term)
        # As in binary counting, each carry joins two sums of equally many terms.
        for _ in range((count & -count).bit_length() - 1):
            sums.append(sums.pop() + sums.pop())
    return sum(sums[1:], sums[0])
