"""Fit and rank severities for a file of claims, fit their yearly count, and write a model."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailsum import plot
from tailsum.cli.figures import write_page
from tailsum.cli.fit import flags
from tailsum.cli.fit.counting import Counted, counted, record_of
from tailsum.cli.fit.listing import Listing
from tailsum.cli.fit.recording import recorded
from tailsum.core.checks import FitWarning, warn
from tailsum.extremes.peaks import TailFit, fit_tail, suggest_threshold
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.ties import TIED
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import Ranking, rank_fits
from tailsum.io.model_writer import write_fit
from tailsum.modeling.choosing import Choice, choose, rivals
from tailsum.modeling.drawing import frequency_factors, predictive
from tailsum.modeling.plausibility import Evidence
from tailsum.modeling.posterior import SAMPLES
from tailsum.models.compound import Compound
from tailsum.models.predictive import Predictive
from tailsum_backends import Array

add_arguments = flags.add_arguments
_FEWEST_FOR_SUGGESTION = 50
_MOST_SHOWN = 3


def act(options: argparse.Namespace) -> dict[str, Any]:
    flags.check(options)
    listing = Listing(options)
    claims, rows, count = listing.claims, listing.rows(), counted(listing, options)
    x, censored = claims.amounts, rows["censored"]
    if options.output and count.count is None:
        raise ValueError(
            "--output needs a count, and the file has no dates; give --rate or --date-column"
        )
    said: list[str] = []
    tail = None if options.threshold is None else fit_tail(x, options.threshold, censored=censored)
    with _naming_ties_once(said):
        ranking = rank_fits(x, **rows)
    has_tail = claims.band_tops is None and rows["upper_truncation"] is None
    suggestion, notes = None, []
    if has_tail and tail is None and _distinct(ranking) >= _FEWEST_FOR_SUGGESTION:
        try:
            with _naming_ties_once(said):
                suggestion = suggest_threshold(x, censored=censored)
        except ValueError as refusal:
            notes.append(f"No threshold is suggested: {refusal}")
    evidence = _evidence(listing, count)
    if own := tail or (options.family and _of_family(ranking, options.family.__name__)):
        choice = Choice(evidence.verdict(own), [], "as given")
    else:
        seen = (lambda: Observations.of(x, None, censored)) if has_tail else None
        choice = choose(ranking, evidence, seen, suggestion.threshold if suggestion else None)
    chosen = choice.verdict.fit.warned()
    tail = chosen if isinstance(chosen, TailFit) else None
    _warn_if_implausible(choice, bool(own))
    model = None if count.count is None else Compound(count.count, chosen.observed)
    if model is not None and options.output:
        others = [] if own or tail else _other_families(ranking, choice, evidence)
        drawn = _with_uncertainty(model, [chosen, *others], listing, count)
        write_fit(
            drawn, recorded(drawn, choice, others, ranking, listing, count, options), options.output
        )
    if options.plot:
        fits = [chosen, *(fit for fit in ranking if fit is not chosen and not fit.message)][:3]
        # Censored claims at a limit are a heap only to the mean excess, whose title says so.
        with _naming_ties_once(said + ([] if censored is None else ["censored"])):
            _plot(options.plot, f"{Path(options.claims).name}: {claims.column}", x, censored, fits)

    lines = [*listing.lines(), "", *repr(ranking).splitlines(), ""]
    lines += [repr(item).strip("<>") for item in (tail, suggestion) if item] + notes + count.lines
    lines += ["", *_choice_lines(choice)]
    if np.any(evidence.tops != x):
        lines.append("In these, a banded or censored claim stands where the model would put it.")
    if censored is not None and censored.any():
        lines.append(
            f"{censored.sum():,.0f} claims are censored, so it describes claims with no limit."
        )
    lines += [f"Wrote {name}" for name in (options.output, options.plot) if name]
    statistics = ("kolmogorov_smirnov", "anderson_darling", "cramer_von_mises")
    return {
        "text": lines,
        "claims": int(claims.size),
        "column": claims.column,
        "date_column": claims.date_column,
        "period": listing.period and listing.period.names(),
        "left_out": claims.left_out,
        "truncation": listing.floor,
        "inflation": listing.inflation,
        "fits": [
            record_of(fit) | dict(zip(statistics, row, strict=True))
            for fit, row in zip(ranking, ranking.statistics, strict=True)
        ],
        "skipped": ranking.skipped,
        "tail": tail and record_of(tail) | {"threshold": tail.threshold, "exceedances": tail.size},
        "suggestion": suggestion
        and {"threshold": suggestion.threshold, "p": suggestion.p}
        | {k: v.tolist() for k, v in suggestion.around._asdict().items()},
        "counts": count.record,
        "chosen": chosen.name,
        "why": choice.why,
        "plausible": choice.verdict.passed,
        "checks": [check._asdict() for check in choice.verdict.checks],
        "rejected": {own.fit.name: own.worst._asdict() for own in choice.failed},
        "model": model and repr(model),
    }


def _distinct(ranking: Ranking) -> int:
    assert ranking.best.seen is not None
    return ranking.best.seen.distinct


def _of_family(ranking: Ranking, name: str) -> Fit:
    if name in ranking.skipped:
        raise ValueError(f"--family: {ranking.skipped[name]}")
    return next(fit for fit in ranking if fit.name == name)


def _evidence(listing: Listing, count: Counted) -> Evidence:
    claims, rows = listing.claims, listing.rows()
    tops = claims.amounts if claims.band_tops is None else claims.band_tops
    if rows["censored"] is not None:
        tops = np.where(rows["censored"], np.inf, tops)
    if rows["upper_truncation"] is not None:
        tops = np.minimum(tops, rows["upper_truncation"])
    weights = np.ones(tops.size) if claims.weights is None else claims.weights
    return Evidence(claims.amounts, tops, weights, claims.years, count.frequency)


def _other_families(ranking: Ranking, choice: Choice, evidence: Evidence) -> list[Fit]:
    """Those that could have given the claims too."""
    tried = [verdict.fit for verdict in (choice.verdict, *choice.failed)]
    return [fit for fit in rivals(ranking) if fit not in tried and evidence.verdict(fit).passed]


def _with_uncertainty(
    model: Compound, fits: list[Fit], listing: Listing, count: Counted
) -> Predictive:
    rng, columns = np.random.default_rng(0), {}
    if count.frequency:
        columns = frequency_factors(count.frequency, listing.year, rng)
    if listing.inflation and listing.inflation["stderr"] and listing.claims.years is not None:
        away = listing.year - np.average(listing.claims.years, weights=listing.claims.weights)
        columns["size"] = np.exp(listing.inflation["stderr"] * away * rng.standard_normal(SAMPLES))
    return predictive(model, fits, columns, rng)


def _warn_if_implausible(choice: Choice, is_given: bool) -> None:
    if choice.verdict.passed:
        return
    fix = (
        "leave out --family and --threshold to have one chosen"
        if is_given
        else "no other that was tried does better, so look for inflation, a change in exposure, "
        "a policy limit or a wrong amount"
    )
    warn(
        f"the model ({choice.verdict.fit.name}) could hardly have given these claims: "
        f"{choice.verdict.worst}; {fix}",
        FitWarning,
    )


def _choice_lines(choice: Choice) -> Iterator[str]:
    for verdict in choice.failed[:_MOST_SHOWN]:
        yield f"{verdict.fit.name} is not plausible: {verdict.worst}."
    fit = choice.verdict.fit
    endless = ", whose mean is infinite" if fit.observed.mean() == np.inf else ""
    yield f"Severity chosen: {fit.name}{endless}"
    yield f"Why: {choice.why}."
    yield f"Checks against the claims, which it {'passes' if choice.verdict.passed else 'fails'}:"
    yield from (f"  {check}" for check in choice.verdict.checks)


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
