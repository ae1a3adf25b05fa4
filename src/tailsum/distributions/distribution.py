"""The methods that every distribution answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from tailsum.core.checks import as_levels, check_memory, move, require, seed_or_fresh, whole_number
from tailsum.core.levels import Level
from tailsum.core.moments import UNEXPLAINED
from tailsum.core.progress import watched
from tailsum.core.public import public
from tailsum.core.values import Value
from tailsum.distributions.protocol import DistributionProtocol
from tailsum_backends import Array, Backend, Request, home_for, requested, stream, worker_for
from tailsum_backends.chunks import Chunks

_SAMPLE_CHUNK = 2**18
# Root finding holds a few dozen arrays.
_BYTES_A_DRAW = 8 * 40
# Each level takes about ten of the thousand frames that Python's stack allows.
_MOST_DEPTH = 64


class Distribution(DistributionProtocol):
    """A distribution of amounts. Methods take scalars and arrays."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nesting_depth > _MOST_DEPTH and not self.is_result:
            raise ValueError(
                f"distributions may nest {_MOST_DEPTH} deep, and this {type(self).__name__} would "
                "be deeper; join repeated steps into one, such as one Scaled or one Mixture"
            )

    @public
    def cdf(self, x: Any) -> Array:
        """The cumulative distribution function, P(X ≤ x).

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The chance of each amount or less.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).cdf([2, 5]).round(6))
        [0.2 0.5]
        """
        return self.at_amounts(x, lambda bound, x: bound.cdf_at(x), lambda *_: 0.0, lambda _: 1.0)

    @public
    def sf(self, x: Any) -> Array:
        """The survival function, P(X > x), with its digits far into the tail.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The chance of exceeding each amount.

        Examples
        --------
        >>> print(ts.Pareto(2, 1).sf(10).round(6))
        0.01
        """
        return self.at_amounts(x, lambda bound, x: bound.sf_at(x), lambda *_: 1.0, lambda _: 0.0)

    @public
    def logcdf(self, x: Any) -> Array:
        """log P(X ≤ x), with its digits even where `cdf` rounds to 0 or to 1.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The logarithm of the chance of each amount or less.

        Examples
        --------
        >>> print(ts.Normal(0, 1).logcdf(-100).round(6))
        -5005.524209
        """
        return self.at_amounts(
            x, lambda bound, x: bound.logcdf_at(x), lambda *_: -math.inf, lambda _: 0.0
        )

    @public
    def logsf(self, x: Any) -> Array:
        """log P(X > x), with its digits even where `sf` rounds to 0 or to 1.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The logarithm of the chance of exceeding each amount.

        Examples
        --------
        >>> print(ts.Gamma(2, 1).logsf(1e6).round(6))
        -999986.184488
        """
        return self.at_amounts(
            x, lambda bound, x: bound.logsf_at(x), lambda *_: 0.0, lambda _: -math.inf
        )

    @public
    def pmf(self, x: Any) -> Array:
        """The probability mass, P(X = x), which is zero except at point masses.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The chance of exactly each amount.

        Examples
        --------
        >>> print(ts.Binomial(2, 0.5).pmf([0, 0.5, 1]).round(6))
        [0.25 0.   0.5 ]
        """
        return self.at_amounts(x, lambda bound, x: bound.pmf_at(x), lambda *_: 0.0, lambda _: 0.0)

    @public
    def logpmf(self, x: Any) -> Array:
        """log P(X = x), with its digits even where `pmf` rounds to 0.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The logarithm of the chance of exactly each amount, or −inf if it has none.

        Examples
        --------
        >>> print(ts.Poisson(1000).logpmf(0).round(6))
        -1000.0
        """
        return self.at_amounts(
            x, lambda b, x: b.logpmf_at(x), lambda *_: -math.inf, lambda _: -math.inf
        )

    @public
    def limited_mean(self, x: Any) -> Array:
        """The limited expected value, E[min(X, x)].

        Parameters
        ----------
        x : float or array
            The limits.

        Returns
        -------
        float or array
            The mean of what is paid under each limit.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).limited_mean(5).round(6))
        3.75
        """
        return self.at_amounts(
            x, lambda bound, x: bound.limited_mean_at(x), lambda _, x: x, lambda b: b.cumulant(1)
        )

    @public
    def stop_loss(self, x: Any) -> Array:
        """The stop-loss premium, E[max(X − x, 0)].

        Parameters
        ----------
        x : float or array
            The retentions.

        Returns
        -------
        float or array
            The mean of the part above each retention. It is `inf` if the mean is.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).stop_loss(5).round(6))
        1.25
        """
        return self.at_amounts(
            x, lambda bound, x: bound.stop_loss_at(x), lambda b, x: b.cumulant(1) - x, lambda _: 0.0
        )

    @public
    def quantile(self, p: Any) -> Array:
        """The value at risk (VaR): the least x with P(X ≤ x) ≥ p.

        Parameters
        ----------
        p : float or array
            The levels, from 0 to 1.

        Returns
        -------
        float or array
            The quantile at each level. At 0 and 1, these are the ends of the support.

        Examples
        --------
        >>> print(ts.Pareto(2, 1).quantile(0.99).round(6))
        10.0
        """
        return self._at_level("p", p, lambda bound, p: bound.quantile_at(p))

    @public
    def isf(self, s: Any) -> Array:
        """The least x with P(X > x) ≤ s: `quantile(1 − s)` without rounding 1 − s.

        Parameters
        ----------
        s : float or array
            The chances of exceeding, from 0 to 1. A return period of T years is 1/T.

        Returns
        -------
        float or array
            The amount that is exceeded with each chance.

        Examples
        --------
        >>> print(ts.Pareto(10, 1).isf(1e-20).round(6))
        100.0
        """
        return self._at_level("s", s, lambda bound, s: bound.isf_at(s))

    @public
    def tvar(self, p: Any) -> Array:
        """The tail value at risk (TVaR): the mean of the quantile over (p, 1).

        Parameters
        ----------
        p : float or array
            The levels, from 0 to 1.

        Returns
        -------
        float or array
            The TVaR at each level. It is `inf` if the mean is.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).tvar(0.8).round(6))
        9.0
        """
        return self._at_level("p", p, lambda bound, p: bound.tvar_at(p))

    @public
    @watched("sampling")
    def sample(
        self,
        size: int | tuple[int, ...],
        *,
        seed: int | None = None,
        backend: str | Backend | None = None,
    ) -> Array:
        """Independent draws, by inversion. One seed gives the same draws on every backend.

        Parameters
        ----------
        size : int or tuple of int
            The number of draws, or their shape.
        seed : int, optional
            The seed of the random stream. Without it, each call gives other draws.
        backend : str or Backend, optional
            Where to draw them; see `get_backend`.

        Returns
        -------
        array
            The draws, as float64 on that backend, or under "auto" on the host.

        Examples
        --------
        >>> draws = ts.Exponential(10).sample(100_000, seed=1)
        >>> print(draws.shape, draws.mean().round())
        (100000,) 10.0
        """
        sizes = size if isinstance(size, tuple) else (size,)
        shape = tuple(whole_number("size", length, 0, 2**53) for length in sizes)
        total, key = math.prod(shape), seed_or_fresh(seed)
        self.require_single("sample")
        request = request_for(backend, self)
        home, chosen = home_for(request), worker_for(request, total)
        check_memory(home, 8 * total, f"size={total:,}", "draw fewer")
        bound = self.on(chosen)

        def draw(first: int, length: int) -> Array:
            levels = stream.row_levels(chosen, key, 0, stream.SAMPLE, first, length)
            return home.fetched(bound.invert(Level(*levels)), chosen)

        chunks = Chunks(chosen, _SAMPLE_CHUNK, _BYTES_A_DRAW).map(draw, 0, total)
        with home.active():
            draws = home.assemble(chunks, total, home.xp.float64, ()) if total else home.zeros(0)
            return home.xp.reshape(draws, shape)

    def at_amounts(
        self,
        x: Any,
        within: Callable[[Self, Array], Array],
        negative: Callable[[Self, Array], Array],
        infinite: Callable[[Self], Array],
        why_nan: str = UNEXPLAINED,
    ) -> Array:
        """A public method's result, from its formulas for ordinary, negative and infinite x."""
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


def request_for(backend: str | Backend | None, value: Value, *arguments: Any) -> Request:
    """A model's own NumPy arrays are only data, so they leave the choice of backend open."""
    placed = [array for array in value.arrays() if not isinstance(array, np.ndarray)]
    return requested(backend, *placed, *arguments)


def choose_backend(backend: str | Backend | None, value: Value, *arguments: Any) -> Backend:
    """Where a value's results go, and where small work on it is done."""
    return home_for(request_for(backend, value, *arguments))
