"""Confidence intervals from a profile likelihood."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from tailsum.core.checks import FitWarning, warn
from tailsum.core.progress import watched
from tailsum.core.values import Domain
from tailsum.fitting.search.coordinates import from_line, slope, to_line

#: The greatest log-likelihood with a quantity held at a value; None if that could not be found.
#: If told to, it searches afresh, and not only from the nearest fit that it has made.
Profile = Callable[[float, bool], float | None]
# The first step on the unbounded scale, where no standard error gives a shorter one.
_FIRST_STEP = 0.25
# How often a step that ends where no fit can be found is halved.
_RETREATS = 6
# A profile that moves less than this over a step of one or more has leveled off.
_LEVEL = 1e-5
# A log-likelihood that is higher by this much belongs to another maximum.
_HIGHER = 1e-3
# Stands for a log-likelihood of −inf, since only the sign matters there to the root finder.
_IMPOSSIBLE = -1e6


class _Lost(Exception):
    """The profile could not be found at a point."""


@watched("following the likelihood")
def profile_end(
    name: str, loglik: Profile, cut: float, domain: Domain, value: float, stderr: float, side: int
) -> float:
    """Where the profile falls to `cut` on one side of `value`, or else the domain's end.

    A fit that fails gives only a lower bound on the profile, so it never counts as a fall.
    """
    from scipy.optimize import brentq

    @functools.cache
    def spare(v: float) -> float:
        at = float(from_line(domain, v))
        if not domain.low < at < domain.high or (found := loglik(at, False)) is None:
            raise _Lost
        return max(found - cut, _IMPOSSIBLE)

    def from_estimate(v: float) -> float:
        """At the estimate itself the profile is above the cut, whatever a refit finds there."""
        return 1.0 if v == center else spare(v)

    end = domain.high if side > 0 else domain.low
    with np.errstate(all="ignore"):
        center = near = to_line(domain, value)
        step = stderr / slope(domain, value) if 0 < stderr < math.inf else _FIRST_STEP
        step = first = min(step, _FIRST_STEP)
        path: list[tuple[float, float]] = []
        retreats = detours = 0
        while retreats + detours <= _RETREATS:
            far = near + side * step
            try:
                if spare(far) < 0:
                    root = brentq(from_estimate, near, far, xtol=1e-8 * first)
                    at = float(from_line(domain, root))
                    if (fresh := loglik(at, True)) is None or fresh < cut + _HIGHER:
                        return at
                    # The fits had followed a lesser maximum, so the way goes on from the greater.
                    spare.cache_clear()
                    near, step, detours = root, step / 2, detours + 1
                    continue
            except _Lost:
                step, retreats = step / 2, retreats + 1
                continue
            # Heading back from a boundary, toward 0, a level profile has yet to begin its fall.
            if path and step > 1 and side * near > 0 and abs(path[-1][1] - spare(far)) < _LEVEL:
                return end
            path.append((abs(far - center), spare(far)))
            near, step = far, step if retreats else 2 * step
        last = float(from_line(domain, near))
    if not _levels_off(path):
        warn(
            f"the profile likelihood of {name} could not be followed past {last:.6g}, so the "
            f"interval is taken on to {end:g}, and may be too wide",
            FitWarning,
        )
    return end


def _levels_off(path: list[tuple[float, float]]) -> bool:
    """Whether the slope dies away so fast that, going on so, the profile never reaches the cut."""
    spaced = path[-1:]
    for point in reversed(path):  # over short steps, rounding would drown the slope
        if spaced[0][0] - point[0] >= _FIRST_STEP:
            spaced.insert(0, point)
    if len(spaced) < 3:
        return False
    (a, high), (b, middle), (c, low) = spaced[-3:]
    before, after = (high - middle) / (b - a), (middle - low) / (c - b)
    if after <= _LEVEL:
        return True
    return before > after and after * (c - a) / 2 / math.log(before / after) < low
