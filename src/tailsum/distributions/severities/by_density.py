"""A severity that is known by its density alone, integrated panel by panel."""

from __future__ import annotations

import functools
import math
from typing import ClassVar

import numpy as np

from tailsum.core import cumulants
from tailsum.core.levels import Level
from tailsum.core.values import part, remembered, table
from tailsum.distributions.numerics.logs import log_of, log_of_peak
from tailsum.distributions.numerics.quadrature import (
    NODES,
    WEIGHTS,
    Decay,
    Function,
    measured_decay,
    remainder,
)
from tailsum.distributions.numerics.repairs import at_most_one, excess_over
from tailsum.distributions.numerics.sparse import only_where
from tailsum.distributions.severity import Severity
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

Rule = tuple[Array, Array]

_POINTS, _SHARES = np.polynomial.legendre.leggauss(12)
# Gauss's rule is enough for a density times a low power. Other functions may be singular or steep.
_GAUSS, _TANH_SINH = ((_POINTS + 1) / 2, _SHARES / 2), (NODES, WEIGHTS)
_MOST_VALUES = 2**20
#: A smaller tail than this may have lost digits to underflow.
FAINT = 1e-250
# Distances from exp(−700) to exp(700) are all that float64 holds.
_LOG_RANGE = 700.0
# The stretch of log-distance over which a tail's rate of fall is read.
_STRETCH = 8.0


