"""What the engines need to know about any distribution."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar

from tailsum.core.levels import Level
from tailsum.core.risk import Risk
from tailsum.distributions.numerics.logs import log_difference, log_of
from tailsum.distributions.numerics.sparse import only_where
from tailsum_backends import Array

# The log of a chance nearer to 1 than this has lost two digits, which the other tail still has.
_NEARLY_SURE = 0.01


class DistributionProtocol(Risk):
    """The arithmetic behind the public methods. It runs on a bound copy, and checks nothing.

    Amounts are finite, and levels lie in (0, 1), unless a method says otherwise.
    """

    #: Whether these methods take negative amounts too.
    on_whole_line: ClassVar[bool] = False

    @abstractmethod
    def cdf_at(self, x: Array) -> Array:
        """P(X ≤ x)."""

    @abstractmethod
    def sf_at(self, x: Array) -> Array:
        """P(X > x), by a formula that keeps its digits in the tail."""

    @abstractmethod
    def invert(self, level: Level) -> Array:
        """The least x whose cdf reaches the level."""

    @abstractmethod
    def limited_mean_at(self, x: Array) -> Array:
        """E[min(X, x)]."""

    @abstractmethod
    def stop_loss_at(self, x: Array) -> Array:
        """E[max(X − x, 0)]."""

    def pmf_at(self, x: Array) -> Array:
        """P(X = x)."""
        return self.xp.zeros_like(self.sf_at(x))

    def logpmf_at(self, x: Array) -> Array:
        """log P(X = x)."""
        return self.xp.log(self.pmf_at(x))

    def log_chance(self, x: Array, upper: bool) -> Array:
        """The log of `sf` if `upper`, else of `cdf`, even where these underflow.

        It may round to 0 where they round to 1; `logsf_at` and `logcdf_at` mend that.
        """
        return log_of(self.xp, self.sf_at(x) if upper else self.cdf_at(x))

    def _log_tail(self, x: Array, upper: bool) -> Array:
        xp, value = self.xp, self.log_chance(x, upper)
        near = value > -_NEARLY_SURE

        def other(x: Array) -> Array:
            return self.log_chance(x, not upper)

        def from_other_tail() -> Array:
            log = other(x) if self.batched else only_where(self.bound_to, near, other, x)
            return xp.log1p(0.0 - xp.exp(xp.where(near, log, -1.0)))

        return self.bound_to.select(near, from_other_tail, lambda: value)

    def logsf_at(self, x: Array) -> Array:
        """log P(X > x), with its digits near 0 too."""
        return self._log_tail(x, True)

    def logcdf_at(self, x: Array) -> Array:
        """log P(X ≤ x), with its digits near 0 too."""
        return self._log_tail(x, False)

    def log_anywhere(self, x: Array, upper: bool) -> Array:
        """`log_chance`, where x may be infinite too."""
        xp, finite = self.xp, ~self.xp.isinf(x)
        if self.bound_to.certainly(finite):
            return self.log_chance(x, upper)
        value = self.log_chance(xp.where(finite, x, 1.0), upper)
        return xp.where(finite, value, xp.where((x > 0) == upper, -math.inf, xp.zeros_like(x)))

    def log_between(self, low: Array, high: Array) -> Array:
        """log P(low < X ≤ high), from the tail that keeps its digits."""
        xp, log = self.xp, self.log_anywhere
        above = log(low, True)
        return self.bound_to.select(
            above < math.log(0.5),
            lambda: log_difference(xp, above, log(high, True)),
            lambda: log_difference(xp, log(high, False), log(low, False)),
        )

    def support(self) -> tuple[Array, Array]:
        """The least and the largest amount, which may be infinite."""
        return self.bound_to.asarray(0.0), self.bound_to.asarray(math.inf)

    def quantile_at(self, p: Array) -> Array:
        """The quantile at p, which may be 0 or 1."""
        return self.invert_closed(Level.from_below(p))

    def isf_at(self, s: Array) -> Array:
        """The amount that is exceeded with the chance s, which may be 0 or 1."""
        return self.invert_closed(Level.from_above(s))

    def invert_closed(self, level: Level) -> Array:
        """`invert`, where levels of 0 and 1 give the ends of the support."""
        xp = self.xp
        inside = (level.below > 0) & (level.above > 0)
        if self.bound_to.certainly(inside):
            return self.invert(level)
        below, above = (xp.where(inside, chance, 0.5) for chance in level[:2])
        inner = self.invert(level._replace(below=below, above=above))
        low, high = self.support()
        return xp.where(inside, inner, xp.where(level.upper, high, low))

    def tvar_at(self, p: Array) -> Array:
        """The mean of the quantile over (p, 1)."""
        xp = self.xp
        quantile, inside = self.quantile_at(p), p < 1
        excess = self.stop_loss_at(xp.where(xp.isfinite(quantile), quantile, 0.0))
        value = xp.where(inside, quantile + excess / xp.where(inside, 1 - p, 1.0), quantile)
        # A law with no lowest amount still has its mean at the level 0.
        endless = (quantile == -math.inf) & (p == 0)
        return self.bound_to.select(endless, lambda: self.cumulant(1) + 0 * p, lambda: value)

    def chance_between(self, low: Array, high: Array) -> Array:
        """P(low < X ≤ high), from the tail that keeps its digits."""
        above = self.sf_at(low)
        return self.xp.where(
            above < 0.5, above - self.sf_at(high), self.cdf_at(high) - self.cdf_at(low)
        )

    def layer_means(self, edges: Array) -> Array:
        """The integral of `sf` between neighboring edges, likewise."""
        limited, excess = self.limited_mean_at(edges), self.stop_loss_at(edges)
        far = excess[:-1] < limited[1:]
        return self.xp.where(far, excess[:-1] - excess[1:], limited[1:] - limited[:-1])
