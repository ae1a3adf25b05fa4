"""Print a model's quantiles and TVaR, or a portfolio's capital, each with its error."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailsum import plot
from tailsum.calibration.sensitivities import sensitivities
from tailsum.cli import intervals, periods, simulating
from tailsum.cli.arguments import add_shared, distortion_of, levels_of, whole
from tailsum.cli.figures import write_page
from tailsum.core.checks import move, open_level, seed_or_fresh, tolerance, warn
from tailsum.core.risk import Risk
from tailsum.core.text import aligned
from tailsum.distributions.distribution import Distribution
from tailsum.engines.approx.comparison import compare
from tailsum.engines.choice import form_for, model_for, required_form
from tailsum.engines.fft import fft
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.panjer import panjer
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.io.model_file import ModelFile
from tailsum.modeling.intervals import (
    LEVEL,
    ends_of,
    for_each,
    is_quick,
    rescaled,
    tail_figures,
    years_a_draw,
)
from tailsum.models.predictive import Predictive
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.pricing.capital import capital
from tailsum.results.estimate import Estimate, to_digits, with_error
from tailsum_backends import Request, home_for, host, requested

_FLAGS = {
    "fft": ("rtol",),
    "simulation": simulating.FLAGS,
    "both": ("rtol", *simulating.FLAGS),
    "panjer": ("step", "size", "discretization"),
}
_SAMPLED = "To a relative error of {rtol:g}, seed {seed} (errors at 99% confidence)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file, in TOML")
    add_shared(parser, "0.99 0.995 0.999")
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
    add(
        "--sensitivities",
        action="store_true",
        help="add derivatives in each parameter, or each line's volume",
    )
    add("--above-mean", action="store_true", help="show a portfolio's capital above the mean")
    add(
        "--distortion",
        type=distortion_of,
        metavar="NAME:VALUE",
        help="allocate a portfolio's premium under this, such as wang:0.3",
    )
    add("--step", type=float, help="the step of Panjer's lattice")
    add("--size", type=whole, help="the number of points in Panjer's lattice")
    add("--discretization", help="mean-preserving (default), rounding, lower or upper")
    periods.add_arguments(parser)
    simulating.add_arguments(parser)
    intervals.add_arguments(parser)


def act(options: argparse.Namespace) -> dict[str, Any]:
    simulating.check(options)
    model, draws = intervals.read(file := ModelFile(options.model), options)
    if isinstance(model, Reinsured) and len(file.treaties) > 1:
        raise ValueError(
            f'{options.model} has several treaties; put side = "net" or side = "gross" at its top'
        )
    if options.return_periods is not None:
        return periods.act(model, draws, options)
    if isinstance(model, Reinsured):
        model, draws = model.gross, [draw.gross for draw in draws]
        warn(
            "these figures are gross of the file's reinsurance; `tailsum price` gives net, and so "
            'does `side = "net"` at the top of the file',
            UserWarning,
        )
    engine = options.engine or ("fft" if options.years is None else "both")
    if options.engine is None and form_for(model) is None:
        engine = "simulation"
    if model.line_names:
        engine = options.engine or "simulation"
        if engine != "simulation":
            raise ValueError(f"a portfolio is simulated; leave out --engine {engine}")
    used = {*_FLAGS[engine], *(["seed"] if options.compare else [])}
    if model.line_names and options.rtol is not None:
        used, engine = {"rtol", "seed"}, "importance sampling"
    for other, names in _FLAGS.items():
        for name in names:
            if name not in used and getattr(options, name) is not None:
                fix = "leave it out" if model.line_names else f"use --engine {other}"
                raise ValueError(f"--{name} does nothing with the {engine} engine; {fix}")
    levels, rtol = levels_of(options), tolerance(options.rtol)
    if model.line_names:
        return _portfolio(model, draws, levels, options)
    if options.distortion or options.above_mean:
        raise ValueError("--distortion and --above-mean are for a portfolio; leave them out")
    # Workers choose their own backend, which this machine need not have.
    remote = options.scheduler is not None
    backend = requested("numpy" if remote else options.backend)
    report: dict[str, Any] = {
        "model": repr(model),
        "mean": float(model.mean()),
        "standard_deviation": math.sqrt(model.var()),
        "skewness": float(model.skewness()),
    }
    if engine in ("fft", "both"):
        where = {"backend": home_for(backend).name, "device": home_for(backend).device_name}
        required_form(model, f"--engine {engine}", "use --engine simulation")
        exact = model_for(model, "the FFT") if isinstance(model, Distribution) else model
        if isinstance(model, Predictive) and options.rtol is None:
            rtol = 2 * model.precision
        found = figures(exact, levels, rtol=rtol, backend=backend)
        report["fft"] = {**where, "rtol": rtol, "figures": found}
    if engine in ("simulation", "both"):
        with simulating.simulated(model, options) as (years, run):
            report["simulation"] = run | {"figures": figures(years, levels)}
            if options.plot and engine == "simulation":
                _plot(years, levels, options)
    if engine == "panjer":
        report["panjer"] = _panjer(model, levels, backend, options)
    if draws:
        _add_intervals(report, model, draws, levels)
    lines = [*_lines(report), *(intervals.closing(draws) if draws else ())]
    if options.compare:
        comparison = compare(model, levels, seed=options.seed, backend=backend)
        report["comparison"] = [_plain(vars(method)) for method in comparison.methods.values()]
        lines += ["", *repr(comparison).splitlines()]
    if options.sensitivities:
        slopes = sensitivities(model, levels)
        report["sensitivities"] = {name: _plain(row._asdict()) for name, row in slopes.items()}
        lines += ["", *repr(slopes).splitlines()]
    if options.plot and engine != "simulation":
        _plot(fft(model, rtol=1e-3, backend=backend), levels, options)
    return {"text": lines, **report}


def _add_intervals(report: dict[str, Any], model: Risk, draws: list[Risk], levels: Any) -> None:
    run, p = report.get("simulation", {}), np.append(levels, 0.0)
    years = years_a_draw(run.get("years", DEFAULT_YEARS), len(draws), levels)

    def figures(risk: Risk) -> Any:
        found = tail_figures(risk, p, years, run.get("seed", 0), run.get("split", False))
        return np.append(found[:, :-1], found[1, -1])

    ends = ends_of(for_each(figures, draws))
    if not is_quick(model):
        rows = next(report[engine]["figures"] for engine in _FLAGS if engine in report)
        ends = rescaled(ends, figures(model), np.append(intervals.values_of(rows), report["mean"]))
    for engine in report.keys() & _FLAGS:
        intervals.add_to(report[engine]["figures"], ends[:-1].reshape(2, -1, 2))
    mean = {"interval": intervals.record(ends[-1])}
    report["uncertainty"] = {"level": LEVEL, "draws": len(draws), "mean": mean}


def _portfolio(
    portfolio: Risk, draws: list[Risk], levels: Any, options: argparse.Namespace
) -> dict[str, Any]:
    if options.compare:
        raise ValueError("--compare is for one model, not a portfolio; leave it out")
    more = {"distortion": options.distortion, "sensitivity": options.sensitivities}
    if levels.max() == 1:
        raise ValueError("--levels must be below 1 for a portfolio, got 1")
    if options.rtol is None:
        with simulating.simulated(portfolio, options) as (years, run):
            table, title = capital(years, levels, **more), simulating.TITLE.format(**run)
            if options.plot:
                _plot(years, levels, options)
    elif options.plot or options.backend:
        raise ValueError("--plot and --backend are for a portfolio's plain years; leave --rtol out")
    else:
        run = {"rtol": options.rtol, "seed": seed_or_fresh(options.seed)}
        table, title = capital(portfolio, levels, **run, **more), _SAMPLED.format(**run)

    if options.above_mean:
        table, title = table.above_mean(), f"{title}, above the mean"

    def rows(**figures: Estimate | None) -> list[dict[str, Any]]:
        return _rows(levels, {key: own for key, own in figures.items() if own is not None})

    columns = {
        key.removesuffix("_alone"): own for key, own in vars(table).items() if isinstance(own, dict)
    }
    lines = {
        name: rows(**{key: own[name] for key, own in columns.items()}) for name in table.allocation
    }
    text = [repr(portfolio), title, "", *repr(table).splitlines()]
    report: dict[str, Any] = {
        "model": repr(portfolio),
        "simulation": run
        | {
            "figures": rows(
                quantile=table.quantile, tvar=table.tvar, mean=table.mean, premium=table.premium
            )
        },
        "lines": lines,
        "diversification": rows(quantile=table.quantile_benefit, tvar=table.tvar_benefit),
    }
    if draws:
        _add_intervals(
            whole := report | {"mean": float(portfolio.mean())}, portfolio, draws, levels
        )
        report["uncertainty"] = whole["uncertainty"]
        text += ["", "The portfolio", *_table(report["simulation"]["figures"])]
        text += intervals.closing(draws)
    return {"text": text, **report}


def _plot(total: Any, levels: Any, options: argparse.Namespace) -> None:
    p = open_level("with --plot, the highest level", levels.max())
    panels = [
        lambda ax: plot.distribution(total, p, ax=ax),
        lambda ax: plot.exceedance(total, p, ax=ax),
    ]
    write_page(options.plot, Path(options.model).name, panels)


def _panjer(
    model: Risk, levels: Any, backend: Request, options: argparse.Namespace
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
    found = {measure.__name__: measure(source, levels, **settings) for measure in (quantile, tvar)}
    return _rows(levels, found)


def _rows(levels: Any, estimates: dict[str, Estimate]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{"level": float(p)} for p in levels]
    for name, estimate in estimates.items():
        pairs = np.stack([move(estimate.value, host), move(estimate.error, host)], axis=-1)
        pairs = np.broadcast_to(pairs, (len(rows), 2))
        for row, (value, error) in zip(rows, pairs.tolist(), strict=True):
            row[name] = {"value": value, "error": error}
    return rows


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield report["model"]
    moments = ("mean", "standard_deviation", "skewness")
    yield ", ".join(f"{name.replace('_', ' ')} {to_digits(report[name], 8)}" for name in moments)
    if "uncertainty" in report:
        yield f"the mean, {intervals.TITLE}: {intervals.shown(report['uncertainty']['mean'])}"
    titles = {
        "fft": "FFT to a relative error of {rtol:g}, {backend} on {device}",
        "panjer": "Panjer's recursion on {size:,} points, step {step:g}, {discretization}, "
        "{backend} on {device}",
        "simulation": simulating.TITLE,
    }
    for engine, title in titles.items():
        if engine in report:
            yield ""
            yield title.format(**report[engine])
            yield from _table(report[engine]["figures"])


def _table(figures: list[dict[str, Any]]) -> list[str]:
    columns = [["level", *(repr(row["level"]) for row in figures)]]
    for name, title in (("quantile", "quantile"), ("tvar", "TVaR")):
        cells = [row[name] for row in figures]
        columns.append([title, *(with_error(cell["value"], cell["error"]) for cell in cells)])
        if "interval" in cells[0]:
            columns.append([intervals.TITLE, *map(intervals.shown, cells)])
    return aligned(list(zip(*columns, strict=True)))
