"""Piecewise linear functions that start at zero and never fall: what every contract pays."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

from tailsum.distributions.ramped import Ramped
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, backend_of

_FLAT = 1e-12
#: A band's low end, its high end, and its slope.
Band = tuple[Array, Array, Array]


def known(value: Array) -> float:
    """A number's value, even under `jax.grad`. Which band is which is decided on these."""
    return float(backend_of([value]).constant(value))


@dataclasses.dataclass(frozen=True)
class Ramp:
    """Bands in order and apart, each with a positive slope."""

    bands: tuple[Band, ...] = ((0.0, math.inf, 1.0),)

    def __call__(self, xp: Any, x: Array) -> Array:
        # Simulation spends its time here, so a step that changes nothing is left out.
        total = None
        for low, high, slope in self.plain():
            part = xp.clip(x - low if low else x, 0.0, high - low)
            part = part if slope == 1 else slope * part
            total = part if total is None else total + part
        return xp.zeros_like(x) if total is None else total

    def plain(self) -> list[tuple[float, float, float]]:
        return [(known(low), known(high), known(slope)) for low, high, slope in self.bands]

    @property
    def top(self) -> float:
        return sum((high - low) * slope for low, high, slope in self.plain())

    @property
    def far_slope(self) -> float:
        return self.plain()[-1][2] if self.top == math.inf else 0.0

    @property
    def linear(self) -> bool:
        return [band[:2] for band in self.plain()] in ([], [(0, math.inf)])

    def slope_at(self, x: float) -> Array:
        """Just above x."""
        return next((band[2] for band in self.bands if known(band[0]) <= x < known(band[1])), 0.0)

    def times(self, factor: Array) -> Ramp:
        return Ramp(
            tuple((low, high, slope * factor) for low, high, slope in self.bands if known(factor))
        )

    def layer(self, attachment: Array, limit: Array) -> Ramp:
        """The part of this function's value above `attachment`, up to `limit`."""
        bands, level, end = [], 0.0, attachment + limit
        for low, high, slope in self.bands:
            following = level + slope * (high - low) if known(high) < math.inf else math.inf
            if known(following) > known(attachment) and known(level) < known(end):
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
        if self.plain() == Ramp().plain() and not any(
            map(severity._backend.is_traced, self.bands[0])
        ):
            return severity
        backend = severity._backend
        columns = zip(*(self.bands or ((0.0, 0.0, 1.0),)), strict=True)
        lows, highs, slopes = (
            backend.xp.stack(list(map(backend.asarray, column))) for column in columns
        )
        return severity._as(Ramped, severity=severity, lows=lows, highs=highs, slopes=slopes)
