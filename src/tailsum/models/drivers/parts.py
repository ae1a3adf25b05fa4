"""A risk with factors as a sum of compounds that are independent once the factors are known."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tailsum.core.risk import Multiple, Risk, Sum, linked_groups
from tailsum.distributions.counts.mixed_poisson import MixedPoisson
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.distributions.severities.gaussian import InverseGaussian
from tailsum.distributions.severities.light_tailed import Gamma, Lognormal
from tailsum.models.compound import Compound, pooled
from tailsum.models.drivers.factor import Factor
from tailsum.models.drivers.quadrature import rule
from tailsum.models.forms import (
    Form,
    added,
    has_negative_claims,
    linked_form,
    reduced,
    whole_model,
    with_claims,
)
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import Recipe, tabled_form
from tailsum_backends import host, is_traced

# Up to this many claims a year, a mixed Poisson of any law is quicker than a table.
_QUICKLY_MIXED = 2000


@dataclasses.dataclass(frozen=True)
class Part:
    """Its rate is multiplied by some factors, each claim by others, and then `claim` applies."""

    compound: Compound
    frequency: tuple[Factor, ...] = ()
    severity: tuple[Factor, ...] = ()
    claim: Ramp = dataclasses.field(default_factory=Ramp)

    @property
    def shared_factors(self) -> dict[str, Factor]:
        return {own.name: own for own in self.frequency + self.severity}

    def then(self, claim: Ramp) -> Part:
        """A ramp that need not wait for a factor goes into the compound."""
        whole = claim.after(self.claim)
        if (self.severity and not whole.linear) or has_negative_claims(self.compound):
            return dataclasses.replace(self, claim=whole)
        (compound,) = with_claims(self.compound, whole).compounds()
        return Part(compound, self.frequency, self.severity)

    def on_host(self) -> Part:
        rate, size = (tuple(f.on(host) for f in own) for own in (self.frequency, self.severity))
        return Part(self.compound.on(host), rate, size, self.claim.joined())


def factors_of(parts: Sequence[Part]) -> list[Factor]:
    return list({name: own for part in parts for name, own in part.shared_factors.items()}.values())


def parts_of(risk: Risk) -> list[Part] | None:
    """For a bound risk. None if terms on a year come after a factor, or it must be simulated."""
    if risk.shared_factors:
        return driven_parts(risk)
    form = reduced(risk)
    return form and [Part(compound) for compound in whole_model(risk, form).compounds()]


@functools.singledispatch
def driven_parts(risk: Risk) -> list[Part] | None:
    return None


@driven_parts.register
def _(risk: Sum) -> list[Part] | None:
    each = list(map(parts_of, risk.parts))
    return None if None in each else [part for own in each for part in own or ()]


@driven_parts.register
def _(risk: Multiple) -> list[Part] | None:
    parts = parts_of(risk.risk)
    return parts and [part.then(Ramp().times(risk.factor)) for part in parts]


@dataclasses.dataclass(frozen=True)
class Conditioned(Recipe):
    """A sum of parts, to be averaged over their factors."""

    parts: tuple[Part, ...]

    def support(self) -> tuple[float, float]:
        return support_of(self.parts)


@dataclasses.dataclass(frozen=True)
class Product(Conditioned):
    """One whose every claim is multiplied by a factor that has nothing to do with the rest."""

    factor: Factor

    def rest(self) -> list[Part]:
        return [
            dataclasses.replace(
                p, severity=tuple(f for f in p.severity if f.name != self.factor.name)
            )
            for p in self.parts
        ]


def support_of(parts: Sequence[Part]) -> tuple[float, float]:
    ends = np.zeros(2)
    for part in map(Part.on_host, parts):
        scale = np.prod([np.array(own.distribution.support()) for own in part.severity], axis=0)
        with np.errstate(all="ignore"):
            if has_negative_claims(part.compound):
                own = np.outer(part.compound.support(), scale * part.claim.slope_at(0.0))
            else:
                claims = np.clip(part.compound.severity.support(), 0, None) * scale
                own = part.claim(np, np.nan_to_num(claims, posinf=math.inf))
                own = own * part.compound.frequency.support()
        own = np.nan_to_num(own, posinf=math.inf, neginf=-math.inf)
        ends += own.min(), own.max()
    return float(ends[0]), float(ends[1])


def form_of(parts: Sequence[Part] | None) -> Form | None:
    """None if some of them depend on more factors than quadrature can follow."""
    if parts is None or any(has_negative_claims(part.compound) for part in parts):
        return None
    forms = list(map(_linked, linked_groups(parts)))
    if None in forms:
        return None
    compounds = [compound for own in forms if own for compound in own.gross.compounds()]
    return Form(added(compounds), by_claim=all(own and own.by_claim for own in forms))


def _linked(parts: Sequence[Part]) -> Form | None:
    factors, first = factors_of(parts), parts[0].compound
    if not factors:
        return Form(first)
    traced = any(
        is_traced(x) for own in (*factors, *(p.compound for p in parts)) for x in own.arrays()
    )
    if all(
        len(p.frequency) == len(factors) == 1
        and not p.severity
        and type(p.compound.frequency) is Poisson
        for p in parts
    ):
        law = factors[0].distribution
        rate, severity = pooled(
            [(p.compound.frequency.cumulant(1), p.compound.severity) for p in parts]
        )
        closed = isinstance(law, (Gamma, InverseGaussian, Lognormal))
        if closed or traced or rate * law.isf_at(law.bound_to.asarray(1e-23)) < _QUICKLY_MIXED:
            count = first.make_bound(MixedPoisson, rate=rate, mixing=law)
            return Form(first.make_bound(Compound, frequency=count, severity=severity))
    if traced or any(is_traced(x) for p in parts for band in p.claim.bands for x in band):
        return None
    plain = tuple(map(Part.on_host, parts))
    for factor in factors_of(plain):
        apart = [own.group for own in factors].count(factor.group) == 1
        if apart and not factor.distribution.discrete and all(_scales(factor, p) for p in plain):
            product = Product(plain, factor)
            return form_of(product.rest()) and tabled_form(first, product)
    return rule(factors) and tabled_form(first, Conditioned(plain))


def _scales(factor: Factor, part: Part) -> bool:
    names = [
        [own.name for own in both].count(factor.name) for both in (part.frequency, part.severity)
    ]
    return names == [0, 1] and part.claim.linear


@linked_form.register
def _(risk: Sum) -> Form | None:
    return form_of(parts_of(risk))
