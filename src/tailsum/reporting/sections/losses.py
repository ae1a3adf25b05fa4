"""A year's total: its distribution, and its losses by return period."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from typing import Any

import numpy as np

from tailsum.core.checks import AccuracyWarning, move
from tailsum.core.risk import Risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines.measures import whole_law
from tailsum.modeling.intervals import is_quick
from tailsum.reporting.document import (
    Chart,
    Figure,
    Period,
    Row,
    Section,
    Table,
    level_name,
    years_name,
)
from tailsum.reporting.figures import Figures
from tailsum.reporting.layout.charts import color_of, label_axes, legend
from tailsum.results.estimate import percent
from tailsum.results.grid import Grid
from tailsum_backends import Array, host

_BARS, _DRIVERS = 60, 5
_TICKS = 2, 5, 10, 25, 50, 100, 250, 1000
# A picture needs no more than this.
_RTOL = 2e-3


def losses(figures: Figures) -> Section:
    blocks: list[Any] = [(_distribution(figures), _curves(figures)), _by_period(figures)]
    return Section("Losses by return period", [*blocks, *_drivers(figures)])


def _by_period(figures: Figures) -> Table:
    columns: dict[str, dict[float, Figure]] = {}
    has_oep = any(tail.oep for tail in figures.tails.values())
    for name, tail in figures.tails.items():
        side = "" if name == "total" else f"{name.capitalize()} "
        columns[f"{side}{'AEP' if has_oep else 'VaR'}"] = tail.aep
        columns[f"{side}TVaR"] = tail.aep_tvar
        columns |= {f"{side}OEP": tail.oep} if tail.oep else {}
    rows: list[Row] = [
        [Period.of(p), *(own[p] for own in columns.values())] for p in figures.periods
    ]
    note = "The VaR is the total that a year exceeds once in each period"
    if has_oep:
        note = (
            "The OEP is the loss that a year's largest claim or event exceeds once in each period. "
            "The AEP, or VaR, is the same for the year's total"
        )
    note += ", and the TVaR is the average total of the years from there up."
    if any(tail.ranked for tail in figures.tails.values()):
        note = note.replace("The AEP, or VaR,", "The AEP") + (
            " As in the Oasis framework, these are interpolated between the table's ranked years, "
            "so an AEP can be a little above the VaR. An unknown error means too few years."
        )
    return Table("Return periods", ["Return period", *columns], rows, note)


def _law(risk: Risk, figures: Figures) -> Distribution:
    if isinstance(risk, Distribution):
        return risk
    return whole_law(risk, "a report", _RTOL, host) if is_quick(risk) else figures.years(risk)


def _survival(law: Distribution, x: Array) -> Array:
    """A grid ends where the chance is too small to draw."""
    end = float(law.points[-1]) if isinstance(law, Grid) else math.inf
    return np.where(x > end, 0.0, move(law.sf(np.minimum(x, end)), host))


def _distribution(figures: Figures) -> Chart:
    tails, p = figures.tails, figures.asked[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        laws = {name: _law(own.source, figures) for name, own in tails.items()}
    none = {name: float(law.pmf(0)) for name, law in laws.items()}
    lows, middles, highs = [], [], []
    for name, law in laws.items():
        if (some := 1 - none[name]) > 1e-9:
            # Of the years with a loss: nearly the least, the usual one, and a large one.
            start = none[name] * (float(law.quantile(0)) >= 0)
            lows.append(float(law.quantile(start + 0.002 * some)))
            middles.append(float(law.quantile(1 - some / 2)))
            highs.append(max(float(law.quantile(1 - some / 100)), tails[name].var[p].value))
    low, high = min(lows, default=0.0), max(highs, default=1.0)
    if is_log := low > 0 and high > 15 * min(middles):
        edges = np.geomspace(max(low * 0.99, min(middles) / 300), 1.3 * high, _BARS + 1)
    else:
        room = (high - low) or abs(high) or 1.0
        first = low - 0.03 * room
        edges = np.linspace(max(first, 0) if low >= 0 else first, high + 0.08 * room, _BARS + 1)

    def draw(ax: Any) -> None:
        ax.set_xscale("log" if is_log else "linear")
        for name, law in laws.items():
            color, side = color_of(name, figures.subject.lead), f"{name} " * (name != "total")
            heights = -np.diff(_survival(law, edges))
            label = name.capitalize() if side else None
            ax.stairs(heights, edges, fill=True, color=color, alpha=0.55, label=label)
            mark = f"{side}VaR at {level_name(p)}"
            if edges[0] <= (x := tails[name].var[p].value):
                ax.axvline(
                    x, 0, 0.72, color=color, linestyle="--", label=mark[0].upper() + mark[1:]
                )
        ax.set(xlim=edges[[0, -1]], ylim=(0, (1.08 + 0.1 * len(laws)) * ax.get_ylim()[1]))
        label_axes(ax, "Total loss in a year", "Share of years", shares=True)
        legend(ax, "upper right", columns=2 if len(laws) > 1 else 1)

    caption = "Each bar is the share of years whose total falls within it."
    caption += " The scale of losses is logarithmic." * is_log
    if (share := none[figures.subject.lead]) > 5e-4:
        side = f"{figures.subject.lead} ".removeprefix("total ")
        caption += (
            f" Years with no {side}loss, which are {percent(share, 1e-3)} of all, are not drawn."
        )
    return Chart("Distribution of a year's total", caption, draw)


def _curves(figures: Figures) -> Chart:
    tails, lead = figures.tails, figures.subject.lead
    x = 1 / (1 - figures.levels)
    has_oep = any(tail.oep for tail in tails.values())

    def draw(ax: Any) -> None:
        top = 0.0
        for name, tail in tails.items():
            style = functools.partial(ax.plot, x, color=color_of(name, lead), markersize=3)
            value, _, low, high = np.array([own[:4] for own in tail.aep.values()]).T
            side, top = f"{name.capitalize()} " * (name != "total"), max(top, value.max())
            style(value, marker="o", label=f"{side}{'AEP' if has_oep else 'VaR'}")
            if tail.oep:
                style([own.value for own in tail.oep.values()], "--", label=f"{side}OEP")
            if name == lead and figures.draws:
                shade = {"color": color_of(name, lead), "alpha": 0.15, "linewidth": 0}
                ax.fill_between(x, low, high, label="95% interval", **shade)
        least, most = ax.dataLim.y0, min(ax.dataLim.y1, 2.5 * top)
        bottom = least - (most - least) / 8 - 0.01 * top if least > most / 2 else min(0, least)
        # A wide interval would flatten the curves themselves.
        ax.set(xscale="log", ylim=(bottom, most + ((most - bottom) / 12 or 1.0)))
        label_axes(ax, "Return period in years", "Loss")
        if x[-1] < 1001:
            ax.set_xticks([own for own in _TICKS if own < 1.01 * x[-1]])
        legend(ax, "upper left")

    caption = "The loss that is exceeded once in each number of years, on average."
    if not any(own.value for tail in tails.values() for own in tail.aep.values()):
        caption += " Losses are so rare that none of these periods has one."
    return Chart("Loss by return period", caption, draw)


def _drivers(figures: Figures) -> list[Table]:
    gross = figures.tails["gross" if figures.subject.program else "total"]
    p = max(figures.asked)
    with contextlib.suppress(ValueError):  # it is no table of events
        if gross.table and gross.oep and (found := gross.table.drivers(1 / (1 - p), _DRIVERS)).ids:
            rows: list[Row] = [
                [str(name), Figure(rate, 0), Figure(mean, 0), Figure(share, is_share=True)]
                for name, rate, mean, share in zip(
                    found.ids, found.rate, found.mean, found.share, strict=True
                )
            ]
            note = (
                f"These events are the likeliest to cause a gross loss of {gross.oep[p].text} or "
                f"more, which is the {years_name(p)}-year OEP."
            )
            columns = ["Event", "Yearly rate", "Mean loss", "Share of such losses"]
            return [Table("Events behind the OEP", columns, rows, note)]
    return []
