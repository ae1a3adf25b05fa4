"""Spreadsheets. openpyxl reads xlsx, as it tells errors from blanks; calamine reads the rest."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from tailsum.core.checks import brief, import_extra, suggest
from tailsum.io.listings.amounts import UNCALCULATED, is_number
from tailsum.io.listings.table import EPOCH, HEAD, Row, Table, filled

_ABOUT = re.compile(
    r"(?i)\W*(read\W*me|notes?|about|instructions?|cover|info|legend|disclaimer)\W*"
)
# What is worth a second pass over a sheet's XML.
_UNUSUAL = re.compile(rb"""hidden=["'][1t]|<(\w+:)?f[ >/]""")


class _Page(NamedTuple):
    shown: bool
    rows: Callable[[], Iterator[list[Any]]]


def table(data: bytes, kind: str, sheet: str | None, notes: list[str]) -> Table:
    if kind != "xlsx":
        pages = _other_pages(data, kind)
        sheet = _chosen(pages, sheet, notes)
        return Table.of_rows(_numbered(sheet, pages[sheet]))
    import openpyxl

    with _readable("it is not a readable xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # some writers record a wrong size, which would cut rows off
    pages = {
        page.title: _Page(page.sheet_state == "visible", lambda page=page: map(list, page.values))  # type: ignore[misc]
        for page in book.worksheets
    }
    sheet = _chosen(pages, sheet, notes)
    with _readable(f"its sheet {sheet!r} is damaged"):
        marks = _Marks(zipfile.ZipFile(io.BytesIO(data)).read(book[sheet]._worksheet_path))
    rows = itertools.starmap(marks.marked, _numbered(sheet, pages[sheet]))
    epoch = datetime.date(1904, 1, 1) if book.epoch.year == 1904 else EPOCH
    return Table.of_rows(rows, epoch=epoch, hidden=marks.hidden)


@contextlib.contextmanager
def _readable(problem: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zip, XML and the libraries' errors share no narrower base
        raise ValueError(f"{problem} ({error})") from None


def _other_pages(data: bytes, kind: str) -> dict[str, _Page]:
    calamine = import_extra("python_calamine", "workbooks")
    with _readable(f"it is not a readable {kind} workbook, or it has a password"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def page(sheet: Any) -> _Page:
        def rows() -> Iterator[list[Any]]:
            yield from book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)

        return _Page(sheet.visible == calamine.SheetVisibleEnum.Visible, rows)

    tables = (own for own in book.sheets_metadata if own.typ == calamine.SheetTypeEnum.WorkSheet)
    return {sheet.name: page(sheet) for sheet in tables}


def _numbered(name: str, page: _Page) -> Iterator[Row]:
    with _readable(f"its sheet {name!r} is damaged"):  # it is parsed only as it is read
        for line, row in enumerate(page.rows(), 1):
            yield line, ["" if cell is None else cell for cell in row]


def _chosen(pages: dict[str, _Page], sheet: str | None, notes: list[str]) -> str:
    """Hidden sheets, and those of only words, are passed over if that leaves one."""
    if sheet is not None:
        if sheet not in pages:
            raise ValueError(f"it has no sheet {sheet!r}; {suggest(sheet, pages)}")
        return sheet

    def head(name: str) -> list[Any]:
        rows = (cells for _, row in _numbered(name, pages[name]) if (cells := filled(row)))
        return list(itertools.chain(*itertools.islice(rows, HEAD)))

    heads = {name: cells for name in pages if (cells := head(name))}
    used = list(heads)
    for is_likely in (
        lambda name: pages[name].shown,
        lambda name: not _ABOUT.fullmatch(name),
        lambda name: any(map(is_number, heads[name])),
    ):
        used = list(filter(is_likely, used)) or used
    if len(used) != 1:
        raise ValueError(
            f"it has {len(used)} sheets with data, {brief(used)}; name one with sheet (--sheet)"
        )
    if others := [name for name in heads if name != used[0]]:
        notes.append(f"read the sheet {used[0]!r}, not {brief(others)}; sheet (--sheet) names one")
    return used[0]


class _Marks:
    """What openpyxl does not tell as it streams: hidden rows, and formulas with no stored value."""

    def __init__(self, xml: bytes) -> None:
        self.hidden: list[int] = []
        self._uncalculated: dict[int, list[int]] = {}
        self._line = self._place = 0
        self._tag, self._is_text, self._waiting = "", False, False
        if _UNUSUAL.search(xml):
            parser = expat.ParserCreate(namespace_separator=" ")
            parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
            parser.CharacterDataHandler = self._text
            parser.Parse(xml, True)

    def marked(self, line: int, row: list[Any]) -> Row:
        for place in self._uncalculated.get(line, ()):
            row += [""] * (place - len(row))
            row[place - 1] = UNCALCULATED
        return line, row

    def _start(self, name: str, facts: dict[str, str]) -> None:
        from openpyxl.utils.cell import coordinate_to_tuple

        self._tag = name.rpartition(" ")[2]
        if self._tag == "row":
            self._line, self._place = int(facts.get("r", self._line + 1)), 0
            self.hidden += [self._line] * (facts.get("hidden") in ("1", "true"))
        elif self._tag == "c":
            self._place = coordinate_to_tuple(facts["r"])[1] if "r" in facts else self._place + 1
            self._is_text = facts.get("t") in ("str", "inlineStr")
        elif self._tag == "f":
            self._waiting = not self._is_text  # a formula may well give empty text

    def _text(self, text: str) -> None:
        self._waiting &= self._tag != "v"

    def _end(self, name: str) -> None:
        self._tag = ""
        if self._waiting and name.rpartition(" ")[2] == "c":
            self._uncalculated.setdefault(self._line, []).append(self._place)
            self._waiting = False
