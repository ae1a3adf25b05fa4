"""Rows of cells from CSV, TSV, xlsx and Parquet files, told apart by their content."""

from __future__ import annotations

import collections
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tailsum.core.checks import brief, import_extra, suggest
from tailsum.io.amounts import is_number
from tailsum.io.text import find_encoding

LARGEST_FILE = 2**31
#: A row's line number, and its cells: text, or the numbers and dates that a typed file holds.
Row = tuple[int, list[Any]]


def read_rows(
    path: Path, notes: list[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> tuple[Iterator[Row], str | None]:
    """The rows, and the delimiter of a text file with several columns."""
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise ValueError(f"it is {size / 1e9:.1f} GB, and the limit is 2 GiB; keep fewer columns")
    data = path.read_bytes()
    kind = {b"PK\x03\x04": "xlsx", b"PAR1": "Parquet", b"\xd0\xcf\x11\xe0": "xls"}.get(
        data[:4], "text"
    )
    for name, value, home in (
        ("encoding", encoding, "text"),
        ("delimiter", delimiter, "text"),
        ("sheet", sheet, "xlsx"),
    ):
        if value is not None and kind != home:
            raise ValueError(f"{name} is for {home} files, and this is {kind}; leave it out")
    if kind == "xls":
        raise ValueError(
            "it is an old or password-protected workbook; save it as plain xlsx or CSV"
        )
    if kind != "text":
        return (_workbook(data, sheet) if kind == "xlsx" else _parquet(data)), None
    text = io.TextIOWrapper(io.BytesIO(data), find_encoding(data, encoding, notes), newline="")
    head, skipped = list(itertools.islice(text, 200)), 0
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        delimiter, head, skipped = delimiter or declared[1], head[1:], 1
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter or "", delimiter) or _delimiter(head)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character or 'tab', got {delimiter!r}")
    return _delimited(itertools.chain(head, text), delimiter, skipped), delimiter


def _reader(lines: Any, delimiter: str | None, strict: bool = False) -> Any:
    # With one column, a character that text never holds stands for the delimiter.
    return csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=strict)


def _delimiter(lines: list[str]) -> str | None:
    for delimiter in "\t;|,":
        try:
            rows = [row for row in _reader(lines, delimiter) if any(map(str.strip, row))]
        except csv.Error:
            continue
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        if delimiter == "," and all(
            is_number(line.strip()) for line in lines[-min(len(rows) - 1, 50) :] if line.strip()
        ):
            # Each line is one number, so the commas part columns only if a header says so.
            width = collections.Counter(map(len, rows)).most_common(1)[0][0]
            titles = [row for row in rows if not any(map(is_number, row))]
            if not titles:
                raise ValueError(
                    "it has no header, so its commas could part columns or be in numbers; add one, "
                    "or give delimiter (--delimiter) as ',' for the first or ';' for the second"
                )
            if len(titles[-1]) != width:
                return None
        return delimiter
    return None


def _delimited(lines: Iterator[str], delimiter: str | None, skipped: int) -> Iterator[Row]:
    reader, line = _reader(lines, delimiter, strict=True), 0
    try:
        for row in reader:
            yield skipped + line + 1, row
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {skipped + line + 1} has a broken quoted field ({error})") from None


def _workbook(data: bytes, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > LARGEST_FILE
        ):
            raise ValueError("it unpacks to more than the limit of 2 GiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # zip, XML and openpyxl errors share no narrower base
        raise ValueError(f"it is not a readable xlsx workbook ({error})") from None
    pages = {page.title: page for page in book.worksheets}
    for page in pages.values():
        page.reset_dimensions()  # some writers record a wrong size, which would cut rows off
    if sheet is None:
        used = [name for name, page in pages.items() if any(map(_has_cell, _cells(page)))]
        if len(used) != 1:
            raise ValueError(
                f"it has {len(used)} sheets with data, {brief(used)}; name one with sheet (--sheet)"
            )
        sheet = used[0]
    if sheet not in pages:
        raise ValueError(f"it has no sheet {sheet!r}; {suggest(sheet, pages)}")
    yield from enumerate(_cells(pages[sheet]), 1)


def _has_cell(row: list[Any]) -> bool:
    return any(cell != "" for cell in row)


def _cells(page: Any) -> Iterator[list[Any]]:
    try:
        for row in page.values:
            yield ["" if cell is None else cell for cell in row]
    except Exception as error:  # a sheet is parsed only as it is read
        raise ValueError(f"its sheet {page.title!r} is damaged ({error})") from None


def _parquet(data: bytes) -> Iterator[Row]:
    """The header is row 0."""
    parquet, line = import_extra("pyarrow.parquet", "parquet"), itertools.count(1)
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        yield 0, list(file.schema_arrow.names)
        for batch in file.iter_batches():
            columns = [
                ["" if cell is None else cell for cell in column.to_pylist()]
                for column in batch.columns
            ]
            for row in zip(*columns, strict=True):
                yield next(line), list(row)
    except Exception as error:  # Arrow's errors share no narrower base
        raise ValueError(f"it is not a readable Parquet file ({error})") from None
