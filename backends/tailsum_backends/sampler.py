"""Random sums: each row totals a random number of random terms. This file defines the result."""

from __future__ import annotations

import collections
import dataclasses
import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from tailsum_backends import stream
from tailsum_backends.library import Array, Library
from tailsum_backends.recipes import RowFunction
from tailsum_backends.tables import CountTable, CubicTable, Inverse

Item = TypeVar("Item")
Result = TypeVar("Result")

_TILE_BLOCKS = 2**15


@dataclasses.dataclass(frozen=True)
class Job:
    """What to draw. Counts always come from host arithmetic, so that no backend can differ."""

    host: Library
    seed: int
    stream: int
    mean_count: float
    count_deviation: float
    #: None where the counts range too widely to list, and `count_inverse` is used.
    count_table: CountTable | None
    count_inverse: Inverse
    #: Takes arrays of any backend.
    term_inverse: Inverse
    build_term_table: Callable[[], CubicTable]
    #: No row's scale is above this.
    most_scale: float = 1.0

    @functools.cached_property
    def term_table(self) -> CubicTable:
        return self.build_term_table()


class Sampler(ABC):
    """Draws rows of a job. A row depends on its number, never on the chunk that holds it."""

    #: The work in a chunk, in terms: enough to hide overheads, and brief enough to interrupt.
    chunk_terms = 2**22

    #: Fewer rows than this take as much time and memory.
    least_rows = 1

    def __init__(self, backend: Library, job: Job) -> None:
        self.backend, self.job = backend, job

    @property
    def chunk_rows(self) -> int:
        return max(1, int(self.chunk_terms / (self.job.mean_count + 8)))

    def row_bytes(self, figures: int) -> float:
        """The most memory that a row takes, while `totals` finds so many figures of it."""
        return 8 * (6 + 4 * figures)

    def counts(self, first: int, size: int) -> Array:
        """The int64 counts of `size` rows."""
        if self.job.count_table is not None:
            return self.listed_counts(first, size)
        levels = stream.row_levels(
            self.job.host, self.job.seed, self.job.stream, stream.COUNT, first, size
        )
        counts = self.job.count_inverse(*levels).astype(np.int64)
        return self.backend.asarray(counts, self.backend.xp.int64)

    @abstractmethod
    def listed_counts(self, first: int, size: int) -> Array: ...

    @abstractmethod
    def totals(self, first: int, counts: Array, bands: Array = None, scales: Array = None) -> Array:
        """The sums of the rows from `first` on, which have these counts.

        With `bands`, a host array of each one's low end and width, the result has a first axis:
        the sums, the sums of the terms' parts in each band, and the largest terms (0 if none).
        With `scales` too, the bands alone see each term times its row's scale.
        """

    def prepared(self, function: RowFunction, inputs: int) -> Callable[[Array], Array]:
        """A piecewise linear function of so many rows of `totals`, as quick as it can be made."""
        xp = self.backend.xp
        return lambda rows: xp.stack(function(xp, xp.unstack(rows)))


class PortableSampler(Sampler):
    """The definition: exact quantiles, in the Array API alone."""

    def __init__(self, backend: Library, job: Job) -> None:
        super().__init__(backend, job)
        if job.count_table is not None:
            self._thresholds = backend.asarray(job.count_table.thresholds)
            self._values = backend.asarray(job.count_table.values, backend.xp.int64)

    def listed_counts(self, first: int, size: int) -> Array:
        job = self.job
        levels = stream.row_levels(self.backend, job.seed, job.stream, stream.COUNT, first, size)
        return look_up_counts(self.backend, self._thresholds, self._values, *levels)

    def totals(self, first: int, counts: Array, bands: Array = None, scales: Array = None) -> Array:
        # Rounds of widening blocks. With the longest rows first, those still open are a prefix.
        xp = self.backend.xp
        order = xp.argsort(-counts)
        counts = xp.take(counts, order)
        scales = None if scales is None else xp.take(scales, order)
        rows = xp.astype(order, xp.uint64) + first
        figures = 1 if bands is None else len(bands) + 2
        totals, block = xp.reshape(self.backend.zeros(figures * counts.shape[0]), (figures, -1)), 0
        while active := int(xp.count_nonzero(counts > 4 * block)):
            width = min(1 << max(block.bit_length() - 4, 0), _TILE_BLOCKS)
            height = _TILE_BLOCKS // width
            tiles = [slice(top, min(top + height, active)) for top in range(0, active, height)]
            sums = [
                self._tile(
                    rows[t], counts[t], block, width, bands, None if scales is None else scales[t]
                )
                for t in tiles
            ]
            idle = xp.reshape(
                self.backend.zeros(figures * (counts.shape[0] - active)),
                (figures, counts.shape[0] - active),
            )
            totals = merged(xp, totals, xp.concat([*sums, idle], axis=1))
            block += width
        totals = xp.take(totals, xp.argsort(order), axis=1)
        return totals[0, :] if bands is None else totals

    def _tile(
        self, rows: Array, counts: Array, block: int, width: int, bands: Array, scales: Array
    ) -> Array:
        backend, job = self.backend, self.job
        xp = backend.xp
        blocks = backend.arange(block, block + width, xp.uint64)[:, None]
        left = counts[None, :] - 4 * xp.astype(blocks, xp.int64)

        @functools.cache
        def draw(purpose: int) -> tuple[Array, ...]:
            return stream.words(job.seed, job.stream, purpose, rows[None, :], blocks)

        sums = []
        for lane, word in enumerate(draw(stream.TERMS)):
            if backend.certainly(word < stream.REFINE_FROM):
                levels = stream.levels(xp, word)
            else:
                levels = stream.term_levels(xp, word, draw(stream.REFINE)[lane])
            terms = xp.where(left > lane, job.term_inverse(*levels), 0.0)
            sums.append(summary(xp, terms, None if bands is None else bands.tolist(), scales))
        return functools.reduce(functools.partial(merged, xp), sums)


def summary(xp: Any, terms: Array, bands: Any, scales: Array = None) -> Array:
    """The figures that `totals` gives, over a first axis of terms."""
    if bands is None:
        return add_in_pairs(terms)[None, :]
    seen = terms if scales is None else terms * scales
    parts = [add_in_pairs(xp.clip(seen - low, 0.0, width)) for low, width in bands]
    return xp.stack([add_in_pairs(terms), *parts, xp.max(terms, axis=0)])


def merged(xp: Any, first: Array, second: Array) -> Array:
    """The figures of two sets of terms, as those of one."""
    if first.shape[0] == 1:
        return first + second
    return xp.concat([first[:-1, :] + second[:-1, :], xp.maximum(first[-1:, :], second[-1:, :])])


def look_up_counts(
    backend: Library, thresholds: Array, values: Array, below: Array, above: Array
) -> Array:
    xp = backend.xp
    return backend.take(values, xp.searchsorted(thresholds, xp.where(above < below, -above, below)))


def add_in_pairs(terms: Array) -> Array:
    """Sum over a first axis of 2**k, in an order that no library may choose for itself."""
    while (half := terms.shape[0] // 2) > 0:
        terms = terms[:half, :] + terms[half:, :]
    return terms[0, :]


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map` on threads. It runs only just ahead, so memory is bounded and a stop is prompt."""
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
