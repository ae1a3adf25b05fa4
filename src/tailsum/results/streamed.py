"""Years that are not held here: they are on a cluster, or are drawn again when needed.

One pass counts the years between a few thousand edges. An order statistic then needs only the
years between two of them, which a second pass collects. The functions that take a `block` run
wherever it is. Each gives one short vector on the block's device, and none waits for that device.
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
from tailsum_backends import Array, Backend, BackendError, host
from tailsum_backends.primitives import sums_from

_EDGES = 4096
_MOST_HELD = 2**24
_CHANGED = (
    "the years changed between passes, so they were drawn again on another kind of backend or "
    "processor; simulate again, on one kind"
)


class Marks(NamedTuple):
    """Taken from the first years. Powers are those of (year − center)/unit."""

    edges: Array
    center: float
    unit: float

    @classmethod
    def of(cls, block: Any, row: int) -> Marks:
        backend, size = block.backend, block.size
        outer = np.unique(np.geomspace(1, size, _EDGES // 16).astype(int))
        even = np.linspace(0, size - 1, _EDGES).astype(int)
        ranks = backend.asarray(np.concatenate([[size // 2], even, size - outer]), backend.xp.int64)
        picked = backend.to_numpy(backend.take(_in_order(block, row), ranks))
        center, edges = float(picked[0]), np.unique(picked[1:])
        unit = max(edges[-1] - center, center - edges[0]) or 1.0
        return cls(np.append(edges, math.inf), center, float(unit))


class Summary(NamedTuple):
    """The years below each edge, and up to it; the sums of four powers; the least and the most."""

    below: Array
    upto: Array
    powers: Array
    ends: Array

    @staticmethod
    def packed(block: Any, row: int, marks: Marks) -> Array:
        """That of a block, as one vector on its device."""
        xp, ordered = block.backend.xp, _in_order(block, row)
        below, upto = _ranks(block.backend, ordered, marks.edges, marks.edges, ("left", "right"))
        y = ordered - marks.center
        y /= marks.unit  # in place, as fresh memory costs more than the arithmetic
        square = y * y
        lower = xp.sum(y), xp.sum(square)
        y *= square
        square *= square
        rest = xp.stack([*lower, xp.sum(y), xp.sum(square), ordered[0], ordered[-1]])
        return _packed(xp, below, upto, rest)

    @staticmethod
    def length(marks: Marks) -> int:
        return int(2 * marks.edges.size + 6)

    @classmethod
    def unpacked(cls, vector: Array) -> Summary:
        below, upto = vector[:-6].astype(np.int64).reshape(2, -1)
        return cls(below, upto, vector[-6:-2], vector[-2:])

    def merged(self, other: Summary) -> Summary:
        ends = np.array([min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])])
        return Summary(
            self.below + other.below, self.upto + other.upto, self.powers + other.powers, ends
        )


def _in_order(block: Any, row: int) -> Array:
    return block.backend.xp.sort(block.figures[row, :], stable=False)


def _ranks(
    backend: Backend, ordered: Array, first: Array, second: Array, sides: tuple[str, str]
) -> list[Array]:
    placed = backend.asarray(first)
    pairs = zip(
        (placed, placed if second is first else backend.asarray(second)), sides, strict=True
    )
    xp = backend.xp
    return [xp.astype(xp.searchsorted(ordered, x, side=side), xp.int64) for x, side in pairs]


def _packed(xp: Any, *vectors: Array) -> Array:
    return xp.concat([xp.astype(vector, xp.float64, copy=False) for vector in vectors])


def _collect(block: Any, row: int, marks: Marks, lows: Array, highs: Array, share: float) -> Array:
    """Three powers' sums from each high on; then a count, and the years between a low and its high.

    To size the answer by that count would wait for the device. So there is room for ten deviations
    over the `share` of all years that these are, which by Bernstein's bound fails once in 1e21.
    """
    backend, xp, values = block.backend, block.backend.xp, block.figures[row, :]
    if backend.plainly(xp.any(high := values > float(lows[0]))):
        values = values[high]
    ordered = xp.sort(values, stable=False)
    starts, ends = _ranks(backend, ordered, lows, highs, ("right", "left"))
    y = (ordered - marks.center) / marks.unit
    square = y * y
    sums = [backend.take(sums_from(xp, power), ends) for power in (y, square, y * square)]
    expected, totals = share * block.size, xp.cumulative_sum(ends - starts)
    room = min(int(expected + 10 * math.sqrt(expected) + 35), ordered.shape[0])
    slots = backend.arange(0, room, xp.int64)
    bucket = xp.searchsorted(totals[:-1], slots, side="right") if lows.size > 1 else 0 * slots
    index = slots + backend.take(ends - totals, bucket)
    inside = backend.take(ordered, xp.where(slots < totals[-1], index, slots))
    return _packed(xp, *sums, totals[-1:], inside)


def _with_collected(found: list[Any], vector: Array) -> list[Any]:
    """The sums, the years and their number, after one more block's."""
    sums, values, filled = found
    count, inside = int(vector[sums.size]), vector[sums.size + 1 :]
    if count > min(inside.size, values.size - filled):
        raise BackendError(_CHANGED)
    values[filled : filled + count] = inside[:count]
    return [sums + vector[: sums.size].reshape(sums.shape), values, filled + count]


def _below(block: Any, row: int, x: Array) -> Array:
    """How many years are below each amount, how many are up to it, and the sum of those."""
    backend, xp, ordered = block.backend, block.backend.xp, _in_order(block, row)
    left, right = _ranks(backend, ordered, x, x, ("left", "right"))
    total = backend.take(xp.cumulative_sum(ordered, include_initial=True), right)
    return _packed(xp, left, right, total)


def _log_sum(block: Any, row: int, t: Array) -> Array:
    xp, values, logs = block.backend.xp, block.figures[row, :], [block.backend.zeros(0)]
    for one in t.tolist():
        top = xp.max(terms := one * values, keepdims=True)
        top = xp.where(xp.isfinite(top), top, 0.0)
        logs.append(top + xp.log(xp.sum(xp.exp(terms - top))))
    return xp.concat(logs)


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
        size = int(self._sizes[group].sum())
        sums, values, filled = self.run.total(
            _collect,
            *(self.row, self.marks, lows, highs, size / self.run.years),
            merge=_with_collected,
            start=[np.zeros((3, group.size)), np.zeros(size), 0],
        )
        if filled != size:
            raise BackendError(_CHANGED)
        values.sort()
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
        return self.run.total(_below, self.row, move(x, host).ravel()).reshape(3, *x.shape)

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
        flat = move(t, host).ravel()
        log = self.run.total(_log_sum, self.row, flat, merge=np.logaddexp, start=-math.inf)
        value = self.bound_to.asarray(log.reshape(t.shape) - math.log(len(self)))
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
