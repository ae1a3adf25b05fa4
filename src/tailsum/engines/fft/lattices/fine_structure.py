"""Structure in the total that is finer than a lattice, so that comparing lattices cannot see it.

If a claim has the characteristic function φ, the total has G(φ(ω)), where G is the count's
generating function. A peak of φ at ω therefore leaves a ripple in the total's density, with the
period 2π/ω and a relative size of about G(φ(ω)). The ripple is taken to move a quantile by up to
its size times half its period. This is an estimate for the error, and not a proven bound.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from tailsum.core.levels import Level
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.engines.fft.lattices.total import Total
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

# As a share of the largest amount, since taking off an attachment leaves its rounding behind.
_ROUNDING = 4e-15
# The spectrum is padded this many times, so that a peak loses little between two frequencies.
_OVERSAMPLING = 16
# The share of the claims that is examined. More would spread the cells over a long tail.
_BODY = 0.8
# Ripples are sized at this many amounts, unless they are too faint to matter at any tolerance.
_PLACES, _FAINT = 8, 1e-18
# Denominators are tried up to limits that grow by this factor, so that a simple one is found first.
_DENOMINATOR_GROWTH = 16
# A lattice sees a ripple only if its period has this many cells.
_CELLS_PER_PERIOD = 4
# The body reaches a little past its quantile, so that an atom there is inside it.
_TOP_MARGIN = 1.001
# The cells of the body. More find shorter periods and take longer; atoms have the shortest.
_FEWEST_CELLS, _MOST_SMOOTH_CELLS, _MOST_ATOM_CELLS = 16, 2**8, 2**16
# Up to so many atoms, a peak is worked out again from the atoms themselves.
_FEW_ATOMS = 32
# Less than this between two landmarks may be rounding, whose density would be anything.
_NO_MASS = 1e-9
# This only keeps a logarithm finite.
_MOST_WANTED = 2**30


def common_unit(amounts: Array, least: float, rounding: float = _ROUNDING) -> float:
    """The largest unit of which all these sorted amounts are multiples, or 0 if below `least`."""
    parts, shares = 1, amounts / amounts[-1]
    while (unit := float(amounts[-1]) / parts) >= least:
        multiples = shares * parts
        off = np.abs(multiples - np.maximum(np.round(multiples), 1)) > rounding * parts
        if not off.any():
            return unit
        multiple, most = float(multiples[np.argmax(off)]), _DENOMINATOR_GROWTH
        while (
            abs((ratio := Fraction(multiple).limit_denominator(most)) - multiple) > rounding * parts
        ):
            most *= _DENOMINATOR_GROWTH
        parts *= max(ratio.denominator, 2)
    return 0.0


def _peaks(total: Total, top: float, cells: int) -> tuple[Array, Array, Array]:
    """For the claims up to `top`: each peak's frequency, its change, and the total's there."""
    claims, length = total.pooled, _OVERSAMPLING * cells
    masses = -np.diff(claims.severity.sf_at(np.append(0, np.arange(cells) + 0.5) * (top / cells)))
    spectrum = np.fft.rfft(masses, length)[: length // _CELLS_PER_PERIOD]
    # A nearly fixed count ripples even if the multiples are offset from zero.
    steady = any(count.cumulant(2) < count.cumulant(1) / 2 for count in total.counts)
    measure = np.abs if steady else np.real
    height = measure(spectrum)
    peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
    # What a peak can lose by lying between two frequencies, and by rounding to the cells.
    angle, height = math.tau / length, height[peaks]
    lost = masses @ np.arange(cells) ** 2 * angle**2 / 8
    body = claims.atoms <= top * (1 - 0.5 / cells)
    if claims.continuous or body.sum() > _FEW_ATOMS:
        # Those in the first cell count as zeros, which lose nothing.
        lost = lost + masses[1:].sum() * (peaks * angle) ** 2 / 16
    else:  # which need no rounding
        turns = np.multiply.outer(peaks, claims.atoms[body] * (angle * cells / top))
        height = measure(np.exp(1j * turns) @ claims.chances[body])
        lost = 2 * lost
    change = np.clip(height + lost - masses.sum(), -1.0, 0.0)
    sizes = np.exp(total.log_pgf([change] * len(total.counts)))
    if claims.continuous and np.any(sizes > _FAINT):
        spread, variation = _smooth_tail(claims, top * (1 - 0.5 / cells))
        scattered = np.maximum(spread - variation * top / (cells * angle * peaks), 0.0)
        change = np.maximum(change - scattered, -1.0)
        sizes = np.exp(total.log_pgf([change] * len(total.counts)))
    return peaks, change, sizes


def _smooth_tail(claims: LatticeClaims, start: float) -> tuple[float, float]:
    """The chance of a claim past `start` that is no atom, and twice the variation of its density.

    At the frequency ω, no more than the variation over ω of that chance can fall in step.
    """
    x = np.unique(np.append(claims.landmarks[claims.landmarks > start], start))
    atoms = sums_from(np, claims.chances)[np.searchsorted(claims.atoms, x, side="right")]
    masses = -np.diff(claims.severity.sf_at(x) - atoms)
    held = masses > _NO_MASS
    density = masses[held] / np.diff(x)[held]
    return masses[held].sum(), 2 * np.abs(np.diff(density, prepend=0.0, append=0.0)).sum()


class Ripple:
    """Claims that cluster at multiples of an amount make the total's density ripple.

    Each such amount is a peak in the claims' characteristic function. It is found from the body
    of the severity, as if all other claims fell on the multiples, as far as their density allows.
    """

    def __init__(
        self, total: Total, amount: float, rtol: float, largest_atom: float, exact: int
    ) -> None:
        """For totals about `amount`. `largest_atom` is 0 if atoms are accounted for elsewhere, as
        are the years of up to `exact` claims.
        """
        self._fewest = 2.0 if total.pooled.continuous else exact + 1.0
        resolution, atoms = rtol * amount, largest_atom > 0
        claims = total.pooled
        severity, chance = claims.severity, np.asarray((1 - _BODY) * claims.positive)
        top = _TOP_MARGIN * max(float(severity.invert(Level(1 - chance, chance))), resolution)
        wanted = max(_CELLS_PER_PERIOD * top / resolution, _FEWEST_CELLS)
        cells = min(
            2 ** math.ceil(math.log2(min(wanted, _MOST_WANTED))),
            _MOST_ATOM_CELLS if atoms else _MOST_SMOOTH_CELLS,
        )
        top *= cells / (cells - 0.5)  # the last cell ends half a step short
        if (top, cells) not in total.ripples:
            total.ripples[top, cells] = _peaks(total, top, cells)
        peaks, change, self._sizes = total.ripples[top, cells]
        self._periods, self._heights = _OVERSAMPLING * top / peaks, 1 + change
        self._amount, self._largest = amount, max(top, largest_atom)
        # Periods too short to have been seen are taken to be like the last ones seen.
        if atoms and (last := peaks >= _OVERSAMPLING * cells // 8).any():
            self._periods = np.append(self._periods, _CELLS_PER_PERIOD * top / cells)
            self._heights = np.append(self._heights, self._heights[last].max())
            self._sizes = np.append(self._sizes, self._sizes[last].max())

    def hidden(self, step: float, x: Array) -> tuple[Array, Array]:
        """How far the ripples that a lattice of this step misses can move a quantile, at these
        amounts in order; and how far they can move a stop-loss, for each unit of density.
        """
        missed = (self._periods < _CELLS_PER_PERIOD * step) & (self._sizes > _FAINT)
        if not missed.any():
            return np.zeros(x.shape), np.zeros(x.shape)
        # Ripples fade as claims are added, so each amount takes those of a lower one.
        amounts = np.linspace(x[0], self._amount, _PLACES)
        fewest, periods = (
            np.maximum(amounts / self._largest, self._fewest)[:, None],
            self._periods[missed],
        )
        shifts = np.minimum(self._sizes[missed], self._heights[missed] ** fewest) * periods / 2
        place = np.searchsorted(amounts, x, side="right") - 1
        return shifts.max(axis=1)[place], (shifts * periods / 4).max(axis=1)[place]
