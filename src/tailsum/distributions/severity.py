"""What the engines need to know about the size of a claim."""

from __future__ import annotations

import math
import numbers
from abc import abstractmethod
from typing import Any, ClassVar, Self

from tailsum.core import cumulants
from tailsum.core.checks import brief
from tailsum.core.levels import Level
from tailsum.core.values import remembered
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.numerics.quadrature import Decay, Function, over_quantiles
from tailsum.distributions.numerics.repairs import excess_over
from tailsum_backends import Array
from tailsum_backends.roots import HUGE, TINY, positive_root

# From this many levels, a table of brackets repays building it.
_MANY_LEVELS = 1000
# A longer table would save the root finder no step.
_MOST_RUNGS = 4096
# From this coefficient of variation, a kurtosis from raw moments loses under three digits.
_WIDE = 0.3


class Severity(Distribution):
    """The distribution of one claim.

    A new family supplies `_cdf`, `_sf` and `_logpdf`, for any finite x, and `_decay`. The rest
    follows by root finding and quadrature, and closed forms make it faster.
    """

    _on_whole_line: ClassVar[bool] = True
    #: Into how many parts quadrature cuts its ranges, at each try. With one try, it is not checked.
    _cuts: ClassVar[tuple[int, ...]] = 1, 8

    def pdf(self, x: Any) -> Array:
        """The density. With atoms too, it is that of the rest, and `pmf` gives the atoms."""
        self._require_density()
        return self._at(x, lambda b, x: b._xp.exp(b._logpdf(x)), lambda *_: 0.0, lambda _: 0.0)

    def logpdf(self, x: Any) -> Array:
        """The logarithm of the density."""
        self._require_density()
        return self._at(x, lambda b, x: b._logpdf(x), lambda *_: -math.inf, lambda _: -math.inf)

    def moment(self, order: float) -> Array:
        """E[X^order]."""
        power = self._order(order)
        return self._moment(f"moment of order {power}", power, lambda b: b._real_moment(power))

    def limited_moment(self, x: Any, order: float) -> Array:
        """E[min(X, x)^order]."""
        power = self._order(order)

        def within(bound: Self, x: Array) -> Array:
            if isinstance(power, int):
                below = bound._moment_below(power, x)
            else:
                below = bound._integral(lambda y: y**power, bound._infinity(-1), x)
            return below + x**power * bound._sf(x)

        return self._at(x, within, lambda _, x: x**power, lambda bound: bound._real_moment(power))

    def mean_excess(self, x: Any) -> Array:
        """E[X − x | X > x]; NaN, with a warning, where no claim exceeds x."""
        return self._at(
            x,
            lambda b, x: b._mean_excess(x),
            lambda *_: math.inf,
            lambda _: math.nan,
            "the mean excess is NaN where no claim exceeds x",
        )

    def loss_size_index(self, x: Any) -> Array:
        """The share of the mean that comes from claims up to x; 0 if the mean is infinite."""
        return self._at(
            x,
            lambda b, x: b._moment_below(1, x) / b._cumulant(1),
            lambda *_: 0.0,
            lambda _: 1.0,
            "the loss size index is NaN, as the mean is 0",
        )

    def extreme_value_index(self) -> Array:
        """1/α for a tail like x^−α; 0 for lighter ones; negative if bounded, −inf at an atom."""
        return self._answer(lambda bound: bound._decay().index)

    def _require_density(self) -> None:
        if self._discrete:
            raise TypeError(f"{type(self).__name__} has only atoms and no density; use pmf or cdf")

    def _order(self, order: Any) -> Any:
        if (
            isinstance(order, bool)
            or not isinstance(order, numbers.Real)
            or not 0 < float(order) <= 100
        ):
            raise ValueError(f"order must be a number above 0, and 100 at most, got {brief(order)}")
        if order == math.floor(order):
            return math.floor(order)
        self._bound()._require_not_negative(f"a moment of order {order}")
        return float(order)

    @classmethod
    def _adopt(cls, value: Any) -> Any:
        from tailsum.distributions.scipy_laws.adapters import as_severity

        return as_severity(value)

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _decay(self) -> Decay: ...

    def _decays(self, index: Array = 0.0, shape: Array = None, scale: Array = 1.0) -> Decay:
        """A `Decay`. Without a shape, the tail is bounded if its index is negative, else heavy."""
        put = self._backend.asarray
        if shape is None:
            shape = self._xp.where(put(index) < 0, put(math.inf), 0.0)
        return Decay(*self._xp.broadcast_arrays(put(index), put(shape), put(scale)))

    @property
    def _reach(self) -> tuple[float, float]:
        """How far quadrature follows the lower and the upper tail, in −log of the probability."""
        return 120.0, 300.0

    def _infinity(self, sign: int = 1) -> Array:
        return self._backend.asarray(sign * math.inf)

    def _anywhere(self, function: Function, x: Array, lowest: Array, highest: Array) -> Array:
        xp, finite = self._xp, self._xp.isfinite(x)
        if self._backend.certainly(finite):
            return function(x)
        value = function(xp.where(finite, x, 1.0))
        return xp.where(x == math.inf, highest, xp.where(x == -math.inf, lowest, value))

    def _positive(self, x: Array, function: Function, otherwise: Array) -> Array:
        """function(x) where x is positive. It sees no other x, so no NaN reaches gradients."""
        return self._xp.where(x > 0, function(self._xp.where(x > 0, x, 1.0)), otherwise)

    def _log_if_positive(self, x: Array, log_chance: Function, upper: bool) -> Array:
        """`_log_chance` for a law of positive claims, from its formula for a positive x."""
        return self._positive(x, log_chance, 0.0 if upper else -math.inf)

    def _sf_anywhere(self, x: Array) -> Array:
        return self._anywhere(self._sf, x, 1.0, 0.0)

    def _cdf_anywhere(self, x: Array) -> Array:
        return self._anywhere(self._cdf, x, 0.0, 1.0)

    def _between(self, low: Array, high: Array) -> Array:
        above = self._sf_anywhere(low)
        from_below = self._cdf_anywhere(high) - self._cdf_anywhere(low)
        return self._xp.where(above < 0.5, above - self._sf_anywhere(high), from_below)

    def _negative_chance(self) -> Array:
        zero = self._backend.asarray(0.0)
        return self._xp.where(self._support()[0] < 0, self._cdf(zero) - self._pmf(zero), 0.0)

    def _require_not_negative(self, purpose: str) -> None:
        chance = self._negative_chance()
        if self._backend.certainly(self._xp.any(chance > 0)):
            raise ValueError(
                f"{purpose} needs claims of zero or more, but {self!r} can be negative; "
                "use Truncated(..., lower=0) or Layer(...)"
            )

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        """E[function(X); low < X ≤ high], for a smooth function. The ends may be infinite."""
        return over_quantiles(self, function, low, high)

    def _expect(self, function: Function) -> Array:
        return self._integral(function, self._infinity(-1), self._infinity())

    def _if_moment(self, order: float, value: Array) -> Array:
        return self._xp.where(order * self._decay().index < 1, value, math.inf)

    def _moment_exists(self, order: float) -> Array:
        # Nothing is known of a lower tail without an end.
        return (order * self._decay().index < 1) & (self._support()[0] > -math.inf)

    def _moment_above(self, order: int, x: Array) -> Array:
        """E[X^order; X > x]."""
        return self._if_moment(order, self._integral(lambda y: y**order, x, self._infinity()))

    def _moment_below(self, order: int, x: Array) -> Array:
        """E[X^order; X ≤ x]."""
        return self._integral(lambda y: y**order, self._infinity(-1), x)

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        """E[X^order; low < X ≤ high], from the tail that keeps its digits."""
        xp, whole = self._xp, self._raw_moment(order)

        def above(x: Array) -> Array:
            return self._anywhere(lambda y: self._moment_above(order, y), x, whole, 0.0)

        def below(x: Array) -> Array:
            return self._anywhere(lambda y: self._moment_below(order, y), x, 0.0, whole)

        far, near = xp.broadcast_arrays(above(low), below(high))
        value = self._backend.select(
            xp.abs(far) < xp.abs(near), lambda: far - above(high), lambda: near - below(low)
        )
        return xp.where(low < high, value, 0.0)

    def _raw_moment(self, order: int) -> Array:
        return self._if_moment(order, self._expect(lambda x: x**order))

    def _real_moment(self, order: float) -> Array:
        if isinstance(order, int):
            return self._raw_moment(order)
        return self._if_moment(order, self._expect(lambda x: x**order))

    def _cumulant(self, order: int) -> Array:
        mean = self._raw_moment(1)
        if order == 1:
            return mean
        (center,) = cumulants.finite_part(self._xp, [mean])
        # The mean's own rounding would skew a narrow law, and give a lone atom a spread.
        if order == 3 or self._atoms()[0].shape[0]:
            center = (
                center + cumulants.finite_part(self._xp, [self._expect(lambda x: x - center)])[0]
            )
        value = self._expect(lambda x: (x - center) ** order)
        if order == 4:
            value = value - 3 * cumulants.finite_part(self._xp, [self._cumulant(2)])[0] ** 2
        return self._if_moment(order, value)

    def _cumulant_from_raw_if_wide(self, order: int) -> Array:
        """For a law whose raw moments beat quadrature. They cancel only if it is narrow."""
        raw = [self._raw_moment(j + 1) for j in range(order)]
        if order == 1:
            return raw[0]
        return self._backend.select(
            raw[1] > (1 + _WIDE**2) * raw[0] ** 2,
            lambda: cumulants.from_any_moments(self._xp, raw),
            lambda: Severity._cumulant(self, order),
        )

    def _log_mgf(self, t: Array) -> Array:
        xp, decay = self._xp, self._decay()

        def one(t: Array) -> Array:
            change = self._expect(lambda x: xp.expm1(t * x))
            return self._backend.select(
                change > -0.5,
                lambda: xp.log1p(change),
                lambda: xp.log(self._expect(lambda x: xp.exp(t * x))),
            )

        self._require_single("mgf")
        flat = xp.reshape(t, (-1,))
        value = (
            xp.reshape(xp.stack([one(item) for item in xp.unstack(flat)]), t.shape) if t.size else t
        )
        exists = (t <= 0) | (decay.shape > 1) | ((decay.shape == 1) & (t * decay.scale < 1))
        return xp.where(exists, value, math.inf)

    def _limited_mean(self, x: Array) -> Array:
        return self._moment_below(1, x) + x * self._sf(x)

    def _stop_loss(self, x: Array) -> Array:
        return excess_over(self._xp, self._moment_above(1, x), x, self._sf(x))

    def _mean_excess(self, x: Array) -> Array:
        from tailsum.distributions.combinators.truncated import mean_excess

        return mean_excess(self, x)

    def _invert(self, level: Level) -> Array:
        return self._solve(level, *(self._ladder_bracket(level) or self._bracket(level)))

    def _ladder_bracket(self, level: Level) -> tuple[Array, Array] | None:
        backend = self._backend
        if level.below.size > _MANY_LEVELS and not self._batched:
            points, cdf, sf = self._ladder()
            index = Level(*level[:2]).first_reached(self._xp, cdf, sf)
            if backend.certainly((index > 0) & (index < points.shape[0])):
                return backend.take(points, index - 1), backend.take(points, index)
        return None

    def _bracket(self, level: Level) -> tuple[Array, Array]:
        low, high, _ = self._xp.broadcast_arrays(*self._support(), level.below)
        return low, high

    @remembered
    def _ladder(self) -> tuple[Array, Array, Array]:
        """Amounts in order, with cdf and sf at each, between which roots are quickly found."""
        xp, scores, ndtr = self._xp, self._backend.arange(-80, 81) / 8, self._backend.special.ndtr
        points = self._landmarks(Level(ndtr(scores), ndtr(-scores)))
        points = xp.sort(xp.where(xp.isfinite(points), points, 0.0))
        # Each component of a mixture brings landmarks, and is evaluated at all that are kept.
        points = points[:: 1 + points.shape[0] // _MOST_RUNGS]
        return points, self._cdf(points), self._sf(points)

    def _solve(self, level: Level, low: Array, high: Array, done: Array = None) -> Array:
        """The quantile between two amounts, by root finding. Levels that are `done` are skipped."""
        backend, xp = self._backend, self._xp
        target = xp.log(xp.minimum(level.below, level.above))
        # Roots are sought on a log scale, so a negative bracket is first moved.
        origin = xp.where(low < 0, 2 * low - xp.clip(high, min=0.0), 0.0)
        like = self._sf(origin) if self._batched else origin
        low, high, upper, _ = xp.broadcast_arrays(low, high, level.upper, like)

        def rising(y: Array) -> Array:
            x = y + origin
            tail = backend.select(upper, lambda: self._sf(x), lambda: self._cdf(x))
            gap = xp.log(xp.clip(tail, min=TINY)) - target
            gap = xp.where(upper, -gap, gap)
            return gap if done is None else xp.where(done, 0.0, gap)

        noise = 1e-14 + self._precision / 100
        root = positive_root(backend, rising, low - origin, high - origin, noise) + origin
        return xp.where(root >= HUGE, math.inf, root)

    def _atoms(self) -> tuple[Array, Array]:
        """Point masses and their chances, in any order. Some may repeat, or have chance zero."""
        return self._backend.zeros(0), self._backend.zeros(0)

    @property
    def _discrete(self) -> bool:
        """Whether there is nothing but atoms."""
        return False

    def _kinks(self) -> Array:
        """The amounts, besides atoms, at which the density may jump."""
        return self._xp.stack(self._support())

    def _landmarks(self, level: Level) -> Array:
        """Amounts between which `sf` is smooth and gentle, given a ladder of levels."""
        return self._xp.concat([self._kinks(), self._invert(level)])
