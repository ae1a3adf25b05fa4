"""What a risk is made of. Every exact engine works on the same thing, a `Form`.

Each kind of risk registers its own answer to `reduced`, so no verb tests a risk's class. All of
these take bound risks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tailsum.core.risk import Multiple, Risk, Sum, multiplied
from tailsum.core.values import adapter
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import FixedCount
from tailsum.distributions.scipy_laws.adapters import as_severity
from tailsum.distributions.severities.empirical import Fixed
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound, CompoundSum, Model, pooled
from tailsum.models.ramps import Ramp
from tailsum.models.solved import Solved
from tailsum_backends import Array

# A claim is capped this far past the last amount that counts, so that no window reaches the cap.
_PAST_THE_TOP = 1.25


class Form(NamedTuple):
    """The amount `year(Σ claim(X))`, where X runs over the claims of the `gross` model."""

    gross: Model
    claim: Ramp = Ramp()
    year: Ramp = Ramp()
    #: Whether each of those is a claim, to which a layer may apply, and none a whole year's total.
    by_claim: bool = True

    @property
    def total(self) -> Model:
        """What `year` applies to."""
        return with_claims(self.gross, self.claim)

    @property
    def capped_total(self) -> Model:
        """The same as far as `year` can tell. Under a limit, even its mean is finite."""
        bands = self.year.plain()
        if bands and (cap := _PAST_THE_TOP * bands[-1][1]) < self.claim.top:
            return with_claims(self.gross, self.claim.layer(0.0, cap))
        return self.total

    @property
    def is_plain(self) -> bool:
        return self.claim.is_identity and self.year.is_identity

    def then(self, claim: Ramp, year: Ramp) -> Form:
        """After more terms. Unless the form is flat, those on a claim must be only a share."""
        if flat := self.flattened():
            return flat._replace(claim=claim.after(flat.claim), year=year)
        return self._replace(year=year.after(claim).after(self.year))

    def flattened(self) -> Form | None:
        """The same with nothing left to apply to the year, if that is only a share."""
        if not self.year.linear:
            return None
        if self.year.is_identity:
            return self
        return self._replace(claim=self.claim.times(self.year.slope_at(0.0)), year=Ramp())


@functools.singledispatch
def reduced(risk: Risk) -> Form | None:
    """The risk's form; None if it has none, as when it depends on several totals at once."""
    return None


@functools.singledispatch
def linked_form(risk: Risk) -> Form | None:
    """That of a sum whose parts share factors. The factors, which come later, register how."""
    raise NotImplementedError


def exact_form(risk: Risk) -> Form | None:
    """Its form, if the FFT can solve that: no claim may be negative."""
    form = reduced(risk)
    return None if form is None or has_negative_claims(form.gross) else form


def has_negative_claims(model: Model) -> bool:
    chances = (compound.severity.negative_chance() for compound in model.compounds())
    return any(model.bound_to.certainly(model.xp.any(chance > 0)) for chance in chances)


def claims_model(risk: Risk) -> Model | None:
    """The risk as a sum over its own claims, if it is one."""
    form = reduced(risk)
    flat = form.flattened() if form is not None and form.by_claim else None
    return None if flat is None else flat.total


def whole_model(risk: Risk, form: Form) -> Model:
    """The risk as a model. If terms apply to its year, the whole year stands as one claim."""
    flat = form.flattened()
    return once(risk.make_bound(Solved, risk=risk)) if flat is None else flat.total


def with_claims(model: Model, ramp: Ramp) -> Model:
    """The model with this function of each claim in place of the claim."""
    if ramp.is_identity:
        return model
    return added(
        [
            c.make_bound(Compound, frequency=c.frequency, severity=ramp.of(c.severity))
            for c in model.compounds()
        ]
    )


def added(parts: Sequence[Compound]) -> Model:
    return parts[0] if len(parts) == 1 else parts[0].make_bound(CompoundSum, parts=tuple(parts))


def once(claim: Severity) -> Compound:
    once = claim.make_bound(FixedCount, number=1.0)
    return claim.make_bound(Compound, frequency=once, severity=claim)


def as_whole_year(law: Severity) -> Form:
    """For the law of a year's total, which unlike a severity is no single claim."""
    return Form(once(law), by_claim=False)


@reduced.register
def _(risk: Model) -> Form:
    return Form(risk)


@reduced.register
def _(risk: Severity) -> Form:
    return Form(once(risk))


@reduced.register
def _(risk: Count) -> Form:
    one = risk.make_bound(Fixed, amount=1.0)
    return Form(risk.make_bound(Compound, frequency=risk, severity=one))


@reduced.register
def _(risk: Multiple) -> Form | None:
    form = reduced(risk.risk)
    if form is not None and has_negative_claims(form.gross):  # which a ramp would take for zeros
        return form._replace(gross=multiplied(form.gross.unbound(), risk.factor).on(risk.bound_to))  # type: ignore[arg-type]
    return form and form._replace(year=form.year.times(risk.factor))


@reduced.register
def _(risk: Sum) -> Form | None:
    if risk.is_linked:
        return linked_form(risk)
    parts = risk.independent_parts()
    forms = list(map(reduced, parts))
    if None in forms:
        return None
    pairs = [(part, form) for part, form in zip(parts, forms, strict=True) if form]
    gross = added([c for pair in pairs for c in whole_model(*pair).compounds()])
    return Form(gross, by_claim=all(form.by_claim and form.year.linear for _, form in pairs))


@functools.singledispatch
def claims_behind(risk: Risk) -> tuple[Array, Severity]:
    """A rate and a severity whose tail is as heavy as the risk's. Any risk has these."""
    return risk.bound_to.asarray(1.0), risk.make_bound(Fixed, amount=0.0)


@claims_behind.register(Model)
@claims_behind.register(Severity)
@claims_behind.register(Count)
def _(risk: Risk) -> tuple[Array, Severity]:
    form = reduced(risk)
    assert form is not None
    return form.gross.pooled()


@claims_behind.register
def _(risk: Sum) -> tuple[Array, Severity]:
    return pooled(list(map(claims_behind, risk.parts)))


@claims_behind.register
def _(risk: Multiple) -> tuple[Array, Severity]:
    rate, claim = claims_behind(risk.risk)
    return rate, risk.make_bound(Scaled, severity=claim, factor=risk.factor)


def tail_index(risk: Risk) -> float:
    """1/α for a tail like x^−α, and 0 or less for a lighter one."""
    rate, claim = claims_behind(risk)
    return float(claim.decay().index) if rate else -math.inf


@multiplied.register
def _(risk: Severity, factor: Any) -> Risk:
    return Scaled(risk, factor)


@multiplied.register
def _(risk: Model, factor: Any) -> Risk:
    parts = [Compound(c.frequency, Scaled(c.severity, factor)) for c in risk.compounds()]
    return parts[0] if len(parts) == 1 else CompoundSum(parts)


adapter(Risk)(as_severity)
