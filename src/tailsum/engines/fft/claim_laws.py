"""A risk's own law as a severity, so that one year of it can be a claim.

The law is the total's grid, and past its end the tail of one claim. A lattice would blur the corner
that a limited loss makes with its expense. So such a loss X is split at its atoms a:

    P(X + Y > x) = Σ P(X = a) P(Y > x − a) + P(X is no atom) P(X + Y > x | X is no atom).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tailsum.core.risk import Risk
from tailsum.distributions.combinators.mapped import Shifted
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severity import Severity
from tailsum.engines.choice import required_form
from tailsum.engines.fft.automatic import PAST_A_LIMIT, best_distribution
from tailsum.engines.limits import on_host
from tailsum.models.compound import Compound, Model
from tailsum.models.forms import added
from tailsum.models.polyline import through
from tailsum.models.solved import Tabulated, tabulated
from tailsum.models.tabled import tables_in
from tailsum_backends import Array, host

_PURPOSE = "a claim that is a risk"
# Each atom that is split off is a component of a mixture, which every later step must sum over.
_MOST_ATOMS = 32
# Each split doubles the number of grids to make.
_MOST_SPLITS = 2
# A range that ends this share short of an atom leaves it out, whatever the rounding.
_SHORT = 1e-13


@tabulated.register
def _(risk: Risk, rtol: float) -> Tabulated:
    with np.errstate(all="ignore"):
        advice = "simulate it, and use ts.Empirical(years.values) as the claim"
        form = required_form(risk, _PURPOSE, advice, rtol)
        parts, bands = on_host(form.total, _PURPOSE).compounds(), form.year.plain()
        until = PAST_A_LIMIT * bands[-1][1] if bands else math.inf
        law, met, *_ = _of_sum(parts, rtol, _MOST_SPLITS, until)
        return Tabulated(form.year.of(law), met)


def _of_sum(parts: Sequence[Compound], rtol: float, splits: int, until: float) -> Tabulated:
    """Past `until`, the law need only be right about its chance of being there."""
    lone = [i for i, part in enumerate(parts) if part.frequency.support() == (1, 1)]
    if lone and len(parts) == 1:
        tables = tables_in(parts[0])
        return Tabulated(parts[0].severity, max((law.precision for law in tables), default=0.0))
    for i in lone if splits else ():
        loss, rest = parts[i].severity, [*parts[:i], *parts[i + 1 :]]
        atoms, masses = loss.atoms()
        if not 0 < (atoms := np.unique(atoms[(atoms > 0) & (masses > 0)])).size <= _MOST_ATOMS:
            continue
        law, met, *_ = _of_sum(rest, rtol, splits - 1, until)
        laws: list[Severity] = [
            law.make_bound(Shifted, severity=law, amount=float(a)) for a in atoms
        ]
        chances = list(loss.pmf_at(atoms))
        if between := _between(loss, atoms):
            smooth = parts[i].with_fields(severity=_mixed(*zip(*between, strict=True)))
            law, own, *_ = _of_sum([smooth, *rest], rtol, splits - 1, until)
            laws, met = [*laws, law], max(met, own)
            chances.append(sum(chance for _, chance in between))
        return Tabulated(_mixed(laws, chances), met)
    return _of_grid(added(parts), rtol, until)


def _between(loss: Severity, atoms: Array) -> list[tuple[Severity, float]]:
    """The loss between each two of these atoms, where it can be there, and the chance of that."""
    plain, pieces = loss.unbound(), []
    for low, high in zip([None, *atoms], [*(a * (1 - _SHORT) for a in atoms), None], strict=True):
        ends = -1.0 if low is None else low, np.inf if high is None else high
        if (chance := float(np.exp(loss.log_between(*map(np.asarray, ends))))) > 0:
            pieces.append((Truncated(plain, lower=low, upper=high).on(host), chance))
    return pieces  # type: ignore[return-value]


def _mixed(laws: Sequence[Severity], chances: Sequence[float]) -> Severity:
    if len(laws) == 1:
        return laws[0]
    weights = np.divide(chances, sum(chances))
    return laws[0].make_bound(Mixture, components=tuple(laws), weights=weights)


def _of_grid(total: Model, rtol: float, until: float) -> Tabulated:
    points, survival, _, met = best_distribution(total, host, rtol, blurred=True, until=until)
    (rate, claim), end, last = total.pooled(), points[-1], survival[-1]
    level = np.minimum(last / rate, claim.sf_at(np.asarray(0.0)) / 2)
    start = claim.isf_at(level) if last else end
    has_tail = bool(last and end < until and claim.sf_at(np.asarray(start)) > 0)
    heights = (survival - last) / (1 - last) if has_tail else survival
    law: Severity = through(np.append(points, end), np.append(heights, 0.0))
    if has_tail:
        tail = total.make_bound(Shifted, severity=claim, amount=float(end - start))
        weights = {"threshold": float(end), "tail_weight": float(last)}
        law = total.make_bound(Spliced, body=law, tail=tail, **weights)
    return Tabulated(law, met)
