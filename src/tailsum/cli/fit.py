"""Fit and rank severities for a file of claims, fit their yearly count, and write a model."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailsum import plot
from tailsum.cli.arguments import check_output
from tailsum.cli.figures import write_page
from tailsum.core.checks import ClaimsWarning, FitWarning, finite_number, one_of, warn
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.extremes.peaks import fit_tail, suggest_threshold
from tailsum.fitting.counts import dispersion_test, fitted_counts, yearly_counts
from tailsum.fitting.data.ties import TIED
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import FAMILIES, rank_fits
from tailsum.io.claims import Claims, read_claims
from tailsum.io.model_writer import write_model
from tailsum.models.compound import Compound
from tailsum_backends import Array

_FEWEST_FOR_SUGGESTION = 50

_READING = {
    "column": "the column of amounts, if several could be",
    "decimal": "the decimal mark, . or , if the numbers leave it open",
    "delimiter": "the character between columns, or tab",
    "encoding": "the code page, such as cp1250, if it is not UTF-8, UTF-16 or Western",
    "sheet": "the sheet of a workbook",
    "date_format": "such as %%d/%%m/%%y, for two-digit years",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("claims", help="a CSV, TSV, xlsx or Parquet file")
    add("--truncation", type=float, help="claims below this were not recorded; any are left out")
    add("--threshold", type=float, help="use the claims as they are up to here, and a GPD above")
    add("--family", help="use this family in the model, not the best by AIC")
    add("--output", metavar="FILE", help="write the model, for `tailsum run`")
    add("--plot", metavar="FILE", help="write plots of the tail and the fit: .png, .pdf or .svg")
    add("--rate", type=float, help="use this Poisson rate of recorded claims, and read no dates")
    add(
        "--period",
        type=int,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="the years covered (default: those of the claims)",
    )
    add = parser.add_argument_group("reading the file").add_argument
    for name, text in _READING.items():
        add(f"--{name.replace('_', '-')}", help=text)
    add("--date-column", help="the column of dates or years, if several could be")
    add("--censored-column", help="a column that is 1 or true where a claim is at least its amount")
    add(
        "--skip-invalid",
        action="store_true",
        help="leave out negative and unreadable rows, and list them",
    )


def act(options: argparse.Namespace) -> dict[str, Any]:
    families = {family.__name__.lower(): family.__name__ for family in FAMILIES}
    _check(options, families)
    claims, period = _read(options)
    x, censored = claims.amounts, claims.others.get(options.censored_column)
    count, count_report, count_lines = _count(claims, period, options)
    if options.output and count is None:
        raise ValueError(
            "--output needs a count, and the file has no dates; give --rate or --date-column"
        )
    tail = None if options.threshold is None else fit_tail(x, options.threshold, censored=censored)
    said: list[str] = []
    with _naming_ties_once(said):
        ranking = rank_fits(x, options.truncation, censored)
    chosen: Fit = tail or ranking.best
    if options.family:
        if (name := families[options.family]) in ranking.skipped:
            raise ValueError(f"--family: {ranking.skipped[name]}")
        chosen = next(fit for fit in ranking if fit.name == name).warned()
    suggestion, notes = None, []
    if np.unique(x).size >= _FEWEST_FOR_SUGGESTION and tail is None:
        try:
            with _naming_ties_once(said):
                suggestion = suggest_threshold(x, censored=censored)
        except ValueError as refusal:
            notes.append(f"No threshold is suggested: {refusal}")
    model = None if count is None else Compound(count, chosen.observed)
    if model is not None and options.output:
        write_model(model, options.output)
    if options.plot:
        fits = [chosen, *(fit for fit in ranking if fit is not chosen and not fit.message)][:3]
        # Censored claims at a limit are a heap only to the mean excess, whose title says so.
        with _naming_ties_once(said + ([] if censored is None else ["censored"])):
            _plot(options.plot, f"{Path(options.claims).name}: {claims.column}", x, censored, fits)

    lines = [
        f"{len(claims):,} claims in column {claims.column!r}, from {x.min():.6g} to {x.max():.6g}"
    ]
    if options.truncation is None and x.min() > np.median(x) / 4:
        lines.append("There are no small claims. If they were not recorded, give --truncation.")
    lines += ["", *repr(ranking).splitlines(), ""]
    lines += [repr(item).strip("<>") for item in (tail, suggestion) if item] + notes + count_lines
    lines += [
        "",
        f"Severity chosen: {chosen.name}"
        + (", whose mean is infinite" if chosen.observed.mean() == np.inf else ""),
    ]
    if censored is not None and censored.any():
        lines.append(
            f"{censored.sum():,.0f} claims are censored, so it describes claims with no limit."
        )
    lines += [f"Wrote {name}" for name in (options.output, options.plot) if name]
    statistics = ("kolmogorov_smirnov", "anderson_darling", "cramer_von_mises")
    return {
        "text": lines,
        "claims": len(claims),
        "column": claims.column,
        "left_out": claims.left_out,
        "truncation": options.truncation,
        "fits": [
            _record(fit) | dict(zip(statistics, row, strict=True))
            for fit, row in zip(ranking, ranking.statistics, strict=True)
        ],
        "skipped": ranking.skipped,
        "tail": tail and _record(tail) | {"threshold": tail.threshold, "exceedances": tail.size},
        "suggestion": suggestion
        and {"threshold": suggestion.threshold, "p": suggestion.p}
        | {k: v.tolist() for k, v in suggestion.around._asdict().items()},
        "counts": count_report,
        "chosen": chosen.name,
        "model": model and repr(model),
    }


@contextlib.contextmanager
def _naming_ties_once(said: list[str]) -> Iterator[None]:
    """Each estimator names the ties that it meets. After what was `said`, more would be noise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for warning in caught:
        if not (tied := TIED in str(warning.message)) or not said:
            warn(str(warning.message), warning.category)
        said += [str(warning.message)] * tied


