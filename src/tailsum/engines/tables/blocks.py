"""One band's part of a year: a function of the total of n claims that end in it, and m that pass.

That total is m widths, plus the sum of n claims. The sum has its own lattice, on which the band's
width is a whole number of steps. Its atoms are listed apart, while they are few.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from tailsum.distributions.severity import Severity
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.engines.tables.circle import Circle
from tailsum.models.ramps import TIE, Ramp
from tailsum_backends import Array, host

_MOST_ATOMS, _MOST_SUMS = 2**13, 2**21
_BORDER = 4
# Passes for atoms alone have no lattice to follow.
_ATOM_CELLS = 2**13
# Past this many cells, a band that is small beside its window is refined at half the pace.
_AMPLE = 2**11


class _Sums(NamedTuple):
    """A row for each count, from `_BORDER` steps below zero, of the sums that are not listed."""

    step: float
    #: The last amount that may be read.
    end: float
    masses: Array
    #: Half a step on from each point, and its area from each point to the last.
    survival: Array
    areas: Array


class Band:
    def __init__(self, claim: Severity, width: float, paid: Ramp, most: int, rtol: float) -> None:
        """`claim` is the part in the band of one that ends there. A year has `most` of those."""
        self._claims, self._width, self._paid = LatticeClaims(claim, host, rtol), width, paid
        self._most = most
        self._sums = functools.lru_cache(4)(self._on_lattice)
        one = np.append(0.0, self._claims.atoms), np.append(claim.cdf_at(0.0), self._claims.chances)
        #: For each n while they are few: the sums of n atoms, and their chances.
        self._atoms = [(np.zeros(1), np.ones(1))]
        while len(self._atoms) <= most and self._atoms[-1][0].size * one[0].size <= _MOST_SUMS:
            sums = np.add.outer(self._atoms[-1][0], one[0]).ravel()
            chances = np.outer(self._atoms[-1][1], one[1]).ravel()
            order = np.argsort(sums)[chances[np.argsort(sums)] > 0]
            sums, chances = sums[order], chances[order]
            firsts = np.flatnonzero(np.diff(sums, prepend=-np.inf) > TIE * sums)
            if firsts.size > _MOST_ATOMS:
                break
            self._atoms.append(
                (sums[firsts], np.add.reduceat(chances, firsts) if sums.size else sums)
            )

    def transforms(
        self, circle: Circle, passed: int, counts: Array, kept: dict[float, Array]
    ) -> Array:
        """A row for each of these rising counts of claims that end in it. `kept` is for reuse."""
        start = passed * self._width
        ramp = self._paid.from_on(start)
        bands, slope = ramp.plain(), float(ramp.slope_at(0.0))
        straight = (bands[0][1] if slope else bands[0][0]) if bands else math.inf
        plain = counts * self._width <= straight * (1 + TIE)
        rows = np.ones((counts.size, circle.z_less_one.size), complex)
        if slope and counts[plain].any():
            if slope not in kept:
                kept[slope] = powers(1 + circle.change(self._claims, slope), self._most)
            rows[plain] = kept[slope][counts[plain]]
        if not plain.all():
            rows[~plain] = self._bent(circle, ramp, counts[~plain])
        rows *= circle.point(float(self._paid(np, np.asarray(start))))
        return rows

    def _bent(self, circle: Circle, ramp: Ramp, counts: Array) -> Array:
        # Past its reach, either the function is flat or the year is outside the window.
        outside = self._paid.layer(circle.step * circle.cap, math.inf).plain()
        wanted = outside[0][0] if outside else self._paid.plain()[-1][1]
        reach = min(self._most * self._width, wanted)
        cells = _ATOM_CELLS if circle.atomic else circle.cells
        if 4 * self._paid(np, np.asarray(reach)) < circle.step * circle.cells:
            cells = min(cells, round(math.sqrt(cells * _AMPLE)))
        step = self._width / math.ceil(cells * self._width / reach)
        sums = self._sums(step, fft.next_fast_len(math.ceil(reach / step / 8), real=True) * 8)
        edges = np.ravel([band[:2] for band in ramp.plain()])
        ends = np.concatenate([[0.0], edges, [math.inf]]).reshape(-1, 2)
        ends = ends[ends[:, 0] < ends[:, 1]]
        flats = self._sf(sums, counts, ends[:, 0]) - self._sf(sums, counts, ends[:, 1])
        levels = ramp(np, ends[:, 0])
        pieces = [(slice(None), flats @ circle.shares(levels))]
        for i, n in enumerate(counts[counts < len(self._atoms)]):
            if (own := self._atoms[n])[0].size:
                pieces.append((slice(i, i + 1), own[1] @ circle.shares(ramp(np, own[0]))))
        if not circle.atomic:
            pieces.append((slice(None), self._spread(circle, ramp, sums, counts, levels, flats)))
        masses = np.zeros((counts.size, max(more.shape[-1] for _, more in pieces)))
        for rows, more in pieces:
            masses[rows, : more.shape[-1]] += more
        return circle.of_row(masses, -2)

    def _spread(
        self, circle: Circle, ramp: Ramp, sums: _Sums, counts: Array, levels: Array, flats: Array
    ) -> Array:
        """The masses of what is on no flat, from the point −2 on."""
        end = min(counts[-1] * self._width + 2 * sums.step, sums.end)
        top = min(float(ramp(np, np.asarray(end))), circle.step * circle.cap)
        # If it spans few of the year's steps, it is first put on finer ones.
        finer = 2 ** int(
            np.clip(np.log2(circle.step * sums.end / sums.step / 2 / (top + 1e-300)), 0, 900)
        )
        step = circle.step / finer
        size = min(int(top / step) + 2, circle.cap)
        y, areas, level = step * np.arange(size + 1), np.zeros((1, 1)), 0.0
        for low, high, slope in ramp.plain():
            x = np.clip(np.minimum(low + np.maximum(y - level, 0) / slope, high), 0, end)
            areas = areas + slope * _cubic(sums.areas[counts], x / sums.step + _BORDER)
            level += slope * (high - low)
        tails = -np.diff(areas) / step - flats @ np.clip(
            levels[:, None] / step - np.arange(size), 0, 1
        )
        whole = self._unlisted[counts, None] - flats.sum(axis=1, keepdims=True)
        masses = np.pad(-np.diff(tails, prepend=whole, append=0.0), ((0, 0), (2, 2)))
        # Sharing between two points has added a variance of a sixth of a step, on average.
        masses = masses[:, 1:-1] - np.diff(masses, 2) / 12
        if finer == 1:
            return np.pad(masses, ((0, 0), (1, 0)))
        return masses @ circle.shares(step * np.arange(-1, size + 2))

    def _sf(self, sums: _Sums, counts: Array, x: Array) -> Array:
        """The chance of a sum above each amount that is not a listed atom, by count."""
        claims, at = self._claims, np.minimum(x, sums.end) / sums.step + _BORDER - 0.5
        found = _cubic(sums.survival[counts], at)
        if counts[0] == 1 and len(self._atoms) > 1:
            finite = np.minimum(x, self._width)
            atoms = (claims.atoms > finite[:, None]) @ claims.chances
            found[0] = claims.severity.sf_at(finite) - atoms
        found = np.where(x > 0, found, self._unlisted[counts, None])
        return np.where(x < counts[:, None] * self._width * (1 - TIE), found, 0.0)

    @functools.cached_property
    def _unlisted(self) -> Array:
        listed = np.zeros(self._most + 1)
        listed[: len(self._atoms)] = (1 - self._claims.continuous) ** np.arange(len(self._atoms))
        return 1 - listed

    def _on_lattice(self, step: float, cells: int) -> _Sums:
        whole = self._most * self._width <= cells * step
        circle = Circle(step, cells, -1.0 if whole else -7.0)
        values = powers(1 + circle.change(self._claims), self._most)
        if self._claims.atoms.size:
            listed = circle.of_atoms(self._claims.atoms, self._claims.chances)
            atoms = powers(listed + 1 - self._claims.positive, len(self._atoms) - 1)
            values[: len(atoms)] -= atoms
        else:
            values[0] = 0.0
        tilted = circle.untilted((values - self._unlisted[:, None]) / circle.z_less_one)[1]
        k = np.arange(-_BORDER - 1, cells + 10)
        tails = tilted[:, k] * np.exp(-circle.rate / cells * k) + (k < 0) * self._unlisted[:, None]
        tails[k * step > np.arange(self._most + 1)[:, None] * self._width + 8 * step] = 0.0
        masses = -np.diff(tails[:, :-1])
        areas = step * (np.cumsum(tails[:, -2:0:-1], axis=1)[:, ::-1] + masses / 12)
        masses[:, -1] += tails[:, -2]
        survival = tails[:, 1:-1] + np.diff(tails, 2) / 24
        return _Sums(step, (cells + 4) * step, masses, survival, areas)


def powers(values: Array, most: int) -> Array:
    """From the power 0 on."""
    rows = np.ones((most + 1, values.size), complex)
    for n in range(most):
        np.multiply(rows[n], values, out=rows[n + 1])
    return rows


def _cubic(rows: Array, at: Array) -> Array:
    """Each row, interpolated at these places."""
    i = np.clip(at.astype(np.intp), 1, rows.shape[-1] - 3)
    t, (a, b, c, d) = at - i, (rows[:, i + j] for j in range(-1, 3))
    return b + t * (c - b + (t - 1) * ((a - 2 * b + c) * (2 - t) + (b - 2 * c + d) * (1 + t)) / 6)
