"""Launches the CUDA kernels. The caller has made the backend active."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from importlib import resources
from typing import Any

import cupy
import numpy as np

from tailsum_backends import stream, tables, variates
from tailsum_backends.base import Backend
from tailsum_backends.cupy_backend import recipes
from tailsum_backends.library import Array, Library
from tailsum_backends.recipes import RowFunction, recorded
from tailsum_backends.sampler import Job, Sampler

_BLOCK_THREADS = 256
_GROUP_BITS = 5
_BANDS = 4
_MIXED = 8


@functools.cache
def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text(encoding="ascii")


@functools.cache
def options() -> tuple[str, ...]:
    constants = {
        "MULTIPLIER_0": f"{stream.MULTIPLIERS[0]}u",
        "MULTIPLIER_1": f"{stream.MULTIPLIERS[1]}u",
        "KEY_STEP_0": f"{stream.KEY_STEPS[0]}u",
        "KEY_STEP_1": f"{stream.KEY_STEPS[1]}u",
        "REFINE_FROM": f"{stream.REFINE_FROM}u",
        "LEAST_BELOW": variates.LEAST_BELOW,
        "LEAST_ABOVE": variates.LEAST_ABOVE,
        "MOST_TAIL": variates.MOST_TAIL,
        "BANDS": _BANDS,
        "MIXED": _MIXED,
        "ROUNDS": stream.ROUNDS,
        "COUNT": stream.COUNT,
        "TERMS": stream.TERMS,
        "REFINE": stream.REFINE,
        "LOWER_OCTAVES": tables.LOWER_OCTAVES,
        "COUNT_GUIDE_BITS": tables.COUNT_GUIDE_BITS,
    }
    return ("-std=c++17", *(f"-D{name}={value}" for name, value in constants.items()))


@functools.lru_cache(64)
def _module(code: str, flags: tuple[str, ...]) -> Any:
    # CuPy compiles it when a device first needs it, and keeps that in its cache on disk.
    return cupy.RawModule(code=code, options=flags)


def _launch(name: str, threads: int, *arguments: Any, module: Any = None) -> None:
    kernel = (module or _module(source(), options())).get_function(name)
    kernel((-(-threads // _BLOCK_THREADS),), (_BLOCK_THREADS,), arguments)


def _placed(backend: Library, table: tables.CubicTable) -> tuple[Any, ...]:
    put = backend.asarray
    guide = put(table.guide, backend.xp.int32)
    return np.int32(table.bits), guide, put(table.starts), put(table.coefficients)


class CudaVariates(variates.Variates):
    any_tile = True

    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        address = np.uint64(seed), np.uint32(variates.TAG), np.uint64(first)
        keys = cupy.empty((2 * pairs, size))
        _launch("draw_keys", size * pairs, *address, np.int64(size), np.int64(pairs), keys)
        return keys

    def evaluate(self, table: tables.CubicTable, keys: Array) -> Array:
        placed, values = self.once(table, self._place), cupy.empty(keys.shape)
        _launch("read_keys", keys.size, np.int64(keys.size), keys.ravel(), *placed, values)
        return values

    def mix(self, lower: Array, lines: Array) -> Array:
        (count, size), mixed = lines.shape, cupy.empty(lines.shape)
        more = (0, -count % _MIXED), (0, 0)
        matrix = self.once(lower, lambda _: self.backend.asarray(np.pad(lower, more)))
        shape = np.int64(size), np.int64(count)
        _launch("mix_lines", len(matrix) // _MIXED * size, *shape, matrix, lines.ravel(), mixed)
        return mixed

    def mix_factors(self, matrix: variates.FactorMix, lines: Array) -> Array:
        (count, size), factors = lines.shape, matrix.loadings.shape[1]
        arrays = *self.placed(matrix), lines.ravel(), (mixed := cupy.empty(lines.shape))
        shape = np.int64(size), np.int64(count), np.int64(factors)
        for first in range(0, factors, _MIXED):
            _launch("mix_factors", size, *shape, np.int64(first), *arrays)
        return mixed

    def mix_blocks(self, matrix: variates.BlockMix, lines: Array) -> Array:
        diagonal, blocks, members, starts, _ = self.placed(matrix)
        sums = cupy.empty((len(matrix.lower), size := lines.shape[1]))
        shape = np.int64(size), np.int64(len(sums))
        _launch("sum_blocks", sums.size, *shape, members, starts, lines.ravel(), sums)
        return diagonal[:, None] * lines + cupy.take(self.mix(matrix.lower, sums), blocks, axis=0)

    def _place(self, table: tables.CubicTable) -> tuple[Any, ...]:
        return _placed(self.backend, table)


class CudaSampler(Sampler):
    chunk_terms = 2**28

    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__(backend, job)
        self._bands: dict[bytes, Array] = {}
        xp, put = backend.xp, backend.asarray
        self._terms = _placed(backend, job.term_table)
        if (counts := job.count_table) is not None:
            self._counts = (
                put(counts.guide, xp.int32),
                put(counts.thresholds),
                put(counts.values, xp.int64),
            )
        # Up to 64 terms a thread: a few long rows fill the device as well as many short ones.
        # It depends on the job alone, so the order of each sum does too.
        self._lane_bits = max(0, math.ceil(math.log2(max(job.mean_count, 1) / 64)))

    def _address(self, first: int, size: int) -> tuple[Any, ...]:
        job = self.job
        return np.uint64(job.seed), np.uint32(4 * job.stream), np.uint64(first), np.int64(size)

    def row_bytes(self, figures: int) -> float:
        lanes = 1 << self._lane_bits
        # The count, each lane's figures, and what the first round of adding leaves of those.
        return 8 * (1 + figures * (lanes + (lanes > 1) + (lanes >> _GROUP_BITS)))

    def listed_counts(self, first: int, size: int) -> Array:
        counts = cupy.empty(size, np.int64)
        _launch("draw_counts", size, *self._address(first, size), *self._counts, counts)
        return counts

    def totals(self, first: int, counts: Array, bands: Array = None, scales: Array = None) -> Array:
        bits, lines = self._lane_bits, 1 if bands is None else len(bands) + 2
        size = counts.shape[0] << bits
        arguments = *self._address(first, size), np.int32(bits), counts, *self._terms
        sums = cupy.empty((lines, size))
        if bands is None:
            _launch("draw_sums", size, *arguments, sums)
        else:
            placed, count = self._placed_bands(bands), np.int32(len(bands))
            sizes = np.int32(scales is not None), placed if scales is None else scales
            for start in range(0, len(bands) or 1, _BANDS):
                _launch(
                    "draw_bands", size, *arguments, placed, np.int32(start), count, *sizes, sums
                )
        while step := min(bits, _GROUP_BITS):
            size, bits = size >> step, bits - step
            parts, sums = sums, cupy.empty((lines, size))
            groups = np.int64(sums.size), np.int32(1 << step), np.int64(max(lines - 1, 1) * size)
            _launch("add_groups", sums.size, *groups, parts, sums)
        return sums[0] if bands is None else sums

    def _placed_bands(self, bands: Array) -> Array:
        if (key := bands.tobytes()) not in self._bands:
            self._bands[key] = self.backend.asarray(np.pad(bands, ((0, _BANDS), (0, 0))))
        return self._bands[key]

    def prepared(self, function: RowFunction, inputs: int) -> Callable[[Array], Array]:
        if (recipe := recorded(function, inputs)) is None:
            return super().prepared(function, inputs)
        module = _module(recipes.source(recipe, inputs), recipes.OPTIONS)
        numbers = self.backend.asarray(recipe.numbers)

        def run(rows: Array) -> Array:
            size = rows.shape[1]
            found = cupy.empty((recipe.results.size, size))
            _launch(recipes.NAME, size, np.int64(size), numbers, rows, found, module=module)
            return found

        return run
