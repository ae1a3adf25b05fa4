"""Draws a portfolio's weighted years until its figures meet a tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from tailsum.core.checks import seed_or_fresh, warn_accuracy
from tailsum.distributions.distribution import Distribution
from tailsum.engines.simulation import sources
from tailsum.engines.simulation.weighted import Figure, WeightedYears
from tailsum.models.portfolio import Portfolio
from tailsum_backends import Array

METHOD = "importance sampling"
# A progress bar shows, on a terminal, once the work has taken so many seconds.
_PATIENCE = 2.0


@np.errstate(all="ignore")
def to_tolerance(
    portfolio: Portfolio,
    levels: Array,
    rtol: float,
    seed: int | None,
    floors: Callable[[str, Array], Array],
    names: Sequence[str],
) -> tuple[WeightedYears, list[Figure]]:
    """The "quantile", the "tvar" or both. `floors` gives the errors that no more years can cut."""
    from tqdm import tqdm

    for name, line in sources(portfolio).items() if "tvar" in names else ():
        if (
            isinstance(line, Distribution)
            and line.support()[0] == -np.inf
            and not line.has_moment(2)
        ):
            warn_accuracy(
                f"the line {name!r} may have gains with no variance, so the TVaR's error can be "
                "larger than it says; bound that line below with Truncated"
            )
    years = WeightedYears(portfolio, levels, seed_or_fresh(seed))
    bar = tqdm(unit=" years", unit_scale=True, leave=False, delay=_PATIENCE, disable=None)
    with bar:
        while True:
            years.double()
            figures: list[Figure] = [getattr(years, name)() for name in names]
            least = [floors(name, own.value) for name, own in zip(names, figures, strict=True)]
            excess = 0.0
            for (value, error), floor in zip(figures, least, strict=True):
                # Past a floor that misses the tolerance by itself, little is to be gained.
                spare = np.where((room := rtol * np.abs(value) - floor) > 0, room, floor / 4)
                excess = max(excess, np.max(np.where(error > spare, error / spare, 0.0)))
            if not excess or len(years) >= years.most:
                pairs = zip(figures, least, strict=True)
                return years, [Figure(value, error + floor) for (value, error), floor in pairs]
            bar.total = int(min(len(years) * 2 ** np.ceil(1.5 * np.log2(excess)), years.most))
            bar.update(len(years) - bar.n)
