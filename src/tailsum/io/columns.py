"""Which row is the header, and which columns hold the amounts and the dates."""

from __future__ import annotations

import re
import statistics
import unicodedata
from typing import Any

from tailsum.core.checks import suggest
from tailsum.io.amounts import is_number
from tailsum.io.dates import looks_like_date
from tailsum.io.tables import Row

_DATE_WORDS = re.compile(
    r"\b(\w*(date|datum|dato|jahr)|data|fecha|year|yr|ay|uwy|jaar|anno|année|año|år|time\w*)\b"
)
_LABEL_WORDS = re.compile(
    r"\b(id|no|nr|num|number|\w*nummer|ref|code|zip|index|month|day|quarter|age)\b|#|^unnamed"
)
_AMOUNT_WORDS = re.compile(
    "amount|loss|claim|size|paid|cost|incurred|value|severity|betrag|schaden|montant"
)


def folded(name: Any) -> str:
    words = re.sub("(?<=[a-z])(?=[A-Z][a-zA-Z])|_", " ", unicodedata.normalize("NFKC", str(name)))
    return " ".join(words.replace("\ufeff", "").replace("\u200b", "").casefold().split())


def filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if not isinstance(cell, str) or cell.strip()]


def _key(name: Any) -> str:
    return folded(name).replace(" ", "")


def find_header(rows: list[Row], wanted: str | None) -> int | None:
    """The header's place among the first rows that are not blank, or None if there is none."""
    has_data = [any(is_number(cell) or looks_like_date(cell) for cell in row) for _, row in rows]
    counts = [len(filled(row)) for _, row in rows]
    usual = statistics.median([n for n, data in zip(counts, has_data, strict=True) if data] or [0])
    titles = [i for i, data in enumerate(has_data) if not data and counts[i] > usual / 2]
    named = [i for i, (_, row) in enumerate(rows) if wanted and _key(wanted) in map(_key, row)]
    if named:
        return next((i for i in named if i in titles), named[0])
    # The last row of text before the data begins, unless an earlier one sounds more like it.
    start = next(
        (
            i
            for i, data in enumerate(has_data)
            if data and counts[i] >= usual and all(has_data[i : i + 3])
        ),
        len(rows),
    )
    before = [i for i in titles if i < start]
    likely = [i for i in before if counts[i] >= usual and _AMOUNT_WORDS.search(folded(rows[i][1]))]
    return max(likely or before, default=None)


def named(header: list[str], name: str) -> int:
    found = [i for i, title in enumerate(header) if title == name.strip()]
    found = found or [i for i, title in enumerate(header) if _key(title) == _key(name)]
    if len(found) > 1:
        raise ValueError(f"it has {len(found)} columns named {name!r}; rename all but one")
    if not found:
        raise ValueError(f"it has no column {name!r}; {suggest(name, header)}")
    return found[0]


def _mostly(test: Any, rows: list[Row], index: int) -> bool:
    cells = filled([row[index] for _, row in rows if index < len(row)])
    return 2 * sum(map(bool, map(test, cells))) > len(cells)


def _is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(19[5-9]\d|20[0-4]\d)(\.0)?", str(cell).strip()))


def _date_columns(header: list[str], rows: list[Row]) -> list[int]:
    def is_date(index: int, title: str) -> bool:
        if _mostly(looks_like_date, rows, index):
            return True
        if _DATE_WORDS.search(title) and not _AMOUNT_WORDS.search(title):
            return len(header) > 1 and _mostly(
                lambda cell: re.search(r"\d", str(cell)), rows, index
            )
        sounds = _DATE_WORDS.search(title) or not _AMOUNT_WORDS.search(title)
        return (len(header) > 1 and bool(sounds) and _mostly(_is_year, rows, index)) or bool(
            re.search(r"\bdate\b", title)
        )

    return [index for index, title in enumerate(header) if is_date(index, folded(title))]


def date_column(header: list[str], rows: list[Row], taken: list[int]) -> int | None:
    found = [index for index in _date_columns(header, rows) if index not in taken]
    if len(found) > 1:
        names = ", ".join(repr(header[index]) for index in found)
        raise ValueError(
            f"several columns could be the date: {names}; name one with date_column (--date-column)"
        )
    return found[0] if found else None


def amount_column(header: list[str], rows: list[Row], taken: list[int]) -> int:
    def is_label(index: int) -> bool:
        texts = [str(row[index]).strip() for _, row in rows if index < len(row)]
        counting = any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))
        flag = set(texts) <= {"0", "1", "", "True", "False"}
        return (
            bool(_LABEL_WORDS.search(folded(header[index])))
            or flag
            or (counting and len(texts) > 2)
        )

    others = [*taken, *_date_columns(header, rows)]
    numeric = [i for i in range(len(header)) if i not in others and _mostly(is_number, rows, i)]
    found = [index for index in numeric if not is_label(index)] or numeric
    if len(found) == 1 or len(header) == 1:
        return found[0] if found else 0
    names = ", ".join(repr(header[index]) for index in found or range(len(header)))
    problem = "several columns could be the amounts" if found else "no column looks like amounts"
    raise ValueError(f"{problem}: {names}; name one with column (--column)")
