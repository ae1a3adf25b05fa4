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
    _on_whole_line: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._depth > _MOST_DEPTH:
            raise ValueError(
                f"distributions may nest {_MOST_DEPTH} deep, and this {type(self).__name__} would "
                "be deeper; join repeated steps into one, such as one Scaled or one Mixture"
            )

    def cdf(self, x: Any) -> Array:
        """P(X ≤ x)."""
        return self._at(x, lambda bound, x: bound._cdf(x), lambda *_: 0.0, lambda _: 1.0)

    def sf(self, x: Any) -> Array:
        """P(X > x), with its digits far into the tail."""
        return self._at(x, lambda bound, x: bound._sf(x), lambda *_: 1.0, lambda _: 0.0)

    def logcdf(self, x: Any) -> Array:
        """log P(X ≤ x), with its digits even where `cdf` rounds to 0 or to 1.

        >>> import tailsum as ts
        >>> print(ts.Normal(0, 1).logcdf(-100).round(6))
        -5005.524209
        """
        return self._at(x, lambda bound, x: bound._logcdf(x), lambda *_: -math.inf, lambda _: 0.0)

    def logsf(self, x: Any) -> Array:
        """log P(X > x), with its digits even where `sf` rounds to 0 or to 1.

        >>> import tailsum as ts
        >>> print(ts.Gamma(2, 1).logsf(1e6).round(6))
        -999986.184488
        """
        return self._at(x, lambda bound, x: bound._logsf(x), lambda *_: 0.0, lambda _: -math.inf)

    def pmf(self, x: Any) -> Array:
        """P(X = x), which is zero except at point masses."""
        return self._at(x, lambda bound, x: bound._pmf(x), lambda *_: 0.0, lambda _: 0.0)

    def logpmf(self, x: Any) -> Array:
        """log P(X = x)."""
        return self._at(x, lambda b, x: b._logpmf(x), lambda *_: -math.inf, lambda _: -math.inf)

    def limited_mean(self, x: Any) -> Array:
        """E[min(X, x)]."""
        return self._at(
            x, lambda bound, x: bound._limited_mean(x), lambda _, x: x, lambda b: b._cumulant(1)
        )

    def stop_loss(self, x: Any) -> Array:
        """E[max(X − x, 0)]."""
        return self._at(
            x, lambda bound, x: bound._stop_loss(x), lambda b, x: b._cumulant(1) - x, lambda _: 0.0
        )

    def quantile(self, p: Any) -> Array:
        """The least x with P(X ≤ x) ≥ p. At 0 and 1, the ends of the support."""
        return self._at_level("p", p, lambda bound, p: bound._quantile(p))

    def isf(self, s: Any) -> Array:
        """The least x with P(X > x) ≤ s: `quantile(1 − s)` without rounding 1 − s."""
        return self._at_level("s", s, lambda bound, s: bound._isf(s))

    def tvar(self, p: Any) -> Array:
        """The mean of the quantile over (p, 1)."""
        return self._at_level("p", p, lambda bound, p: bound._tvar(p))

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
        self._require_single("sample")
        chosen = choose_backend(backend, self)
        check_memory(chosen, 8 * total, f"size={total:,}", "draw fewer")
        bound = self._on(chosen)

        def draw(first: int) -> Array:
            length = min(_SAMPLE_CHUNK, total - first)
            levels = stream.row_levels(chosen, key, 0, stream.SAMPLE, first, length)
            return bound._invert(Level(*levels))

        with np.errstate(all="ignore"):
            chunks = map(draw, range(0, total or 1, _SAMPLE_CHUNK))
            return chosen.xp.reshape(chosen.assemble(chunks, total, chosen.xp.float64), shape)

    # What a subclass supplies. Here x is finite, and levels lie in (0, 1).

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _invert(self, level: Level) -> Array: ...

    @abstractmethod
    def _limited_mean(self, x: Array) -> Array: ...

    @abstractmethod
    def _stop_loss(self, x: Array) -> Array: ...

    def _pmf(self, x: Array) -> Array:
        return self._xp.zeros_like(self._sf(x))

    def _logpmf(self, x: Array) -> Array:
        return self._xp.log(self._pmf(x))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        """The log of `sf` if `upper`, else of `cdf`, even where these underflow.

        It may round to 0 where they round to 1; `_logsf` and `_logcdf` mend that.
        """
        return log_of(self._xp, self._sf(x) if upper else self._cdf(x))

    def _log_tail(self, x: Array, upper: bool) -> Array:
        xp, value = self._xp, self._log_chance(x, upper)
        near = value > -_NEARLY_SURE

        def other(x: Array) -> Array:
            return self._log_chance(x, not upper)

        def from_other_tail() -> Array:
            log = other(x) if self._batched else only_where(self._backend, near, other, x)
            return xp.log1p(0.0 - xp.exp(xp.where(near, log, -1.0)))

        return self._backend.select(near, from_other_tail, lambda: value)

    def _logsf(self, x: Array) -> Array:
        return self._log_tail(x, True)

    def _logcdf(self, x: Array) -> Array:
        return self._log_tail(x, False)

    def _log_anywhere(self, x: Array, upper: bool) -> Array:
        """`_log_chance`, where x may be infinite too."""
        xp, finite = self._xp, ~self._xp.isinf(x)
        if self._backend.certainly(finite):
            return self._log_chance(x, upper)
        value = self._log_chance(xp.where(finite, x, 1.0), upper)
        return xp.where(finite, value, xp.where((x > 0) == upper, -math.inf, xp.zeros_like(x)))

    def _log_between(self, low: Array, high: Array) -> Array:
        """log P(low < X ≤ high), from the tail that keeps its digits."""
        xp, log = self._xp, self._log_anywhere
        above = log(low, True)
        return self._backend.select(
            above < math.log(0.5),
            lambda: log_difference(xp, above, log(high, True)),
            lambda: log_difference(xp, log(high, False), log(low, False)),
        )

    def _support(self) -> tuple[Array, Array]:
        return self._backend.asarray(0.0), self._backend.asarray(math.inf)

    def _quantile(self, p: Array) -> Array:
        return self._invert_closed(Level.from_below(p))

    def _isf(self, s: Array) -> Array:
        return self._invert_closed(Level.from_above(s))

    def _invert_closed(self, level: Level) -> Array:
        xp = self._xp
        inside = (level.below > 0) & (level.above > 0)
        if self._backend.certainly(inside):
            return self._invert(level)
        below, above = (xp.where(inside, chance, 0.5) for chance in level[:2])
        inner = self._invert(level._replace(below=below, above=above))
        low, high = self._support()
        return xp.where(inside, inner, xp.where(level.upper, high, low))

    def _tvar(self, p: Array) -> Array:
        xp = self._xp
        quantile, inside = self._quantile(p), p < 1
        excess = self._stop_loss(xp.where(xp.isfinite(quantile), quantile, 0.0))
        return xp.where(inside, quantile + excess / xp.where(inside, 1 - p, 1.0), quantile)

    def _between(self, low: Array, high: Array) -> Array:
        """P(low < X ≤ high), from the tail that keeps its digits."""
        above = self._sf(low)
        return self._xp.where(above < 0.5, above - self._sf(high), self._cdf(high) - self._cdf(low))

    def _layer_means(self, edges: Array) -> Array:
        """The integral of `sf` between neighboring edges, likewise."""
        limited, excess = self._limited_mean(edges), self._stop_loss(edges)
        far = excess[:-1] < limited[1:]
        return self._xp.where(far, excess[:-1] - excess[1:], limited[1:] - limited[:-1])

    def _at(
        self,
        x: Any,
        within: Callable[[Self, Array], Array],
        negative: Callable[[Self, Array], Array],
        infinite: Callable[[Self], Array],
        why_nan: str = UNEXPLAINED,
    ) -> Array:
        given = self._in_batch_order("x", x)

        def compute(bound: Self) -> Array:
            backend, xp = bound._backend, bound._xp
            x = move(given, backend)
            inside = xp.isfinite(x) if self._on_whole_line else (x >= 0) & (x < math.inf)
            if backend.certainly(inside):
                return within(bound, x)
            require(backend, ~xp.isnan(x), x, "x must be a number")
            value = within(bound, xp.where(inside, x, 0.0))
            value = xp.where(x == math.inf, infinite(bound), value)
            return xp.where(xp.isnan(x), x, xp.where((x < 0) & ~inside, negative(bound, x), value))

        return self._answer(compute, given, why_nan=why_nan)

    def _at_level(self, name: str, value: Any, compute: Callable[[Self, Array], Array]) -> Array:
        given = self._in_batch_order(name, value)
        return self._answer(lambda b: compute(b, as_levels(b._backend, name, given)), given)


def choose_backend(backend: str | Backend | None, value: Value, *arguments: Any) -> Backend:
    """A model's own NumPy arrays are only data, so they leave the choice of backend open."""
    placed = [array for array in value._arrays() if not isinstance(array, np.ndarray)]
    return get_backend(backend, *placed, *arguments)
