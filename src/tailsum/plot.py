"""Plots of claims, fits and yearly totals. Each draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import brief, import_extra, move, open_level
from tailsum.core.placement import on_own_device
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines import measures
from tailsum.extremes import order_statistics, peaks, premiums
from tailsum.extremes.largest import Largest
from tailsum.fitting.data.observations import Observations, as_amounts, at_log_sf, log_sf
from tailsum.fitting.data.ties import censored_at_limit
from tailsum.fitting.result import Fit
from tailsum.pricing.distortions import Net, as_distortion
from tailsum.results.grid import Grid
from tailsum.results.years import Years
from tailsum_backends import Array, host

__all__ = [
    "distribution",
    "exceedance",
    "hill",
    "loss_size_index",
    "mean_excess",
    "pp",
    "premium",
    "qq",
    "survival",
    "threshold_stability",
]

_MOST_POINTS = 2000
_DOTS = {"marker": ".", "linestyle": "none", "markersize": 4}
_GUIDE = {"color": "0.5", "linewidth": 0.8}


def _axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    with contextlib.suppress(AttributeError):  # the user's axes may have ticks of another kind
        ax.ticklabel_format(scilimits=(-4, 5))  # longer labels run into each other
    return ax


def _shown(size: int) -> Array:
    """Indices of few enough points to draw, with all of those near either end."""
    ends = np.geomspace(1, max(size, 1), _MOST_POINTS // 3).astype(int)
    even = np.linspace(1, size, _MOST_POINTS // 3).astype(int)
    return np.unique(np.concatenate([even, ends, size + 1 - ends])) - 1 if size else np.arange(0)


def _spanning(ax: Any, values: Array, *names: str) -> None:
    """Log scales, where the values span more than a linear one can show."""
    if values.size and values.min() > 0 and values.max() > 30 * values.min():
        ax.set(**{f"{name}scale": "log" for name in names})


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
    ax = _axes(ax, "Mean excess", "threshold", "mean excess")
    at, excess = (
        values[: max(values.size - 3, 2)] for values in order_statistics.mean_excess(data)
    )
    ax.plot(at[_shown(at.size)], excess[_shown(at.size)], **_DOTS)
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
    ax = _axes(ax, "Hill plot, with 99% band", "number of largest claims, k", "extreme value index")
    k = _shown(top.amounts.size - 1) + 1
    k = k[~np.isnan(top.hill(k))]
    if not k.size:
        raise ValueError(f"{top.why_blank(top.amounts.size - 1)}, so there is no Hill plot")
    value, error = order_statistics.hill_band(top, k)
    ax.fill_between(k, value - error, value + error, alpha=0.2, linewidth=0)
    ax.plot(k, value)
    _spanning(ax, k, "x")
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
    ax = _axes(
        ax,
        f"Premium above {_figure(retention)}, with 99% band",
        "number of largest claims, k",
        "premium a claim",
    )
    chosen, top = premiums.premium(data, retention, distortion=distortion), Largest.of(data)
    k = _shown(top.amounts.size - 5) + 5
    value, error = premiums.premiums_at(
        top, retention, k, Net() if distortion is None else as_distortion(distortion)
    )
    band = premiums.Premium(value, error, chosen.method, chosen.backend, k).interval
    ax.fill_between(k, *band, alpha=0.2, linewidth=0)
    ax.plot(k, value)
    ax.axvline(chosen.k, color="C1", label=f"k = {chosen.k}: {_figure(chosen.value)}")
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
    ax = _axes(ax, "Threshold stability, with 95% intervals", "threshold", "xi")
    seen, limit = censored_at_limit(Observations.of(data, None, censored))
    sweep = peaks.sweep_of(seen, thresholds, 0.999)
    ax.errorbar(sweep.thresholds, sweep.xi, 1.96 * sweep.xi_stderr, marker=".", elinewidth=0.6)
    if (edge := np.isnan(sweep.xi_stderr)).any():
        ax.plot(sweep.thresholds[edge], sweep.xi[edge], "x", color="C3", label="on the boundary")
    if limit or edge.any():
        ax.plot([], [], " ", label=f"{limit}: taken as censored" if limit else None)
        ax.legend()
    _spanning(ax, sweep.thresholds, "x")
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
    ax = _axes(ax, "Loss size index", "share of claims, smallest first", "share of the total")
    total = np.append(0, np.cumsum(np.sort(as_amounts("data", data))))
    if not total[-1] > 0:
        raise ValueError(f"data must add up to more than zero, got {total[-1]:g}")
    shown = _shown(total.size)
    ax.plot([0, 1], [0, 1], **_GUIDE)
    ax.plot(shown / (total.size - 1), total[shown] / total[-1])
    return ax


def _positions(seen: Observations) -> tuple[Array, Array]:
    """Exact amounts, and the observed chance of a larger claim at the middle of each step."""
    seen.require_overlap("this plot", "use goodness_of_fit")
    x, after = seen.product_limit
    shown = _shown(x.size)
    return x[shown], ((np.append(1, after[:-1]) + after) / 2)[shown]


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
    ax = _axes(ax, "Survival function", "claim", "chance of a larger claim")
    seen = Observations.of(data, None, censored)
    x, sf = _positions(seen)
    x, sf = x[x > 0], sf[x > 0]
    if not x.size:
        raise ValueError("data must have a claim that is above zero and not censored")
    ax.loglog(x, sf, color="0.2", label="claims", **_DOTS)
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


def _against(fit: Fit, ax: Any, title: str, what: str) -> tuple[Any, Array, Array, float]:
    if not isinstance(fit, Fit) or fit.seen is None:
        raise TypeError(f"fit must be the Fit of a severity, got {brief(fit)}")
    ax = _axes(ax, f"{title}: {fit.name}", f"fitted {what}", f"observed {what}")
    with np.errstate(all="ignore"):
        recorded = log_sf(fit.distribution.on(host), np.asarray(fit.seen.floor))
    return ax, *_positions(fit.seen), float(recorded)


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
    ax, x, sf, recorded = _against(fit, ax, "QQ", "quantile")
    ax.plot(x[[0, -1]], x[[0, -1]], **_GUIDE)
    with np.errstate(all="ignore"):
        fitted = at_log_sf(fit.distribution.on(host), np.log(sf) + recorded)
    ax.plot(fitted, x, **_DOTS)
    _spanning(ax, np.append(x, fitted), "x", "y")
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
    ax, x, sf, recorded = _against(fit, ax, "PP", "probability")
    ax.plot([0, 1], [0, 1], **_GUIDE)
    law = fit.distribution.on(host)
    with np.errstate(all="ignore"):  # an atom is met at its middle, as the claims' steps are
        above = np.logaddexp(log_sf(law, x), law.logpmf_at(x) - math.log(2))
    ax.plot(-np.expm1(above - recorded), 1 - sf, **_DOTS)
    return ax


def _total(source: Risk, p: float) -> tuple[Distribution, float, float]:
    risk = as_risk(source, "this plot")
    risk.require_single("this plot")
    law = risk if isinstance(risk, Distribution) else measures.whole_law(risk, "this plot", 1e-3)
    return law, float(law.quantile(open_level("p", p))), float(law.tvar(p))


def _figure(amount: float) -> str:
    return f"{float(f'{amount:.4g}'):,.12g}"


def _mark(ax: Any, law: Distribution, p: float, quantile: float, tvar: float) -> None:
    def error(measure: Any) -> str:
        if not isinstance(law, Years):
            return ""
        return f" ± {_figure(float(f'{float(measure(law, p).error):.2g}'))}"

    ax.axvline(
        quantile, color="C1", label=f"VaR at {p}: {_figure(quantile)}{error(measures.quantile)}"
    )
    if tvar < math.inf:
        ax.axvline(
            tvar,
            color="C3",
            linestyle="--",
            label=f"TVaR at {p}: {_figure(tvar)}{error(measures.tvar)}",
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
    ax = _axes(ax, f"A year's total{zero}", "total", "chance of each bar")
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
    ax = _axes(ax, "Exceedance curve", "total", "chance of a larger total")
    ax.plot(x, move(law.sf(x), host))
    ax.set(xscale="log" if wide else "linear", yscale="log")
    _mark(ax, law, p, quantile, tvar)
    return ax
