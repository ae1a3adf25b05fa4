"""`tailsum run --return-periods`: the OEP and AEP, gross and net, and the events behind them."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from tailsum import plot
from tailsum.cli import intervals, simulating
from tailsum.cli.arguments import period_list
from tailsum.cli.figures import write_page
from tailsum.core.checks import move, seed_or_fresh
from tailsum.core.text import aligned
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.modeling.intervals import RTOL, ends_of, for_each, is_quick
from tailsum.models.events.years import YearTable
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.pricing.exceedance import RETURN_PERIODS, exceedance
from tailsum.results.estimate import Estimate, short
from tailsum.results.exceedance import TITLES, Exceedance, figures_of
from tailsum_backends import Array, host

_UNUSED = "levels", "engine", "compare", "sensitivities", "step", "size", "discretization"
_DRIVERS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--return-periods",
        type=period_list,
        nargs="*",
        metavar="YEARS",
        help="give the OEP and AEP of these, in place of quantiles (default: 2 to 1000)",
    )


def act(model: Any, draws: list[Any], options: argparse.Namespace) -> dict[str, Any]:
    for name in (*_UNUSED, *simulating.FLAGS):
        if name not in ("years", "seed") and getattr(options, name) not in (None, False):
            raise ValueError(f"--{name} does nothing with --return-periods; leave it out")
    is_treaty = isinstance(model, Reinsured)
    sides = {"gross": model.gross, "net": model.net} if is_treaty else {"gross": model}
    periods = [own for group in options.return_periods for own in group]
    longest = sides["gross"].years if isinstance(sides["gross"], YearTable) else np.inf
    periods = periods or [own for own in RETURN_PERIODS if own <= longest]
    years, seed = options.years or DEFAULT_YEARS, seed_or_fresh(options.seed)
    settings = {"rtol": options.rtol, "years": years, "seed": seed, "backend": options.backend}
    tables = {name: exceedance(risk, periods, **settings) for name, risk in sides.items()}
    report: dict[str, Any] = {name: _record(table) for name, table in tables.items()}
    lines = [repr(sides["gross"])]
    for name, table in tables.items():
        lines += ["", *[name.title()] * is_treaty, *repr(table).splitlines()]
        if name == "gross" and draws:
            lines += _intervals([own.gross if is_treaty else own for own in draws], report[name])
    with contextlib.suppress(ValueError):  # it is no table of events
        drivers = tables["gross"].drivers(max(periods), _DRIVERS)
        lines += ["", f"Events behind the {short(max(periods))}-year gross OEP"]
        lines += repr(drivers).splitlines()
        report["drivers"] = {"return_period": max(periods)} | {
            key: own.tolist() if hasattr(own, "tolist") else own
            for key, own in vars(drivers).items()
        }
    methods = {own.method for table in tables.values() for own in figures_of(table).values()}
    if simulated := "simulation" in methods:
        lines += [
            "",
            f"Simulated figures are from {years:,} years, seed {seed}, with errors at 99%.",
        ]
    elif options.years is not None or options.seed is not None:
        lines += ["", "Nothing needed simulating, so --years and --seed were not used."]
    if "year table" in methods:
        lines += ["", f"The errors are those of having only {longest:,} years, at 99%."]
    if options.plot:
        dense = np.geomspace(min(1.25, *periods), max(periods), 60)
        curves: Any = {
            name * is_treaty: exceedance(risk, dense, **settings) for name, risk in sides.items()
        }
        write_page(
            options.plot, Path(options.model).name, [lambda ax: plot.return_periods(curves, ax=ax)]
        )
    simulation = {"years": years, "seed": seed} if simulated else None
    return {"text": lines, "model": repr(model), "exceedance": report, "simulation": simulation}


def _cells(figure: Estimate) -> list[dict[str, float]]:
    pairs = zip(
        *(np.ravel(move(own, host)).tolist() for own in (figure.value, figure.error)), strict=True
    )
    return [{"value": value, "error": error} for value, error in pairs]


def _record(table: Exceedance) -> dict[str, Any]:
    rows: list[dict[str, Any]] = [{"return_period": own} for own in table.return_periods.tolist()]
    for name, figure in figures_of(table).items():
        for row, cell in zip(rows, _cells(figure), strict=True):
            row[name] = cell
    return {"average_annual_loss": _cells(table.average_annual_loss)[0], "figures": rows}


def _intervals(draws: list[Any], record: dict[str, Any]) -> list[str]:
    if not is_quick(draws[0]):
        return ["For the intervals from its fit, give --levels in place of --return-periods."]
    rows = record["figures"]
    periods, names = [row["return_period"] for row in rows], [x for x in TITLES if x in rows[0]]

    def figures(risk: Any) -> Array:
        table = exceedance(risk, periods, rtol=RTOL, backend=host)
        return np.array([own.value for own in figures_of(table).values()])

    for name, ends in zip(names, ends_of(for_each(figures, draws)), strict=True):
        for row, pair in zip(rows, ends, strict=True):
            row[name]["interval"] = intervals.record(pair)
    cells = [
        [short(row["return_period"]), *(intervals.shown(row[x]) for x in names)] for row in rows
    ]
    return ["", *aligned([[intervals.TITLE, *(TITLES[name] for name in names)], *cells])]
