"""A run of years, cut into blocks that any thread or worker can draw."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import check_memory
from tailsum.core.progress import counted, watched
from tailsum.core.risk import Risk
from tailsum.engines.simulation.claims import ClaimDrawer
from tailsum.engines.simulation.joint import Joint, JointDrawer
from tailsum.engines.simulation.lines import LineDrawer, Lines
from tailsum.engines.simulation.plans import Step
from tailsum.engines.simulation.streaming import passes
from tailsum.engines.simulation.streaming.checkpoints import Checkpoint
from tailsum.models.compound import Model
from tailsum.models.forms import claims_behind
from tailsum.models.treaties.reinsured import Reinsured
from tailsum_backends import Array, Backend, BackendError, get_backend, host
from tailsum_backends.chunks import Chunks
from tailsum_backends.sampler import in_order, usable_cores

#: For each year that is kept: a sorted copy for quantiles, and room to sort.
SORTING_BYTES = 16
_LARGEST_CHUNK = 2**24
# Years that must leave their device do so this many blocks at a time, as each copy is a wait.
_BLOCKS_A_COPY = 16
_LEAST_SHARE = 2**12


@dataclasses.dataclass(eq=False)
class Task:
    """What to draw. Each process that is sent one builds its own tables, on its own backend."""

    plan: Model | Reinsured | Lines | Joint
    years: int
    seed: int
    kernel: str
    backend: str | Backend | None
    chunk_size: int | None = None
    #: What takes the plan's figures to the risk's.
    steps: Sequence[Step] = ()
    #: How many of those a year has.
    figures: int = 1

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
        with backend.active(), np.errstate(all="ignore"):
            if isinstance(self.plan, Lines):
                return LineDrawer(self.plan, self.seed, backend, fused)
            if isinstance(self.plan, Joint):
                return JointDrawer(self.plan, self.years, self.seed, backend, fused)
            return ClaimDrawer(self.plan, self.years, self.seed, backend, fused)

    @functools.cached_property
    def block_rows(self) -> int:
        """It depends on the model alone, so sums over blocks are the same wherever they run."""
        rows = (
            self.figures
            if isinstance(self.plan, Joint)
            else 1 + len(getattr(self.plan, "layers", ()))
        )
        return 1 << max(min(28 - int(self.work).bit_length(), 21 - rows.bit_length()), 0)

    @functools.cached_property
    def work(self) -> float:
        """What a year costs, counted in claims."""
        if isinstance(self.plan, Lines):
            return 32.0 * len(self.plan.lookups) + 8
        if isinstance(self.plan, Joint):
            return self.plan.shape[0]
        gross = self.plan.gross if isinstance(self.plan, Reinsured) else self.plan
        return float(claims_behind(gross.on(host))[0]) + 8

    @functools.cached_property
    def chunks(self) -> Chunks:
        plan: Chunks = self.drawer.chunks
        row_bytes = plan.row_bytes + 8 * sum(step.arrays for step in self.steps)
        plan = dataclasses.replace(plan, row_bytes=row_bytes)
        if self.chunk_size:
            step = plan.step if isinstance(self.plan, Lines) else 1
            rows = min(self.chunk_size, _LARGEST_CHUNK)
            return dataclasses.replace(plan, rows=rows + -rows % step, step=step)
        # Years that are kept leave room to be sorted, and until then a chunk may have it.
        room = max(self.drawer.usual_bytes, SORTING_BYTES * self.years)
        return dataclasses.replace(plan, rows=plan.within(room))

    def shape(self, what: str | int) -> tuple[int, ...]:
        """That of one year's "figures", "counts" or "lines", or of one of its figures."""
        if str(what).startswith("lines"):
            if isinstance(self.plan, Joint):
                return (self.plan.shape[2],)
            return (len(getattr(self.plan, "lookups", ())),)
        return (self.figures,) if what == "figures" else ()

    def draw(self, what: str, first: int, size: int, threads: int = 1) -> Array:
        """These years' "figures", "counts" or "lines", which a row of figures may follow."""
        name, *row = what.split()
        backend, method, plan = self.place[0], getattr(self.drawer, name), self.chunks
        if what == "counts" and not isinstance(self.plan, Joint):
            plan = dataclasses.replace(plan, rows=max(plan.rows, 2**16), row_bytes=24)

        def chunk(start: int, rows: int) -> Array:
            drawn = method(start, rows, *map(int, row))
            for step in self.steps if what == "figures" else ():
                drawn = step.apply(backend.xp, drawn)
            return drawn

        return self.joined(backend, plan.map(chunk, first, size, threads), size, what)

    def joined(
        self,
        home: Backend,
        pieces: Generator[Array, None, None],
        size: int,
        what: str | int,
    ) -> Array:
        with home.active(), contextlib.closing(pieces):
            shown = counted(pieces, "years", size, lambda piece: piece.shape[-1])
            return home.assemble(shown, size, _dtype(home, what), self.shape(what))


def _dtype(backend: Backend, what: str | int) -> Any:
    return backend.xp.int64 if what == "counts" else backend.xp.float64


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
            # Its size fixes the order of every sum, so unlike a chunk it cannot shrink.
            needed = 8 * (self.task.figures + 1) * self.size
            what, fix = f"a block of {self.size:,} years", "free some, or use backend='cpu'"
            check_memory(self.backend, needed, what, fix)
            return self.task.draw("figures", self.first, self.size)
        return self.backend.asarray(self.held)


