"""Parquet files, of which only the columns that are needed are read."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from tailsum.io.listings.table import HEAD, Body, Column, Table, as_numpy

# pandas stores a period as a count from 1970. By its frequency: NumPy's unit, and how many of them.
_PERIODS = {"Y": ("Y", 1), "A": ("Y", 1), "Q": ("M", 3), "M": ("M", 1), "D": ("D", 1)}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905


@contextlib.contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Arrow's errors share no narrower base
        raise ValueError(f"it is not a readable Parquet file ({error})") from None


def table(data: bytes) -> Table:
    """The header is line 0."""
    with _readable():
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        fields = list(file.schema_arrow)
        plain = [i for i, field in enumerate(fields) if not pa.types.is_nested(field.type)]
        first = next(file.iter_batches(HEAD, columns=[fields[i].name for i in plain]), None)
        rows: list[list[Any]] = [[""] * len(fields) for _ in range(first.num_rows if first else 0)]
        for i, cells in zip(plain, first.columns if first else (), strict=False):
            with contextlib.suppress(pa.ArrowException):  # it may well not be needed
                for row, cell in zip(
                    rows, _column(fields[i], cells).cells.to_pylist(), strict=True
                ):
                    row[i] = "" if cell is None else cell

    def body(first: int, width: int, needed: Collection[int]) -> Body:
        with _readable():
            found = file.read([fields[i].name for i in needed]).columns
            columns = {i: _column(fields[i], own) for i, own in zip(needed, found, strict=True)}
        return Body(np.arange(1, len(found[0]) + 1), columns)

    return Table([(0, [field.name for field in fields]), *enumerate(rows, 1)], body)


def _column(field: Any, cells: Any) -> Column:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells, kind = getattr(cells, "storage", cells), pa.types
    if frequency := _frequency(field):
        cells = _periods(cells, frequency)
    elif kind.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if kind.is_timestamp(cells.type):
        cells = (
            pc.local_timestamp(cells).cast(pa.date32())
            if cells.type.tz
            else cells.cast(pa.date32())
        )
    if kind.is_integer(cells.type) or kind.is_floating(cells.type):
        return Column(cells)
    stored = kind.is_temporal(cells.type) or kind.is_decimal(cells.type) or bool(frequency)
    return Column(cells.cast(pa.large_string()).fill_null(""), np.full(len(cells), stored))


def _frequency(field: Any) -> str | None:
    """That of a column of pandas periods. Arrow knows their type only if pandas has told it."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
    return field.type.freq if getattr(field.type, "extension_name", "") == "pandas.period" else None


def _periods(counts: Any, frequency: str) -> Any:
    """The day on which each starts, or for a year, pandas' own number for it."""
    letter, _, end = frequency.partition("-")
    values = as_numpy(counts.fill_null(0))
    if letter == "W":
        day = "MON TUE WED THU FRI SAT SUN".split().index(end)  # noqa: SIM905
        starts = (7 * values - 16 + day).astype("datetime64[D]")
    elif letter in _PERIODS:
        unit, length = _PERIODS[letter]
        early = 11 - _MONTHS.index(end) if letter == "Q" else 0
        starts = (length * values - early).astype(f"datetime64[{unit}]")
    else:
        raise pa.ArrowInvalid(f"periods of {frequency!r} are not read; store them as dates")
    missing = as_numpy(counts.is_null())
    if starts.dtype == "datetime64[Y]":
        return pa.array(values + 1970, mask=missing)
    return pa.array(starts.astype("datetime64[D]"), mask=missing)
