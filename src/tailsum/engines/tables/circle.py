"""Generating functions on one lattice: E[z^X] at z = exp(tilt − 2πij/length), X in steps.

Amounts are capped just past the window, which changes nothing within it.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from scipy import fft, sparse

from tailsum.distributions.numerics.complex_math import expm1_of
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.engines.fft.lattices.lattice import cap_in_cells
from tailsum_backends import Array

PADDING = 4
# A product of matrices beats a transform up to this many terms for each of its points.
_DIRECT = 32


class Circle:
    """Each amount is shared among four points, so that its first three moments are kept."""

    #: Whether only atoms count, and all other claims are missing.
    atomic = False

    def __init__(self, step: float, cells: int, rate: float) -> None:
        """`rate` is the tilt over the whole window."""
        self.step, self.cells, self.rate = step, cells, rate
        self.cap, self.length = cap_in_cells(cells), PADDING * cells
        angle = np.arange(self.length // 2 + 1) * (-math.tau / self.length)
        self.z_less_one = expm1_of(np, np.asarray(rate / cells), angle)
        self._z = self.z_less_one + 1
        self._waves, self._powers = np.zeros((0, 0)), dict[int, Array]()
        self._points: dict[float, Array] = {}
        self._lift = np.exp(rate / cells * np.arange(self.cap + 6))

    def of_row(self, row: Array, first: int) -> Array:
        """Σ row[i] z^(first + i), along the last axis."""
        size, width = row.shape[-1], self._z.size
        tilted = row * self._lift[:size]
        if row.ndim == 1 or size * width > _DIRECT * self.length:
            return fft.rfft(tilted, self.length)[..., :width] * self._power(first)
        if len(self._waves) < size:
            angles = (
                np.outer(np.arange(size), np.arange(width))
                % self.length
                * (-math.tau / self.length)
            )
            self._waves = np.exp(1j * angles).view(float)
        return (tilted @ self._waves[:size]).view(complex) * self._power(first)

    def _power(self, n: int) -> Array:
        if n not in self._powers:
            self._powers[n] = self._z**n
        return self._powers[n]

    def narrowed(self, width: int) -> Circle:
        """The same with only its first frequencies, where the others are known to be nothing."""
        other = copy.copy(self)
        other._z, other.z_less_one = self._z[:width], self.z_less_one[:width]
        other._waves, other._powers, other._points = self._waves[:0], {}, {}
        return other

    def change(self, claims: LatticeClaims, scale: float = 1.0, fixed: Array = None) -> Array:
        """E[z^(scale × X)] − 1, with all its digits. Only atoms that are `fixed` stay atoms."""
        step = self.step / scale
        tails = claims.tails(step, self.cap, claims.atoms_on_lattice(step, self.cap))
        return self.z_less_one * self.of_row(tails, -1)

    def shares(self, amounts: Array) -> Any:
        """The sparse matrix that takes chances of these amounts to the points from −2 on."""
        at = np.minimum(amounts / self.step, self.cap)
        cell = np.floor(at).astype(np.intp) + 1
        t = at - (cell - 1)
        lower, upper = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        weights = lower * (2 - t), upper * (t - 1), -upper * t, lower * (t + 1)
        places = cell[:, None] + np.arange(4), 4 * np.arange(at.size + 1)
        rows = np.stack(weights, axis=1).ravel(), places[0].ravel(), places[1]
        return sparse.csr_array(rows, shape=(at.size, cell.max(initial=0) + 4))

    def of_atoms(self, amounts: Array, chances: Array) -> Array:
        """Σ chance × z^amount. The chances may have a first axis for several laws."""
        return self.of_row(chances @ self.shares(amounts), -2)

    def point(self, amount: float) -> Array:
        if amount and amount not in self._points:
            self._points[amount] = self.of_atoms(np.array([amount]), np.ones(1))
        return self._points[amount] if amount else np.ones(1)

    def untilted(self, values: Array) -> tuple[Array, Array]:
        """A series from its transform, over the window; and the whole of it, still tilted."""
        tilted = fft.irfft(values, self.length)
        return tilted[..., : self.cells] / self._lift[: self.cells], tilted


class AtomCircle(Circle):
    """Each atom goes to its nearest point, and its chance is multiplied by exp(mark × the rest).

    So three passes give the mean and the variance of the true totals that land on each point.
    """

    atomic = True

    def __init__(self, step: float, cells: int, rate: float, mark: float = 0.0) -> None:
        super().__init__(step, cells, rate)
        self._mark = mark
        #: The amounts that it has been given.
        self.seen: list[Array] = [np.zeros(0)]

    def shares(self, amounts: Array) -> Any:
        self.seen.append(amounts)
        at = np.minimum(amounts / self.step, self.cap)
        cell = np.rint(at).astype(np.intp)
        rows = np.exp(self._mark * (at - cell)), cell + 2, np.arange(at.size + 1)
        return sparse.csr_array(rows, shape=(at.size, cell.max(initial=0) + 3))

    def change(self, claims: LatticeClaims, scale: float = 1.0, fixed: Array = None) -> Array:
        kept = slice(None) if fixed is None else np.isin(claims.atoms, fixed)
        chances = claims.chances[kept]
        if not chances.size:
            return np.full(self.z_less_one.shape, -claims.positive + 0j)
        masses = (chances @ self.shares(scale * claims.atoms[kept]))[2:]
        tails = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
        whole = fixed is None and not claims.continuous and not self._mark
        missing = 0.0 if whole else claims.positive - masses.sum()
        return self.z_less_one * self.of_row(tails, 0) - missing
