"""Losses against their return periods."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum.core.checks import brief, finite_number
from tailsum.core.risk import Risk
from tailsum.models.events.years import YearTable
from tailsum.plot.drawing import short_figure, titled_axes
from tailsum.pricing.exceedance import exceedance
from tailsum.results.exceedance import Exceedance, figures_of


def return_periods(
    source: Risk | Exceedance | dict[str, Risk | Exceedance],
    longest: float = 1000,
    *,
    ax: Any = None,
) -> Any:
    """The OEP and AEP curves on an axis of return periods, with the average annual loss (AAL).

    Parameters
    ----------
    source : Risk or Exceedance, or a dict of them by name
        A risk's curves are worked out. An `Exceedance` is drawn at its own return periods.
    longest : float
        A risk's longest return period. A table of years ends at its own length.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ts.plot.return_periods(ts.Compound(ts.Poisson(2), ts.Gamma(2, 1))).get_xlabel()
    'return period in years'
    """
    if not finite_number("longest", longest) > 2:
        raise ValueError(f"longest must be above 2 years, got {brief(longest)}")
    each = source if isinstance(source, dict) else {"": source}
    tables = {name: _table(own, longest) for name, own in each.items()}
    ax = titled_axes(ax, "Loss by return period", "return period in years", "loss")
    for i, (name, table) in enumerate(tables.items()):
        order, figures = np.argsort(x := np.ravel(table.return_periods)), figures_of(table)
        name = f" {name}".replace("$", r"\$") if name else ""
        for key, style in (("aep", "-"), ("oep", "--")):
            if key in figures:
                y, marker = np.ravel(figures[key])[order], "." if x.size < 20 else ""
                ax.plot(x[order], y, style, marker=marker, color=f"C{i}", label=key.upper() + name)
        if (mean := float(table.average_annual_loss)) < np.inf:
            label = f"AAL{name}: {short_figure(mean)}"
            ax.axhline(mean, color=f"C{i}", linestyle=":", linewidth=1, label=label)
    ax.set_xscale("log")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]) if ax.dataLim.y0 < 0 else 0)
    ax.xaxis.set_major_formatter(lambda value, _: short_figure(value))
    ax.yaxis.set_major_formatter(lambda value, _: short_figure(value))
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _table(source: Risk | Exceedance, longest: float) -> Exceedance:
    if isinstance(source, Exceedance):
        return source
    if isinstance(source, YearTable):
        return exceedance(source, np.geomspace(1.25, max(min(longest, source.years), 1.25), 200))
    return exceedance(source, np.geomspace(1.25, longest, 60))
