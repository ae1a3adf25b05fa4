"""Structure in the total that is finer than a lattice, so that comparing lattices cannot see it."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from tailsum.distributions.levels import Level
from tailsum.engines.fft.total import Total
from tailsum_backends import Array

_ROUNDING = 2e-15
_OVERSAMPLING = 16
_BODY = 0.8


def common_unit(amounts: Array, least: float) -> float:
    """The largest unit of which all these sorted amounts are multiples, or 0 if below `least`."""
    parts = 1
    while (unit := float(amounts[0]) / parts) >= least:
        multiples = amounts / unit
        off = np.abs(multiples - np.round(multiples)) > _ROUNDING * multiples
        if not off.any():
            return unit
        multiple, most = float(multiples[np.argmax(off)]), 16
        while abs((ratio := Fraction(multiple).limit_denominator(most)) / multiple - 1) > _ROUNDING:
            most *= 16
        parts *= max(ratio.denominator, 2)
    return 0.0


class Ripple:
    """Claims that cluster at multiples of an amount make the total's density ripple.

    Each such amount is a peak in the claims' characteristic function. It is found from the body
    of the severity, as if all other claims fell exactly on the multiples.
    """

    def __init__(self, total: Total, amount: float, rtol: float, largest_atom: float) -> None:
        """For totals from `amount` up. `largest_atom` is 0 if atoms are accounted for elsewhere."""
        resolution, atoms = rtol * amount, largest_atom > 0
        claims = total.pooled
        severity, chance = claims.severity, np.asarray((1 - _BODY) * claims.positive)
        top = 1.001 * max(float(severity._invert(Level(1 - chance, chance))), resolution)
        wanted = max(4 * top / resolution, 16)
        cells = min(2 ** math.ceil(math.log2(min(wanted, 2**30))), 2**16 if atoms else 2**8)
        masses = -np.diff(severity._sf(np.append(0, np.arange(cells) + 0.5) * (top / cells)))
        length = _OVERSAMPLING * cells
        spectrum = np.fft.rfft(masses, length)[: length // 4]
        # A nearly fixed count ripples even if the multiples are offset from zero.
        steady = any(count._cumulant(2) < count._cumulant(1) / 2 for count in total.counts)
        height = np.abs(spectrum) if steady else spectrum.real
        peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
        # What a peak can lose by lying between two frequencies, and by rounding to the cells.
        angle = math.tau / length
        lost = masses @ np.arange(cells) ** 2 * angle**2 / 8 + (peaks * angle) ** 2 / 16
        change = np.clip(height[peaks] + lost - masses.sum(), -1.0, 0.0)
        self._periods = _OVERSAMPLING * top / peaks
        fewest = max(2.0, amount / max(top, largest_atom))
        self._sizes = np.minimum(
            np.exp(total.log_pgf([change] * len(total.counts))), (1 + change) ** fewest
        )
        if atoms:  # periods too short to have been seen are taken to be like the last ones seen
            last = self._sizes[peaks >= length // 8].max(initial=0.0)
            self._periods = np.append(self._periods, 4 * top / cells)
            self._sizes = np.append(self._sizes, last)

    def hidden(self, step: float) -> float:
        """How far the ripples that a lattice of this step misses can move a quantile."""
        shifts = (self._sizes * self._periods)[self._periods < 4 * step] / 2
        return float(shifts.max(initial=0.0))
