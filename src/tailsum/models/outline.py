"""Straight lines along a survival function that is slow to invert."""

from __future__ import annotations

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.models.polyline import Polyline
from tailsum_backends import Array

_MOST_HALVINGS = 40
# Chances near 1 have no more digits than this.
_ROUNDING = 1e-15


def outline(law: Severity, seeds: Array, rtol: float) -> Polyline:
    """For a law on the host, from the least seed to the greatest. Amounts are within `rtol`."""
    jumps, masses = law.atoms()
    jumps = np.unique(jumps[masses > 0])
    points = np.unique([*seeds[np.isfinite(seeds)], *jumps])
    after = law.sf_at(points)
    before = after + np.isin(points, jumps) * law.pmf_at(points)
    rough = np.arange(points.size - 1)
    for _ in range(_MOST_HALVINGS):
        low, high = points[rough], points[rough + 1]
        first, last, middle = after[rough], before[rough + 1], (low + high) / 2
        heights = law.sf_at(middle)
        allowed = rtol * middle / (high - low) * (first - last) + _ROUNDING * first
        if not (missed := np.abs(heights - (first + last) / 2) > allowed).any():
            break
        at, middle, heights = rough[missed] + 1, middle[missed], heights[missed]
        points = np.insert(points, at, middle)
        after, before = np.insert(after, at, heights), np.insert(before, at, heights)
        at = at + np.arange(at.size)
        rough = np.sort(np.append(at - 1, at))
    heights = np.minimum.accumulate(np.stack([before, after], axis=1).ravel())
    fields = {"points": points.repeat(2), "heights": heights}
    return law.make_bound(Polyline, **fields, jumps=points, masses=before - after)
