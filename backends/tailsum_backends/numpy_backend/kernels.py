"""Numba kernels for random sums.

Work goes in tiles that fit the first-level cache: one pass draws the bits and locates them in a
table, and another evaluates them. The few terms that the table marks with NaN are redone with care.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends import stream
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.jit import float_bits, inline, kernel
from tailsum_backends.numpy_backend.vector import (
    FEWEST_WORDS,
    LANES,
    SEVERAL,
    add_band,
    evaluate_cubics,
    evaluate_with_steps,
    locate,
    locate_several,
    raise_largest,
)
from tailsum_backends.tables import COUNT_GUIDE_BITS, LOWER_OCTAVES

TILE = 256
#: Blocks that each lane draws in a tile.
STEPS = 32
u32, u64 = np.uint32, np.uint64
_WORD, _HALF = u64(stream.WORD), u64(32)
_M0, _M1 = map(u64, stream.MULTIPLIERS)
_W0, _W1 = map(u64, stream.KEY_STEPS)
# Added to the bits of min(u, 1 − u) × 2**32, these give its position × 2**52.
_LOWER_ORIGIN = -(1022 << 52)
_UPPER_ORIGIN = (LOWER_OCTAVES - 990) << 52


@kernel
def aligned(size: int, kind: Any) -> Array:
    """An empty vector that starts a cache line, so that no wide load or store crosses one."""
    room = np.empty(size + 16, kind)
    start = (64 - np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[start : start + size]


@inline
def _round(c: Any, k0: Any, k1: Any) -> Any:
    # Stray high bits are masked only where a product would see them.
    first, second = (c[0] & _WORD) * _M0, (c[2] & _WORD) * _M1
    return (second >> _HALF) ^ c[1] ^ k0, second, (first >> _HALF) ^ c[3] ^ k1, first


@inline
def philox(seed: Any, tag: Any, row: Any, block: Any) -> Any:
    c = (u64(block), u64(row), u64(row) >> _HALF, u64(tag))
    k0, k1 = u64(seed), u64(seed) >> _HALF
    for _ in range(stream.ROUNDS):
        c = _round(c, k0, k1)
        k0, k1 = k0 + _W0, k1 + _W1
    return u32(c[0]), u32(c[1]), u32(c[2]), u32(c[3])


@inline
def _tail_words(word: Any, part: Any) -> Any:
    """min(u, 1 − u) × 2**32, where u × 2**32 is word + part."""
    return word + part if word < 2**31 else (stream.WORD - np.int64(word)) + (1 - part)


@inline
def key_of(high: Any, low: Any) -> Any:
    tail = _tail_words(high, (low + 0.5) * 2.0**-32) * 2.0**-32
    return tail if high < 2**31 else -tail


@kernel
def draw_counts(
    seed: Any, tag: Any, first: int, guide: Array, thresholds: Array, values: Array, counts: Array
) -> None:
    high, low = np.empty(TILE, u32), np.empty(TILE, u32)
    for start in range(0, counts.size, TILE):
        size = min(TILE, counts.size - start)
        for i in range(size):
            high[i], low[i], _, _ = philox(seed, tag + stream.COUNT, first + start + i, 0)
        for i in range(size):
            cell = u64((high[i] ^ u32(2**31)) >> (32 - COUNT_GUIDE_BITS))
            left, right = guide[cell], guide[cell + u64(1)]
            if left < right:
                left += np.searchsorted(thresholds[left:right], key_of(high[i], low[i]))
            counts[u64(start + i)] = values[u64(left)]


@inline
def _careful_term(seed: Any, tag: Any, row: int, term: int, word: int, table: Any) -> Any:
    """A term with no shortcuts: its second word, and a search among the cubics."""
    part = 0.5
    if word >= stream.REFINE_FROM:
        part = (philox(seed, tag + stream.REFINE, row, term >> 2)[term & 3] + 0.5) * 2.0**-32
    origin = _LOWER_ORIGIN if word < 2**31 else _UPPER_ORIGIN
    return read_table(table, float_bits(_tail_words(word, part)) + origin)


@inline
def read_table(table: Any, scaled: int) -> Any:
    """The value at a position × 2**52."""
    bits, guide, starts, cubics = table
    cell, position = u64(scaled >> (52 - bits)), scaled * 2.0**-52
    low, high = u64(guide[cell]), u64(guide[cell + u64(1)])
    while low < high:
        middle = (low + high + u64(1)) >> u64(1)
        low, high = (middle, high) if starts[middle] <= position else (low, middle - u64(1))
    x = position - starts[low]
    return cubics[low, 0] + x * (cubics[low, 1] + x * (cubics[low, 2] + x * cubics[low, 3]))


@inline
def _word(cell: int, offset: int, bits: int) -> int:
    """The word that `locate` turned into this row and offset."""
    octave, within = cell >> (bits + 3), (cell >> 3) & ((1 << bits) - 1)
    tail = ((((1 << bits) + within) * FEWEST_WORDS << octave) >> (bits + 1)) + offset
    return stream.WORD - tail if cell & 4 else tail


@inline
def _by_length(counts: Array) -> Array:
    """The rows that have terms, nearly in order of their number of blocks."""
    starts = np.zeros(16 * 34, np.int32)
    keys = np.empty(counts.size, np.uint16)
    for i in range(counts.size):
        keys[i] = max((float_bits(np.float64((counts[i] + 3) >> 2)) >> 48) - 1022 * 16, 0)
        starts[keys[i] + 1] += 1
    starts, order = np.cumsum(starts), np.empty(counts.size, np.int32)
    empty = starts[1]
    for i in range(counts.size):
        order[u64(starts[keys[i]])] = i
        starts[keys[i]] += 1
    return order[empty:]


@inline
def _add_bands(terms: Array, count: int, bands: Array, extras: Array) -> None:
    for i in range(0, count, 4):
        raise_largest(terms, LANES * i, extras, LANES * len(bands))
    for band in range(len(bands)):
        low, width = bands[band, 0], bands[band, 1]
        for i in range(0, count, 4):
            add_band(terms, LANES * i, low, width, extras, LANES * band)


@kernel
def draw_totals(
    seed: Any,
    tag: Any,
    first: int,
    counts: Array,
    shared: bool,
    cell_table: Any,
    table: Any,
    bands: Array,
    totals: Array,
) -> None:
    """Add each row's terms to `totals`. A lane has a row to itself, unless rows are `shared`.

    Either way the order of a row's sum depends on that row alone. If `totals` has more than one
    line, the others are for the `bands` and the largest term.
    """
    bits, stepped, direct = cell_table
    keys = aligned((2 * stream.ROUNDS + 1) * LANES, u64).reshape((-1, LANES))
    keys[-1] = tag + stream.TERMS
    for i in range(stream.ROUNDS):
        keys[2 * i], keys[2 * i + 1] = u64(seed) + u64(i) * _W0, (u64(seed) >> _HALF) + u64(i) * _W1
    size = 4 * STEPS * LANES
    cells, offsets, terms = (
        aligned(size, np.int32),
        aligned(size, np.int32),
        aligned(size, np.float64),
    )
    lanes = aligned(3 * LANES, np.int64).reshape((3, LANES))
    sums, running = aligned(LANES, np.float64), aligned(LANES, np.float64)
    order, banded = _by_length(counts), totals.shape[0] > 1
    extras = np.zeros((totals.shape[0] - 1, LANES))
    group, stride = (1, LANES) if shared else (LANES, 1)
    for start in range(0, order.size, group):
        longest = 0
        for lane in range(LANES):
            i = start if shared else start + lane
            row = order[u64(min(i, order.size - 1))]
            count = counts[u64(row)] if i < order.size else 0
            lanes[0, lane], lanes[1, lane], lanes[2, lane] = first + row, lane * shared, count
            longest, running[lane] = max(longest, count), 0.0
        blocks = (longest + 3) >> 2
        block = 0
        while block < blocks:  # a range with a step would cost a division
            steps = min(STEPS, (blocks - block + LANES - 1) // LANES if shared else blocks - block)
            grouped = steps - steps % SEVERAL
            for step in range(0, grouped, SEVERAL):
                ahead, to = block + step * stride, 4 * LANES * step
                locate_several(keys, lanes, ahead, stride, bits, cells, offsets, to)
            for step in range(grouped, steps):
                ahead, to = block + step * stride, 4 * LANES * step
                locate(keys, lanes, ahead, stride, bits, cells, offsets, to)
            sums[:] = 0.0
            if stepped:
                for i in range(steps):
                    evaluate_with_steps(direct, cells, offsets, 4 * LANES * i, terms, sums)
            else:
                for i in range(steps):
                    evaluate_cubics(direct, cells, offsets, 4 * LANES * i, terms, sums)
            for lane in range(LANES):
                total = sums[lane]
                if total != total:
                    total = 0.0
                    for i in range(4 * steps):
                        at = u64(LANES * i + lane)
                        value = terms[at]
                        if value != value:
                            term = 4 * (lanes[1, lane] + block + (i >> 2) * stride) + (i & 3)
                            word = _word(cells[at], offsets[at], bits)
                            value = _careful_term(seed, tag, lanes[0, lane], term, word, table)
                            terms[at] = value
                        total += value
                running[lane] += total
            if banded:
                _add_bands(terms, 4 * steps, bands, extras)
            block += STEPS * stride
        for lane in range(LANES):
            at = u64(lanes[0, lane] - first)
            totals[0, at] += running[lane]
            if banded:
                for band in range(len(bands)):
                    totals[1 + band, at] += extras[band, lane]
                totals[-1, at] = max(totals[-1, at], extras[-1, lane])
        if banded:
            extras[:] = 0.0
