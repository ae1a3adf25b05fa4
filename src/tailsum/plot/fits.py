"""Plots of claims against what was fitted to them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import brief, import_extra
from tailsum.fitting.data.observations import Observations, amount_within, at_log_sf, log_sf
from tailsum.fitting.data.positions import positions
from tailsum.fitting.data.ranges import log_within
from tailsum.fitting.result import Fit
from tailsum.plot.drawing import DOTS, GUIDE, log_if_wide, shown_indices, titled_axes
from tailsum_backends import Array, host


def _positions(seen: Observations) -> tuple[Array, Array]:
    x, sf = positions(seen)
    shown = shown_indices(x.size)
    return x[shown], sf[shown]


def survival(data: Any, fits: Sequence[Fit] = (), *, censored: Any = None, ax: Any = None) -> Any:
    """Log-log survival, on which a tail like a power is a straight line, with any fits over it.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
    fits : list of Fit
        Each is drawn as a line.
    censored : array_like of bool, optional
        Which claims are known only to be at least their amount.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.survival(claims, [ts.fit(ts.Lomax, claims)]).get_title()
    'Survival function'
    """
    ax = titled_axes(ax, "Survival function", "claim", "chance of a larger claim")
    seen = Observations.of(data, None, censored)
    x, sf = _positions(seen)
    x, sf = x[x > 0], sf[x > 0]
    if not x.size:
        raise ValueError("data must have a claim that is above zero and not censored")
    ax.loglog(x, sf, color="0.2", label="claims", **DOTS)
    grid = np.geomspace(x[0], 2 * x[-1], 300)
    for fit, style in zip(fits, itertools.cycle(("-", "--", ":"))):
        ax.plot(grid, fit.observed.sf(grid), style, label=fit.name)
    ax.set_ylim(sf[-1] / 5, 1.5)
    if grid[-1] > 4 * grid[0]:  # the labels of closer ticks would run into each other
        ax.xaxis.set_minor_locator(
            import_extra("matplotlib.ticker", "plot").LogLocator(subs=(2, 6))
        )
    ax.legend()
    return ax


def _against(fit: Fit, ax: Any, title: str, what: str) -> tuple[Any, Array, Array, Array, Array]:
    """The axes, the claims' positions, and the ends of the range in which they were recorded."""
    if not isinstance(fit, Fit) or fit.seen is None:
        raise TypeError(f"fit must be the Fit of a severity, got {brief(fit)}")
    x, sf = _positions(fit.seen)
    ax = titled_axes(ax, f"{title}: {fit.name}", f"fitted {what}", f"observed {what}")
    return ax, x, sf, np.asarray(fit.seen.floor), fit.seen.ceiling[0]


def qq(fit: Fit, *, ax: Any = None) -> Any:
    """A fit's quantiles against those of its own claims, allowing for truncation and censoring.

    Parameters
    ----------
    fit : Fit
        That of a severity.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.qq(ts.fit(ts.Lomax, claims)).get_title()
    'QQ: ...'
    """
    ax, x, sf, floor, ceiling = _against(fit, ax, "QQ", "quantile")
    ax.plot(x[[0, -1]], x[[0, -1]], **GUIDE)
    law = fit.distribution.on(host)
    with np.errstate(all="ignore"):
        if ceiling < math.inf:
            fitted = amount_within(law, floor, ceiling, 1 - sf)
        else:
            fitted = at_log_sf(law, np.log(sf) + log_sf(law, floor))
    ax.plot(fitted, x, **DOTS)
    log_if_wide(ax, np.append(x, fitted), "x", "y")
    return ax


def pp(fit: Fit, *, ax: Any = None) -> Any:
    """A fit's probabilities against those of its own claims.

    Parameters
    ----------
    fit : Fit
        That of a severity.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.pp(ts.fit(ts.Lomax, claims)).get_title()
    'PP: ...'
    """
    ax, x, sf, floor, ceiling = _against(fit, ax, "PP", "probability")
    ax.plot([0, 1], [0, 1], **GUIDE)
    law = fit.distribution.on(host)
    with np.errstate(all="ignore"):  # an atom is met at its middle, as the claims' steps are
        above = np.logaddexp(log_within(law, x, ceiling), law.logpmf_at(x) - math.log(2))
        recorded = log_within(law, floor, ceiling)
    ax.plot(-np.expm1(above - recorded), 1 - sf, **DOTS)
    return ax
