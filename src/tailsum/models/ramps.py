"""Piecewise linear functions that start at zero and never fall: what every contract pays."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from tailsum.distributions.combinators.ramped import Ramped
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, backend_of, is_traced

_FLAT = 1e-12
#: Amounts this near are the same but for rounding, as 1.1 × 7e6 and 7.7e6 are.
TIE = 1e-13
# A few steps of float64.
_ROUNDING = 1e-15
# With more bands than this, finding an amount's own is quicker than a pass for each.
_FEW_BANDS = 16
#: A band's low end, its high end, and its slope.
Band = tuple[Array, Array, Array]


def known(value: Array) -> float:
    """A number's value, even under `jax.grad`. Which band is which is decided on these."""
    return value if type(value) is float else float(backend_of([value]).constant(value))


def is_known(value: Array) -> bool:
    """Whether `known` can tell, as it cannot under `jax.jit` or `vmap`."""
    return not is_traced(value) or not is_traced(backend_of([value]).constant(value))


@dataclasses.dataclass(frozen=True)
class Ramp:
    """Bands in order and apart, each with a positive slope."""

    bands: tuple[Band, ...] = ((0.0, math.inf, 1.0),)

    def __call__(self, xp: Any, x: Array) -> Array:
        if len(self.bands) > _FEW_BANDS:
            backend = backend_of([x])
            lows, highs, slopes, levels = map(backend.asarray, self._table)
            band = xp.clip(xp.searchsorted(lows, x) - 1, min=0)
            low, high, slope, level = (backend.take(a, band) for a in (lows, highs, slopes, levels))
            return level + slope * xp.clip(xp.minimum(x, high) - low, min=0.0)
        # Simulation spends its time here, so a step that changes nothing is left out.
        total = None
        for low, high, slope in self.plain():
            part = xp.clip(x - low if low else x, 0.0, high - low)
            part = part if slope == 1 else slope * part
            total = part if total is None else total + part
        return xp.zeros_like(x) if total is None else total

    def plain(self) -> list[tuple[float, float, float]]:
        return self._plain

    @functools.cached_property
    def _plain(self) -> list[tuple[float, float, float]]:
        return [(known(low), known(high), known(slope)) for low, high, slope in self.bands]

    @functools.cached_property
    def _table(self) -> Array:
        """Rows of lows, highs, slopes and the function's value at each low."""
        lows, highs, slopes = np.transpose(self._plain or [(0.0, 0.0, 0.0)])
        paid = np.cumsum((slopes * (highs - lows))[:-1])
        return np.array([lows, highs, slopes, np.append(0, paid)])

    def slopes(self, x: Array) -> Array:
        """Just above each of these amounts, on the host."""
        lows, highs, slopes, _ = self._table
        band = np.searchsorted(lows, x, side="right") - 1
        return np.where((band >= 0) & (x < highs[band]), slopes[band], 0.0)

    @functools.cached_property
    def top(self) -> float:
        return sum((high - low) * slope for low, high, slope in self.plain())

    @property
    def far_slope(self) -> float:
        return self.plain()[-1][2] if self.top == math.inf else 0.0

    @property
    def linear(self) -> bool:
        return [band[:2] for band in self.plain()[:2]] in ([], [(0, math.inf)])

    @property
    def is_identity(self) -> bool:
        """Not if it only happens to be, at a point where a derivative is being taken."""
        return self.plain() == [(0, math.inf, 1)] and not any(map(is_traced, self.bands[0]))

    def after(self, inner: Ramp) -> Ramp:
        """This function of the other's value."""
        if inner.is_identity or self.is_identity:
            return self if inner.is_identity else inner
        pieces = (inner.layer(low, high - low).times(slope) for low, high, slope in self.bands)
        return Ramp(tuple(band for piece in pieces for band in piece.bands))

    def slope_at(self, x: float) -> Array:
        """Just above x."""
        i = bisect.bisect_right(self._plain, (x, math.inf, math.inf)) - 1
        return self.bands[i][2] if i >= 0 and x < self._plain[i][1] else 0.0

    def times(self, factor: Array) -> Ramp:
        return Ramp(
            tuple((low, high, slope * factor) for low, high, slope in self.bands if known(factor))
        )

    def layer(self, attachment: Array, limit: Array) -> Ramp:
        """The part of this function's value above `attachment`, up to `limit`."""
        bands, level, end = [], 0.0, attachment + limit
        for low, high, slope in self.bands:
            following = level + slope * (high - low) if known(high) < math.inf else math.inf
            if known(following) > known(attachment) * (1 + TIE) and known(level) < known(end) * (
                1 - TIE
            ):
                first = (
                    low + (attachment - level) / slope if known(attachment) >= known(level) else low
                )
                last = (
                    low + (end - level) / slope
                    if known(end) <= known(following) and known(end) < math.inf
                    else high
                )
                bands.append((first, last, slope))
            level = following
        return Ramp(tuple(bands))

    def reaches(self, value: float) -> float:
        """The amount beyond which it is above this value."""
        lows, highs, slopes, levels = self._table
        i = np.searchsorted(levels, value, side="right") - 1
        return x if (x := float(lows[i] + (value - levels[i]) / slopes[i])) < highs[i] else math.inf

    def from_on(self, start: float) -> Ramp:
        """What this function gains over so much more than `start`."""
        return Ramp(
            tuple(
                (low - start if low > start * (1 + TIE) else 0.0, high - start, slope)
                for low, high, slope in self.plain()
                if high > start * (1 + TIE)
            )
        )

    def joined(self) -> Ramp:
        """In plain numbers, with bands that meet at one slope made one."""
        bands: list[Band] = []
        for low, high, slope in self.plain():
            if bands and low <= bands[-1][1] * (1 + TIE) and abs(slope - bands[-1][2]) < _FLAT:
                low = bands.pop()[0]
            bands.append((low, high, slope))
        return Ramp(tuple(bands))

    def less(self, other: Ramp) -> Ramp:
        edges = sorted((edge for band in self.bands + other.bands for edge in band[:2]), key=known)
        bands = []
        for low, high in itertools.pairwise(edges):
            # Ends that meet but for rounding leave no band between them.
            if known(low) < known(high) * (1 - 1e-14):
                inside = known(low) * (1 + 1e-14)
                slope = self.slope_at(inside) - other.slope_at(inside)
                if known(slope) > _FLAT:
                    bands.append((low, high, slope))
        return Ramp(tuple(bands))

    def of(self, severity: Severity) -> Severity:
        """The law of this function of a claim. The severity is bound, and so is the result."""
        if self.is_identity:
            return severity
        backend = severity.bound_to
        columns = zip(*(self.bands or ((0.0, 0.0, 1.0),)), strict=True)
        lows, highs, slopes = (
            backend.xp.stack(list(map(backend.asarray, column))) for column in columns
        )
        xp, moving = backend.xp, any(map(is_traced, [highs, *severity.arrays()]))
        attached = any(band[0] for band in self.plain())
        if (attached or moving) and (atoms := severity.atoms()[0]).shape[0]:
            atoms = xp.sort(backend.constant(atoms))
            # An atom that passes an attachment only by rounding must not reach the layer.
            below = xp.searchsorted(atoms, backend.constant(lows) * (1 + TIE), side="right") - 1
            gap = backend.take(atoms, xp.clip(below, min=0)) - backend.constant(lows)
            lows = lows + xp.where((below >= 0) & (gap > 0), gap, 0.0)
            if moving:  # an atom at a band's top makes a corner, and all must take one side of it
                top = backend.constant(highs)
                above = xp.searchsorted(atoms, top * (1 - _ROUNDING)).clip(max=atoms.shape[0] - 1)
                gap = top - backend.take(atoms, above) * (1 - _ROUNDING)
                highs = highs - xp.where((gap > 0) & (gap < 2 * _ROUNDING * top), gap, 0.0)
        return severity.make_bound(Ramped, severity=severity, lows=lows, highs=highs, slopes=slopes)
