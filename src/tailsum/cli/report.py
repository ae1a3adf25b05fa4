"""Write a report on a model: one HTML page, or its tables as an Excel workbook."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import Any

from tailsum.cli import intervals
from tailsum.cli.arguments import add_shared, levels_of, period_list, whole
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.reporting import checked_output, report
from tailsum.results.tabular import Cell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file, in TOML")
    add(
        "--output",
        "-o",
        action="append",
        metavar="FILE",
        help="an .html page or an .xlsx workbook; repeat it for both (default: MODEL.html)",
    )
    add_shared(parser, "0.995", "1e-4 for most models")
    add(
        "--return-periods",
        type=period_list,
        nargs="+",
        action="extend",
        metavar="YEARS",
        help="lead with the AEP and OEP of these",
    )
    add("--title", help="the report's heading")
    add("--unit", help='what the amounts are in, such as "EUR millions"')
    add("--years", type=whole, default=DEFAULT_YEARS, help="for what is simulated (default: 1e6)")
    add("--seed", type=whole, help="default: a fresh one, which the report states")
    intervals.add_arguments(parser)


def act(options: argparse.Namespace) -> dict[str, Any]:
    outputs = options.output or [f"{Path(options.model).stem}.html"]
    periods = [own for group in options.return_periods or () for own in group]
    made = report(
        options.model,
        [checked_output("--output", name) for name in outputs],
        levels=options.levels and levels_of(options),
        return_periods=periods or None,
        intervals=not options.no_intervals,
        **{
            name: getattr(options, name)
            for name in ("title", "unit", "predictive", "rtol", "years", "seed", "backend")
        },
    )
    lines = [line for text in made.headline for line in (*textwrap.wrap(text, 100), "")]
    tables = {
        title: [
            {key: own._asdict() if isinstance(own, Cell) else own for key, own in row.items()}
            for row in table.records()
        ]
        for title, table in made.tables.items()
    }
    text = [*lines, *(f"Wrote {name}" for name in outputs)]
    return {"text": text, "files": outputs, "tables": tables}
