"""Numba kernels for the random stream, and for reading the tables of counts and terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends import stream
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.jit import float_bits, inline, kernel
from tailsum_backends.tables import COUNT_GUIDE_BITS, LOWER_OCTAVES

TILE = 256
u32, u64 = np.uint32, np.uint64
_WORD, HALF = u64(stream.WORD), u64(32)
M0, M1 = map(u64, stream.MULTIPLIERS)
W0, W1 = map(u64, stream.KEY_STEPS)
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
    first, second = (c[0] & _WORD) * M0, (c[2] & _WORD) * M1
    return (second >> HALF) ^ c[1] ^ k0, second, (first >> HALF) ^ c[3] ^ k1, first


@inline
def philox(seed: Any, tag: Any, row: Any, block: Any) -> Any:
    c = (u64(block), u64(row), u64(row) >> HALF, u64(tag))
    k0, k1 = u64(seed), u64(seed) >> HALF
    for _ in range(stream.ROUNDS):
        c = _round(c, k0, k1)
        k0, k1 = k0 + W0, k1 + W1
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
def careful_term(seed: Any, tag: Any, row: int, term: int, word: int, table: Any) -> Any:
    """A term with no shortcuts: its second word, and a search among the cubics."""
    part = 0.5
    if word >= stream.REFINE_FROM:
        # An index could raise, and then Numba would count references to the table at each call.
        a, b, c, d = philox(seed, tag + stream.REFINE, row, term >> 2)
        part = (((d if term & 1 else c) if term & 2 else (b if term & 1 else a)) + 0.5) * 2.0**-32
    origin = _LOWER_ORIGIN if word < 2**31 else _UPPER_ORIGIN
    return read_table(table, float_bits(_tail_words(word, part)) + origin)


@inline
def read_table(table: Any, scaled: int) -> Any:
    """The value at a position × 2**52."""
    bits, guide, starts, cubics = table
    cell, position = u64(scaled >> (52 - bits)), scaled * 2.0**-52
    low, high = u64(guide[cell]), u64(guide[cell + u64(1)])
    # These two steps cannot be mispredicted, and in most cells they are enough.
    for _ in range(2):
        low += u64(starts[low + u64(1)] <= position)
    while starts[low + u64(1)] <= position:
        middle = (low + high + u64(1)) >> u64(1)
        low, high = (middle, high) if starts[middle] <= position else (low, middle - u64(1))
    x = position - starts[low]
    return cubics[low, 0] + x * (cubics[low, 1] + x * (cubics[low, 2] + x * cubics[low, 3]))


@kernel
def follow(sources: Array, numbers: Array, results: Array, rows: Array, found: Array) -> None:
    """Run a `Recipe`, on a tile of columns at a time."""
    inputs, width = len(rows), TILE // 2
    work = aligned((inputs + len(sources)) * width, np.float64).reshape((-1, width))
    work[:inputs] = 0.0
    for start in range(0, rows.shape[1], width):
        size, first = u64(min(width, rows.shape[1] - start)), u64(start)
        for row in range(inputs):
            for i in range(size):
                work[row, i] = rows[row, first + i]
        for step in range(len(sources)):
            a, b, to = u64(sources[step, 0]), u64(sources[step, 1]), u64(inputs + step)
            p, q, shift = numbers[step, 0], numbers[step, 1], numbers[step, 2]
            low, high = numbers[step, 3], numbers[step, 4]
            for i in range(size):
                work[to, i] = min(max(p * work[a, i] + q * work[b, i] - shift, low), high)
        for row in range(len(results)):
            source = u64(results[row])
            for i in range(size):
                found[row, first + i] = work[source, i]