def on_block(
    function: Callable[..., Any], task: Task, first: int, size: int, held: Array, arguments: Any
) -> Any:
    with task.place[0].active(), np.errstate(all="ignore"):
        try:
            return function(Block(task, first, size, held), *arguments)
        except Exception as error:
            if not (backend := task.place[0]).ran_out(error):
                raise
            raise MemoryError(
                f"{backend} ran out of memory on a block of {size:,} years; free some, raise its "
                "pool's limit, or use backend='cpu'"
            ) from error


def piece(block: Block, what: str | int) -> Array:
    if isinstance(what, int):
        return block.figures[what, :]
    return block.task.draw(what, block.first, block.size)


def on_host(block: Block, what: str | int) -> Array:
    return block.backend.to_numpy(piece(block, what))


class Run:
    """On this machine. The task is made when it is first needed.

    Blocks go in turn to the task's backend and to the `others`. What is gathered goes to `home`.
    """

    checkpoint: Checkpoint | None = None
    #: Whether its small claims are drawn as totals.
    split = False

    def __init__(
        self,
        make: Callable[[], Task],
        years: int,
        threads: int | None = None,
        home: Backend = host,
        others: Sequence[Backend] = (),
    ) -> None:
        self._make, self.years, self._threads = make, years, threads
        self._home, self._others = home, others
        #: The devices that `draw` has used.
        self.drawn_on: set[str] = set()

    @functools.cached_property
    def task(self) -> Task:
        return self._make()

    @functools.cached_property
    def tasks(self) -> list[Task]:
        """The task on each device."""
        return [self.task, *(dataclasses.replace(self.task, backend=b) for b in self._others)]

    @property
    def threads(self) -> int:
        cores = usable_cores() if self.task.place[0].threaded else 1
        return self._threads or max(cores, len(self.tasks))

    def spans(self, start: int, rows: int | None = None) -> Iterator[tuple[int, int]]:
        rows = rows or self.task.block_rows
        return ((first, min(rows, self.years - first)) for first in range(start, self.years, rows))

    def map(self, function: Callable[..., Any], *arguments: Any, start: int = 0) -> Iterator[Any]:
        return self._shared_out(function, self.spans(start), *arguments)

    def _shared_out(
        self, function: Callable[..., Any], spans: Iterator[tuple[int, int]], *arguments: Any
    ) -> Generator[Any, None, None]:
        for task in self.tasks:
            _ = task.drawer  # its tables are built once, before any thread needs them

        def work(turn: tuple[Task, tuple[int, int]]) -> Any:
            return on_block(function, turn[0], *turn[1], None, arguments)

        return in_order(work, zip(itertools.cycle(self.tasks), spans), self.threads)

    def total(
        self, function: Callable[..., Array], *arguments: Any, merge: Any = np.add, start: Any = 0.0
    ) -> Any:
        return passes.total(self, function, arguments, merge, start)

    def pilot(self, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        """The function of the first years."""
        return on_block(function, self.task, 0, size, None, arguments)

    def draw(self, what: str | int) -> Array:
        """Every year's "figures", "counts" or "lines", or this row of its figures, at home."""
        home, rows = self._home, self.task.block_rows
        if isinstance(what, str):
            if [task.place[0] for task in self.tasks] == [home]:
                self.drawn_on.add(home.device_name)
                return self.task.draw(what, 0, self.years, self.threads)
            rows = self._share(what)

        def fetch(block: Block) -> Array:
            self.drawn_on.add(block.backend.device_name)
            return home.fetched(piece(block, what), block.backend, _dtype(home, what))

        pieces = self._shared_out(fetch, self.spans(0, rows))
        return self.task.joined(home, pieces, self.years, what)

    def _share(self, what: str) -> int:
        """How many years a device draws before it sends them home."""
        year_bytes = 8 * math.prod(self.task.shape(what))
        # Where threads share a device, the others keep it busy while one of them waits.
        blocks = 1 if self.task.place[0].threaded else _BLOCKS_A_COPY
        rows = min(blocks * self.task.block_rows, -(-self.years // len(self.tasks)))
        # Each thread runs a few shares ahead, and a share leaves room for its chunks.
        wanted = 8 * self.threads * year_bytes
        spare = [task.place[0].spare_bytes(wanted * rows) for task in self.tasks]
        whole = year_bytes * self.years
        spare.append(self._home.spare_bytes(whole + wanted * rows) - whole)
        return int(min(rows, max(min(spare) / wanted, _LEAST_SHARE)))

    def row_of(self, risk: Risk) -> int:
        """Among the figures that have lines."""
        return plan.row_of(risk) if isinstance(plan := self.task.plan, Joint) else 0

    @watched("drawing the years again")
    def gather(self, what: str | int) -> Array:
        self.check_room(self._home, what)
        return self.draw(what)

    def check_room(self, backend: Backend, what: str | int) -> None:
        if what == "counts" and isinstance(self.task.plan, Lines):
            raise TypeError("these years were drawn as totals, so they have no counts of claims")
        rows = math.prod(self.task.shape(what))
        fix = "ask for quantiles instead, or use ts.export"
        check_memory(backend, 8 * rows * self.years, f"gathering {self.years:,} years", fix)
