"""Event tables of several lines that name the same events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from tailsum.core.checks import brief
from tailsum.core.risk import Risk
from tailsum.core.values import Value
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.distribution import Distribution
from tailsum.models.compound import Compound
from tailsum.models.events.record import Events
from tailsum.models.events.table import EventLosses
from tailsum.models.ramps import known
from tailsum_backends import Array

# Rates that were typed, or written in single precision, agree to this.
_SAME_RATE = 1e-4


def tables_in(value: Value) -> Iterator[Compound]:
    """Those with ids whose events are drawn one by one, and so can be shared."""
    if isinstance(value, Compound):
        if isinstance(value.severity, EventLosses) and value.event_ids:
            yield value
    elif not isinstance(value, Distribution) and getattr(value, "independent", True):
        for inner in value.inner_values():
            yield from tables_in(inner)


def events_of(table: Compound) -> Events:
    assert isinstance(table.severity, EventLosses)
    return table.severity.events


def shared_groups(lines: Sequence[Risk]) -> list[list[tuple[int, Compound]]]:
    """Tables that are joined through ids that two lines have, each with its line's place."""
    groups: list[tuple[set[object], list[tuple[int, Compound]]]] = []
    for i, line in enumerate(lines):
        for table in tables_in(line) if line.event_ids else ():
            ids, members = set(table.event_ids), [(i, table)]
            for own in [own for own in groups if not own[0].isdisjoint(table.event_ids)]:
                ids, members = ids | own[0], own[1] + members
                groups = [other for other in groups if other is not own]
            groups.append((ids, members))
    return [members for _, members in groups if len({i for i, _ in members}) > 1]


def joint_rates(tables: Sequence[Compound]) -> tuple[Array, list[Array]]:
    """Each event's rate; and for each table, its row for each event, or −1."""
    kinds = {(type(t.frequency), known(getattr(t.frequency, "shape", 0.0))) for t in tables}
    if len(kinds) > 1 or type(tables[0].frequency) not in (Poisson, NegativeBinomial):
        raise ValueError(
            "lines that share events must have one kind of count, Poisson or negative binomial of "
            f"one shape, got {brief([table.frequency for table in tables])}"
        )
    names = list(dict.fromkeys(own for table in tables for own in events_of(table).ids))
    places, rates, rows = {own: i for i, own in enumerate(names)}, np.full(len(names), np.nan), []
    for table in tables:
        events = events_of(table)
        at = np.array([places[own] for own in events.ids])
        own = events.rate * known(table.frequency.mean()) / events.rate.sum()
        if (odd := np.abs(rates[at] - own) > _SAME_RATE * own).any():
            i = int(odd.argmax())
            raise ValueError(
                f"event {brief(events.ids[i])} has the rate {rates[at[i]]:g} in one line and "
                f"{own[i]:g} in another; if these are different events, as of two perils, give "
                "the tables different ids, or none"
            )
        rates[at] = own
        rows.append(np.full(len(names), -1))
        rows[-1][at] = np.arange(at.size)
    return rates, rows
