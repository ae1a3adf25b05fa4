"""The workers of a Dask cluster that are fit to draw a run's years, as they come and go."""

from __future__ import annotations

import collections
import dataclasses
import logging
import math
import os
import pickle
import pkgutil
import socket
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

from tailsum._version import __version__
from tailsum.core.checks import brief, import_extra
from tailsum.engines.simulation.runs import Task, on_block
from tailsum.engines.simulation.streaming.arithmetic import Arithmetic, first_look, pilot_size
from tailsum_backends import BackendError

#: The longest that we go without looking at who has come or gone.
SECONDS_APART = 1.0
# A call with no time limit would hang if another thread closed the client.
_SECONDS_TO_ANSWER = 10.0
# A worker that lacks tailsum can run this too.
_ITS_VERSION = pkgutil.resolve_name, f"{__name__}:__version__"
_CLOSED = (
    "the cluster's client is closed, or has lost its scheduler, so its years cannot be had; "
    "simulate again with an open client"
)
_log = logging.getLogger("tailsum")


class _Report(NamedTuple):
    """What a worker says of itself. Workers with the same `memory` share its `free` bytes."""

    arithmetic: Arithmetic
    memory: tuple[str, ...]
    free: int
    limit: float


def _report(task: Task) -> _Report:
    arithmetic, _ = on_block(first_look, task, 0, pilot_size(task), None, (1,))
    backend, visible = task.place[0], os.environ.get("CUDA_VISIBLE_DEVICES", "")
    device = () if backend.device_name.startswith("cpu") else (visible, backend.device_name)
    # Dask counts arrays on a device against this limit too.
    limit = import_extra("distributed", "dask").get_worker().memory_manager.memory_limit
    memory = socket.gethostname(), *device
    return _Report(arithmetic, memory, backend.free_bytes(), limit or math.inf)


@dataclasses.dataclass(eq=False)
class Worker:
    address: str
    threads: int
    #: The future of its own copy of the task, which has its tables.
    task: Any
    report: _Report


class Parcel:
    """An object as bytes, which go to the cluster once, and which any worker can hold."""

    def __init__(self, client: Any, content: Any) -> None:
        self._client, self._content = client, content
        self._future: Any = None

    @property
    def future(self) -> Any:
        if self._future is None or self._future.cancelled():
            data = import_extra("distributed.protocol.pickle", "dask").dumps(self._content)
            # As a task's result and not scattered, so that the scheduler can make it again.
            self._future = ask(self._client, self._client.submit, bytes, data, pure=False)
        return self._future


