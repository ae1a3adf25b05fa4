"""Integrals of a function of a survival curve: expected losses, distortion premiums, variances.

For a rising function r of a total S, and a distortion g, Wang's premium of r(S) is the integral of
g(P(S > x)) r′(x). With g(s) = s that is the mean, m, and the variance is the integral of
2 (r(x) − m) r′(x) (P(S > x) − [r(x) < m]), in which no two large terms cancel.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailsum.models.ramps import Ramp
from tailsum.models.tabled import Tabled
from tailsum_backends import Array

#: Gives a survival function's values at these amounts, and their errors.
Band = Callable[[Array], tuple[Array, Array]]
#: A tail is followed as far as this amount, or this chance, and then taken to go on as it was.
FARTHEST, LEAST_CHANCE = 1e280, 1e-290
# Many panels are narrow ones, for which short rules will do.
_MANY_PANELS = 5000
# The relative step of a difference that stands for a distortion's slope.
_NUDGE = 1e-3
_SHORT_RULES, _LONG_RULES = (
    [np.polynomial.legendre.leggauss(count) for count in counts] for counts in ((2, 3), (6, 9))
)


@dataclasses.dataclass(frozen=True, eq=False)
class Integrand:
    ramp: Ramp
    distort: Callable[[Array], Array] = np.asarray
    #: Near zero, `distort(s)` is like s to this power; and at these chances it has a corner.
    power: float = 1.0
    corners: Sequence[float] = ()
    #: The ramp's mean, if it is the variance that is wanted.
    center: float | None = None

    def __call__(self, x: Array, survival: Array) -> Array:
        # A chance outside 0 to 1 is within its own error of the end, which is integrated too.
        heights, slopes = self.distort(np.clip(survival, 0, 1)), self.ramp.slopes(x)
        if self.center is None:
            return slopes * heights
        gaps = self.ramp(np, x) - self.center
        return 2 * gaps * slopes * (heights - (gaps < 0))

    def breaks(self) -> Array:
        edges = np.ravel([band[:2] for band in self.ramp.plain()])
        if self.center is None or not (above := self.ramp.layer(self.center, math.inf).plain()):
            return edges
        return np.append(edges, above[0][0])

    @property
    def order(self) -> int:
        return 1 if self.center is None else 2

    def spare_power(self, tail_index: float) -> float:
        """Far out, x times the integrand falls as x to minus this, which must be positive."""
        return self.power / tail_index - self.order

    def diverges(self, tail_index: float) -> bool:
        return bool(self.ramp.far_slope and tail_index > 0 and self.spare_power(tail_index) < 1e-9)


class Panels(NamedTuple):
    """An integral, and its errors, between each two neighboring `edges`."""

    edges: Array
    values: Array
    #: From the survival function's own error, and from the quadrature.
    errors: Array
    roughness: Array
    #: The plain area under the survival function, and its error.
    area: tuple[float, float]

    @property
    def value(self) -> float:
        return float(self.values.sum())

    @property
    def error(self) -> float:
        return float(self.errors.sum() + self.roughness.sum())


def integrate(
    integrand: Integrand, band: Band, edges: Array, slip: Callable[[Array], Array] | None = None
) -> Panels:
    """From the least edge to the greatest. The survival function is smooth between them.

    A curve on a lattice has a `slip`, which gives the error in the area from each amount on.
    """
    x, more = np.unique(edges), integrand.breaks()
    found = [x, more[(more > x[0]) & (more < x[-1])]]
    heights = band(x)[0] if integrand.corners else x
    for chance in integrand.corners:
        near, seen = x, heights
        for _ in range(5):  # each round narrows the corner's place 63 times
            # From the top, since the start of a lifted window is noise.
            if not (above := np.flatnonzero(seen > chance)).size or above[-1] == near.size - 1:
                break
            found.append(near := np.linspace(near[above[-1]], near[above[-1] + 1], 64))
            seen = band(near)[0]
    x = np.unique(np.concatenate(found))
    rules = _SHORT_RULES if slip or x.size > _MANY_PANELS else _LONG_RULES
    (rough_at, rough_weights), (at, weights) = (_nodes(x, *rule, not slip) for rule in rules)
    (survival, error), rough = band(at), band(rough_at)[0]
    middle, upper, lower = (integrand(at, survival + side * error) for side in (0, 1, -1))
    # A height far outside 0 to 1 is cut off on both sides, so there anything is possible.
    if (wild := error > 1).any():
        upper, lower = (
            np.where(wild, integrand(at, s + 0 * at), f) for s, f in ((1, upper), (0, lower))
        )
    values = np.sum(weights * middle, axis=0)
    errors = np.sum(weights * np.maximum(np.abs(upper - middle), np.abs(middle - lower)), axis=0)
    if slip is not None and not wild.any():
        # Errors that swing, as around atoms, mostly cancel. By parts, what counts of them is the
        # area's error wherever the integrand's weight changes, and the integrand's own bend.
        step = _NUDGE * np.abs(survival[1]) + 1e-300
        height = np.clip(survival[1], step, 1 - step)
        weight = (integrand(at[1], height + step) - integrand(at[1], height - step)) / (2 * step)
        changes = np.abs(np.diff(weight, prepend=0.0, append=0.0)) * slip(x)
        by_parts = changes[1:] + np.sum(weights * np.abs(upper + lower - 2 * middle), axis=0)
        by_parts[0] += changes[0]
        errors = by_parts if by_parts.sum() < errors.sum() else errors
    roughness = np.abs(values - np.sum(rough_weights * integrand(rough_at, rough), axis=0))
    area = float(np.sum(weights * survival))
    doubt = float(np.sum(weights * error) + abs(area - np.sum(rough_weights * rough)))
    return Panels(x, values, errors, roughness, (area, doubt))


def over_table(integrand: Integrand, table: Tabled) -> tuple[float, float]:
    """The integral and its error, for a total that has been tabulated."""
    law, _, error, points, mean = table.table()
    if error is None:
        return 0.0, 0.0
    if integrand.diverges(index := float(law.decay().index)):
        return math.inf, 0.0
    plain = integrand.distort is np.asarray and integrand.center is None
    if plain and mean is not None and integrand.ramp.linear:
        return (value := float(integrand.ramp.slope_at(0.0)) * mean), 1e-9 * value
    # Narrow panels are integrated in the amounts themselves, where a straight piece is exact.
    edges = np.append(points, integrand.breaks())
    least = edges[edges > 0].min(initial=points[-1])
    more = np.geomspace(least, points[-1], int(128 * math.log(points[-1] / least)) + 2)
    points = np.concatenate([[0.0], more[:-1], points])
    body = integrate(integrand, lambda x: (law.sf_at(x), error(x)), points)
    # The straight lines move each amount by this share at most.
    moved = integrate(integrand, lambda x: (law.sf_at(x * (1 - table.rtol / 4)), 0 * x), points)
    value, doubt = body.value, body.error + abs(moved.value - body.value)
    if last := law.sf_at(points[-1]):
        edges = law.isf_at(np.geomspace(last / 2, LEAST_CHANCE, 1000))
        edges = np.append(points[-1], edges[edges < FARTHEST])
        far, own = to_infinity(integrand, law.sf_at, edges, index)
        value, doubt = value + far, doubt + own + far * error(edges[1]) / law.sf_at(edges[1])
    return value, float(doubt)


def long_rule(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights for a function that is smooth between these edges."""
    return _nodes(edges, *_LONG_RULES[1], True)


