"""What prints as a table also gives a data frame, and shows as a table in a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import import_extra
from tailsum.core.public import public
from tailsum.results.estimate import Estimate, short, with_error

#: By column: text, a number, a `Cell`, or None for nothing.
Record = dict[str, Any]
_MOST_SHOWN = 200


class Cell(NamedTuple):
    value: float
    error: float


def cell(figure: Estimate | None, i: int = 0) -> Cell | None:
    """Its figure at this place, or its only one."""
    if figure is None:
        return None
    values, errors = np.ravel(figure), np.ravel(Estimate(figure.error, 0, "", ""))
    i = i if values.size > 1 else 0
    return Cell(float(values[i]), float(errors[i]))


def as_records(columns: Mapping[str, Iterable[Any] | None]) -> list[Record]:
    given = {name: own for name, own in columns.items() if own is not None}
    return [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]


class Tabular:
    def records(self) -> list[Record]:
        raise NotImplementedError

    @public
    def to_frame(self) -> Any:
        """The table as a pandas DataFrame, with every number in full.

        Returns
        -------
        pandas.DataFrame
            A figure that has an error is followed by a column of those, whose name ends in
            "_error".

        Examples
        --------
        >>> model = ts.Compound(ts.Poisson(2), ts.Lomax(2, 10))
        >>> list(ts.price(model, ts.XL(20, 10)).to_frame())[:3]
        ['layer', 'expected_loss', 'expected_loss_error']
        """
        rows, columns = self.records(), dict[str, list[Any]]()
        for name in _names(rows):
            own = [math.nan if row.get(name) is None else row[name] for row in rows]
            columns[name] = [x.value if isinstance(x, Cell) else x for x in own]
            if any(isinstance(x, Cell) for x in own):
                columns[f"{name}_error"] = [getattr(x, "error", math.nan) for x in own]
        return import_extra("pandas", "pandas").DataFrame(columns)

    def _repr_html_(self) -> str:
        rows = self.records()
        names, hidden = _names(rows), len(rows) - _MOST_SHOWN
        head = "".join(f"<th>{html.escape(name.replace('_', ' '))}</th>" for name in names)
        body = "".join(
            f"<tr>{''.join(f'<td>{html.escape(_text(row.get(name)))}</td>' for name in names)}</tr>"
            for row in rows[:_MOST_SHOWN]
        )
        notes = [*self.notes(), *[f"to_frame() has {hidden:,} more rows."] * (hidden > 0)]
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        # A notebook would take the text between two dollar signs for a formula.
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{below}</div>'

    def notes(self) -> list[str]:
        """What must be read with the table."""
        return []


def _names(rows: list[Record]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name, x in row.items() if x is not None))


def _text(value: Any) -> str:
    if isinstance(value, Cell):
        return "" if math.isnan(value.value) else with_error(*value)
    if isinstance(value, (float, np.floating)):
        return "" if math.isnan(value) else short(float(value))
    return "" if value is None else str(value)
