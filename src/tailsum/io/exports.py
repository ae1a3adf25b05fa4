"""Tables for other programs: CSV and Parquet."""

from __future__ import annotations

import csv
import io
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tailsum.core.checks import brief, move
from tailsum.core.files import replacing
from tailsum.core.progress import watched
from tailsum.engines.simulation.runs import Block, on_host
from tailsum.results.grid import Grid
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum.results.years import KeptYears, Years
from tailsum_backends import Array, host

_ROWS = 2**16
# A spreadsheet reads a cell that starts with one of these as a formula.
_FORMULA = tuple("=+-@＝＋－＠")
#: The columns' names, and the columns of one group of rows after another.
Table = tuple[list[str], Iterator[list[Array]]]


@watched("exporting")
def export(source: Years | ReinsuredYears | Grid, path: str | os.PathLike[str]) -> None:
    """Write a result as a table for other programs, in bounded memory.

    In CSV, a name that a spreadsheet would take for a formula gets an apostrophe in front.

    Parameters
    ----------
    source : simulated years, Grid or quantile table
        Years get a row each, with a column for each line or side of a treaty. A grid or a quantile
        table gets the columns "level", "survival" and "quantile".
    path : str or path
        The file to write, which must end in .csv or .parquet.

    Examples
    --------
    >>> grid = ts.fft(ts.Compound(ts.Poisson(2), ts.Gamma(2, 500)), rtol=1e-3)
    >>> ts.export(grid, "grid.csv")
    >>> with open("grid.csv") as file:
    ...     print(file.readline().strip())
    "level","survival","quantile"
    """
    write = writer_for(Path(path))
    if isinstance(source, Grid):
        survival = move(source.survival, host)
        columns = [1 - survival, survival, move(source.points, host)]
        table: Table = ["level", "survival", "quantile"], iter([columns])
    elif isinstance(source, (Years, ReinsuredYears)):
        table = _numbered(*_years(source))
    else:
        raise TypeError(f"export takes years, a grid or a quantile table, got {brief(source)}")
    with replacing(Path(path)) as file:
        write(file, *table)


def writer_for(path: Path) -> Any:
    if path.suffix.lower() == ".parquet":
        return _parquet
    if path.suffix.lower() != ".csv":
        raise ValueError(f"an export must end in .csv or .parquet, got {str(path)!r}")
    return _csv


def _years(sample: Years | ReinsuredYears) -> Table:
    if isinstance(sample, ReinsuredYears):
        layers = [f"layer_{i + 1}" for i in range(len(sample.layers))]
        premiums = [f"{layer}_reinstatement_premium" for layer in layers]
        names = ["gross", "ceded", "net", *layers, *premiums]
        names += ["largest"] * (sample.treaty.drawn_by_claim and not sample.gross.run.split)
        if isinstance(sample.gross, KeptYears):
            return names, _slices(list(map(sample.row, range(len(names)))))
        return names, sample.gross.run.map(_rows, range(len(names)))
    if lines := list(sample.model.line_names):
        groups = sample.run.map(on_host, f"lines {sample.run.row_of(sample.model)}")
        return [_unused("total", lines), *lines], ([sum(rows), *rows] for rows in groups)
    if isinstance(sample, KeptYears):
        return ["total"], _slices([sample.values])
    return ["total"], sample.run.map(_rows, [sample.row])  # type: ignore[attr-defined]


def _rows(block: Block, rows: list[int]) -> list[Array]:
    return [on_host(block, row) for row in rows]


def _slices(columns: list[Array]) -> Iterator[list[Array]]:
    size = columns[0].shape[0]
    for start in range(0, size, _ROWS):
        yield [move(column[start : min(start + _ROWS, size)], host) for column in columns]


def _numbered(names: list[str], groups: Iterator[list[Array]]) -> Table:
    def numbered() -> Iterator[list[Array]]:
        done = 0
        for columns in itertools.chain.from_iterable(map(_slices, groups)):
            yield [np.arange(done, done := done + columns[0].size), *columns]

    return [_unused("year", names), *names], numbered()


def _unused(name: str, taken: list[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _csv(file: BinaryIO, names: list[str], groups: Iterator[list[Array]]) -> None:
    # Spreadsheets need the mark to know UTF-8. Quotes keep a name whole whatever their separator.
    mark = "" if all(map(str.isascii, names)) else "\ufeff"
    text, header = io.StringIO(), ("'" * n.lstrip().startswith(_FORMULA) + n for n in names)
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(header)
    file.write((mark + text.getvalue()).encode())
    for columns in groups:
        rows = zip(*(map(repr, column.tolist()) for column in columns), strict=True)
        file.write("".join(f"{','.join(row)}\n" for row in rows).encode())


def _parquet(file: BinaryIO, names: list[str], groups: Iterator[list[Array]]) -> None:
    import pyarrow
    import pyarrow.parquet

    tables = (pyarrow.table(columns, names=names) for columns in groups)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
