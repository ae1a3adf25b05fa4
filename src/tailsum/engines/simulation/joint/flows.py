"""Yearly amounts that are yet to be drawn, and what a contract makes of them.

A recovery is shared among lines as each put into it: an event's by their losses from that event,
a layer's aggregate terms by their totals in that layer, and a stop-loss by their totals.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.engines.simulation.joint.claims import ClaimSource
from tailsum.engines.simulation.joint.draws import Chunk
from tailsum.engines.simulation.joint.events import EventSource
from tailsum.models.covers.contracts import Contract, Tower
from tailsum.models.covers.terms import Terms
from tailsum.models.ramps import Ramp, known
from tailsum_backends import Array

Find = Callable[[Chunk], Array]


@dataclasses.dataclass(eq=False)
class Totals:
    """One that is known only by the year."""

    find: Find

    def total(self, chunk: Chunk) -> Array:
        return chunk.once(self, lambda: self.find(chunk))

    def times(self, factor: float) -> Flow:
        return Totals(lambda chunk: factor * self.total(chunk))


@dataclasses.dataclass(eq=False)
class Claims:
    source: ClaimSource
    ramp: Ramp

    def __post_init__(self) -> None:
        self.source.ramps.append(self.ramp)

    def total(self, chunk: Chunk) -> Array:
        return self.source.total(chunk, self.ramp)

    def times(self, factor: float) -> Flow:
        return Claims(self.source, self.ramp.times(factor))


@dataclasses.dataclass(eq=False)
class Events:
    source: EventSource
    find: Find

    def each(self, chunk: Chunk) -> Array:
        """For every occurrence, on the host."""
        return chunk.once(self, lambda: self.find(chunk))

    def total(self, chunk: Chunk) -> Array:
        sums = np.bincount(self.source.drawn(chunk).years, self.each(chunk), chunk.size)
        return chunk.backend.asarray(sums)

    def times(self, factor: float) -> Flow:
        return Events(self.source, lambda chunk: factor * self.each(chunk))


Flow = Totals | Claims | Events
#: A risk's flows, by line. One that has no lines has a single nameless one.
Book = dict[str, list[Flow]]


def total(chunk: Chunk, flows: Iterable[Flow]) -> Array:
    amounts = [flow.total(chunk) for flow in flows]
    return functools.reduce(operator.add, amounts) if amounts else chunk.backend.zeros(chunk.size)


def summed(flows: Iterable[Flow]) -> Totals:
    return Totals(functools.partial(total, flows=list(flows)))


def flows_of(book: Mapping[str, Sequence[Flow]]) -> list[Flow]:
    return [flow for own in book.values() for flow in own]


class Treaty(NamedTuple):
    gross: Book
    ceded: Book
    net: Book
    layers: list[Book]
    premiums: list[Totals]


def reinsure(gross: Book, contract: Contract, covered: Sequence[str]) -> Treaty:
    left, layers, premiums = {name: gross[name] for name in covered}, list[Book](), list[Totals]()
    stages: list[Any] = contract.stages()
    if contract.sees_claims:
        left = _per_claim(left, Terms.of(contract), layers, premiums)
        last = max(i for i, stage in enumerate(stages) if stage[0].applies_to == "claim")
        stages = stages[last + 1 :]
    for stage in stages:
        layers += [_per_year(left, cover) for cover in stage]
        premiums += [summed(())] * len(stage)
        left = _kept(left, stage)
    none: Book = {name: [] for name in gross}
    ceded = {name: [flow for layer in layers for flow in layer[name]] for name in covered}
    return Treaty(gross, none | ceded, gross | left, [none | own for own in layers], premiums)


def _through(book: Book, ramp: Ramp) -> Book:
    """This function of each claim, and of each event's loss to all these lines."""
    hits: dict[EventSource, list[Events]] = {}
    for flow in flows_of(book):
        if isinstance(flow, Events):
            hits.setdefault(flow.source, []).append(flow)

    def shares(flows: list[Events], chunk: Chunk) -> Array:
        whole = sum(flow.each(chunk) for flow in flows)
        return ramp(np, whole) / np.where(whole > 0, whole, 1.0)

    paid = {own: Events(own, functools.partial(shares, flows)) for own, flows in hits.items()}

    def changed(flow: Flow) -> Flow:
        if isinstance(flow, Claims):
            return Claims(flow.source, ramp.after(flow.ramp))
        assert isinstance(flow, Events)
        return Events(flow.source, lambda chunk: flow.each(chunk) * paid[flow.source].each(chunk))

    return {name: list(map(changed, flows)) for name, flows in book.items()}


