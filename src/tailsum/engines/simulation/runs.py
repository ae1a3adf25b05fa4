"""A run of years, cut into blocks that any thread or worker can draw."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import check_memory
from tailsum.engines.simulation.claims import ClaimDrawer
from tailsum.engines.simulation.lines import LineDrawer, Lines
from tailsum.engines.simulation.plans import Step
from tailsum.models.compound import Model
from tailsum.models.forms import claims_behind
from tailsum.models.reinsured import Reinsured
from tailsum_backends import Array, Backend, BackendError, get_backend, host
from tailsum_backends.sampler import in_order, usable_cores

_LARGEST_CHUNK = 2**24


@dataclasses.dataclass(eq=False)
class Task:
    """What to draw. Each process that is sent one builds its own tables, on its own backend."""

    plan: Model | Reinsured | Lines
    years: int
    seed: int
    kernel: str
    backend: str | Backend | None
    chunk_size: int | None = None
    #: What takes the plan's figures to the risk's.
    steps: Sequence[Step] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def place(self) -> tuple[Backend, str]:
        """The backend here, and the kernel that it will use."""
        backend = get_backend(self.backend)
        if self.kernel == "portable":
            return backend, self.kernel
        if (obstacle := backend.why_not_fused()) and self.kernel == "fused":
            raise BackendError(f"kernel='fused' cannot run: {obstacle}, or use kernel='portable'")
        return backend, "portable" if obstacle else "fused"

    @functools.cached_property
    def drawer(self) -> Any:
        backend, fused = self.place[0], self.place[1] == "fused"
        with np.errstate(all="ignore"):
            if isinstance(self.plan, Lines):
                return LineDrawer(self.plan, self.seed, backend, fused)
            return ClaimDrawer(self.plan, self.years, self.seed, backend, fused)

    @functools.cached_property
    def block_rows(self) -> int:
        """It depends on the model alone, so sums over blocks are the same wherever they run."""
        if isinstance(self.plan, Lines):
            work, rows = 32.0 * len(self.plan.lookups), 1
        else:
            gross = self.plan.gross if isinstance(self.plan, Reinsured) else self.plan
            work = float(claims_behind(gross.on(host))[0])
            rows = 1 + len(getattr(self.plan, "layers", ()))
        return 1 << max(min(28 - int(work + 8).bit_length(), 21 - rows.bit_length()), 0)

    def draw(self, what: str, first: int, size: int, threads: int = 1, show: Any = None) -> Array:
        """These years' "figures", "counts" or "lines"."""
        backend, method = self.place[0], getattr(self.drawer, what)
        rows = min(self.chunk_size or self.drawer.chunk_rows, _LARGEST_CHUNK)
        if what == "counts":
            rows = max(rows, 2**16)
        elif isinstance(self.plan, Lines):
            rows += -rows % self.drawer.chunk_rows

        def chunk(start: int) -> Array:
            with np.errstate(all="ignore"):  # each thread has its own setting
                drawn = method(start, min(rows, first + size - start))
                for step in self.steps if what == "figures" else ():
                    drawn = step.apply(backend.xp, drawn)
                return drawn

        kind = backend.xp.int64 if what == "counts" else backend.xp.float64
        with contextlib.closing(in_order(chunk, range(first, first + size, rows), threads)) as done:
            return backend.assemble(show(done) if show else done, size, kind)


@dataclasses.dataclass
class Block:
    task: Task
    first: int
    size: int
    #: The figures, if a worker has kept them.
    held: Array = None

    @property
    def backend(self) -> Backend:
        return self.task.place[0]

    @functools.cached_property
    def figures(self) -> Array:
        if self.held is None:
            return self.task.draw("figures", self.first, self.size)
        return self.backend.asarray(self.held)


def on_block(
    function: Callable[..., Any], task: Task, first: int, size: int, held: Array, arguments: Any
) -> Any:
    with np.errstate(all="ignore"):
        return function(Block(task, first, size, held), *arguments)


def piece(block: Block, what: str | int) -> Array:
    if isinstance(what, int):
        return block.figures[what, :]
    return block.task.draw(what, block.first, block.size)


def on_host(block: Block, what: str | int) -> Array:
    return block.backend.to_numpy(piece(block, what))


class Run:
    """On this machine. The task is made when it is first needed."""

    def __init__(self, make: Callable[[], Task], years: int, threads: int | None = None) -> None:
        self._make, self.years, self._threads = make, years, threads

    @functools.cached_property
    def task(self) -> Task:
        return self._make()

    @property
    def threads(self) -> int:
        return self._threads or (usable_cores() if self.task.place[0].threaded else 1)

    def spans(self, start: int) -> Iterator[tuple[int, int]]:
        rows = self.task.block_rows
        return ((first, min(rows, self.years - first)) for first in range(start, self.years, rows))

    def map(self, function: Callable[..., Any], *arguments: Any, start: int = 0) -> Iterator[Any]:
        task, _ = self.task, self.task.drawer

        def work(span: tuple[int, int]) -> Any:
            return on_block(function, task, *span, None, arguments)

        return in_order(work, self.spans(start), self.threads)

    def pilot(self, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        """The function of the first years."""
        return on_block(function, self.task, 0, size, None, arguments)

    def gather(self, what: str | int) -> Array:
        backend = self.task.place[0]
        self.check_room(backend, what)
        if isinstance(what, str):
            return self.task.draw(what, 0, self.years, self.threads)
        return backend.assemble(self.map(piece, what), self.years, backend.xp.float64)

    def check_room(self, backend: Backend, what: str | int) -> None:
        if what == "counts" and isinstance(self.task.plan, Lines):
            raise TypeError("these years were drawn as totals, so they have no counts of claims")
        rows = len(getattr(self.task.plan, "lookups", ())) if what == "lines" else 1
        fix = "ask for quantiles instead, or use ts.export"
        check_memory(backend, 8 * rows * self.years, f"gathering {self.years:,} years", fix)
