"""The Numba kernel for random sums.

Work goes in tiles that fit the first-level cache. One pass draws the words, one locates them in a
table, and one evaluates them. The few terms that the table marks with NaN are redone with care.
If few terms reach the lowest band, they are found among the words, and taken one by one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends import stream
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend import vector
from tailsum_backends.numpy_backend.jit import float_bits, inline, kernel
from tailsum_backends.numpy_backend.kernels import (
    HALF,
    M0,
    M1,
    W0,
    W1,
    aligned,
    careful_term,
    u32,
    u64,
)
from tailsum_backends.numpy_backend.vector import LANES, QUAD

# The words of one block in each lane make a step, and a tile has this many steps.
_STEP, _STEPS = 4 * LANES, 16
# The first blocks of every row have their first rounds worked out once.
_EARLY = 16 * _STEPS
# Terms are taken one by one if their words are above this, which one in eight are.
_SPARSE = 7 * 2**29


@kernel
def _by_length(counts: Array) -> Array:
    """The rows that have terms, nearly in order of their number of blocks."""
    if counts.sum() < 8 * counts.size:  # a few passes that never wait beat a sort
        short, size = np.empty(counts.size + 1, np.int32), u64(0)
        for low, high in ((0, 4), (4, 8), (8, 12), (12, stream.MOST_TERMS)):
            for i in range(counts.size):
                short[size] = i
                size += u64(u64(counts[i] - low - 1) < u64(high - low))
        return short[:size]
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


@kernel
def _keys(seed: Any) -> Array:
    """Each round's two keys, once for each lane."""
    keys = aligned(2 * stream.ROUNDS * LANES, u32).reshape((-1, LANES))
    for i in range(stream.ROUNDS):
        keys[2 * i] = u32(u64(seed) + u64(i) * W0)
        keys[2 * i + 1] = u32((u64(seed) >> HALF) + u64(i) * W1)
    return keys


@inline
def _start_blocks(keys: Array, tag: Any, high: Any, block: int, ahead: Array) -> None:
    """The part of the first three rounds that depends on the block, and not on a row's low word."""
    for step in range(len(ahead)):
        first = u64(u32(block + step)) * M0
        second = u64(u32((first >> HALF) ^ u64(tag) ^ keys[1, 0])) * M1
        third = u64(u32((second >> HALF) ^ (high * M1) ^ keys[2, 0])) * M0
        ahead[step, 0], ahead[step, 1] = u32(first ^ keys[3, 0]), u32(second ^ keys[4, 0])
        ahead[step, 2], ahead[step, 3] = u32((third >> HALF) ^ keys[5, 0]), u32(third)


@inline
def _draw(
    keys: Array,
    tag: Any,
    row: Any,
    block: int,
    steps: int,
    shared: bool,
    lanes: Array,
    starts: Array,
    words: Array,
) -> None:
    """`starts` holds the early blocks' first rounds, and then has room for a tile's."""
    at = block if block < _EARLY and not shared else _EARLY
    if shared:
        for step in range(steps):
            starts[at + step, 0], starts[at + step, 1] = u32(block + step * LANES), u32(row)
            starts[at + step, 2], starts[at + step, 3] = u32(u64(row) >> HALF), u32(tag)
        for step in range(steps):
            vector.draw_shared(keys, lanes, starts, 4 * (at + step), _STEP * step, words)
        return
    if at == _EARLY:
        _start_blocks(keys, tag, u64(row) >> HALF, block, starts[_EARLY:])
    for step in range(steps):
        vector.draw_own(keys, lanes, starts, 4 * (at + step), _STEP * step, words)


@inline
def _added(cell_table: Any, cells: Array, words: Array, steps: int, sums: Array) -> bool:
    """Put each lane's sum in `sums`, and tell whether all are numbers."""
    _, stepped, _, direct = cell_table
    for lane in range(LANES):
        sums[lane] = 0.0
    if stepped:
        for step in range(steps):
            vector.add_with_steps(direct, cells, words, _STEP * step, sums)
    else:
        for step in range(steps):
            vector.add_cubics(direct, cells, words, _STEP * step, sums)
    spoiled = False
    for lane in range(LANES):
        spoiled |= sums[lane] != sums[lane]
    return not spoiled


