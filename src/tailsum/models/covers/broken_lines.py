"""Broken lines: functions of a year's amount that may fall or jump, as commissions do."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tailsum.models.ramps import Ramp
from tailsum_backends import Array


class BrokenLine(NamedTuple):
    """It is flat before its first point. Where an amount repeats, it jumps just above it."""

    amounts: Array
    values: Array
    #: Its slope after the last point.
    far_slope: float = 0.0

    @classmethod
    def through(cls, amounts: Any, values: Any, far_slope: float = 0.0) -> BrokenLine:
        return cls(np.array(amounts, float), np.array(values, float), far_slope)

    def __call__(self, x: Array) -> Array:
        if (last := self.amounts.size - 1) == 0:
            found = np.full(np.shape(x), self.values[0])
        else:
            i = np.clip(np.searchsorted(self.amounts, x) - 1, 0, last - 1)
            low, width = self.amounts[i], np.diff(self.amounts)[i]
            share = np.where(width > 0, (x - low) / np.where(width > 0, width, 1), x > low)
            found = self.values[i] + np.clip(share, 0, 1) * np.diff(self.values)[i]
        return found + self.far_slope * np.maximum(x - self.amounts[-1], 0)

    def plus(self, other: BrokenLine, factor: float = 1.0) -> BrokenLine:
        """This, and so many times the other. Neither may jump."""
        x = np.union1d(self.amounts, other.amounts)
        return BrokenLine(x, self(x) + factor * other(x), self.far_slope + factor * other.far_slope)

    def times(self, factor: float) -> BrokenLine:
        return BrokenLine(self.amounts, factor * self.values, factor * self.far_slope)

    def positive_part(self) -> BrokenLine:
        x = self.amounts
        y = np.where(np.abs(self.values) > 1e-13 * np.abs(x).max(), self.values, 0.0)
        i = np.flatnonzero(y[:-1] * y[1:] < 0)
        zeros = x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1])
        slope = self.far_slope if abs(self.far_slope) > 1e-13 else 0.0
        if y[-1] * slope < 0:
            zeros = np.append(zeros, x[-1] - y[-1] / slope)
        order = np.argsort(x := np.append(x, zeros), kind="stable")
        return BrokenLine(x[order], np.append(np.maximum(y, 0), 0 * zeros)[order], max(slope, 0.0))

    def where_positive(self) -> BrokenLine:
        """1 where it is above zero, and 0 elsewhere."""
        x, y, slope = self.positive_part()
        states = np.concatenate([y[:1] > 0, y[:-1] + y[1:] > 0, [y[-1] > 0 or slope > 0]])
        return BrokenLine(x.repeat(2), np.c_[states[:-1], states[1:]].ravel().astype(float))

    def bands(self) -> list[tuple[float, float, float]]:
        """Where it rises or falls, and its slope there."""
        x, y = self.amounts.tolist(), self.values.tolist()
        pieces = zip(x[:-1], x[1:], y[:-1], y[1:], strict=True)
        found = [(a, b, (v - u) / (b - a)) for a, b, u, v in pieces if a < b and u != v]
        return found + [(x[-1], math.inf, self.far_slope)] * bool(self.far_slope)

    def jumps(self) -> list[tuple[float, float]]:
        """Where, and by how much."""
        at = np.flatnonzero((np.diff(self.amounts) == 0) & (np.diff(self.values) != 0))
        return list(zip(self.amounts[at].tolist(), np.diff(self.values)[at].tolist(), strict=True))

    def ramp(self, sign: int) -> Ramp:
        """How far it has risen from zero on; or with a sign of −1, how far it has fallen."""
        own = ((max(a, 0.0), b, sign * slope) for a, b, slope in self.bands() if b > 0)
        return Ramp(tuple(band for band in own if band[2] > 0))
