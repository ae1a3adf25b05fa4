"""A report's tables as an Excel workbook, with every number in full."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from tailsum.core.text import visible
from tailsum.reporting.document import DIGITS, Document, Figure, Listing, Period, Table

# Excel's own limits.
_LONGEST_TEXT, _LONGEST_NAME = 32_767, 31
_WIDEST = 100
_EXTRAS = {"error": "error", "low": "95% low", "high": "95% high"}


def write_workbook(document: Document, file: BinaryIO) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    book.properties.title, book.properties.creator = visible(document.title), "tailsum"
    listings = [x for own in document.sections for x in own.blocks if isinstance(x, Listing)]
    texts = [
        Table(own.title, ["Line"], [[line] for line in own.text.splitlines()]) for own in listings
    ]
    for table in (*document.tables().values(), *texts):
        sheet = book.create_sheet(_sheet_name(table.title, book.sheetnames))
        _fill(sheet, table, [f"{document.title}. {document.subtitle}", *table.notes()])
    book.save(file)


def _sheet_name(title: str, taken: list[str]) -> str:
    name = re.sub(r"[\\/*?:\[\]]", " ", visible(title))[:_LONGEST_NAME].strip("' ")
    if name.lower() in map(str.lower, taken):
        return f"{name[: _LONGEST_NAME - 6]} {len(taken) + 1}"
    return name


def _columns(table: Table) -> Iterator[tuple[str, list[Any], bool]]:
    """Each one's title and cells, and whether they are shares."""
    for name, cells in zip(table.columns, zip(*table.rows, strict=True), strict=True):
        if not isinstance(first := cells[0], Figure):
            yield name, [own.years if isinstance(own, Period) else own for own in cells], False
            continue
        yield name, [own.value for own in cells], first.is_share
        for key, title in _EXTRAS.items():
            if any((x := getattr(own, key)) and not math.isnan(x) for own in cells):
                yield f"{name}, {title}", [getattr(own, key) for own in cells], first.is_share


def _fill(sheet: Any, table: Table, notes: list[str]) -> None:
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    for j, (title, values, shares) in enumerate(_columns(table), 1):
        is_text = isinstance(values[0], str)
        align = Alignment("left" if is_text else "right", "top", wrap_text=True)
        for i, value in enumerate([title, *values], 1):
            _put(cell := sheet.cell(i, j), value, shares)
            cell.alignment = align
        sheet.cell(1, j).font = Font(bold=True)
        width = max(map(len, [title, *values])) + 2 if is_text else 18
        sheet.column_dimensions[get_column_letter(j)].width = min(width, _WIDEST)
    for i, note in enumerate(notes, len(table.rows) + 3):
        _put(cell := sheet.cell(i, 1), note)
        cell.font = Font(italic=True)
    sheet.freeze_panes = "A2"


def _put(cell: Any, value: str | float, is_share: bool = False) -> None:
    if not isinstance(value, str) and math.isinf(value):  # a cell holds no such number
        value = Figure(value).text
    if value == "":
        return
    if isinstance(value, str):
        cell.value = visible(value.replace("\t", "  "))[:_LONGEST_TEXT]
        # Otherwise a name that starts with "=" would be a formula, now or once it is edited.
        cell.data_type, cell.quotePrefix = "s", value.startswith(tuple("=+-@"))
    elif not math.isnan(value):
        cell.value, size = float(value), abs(value) * (100.0 if is_share else 1.0)
        places = max(DIGITS - 1 - math.floor(math.log10(size)), 0) if size else 0
        places = 0 if size.is_integer() else places
        plain = "#,##0" + f".{'0' * places}" * bool(places) + "%" * is_share
        cell.number_format = plain if places < 10 and size < 1e15 else "0.0E+00"
