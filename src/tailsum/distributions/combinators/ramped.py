"""What is left of a claim, or taken from it, by any set of layers."""

from __future__ import annotations

import math
from typing import ClassVar

from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, parameter, remembered, table
from tailsum.distributions.combinators.layer import Layer
from tailsum.distributions.combinators.mapped import Mapped
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severities.empirical import Empirical
from tailsum_backends import Array

# A band is thin if more than this share of the claims that reach it also pass it.
_THIN = 0.99


class Ramped(Mapped):
    """A claim's part in each band, times that band's slope. It is built bound, and unchecked.

    The bands are in order, apart, and have positive slopes. The last may have no end.
    """

    name_in_files: ClassVar[None] = None
    lows: Array = parameter(NONNEGATIVE, vector=True)
    highs: Array = table()
    slopes: Array = parameter(NONNEGATIVE, vector=True)

    stacks = False

    @property
    def precision(self) -> float:
        """A band's mean is a difference of two of the claim's own."""
        return max(super().precision, 1e-10)

    def _bands(self) -> list[tuple[Array, Array, Array]]:
        return list(zip(*map(self.xp.unstack, (self.lows, self.highs, self.slopes)), strict=True))

    def _levels(self) -> Array:
        """The amount paid below each band, and then above the last."""
        return self._kept_levels()[0]

    @remembered
    def _kept_levels(self) -> tuple[Array]:
        xp, endless = self.xp, self.highs == math.inf
        paid = xp.where(
            endless, math.inf, self.slopes * xp.where(endless, 0.0, self.highs - self.lows)
        )
        return (xp.cumulative_sum(paid, include_initial=True),)

    def forward(self, x: Array) -> Array:
        xp, take, levels = self.xp, self.bound_to.take, self._levels()
        band = xp.clip(xp.searchsorted(self.lows, x) - 1, min=0)
        low, top = take(self.lows, band), take(levels, band + 1)
        rising = take(levels, band) + take(self.slopes, band) * xp.where(
            (x > low) & (x < math.inf), x - low, 0.0
        )
        return xp.where((x >= take(self.highs, band)) | (rising > top), top, rising)

    def backward(self, y: Array) -> Array:
        xp, take, levels = self.xp, self.bound_to.take, self._levels()
        if self.lows.shape[0] == 1:
            x = self.lows[0] + y / self.slopes[0]
        else:
            band = xp.searchsorted(levels[1:-1], y, side="right")
            x = take(self.lows, band) + (y - take(levels, band)) / take(self.slopes, band)
        return xp.where(y < 0, -math.inf, xp.where(y >= levels[-1], math.inf, x))

    def log_slope(self, x: Array) -> Array:
        xp = self.xp
        return xp.log(
            self.bound_to.take(self.slopes, xp.clip(xp.searchsorted(self.lows, x) - 1, min=0))
        )

    def _flats(self) -> Array:
        """The chance of the claims between bands, which are all paid one of the levels."""
        xp, ends = self.xp, self.bound_to.asarray([-math.inf, math.inf])
        return self.severity.chance_between(
            xp.concat([ends[:1], self.highs]), xp.concat([self.lows, ends[1:]])
        )

    @remembered
    def atoms(self) -> tuple[Array, Array]:
        xp, (values, chances), levels = self.xp, self.severity.atoms(), self._levels()
        inside = xp.any((values[:, None] > self.lows) & (values[:, None] <= self.highs), axis=1)
        points = xp.concat([self.forward(values), xp.where(levels < math.inf, levels, 0.0)])
        return points, xp.concat([xp.where(inside, chances, 0.0), self._flats()])

    def pmf_at(self, x: Array) -> Array:
        points, chances = self.atoms()
        return self.make_bound(Empirical, values=points, weights=chances).weight_at(x)

    def decay(self) -> Decay:
        inner, bounded = self.severity.decay(), self.highs[-1] < math.inf
        inner = inner._replace(scale=inner.scale * self.slopes[-1])
        pairs = zip(self.make_decay(-math.inf), inner, strict=True)
        return Decay(*(self.xp.where(bounded, *pair) for pair in pairs))

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, levels, total = self.xp, self._levels(), 0.0
        first, last = self.preimage_anywhere(low), self.preimage_anywhere(high)
        for start, end, _ in self._bands():
            ends = xp.maximum(first, start), xp.minimum(last, end)
            total = total + self.severity.integral(lambda x: function(self.forward(x)), *ends)
        for level, chance in zip(xp.unstack(levels), xp.unstack(self._flats()), strict=True):
            counted = (low < level) & (level <= high) & (chance > 0)
            total = total + xp.where(
                counted, chance * function(xp.where(chance > 0, level, 1.0)), 0.0
            )
        return total

    def _paid_between(self, low: Array, high: Array) -> Array:
        """The integral of this law's `sf`, between the payments on two claims."""
        xp, inner, total = self.xp, self.severity, 0.0
        for start, end, slope in self._bands():
            ends = xp.stack(xp.broadcast_arrays(low, high))
            ends = xp.where(ends < start, start, xp.where(ends > end, end, ends))
            above = inner.anywhere(inner.stop_loss_at, ends, math.inf, 0.0)
            up = inner.anywhere(inner.limited_mean_at, ends, 0.0, math.inf)
            (a, b), (above_a, above_b), (up_a, up_b) = (
                (pair[0, ...], pair[1, ...]) for pair in (ends, above, up)
            )
            area = xp.where(above_a <= up_b, above_a - above_b, up_b - up_a)
            heights = inner.sf_anywhere(xp.stack([start, end]))
            if self.bound_to.certainly(heights[1] > _THIN * heights[0]):
                area = self._thin_area(a, b, area, xp.minimum(above_a, up_b))
            total = total + self.anywhere(
                slope.__mul__,
                xp.where(a <= b, xp.where(a < math.inf, area, 0.0), 0.0),
                0.0,
                math.inf,
            )
        return total

    def _thin_area(self, a: Array, b: Array, difference: Array, size: Array) -> Array:
        """In a thin band a difference of terms of this size cancels. Boole's rule does better, if
        Simpson's agrees. Both can miss an atom inside it, so then the difference must agree too.
        """
        y = [self.severity.sf_at(a + (b - a) * (i / 4)) for i in range(5)]
        boole = (7 * (y[0] + y[4]) + 32 * (y[1] + y[3]) + 12 * y[2]) / 90
        smooth = self.xp.abs(boole - (y[0] + 4 * y[2] + y[4]) / 6) <= 1e-12 * boole
        near = self.xp.abs((b - a) * boole - difference) <= self.precision * size
        atoms = self.xp.sort(self.bound_to.constant(self.severity.atoms()[0]))
        if atoms.shape[0]:
            low, high = self.bound_to.constant((a, b))
            first = self.xp.searchsorted(atoms, low, side="right")
            smooth = smooth & (near | (first >= self.xp.searchsorted(atoms, high)))
        return self.xp.where(smooth, (b - a) * boole, difference)

    def stop_loss_at(self, x: Array) -> Array:
        return self._paid_between(self.preimage(x), self.infinity()) + self.xp.where(x < 0, -x, 0.0)

    def limited_mean_at(self, x: Array) -> Array:
        return self.xp.where(x < 0, x, self._paid_between(self.infinity(-1), self.preimage(x)))

    @remembered
    def _mean(self) -> tuple[Array]:
        return (self._paid_between(self.infinity(-1), self.infinity()),)

    def raw_moment(self, order: int) -> Array:
        return self._mean()[0] if order == 1 else super().raw_moment(order)

    def kinks(self) -> Array:
        return self.xp.concat([super().kinks(), self._levels()])

    def landmarks(self, level: Level) -> Array:
        # A first band far in the tail lies beyond all the severity's own landmarks.
        paid = self.make_bound(
            Layer,
            severity=self.severity,
            deductible=self.lows[0],
            limit=None,
            franchise=True,
            per="loss",
        )
        return self.xp.concat([self.kinks(), self.forward(paid.landmarks(level))])
