"""A side of layers with aggregate terms, as a sum over bands of a claim.

Its year is Σ claim(X), plus a rising function of the year's total in each of a few bands. Given how
many claims end in each band and between them, those parts are independent.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.models.compound import Compound, Model, pooled
from tailsum.models.covers.terms import Terms
from tailsum.models.forms import Form, added
from tailsum.models.ramps import TIE, Ramp, known
from tailsum.models.tabled import Recipe
from tailsum_backends import host

#: Counts of claims with less chance than this are left out.
RAREST = 1e-19
#: The work grows with the square of the number of claims that can reach the lowest band.
MOST_LARGE_CLAIMS = 300


@dataclasses.dataclass(frozen=True)
class Banded(Recipe):
    #: The claims that can reach a band, and those of other parts that cannot.
    large: Compound
    others: tuple[Compound, ...]
    claim: Ramp
    #: In rising order: each band's ends, and the function of its total.
    bands: tuple[tuple[float, float, Ramp], ...]

    def forms(self) -> list[Form]:
        """Those that add up to it, though they are not independent."""
        whole = added([self.large, *self.others])
        own = (Form(self.large, Ramp(((a, b, 1.0),)), paid) for a, b, paid in self.bands)
        return [Form(whole, self.claim), *own]

    def support(self) -> tuple[float, float]:
        ends = [[form.year(np, end) for end in form.total.support()] for form in self.forms()]
        low, high = np.sum(ends, axis=0)
        return float(low), float(high)


def banded(claims: Model, terms: Terms, ceded: bool) -> Banded | None:
    """What the per-claim covers leave; or all that is `ceded`, if the year's are only shares.

    None where layers with aggregate terms overlap in part, or the claims in them have several
    counts that are not all Poisson, or are too many.
    """
    claim, bent = Ramp(), dict[tuple[float, float], list[Ramp]]()
    for cover in (cover for cover in terms.covers if cover.claim and cover.claim.bands):
        assert cover.claim is not None
        seen, year = cover.claim.joined(), cover.year.joined()
        if year.linear:
            claim = claim.less(seen.times(year.slope_at(0.0)))
        elif len(seen.bands) > 1:
            return None
        else:
            bent.setdefault(seen.bands[0][:2], []).append(
                year.after(Ramp().times(seen.bands[0][2]))
            )
    ends, claim = sorted(bent), claim.joined()
    kinks = np.ravel([band[:2] for band in claim.plain()])
    if terms.jumps or any(a[1] > b[0] * (1 + TIE) for a, b in itertools.pairwise(ends)):
        return None
    share, bands = known(terms.kept_of_year.slope_at(0.0)), []

    def side(kept: Ramp) -> Ramp:
        return (Ramp().less(kept.times(share)) if ceded else kept).joined()

    outside = side(claim)
    for low, high in ends:
        if np.any((kinks > low * (1 + TIE)) & (kinks < high * (1 - TIE))):
            return None
        paid = Ramp().times(claim.slope_at(low * (1 + TIE)))
        for year in bent[low, high]:
            paid = paid.less(year)
        paid = side(paid)
        # One claim this large takes the total past its last bend, and more of it is only linear.
        bends = [x for band in paid.plain() for x in band[:2] if 0 < x < math.inf]
        top = min(high, low + max(bends, default=0.0))
        outside = outside.less(Ramp(((low, top, 1.0),)))
        if top < high:
            linear = Ramp(((top, high, paid.far_slope),)).bands * bool(paid.far_slope)
            outside = Ramp(tuple(sorted(outside.less(Ramp(((top, high, 1.0),))).bands + linear)))
        bands += [(low, top, paid)] * (top > low)
    return _of_claims(claims.on(host), outside.joined(), tuple(bands)) if bands else None


def _of_claims(
    model: Model, claim: Ramp, bands: tuple[tuple[float, float, Ramp], ...]
) -> Banded | None:
    parts = model.compounds()
    rates = [c.frequency.cumulant(1) * c.severity.sf_at(np.asarray(bands[0][0])) for c in parts]
    large = [c for c, rate in zip(parts, rates, strict=True) if rate > RAREST] or [parts[0]]
    if len(large) > 1:
        if any(type(c.frequency) is not Poisson for c in large):
            return None
        rate, severity = pooled([(c.frequency.cumulant(1), c.severity) for c in large])
        count = severity.make_bound(Poisson, rate=rate)
        one = severity.make_bound(Compound, frequency=count, severity=severity)
    else:
        one = large[0]
    chance = one.severity.sf_at(np.asarray(bands[0][0]))
    if (
        chance
        and one.frequency.with_share_kept(chance).sf_at(np.float64(MOST_LARGE_CLAIMS)) > RAREST
    ):
        return None
    return Banded(one, tuple(c for c in parts if not any(c is own for own in large)), claim, bands)
