"""The time of each call that the accuracy sweeps make, which also checks their errors again."""

from __future__ import annotations

import argparse
import contextlib
import functools
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import tailsum as ts
from timing import Row, yardstick

TESTS = Path(__file__).parents[1] / "tests"
VERBS = "quantile", "tvar", "fft", "panjer", "price", "distortion_premium", "quantile_table"


class Stopwatch:
    """Keeps each call's CPU time, with the model that is being solved."""

    def __init__(self) -> None:
        self.calls: list[tuple[float, str, str]] = []
        self.model = ""

    def timed(self, verb, *arguments, **options):
        start = time.process_time()
        found = verb(*arguments, **options)
        self.calls.append((time.process_time() - start, self.model, verb.__name__))
        return found

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        verbs = {name: functools.partial(self.timed, getattr(ts, name)) for name in VERBS}
        with mock.patch.multiple(ts, **verbs):
            yield


def measure(seeds: range) -> list[tuple[float, str, str]]:
    """Each call's time in yardsticks, its model and its verb, the slowest first."""
    sys.path += [str(TESTS), str(TESTS / "engines")]
    import test_book_sweep as books
    import test_fft_sweep as textbook

    watch = Stopwatch()
    with watch.running(), contextlib.redirect_stdout(None), warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.AccuracyWarning)
        for seed in seeds:
            for route in books.EXACT:
                watch.model = f"{route.__name__} {seed}"
                _, missed, warned = books.sweep(route, [seed])
                for fault in missed + warned:
                    print(watch.model, fault, file=sys.stderr)
            for number, kind in enumerate(textbook.KINDS):
                watch.model, (model, p, _) = f"{kind.__name__} {seed}", textbook.drawn(number, seed)
                ts.quantile(model, p), ts.tvar(model, p)
    unit = yardstick()
    return sorted(((seconds / unit, *rest) for seconds, *rest in watch.calls), reverse=True)


def rows(backends: list[str], seeds: range = range(60)) -> Iterator[Row]:
    calls = measure(seeds)
    slowest = {model: took for took, model, _ in reversed(calls)}
    times, (worst, model, verb) = np.array(list(slowest.values())), calls[0]
    work = f"The slowest call on each of {times.size:,} models of the sweeps"
    yield Row(f"{work}: median", np.median(times), "yardsticks", None, "")
    yield Row(f"{work}: 99th percentile", np.quantile(times, 0.99), "yardsticks", 20, "", most=True)
    yield Row(f"{work}: worst", worst, "yardsticks", None, f"`{verb}` in {model}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="List the slowest calls, for profiling.")
    parser.add_argument("seeds", type=int, nargs=2, help="the first seed, and one past the last")
    found = measure(range(*parser.parse_args().seeds))
    print("quartiles and 99%:", np.quantile([call[0] for call in found], [0.25, 0.5, 0.75, 0.99]))
    for call in found[:40]:
        print("{:8.1f}  {}  {}".format(*call))
