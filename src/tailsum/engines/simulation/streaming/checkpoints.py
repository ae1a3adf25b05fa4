"""The file that keeps the progress of a run's passes. docs/reference/formats.md specifies it."""

from __future__ import annotations

import hashlib
import logging
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from tailsum._version import __version__
from tailsum.core.files import read_archive, write_archive
from tailsum.core.values import Value
from tailsum.engines.simulation.streaming.arithmetic import Arithmetic, digest_of
from tailsum.results.streamed import Marks

_SECONDS_APART = 2.0
# A large file is written less often, so that writing takes at most this share of the time.
_WRITING_SHARE = 0.05
# Beyond either, the oldest of the later passes are forgotten.
_MOST_PASSES, _MOST_BYTES = 64, 2**28
_log = logging.getLogger("tailsum")


class Checkpoint:
    """The sums over the blocks so far. It belongs to one run, and no other's."""

    def __init__(self, path: Path, model: Any, years: int, seed: int | None) -> None:
        self.path, self._absolute = path, path.absolute()  # the working folder may change
        self.run: dict[str, Any] = {"model": _fingerprint(model), "years": years, "seed": seed}
        self.state: dict[str, Any] = read_archive(path, "checkpoint") if path.exists() else {}
        self._due, self._abandoned = -math.inf, False
        self._stamp = self._stamp_now() if self.state else None
        if self.state:
            self.run["seed"] = self.state["seed"] if seed is None else seed
            for name, value in self.run.items():
                if self.state[name] != value:
                    was = "another model" if name == "model" else f"{name}={self.state[name]}"
                    raise ValueError(f"checkpoint {path} is of a run with {was}; name another file")

    def claim(self, seed: int, arithmetic: Arithmetic, marks: list[Marks]) -> None:
        """Refuse a run that would not draw the same years as before, to the last digit."""
        if state := self.state:
            (backend, _, kernel), old = state["places"][0], [Marks(**m) for m in state["marks"]]
            before = arithmetic._replace(backend=backend, kernel=kernel)
            if recorded := "processor" in state:
                rest = state["processor"], state["libraries"], digest_of(old)
                before = Arithmetic(backend, kernel, *rest)
            if sides := before.difference(arithmetic):
                raise ValueError(
                    f"checkpoint {self.path} was made with {sides[0]}, but this run has "
                    f"{sides[1]}; resume it as it was made, or name another file and give "
                    f"seed={seed}"
                )
            # The first release recorded neither, and its kernels rounded otherwise.
            if not recorded and not all(map(_still_holds, state["sums"], old, marks)):
                _log.warning(
                    "tailsum: checkpoint %s is from an earlier release, whose years differ too "
                    "much in their last digits; drawing them again with its seed",
                    self.path,
                )
                self.state = {}
        self.run["seed"] = seed
        self.state |= self.run | {"marks": [own._asdict() for own in marks]}
        self.state |= {"processor": arithmetic.processor, "libraries": arithmetic.libraries}

    def is_due(self, done: int) -> bool:
        return not self._abandoned and (done == self.run["years"] or time.monotonic() >= self._due)

    def save(self, **progress: Any) -> None:
        """That of the first pass."""
        began = time.monotonic()
        self.state |= progress
        write_archive(self._absolute, "checkpoint", self.state)
        self._stamp, now = self._stamp_now(), time.monotonic()
        self._due = now + max(_SECONDS_APART, (now - began) / _WRITING_SHARE)

    def later_pass(self, question: str, start: Any) -> tuple[int, Any]:
        """How many years a pass has done, and its total for them."""
        found = self.state.get("passes", {}).get(question)
        return (found["done"], found["total"]) if found else (0, start)

    def save_later_pass(self, question: str, done: int, total: Any) -> None:
        passes = {key: own for key, own in self.state.get("passes", {}).items() if key != question}
        while len(passes) >= _MOST_PASSES or _bytes_in(list(passes.values())) > _MOST_BYTES:
            del passes[next(iter(passes))]
        # A question may come long after the run, when the file has been tidied away or reused.
        try:
            if self._stamp != self._stamp_now():
                now = read_archive(self._absolute, "checkpoint")
                if any(now[name] != self.state[name] for name in (*self.run, "done")):
                    raise ValueError("another run has taken it")
            self.save(passes=passes | {question: {"done": done, "total": total}})
        except (OSError, ValueError) as error:
            self._abandoned = True
            _log.warning(
                "tailsum: later passes are no longer saved in checkpoint %s (%s)", self.path, error
            )

    def _stamp_now(self) -> tuple[int, ...]:
        status = self._absolute.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns


def _still_holds(sums: dict[str, Any], old: Marks, new: Marks) -> bool:
    """Whether counts at the old edges are those at the new, which are the same years redrawn."""
    if old.edges.size != new.edges.size:
        return False
    moves = np.abs(old.edges[:-1] - new.edges[:-1])
    below, upto = sums["below"][:-1], sums["upto"][:-1]
    densities = (below[1:] - upto[:-1]) / np.diff(old.edges[:-1])
    # So many years are expected to have crossed an edge. Only a quantile beside one would notice.
    crossings = np.sum(densities * (moves[1:] + moves[:-1]))
    return bool(crossings < 1 and np.all((upto - below == 1) | (moves == 0)))


def question_of(function: Any, arguments: tuple[Any, ...]) -> str:
    """A name for a pass, which is the same in any process that asks the same."""
    return _fingerprint((__version__, function.__module__, function, arguments))


def _fingerprint(item: Any) -> str:
    item = item.comparable() if isinstance(item, Value) else item
    if isinstance(item, np.ndarray):
        item = item.shape, item.dtype.str, item.tobytes()
    if isinstance(item, tuple):
        item = "".join(map(_fingerprint, item))
    text = item if isinstance(item, bytes) else str(getattr(item, "__name__", item)).encode()
    return hashlib.sha256(text).hexdigest()


def _bytes_in(item: Any) -> int:
    if isinstance(item, (dict, list)):
        return sum(map(_bytes_in, item.values() if isinstance(item, dict) else item))
    return int(getattr(item, "nbytes", 8))
