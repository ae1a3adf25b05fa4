"""A short table of quantiles in place of a large sample or grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from tailsum.compression.forms import as_distribution
from tailsum.core.checks import move, tolerance
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.engines.measures import whole_law
from tailsum.engines.simulation.unseen import tvar_error
from tailsum.results.grid import Grid
from tailsum.results.quantile_table import QuantileTable
from tailsum.results.years import Years
from tailsum_backends import Array, host


@on_own_device
@watched("tabulating")
def quantile_table(source: Any, *, rtol: float = 1e-3) -> QuantileTable:
    """A short table whose quantiles are all within `rtol` of those of a risk.

    Unless the risk is simulated, that holds from where 1 in 10,000 years with a loss lie below.

    Parameters
    ----------
    source : Risk
        Any that is never negative, such as simulated years or a grid.
    rtol : float
        The relative error allowed, 1e-5 or more.

    Returns
    -------
    QuantileTable
        A short `Grid`.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> len(ts.quantile_table(model)) < 1000
    True
    """
    if (allowed := tolerance(rtol)) < 1e-5:
        raise ValueError(f"rtol must be 1e-5 or more, got {rtol}; for less, keep the source")
    source = whole_law(source, "quantile_table", allowed / 10, host)
    law = as_distribution(source, "quantile_table")
    zero, sample = float(law.sf(0)), isinstance(law, Years)
    if isinstance(law, Grid):
        end = float(law.points[law.survival >= law.noise_floor][-1])
        start = float(law.isf(max(zero * (1 - 1e-4), float(law.sf(end)))))
    else:
        end, start = float(law.support()[1]), float(law.isf(max(zero - 1 / len(law), 0)))
    # A few more points keep the lowest years from being spread all the way down to zero.
    lowest = (
        np.unique(law.isf(zero * (1 - np.geomspace(1e-8, 1e-4, 9)))) if not sample else np.zeros(0)
    )
    # Between two neighbors the source may do anything, which takes a quarter of the tolerance.
    start = max(start, 1e-300) / (1 + allowed / 4)
    count = math.ceil(math.log(max(end / start, 1)) / math.log1p(allowed / 4)) + 1
    if count > 2e7:
        raise ValueError(f"the amounts range too widely for rtol={allowed:g}; raise it")
    x = np.geomspace(start, max(end, start), count)
    x = np.concatenate([[0, 0], lowest[(lowest > 0) & (lowest < start)], x[:-1], [end]])
    survival = np.append(1, law.sf(x[1:]))
    kept = _simplified(x, survival, 0.6 * allowed)
    levels = special.expit(np.arange(-8, 28 if sample else -7) / 2)
    levels = levels[(1 - levels) * len(law) > 5] if isinstance(law, Years) else levels
    doubts = np.full((2, levels.size), allowed / 10)
    if isinstance(law, Years):
        with np.errstate(all="ignore"):
            own = (
                law.quantile_error(levels) / law.quantile_at(levels),
                tvar_error(law, levels) / law.tvar_at(levels),
            )
        doubts = np.where(np.isnan(own), 0.0, own)  # a figure of 0 ± 0, or an infinite TVaR
        # Too few years lie beyond these levels to bound anything.
        levels, doubts = np.append(levels, 1), np.append(doubts, [[math.inf]] * 2, axis=1)
    with np.errstate(all="ignore"):
        cumulants = np.array([move(law.cumulant(order), host) for order in (1, 2, 3, 4)])
    arrays = x[kept], survival[kept], cumulants[0], law.stop_loss(end), 0.0
    points, survival, mean, beyond, floor = map(np.asarray, arrays)
    model, origin = source.model, (None, None, host.name, host.device_name)
    return QuantileTable(
        points,
        survival,
        mean,
        beyond,
        floor,
        None,
        None,
        model,
        *origin,
        allowed,
        getattr(source, "seed", None),
        cumulants,
        np.vstack([levels, doubts]),
    )


def _simplified(x: Array, survival: Array, rtol: float) -> Array:
    """Douglas and Peucker's way: keep the point that is worst served, until all are near enough."""
    kept, waiting = {0, 1, 2, x.size - 1}, [(2, x.size - 1)]
    while waiting:
        a, b = waiting.pop()
        if b - a > 1 and survival[a] > survival[b]:
            share = (survival[a] - survival[a:b]) / (survival[a] - survival[b])
            misses = np.abs((x[a] + share * (x[b] - x[a])) / x[a:b] - 1)
            if misses.max() > rtol:
                kept.add(worst := a + int(misses.argmax()))
                waiting += [(a, worst), (worst, b)]
    return np.array(sorted(kept))
