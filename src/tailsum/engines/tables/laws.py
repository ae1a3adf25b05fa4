"""From a joined line to a severity, with a tail that goes on beyond the line's end."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tailsum.distributions.combinators.mapped import Scaled, Shifted
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.severities.generalized_pareto import Exponential
from tailsum.distributions.severity import Severity
from tailsum.engines.tables.sources import Source
from tailsum.engines.tables.windows import joined
from tailsum.models.polyline import through
from tailsum.models.solved import Tabulated
from tailsum_backends import Array, host

# A tail is matched at the line's last chance and this many times it, and tested at its square.
_EARLIER = 30.0, 1000.0
# A tail that falls in steps may hold this many times the area of a smooth one.
_STEPPED = 16.0
# A tail's doubt is weighed against the mean excess at this share of the years with a loss.
_JUDGED_AT = 1e-4


def table_of(
    source: Source, ends: tuple[float, float], rate: float, claim: Severity, rtol: float
) -> Tabulated:
    """For amounts within these `ends`, whose far tail is like that of claims at this `rate`."""
    low, top = ends
    if not source.positive > 1e-15 or not top:
        return Tabulated(through(np.zeros(2), np.array([1.0, 0.0])), 0.0)
    points, heights, errors, met = joined(source, top, rtol)
    points, heights = np.clip(np.append(0.0, points), low, top), np.append(1.0, heights)
    # What it inherits moves amounts, which is as much as moving chances by the density.
    falls = np.nan_to_num(-np.diff(heights) / np.diff(points), posinf=0.0)
    errors = np.append(0.0, errors + source.precision * points[1:] * falls)
    met += rtol / 4 + source.precision
    law: Severity
    sure = np.flatnonzero(heights > errors)[-1] + 1
    if points[-1] >= top or not heights[-1] > 0:
        law, doubt = through(np.append(points, points[-1]), np.append(heights, 0.0)), 0.0
    else:
        points, heights, errors = points[:sure], heights[:sure], errors[:sure]
        law, doubt = _continued(points, heights, rate, claim, top)
        doubt += errors[-1] / heights[-1]
        starts = np.array([points[-1], law.isf_at(np.asarray(_JUDGED_AT * source.positive))])
        far, near = law.stop_loss_at(starts)
        met += doubt * far / near if 0 < near < math.inf else 0.0

    def error(x: Array) -> Array:
        return np.where(x > points[-1], doubt * law.sf_at(x), np.interp(x, points, errors))

    return Tabulated(law, met, error, np.append(points, points[-1:] if not doubt else []))


def _continued(
    points: Array, heights: Array, rate: float, claim: Severity, top: float
) -> tuple[Severity, float]:
    """The law, and the relative error of its chances beyond the last point.

    There it is a claim's tail or an exponential one, moved and stretched to fit: whichever better
    foretells an earlier chance. A power tail must stay one, so that its moments are right.
    """
    end, last = points[-1], heights[-1]
    unit = Exponential(1).on(host)
    tries: Sequence[tuple[Severity, float]] = [(claim, max(rate, 1e3 * last)), (unit, 1.0)]
    best: tuple[float, Severity] | None = None
    if claim.decay().index > 0 and top == math.inf:
        tries = tries[:1]
    for (shape, times), earlier in itertools.product(tries, _EARLIER):
        chances = last * min(earlier, (heights[1] / last) ** (1 / 3)) ** np.arange(3)
        amounts = np.append(end, np.interp(-chances[1:], -heights, points))
        own = shape.isf_at(chances / times)
        stretch = (amounts[0] - amounts[1]) / (own[0] - own[1])
        if not 0 < stretch < math.inf or not shape.sf_at(own[0]) > 0:
            continue
        scaled = shape.make_bound(Scaled, severity=shape, factor=float(stretch))
        tail = shape.make_bound(Shifted, severity=scaled, amount=float(end - stretch * own[0]))
        miss = abs(float(tail.sf_at(amounts[2]) / tail.sf_at(end)) * last / chances[2] - 1)
        best = (miss, tail) if best is None or miss < best[0] else best
    if best is None or top < math.inf:
        return through(np.append(points, end), np.append(heights, 0.0)), 1.0
    body = through(np.append(points, end), np.append((heights - last) / (1 - last), 0.0))
    weights = {"threshold": float(end), "tail_weight": float(last)}
    return body.make_bound(Spliced, body=body, tail=best[1], **weights), min(3 * best[0], _STEPPED)
