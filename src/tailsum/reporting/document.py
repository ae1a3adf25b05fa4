"""What a report holds, before it is laid out as a page or as a workbook."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from tailsum.core.text import aligned, visible
from tailsum.modeling.intervals import span
from tailsum.results.estimate import Estimate, percent, to_digits, with_error
from tailsum.results.tabular import Cell, Record, Tabular, cell

#: A page shows so many digits, unless years differ too little for that. The workbook has them all.
DIGITS = 4
_UNITS = (1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")


class Figure(NamedTuple):
    value: float
    #: That of the arithmetic or the simulation. NaN if the number is given, and not worked out.
    error: float = math.nan
    #: The interval from the fit.
    low: float = math.nan
    high: float = math.nan
    is_share: bool = False
    digits: int = DIGITS

    @classmethod
    def of(cls, estimate: Estimate | None, i: int = 0, is_share: bool = False) -> Figure:
        value, error = cell(estimate, i) or (math.nan, math.nan)
        return cls(value, error, is_share=is_share)

    def __sub__(self, other: Figure) -> Figure:
        return Figure(self.value - other.value, self.error + other.error)

    def within(self, ends: Sequence[float]) -> Figure:
        return self._replace(low=float(ends[0]), high=float(ends[1]))

    @property
    def _parts(self) -> tuple[str, str]:
        value, error = self.value, self.error
        if not math.isfinite(value):
            return "" if math.isnan(value) else "infinite" if value > 0 else "minus infinity", ""
        if self.is_share:
            return percent(value, error if error > 0 else 0.0), ""
        if math.isnan(error):
            return to_digits(value, 6), ""
        if error == math.inf:
            return to_digits(value, 2), "± unknown"
        value, whole = float(f"{value:.{self.digits}g}"), value
        last = math.floor(math.log10(abs(value))) + 1 - self.digits if value else -9
        if error > 10.0**last:
            shown, _, doubt = with_error(whole, error).partition(" ± ")
            return shown, f"± {doubt}"
        return f"{value:,.{-last}f}" if value and -8 < last < 0 else to_digits(
            value, self.digits
        ), ""

    @property
    def text(self) -> str:
        return self._parts[0]

    @property
    def doubt(self) -> str:
        """Nothing, if the error does not reach the digits that are shown."""
        return self._parts[1]

    @property
    def interval(self) -> str:
        if self.low == self.high:
            return ""
        return span(self.low, self.high, self.is_share).replace("inf", "infinite")

    @property
    def short_interval(self) -> str:
        """With millions as "m", for the small print under a figure."""
        return re.sub(
            r"\d+(,\d{3}){2,}(?![\d.])",
            lambda own: abbreviated(float(own[0].replace(",", ""))),
            self.interval,
        )

    def __str__(self) -> str:
        return f"{self.text} ({self.doubt})".replace("± ", "±\u00a0") if self.doubt else self.text


class Period(str):
    """A row's name on a page, and a number of years in a workbook or a data frame."""

    years: float

    @classmethod
    def of(cls, level: float) -> Period:
        made = cls(f"{years_name(level)} years ({level_name(level)})")
        made.years = float(f"{1 / (1 - level):.10g}")
        return made


Row = Sequence[str | Figure]


@dataclasses.dataclass(frozen=True, repr=False)
class Table(Tabular):
    """Each row starts with its name."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    #: On a page: "figures", "totals" if its last row adds up the rest, "cards" or "facts".
    style: str = "figures"

    def __post_init__(self) -> None:
        """Columns with nothing in them are left out."""
        kept = [
            i
            for i in range(len(self.columns))
            if any(row[i].text if isinstance(row[i], Figure) else row[i] for row in self.rows)  # type: ignore[union-attr]
        ]
        vars(self)["columns"] = [self.columns[i] for i in kept]
        vars(self)["rows"] = [[row[i] for i in kept] for row in self.rows]

    def records(self) -> list[Record]:
        found: list[Record] = [{} for _ in self.rows]
        for name, column in zip(self.columns, zip(*self.rows, strict=True), strict=True):
            ranged = any(isinstance(own, Figure) and not math.isnan(own.low) for own in column)
            for record, own in zip(found, column, strict=True):
                if isinstance(own, str):
                    record[name] = own.years if isinstance(own, Period) else own
                    continue
                record[name] = own.value if math.isnan(own.error) else Cell(own.value, own.error)
                record |= {f"{name}_low": own.low, f"{name}_high": own.high} if ranged else {}
        return found

    def __repr__(self) -> str:
        rows = [[visible(str(own)) for own in row] for row in (self.columns, *self.rows)]
        return "\n".join(aligned(rows) + self.notes())

    def notes(self) -> list[str]:
        return [self.note] if self.note else []


class Chart(NamedTuple):
    title: str
    caption: str
    draw: Callable[[Any], None]
    #: In inches, for a width of 3.7.
    height: float = 2.7


class Listing(NamedTuple):
    """Text that is shown as it is, and perhaps the whole file that it stands for."""

    title: str
    text: str
    file: str = ""
    data: bytes = b""


class Section(NamedTuple):
    title: str
    #: A string is a paragraph, and a tuple holds charts side by side.
    blocks: list[str | tuple[Chart, ...] | Table | Listing]


class Document(NamedTuple):
    title: str
    subtitle: str
    sections: list[Section]
    warnings: list[str]

    def tables(self) -> dict[str, Table]:
        """By title, with a number after any that is taken."""
        found: dict[str, Table] = {}
        for table in (x for own in self.sections for x in own.blocks if isinstance(x, Table)):
            name = table.title + f" ({len(found) + 1})" * (table.title in found)
            found[name] = table
        return found


def abbreviated(amount: float) -> str:
    size, unit = next((own for own in _UNITS if own[0] <= abs(amount) < 1e15), (1, ""))
    return to_digits(amount / size, 10) + unit


def level_name(p: float) -> str:
    return f"{100 * p:.12f}".rstrip("0").removesuffix(".") + "%"


def years_name(p: float) -> str:
    """The return period of a level."""
    return to_digits(1 / (1 - p), 5)


def the(*sides: str) -> str:
    """To start a sentence about some figure of these sides."""
    return "The" if sides == ("total",) else f"The {listed(sides)}"


def listed(items: Sequence[str], most: int = 12) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
