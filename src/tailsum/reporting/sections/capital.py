"""A portfolio's capital, by line."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum.core.text import visible
from tailsum.reporting.document import Chart, Figure, Row, Section, Table, level_name
from tailsum.reporting.figures import Figures
from tailsum.reporting.layout.charts import GRAY, MAIN, label_axes
from tailsum.results.capital import Capital

_MOST_BARS, _LONGEST_NAME = 12, 22
_TITLES = {"mean": "Average year", "quantile": "VaR alone", "TVaR": "TVaR alone"}


def capital(figures: Figures) -> Section | None:
    if (table := figures.capital) is None:
        return None
    levels, tail = np.ravel(table.levels).tolist(), figures.tails[figures.subject.lead]
    first = levels.index(0.995) if 0.995 in levels else 0
    p, blocks = levels[first], list[Any]()
    if math.isfinite(tail.mean.value):
        needed = Figure.of(table.quantile, first) - tail.mean
        blocks.append(
            f"The capital for unexpected loss is {needed}. That is the VaR at {level_name(p)} "
            "less the average year"
            + ", as in a solvency capital requirement (SCR)" * (p == 0.995)
            + "."
        )
    if (benefit := Figure.of(table.quantile_benefit, first)).value > benefit.error:
        blocks.append(
            "The lines do not all have their worst years together, so the VaR of the whole is "
            f"{benefit} less than the sum of their own."
        )
    if all(np.isfinite(np.ravel(own.value)[0]) for own in table.tvar_alone.values()):
        blocks.append(_charts(table, first, p))
    blocks += [_table(table, i, p) for i, p in enumerate(levels)]
    side = figures.subject.lead
    return Section("Capital by line" + f", {side}" * (side != "total"), blocks)


def _table(table: Capital, i: int, p: float) -> Table:
    titles, lines, benefits, totals = zip(*table.columns(), strict=True)
    rows: list[Row] = [
        [name, *(Figure.of(own[name], i) for own in lines)] for name in table.allocation
    ]
    rows.append(["Less diversification", *(Figure.of(own, i) for own in benefits)])
    rows.append(["All lines", *(Figure.of(own, i) for own in totals)])
    columns = [
        _TITLES.get(own, own.replace("share", "Share").replace("quantile", "VaR")) for own in titles
    ]
    note = (
        "A line's share is its average loss in the years that make the VaR or the TVaR of the "
        "whole, so the shares add up to that."
    )
    return Table(f"Capital at {level_name(p)}", ["Line", *columns], rows, note, "totals")


def _charts(table: Capital, first: int, p: float) -> tuple[Chart, Chart]:
    """For a table whose figures are all finite."""
    above = table.above_mean()
    shares, alone, means = (
        {name: Figure.of(own, first).value for name, own in (column or {}).items()}
        for column in (above.allocation, above.tvar_alone, table.mean_alone)
    )
    names = sorted(shares, key=lambda name: -shares[name])[:_MOST_BARS]
    labels = [
        own if len(own) <= _LONGEST_NAME else own[: _LONGEST_NAME - 1] + "…"
        for own in map(visible, names)
    ]

    def bars(*series: tuple[str, dict[str, float], str]) -> Callable[[Any], None]:
        def draw(ax: Any) -> None:
            y, width = np.arange(len(names)), 0.76 / len(series)
            for i, (label, own, color) in enumerate(series):
                middles = y + (i - (len(series) - 1) / 2) * width
                ax.barh(middles, [own[name] for name in names], width, color=color, label=label)
            label_axes(ax, "Amount", "")
            ax.set_yticks(y, labels)
            ax.set_ylim(len(names) - 0.4, -0.6)
            ax.grid(False, axis="y")
            ax.figure.legend(loc="outside upper right", ncols=2)

        return draw

    caption = (
        f"Capital here is the TVaR at {level_name(p)}, less the average year. A line whose share "
        "is well below its own need gains the most from diversification."
    )
    some = (
        f" These are the {len(names)} largest of {len(shares):,} lines, by their share of capital."
    )
    height = 1.1 + 0.23 * len(names)
    draw = bars(("Needed alone", alone, GRAY), ("Share of the whole", shares, MAIN))
    return (
        Chart("Capital for each line", caption + some * (len(shares) > len(names)), draw, height),
        Chart(
            "Expected loss of each line",
            "The loss in an average year." + some * (len(shares) > len(names)),
            bars(("Average year", means, MAIN)),
            height,
        ),
    )
