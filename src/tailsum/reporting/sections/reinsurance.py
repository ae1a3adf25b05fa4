"""Each layer's price, gross against net, and other programs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tailsum.reporting.document import Figure, Row, Section, Table, level_name, listed
from tailsum.reporting.figures import Figures, Priced
from tailsum.reporting.sections.summary import measures
from tailsum.results.price import can_exhaust, stated_results
from tailsum.results.programs import ProgramComparison
from tailsum.results.treaty import TITLES

_PRICE_COLUMNS = "Expected loss", "Pure premium", "Rate on line", "Attaches", "Exhausts"


def prices(figures: Figures) -> Section | None:
    if not figures.prices:
        return None
    said = (
        "The pure premium has no loading for expenses or profit. On average, it and any "
        "reinstatement premiums pay for the expected loss. The rate on line is that premium over "
        "the limit. A layer attaches in a year when it pays anything, and exhausts in one when it "
        "pays all that it can."
    )
    tables = [table for own in figures.prices for table in _of_treaty(own)]
    return Section("The price of each layer", [said, *tables])


def _of_treaty(own: Priced) -> Iterator[Table]:
    names = [*(layer.name for layer in own.price.layers), "All layers"]
    rows: list[Row] = [[name, *row.values()] for name, row in zip(names, own.rows, strict=False)]
    for i, layer in enumerate(own.price.layers):
        rows[i] = (
            rows[i] if can_exhaust(layer) else [*rows[i][:-1], Figure(math.nan, is_share=True)]
        )
    place = f", {own.place}" * bool(own.place)
    note = f"It covers {listed(own.treaty.lines)}." if own.treaty.lines else ""
    style = "totals" if len(rows) > 1 else "figures"
    yield Table(f"Prices{place}", ["Layer", *_PRICE_COLUMNS], rows, note, style)
    if results := stated_results(own.price):
        rows = [
            [x.name, *(Figure.of(getattr(x, key), 0, key == "loss_probability") for key in TITLES)]
            for x in results
        ]
        note = "These are yearly averages at the premium that is stated, before its own expenses."
        columns = ["Layer", *map(str.capitalize, TITLES.values())]
        yield Table(f"The reinsurer's result{place}", columns, rows, note)


def gross_and_net(figures: Figures, programs: ProgramComparison | None) -> Section | None:
    blocks: list[Any] = []
    if figures.subject.program:
        rows: list[Row] = []
        for name, cells in measures(figures):
            gross, net = (dict(zip(figures.tails, cells, strict=True))[x] for x in ("gross", "net"))
            saved, whole = gross - net, gross.value if gross.value > 0 else math.nan
            if not rows:  # the layers' own figure for the mean may be the closer one
                each = figures.prices[-len(figures.subject.program) :]
                ceded = np.sum([own.rows[-1]["expected_loss"][:2] for own in each], axis=0).tolist()
                saved = (
                    Figure(*ceded) if ceded[1] < saved.error or math.isnan(saved.value) else saved
                )
            share = Figure(saved.value / whole, saved.error / whole, is_share=True)
            rows.append([name, gross, net, saved, share])
        note = "Net losses are after recoveries, and before the premiums that are paid for them."
        if figures.subject.inner:
            note += " Gross losses are already net of the covers on single lines or parts."
        columns = ["Figure", "Gross", "Net", "Reduction", "Share of gross"]
        blocks.append(Table("Gross against net", columns, rows, note))
    if programs:
        titled = programs.columns()
        rows = [
            [name, *(Figure.of(own.get(name)) for own in titled.values())]
            for name in ("gross", *programs.cost)
        ]
        note = (
            f"Capital is the VaR or the TVaR at {level_name(programs.level)}, less the mean. The "
            "cost is the premiums, less commissions and recoveries. All are from the same years."
        )
        columns = ["Program", *(title[0].upper() + title[1:] for title in titled)]
        blocks.append(Table("Programs compared", columns, rows, note))
    return Section("Gross against net", blocks) if blocks else None
