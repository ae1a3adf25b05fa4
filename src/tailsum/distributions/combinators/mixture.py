"""Finite mixtures of severities."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tailsum.core import cumulants
from tailsum.core.labels import labels_of
from tailsum.core.levels import Level, pairwise_sum
from tailsum.core.values import PROBABILITY, parameter, part, remembered
from tailsum.distributions.count import Count
from tailsum.distributions.counts.tabulated import CountMixture, check_weights, pair_components
from tailsum.distributions.numerics.logs import log_add, log_of
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

_FEW_COMPONENTS = 8


class Mixture(Severity):
    """A draw from one of `components`, chosen with chances `weights`, which add up to 1.

    The components are all severities, or all counts. A mixture of counts is a count.

    Parameters
    ----------
    components : list of Severity, or list of Count
        The distributions to choose from.
    weights : array
        The chance of each component.

    Examples
    --------
    >>> print(ts.Mixture([ts.Exponential(10), ts.Exponential(100)], [0.9, 0.1]).mean().round(6))
    19.0
    """

    components: Sequence[Severity] = part(Severity, many=True)
    weights: Array = parameter(PROBABILITY, vector=True)

    def __new__(cls, components: Any = None, weights: Any = None) -> Any:
        listed = isinstance(components, (list, tuple)) or labels_of(components) is not None
        if listed and any(isinstance(component, Count) for component in components):
            return CountMixture(components, weights)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        pair_components(self)
        super().__post_init__()

    def validate(self) -> None:
        check_weights(self, self.weights, len(self.components))

    def _pairs(self) -> list[tuple[Array, Severity]]:
        weights = self.weights / self.xp.sum(self.weights)
        return [(weights[i], component) for i, component in enumerate(self.components)]

    def _average(self, quantity: Callable[[Severity], Array]) -> Array:
        def term(weight: Array, component: Severity) -> Array:
            value = quantity(component)
            # An infinite moment with no weight counts for nothing.
            if not self.bound_to.certainly(weight > 0):
                value = self.xp.where((weight > 0) | self.xp.isfinite(value), value, 0.0)
            return weight * value

        return pairwise_sum(term(*pair) for pair in self._pairs())

    def cdf_at(self, x: Array) -> Array:
        below = self._average(lambda component: component.cdf_at(x))
        return self.bound_to.select(below > 0.75, lambda: 1 - self.sf_at(x), lambda: below)

    def sf_at(self, x: Array) -> Array:
        return at_most_one(self.xp, self._average(lambda component: component.sf_at(x)))

    def _log_average(self, log: Callable[[Severity], Array]) -> Array:
        xp = self.xp
        terms = (log_of(xp, weight) + log(component) for weight, component in self._pairs())
        return functools.reduce(functools.partial(log_add, xp), terms)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._log_average(lambda component: component.log_chance(x, upper))

    def chance_between(self, low: Array, high: Array) -> Array:
        return self._average(lambda component: component.chance_between(low, high))

    def log_between(self, low: Array, high: Array) -> Array:
        return self._log_average(lambda component: component.log_between(low, high))

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self._average(lambda component: component.moment_between(order, low, high))

    def pmf_at(self, x: Array) -> Array:
        return self._average(lambda component: component.pmf_at(x))

    def logpdf_at(self, x: Array) -> Array:
        return self._log_average(lambda component: component.logpdf_at(x))

    def moment_above(self, order: int, x: Array) -> Array:
        return self._average(lambda component: component.moment_above(order, x))

    def moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda component: component.moment_below(order, x))

    def stop_loss_at(self, x: Array) -> Array:
        return self._average(lambda component: component.stop_loss_at(x))

    def raw_moment(self, order: int) -> Array:
        return self._average(lambda component: component.raw_moment(order))

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._average(lambda component: component.integral(function, low, high))

    def cumulant(self, order: int) -> Array:
        each = [[c.cumulant(j + 1) for j in range(order)] for c in self.components]
        return cumulants.of_mixture(self.xp, [weight for weight, _ in self._pairs()], each)

    def log_mgf(self, t: Array) -> Array:
        xp = self.xp
        change = self._average(lambda component: xp.expm1(component.log_mgf(t)))
        whole = self._average(lambda component: xp.exp(component.log_mgf(t)))
        return xp.where(change > -0.5, xp.log1p(change), xp.log(whole))

    @remembered
    def decay(self) -> Decay:
        """That of the heaviest component among those that reach the top."""
        xp, top, best = self.xp, self.support()[1], self.make_decay(-math.inf, math.inf, 0.0)
        for weight, component in self._pairs():
            own = component.decay()
            wider = (own.shape < best.shape) | (
                (own.shape == best.shape) & (own.scale > best.scale)
            )
            heavier = (own.index > best.index) | ((own.index == best.index) & wider)
            heavier = heavier & (weight > 0) & (component.support()[1] == top)
            best = Decay(*(xp.where(heavier, *pair) for pair in zip(own, best, strict=True)))
        return best._replace(
            index=xp.where(self.anywhere(self.pmf_at, top, 0.0, 0.0) > 0, -math.inf, best.index)
        )

    def _extremes(self, ends: Callable[[Severity], tuple[Array, Array]]) -> tuple[Array, Array]:
        xp, low, high = self.xp, self.infinity(), self.infinity(-1)
        for weight, component in self._pairs():
            first, last = ends(component)
            low = xp.minimum(low, xp.where(weight > 0, first, math.inf))
            high = xp.maximum(high, xp.where(weight > 0, last, -math.inf))
        return low, high

    @remembered
    def support(self) -> tuple[Array, Array]:
        return self._extremes(lambda component: component.support())

    @remembered
    def _steps(self) -> tuple[Array, Array, Array, Array]:
        """Atoms and kinks in order, ending in infinity, with cdf, sf and mass at each."""
        xp, backend = self.xp, self.bound_to
        points = xp.concat([self.atoms()[0], self.kinks(), backend.asarray([math.inf])])
        points = xp.sort(xp.where(points > -math.inf, points, math.inf))
        if not backend.is_traced(points):  # each component is evaluated at each point
            points = xp.sort(xp.unique_values(points))
        finite = points < math.inf
        x = xp.where(finite, points, 0.0)
        law: Severity = self
        if self.discrete:
            values, chances = self.atoms()
            law = self.make_bound(Empirical, values=values, weights=chances)
        cdf, sf = xp.where(finite, law.cdf_at(x), 1.0), xp.where(finite, law.sf_at(x), 0.0)
        return points, cdf, sf, xp.where(finite, law.pmf_at(x), 0.0)

    def invert(self, level: Level) -> Array:
        backend, xp = self.bound_to, self.xp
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
        on_step = (on_step | self.discrete) & (point < math.inf)

        def solve() -> Array:
            low, high = self.bracket(level)
            before = backend.take(steps[0], xp.clip(index - 1, min=0))
            low = xp.where(index > 0, xp.maximum(low, before), low)
            return self.solve_between(level, low, xp.minimum(high, point), on_step)

        return backend.select(on_step, lambda: point, solve)

    def bracket(self, level: Level) -> tuple[Array, Array]:
        found = self.ladder_bracket(level)
        return found or self._extremes(lambda component: (component.invert(level),) * 2)

    def atoms(self) -> tuple[Array, Array]:
        atoms = [(weight, *component.atoms()) for weight, component in self._pairs()]
        chances = [weight * chances for weight, _, chances in atoms]
        return self.xp.concat([values for _, values, _ in atoms]), self.xp.concat(chances)

    @property
    def discrete(self) -> bool:
        return all(component.discrete for component in self.components)

    def kinks(self) -> Array:
        return self.xp.concat([component.kinks() for component in self.components])

    def landmarks(self, level: Level) -> Array:
        backend, each = self.bound_to, [part.landmarks(level) for part in self.components]
        if len(each) <= _FEW_COMPONENTS or any(map(backend.is_traced, each)):
            return self.xp.concat(each)
        # Every component is evaluated at every mark, so only as many are kept as will do.
        kinks = backend.to_numpy(self.xp.concat([self.kinks(), self.atoms()[0]]))
        shared = _shared_marks(list(map(backend.to_numpy, each)))
        return backend.asarray(np.unique(np.append(shared, kinks)))


def _shared_marks(each: Sequence[Array]) -> list[float]:
    """The fewest amounts that leave one between any two neighboring marks of any component."""
    ordered = [np.unique(marks[np.isfinite(marks)]) for marks in each]
    # The stretch just before its first counts too, or a panel could reach into it from afar.
    ordered = [
        np.append(2 * marks[:1] - marks[1:2], marks) if marks.size > 1 else marks
        for marks in ordered
    ]
    lows = np.concatenate([marks[:-1] for marks in ordered])
    highs = np.concatenate([marks[1:] for marks in ordered])
    kept, order = [-math.inf], np.argsort(highs)
    for low, high in zip(lows[order].tolist(), highs[order].tolist(), strict=True):
        if kept[-1] <= low:
            kept.append(high)
    return kept[1:]
