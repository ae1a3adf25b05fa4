"""A report's figures, each worked out once."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.core.risk import Risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines.measures import FORMULA_ERROR, quantile, tvar
from tailsum.engines.simulation import is_stored, simulate, work_of, years_for
from tailsum.modeling import intervals
from tailsum.models.events.years import YearTable
from tailsum.models.ramps import known
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.pricing.capital import capital
from tailsum.pricing.exceedance import RETURN_PERIODS, exceedance
from tailsum.pricing.expectations import needs_years
from tailsum.pricing.prices import price
from tailsum.reporting.document import DIGITS, Figure
from tailsum.reporting.subject import Subject
from tailsum.results.capital import Capital
from tailsum.results.exceedance import Exceedance, figures_of
from tailsum.results.price import FIGURES, Price
from tailsum.results.years import Years
from tailsum_backends import Array, host

# A year that costs more than so many claims is drawn split.
_MANY_CLAIMS = 1000
# A page shows four digits. A table is made to as many, but near a corner its error can show.
_RTOL, _TABLED_RTOL = 1e-4, 1e-3


@dataclasses.dataclass(frozen=True)
class Settings:
    levels: list[float]
    return_periods: list[float]
    rtol: float | None
    years: int
    seed: int
    backend: Any


class Tail(NamedTuple):
    """One side's figures, by level."""

    #: The risk itself if it is solved exactly, or else its years.
    source: Any
    method: str
    rtol: float
    mean: Figure
    var: dict[float, Figure]
    tvar: dict[float, Figure]
    #: These are empty unless the model has events, or return periods were asked for.
    oep: dict[float, Figure]
    table: Exceedance | None
    #: For a table of years, the AEP and its TVaR follow another convention than the VaR does.
    ranked: tuple[dict[float, Figure], dict[float, Figure]] | None = None

    @property
    def aep(self) -> dict[float, Figure]:
        return self.ranked[0] if self.ranked else self.var

    @property
    def aep_tvar(self) -> dict[float, Figure]:
        return self.ranked[1] if self.ranked else self.tvar


class Priced(NamedTuple):
    place: str
    treaty: Reinsured
    price: Price
    #: Each layer's figures by name, and then their total's if there are several.
    rows: list[dict[str, Figure]]


def level_of(period: float) -> float:
    """Rounded, so that 200 years and 99.5% are one level."""
    return float(f"{1 - 1 / period:.15g}")


