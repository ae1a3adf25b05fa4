"""Launches the CUDA kernels. It needs only a backend's arrays and a compiled module."""

from __future__ import annotations

import functools
import math
from importlib import resources
from typing import Any

import numpy as np

from tailsum_backends import stream, tables, variates
from tailsum_backends.base import Backend
from tailsum_backends.library import Array, Library
from tailsum_backends.sampler import Job, Sampler

_BLOCK_THREADS = 256
_GROUP_BITS = 5
_BANDS = 4


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text(encoding="ascii")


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
        "ROUNDS": stream.ROUNDS,
        "COUNT": stream.COUNT,
        "TERMS": stream.TERMS,
        "REFINE": stream.REFINE,
        "LOWER_OCTAVES": tables.LOWER_OCTAVES,
        "COUNT_GUIDE_BITS": tables.COUNT_GUIDE_BITS,
    }
    return ("-std=c++17", *(f"-D{name}={value}" for name, value in constants.items()))


def _launch(
    backend: Backend, module: Any, name: str, size: int, dtype: Any, *arguments: Any, lines: int = 1
) -> Array:
    """Run one thread for each column of a new array, which is the last argument."""
    result = backend.xp.empty(lines * size, dtype=dtype, device=backend.device)
    blocks = -(-size // _BLOCK_THREADS)
    module.get_function(name)((blocks,), (_BLOCK_THREADS,), (*arguments, result))
    return result


def _placed(backend: Library, table: tables.CubicTable) -> tuple[Any, ...]:
    put = backend.asarray
    guide = put(table.guide, backend.xp.int32)
    return np.int32(table.bits), guide, put(table.starts), put(table.coefficients)


class CudaVariates(variates.Variates):
    def __init__(self, backend: Backend, module: Any) -> None:
        super().__init__(backend)
        self._launch = functools.partial(_launch, backend, module)

    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        address = np.uint64(seed), np.uint32(variates.TAG), np.uint64(first)
        shape = np.int64(size), np.int64(pairs)
        keys = self._launch("draw_keys", size * pairs, np.float64, *address, *shape, lines=2)
        return self.backend.xp.reshape(keys, (2 * pairs, size))

    def evaluate(self, table: tables.CubicTable, keys: Array) -> Array:
        flat = keys.ravel()
        arguments = np.int64(flat.size), flat, *self.once(table, self._place)
        return self._launch("read_keys", flat.size, np.float64, *arguments).reshape(keys.shape)

    def _place(self, table: tables.CubicTable) -> tuple[Any, ...]:
        return _placed(self.backend, table)


class CudaSampler(Sampler):
    chunk_terms = 2**28

    def __init__(self, backend: Backend, job: Job, module: Any) -> None:
        super().__init__(backend, job)
        self._launch = functools.partial(_launch, backend, module)
        self._bands: dict[bytes, list[Array]] = {}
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

    def listed_counts(self, first: int, size: int) -> Array:
        return self._launch(
            "draw_counts", size, np.int64, *self._address(first, size), *self._counts
        )

    def totals(self, first: int, counts: Array, bands: Array = None) -> Array:
        if bands is None:
            return self._sums("draw_sums", 1, first, counts)
        key = bands.tobytes()
        if key not in self._bands:  # copied once, as a copy would hold up every chunk
            padded = np.concatenate(
                [bands, np.zeros((-len(bands) % _BANDS if len(bands) else _BANDS, 2))]
            )
            self._bands[key] = [
                self.backend.asarray(group) for group in padded.reshape(-1, _BANDS, 2)
            ]
        xp, shape = self.backend.xp, (_BANDS + 2, -1)
        groups = [
            xp.reshape(self._sums("draw_bands", _BANDS + 2, first, counts, group), shape)
            for group in self._bands[key]
        ]
        parts = xp.concat([group[1:-1, :] for group in groups])[: len(bands), :]
        return xp.concat([groups[0][:1, :], parts, groups[0][-1:, :]])

    def _sums(self, name: str, lines: int, first: int, counts: Array, *more: Array) -> Array:
        bits = self._lane_bits
        size = counts.shape[0] << bits
        arguments = (*self._address(first, size), np.int32(bits), counts, *self._terms, *more)
        sums = self._launch(name, size, np.float64, *arguments, lines=lines)
        while step := min(bits, _GROUP_BITS):
            size, bits = size >> step, bits - step
            settings = (
                np.int64(lines * size),
                np.int32(1 << step),
                np.int64(max(lines - 1, 1) * size),
            )
            sums = self._launch("add_groups", lines * size, np.float64, *settings, sums)
        return sums
