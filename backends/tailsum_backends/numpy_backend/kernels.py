"""Numba kernels for random sums.

Work goes in tiles that fit the first-level cache, one pass for each step, so that the passes
which draw bits and locate them in the table can vectorize.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends import stream
from tailsum_backends.base import Array
from tailsum_backends.numpy_backend.jit import bits_float, float_bits, inline, kernel, multiply_add
from tailsum_backends.tables import COUNT_GUIDE_BITS, LOWER_OCTAVES, OCTAVES, REFINED_END

TILE = 256
u32, u64 = np.uint32, np.uint64
_WORD, _HALF = u64(stream.WORD), u64(32)
_M0, _M1 = map(u64, stream.MULTIPLIERS)
_W0, _W1 = map(u64, stream.KEY_STEPS)
# Added to the bits of min(u, 1 − u) × 2**32, these give its position × 2**52.
_LOWER_ORIGIN = -(1022 << 52)
_UPPER_ORIGIN = (LOWER_OCTAVES - 990) << 52


@inline
def _round(c: Any, k0: Any, k1: Any) -> Any:
    # Stray high bits are masked only where a product would see them.
    first, second = (c[0] & _WORD) * _M0, (c[2] & _WORD) * _M1
    return (second >> _HALF) ^ c[1] ^ k0, second, (first >> _HALF) ^ c[3] ^ k1, first


@inline
def _philox(seed: Any, tag: Any, row: Any, block: Any) -> Any:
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


@kernel
def draw_counts(
    seed: Any, tag: Any, first: int, guide: Array, thresholds: Array, values: Array, counts: Array
) -> None:
    high, low = np.empty(TILE, u32), np.empty(TILE, u32)
    for start in range(0, counts.size, TILE):
        size = min(TILE, counts.size - start)
        for i in range(size):
            high[i], low[i], _, _ = _philox(seed, tag + stream.COUNT, first + start + i, 0)
        for i in range(size):
            cell = u64((high[i] ^ u32(2**31)) >> (32 - COUNT_GUIDE_BITS))
            left, right = guide[cell], guide[cell + u64(1)]
            if left < right:
                tail = _tail_words(high[i], (low[i] + 0.5) * 2.0**-32) * 2.0**-32
                key = tail if high[i] < 2**31 else -tail
                left += np.searchsorted(thresholds[left:right], key)
            counts[u64(start + i)] = values[u64(left)]


@inline
def _cubic(table: Array, at: Any, x: Any) -> Any:
    value = multiply_add(table[at + u64(3)], x, table[at + u64(2)])
    return multiply_add(multiply_add(value, x, table[at + u64(1)]), x, table[at])


@kernel
def _careful_block(seed: Any, tag: Any, row: int, block: int, left: int, table: Any) -> Any:
    """A block's sum with no shortcuts: second words, and a full search of the table."""
    bits, guide, starts, cubics, _ = table
    words = _philox(seed, tag + stream.TERMS, row, block)
    total = 0.0
    for lane in range(min(left, 4)):
        word, part = words[lane], 0.5
        if word >= stream.REFINE_FROM:
            part = (_philox(seed, tag + stream.REFINE, row, block)[lane] + 0.5) * 2.0**-32
        origin = _LOWER_ORIGIN if word < 2**31 else _UPPER_ORIGIN
        scaled = float_bits(_tail_words(word, part)) + origin
        cell, position = scaled >> (52 - bits), scaled * 2.0**-52
        at = guide[cell]
        at += np.searchsorted(starts[at + 1 : guide[cell + 1] + 1], position, side="right")
        total += _cubic(cubics, u64(4 * at), position - starts[at])
    return total


@kernel
def _draw_words(seed: Any, tag: Any, rows: Array, blocks: Array, words: Array, size: int) -> None:
    for i in range(size):
        drawn = _philox(seed, tag + stream.TERMS, rows[i], blocks[i])
        words[i], words[TILE + i], words[2 * TILE + i], words[3 * TILE + i] = drawn


