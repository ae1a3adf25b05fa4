"""Drives the Numba kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.numpy_backend import kernels
from tailsum_backends.numpy_backend.vector import FEWEST_WORDS
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.tables import LOWER_OCTAVES, CubicTable

# From this many terms a row, its own blocks fill the lanes.
_LONG_ROW = 2000
_CELL_BITS = range(5, 12)
_RARE = 0.002


class NumbaSampler(Sampler):
    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__(backend, job)
        table = job.term_table
        self._table = table.parts
        for bits in _CELL_BITS:
            self._cells, careful = _row_for_each_cell(table, bits)
            if careful < _RARE:
                break

    def _address(self, first: int) -> tuple[Any, Any, int]:
        return np.uint64(self.job.seed), 4 * self.job.stream, first

    def listed_counts(self, first: int, size: int) -> Array:
        table, counts = self.job.count_table, np.empty(size, np.int64)
        assert table is not None
        kernels.draw_counts(
            *self._address(first), table.guide, table.thresholds, table.values, counts
        )
        return counts

    def totals(self, first: int, counts: Array, bands: Array = None) -> Array:
        totals = np.zeros((1 if bands is None else len(bands) + 2, counts.size))
        settings = self.job.mean_count >= _LONG_ROW, self._cells, self._table
        edges = np.zeros((0, 2)) if bands is None else bands
        kernels.draw_totals(*self._address(first), counts, *settings, edges, totals)
        return totals[0] if bands is None else totals


def _row_for_each_cell(table: CubicTable, bits: int) -> tuple[tuple[int, bool, Array], float]:
    """A table that needs no search (its bits, whether it has steps, and its rows), and the chance
    of a cell that it cannot serve.

    Its axes are the octave (after one of zeros), the cell and the tail. A row is a cubic in the
    words from its cell's start; or the values before and after one step, its place, and NaN; or
    all NaN.
    """
    width, octaves = 2.0**-bits, np.arange(FEWEST_WORDS.bit_length(), LOWER_OCTAVES)[:, None, None]
    edges = octaves + width * np.arange(2**bits)[:, None] + np.array([0, 2 * LOWER_OCTAVES])
    words = 2.0 ** (octaves - 1)  # in each unit of position
    index = np.searchsorted(table.starts, edges, side="right") - 1
    last = np.searchsorted(table.starts, edges + width) - 1
    first = edges + 0.5 / words  # where the cell's first word stands
    x, (a, b, c, d) = first - table.starts[index], np.moveaxis(table.coefficients[index], -1, 0)
    slope, bend = b + x * (2 * c + 3 * x * d), c + 3 * x * d
    rows = np.stack(
        [a + x * (b + x * (c + x * d)), slope / words, bend / words**2, d / words**3], -1
    )
    level = ~table.coefficients[:, 1:].any(axis=1)
    step = (last == index + 1) & level[index] & level[last]
    rows[step, 1] = table.coefficients[last[step], 0]
    rows[step, 2] = ((table.starts[last] - first) * words)[step]
    rows[step, 3] = np.nan
    careful = (last > index) & ~step
    careful[0] = True  # this holds every word that draws a second
    rows[careful] = np.nan
    chance = float(np.sum(careful * words)) * width * 2.0**-32
    flat = kernels.aligned(rows.size + rows[0].size, np.dtype(np.float64))
    flat[:] = np.append(np.zeros_like(rows[0]), rows)
    return (bits, bool(step.any()), flat), chance
