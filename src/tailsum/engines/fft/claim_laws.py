"""A risk's own law as a severity, so that one year of it can be a claim."""

from __future__ import annotations

import numpy as np

from tailsum.core.risk import Risk
from tailsum.distributions.combinators.mapped import Shifted
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.severity import Severity
from tailsum.engines.choice import required_form
from tailsum.engines.fft.automatic import best_distribution
from tailsum.engines.limits import on_host
from tailsum.models import solved
from tailsum.models.polyline import Polyline
from tailsum_backends import host


@solved.tabulated.register
def _(risk: Risk, rtol: float) -> solved.Tabulated:
    """The total's grid, and past its end the tail of one claim."""
    with np.errstate(all="ignore"):
        advice = "simulate it, and use ts.Empirical(years.values) as the claim"
        form = required_form(risk, "a claim that is a risk", advice)
        total = on_host(form.total, "a claim that is a risk")
        points, survival, _, met = best_distribution(total, host, rtol)
        (rate, claim), end, last = total.pooled(), points[-1], survival[-1]
        start = (
            claim.isf_at(np.minimum(last / rate, claim.sf_at(np.asarray(0.0)) / 2)) if last else end
        )
        has_tail = bool(last and claim.sf_at(np.asarray(start)) > 0)
        heights = (survival - last) / (1 - last) if has_tail else survival
        points, heights = np.append(points, end), np.append(heights, 0.0)
        jumps = np.flatnonzero((np.diff(points) == 0) & (np.diff(heights) < 0))
        law: Severity = total.make_bound(
            Polyline,
            points=points,
            heights=heights,
            jumps=points[jumps],
            masses=-np.diff(heights)[jumps],
        )
        if has_tail:
            tail = total.make_bound(Shifted, severity=claim, amount=float(end - start))
            weights = {"threshold": float(end), "tail_weight": float(last)}
            law = total.make_bound(Spliced, body=law, tail=tail, **weights)
        return solved.Tabulated(form.year.of(law), met)
