"""CSV, TSV and their like.

Arrow reads each piece of the file that has one whole row on each line. It can give no line numbers
for any other piece, so Python's own reader takes those.
"""

from __future__ import annotations

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from tailsum.io.listings.amounts import is_number
from tailsum.io.listings.table import HEAD, Body, Column, Row, Table, filled, gathered, joined
from tailsum.io.text import find_encoding

_PIECE_BYTES = 2**23
# With one column, a character that text never holds stands for the delimiter.
_NO_DELIMITER = "\x1f"
_LINE_END = re.compile(rb"\r\n|\r|\n")


class _OpenQuote(ValueError):
    """The lines end inside a quoted field."""


def table(data: bytes, encoding: str | None, delimiter: str | None, notes: list[str]) -> Table:
    encoding = find_encoding(data, encoding, notes)
    if codecs.lookup(encoding).name != "utf-8":
        data = data.decode(encoding).encode(errors="replace")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    lines, skipped = list(itertools.islice(_lines(data), HEAD)), 0
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines, skipped = delimiter or declared[1], lines[1:], 1
    words = {"tab": "\t", r"\t": "\t", "space": " "}
    delimiter = words.get(delimiter or "", delimiter) or _delimiter(lines)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, 'tab' or 'space', got {delimiter!r}")
    rows = _rows(itertools.islice(_lines(data), skipped, None), delimiter, skipped + 1)
    head = list(itertools.islice((row for row in rows if filled(row[1])), HEAD))

    def body(first: int, width: int, _: Collection[int]) -> Body:
        ends = itertools.islice(_LINE_END.finditer(data), first - 1)
        passed = [0, *(found.end() for found in ends)]
        start = passed[-1] if len(passed) == first else len(data)
        return joined(list(_pieces(data, start, first, delimiter, width)), width)

    return Table(head, body, delimiter)


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _reader(lines: Iterable[str], delimiter: str | None, strict: bool = False) -> Any:
    mark = delimiter or _NO_DELIMITER
    return csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=strict)


def _delimiter(lines: list[str]) -> str | None:
    tried = {}
    for delimiter in "\t;|,":
        try:
            tried[delimiter] = [row for row in _reader(lines, delimiter) if filled(row)]
        except csv.Error:
            continue
    # One that is only inside quoted text leaves the quotes in the middle of its fields.
    strays = {mark: sum('"' in "".join(row) for row in rows) for mark, rows in tried.items()}
    for delimiter in sorted(tried, key=strays.__getitem__):
        rows = tried[delimiter]
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        if delimiter == "," and _are_numbers(lines[-min(len(rows) - 1, 50) :]):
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
    return " " if _is_spaced(lines) else None


def _are_numbers(lines: list[str]) -> bool:
    return all(is_number(line.strip()) for line in lines if line.strip())


def _is_spaced(lines: list[str]) -> bool:
    """Whether spaces part its columns, as in R's tables, whose header may lack the first."""
    try:
        widths = [len(row) for row in _reader(map(str.strip, lines), " ") if row]
    except csv.Error:
        return False
    if len(set(widths[1:])) != 1 or widths[1] < 2 or widths[1] - widths[0] not in (0, 1):
        return False
    return not any(is_number(line.strip()) for line in lines[1:])


def _rows(lines: Iterator[str], delimiter: str | None, line: int) -> Iterator[Row]:
    """A quote inside a quoted field is let pass, unless it could swallow the next line."""
    seen: list[str] = []

    def noted() -> Iterator[str]:
        for text in lines:
            seen.append(text)
            yield text

    reader = _reader(noted(), delimiter, strict=True)
    while True:
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if len(seen) > 1 or seen[0].count('"') % 2 or "expected after" not in str(error):
                kind = _OpenQuote if "end of data" in str(error) else ValueError
                raise kind(f"line {line} has a broken quoted field ({error})") from None
            row = next(_reader(seen, delimiter))
        yield line, row
        line += len(seen)
        seen.clear()


def _pieces(data: bytes, start: int, line: int, mark: str | None, width: int) -> Iterator[Body]:
    size = _PIECE_BYTES
    while start < len(data):
        end = data.find(b"\n", start + size) + 1 or len(data)
        piece = data[start:end]
        count = piece.count(b"\n") + (not piece.endswith((b"\n", b"\r")))
        if b"\r" in piece:
            count += piece.count(b"\r") - piece.count(b"\r\n")
        try:
            regular = _by_arrow(piece, line, count, mark or _NO_DELIMITER, width)
            yield regular or gathered(_rows(_lines(piece), mark, line), width)
        except _OpenQuote:
            if end == len(data):
                raise
            size += _PIECE_BYTES // 7  # the piece was cut inside a field
        else:
            start, line, size = end, line + count, _PIECE_BYTES


def _by_arrow(piece: bytes, line: int, count: int, mark: str, width: int) -> Body | None:
    """None unless each of its `count` lines is a row, and Python would read it alike."""
    last = piece[piece.rfind(b"\n", 0, -1) + 1 :]
    if not mark.isascii() or mark in " \0" or last.count(b'"') % 2:
        return None
    if b' "' in piece and re.search(rb'(?:^|[\n%s]) +"' % re.escape(mark.encode()), piece):
        return None
    names = list(map(str, range(width)))
    try:
        found = pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=mark, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowException:
        return None
    if found.num_rows != count:
        return None
    return Body(np.arange(line, line + count), dict(enumerate(map(Column, found.columns))))
