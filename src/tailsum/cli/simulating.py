"""The flags of a simulation: how many years, where they are drawn, and where they go."""

from __future__ import annotations

import argparse
import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tailsum._checks import import_extra, whole_number
from tailsum.cli.arguments import check_output, whole
from tailsum.engines.simulation import DEFAULT_YEARS, simulate
from tailsum.io.exports import export, writer_for
from tailsum.io.saved import save
from tailsum.results.years import Years

FLAGS = ("years", "seed", "threads", "workers", "scheduler", "checkpoint", "save", "export")
TITLE = (
    "{years:,} simulated years, seed {seed}, {kernel} kernel, {backend} on {device} (errors at 99% "
    "confidence)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("simulation").add_argument
    add("--years", type=whole, help="years to simulate, such as 1e7 (default: 1e6)")
    add("--seed", type=whole, help="default: a fresh one, which is printed")
    add("--threads", type=whole, help="default: all cores, or one in each worker")
    add("--workers", type=whole, metavar="N", help="start this many Dask workers here")
    add("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")
    add("--checkpoint", metavar="FILE", help="keep progress here, and take up from it")
    add("--save", metavar="FILE", help="write the years for ts.load, or for a portfolio's line")
    add("--export", metavar="FILE", help="write the years as .csv or .parquet")


def check(options: argparse.Namespace) -> None:
    files = {name: getattr(options, name) for name in ("checkpoint", "save", "export", "plot")}
    for name, file in files.items():
        check_output(f"--{name}", file, options.model, *(files[n] for n in files if n != name))
    if options.export:
        writer_for(Path(options.export))
    if options.scheduler is not None and (options.workers, options.threads) != (None, None):
        raise ValueError(
            "--scheduler uses that cluster's workers; leave out --workers and --threads"
        )


@contextlib.contextmanager
def simulated(model: Any, options: argparse.Namespace) -> Iterator[tuple[Years, dict[str, Any]]]:
    """The years, while their cluster lasts, and a record of the run."""
    with _client(options) as client:
        years = simulate(
            model,
            DEFAULT_YEARS if options.years is None else options.years,
            seed=options.seed,
            backend=options.backend,
            threads=None if client else options.threads,
            progress=sys.stderr.isatty(),
            checkpoint=options.checkpoint,
            client=client,
        )
        for write, file in ((save, options.save), (export, options.export)):
            if file:
                write(years, file)
        where = {"backend": years.backend, "device": years.device, "kernel": years.kernel}
        yield years, {**where, "years": len(years), "seed": years.seed}


def _client(options: argparse.Namespace) -> Any:
    if options.workers is None and options.scheduler is None:
        return contextlib.nullcontext()
    client = import_extra("distributed", "dask").Client
    settings: dict[str, Any] = {"address": options.scheduler, "timeout": 10}
    if options.scheduler is None:
        threads = 1 if options.threads is None else options.threads
        settings = {
            "n_workers": whole_number("--workers", options.workers, 1, 1024),
            "threads_per_worker": whole_number("--threads", threads, 1, 1024),
            "host": "127.0.0.1",
            "dashboard_address": None,
            "silence_logs": logging.ERROR,
        }
    return client(**settings)
