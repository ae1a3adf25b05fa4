"""Variates by Numba kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.jit import float_bits, inline, kernel
from tailsum_backends.numpy_backend.kernels import key_of, philox, read_table, u64
from tailsum_backends.tables import LOWER_OCTAVES, CubicTable
from tailsum_backends.variates import LEAST_ABOVE, LEAST_BELOW, MOST_TAIL, TAG, Variates

_BATCH = 512
_STRIP = 160  # not a power of two, whose rows would share cache sets


class NumbaVariates(Variates):
    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        keys = np.empty((2 * pairs, size))
        _keys(np.uint64(seed), first, keys)
        return keys

    def evaluate(self, table: CubicTable, keys: Array) -> Array:
        values = np.empty(keys.shape)
        _evaluate(table.parts, np.ravel(keys), values.reshape(-1))
        return values

    def mirrored(self, table: CubicTable, lines: Array, scales: Array = None) -> Array:
        values = np.empty(lines.shape)
        _mirrored(table.parts, lines, np.zeros(0) if scales is None else scales, values)
        return values

    def mix(self, lower: Array, lines: Array) -> Array:
        # Not BLAS, whose own threads would fight ours.
        mixed = np.empty(lines.shape)
        _mix(self.once(lower, lambda _: np.pad(lower, (0, -len(lower) % 4))), lines, mixed)
        return mixed


@kernel
def _keys(seed: Any, first: int, keys: Array) -> None:
    for pair in range(keys.shape[0] // 2):
        even, odd = keys[2 * pair], keys[2 * pair + 1]
        for i in range(even.size):
            a, b, c, d = philox(seed, TAG, first + i, pair)
            even[i], odd[i] = key_of(a, b), key_of(c, d)


@kernel
def _evaluate(table: Any, keys: Array, values: Array) -> None:
    bits, guide, starts, cubics = table
    scaled, rare = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    for start in range(0, keys.size, _BATCH):
        given, found = keys[start : start + _BATCH], values[start : start + _BATCH]
        for i in range(given.size):
            upper = given[i] < 0
            tail = min(max(abs(given[i]), LEAST_ABOVE if upper else LEAST_BELOW), MOST_TAIL)
            scaled[i] = float_bits(tail) - ((958 - LOWER_OCTAVES if upper else 990) << 52)
        # Most cells hold one cubic. Levels in the others are listed with no branch, and redone.
        count = 0
        for i in range(given.size):
            own, position = u64(guide[u64(scaled[i] >> (52 - bits))]), scaled[i] * 2.0**-52
            x = position - starts[own]
            found[i] = cubics[own, 0] + x * (
                cubics[own, 1] + x * (cubics[own, 2] + x * cubics[own, 3])
            )
            rare[u64(count)] = i
            count += starts[own + u64(1)] <= position
        for i in rare[:count]:
            found[i] = read_table(table, scaled[i])


@kernel
def _mirrored(table: Any, lines: Array, scales: Array, values: Array) -> None:
    keys = np.empty(lines.shape[1])
    for line in range(len(lines)):
        given, found = lines[line], values[line]
        if scales.size:
            for i in range(keys.size):
                keys[i] = -0.5 / (1 + abs(given[i]) * scales[i])
        else:
            for i in range(keys.size):
                keys[i] = -abs(given[i])
        _evaluate(table, keys, found)
        for i in range(keys.size):
            found[i] = np.copysign(found[i], -given[i])


@kernel
def _mix(lower: Array, lines: Array, mixed: Array) -> None:
    """Four rows by four lines at a time, so that each load serves four products."""
    strip, sums = np.zeros((len(lower), _STRIP)), np.empty((4, _STRIP))
    for start in range(0, lines.shape[1], _STRIP):
        size = min(_STRIP, lines.shape[1] - start)
        for row in range(len(lines)):
            _copy(lines[row, start : start + size], strip[row])
        for row in range(0, len(lower), 4):
            sums[:] = 0.0
            for j in range(0, row + 4, 4):
                a, b = _four(lower, row, j), _four(lower, row + 1, j)
                c, d = _four(lower, row + 2, j), _four(lower, row + 3, j)
                for i in range(_STRIP):
                    x = strip[j, i], strip[j + 1, i], strip[j + 2, i], strip[j + 3, i]
                    sums[0, i] += _dot(a, x)
                    sums[1, i] += _dot(b, x)
                    sums[2, i] += _dot(c, x)
                    sums[3, i] += _dot(d, x)
            for k in range(min(4, len(lines) - row)):
                _copy(sums[k, :size], mixed[row + k, start : start + size])


@inline
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):  # Numba's slice assignment is several times slower
        target[i] = source[i]


@inline
def _four(matrix: Array, row: int, j: int) -> Any:
    return matrix[row, j], matrix[row, j + 1], matrix[row, j + 2], matrix[row, j + 3]


@inline
def _dot(a: Any, x: Any) -> Any:
    return (a[0] * x[0] + a[1] * x[1]) + (a[2] * x[2] + a[3] * x[3])
