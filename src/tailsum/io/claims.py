"""The one reader of claims files, for the library, model files and the command line."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.core.checks import ClaimsWarning, brief, one_of, warn
from tailsum.io import columns
from tailsum.io.amounts import NumberColumn
from tailsum.io.dates import years_of
from tailsum.io.tables import Row, read_rows
from tailsum_backends import Array

# Rows at a time: few enough to stay in the cache, and clear of the garbage collector.
_PIECE = 256
_TOTAL_WORDS = "total|sum|gesamt|totaal|somme|i alt|suma|razem"
_TOTAL = re.compile(
    rf"(grand |sub-? ?|zwischen)?({_TOTAL_WORDS})(s|e|me|ma|summe)?"
    r"( (for )?\d{4}| claims| amount| general| général)?:?|\d{4} total"
)
_FLAGS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Claims:
    """Claims from a file. Functions that take amounts take this too.

    Attributes
    ----------
    amounts, lines
        Each claim, and the line of the file that it is on.
    years
        Each claim's year, or None if the file has no dates.
    column
        The name of the amounts' column.
    others
        Any other columns that were asked for, by name.
    left_out
        The lines that were not taken as claims, by reason.
    """

    amounts: Array
    lines: Array
    years: Array | None
    column: str
    others: dict[str, Array]
    left_out: dict[str, list[int]]

    def __len__(self) -> int:
        return len(self.amounts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.amounts, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        span = "" if self.years is None else f", {self.years.min()} to {self.years.max()}"
        return f"<{len(self):,} claims from column {self.column!r}{span}>"


def read_claims(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    date_column: str | bool = True,
    others: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    keep_zeros: bool = False,
    skip_invalid: bool = False,
) -> Claims:
    r"""Read claims from a CSV, TSV, Excel (xlsx) or Parquet file of up to 2 GiB.

    Blank amounts, zeros and rows of totals are left out. Rows that are left out, and guesses that
    were made, each give a `ClaimsWarning`. Where a file leaves its format open, an error names the
    argument that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    column : str, optional
        The column of amounts, where the file has more than one that could be.
    date_column : str or bool
        Likewise, the column of dates or years. False reads no dates.
    others : list of str
        More columns of numbers to read, such as weights or a flag for censoring.
    decimal : {".", ","}, optional
        The decimal mark.
    delimiter, encoding : str, optional
        The character between the columns of a text file, and the file's encoding.
    date_format : str, optional
        How the dates are written, such as "%d/%m/%Y".
    sheet : str, optional
        The name of the sheet in a workbook.
    keep_zeros : bool
        Whether to keep claims of zero.
    skip_invalid : bool
        Whether to leave out an amount that is negative or not a number. Otherwise it is an error.

    Returns
    -------
    tailsum.io.claims.Claims
        The `amounts` and their `years`. Functions that take amounts take this too.

    Examples
    --------
    >>> with open("claims.csv", "w") as file:
    ...     print("year,amount", "2023,1200", "2024,560", sep="\n", file=file)
    >>> claims = ts.read_claims("claims.csv")
    >>> claims.amounts.tolist(), claims.years.tolist()
    ([1200.0, 560.0], [2023, 2024])
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    notes: list[str] = []
    try:
        rows, delimiter = read_rows(Path(path), notes, encoding, delimiter, sheet)
        table = _Sheet(rows, column, date_column, list(others), notes)
        table.read(decimal)
        claims = table.claims(decimal, delimiter, date_format, keep_zeros, skip_invalid)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    notes += [f"left out {_listed(lines)}: {reason}" for reason, lines in claims.left_out.items()]
    for note in notes:
        warn(f"{path}: {note}", ClaimsWarning)
    return claims


def _listed(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:10]))}{more}"


