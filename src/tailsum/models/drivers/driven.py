"""A model whose rate, or whose every claim, is multiplied by a factor."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

from tailsum.core.checks import brief
from tailsum.core.risk import Multiple, Risk, Sum, as_risk, multiplied, solved_cumulant
from tailsum.core.values import part
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.count import Count
from tailsum.distributions.counts.mixed_poisson import MixedPoisson
from tailsum.distributions.counts.panjer_class import Geometric, NegativeBinomial, Poisson
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Model, pooled
from tailsum.models.drivers.factor import Factor
from tailsum.models.drivers.moments import cumulant_of
from tailsum.models.drivers.parts import Part, driven_parts, form_of, parts_of, support_of
from tailsum.models.forms import Form, claims_behind, claims_model, reduced
from tailsum_backends import Array


class Driven(Risk):
    """A model that depends on factors, which it shares with everything else that names them.

    With one factor or two, a sum of these is solved by FFT. With more it is simulated.

    Parameters
    ----------
    model : Risk
        A compound, an event table, a distribution, or a sum of those. Reinsure it afterwards.
    frequency : Factor or list of Factor, optional
        Multiplies the rate of its counts, which must be Poisson or negative binomial.
    severity : Factor or list of Factor, optional
        Multiplies every claim, before any contract applies.

    Examples
    --------
    >>> cycle = ts.Factor("cycle", ts.Gamma(25, 0.04))
    >>> motor = ts.Driven(ts.Compound(ts.Poisson(100), ts.Fixed(1)), frequency=cycle)
    >>> print(motor.var().round(6), (motor + motor).var().round(6))
    500.0 1800.0
    """

    model: Risk = part(Risk)
    frequency: Sequence[Factor] = part(Factor, many=True)
    severity: Sequence[Factor] = part(Factor, many=True)

    def __init__(self, model: Any, frequency: Any = None, severity: Any = None) -> None:
        vars(self)["model"] = as_risk(model, "Driven")
        for name, given in (("frequency", frequency), ("severity", severity)):
            listed = given if isinstance(given, (list, tuple)) else [given] * (given is not None)
            if not all(isinstance(own, Factor) for own in listed):
                raise TypeError(
                    f"{name} must be a factor, such as ts.Factor('inflation', ts.Lognormal(0, "
                    f"0.05)), got {brief(given)}"
                )
            vars(self)[name] = listed
        self.__post_init__()

    def validate(self) -> None:
        self.require_single("Driven")
        if not self.frequency and not self.severity:
            raise ValueError("Driven needs a factor as its frequency or its severity, got neither")
        _require_claims(self.model)
        for factor in self.frequency:
            if self.bound_to.certainly(factor.distribution.decay().index > 0):
                raise ValueError(
                    f"frequency must have all its moments, but the factor {factor.name!r} has a "
                    "power tail; cap it with Truncated"
                )
        for own in self.parts() if self.frequency else ():
            if type(count := own.compound.frequency) not in (Poisson, NegativeBinomial, Geometric):
                raise ValueError(
                    f"frequency multiplies the rate of a Poisson or a negative binomial, got "
                    f"{count!r}; use one of those, with any mixing law as one more factor"
                )

    def __repr__(self) -> str:
        pairs = ("frequency", self.frequency), ("severity", self.severity)
        shown = (f"{key}={' × '.join(repr(f.name) for f in own)}" for key, own in pairs if own)
        return f"Driven({self.model!r}, {', '.join(shown)})"

    def parts(self) -> list[Part]:
        def driven(part: Part) -> Part:
            compound, count = part.compound, part.compound.frequency
            if isinstance(count, MixedPoisson):
                compound = compound.with_fields(frequency=count.unmodified()[1])
            more = part.frequency + tuple(self.frequency), part.severity + tuple(self.severity)
            return dataclasses.replace(part, compound=compound, frequency=more[0], severity=more[1])

        return list(map(driven, parts_of(self.model) or ()))

    def has_moment(self, order: int) -> Array:
        names = [own.name for own in self.severity]
        each = (
            own.distribution.moment_exists(order * names.count(own.name)) for own in self.severity
        )
        return functools.reduce(operator.and_, each, self.model.has_moment(order))

    def moment_exists(self, order: float) -> Array:
        return self.has_moment(math.ceil(order))

    def cumulant(self, order: int) -> Array:
        return solved_cumulant(self, order)

    def support(self) -> tuple[Array, Array]:
        low, high = map(self.bound_to.asarray, support_of(self.bound_to.constant(self).parts()))
        return low, high

    def log_mgf(self, t: Array) -> Array:
        if (model := claims_model(self)) is None:
            raise ValueError(
                "no formula gives the mgf of these driven claims; use that of "
                "ts.simulate(risk, years)"
            )
        return model.log_mgf(t)

    def has_mgf(self, t: Array) -> Array:
        if (model := claims_model(self)) is not None:
            return model.has_mgf(t)
        tops = [own.distribution.support()[1] for own in (*self.frequency, *self.severity)]
        if not self.bound_to.certainly(math.prod(tops) < math.inf):
            return (t <= 0) & self.model.has_mgf(t)
        return self.model.has_mgf(t * math.prod(tops[len(self.frequency) :]))


def _require_claims(risk: Risk) -> None:
    if isinstance(risk, (Sum, Multiple)):
        for inner in risk.inner_values():
            _require_claims(inner)  # type: ignore[arg-type]
    elif risk.is_result:
        raise ValueError(
            f"model must not be a stored result, got {brief(risk)}; drive its .model, or "
            "ts.Empirical(years.values)"
        )
    elif not isinstance(risk, (Model, Severity, Count, Driven)):
        raise ValueError(
            f"a factor applies before any contract or copula, so model cannot be {brief(risk)}; "
            "drive the claims first, as in ts.Reinsured(ts.Driven(model, ...), contract). To "
            "multiply a year's total instead, drive ts.Compound(ts.FixedCount(1), risk)"
        )


def linked_cumulant(risk: Risk, order: int) -> Array | None:
    """That of a bound risk with factors, if a formula gives it."""
    parts = parts_of(risk) if risk.shared_factors else None
    return None if parts is None else cumulant_of(parts, order)


@driven_parts.register
def _(risk: Driven) -> list[Part]:
    return risk.parts()


@reduced.register
def _(risk: Driven) -> Form | None:
    form = form_of(risk.parts())
    inner = reduced(risk.model)
    return form and form._replace(by_claim=form.by_claim and bool(inner and inner.by_claim))


@claims_behind.register
def _(risk: Driven) -> tuple[Array, Severity]:
    return with_factors(*claims_behind(risk.model), risk.severity)


def with_factors(rate: Array, claim: Severity, sizes: Sequence[Factor]) -> tuple[Array, Severity]:
    """A factor with a power tail makes one of the year, however light its claims are."""
    heavy = [own.distribution for own in sizes if own.distribution.decay().index > 0]
    if not heavy or not rate:
        return rate, claim
    one = claim.bound_to.asarray(1.0)
    chance = claim.sf_at(0 * one)
    year = rate * chance * claim.isf_at(chance / 2)
    more = [(one, law.make_bound(Scaled, severity=law, factor=year)) for law in heavy]
    return pooled([(rate, claim), *more]) if year else (rate, claim)


@multiplied.register
def _(risk: Driven, factor: Any) -> Risk:
    return Driven(multiplied(risk.model, factor), risk.frequency, risk.severity)
