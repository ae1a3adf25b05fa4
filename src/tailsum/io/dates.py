"""The year of each claim. Only the year is read, so the order of day and month does not matter."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection
from typing import Any

_FULL_YEAR = re.compile(
    r"(?<![\d:.+])(1[5-9]\d\d|2[01]\d\d)(?!\d)|(?<=\d\.\d\.)(\d{4})|(?<=\.\d\d\.)(\d{4})"
)
_COMPACT = re.compile(r"(19\d\d|20\d\d)(?:0\d|1[0-2])[0-3]\d(?:T?\d{4,6}Z?)?")
_SHORT = re.compile(
    r"(\d\d?)[-/. ](?:\d\d?|([^\W\d]{3,9})\.?)[-/. ](\d\d)(?:[ T].*)?"
    r"|[^\W\d]{3,9}\.? \d\d?,? (\d\d)"
)
_SERIAL = re.compile(r"[1-7]\d{4}(\.\d*)?")
_EPOCH = re.compile(r"(\d{9,10})(\d{3})?(\.\d*)?")


def looks_like_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    text = cell.strip()
    parts = re.match(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?![\d.,])|\d{4}-\d\d$", text)
    named = re.search(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", text)
    return bool(parts or (named and (_FULL_YEAR.search(text) or _SHORT.fullmatch(text))))


def years_of(cells: Collection[Any], date_format: str | None) -> list[int | None]:
    """None stands for a cell that is no date."""
    texts = [str(cell).strip() for cell in cells]
    short = [found for found in map(_SHORT.fullmatch, texts) if found and found[1]]
    first = any(int(found[1]) > 31 or found[1] == "00" for found in short)
    last = any(int(found[3]) > 31 or found[3] == "00" or found[2] for found in short)
    if short and date_format is None and first == last:
        raise ValueError(
            f"in dates such as {short[0][0]}, the year could be first or last; date_format "
            "(--date-format) settles it, such as %d/%m/%y"
        )
    return [
        cell.year if isinstance(cell, datetime.date) else _year(text, date_format, first)
        for cell, text in zip(cells, texts, strict=True)
    ]


def _year(text: str, date_format: str | None, year_first: bool) -> int | None:
    if date_format is not None:
        try:
            return datetime.datetime.strptime(text, date_format).year
        except ValueError:
            return None
    if found := _SHORT.fullmatch(text):
        year = 2000 + int(found[4] or found[1 if year_first else 3])
        return year - 100 * (year > datetime.date.today().year)
    if found := _COMPACT.fullmatch(text):
        return int(found[1])
    if _SERIAL.fullmatch(text):  # days, as spreadsheets count them
        return (datetime.date(1899, 12, 30) + datetime.timedelta(int(float(text)))).year
    if found := _EPOCH.fullmatch(text):
        return datetime.datetime.fromtimestamp(int(found[1]), datetime.UTC).year
    years = {int("".join(groups)) for groups in _FULL_YEAR.findall(text)}
    return years.pop() if len(years) == 1 else None
