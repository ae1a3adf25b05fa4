"""Fits whose likelihood has no maximum, because a part shrinks onto one amount or runs away."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.combinators.zero_inflated import ZeroInflated
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations, log_sf
from tailsum.fitting.data.ties import Tie, Ties, remedy

# A part has run away if this share of it lies beyond so many times the largest claim,
_FAR_SHARE, _FAR = 0.25, 10.0
# or if it stands for less than one claim and yet makes this share of the claims' mean.
_MEAN_SHARE = 0.01


def _parts(law: Any, weight: float = 1.0) -> Iterator[tuple[Severity, float, float, float]]:
    """Each family within a law, its weight, and the amounts between which it is used."""
    if isinstance(law, ZeroInflated):
        yield from _parts(law.severity, weight * float(1 - law.p0))
    elif isinstance(law, Mixture):
        for share, component in zip(law.weights.tolist(), law.components, strict=True):
            yield from _parts(component, weight * share)
    elif isinstance(law, Spliced):
        at, above = float(law.threshold), float(law.tail_weight)
        for part, share, _, _ in _parts(law.body, weight * (1 - above)):
            yield part, share, -np.inf, at
        yield law.tail, weight * above, at, np.inf
    elif not law.discrete:
        yield law, weight, -np.inf, np.inf


def spike(law: Severity, seen: Observations) -> Tie | None:
    """The amount on which some part of the law has put most of its mass."""
    ties = Ties.of(seen)
    x = ties.amounts
    reach = np.where(x == 0, np.abs(x[x != 0]).min() if x.any() else 1.0, ties.cells) / 4
    for part, weight, low, _ in _parts(law):
        mass = part.cdf_at(x + reach) - part.cdf_at(x - reach) - part.pmf_at(x)
        inside = mass > 0.5 * np.exp(log_sf(part, np.asarray(low)))
        if inside.any():  # a part that is narrow but explains no claim does no harm
            inside &= np.log(2 * weight) + part.logpdf_at(x) > law.logpdf_at(x)
        if inside.any():
            return ties.at(np.argmax(inside))
    return None


def _runaway(law: Severity, seen: Observations) -> Severity | None:
    parts, size = list(_parts(law)), np.abs(seen.amounts)
    for part, weight, low, high in parts if len(parts) > 1 else ():
        if high < np.inf:
            continue
        start, far = log_sf(part, np.array([max(low, seen.floor), _FAR * size.max()]))
        idle = weight * seen.size < 1 and seen.floor == -np.inf
        if far - start > np.log(_FAR_SHARE) or (
            idle and weight * part.cumulant(1) > _MEAN_SHARE * np.average(size, None, seen.weights)
        ):
            return part
    return None


def flaw(law: Severity, seen: Observations) -> str:
    """Why a law at which the search found no proper maximum is no fit at all; or else nothing."""
    if (tie := spike(law, seen)) is not None:
        if tie.claims > 1:
            return f"it collapses onto one amount, where {tie}; {remedy(tie)}"
        return f"it collapses onto the one claim of {tie.amount:.10g}; use fewer parameters"
    if (part := _runaway(law, seen)) is not None:
        ties = Ties.of(seen)
        heap = ties.limit or ties.heap
        return f"its {type(part).__name__} runs away, far beyond the largest claim; " + (
            f"{heap}; {remedy(heap)}" if heap else "use fewer components, or a lower threshold"
        )
    return ""
