"""A function from its values on a lattice, with its corners kept sharp.

A policy limit makes the total's density jump at each multiple of that limit. A lattice blurs the
jump over a few cells, where its error falls only as the step, and is as good as ever elsewhere. So
near such a corner, each side is continued from values that are clear of it.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from tailsum_backends import Array

#: Times the change from halving the step, this covers the error even at a jump.
SAFETY = 3
# In cells: a corner spoils those nearer than the first, and is mended as far as the second.
_SPOILED, _MENDED = 9, 11
# A side is a quintic through values this many cells apart. Nearer ones would magnify noise.
_STRIDE = 5
_STENCIL = _SPOILED + _STRIDE * np.arange(6)
_TO_POWERS = np.linalg.inv(np.vander(np.arange(6.0), increasing=True))
# Mending must cut the error this many times, so that it is not chosen for a lucky estimate.
_LEAST_GAIN = 4
# More distinct kinks than this have too many sums, and so many sums are looked at.
_MOST_KINKS, _MOST_SUMS = 12, 2000


@dataclasses.dataclass(frozen=True)
class Table:
    """A function that is smooth between its `corners`, from its values at `first + i × step`."""

    first: float
    step: float
    values: Array
    corners: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    def __call__(self, x: Array) -> Array:
        at = (x - self.first) / self.step
        i = np.minimum(np.maximum(at.astype(np.intp), 1), self.values.size - 3)
        t, (a, b, c, d) = at - i, (self.values[i + j] for j in range(-1, 3))
        bend = (a - 2 * b + c) * (2 - t) + (b - 2 * c + d) * (1 + t)
        found = np.asarray(b + t * (c - b + (t - 1) * bend / 6))
        if self.corners.size:
            middles = (self.corners[1:] + self.corners[:-1]) / 2
            corner = self.corners[np.searchsorted(middles, x)]
            if (near := np.abs(x - corner) < _MENDED * self.step).any():
                x, corner = x[near], corner[near]
                found[near] = self._side(corner, np.where(x < corner, -1, 1), x)
        return found

    def _side(self, corner: Array, sign: Array, x: Array) -> Array:
        """The function on one side of each corner, continued to x."""
        nearest = np.round((corner - self.first) / self.step).astype(np.intp)
        rows = self.values[nearest + sign * _STENCIL[:, None]]
        u = (sign * ((x - self.first) / self.step - nearest) - _SPOILED) / _STRIDE
        return rows[0] + np.polynomial.polynomial.polyval(u, _TO_POWERS @ (rows - rows[0]), False)

    def nearest(self, x: Array) -> Array:
        index = ((x - self.first) / self.step + 0.5).astype(np.intp)
        return self.values[np.minimum(np.maximum(index, 0), self.values.size - 1)]

    def apart_from(self, coarser: Table) -> Table:
        """The largest difference within four steps: at any one point it may pass through zero."""
        x = self.first + self.step * np.arange(self.values.size)
        gap = np.abs(self.values - coarser.with_corners(x[:0])(x))
        if (corners := self.corners).size:
            middle = np.round((corners - self.first) / self.step).astype(np.intp)
            near = (middle + np.arange(-2 * _MENDED, 2 * _MENDED + 1)[:, None]).ravel()
            gap[near] = np.abs(self(x[near]) - coarser.with_corners(corners)(x[near]))
            # The function is continuous, so sides that do not meet have missed something steep.
            left, right = (self._side(corners, np.array(sign), corners) for sign in (-1, 1))
            gap[middle + np.array([[-4], [0], [4]])] += np.abs(left - right)
        return Table(self.first, self.step, SAFETY * widened(gap))

    def with_corners(self, corners: Array) -> Table:
        return dataclasses.replace(self, corners=corners)

    def mended(self, coarser: Table, candidates: Array) -> tuple[Table, Table]:
        """With those of these corners that lessen its error; and that error."""
        plain, room = self.apart_from(coarser), (2 * _STENCIL[-1] + _SPOILED) * self.step
        last = self.first + self.step * self.values.size
        corners = candidates[(candidates > self.first + room) & (candidates < last - room)]
        if not corners.size:
            return self, plain
        # Of those that lie close together, the earliest in the list is the sharpest.
        places = (corners - self.first) // (2 * _MENDED * self.step)
        corners = corners[np.unique(places, return_index=True)[1]]
        gap = self.with_corners(corners).apart_from(coarser)
        helps = _LEAST_GAIN * gap.nearest(corners) < plain.nearest(corners)
        table = self.with_corners(corners[helps])
        return table, gap if helps.all() else table.apart_from(coarser) if helps.any() else plain


def widened(sizes: Array) -> Array:
    """The largest within four places of each."""
    sizes = np.concatenate([np.full(4, sizes[0]), sizes, np.full(4, sizes[-1])])
    for reach in (1, 2, 4, 1):
        sizes = np.maximum(sizes[reach:], sizes[:-reach])
    return sizes


def sums_of(kinks: Array, end: float) -> Array:
    """Where a total may have corners: sums of the claims' kinks, those of fewest terms first."""
    kinks = np.unique(kinks[(kinks > 0) & (kinks < end)])
    if not 0 < kinks.size <= _MOST_KINKS:
        return np.zeros(0)
    if kinks.size == 1:
        return kinks[0] * np.arange(1, min(end // kinks[0], _MOST_SUMS) + 1)
    found, count = [kinks], kinks.size
    while found[-1].size and count < _MOST_SUMS and len(found) < 64:
        sums = np.sort(np.add.outer(found[-1], kinks), axis=None)
        found.append(sums[(sums < end) & (np.diff(sums, prepend=0.0) > 1e-12 * sums)])
        count += found[-1].size
    return np.concatenate(found)
