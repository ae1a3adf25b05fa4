"""The Tweedie distribution: a Poisson number of gamma amounts."""

from __future__ import annotations

import math
from collections.abc import Callable

from tailsum.core.cumulants import to_moments
from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, Domain, parameter
from tailsum.distributions.numerics.logs import log_add, log_of, log_sum
from tailsum.distributions.numerics.quadrature import Decay, Function, over_quantiles
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severities.light_tailed import Gamma
from tailsum.distributions.severity import Severity
from tailsum_backends import Array
from tailsum_backends.roots import TINY

_GROUP_IF_TRACED, _MOST_TURNS = 4, 256
_MOST_VALUES = 2**20


class Tweedie(Severity):
    """Claims with mean `mu` and variance `dispersion × mu^power`, and an atom at zero.

    Parameters
    ----------
    mu : float or array
        The mean. It must be positive.
    dispersion : float or array
        The factor in the variance. It must be positive.
    power : float or array
        The power of the mean in the variance, above 1 and below 2.

    Examples
    --------
    >>> print(ts.Tweedie(4, 2, 1.5).var().round(6))
    16.0
    """

    mu: Array = parameter(POSITIVE)
    dispersion: Array = parameter(POSITIVE)
    power: Array = parameter(Domain("above 1 and below 2", 1, 2, closed=False))

    def _compound(self) -> tuple[Array, Array, Array]:
        """The Poisson rate, and each gamma's shape and scale."""
        p, spread = self.power, self.dispersion * self.mu ** (self.power - 1)
        return self.mu / (spread * (2 - p)), (2 - p) / (p - 1), spread * (p - 1)

    def _series(self, x: Array, term: Callable[[Array, Array], Array], side: int) -> Array:
        """The log of the sum over n ≥ 1 of P(N = n) exp(term(n × shape, x/scale)).

        Only the n near the largest term count, and wide bumps need only every few of those. A
        `side` of 1 or −1 says that the term is a tail, and keeps its size above or below that n.
        """
        backend, xp, (rate, shape, scale) = self.bound_to, self.xp, self._compound()
        x = xp.where(x > 0, x, self.mu)
        peak = rate * (x / self.mu) ** (2 - self.power)
        center = (
            peak if not side else (xp.maximum if side > 0 else xp.minimum)(peak, rate + 0 * peak)
        )
        reach = 9 * xp.sqrt(center / (1 if side else 1 + shape)) + 14
        first = xp.clip(xp.floor(center - reach), min=1.0)
        stride = xp.clip(xp.floor(xp.sqrt(first / (1 + shape)) / 1.4), min=1.0)
        each = backend.constant((center + reach - first) / stride)
        # A NaN among traced parameters must not decide the length for the rest of its batch.
        needed = xp.max(xp.where(xp.isnan(each), 0.0, each)) if x.size else 0.0
        if backend.is_traced(needed):
            group = _GROUP_IF_TRACED
        else:
            group = min(8 * int(float(needed) / 8 + 1), max(1, _MOST_VALUES // max(center.size, 1)))
        steps = xp.reshape(backend.arange(0, group), (-1,) + (1,) * first.ndim)

        def add(total: Array, turn: Array) -> Array:
            n = first + stride * (turn * group + steps)
            chances = backend.special.log_gamma_kernel(n, rate) - xp.log(n)
            return log_add(xp, total, log_sum(xp, chances + term(n * shape, x / scale)))

        turns = needed // group + 1
        total = backend.fold(add, xp.full_like(center, -math.inf), turns, _MOST_TURNS)
        return total + xp.log(stride)

    def _part(self, order: int, x: Array, upper: bool) -> Array:
        """E[X^order] over X > x, or over 0 < X ≤ x, for positive x."""
        xp, tail, scale = self.xp, self.bound_to.special.gamma_tail, self._compound()[2]

        def term(shape: Array, y: Array) -> Array:
            moment = sum(xp.log((shape + j) * scale) for j in range(order))
            share = tail(shape + order, y, upper)
            # The derivative of the log of a smaller share would overflow.
            return moment + log_of(xp, xp.where(share < TINY, 0.0, share))

        return xp.exp(self._series(x, term, 1 if upper else -1))

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, rate, tail = self.xp, self._compound()[0], self.bound_to.special.log_gamma_tail
        part = self._series(x, lambda shape, y: tail(shape, y, upper), 1 if upper else -1)
        if upper:
            return xp.where(x > 0, part, xp.where(x < 0, 0.0, xp.log(-xp.expm1(-rate))))
        return xp.where(x > 0, log_add(xp, -rate, part), xp.where(x < 0, -math.inf, -rate))

    def cdf_at(self, x: Array) -> Array:
        xp = self.xp
        below = xp.exp(-self._compound()[0]) + xp.where(x > 0, self._part(0, x, False), 0.0)
        return xp.where(x < 0, 0.0, at_most_one(xp, below))

    def sf_at(self, x: Array) -> Array:
        xp = self.xp
        above = xp.where(x > 0, self._part(0, x, True), -xp.expm1(-self._compound()[0]))
        return xp.where(x < 0, 1.0, at_most_one(xp, above))

    def pmf_at(self, x: Array) -> Array:
        return self.xp.exp(self.logpmf_at(x))

    def logpmf_at(self, x: Array) -> Array:
        return self.xp.where(x == 0, -self._compound()[0], -math.inf)

    def logpdf_at(self, x: Array) -> Array:
        kernel = self.bound_to.special.log_gamma_kernel
        return self.where_positive(
            x, lambda x: self._series(x, kernel, 0) - self.xp.log(x), -math.inf
        )

    def invert(self, level: Level) -> Array:
        xp, rate = self.xp, self._compound()[0]
        zero = level.reaches(xp, xp.exp(-rate), -xp.expm1(-rate))
        inner = Level(
            *(xp.where(zero, *pair) for pair in zip(self._typical(), level[:2], strict=True))
        )
        return xp.where(zero, 0.0, super().invert(inner))

    def _typical(self) -> tuple[Array, Array]:
        above = -self.xp.expm1(-self._compound()[0]) / 2
        return 1 - above, above

    def bracket(self, level: Level) -> tuple[Array, Array]:
        # Chernoff's bound, at a tilt that at most doubles each gamma's generating function.
        xp, (rate, shape, scale) = self.xp, self._compound()
        high = (rate - xp.log(level.above)) * scale / -xp.expm1(-math.log(2) / shape)
        return 0 * high, high

    def decay(self) -> Decay:
        return self.make_decay(0.0, 1.0, self._compound()[2])

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, counted = self.xp, (low < 0) & (high >= 0)
        at_zero = xp.exp(-self._compound()[0]) * function(xp.where(xp.any(counted), 0.0, self.mu))
        rest = over_quantiles(self, function, xp.where(low < 0, 0.0, low), high)
        return xp.where(counted, at_zero, 0.0) + rest

    def moment_above(self, order: int, x: Array) -> Array:
        return self.xp.where(x > 0, self._part(order, x, True), self.raw_moment(order))

    def moment_below(self, order: int, x: Array) -> Array:
        return self.xp.where(x > 0, self._part(order, x, False), 0.0)

    def raw_moment(self, order: int) -> Array:
        return to_moments([self.cumulant(j + 1) for j in range(order)])[-1]

    def cumulant(self, order: int) -> Array:
        rate, shape, scale = self._compound()
        return math.prod(((shape + j) * scale for j in range(order)), start=rate)

    def log_mgf(self, t: Array) -> Array:
        rate, shape, scale = self._compound()
        return rate * self.xp.expm1(self.make_bound(Gamma, shape=shape, scale=scale).log_mgf(t))

    def atoms(self) -> tuple[Array, Array]:
        return self.bound_to.zeros(1), self.xp.exp(-self._compound()[0])[None]

    def landmarks(self, level: Level) -> Array:
        # The levels are spread over the positive claims alone.
        rate = self._compound()[0]
        positive = -self.xp.expm1(-rate)
        return super().landmarks(
            Level(self.xp.exp(-rate) + positive * level.below, positive * level.above)
        )
