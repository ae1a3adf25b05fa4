"""Amounts that were rounded to one step: drawing more like them, and undoing the rounding."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations, at_log_sf, log_sf
from tailsum.fitting.data.ties import Ties
from tailsum_backends import Array

# Under a law with no lower end, the lattice goes on down for so many times the claims' range.
_RANGES_BELOW = 100
# Places on the lattice are whole numbers to so many digits.
_DIGITS = 3


class Rounding(NamedTuple):
    """Amounts were recorded as `lowest` plus a whole number of steps, save on the law's atoms."""

    lowest: float
    step: float
    #: The share of an amount's cell that lies below it: a half, or 0 or 1 for rounding down or up.
    below: float
    #: Whether it was the rounded amount that had to reach the truncation point.
    first: bool

    @classmethod
    def of(cls, law: Severity, seen: Observations, ties: Ties) -> Rounding | None:
        """The way of rounding under which the claims are likeliest, if they are on a lattice."""
        if (step := (ties.among(slice(-1)) if ties.limit else ties).step) is None:
            return None
        smallest, floor = ties.amounts[0], max(seen.floor, float(law.support()[0]))
        room = min(smallest - floor, _RANGES_BELOW * (ties.amounts[-1] - smallest)) / step
        lowest = smallest - step * max(math.ceil(round(room, _DIGITS)) - 1, 0)
        ways = itertools.product((0.5, 0.0, 1.0), (False, True))
        return max(
            (cls(lowest, step, *way) for way in ways), key=lambda r: r.log_likelihood(law, seen)
        )

    def starts(self, truncation: Array) -> Array:
        """The least unrounded claims that would have been recorded."""
        steps = np.ceil(np.round((truncation - self.lowest) / self.step, _DIGITS))
        edge = self.lowest + self.step * (np.maximum(steps, 0) - self.below)
        start = edge if self.first else np.maximum(edge, truncation)
        return np.where(truncation > -np.inf, start, truncation)

    def applied(self, law: Severity, x: Array) -> Array:
        """A claim too small for the lattice is recorded at its lowest point."""
        steps = np.maximum(np.floor((x - self.lowest) / self.step + self.below), 0)
        return np.where(law.pmf_at(x) > 0, x, self.lowest + self.step * steps)

    def _cells(self, law: Severity, seen: Observations) -> tuple[Array, Array, Array]:
        """The rounded rows, the log-survival where each one's cell starts, and the cell's share."""
        rows = seen.exact & (law.pmf_at(seen.amounts) == 0)
        x, start = seen.amounts[rows], self.starts(seen.truncation[rows])
        low = np.maximum(x - self.below * self.step, start)
        bottom = np.maximum(start, float(law.support()[0]))
        above = log_sf(law, np.where(x < self.lowest + self.step / 2, bottom, low))
        high = np.minimum(x + (1 - self.below) * self.step, seen.ceiling[rows])
        return rows, above, -np.expm1(log_sf(law, high) - above)

    def log_likelihood(self, law: Severity, seen: Observations) -> float:
        rows, above, share = self._cells(law, seen)
        recorded = law.log_between(self.starts(seen.truncation[rows]), seen.ceiling[rows])
        total = np.sum(above + np.log(share) - recorded)
        return float(total) if np.isfinite(total) else -math.inf

    def undone(self, law: Severity, seen: Observations, rng: np.random.Generator) -> Observations:
        """Each rounded claim drawn afresh from the law within its cell, if the law can be there."""
        rows, above, share = self._cells(law, seen)
        x, possible = seen.amounts.copy(), share > 0
        target = above + np.log1p(-share * rng.random(share.size))
        x[np.flatnonzero(rows)[possible]] = at_log_sf(law, target[possible])
        start = np.minimum(self.starts(seen.truncation), x)
        tops = np.where(rows, x, seen.tops)
        return Observations.joined(
            dataclasses.replace(seen, amounts=x, truncation=start, tops=tops)
        )
