"""Interpolation at millions of unsorted points, by a guide table."""

from __future__ import annotations

import numpy as np

from tailsum_backends.base import Array
from tailsum_backends.numpy_backend.jit import kernel
from tailsum_backends.sampler import in_order, usable_cores

_CHUNK, _TILE = 2**18, 256


def lookup(keys: Array, values: Array, at: Array, shift: float) -> Array:
    flat = np.ascontiguousarray(at).reshape(-1)
    result = np.empty(flat.size)
    cells = max(1024, min(2 * keys.size, flat.size // 8))
    scale = cells / max(keys[-1] - keys[0], 1e-290)
    guide, pairs = _prepare(keys, values, scale, cells)

    def work(start: int) -> None:
        part = slice(start, start + _CHUNK)
        _interpolate(guide, pairs, scale, flat[part], shift, result[part])

    for _ in in_order(work, range(0, flat.size, _CHUNK), usable_cores()):
        pass
    return result.reshape(at.shape)


@kernel
def _prepare(keys: Array, values: Array, scale: float, cells: int) -> tuple[Array, Array]:
    """The first key in or past each cell, and each key beside its value in one cache line."""
    guide = np.full(cells + 2, keys.size - 1, np.int32)
    pairs = np.empty((keys.size, 2))
    filled = 0
    for i in range(keys.size):
        pairs[i, 0], pairs[i, 1] = keys[i], values[i]
        while filled <= min(int((keys[i] - keys[0]) * scale), cells):
            guide[filled] = i
            filled += 1
    return guide, pairs


@kernel
def _interpolate(
    guide: Array, pairs: Array, scale: float, at: Array, shift: float, result: Array
) -> None:
    lows, highs = np.empty(_TILE, np.int32), np.empty(_TILE, np.int32)
    keys, origin = np.empty(_TILE), pairs[0, 0]
    for start in range(0, at.size, _TILE):
        size = min(_TILE, at.size - start)
        # Two passes with no branches, so that their cache misses overlap.
        for i in range(size):
            cell = int(min(max((at[start + i] + shift - origin) * scale, 0.0), guide.size - 2))
            lows[i], highs[i] = guide[cell], guide[cell + 1]
        for i in range(size):
            keys[i] = pairs[lows[i], 0]
        for i in range(size):
            key, low, high = at[start + i] + shift, lows[i], highs[i]
            low += (keys[i] < key) & (low < high)
            if pairs[low, 0] < key:
                while low < high:
                    middle = (low + high) >> 1
                    low, high = (middle + 1, high) if pairs[middle, 0] < key else (low, middle)
            end, last = pairs[low, 0], pairs[low, 1]
            before = max(low - 1, 0)
            width = end - pairs[before, 0]
            inside = (width > 0) & (key <= end)
            result[start + i] = (
                last - (last - pairs[before, 1]) * ((end - key) / width) if inside else last
            )
