"""Clocks. Work that is compared is timed in turns, so that a busy machine slows both alike."""

from __future__ import annotations

import functools
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
# Brief work repeats within its turn, so that one busy moment does not decide its time.
_TURN = 0.6


class Row(NamedTuple):
    work: str
    figure: float
    unit: str
    target: float | None
    detail: str
    #: Whether the target is the most allowed, and not the least.
    most: bool = False

    def cells(self) -> list[str]:
        verdict = ""
        if self.target is not None:
            met = self.figure <= self.target if self.most else self.figure >= self.target
            verdict = f"{'≤' if self.most else '≥'} {self.target:.4g}{'' if met else ', missed'}"
        return [self.work, f"{self.figure:.3g} {self.unit}", verdict, self.detail]


def best_times(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's least time in seconds. The least leaves out the first call's compiling."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            spent = 0.0
            while spent < _TURN:
                start = time.perf_counter()
                work()
                spent += (took := time.perf_counter() - start)
                best[i] = min(best[i], took)
    return best


@functools.cache
def yardstick() -> float:
    """The CPU seconds of one `scipy.fft.rfft` of 2**20 doubles, a unit that travels well.

    It is timed in a process of its own. In one that has freed large arrays it can take half as
    long, as it then needs no fresh memory.
    """
    script = (
        "import time, timeit, numpy, scipy.fft; x = numpy.random.rand(2**20)\n"
        "times = timeit.repeat(lambda: scipy.fft.rfft(x), timer=time.process_time, number=1, "
        "repeat=41)\nprint(numpy.median(times))"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def cpu_time(work: Callable[[], Result]) -> tuple[float, Result]:
    """Over all the process's threads."""
    start = time.process_time()
    found = work()
    return time.process_time() - start, found


def in_own_process(code: str) -> tuple[float, float]:
    """The seconds that the code takes once the kernels are loaded, and its process's peak MB."""
    script = (
        "import time, contenders, tailsum as ts\n"
        "def model(rate): return ts.Compound(ts.Poisson(rate), ts.Lognormal(0, 2))\n"
        "ts.tvar(ts.simulate(model(1), 10**4, backend='numpy'), 0.5)\n"
        f"start = time.perf_counter()\n{code}\n"
        "print(time.perf_counter() - start, contenders.peak_bytes() / 1e6)"
    )
    said = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)
    seconds, peak = map(float, said.split())
    return seconds, peak


def speedup(work: str, ours: float, theirs: float, peer: str, target: float | None) -> Row:
    return Row(work, theirs / ours, "× the speed", target, _both(ours, theirs, peer))


def cost(work: str, ours: float, theirs: float, peer: str, target: float) -> Row:
    return Row(work, ours / theirs, "× the time", target, _both(ours, theirs, peer), most=True)


def _both(ours: float, theirs: float, peer: str) -> str:
    shown = (f"{t:.3g} s" if t >= 1 else f"{t * 1e3:.3g} ms" for t in (ours, theirs))
    return f"{next(shown)}; {next(shown)} for {peer}"
