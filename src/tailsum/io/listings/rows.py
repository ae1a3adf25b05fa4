"""Which rows count: those that a user chooses, in one currency, and one for each claim."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import brief, suggest
from tailsum.io.listings.table import Column, as_bytes, as_numpy, distinct, text_of
from tailsum_backends import Array

REPEATS = "latest", "sum", "keep"


def listed(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:10]))}{more}"


def choices_in(where: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """Each column's wanted values, as text."""
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
        raise TypeError(f'where must be like {{"currency": "EUR"}}, got {brief(where)}')
    many = list, tuple, set, frozenset, range, np.ndarray
    return {
        name: [text_of(one) for one in (value if isinstance(value, many) else [value])]
        for name, value in where.items()
    }


def _key(text: str) -> str | float:
    """Case and spaces do not count, and 2021 is 2021.0."""
    with contextlib.suppress(ValueError):
        if abs(number := float(text)) < 2**53:
            return number
    return text.strip().casefold()


def matching(column: Column, title: str, wanted: list[str]) -> Array:
    values, places = distinct(column.texts)
    keys = list(map(_key, values))
    for value in wanted:
        if _key(value) not in keys:
            known = [own.strip() for own in values[:50]]
            raise ValueError(f"no row has {value!r} in {title!r}; {suggest(value, known)}")
    chosen = set(map(_key, wanted))
    return np.array([key in chosen for key in keys])[places]


def require_one_currency(column: Column, title: str, kept: Array) -> None:
    values, places = distinct(column.texts)
    counts: dict[str, int] = {}
    for value, count in zip(values, np.bincount(places[kept], minlength=len(values)), strict=True):
        if count and (code := value.strip().upper()):
            counts[code] = counts.get(code, 0) + int(count)
    if len(counts) > 1:
        codes = sorted(counts, key=lambda code: -counts[code])[:10]
        found = ", ".join(f"{code!r} ({counts[code]:,} rows)" for code in codes)
        raise ValueError(
            f"column {title!r} has several currencies: {found}; keep one with where (--where "
            f'"{title}={codes[0]}"), or name them all there if the amounts are already converted'
        )


def claim_numbers(ids: Column, rows: Array) -> Array | None:
    """For each of these rows, a number that only its claim has; None if no claim repeats."""
    cells = (ids if rows.size == len(ids.cells) else ids.take(rows)).trimmed()
    # Sorting numbers is much quicker than a table of texts, which only the likely repeats enter.
    keys, lengths = _fingerprints(cells)
    ordered = np.sort(keys[lengths > 0])
    if not (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        return None
    likely = np.flatnonzero(np.isin(keys, twice) & (lengths > 0))
    own = as_numpy(cells.take(likely).dictionary_encode().indices)
    numbers = np.arange(rows.size)
    numbers[likely] = rows.size + own
    return numbers if np.bincount(own).max() > 1 else None


def _fingerprints(cells: Any) -> tuple[Array, Array]:
    """A number from each cell's first 40 bytes, and its length."""
    starts, data = as_bytes(cells)
    words: Array = np.ndarray(data.size + 40, "<u8", np.append(data, np.zeros(48, np.uint8)), 0, 1)
    lengths, masks = np.diff(starts), np.array([256**n - 1 for n in range(9)], np.uint64)
    keys = np.zeros(lengths.size, np.uint64)
    for first in range(0, min(lengths.max(), 40), 8):
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys += words[starts[:-1] + first] & masks[np.clip(lengths - first, 0, 8)]
    return keys, lengths


def repeats_error(ids: Column, title: str, rows: Array, numbers: Array, lines: Array) -> ValueError:
    sizes = np.bincount(numbers)
    same = rows[numbers == numbers[np.argmax(sizes[numbers] > 1)]]
    return ValueError(
        f"{np.count_nonzero(sizes > 1):,} claim ids repeat in {title!r}, such as "
        f"{brief(ids.texts[int(same[0])].as_py())} on {listed(lines[same].tolist())}; give repeats "
        "(--repeats) as 'latest' to take each claim's latest valuation, 'sum' to add up its "
        "payments, or 'keep' if each row is a claim"
    )


def last_rows(numbers: Array, order: Array) -> Array:
    """For each row, the row of its claim that comes last in this order, or of those in the file."""
    ranked = np.lexsort((order, numbers))
    last = np.empty(numbers.max() + 1, int)
    ends = ranked[np.append(np.diff(numbers[ranked]) > 0, True)]
    last[numbers[ends]] = ends
    return last[numbers]
