"""The methods that every distribution answers."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from tailsum.core.checks import as_levels, check_memory, move, require, seed_or_fresh, whole_number
from tailsum.core.levels import Level
from tailsum.core.moments import UNEXPLAINED, Moments
from tailsum.core.public import public
from tailsum.core.values import Value
from tailsum.distributions.numerics.logs import log_difference, log_of
from tailsum.distributions.numerics.sparse import only_where
from tailsum_backends import Array, Backend, get_backend, stream

_SAMPLE_CHUNK = 2**18
# Each level takes about ten of the thousand frames that Python's stack allows.
_MOST_DEPTH = 64
# The log of a chance nearer to 1 than this has lost two digits, which the other tail still has.
_NEARLY_SURE = 0.01


class Distribution(Moments):
    """A distribution of amounts. Methods take scalars and arrays."""

    #: Whether the private methods take negative amounts too.
    on_whole_line: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nesting_depth > _MOST_DEPTH:
            raise ValueError(
                f"distributions may nest {_MOST_DEPTH} deep, and this {type(self).__name__} would "
                "be deeper; join repeated steps into one, such as one Scaled or one Mixture"
            )

    @public
    def cdf(self, x: Any) -> Array:
        """P(X ≤ x)."""
        return self.at_amounts(x, lambda bound, x: bound.cdf_at(x), lambda *_: 0.0, lambda _: 1.0)

    @public
    def sf(self, x: Any) -> Array:
        """P(X > x), with its digits far into the tail."""
        return self.at_amounts(x, lambda bound, x: bound.sf_at(x), lambda *_: 1.0, lambda _: 0.0)

    @public
    def logcdf(self, x: Any) -> Array:
        """log P(X ≤ x), with its digits even where `cdf` rounds to 0 or to 1.

        >>> import tailsum as ts
        >>> print(ts.Normal(0, 1).logcdf(-100).round(6))
        -5005.524209
        """
        return self.at_amounts(
            x, lambda bound, x: bound.logcdf_at(x), lambda *_: -math.inf, lambda _: 0.0
        )

    @public
    def logsf(self, x: Any) -> Array:
        """log P(X > x), with its digits even where `sf` rounds to 0 or to 1.

        >>> import tailsum as ts
        >>> print(ts.Gamma(2, 1).logsf(1e6).round(6))
        -999986.184488
        """
        return self.at_amounts(
            x, lambda bound, x: bound.logsf_at(x), lambda *_: 0.0, lambda _: -math.inf
        )

    @public
    def pmf(self, x: Any) -> Array:
        """P(X = x), which is zero except at point masses."""
        return self.at_amounts(x, lambda bound, x: bound.pmf_at(x), lambda *_: 0.0, lambda _: 0.0)

    @public
    def logpmf(self, x: Any) -> Array:
        """log P(X = x)."""
        return self.at_amounts(
            x, lambda b, x: b.logpmf_at(x), lambda *_: -math.inf, lambda _: -math.inf
        )

    @public
    def limited_mean(self, x: Any) -> Array:
        """E[min(X, x)]."""
        return self.at_amounts(
            x, lambda bound, x: bound.limited_mean_at(x), lambda _, x: x, lambda b: b.cumulant(1)
        )

    @public
    def stop_loss(self, x: Any) -> Array:
        """E[max(X − x, 0)]."""
        return self.at_amounts(
            x, lambda bound, x: bound.stop_loss_at(x), lambda b, x: b.cumulant(1) - x, lambda _: 0.0
        )

    @public
    def quantile(self, p: Any) -> Array:
        """The least x with P(X ≤ x) ≥ p. At 0 and 1, the ends of the support."""
        return self._at_level("p", p, lambda bound, p: bound.quantile_at(p))

    @public
    def isf(self, s: Any) -> Array:
        """The least x with P(X > x) ≤ s: `quantile(1 − s)` without rounding 1 − s."""
        return self._at_level("s", s, lambda bound, s: bound.isf_at(s))

    @public
    def tvar(self, p: Any) -> Array:
        """The mean of the quantile over (p, 1)."""
        return self._at_level("p", p, lambda bound, p: bound.tvar_at(p))

    @public
    def sample(
        self,
        size: int | tuple[int, ...],
        *,
        seed: int | None = None,
        backend: str | Backend | None = None,
    ) -> Array:
        """Independent draws, by inversion. One seed gives the same draws on every backend."""
        sizes = size if isinstance(size, tuple) else (size,)
        shape = tuple(whole_number("size", length, 0, 2**53) for length in sizes)
        total, key = math.prod(shape), seed_or_fresh(seed)
        self.require_single("sample")
        chosen = choose_backend(backend, self)
        check_memory(chosen, 8 * total, f"size={total:,}", "draw fewer")
        bound = self.on(chosen)

        def draw(first: int) -> Array:
            length = min(_SAMPLE_CHUNK, total - first)
            levels = stream.row_levels(chosen, key, 0, stream.SAMPLE, first, length)
            return bound.invert(Level(*levels))

        with np.errstate(all="ignore"):
            chunks = map(draw, range(0, total or 1, _SAMPLE_CHUNK))
            return chosen.xp.reshape(chosen.assemble(chunks, total, chosen.xp.float64), shape)

    # What a subclass supplies. Here x is finite, and levels lie in (0, 1).

    @abstractmethod
    def cdf_at(self, x: Array) -> Array: ...

    @abstractmethod
    def sf_at(self, x: Array) -> Array: ...

    @abstractmethod
    def invert(self, level: Level) -> Array: ...

    @abstractmethod
    def limited_mean_at(self, x: Array) -> Array: ...

    @abstractmethod
    def stop_loss_at(self, x: Array) -> Array: ...

    def pmf_at(self, x: Array) -> Array:
        return self.xp.zeros_like(self.sf_at(x))

    def logpmf_at(self, x: Array) -> Array:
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
        return self._log_tail(x, True)

    def logcdf_at(self, x: Array) -> Array:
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
        return self.bound_to.asarray(0.0), self.bound_to.asarray(math.inf)

    def quantile_at(self, p: Array) -> Array:
        return self.invert_closed(Level.from_below(p))

    def isf_at(self, s: Array) -> Array:
        return self.invert_closed(Level.from_above(s))

    def invert_closed(self, level: Level) -> Array:
        xp = self.xp
        inside = (level.below > 0) & (level.above > 0)
        if self.bound_to.certainly(inside):
            return self.invert(level)
        below, above = (xp.where(inside, chance, 0.5) for chance in level[:2])
        inner = self.invert(level._replace(below=below, above=above))
        low, high = self.support()
        return xp.where(inside, inner, xp.where(level.upper, high, low))

    def tvar_at(self, p: Array) -> Array:
        xp = self.xp
        quantile, inside = self.quantile_at(p), p < 1
        excess = self.stop_loss_at(xp.where(xp.isfinite(quantile), quantile, 0.0))
        return xp.where(inside, quantile + excess / xp.where(inside, 1 - p, 1.0), quantile)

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

    def at_amounts(
        self,
        x: Any,
        within: Callable[[Self, Array], Array],
        negative: Callable[[Self, Array], Array],
        infinite: Callable[[Self], Array],
        why_nan: str = UNEXPLAINED,
    ) -> Array:
        given = self.in_batch_order("x", x)

        def compute(bound: Self) -> Array:
            backend, xp = bound.bound_to, bound.xp
            x = move(given, backend)
            inside = xp.isfinite(x) if self.on_whole_line else (x >= 0) & (x < math.inf)
            if backend.certainly(inside):
                return within(bound, x)
            require(backend, ~xp.isnan(x), x, "x must be a number")
            value = within(bound, xp.where(inside, x, 0.0))
            value = xp.where(x == math.inf, infinite(bound), value)
            return xp.where(xp.isnan(x), x, xp.where((x < 0) & ~inside, negative(bound, x), value))

        return self.answer(compute, given, why_nan=why_nan)

    def _at_level(self, name: str, value: Any, compute: Callable[[Self, Array], Array]) -> Array:
        given = self.in_batch_order(name, value)
        return self.answer(lambda b: compute(b, as_levels(b.bound_to, name, given)), given)


def choose_backend(backend: str | Backend | None, value: Value, *arguments: Any) -> Backend:
    """A model's own NumPy arrays are only data, so they leave the choice of backend open."""
    placed = [array for array in value.arrays() if not isinstance(array, np.ndarray)]
    return get_backend(backend, *placed, *arguments)
