"""The random stream: Philox4x32-10, addressed by seed, stream, row and term.

docs/reference/simulation.md specifies it. Users rely on it, so it must never change.
"""

from __future__ import annotations

from typing import Any

from tailsum_backends.library import Array, Library

WORD = 0xFFFFFFFF
MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10

# What a block is for. The counter's last word is 4 × stream + purpose.
COUNT, TERMS, REFINE, SAMPLE = range(4)
#: Copulas draw from this one.
LAST_STREAM = 2**30 - 1
#: A term whose word is this or more, one in 2**20, draws a second word.
REFINE_FROM = 2**32 - 2**12
MOST_TERMS = 2**34
#: No level is closer than this to 0 or 1.
LEAST_LEVEL = 2.0**-65


def philox(counter: tuple[Array, ...], key: tuple[Any, Any]) -> tuple[Array, ...]:
    """Four random words. Words are held in uint64, which has room for their products."""
    c0, c1, c2, c3 = counter
    k0, k1 = key
    for _ in range(ROUNDS):
        first, second = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1 = (second >> 32) ^ (c1 ^ k0), second & WORD
        c2, c3 = (first >> 32) ^ (c3 ^ k1), first & WORD
        k0, k1 = (k0 + KEY_STEPS[0]) & WORD, (k1 + KEY_STEPS[1]) & WORD
    return c0, c1, c2, c3


def words(seed: Any, stream: Any, purpose: int, row: Array, block: Array) -> tuple[Array, ...]:
    """The four words of each row's block; `row` and `block` broadcast."""
    return philox((block, row & WORD, row >> 32, 4 * stream + purpose), (seed & WORD, seed >> 32))


def levels(xp: Any, word: Array, second: Array | None = None) -> tuple[Array, Array]:
    """The uniform u that one word, or two, stand for, and 1 − u with all its digits."""
    whole = xp.astype(word, xp.float64)
    if second is None:
        below = (whole + 0.5) * 2.0**-32
        return below, 1 - below
    part = (xp.astype(second, xp.float64) + 0.5) * 2.0**-32
    return (whole + part) * 2.0**-32, ((WORD - whole) + (1 - part)) * 2.0**-32


def term_levels(xp: Any, word: Array, second: Array) -> tuple[Array, Array]:
    """A term's levels: its second word counts only in the far upper tail."""
    far = word >= REFINE_FROM
    coarse, fine = levels(xp, word), levels(xp, word, second)
    return xp.where(far, fine[0], coarse[0]), xp.where(far, fine[1], coarse[1])


def row_levels(
    backend: Library, seed: Any, stream: Any, purpose: int, first: Any, size: int
) -> tuple[Array, Array]:
    """One 64-bit uniform for each of `size` rows."""
    xp = backend.xp
    rows = backend.arange(0, size, xp.uint64) + first
    drawn = words(seed, stream, purpose, rows, backend.zeros(1, xp.uint64))
    return levels(xp, drawn[0], drawn[1])
