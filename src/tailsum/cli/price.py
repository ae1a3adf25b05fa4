"""Price each layer of a model file's reinsurance, with gross and net beneath."""

from __future__ import annotations

import argparse
import functools
from typing import Any

import numpy as np

from tailsum.cli import intervals
from tailsum.cli.arguments import add_shared, levels_of, whole
from tailsum.cli.run import figures
from tailsum.core.checks import seed_or_fresh, tolerance, whole_number
from tailsum.core.text import aligned
from tailsum.distributions.distribution import Distribution
from tailsum.engines.choice import form_for, model_for
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.simulation import DEFAULT_YEARS, simulate
from tailsum.io.model_file import ModelFile
from tailsum.modeling.intervals import (
    LEVEL,
    RTOL,
    ends_of,
    for_each,
    guided_ends,
    is_quick,
    rescaled,
    tail_figures,
    years_a_draw,
)
from tailsum.models.compound import Model
from tailsum.models.covers.contracts import XL
from tailsum.models.events.years import YearTable
from tailsum.models.predictive import Predictive
from tailsum.models.treaties.reinsured import SIDES, Reinsured
from tailsum.pricing.exposure import band_losses
from tailsum.pricing.prices import price
from tailsum.results.estimate import with_error
from tailsum.results.price import FIGURES, Price, stated_results
from tailsum.results.treaty import TITLES, result_lines
from tailsum_backends import Array, host, requested

# The level of the gross quantile that tells which draws have the heaviest tails.
_GUIDE = 0.995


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
    intervals.add_arguments(parser)


def act(options: argparse.Namespace) -> dict[str, Any]:
    file, seed = ModelFile(options.model), seed_or_fresh(options.seed)
    book, draws = intervals.read(file, options)
    treaties = list(file.treaties)
    if len(treaties) < 2:
        return _of_treaty(book, draws, file, seed, options)
    if draws:
        raise ValueError(
            "intervals are for one treaty, and this file has several; use --no-intervals"
        )
    reports, lines = [_of_treaty(own, [], file, seed, options) for own in treaties], []
    for i, report in enumerate(reports, 1):
        after = ", whose gross is the net of the last" * (i > 1)
        lines += [f"Treaty {i}{after}", *report.pop("text"), ""]
    return {"text": lines[:-1], "treaties": reports}


def _of_treaty(
    book: Any, draws: list[Any], file: ModelFile, seed: int, options: argparse.Namespace
) -> dict[str, Any]:
    levels, rtol = levels_of(options), tolerance(options.rtol)
    years, backend = whole_number("--years", options.years, 1, 2**53), requested(options.backend)
    if not isinstance(book, Reinsured):
        raise ValueError(
            f"{options.model} has no [reinsurance] table to price; add one at the top of the file, "
            "and leave out any `side` or `factor` there"
        )
    found = price(
        book.gross,
        book.contract,
        lines=book.lines,
        rtol=rtol,
        years=years,
        seed=seed,
        backend=backend,
    )
    sample = functools.cache(lambda: simulate(book, years, seed=seed, backend=backend))
    sides: dict[str, Any] = {}
    for name in SIDES:
        exact = form_for(getattr(book, name)) is not None
        source = getattr(book if exact else sample(), name)
        settings: dict[str, Any] = {"rtol": rtol, "backend": backend} if exact else {}
        if isinstance(source, (Predictive, YearTable)):
            settings = {}
        elif exact and isinstance(source, Distribution):
            source = model_for(source, "price")
        mean, each = tvar(source, 0.0, **settings), figures(source, levels, **settings)
        first = {"value": float(mean.value), "error": float(mean.error)}
        sides[name] = {"method": mean.method, "mean": first, "figures": each}
    layers = list(map(_record, found.layers))
    report = {"layers": layers, **sides}
    if len(layers) > 1:
        report["total"] = _record(found)
    if draws:
        _add_intervals(report, book, draws, levels, years, seed)
    lines = [*_prices(found, report), *_results(found, layers)]
    if file.has_profile:
        lines += _bands(book, layers)
    lines += ["", *_sides(sides, levels)]
    simulated = any(side["method"] == "simulation" for side in sides.values())
    lines += [
        "",
        f"Simulated figures are from {years:,} years, seed {seed}, with errors at 99%.",
    ] * simulated
    if not simulated and (options.seed is not None or years != DEFAULT_YEARS):
        lines += ["", "Nothing needed simulating, so --years and --seed were not used."]
    return {
        "text": [*lines, *(intervals.closing(draws) if draws else ())],
        **report,
        "simulation": {"years": years, "seed": seed} if simulated else None,
    }


def _record(layer: Price) -> dict[str, Any]:
    return {"name": layer.name, "method": layer.method} | {
        name: {"value": float(getattr(layer, name)), "error": error}
        for name, error in layer.errors.items()
    }


