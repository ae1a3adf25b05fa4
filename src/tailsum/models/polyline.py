"""A severity whose survival function is straight between points, as a grid's is."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from tailsum.core.levels import Level
from tailsum.core.values import remembered, table
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host, pytrees
from tailsum_backends.primitives import sums_from

# Gauss's two nodes, which on a straight piece are exact for a cubic.
_NODES = 0.5 - 12**-0.5, 0.5 + 12**-0.5


class Polyline(Severity):
    """`heights` fall from 1 to 0 over `points`. One that repeats is an atom. It is unchecked."""

    name_in_files: ClassVar[None] = None
    points: Array = table()
    heights: Array = table()
    #: The repeated points, and their chances.
    jumps: Array = table()
    masses: Array = table()

    def sf_at(self, x: Array) -> Array:
        return self.bound_to.interpolate(self.points, self.heights, x, "right")

    def cdf_at(self, x: Array) -> Array:
        return 1 - self.sf_at(x)

    def pmf_at(self, x: Array) -> Array:
        return self.bound_to.interpolate(self.points, self.heights, x, "left") - self.sf_at(x)

    def logpdf_at(self, x: Array) -> Array:
        low, high, first, last = self._piece(x)[1:]
        inside = (x >= low) & (x < high)
        return self.xp.where(inside, self.xp.log((first - last) / (high - low)), -math.inf)

    def invert(self, level: Level) -> Array:
        return self.bound_to.interpolate(-self.heights, self.points, -level.most_sf)

    def support(self) -> tuple[Array, Array]:
        return self.invert(Level.from_below(self.bound_to.asarray(2.0**-52))), self.points[-1]

    def decay(self) -> Decay:
        return self.make_decay(-math.inf)

    def atoms(self) -> tuple[Array, Array]:
        return self.jumps, self.masses

    def kinks(self) -> Array:
        return self.points

    def _piece(self, x: Array) -> tuple[Array, ...]:
        """The number of each amount's piece, its two ends, and the height at each."""
        xp, take = self.xp, self.bound_to.take
        i = xp.searchsorted(self.points, x, side="right")
        i = xp.clip(i, 1, self.points.shape[0] - 1) - 1
        return i, *(take(column, i + j) for column in (self.points, self.heights) for j in (0, 1))

    def _mean_of(self, function: Function, low: Array, high: Array, chance: Array) -> Array:
        both = sum(function(low + node * (high - low)) for node in _NODES)
        return self.xp.where(chance > 0, chance * both / 2, 0.0)

    def _pieces(self, function: Function) -> Array:
        chances = self.heights[:-1] - self.heights[1:]
        return self._mean_of(function, self.points[:-1], self.points[1:], chances)

    def _sums(self, function: Function) -> tuple[Array]:
        return (sums_from(self.xp, self._pieces(function)),)

    @remembered
    def _amount_sums(self) -> tuple[Array]:
        return self._sums(lambda x: x)

    def _above(self, function: Function, sums: Array, x: Array) -> Array:
        """E[function(X); X > x], from its sums over whole pieces."""
        x = self.xp.minimum(self.xp.maximum(x, self.points[0] - 1), self.points[-1])
        i, low, high, _, last = self._piece(x)
        part = self._mean_of(function, self.xp.maximum(x, low), high, self.sf_at(x) - last)
        return self.bound_to.take(sums, i + 1) + part

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        (sums,) = self._sums(function)
        value = self._above(function, sums, low) - self._above(function, sums, high)
        return self.xp.where(low < high, value, 0.0)

    def moment_above(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_above(order, x)
        return self._above(lambda y: y, self._amount_sums()[0], x)

    def moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_below(order, x)
        # Not the mean less the rest, in which a heavy tail would erase it.
        x = self.xp.minimum(self.xp.maximum(x, self.points[0] - 1), self.points[-1])
        i, low, high, first, _ = self._piece(x)
        end = self.xp.minimum(self.xp.maximum(x, low), high)
        part = self._mean_of(lambda y: y, low, end, first - self.sf_at(x))
        return self.bound_to.take(self._amounts_before()[0], i) + part

    @remembered
    def _amounts_before(self) -> tuple[Array]:
        return (self.xp.cumulative_sum(self._pieces(lambda x: x), include_initial=True),)

    def raw_moment(self, order: int) -> Array:
        return self._amount_sums()[0][0] if order == 1 else super().raw_moment(order)


def through(points: Array, heights: Array) -> Polyline:
    """The one with these, bound to the host."""
    at = np.flatnonzero((np.diff(points) == 0) & (np.diff(heights) < 0))
    fields = {"points": points, "heights": heights, "jumps": points[at]}
    line: Polyline = pytrees.rebuild(
        Polyline, {**fields, "masses": -np.diff(heights)[at], "_bound_to": host}
    )
    return line
