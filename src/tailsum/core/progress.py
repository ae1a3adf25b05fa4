"""One line of progress for any long work, on a terminal or in a notebook.

Work names itself with `working`, and its loops count with `counted`. The outermost work owns the
line. A thread redraws it, so the clock runs even through one long step.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
#: The line shows once the work has taken so many seconds.
PATIENCE = 2.0
_REDRAW = 0.2


@dataclasses.dataclass(eq=False)
class Step:
    """A piece of work. One with a `unit` counts what it has `done` of its `total`."""

    label: str
    unit: str = ""
    total: int | None = None
    done: int = 0
    started: float = dataclasses.field(default_factory=time.monotonic)


class _Current(threading.local):
    #: This thread's work, from the outermost in.
    steps: list[Step] | None = None
    line: _Line | None = None


_current = _Current()


def _is_watched() -> bool:
    """Other threads are workers, whose lines would write over each other."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if os.environ.get("TAILSUM_PROGRESS") == "0":
        return False
    if any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


class _Line:
    """Its thread outlives one piece of work a little, so a loop of quick calls starts only one."""

    def __init__(self) -> None:
        self.place, self._stream, self._width = _place(), sys.stderr, 0
        self._steps: list[Step] = []
        self._lock, self._is_over, self._due = threading.Lock(), False, 0.0
        self._thread = threading.Thread(target=self._redraw, daemon=True)

    def open(self, steps: list[Step], at_once: bool) -> bool:
        """False if it can serve no more."""
        with self._lock:
            if self._is_over or self._steps or self.place != _place():
                return False
            self._steps, self._due = steps, steps[0].started + PATIENCE * (not at_once)
            if at_once:
                self._write(self._text())
            if self._thread.ident is None:
                self._thread.start()
            return True

    def _redraw(self) -> None:
        while not self._is_over:
            time.sleep(_REDRAW)
            with self._lock:
                self._is_over = not self._steps
                if self._steps and time.monotonic() >= self._due:
                    self._write(self._text())

    def _text(self) -> str:
        from tqdm import tqdm

        steps, now = list(self._steps), time.monotonic()
        # An inner loop starts over and over, so the outermost count says the most.
        counting = next((step for step in steps if step.unit), None)
        named = steps[: steps.index(counting) + 1] if counting else steps
        labels = list(dict.fromkeys(step.label for step in named if step.label))
        title = f"tailsum: {', '.join(labels[:2]) or 'working'}"
        width = min(shutil.get_terminal_size().columns, 120) - 1
        if counting is None:
            return f"{title} [{tqdm.format_interval(now - steps[0].started)}]"[:width]
        meter: str = tqdm.format_meter(
            counting.done,
            counting.total,  # type: ignore[arg-type]
            now - counting.started,
            ncols=width,
            prefix=title,
            ascii=not (self._stream.encoding or "").lower().startswith("utf"),
            unit=f" {counting.unit}",
            unit_scale=(counting.total or counting.done) >= 10_000,
        )
        return meter

    def _write(self, text: str, end: str = "") -> None:
        with contextlib.suppress(OSError, ValueError):  # a lost terminal must not stop the work
            self._stream.write(f"\r{text.ljust(self._width)}{end}")
            self._stream.flush()
        self._width = len(text)

    def close(self) -> None:
        with self._lock:
            self._steps = []
            if self._width:
                self._write("", "\r")


def _place() -> tuple[Any, ...]:
    """A thread does not survive a fork, and in a notebook it writes to the cell that began it."""
    return os.getpid(), id(sys.stderr), getattr(sys.stderr, "parent_header", {}).get("msg_id")


@contextlib.contextmanager
def working(step: Step, show: bool | None = None) -> Iterator[Step]:
    """`show` forces the line on or off, unless this is within other work."""
    if _current.steps is not None:
        with _within(step):
            yield step
        return
    steps, line = [step], None
    try:
        _current.steps = steps
        if show or (show is None and _is_watched()):
            while (line := _current.line) is None or not line.open(steps, bool(show)):
                _current.line = _Line()
        yield step
    finally:
        _current.steps = None
        if line:
            line.close()


@contextlib.contextmanager
def _within(step: Step) -> Iterator[None]:
    steps = _current.steps or []
    steps.append(step)
    try:
        yield
    finally:
        steps.remove(step)


def watched(label: str) -> Callable[[Callable[Arguments, Item]], Callable[Arguments, Item]]:
    """For a function that can take seconds. It may have a keyword `progress`, which is `show`."""

    def decorate(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
        @functools.wraps(function)
        def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Item:
            show = options.get("progress")
            with working(Step(label), None if show is None else bool(show)):
                return function(*arguments, **options)

        return run

    return decorate


def counted(
    items: Iterable[Item],
    unit: str,
    total: int | None = None,
    size: Callable[[Any], int] = lambda _: 1,
) -> Iterator[Item]:
    """The items, counted on the line of the work that they are part of."""
    step = Step("", unit, len(items) if total is None and isinstance(items, Sized) else total)
    with _within(step):
        for item in items:
            yield item
            step.done += size(item)
