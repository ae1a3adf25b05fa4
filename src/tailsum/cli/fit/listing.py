"""The file's claims as they are to be fitted: within their truncation, and in one year's money."""

from __future__ import annotations

import argparse
import dataclasses
import math
from typing import Any

import numpy as np

from tailsum.cli.fit import flags
from tailsum.core.checks import ClaimsWarning, brief, warn
from tailsum.io.claims import read_claims
from tailsum.modeling.inflation import factors, inflation_fit
from tailsum.modeling.period import Period
from tailsum.results.estimate import short
from tailsum_backends import Array

# Rows that stand for several exact claims are written out, up to this many.
_BY_LUCK = 1e-5
_MOST_REPEATED = 5e7
# Larger claims in later years are pointed out beyond this many standard errors, and this rate.
_PLAIN_SCORE, _PLAIN_RATE = 3.3, 0.01


def by_year(name: str, items: list[str]) -> dict[int, float]:
    """From pairs such as 2023=110, or from a file with a year and a number on each row."""
    if len(items) == 1 and "=" not in items[0]:
        table = read_claims(items[0], keep_zeros=True)
        if table.years is None:
            raise ValueError(f"{name}: {items[0]} needs a column of years")
        pairs = list(zip(table.years.tolist(), table.amounts.tolist(), strict=True))
    else:
        try:
            pairs = [(int(year), float(x)) for year, x in (item.split("=") for item in items)]
        except ValueError:
            raise ValueError(f"{name} must be like 2022=100 2023=110, got {brief(items)}") from None
    found: dict[int, float] = {}
    for year, number in pairs:
        if year in found or not 0 < number < math.inf:
            raise ValueError(f"{name} needs one positive number for each year; see {year}")
        found[year] = number
    return found


