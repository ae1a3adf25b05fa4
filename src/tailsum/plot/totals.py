"""Plots of a year's total."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.core.checks import move, open_level
from tailsum.core.placement import on_own_device
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines import measures
from tailsum.plot.drawing import short_figure, titled_axes
from tailsum.results.grid import Grid
from tailsum.results.years import Years
from tailsum_backends import host


def _total(source: Risk, p: float) -> tuple[Distribution, float, float]:
    risk = as_risk(source, "this plot")
    risk.require_single("this plot")
    law = risk if isinstance(risk, Distribution) else measures.whole_law(risk, "this plot", 1e-3)
    return law, float(law.quantile(open_level("p", p))), float(law.tvar(p))


def _mark(ax: Any, law: Distribution, p: float, quantile: float, tvar: float) -> None:
    def error(measure: Any) -> str:
        if not isinstance(law, Years):
            return ""
        return f" ± {short_figure(float(f'{float(measure(law, p).error):.2g}'))}"

    ax.axvline(
        quantile,
        color="C1",
        label=f"VaR at {p}: {short_figure(quantile)}{error(measures.quantile)}",
    )
    if tvar < math.inf:
        ax.axvline(
            tvar,
            color="C3",
            linestyle="--",
            label=f"TVaR at {p}: {short_figure(tvar)}{error(measures.tvar)}",
        )
    else:
        ax.plot([], [], " ", label="TVaR is infinite")
    ax.legend(
        framealpha=1, title=f"{len(law):,} simulated years" if isinstance(law, Years) else None
    )


def _ends(law: Distribution, p: float, rare: float) -> tuple[float, float]:
    """The amounts to show, down to the survival probability `rare` if the law reaches it."""
    if isinstance(law, Grid):
        rare = max(rare, 1.01 * float(law.bound().least_chance()))
    elif isinstance(law, Years):
        rare = max(rare, 1 / len(law))
    rare, positive = min(rare, 1 - p), float(law.sf(0))
    low = float(law.quantile(0.001))
    low = float(law.isf(0.999 * positive)) if 0 < positive < 0.999 and low >= 0 else low
    return low, float(law.isf(min(rare, positive / 10))) if positive else 1.0


@on_own_device
def distribution(source: Risk, p: float = 0.995, *, ax: Any = None) -> Any:
    """A year's total as a histogram, with VaR and TVaR marked.

    Parameters
    ----------
    source : Risk
        One that the FFT cannot solve is simulated.
    p : float
        The level of the marks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> ts.plot.distribution(model).get_title()
    "A year's total"
    """
    law, quantile, tvar = _total(source, p)
    low, high = _ends(law, p, (1 - p) / 2)
    high = max(high, 1.05 * tvar if tvar < math.inf else 0)
    high = min(high, float(law.points[-1])) if isinstance(law, Grid) else high
    wide = low > 0 and high > 30 * low
    edges = (np.geomspace if wide else np.linspace)(low - 1e-9 * abs(low), high, 121)
    zero = f"; {chance:.1%} of years have no loss" if (chance := float(law.pmf(0))) > 5e-4 else ""
    ax = titled_axes(ax, f"A year's total{zero}", "total", "chance of each bar")
    ax.stairs(-np.diff(move(law.sf(edges), host)), edges, fill=True, alpha=0.7)
    ax.set_xscale("log" if wide else "linear")
    if isinstance(law, Years):  # whose legend is too wide to fit beside the bars
        ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    _mark(ax, law, p, quantile, tvar)
    return ax


@on_own_device
def exceedance(source: Risk, p: float = 0.995, *, ax: Any = None) -> Any:
    """The chance that a year's total exceeds each amount, with VaR and TVaR marked.

    Parameters
    ----------
    source : Risk
        One that the FFT cannot solve is simulated.
    p : float
        The level of the marks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> ts.plot.exceedance(model).get_title()
    'Exceedance curve'
    """
    law, quantile, tvar = _total(source, p)
    low, high = _ends(law, p, (1 - p) / 20)
    wide = low > 0 and high > 30 * low
    x = (np.geomspace if wide else np.linspace)(low, high, 600)
    ax = titled_axes(ax, "Exceedance curve", "total", "chance of a larger total")
    ax.plot(x, move(law.sf(x), host))
    ax.set(xscale="log" if wide else "linear", yscale="log")
    _mark(ax, law, p, quantile, tvar)
    return ax