def _nodes(x: Array, nodes: Array, weights: Array, in_logs: bool) -> tuple[Array, Array]:
    """Gauss's rule; perhaps on a log scale where a panel is wide, since there a power is gentle."""
    t, low, high = (nodes[:, None] + 1) / 2, x[:-1], x[1:]
    logs = np.log(high / low)
    wide = in_logs & (logs > 0.01) & (low > 0)
    at = np.where(wide, low * np.exp(t * logs), low + t * (high - low))
    return at, weights[:, None] / 2 * np.where(wide, at * logs, high - low)


def to_infinity(
    integrand: Integrand, sf: Callable[[Array], Array], edges: Array, tail_index: float
) -> tuple[float, float]:
    """The integral and its error, from the least edge on. Past the greatest, the tail goes on."""
    panels = integrate(integrand, lambda x: (sf(x), np.zeros(x.shape)), edges)
    x = panels.edges[-1] * np.exp([-1.0, 0.0])
    heights = sf(x)
    if not (last := (x * integrand(x, heights))[1]) > 0:
        return panels.value, panels.error
    if not (seen := -np.diff(np.log(integrand.distort(heights)))[0] - integrand.order) > 0:
        return panels.value, math.inf
    # A power's own rate of fall is known. Any lighter tail falls faster than it was last seen to.
    known = integrand.spare_power(tail_index) if tail_index > 0 else 0.0
    if known <= 0 or not integrand.ramp.far_slope:
        return panels.value + last / seen / 2, panels.error + last / seen / 2
    return panels.value + last / known, panels.error + last * abs(1 / known - 1 / seen)
