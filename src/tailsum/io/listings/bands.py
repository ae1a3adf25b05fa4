"""Claims that are known only by band: a range of amounts, and how many claims lie in it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tailsum.io.listings import columns
from tailsum.io.listings.amounts import is_number, read_numbers
from tailsum.io.listings.dates import looks_like_date
from tailsum.io.listings.table import Column, Row, distinct
from tailsum_backends import Array

_TITLE = re.compile("band|range|size|bin|class|interval|bracket|group|amount|loss|claim|layer")
_OTHER_BANDS = re.compile(r"\b(age|insured|premium|power|year|period)")
_COUNTS = re.compile(r"n|claims|losses|.*\b(count|number|no|num|nb|freq|frequency|anzahl)\b.*")
_ENDS = r"\b(lower|low|from|min|minimum|von)\b", r"\b(upper|high|to|max|maximum|bis)\b"
_OPEN = (
    r"(?:>=?|≥|over|above|more than) ?(.+)|(.+?) ?(?:\+|[-–]|(?:and|or|&) (?:over|above|more|up))"
)
_FROM_ZERO = r"(?:<=?|≤|under|below|less than|up to) ?(.+)"
_BETWEEN = r"[\[(](.+?)(?:, |; ?)(.+)[\])]|(.+?) ?(?:[-–—]|\bto\b) ?<?(.+)"
_ENDLESS = re.compile(r"(?i)\s*(inf(inity)?|∞|unlimited|open|\+|(and )?(over|above)|)\s*")


class Places(NamedTuple):
    """The column of ranges or of lower ends, that of any upper ends, and that of any counts."""

    low: int
    high: int | None
    weight: int | None


def _ends(cell: Any) -> tuple[str, str] | None:
    """As text. An open band's top is empty."""
    text = " ".join(str(cell).split())
    if len(text) > 100:
        return None
    if found := re.fullmatch(_OPEN, text, re.I):
        low, high = found[1] or found[2], ""
    elif found := re.fullmatch(_FROM_ZERO, text, re.I):
        low, high = "0", found[1]
    elif found := re.fullmatch(_BETWEEN, text, re.I):
        low, high = found[1] or found[3], found[2] or found[4]
    else:
        return None
    high = "" if _ENDLESS.fullmatch(high) else high
    return (low, high) if is_number(low) and (not high or is_number(high)) else None


def places(
    header: list[str], rows: list[Row], named: int | None, count: int | None, taken: list[int]
) -> Places | None:
    """`named` and `count` are the columns that the user gave for the amounts and their numbers."""
    titles = {i: columns.folded(own) for i, own in enumerate(header) if i not in taken}

    def is_bands(i: int) -> bool:
        return columns.mostly(_ends, rows, i) and not columns.mostly(looks_like_date, rows, i)

    titled = (i for i, own in titles.items() if _TITLE.search(own) and not _OTHER_BANDS.search(own))
    low, high = next(filter(is_bands, titled if named is None else [named]), None), None
    numeric = [i for i in titles if i != low and columns.mostly(is_number, rows, i)]
    numeric = [i for i in numeric if i not in columns.date_columns(header, rows)]
    if low is None:
        lows, highs = ([i for i in numeric if re.search(end, titles[i])] for end in _ENDS)
        if not (len(lows) == len(highs) == 1 and lows != highs and named in (None, *lows)):
            return None
        low, high = lows[0], highs[0]
    rest = [i for i in numeric if i not in (low, high)]
    if count is None and (counts := [i for i in rest if _COUNTS.fullmatch(titles[i])]):
        count = columns.only(header, counts, "the number of claims", "weight_column")
    if count is not None or (high is None and not rest):
        return Places(low, high, count)
    # Beside single claims, a band is only a label, and it repeats.
    labels = {str(row[low]) for _, row in rows if low < len(row)}
    if high is None and (named is not None or 2 * len(labels) > len(rows)):
        raise ValueError(
            f"{header[low]!r} holds bands of amounts; name the column of their numbers of claims "
            "with weight_column (--weight-column), or one of single claims with column (--column)"
        )
    return None


def read_bands(
    low: Column, high: Column | None, lines: Array, mark: str | None, notes: list[str]
) -> tuple[Array, Array]:
    """Each row's two ends, or NaN."""
    cells, rows = distinct(low.texts)
    if high is None:
        pairs = [_ends(cell) or ("?", "?") for cell in cells]
    else:
        upper = ("" if _ENDLESS.fullmatch(cell) else cell for cell in high.texts.to_pylist())
        pairs, rows = list(zip(low.texts.to_pylist(), upper, strict=True)), np.arange(rows.size)
    texts = [end for pair in pairs for end in pair]
    if mark is None and high is None:  # no band ends at a thousandth
        marks = {found[1] for text in texts if (found := re.search(r"[1-9]\d*([.,])\d{3}\b", text))}
        mark = {",": ".", ".": ","}[marks.pop()] if len(marks) == 1 else None
    firsts = lines[np.unique(rows, return_index=True)[1]].repeat(2)
    ends = read_numbers(Column(pa.array(texts, pa.large_string())), firsts, mark, None, notes)
    lows, tops = ends.values[::2], np.where(ends.blank[1::2], np.inf, ends.values[1::2])
    # Bands such as 0-999 and 1000-2499 leave no room between them.
    starts = np.append(np.unique(lows[~np.isnan(lows)]), np.inf)
    following = starts[np.minimum(np.searchsorted(starts, tops), starts.size - 1)]
    tops = np.where((following <= tops + 1) & (tops > lows) & (tops >= 9), following, tops)
    return np.where(lows <= tops, lows, np.nan)[rows], tops[rows]
