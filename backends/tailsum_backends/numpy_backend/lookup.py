"""Interpolation at millions of unsorted points, by a guide table."""

from __future__ import annotations

import numpy as np

from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.jit import kernel
from tailsum_backends.sampler import in_order, usable_cores

_CHUNK, _TILE = 2**18, 256


def lookup(keys: Array, values: Array, at: Array, shift: float) -> Array:
    flat = np.ascontiguousarray(at).reshape(-1)
    result = np.empty(flat.size)
    cells = max(1024, min(2 * keys.size, flat.size // 16))
    scale = cells / max(keys[-1] - keys[0], 1e-290)
    guide, rows = _prepare(keys, values, scale, cells)

    def work(start: int) -> None:
        part = slice(start, start + _CHUNK)
        _interpolate(guide, rows, scale, flat[part], shift, result[part])

    for _ in in_order(work, range(0, flat.size, _CHUNK), usable_cores()):
        pass
    return result.reshape(at.shape)


@kernel
def _prepare(keys: Array, values: Array, scale: float, cells: int) -> tuple[Array, Array]:
    """The first key in or past each cell; and each key, its value and the slope up to it."""
    guide = np.full(cells + 1, keys.size - 1, np.uint32)
    rows = np.empty((keys.size, 3))
    filled = 0
    for i in range(keys.size):
        width = keys[i] - keys[max(i - 1, 0)]
        slope = (values[i] - values[i - 1]) / width if width > 0 else 0.0
        rows[i, 0], rows[i, 1], rows[i, 2] = keys[i], values[i], min(slope, 1e308)
        while filled <= min(int((keys[i] - keys[0]) * scale), cells):
            guide[filled] = i
            filled += 1
    return np.append(guide, np.uint32(keys.size - 1)), rows


@kernel
def _interpolate(
    guide: Array, rows: Array, scale: float, at: Array, shift: float, result: Array
) -> None:
    keys, cells, found = np.empty(_TILE), np.empty(_TILE, np.uint32), np.empty(_TILE, np.uint32)
    first, last, one = rows[0, 0], rows[-1, 0], np.uint64(1)
    for start in range(0, at.size, _TILE):
        given, answers = at[start : start + _TILE], result[start : start + _TILE]
        # Passes with no branches, so that their cache misses overlap.
        for i in range(given.size):
            keys[i] = min(max(given[i] + shift, first), last)
            cells[i] = min(np.int32((keys[i] - first) * scale), guide.size - 2)
        for i in range(given.size):
            found[i] = guide[cells[i]]
        for i in range(given.size):
            found[i] += rows[found[i], 0] < keys[i]
        for i in range(given.size):
            low, key = np.uint64(found[i]), keys[i]
            if rows[low, 0] < key:
                high = np.uint64(guide[cells[i] + one])
                while low < high:
                    middle = (low + high) >> one
                    low, high = (middle + one, high) if rows[middle, 0] < key else (low, middle)
            answers[i] = rows[low, 1] - rows[low, 2] * (rows[low, 0] - key)
