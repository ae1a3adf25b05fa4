"""Quantile functions compiled to tables, so that one kernel serves every distribution."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from tailsum_backends.library import Array
from tailsum_backends.stream import REFINE_FROM

#: Maps levels u and 1 − u to quantiles.
Inverse = Callable[[Array, Array], Array]

# A level's position is a piecewise linear log2 of min(u, 1 − u): its exponent and mantissa.
# Levels under 1/2 take the first 32 octaves, from 2**-33; the rest take 64, from 2**-65.
LOWER_OCTAVES, OCTAVES = 32, 96
COUNT_GUIDE_BITS = 12
#: The relative error allowed in a term.
TOLERANCE = 5e-8
LARGEST_VALUE = 1e250

_FIRST_BITS, _MOST_BITS = 5, 11
_NODES = np.array([0.0, 0.25, 0.75, 1.0, 0.5])[:, None]  # four to fit, and the worst to check
_WHOLE_WORDS = 2**32 - REFINE_FROM
_MOST_SPLITS = 2**21
_RARE = 0.005
_NO_BREAKS = np.zeros(0), np.zeros(0)


@dataclasses.dataclass(frozen=True)
class CountTable:
    """`values[i]` answers a key, for the first i whose threshold is at least the key.

    The key of a level u is u below 1/2 and u − 1 above, which keeps the digits of both tails.
    """

    thresholds: Array
    values: Array

    @classmethod
    def build(cls, values: Array, cdf: Array, sf: Array) -> CountTable:
        upper, lower = np.maximum.accumulate(-sf), np.maximum.accumulate(cdf)
        upper[-1], lower[-1] = 0.0, 1.0
        values = values.astype(np.int64)
        return cls(np.concatenate([upper, lower]), np.concatenate([values, values]))

    @functools.cached_property
    def guide(self) -> Array:
        """Bounds on the index, for each of the equal cells that keys fall in."""
        edges = np.linspace(-0.5, 0.5, 2**COUNT_GUIDE_BITS + 1)
        guide = np.searchsorted(self.thresholds, edges)
        return guide.astype(np.int32)


@dataclasses.dataclass(frozen=True)
class CubicTable:
    """Cubics in (position − start), each of which holds up to the next one's start."""

    starts: Array
    coefficients: Array

    @classmethod
    def build(
        cls, inverse: Inverse, breaks: tuple[Array, Array] = _NO_BREAKS, rtol: float = TOLERANCE
    ) -> CubicTable:
        """Fit and check cubics. `breaks` are the levels u and 1 − u of known jumps and kinks."""
        lower, upper = (_fit_side(inverse, breaks[side], side, rtol) for side in (False, True))
        starts, cubics = np.concatenate([lower[0], upper[0]]), np.hstack([lower[1], upper[1]])
        flat: Array = ~cubics[1:].any(axis=0)
        new = np.append(True, ~(flat[1:] & flat[:-1] & (cubics[0, 1:] == cubics[0, :-1])))
        return cls(np.append(starts[new], np.inf), np.ascontiguousarray(cubics[:, new].T))

    @property
    def parts(self) -> tuple[int, Array, Array, Array]:
        """What a kernel needs to read it."""
        return self.bits, self.guide, self.starts, self.coefficients

    def shared(self, bits: int, most: int = 1, steps: bool = False) -> float:
        """The chance of a cell that holds over `most` cubics, at 2**bits cells an octave.

        With `steps`, two constants count as one.
        """
        scaled, flat = self.starts[1:-1] * 2**bits, ~self.coefficients[:, 1:].any(axis=1)
        inside, sizes = scaled % 1 != 0, np.where(steps & flat[1:] & flat[:-1], 0.6, 1.0)
        cells, index = np.unique(np.floor(scaled[inside]), return_inverse=True)
        octaves = cells[np.bincount(index, sizes[inside], cells.size) >= most] // 2**bits
        top = np.where(octaves < LOWER_OCTAVES, LOWER_OCTAVES, OCTAVES)
        return float(np.sum(2.0 ** (octaves - top - 1 - bits)))

    @functools.cached_property
    def bits(self) -> int:
        """The coarsest cells in which a search is rarely needed."""
        choices = range(_FIRST_BITS, _MOST_BITS)
        return next((bits for bits in choices if self.shared(bits) < _RARE), _MOST_BITS)

    @functools.cached_property
    def guide(self) -> Array:
        return self.guide_at(self.bits)

    def guide_at(self, bits: int) -> Array:
        """The cubic at the start of each cell, and at the end of the last."""
        firsts = np.append(np.ceil(self.starts[:-1] * 2**bits), (OCTAVES << bits) + 1)
        return np.repeat(np.arange(firsts.size - 1, dtype=np.int32), np.diff(firsts).astype(int))


