"""Drives the Numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend import kernels
from tailsum_backends.numpy_backend.totals import draw_totals
from tailsum_backends.recipes import RowFunction, recorded
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.tables import LOWER_OCTAVES, CubicTable

# From this many terms a row, its own blocks fill the lanes.
_LONG_ROW = 2000
_CELL_BITS, _GUIDE_BITS = range(5, 13), range(5, 15)
# Finer cells crowd the cache, which costs as much as this chance of care times their number's root.
_COST_OF_A_BIT = 1e-3
# The chance of a word that needs care: what finer cells are tried for, and from where it is usual.
_RARE, _USUAL = 0.002, 2e-4
# Words nearer than this to either end always need care, as those that draw a second are among them.
_FIRST_OCTAVE = 13
# How far a cell's cubic may be from the table's at its ends, where rounding brings it other words.
_LEEWAY = 1e-8


class NumbaSampler(Sampler):
    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__(backend, job)
        table = job.term_table
        bits = next((b for b in _GUIDE_BITS if table.shared(b, 3) < _RARE), _GUIDE_BITS[-1])
        self._table = bits, table.guide_at(bits), table.starts, table.coefficients
        self._cells = _cell_table(table)

    def _address(self, first: int) -> tuple[Any, Any, int]:
        return np.uint64(self.job.seed), 4 * self.job.stream, first

    def listed_counts(self, first: int, size: int) -> Array:
        table, counts = self.job.count_table, np.empty(size, np.int64)
        assert table is not None
        kernels.draw_counts(
            *self._address(first), table.guide, table.thresholds, table.values, counts
        )
        return counts

    def totals(self, first: int, counts: Array, bands: Array = None, scales: Array = None) -> Array:
        totals = np.zeros((1 if bands is None else len(bands) + 2, counts.size))
        settings = self.job.mean_count >= _LONG_ROW, self._cells, self._table
        edges = np.zeros((0, 2)) if bands is None else bands
        if (fit := 2**32 - first % 2**32) < counts.size:  # the kernel takes one high word
            parts = (
                self.totals(
                    first + (own.start or 0),
                    counts[own],
                    bands,
                    None if scales is None else scales[own],
                )
                for own in (slice(fit), slice(fit, None))
            )
            return np.concatenate(list(parts), axis=-1)
        sizes, most = (np.zeros(0), 1.0) if scales is None else (scales, self.job.most_scale)
        draw_totals(*self._address(first), counts, *settings, edges, sizes, most, totals)
        return totals[0] if bands is None else totals

    def prepared(self, function: RowFunction, inputs: int) -> Callable[[Array], Array]:
        if (recipe := recorded(function, inputs)) is None:
            return super().prepared(function, inputs)

        def run(rows: Array) -> Array:
            found = np.empty((recipe.results.size, rows.shape[1]))
            kernels.follow(*recipe, np.ascontiguousarray(rows), found)
            return found

        return run


def _cell_table(table: CubicTable) -> tuple[int, bool, bool, Array]:
    """A table that needs no search: its bits, whether it has steps, whether many words need care,
    and its rows.

    A word is read as signed, and its row is the sign, exponent and first bits of that as a float32.
    A row is a cubic in the word; or the values before and after one step, its place, and NaN; or
    all NaN. Exponents that no word has are never touched.
    """
    bits = _CELL_BITS[0]
    if table.shared(bits) > _RARE:
        costs = [table.shared(b, steps=True) + _COST_OF_A_BIT * 2 ** (b / 2) for b in _CELL_BITS]
        bits = _CELL_BITS[np.argmin(costs)]
    rows, careful = _rows(table, bits)
    room = np.zeros((2**9 << bits) * 4 + 8)
    whole = room[-room.ctypes.data % 64 // 8 :][: room.size - 8].reshape(2, 2**8, 2**bits, 4)
    whole[:, 127 : 127 + _FIRST_OCTAVE] = whole[0, 0, 0] = np.nan
    whole[:, 127 + _FIRST_OCTAVE : 127 + 31] = rows
    whole[:, 127 + 31, 0] = np.nan  # the few words that round to 2**31
    stepped = bool(np.any(np.isnan(rows[..., 3]) & ~np.isnan(rows[..., 0])))
    return bits, stepped, careful > _USUAL, whole.ravel()


def _rows(table: CubicTable, bits: int) -> tuple[Array, float]:
    """By sign, octave and cell; and the chance of a word that they cannot serve."""
    upper, octave = np.array([0, 1])[:, None, None], np.arange(_FIRST_OCTAVE, 31)[:, None]
    sign, width = 1 - 2 * upper, 2.0 ** (octave - bits)
    start = 2.0**octave + width * np.arange(2**bits) + 0 * upper

    def place(size: Array) -> tuple[Array, Array]:
        """For words of this size: the table's cubic, and its value."""
        mantissa, exponent = np.frexp(size + sign / 2)
        position = exponent + 2 * mantissa - 1 + 2 * LOWER_OCTAVES * upper
        index = np.searchsorted(table.starts, position, side="right") - 1
        return index, _cubic(table.coefficients[index], position - table.starts[index])

    # The first word and the last, and those that the table's own cell has.
    ends = np.floor(start * (1 - 2.0**-24)), start + width - 1
    (early, before), (last, after), (index, _) = (
        place(ends[0]),
        place(ends[1]),
        place(start + upper),
    )
    # The table's own variable, as a line in the signed word.
    slope = sign * 2.0**-octave
    x = octave + sign * 2.0 ** (-octave - 1) + 2 * LOWER_OCTAVES * upper - table.starts[index]
    a, b, c, d = np.moveaxis(table.coefficients[index], -1, 0)
    terms = a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * x * d), c + 3 * x * d, d
    rows = np.stack([term * slope**power for power, term in enumerate(terms)], -1)
    rounding = 1e-15 * _cubic(np.abs(rows), start + width)
    good = last == index
    for size, value in zip(ends, (before, after), strict=True):
        good &= np.abs(_cubic(rows, sign * size) - value) + rounding <= _LEEWAY * np.abs(value)
    rows[~good] = np.nan
    level = ~table.coefficients[:, 1:].any(axis=1)
    step = (last == early + 1) & level[early] & level[last]
    position = table.starts[last] - 2 * LOWER_OCTAVES * upper
    jump = sign * (1 + position % 1) * 2 ** (position // 1 - 1) - 0.5
    steps = np.where(upper, after, before), np.where(upper, before, after), jump, jump * np.nan
    rows[step] = np.stack(steps, -1)[step]
    return rows, float(np.sum((~good & ~step) * width)) * 2.0**-32


def _cubic(rows: Array, x: Array) -> Array:
    return rows[..., 0] + x * (rows[..., 1] + x * (rows[..., 2] + x * rows[..., 3]))
