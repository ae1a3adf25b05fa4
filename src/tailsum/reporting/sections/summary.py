"""The figures that were asked for, in plain words; and the assumptions behind them."""

from __future__ import annotations

import math
from collections.abc import Iterator

from tailsum.modeling.record import FitRecord
from tailsum.models.events.years import YearTable
from tailsum.reporting.document import Figure, Row, Section, Table, level_name, listed, years_name
from tailsum.reporting.figures import Figures, Tail, level_of
from tailsum.reporting.words import cover_in_words, factors_of, facts_of

_MOST_CARDS, _MOST_SENTENCES = 7, 3


def measures(figures: Figures) -> Iterator[tuple[str, list[Figure]]]:
    """Each figure that was asked for, on each side."""
    tails, periods = figures.tails.values(), set(map(level_of, figures.settings.return_periods))
    yield "Average year", [own.mean for own in tails]
    for p in figures.asked:
        if p in figures.settings.levels:
            once = f"1 in {years_name(p)}"
            yield f"VaR at {level_name(p)} ({once})", [own.var[p] for own in tails]
            yield f"TVaR at {level_name(p)}", [own.tvar[p] for own in tails]
        else:
            yield f"{years_name(p)}-year total (AEP)", [own.aep[p] for own in tails]
        if p in periods:
            largest = [own.oep.get(p, Figure(math.nan)) for own in tails]
            if not math.isnan(largest[-1].value):
                yield f"{years_name(p)}-year largest loss (OEP)", largest


def summary(figures: Figures, records: dict[str, FitRecord]) -> Section:
    lead, tails = figures.subject.lead, figures.tails
    rows: list[Row] = [[name, *cells] for name, cells in measures(figures)]
    style = "cards" if len(rows) <= _MOST_CARDS else "figures"
    table = Table("Summary", ["Figure", *map(str.capitalize, tails)], rows, _key(figures), style)
    what = {"total": "losses", "net": "losses net of reinsurance", "gross": "gross losses"}
    losses = what.get(lead, "ceded losses" if lead == "ceded" else f"losses to {lead}")
    levels = figures.asked[:_MOST_SENTENCES]
    said = [" ".join(_sentences(losses, tails[lead], levels, figures))]
    p = levels[0]
    if interval := tails[lead].var[p].interval:
        said.append(
            "The model is fitted to past claims, which leave it uncertain. With 95% confidence, "
            f"the true 1-in-{years_name(p)} year is in the range {interval}."
        )
    if lead == "net":
        gross = tails["gross"]
        said.append(
            f"Without this reinsurance, the average year would be {gross.mean}, and the "
            f"1-in-{years_name(p)} year would be {gross.var[p]}."
        )
    for place, record in records.items():
        said += [f"For {place}: " * bool(place) + " ".join(record.scope)] * bool(record.scope)
    return Section("Summary", [*said, table])


def _sentences(losses: str, tail: Tail, levels: list[float], figures: Figures) -> Iterator[str]:
    if finite := math.isfinite(tail.mean.value):
        yield f"In an average year, {losses} come to {tail.mean}."
    else:
        yield (
            f"The tail of the {losses} is so heavy that their average is infinite, and so is every "
            "tail value at risk (TVaR)."
        )
    for i, p in enumerate(levels):
        tail = tail if p in figures.settings.levels else tail._replace(var=tail.aep)
        if tail.var[p][:2] == (0, 0):
            yield (
                f"Even the 1-in-{years_name(p)} year has no loss, so the VaR at "
                f"{level_name(p)} is 0."
            )
            continue
        once = f"Once in {years_name(p)} years, they reach {tail.var[p]} or more"
        if i or p not in figures.settings.levels:
            yield once + (f", and a single loss reaches {tail.oep[p]}." if tail.oep else ".")
            continue
        yield f"{once}. That is the value at risk (VaR) at {level_name(p)}."
        if finite:
            yield (
                f"In the worst {level_name(round(1 - p, 13))} of years, they average "
                f"{tail.tvar[p]}, which is the tail value at risk (TVaR)."
            )


def _key(figures: Figures) -> str:
    key = (
        "A ± is the error of the calculation, at 99% confidence or better. An amount without one "
        "is right to the digits shown, apart from rounding, given the model."
    )
    fit = " A range in brackets is the 95% interval that the claims data leave open."
    if isinstance(gross := figures.subject.gross, YearTable):
        key += (
            f" The VaR, the TVaR and the prices take the table's {gross.years:,} years as they "
            "stand. The table of return periods shows the error of having only so many."
        )
    return key + fit * bool(figures.draws)


def assumptions(figures: Figures) -> Section:
    subject = figures.subject
    facts = [*facts_of(subject.gross), *factors_of(subject.gross)]
    for i, treaty in enumerate(subject.program):
        name = f"Treaty {i + 1}" if len(subject.program) > 1 else "Reinsurance"
        lines = f", for {listed(treaty.lines)}" if treaty.lines else ""
        covers = [(j, own) for j, stage in enumerate(treaty.contract.stages()) for own in stage]
        for k, (j, cover) in enumerate(covers, 1):
            after = " It applies to what the earlier covers leave." * bool(i or j)
            topic = name + f", layer {k}" * (len(covers) > 1)
            facts.append((topic, f"The cover is {cover_in_words(cover)}{lines}.{after}"))
    table = Table("Assumptions", ["Topic", "Assumption"], facts, style="facts")
    return Section("Assumptions", [table])
