"""Each band's part of a layer's loss."""

from __future__ import annotations

import dataclasses

import numpy as np

from tailsum.core.checks import brief
from tailsum.core.progress import watched
from tailsum.core.risk import Risk
from tailsum.core.text import aligned
from tailsum.engines.choice import claims_for
from tailsum.models.covers.contracts import XL
from tailsum.models.profiles import bands_of
from tailsum.models.ramps import Ramp
from tailsum.pricing.prices import price
from tailsum.results.estimate import short
from tailsum.results.tabular import Cell, Record, Tabular, as_records
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BandLosses(Tabular):
    """A layer's loss by band of a profile. Each attribute has one number for each band.

    Attributes
    ----------
    largest
        The largest claim that the band can have: its sum insured, or its limit.
    claims, layer_claims
        Its expected number of claims in a year, and of those that reach the layer.
    expected_loss, layer_loss
        Its expected loss in all, and its part of the layer's.
    error
        That of its part of the layer's loss.
    """

    name: str
    largest: Array
    claims: Array
    layer_claims: Array
    expected_loss: Array
    layer_loss: Array
    error: Array

    def records(self) -> list[Record]:
        names = "largest", "claims", "expected_loss", "layer_claims"
        columns = {"band": range(1, len(self.claims) + 1)} | {
            name: getattr(self, name) for name in names
        }
        return as_records(columns | {"layer_loss": map(Cell, self.layer_loss, self.error)})

    def __repr__(self) -> str:
        titles = "largest claim", "claims", "expected loss", "claims in layer", self.name
        columns = self.claims, self.expected_loss, self.layer_claims, self.layer_loss
        each = enumerate(zip(self.largest, *columns, strict=True), 1)
        rows = [[str(i), *map(short, row)] for i, row in each]
        rows.append(["all", "", *(short(column.sum()) for column in columns)])
        return "\n".join(aligned([["band", *titles], *rows], right=range(1, 6)))


@watched("pricing each band")
def band_losses(model: Risk, layer: XL) -> BandLosses:
    """Share a layer's expected loss among the bands of a profile.

    What aggregate terms take off the layer's loss is taken off each band's part in proportion.

    Parameters
    ----------
    model : Risk
        One from `exposure_model`. In any other, a band is a component of a mixture of claims, or a
        part of a sum.
    layer : XL
        One layer.

    Returns
    -------
    BandLosses
        Each band's claims and loss, in all and in the layer. Printed, it is a table.

    Examples
    --------
    >>> bands = [ts.MBBEFD.swiss_re(4, size) for size in (2.5e6, 6e6)]
    >>> model = ts.exposure_model(bands, [10e6, 2e6])
    >>> ts.band_losses(model, ts.XL(4e6, 4e6)).layer_loss.round().tolist()
    [0.0, 163148.0]
    """
    if not isinstance(layer, XL):
        raise TypeError(f"layer must be one XL, got {brief(layer)}; take a tower's one at a time")
    found, paid, rows = price(model, layer, backend=host), layer.on(host).paid(Ramp()), []
    with np.errstate(all="ignore"):
        for compound in claims_for(model, "band_losses").on(host).compounds():
            for weight, law in zip(*bands_of(compound), strict=True):
                rate, inside = weight * compound.frequency.cumulant(1), paid.of(law)
                figures = 1.0, inside.sf_at(np.zeros(())), law.cumulant(1), inside.cumulant(1)
                rows.append([law.support()[1], *(rate * x if rate else 0.0 for x in figures)])
    *columns, before = np.array(rows, float).T
    if (whole := before.sum()) in (0, np.inf):
        return BandLosses(found.name, *columns, before, np.zeros(before.size))  # type: ignore[call-arg]
    loss, error = (
        own * before / whole for own in (found.expected_loss, found.errors["expected_loss"])
    )
    return BandLosses(found.name, *columns, loss, error + 1e-9 * loss)  # type: ignore[call-arg]