def _fit_side(inverse: Inverse, breaks: Array, upper: bool, rtol: float) -> tuple[Array, Array]:
    """Starts and coefficients for one tail. Levels are counted in words, units of 2**-32."""
    first, offset = (-33, LOWER_OCTAVES) if upper else (-1, 0)
    cells = np.outer(2.0 ** np.arange(first, 31), 1 + np.arange(2**_FIRST_BITS) / 2**_FIRST_BITS)
    breaks = breaks * 2.0**32
    breaks = _between_words(breaks[(breaks > 2.0**first) & (breaks < 2.0**31)])
    edges = np.unique(np.concatenate([cells.ravel(), breaks, [2.0**31]]))
    low, high = edges[:-1], edges[1:]
    most = low.size + _MOST_SPLITS
    kept_low, kept, before = [], [], np.full(low.size, np.inf)
    quartiles = np.array([0.25, 0.75])
    negligible = 1e-10 * np.abs(inverse(quartiles, 1 - quartiles)).max()
    while low.size:
        if low.size > most:
            raise ValueError(
                "the quantile function is too irregular for a fused kernel; use kernel='portable'"
            )
        cubics, error, good = _fit(inverse, low, high, upper, rtol)
        # A tiny error that halving does not cut is rounding, as in a claim less its deductible.
        good |= (error < negligible) & (error > before / 4)
        before = np.tile(error[~good], 2)
        kept_low.append(low[good])
        kept.append(cubics[:, good])
        low, high = low[~good], high[~good]
        middle = _between_words((low + high) / 2)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    low = np.concatenate(kept_low)
    order = np.argsort(low)
    mantissa, exponent = np.frexp(low[order])
    return offset + (exponent - 1 - first) + (2 * mantissa - 1), np.hstack(kept)[:, order]


def _between_words(edges: Array) -> Array:
    # Single words sit at half-integers, so a whole-number edge puts each on its proper side.
    return np.where(edges >= _WHOLE_WORDS, np.round(edges), edges)


def _fit(
    inverse: Inverse, low: Array, high: Array, upper: bool, rtol: float
) -> tuple[Array, Array, Array]:
    """Each interval's cubic, its error, and whether that meets the tolerance."""
    width = high - low
    inset = np.where(low >= _WHOLE_WORDS, 0.5, np.minimum(low * 2.0**-43, width / 2))
    inner = width - 2 * inset
    offsets = inset + inner * _NODES
    tail = (low + offsets).ravel() * 2.0**-32
    y = (inverse(1 - tail, tail) if upper else inverse(tail, 1 - tail)).reshape(offsets.shape)
    x = offsets / np.ldexp(0.5, np.frexp(low)[1])
    single = inner <= low * 2.0**-40
    with np.errstate(all="ignore"):
        # Newton's form, in which equal values give an exact constant.
        first = np.diff(y[:4], axis=0) / np.diff(x[:4], axis=0)
        second = np.diff(first, axis=0) / (x[2:4] - x[:2])
        third = (second[1] - second[0]) / (x[3] - x[0])
    b, c, d = (np.where(single, 0.0, term) for term in (first[0], second[0], third))
    c = c - d * x[2]
    b, c = b - c * x[1], c - d * x[1]
    a, b, c = y[0] - b * x[0], b - c * x[0], c - d * x[0]
    error = np.abs(a + x[4] * (b + x[4] * (c + x[4] * d)) - y[4])
    good = single | (error <= rtol * np.abs(y).min(axis=0) + 1e-290)
    return np.stack([a, b, c, d]), error, good