class Listing:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        blanks = {
            options.truncation_column: 0.0,
            options.upper_truncation_column: math.inf,
            options.limit_column: math.inf,
            options.censored_column: None,
        }
        self.claims = claims = read_claims(
            options.claims,
            date_column=options.date_column or options.rate is None,
            others={name: blank for name, blank in blanks.items() if name is not None},
            skip_invalid=options.skip_invalid,
            where=flags.chosen_rows(options),
            **{name: getattr(options, name) for name in flags.READING},
        )
        self.period = self._period()
        #: The truncation points that all rows share.
        self.floor, self.ceiling = options.truncation, options.upper_truncation
        if claims.weights is not None:
            self._check_weights(claims.weights)
        self._keep_recorded("the truncation point")
        self.year: int | None = options.year
        self.inflation: dict[str, Any] | None = None
        if flags.given(options, "inflation", "index"):
            self._inflate()
        if options.threshold is not None and options.threshold < (self.floor or 0.0):
            money = f" in the money of {self.year}" if self.inflation else ""
            raise ValueError(
                f"--threshold must be at least the truncation point, which is {self.floor:g}"
                f"{money}, got {options.threshold:g}; raise it"
            )

    def _period(self) -> Period | None:
        options, years, dates = self._options, self.claims.years, self.claims.dates
        if years is None:
            if dated := flags.dated(options):
                raise ValueError(
                    f"{dated[0]} needs the claims' years, but the file has none; name them with "
                    "--date-column"
                )
            return None
        found = Period.of_claims(years, dates)
        if options.period is None:
            if (whole := self.claims.file_years) and set(whole) - set(found.years.tolist()):
                return self._own_or_whole(found, Period.between(*map(str, whole)))
            if found.shares.min() < 1:
                warn(
                    f"took the file to cover {found}, and not whole years; --period can say "
                    "otherwise",
                    ClaimsWarning,
                )
            return found
        try:
            period = Period.between(*options.period)
        except ValueError as error:
            raise ValueError(f"--period: {error}") from None
        if not period.covers(years, dates):
            ends = years if dates is None else dates
            raise ValueError(
                f"--period must cover the claims' years, {ends.min()} to {ends.max()}; got {period}"
            )
        return period

    def _own_or_whole(self, own: Period, whole: Period) -> Period:
        """A few chosen rows may have empty years by luck, and many may be of a newer line."""
        by_luck = (own.years.size / whole.years.size) ** (self.claims.size - 1) > _BY_LUCK
        warn(
            f"the chosen rows run from {own}, and the file from {whole}; took the "
            f"{'second' if by_luck else 'first'} for the period, and --period can say otherwise",
            ClaimsWarning,
        )
        return whole if by_luck else own

    def _check_weights(self, weights: Array) -> None:
        if (broken := weights % 1 != 0).any():
            raise ValueError(
                f"line {self.claims.lines[broken][0]} stands for {weights[broken][0]:g} claims; "
                "--weight-column must name a column of whole numbers"
            )
        if self.claims.band_tops is not None:
            if unfit := flags.given(self._options, "threshold", "plot"):
                raise ValueError(f"{unfit[0]} needs single claims, and the file has bands")
        elif weights.sum() > _MOST_REPEATED:
            raise ValueError(f"the rows may stand for {_MOST_REPEATED:,.0f} claims at most")
        else:
            rows = np.repeat(np.arange(weights.size), weights.astype(int))
            self.claims = dataclasses.replace(self.claims.rows(rows), weights=None)

    def rows(self) -> dict[str, Any]:
        """The arguments of a fit, besides the amounts."""
        options, claims = self._options, self.claims
        censored = claims.others.get(options.censored_column)
        if censored is not None and (odd := (censored != 0) & (censored != 1)).any():
            raise ValueError(
                f"--censored-column must be 0 or 1, or true or false; line {claims.lines[odd][0]} "
                f"has {censored[odd][0]:g}. For policy limits, use --limit-column"
            )
        if (limits := claims.others.get(options.limit_column)) is not None:
            reached = (claims.amounts >= limits) & (limits > 0)
            censored = reached if censored is None else reached | (censored == 1)
        return {
            "truncation": claims.others.get(options.truncation_column, self.floor),
            "censored": censored,
            "weights": claims.weights,
            "upper_truncation": claims.others.get(options.upper_truncation_column, self.ceiling),
            "band_tops": claims.band_tops,
        }

    def _keep_recorded(self, point: str) -> None:
        rows, amounts = self.rows(), self.claims.amounts
        low, high = rows["truncation"], rows["upper_truncation"]
        below = amounts < (0.0 if low is None else low)
        above = amounts > (math.inf if high is None else high)
        if (tops := self.claims.band_tops) is not None and (
            cut := below & (tops > (0.0 if low is None else low))
        ).any():
            raise ValueError(
                f"{point} lies within the band of line {self.claims.lines[cut][0]}; it must be "
                "where a band starts"
            )
        if below.all():
            raise ValueError(f"{point} is above the largest claim, {amounts.max():g}; lower it")
        if (below | above).all():
            raise ValueError(
                f"the upper truncation is below the smallest claim, {amounts[~below].min():g}"
            )
        left_out = dict(self.claims.left_out)
        for out, reason in ((below, f"below {point}"), (above, f"above {point}")):
            if lines := self.claims.lines[out].tolist():
                left_out[reason] = lines
                warn(
                    f"left out {len(lines):,} claims {reason}, from line {lines[0]} on",
                    ClaimsWarning,
                )
        if (below | above).any():
            self.claims = dataclasses.replace(self.claims.rows(~below & ~above), left_out=left_out)

    def _inflate(self) -> None:
        options, claims, rate = self._options, self.claims, self._options.inflation
        assert self.period is not None
        assert claims.years is not None
        self.year = int(self.period.years[-1]) if self.year is None else self.year
        self.inflation = {"year": self.year, "rate": rate, "interval": None, "stderr": None}
        if rate == "estimate":
            found = inflation_fit(claims.amounts, claims.years, options.family, **self.rows())
            rate, low, high = np.expm1(found.interval("year")).tolist()
            self.inflation |= {"rate": rate, "interval": {"low": low, "high": high}}
            self.inflation |= {"stderr": found.stderr["year"]}
        index = options.index and by_year("--index", options.index)
        yearly = factors(self.period.years, self.year, rate, index)
        own = yearly[claims.years - self.period.years[0]]
        # Every year's claims are complete only within the narrowest of the moved thresholds.
        self._widest, least = float(yearly.max()), float(yearly.min())
        moves = {options.truncation_column: self._widest, options.upper_truncation_column: least}
        moves[options.censored_column] = 1.0
        self.claims = dataclasses.replace(
            claims,
            amounts=claims.amounts * own,
            band_tops=None if claims.band_tops is None else claims.band_tops * own,
            others={name: column * moves.get(name, own) for name, column in claims.others.items()},
        )
        self.floor = self.floor and self.floor * self._widest
        self.ceiling = self.ceiling and self.ceiling * least
        self._keep_recorded(f"the truncation point in the money of {self.year}")

    def lines(self) -> list[str]:
        """What was read, and what was made of it."""
        claims, x = self.claims, self.claims.amounts
        if claims.band_tops is None:
            size = f"claims in column {claims.column!r}, from {short(x.min())} to {short(x.max())}"
        else:
            size = f"claims in the {len(claims):,} bands of column {claims.column!r}"
        dates = "not read, as --rate was given" if self._options.rate is not None else "none found"
        if self.period is not None:
            dates = f"column {claims.date_column!r}, for the period {self.period}"
        reasons = [f"{len(rows):,} ({reason})" for reason, rows in claims.left_out.items()]
        lines = [f"{claims.size:,.0f} {size}", f"Dates: {dates}"]
        lines.append(f"Rows left out: {', '.join(reasons) or 'none'}")
        if self.rows()["truncation"] is None and x.min() > np.median(x) / 4:
            lines.append("There are no small claims. If they were not recorded, give --truncation.")
        return lines + self.money_lines()

    def money_lines(self) -> list[str]:
        if (inflation := self.inflation) is None:
            return self._growth_lines()
        how = "by the index" if inflation["rate"] is None else f"at {inflation['rate']:.2%} a year"
        if interval := inflation["interval"]:
            how += " (estimated; 95% from {low:.2%} to {high:.2%})".format(**interval)
        lines = [f"Claims are in the money of {self.year}, {how}."]
        if self.floor:
            lines.append(
                "The truncation point moves too, so the model is of claims from "
                f"{short(self.floor)} up."
            )
        if self._options.truncation_column:
            lines.append(
                "The deductibles move too, so the model is of claims from "
                f"{self._widest:.4g} times their deductibles up."
            )
        return lines

    def _growth_lines(self) -> list[str]:
        claims = self.claims
        if claims.years is None or claims.band_tops is not None or not np.ptp(claims.years):
            return []
        t, logs = claims.years - claims.years.mean(), np.log(claims.amounts)
        slope = t @ logs / (t @ t)
        if abs(slope) < max(_PLAIN_SCORE * logs.std() / (t @ t) ** 0.5, _PLAIN_RATE):
            return []
        return [
            f"The typical claim changes by {math.expm1(slope):+.1%} a year. --inflation or --index "
            "brings all to one year's money."
        ]
