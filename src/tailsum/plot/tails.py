"""Plots of the largest claims, from which to choose a threshold."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.extremes import order_statistics, peaks, premiums
from tailsum.extremes.largest import Largest
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.fitting.data.ties import censored_at_limit
from tailsum.plot.drawing import DOTS, GUIDE, log_if_wide, short_figure, shown_indices, titled_axes
from tailsum.pricing.distortions import Net, as_distortion


def mean_excess(data: Any, *, ax: Any = None) -> Any:
    """The mean excess against the threshold. A tail like a GPD's shows as a straight line.

    The noisy last three points are left out.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.mean_excess(claims).get_title()
    'Mean excess'
    """
    ax = titled_axes(ax, "Mean excess", "threshold", "mean excess")
    at, excess = (
        values[: max(values.size - 3, 2)] for values in order_statistics.mean_excess(data)
    )
    ax.plot(at[shown_indices(at.size)], excess[shown_indices(at.size)], **DOTS)
    return ax


def hill(data: Any, *, censored: Any = None, ax: Any = None) -> Any:
    """Hill's estimate against k, with its 99% band. It starts past any claims at a limit.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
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
    >>> ts.plot.hill(claims).get_title()
    'Hill plot, with 99% band'
    """
    top = Largest.of(data, censored)
    ax = titled_axes(
        ax, "Hill plot, with 99% band", "number of largest claims, k", "extreme value index"
    )
    k = shown_indices(top.amounts.size - 1) + 1
    k = k[~np.isnan(top.hill(k))]
    if not k.size:
        raise ValueError(f"{top.why_blank(top.amounts.size - 1)}, so there is no Hill plot")
    value, error = order_statistics.hill_band(top, k)
    ax.fill_between(k, value - error, value + error, alpha=0.2, linewidth=0)
    ax.plot(k, value)
    log_if_wide(ax, k, "x")
    ax.set_ylim(0, 2.2 * np.median(value))
    return ax


def premium(data: Any, retention: float, *, distortion: Any = None, ax: Any = None) -> Any:
    """`evt.premium` against k, with its 99% band, and the k that it would choose.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
    retention : float
        The amount above which a claim is priced.
    distortion : Distortion, optional
        Without one, the premium is the expected loss.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.premium(claims, 50).get_title()
    'Premium above 50, with 99% band'
    """
    ax = titled_axes(
        ax,
        f"Premium above {short_figure(retention)}, with 99% band",
        "number of largest claims, k",
        "premium a claim",
    )
    chosen, top = premiums.premium(data, retention, distortion=distortion), Largest.of(data)
    k = shown_indices(top.amounts.size - 5) + 5
    value, error = premiums.premiums_at(
        top, retention, k, Net() if distortion is None else as_distortion(distortion)
    )
    band = premiums.Premium(value, error, chosen.method, chosen.backend, k).interval
    ax.fill_between(k, *band, alpha=0.2, linewidth=0)
    ax.plot(k, value)
    ax.axvline(chosen.k, color="C1", label=f"k = {chosen.k}: {short_figure(chosen.value)}")
    if 0 < (high := chosen.value + chosen.error) < math.inf:
        ax.set_ylim(0, 2 * high)
    ax.legend()
    return ax


def threshold_stability(
    data: Any, thresholds: Any = None, *, censored: Any = None, ax: Any = None
) -> Any:
    """The GPD's xi against the threshold. It should be level above a good one.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
    thresholds : array_like, optional
        Those to fit above. By default, a range is chosen from the claims.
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
    >>> ts.plot.threshold_stability(claims, [2, 4, 6]).get_title()
    'Threshold stability, with 95% intervals'
    """
    ax = titled_axes(ax, "Threshold stability, with 95% intervals", "threshold", "xi")
    seen, limit = censored_at_limit(Observations.of(data, None, censored))
    sweep = peaks.sweep_of(seen, thresholds, 0.999)
    ax.errorbar(sweep.thresholds, sweep.xi, 1.96 * sweep.xi_stderr, marker=".", elinewidth=0.6)
    if (edge := np.isnan(sweep.xi_stderr)).any():
        ax.plot(sweep.thresholds[edge], sweep.xi[edge], "x", color="C3", label="on the boundary")
    if limit or edge.any():
        ax.plot([], [], " ", label=f"{limit}: taken as censored" if limit else None)
        ax.legend()
    log_if_wide(ax, sweep.thresholds, "x")
    return ax


def loss_size_index(data: Any, *, ax: Any = None) -> Any:
    """The share of the total that the smallest claims make up.

    Parameters
    ----------
    data : array_like
        The claims' amounts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> claims = ts.Lomax(3, 10).sample(300, seed=1)
    >>> ts.plot.loss_size_index(claims).get_title()
    'Loss size index'
    """
    ax = titled_axes(ax, "Loss size index", "share of claims, smallest first", "share of the total")
    total = np.append(0, np.cumsum(np.sort(as_amounts("data", data))))
    if not total[-1] > 0:
        raise ValueError(f"data must add up to more than zero, got {total[-1]:g}")
    shown = shown_indices(total.size)
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.plot(shown / (total.size - 1), total[shown] / total[-1])
    return ax
