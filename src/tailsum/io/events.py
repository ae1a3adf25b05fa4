"""The reader of event tables and year tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tailsum.core.checks import whole_number
from tailsum.core.progress import watched
from tailsum.models.events.record import Events, as_ids, faults
from tailsum.models.events.table import EventLosses, EventTable, warn_of_held
from tailsum.models.events.years import MOST_YEARS, YearTable
from tailsum_backends import Array

if TYPE_CHECKING:
    from tailsum.io.listings.sheets import Sheet

_ROLES = {
    "id": "eventid | event id eventnumber eventno eventnum evtid",
    "rate": "| rate eventrate annualrate freq frequency annualfrequency eventfrequency lambda",
    "mean": "meanloss perspvalue | loss mean losses eventloss grossloss amount lossamount lossmean",
    "sd": "| sd sdloss stddev stdev std standarddeviation deviation sigma losssd stddevloss",
    "independent_sd": "| sdi stddevi stdevi sdevi independentsd sdindependent stddevindependent",
    "correlated_sd": "| sdc stddevc stdevc sdevc correlatedsd sdcorrelated stddevcorrelated",
    "exposure": "maxloss | exposure expvalue exp exposurevalue maximumloss max tiv",
    "year": "period | year yearid simyear simulationyear trial trialid periodid yr simulation",
    "weight": "periodweight",
    "chance": "| weight yearweight probability",
    "return_period": "returnperiod eptype |",
    "summary": "summaryid",
    "sample": "sampleid | sidx",
    "sample_type": "sampletype",
    "calendar": "year",
    "month": "month",
    "day": "day | dayofyear eventday date eventdate lossdate",
    "hour": "hour",
    "minute": "minute",
    "sequence": "| sequence seq sequenceid order",
}
# Years from here on are a calendar's, and not numbered from 1.
_CALENDAR = 1500


@watched("reading events")
def read_events(
    path: str | os.PathLike[str],
    *,
    years: int | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> EventTable | YearTable:
    r"""Read an event loss table or a year loss table, from any file that `read_claims` takes.

    A file with rates is a table of events, and one with years or periods is a table of years.
    Columns are found by their usual names, and by those of the Open Results Data format.

    Parameters
    ----------
    path : str or path
        The file.
    years : int, optional
        How many years a table of years has, with the empty ones. For events with no rates, the
        length of their catalog, in which each occurs once.
    columns : dict, optional
        The titles of columns that are not found by themselves, such as `{"mean": "Gross"}`. The
        keys are "id", "rate", "mean", "sd", "independent_sd", "correlated_sd", "exposure", "year",
        "day", and "summary" for regions or accounts that are to be added up.
    where : dict, optional
        Keeps only the rows that have these values, such as `{"SummaryId": 2}`.
    decimal, delimiter, encoding, sheet : str, optional
        As for `read_claims`.

    Returns
    -------
    EventTable or YearTable
        Either is a risk.

    Examples
    --------
    >>> with open("elt.csv", "w") as file:
    ...     print("EventID,Rate,Loss", "1,0.25,40", "2,0.01,900", sep="\n", file=file)
    >>> ts.read_events("elt.csv")
    <table of 2 events, 0.26 a year>
    """
    from tailsum.io.listings.sheets import opened  # Arrow is slow to import

    years = None if years is None else whole_number("years", years, 1, MOST_YEARS)
    style = {"delimiter": delimiter, "encoding": encoding, "sheet": sheet}
    with opened(path, _ROLES, columns, where, decimal, **style) as table:
        table.require("mean", "the losses")
        if "return_period" in table and not {"id", "rate", "year"} & table.places.keys():
            raise ValueError("it lists losses by return period; give the table of events or years")
        if "sample_type" in table and len(table.labels("sample_type")[0]) > 1:
            table.keep(table.numbers("sample_type") == 2)
            table.notes.append(
                'took the sampled losses, of SampleType 2; where={"SampleType": 1} takes the means'
            )
        if "year" in table and ("rate" not in table or "year" in (columns or {})):
            return _year_table(table, years)
        events = _events(table, years)
    warn_of_held(events)
    return EventTable(severity=EventLosses(events))


def _ids(table: Sheet) -> tuple[list[Any], Array]:
    """The different events, and each row's place among them."""
    names, places = table.labels("id")
    ids = as_ids(names, len(names))
    order = {own: i for i, own in enumerate(dict.fromkeys(ids))}
    return list(order), np.array([order[own] for own in ids])[places]


def _summaries(table: Sheet) -> Array:
    """Each row's place among the accounts or regions, which are added up."""
    if "summary" not in table:
        return np.zeros(table.lines.size, int)
    names, places = table.labels("summary")
    if len(names) > 1 and "summary" not in table.chosen:
        table.notes.append(
            f"added up the {len(names):,} summaries of {table.title('summary')} event by event; "
            f"where={{{table.title('summary')}: {names[0]!r}}} takes one"
        )
    return places


