"""Compare a model file's reinsurance programs: what each costs, and the capital that it saves."""

from __future__ import annotations

import argparse
from typing import Any

from tailsum.cli import simulating
from tailsum.cli.arguments import whole
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.io.model_file import ModelFile
from tailsum.pricing.capital.variants import compare_programs
from tailsum.results.programs import TITLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file with [programs.NAME] tables")
    add("--level", type=float, default=0.995, help="of the VaR and the TVaR (default: 0.995)")
    add("--years", type=whole, default=DEFAULT_YEARS, help="years to simulate (default: 1e6)")
    add("--seed", type=whole, help="default: a fresh one, which is printed")
    add("--backend", help="auto, cpu, gpu, numpy, cupy or jax (default: $TAILSUM_BACKEND or auto)")
    add("--workers", type=whole, metavar="N", help="start this many Dask workers here")
    add("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")
    parser.set_defaults(threads=None)


def act(options: argparse.Namespace) -> dict[str, Any]:
    file = ModelFile(options.model)
    gross, programs = file.programs(file.model())
    if not programs:
        raise ValueError(
            f"{options.model} has no programs to compare; head each with [programs.NAME]"
        )
    with simulating.client_for(options) as client:
        more = {"backend": options.backend, "client": client}
        table = compare_programs(
            gross, programs, options.level, years=options.years, seed=options.seed, **more
        )
    records: dict[str, dict[str, Any]] = {name: {} for name in ("gross", *programs)}
    for key in TITLES:
        for name, own in getattr(table, key).items():
            records[name][key] = {"value": float(own.value), "error": float(own.error)}
    title = f"{table.years:,} simulated years, seed {table.seed} (errors at 99% confidence)"
    return {
        "text": [
            repr(gross),
            title,
            "",
            *repr(table).splitlines(),
            "",
            "Capital is above the mean.",
        ],
        "level": table.level,
        "simulation": {"years": table.years, "seed": table.seed},
        "programs": records,
    }
