"""Tables of the totals that have no `Form` of their own, each checked against its exact mean."""

from __future__ import annotations

import math

import numpy as np

from tailsum.engines.fft import checks, sides
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.tables.factors import Averaged, Multiplied
from tailsum.engines.tables.laws import table_of
from tailsum.engines.tables.layers import Layers
from tailsum.engines.tables.sources import Source
from tailsum.models.compound import pooled
from tailsum.models.drivers.driven import with_factors
from tailsum.models.drivers.moments import cumulant_of
from tailsum.models.drivers.parts import Conditioned, Product, form_of
from tailsum.models.solved import Tabulated, tabulated
from tailsum.models.tabled import prepared, with_tolerance
from tailsum.models.treaties.banded import Banded

# The mean that a table is checked against is found to this.
_CHECK_RTOL = 1e-5


@prepared.register
def _(year: Banded, rtol: float) -> Tabulated:
    plain, *others = year.forms()
    means = [sides.expected(Amounts(f.capped_total, _CHECK_RTOL, f.year), f.year) for f in others]
    mean = float(plain.total.cumulant(1) + sum(value for value, _ in means))
    rate, claim = plain.total.pooled()
    # With no mean, that of claims up to the highest band is still in the body.
    typical = sum(value for value, _ in means) + rate * claim.limited_mean(year.bands[-1][1])
    source = Layers(year, rtol, float(min(mean, 4 * typical) or year.bands[0][1]))
    source.scale /= max(source.positive, 1e-15)
    table = table_of(source, year.support(), float(rate), claim, rtol)
    return _checked(table, mean, sum(error for _, error in means))


@prepared.register
def _(year: Conditioned, rtol: float) -> Tabulated:
    each = [
        with_factors(*p.compound.pooled(), p.severity * bool(p.claim.far_slope)) for p in year.parts
    ]
    pairs = zip(year.parts, each, strict=True)
    rate, claim = pooled([(n, p.claim.of(law)) for p, (n, law) in pairs])
    mean = cumulant_of(year.parts, 1)
    source: Source
    if isinstance(year, Product):
        rest = form_of(year.rest())
        assert rest is not None
        law, met, *_ = tabulated(with_tolerance(rest, rtol).gross, rtol / 2)
        if not law.sf_at(np.asarray(0.0)):
            return Tabulated(law, 0.0)
        source = Multiplied(law, year.factor.distribution, met)
    else:
        chance = claim.sf_at(np.asarray(0.0))
        typical = max(rate * chance, 1) * claim.isf_at(chance / 2) if chance else 1.0
        source = Averaged(year, rtol, float(typical or 1.0))
        if mean is not None and 0 < mean < math.inf:
            source.scale = min(float(mean) / max(source.positive, 1e-15), 100 * source.scale)
    table = table_of(source, year.support(), float(rate), claim, rtol)
    if mean is None:
        return table
    return _checked(table, float(mean), 0.0)._replace(mean=float(mean))


def _checked(table: Tabulated, mean: float, error: float) -> Tabulated:
    if mean < math.inf:
        allowed = checks.SLACK * (error + table.rtol * mean) + 1e-14 * table.law.support()[0]
        miss = abs(table.law.cumulant(1) - mean) if table.law.support()[1] else 0.0
        checks.require_order(miss, allowed, "it disagrees with the model's exact mean")
    return table
