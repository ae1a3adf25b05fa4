"""The look of a report's charts, and each one as SVG whose words are text."""

from __future__ import annotations

import io
import math
import warnings
from typing import Any
from xml.etree import ElementTree

from tailsum.reporting.document import Chart, abbreviated
from tailsum.results.estimate import to_digits

INK, MAIN, GRAY, THIRD = "#1d2733", "#17608f", "#8794a1", "#b4610f"
_WIDTH = 3.7
_STYLE = {
    "svg.fonttype": "none",
    # A name between dollar signs is no formula.
    "text.parse_math": False,
    "font.size": 8.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#aab3bc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6eaee",
    "xtick.color": "#aab3bc",
    "ytick.color": "#aab3bc",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.2,
}


def color_of(side: str, lead: str) -> str:
    return MAIN if side == lead else GRAY if side == "gross" else THIRD


def _amount(value: float, top: float) -> str:
    return abbreviated(value) if top >= 1e4 else to_digits(value, 10)


def label_axes(ax: Any, x: str, y: str, shares: bool = False) -> None:
    """Call it once the scales and the limits are set."""
    from matplotlib import ticker

    ax.set(xlabel=x, ylabel=y)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() != "log":
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        elif (decades := math.log10(high / low)) < 1:
            axis.set_major_locator(ticker.MaxNLocator(5))
        else:
            subs = (1, 2, 5) if decades < 3.1 and not (shares and axis is ax.yaxis) else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=8))
        axis.set_minor_locator(ticker.NullLocator())
        top = max(high, -low)
        axis.set_major_formatter(lambda value, _, top=top: _amount(value, top))
    if shares:
        ax.yaxis.set_major_formatter(lambda value, _: f"{to_digits(100 * value, 4)}%")


def legend(ax: Any, place: str, columns: int = 1) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=place, ncols=columns, borderaxespad=0.2)


def as_svg(chart: Chart, name: str) -> str:
    """Matplotlib escapes the text, and so does ElementTree again. `name` keeps the ids apart."""
    from matplotlib import figure, style

    with style.context(["default", _STYLE | {"svg.hashsalt": name}]), warnings.catch_warnings():
        # The browser draws the letters, so it does not matter which of them this font has.
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
        page = figure.Figure((_WIDTH, chart.height), layout="constrained")
        chart.draw(page.add_subplot())
        page.savefig(text := io.StringIO(), format="svg", transparent=True)
    root = ElementTree.fromstring(text.getvalue())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: own for key, own in element.attrib.items()}
        if element.tag == "g":
            element.attrib.pop("id", None)
    for parent in root.iter():
        parent[:] = [own for own in parent if own.tag not in ("metadata", "style")]
    label = f"{chart.title}. {chart.caption}"
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": label}
    return ElementTree.tostring(root, encoding="unicode")