@inline
def _careful_at(source: Any, block: int, at: int, word: int) -> float:
    """The term at this place in the tile."""
    seed, tag, table, rows, shared = source
    lane, step = at % LANES, at // _STEP
    own = block + (step * LANES + lane if shared else step)
    found: float = careful_term(seed, tag, rows[lane], 4 * own + at // LANES % 4, word, table)
    return found


@inline
def _store(
    source: Any,
    cell_table: Any,
    cells: Array,
    words: Array,
    block: int,
    steps: int,
    terms: Array,
    flags: Array,
) -> None:
    _, stepped, _, direct = cell_table
    if stepped:
        for step in range(steps):
            flags[step] = vector.store_with_steps(direct, cells, words, _STEP * step, terms)
    else:
        for step in range(steps):
            flags[step] = vector.store_cubics(direct, cells, words, _STEP * step, terms)
    for step in range(steps):
        left = flags[step]
        while left:
            at, left = _STEP * step + vector.lowest_bit(left), left & (left - u64(1))
            terms[u64(at)] = _careful_at(source, block, at, words[u64(at)])


@inline
def _one_term(direct: Array, cell: Any, word: Any) -> float:
    """To the last bit as the vectors have it; NaN if it needs care."""
    at, x = u64(cell), np.float64(np.int32(word))
    a, b, c, d = direct[at], direct[at + u64(1)], direct[at + u64(2)], direct[at + u64(3)]
    if d != d:
        return a if x < c else b  # type: ignore[no-any-return]
    return vector.multiply_add(vector.multiply_add(vector.multiply_add(d, x, c), x, b), x, a)  # type: ignore[no-any-return]


@inline
def _last_word_below(amount: float, table: Any) -> int:
    """A word whose term and all lower ones are surely below the amount, and draw no second word."""
    low, high = -1, stream.REFINE_FROM
    while high - low > 1:
        middle = (low + high) >> 1
        if careful_term(u64(0), 0, 0, 0, middle, table) < amount - 1e-6 * abs(amount):
            low = middle
        else:
            high = middle
    return low


@inline
def _list_large(
    words: Array,
    cells: Array,
    whole: int,
    steps: int,
    least: int,
    largest: Array,
    flags: Array,
    places: Array,
) -> int:
    """Put the places of the words above `least` in `places`, and return their number."""
    for step in range(whole):
        flags[step] = vector.large_words(words, cells, _STEP * step, least, largest)
    for step in range(whole, steps):
        flags[step] = vector.large_last_words(words, cells, _STEP * step, least, largest)
    count = 0
    for step in range(steps):
        left = flags[step]
        while True:
            # Four are written whether or not there are so many, as a branch could not be foreseen.
            for _ in range(4):
                places[u64(count)] = _STEP * step + vector.lowest_bit(left)
                count, left = count + (left != 0), left & (left - u64(1))
            if not left:
                break
    return count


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
    scales: Array,
    most_scale: float,
    totals: Array,
) -> None:
    """Put the sum of each row's terms in `totals`. A lane has a row to itself, unless rows are
    `shared`. All rows must have one high word.

    Either way the order of a row's sum depends on that row alone. If `totals` has more than one
    line, the others are for the `bands`, which are in order, and the largest term. The bands
    see each term times its row's scale, if there are `scales`.
    """
    bits, _, patchy, direct = cell_table
    keys, high, size, shift = _keys(seed), u64(first) >> HALF, _STEP * _STEPS, 21 - bits
    words, cells, terms = aligned(size, u32), aligned(size, u32), aligned(size, np.float64)
    lanes, left, top = aligned(2 * LANES, u32), aligned(LANES, np.int32), aligned(LANES, u32)
    flags, places = np.empty(_STEPS, u64), np.empty(size + 1, np.int32)
    starts = np.empty((_EARLY + _STEPS, 4), u32)
    _start_blocks(keys, tag + stream.TERMS, high, 0, starts)
    rows, lengths = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    sizes = np.ones(LANES)
    order, source = _by_length(counts), (seed, tag, table, rows, shared)
    mixed, stride = u32((high * M1 >> HALF) ^ keys[0, 0]), LANES if shared else 1

    count, banded = len(bands), totals.shape[0] > 1
    least = _last_word_below(bands[0, 0] / most_scale if count else np.inf, table)
    sparse = banded and least > _SPARSE
    width = (count + QUAD - 1) // QUAD * QUAD
    lows, widths = np.zeros(width), np.zeros(width)
    for band in range(count):
        lows[band], widths[band] = bands[band, 0], bands[band, 1]
    # Each lane's sum and largest term, in the tile and in its row; and its parts in the bands.
    sums, running = aligned(2 * LANES, np.float64), aligned(2 * LANES, np.float64)
    parts, (by_band, by_lane) = (
        aligned(width * LANES, np.float64),
        (1, width) if sparse else (LANES, 1),
    )

    for start in range(0, order.size, LANES // stride):
        longest, shortest = 0, stream.MOST_TERMS
        for lane in range(LANES):
            i = start if shared else start + lane
            row = order[u64(min(i, order.size - 1))]
            length = counts[u64(row)] if i < order.size else 0
            rows[lane], lengths[lane] = first + row, length - 4 * lane * shared
            if scales.size:
                sizes[lane] = scales[u64(row)]
        for lane in range(LANES):
            longest, shortest = max(longest, lengths[lane]), min(shortest, lengths[lane])
        for lane in range(LANES):
            product, swapped = (
                u64(u32(u32(rows[lane]) ^ mixed)) * M0,
                lane ^ 3 * ((lane ^ lane >> 1) & 1),
            )
            lanes[lane], lanes[u64(LANES + swapped)] = u32(product >> HALF), u32(product)
        for lane in range(LANES):
            running[lane], running[LANES + lane], top[lane] = 0.0, 0.0, 0
        for i in range(parts.size):
            parts[i] = 0.0

        blocks, block = (longest + 3) >> 2, 0
        while block < blocks:  # a range with a step would cost a division
            steps, whole = blocks - block, max((shortest >> 2) - block, 0)
            if shared:
                steps, whole = (steps + LANES - 1) // LANES, (whole + LANES - 1) // LANES
            steps, whole = min(steps, _STEPS), min(whole, _STEPS)
            _draw(keys, tag + stream.TERMS, rows[0], block, steps, shared, lanes, starts, words)
            for step in range(whole):
                vector.locate(words, _STEP * step, left, 0, shift, cells)
            if whole < steps:
                for lane in range(LANES):
                    left[lane] = min(max(lengths[lane] - 4 * block, 0), size)
                for step in range(whole, steps):
                    vector.locate_last(words, _STEP * step, left, 4 * stride * step, shift, cells)

            if (
                patchy
                or (banded and not sparse)
                or not _added(cell_table, cells, words, steps, sums)
            ):
                _store(source, cell_table, cells, words, block, steps, terms, flags)
                for i in range(2 * LANES):
                    sums[i] = 0.0
                for step in range(steps):
                    vector.add_stored(terms, _STEP * step, sums)
            for lane in range(LANES):
                running[lane] += sums[lane]

            if sparse:
                for i in range(_list_large(words, cells, whole, steps, least, top, flags, places)):
                    at = u64(places[i])
                    value, lane = _one_term(direct, cells[at], words[at]), places[i] & LANES - 1
                    if value != value:
                        value = _careful_at(source, block, places[i], words[at])
                    band, seen = 0, value * sizes[u64(lane)]
                    while band < width:
                        vector.add_to_bands(seen, lows, widths, band, parts, lane * width + band)
                        band += QUAD
                    running[u64(LANES + lane)] = max(running[u64(LANES + lane)], value)
            elif banded:
                for i in range(_STEP * steps if scales.size else 0):
                    terms[u64(i)] *= sizes[u64(i & LANES - 1)]
                for band in range(count):
                    for step in range(steps):
                        vector.add_band(
                            terms, _STEP * step, lows[band], widths[band], parts, band * LANES
                        )
                for lane in range(LANES, 2 * LANES):
                    running[lane] = max(running[lane], sums[lane])
            block += _STEPS * stride

        for lane in range(LANES if shared else min(LANES, order.size - start)):
            at = u64(rows[lane] - first)
            totals[0, at] += running[lane]
            if not banded:
                continue
            largest = running[LANES + lane]
            if sparse and top[lane] <= least and lengths[lane] > 0:
                cell = np.float32(np.int32(top[lane])).view(u32) >> shift & -4
                largest = _one_term(direct, cell, top[lane])
                if largest != largest:
                    largest = careful_term(seed, tag, 0, 0, top[lane], table)
            for band in range(count):
                totals[1 + band, at] += parts[u64(band * by_band + lane * by_lane)]
            totals[-1, at] = max(totals[-1, at], largest)
