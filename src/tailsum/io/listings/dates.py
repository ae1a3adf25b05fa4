"""The year of each claim, and its day where the column leaves no doubt about that."""

from __future__ import annotations

import contextlib
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from tailsum.io.listings.table import EPOCH, HEAD, Column, distinct
from tailsum_backends import Array

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = re.compile(rf"(?ia)(?<![a-z])({_MONTHS})")
_FULL_YEAR = re.compile(
    r"(?<![\d:.+])(1[5-9]\d\d|2[01]\d\d)(?!\d)|(?<=\d\.\d\.)(\d{4})|(?<=\.\d\d\.)(\d{4})"
)
_COMPACT = re.compile(r"(19\d\d|20\d\d)(0\d|1[0-2])(?:([0-3]\d)(?:T?\d{4,6}Z?)?)?")
_SHORT = re.compile(
    r"(\d\d?)[-/. ](?:\d\d?|([^\W\d]{3,9})\.?)[-/. ](\d\d)(?:[ T].*)?"
    r"|(?:[^\W\d]{3,9}\.? \d\d?,? |\d\d[A-Za-z]{3}|[^\W\d]{3,9}[-/ ']|Q[1-4][-/ ']|)(\d\d)"
)
_SPLIT = re.compile(r"(?:FY ?)?((?:19|20)\d\d) ?[-/–] ?((?:19|20)?\d\d)")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)(?:\2 ?(\d{1,4}))?(?![\d.,])")
_SERIAL = re.compile(r"[1-7]\d{4}(\.\d*)?")
_EPOCH = re.compile(r"(\d{9,10})(\d{3})?(\.\d*)?")
_TIME = r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[+-]\d\d:?\d\d)?$"
# What systems write where they have no date.
_STAND_INS = ["1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1970-01-01"]
# A year stands apart if so many years, and so many times the others' span, lie between them.
_FAR_YEARS, _FAR_SPANS = 15, 2
_GAP_YEARS, _BUSY = 3, 5


class Dates(NamedTuple):
    """A year of 0 stands for no date. A day is NaT if not even its month is known."""

    years: Array
    days: Array


def looks_like_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    text = cell.strip()
    parts = re.match(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?![\d.,])|\d{4}-(\d\d|Q[1-4])$", text)
    named = _MONTH.search(text) and (_FULL_YEAR.search(text) or _SHORT.fullmatch(text))
    return bool(parts or named or _first_of_two(text))


def could_be_date(cell: Any) -> bool:
    """For a column whose title says that it holds them."""
    reader = _Reader([text := str(cell).strip()], "%", EPOCH)
    return looks_like_date(cell) or bool(reader.plain_year(text) or re.fullmatch(r"\d(\.0)?", text))


def read_dates(column: Column, form: str | None, epoch: datetime.date, notes: list[str]) -> Dates:
    cells = column.texts
    if form is None and any(re.search(_TIME, cell) for cell in cells[:HEAD].to_pylist()):
        cells = pc.replace_substring_regex(cells, _TIME, "")  # so that few cells are distinct
    found, places = distinct(cells)
    texts, stored = [text.strip() for text in found], np.zeros(len(found), bool)
    if column.stored is not None:
        stored[places[column.stored]] = True
    reader = _Reader(texts, form, epoch)
    pairs = [reader.date(text, own) for text, own in zip(texts, stored, strict=True)]
    if reader.guessed:
        text, year = reader.guessed
        notes.append(
            f"took {text!r} to be in {year}; date_format (--date-format) can say otherwise"
        )
    years = np.array([year or 0 for year, _ in pairs], int)
    return Dates(years[places], np.array([day for _, day in pairs], "datetime64[D]")[places])


def outliers(dates: Dates, kept: Array) -> tuple[Array, Array]:
    """The rows whose years stand far from the rest; and those of them that are only stand-ins."""
    counts = np.bincount(dates.years[kept])
    years, far = np.flatnonzero(counts), np.zeros(dates.years.size, bool)
    for cut in np.flatnonzero(np.diff(years) > _GAP_YEARS):
        few, many = sorted(np.split(years, [cut + 1]), key=lambda own: counts[own].sum())
        gap, odd, usual = years[cut + 1] - years[cut], counts[few].sum(), counts[many].sum()
        apart = gap > max(_FAR_YEARS, _FAR_SPANS * (np.ptp(many) + 1))
        # In a busy book, a much shorter gap sets a stray claim apart.
        if (apart and 2 * odd <= usual) or _BUSY * odd * (np.ptp(many) + 1) <= usual:
            far |= kept & np.isin(dates.years, few)
    stand_in = far.copy()
    stand_in[far] = np.isin(dates.days[far], np.array(_STAND_INS, "datetime64[D]"))
    stand_in[far] |= dates.years[far] == 1900
    return far & ~stand_in, stand_in