def _plot(path: str, title: str, x: Array, censored: Array | None, fits: list[Fit]) -> None:
    def mean_excess(ax: Any) -> None:
        plot.mean_excess(x, ax=ax)
        if censored is not None and censored.any():
            ax.set_title("Mean excess, with censored claims as recorded")

    panels: list[Callable[[Any], Any]] = [
        lambda ax: plot.survival(x, fits, censored=censored, ax=ax),
        lambda ax: plot.qq(fits[0], ax=ax),
        lambda ax: plot.pp(fits[0], ax=ax),
        mean_excess,
        lambda ax: plot.hill(x, censored=censored, ax=ax),
        lambda ax: plot.threshold_stability(x, censored=censored, ax=ax),
    ]
    write_page(path, title, panels)


def _check(options: argparse.Namespace, families: dict[str, str]) -> None:
    check_output("--output", options.output, options.claims, options.plot)
    check_output("--plot", options.plot, options.claims)
    for first, second in (("family", "threshold"), ("rate", "period"), ("rate", "date_column")):
        if getattr(options, first) is not None and getattr(options, second) is not None:
            raise ValueError(
                f"--{first} and --{second.replace('_', '-')} contradict each other; give one"
            )
    if options.family is not None:
        options.family = one_of(
            "--family", options.family.lower().replace("_", "").replace("-", ""), families
        )
    for name in ("truncation", "threshold", "rate"):
        if (value := getattr(options, name)) is not None and finite_number(f"--{name}", value) < 0:
            raise ValueError(f"--{name} must be zero or more, got {value:g}")


def _read(options: argparse.Namespace) -> tuple[Claims, list[int] | None]:
    """The claims from the truncation point up, and the years that the whole file covers."""
    claims = read_claims(
        options.claims,
        date_column=options.date_column or options.rate is None,
        others=[options.censored_column] if options.censored_column else [],
        skip_invalid=options.skip_invalid,
        **{name: getattr(options, name) for name in _READING},
    )
    period = None if claims.years is None else [int(claims.years.min()), int(claims.years.max())]
    if options.period and (
        period is None or options.period[0] > period[0] or options.period[1] < period[1]
    ):
        raise ValueError(
            f"--period must cover the claims' years, {period or 'but the file has none'}; got "
            f"{options.period}"
        )
    kept = claims.amounts >= (options.truncation or 0)
    if not kept.any():
        raise ValueError(
            f"--truncation {options.truncation:g} is above the largest claim, "
            f"{claims.amounts.max():g}"
        )
    if not kept.all():
        warn(
            f"left out {np.sum(~kept):,} claims below the truncation point, from line "
            f"{claims.lines[~kept][0]} on",
            ClaimsWarning,
        )
        claims = dataclasses.replace(
            claims,
            amounts=claims.amounts[kept],
            years=None if claims.years is None else claims.years[kept],
            others={name: column[kept] for name, column in claims.others.items()},
            left_out=claims.left_out | {"below the truncation point": claims.lines[~kept].tolist()},
        )
    return claims, options.period or period


def _count(
    claims: Claims, period: list[int] | None, options: argparse.Namespace
) -> tuple[Any, Any, list[str]]:
    """The count to use, its record and its lines of text."""
    if period is None:
        if options.rate is None:
            return None, None, ["The file has no dates, so no count was fitted; --rate gives one."]
        return Poisson(options.rate), None, [f"Count: {Poisson(options.rate)!r}, as given"]
    years, counts = yearly_counts(claims.years, first=period[0], last=period[1])
    fitted = functools.partial(
        fitted_counts, n=counts.astype(float), v=np.ones(years.size), method="mle"
    )
    fits, test = [fitted(Poisson)], None
    lines = [f"Claims in each year from {years[0]} to {years[-1]}: {' '.join(map(str, counts))}"]
    if years.size > 1:
        fits, test = [*fits, fitted(NegativeBinomial)], dispersion_test(counts)
    chosen = fits[-1] if test and test.pvalue < 0.05 and not fits[-1].boundary else fits[0]
    lines += [repr(fit).strip("<>") for fit in fits]
    reason = (
        f"dispersion test: chi-squared {test.statistic:.4g}, p = {test.pvalue:.2g}"
        if test
        else "one year"
    )
    record = {"years": years.tolist(), "counts": counts.tolist(), "fits": list(map(_record, fits))}
    record |= {"dispersion_test": test and test._asdict(), "chosen": chosen.name}
    return chosen.distribution, record, [*lines, f"Count chosen: {chosen.name} ({reason})"]


def _record(fit: Fit) -> dict[str, Any]:
    """The record carries the fit's message, so a missing standard error needs no warning."""
    names = ("name", "params", "stderr", "loglik", "aic", "bic", "converged", "boundary", "message")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return {name: getattr(fit, name) for name in names}
