"""Price each layer of a model file's reinsurance, with gross and net beneath."""

from __future__ import annotations

import argparse
import functools
from typing import Any

from tailsum.cli.arguments import add_shared, levels_of, whole
from tailsum.cli.run import figures
from tailsum.core.checks import seed_or_fresh, tolerance, whole_number
from tailsum.core.text import aligned
from tailsum.distributions.distribution import Distribution
from tailsum.engines.choice import form_for, model_for
from tailsum.engines.measures import tvar
from tailsum.engines.simulation import DEFAULT_YEARS, simulate
from tailsum.io.model_file import read_model
from tailsum.models.reinsured import Reinsured
from tailsum.pricing.prices import price
from tailsum.results.estimate import with_error
from tailsum_backends import requested


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file with a [reinsurance] table")
    add_shared(parser, "0.995")
    add(
        "--years",
        type=whole,
        default=DEFAULT_YEARS,
        help="for what the FFT cannot do (default: 1e6)",
    )
    add("--seed", type=whole, help="default: a fresh one, which is printed if it is used")


def act(options: argparse.Namespace) -> dict[str, Any]:
    levels, book = levels_of(options), read_model(options.model)
    seed, rtol = seed_or_fresh(options.seed), tolerance(options.rtol)
    years, backend = whole_number("--years", options.years, 1, 2**53), requested(options.backend)
    if not isinstance(book, Reinsured):
        raise ValueError(
            f"{options.model} has no [reinsurance] table to price; add one at the top of the file, "
            "and leave out any `side` or `factor` there"
        )
    found = price(book.gross, book.contract, rtol=rtol, years=years, seed=seed, backend=backend)
    sample = functools.cache(lambda: simulate(book, years, seed=seed, backend=backend))
    sides = {}
    rows = [
        [
            "",
            "mean",
            *(f"{name} {p!r}" for p in levels.tolist() for name in ("quantile", "TVaR")),
            "by",
        ]
    ]
    for name in ("gross", "ceded", "net"):
        exact = form_for(getattr(book, name)) is not None
        source = getattr(book if exact else sample(), name)
        source = (
            model_for(source, "price") if exact and isinstance(source, Distribution) else source
        )
        settings: dict[str, Any] = {"rtol": rtol, "backend": backend} if exact else {}
        mean, each = tvar(source, 0.0, **settings), figures(source, levels, **settings)
        first = {"value": float(mean.value), "error": float(mean.error)}
        sides[name] = {"method": mean.method, "mean": first, "figures": each}
        cells = [first, *(row[key] for row in each for key in ("quantile", "tvar"))]
        rows.append([name, *(with_error(**cell) for cell in cells), mean.method])
    lines = [*repr(found).splitlines(), "", *aligned(rows)]
    simulated = any(side["method"] == "simulation" for side in sides.values())
    lines += [
        "",
        f"Simulated figures are from {years:,} years, seed {seed}, with errors at 99%.",
    ] * simulated
    if not simulated and (options.seed is not None or years != DEFAULT_YEARS):
        lines += ["", "Nothing needed simulating, so --years and --seed were not used."]
    layers = [
        {"name": layer.name, "method": layer.method}
        | {
            name: {"value": float(getattr(layer, name)), "error": error}
            for name, error in layer.errors.items()
        }
        for layer in found.layers
    ]
    return {
        "text": lines,
        "layers": layers,
        **sides,
        "simulation": {"years": years, "seed": seed} if simulated else None,
    }
