"""How unsure a fit leaves a figure: its range over the draws of the fit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tailsum.core.checks import AccuracyWarning
from tailsum.core.progress import Step, counted, working
from tailsum.core.risk import Risk
from tailsum.engines.choice import form_for
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.simulation import simulate
from tailsum.models.predictive import range_of
from tailsum.models.tabled import tables_in
from tailsum.models.treaties.reinsured import Side
from tailsum.results.estimate import to_digits
from tailsum_backends import Array, host

LEVEL = 0.95
#: An interval's ends are good to a few percent, so each draw's figures need no more than this.
RTOL = 2e-3
# A simulated draw has at least so many years beyond its highest level.
_BEYOND = 20
_SETTLED = 0.01


def years_a_draw(years: int, draws: int, levels: Array) -> int:
    """Together they take about as long as the years of the best fit."""
    rarest = 1 - levels[levels < 1].max(initial=0.0)
    return min(max(years // draws, math.ceil(_BEYOND / rarest)), years)


def for_each(figures: Callable[[Any], Array], draws: Iterable[Any]) -> Array:
    with warnings.catch_warnings(), working(Step("trying each draw of the fit")):
        warnings.simplefilter("ignore", AccuracyWarning)  # any miss is far within the interval
        return np.array(list(map(figures, counted(draws, "draws"))), float)


def ends_of(figures: Array) -> Array:
    """From a row for each draw, each figure's two ends, along a last axis."""
    return np.stack(range_of(figures, LEVEL), axis=-1)


def guided_ends(figures: Callable[[int], Array], guides: Array) -> Array:
    """The same for costly figures, of which only the extreme draws matter.

    Each row of `guides` is a cheap figure that moves with them. Draws are taken from the ends of
    each guide's order, twice as many each time, until that no longer moves an interval.
    """
    count, found = guides.shape[1], dict[int, Array]()
    orders, depth, before = np.argsort(guides), math.ceil((1 - LEVEL) / 2 * count) + 1, None
    while True:
        new = sorted({*orders[:, :depth].flat, *orders[:, -depth:].flat} - found.keys())
        found |= zip(new, for_each(figures, new), strict=True)
        known = np.sort(list(found.values()), axis=0)
        ends = ends_of(np.array([*known, *[known[len(known) // 2]] * (count - len(known))]))
        if len(known) == count or (before is not None and np.allclose(ends, before, _SETTLED, 0)):
            return ends
        depth, before = 2 * depth, ends


def is_quick(risk: Risk) -> bool:
    """Whether each of its draws can be solved exactly. A table for each would take minutes."""
    return (form := form_for(risk)) is not None and not tables_in(form.gross)


def tail_figures(risk: Risk, levels: Array, years: int, seed: int, split: bool = False) -> Array:
    """A draw's quantiles and TVaR, as two rows. Unless it is quick, they are simulated."""
    if is_quick(risk):
        exact: dict[str, Any] = {} if risk.is_result else {"rtol": RTOL, "backend": host}
        return np.array([measure(risk, levels, **exact).value for measure in (quantile, tvar)])

    def of_years(own: Risk) -> Array:
        sample = simulate(own, years, seed=seed, backend=host, split=split)
        return np.array([sample.quantile(levels), sample.tvar(levels)])

    found = of_years(risk)
    if isinstance(risk, Side) and risk.which == "net" and is_quick(gross := risk.book.gross):
        # A few years show what a small cover saves far better than they show a heavy tail.
        with np.errstate(invalid="ignore"):
            saved = of_years(gross) - found
            better = tail_figures(gross, levels, years, seed) - saved
            return np.where((saved < found / 2) & (better > 0), better, found)
    return found


def rescaled(ends: Array, rough: Array, fine: Array) -> Array:
    """Draws that share a few years' random numbers share their luck, which the best fit shows."""
    usable = (rough > 0) & (rough < math.inf) & (fine > 0) & (fine < math.inf)
    return ends * (np.where(usable, fine, 1.0) / np.where(usable, rough, 1.0))[..., None]


def span(low: float, high: float, percent: bool = False) -> str:
    """To three digits, or to as many more as tell the ends apart."""
    if math.isnan(low):
        return ""
    width = (high - low) / high if 0 < high < math.inf and low < high else 1.0
    digits = min(max(2 if percent else 3, 1 - math.floor(math.log10(width))), 10)
    ends = (to_digits(end * (100 if percent else 1), digits) + "%" * percent for end in (low, high))
    return " to ".join(ends)
