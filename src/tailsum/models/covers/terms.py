"""A contract worked out: what each cover pays of a claim and of the year, and what is left."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

from tailsum.models.ramps import Ramp, known
from tailsum_backends import Array, is_traced

# Far below any tolerance, and clear of the slopes that a ramp takes for flat.
_OFF_THE_END = 1e-11


class Outcome(NamedTuple):
    """A year, or arrays of years. `layers` and `reinstatement_premiums` have one entry a layer."""

    gross: Array
    ceded: Array
    net: Array
    layers: list[Array]
    reinstatement_premiums: list[Array]


class Ramps(NamedTuple):
    """An amount that is `year` of the total over claims of `claim`."""

    claim: Ramp
    year: Ramp


class Cover(NamedTuple):
    contract: Any
    #: What it pays. With no `claim`, `year` applies to what the per-claim covers leave.
    claim: Ramp | None
    year: Ramp


def _off_the_ends(share: Array, paid: Ramp) -> Array:
    """At 0 or 1 a band would be flat and be dropped, and the derivative in the share with it.

    A cover with no limit is left alone, as the least part of it may have infinite moments.
    """
    if not is_traced(share) or paid.top == math.inf or known(share) not in (0, 1):
        return share
    return share + (-_OFF_THE_END if known(share) else _OFF_THE_END)


def _jumps(cover: Any) -> bool:
    return getattr(cover, "franchise", None) is not None


class Terms(NamedTuple):
    """A contract worked out: its covers, and what is kept of each claim and then of the year."""

    covers: list[Cover]
    #: Aggregate terms are left out of this.
    kept_of_claim: Ramp
    kept_of_year: Ramp
    #: Whether a per-claim cover has aggregate terms, so that what is kept has no `Ramps`.
    tangled: bool

    @classmethod
    def of(cls, contract: Any) -> Terms:
        stages: list[Any] = contract.stages()
        covers, claim, year, tangled = [], Ramp(), Ramp(), False
        per_claim = max(
            (i for i, stage in enumerate(stages) if stage[0].applies_to == "claim"), default=-1
        )
        for i, stage in enumerate(stages):
            seen = claim if i <= per_claim else year
            if i <= per_claim and (tangled or stage[0].applies_to == "year"):
                raise ValueError(
                    "an XL cannot follow a stop-loss, or a layer with aggregate terms or limited "
                    "reinstatements, as what those pay belongs to no one claim, nor a corridor or "
                    "a franchise; reorder the covers, or put the layers in one Tower"
                )
            for cover in stage:
                if cover.applies_to == "risk":
                    raise ValueError(
                        "a surplus depends on each risk's sum insured, so it can be no part of a "
                        "Program, and its sides are simulated one at a time; use its .net or .ceded"
                    )
                paid = cover.paid(seen)
                share = _off_the_ends(cover.share, paid)
                if i > per_claim:
                    covers.append(Cover(cover, None, cover.after_corridor(paid.times(share))))
                    year = year.less(covers[-1].year)
                    continue
                terms = cover.aggregate_terms() if cover.applies_to == "claim" else Ramp()
                covers.append(Cover(cover, paid, cover.after_corridor(terms.times(share))))
                claim = claim.less(paid.times(share))
                tangled |= not terms.linear or cover.corridor is not None or _jumps(cover)
        return cls(covers, claim, year, tangled)

    @property
    def jumps(self) -> bool:
        """Whether a franchise lets a larger claim leave less, which `kept_of_claim` cannot show."""
        return any(_jumps(cover.contract) for cover in self.covers)

    def bands(self) -> list[tuple[float, float]]:
        """Ranges of a claim whose yearly totals, with the gross total, settle everything."""
        ramps = [cover.claim for cover in self.covers if cover.claim and not cover.claim.linear]
        if not self.kept_of_claim.far_slope:  # as a difference, a huge claim would erase it
            ramps.append(self.kept_of_claim)
        edges = sorted({edge for ramp in ramps for band in ramp.plain() for edge in band[:2]})
        return [
            pair
            for pair in itertools.pairwise(edges)
            if any(known(ramp.slope_at(pair[0])) for ramp in ramps)
        ]

    def outcome(self, xp: Any, gross: Array, sums: Any) -> Outcome:
        """From years' gross totals, and their totals in each of the `bands`."""
        bands = self.bands()

        def total(ramp: Ramp) -> Array:
            if ramp.linear:
                return ramp(xp, gross)
            slopes = (known(ramp.slope_at(low)) for low, _ in bands)
            parts = [sums[i] if k == 1 else k * sums[i] for i, k in enumerate(slopes) if k]
            return sum(parts[1:], parts[0])

        layers, premiums = [], []
        per_claim = [(cover, total(cover.claim)) for cover in self.covers if cover.claim]
        for (contract, _, year), seen in per_claim:
            layers.append(year(xp, seen))
            is_layer = contract.applies_to == "claim"
            income = contract.income().times(contract.premium) if is_layer else Ramp(())
            premiums.append(income(xp, seen))
        if self.kept_of_claim.far_slope or self.jumps:
            left = xp.clip(gross - sum(layers), min=0.0)
        else:
            unpaid = (Ramp().times(c.contract.share).less(c.year)(xp, x) for c, x in per_claim)
            left = total(self.kept_of_claim) + sum(unpaid)
        for cover in self.covers[len(per_claim) :]:
            layers.append(cover.year(xp, left))
            premiums.append(xp.zeros_like(gross))
        return Outcome(gross, sum(layers), self.kept_of_year(xp, left), layers, premiums)

    def ramps(self, which: str | int) -> Ramps | None:
        """Those of "net", "ceded" or a layer; None if it depends on several totals at once."""
        if isinstance(which, int) or (which == "ceded" and len(self.covers) == 1):
            _, claim, year = self.covers[which if isinstance(which, int) else 0]
            if claim:
                return Ramps(claim, year)
            return None if self.tangled else Ramps(self.kept_of_claim, year)
        if self.tangled:
            return None
        if which == "net":
            return Ramps(self.kept_of_claim, self.kept_of_year)
        if self.kept_of_year.linear:
            return Ramps(
                Ramp().less(self.kept_of_claim.times(self.kept_of_year.slope_at(0))), Ramp()
            )
        return (
            Ramps(Ramp(), Ramp().less(self.kept_of_year))
            if all(c.claim is None for c in self.covers)
            else None
        )
