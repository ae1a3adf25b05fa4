"""What every kind of file becomes: a few rows to look at, and then whole columns."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tailsum_backends import Array

#: A row's line number, and its cells: text, or the numbers and dates that a typed file holds.
Row = tuple[int, list[Any]]
#: The header and the kind of each column are told from this many rows.
HEAD = 200
#: The day from which spreadsheets count, unless a workbook says that it counts from 1904.
EPOCH = datetime.date(1899, 12, 30)
# Rows at a time: few enough to stay in the cache, and clear of the garbage collector.
_PIECE = 4096


@dataclasses.dataclass(frozen=True)
class Column:
    #: Arrow's text, with no nulls; or a typed file's numbers.
    cells: Any
    #: Where the text stands for a number or a date that was stored as one, and has no locale.
    stored: Array | None = None

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_large_string(self.cells.type))

    @functools.cached_property
    def texts(self) -> Any:
        """As one array."""
        cells = self.cells if self.is_text else self.cells.cast(pa.large_string()).fill_null("")
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells

    def take(self, rows: Array) -> Column:
        # To take from pieces, Arrow first joins them, so that is done only once.
        cells = (self.texts if self.is_text else self.cells) if rows.size else self.cells[:0]
        return Column(cells.take(rows), None if self.stored is None else self.stored[rows])

    def trimmed(self) -> Any:
        return pc.utf8_trim_whitespace(self.texts)

    def is_blank(self) -> Array:
        return as_numpy(pc.binary_length(self.trimmed())) == 0


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows under the header. Columns are by their place, and may be only those asked for."""

    lines: Array
    columns: dict[int, Column]

    def take(self, rows: Array) -> Body:
        return Body(self.lines[rows], {i: own.take(rows) for i, own in self.columns.items()})


@dataclasses.dataclass(frozen=True)
class Table:
    #: The first rows that are not blank.
    head: list[Row]
    #: Takes the first line that is wanted, the header's width, and the columns that are needed.
    body: Callable[[int, int, Collection[int]], Body]
    delimiter: str | None = None
    epoch: datetime.date = EPOCH
    #: The lines that a workbook does not show.
    hidden: Sequence[int] = ()

    @classmethod
    def of_rows(cls, rows: Iterable[Row], **facts: Any) -> Table:
        rest = (row for row in rows if filled(row[1]))
        head = list(itertools.islice(rest, HEAD))

        def body(first: int, width: int, _: Collection[int]) -> Body:
            return gathered((row for row in itertools.chain(head, rest) if row[0] >= first), width)

        return cls(head, body, **facts)


def filled(cells: Iterable[Any]) -> list[Any]:
    return [cell for cell in cells if not isinstance(cell, str) or cell.strip()]


def as_numpy(array: Any) -> Array:
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return array.to_numpy(zero_copy_only=False)


def as_bytes(texts: Any) -> tuple[Array, Array]:
    """Where each cell starts and the last one ends, and all their bytes."""
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    return starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]


def distinct(cells: Any) -> tuple[list[Any], Array]:
    """The different cells in the order of their first rows, and each row's place among them."""
    coded = cells.dictionary_encode()
    return coded.dictionary.to_pylist(), as_numpy(coded.indices)


def text_of(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def gathered(rows: Iterable[Row], width: int) -> Body:
    """Rows as columns. Short ones are filled up with blanks."""
    rows, pieces = iter(rows), []
    while piece := list(itertools.islice(rows, _PIECE)):
        for i, (line, row) in enumerate(piece):
            if len(row) != width:
                if filled(row[width:]):
                    raise ValueError(
                        f"line {line} has {len(row)} fields, but the header has {width}; put "
                        "quotes around a field that holds the delimiter"
                    )
                piece[i] = line, [*row, *[""] * (width - len(row))][:width]
        lines, cells = zip(*piece, strict=True)
        columns = map(_column, zip(*cells, strict=True))
        pieces.append(Body(np.array(lines), dict(enumerate(columns))))
    return joined(pieces, width)


def _column(cells: Sequence[Any]) -> Column:
    if set(map(type, cells)) == {str}:
        return Column(pa.array(cells, pa.large_string()))
    stored = np.array([not isinstance(cell, (str, bool)) for cell in cells])
    return Column(pa.array(map(text_of, cells), pa.large_string()), stored)


def joined(pieces: Sequence[Body], width: int) -> Body:
    def column(own: list[Column]) -> Column:
        parts = (getattr(part.cells, "chunks", [part.cells]) for part in own)
        cells = pa.chunked_array(list(itertools.chain(*parts)), pa.large_string())
        if all(part.stored is None for part in own):
            return Column(cells)
        marks = (np.zeros(len(p.cells), bool) if p.stored is None else p.stored for p in own)
        return Column(cells, np.concatenate(list(marks)))

    lines = np.concatenate([np.zeros(0, int), *(piece.lines for piece in pieces)])
    return Body(lines, {i: column([piece.columns[i] for piece in pieces]) for i in range(width)})
