"""Which row is the header, and which columns hold the amounts and the dates."""

from __future__ import annotations

import re
import statistics
import unicodedata
from typing import Any

from tailsum.core.checks import suggest
from tailsum.io.listings.amounts import CURRENCY_CODES, is_missing, is_number
from tailsum.io.listings.dates import could_be_date, looks_like_date
from tailsum.io.listings.table import Row, filled

_DATE_WORDS = re.compile(
    r"\b(\w*(date|datum|dato|jahr)|data|fecha|year|yr|ay|uwy|dol|jaar|anno|année|año|år|time\w*)\b"
)
# Dates that are not the claim's own; and amounts with a word for a date in their name.
_VALUATION_WORDS = re.compile(r"\b(e?valuation|as (at|of)|development|dev|age|lag|stichtag)\b")
_OTHER_DATES = re.compile(
    r"\b(vehicle|model|buil[dt]|construction|birth|dob|manufactur\w*|baujahr)\b"
)
_SO_FAR = re.compile(r"\b(to date|ytd|itd|(this|last|prior|current|per) year)\b")
_CLAIM_ID = re.compile(
    r"(claim|clm|loss|file|schaden|sinistre) ?[-.]? ?(id|no|nb?r|num|number|nummer|ref|key|#)\.?"
    r"|((claim|clm|loss) ?)?reference|n(°|o|uméro|umero)\.? ?(de )?sinistre|claim"
)
_CURRENCY_WORDS = re.compile(r"\b(currency|ccy|curr|cur|währung|devise|valuta|moneda)\b")
_CONVERTED = re.compile(rf"(?i)\b({CURRENCY_CODES}|converted)\b|[$€£]")
_LABEL_WORDS = re.compile(
    r"\b(id(pol|claim)?|no|nr|num|number|\w*nummer|ref|code|zip|index|month|day|quarter|age)\b"
    r"|#|^unnamed|^$"
)
_AMOUNT_WORDS = re.compile(
    "amount|loss|claim|size|paid|cost|incurred|value|severity|betrag|schaden|montant"
)
_MONEY_WORDS = re.compile(r"(amount|\bloss|\bclaim|paid|cost|incurred|damage|betrag|montant)s?$")


def folded(name: Any) -> str:
    words = re.sub("(?<=[a-z])(?=[A-Z][a-zA-Z])|_", " ", unicodedata.normalize("NFKC", str(name)))
    return " ".join(words.replace("\ufeff", "").replace("\u200b", "").casefold().split())


def _key(name: Any) -> str:
    return folded(name).replace(" ", "")


def find_header(rows: list[Row], wanted: str | None) -> int | None:
    """The header's place among the first rows that are not blank, or None if there is none."""
    has_data = [any(is_number(cell) or looks_like_date(cell) for cell in row) for _, row in rows]
    # A column of row names has no title.
    counts = [len(filled(row)) + (len(row) == 2 and row[0] == "" != row[1]) for _, row in rows]
    usual = statistics.median([n for n, data in zip(counts, has_data, strict=True) if data] or [0])
    titles = [i for i, data in enumerate(has_data) if not data and counts[i] > usual / 2]
    titles = titles or [0] * (usual == 2 and not has_data[0])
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


def with_row_names(header: list[str], rows: list[Row]) -> list[str]:
    """R leaves out the title of its first column, which numbers the rows."""
    wider = all(len(row) == len(header) + 1 and filled(row[-1:]) for _, row in rows)
    firsts = [str(row[0]) for _, row in rows]
    numbered = (
        all(map(str.isdecimal, firsts)) and sorted(set(firsts), key=lambda n: (len(n), n)) == firsts
    )
    return ["", *header] if wider and numbered and len(rows) > 2 else header


def _cells(rows: list[Row], index: int) -> list[Any]:
    return [row[index] for _, row in rows if index < len(row) and not is_missing(row[index])]


def mostly(test: Any, rows: list[Row], index: int) -> bool:
    cells = _cells(rows, index)
    return 2 * sum(map(bool, map(test, cells))) > len(cells)


def _is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(19[5-9]\d|20[0-4]\d)(\.0)?", str(cell).strip()))


