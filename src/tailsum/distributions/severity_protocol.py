"""What the engines need to know about the size of a claim."""

from __future__ import annotations

import contextlib
import contextvars
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from tailsum.core import cumulants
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
_DRAWING = contextvars.ContextVar("drawing", default=False)


@contextlib.contextmanager
def drawing(many: bool = True) -> Iterator[None]:
    """Inside this, a root does not depend, even in its last bit, on how many are sought with it."""
    token = _DRAWING.set(many)
    try:
        yield
    finally:
        _DRAWING.reset(token)


class SeverityProtocol(Distribution):
    """The arithmetic behind a severity's public methods, on a bound copy.

    A built-in family supplies `cdf_at`, `sf_at` and `logpdf_at`, for any finite x, and `decay`. The
    rest follows by root finding and quadrature, and closed forms make it faster.
    """

    on_whole_line: ClassVar[bool] = True
    #: Whether a fit must take a claim at the top of the support for an atom.
    ends_in_atom: ClassVar[bool] = False
    #: Into how many parts quadrature cuts its ranges, at each try. With one try, it is not checked.
    quadrature_cuts: ClassVar[tuple[int, ...]] = 1, 8

    @abstractmethod
    def logpdf_at(self, x: Array) -> Array:
        """The log of the density, leaving out any atoms."""

    @abstractmethod
    def decay(self) -> Decay:
        """How the tail ends, which decides the moments that exist."""

    def make_decay(self, index: Array = 0.0, shape: Array = None, scale: Array = 1.0) -> Decay:
        """A `Decay`. Without a shape, the tail is bounded if its index is negative, else heavy."""
        put = self.bound_to.asarray
        if shape is None:
            shape = self.xp.where(put(index) < 0, put(math.inf), 0.0)
        return Decay(*self.xp.broadcast_arrays(put(index), put(shape), put(scale)))

    @property
    def quadrature_reach(self) -> tuple[float, float]:
        """How far quadrature follows the lower and the upper tail, in −log of the probability."""
        return 120.0, 300.0

    def infinity(self, sign: int = 1) -> Array:
        """Infinity of this sign, as an array of the backend."""
        return self.bound_to.asarray(sign * math.inf)

    def anywhere(self, function: Function, x: Array, lowest: Array, highest: Array) -> Array:
        """function(x) where x is finite, and the two given values at −inf and inf."""
        xp, finite = self.xp, self.xp.isfinite(x)
        if self.bound_to.certainly(finite):
            return function(x)
        value = function(xp.where(finite, x, 1.0))
        return xp.where(x == math.inf, highest, xp.where(x == -math.inf, lowest, value))

    def where_positive(self, x: Array, function: Function, otherwise: Array) -> Array:
        """function(x) where x is positive. It sees no other x, so no NaN reaches gradients."""
        positive = x > 0
        if self.bound_to.plainly(positive):
            return function(x)
        return self.xp.where(positive, function(self.xp.where(positive, x, 1.0)), otherwise)

    def log_if_positive(self, x: Array, log_chance: Function, upper: bool) -> Array:
        """`log_chance` for a law of positive claims, from its formula for a positive x."""
        return self.where_positive(x, log_chance, 0.0 if upper else -math.inf)

    def sf_anywhere(self, x: Array) -> Array:
        """`sf_at`, where x may be infinite too."""
        return self.anywhere(self.sf_at, x, 1.0, 0.0)

    def cdf_anywhere(self, x: Array) -> Array:
        """`cdf_at`, where x may be infinite too."""
        return self.anywhere(self.cdf_at, x, 0.0, 1.0)

    def chance_between(self, low: Array, high: Array) -> Array:
        """P(low < X ≤ high), where the ends may be infinite."""
        above = self.sf_anywhere(low)
        from_below = self.cdf_anywhere(high) - self.cdf_anywhere(low)
        return self.xp.where(above < 0.5, above - self.sf_anywhere(high), from_below)

    def negative_chance(self) -> Array:
        """P(X < 0)."""
        zero, low = self.bound_to.asarray(0.0), self.support()[0]
        if self.bound_to.certainly(low >= 0):
            return zero
        return self.xp.where(low < 0, self.cdf_at(zero) - self.pmf_at(zero), 0.0)

    def require_not_negative(self, purpose: str) -> None:
        """Raise, naming the purpose, if a claim is known to have a chance of being negative."""
        chance = self.negative_chance()
        if self.bound_to.certainly(self.xp.any(chance > 0)):
            raise ValueError(
                f"{purpose} needs claims of zero or more, but {self!r} can be negative; "
                "use Truncated(..., lower=0) or Layer(...)"
            )

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        """E[function(X); low < X ≤ high], for a smooth function. The ends may be infinite."""
        return over_quantiles(self, function, low, high)

    def expectation(self, function: Function) -> Array:
        """E[function(X)], for a smooth function."""
        return self.integral(function, self.infinity(-1), self.infinity())

    def if_moment(self, order: float, value: Array) -> Array:
        """The value if the moment of this order exists, and otherwise inf."""
        return self.xp.where(order * self.decay().index < 1, value, math.inf)

    def moment_exists(self, order: float) -> Array:
        """Whether the tails show that the moment of this order is finite."""
        # Nothing is known of a lower tail without an end.
        return (order * self.decay().index < 1) & (self.support()[0] > -math.inf)

    def moment_above(self, order: int, x: Array) -> Array:
        """E[X^order; X > x]."""
        return self.if_moment(order, self.integral(lambda y: y**order, x, self.infinity()))

    def moment_below(self, order: int, x: Array) -> Array:
        """E[X^order; X ≤ x]."""
        return self.integral(lambda y: y**order, self.infinity(-1), x)

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        """E[X^order; low < X ≤ high], from the tail that keeps its digits."""
        xp, whole = self.xp, self.raw_moment(order)

        def above(x: Array) -> Array:
            return self.anywhere(lambda y: self.moment_above(order, y), x, whole, 0.0)

        def below(x: Array) -> Array:
            return self.anywhere(lambda y: self.moment_below(order, y), x, 0.0, whole)

        far, near = xp.broadcast_arrays(above(low), below(high))
        value = self.bound_to.select(
            xp.abs(far) < xp.abs(near), lambda: far - above(high), lambda: near - below(low)
        )
        return xp.where(low < high, value, 0.0)

    def raw_moment(self, order: int) -> Array:
        """E[X^order], for a whole order."""
        return self.if_moment(order, self.expectation(lambda x: x**order))

    def cumulant(self, order: int) -> Array:
        """The mean, the variance, or the third or fourth cumulant."""
        mean = self.raw_moment(1)
        if order == 1:
            return mean
        (center,) = cumulants.finite_part(self.xp, [mean])
        # The mean's own rounding would skew a narrow law, and give a lone atom a spread.
        if order == 3 or self.atoms()[0].shape[0]:
            center = (
                center + cumulants.finite_part(self.xp, [self.expectation(lambda x: x - center)])[0]
            )
        value = self.expectation(lambda x: (x - center) ** order)
        if order == 4:
            value = value - 3 * cumulants.finite_part(self.xp, [self.cumulant(2)])[0] ** 2
        return self.if_moment(order, value)

    def cumulant_from_raw_if_wide(self, order: int) -> Array:
        """For a law whose raw moments beat quadrature. They cancel only if it is narrow."""
        raw = [self.raw_moment(j + 1) for j in range(order)]
        if order == 1:
            return raw[0]
        return self.bound_to.select(
            raw[1] > (1 + _WIDE**2) * raw[0] ** 2,
            lambda: cumulants.from_any_moments(self.xp, raw),
            lambda: SeverityProtocol.cumulant(self, order),
        )

    def log_mgf(self, t: Array) -> Array:
        """log E[exp(tX)], or inf where that diverges."""
        xp, decay = self.xp, self.decay()

        def one(t: Array) -> Array:
            change = self.expectation(lambda x: xp.expm1(t * x))
            return self.bound_to.select(
                change > -0.5,
                lambda: xp.log1p(change),
                lambda: xp.log(self.expectation(lambda x: xp.exp(t * x))),
            )

        self.require_single("mgf")
        flat = xp.reshape(t, (-1,))
        value = (
            xp.reshape(xp.stack([one(item) for item in xp.unstack(flat)]), t.shape) if t.size else t
        )
        exists = (t <= 0) | (decay.shape > 1) | ((decay.shape == 1) & (t * decay.scale < 1))
        return xp.where(exists, value, math.inf)

    def limited_mean_at(self, x: Array) -> Array:
        """E[min(X, x)]."""
        return self.moment_below(1, x) + x * self.sf_at(x)

    def stop_loss_at(self, x: Array) -> Array:
        """E[max(X − x, 0)]."""
        return excess_over(self.xp, self.moment_above(1, x), x, self.sf_at(x))

    def invert(self, level: Level) -> Array:
        """The least x whose cdf reaches the level."""
        return self.solve_between(level, *(self.ladder_bracket(level) or self.bracket(level)))

    def ladder_bracket(self, level: Level) -> tuple[Array, Array] | None:
        """Close amounts on each side of each quantile, or None if a table does not pay."""
        backend, xp = self.bound_to, self.xp
        if self.batched or not (level.below.size > _MANY_LEVELS or _DRAWING.get()):
            return None
        points, cdf, sf = self._ladder()
        if backend.is_traced(index := Level(*level[:2]).first_reached(xp, cdf, sf)):
            return None
        low, high = (xp.reshape(end, (1,)) for end in self.support())
        ends = xp.concat([low, points, high])
        return backend.take(ends, index), backend.take(ends, index + 1)

    def bracket(self, level: Level) -> tuple[Array, Array]:
        """Amounts on each side of each quantile, however far apart."""
        low, high, _ = self.xp.broadcast_arrays(*self.support(), level.below)
        return low, high

    @remembered
    def _ladder(self) -> tuple[Array, Array, Array]:
        """Amounts in order, with cdf and sf at each, between which roots are quickly found."""
        xp, scores, ndtr = self.xp, self.bound_to.arange(-80, 81) / 8, self.bound_to.special.ndtr
        with drawing(False):  # or its own quantiles would ask for it
            points = self.landmarks(Level(ndtr(scores), ndtr(-scores)))
        points = xp.sort(xp.where(xp.isfinite(points), points, 0.0))
        # Each component of a mixture brings landmarks, and is evaluated at all that are kept.
        points = points[:: 1 + points.shape[0] // _MOST_RUNGS]
        return points, self.cdf_at(points), self.sf_at(points)

    def solve_between(self, level: Level, low: Array, high: Array, done: Array = None) -> Array:
        """The quantile between two amounts, by root finding. Levels that are `done` are skipped."""
        backend, xp = self.bound_to, self.xp
        target = xp.log(xp.minimum(level.below, level.above))
        # Roots are sought on a log scale, so a negative bracket is first moved.
        origin = xp.where(low < 0, 2 * low - xp.clip(high, min=0.0), 0.0)
        like = self.sf_at(origin) if self.batched else origin
        low, high, upper, _ = xp.broadcast_arrays(low, high, level.upper, like)

        def rising(y: Array) -> Array:
            x = y + origin
            tail = backend.select(upper, lambda: self.sf_at(x), lambda: self.cdf_at(x))
            gap = xp.log(xp.clip(tail, min=TINY)) - target
            gap = xp.where(upper, -gap, gap)
            return gap if done is None else xp.where(done, 0.0, gap)

        noise = 1e-14 + self.precision / 100
        root = positive_root(backend, rising, low - origin, high - origin, noise) + origin
        return xp.where(root >= HUGE, math.inf, root)

    def atoms(self) -> tuple[Array, Array]:
        """Point masses and their chances, in any order. Some may repeat, or have chance zero."""
        return self.bound_to.zeros(0), self.bound_to.zeros(0)

    @property
    def discrete(self) -> bool:
        """Whether there is nothing but atoms."""
        return False

    @property
    def stacks(self) -> bool:
        """Whether several of its form can be evaluated as one, whose parameters are vectors.

        It must be smooth inside its support, and its atoms must then have a last axis too.
        """
        return False

    def limit_apart(self) -> tuple[Any, Array] | None:
        """If it is another severity under a limit, those two."""
        return None

    def kinks(self) -> Array:
        """The amounts, besides atoms, at which the density may jump."""
        return self.xp.stack(self.support())

    def landmarks(self, level: Level) -> Array:
        """Amounts between which `sf` is smooth and gentle, given a ladder of levels."""
        return self.xp.concat([self.kinks(), self.invert(level)])
