"""The default severity: the first that could have given the claims."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tailsum.extremes.peaks import tail_of
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import Ranking
from tailsum.modeling.plausibility import Evidence, Verdict
from tailsum.results.estimate import short

# A family this far behind the best by AIC has next to no support, whatever its tail.
NEAR_AIC = 10.0
_FEWEST_EXCEEDANCES, _MOST_THRESHOLDS = 10, 8


class Choice(NamedTuple):
    verdict: Verdict
    #: Those that were tried before it, and failed.
    failed: list[Verdict]
    why: str


def rivals(ranking: Ranking) -> list[Fit]:
    """The best fit, and the sound ones that the claims hardly tell from it."""
    near = (fit for fit in ranking if not fit.message and fit.aic < ranking.best.aic + NEAR_AIC)
    return list(near) or [ranking.best]


def choose(
    ranking: Ranking,
    evidence: Evidence,
    recorded: Callable[[], Observations] | None,
    suggested: float | None,
) -> Choice:
    """`recorded` gives the claims to which a tail may be fitted, if they suit one."""
    plain = ((fit, "") for fit in rivals(ranking))
    tails = (tail for claims in [recorded] if claims for tail in _tails(claims(), suggested))
    failed: list[Verdict] = []
    fallback = None
    for fit, where in itertools.chain(plain, tails):
        why = "the best by AIC" + (" of those that pass the checks" if failed else "")
        if where:
            why = f"no plain family passes the checks, so the claims are kept as they are {where}"
        if fallback:
            rare = f"{fallback.verdict.fit.name} takes a year that was seen for one in "
            why = f"{rare}{1 / fallback.verdict.worst_year:,.0f}, and this does better"
            why += f"; the claims are kept as they are {where}" if where else ""
        if (verdict := evidence.verdict(fit)).is_safe:
            return Choice(verdict, failed, why)
        if verdict.passed:
            fallback = fallback or Choice(verdict, list(failed), why)
        else:
            failed.append(verdict)
    if fallback:
        return fallback
    nearest = max(failed, key=lambda verdict: max(verdict.worst.margin, 1e-6))
    others = [verdict for verdict in failed if verdict is not nearest]
    return Choice(nearest, others, "nothing passes the checks, and this comes nearest")


def _tails(seen: Observations, suggested: float | None) -> Iterator[tuple[Fit, str]]:
    """At the suggested threshold, and then at others from the lowest, whose fit is the surest."""
    above = np.cumsum(seen.weights[::-1])
    wanted = np.geomspace(
        max(seen.size / 4, _FEWEST_EXCEEDANCES), _FEWEST_EXCEEDANCES, _MOST_THRESHOLDS
    )
    ranks = np.searchsorted(above, wanted.round()) + 1
    others = np.unique(seen.amounts[::-1][ranks[ranks < above.size]]).tolist()
    first = [] if suggested is None else [(suggested, "where Hill's estimate has its least error")]
    for threshold, why in first + [
        (u, "the lowest tried at which the tail passes") for u in others
    ]:
        with contextlib.suppress(ValueError):  # too few different amounts lie above it
            if not (fit := tail_of(seen, threshold)).message:
                yield fit, f"up to {short(threshold)}, {why}; {fit.size:,.0f} claims lie above it"
