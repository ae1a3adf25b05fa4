"""The flags of a simulation: how many years, where they are drawn, and where they go."""

from __future__ import annotations

import argparse
import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tailsum.cli.arguments import check_output, device_list, whole
from tailsum.core.checks import import_extra, whole_number
from tailsum.engines.simulation import DEFAULT_YEARS, simulate
from tailsum.io.exports import export, writer_for
from tailsum.io.saved import save
from tailsum.results.years import Years

FLAGS = (
    "years",
    "seed",
    "threads",
    "devices",
    "workers",
    "scheduler",
    "checkpoint",
    "save",
    "export",
    "split",
)
TITLE = (
    "{years:,} simulated years, seed {seed}, {kernel} kernel, {backend} on {device} (errors at 99% "
    "confidence)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("simulation").add_argument
    add("--years", type=whole, help="years to simulate, such as 1e7 (default: 1e6)")
    add("--seed", type=whole, help="default: a fresh one, which is printed")
    add("--split", action="store_true", default=None, help="draw small claims as totals, for speed")
    add("--threads", type=whole, help="default: all cores, or one in each worker")
    add("--devices", type=device_list, help="share the work among GPUs: all, or such as 0,2")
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
    if options.devices is not None and (options.workers, options.scheduler) != (None, None):
        raise ValueError("--devices is for this process; leave out --workers and --scheduler")
    if options.scheduler is not None and (options.workers, options.threads) != (None, None):
        raise ValueError(
            "--scheduler uses that cluster's workers; leave out --workers and --threads"
        )


@contextlib.contextmanager
def simulated(model: Any, options: argparse.Namespace) -> Iterator[tuple[Years, dict[str, Any]]]:
    """The years, while their cluster lasts, and a record of the run."""
    with client_for(options) as client:
        years = simulate(
            model,
            DEFAULT_YEARS if options.years is None else options.years,
            seed=options.seed,
            backend=options.backend,
            threads=None if client else options.threads,
            checkpoint=options.checkpoint,
            client=client,
            devices=options.devices,
            split=bool(options.split),
        )
        for write, file in ((save, options.save), (export, options.export)):
            if file:
                write(years, file)
        where = {"backend": years.backend, "device": years.device, "kernel": years.kernel}
        yield (
            years,
            {
                **where,
                "years": len(years),
                "seed": years.seed,
                **({"split": True} if options.split else {}),
            },
        )


def client_for(options: argparse.Namespace) -> Any:
    if options.scheduler is not None:
        return import_extra("distributed", "dask").Client(options.scheduler, timeout=10)
    if options.workers is None:
        return contextlib.nullcontext()
    threads = whole_number("--threads", 1 if options.threads is None else options.threads, 1, 1024)
    return local_client(whole_number("--workers", options.workers, 1, 1024), threads)


def local_client(workers: int, threads: int = 1, reuse_memory: bool = True) -> Any:
    """With a cluster of its own, on the loopback address."""
    client = import_extra("distributed", "dask").Client
    # Dask has workers hand freed memory straight back, and each block then faults it in again.
    limits = {"MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_TRIM_THRESHOLD_": 2**28}
    changed = {f"distributed.nanny.pre-spawn-environ.{key}": limits[key] for key in limits}
    with import_extra("dask", "dask").config.set(changed if reuse_memory else {}):
        return client(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard there is a web server, which would take every interface.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        )