def _first_of_two(text: str) -> int | None:
    """That of a year such as 2021-2022 or 2021/22."""
    found = _SPLIT.fullmatch(text)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def _in_full(year: int) -> int:
    """No claim is in the future."""
    return 2000 + year - 100 * (2000 + year > datetime.date.today().year)


class _Reader:
    """One column's cells, whose order of day, month and year any one of them may show."""

    def __init__(self, texts: list[str], form: str | None, epoch: datetime.date) -> None:
        self._form, self._epoch = form, epoch
        #: The first two digits that were taken for a year, with no day or month beside them.
        self.guessed: tuple[str, int] | None = None
        short = [found for found in map(_SHORT.fullmatch, texts) if found and found[1]]
        self._year_first = any(int(found[1]) > 31 or found[1] == "00" for found in short)
        last = any(int(found[3]) > 31 or found[3] == "00" or found[2] for found in short)
        if short and form is None and self._year_first == last:
            raise ValueError(
                f"in dates such as {short[0][0]}, the year could be first or last; date_format "
                "(--date-format) settles it, such as %d/%m/%y"
            )
        self._split = all(_first_of_two(text) for text in texts if _SPLIT.fullmatch(text))
        parts = [found for found in map(_NUMERIC.match, texts) if found and len(found[1]) < 3]
        firsts, seconds = ({int(found[i]) for found in parts} for i in (1, 3))
        # A month is never above 12, and a listing by month has all its days on the first.
        could = [max(own, default=0) <= 12 and own != {1} for own in (firsts, seconds)]
        self._month_first = could[0] if could[0] != could[1] else None

    def date(self, text: str, stored: bool) -> tuple[int | None, datetime.date | None]:
        if self._form is not None and not (stored and looks_like_date(text)):
            return self._by_format(text, self._form)
        year = self.plain_year(text)
        with contextlib.suppress(ValueError, OverflowError):
            return year, self._counted(text) or (self._day(text, year) if year else None)
        return year, None

    def plain_year(self, text: str) -> int | None:
        if found := _SHORT.fullmatch(text.removesuffix(".0") if len(text) == 4 else text):
            year = _in_full(int(found[4] or found[1 if self._year_first else 3]))
            if found[4] and len(re.findall(r"\d+", text.removesuffix(".0"))) == 1:
                self.guessed = self.guessed or (text, year)
            return year
        if found := _COMPACT.fullmatch(text):
            return int(found[1])
        if day := self._counted(text):
            return day.year
        years = {int("".join(groups)) for groups in _FULL_YEAR.findall(text)}
        return years.pop() if len(years) == 1 else _first_of_two(text)

    def _counted(self, text: str) -> datetime.date | None:
        """In days, as spreadsheets count them, or in seconds from 1970."""
        if _SERIAL.fullmatch(text):
            return self._epoch + datetime.timedelta(int(float(text)))
        if not _COMPACT.fullmatch(text) and (found := _EPOCH.fullmatch(text)):
            return datetime.datetime.fromtimestamp(int(found[1]), datetime.UTC).date()
        return None

    def _day(self, text: str, year: int) -> datetime.date | None:
        if found := _COMPACT.fullmatch(text):
            return datetime.date(year, int(found[2]), int(found[3] or 1))
        if quarter := re.search(r"Q([1-4])", text):
            return datetime.date(year, 3 * int(quarter[1]) - 2, 1)
        if named := _MONTH.search(text):
            numbers = [int(own) for own in re.findall(r"\d+", text.partition(":")[0])]
            day = next((own for own in numbers if own != year), 1) if len(numbers) > 1 else 1
            return datetime.date(year, _MONTHS.index(named[1].lower()) // 4 + 1, day)
        if not (found := _NUMERIC.match(text)) or (self._split and _SPLIT.fullmatch(text)):
            return None
        first, second = int(found[1]), int(found[3])
        if len(found[1]) > 2 or self._year_first:
            return datetime.date(year, second, int(found[4] or 1))
        if self._month_first is None:
            return None
        return datetime.date(year, *((first, second) if self._month_first else (second, first)))

    def _by_format(self, text: str, form: str) -> tuple[int | None, datetime.date | None]:
        if not re.search("%[YyGcx]", form):
            raise ValueError(f"date_format must have %Y or %y for the year, got {form!r}")
        if split := re.fullmatch(r"(%[Yy])([^%]+)%[Yy]", form):  # the first of two years
            form, text = split[1], text.partition(split[2])[0]
        try:
            day = datetime.datetime.strptime(text.zfill(2) if text else text, form).date()
        except (ValueError, re.error) as error:
            if isinstance(error, re.error) or re.search("bad directive|stray %", str(error)):
                raise ValueError(
                    f"date_format must be like %d/%m/%Y, with each part once, got {form!r}"
                ) from None
            return None, None
        if "%y" in form and day.year != (year := _in_full(day.year % 100)):
            day = day.replace(year, day=min(day.day, 28) if day.month == 2 else day.day)
        return day.year, day if re.search("%[mbBjcx]", form) else None
