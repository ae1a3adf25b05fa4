"""A table of years, each with its events in order."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, move, require, warn, whole_number
from tailsum.core.public import public
from tailsum.core.risk import Risk, multiplied
from tailsum.core.values import NONNEGATIVE, REAL, WHOLE, parameter, remembered, static
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.models.covers.contracts import Contract
from tailsum.models.covers.terms import Terms
from tailsum.models.events.record import as_ids
from tailsum.models.forms import as_whole_year, reduced
from tailsum_backends import Array, host

MOST_YEARS = 10**8


class YearTable(Delegate):
    """A year event loss table (YELT): equally likely years, each with its events in order.

    As a risk it is the total of one of those years. A contract applies to each year's own events,
    and each side of the treaty is a table too. Tables of as many years that share `ids` add up
    year by year under `+`.

    Parameters
    ----------
    year : array
        The year of each row, from 1 to `years`.
    loss : array
        The loss of each row.
    years : int
        How many years there are, with those that have no row.
    ids : array, optional
        Each row's event.
    time : array, optional
        When in its year each event occurs, in any unit. Without it, the rows are in order.

    Examples
    --------
    >>> table = ts.YearTable(year=[1, 1, 4], loss=[30, 80, 50], years=4)
    >>> ts.Reinsured(table, ts.XL(40, 20, reinstatements=[])).ceded.loss.tolist()
    [10.0, 30.0, 30.0]
    """

    year: Array = parameter(WHOLE, vector=True, empty=True)
    loss: Array = parameter(NONNEGATIVE, vector=True, empty=True)
    years: int = static()
    ids: Any = static(default=None)
    time: Array = parameter(REAL, default=None, vector=True, empty=True)

    def __post_init__(self) -> None:
        self.__dict__["years"] = whole_number("years", self.years, 1, MOST_YEARS)
        if self.ids is not None:
            self.__dict__["ids"] = as_ids(self.ids, len(self.year))
        super().__post_init__()

    def validate(self) -> None:
        for name in ("loss", "time"):
            if (own := getattr(self, name)) is not None and own.shape != self.year.shape:
                raise ValueError(
                    f"{name} must have one number for each of the {self.year.shape[0]:,} rows, got "
                    f"{own.shape[0]:,}"
                )
        inside = (self.year >= 1) & (self.year <= self.years)
        require(self.bound_to, inside, self.year, f"year must be from 1 to years={self.years}")

    def __repr__(self) -> str:
        return f"<table of {self.years:,} years, with {self.year.shape[0]:,} events>"

    @remembered
    def _totals(self) -> tuple[Array]:
        index = self.xp.astype(self.year - 1, self.xp.int64)
        return (self.bound_to.asarray(self.bound_to.segment_sum(self.loss, index, self.years)),)

    @functools.cached_property
    def _laws(self) -> dict[Any, Severity]:
        return {}

    def as_law(self) -> Severity:
        if (trace := self.bound_to.trace()) not in self._laws:
            self._laws.clear()
            self._laws[trace] = self.make_bound(Empirical, values=self._totals()[0], weights=None)
        return self._laws[trace]

    @property
    @public
    def totals(self) -> Array:
        """Each year's total, on the host."""
        return self.on(host)._totals()[0].copy()

    @property
    @public
    def largest(self) -> Array:
        """Each year's largest loss, or 0 if it has none, on the host."""
        plain, found = self.on(host), np.zeros(self.years)
        np.maximum.at(found, plain.year.astype(int) - 1, plain.loss)
        return found

    @functools.cached_property
    def event_ids(self) -> frozenset[Any]:
        return frozenset(self.ids or ())

    def _with_losses(self, loss: Array) -> YearTable:
        made = YearTable(move(self.year, host), loss, self.years, None, self.time)
        vars(made).update(ids=self.ids, _copies={})  # they need no second check
        return made

    def side_under(self, contract: Contract, which: str | int) -> YearTable:
        """What each event adds to its year's amount, so that aggregate terms run out in order."""
        plain, terms = self.on(host), Terms.of(contract.on(host))
        if (ramps := terms.ramps(which)) and ramps.year.linear:
            return self._with_losses(ramps.year(np, ramps.claim(np, plain.loss)))
        order = np.lexsort((plain.year,) if plain.time is None else (plain.time, plain.year))
        year, x = plain.year[order], plain.loss[order]
        columns = [x, *(np.clip(x - low, 0, high - low) for low, high in terms.bands())]
        gross, *sums = _running(year, np.array(columns))
        outcome = terms.outcome(np, gross, sums)
        so_far = getattr(outcome, which) if isinstance(which, str) else outcome.layers[which]
        added = np.where(np.diff(year, prepend=0) > 0, so_far, np.diff(so_far, prepend=0.0))
        loss = np.empty(x.size)
        loss[order] = np.where(added > 1e-14 * so_far, added, 0.0)  # the rest is rounding
        return self._with_losses(loss)

    def plus(self, other: Risk) -> Risk:
        if not isinstance(other, YearTable):
            return super().plus(other)
        if self.event_ids.isdisjoint(other.event_ids):
            if other.years == self.years and None in (self.ids, other.ids):
                warn(
                    "these tables are taken as independent; to add them year by year, give both "
                    "their events' ids",
                    UserWarning,
                )
            return super().plus(other)
        if other.years != self.years:
            raise ValueError(
                f"tables that share events must have the same years, got {self.years:,} and "
                f"{other.years:,}; read both with the same years="
            )
        rows: dict[tuple[Any, ...], list[float]] = {}
        timed = self.time is not None and other.time is not None
        for table in (self.on(host), other.on(host)):
            seen: dict[tuple[Any, ...], int] = {}
            times = table.time.tolist() if timed else [0.0] * len(table.ids)
            each = zip(table.year.tolist(), table.ids, times, table.loss.tolist(), strict=True)
            for *key, loss in each:  # an event may occur twice in a year
                seen[tuple(key)] = again = seen.get(tuple(key), 0) + 1
                rows.setdefault((*key, again), []).append(loss)
        year, ids, time, _ = zip(*rows, strict=True)
        loss = list(map(sum, rows.values()))
        return YearTable(np.array(year), loss, self.years, ids, np.array(time) if timed else None)


def _running(year: Array, columns: Array) -> Array:
    """Sums within each year so far. One sum over all the years would lose their digits."""
    reach = 1
    while (same := year[reach:] == year[:-reach]).any():
        columns[:, reach:] += columns[:, :-reach] * same
        reach *= 2
    return columns


reduced.register(YearTable, as_whole_year)


@multiplied.register
def _(risk: YearTable, factor: Any) -> Risk:
    if not finite_number("factor", factor) > 0:
        raise ValueError(f"factor must be positive and finite, got {factor}")
    return risk._with_losses(factor * move(risk.loss, host))
