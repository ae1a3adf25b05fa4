"""Random sums as XLA programs. Their shapes follow the job, never the chunk."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tailsum_backends import stream
from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.sampler import Job, Sampler, look_up_counts, merged, summary
from tailsum_backends.tables import LOWER_OCTAVES


class _Shape(NamedTuple):
    """A program draws `tiles` tiles in turn, each of `height` rows, `width` blocks at a time."""

    tiles: int
    height: int
    width: int
    sort: bool
    bits: int
    search_steps: int


class XlaSampler(Sampler):
    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__(backend, job)
        tile_blocks, program_terms = (2**12, 2**21) if backend.on_cpu else (2**20, 2**26)
        terms = 2 ** math.ceil(math.log2(job.mean_count + 8))
        width = min(max(terms // 64, 1), tile_blocks)
        height = tile_blocks // width
        table = job.term_table
        cells = np.arange(1, table.guide.size) / 2**table.bits
        others = np.searchsorted(table.starts, cells) - 1 - table.guide[:-1]
        self._shape = _Shape(
            tiles=max(program_terms // (terms * height), 1),
            height=height,
            width=width,
            # A tile runs until its longest row ends, so unequal rows are worth sorting.
            sort=3 * job.count_deviation > job.mean_count / 2 + 16,
            bits=table.bits,
            search_steps=int(others.max()).bit_length(),
        )
        self.least_rows = self.chunk_rows
        self._table = (
            jnp.asarray(table.guide),
            _padded(table.starts),
            *(_padded(column) for column in table.coefficients.T),
        )
        if job.count_table is not None:
            self._counts = _padded(job.count_table.thresholds), _padded(job.count_table.values)

    @property
    def chunk_rows(self) -> int:
        return self._shape.tiles * self._shape.height

    def _address(self, first: int) -> Array:
        return np.array([self.job.seed, self.job.stream, first], np.uint64)

    def listed_counts(self, first: int, size: int) -> Array:
        rows = self.chunk_rows
        pieces = [
            _draw_counts(self.backend, rows, self._address(first + start), *self._counts)
            for start in range(0, size, rows)
        ]
        return jnp.concatenate(pieces)[:size]

    def totals(self, first: int, counts: Array, bands: Array = None, scales: Array = None) -> Array:
        rows, size = self.chunk_rows, counts.shape[0]
        pieces = []
        for start in range(0, size, rows):
            part = jax.tree.map(operator.itemgetter(slice(start, start + rows)), (counts, scales))
            if short := rows - part[0].shape[0]:
                part = jax.tree.map(functools.partial(jnp.pad, pad_width=(0, short)), part)
            address = self._address(first + start)
            pieces.append(
                _draw_totals(self.backend, self._shape, address, *part, self._table, bands)
            )
        return self.backend.wait(jnp.concatenate(pieces, axis=-1)[..., :size])


def _padded(table: Array) -> Array:
    """Lengths are powers of two, so that new parameters seldom need a new program."""
    return jnp.asarray(np.pad(table, (0, 2 ** table.size.bit_length() - table.size), mode="edge"))


def _counts_program(
    backend: Backend, rows: int, address: Array, thresholds: Array, values: Array
) -> Array:
    levels = stream.row_levels(backend, address[0], address[1], stream.COUNT, address[2], rows)
    return look_up_counts(backend, thresholds, values, *levels)


def _terms(backend: Backend, shape: _Shape, table: Any, below: Array, above: Array) -> Array:
    guide, starts, *coefficients = table
    take = backend.take
    pattern = jax.lax.bitcast_convert_type(jnp.minimum(below, above), jnp.int64)
    scaled = pattern - jnp.where(above < below, (958 - LOWER_OCTAVES) << 52, 990 << 52)
    position = scaled.astype(jnp.float64) * 2.0**-52
    at = take(guide, (scaled >> (52 - shape.bits)).astype(jnp.int32))
    for step in reversed(range(shape.search_steps)):
        ahead = jnp.minimum(at + 2**step, starts.size - 1)
        at = jnp.where(take(starts, ahead) <= position, ahead, at)
    x = position - take(starts, at)
    a, b, c, d = (take(column, at) for column in coefficients)
    return a + x * (b + x * (c + x * d))


def _totals_program(
    backend: Backend,
    shape: _Shape,
    address: Array,
    counts: Array,
    scales: Array,
    table: Any,
    bands: Array,
) -> Array:
    seed, number, first = address
    figures = 1 if bands is None else len(bands) + 2

    def tile(columns: tuple[Array, Array, Array]) -> Array:
        rows, counts, scales = columns

        def add_round(index: Array, totals: Array) -> Array:
            blocks = (index * shape.width + jnp.arange(shape.width))[:, None]

            def draw(purpose: int) -> Array:
                drawn = stream.words(seed, number, purpose, rows, blocks.astype(jnp.uint64))
                return jnp.stack(drawn).astype(jnp.uint32)

            words = draw(stream.TERMS)
            used = 4 * blocks + jnp.arange(4)[:, None, None] < counts
            terms = jax.lax.cond(
                words.max() >= stream.REFINE_FROM,
                lambda: _terms(
                    backend, shape, table, *stream.term_levels(jnp, words, draw(stream.REFINE))
                ),
                lambda: _terms(backend, shape, table, *stream.levels(jnp, words)),
            )
            return merged(
                jnp,
                totals,
                summary(jnp, jnp.where(used, terms, 0.0).reshape(-1, shape.height), bands, scales),
            )

        rounds = -(-counts.max() // (4 * shape.width))
        return jax.lax.fori_loop(0, rounds, add_round, jnp.zeros((figures, shape.height)))

    order = jnp.argsort(counts) if shape.sort else jnp.arange(counts.size)
    tiled = order.reshape(shape.tiles, shape.height)
    sizes = None if scales is None else scales[tiled]
    totals = jax.lax.map(tile, (tiled.astype(jnp.uint64) + first, counts[tiled], sizes))
    totals = totals.swapaxes(0, 1).reshape(figures, -1)
    totals = totals.at[:, order].set(totals, unique_indices=True) if shape.sort else totals
    return totals[0] if bands is None else totals


_compile = functools.partial(jax.jit, static_argnums=(0, 1))
_draw_counts = _compile(_counts_program)
_draw_totals = _compile(_totals_program)
