"""Variants of one risk that are simulated on the same years, and a line's change of volume."""

from __future__ import annotations

from collections.abc import Sequence

from tailsum.core.risk import Multiple, Risk, Sum, multiplied
from tailsum.core.values import Value, part
from tailsum.distributions.counts.panjer_class import Binomial, FixedCount
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound, CompoundSum
from tailsum.models.drivers.driven import Driven
from tailsum.models.portfolio import Portfolio
from tailsum.models.treaties.reinsured import Reinsured, Side


class Together(Value):
    """They must all be built alike, so that each part has the same random numbers in each."""

    risks: Sequence[Risk] = part(Risk, many=True)


def with_volume(risk: Risk, volume: float, line: str | None = None) -> Risk:
    """With so many times the claims, or those of one line. Contracts stay as they are.

    What has no rate to change, and an event table, has its amounts multiplied instead.
    """
    if isinstance(risk, Side):
        book = risk.book
        gross = with_volume(book.gross, volume, line)
        return Reinsured(gross, book.contract, lines=book.lines).side(risk.which)
    if isinstance(risk, Multiple):
        return Multiple(with_volume(risk.risk, volume, line), risk.factor)
    if isinstance(risk, Portfolio):
        lines = {
            name: with_volume(own, volume) if line in (name, None) else own
            for name, own in risk.lines.items()
        }
        return Portfolio(lines, risk.copula)
    if isinstance(risk, Driven):
        return Driven(with_volume(risk.model, volume), risk.frequency, risk.severity)
    if isinstance(risk, (Sum, CompoundSum)):
        parts = [with_volume(own, volume) for own in risk.parts]
        compounds = [own for own in parts if isinstance(own, Compound)]
        return CompoundSum(compounds) if len(compounds) == len(parts) else Sum(parts)
    if isinstance(risk, Compound) and not hasattr(risk.severity, "events"):
        count = risk.frequency
        if isinstance(count, Binomial) and count.p * volume <= 1:
            return Compound(Binomial(count.trials, count.p * volume), risk.severity)
        if not isinstance(count, (Binomial, FixedCount)):
            try:
                return Compound(count.scaled(volume), risk.severity)
            except ValueError:  # it has no rule for that
                pass
    # An event table stays itself inside a multiple, so that its events are drawn only once.
    return multiplied(risk, volume) if isinstance(risk, Severity) else Multiple(risk, volume)