def date_columns(header: list[str], rows: list[Row]) -> list[int]:
    def is_date(index: int, title: str) -> bool:
        if mostly(looks_like_date, rows, index):
            return True
        if len(header) == 1 or _SO_FAR.search(title):
            return False
        if not _DATE_WORDS.search(title):
            return not _AMOUNT_WORDS.search(title) and mostly(_is_year, rows, index)
        if not _AMOUNT_WORDS.search(title):
            return mostly(lambda cell: re.search(r"\d", str(cell)), rows, index)
        return bool(re.search(r"\bdate\b", title)) or mostly(could_be_date, rows, index)

    return [index for index, title in enumerate(header) if is_date(index, folded(title))]


def only(header: list[str], found: list[int], what: str, option: str) -> int | None:
    if len(found) > 1:
        names, flag = ", ".join(repr(header[index]) for index in found), option.replace("_", "-")
        raise ValueError(
            f"several columns could be {what}: {names}; name one with {option} (--{flag})"
        )
    return found[0] if found else None


def date_column(header: list[str], rows: list[Row], taken: list[int]) -> int | None:
    found = [i for i in date_columns(header, rows) if i not in taken]
    found = [i for i in found if not _OTHER_DATES.search(folded(header[i]))]
    found = [i for i in found if not _VALUATION_WORDS.search(folded(header[i]))]
    return only(header, found, "the date", "date_column")


def valuation_column(header: list[str], taken: list[int]) -> int | None:
    return only(header, valuation_columns(header, taken), "the valuation", "valuation_column")


def valuation_columns(header: list[str], taken: list[int]) -> list[int]:
    """A title is all that it says, as "age" is and "driver age" is not."""
    rest = r"|\b(date|year|period|months?|in)\b|\W"
    found = [
        i
        for i, title in enumerate(map(folded, header))
        if _VALUATION_WORDS.search(title) and not re.sub(_VALUATION_WORDS.pattern + rest, "", title)
    ]
    return [i for i in found if i not in taken]


def id_column(header: list[str], taken: list[int]) -> int | None:
    found = (i for i, title in enumerate(header) if _CLAIM_ID.fullmatch(folded(title)))
    return next((i for i in found if i not in taken), None)


def currency_columns(header: list[str], rows: list[Row], amount: int) -> list[int]:
    """Those that say which currency the amounts are in, unless their own title does."""

    if _CONVERTED.search(folded(header[amount])):
        return []
    return [i for i in range(len(header)) if i != amount and holds_currencies(header, rows, i)]


def holds_currencies(header: list[str], rows: list[Row], i: int) -> bool:
    def is_code(cell: Any) -> bool:
        return bool(re.fullmatch(CURRENCY_CODES, str(cell).strip()))

    titled = _CURRENCY_WORDS.search(folded(header[i])) and not mostly(is_number, rows, i)
    return bool(titled) or mostly(is_code, rows, i)


def amount_column(header: list[str], rows: list[Row], taken: list[int]) -> int:
    def is_label(index: int) -> bool:
        texts = [str(row[index]).strip() for _, row in rows if index < len(row)]
        counting = any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))
        flag = bool(_cells(rows, index)) and set(texts) <= {"0", "1", ""}
        titled = _LABEL_WORDS.search(folded(header[index]))
        return bool(titled) or flag or (counting and len(texts) > 2)

    def could_be(index: int) -> bool:
        """A column that sounds like amounts counts even if its cells are mostly no numbers."""
        cells = _cells(rows, index)
        sounds = _MONEY_WORDS.search(folded(header[index])) and (
            not cells or any(map(is_number, cells))
        )
        return bool(sounds) or mostly(is_number, rows, index)

    others = [*taken, *date_columns(header, rows)]
    numeric = [i for i in range(len(header)) if i not in others and could_be(i)]
    found = [index for index in numeric if not is_label(index)] or numeric
    if not found and len(header) > 1:
        names = ", ".join(map(repr, header))
        raise ValueError(f"no column looks like amounts: {names}; name one with column (--column)")
    return only(header, found, "the amounts", "column") or 0
