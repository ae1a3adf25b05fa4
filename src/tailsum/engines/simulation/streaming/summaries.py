"""The first pass over years that are not kept."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from tailsum.engines.simulation.streaming.arithmetic import first_look, pilot_size
from tailsum.engines.simulation.streaming.checkpoints import Checkpoint
from tailsum.engines.simulation.streaming.passes import Place, pieces
from tailsum.results.streamed import Marks, Order, Summary
from tailsum_backends import Array


def _summaries(block: Any, marks: list[Marks]) -> Array:
    return block.backend.xp.concat([Summary.packed(block, *own) for own in enumerate(marks)])


def summarize(run: Any, rows: int, checkpoint: Checkpoint | None) -> tuple[list[Order], Place]:
    arithmetic, marks = run.pilot(first_look, pilot_size(run.task), rows)
    done, places, sums = 0, set[Place](), list[Summary]()
    if checkpoint:
        checkpoint.claim(run.task.seed, arithmetic, marks)
        run.checkpoint, state = checkpoint, checkpoint.state
        done, places = state.get("done", 0), {(a, b, c) for a, b, c in state.get("places", ())}
        sums = [Summary(**own) for own in state.get("sums", ())]
    cuts = np.cumsum([Summary.length(own) for own in marks[:-1]], dtype=int)
    with contextlib.closing(pieces(run, _summaries, (marks,), done)) as rest:
        for size, place, vector in rest:
            found = list(map(Summary.unpacked, np.split(vector, cuts)))
            sums = [a.merged(b) for a, b in zip(sums, found, strict=True)] if sums else found
            done += size
            places.add(place)
            if checkpoint and checkpoint.is_due(done):
                plain = [own._asdict() for own in sums]
                checkpoint.save(done=done, places=sorted(places), sums=plain)
    backend, device, kernel = ("+".join(sorted(set(own))) for own in zip(*places, strict=True))
    orders = [Order(run, row, *pair) for row, pair in enumerate(zip(marks, sums, strict=True))]
    return orders, (backend, device, kernel)
