"""From a table to claims: which columns are read, and which rows are left out and why."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from tailsum.core.checks import brief
from tailsum.io.listings import bands, columns, rows
from tailsum.io.listings.amounts import UNCALCULATED, Numbers, read_numbers
from tailsum.io.listings.dates import Dates, looks_like_date, outliers, read_dates
from tailsum.io.listings.table import Column, Row, Table, as_numpy
from tailsum.io.listings.totals import find_totals, summaries
from tailsum_backends import Array

_FLAGS = {"1": "true|yes|y", "0": "false|no|n"}
_BLANK = "the amount is blank"


class Wanted(NamedTuple):
    """The arguments of `read_claims` that choose columns and rows."""

    column: str | None
    date_column: str | bool
    #: Each with the number that a blank stands for, if it may be blank.
    others: dict[str, float | None]
    where: dict[str, list[str]]
    repeats: str | None
    id_column: str | None
    valuation_column: str | None
    weight_column: str | None


class Layout:
    """The header, and the place of each column that is read."""

    def __init__(self, head: list[Row], wanted: Wanted, notes: list[str]) -> None:
        self.header, self.first_line, head = _header(head, wanted.column, notes)
        header = self.header

        def named(name: Any) -> int | None:
            return columns.named(header, name) if isinstance(name, str) else None

        self.others = {name: columns.named(header, name) for name in wanted.others}
        self.where = {columns.named(header, name): own for name, own in wanted.where.items()}
        given = wanted.column, wanted.date_column, wanted.id_column, wanted.valuation_column
        amount, self.date, self.id, self.valuation = places = list(map(named, given))
        self.weight = named(wanted.weight_column)
        taken = [*self.others.values(), *(i for i in (*places, self.weight) if i is not None)]
        self.bands = bands.places(header, head, amount, self.weight, [*taken, *self.where])
        if self.bands:  # a total, a blank or a zero is then one of the counts
            self.weight = self.bands.weight
            amount = self.bands.low if self.weight is None else self.weight
            taken += [i for i in self.bands if i is not None]
        elif amount is None:
            amount = columns.amount_column(header, head, [*taken, *self.where])
        self.amount, taken = amount, [*taken, amount]
        if wanted.date_column is True:
            self.date = columns.date_column(header, head, taken)
        if self.id is None:
            self.id = columns.id_column(header, taken)
        if wanted.repeats in ("latest", "sum") and self.id is None:
            raise ValueError(
                "repeats needs the claims' ids; name them with id_column (--id-column)"
            )
        if wanted.repeats == "latest" and self.valuation is None:
            self.valuation = columns.valuation_column(header, taken)
        currencies = columns.currency_columns(header, head, amount)
        if self.id is None and wanted.repeats is None:
            valuations = columns.valuation_columns(header, [*taken, self.date or 0])
            if valuations and columns.mostly(looks_like_date, head, valuations[0]):
                notes.append(
                    f"it has a column {header[valuations[0]]!r} but no claim ids, so each row was "
                    "read as a claim; if claims repeat, name their ids with id_column (--id-column)"
                )
        self.currencies = [i for i in currencies if i not in self.where]

    def needed(self) -> list[int]:
        own = self.amount, self.date, self.id, self.valuation, self.weight, *(self.bands or ())
        single = (i for i in own if i is not None)
        return sorted({*single, *self.others.values(), *self.where, *self.currencies})


def _header(
    head: list[Row], column: str | None, notes: list[str]
) -> tuple[list[str], int, list[Row]]:
    """The titles, the first line under them, and the first rows from there."""
    if not head:
        raise ValueError("it is empty")
    # A typed file has its titles apart from its rows.
    if (place := columns.find_header(head, column) if head[0][0] else 0) is None:
        notes.append("it has no header, so its first line was read as a claim")
        width = max(len(row) for _, row in head)
        return [f"column {i + 1}" for i in range(width)], head[0][0], head
    (line, titles), rest = head[place], head[place + 1 :]
    if not rest:
        raise ValueError("it has a header but no rows")
    if place:
        notes.append(f"took line {line} as the header, and what is above it as titles")
    header = columns.with_row_names([str(title).strip() for title in titles], rest)
    return header, line + 1 if len(header) == 1 else rest[0][0], rest


class Listing:
    def __init__(
        self,
        table: Table,
        wanted: Wanted,
        notes: list[str],
        decimal: str | None,
        date_format: str | None,
    ) -> None:
        self._table, self._repeats, self._notes = table, wanted.repeats, notes
        self._decimal, self._date_format, self._blanks = decimal, date_format, wanted.others
        self._layout = layout = Layout(table.head, wanted, notes)
        if layout.date is None and date_format is not None:
            raise ValueError(
                "date_format was given, but no column holds dates; name it with date_column"
            )
        self._left_out: dict[str, list[int]] = {}
        self._invalid: list[str] = []
        #: The reasons for leaving out a row that the user gave.
        self.asked: set[str] = set()
        self._body = table.body(layout.first_line, len(layout.header), layout.needed())
        self._file_years = self._span() if layout.where else None
        for index, values in layout.where.items():
            title = layout.header[index]
            chosen = rows.matching(self._body.columns[index], title, values)
            reason = f"{title!r} is not {' or '.join(map(repr, values))}"
            self._kept = np.ones(chosen.size, bool)
            self._leave_out(~chosen, reason, asked=True)
            self._body = self._body.take(np.flatnonzero(chosen))
        self._kept = np.ones(self._body.lines.size, bool)

    def _span(self) -> tuple[int, int] | None:
        if (index := self._layout.date) is None:
            return None
        try:
            dates = read_dates(self._column(index), self._date_format, self._table.epoch, [])
        except ValueError:  # the rows that are not wanted may be written in any way
            return None
        years = dates.years[(dates.years > 0) & ~np.logical_or(*outliers(dates, dates.years > 0))]
        return (int(years.min()), int(years.max())) if years.size else None

    def claims(self, keep_zeros: bool, skip_invalid: bool) -> dict[str, Any]:
        """The fields of a `Claims`."""
        layout, kept, lines = self._layout, self._kept, self._body.lines
        title = layout.header[layout.amount]
        with ThreadPoolExecutor(1) as beside:  # in a large file, the ids take a quarter of the time
            repeated = beside.submit(self._has_repeats)
            ends = self._bands()
            if ends and layout.weight is None:
                amounts, blank = 1 + 0 * ends[0], self._column(layout.amount).is_blank()
            else:
                amounts, blank = self._numbers(layout.amount)
            self._leave_out_empty_rows(amounts, blank)
            if not kept.any():
                raise ValueError(f"column {title!r} has no amounts")
            dates = None if layout.date is None else self._dates(layout.date, self._date_format)
            self._leave_out_totals(np.where(kept, amounts, np.nan), dates, ends)
        for index in layout.currencies:
            rows.require_one_currency(self._body.columns[index], layout.header[index], kept)
        others = {name: self._other(i, self._blanks[name]) for name, i in layout.others.items()}
        places = {layout.others[name]: values for name, values in others.items()}
        weights = amounts if ends else None
        if layout.weight is not None and not ends:
            weights = places[layout.weight] = self._other(layout.weight, None)
        for index, values in ({layout.amount: amounts} | places).items():
            self._reject(np.isnan(values), f"{layout.header[index]!r} is not a number")
        if repeated.result():
            amounts = self._one_for_each_claim(amounts, dates)
        if weights is not None:
            self._reject(weights < 0, "the number of claims is negative")
            self._leave_out(weights == 0, "the number of claims is zero", asked=True)
        if ends and layout.bands:
            amounts, title = ends[0], layout.header[layout.bands.low]
            self._reject(np.isnan(amounts), f"{title!r} is not a band of amounts")
        self._reject(amounts < 0, "the amount is negative")
        if not keep_zeros and not ends:
            self._leave_out(amounts == 0, "the amount is zero")
        if dates is not None:
            self._check_dates(dates)
        if self._invalid and not skip_invalid:
            raise ValueError(
                f"{'; '.join(self._invalid)}. Mend the file, or leave such rows out with "
                "skip_invalid (--skip-invalid)"
            )
        if not kept.any():
            raise ValueError(f"column {title!r} has no usable amounts")
        if hidden := lines[kept][np.isin(lines[kept], self._table.hidden)].tolist():
            self._notes.append(f"read {rows.listed(hidden)} too, which the sheet hides")
        days = None if dates is None else dates.days[kept]
        return {
            "amounts": amounts[kept],
            "lines": lines[kept],
            "years": None if dates is None else dates.years[kept],
            "dates": None if days is None or np.isnat(days).any() else days,
            "column": title,
            "date_column": None if layout.date is None else layout.header[layout.date],
            "others": {name: values[kept] for name, values in others.items()},
            "left_out": self._left_out,
            "file_years": self._file_years,
            "weights": None if weights is None else weights[kept],
            "band_tops": ends[1][kept] if ends else None,
        }

    def _bands(self) -> tuple[Array, Array] | None:
        if (at := self._layout.bands) is None:
            return None
        low, high = self._column(at.low), None if at.high is None else self._column(at.high)
        return bands.read_bands(low, high, self._body.lines, self._decimal, self._notes)

    def _other(self, index: int, for_blank: float | None) -> Array:
        values, blank = self._numbers(index, flags=True)
        return values if for_blank is None else np.where(blank, for_blank, values)

    def _leave_out(self, which: Array, reason: str, asked: bool = False) -> list[int]:
        """`which` is a mask, or a list of rows."""
        chosen = np.flatnonzero(which) if which.dtype == bool else which
        if found := self._body.lines[chosen[self._kept[chosen]]].tolist():
            self._left_out.setdefault(reason, []).extend(found)
            self._kept[chosen] = False
            self.asked |= {reason} if asked else set()
        return list(found)

    def _reject(self, which: Array, reason: str) -> None:
        if found := self._leave_out(which, reason):
            self._invalid.append(f"{rows.listed(found)}: {reason}")

    def _column(self, index: int) -> Column:
        return self._body.columns[index]

    def _refuse_formulas(self, index: int, unread: Array) -> None:
        at = np.flatnonzero(unread & self._kept)
        marked = as_numpy(pc.equal(self._column(index).take(at).texts, UNCALCULATED))
        if found := self._body.lines[at[marked]].tolist():
            raise ValueError(
                f"{rows.listed(found)}: {self._layout.header[index]!r} is a formula with no stored "
                "value; open the workbook in a spreadsheet program, and save it again"
            )

    def _numbers(self, index: int, flags: bool = False) -> Numbers:
        column = self._column(index)
        if flags and column.is_text:
            texts = column.texts
            for number, words in _FLAGS.items():
                texts = pc.replace_substring_regex(texts, rf"(?i)^\s*({words})\s*$", number)
            column = Column(texts, column.stored)
        lines, delimiter = self._body.lines, self._table.delimiter
        found = read_numbers(column, lines, self._decimal, delimiter, self._notes)
        self._refuse_formulas(index, np.isnan(found.values) & ~found.blank)
        return found

    def _dates(self, index: int, form: str | None) -> Dates:
        found = read_dates(self._column(index), form, self._table.epoch, self._notes)
        self._refuse_formulas(index, found.years == 0)
        return found

    def _leave_out_empty_rows(self, amounts: Array, blank: Array) -> None:
        layout, lines, at = self._layout, self._body.lines, np.flatnonzero(blank)
        empty = np.all([own.take(at).is_blank() for own in self._body.columns.values()], axis=0)
        if len(layout.header) == 1 and not blank.all():
            # There a blank row and a blank amount are the same thing, up to the last claim.
            every = np.arange(max(layout.first_line, 1), lines[~blank][-1])
            gaps = np.setdiff1d(every, lines[~blank], assume_unique=True).tolist()
            self._left_out |= {_BLANK: gaps} if gaps and not layout.where else {}
            self._kept[at] = False
        elif len(self._body.columns) == len(layout.header):
            self._kept[at[empty]] = False
        self._leave_out(at, _BLANK)
        words = np.flatnonzero(np.isnan(amounts) & ~blank)
        cells = self._column(layout.amount).take(words).trimmed()
        again = as_numpy(pc.equal(cells, layout.header[layout.amount]))
        self._leave_out(words[again], "the header again")

    def _leave_out_totals(
        self, amounts: Array, dates: Dates | None, ends: tuple[Array, Array] | None
    ) -> None:
        layout, bare = self._layout, np.zeros(amounts.size, bool)
        if ends:
            bare = np.isnan(ends[0])
        elif dates is not None:
            bare = dates.years == 0
        elif layout.id is not None:
            bare = self._column(layout.id).is_blank()
        last = np.flatnonzero(self._kept)[-1:]
        gaps = sum(own.take(last).is_blank()[0] for own in self._body.columns.values())
        self._leave_out(summaries(self._body, self._kept), "a summary of the rows above")
        amounts = np.where(self._kept, amounts, np.nan)
        found, doubted = find_totals(self._body, amounts, bare, len(layout.header) == 1 or gaps > 0)
        for reason, which in found.items():
            self._leave_out(which[bare[which]] if ends else which, reason)
        if doubted.size and dates is None:
            self._notes.append(
                f"kept {rows.listed(self._body.lines[doubted].tolist())}, with a word for a total "
                "but an amount that is not the sum of other rows"
            )

    def _has_repeats(self) -> bool:
        """Whether any may need looking at, among all the rows."""
        every = np.arange(self._kept.size)
        if self._layout.id is None or self._repeats == "keep" or every.size < 2:
            return False
        ids = self._column(self._layout.id)
        return self._repeats is not None or rows.claim_numbers(ids, every) is not None

    def _one_for_each_claim(self, amounts: Array, dates: Dates | None) -> Array:
        layout, at = self._layout, np.flatnonzero(self._kept)
        if layout.id is None or at.size < 2:
            return amounts
        if (numbers := rows.claim_numbers(ids := self._column(layout.id), at)) is None:
            return amounts
        if self._repeats is None:
            raise rows.repeats_error(ids, layout.header[layout.id], at, numbers, self._body.lines)
        if self._repeats == "sum":
            # A claim is dated by its first payment.
            order = 0 * at if dates is None else _in_days(dates)[at]
            chosen = rows.last_rows(numbers, -(order * at.size + np.arange(at.size)))
            amounts = amounts.copy()
            sums, sizes = (
                np.bincount(numbers, own)[numbers] for own in (amounts[at], abs(amounts[at]))
            )
            amounts[at] = np.where(np.abs(sums) > 1e-14 * sizes, sums, 0.0)
            reason = "added to another row of its claim"
        else:
            chosen = rows.last_rows(numbers, self._valuations(at))
            by = (
                "the file's order"
                if layout.valuation is None
                else repr(layout.header[layout.valuation])
            )
            reason = f"an earlier valuation, by {by}"
        self._leave_out(at[chosen != np.arange(at.size)], reason, asked=True)
        return amounts

    def _valuations(self, at: Array) -> Array:
        """Numbers that put these rows in order of time."""
        if (index := self._layout.valuation) is None:
            self._notes.append(
                "took each claim's last row as its latest; valuation_column (--valuation-column) "
                "names a column of dates or ages to go by"
            )
            return at
        if looks_like_date(self._column(index).texts[int(at[0])].as_py()):
            days = self._dates(index, self._date_format).days[at]
            order = np.where(np.isnat(days), np.nan, days.astype(float))
        else:
            order = self._numbers(index).values[at]
        if found := self._body.lines[at[np.isnan(order)]].tolist():
            raise ValueError(
                f"{rows.listed(found)}: {self._layout.header[index]!r} is neither a number nor a "
                "date with a clear month; mend the file, or give date_format (--date-format)"
            )
        return order

    def _check_dates(self, dates: Dates) -> None:
        assert self._layout.date is not None
        title, undated = brief(self._layout.header[self._layout.date]), dates.years == 0
        if undated[self._kept].all() and self._kept.any():
            cell = self._column(self._layout.date).texts[int(np.argmax(self._kept))].as_py()
            raise ValueError(
                f"{title} has no date that can be read, such as {brief(cell)}; say how they are "
                "written with date_format (--date-format), or name another date_column "
                "(--date-column)"
            )
        self._reject(undated, f"{title} is not a date")
        far, stand_in = outliers(dates, self._kept)
        self._reject(stand_in, f"{title} is a placeholder, far from the other dates")
        if found := self._body.lines[far].tolist():
            self._notes.append(f"check {rows.listed(found)}: {title} is far from the other dates")


def _in_days(dates: Dates) -> Array:
    """From 1970. A claim that has only a year is at its start, and one with no date is last."""
    starts = (np.where(dates.years, dates.years, 9999) - 1970).astype("datetime64[Y]")
    return np.where(np.isnat(dates.days), starts.astype("datetime64[D]"), dates.days).astype(int)