def _results(found: Price, records: list[dict[str, Any]]) -> list[str]:
    """Of the covers that state a premium. Their records get them too."""
    results = stated_results(found)
    for layer, record in zip(found.layers, records, strict=True):
        if (own := vars(layer).get("result")) in results:
            figures = ((name, getattr(own, name)) for name in TITLES)
            record["result"] = {k: {"value": float(x), "error": float(x.error)} for k, x in figures}
    return ["", *result_lines(results)] if results else []


def _bands(book: Reinsured, records: list[dict[str, Any]]) -> list[str]:
    """Of the layers that see the profile's own claims. Their records get them too."""
    lines: list[str] = []
    for cover, record in zip(book.contract.stages()[0], records, strict=False):
        if isinstance(cover, XL) and isinstance(book.gross, Model):
            table = band_losses(book.gross, cover)
            columns = {key: own.tolist() for key, own in vars(table).items() if key != "name"}
            record["bands"], lines = columns, [*lines, "", *repr(table).splitlines()]
    return lines


def _priced(report: dict[str, Any]) -> list[dict[str, Any]]:
    return [*report["layers"], *([report["total"]] if "total" in report else [])]


def _cells(side: dict[str, Any]) -> list[dict[str, Any]]:
    return [side["mean"], *(row[key] for row in side["figures"] for key in ("quantile", "tvar"))]


def _add_intervals(
    report: dict[str, Any], book: Reinsured, draws: list[Any], levels: Array, years: int, seed: int
) -> None:
    few = years_a_draw(years, len(draws), levels)
    layers = [(own, own[name]) for own in _priced(report) for name in FIGURES if name in own]
    books = [*draws, book]

    def cheap(own: Reinsured) -> Array:
        """The layers' figures, the mean of each side, and a gross quantile."""
        found = price(
            own.gross,
            own.contract,
            lines=own.lines,
            rtol=RTOL,
            years=few,
            seed=seed,
            backend=host,
        )
        prices = [*found.layers, found][: len(_priced(report))]
        values = [getattr(row, name) for row in prices for name in FIGURES if name in row.errors]
        gross, ceded = own.gross.mean(), found.expected_loss
        net = gross - ceded if gross < np.inf else own.net.mean()
        size = gross
        if is_quick(own.gross):
            size = quantile(own.gross, _GUIDE, rtol=5 * RTOL, backend=host).value
        return np.array([*values, gross, ceded, net, size])

    def put(cells: list[dict[str, Any]], ends: Array, rough: Array | None) -> None:
        if rough is not None:
            ends = rescaled(ends, rough, np.array([cell["value"] for cell in cells]))
        for cell, pair in zip(cells, ends, strict=True):
            cell["interval"] = intervals.record(pair)

    def tails(name: str, i: int) -> Array:
        return tail_figures(getattr(books[i], name), levels, few, seed).T.ravel()

    figures = for_each(cheap, books)
    ends, (*means, sizes) = ends_of(figures[:-1]), figures[:-1, len(layers) :].T
    for i, (own, cell) in enumerate(layers):
        put([cell], ends[[i]], figures[-1, [i]] if own["method"] == "simulation" else None)
    for i, name in enumerate(SIDES):
        mean, *cells = _cells(report[name])
        put([mean], ends[[len(layers) + i]], None)
        costly = functools.partial(tails, name)
        rough = None if is_quick(getattr(book, name)) else costly(-1)
        put(cells, guided_ends(costly, np.array([means[i], sizes])), rough)
    report["uncertainty"] = {"level": LEVEL, "draws": len(draws)}


def _prices(found: Price, report: dict[str, Any]) -> list[str]:
    titles, *priced = found.rows()
    rows = [titles]
    for row, record in zip(priced, _priced(report), strict=True):
        rows.append(row)
        if "uncertainty" in report:
            each = enumerate(record.get(name) for name in FIGURES)
            cells = (intervals.shown(cell, percent=i > 1) if cell else "" for i, cell in each)
            rows.append([f"  {intervals.TITLE}", *cells, ""])
    return aligned(rows, right=(3, 4, 5))


def _sides(sides: dict[str, Any], levels: Array) -> list[str]:
    titles = (f"{name} {p!r}" for p in levels.tolist() for name in ("quantile", "TVaR"))
    rows = [["", "mean", *titles, "by"]]
    for name, side in sides.items():
        cells = _cells(side)
        rows.append([name, *(with_error(c["value"], c["error"]) for c in cells), side["method"]])
        if "interval" in cells[0]:
            rows.append([f"  {intervals.TITLE}", *map(intervals.shown, cells), ""])
    return aligned(rows)
