"""Finite mixtures of severities."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from tailsum._checks import require
from tailsum.distributions.levels import Level
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import PROBABILITY, parameter, part, remembered
from tailsum_backends import Array
from tailsum_backends.roots import TINY, positive_root

# From this many levels, a table of brackets repays building it.
_MANY_LEVELS = 1000


class Mixture(Severity):
    """A claim from one of `components`, chosen with chances `weights`, which add up to 1."""

    components: Sequence[Severity] = part(Severity, many=True)
    weights: Array = parameter(PROBABILITY, vector=True)

    def _validate(self) -> None:
        if self.weights.shape[0] != len(self.components):
            raise ValueError(
                f"weights must match the {len(self.components)} components, "
                f"got {self.weights.shape[0]}"
            )
        self._require_single("Mixture")
        total = self._xp.sum(self.weights)
        require(self._backend, self._xp.abs(total - 1) < 1e-9, total, "weights must add up to 1")

    def _pairs(self) -> list[tuple[Array, Severity]]:
        weights = self.weights / self._xp.sum(self.weights)
        return [(weights[i], component) for i, component in enumerate(self.components)]

    def _average(self, quantity: Callable[[Severity], Array]) -> Array:
        total = 0.0
        for weight, component in self._pairs():
            value = quantity(component)
            # An infinite moment with no weight counts for nothing.
            if not self._backend.certainly(weight > 0):
                value = self._xp.where((weight > 0) | self._xp.isfinite(value), value, 0.0)
            total = total + weight * value
        return total

    def _cdf(self, x: Array) -> Array:
        below = self._average(lambda component: component._cdf(x))
        return self._backend.select(below > 0.75, lambda: 1 - self._sf(x), lambda: below)

    def _sf(self, x: Array) -> Array:
        return self._xp.clip(self._average(lambda component: component._sf(x)), max=1.0)

    def _pmf(self, x: Array) -> Array:
        return self._average(lambda component: component._pmf(x))

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        terms = (xp.log(weight) + component._logpdf(x) for weight, component in self._pairs())
        return functools.reduce(xp.logaddexp, terms)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._average(lambda component: component._moment_above(order, x))

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda component: component._moment_below(order, x))

    def _cumulant(self, order: int) -> Array:
        mean = self._average(lambda component: component._cumulant(1))
        if order == 1:
            return mean

        def central(component: Severity) -> Array:
            own, shift = component._cumulant(order), component._cumulant(1) - mean
            cross = 3 * shift * component._cumulant(2) if order == 3 else 0.0
            return self._xp.where(own < math.inf, own + cross + shift**order, math.inf)

        return self._xp.where(mean < math.inf, self._average(central), math.inf)

    def _extremes(self, ends: Callable[[Severity], tuple[Array, Array]]) -> tuple[Array, Array]:
        xp, low, high = self._xp, self._backend.asarray(math.inf), self._backend.asarray(0.0)
        for weight, component in self._pairs():
            first, last = ends(component)
            low = xp.minimum(low, xp.where(weight > 0, first, math.inf))
            high = xp.maximum(high, xp.where(weight > 0, last, 0.0))
        return low, high

    def _support(self) -> tuple[Array, Array]:
        return self._extremes(lambda component: component._support())

    @remembered
    def _steps(self) -> tuple[Array, Array, Array, Array]:
        """Atoms and kinks in order, ending in infinity, with cdf, sf and mass at each."""
        xp, backend = self._xp, self._backend
        points = xp.concat([self._atoms()[0], self._kinks(), backend.asarray([math.inf])])
        points = xp.sort(points)
        finite = points < math.inf
        x = xp.where(finite, points, 0.0)
        cdf, sf = xp.where(finite, self._cdf(x), 1.0), xp.where(finite, self._sf(x), 0.0)
        return points, cdf, sf, xp.where(finite, self._pmf(x), 0.0)

    def _invert(self, level: Level) -> Array:
        backend, xp = self._backend, self._xp
        # Atoms and the edges of gaps are looked up, so that they are exact.
        steps = self._steps()
        index = level.first_reached(xp, steps[1], steps[2])
        point, cdf, sf, mass = (backend.take(table, index) for table in steps)
        upper = level.upper
        on_step = xp.where(
            upper,
            sf + mass >= level.above - level.above_slack,
            cdf - mass <= level.below + level.below_slack,
        )
        on_step = (on_step | self._discrete) & (point < math.inf)
        target = xp.log(xp.minimum(level.below, level.above))

        def rising(x: Array) -> Array:
            tail = backend.select(
                upper, lambda: self._sf(x), lambda: self._average(lambda c: c._cdf(x))
            )
            gap = xp.log(xp.clip(tail, min=TINY)) - target
            return xp.where(on_step, 0.0, xp.where(upper, -gap, gap))

        def solve() -> Array:
            low, high = self._bracket(level)
            previous = xp.where(index > 0, backend.take(steps[0], xp.clip(index - 1, min=0)), 0.0)
            return positive_root(
                backend, rising, xp.maximum(low, previous), xp.minimum(high, point)
            )

        return backend.select(on_step, lambda: point, solve)

    @remembered
    def _ladder(self) -> tuple[Array, Array, Array]:
        """Each component's quantiles at a ladder of levels, in order, with cdf and sf at each."""
        xp, scores, ndtr = self._xp, self._backend.arange(-40, 41) / 4, self._backend.special.ndtr
        points = self._landmarks(Level(ndtr(scores), ndtr(-scores)))
        points = xp.sort(xp.where(points < math.inf, points, 0.0))
        return points, self._cdf(points), self._sf(points)

    def _bracket(self, level: Level) -> tuple[Array, Array]:
        backend, xp = self._backend, self._xp
        if level.below.size > _MANY_LEVELS:
            points, cdf, sf = self._ladder()
            index = Level(*level[:2]).first_reached(xp, cdf, sf)
            if backend.certainly((index > 0) & (index < points.shape[0])):
                return backend.take(points, index - 1), backend.take(points, index)
        return self._extremes(lambda component: (component._invert(level),) * 2)

    def _atoms(self) -> tuple[Array, Array]:
        atoms = [(weight, *component._atoms()) for weight, component in self._pairs()]
        chances = [weight * chances for weight, _, chances in atoms]
        return self._xp.concat([values for _, values, _ in atoms]), self._xp.concat(chances)

    @property
    def _discrete(self) -> bool:
        return all(component._discrete for component in self.components)

    def _kinks(self) -> Array:
        return self._xp.concat([component._kinks() for component in self.components])

    def _landmarks(self, level: Level) -> Array:
        return self._xp.concat([component._landmarks(level) for component in self.components])