@kernel
def _locate(words: Array, left: Array, bits: int, cells: Array, offsets: Array, size: int) -> None:
    """Each word's cell, and 1 + its place in that cell. Unused words get a cell of zeros."""
    bits &= 15
    for lane in range(4):
        for i in range(size):
            at = u64(lane * TILE + i)
            word = np.int32(words[at])
            sign = np.int32(word >> 31)
            pattern = float_bits(np.int32(word ^ sign) + 0.5)
            origin = _UPPER_ORIGIN if sign else _LOWER_ORIGIN
            cell = u64(pattern + origin) >> u64(52 - bits)
            cells[at] = u32(4 * cell) if left[i] > lane else u32(4 * OCTAVES << bits)
            offsets[at] = bits_float((pattern << bits) & (2**52 - 1) | (1023 << 52)) - 1.0


@kernel
def _evaluate(direct: Array, cells: Array, offsets: Array, sums: Array, size: int) -> None:
    for i in range(size):
        a = _cubic(direct, u64(cells[i]), offsets[i])
        b = _cubic(direct, u64(cells[TILE + i]), offsets[TILE + i])
        c = _cubic(direct, u64(cells[2 * TILE + i]), offsets[2 * TILE + i])
        d = _cubic(direct, u64(cells[3 * TILE + i]), offsets[3 * TILE + i])
        sums[i] = (a + b) + (c + d)


@inline
def _searched(table: Any, cell: Any, offset: Any) -> Any:
    bits, guide, starts, cubics, _ = table
    position = (cell + offset) * bits_float((1023 - bits) << 52)
    at = u64(guide[cell])
    at += u64(starts[at + u64(1)] <= position)
    while starts[at + u64(1)] <= position:
        at += u64(1)
    return _cubic(cubics, u64(4) * at, position - starts[at])


@kernel
def _search_and_evaluate(table: Any, cells: Array, offsets: Array, sums: Array, size: int) -> None:
    """For tables with many steps, where most cells hold more than one."""
    bits = table[0]
    sums[:size] = 0.0
    for lane in range(4):
        for i in range(size):
            cell = u64(cells[u64(lane * TILE + i)] >> 2)
            if u64(cell - u64(LOWER_OCTAVES << bits)) < u64((REFINED_END - LOWER_OCTAVES) << bits):
                sums[i] = np.nan
            elif cell < u64(OCTAVES << bits):
                sums[i] += _searched(table, cell, offsets[u64(lane * TILE + i)])


@kernel
def draw_totals(seed: Any, tag: Any, first: int, counts: Array, table: Any, totals: Array) -> None:
    """Add each row's terms to `totals`, block by block in order."""
    bits, _, _, _, direct = table
    rows, blocks, left = np.empty(TILE, np.int64), np.empty(TILE, u32), np.empty(TILE, np.int32)
    words, cells = np.empty(4 * TILE, u32), np.empty(4 * TILE, u32)
    offsets, sums = np.empty(4 * TILE), np.empty(TILE)
    row, block, running = 0, 0, 0.0
    while row < counts.size:
        size = 0
        while size < TILE and row < counts.size:
            terms = counts[u64(row)] - 4 * block
            needed = (terms + 3) >> 2
            taken = min(needed, TILE - size)
            for i in range(taken):
                at = u64(size + i)
                rows[at], blocks[at], left[at] = first + row, block + i, min(terms - 4 * i, 4)
            size += taken
            row, block = (row + 1, 0) if taken == needed else (row, block + taken)
        _draw_words(seed, tag, rows, blocks, words, size)
        _locate(words, left, bits, cells, offsets, size)
        if direct.size:
            _evaluate(direct, cells, offsets, sums, size)
        else:
            _search_and_evaluate(table, cells, offsets, sums, size)
        for i in range(size):
            value = sums[i]
            if value != value:
                value = _careful_block(seed, tag, rows[i], blocks[i], left[i], table)
            running = value + (running if blocks[i] else 0.0)
            totals[u64(rows[i] - first)] = running
