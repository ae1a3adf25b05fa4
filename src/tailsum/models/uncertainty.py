"""What a fit leaves unsure, as equally likely draws that can be applied to any risk."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from tailsum.core.values import POSITIVE, REAL, Value, parameter, part
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound
from tailsum_backends import Array

Kind = TypeVar("Kind", bound=Value)
_COLUMNS = "rate", "shape", "size", "tail_odds", "tilt"
_MOST_AMOUNTS, _CLOSE = 5000, 0.002


class Uncertainty(Value):
    """Draw i puts `claims[i]` in the place of `fitted`, and applies the i-th of each column.

    The columns are relative, so they still hold after a change of volume or of policy terms.
    """

    fitted: Severity = part(Severity)
    claims: Sequence[Severity] = part(Severity, many=True)
    #: Factors on the count's rate, on a negative binomial's shape, and on every claim.
    rate: Array = parameter(POSITIVE, default=None, vector=True)
    shape: Array = parameter(POSITIVE, default=None, vector=True)
    size: Array = parameter(POSITIVE, default=None, vector=True)
    #: Where `fitted` is the tail of a splice: a factor on its odds, and by about how many
    #: deviations the mean of the observed claims below it moves.
    tail_odds: Array = parameter(POSITIVE, default=None, vector=True)
    tilt: Array = parameter(REAL, default=None, vector=True)

    def validate(self) -> None:
        if len(self.claims) < 2:
            raise ValueError(f"claims must hold two draws or more, got {len(self.claims)}")
        for name in _COLUMNS:
            if (column := getattr(self, name)) is not None and len(column) != len(self.claims):
                raise ValueError(
                    f"{name} must have one number for each of the {len(self.claims)} claims, got "
                    f"{len(column)}"
                )

    def is_about(self, value: Value) -> bool:
        same = type(value) is type(self.fitted) and value == self.fitted
        return same or any(map(self.is_about, value.inner_values()))

    def applied(self, value: Kind, i: int) -> Kind:
        """The value as it is in draw i."""
        if not self.is_about(value):
            return value
        made: Any
        if isinstance(value, Compound):
            count = self._count(value.frequency, i)
            made = Compound(count, self.applied(value.severity, i))
        elif value == self.fitted:
            made = self._sized(self.claims[i], i)
        elif isinstance(value, Spliced) and value.tail == self.fitted:
            odds = value.tail_weight / (1 - value.tail_weight) * self._at("tail_odds", i)
            body = _tilted(value.body, self._at("tilt", i, 0.0))
            made = self._sized(Spliced(body, self.claims[i], value.threshold, odds / (1 + odds)), i)
        else:
            made = with_each_part(value, lambda inner: self.applied(inner, i))
        result: Kind = made
        return result

    def with_claim(self, value: Any, claim: Severity) -> Any:
        """The value with this in the place of `fitted`, and nothing else changed."""
        if value == self.fitted:
            return claim
        return with_each_part(value, lambda inner: self.with_claim(inner, claim))

    def _at(self, name: str, i: int, otherwise: float = 1.0) -> float:
        return otherwise if (column := getattr(self, name)) is None else float(column[i])

    def _sized(self, claim: Severity, i: int) -> Severity:
        return claim if self.size is None else Scaled(claim, self._at("size", i))

    def _count(self, count: Any, i: int) -> Any:
        if isinstance(count, Binomial):
            odds = count.p * self._at("rate", i)
            return dataclasses.replace(count, p=odds / (odds + 1 - count.p))
        own = {field.name for field, _ in count.field_values()} & {"rate", "shape"}
        if own and isinstance(count, Count):
            return dataclasses.replace(
                count, **{name: getattr(count, name) * self._at(name, i) for name in own}
            )
        return with_each_part(count, lambda inner: self._count(inner, i))


def with_each_part(value: Kind, change: Callable[[Any], Any]) -> Kind:
    parts = {
        field.name: list(map(change, item)) if field.metadata["many"] else change(item)
        for field, item in value.field_values()
        if "kind" in field.metadata
    }
    return dataclasses.replace(value, **parts) if parts else value


def _tilted(body: Severity, tilt: float) -> Severity:
    """The same amounts with other weights, so that they stay below the threshold."""
    if not isinstance(body, Empirical) or not tilt or not (spread := float(body.var()) ** 0.5):
        return body
    weights = np.exp(tilt * (body.values - float(body.mean())) / spread)
    weights, values = weights if body.weights is None else weights * body.weights, body.values
    if values.size > _MOST_AMOUNTS:  # close amounts share their mean, or a hundred draws are slow
        cells = np.log(np.maximum(values / values.max(), 1e-9)) // -_CLOSE
        weights, sums = (np.bincount(cells.astype(int), w) for w in (weights, weights * values))
        weights, sums = weights[weights > 0], sums[weights > 0]
        values = np.minimum(sums / weights, values.max())
    return Empirical(values, weights)
