"""Years of risks whose parts depend on each other, or whose lines share a cover."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.risk import Multiple, Risk
from tailsum.engines.simulation.joint import flows
from tailsum.engines.simulation.joint.draws import Chunk, Setting
from tailsum.engines.simulation.joint.flows import Book, Claims, Events, Totals
from tailsum.engines.simulation.joint.graph import Graph, looked_into
from tailsum.engines.simulation.lines import Lines
from tailsum.models.portfolio import Portfolio
from tailsum.models.together import Together
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.models.treaties.shares import Share
from tailsum_backends import Array, Backend, host
from tailsum_backends.chunks import Chunks

_CHUNK_TERMS, _FEWEST_ROWS, _MOST_ROWS = 2**24, 2**6, 2**15
# A device that is no processor needs this many times the rows to fill it.
_DEVICE_SHARE = 32


def is_joint(risk: Risk | Reinsured | Together) -> bool:
    """Whether a risk on the host must be drawn from its parts."""
    if isinstance(risk, (Side, Reinsured)):
        book = risk.book if isinstance(risk, Side) else risk
        return book.is_joint or is_joint(book.gross)
    if isinstance(risk, Multiple):
        return bool(risk.line_names) or is_joint(risk.risk)
    if isinstance(risk, Portfolio):
        return bool(risk.shared_factors or risk.shared_events)
    return isinstance(risk, (Share, Together)) or bool(risk.shared_factors)


class _Built(NamedTuple):
    graph: Graph
    #: Each figure of a year; and the lines of those that are risks.
    figures: list[Totals]
    books: list[Book]


@dataclasses.dataclass(eq=False)
class Joint:
    """All that a worker needs."""

    model: Risk | Reinsured | Together
    split: bool
    tabulate: Callable[[Portfolio], Lines]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @np.errstate(all="ignore")
    def build(self) -> _Built:
        graph, model = Graph(self.split, self.tabulate), self.model.on(host)
        more: list[Totals] = []
        if isinstance(model, Reinsured):
            treaty, known = graph.treaty(model), model.drawn_by_claim and not self.split
            books = [treaty.gross, treaty.ceded, treaty.net, *treaty.layers]
            for source in graph.claims.values():
                source.wants_largest = known
            seen = flows.flows_of(treaty.gross) if known else None
            more = [*treaty.premiums, Totals(functools.partial(_largest, seen))]
        else:
            risks, books = model.risks if isinstance(model, Together) else [model], []
            wanted = (
                {name for risk in risks for name in looked_into(risk)} if len(risks) > 1 else ()
            )
            for risk in risks:
                graph.restart()
                books.append(graph.book(risk, None, () if isinstance(risk, Share) else wanted))
        return _Built(graph, [*(flows.summed(flows.flows_of(own)) for own in books), *more], books)

    def row_of(self, risk: Risk) -> int:
        """That of one of its risks."""
        if isinstance(self.model, Together):
            return list(self.model.risks).index(risk)
        treaty = isinstance(self.model, Reinsured) and isinstance(risk, Side)
        return risk.row if treaty and risk.book == self.model else 0  # type: ignore[attr-defined]

    def from_lines(self) -> tuple[Portfolio, Callable[[Sequence[Array]], list[Array]]] | None:
        """If it is a function of one copula's lines: those, and the function that gives its own."""
        graph, _, (book, *_) = self.build()
        if (
            len(graph.sources) > 1
            or not graph.tables
            or getattr(self.model, "shared_factors", None)
        ):
            return None
        (source,) = graph.sources

        def lines(amounts: Sequence[Array]) -> list[Array]:
            chunk = Chunk(Setting(0, 0, host, False), 0, amounts[0].size)
            chunk.once(source, lambda: np.asarray(amounts))
            return [flows.total(chunk, own) for own in book.values()]

        return source.portfolio, lines

    def portfolios(self) -> list[Portfolio]:
        """Those whose lines it looks up in tables."""
        return [source.portfolio for source in self.build().graph.tables.values()]

    @functools.cached_property
    def shape(self) -> tuple[float, int, int]:
        """A year's work, in claims; the arrays that it needs; and its number of lines."""
        graph, figures, books = self.build()
        with np.errstate(all="ignore"):
            work, rows = (
                sum(getattr(own, name) for own in graph.sources) for name in ("work", "rows")
            )
        return work + 8, rows + 3 * len(books) * len(books[0]) + 2 * len(figures), len(books[0])


def _largest(seen: Sequence[Any] | None, chunk: Chunk) -> Array:
    """The year's largest claim, or the largest loss of one event to all the lines."""
    found, hits = chunk.backend.zeros(chunk.size), dict[Any, Array]()
    for flow in seen or ():
        if isinstance(flow, Claims):
            found = chunk.xp.maximum(found, flow.ramp(chunk.xp, flow.source.largest(chunk)))
        elif isinstance(flow, Events):
            hits[flow.source] = hits.get(flow.source, 0.0) + flow.each(chunk)
    for source, losses in hits.items():
        np.maximum.at(most := np.zeros(chunk.size), source.drawn(chunk).years, losses)
        found = chunk.xp.maximum(found, chunk.backend.asarray(most))
    return found * math.nan if seen is None else found


class JointDrawer:
    usual_bytes = 2**27

    def __init__(self, plan: Joint, years: int, seed: int, backend: Backend, fused: bool) -> None:
        self.backend, self._setting = backend, Setting(seed, years, backend, fused)
        self._graph, self._figures, self._books = plan.build()
        for source in self._graph.sources:
            source.prepare(self._setting)
        work, arrays, _ = plan.shape
        rows = int(min(max(_CHUNK_TERMS / work, _FEWEST_ROWS), _MOST_ROWS))
        self.chunks = Chunks(backend, rows * (1 if backend.on_cpu else _DEVICE_SHARE), 8 * arrays)

    def figures(self, first: int, size: int) -> Array:
        chunk = Chunk(self._setting, first, size)
        return chunk.xp.stack([own.total(chunk) for own in self._figures])

    def tiles(self, first: int, size: int, row: int = 0) -> Iterator[list[Array]]:
        """The lines of this row of its figures."""
        chunk = Chunk(self._setting, first, size)
        yield [flows.total(chunk, own) for own in self._books[row].values()]

    def lines(self, first: int, size: int, row: int = 0) -> Array:
        return self.backend.xp.stack(next(self.tiles(first, size, row)))

    def counts(self, first: int, size: int) -> Array:
        if self._graph.tables:
            raise TypeError("some of these years were drawn as totals, so they have no counts")
        chunk, put = Chunk(self._setting, first, size), self.backend.asarray
        each = (put(own.counts(chunk), chunk.xp.int64) for own in self._graph.sources)
        return functools.reduce(operator.add, each)
