"""Losses by return period, as a catastrophe model reports them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, whole_number
from tailsum.core.text import aligned
from tailsum.results.estimate import Estimate, short, to_digits, with_error
from tailsum.results.tabular import Record, Tabular, as_records, cell
from tailsum_backends import Array

#: Each figure's name, and its title in a table.
TITLES = {"oep": "OEP", "oep_tvar": "OEP TVaR", "aep": "AEP", "aep_tvar": "AEP TVaR"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Drivers(Tabular):
    """The events behind the occurrences of `loss` or more, the likeliest first.

    Attributes
    ----------
    loss
        The gross OEP of the return period.
    ids, rate, mean
        Each event's id, or its row from 1 if there are none; its yearly rate; and its mean loss.
    share
        Its share of all the occurrences of that size or more.
    """

    loss: float
    ids: list[Any]
    rate: Array
    mean: Array
    share: Array

    def records(self) -> list[Record]:
        return as_records(
            {"event": self.ids, "rate": self.rate, "mean": self.mean, "share": self.share}
        )

    def __repr__(self) -> str:
        titles = ["event", "rate", "mean loss", f"share of losses from {short(self.loss)}"]
        each = zip(self.ids, self.rate, self.mean, self.share, strict=True)
        rows = [[repr(own), f"{a:.4g}", short(b), f"{c:.2%}"] for own, a, b, c in each]
        return "\n".join(aligned([titles, *rows], right=(1, 2, 3)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exceedance(Tabular):
    """Losses by return period. Printed, it is a table.

    Attributes
    ----------
    return_periods
        In years.
    oep, oep_tvar : Estimate
        The loss that a year's largest occurrence exceeds once in each period, and its TVaR.
    aep, aep_tvar : Estimate
        The same for the year's total.
    average_annual_loss : Estimate
        The mean of that total, or AAL.
    """

    return_periods: Array
    aep: Estimate
    aep_tvar: Estimate
    average_annual_loss: Estimate
    #: The OEP and its TVaR, or why there are none.
    _occurrence: tuple[Estimate, Estimate] | str
    _drivers: Callable[[float], Drivers]

    @property
    def oep(self) -> Estimate:
        return self._of_occurrences()[0]

    @property
    def oep_tvar(self) -> Estimate:
        return self._of_occurrences()[1]

    def _of_occurrences(self) -> tuple[Estimate, Estimate]:
        if isinstance(self._occurrence, str):
            raise ValueError(f"{self._occurrence}; use .aep")
        return self._occurrence

    def drivers(self, return_period: float, top: int = 10) -> Drivers:
        """The events that drive a return period's gross OEP, for a table of events or of years.

        Parameters
        ----------
        return_period : float
            In years, above 1.
        top : int
            How many events to list.

        Returns
        -------
        Drivers
            The events' `ids`, and each one's `share` of the occurrences of that size or more.

        Examples
        --------
        >>> events = ts.EventTable([0.5, 0.003, 0.009], [1, 50, 20], ids=["a", "b", "c"])
        >>> ts.exceedance(events, 100).drivers(100).ids
        ['c', 'b']
        """
        if not (period := finite_number("return_period", return_period)) > 1:
            raise ValueError(f"return_period must be above 1, got {period:g}")
        found, top = self._drivers(period), whole_number("top", top, 1, 2**53)
        order = np.argsort(-found.share, kind="stable")[:top]
        order = order[found.share[order] > 0]
        columns = (own[order] for own in (found.rate, found.mean, found.share))
        return Drivers(found.loss, [found.ids[i] for i in order], *columns)

    def _figures(self) -> dict[str, Estimate]:
        names = list(TITLES)[2 * isinstance(self._occurrence, str) :]
        return {name: getattr(self, name) for name in names}

    def records(self) -> list[Record]:
        return [
            {"return_period": period}
            | {name: cell(own, i) for name, own in self._figures().items()}
            for i, period in enumerate(np.ravel(self.return_periods).tolist())
        ]

    def notes(self) -> list[str]:
        mean = self.average_annual_loss
        lines = [f"average annual loss {with_error(float(mean), float(mean.error))}"]
        return lines + [f"There is no OEP: {self._occurrence}."] * isinstance(self._occurrence, str)

    def __repr__(self) -> str:
        columns = [["return period", *map(short, np.ravel(self.return_periods))]]
        for name, own in self._figures().items():
            cells = map(_cell, np.ravel(own), np.ravel(dataclasses.replace(own, value=own.error)))
            columns.append([TITLES[name], *cells])
        lines = aligned(list(zip(*columns, strict=True))) + self.notes()
        return "\n".join(lines)


def _cell(value: float, error: float) -> str:
    return f"{to_digits(value, 2)} (too few years)" if error == np.inf else with_error(value, error)


def figures_of(table: Exceedance) -> dict[str, Estimate]:
    """Those that it has."""
    return table._figures()
