"""Print a model's quantiles and TVaR, each with its error."""

from __future__ import annotations

import argparse
import decimal
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailsum import plot
from tailsum._checks import as_levels, move, open_level, tolerance, warn
from tailsum._text import aligned
from tailsum.cli.figures import check_output, write_page
from tailsum.engines.approx.comparison import compare
from tailsum.engines.fft import fft
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.monte_carlo import DEFAULT_YEARS, simulate
from tailsum.engines.panjer import panjer
from tailsum.estimation.sensitivity import sensitivities
from tailsum.io.model_file import read_model
from tailsum.models.compound import Model
from tailsum.models.reinsured import Reinsured
from tailsum.results.estimate import with_error
from tailsum_backends import Backend, get_backend, host

_FLAGS = {
    "fft": ("rtol",),
    "simulation": ("years", "seed", "threads"),
    "both": ("rtol", "years", "seed", "threads"),
    "panjer": ("step", "size", "discretization"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file, in TOML")
    add(
        "--levels",
        type=level_list,
        nargs="+",
        action="extend",
        metavar="P",
        help="levels from 0 to 1 (default: 0.99 0.995 0.999)",
    )
    add(
        "--engine",
        choices=tuple(_FLAGS),
        help="default: fft, or both (fft and simulation) if --years is given",
    )
    add("--compare", action="store_true", help="set every method's quantiles beside the FFT's")
    add(
        "--plot",
        metavar="FILE",
        help="write the distribution and exceedance curve: .png, .pdf or .svg",
    )
    add("--sensitivities", action="store_true", help="add derivatives in each parameter")
    add("--step", type=float, help="the step of Panjer's lattice")
    add("--size", type=whole, help="the number of points in Panjer's lattice")
    add("--discretization", help="mean-preserving (default), rounding, lower or upper")
    add("--rtol", type=float, help="the relative error allowed in the FFT (default: 1e-6)")
    add("--years", type=whole, help="years to simulate, such as 1e7 (default: 1e6)")
    add("--seed", type=whole, help="default: a fresh one, which is printed")
    add("--threads", type=whole, help="threads for the simulation (default: all cores)")
    add("--backend", help="auto, cpu, gpu, numpy, cupy or jax (default: $TAILSUM_BACKEND or auto)")


def level_list(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a level, such as 0.995") from None


def whole(text: str) -> int:
    # Decimal keeps every digit of a 64-bit seed, and still reads 1e7.
    try:
        number = decimal.Decimal(text)
        if number.adjusted() < 40 and number == int(number):
            return int(number)
    except (ArithmeticError, ValueError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 1000000 or 1e6")


def act(options: argparse.Namespace) -> dict[str, Any]:
    check_output("--plot", options.plot, options.model)
    engine = options.engine or ("fft" if options.years is None else "both")
    used = {*_FLAGS[engine], *(["seed"] if options.compare else [])}
    for other, names in _FLAGS.items():
        for name in names:
            if name not in used and getattr(options, name) is not None:
                raise ValueError(
                    f"--{name} does nothing with the {engine} engine; use --engine {other}"
                )
    given = [p for group in options.levels or [[0.99, 0.995, 0.999]] for p in group]
    levels, rtol = as_levels(host, "--levels", given), tolerance(options.rtol)
    model, backend = read_model(options.model), get_backend(options.backend)
    if isinstance(model, Reinsured):
        model = model.gross
        warn(
            "these figures are gross of the file's reinsurance; `tailsum price` gives net",
            UserWarning,
        )
    report: dict[str, Any] = {
        "model": repr(model),
        "mean": float(model.mean()),
        "standard_deviation": math.sqrt(model.var()),
        "skewness": float(model.skewness()),
    }
    if engine in ("fft", "both"):
        where = {"backend": backend.name, "device": backend.device_name}
        found = figures(model, levels, rtol=rtol, backend=backend)
        report["fft"] = {**where, "rtol": rtol, "figures": found}
    if engine in ("simulation", "both"):
        report["simulation"] = _simulation(model, levels, backend, options)
    if engine == "panjer":
        report["panjer"] = _panjer(model, levels, backend, options)
    lines = list(_lines(report))
    if options.compare:
        comparison = compare(model, levels, seed=options.seed, backend=backend)
        report["comparison"] = [_plain(vars(method)) for method in comparison.methods.values()]
        lines += ["", *repr(comparison).splitlines()]
    if options.sensitivities:
        slopes = sensitivities(model, levels)
        report["sensitivities"] = {name: _plain(row._asdict()) for name, row in slopes.items()}
        lines += ["", *repr(slopes).splitlines()]
    if options.plot:
        # Only a simulation can show claims that may be negative.
        seed = report.get("simulation", {}).get("seed")
        total = (
            simulate(model, 10**6, seed=seed, backend=backend)
            if engine == "simulation"
            else fft(model, rtol=1e-3, backend=backend)
        )
        p = open_level("with --plot, the highest level", levels.max())
        panels = [
            lambda ax: plot.distribution(total, p, ax=ax),
            lambda ax: plot.exceedance(total, p, ax=ax),
        ]
        write_page(options.plot, Path(options.model).name, panels)
    return {"text": lines, **report}


def _simulation(
    model: Model, levels: Any, backend: Backend, options: argparse.Namespace
) -> dict[str, Any]:
    years = simulate(
        model,
        DEFAULT_YEARS if options.years is None else options.years,
        seed=options.seed,
        backend=backend,
        threads=options.threads,
        progress=sys.stderr.isatty(),
    )
    where = {"backend": years.backend, "device": years.device, "kernel": years.kernel}
    return {**where, "years": len(years), "seed": years.seed, "figures": figures(years, levels)}


def _panjer(
    model: Model, levels: Any, backend: Backend, options: argparse.Namespace
) -> dict[str, Any]:
    if options.step is None or options.size is None:
        raise ValueError("the panjer engine needs --step and --size")
    discretization = options.discretization or "mean-preserving"
    lattice = {"step": options.step, "size": options.size, "discretization": discretization}
    grid = panjer(model, **lattice, backend=backend)
    return {
        "backend": grid.backend,
        "device": grid.device,
        **lattice,
        "figures": figures(grid, levels),
    }


def _plain(record: dict[str, Any]) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in record.items()}


def figures(source: Any, levels: Any, **settings: Any) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{"level": float(p)} for p in levels]
    for measure in (quantile, tvar):
        estimate = measure(source, levels, **settings)
        pairs = np.stack([move(estimate.value, host), move(estimate.error, host)], axis=1)
        for row, (value, error) in zip(rows, pairs.tolist(), strict=True):
            row[measure.__name__] = {"value": value, "error": error}
    return rows


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield (report["model"])
    moments = ("mean", "standard_deviation", "skewness")
    yield (", ".join(f"{name.replace('_', ' ')} {report[name]:.8g}" for name in moments))
    titles = {
        "fft": "FFT to a relative error of {rtol:g}, {backend} on {device}",
        "panjer": "Panjer's recursion on {size:,} points, step {step:g}, {discretization}, "
        "{backend} on {device}",
        "simulation": "{years:,} simulated years, seed {seed}, {kernel} kernel, {backend} on "
        "{device} (errors at 99% confidence)",
    }
    for engine, title in titles.items():
        if engine in report:
            yield ""
            yield (title.format(**report[engine]))
            rows = [
                [repr(row["level"]), with_error(**row["quantile"]), with_error(**row["tvar"])]
                for row in report[engine]["figures"]
            ]
            yield from aligned([["level", "quantile", "TVaR"], *rows])
