"""The years of dates, and years that are missing from a column."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from tailsum.core.checks import FitWarning, brief, warn
from tailsum.core.labels import labels_of
from tailsum_backends import Array, backend_of

# Whole numbers in this range are taken for calendar years.
_EARLIEST, _LATEST = 1500, 2500
_ISO = re.compile(r"\s*(\d{4})(-\d\d-\d\d([ T].*)?)?\s*")


def as_array(values: Any) -> Array:
    return np.asarray(backend_of([values]).to_numpy(values))


def _year(item: Any) -> float | None:
    if isinstance(item, str):
        return float(found[1]) if (found := _ISO.fullmatch(item)) else None
    if isinstance(item, np.datetime64):
        return float(_of_datetimes(np.asarray(item)))
    return float(item.year) if hasattr(item, "year") else None


def _of_datetimes(given: Array) -> Array:
    return np.where(np.isnat(given), np.nan, given.astype("datetime64[Y]").astype(float) + 1970)


def years_of_dates(given: Array) -> Array | None:
    """The year of each date, or NaN where one is missing; None if these are not dates."""
    if given.dtype.kind == "M":
        return _of_datetimes(given)
    if given.dtype.kind not in "OU":
        return None
    years = [_year(item) for item in given.flat]
    if all(year is None for year in years):
        return None
    return np.array(years, float).reshape(given.shape)


def names_periods(given: Array) -> bool:
    """Whether these name whole months, quarters or weeks, which are not days within a year."""
    if given.dtype.kind == "M":
        return np.datetime_data(given.dtype)[0] in ("M", "W")
    first = given.flat[0]
    period = hasattr(first, "start_time") and not isinstance(first, datetime.date)
    return period and first.freqstr[0] in "MQW"


def are_years(given: Array) -> bool:
    return given.dtype.kind in "iuf" and bool(
        np.all((given >= _EARLIEST) & (given <= _LATEST) & (given % 1 == 0))
    )


def say_missing_years(name: str, column: Any, fix: str) -> None:
    """Warn if a pandas column has one row for each year, and yet skips some years."""
    if not (labels := labels_of(column)):
        return
    given = np.asarray(labels)
    years = given if (dated := years_of_dates(given)) is None else dated
    if years.ndim != 1 or not are_years(years) or np.unique(years).size < years.size:
        return
    missing = np.setdiff1d(np.arange(years.min(), years.max()), years).astype(int)
    if missing.size:
        warn(
            f"{name} has no row for the years {brief(missing.tolist())}; if they had no claims, "
            f"{fix}",
            FitWarning,
        )