class ByDensity(Severity):
    """The density of `source` between two `ends`, scaled to a mass of 1.

    It is built bound, and unchecked. The density is smooth between neighboring `edges`. Past the
    outer ones, towards an infinite end, it goes on falling as a power.
    """

    name_in_files: ClassVar[None] = None
    source: Severity = part(Severity)
    ends: Array = table()
    edges: Array = table()
    corners: Array = table()

    def support(self) -> tuple[Array, Array]:
        return self.ends[0], self.ends[1]

    def kinks(self) -> Array:
        return self.xp.concat([self.ends, self.corners])

    @property
    def quadrature_reach(self) -> tuple[float, float]:
        return 100.0, 100.0

    def decay(self) -> Decay:
        return measured_decay(self, self.quadrature_reach[1])

    def if_moment(self, order: float, value: Array) -> Array:
        return value  # the remainder of a moment that diverges is already infinite

    def _log_density(self, x: Array) -> Array:
        log = self.source.logpdf_at(x)
        return self.xp.where(log < math.inf, log, -math.inf)  # a node may round onto a pole

    @remembered
    def _scale(self) -> tuple[Array, Array]:
        """The log of the source's mass in the panels, and an edge near the median."""
        backend, xp = self.bound_to, self.xp
        nodes, weights = (backend.asarray(column[:, None]) for column in _GAUSS)
        width = self.edges[1:] - self.edges[:-1]
        logs = self._log_density(self.edges[:-1] + nodes * width)
        top = backend.constant(xp.max(logs))
        masses = width * xp.sum(weights * xp.exp(logs - top), axis=0)
        sums = xp.cumulative_sum(masses)
        median = backend.take(self.edges, xp.searchsorted(sums, sums[-1:] / 2))[0]
        return top + xp.log(xp.sum(masses)), backend.constant(median)

    @remembered
    def _total(self) -> tuple[Array]:
        """Nearly 1: what is left to divide by, from the far tails and from rounding in the log."""
        everywhere = self.infinity(-1), self.infinity()
        return (self._unscaled(None, *everywhere, _GAUSS, 0.0),)

    def log_mass(self) -> Array:
        return self._scale()[0] + self.xp.log(self._total()[0])

    def logpdf_at(self, x: Array) -> Array:
        inside = (x >= self.ends[0]) & (x <= self.ends[1])
        value = self.source.logpdf_at(self.xp.where(inside, x, self._scale()[1]))
        return self.xp.where(inside, value - self.log_mass(), -math.inf)

    def _terms(self, function: Function | None, x: Array, offset: Array, weights: Array) -> Array:
        xp = self.xp
        terms = weights * xp.exp(self._log_density(x) - self._scale()[0])
        return terms if function is None else xp.where(terms > 0, terms * function(offset), 0.0)

    def _within(
        self, function: Function | None, low: Array, high: Array, rule: Rule, origin: Array
    ) -> Array:
        """The integral between amounts that share a panel."""
        # On a long lattice, most amounts lie outside a narrow law.
        by_rule = functools.partial(self._by_rule, function, rule, origin)
        return only_where(self.bound_to, high > low, by_rule, low, high)

    def _by_rule(
        self, function: Function | None, rule: Rule, origin: Array, low: Array, high: Array
    ) -> Array:
        xp, width, total = self.xp, high - low, 0.0
        group = max(1, _MOST_VALUES // max(width.size, 1))
        for i in range(0, rule[0].size, group):
            nodes, weights = (
                self.bound_to.asarray(column[i : i + group].reshape((-1,) + (1,) * width.ndim))
                for column in rule
            )
            step = nodes * width
            terms = self._terms(function, low + step, (low - origin) + step, weights * width)
            total = total + xp.sum(terms, axis=0)
        return total

    def _panel_sums(self, function: Function | None, rule: Rule, origin: Array) -> Rule:
        """The integral up to each edge, and from it on."""
        parts = self._within(function, self.edges[:-1], self.edges[1:], rule, origin)
        return self.xp.cumulative_sum(parts, include_initial=True), sums_from(self.xp, parts)

    @remembered
    def _chances(self) -> Rule:
        return self._panel_sums(None, _GAUSS, 0.0)

    def _beyond(self, function: Function | None, x: Array, sign: int, origin: Array) -> Array:
        """The integral from x to an infinite end, for the part of that past the edges."""
        xp, middle = self.xp, self._scale()[1]
        edge = self.edges[-1] if sign > 0 else self.edges[0]

        def term(t: Array, function: Function | None = function) -> Array:
            at = middle + sign * xp.exp(t)
            return self._terms(function, at, at - origin, xp.exp(t))

        start = xp.where((sign * x > sign * edge) & xp.isfinite(x), x, edge)
        end = xp.log(xp.abs(start - middle))
        rest = remainder(self.bound_to, term, end - _STRETCH, end)
        # A density that is lower further in has a trough there, and no power tail.
        trough = term(end - _STRETCH / 4, None) < term(end, None)
        return xp.where((sign * x == math.inf) | trough, 0.0, rest)

    def _unscaled(
        self, function: Function | None, low: Array, high: Array, rule: Rule, origin: Array
    ) -> Array:
        backend, xp, take, edges = self.bound_to, self.xp, self.bound_to.take, self.edges
        a, b = (
            xp.where(x < edges[0], edges[0], xp.where(x > edges[-1], edges[-1], x))
            for x in (low, high)
        )
        # Whole panels lie between the first edge from a on and the last one up to b.
        first, last = xp.searchsorted(edges, a), xp.searchsorted(edges, b, side="right") - 1
        after, before = take(edges, first), take(edges, last)
        below, above = (
            self._chances() if function is None else self._panel_sums(function, rule, origin)
        )
        total = xp.where(
            xp.abs(take(above, first)) < xp.abs(take(below, last)),
            take(above, first) - take(above, last),
            take(below, last) - take(below, first),
        )
        shared = first > last
        if not backend.certainly(~shared):
            after, before = xp.where(shared, b, after), xp.where(shared, b, before)
        total = xp.where(first < last, total, 0.0)
        total = total + self._within(function, a, after, rule, origin)
        total = total + self._within(function, before, b, rule, origin)
        for sign, inner, outer, side in ((1, low, high, -1), (-1, high, low, 0)):
            reached = xp.isinf(self.ends[side]) & (sign * outer > sign * edges[side])
            if not backend.certainly(~reached):
                rest = self._beyond(function, inner, sign, origin)
                rest = rest - self._beyond(function, outer, sign, origin)
                # A moment that diverges both ways is `inf`, like any other that does not exist.
                total = total + xp.where(reached & (total < math.inf), rest, 0.0)
        return xp.where(low < high, total, 0.0)

    def chance_between(self, low: Array, high: Array) -> Array:
        return self._unscaled(None, low, high, _GAUSS, 0.0) / self._total()[0]

    def sf_at(self, x: Array) -> Array:
        above = self.chance_between(x, self.infinity())
        return self.xp.where(x <= self.ends[0], 1.0, at_most_one(self.xp, above))

    def cdf_at(self, x: Array) -> Array:
        below = self.chance_between(self.infinity(-1), x)
        return self.xp.where(x >= self.ends[1], 1.0, at_most_one(self.xp, below))

    def log_chance(self, x: Array, upper: bool) -> Array:
        log = log_of(self.xp, self.sf_at(x) if upper else self.cdf_at(x))
        return mended_log_tail(self, x, upper, log, math.log(FAINT))

    def bracket(self, level: Level) -> tuple[Array, Array]:
        xp, take, total = self.xp, self.bound_to.take, self._total()[0]
        below, above = self._chances()
        below, above = (
            below / total + self.cdf_at(self.edges[0]),
            above / total + self.sf_at(self.edges[-1]),
        )
        index = level.first_reached(xp, below, above)
        points = xp.concat([self.ends[:1], self.edges, self.ends[1:]])
        low, high = take(points, index), take(points, index + 1)
        # The root finder needs a finite lower end.
        return xp.where(low > -math.inf, low, high - xp.abs(high)), high

    def invert(self, level: Level) -> Array:
        return self.solve_between(level, *self.bracket(level))

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._unscaled(function, low, high, _TANH_SINH, 0.0) / self._total()[0]

    def _about_middle(self, order: int, low: Array, high: Array) -> Array:
        """A partial moment of the distance from the middle, which a narrow range keeps exact."""
        moment = self._unscaled(lambda offset: offset**order, low, high, _GAUSS, self._scale()[1])
        return moment / self._total()[0]

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        if order > 1:
            return self.integral(lambda x: x**order, low, high)
        return self._unscaled(lambda x: x, low, high, _GAUSS, 0.0) / self._total()[0]

    def moment_above(self, order: int, x: Array) -> Array:
        return self.moment_between(order, x, self.infinity())

    def moment_below(self, order: int, x: Array) -> Array:
        return self.moment_between(order, self.infinity(-1), x)

    def raw_moment(self, order: int) -> Array:
        return self.moment_between(order, self.infinity(-1), self.infinity())

    def stop_loss_at(self, x: Array) -> Array:
        above = self._about_middle(1, x, self.infinity())
        return excess_over(self.xp, above, x - self._scale()[1], self.sf_at(x))

    def cumulant(self, order: int) -> Array:
        if order == 1:
            return self.raw_moment(1)
        everywhere = self.infinity(-1), self.infinity()
        about = [self._about_middle(j + 1, *everywhere) for j in range(order)]
        return cumulants.from_any_moments(self.xp, about)


def mended_log_tail(law: Severity, x: Array, upper: bool, log: Array, least: float) -> Array:
    """`log` of a tail; but below `least`, that of the density's integral, taken in logarithms."""
    backend, xp = law.bound_to, law.xp
    end, sign = law.support()[upper], 1 if upper else -1
    far = (log < least) & (sign * (end - x) > 0)
    if backend.certainly(~far):
        return log

    def integral(start: Array) -> Array:
        most = xp.clip(log_of(xp, sign * (end - start)), -_LOG_RANGE, _LOG_RANGE)
        return log_of_peak(
            backend,
            lambda u: u + law.logpdf_at(start + sign * xp.exp(u)),
            xp.full_like(start, -_LOG_RANGE),
            most,
        )

    found = backend.in_pieces(integral, x, _MOST_VALUES // NODES.size)
    return xp.where(far & xp.isfinite(found), found, log)
