"""An event loss table as a model of the year."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import ClaimsWarning, brief, warn
from tailsum.core.labels import by_label
from tailsum.core.public import public
from tailsum.core.risk import Risk, multiplied
from tailsum.core.values import static
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound
from tailsum.models.events.record import Events
from tailsum.models.ramps import known
from tailsum_backends import is_traced

# A count's mean may differ from the table's total rate by this share, as a typed one does.
_TYPED = 1e-4


class EventLosses(Delegate):
    """The loss of one event of a table, picked by its rate."""

    events: Events = static()

    def validate(self) -> None:
        if not isinstance(self.events, Events):
            raise TypeError(f"events must be those of an event table, got {brief(self.events)}")

    def __repr__(self) -> str:
        return f"<the losses of {self.events.rate.size:,} events>"

    def as_law(self) -> Severity:
        return self.events.law.on(self.bound_to)

    @property
    def precision(self) -> float:
        return self.events.law.precision

    @functools.cached_property
    def event_ids(self) -> frozenset[Any]:
        return frozenset(self.events.ids or ())


class EventTable(Compound):
    """A catastrophe model's event loss table (ELT): events that occur independently, at rates.

    Tables that share `ids` add up event by event under `+`.

    Parameters
    ----------
    rate : array
        How many times a year each event occurs, on average.
    mean : array
        Each event's mean loss.
    sd, exposure : array, optional
        Each event's standard deviation, and its largest possible loss. With them a loss is the
        exposure times a beta variable, and without them it is fixed. An event whose moments no
        beta has is held at its mean, with a warning.
    ids : array, optional
        Each event's number or name.
    independent_sd : array, optional
        The part of `sd` that is independent of other tables' losses from the same event. The rest
        is fully correlated with theirs.
    frequency : Count, optional
        The number of events in a year, in place of the Poisson. For events that cluster, give
        `NegativeBinomial(sum(rate), shape)`.
    severity : Severity, optional
        In place of the columns, the `.severity` of another table.

    Examples
    --------
    >>> events = ts.EventTable(rate=[0.1, 0.01], mean=[50, 400], sd=[30, 200], exposure=2000)
    >>> print(events.mean().round(6))
    9.0
    """

    name_in_files: ClassVar[str] = "event_table"

    def __init__(
        self,
        rate: Any = None,
        mean: Any = None,
        sd: Any = None,
        exposure: Any = None,
        *,
        ids: Any = None,
        independent_sd: Any = None,
        frequency: Count | None = None,
        severity: Severity | None = None,
    ) -> None:
        columns = {"rate": rate, "mean": mean, "sd": sd, "exposure": exposure}
        columns |= {"independent_sd": independent_sd, "ids": ids}
        given = [name for name, own in columns.items() if own is not None]
        if (given[:2] != ["rate", "mean"]) if severity is None else given:
            raise TypeError("an event table needs rate and mean, or else severity alone")
        events = Events(*by_label(**columns)) if given else None
        if events:
            warn_of_held(events)
        claim = severity or EventLosses(events)  # type: ignore[arg-type]
        if not isinstance(claim, EventLosses):
            raise TypeError(f"severity must be that of an event table, got {brief(severity)}")
        total = math.fsum(claim.events.rate)
        self.__dict__.update(frequency=frequency or Poisson(total), severity=claim)
        self.__post_init__()
        if events and frequency is not None:
            warn_if_scaled(self)

    @property
    def events(self) -> Events:
        assert isinstance(self.severity, EventLosses)
        return self.severity.events

    @property
    @public
    def columns(self) -> dict[str, Any]:
        """The table's columns by name, as it takes them."""
        return {field.name: own for field, own in self.events.field_values() if own is not None}

    def __repr__(self) -> str:
        count = f"{known(self.frequency.mean()):.6g} a year"
        count = count if type(self.frequency) is Poisson else repr(self.frequency)
        return f"<table of {self.events.rate.size:,} events, {count}>"

    def joined(self, other: Compound) -> Compound | None:
        if not isinstance(other, EventTable) or self.event_ids.isdisjoint(other.event_ids):
            return None
        counts = [table.frequency.scaled(1 / _volume(table)) for table in (self, other)]
        kinds = {(type(own), getattr(own, "shape", None)) for own in counts}
        plain = all(abs(_scaling(table) - 1) < _TYPED for table in (self, other))
        if len(kinds) > 1 or type(counts[0]) not in (Poisson, NegativeBinomial) or not plain:
            raise ValueError(
                f"tables that share events must share their count, got {self.frequency!r} and "
                f"{other.frequency!r}; add the plain tables, and then give the sum a frequency"
            )
        events = self.events.combined(other.events)
        warn_of_held(events)
        count = counts[0].scaled(math.fsum(events.rate))
        return EventTable(frequency=count, severity=EventLosses(events))


def _volume(table: EventTable) -> float:
    return known(table.frequency.mean()) or 1.0


def _scaling(table: EventTable) -> float:
    return known(table.frequency.mean()) / float(table.events.rate.sum())


def warn_of_held(events: Events) -> None:
    if (held := events.held).size:
        first = f"row {held[0] + 1}" if events.ids is None else f"event {events.ids[held[0]]!r}"
        warn(
            f"held {held.size:,} of {events.rate.size:,} events at their means, as no beta has so "
            f"large a deviation within the exposure; the first is {first}",
            ClaimsWarning,
        )


def warn_if_scaled(table: EventTable) -> None:
    plain = not table.batched and not any(map(is_traced, table.arrays()))
    if plain and abs(_scaling(table) - 1) > _TYPED:
        warn(
            f"frequency has a mean of {table.frequency.mean():.6g}, and the table's rates add up "
            f"to {table.events.rate.sum():.6g}, so each is multiplied by {_scaling(table):.6g}",
            ClaimsWarning,
        )


@multiplied.register
def _(risk: EventTable, factor: Any) -> Risk:
    scaled = Scaled(risk.severity, factor)
    if is_traced(scaled.factor) or np.ndim(scaled.factor):
        return Compound(risk.frequency, scaled)
    events = risk.events.times(known(scaled.factor))
    return EventTable(frequency=risk.frequency, severity=EventLosses(events))
