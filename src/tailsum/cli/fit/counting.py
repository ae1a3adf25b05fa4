"""The count of the year to be modeled, with its record and its lines of text."""

from __future__ import annotations

import argparse
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.cli.fit.listing import Listing, by_year
from tailsum.core.checks import FitWarning, brief, warn, whole_number
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.fitting.result import Fit
from tailsum.modeling.frequency import Frequency
from tailsum.results.estimate import short


@dataclasses.dataclass(frozen=True)
class Counted:
    count: Count | None
    lines: list[str]
    frequency: Frequency | None = None
    record: dict[str, Any] | None = None
    #: Those of the lines that say which year the model is of.
    notes: Sequence[str] = ()


def counted(listing: Listing, options: argparse.Namespace) -> Counted:
    period, claims, year = listing.period, listing.claims, listing.year
    if period is None or claims.years is None:
        if options.rate is None:
            return Counted(
                None, ["The file has no dates, so no count was fitted; --rate gives one."]
            )
        return Counted(Poisson(options.rate), [f"Count: {Poisson(options.rate)!r}, as given"])
    years = period.years
    if year is not None:
        whole_number("--year", year, int(years[0]) - 50, int(years[-1]) + 50)
    counts = np.bincount(claims.years - years[0], claims.weights, years.size).astype(int)
    exposure = by_year("--exposure", options.exposure) if options.exposure else None
    if exposure and (missing := [own for own in years.tolist() if own not in exposure]):
        raise ValueError(f"--exposure has no number for {brief(missing)}; add each such year")
    exposure = exposure or dict.fromkeys(years.tolist(), 1.0)
    volumes = period.shares * [exposure[own] for own in years.tolist()]
    volume = options.volume or exposure.get(year or 0, exposure[int(years[-1])])
    frequency = Frequency.of(years, counts, volumes)
    count, test, chosen = frequency.count(volume, year), frequency.dispersion, frequency.chosen
    lines = [f"Claims in each year from {years[0]} to {years[-1]}: {' '.join(map(str, counts))}"]
    if np.any(volumes != 1):
        what = "Exposure observed" if options.exposure else "Share of each year observed"
        lines.append(f"{what}: {' '.join(map(short, volumes))}")
    trend, said = _trend(frequency, year, bool(listing.inflation))
    lines += said + [repr(fit).strip("<>") for fit in frequency.fits]
    reason = "one year"
    if test:
        reason = f"dispersion test: chi-squared {test.statistic:.4g}, p = {test.pvalue:.2g}"
    lines.append(f"Count chosen: {chosen.name}{' about the trend' * frequency.trends} ({reason})")
    each = f", for an exposure of {short(volume)}" if options.exposure or options.volume else ""
    lines.append(f"The model has {short(count.mean())} claims a year{each}.")
    record = {"years": years.tolist(), "counts": counts.tolist(), "volumes": volumes.tolist()}
    record |= {"fits": list(map(record_of, frequency.fits)), "trend": trend}
    record |= {"dispersion_test": test and test._asdict(), "chosen": chosen.name}
    record |= {"year": year, "volume": volume, "mean": float(count.mean())}
    return Counted(count, lines, frequency, record, [*said, lines[-1]])


def _trend(frequency: Frequency, year: int | None, inflated: bool) -> tuple[Any, list[str]]:
    unused = [f"The counts show no trend, so --year {year} leaves them as they are."]
    unused *= year is not None and not inflated
    if (trend := frequency.trend) is None:
        return None, unused
    rate = math.expm1(trend.slope)
    record = {"rate": rate, "stderr": (1 + rate) * trend.stderr, "pvalue": trend.pvalue}
    if not frequency.trends:
        return record | {"used": False}, unused
    said = f"the counts have a trend of {rate:+.1%} a year (p = {trend.pvalue:.2g})"
    level = f"that of {year}"
    if year is None:
        level = "that of any year of the period, picked at random"
        warn(
            f"{said}, and the model is of a past year; give --year {frequency.years[-1] + 1} for "
            "the next one, or --exposure if the book has changed in size",
            FitWarning,
        )
    return record | {"used": True}, [f"T{said[1:]}. The model's level is {level}."]


def record_of(fit: Fit) -> dict[str, Any]:
    """The record carries the fit's message, so a missing standard error needs no warning."""
    names = ("name", "params", "stderr", "loglik", "aic", "bic", "converged", "boundary", "message")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return {name: getattr(fit, name) for name in names}
