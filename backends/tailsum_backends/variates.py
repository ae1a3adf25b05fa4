"""Many variates for each row: uniforms, tables of quantiles, and linear mixes of them.

A level u is held as a *key*: u below 1/2 and u − 1 above, which keeps the digits of both tails.
This file defines the results, and backends have faster ways to the same.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tailsum_backends import stream
from tailsum_backends.library import Array, Library
from tailsum_backends.tables import LOWER_OCTAVES, OCTAVES, CubicTable

#: A table reads any level as lying within these, the first two from 0 and from 1.
LEAST_BELOW, LEAST_ABOVE, MOST_TAIL = 2.0**-33 * (1 + 1e-12), 2.0**-65 * (1 + 1e-12), 0.5 - 1e-12
TAG = 4 * stream.LAST_STREAM + stream.SAMPLE


class FactorMix(NamedTuple):
    """A lower triangular matrix, in which [i, j] is loadings[i] · gains[j] below the diagonal."""

    diagonal: Array
    loadings: Array
    gains: Array


class BlockMix(NamedTuple):
    """Line i becomes diagonal[i] times itself, plus row blocks[i] of `lower` @ the blocks' sums."""

    diagonal: Array
    blocks: Array
    #: The lines in the order of their blocks. Block b has those from starts[b] to starts[b + 1].
    members: Array
    starts: Array
    lower: Array


class Variates:
    #: Whether a row has the same digits in a tile of any size. A library's own kernels may not.
    any_tile = False

    def __init__(self, backend: Library) -> None:
        self.backend = backend
        self._placed: dict[int, tuple[object, Any]] = {}

    @property
    def tile_values(self) -> int:
        """How many to work on at once: within a processor's cache, or enough to fill a device."""
        return 2**19 if self.backend.on_cpu else 2**23

    def keys(self, seed: int, first: int, size: int, pairs: int) -> Array:
        """Two lines of 64-bit uniforms for each pair, with a column for each row."""
        address = self.backend.asarray([seed, first], self.backend.xp.uint64)
        return self.backend.run(_keys, (size, pairs), address)

    def evaluate(self, table: CubicTable, keys: Array) -> Array:
        return self.backend.run(_evaluate, (), keys, *self.once(table, self._place))

    def mirrored(
        self, table: CubicTable, lines: Array, scales: Array = None, *, overwrite: bool = False
    ) -> Array:
        """An odd function, for a symmetric law: the table at the key −|x|, with the sign of −x.

        With a scale for each row, x may be any number, and the key is −1/(2 + 2 |x| scale).
        `overwrite` lets the result take the lines' memory, as thousands of lines outgrow a cache.
        """
        xp = self.backend.xp
        keys = -xp.abs(lines) if scales is None else -0.5 / (1 + xp.abs(lines) * scales)
        return xp.copysign(self.evaluate(table, keys), -lines)

    def mix(self, lower: Array, lines: Array) -> Array:
        """A lower triangular matrix on the host, times the lines."""
        return self.once(lower, self.backend.asarray) @ lines

    def mix_factors(self, matrix: FactorMix, lines: Array) -> Array:
        """Such a matrix on the host, times the lines, which may be overwritten."""
        diagonal, loadings, gains = self.placed(matrix)
        mixed = diagonal[:, None] * lines
        for k in range(loadings.shape[1]):
            mixed = self.backend.run(_add_factor, (), mixed, lines, loadings[:, k], gains[:, k])
        return mixed

    def mix_blocks(self, matrix: BlockMix, lines: Array) -> Array:
        """The same for a matrix of blocks."""
        return self.backend.run(_mix_blocks, (), lines, *self.placed(matrix))

    def placed(self, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        """Arrays of the host on the device, where whole numbers stay whole."""
        put, whole = self.backend.asarray, self.backend.xp.int64
        found: tuple[Array, ...] = self.once(
            arrays, lambda _: tuple(put(a, whole if a.dtype.kind == "i" else None) for a in arrays)
        )
        return found

    def _place(self, table: CubicTable) -> tuple[Any, ...]:
        # Lengths are powers of two, so that a library that compiles needs few programs.
        columns = (table.starts, *table.coefficients.T)
        size = 2 ** table.starts.size.bit_length()
        return tuple(self.backend.asarray(np.pad(c, (0, size - c.size), "edge")) for c in columns)

    def once(self, thing: Any, place: Any) -> Any:
        if id(thing) not in self._placed:
            self._placed[id(thing)] = thing, place(thing)
        return self._placed[id(thing)][1]


def as_keys(xp: Any, below: Array, above: Array) -> Array:
    # The sign says which tail, so neither may round to zero.
    return xp.where(above < below, -above - 1e-300, below + 1e-300)


def as_levels(xp: Any, keys: Array) -> tuple[Array, Array]:
    return xp.where(keys < 0, 1 + keys, keys), xp.where(keys < 0, -keys, 1 - keys)


def _keys(backend: Library, size: int, pairs: int, address: Array) -> Array:
    xp = backend.xp
    rows, blocks = backend.arange(0, size, xp.uint64), backend.arange(0, pairs, xp.uint64)
    where = address[0], stream.LAST_STREAM, stream.SAMPLE
    words = stream.words(*where, rows[None, :] + address[1], blocks[:, None])
    both = [as_keys(xp, *stream.levels(xp, *words[i : i + 2])) for i in (0, 2)]
    return xp.reshape(xp.stack(both, axis=1), (2 * pairs, size))


def _add_factor(
    backend: Library, mixed: Array, lines: Array, loadings: Array, gains: Array
) -> Array:
    terms = gains[:, None] * lines
    return mixed + loadings[:, None] * (backend.xp.cumulative_sum(terms, axis=0) - terms)


def _mix_blocks(backend: Library, lines: Array, *matrix: Array) -> Array:
    xp, (diagonal, blocks, members, starts, lower) = backend.xp, matrix
    # Scores are all of one size, so the differences of their running total lose few digits.
    running = xp.cumulative_sum(xp.take(lines, members, axis=0), axis=0)
    ends = xp.take(running, starts[1:] - 1, axis=0)
    sums = ends - xp.concat([xp.zeros_like(ends[:1, :]), ends[:-1, :]])
    return diagonal[:, None] * lines + xp.take(lower @ sums, blocks, axis=0)


def _evaluate(backend: Library, keys: Array, starts: Array, *coefficients: Array) -> Array:
    xp, upper = backend.xp, keys < 0
    tail = xp.where(
        upper, xp.clip(-keys, LEAST_ABOVE, MOST_TAIL), xp.clip(keys, LEAST_BELOW, MOST_TAIL)
    )
    exponent = xp.floor(xp.log2(tail))
    position = exponent + tail / 2.0**exponent
    position = xp.where(upper, position + OCTAVES, position + LOWER_OCTAVES)
    index = xp.searchsorted(starts, position, side="right") - 1
    x = position - backend.take(starts, index)
    a, b, c, d = (backend.take(column, index) for column in coefficients)
    return a + x * (b + x * (c + x * d))
