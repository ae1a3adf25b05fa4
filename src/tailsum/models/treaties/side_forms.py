"""What the FFT can solve of a treaty's side."""

from __future__ import annotations

from typing import Any

from tailsum.core.risk import Risk
from tailsum.distributions.severity import Severity
from tailsum.models.drivers.parts import Part, driven_parts, form_of, parts_of
from tailsum.models.forms import (
    Form,
    claims_behind,
    claims_model,
    exact_form,
    has_negative_claims,
    reduced,
)
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import tabled_form
from tailsum.models.treaties.banded import banded
from tailsum.models.treaties.reinsured import Side
from tailsum_backends import Array, is_traced


@reduced.register
def _(risk: Side) -> Form | None:
    book, terms = risk.book, risk.book.terms
    book.gross.require_single("reinsurance")
    if book.lines:
        return reduced(simpler) if (simpler := risk.on_its_lines()) else None
    if (ramps := terms.ramps(risk.which)) is not None:
        return _under(book.gross, *ramps)
    ceded = risk.which == "ceded"
    if any(map(is_traced, book.arrays())) or (ceded and not terms.kept_of_year.linear):
        return None
    claims = claims_model(book.gross)
    if claims is None or has_negative_claims(claims) or not (year := banded(claims, terms, ceded)):
        return None
    form = tabled_form(risk, year)
    if isinstance(risk.which, int):
        return form._replace(year=terms.covers[risk.which].year)
    return form if ceded else form._replace(year=terms.kept_of_year)


def _under(gross: Risk, claim: Ramp, year: Ramp) -> Form | None:
    """A factor must multiply each claim before any terms on it."""
    form = exact_form(gross)
    if claim.linear or not gross.shared_factors or (form and form.by_claim):
        return form and form.then(claim, year)
    parts = parts_of(gross)
    form = form_of(parts and [part.then(claim) for part in parts])
    return form and form._replace(year=year)


@driven_parts.register
def _(risk: Side) -> list[Part] | None:
    if risk.book.lines:
        return parts_of(simpler) if (simpler := risk.on_its_lines()) else None
    if (ramps := risk.book.terms.ramps(risk.which)) is None or not ramps.year.linear:
        return None
    parts = parts_of(risk.book.gross)
    return parts and [part.then(ramps.year.after(ramps.claim)) for part in parts]


@claims_behind.register
def _(risk: Side) -> tuple[Array, Severity]:
    if risk.book.lines:
        return claims_behind(risk.shares())
    rate, claim = claims_behind(risk.book.gross)
    return rate, Ramp().times(risk.far_slope()).of(claim)


def decompositions(side: Side) -> list[tuple[list[Form], list[Form]]]:
    """For a side with terms on several totals: ways to write it as forms added, less others.

    The first takes nothing away, except under a franchise.
    """
    gross, terms = side.book.gross, side.book.terms
    if side.book.lines or not (gross.shared_factors or exact_form(gross)):
        return []
    covers = [cover for cover in terms.covers if cover.claim]
    paid = [(cover.claim or Ramp(), cover.year) for cover in covers]
    if isinstance(side.which, int):
        year = terms.covers[side.which].year
    else:
        year = terms.kept_of_year if side.which == "net" else Ramp().less(terms.kept_of_year)
    if not year.linear or (terms.jumps and side.which == "ceded" and year.bands):
        return []
    # What the layers leave is what lies outside them, and what their aggregate terms refuse.
    left = [(terms.kept_of_claim, Ramp())] + [
        (claim, Ramp().times(cover.contract.share).less(own))
        for cover, (claim, own) in zip(covers, paid, strict=True)
    ]

    def forms(pairs: list[tuple[Ramp, Ramp]], share: Array) -> list[Any]:
        scaled = ((claim, own.times(share)) for claim, own in pairs)
        return [_under(gross, claim, own) for claim, own in scaled if claim.bands and own.bands]

    share = year.slope_at(0.0)
    if side.which == "ceded":
        ways = [(forms(paid, 1.0) + forms(left, share), list[Any]())]
    else:
        rest = forms([(Ramp(), Ramp())], share), forms(paid, share)
        ways = [(forms(left, share), []), rest]
        if terms.jumps:
            ways = [rest] if gross.has_moment(1) else []
    return [way for way in ways if None not in way[0] + way[1]]
