"""Clocks. Work that is compared is timed in turns, so that a busy machine slows both alike."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    figure: float
    unit: str
    target: float | None
    detail: str

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = self.figure <= self.target if self.unit != "×" else self.figure >= self.target
        return f"target {self.target:g}: {'met' if met else 'MISSED'}"


def best_times(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's least time in seconds. The least leaves out the first call's compiling."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def speedup(work: str, ours: float, theirs: float, peer: str, target: float | None) -> Row:
    detail = f"{ours * 1e3:,.1f} ms against {theirs * 1e3:,.1f} ms for {peer}"
    return Row(work, theirs / ours, "×", target, detail)
