"""Columns of amounts from a CSV file."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tailsum._checks import brief, suggest
from tailsum.io.text import read_text
from tailsum_backends import Array

_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def read_columns(path: Path, names: Sequence[str | None]) -> list[Array]:
    """The named columns of a comma-separated file with a header. None names the only column."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), strict=True)
    try:
        rows = ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
        header = [name.strip() for name in next(rows, (0, []))[1]]
        if not header:
            raise ValueError("it is empty")
        indices = [_index(header, name) for name in names]
        table = [_amounts(line, row, header, indices) for line, row in rows]
        if not table:
            raise ValueError("it has a header but no rows")
    except csv.Error as error:
        raise ValueError(f"{path}: line {reader.line_num} is not valid CSV: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return list(np.array(table).T)


def _index(header: list[str], name: str | None) -> int:
    if name is None:
        if len(header) > 1:
            raise ValueError(f"it has several columns, {brief(header)}; say which with `column`")
        if _NUMBER.fullmatch(header[0]):
            raise ValueError(f"its first line is the number {header[0]}; add a header above it")
        return 0
    found = [i for i, title in enumerate(header) if title.casefold() == name.casefold()]
    if len(found) > 1:
        raise ValueError(f"it has {len(found)} columns named {name!r}; rename all but one")
    if not found:
        if len(header) == 1 and re.search("[;\t|]", header[0]):
            raise ValueError(
                f"its header {brief(header[0])} has no commas; save it comma-separated"
            )
        raise ValueError(f"its first line has no column {name!r}; {suggest(name, header)}")
    return found[0]


def _amounts(line: int, row: list[str], header: list[str], indices: list[int]) -> list[float]:
    if len(row) != len(header):
        raise ValueError(f"line {line} has {len(row)} fields, but the header has {len(header)}")
    for index in indices:
        if not _NUMBER.fullmatch(row[index].strip()):
            raise ValueError(
                f"line {line}: {header[index]!r} must be zero or more, written like 1234.5, "
                f"got {brief(row[index])}"
            )
    return [float(row[index]) for index in indices]