def _pro_rata(book: Book, amount: Callable[[Any, Array], Array], keeps_gains: bool = False) -> Book:
    """A function of the lines' total, shared by what each has above zero."""
    lines = {name: summed(flows) for name, flows in book.items()}
    whole = Totals(lambda chunk: amount(chunk.xp, total(chunk, lines.values())))
    if len(lines) == 1:
        return {name: [whole] for name in lines}

    def gain(line: Totals, chunk: Chunk) -> Array:
        return chunk.xp.clip(line.total(chunk), max=0.0) if keeps_gains else 0.0

    def rate(chunk: Chunk) -> Array:
        base = sum(chunk.xp.clip(own.total(chunk), min=0.0) for own in lines.values())
        rest = whole.total(chunk) - sum(gain(own, chunk) for own in lines.values())
        return rest / chunk.xp.where(base > 0, base, 1.0)

    def share(line: Totals, chunk: Chunk) -> Array:
        return chunk.xp.clip(line.total(chunk), min=0.0) * rates.total(chunk) + gain(line, chunk)

    rates = Totals(rate)
    return {name: [Totals(functools.partial(share, own))] for name, own in lines.items()}


def _times(book: Book, factor: float) -> Book:
    return {name: [flow.times(factor) for flow in own if factor] for name, own in book.items()}


def _per_claim(book: Book, terms: Terms, layers: list[Book], premiums: list[Totals]) -> Book:
    """Adds to the `layers` and their `premiums`, and gives what they leave."""
    unpaid = []
    for contract, claim, year in terms.covers:
        if claim is None:
            continue
        seen = _through(book, claim)
        income = (
            contract.income().times(contract.premium)
            if contract.applies_to == "claim"
            else Ramp(())
        )
        premiums.append(_of_total(seen, income))
        layers.append(
            _times(seen, known(year.slope_at(0.0))) if year.linear else _pro_rata(seen, year)
        )
        if not year.linear:
            unpaid.append(_pro_rata(seen, Ramp().times(contract.share).less(year)))
    if terms.jumps:
        return _less(book, layers)
    kept = _through(book, terms.kept_of_claim)
    return {name: [flow for own in (kept, *unpaid) for flow in own[name]] for name in book}


def _of_total(book: Book, ramp: Ramp) -> Totals:
    return Totals(lambda chunk: ramp(chunk.xp, total(chunk, flows_of(book))))


def _less(book: Book, paid: Sequence[Book]) -> Book:
    taken = {name: summed(f for layer in paid for f in layer[name]).times(-1.0) for name in book}
    return {name: [*own, taken[name]] for name, own in book.items()}


def _is_share(cover: Any) -> bool:
    return bool(cover.applies_to == "all" and cover.corridor is None)


def _per_year(book: Book, cover: Any) -> Book:
    if _is_share(cover):
        return _times(book, known(cover.share))
    return _pro_rata(book, lambda xp, x: cover.on_totals(xp, x).ceded)


def _kept(book: Book, stage: Sequence[Any]) -> Book:
    """Not as a difference, in which what is left of a huge year would lose its digits."""
    if _is_share(stage[0]):
        return _times(book, 1 - known(stage[0].share))
    whole = stage[0] if len(stage) == 1 else Tower(stage)
    return _pro_rata(book, lambda xp, x: whole.on_totals(xp, x).net, keeps_gains=True)
