"""A run on a Dask cluster.

Each block is dealt to one worker that has been checked, as Dask would also use one that has not.
Whatever the cluster loses is dealt again.
"""

from __future__ import annotations

import collections
import concurrent.futures
import dataclasses
import itertools
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tailsum.engines.simulation.cluster.workers import SECONDS_APART, Parcel, Worker, Workers, ask
from tailsum.engines.simulation.runs import Run, Task, on_block, on_host
from tailsum.engines.simulation.streaming.passes import Piece
from tailsum_backends import Array, BackendError, host

# Workers keep their years if those take less than this share of their memory, and make no more
# than this many blocks, each of which the scheduler must track.
_SHARE, _MOST_HELD = 0.25, 2**14
_BLOCKS_A_THREAD, _FEWEST_BLOCKS = 8, 64
_MOST_TRIES = 6
_SECONDS_TO_FETCH = 2.0


@dataclasses.dataclass
class _Flight:
    """A block whose answer is owed."""

    span: tuple[int, int]
    worker: Worker | None = None
    future: Any = None
    tries: int = 0


class ClusterRun(Run):
    def __init__(self, task: Task, client: Any, rows: int, may_keep: bool) -> None:
        super().__init__(lambda: task, task.years)
        self.client, self._workers = client, Workers(client, task)
        few = task.years <= _MOST_HELD * task.block_rows
        self._keeps = may_keep and few and 8 * rows * task.years < _SHARE * self._workers.room()
        #: By its first year, the worker that has a block's figures, and their future.
        self._held: dict[int, tuple[Worker, Any]] = {}

    def map(self, function: Callable[..., Any], *arguments: Any, start: int = 0) -> Iterator[Any]:
        return self._answers(function, arguments, self.spans(start), self._keeps)

    def pilot(self, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        (found,) = self._answers(function, arguments, [(0, size)], False)
        return found

    def _answers(
        self, function: Any, arguments: Any, spans: Iterable[tuple[int, int]], keeps: bool
    ) -> Iterator[Any]:
        """In order. Only a few blocks for each thread are in flight at a time."""
        client = self._workers.client
        question, spans = Parcel(client, (function, arguments)), iter(spans)
        flights, patience = collections.deque[_Flight](), _SECONDS_TO_FETCH
        while True:
            able = self._workers.wait()
            ahead = max(_FEWEST_BLOCKS, _BLOCKS_A_THREAD * sum(w.threads for w in able))
            flights.extend(map(_Flight, itertools.islice(spans, max(ahead - len(flights), 0))))
            if not flights:
                return
            try:
                self._deal(flights, able, question, keeps)
                if not _is_soon_done(future := flights[0].future):
                    continue
                found = ask(client, future.result, patience)
            except concurrent.futures.CancelledError:
                self._workers.look()
            except TimeoutError:  # its worker has died since, or the transfer needs longer
                if future.status == "error":
                    raise
                patience *= 2
            else:
                flights.popleft()
                yield found

    def _deal(
        self, flights: Iterable[_Flight], able: set[Worker], question: Parcel, keeps: bool
    ) -> None:
        """Give each block that is new or lost to the worker that has it, or to the least busy."""
        load, undealt = collections.Counter[Worker](), []
        for flight in flights:
            if flight.worker not in able or flight.future.cancelled():
                undealt.append(flight)
            elif not flight.future.done():
                load[flight.worker] += 1
        for flight in undealt:
            (first, size), submit = flight.span, self._workers.submit
            if flight.tries == _MOST_TRIES:
                raise BackendError(
                    f"the cluster lost the same years {_MOST_TRIES} times; if its workers run out "
                    "of memory, give them more, or give keep=False or a smaller chunk_size"
                )
            worker, held = self._held.get(first, (None, None)) if keeps else (None, None)
            if held is None or worker not in able or held.cancelled():
                worker, held = min(able, key=lambda own: load[own] / own.threads), None
                if keeps:
                    held = submit(worker.address, Task.draw, worker.task, "figures", first, size)
                    self._held[first] = worker, held
            arguments = question.future, worker.task, first, size, held
            flight.future = submit(worker.address, _answer, *arguments)
            flight.worker, flight.tries = worker, flight.tries + 1
            load[worker] += 1

    def gather(self, what: str | int) -> Array:
        self.check_room(host, what)
        kind = np.int64 if what == "counts" else np.float64
        return host.assemble(self.map(on_host, what), self.years, kind)


def _is_soon_done(future: Any) -> bool:
    end = time.monotonic() + SECONDS_APART
    while not future.done() and time.monotonic() < end:
        time.sleep(0.002)
    return bool(future.done())


def _answer(question: bytes, task: Task, first: int, size: int, held: Array) -> Any:
    function, arguments = pickle.loads(question)
    found = on_block(function, task, first, size, held, arguments)
    return found.fetched() if isinstance(found, Piece) else found
