"""Years that are not held here: they are on a cluster, or are drawn again when needed.

One pass counts the years between a few thousand edges. An order statistic then needs only the
years between two of them, which a second pass collects. The functions that take a `block` run
wherever it is, and send back little.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import move
from tailsum.core.cumulants import from_moments
from tailsum.core.levels import Level
from tailsum.core.public import public
from tailsum.core.values import static
from tailsum.results.years import Replay, Years
from tailsum_backends import Array, host
from tailsum_backends.primitives import sums_from

_EDGES = 4096
_MOST_HELD = 2**24


class Marks(NamedTuple):
    """Taken from the first years. Powers are those of (year − center)/unit."""

    edges: Array
    center: float
    unit: float

    @classmethod
    def of(cls, block: Any, row: int) -> Marks:
        pilot = np.sort(block.backend.to_numpy(block.figures[row, :]))
        outer = np.unique(np.geomspace(1, pilot.size, _EDGES // 16).astype(int))
        ranks = np.concatenate([np.linspace(0, pilot.size - 1, _EDGES).astype(int), -outer])
        center = float(pilot[pilot.size // 2])
        unit = max(pilot[-1] - center, center - pilot[0]) or 1.0
        return cls(np.append(np.unique(pilot[ranks]), math.inf), center, float(unit))


class Summary(NamedTuple):
    """The years below each edge, and up to it; the sums of four powers; the least and the most."""

    below: Array
    upto: Array
    powers: Array
    ends: Array

    @classmethod
    def of(cls, block: Any, row: int, marks: Marks) -> Summary:
        backend, xp = block.backend, block.backend.xp
        ordered, edges = xp.sort(block.figures[row, :], stable=False), backend.asarray(marks.edges)
        below, upto = (xp.searchsorted(ordered, edges, side=side) for side in ("left", "right"))
        y = ordered - marks.center
        y /= marks.unit  # in place, as fresh memory costs more than the arithmetic
        square = y * y
        lower = xp.sum(y), xp.sum(square)
        y *= square
        square *= square
        powers = xp.stack([*lower, xp.sum(y), xp.sum(square)])
        below, upto = (backend.to_numpy(n).astype(np.int64) for n in (below, upto))
        ends = backend.to_numpy(xp.stack([ordered[0], ordered[-1]]))
        return cls(below, upto, backend.to_numpy(powers), ends)

    def merged(self, other: Summary) -> Summary:
        ends = np.array([min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])])
        return Summary(
            self.below + other.below, self.upto + other.upto, self.powers + other.powers, ends
        )


def _collect(block: Any, row: int, marks: Marks, lows: Array, highs: Array) -> tuple[Array, Array]:
    """The years strictly between each low and high, and three powers' sums from each high on."""
    values = block.figures[row, :]
    ordered = np.sort(block.backend.to_numpy(values[values > float(lows[0])]))
    starts: Array = np.searchsorted(ordered, lows, "right")
    ends: Array = np.searchsorted(ordered, highs)
    inside = np.concatenate([ordered[a:b] for a, b in zip(starts, ends, strict=True)])
    y = np.append((ordered[ends[0] :] - marks.center) / marks.unit, 0.0)
    cuts, wide = ends - ends[0], np.append(ends[1:] > ends[:-1], True)
    sums = [
        sums_from(np, np.add.reduceat(power, cuts) * wide)[:-1] for power in (y, y * y, y * y * y)
    ]
    return inside, np.array(sums)


def _below(block: Any, row: int, x: Array) -> Array:
    """How many years are below each amount, how many are up to it, and the sum of those."""
    ordered = np.sort(block.backend.to_numpy(block.figures[row, :]))
    left, right = np.searchsorted(ordered, x, "left"), np.searchsorted(ordered, x, "right")
    return np.stack([left, right, np.append(0, np.cumsum(ordered))[right]])


def _log_sum(block: Any, row: int, t: Array) -> Array:
    from scipy.special import logsumexp

    values = block.backend.to_numpy(block.figures[row, :])
    return np.reshape([logsumexp(one * values) for one in t.flat], t.shape)