class Figures:
    """Those of a subject, with intervals if its fit has `draws`."""

    def __init__(self, subject: Subject, draws: list[Subject], settings: Settings) -> None:
        self.subject, self.draws, self.settings = subject, draws, settings
        self.is_split = False
        gross = subject.gross
        longest = gross.years if isinstance(gross, YearTable) else math.inf
        usual = [own for own in RETURN_PERIODS if own <= longest]
        self.periods = sorted({*map(level_of, [*usual, *settings.return_periods])})
        self.levels = np.array(sorted({*self.periods, *settings.levels}))
        #: The levels that were asked for, as such or as return periods.
        self.asked = list(
            dict.fromkeys([*settings.levels, *map(level_of, settings.return_periods)])
        )
        self._years: dict[int, tuple[Risk, Years]] = {}

    def splits(self, risk: Any) -> bool:
        plain = work_of(risk)
        return plain > _MANY_CLAIMS and work_of(risk, split=True) < plain / 4

    def years(self, risk: Risk) -> Years:
        own = self.settings
        if id(risk) not in self._years:
            if is_stored(risk):
                drawn = years_for(risk, None)
            else:
                self.is_split |= (split := self.splits(risk))
                drawn = simulate(risk, own.years, seed=own.seed, backend=own.backend, split=split)
            self._years[id(risk)] = risk, drawn
        return self._years[id(risk)][1]

    @functools.cached_property
    def tails(self) -> dict[str, Tail]:
        found = {name: self._tail(risk) for name, risk in self.subject.sides.items()}
        if self.capital and self.capital.mean is not None:
            lead = self.subject.lead
            found[lead] = found[lead]._replace(mean=Figure.of(self.capital.mean))
        if self.draws:
            found = {name: self._with_intervals(name, own) for name, own in found.items()}
        return found

    def _tail(self, risk: Risk) -> Tail:
        source = self.years(risk) if needs_years(risk) else risk
        own, p, table = self.settings, self.levels, None
        rtol = own.rtol or (_RTOL if intervals.is_quick(risk) else _TABLED_RTOL)
        exact: dict[str, Any] = {"rtol": rtol, "backend": own.backend}
        exact = {} if isinstance(source, Distribution) else exact
        if own.return_periods or _has_events(self.subject.gross):
            table = exceedance(source, 1 / (1 - p), years=own.years, seed=own.seed, **exact)
            var, tail, mean = table.aep, table.aep_tvar, table.average_annual_loss
        if (is_ranked := isinstance(risk, YearTable)) or table is None:
            var, tail = (measure(source, p, seed=own.seed, **exact) for measure in (quantile, tvar))
            mean = tvar(source, 0.0, seed=own.seed, **exact)
        average = Figure.of(mean)
        if source is not risk and not is_stored(risk) and not Subject.of(risk).treaties():
            average = Figure(value := known(risk.mean()), FORMULA_ERROR * abs(value))

        # In a very large book, four digits would make all years look alike.
        least, most = Figure.of(var).value, Figure.of(var, p.size - 1).value
        spread = (most - least) / abs(most) if most else 0.0
        digits = DIGITS + (min(int(-math.log10(spread)) - 1, 3) if 0 < spread < 0.01 else 0)

        def by_level(estimate: Any) -> dict[float, Figure]:
            each = enumerate(p.tolist() if estimate else ())
            return {x: Figure.of(estimate, i)._replace(digits=digits) for i, x in each}

        oep, ranked = by_level(table and figures_of(table).get("oep")), None
        if table and is_ranked:
            ranked = by_level(table.aep), by_level(table.aep_tvar)
            if risk is self.subject.gross and any(
                ranked[0][x].error == math.inf for x in self.asked
            ):
                warn_accuracy(
                    "the table has too few years to say how far its rarest losses are from the "
                    "truth"
                )
        method, average = "year table" if is_ranked else var.method, average._replace(digits=digits)
        return Tail(
            source, method, rtol, average, by_level(var), by_level(tail), oep, table, ranked
        )

    @functools.cached_property
    def capital(self) -> Capital | None:
        risk, own = self.subject.sides[self.subject.lead], self.settings
        if not (risk.model if isinstance(risk, Years) else risk).line_names:
            return None
        if isinstance(risk, Years) or needs_years(risk):
            return capital(self.years(risk), self.asked)
        return capital(risk, self.asked, seed=own.seed)

    def _with_intervals(self, name: str, tail: Tail) -> Tail:
        best, p = self.subject.sides[name], np.append(0.0, self.levels)
        years = intervals.years_a_draw(self.settings.years, len(self.draws), p)
        is_quick = intervals.is_quick(best)
        run = years, self.settings.seed, not is_quick and self.splits(best)

        def figures(risk: Risk) -> Array:
            return intervals.tail_figures(risk, p, *run).ravel()[1:]

        ends = intervals.ends_of(intervals.for_each(figures, [x.sides[name] for x in self.draws]))
        cells = [*tail.var.values(), tail.mean, *tail.tvar.values()]
        if not is_quick:
            ends = intervals.rescaled(ends, figures(best), np.array([own.value for own in cells]))
        cells, size = list(map(Figure.within, cells, ends)), len(tail.var)
        return tail._replace(
            var=dict(zip(tail.var, cells[:size], strict=True)),
            mean=cells[size],
            tvar=dict(zip(tail.var, cells[size + 1 :], strict=True)),
        )

    @functools.cached_property
    def prices(self) -> list[Priced]:
        return [self._priced(i, *own) for i, own in enumerate(self.subject.treaties())]

    def _priced(self, i: int, place: str, treaty: Reinsured) -> Priced:
        own = self.settings
        split = (
            not is_stored(treaty) and any(map(needs_years, treaty.layers)) and self.splits(treaty)
        )
        self.is_split |= split

        def priced(book: Reinsured, rtol: float, years: int, backend: Any) -> Price:
            gross, run = book.gross, dict[str, Any](years=years, seed=own.seed)
            if split:
                gross = simulate(gross, years, seed=own.seed, backend=backend, split=True)
            run = {} if is_stored(gross) else run | {"backend": backend}
            return price(gross, book.contract, lines=book.lines, rtol=rtol, **run)

        found = priced(treaty, own.rtol or _RTOL, own.years, own.backend)
        rows, drawn = _rows(found), [draw.treaties()[i][1] for draw in self.draws]
        if any(book != treaty for book in drawn):
            few = intervals.years_a_draw(own.years, len(drawn), np.zeros(1))

            def values(book: Reinsured) -> Array:
                rough = _rows(priced(book, intervals.RTOL, few, host))
                return np.array([[x.value for x in row.values()] for row in rough])

            ends = intervals.ends_of(intervals.for_each(values, drawn))
            if found.method == "simulation":
                fine = np.array([[x.value for x in row.values()] for row in rows])
                ends = intervals.rescaled(ends, intervals.for_each(values, [treaty])[0], fine)
            rows = [
                dict(zip(row, map(Figure.within, row.values(), pairs), strict=True))
                for row, pairs in zip(rows, ends, strict=True)
            ]
        return Priced(place, treaty, found, rows)


def _rows(found: Price) -> list[dict[str, Figure]]:
    return [
        {
            name: Figure(known(getattr(own, name)), own.errors.get(name, math.nan), is_share=j > 1)
            for j, name in enumerate(FIGURES)
        }
        for own in [*found.layers, *[found] * (len(found.layers) > 1)]
    ]


def _has_events(value: Any) -> bool:
    return (
        isinstance(value, YearTable)
        or hasattr(value, "events")
        or any(map(_has_events, value.inner_values()))
    )