class _Sheet:
    """The wanted columns of a file, gathered piece by piece."""

    def __init__(
        self,
        rows: Iterator[Row],
        column: str | None,
        dates: str | bool,
        others: list[str],
        notes: list[str],
    ) -> None:
        head = list(itertools.islice((row for row in rows if columns.filled(row[1])), 200))
        if not head:
            raise ValueError("it is empty")
        place, self.notes = columns.find_header(head, column), notes
        self._first_line = head[0][0] if place is None else head[place][0] + 1
        if place is None:
            self.header = [f"column {i + 1}" for i in range(max(len(row) for _, row in head))]
            notes.append("it has no header, so its first line was read as a claim")
        else:
            self.header = [str(title).strip() for title in head[place][1]]
            if place:
                notes.append(
                    f"took line {head[place][0]} as the header, and what is above it as titles"
                )
            head = head[place + 1 :]
        if not head:
            raise ValueError("it has a header but no rows")
        self.others = {name: columns.named(self.header, name) for name in others}
        self.date = columns.named(self.header, dates) if isinstance(dates, str) else None
        taken = [*self.others.values(), *([] if self.date is None else [self.date])]
        self.amount = (
            columns.amount_column(self.header, head, taken)
            if column is None
            else columns.named(self.header, column)
        )
        if dates is True:
            self.date = columns.date_column(self.header, head, [*taken, self.amount])
        self._rows = itertools.chain(head, rows)
        self._numbers = {index: NumberColumn() for index in (self.amount, *self.others.values())}
        self._lines: list[Array] = []
        self._date_codes: list[Array] = []
        self._dates: dict[Any, int] = {}
        self._last: list[Any] = []
        self.left_out: dict[str, list[int]] = {}

    def read(self, decimal: str | None) -> None:
        while piece := list(itertools.islice(self._rows, _PIECE)):
            if piece := self._claim_rows(piece):
                lines, self._last = [line for line, _ in piece], piece[-1][1]
                self._lines.append(np.array(lines))
                for index, numbers in self._numbers.items():
                    cells = [row[index] for _, row in piece]
                    if index != self.amount:
                        cells = [_FLAGS.get(str(cell).strip().lower(), cell) for cell in cells]
                    numbers.add(lines, cells, decimal)
                if self.date is not None:
                    known, index = self._dates, self.date
                    self._date_codes.append(
                        np.array([known.setdefault(row[index], len(known)) for _, row in piece])
                    )

    def _claim_rows(self, piece: list[Row]) -> list[Row]:
        width, at = len(self.header), self.amount
        text = " ".join([cell for _, row in piece for cell in row if isinstance(cell, str)]).lower()
        labeled = any(word in text for word in _TOTAL_WORDS.split("|"))
        kept = []
        for line, row in piece:
            if len(row) != width:
                if columns.filled(row[width:]):
                    raise ValueError(
                        f"line {line} has {len(row)} fields, but the header has {width}; put "
                        "quotes around a field that holds the delimiter"
                    )
                row = [*row, *[""] * (width - len(row))]
            cell = row[at]
            if isinstance(cell, str) and (not cell.strip() or cell.strip() == self.header[at]):
                if columns.filled(row):
                    reason = "the header again" if cell.strip() else "the amount is blank"
                    self.left_out.setdefault(reason, []).append(line)
            elif labeled and any(
                isinstance(c, str) and _TOTAL.fullmatch(c.strip().lower()) for c in row
            ):
                self.left_out.setdefault("a total", []).append(line)
            else:
                kept.append((line, row))
        return kept

    def claims(
        self,
        decimal: str | None,
        delimiter: str | None,
        date_format: str | None,
        keep_zeros: bool,
        skip_invalid: bool,
    ) -> Claims:
        if not self._lines:
            raise ValueError(f"column {self.header[self.amount]!r} has no amounts")
        lines = np.concatenate(self._lines)
        values = {
            i: column.values(decimal, delimiter, self.notes) for i, column in self._numbers.items()
        }
        amounts, kept = values[self.amount], np.ones(lines.size, bool)

        invalid: list[str] = []

        def leave_out(which: Array, reason: str, allowed: bool = True) -> None:
            if found := lines[which & kept].tolist():
                invalid.extend([] if allowed else [f"{_listed(found)}: {reason}"])
                self.left_out.setdefault(reason, []).extend(found)
                kept[which] = False

        if len(self.header) == 1:  # where a blank row and a blank amount are the same thing
            known = np.concatenate([lines, *self.left_out.values()])
            blank = np.setdiff1d(np.arange(self._first_line, lines[-1]), known, assume_unique=True)
            self.left_out |= {"the amount is blank": blank.tolist()} if blank.size else {}
        is_sum = abs(np.nansum(amounts[:-1]) - amounts[-1]) <= 1e-6 * amounts[-1] + 0.005 * (
            amounts[-1] > 100
        )
        bare = len(columns.filled(self._last)) < max(len(self.header), 2)
        leave_out(
            (lines == lines[-1]) & (lines.size > 3 and bare and is_sum), "the sum of the rows above"
        )
        for index, column in values.items():
            leave_out(np.isnan(column), f"{self.header[index]!r} is not a number", skip_invalid)
        leave_out(amounts < 0, "the amount is negative", skip_invalid)
        if not keep_zeros:
            leave_out(amounts == 0, "the amount is zero")
        years = None
        if self.date is not None:
            each = np.array([year or 0 for year in years_of(self._dates, date_format)])
            years = each[np.concatenate(self._date_codes)]
            leave_out(years == 0, f"{brief(self.header[self.date])} is not a date", skip_invalid)
            years = years[kept]
        elif date_format is not None:
            raise ValueError(
                "date_format was given, but no column holds dates; name it with date_column"
            )
        if invalid:
            raise ValueError(
                f"{'; '.join(invalid)}. Mend the file, or leave such rows out with skip_invalid "
                "(--skip-invalid)"
            )
        if not kept.any():
            raise ValueError(f"column {self.header[self.amount]!r} has no usable amounts")
        others = {name: values[index][kept] for name, index in self.others.items()}
        return Claims(
            amounts[kept], lines[kept], years, self.header[self.amount], others, self.left_out
        )
