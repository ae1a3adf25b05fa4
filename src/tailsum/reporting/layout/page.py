"""A report as one HTML page, which needs no other file."""

from __future__ import annotations

import base64
import itertools
from typing import Any, NamedTuple

from tailsum.core.text import visible
from tailsum.reporting.document import Chart, Document, Figure, Listing, Table
from tailsum.reporting.layout.charts import as_svg

# In ems: a digit of a wide font, a cell's padding, and the most that is legible across A4.
_DIGIT, _PADDING, _WIDEST = 0.64, 1.0, 64
_LONGEST_NAME, _SHORT_NAME = 24, 14


class _Size(NamedTuple):
    """Widths in ems, by which the page shrinks a table's letters to fit."""

    kind: str
    names: float
    cell: float
    whole: float


def _measured(table: Table) -> _Size:
    def width(own: str | Figure) -> int:
        words = own.split() if isinstance(own, str) else [own.text, *own.short_interval.split()]
        return max(map(len, [*words, "" if isinstance(own, str) else own.doubt[:20]]))

    columns = list(zip(table.columns, *table.rows, strict=True))
    cells = [max(_DIGIT * max(map(width, own)) + _PADDING, 4) for own in columns[1:]]
    longest = max(len(str(row[0])) for row in table.rows)
    is_roomy = sum(cells) + _DIGIT * _LONGEST_NAME < 0.9 * _WIDEST
    names = _DIGIT * min(longest, _LONGEST_NAME if is_roomy else _SHORT_NAME) + _PADDING / 2
    whole = names + sum(cells) + 1
    kind = "narrow" if len(columns) < 3 else "wide stacked" if whole > _WIDEST else "wide"
    return _Size(kind, *(round(own, 1) for own in (names, max(cells, default=0), whole)))


def as_page(document: Document) -> str:
    import jinja2
    from markupsafe import Markup

    def shown(value: Any) -> Any:
        if isinstance(value, Markup) or not isinstance(value, str):
            return value
        return "\n".join(map(visible, value.replace("\t", "  ").splitlines()))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        finalize=shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    numbers = itertools.count()

    def svg(chart: Chart) -> Markup:
        return Markup(as_svg(chart, str(next(numbers))))

    environment.filters |= {"svg": svg, "measured": _measured}
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    for kind in (Figure, Table, Listing):
        environment.tests[kind.__name__.lower()] = lambda own, kind=kind: isinstance(own, kind)
    return environment.get_template("page.html").render(document=document)