class Order:
    """Exact order statistics of one row of a run. Bucket i lies just below edge i."""

    def __init__(self, run: Replay, row: int, marks: Marks, summary: Summary) -> None:
        self.run, self.row, self.marks, self.summary = run, row, marks, summary
        self._starts = np.append(0, summary.upto[:-1])
        self._sizes = summary.below - self._starts
        self._held: dict[int, tuple[Array, Array]] = {}

    def _buckets(self, wanted: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each with its years in order, and the sums beyond it. Memory is bounded."""
        wanted = np.unique(wanted)
        passes = np.cumsum(self._sizes[wanted]) // (_MOST_HELD // 2)
        for group in (wanted[passes == number] for number in np.unique(passes)):
            if not self._held.keys() >= set(group.tolist()):
                self._fetch(group)
            yield from ((i, *self._held[i]) for i in group.tolist())

    def _fetch(self, group: Array) -> None:
        if self._sizes[[*self._held, *group]].sum() > _MOST_HELD:
            self._held.clear()
        lows, highs = np.append(-math.inf, self.marks.edges)[group], self.marks.edges[group]
        parts, sums = [], np.zeros((3, group.size))
        for inside, beyond in self.run.map(_collect, self.row, self.marks, lows, highs):
            parts.append(inside)
            sums += beyond
        values = np.concatenate(parts)
        values.sort()
        if values.size != self._sizes[group].sum():
            raise RuntimeError(
                "the years changed between passes, so they were drawn again on another kind of "
                "backend or processor; give every worker the same"
            )
        pieces = np.split(values, np.cumsum(self._sizes[group])[:-1])
        self._held.update(zip(group.tolist(), zip(pieces, sums.T, strict=True), strict=True))

    def at(self, ranks: Array) -> Array:
        size, ranks = self.run.years, np.asarray(ranks, np.int64)
        index = np.searchsorted(self.summary.upto, ranks, "right")
        values = np.array(self.marks.edges[index])
        wanted = index.ravel()
        if not self._held.keys() >= set(np.unique(wanted).tolist()):
            # The same pass brings the ends of each one's interval, which are asked for next.
            reach = 3 * np.sqrt(ranks * (1 - ranks / size)) + 9
            ends = np.clip([ranks - reach, ranks + reach], 0, size - 1).reshape(2, -1)
            low, high = np.searchsorted(self.summary.upto, ends, "right")
            every = np.arange(self._sizes.size)
            open_at = [np.searchsorted(np.sort(e), every, "right") for e in (low, high + 1)]
            wanted = every[open_at[0] > open_at[1]]
        for i, inside, _ in self._buckets(wanted):
            own = (index == i) & (ranks < self.summary.below[i])
            values[own] = inside[ranks[own] - self._starts[i]]
        return values

    def excess_moments(self, x: Array) -> Array:
        _, center, unit = self.marks
        index, moments = np.searchsorted(self.marks.edges, x.ravel()), np.zeros((3, x.size))
        for i, inside, (first, second, third) in self._buckets(index):
            count = self.run.years - self.summary.below[i]
            for j in np.flatnonzero(index == i):
                y, near = (
                    (x.flat[j] - center) / unit,
                    (inside[inside > x.flat[j]] - x.flat[j]) / unit,
                )
                moments[:, j] = [
                    first - count * y + near.sum(),
                    second - 2 * y * first + count * y**2 + (near**2).sum(),
                    third - 3 * y * second + 3 * y**2 * first - count * y**3 + (near**3).sum(),
                ]
        moments[:, x.ravel() >= self.summary.ends[1]] = 0.0
        return np.maximum(moments, 0).reshape(3, *x.shape) / self.run.years


class StreamedYears(Years):
    _order: Order = static()

    @property
    @public
    def values(self) -> Array:
        return self.run.gather(self._order.row)

    @property
    def row(self) -> int:
        """Which of its run's figures it is."""
        return self._order.row

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, not held here>"

    def _counted(self, x: Array) -> Array:
        return sum(self.run.map(_below, self._order.row, move(x, host)))

    def cdf_at(self, x: Array) -> Array:
        return self.bound_to.asarray(self._counted(x)[1] / len(self))

    def sf_at(self, x: Array) -> Array:
        return self.bound_to.asarray((len(self) - self._counted(x)[1]) / len(self))

    def pmf_at(self, x: Array) -> Array:
        below, upto, _ = self._counted(x)
        return self.bound_to.asarray((upto - below) / len(self))

    def limited_mean_at(self, x: Array) -> Array:
        _, upto, total = self._counted(x)
        return self.bound_to.asarray((total + (len(self) - upto) * move(x, host)) / len(self))

    def stop_loss_at(self, x: Array) -> Array:
        unit, moments = self.excess_moments(move(x, host))
        return self.unless_infinite(1, self.bound_to.asarray(unit * moments[0]))

    def cumulant(self, order: int) -> Array:
        _, center, unit = self._order.marks
        value = from_moments(list(self._order.summary.powers[:order] / len(self)))
        value = center + unit * value if order == 1 else np.float64(unit) ** order * value
        return self.unless_infinite(order, self.bound_to.asarray(value))

    def log_mgf(self, t: Array) -> Array:
        logs = list(self.run.map(_log_sum, self._order.row, move(t, host)))
        value = self.bound_to.asarray(np.logaddexp.reduce(logs) - math.log(len(self)))
        return self.xp.where(self.has_mgf(t), value, math.inf)

    def quantile_at(self, p: Array) -> Array:
        return self.at_ranks(move(p, host) * (len(self) * (1 - 4 * sys.float_info.epsilon)))

    def invert(self, level: Level) -> Array:
        return self.at_ranks(move(level.rank(self.xp, len(self)), host) - 1)

    def support(self) -> tuple[Array, Array]:
        low, high = map(self.bound_to.asarray, self._order.summary.ends)
        return low, high

    def at_ranks(self, ranks: Array) -> Array:
        return self.bound_to.asarray(self._order.at(ranks))

    def excess_moments(self, x: Array) -> tuple[Array, Array]:
        return self._order.marks.unit, self._order.excess_moments(x)
