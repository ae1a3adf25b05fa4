"""A run on a Dask cluster. A lost worker's blocks are drawn again by the others."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tailsum.core.checks import brief, import_extra
from tailsum.engines.simulation.runs import Block, Run, Task, on_block, on_host
from tailsum_backends import Array, host

# Workers keep their years if those take less than this share of their memory.
_SHARE = 0.25


class ClusterRun(Run):
    def __init__(self, task: Task, client: Any, rows: int) -> None:
        if not isinstance(client, import_extra("distributed", "dask").Client):
            raise TypeError(f"client must be a dask.distributed.Client, got {brief(client)}")
        super().__init__(lambda: task, task.years)
        self._client, self._held = client, dict[int, Any]()
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        self._ahead = max(64, 8 * sum(worker["nthreads"] for worker in workers))
        memory = sum(worker["memory_limit"] or 2**32 for worker in workers)
        self._keeps = 8 * rows * task.years < _SHARE * memory
        # As a task's result and not scattered, so that the scheduler can make it again.
        self._shared = self._submit(_same, [task])

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client.status != "running":
            raise RuntimeError(
                "these years are on a cluster whose client is closed; simulate again"
            )
        return self._client.submit(function, *arguments, pure=False)

    def map(self, function: Callable[..., Any], *arguments: Any, start: int = 0) -> Iterator[Any]:
        pending: collections.deque[Any] = collections.deque()
        shared = self._submit(_same, [functools.partial(_call, function, arguments)])
        for first, size in self.spans(start):
            if self._keeps and first not in self._held:
                self._held[first] = self._submit(Task.draw, self._shared, "figures", first, size)
            held = self._held.get(first)
            pending.append(self._submit(on_block, shared, self._shared, first, size, held, ()))
            if len(pending) > self._ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def pilot(self, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        return self._submit(on_block, function, self._shared, 0, size, None, arguments).result()

    def gather(self, what: str | int) -> Array:
        self.check_room(host, what)
        kind = np.int64 if what == "counts" else np.float64
        return host.assemble(self.map(on_host, what), self.years, kind)


def _same(boxed: list[Any]) -> Any:
    return boxed[0]


def _call(function: Callable[..., Any], arguments: Any, block: Block) -> Any:
    return function(block, *arguments)