class Workers:
    """Each is tried before it is given work.

    At the start an unfit worker is an error. One that joins later is left out, with a message, so
    that it cannot end a long run.
    """

    def __init__(self, client: Any, task: Task) -> None:
        if not isinstance(client, import_extra("distributed", "dask").Client):
            raise TypeError(f"client must be a dask.distributed.Client, got {brief(client)}")
        if client.asynchronous:
            raise TypeError("client must not be asynchronous; make it with asynchronous=False")
        self.client, self._looked, self._started = client, -math.inf, False
        self._task = Parcel(client, task)
        self._fit: set[Worker] = set()
        self._unfit: set[str] = set()
        self._trials: dict[str, tuple[Generator[Any, Any, Worker], Any]] = {}
        self._first: Arithmetic | None = None
        try:  # the scheduler unpickles our functions too
            _check_version(ask(client, client.run_on_scheduler, *_ITS_VERSION))
        except (ImportError, _Unfit) as error:
            raise BackendError(f"the scheduler {_reason(error)}") from None
        except ValueError as error:  # it may be set up to run no code, and then cannot be asked
            if "disallowed" not in str(error):
                raise
        while self.wait() and self._trials:
            self._nap()
        self._started = True

    def submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        client = self.client
        return ask(client, client.submit, function, *arguments, workers=[address], pure=False)

    def room(self) -> float:
        """The bytes of all workers, each counted as the smallest: work is dealt out by speed."""
        reports = [worker.report for worker in self._fit]
        sharing = collections.Counter(report.memory for report in reports)
        return len(reports) * min(min(r.free / sharing[r.memory], r.limit) for r in reports)

    def wait(self) -> set[Worker]:
        """The fit workers, once there is one."""
        stale = time.monotonic() > self._looked + SECONDS_APART
        if stale or any(worker.task.cancelled() for worker in self._fit):
            self.look()
        said = False
        while not self._fit:
            if not said and not self._trials:
                address, said = self.client.scheduler.address, True
                _log.warning("tailsum: waiting for a worker to join the cluster at %s", address)
            self._nap()
        return self._fit

    def _nap(self) -> None:
        time.sleep(0.02 if self._trials else 0.2)
        self.look()

    def look(self) -> None:
        """Forget those that have gone, and take each newcomer's trial as far as it will go."""
        try:
            present = ask(self.client, self.client.nthreads, callback_timeout=_SECONDS_TO_ANSWER)
        except TimeoutError:
            return
        self._fit = {w for w in self._fit if w.address in present and not w.task.cancelled()}
        self._trials = {address: own for address, own in self._trials.items() if address in present}
        self._unfit &= present.keys()
        known = {worker.address for worker in self._fit} | self._trials.keys() | self._unfit
        for address, (trial, future) in list(self._trials.items()):
            if future.done():
                del self._trials[address]
                self._go_on(address, trial, future)
        for address in present.keys() - known:
            trial = self._trial(address, present[address])
            self._trials[address] = trial, next(trial)
        self._looked = time.monotonic()

    def _trial(self, address: str, threads: int) -> Generator[Any, Any, Worker]:
        """It yields futures and is sent their results, so that nothing waits for a newcomer."""
        _check_version((yield self.submit(address, *_ITS_VERSION)))
        task = self.submit(address, pickle.loads, self._task.future)
        report: _Report = yield self.submit(address, _report, task)
        self._first = self._first or report.arithmetic
        if sides := self._first.difference(report.arithmetic):
            raise _Unfit(
                f"has {sides[1]}, where another has {sides[0]}; make all workers alike, and name "
                "their backend"
            )
        return Worker(address, threads, task, report)

    def _go_on(self, address: str, trial: Generator[Any, Any, Worker], future: Any) -> None:
        try:
            answer = ask(self.client, future.result, _SECONDS_TO_ANSWER)
            self._trials[address] = trial, trial.send(answer)
        except StopIteration as passed:
            self._fit.add(passed.value)
        except Exception as error:
            if self.client.status != "running":
                raise BackendError(_CLOSED) from None
            if future.status != "error" and not isinstance(error, _Unfit):
                return  # its answer was lost, as in a restart; the next look tries it again
            problem = f"the worker at {address} {_reason(error)}"
            if self._started:
                self._unfit.add(address)
                _log.warning("tailsum: %s. The run goes on without it", problem)
            elif isinstance(error, (_Unfit, ImportError, BackendError)):
                raise BackendError(problem) from None
            else:
                raise  # the model's own fault, which one machine would raise too


def ask(client: Any, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call the client, with our own error if it is closed before or meanwhile."""
    if client.status != "running":
        raise BackendError(_CLOSED)
    try:
        return method(*arguments, **options)
    except Exception as error:  # Dask has many ways to say it
        lost = isinstance(error, import_extra("distributed.comm", "dask").CommClosedError)
        if lost or client.status != "running":
            raise BackendError(_CLOSED) from None
        if isinstance(error, UnboundLocalError) and "'result'" in str(error):
            raise TimeoutError from None  # as Dask's `sync` fails when a limit cuts a call short
        raise


class _Unfit(Exception):
    pass


def _check_version(version: str) -> None:
    if version != __version__:
        raise _Unfit(f"has tailsum {version}; install tailsum {__version__} there, as here")


def _reason(error: Exception) -> str:
    if isinstance(error, ImportError):
        return f"cannot import what it needs ({error}); install tailsum {__version__} there"
    return str(error) if isinstance(error, _Unfit) else f"cannot draw these years: {error}"
