"""Variates by Numba kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends.base import Array
from tailsum_backends.numpy_backend.jit import float_bits, kernel
from tailsum_backends.numpy_backend.kernels import key_of, philox, read_table
from tailsum_backends.tables import LOWER_OCTAVES, QuantileTable
from tailsum_backends.variates import LEAST_ABOVE, LEAST_BELOW, MOST_TAIL, TAG, Variates

_STRIP = 256


class NumbaVariates(Variates):
    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        keys = np.empty((2 * pairs, size))
        _keys(np.uint64(seed), first, keys)
        return keys

    def evaluate(self, table: QuantileTable, keys: Array) -> Array:
        values = np.empty(keys.shape)
        parts = table.bits, table.guide, table.starts, table.coefficients
        _evaluate(parts, np.ravel(keys), values.reshape(-1))
        return values

    def mix(self, lower: Array, lines: Array) -> Array:
        # Not BLAS, whose own threads would fight ours.
        mixed = np.zeros(lines.shape)
        _mix(lower, lines, mixed)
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
    scaled = np.empty(_STRIP, np.int64)
    for start in range(0, keys.size, _STRIP):
        given, found = keys[start : start + _STRIP], values[start : start + _STRIP]
        for i in range(given.size):
            upper = given[i] < 0
            tail = min(max(abs(given[i]), LEAST_ABOVE if upper else LEAST_BELOW), MOST_TAIL)
            scaled[i] = float_bits(tail) - ((958 - LOWER_OCTAVES if upper else 990) << 52)
        for i in range(given.size):
            found[i] = read_table(table, scaled[i])


@kernel
def _mix(lower: Array, lines: Array, mixed: Array) -> None:
    for start in range(0, lines.shape[1], _STRIP):
        end = start + _STRIP
        for row in range(len(lower)):
            total, weights = mixed[row, start:end], lower[row]
            for j in range(0, row, 2):
                x, y, a, b = (
                    lines[j, start:end],
                    lines[j + 1, start:end],
                    weights[j],
                    weights[j + 1],
                )
                for i in range(total.size):
                    total[i] += a * x[i] + b * y[i]
            if row % 2 == 0:
                x, a = lines[row, start:end], weights[row]
                for i in range(total.size):
                    total[i] += a * x[i]
