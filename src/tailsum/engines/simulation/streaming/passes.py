"""A pass over the blocks of a run, each of which gives one small array."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.progress import counted, watched
from tailsum.engines.simulation.streaming.checkpoints import question_of
from tailsum_backends import Array, Backend, backend_of, host

# A device's answers come back together, once there are so many blocks' or so many numbers.
_BLOCKS_A_WAIT, _NUMBERS_A_WAIT = 16, 2**22
#: The backend, device and kernel that drew some years.
Place = tuple[str, str, str]


class Piece(NamedTuple):
    """What was found in a block of this size."""

    size: int
    place: Place
    found: Array

    def fetched(self) -> Piece:
        return self._replace(found=backend_of([self.found]).to_numpy(self.found))


def pieces(
    run: Any, function: Callable[..., Array], arguments: tuple[Any, ...], start: int
) -> Generator[Piece, None, None]:
    """`function(block, *arguments)` for each block from year `start`, in order and on the host."""
    waiting: list[Piece] = []
    with contextlib.closing(run.map(_piece, function, arguments, start=start)) as made:
        for piece in counted(made, "years", run.years - start, lambda own: own.size):
            waiting.append(piece)
            numbers = sum(math.prod(own.found.shape) for own in waiting)
            full = len(waiting) == _BLOCKS_A_WAIT or numbers > _NUMBERS_A_WAIT
            if full or backend_of([piece.found]) is host:
                yield from _fetched_together(waiting)
                waiting = []
    yield from _fetched_together(waiting)


@watched("drawing the years again")
def total(
    run: Any, function: Callable[..., Array], arguments: tuple[Any, ...], merge: Any, start: Any
) -> Any:
    """The pieces merged in order, so that neither a cluster nor a break changes a digit."""
    checkpoint, done, so_far = run.checkpoint, 0, start
    if checkpoint:
        question = question_of(function, arguments)
        done, so_far = checkpoint.later_pass(question, start)
    if done < run.years:
        with contextlib.closing(pieces(run, function, arguments, done)) as rest:
            for size, _, found in rest:
                done, so_far = done + size, merge(so_far, found)
                if checkpoint and checkpoint.is_due(done):
                    checkpoint.save_later_pass(question, done, so_far)
    return so_far


def _piece(block: Any, function: Callable[..., Array], arguments: tuple[Any, ...]) -> Piece:
    backend, kernel = block.task.place
    place = backend.name, backend.device_name, kernel
    piece = Piece(block.size, place, function(block, *arguments))
    # While one thread waits, the others keep the device busy.
    return piece.fetched() if backend.threaded else piece


def _fetched_together(waiting: list[Piece]) -> list[Piece]:
    """With one copy from each device."""
    by_device: dict[Backend, list[int]] = {}
    for i, piece in enumerate(waiting):
        by_device.setdefault(backend_of([piece.found]), []).append(i)
    by_device.pop(host, None)
    for backend, own in by_device.items():
        with backend.active():
            flat = [backend.xp.reshape(waiting[i].found, (-1,)) for i in own]
            joined = backend.to_numpy(backend.xp.concat(flat))
        cuts = list(itertools.accumulate(part.shape[0] for part in flat[:-1]))
        for i, part in zip(own, np.split(joined, cuts), strict=True):
            waiting[i] = waiting[i]._replace(found=part.reshape(waiting[i].found.shape))
    return waiting
