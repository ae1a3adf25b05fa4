"""Draws a portfolio's weighted years until its figures meet a tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from tailsum.core.checks import seed_or_fresh, warn_accuracy
from tailsum.core.progress import Step, working
from tailsum.core.risk import Risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines.simulation import DEFAULT_YEARS, joint_for, simulate, sources
from tailsum.engines.simulation.weighted import After, Figure, WeightedYears
from tailsum.models.portfolio import Portfolio
from tailsum.results.years import Years
from tailsum_backends import Array, host

METHOD = "importance sampling"
#: Plain years end at this many, or at the work of this many claims.
MOST_PLAIN_YEARS, MOST_WORK = 2**26, 2e10
# The first years hold about this many of the tail. A need this far past the cap is not chased.
_FIRST_TAIL, _HOPELESS = 500, 1000


@np.errstate(all="ignore")
def to_tolerance(
    portfolio: Portfolio,
    after: After | None,
    levels: Array,
    rtol: float,
    seed: int | None,
    floors: Callable[[str, Array], Array],
    names: Sequence[str],
) -> tuple[WeightedYears, list[Figure]]:
    """The "quantile", the "tvar" or both. `floors` gives the errors that no more years can cut."""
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
    years = WeightedYears(portfolio, levels, seed_or_fresh(seed), after)
    with working(Step("", "years")) as step:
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
            step.total = int(min(len(years) * 2 ** np.ceil(1.5 * np.log2(excess)), years.most))
            step.done = len(years)


def plain_to_tolerance(
    risk: Risk, levels: Array, rtol: float, seed: int | None, read: Callable[[Years], list[Figure]]
) -> tuple[Years, list[Figure]]:
    """For what cannot be weighted: more and more of `simulate`'s years, split."""
    seed, work = seed_or_fresh(seed), joint_for(risk, True).shape[0]
    most = int(min(MOST_PLAIN_YEARS, MOST_WORK / work))
    size = min(max(int(_FIRST_TAIL / np.min(np.minimum(levels, 1 - levels))), 2**16), most)
    while True:
        figures = read(years := simulate(risk, size, seed=seed, backend=host, split=True))
        ratios = [
            np.where(error > 0, error / (rtol * np.abs(value)), 0.0) for value, error in figures
        ]
        if (excess := np.max(ratios)) <= 1 or size >= most:
            return years, figures
        if not (wanted := 1.2 * size * excess**2) < _HOPELESS * most:
            if size >= DEFAULT_YEARS:
                return years, figures
            wanted = DEFAULT_YEARS
        size = int(min(max(wanted, 2 * size), 32 * size, most))
