"""The stretch of time that a listing covers, which may begin or end within a year."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from tailsum_backends import Array

# An empty stretch at either end is outside the period if it has less than this chance within it.
_UNLIKELY = 1e-3


class Period(NamedTuple):
    """From the day `start` up to, and not including, the day `end`."""

    start: np.datetime64
    end: np.datetime64

    @classmethod
    def between(cls, first: str, last: str) -> Period:
        """Each is a year, a month or a day, and is covered whole."""
        ends = []
        for text, more in ((first, 0), (last, 1)):
            try:
                if not re.fullmatch(r"\d{1,4}|\d{4}(-\d\d){1,2}", text):
                    raise ValueError(text)
                ends.append((np.datetime64(text.zfill(4)) + more).astype("datetime64[D]"))
            except ValueError:
                raise ValueError(f"{text!r} is not like 2021, 2021-10 or 2021-10-15") from None
        return cls(*ends)

    @classmethod
    def of_claims(cls, years: Array, dates: Array | None) -> Period:
        """Whole years, less any months at either end in which claims are plainly missing."""
        first, count = int(years.min()), int(np.ptp(years)) + 1
        start, low, high = np.datetime64(f"{first:04}-01"), 0, 12 * count
        if dates is not None:
            days = np.bincount((dates - start.astype("datetime64[D]")).astype(int))
            months = (start + np.arange(days.size).astype("timedelta64[D]")).astype(start.dtype)
            claims = np.bincount((months - start).astype(int), days, high)
            low, high = _missing(claims), high - _missing(claims[::-1])
            # Dates that stand for their quarters cover them whole.
            step = int(np.gcd.reduce(np.append(np.diff(np.flatnonzero(claims)), 12)))
            low, high = low // step * step, -(-high // step) * step
        return cls(*((start + n).astype("datetime64[D]") for n in (low, high)))

    @property
    def years(self) -> Array:
        return np.arange(_year(self.start), _year(self.end - 1) + 1)

    @property
    def shares(self) -> Array:
        """How much of each of the `years` it covers. Each month is a twelfth."""
        start, end = map(_in_years, self)
        return np.minimum(self.years + 1, end) - np.maximum(self.years, start)

    def covers(self, years: Array, dates: Array | None) -> bool:
        if dates is None:
            ends = [years.min(), years.max()]
            return bool(self.start < self.end and np.isin(ends, self.years).all())
        return bool(self.start <= dates.min() and dates.max() < self.end)

    def names(self) -> list[str]:
        """Its first and last year, month or day: the longest that it covers whole."""
        unit = next(u for u in "YMD" if all(x.astype(f"datetime64[{u}]") == x for x in self))
        return [str(x.astype(f"datetime64[{unit}]")) for x in (self.start, self.end - 1)]

    def __str__(self) -> str:
        return " to ".join(self.names())


def _year(day: np.datetime64) -> int:
    return int(day.astype("datetime64[Y]").astype(int)) + 1970


def _in_years(day: np.datetime64) -> float:
    month = day.astype("datetime64[M]")
    part = (day - month) / ((month + 1).astype("datetime64[D]") - month)
    return float(1970 + (month.astype(int) + part) / 12)


def _missing(claims: Array) -> int:
    """Of claims by month: how many months at the start are empty beyond chance or season."""
    seen, table = np.flatnonzero(claims), claims.reshape(-1, 12)
    if not (empty := int(seen[0])):
        return 0
    others = table[1:, :empty].sum(axis=1)
    if len(table) > 1:
        # A first year that is smaller than the rest, as a new book's is, expects fewer there too.
        both = min(12, seen[-1] + 1 - 12 * (len(table) - 1)) if len(table) == 2 else 12
        later = table[1:, empty:both].sum()
        weight = min(table[0, empty:both].sum() / later, 1) if later else 1 / len(others)
        chance = (1 + min(weight, 1 / len(others))) ** -others.sum()
    elif seen.size > 2 and empty >= np.diff(seen).max():
        chance = (1 - empty / (seen[-1] + 1)) ** claims.sum()
    else:
        chance = 1.0
    return empty if chance < _UNLIKELY else 0
