"""A fit against the claims that it came from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.modeling.record import FitRecord
from tailsum.reporting.document import Chart, Figure, Row, Section, Table
from tailsum.reporting.layout.charts import INK, MAIN, label_axes, legend

_MOST_FAMILIES = 5
_BAND = {"color": MAIN, "alpha": 0.15, "linewidth": 0}


def fit(place: str, record: FitRecord) -> Section:
    blocks: list[Any] = [" ".join(record.notes)] * bool(record.notes)
    if charts := (*_sizes(record), *_counts(record)):
        blocks.append(charts)
    each = zip(record.parameters, record.estimates, record.lows, record.highs, strict=True)
    rows: list[Row] = [[name, Figure(value, 0).within(ends)] for name, value, *ends in each]
    if rows:
        note = f"These are the parameters of {record.name}, with 95% intervals in brackets."
        blocks.append(Table("Fitted parameters", ["Parameter", "Estimate"], rows, note))
    if record.families:
        gaps = (round(aic - min(record.aic), 1) for aic in record.aic)
        rows = [[name, Figure(gap)] for name, gap in zip(record.families, gaps, strict=False)]
        note = (
            "Akaike's criterion (AIC) ranks the families on all claims, large and small. A gap of "
            "under 2 is no real difference, and one of over 10 rules a family out."
        )
        title = "The families that fit best"
        blocks.append(Table(title, ["Family", "AIC above the best"], rows[:_MOST_FAMILIES], note))
    return Section(f"The fit against the claims{f': {place}' * bool(place)}", blocks)


def _drawable(*columns: Any) -> bool:
    """A record is part of a file, which anyone may have changed."""
    return all(len(own) and all(0 <= x < 1e200 for x in own) and max(own) > 0 for own in columns)


def _sizes(record: FitRecord) -> list[Chart]:
    if not _drawable(record.amounts, record.observed, record.curve, record.fitted):
        return []

    def draw(ax: Any) -> None:
        ax.set(xscale="log", yscale="log")
        ax.plot(record.amounts, record.observed, ".", color=INK, markersize=3.5, label="Claims")
        ax.plot(record.curve, record.fitted, color=MAIN, label="Model")
        ends = record.fitted_low, record.fitted_high
        ax.fill_between(record.curve, *ends, label="95% interval", **_BAND)
        ax.set_ylim(min(x for x in record.observed if x) / 5, 1.5)
        label_axes(ax, "Size of a claim", "Share of claims that are larger", shares=True)
        legend(ax, "lower left")

    caption = (
        "The model should pass through the claims, above all the large ones on the right. Both "
        "scales are logarithmic."
    )
    return [Chart("Size of claims", caption, draw)]


def _counts(record: FitRecord) -> list[Chart]:
    if not _drawable(record.years, record.counts, record.expected, record.counts_high):
        return []

    def draw(ax: Any) -> None:
        years = np.array(record.years)
        steps = np.append(years - 0.5, years[-1] + 0.5)
        ax.plot(years, record.counts, "o", color=INK, markersize=3.5, label="Claims")
        ax.stairs(record.expected, steps, baseline=None, color=MAIN, linewidth=1.5, label="Model")
        low = np.nan_to_num(record.counts_low, posinf=0, neginf=0)
        ax.stairs(record.counts_high, steps, baseline=low, fill=True, label="95% of years", **_BAND)
        ax.set_ylim(0, 1.22 * max(*record.counts, *record.counts_high))
        label_axes(ax, "Year", "Number of claims")
        ticks = years[:: math.ceil(years.size / 6)]
        ax.set_xticks(ticks, [f"{year:.0f}" for year in ticks])
        legend(ax, "upper center", columns=3)

    caption = "About 19 years in 20 should lie within the band."
    return [Chart("Number of claims", caption, draw)]
