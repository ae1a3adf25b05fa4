"""Variates by Numba kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends.library import Array
from tailsum_backends.numpy_backend.jit import float_bits, inline, kernel
from tailsum_backends.numpy_backend.kernels import key_of, philox, read_table, u64
from tailsum_backends.tables import LOWER_OCTAVES, CubicTable
from tailsum_backends.variates import (
    LEAST_ABOVE,
    LEAST_BELOW,
    MOST_TAIL,
    TAG,
    BlockMix,
    FactorMix,
    Variates,
)

_BATCH = 512
_CACHED_SUMS = 2**15
_STRIP = 160  # not a power of two, whose rows would share cache sets


class NumbaVariates(Variates):
    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        keys = np.empty((2 * pairs, size))
        _keys(np.uint64(seed), first, keys)
        return keys

    def evaluate(self, table: CubicTable, keys: Array) -> Array:
        values = np.empty(keys.shape)
        _evaluate(table.parts, keys.ravel(), values.ravel())
        return values

    def mirrored(
        self, table: CubicTable, lines: Array, scales: Array = None, *, overwrite: bool = False
    ) -> Array:
        values = lines if overwrite else np.empty(lines.shape)
        _mirrored(table.parts, lines, np.zeros(0) if scales is None else scales, values)
        return values

    def mix(self, lower: Array, lines: Array) -> Array:
        # Not BLAS, whose own threads would fight ours.
        mixed = np.empty(lines.shape)
        _mix(self.once(lower, lambda _: np.pad(lower, (0, -len(lower) % 4))), lines, mixed)
        return mixed

    def mix_factors(self, matrix: FactorMix, lines: Array) -> Array:
        _mix_factors(*matrix, lines)
        return lines

    def mix_blocks(self, matrix: BlockMix, lines: Array) -> Array:
        sums = np.zeros((len(matrix.lower), lines.shape[1]))
        _sum_blocks(matrix.blocks, lines, sums)
        _add_blocks(matrix.diagonal, matrix.blocks, self.mix(matrix.lower, sums), lines)
        return lines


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
    keys, found = np.empty(lines.shape[1]), np.empty(lines.shape[1])
    for line in range(len(lines)):
        given = lines[line]
        if scales.size:
            for i in range(keys.size):
                keys[i] = -0.5 / (1 + abs(given[i]) * scales[i])
        else:
            for i in range(keys.size):
                keys[i] = -abs(given[i])
        _evaluate(table, keys, found)
        for i in range(keys.size):
            found[i] = np.copysign(found[i], -given[i])
        _copy(found, values[line])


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


@kernel
def _mix_factors(diagonal: Array, loadings: Array, gains: Array, lines: Array) -> None:
    """Long strips are read from memory fastest, so they are as long as the sums' cache allows."""
    width = max(_CACHED_SUMS // loadings.shape[1], _BATCH)
    for start in range(0, lines.shape[1], width):
        size = min(width, lines.shape[1] - start)
        sums, given = np.zeros((loadings.shape[1], size)), np.empty(size)
        for line in range(len(lines)):
            own, found = diagonal[line], lines[line, start : start + size]
            for i in range(size):
                given[i] = found[i]
                found[i] *= own
            for k in range(len(sums)):
                loading, gain, running = loadings[line, k], gains[line, k], sums[k]
                for i in range(size):
                    found[i] += loading * running[i]
                    running[i] += gain * given[i]


@kernel
def _sum_blocks(blocks: Array, lines: Array, sums: Array) -> None:
    for line in range(len(lines)):
        given, running = lines[line], sums[blocks[line]]
        for i in range(given.size):
            running[i] += given[i]


@kernel
def _add_blocks(diagonal: Array, blocks: Array, shared: Array, lines: Array) -> None:
    for line in range(len(lines)):
        own, common, found = diagonal[line], shared[blocks[line]], lines[line]
        for i in range(found.size):
            found[i] = own * found[i] + common[i]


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
