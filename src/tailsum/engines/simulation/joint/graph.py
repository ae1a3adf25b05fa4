"""A risk taken apart into what is drawn: claims, shared events, and totals under a copula."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from tailsum.core.risk import Multiple, Risk, Sum
from tailsum.distributions.severities.empirical import Fixed
from tailsum.engines.limits import check_model
from tailsum.engines.simulation.joint import flows
from tailsum.engines.simulation.joint.claims import ClaimSource
from tailsum.engines.simulation.joint.draws import Chunk, Setting, seed_for
from tailsum.engines.simulation.joint.events import EventSource
from tailsum.engines.simulation.joint.flows import Book, Claims, Events, Flow, Totals, Treaty
from tailsum.engines.simulation.lines import LineDrawer, Lines
from tailsum.models.compound import Compound
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.table import EventLosses
from tailsum.models.forms import claims_model
from tailsum.models.portfolio import Portfolio, require_unshared, totals_apart
from tailsum.models.ramps import Ramp
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.models.treaties.shares import Share
from tailsum_backends import Array, host

#: The lines whose claims a contract will look at. `ALL` is every one.
Wanted = Collection[str]
ALL = ("",)


@dataclasses.dataclass(frozen=True)
class _Place:
    """What the risks around a part have set for it."""

    split: bool
    frequency: tuple[Factor, ...] = ()
    severity: tuple[Factor, ...] = ()
    #: The groups of factors that are also used outside it.
    outside: frozenset[tuple[str, ...]] = frozenset()
    #: The number of the source that draws each shared event.
    events: dict[Any, tuple[int, int]] = dataclasses.field(default_factory=dict)


class TableSource:
    """Lines that are looked up in their own quantiles, at the levels of a copula."""

    is_split = False

    def __init__(
        self, number: int, portfolio: Portfolio, tabulate: Callable[[Portfolio], Lines]
    ) -> None:
        self._number, self.portfolio, self._tabulate = number, portfolio, tabulate
        self.work, self.rows = 32.0 * len(portfolio.line_names), 14 * len(portfolio.line_names)

    def prepare(self, setting: Setting) -> None:
        # The first has a plain portfolio's own years.
        seed = seed_for(setting.seed, "lines", self._number) if self._number else setting.seed
        self._drawer = LineDrawer(
            self._tabulate(self.portfolio), seed, setting.backend, setting.fused
        )

    def line(self, i: int, factors: Sequence[Factor], chunk: Chunk) -> Array:
        def draw() -> Array:
            step, end = self._drawer.chunks.within(2**28), chunk.first + chunk.size
            parts = [
                self._drawer.lines(at, min(step, end - at)) for at in range(chunk.first, end, step)
            ]
            return parts[0] if len(parts) == 1 else chunk.xp.concat(parts, axis=1)

        amounts = chunk.once(self, draw)[i, :]
        return amounts * chunk.backend.asarray(chunk.product(factors)) if factors else amounts


class Graph:
    """For risks on the host."""

    def __init__(self, split: bool, tabulate: Callable[[Portfolio], Lines]) -> None:
        self._start, self._tabulate = _Place(split), tabulate
        #: By number and content, so that variants of a risk share the parts that they have alike.
        self.claims: dict[Any, ClaimSource] = {}
        self.events: dict[tuple[int, int], EventSource] = {}
        self.tables: dict[Any, TableSource] = {}
        self.restart()

    def restart(self) -> None:
        """The next risk takes the same random numbers as the last."""
        self._numbers = collections.defaultdict[str, Iterator[int]](itertools.count)

    @property
    def sources(self) -> list[Any]:
        return [*self.claims.values(), *self.events.values(), *self.tables.values()]

    def treaty(self, book: Reinsured, place: _Place | None = None, wanted: Wanted = ()) -> Treaty:
        looks = (book.covered or ALL) * book.contract.sees_claims
        gross = book.gross.origin().on(host) if looks else book.gross
        return flows.reinsure(
            self.book(gross, place, {*wanted, *looks}), book.contract, book.covered or ALL
        )

    def book(self, risk: Risk, place: _Place | None = None, wanted: Wanted = ()) -> Book:
        place = place or self._start
        if isinstance(risk, Side):
            treaty = self.treaty(risk.book, place, wanted)
            return [treaty.gross, treaty.ceded, treaty.net, *treaty.layers][risk.row]
        if isinstance(risk, Share):
            return {"": self.book(risk.whole, place, [risk.name] * ("" in wanted))[risk.name]}
        if isinstance(risk, Multiple):
            book = self.book(risk.risk, place, wanted)
            return {n: [flow.times(float(risk.factor)) for flow in own] for n, own in book.items()}
        if isinstance(risk, Portfolio):
            return self._portfolio(risk, place, wanted)
        if isinstance(risk, Driven):
            more = place.frequency + tuple(risk.frequency), place.severity + tuple(risk.severity)
            return self.book(
                risk.model, dataclasses.replace(place, frequency=more[0], severity=more[1]), wanted
            )
        if isinstance(risk, Sum):
            pairs = zip(risk.parts, _places(place, risk.parts), strict=True)
            return {"": [f for part, own in pairs for f in self._whole(part, own, bool(wanted))]}
        if risk.is_result and wanted:  # a grid stands for its model
            return {"": self._whole(risk.origin().on(host), place, True)}
        if risk.is_result or (model := claims_model(risk)) is None:
            one = Portfolio({"part": risk}).on(host)
            return {"": self._looked_up(one, {"part": (risk, list(place.severity))})["part"]}
        if wanted:
            check_model(model, "simulate with reinsurance")
        return {"": [self._compound(compound, place) for compound in model.compounds()]}

    def _whole(self, risk: Risk, place: _Place, by_claim: bool) -> list[Flow]:
        return flows.flows_of(self.book(risk, place, (risk.line_names or ALL) * by_claim))

    def _compound(self, compound: Compound, place: _Place) -> Flow:
        keys = (place.events[own] for own in compound.event_ids if own in place.events)
        if (
            place.events
            and isinstance(compound.severity, EventLosses)
            and (key := next(keys, None))
        ):
            source = self.events.setdefault(key, EventSource(len(self.events), place.frequency))
            if sorted(f.name for f in source.frequency) != sorted(f.name for f in place.frequency):
                raise ValueError(
                    "an event occurs for all of its lines or for none, so tables that share events "
                    "must have the same frequency factors; drive each of them"
                )
            if (i := next(self._numbers[str(key)])) == len(source.tables):
                source.tables.append((compound, place.severity))
            return Events(source, lambda chunk: source.drawn(chunk).losses[i])
        parts = (
            next(self._numbers["claims"]),
            compound,
            place.frequency,
            place.severity,
            place.split,
        )
        return Claims(self.claims.setdefault(parts, ClaimSource(*parts)), Ramp())

    def _portfolio(self, portfolio: Portfolio, place: _Place, wanted: Wanted) -> Book:
        number = next(self._numbers["portfolios"])
        events = {
            name: (number, i)
            for i, group in enumerate(portfolio.shared_events)
            for _, table in group
            for name in table.event_ids
        }
        lines, apart, rest = portfolio.lines, {}, {}
        places = _places(
            dataclasses.replace(place, events=events | place.events), list(lines.values())
        )
        for (name, line), own in zip(lines.items(), places, strict=True):
            inner, factors = totals_apart(line)
            hit = bool(own.events) and not line.event_ids.isdisjoint(own.events)
            if not portfolio.independent:
                require_unshared(name, inner, own.outside | {f.group for f in factors})
            if portfolio.independent and (name in wanted or inner.shared_factors or hit):
                # A portfolio's lines come from tables, unless a contract looks inside them.
                rest[name] = dataclasses.replace(own, split=own.split or name not in wanted)
            else:
                apart[name] = inner, factors
        book = self._looked_up(portfolio, apart) if apart else {}
        book |= {name: self._whole(lines[name], own, name in wanted) for name, own in rest.items()}
        return {name: book[name] for name in lines}

    def _looked_up(self, portfolio: Portfolio, lines: dict[str, tuple[Risk, list[Factor]]]) -> Book:
        """Every line keeps its place, so its years do not depend on how the others are drawn."""
        names, nothing = portfolio.line_names, Fixed(0.0).on(host)
        each = {name: lines[name][0] if name in lines else nothing for name in names}
        own = portfolio.with_lines(each).with_fields(copula=portfolio.copula)
        number = next(self._numbers["tables"])
        key = number, id(portfolio.copula), *(id(line) for line, _ in lines.values()), *lines
        source = self.tables.setdefault(key, TableSource(number, own, self._tabulate))
        return {
            name: [Totals(functools.partial(source.line, i, lines[name][1]))]
            for i, name in enumerate(names)
            if name in lines
        }


def looked_into(risk: Risk) -> set[str]:
    """The lines whose claims its contracts look at."""
    if isinstance(risk, (Multiple, Share)):
        return looked_into(risk.risk if isinstance(risk, Multiple) else risk.whole)
    if not isinstance(risk, Side):
        return set()
    book = risk.book
    return looked_into(book.gross) | set((book.covered or ALL) * book.contract.sees_claims)


def _places(place: _Place, parts: Sequence[Risk]) -> list[_Place]:
    uses = collections.Counter(
        g for part in parts for g in {f.group for f in part.shared_factors.values()}
    )
    outside = place.outside | {group for group, count in uses.items() if count > 1}
    return [dataclasses.replace(place, outside=frozenset(outside))] * len(parts)
