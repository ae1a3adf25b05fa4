"""The first pass over years that are not kept, and its checkpoints."""

from __future__ import annotations

import contextlib
import hashlib
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tailsum.core.files import read_archive, write_archive
from tailsum.core.values import Value
from tailsum.engines.simulation.runs import Block, Run
from tailsum.results.streamed import Marks, Order, Summary

_PILOT = 2**18
_SECONDS_APART = 2.0
#: The backend, device and kernel that drew some years.
Place = tuple[str, str, str]


class Checkpoint:
    """A file with the sums over the blocks so far. It belongs to one run, and no other's."""

    def __init__(self, path: Path, model: Value, years: int, seed: int | None) -> None:
        self.path, self.run = path, {"model": _fingerprint(model), "years": years, "seed": seed}
        self.state = read_archive(path, "checkpoint") if path.exists() else None
        if self.state:
            self.run["seed"] = self.state["seed"] if seed is None else seed
            for name, value in self.run.items():
                if self.state[name] != value:
                    was = "another model" if name == "model" else f"{name}={self.state[name]}"
                    raise ValueError(f"checkpoint {path} is of a run with {was}; name another file")


def _fingerprint(item: Any) -> str:
    item = item.comparable() if isinstance(item, Value) else item
    if isinstance(item, tuple):
        item = "".join(map(_fingerprint, item))
    text = item if isinstance(item, bytes) else str(getattr(item, "__name__", item)).encode()
    return hashlib.sha256(text).hexdigest()


def _marks(block: Block, rows: int) -> list[Marks]:
    return [Marks.of(block, row) for row in range(rows)]


def _summaries(block: Block, marks: list[Marks]) -> tuple[int, Place, list[Summary]]:
    backend, kernel = block.task.place
    found = [Summary.of(block, row, own) for row, own in enumerate(marks)]
    return block.size, (backend.name, backend.device_name, kernel), found


def summarize(
    run: Run, rows: int, checkpoint: Checkpoint | None, progress: bool
) -> tuple[list[Order], Place]:
    done, places, sums = 0, set[Place](), list[Summary]()
    if checkpoint and (state := checkpoint.state):
        done, places = state["done"], {(a, b, c) for a, b, c in state["places"]}
        marks, sums = [Marks(**m) for m in state["marks"]], [Summary(**s) for s in state["sums"]]
    else:
        marks = run.pilot(_marks, min(run.years, run.task.block_rows, _PILOT), rows)
    resumed, written = set(places), -float("inf")
    blocks = run.map(_summaries, marks, start=done)
    with contextlib.closing(blocks):  # type: ignore[type-var]
        for size, place, found in shown(blocks, run.years, done) if progress else blocks:
            if resumed and place[::2] not in {other[::2] for other in resumed}:
                name, _, kernel = min(resumed)
                raise ValueError(
                    f"the checkpoint is from {name}'s {kernel} kernel; resume with the same"
                )
            sums = [a.merged(b) for a, b in zip(sums, found, strict=True)] if sums else found
            done += size
            places.add(place)
            if checkpoint and (done == run.years or time.monotonic() > written + _SECONDS_APART):
                state = {"seed": run.task.seed, "done": done, "places": sorted(places)}
                state["marks"], state["sums"] = ([x._asdict() for x in xs] for xs in (marks, sums))
                write_archive(checkpoint.path, "checkpoint", checkpoint.run | state)
                written = time.monotonic()
    backend, device, kernel = ("+".join(sorted(set(own))) for own in zip(*places, strict=True))
    orders = [Order(run, row, *pair) for row, pair in enumerate(zip(marks, sums, strict=True))]
    return orders, (backend, device, kernel)


def shown(pieces: Iterable[Any], years: int, done: int = 0) -> Iterator[Any]:
    """With a progress bar. A piece is an array, or a tuple that starts with its size."""
    from tqdm import tqdm

    with tqdm(total=years, initial=done, unit=" years", unit_scale=True, leave=False) as bar:
        for piece in pieces:
            bar.update(piece[0] if isinstance(piece, tuple) else piece.shape[-1])
            yield piece