def _events(table: Sheet, years: int | None) -> Events:
    rates = table.numbers("rate", np.nan) if "rate" in table else np.full(table.lines.size, np.nan)
    if np.isnan(rates).all():
        if years is None:
            raise ValueError(
                "it has no rates, and no column of years; name the rates with "
                'columns={"rate": "its title"}, or give years= if each event occurs once in so many'
            )
        rates[:] = 1 / years
    elif years is not None:
        raise ValueError("years is for a table with no rates, and this one has them; leave it out")
    table.refuse(np.isnan(rates), "the rate is blank; fill it in, or delete the row")
    found = {"rate": rates, "mean": table.numbers("mean")}
    parts = [role for role in ("independent_sd", "correlated_sd") if role in table]
    if "sd" in table or parts:
        found["sd"] = table.numbers("sd") if "sd" in table else sum(map(table.amounts, parts))
    if "independent_sd" in table:
        found["independent_sd"] = table.numbers("independent_sd")
    if "exposure" in table:
        found["exposure"] = table.numbers("exposure")
    elif "sd" in found:
        table.require("exposure", "the exposure, which a deviation needs,")
    ids = keys = None
    if "id" in table:
        (names, event), summary = _ids(table), _summaries(table)
        ids = [names[i] for i in event.tolist()]
        keys = list(zip(ids, summary.tolist(), strict=True)) if summary.any() else ids
    for i, fault in faults(found, keys):
        raise ValueError(f"line {table.lines[i]}: {fault}")
    if keys is ids:
        return Events(**found, ids=ids)
    first = np.unique(event, return_index=True)[1]
    table.refuse(
        ~np.isclose(rates, rates[first][event], 1e-6, 0), "its event has another rate above"
    )
    sums = {name: np.bincount(event, own) for name, own in found.items()}
    if "independent_sd" in found:
        apart = np.sqrt(np.bincount(event, found["independent_sd"] ** 2))
        sums |= {"sd": np.maximum(sums["sd"] - sums["independent_sd"], 0) + apart}
        sums |= {"independent_sd": apart}
    return Events(**sums | {"rate": rates[first]}, ids=names)


def _year_table(table: Sheet, years: int | None) -> YearTable:
    if "sample" in table and ((sample := table.numbers("sample")) > 0).any():
        table.keep(sample > 0)  # the others are means and maxima, and not drawn losses
    elif "sample" in table and len(table.labels("sample")[0]) > 1:
        raise ValueError('it has no drawn samples; take its means with where={"SampleId": -1}')
    year, loss = table.amounts("year"), table.amounts("mean")
    table.refuse(year % 1 != 0, f"{table.title('year')} is not a whole number")
    if "chance" in table:
        chances = table.numbers("chance")
        fault = f"{table.title('chance')} differs from the first; years must be equally likely"
        table.refuse(~np.isclose(chances, chances[0], 1e-6, 0), fault)
    if "weight" not in table and (not year.min() or _is_calendar(year, years)):
        year = year - year.min() + 1
    years = _length(table, year, years)
    table.refuse(
        (year < 1) | (year > years), f"{table.title('year')} is outside the {years:,} years"
    )
    if "sample" in table and (sample := table.numbers("sample")).min() > 0:
        table.refuse(sample % 1 != 0, f"{table.title('sample')} is not a whole number")
        if "sample" in table.chosen:
            sample = np.unique(sample, return_inverse=True)[1] + 1.0
        year, years = year + (sample - 1) * years, int(sample.max()) * years
    time, summary = _times(table), _summaries(table)
    if "id" not in table:
        if summary.any():
            table.require("id", "the events, by which summaries are added up,")
        return YearTable(year, loss, years, None, time)
    names, event = _ids(table)
    if summary.any():
        keys = np.c_[year, event, 0 * year if time is None else time]
        # An event may occur twice at one time, and then has two rows in each summary.
        groups = np.unique(np.c_[keys, summary], axis=0, return_inverse=True)[1].ravel()
        order, again = np.argsort(groups, kind="stable"), np.zeros(groups.size)
        again[order] = np.arange(groups.size) - np.searchsorted(groups[order], groups[order])
        _, first, row = np.unique(
            np.c_[keys, again], axis=0, return_index=True, return_inverse=True
        )
        loss, first = np.bincount(row.ravel(), loss)[np.argsort(first)], np.sort(first)
        year, event, time = year[first], event[first], None if time is None else time[first]
    elif time is None and np.any(np.diff(np.sort(year * len(names) + event)) == 0):
        table.notes.append(
            "an event has several rows in one year, and each was taken for an occurrence; if they "
            'are its parts, as by region, name that column with columns={"summary": "its title"}'
        )
    plain = all(type(own) is int for own in names)
    return YearTable(year, loss, years, np.array(names, None if plain else object)[event], time)


def _is_calendar(year: Array, years: int | None) -> bool:
    return bool(year.min() >= _CALENDAR and year.max() <= 2200 and (years or 0) < year.max())


def _length(table: Sheet, year: Array, years: int | None) -> int:
    if "weight" not in table:
        if years is None:
            table.notes.append(
                f"took the table to have {year.max():,.0f} years, up to its last row; if empty "
                "years follow that, give their number as years"
            )
        return years or int(year.max())
    weights = table.amounts("weight")
    fault = f"{table.title('weight')} differs from the first; years must be equally likely"
    table.refuse(~np.isclose(weights, weights[0], 1e-6, 0), fault)
    # The format keeps six decimals, which fix the number of years only if it is small or round.
    weight = float(weights[0])
    if years is not None and abs(1 / years - weight) > 5.1e-7:
        raise ValueError(f"years={years:,} does not suit its periods' weight of {weight:g}")
    if years is not None:
        return years
    count = round(1 / weight) if 1 / MOST_YEARS <= weight <= 1 else 0
    if not count or abs(1 / count - weight) > (5.1e-7 if count < 1000 else 2e-7 * weight):
        raise ValueError(f"its periods' weight of {weight:g} leaves their number open; give years")
    return count


def _times(table: Sheet) -> Array | None:
    """Each row's rank in time, or None if the rows' own order is all that there is."""
    if "day" in table and "month" not in table and not table.is_numeric("day"):
        return table.days("day")
    roles = [role for role in ("calendar", "month", "day", "hour", "minute") if role in table]
    if roles in ([], ["calendar"]):
        return table.numbers("sequence") if "sequence" in table else None
    days = {"calendar": 400, "month": 32, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
    return sum(days[role] * table.numbers(role) for role in roles)
