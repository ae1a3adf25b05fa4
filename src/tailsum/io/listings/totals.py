"""Which rows are totals of other rows.

A total adds up the claims since the top, or since an earlier total. Amounts can do that by chance,
so something else must show it too: a word, a missing date, or more digits than chance would match.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow.compute as pc

from tailsum.io.listings.table import Body, as_numpy
from tailsum_backends import Array

_WORDS = "total|sum|gesamt|totaal|totalt|somme|i alt|suma|razem|ergebnis"
_WORD = rf"(grand |sub-? ?|sous-|zwischen)?({_WORDS})(s|e|me|ma|summe|betrag|ergebnis)?"
_LABEL = re.compile(rf"\b{_WORD}\b")
_ONLY_A_LABEL = re.compile(
    rf"(.* )?{_WORD}( (for )?\d{{4}}| claims| amount| general| général| for .*)?:?"
)
_SUMMARY = re.compile(r"(average|avg|mean|median|max(imum)?|min(imum)?|count|mittelwert|moyenne):?")
_FOOTER = 10
# A total's own error, if the rows above are shown rounded; and that of its last digit.
_ROUNDED, _EXACT, _HALF_CENT = 1e-3, 1e-9, 0.005
# With no other sign, so many rows must add up to so many digits.
_FEWEST_ROWS, _FEWEST_DIGITS = 3, 6
# A run may start at the top, or at any of so many earlier totals.
_LEVELS = 1000
# Rows at a time, which stay in the cache.
_LONGEST_REACH = 2**16
# Words are sought among so many of the largest amounts. Any other total must lack its date.
_LARGEST = 20_000


def find_totals(
    body: Body, amounts: Array, undated: Array, last_is_bare: bool
) -> tuple[dict[str, Array], Array]:
    """The totals' rows by reason; and those that say they are totals, but pass for claims.

    A bare row has little but its amount.
    """
    rows = np.flatnonzero(~np.isnan(amounts))
    x, bare = amounts[rows], undated[rows]
    labeled, only = _labels(body, rows, x, bare)
    summed = _sums(x, labeled, bare, last_is_bare)
    rest = np.flatnonzero(~summed)[::-1]  # totals may stand above their rows too
    above = rest[_sums(x[rest], labeled[rest], bare[rest], False)]
    named = labeled & summed
    named[above] = labeled[above]
    # A total of rows that are no longer there shows by its lack of a date, or by its place.
    named |= labeled & bare
    named[-1:] |= only[-1:] & (np.count_nonzero(only & ~named) == 1)
    found = {
        "a total": rows[named],
        "the sum of the rows above": rows[summed & ~named],
        "the sum of the rows below": rows[np.sort(above[~named[above]])],
    }
    return found, rows[only & ~named]


def summaries(body: Body, kept: Array) -> Array:
    """The rows at the very end that are labeled as an average or the like."""
    last = np.flatnonzero(kept[-_LARGEST:])[-_FOOTER:] + max(kept.size - _LARGEST, 0)
    cells = [own.take(last).texts.to_pylist() for own in body.columns.values() if own.is_text]
    rows = [[cell.strip().lower() for cell in row] for row in zip(*cells, strict=True)]
    found: list[int] = []
    for i, row in zip(last[::-1], rows[::-1], strict=False):
        if any(map(_SUMMARY.fullmatch, row)):
            found.append(i)
        elif not any(_ONLY_A_LABEL.fullmatch(cell[-80:]) for cell in row):
            break
    return np.array(found[::-1] if len(found) < last.size else [], int)


def _labels(body: Body, rows: Array, x: Array, bare: Array) -> tuple[Array, Array]:
    """Where a cell has a word for a total, and where it has little else."""
    least = np.partition(x, -_LARGEST)[-_LARGEST] if x.size > _LARGEST else -np.inf
    sought = np.flatnonzero(bare | (x > least) | (np.arange(x.size) == x.size - 1))
    labeled, only = np.zeros((2, x.size), bool)
    for column in body.columns.values():
        if column.is_text:
            cells = column.take(rows[sought]).texts
            near = np.flatnonzero(as_numpy(pc.match_substring_regex(cells, f"(?i){_WORDS}")))
            for i, cell in zip(sought[near], cells.take(near).to_pylist(), strict=True):
                text = cell.strip().lower()[-80:]
                labeled[i] |= bool(_LABEL.search(text))
                only[i] |= bool(_ONLY_A_LABEL.fullmatch(text))
    return labeled | only, only


def _sums(x: Array, labeled: Array, bare: Array, last_is_bare: bool) -> Array:
    """Which amounts are the sum of those before them, back to the start or to a total."""
    found, signs = np.zeros(x.size, bool), labeled | bare
    # Where a run may start: the sum of the claims before it, and their number.
    starts, counts = [0.0], [0]
    place, total, count, reach = 0, 0.0, 0, 64
    # Past this sum since the last start, no amount is large enough to be a total.
    most = (1 + _ROUNDED) * x.max(initial=0) + _HALF_CENT - x[x < 0].sum()
    while place < x.size and total - max(starts[0], *starts[-_LEVELS:]) <= most:
        own = slice(place, place + reach)
        before = total + np.cumsum(x[own]) - x[own]
        marks = np.array([starts[0], *starts[-_LEVELS:]])
        gaps = before - x[own]
        size = np.abs(x[own])
        room = size * np.where(signs[own], _ROUNDED, _EXACT) + _HALF_CENT * (size > 100)
        low, high = marks.min() - room, marks.max() + room
        hit = None
        for i in np.flatnonzero((gaps >= low) & (gaps <= high) & (x[own] != 0)):
            at = place + i
            if (near := np.flatnonzero(np.abs(marks - gaps[i]) <= room[i])).size:
                added = count + i - [counts[0], *counts[-_LEVELS:]][near[0]]
                last = last_is_bare and at == x.size - 1
                plain = added >= _FEWEST_ROWS and (last or _digits(x[at]) >= _FEWEST_DIGITS)
                if added and (signs[at] or plain):
                    hit = int(i)
                    break
        if hit is None:
            place, total, count = place + reach, before[-1] + x[own][-1], count + before.size
            reach = min(4 * reach, _LONGEST_REACH)
            continue
        found[place + hit] = True
        place, total, count, reach = place + hit + 1, before[hit], count + hit, 64
        starts.append(total)
        counts.append(count)
    return found


def _digits(amount: float) -> int:
    return len(f"{amount:.11e}".partition("e")[0].strip("-0").replace(".", ""))
