"""Finite mixtures of severities."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core import cumulants
from tailsum.core.labels import labels_of
from tailsum.core.levels import Level, pairwise_sum
from tailsum.core.values import PROBABILITY, parameter, part, remembered
from tailsum.distributions.count import Count
from tailsum.distributions.counts.tabulated import CountMixture, check_weights, pair_components
from tailsum.distributions.mixtures.groups import Group, Quantity, Stack, grouped
from tailsum.distributions.numerics.logs import log_add
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

_FEW_COMPONENTS = 8
# From this many atoms and kinks, a quantile searches among them and does not list them all.
_MANY_BREAKS = 200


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

    def flattened(self) -> tuple[Array, Sequence[Severity]]:
        """Weights that add up to 1, and components of which none is a mixture itself."""
        xp, weights = self.xp, self.weights / self.xp.sum(self.weights)
        if not any(type(component) is Mixture for component in self.components):
            return weights, self.components
        one = self.bound_to.asarray([1.0])
        parts = [c.flattened() if type(c) is Mixture else (one, [c]) for c in self.components]
        shares = xp.concat([weights[i] * own for i, (own, _) in enumerate(parts)])
        return shares, [law for _, laws in parts for law in laws]

    @property
    def _groups(self) -> list[Group]:
        # Arrays that JAX is tracing are valid only within their trace.
        trace, groups = vars(self).get("_grouped", (None, None))
        if groups is None or trace != self.bound_to.trace():
            groups = grouped(*self.flattened())
            vars(self)["_grouped"] = self.bound_to.trace(), groups
        found: list[Group] = groups
        return found

    @property
    def cost(self) -> int:
        """About how many plain severities take as long to evaluate."""
        return sum(group.cost for group in self._groups)

    def typical(self) -> float:
        """An amount in the body of the claims, on the host: a mean of the components' medians."""
        half = Level(np.asarray(0.5), np.asarray(0.5))
        logs = np.log(self._each(lambda law: law.invert(half)))
        weights, held = self._each_weight(), np.isfinite(logs)
        return float(np.exp(logs[held] @ weights[held] / weights[held].sum()))

    def endless(self) -> Array:
        """For each of the `flattened` components, whether it is a stack's and runs from 0 to ∞."""
        found = np.zeros(len(self.flattened()[1]), bool)
        for group in self._groups:
            if isinstance(group, Stack):
                low, high = group.law.support()
                found[group.places] = (low == 0) & (high == math.inf)
        return found

    def by_component(self, quantity: Quantity, x: Array) -> Array:
        """On the host, with a last axis for the `flattened` components. None may be `Fixed`."""
        places, laws = zip(
            *(p for group in self._groups for p in group.pieces(x.size)), strict=True
        )
        found = np.concatenate([quantity(law, x[..., None]) for law in laws], axis=-1)
        order = np.argsort(np.concatenate(places))
        return found if np.all(np.diff(order) > 0) else found[..., order]

    def _average(self, quantity: Quantity, *amounts: Array) -> Array:
        return pairwise_sum(group.total(quantity, *amounts) for group in self._groups)

    def _one_by_one(self, quantity: Quantity) -> Array:
        """For what a stack of components cannot give."""
        weights, laws = self.flattened()
        return pairwise_sum(Group(weights[i], law).total(quantity) for i, law in enumerate(laws))

    def _each(self, figure: Quantity) -> Array:
        return self.xp.concat([group.each(figure(group.law)) for group in self._groups])

    def _each_weight(self) -> Array:
        return self.xp.concat([group.each(group.weights) for group in self._groups])

    def tail_at(self, x: Array, upper: bool) -> Array:
        """`sf` if `upper`, and else `cdf`, as the plain sum."""
        return pairwise_sum(group.tail(x, upper) for group in self._groups)

    def cdf_at(self, x: Array) -> Array:
        below = self.tail_at(x, False)
        return self.bound_to.select(below > 0.75, lambda: 1 - self.sf_at(x), lambda: below)

    def sf_at(self, x: Array) -> Array:
        return at_most_one(self.xp, self.tail_at(x, True))

    def _log_average(self, log: Quantity, *amounts: Array) -> Array:
        terms = (group.log_total(log, *amounts) for group in self._groups)
        return functools.reduce(functools.partial(log_add, self.xp), terms)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._log_average(lambda law, x: law.log_chance(x, upper), x)

    def chance_between(self, low: Array, high: Array) -> Array:
        return self._average(lambda law, *ends: law.chance_between(*ends), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._log_average(lambda law, *ends: law.log_between(*ends), low, high)

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self._average(lambda law, *ends: law.moment_between(order, *ends), low, high)

    def pmf_at(self, x: Array) -> Array:
        return pairwise_sum(group.mass(x) for group in self._groups)

    def logpdf_at(self, x: Array) -> Array:
        return self._log_average(lambda law, x: law.logpdf_at(x), x)

    def moment_above(self, order: int, x: Array) -> Array:
        return self._average(lambda law, x: law.moment_above(order, x), x)

    def moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda law, x: law.moment_below(order, x), x)

    def limited_mean_at(self, x: Array) -> Array:
        return self._average(lambda law, x: law.limited_mean_at(x), x)

    def stop_loss_at(self, x: Array) -> Array:
        return self._average(lambda law, x: law.stop_loss_at(x), x)

    def raw_moment(self, order: int) -> Array:
        return self._average(lambda law: law.raw_moment(order))

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._one_by_one(lambda law: law.integral(function, low, high))

    def cumulant(self, order: int) -> Array:
        each = [self._each(lambda law, j=j: law.cumulant(j + 1)) for j in range(order)]
        return cumulants.of_stacked(self.xp, self._each_weight(), each)

    def log_mgf(self, t: Array) -> Array:
        xp = self.xp
        change = self._one_by_one(lambda law: xp.expm1(law.log_mgf(t)))
        whole = self._one_by_one(lambda law: xp.exp(law.log_mgf(t)))
        return xp.where(change > -0.5, xp.log1p(change), xp.log(whole))

    @remembered
    def decay(self) -> Decay:
        """That of the heaviest component among those that reach the top."""
        xp, top = self.xp, self.support()[1]
        each = [[group.each(figure) for figure in group.law.decay()] for group in self._groups]
        index, shape, scale = (xp.concat(column) for column in zip(*each, strict=True))
        heaviest = (self._each_weight() > 0) & (self._each(lambda law: law.support()[1]) == top)
        best = []
        for figure in (index, -shape, scale):
            best.append(xp.max(xp.where(heaviest, figure, -math.inf)))
            heaviest = heaviest & (figure == best[-1])
        on_top = self.anywhere(self.pmf_at, top, 0.0, 0.0) > 0
        return Decay(xp.where(on_top, -math.inf, best[0]), -best[1], best[2])

    def _extreme(self, quantity: Quantity, largest: bool, *amounts: Array) -> Array:
        each = (group.extreme(quantity, largest, *amounts) for group in self._groups)
        return functools.reduce(self.xp.maximum if largest else self.xp.minimum, each)

    @remembered
    def support(self) -> tuple[Array, Array]:
        return self._extreme(lambda law: law.support()[0], False), self._extreme(
            lambda law: law.support()[1], True
        )

    @remembered
    def _breaks(self) -> tuple[Array]:
        """Atoms and kinks in order, ending in infinity."""
        xp, backend = self.xp, self.bound_to
        points = xp.concat([self.atoms()[0], self.kinks(), backend.asarray([math.inf])])
        points = xp.sort(xp.where(points > -math.inf, points, math.inf))
        return (points if backend.is_traced(points) else xp.sort(xp.unique_values(points)),)

    def _figures_at(self, points: Array) -> tuple[Array, Array, Array]:
        """The cdf, sf and mass at amounts that may be infinite."""
        xp, finite = self.xp, points < math.inf
        x = xp.where(finite, points, 0.0)
        law: Severity = self
        if self.discrete:
            values, chances = self.atoms()
            law = self.make_bound(Empirical, values=values, weights=chances)
        cdf, sf = xp.where(finite, law.cdf_at(x), 1.0), xp.where(finite, law.sf_at(x), 0.0)
        return cdf, sf, xp.where(finite, law.pmf_at(x), 0.0)

    @remembered
    def _steps(self) -> tuple[Array, Array, Array]:
        return self._figures_at(self._breaks()[0])

    def _first_break(self, level: Level) -> tuple[Array, ...]:
        """The place of the first break that reaches each level, and its cdf, sf and mass."""
        backend, xp, (points,) = self.bound_to, self.xp, self._breaks()
        rounds = points.shape[0].bit_length()
        if self.discrete or points.shape[0] < _MANY_BREAKS + rounds * level.below.size:
            index = level.first_reached(xp, *self._steps()[:2])
            return index, *(backend.take(table, index) for table in self._steps())
        # Every component is evaluated at each break that is tried, so few are.
        low = xp.zeros_like(level.below, dtype=xp.int64)
        high = low + (points.shape[0] - 1)
        for _ in range(rounds):
            middle = (low + high) // 2
            reached = level.reaches(xp, *self._figures_at(backend.take(points, middle))[:2])
            low, high = xp.where(reached, low, middle + 1), xp.where(reached, middle, high)
        return high, *self._figures_at(backend.take(points, high))

    def invert(self, level: Level) -> Array:
        backend, xp = self.bound_to, self.xp
        # Atoms and the edges of gaps are looked up, so that they are exact.
        (points,), (index, cdf, sf, mass) = self._breaks(), self._first_break(level)
        point, upper = backend.take(points, index), level.upper
        on_step = xp.where(
            upper,
            sf + mass >= level.above - level.above_slack,
            cdf - mass <= level.below + level.below_slack,
        )
        on_step = (on_step | self.discrete) & (point < math.inf)

        def solve() -> Array:
            low, high = self.bracket(level)
            before = backend.take(points, xp.clip(index - 1, min=0))
            low = xp.where(index > 0, xp.maximum(low, before), low)
            return self.solve_between(level, low, xp.minimum(high, point), on_step)

        return backend.select(on_step, lambda: point, solve)

    def bracket(self, level: Level) -> tuple[Array, Array]:
        if found := self.ladder_bracket(level):
            return found

        def quantile(law: Severity, *chances: Array) -> Array:
            return law.invert(Level(*chances))

        chances = self.xp.broadcast_arrays(*map(self.bound_to.asarray, level))
        return self._extreme(quantile, False, *chances), self._extreme(quantile, True, *chances)

    @remembered
    def atoms(self) -> tuple[Array, Array]:
        values, chances = zip(*(group.atoms() for group in self._groups), strict=True)
        return self.xp.concat(values), self.xp.concat(chances)

    @functools.cached_property
    def discrete(self) -> bool:
        return all(component.discrete for component in self.components)

    def kinks(self) -> Array:
        return self.xp.concat([group.kinks() for group in self._groups])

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
