"""Drives the Numba kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum_backends.base import Array, Backend
from tailsum_backends.numpy_backend import kernels
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.tables import LOWER_OCTAVES, OCTAVES, REFINED_END, QuantileTable


class NumbaSampler(Sampler):
    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__(backend, job)
        table = job.term_table
        direct = np.empty(0) if table.crowded else _cubic_for_each_cell(table)
        self._table = table.bits, table.guide, table.starts, table.coefficients.ravel(), direct

    def _address(self, first: int) -> tuple[Any, Any, int]:
        return np.uint64(self.job.seed), 4 * self.job.stream, first

    def _listed_counts(self, first: int, size: int) -> Array:
        table, counts = self.job.count_table, np.empty(size, np.int64)
        assert table is not None
        kernels.draw_counts(
            *self._address(first), table.guide, table.thresholds, table.values, counts
        )
        return counts

    def totals(self, first: int, counts: Array) -> Array:
        totals = np.zeros(counts.size)
        kernels.draw_totals(*self._address(first), counts, self._table, totals)
        return totals


def _cubic_for_each_cell(table: QuantileTable) -> Array:
    """Cubics in a cell's own coordinate, then a row of zeros. NaN marks cells that need care."""
    width, index = 2.0**-table.bits, table.guide[:-1]
    edges = np.arange(OCTAVES << table.bits) * width
    x = edges - table.starts[index]
    a, b, c, d = table.coefficients[index].T
    shifted = (a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * x * d), c + 3 * x * d, d)
    cubics = np.stack(shifted, axis=1) * width ** np.arange(4)
    refined = (edges >= LOWER_OCTAVES) & (edges < REFINED_END)
    cubics[refined | (table.starts[index + 1] < edges + width)] = np.nan
    return np.append(cubics, np.zeros(4))
