"""Claims inflation: its estimate, and claims in the money of one year."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import FitWarning, brief, finite_number, warn, whole_number
from tailsum.core.labels import by_label
from tailsum.core.progress import watched
from tailsum.distributions.severities.light_tailed import Lognormal
from tailsum.distributions.severities.power_tailed import Burr
from tailsum.distributions.severity import Severity
from tailsum.fitting.counts import calendar_years
from tailsum.fitting.data.observations import as_amounts, by_row
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Interval
from tailsum.fitting.selection import rank_fits
from tailsum.fitting.severities import fit
from tailsum.modeling.choosing import NEAR_AIC
from tailsum_backends import Array

_FAMILIES_TRIED = 4
# With a standard error above this, a year's inflation is as good as unknown.
_VAGUE = 0.05


class AsIf(NamedTuple):
    """Claims and their truncation points in the money of one year, and each row's factor."""

    amounts: Array
    truncation: Array | None
    factors: Array


def as_if(
    data: Any,
    years: Any,
    to: int,
    *,
    rate: float | None = None,
    index: Mapping[int, float] | None = None,
    truncation: Any = None,
) -> AsIf:
    """Bring claims to the money of one year, by a rate of inflation or by an index.

    A reporting threshold that stayed at one amount was higher in the early years, in today's
    money. So the truncation moves with each claim, and counts of different years can be compared
    only above the largest of the moved truncation points.

    Parameters
    ----------
    data : array
        The amount of each claim.
    years : array
        The date or the year of each claim.
    to : int
        The year whose money is wanted.
    rate : float, optional
        The inflation of each year, such as 0.03.
    index : dict or pandas Series, optional
        In place of a rate, the level of prices in each year, with `to` among them.
    truncation : float or array, optional
        The amount below which claims were not recorded, in the money of their own years.

    Returns
    -------
    AsIf
        A named tuple of the moved `amounts` and `truncation`, and the `factors` that moved them.

    Examples
    --------
    >>> moved = ts.as_if([100, 100], [2022, 2023], 2024, rate=0.1, truncation=50)
    >>> moved.amounts.round(2).tolist(), moved.truncation.round(2).tolist()
    ([121.0, 110.0], [60.5, 55.0])
    """
    data, years, truncation = by_label(data=data, years=years, truncation=truncation)
    amounts = as_amounts("data", data)
    own = factors(by_row("years", calendar_years("years", years), amounts.size), to, rate, index)
    moved = None if truncation is None else by_row("truncation", truncation, own.size) * own
    return AsIf(amounts * own, moved, own)


def factors(years: Array, to: int, rate: float | None, index: Mapping[int, float] | None) -> Array:
    to = whole_number("to", to, 1, 9999)
    if (rate is None) == (index is None):
        raise ValueError("give one of rate and index, such as rate=0.03")
    if index is None:
        if not -1 < (rate := finite_number("rate", rate)) < 1:
            raise ValueError(f"the rate of inflation must be a share, such as 0.03, got {rate:g}")
        if max(abs(math.log1p(rate)), 0.3) * np.abs(to - years).max() > 100:
            raise ValueError(
                f"{to} is too far from the claims' years; they run from {years.min():.0f} to "
                f"{years.max():.0f}, so write both in full"
            )
        return (1 + rate) ** (to - years)
    if not hasattr(index, "items"):
        raise TypeError(f"index must be like {{2023: 100, 2024: 104}}, got {brief(index)}")
    given, wanted = (
        dict(index.items()),
        np.flatnonzero(np.bincount(np.append(years, to).astype(int))),
    )
    if missing := [year for year in wanted.tolist() if year not in given]:
        raise ValueError(f"the index has no level for {brief(missing)}; add each such year")
    levels = np.zeros(wanted[-1] + 1)
    for year in wanted.tolist():
        levels[year] = finite_number(f"the index of {year}", given[year])
        if not levels[year] > 0:
            raise ValueError(f"the index of {year} must be positive, got {levels[year]:g}")
    return levels[to] / levels[years.astype(int)]


@watched("fitting inflation")
def claims_inflation(
    data: Any,
    years: Any,
    truncation: Any = None,
    censored: Any = None,
    *,
    family: type[Severity] | None = None,
    level: float = 0.95,
) -> Interval:
    """Estimate the yearly rate at which claims grow, with a confidence interval.

    It is a regression of the severity's scale on the year. Above a fixed threshold the mean claim
    hardly grows, so give the `truncation`. Above a high one, inflation shows mostly in the number
    of claims, and a warning says if the amounts leave it open.

    Parameters
    ----------
    data : array
        The amount of each claim.
    years : array
        The date or the year of each claim.
    truncation, censored : optional
        As for `fit`, in the money of each claim's own year.
    family : class, optional
        The severity. By default it is the best by AIC of the likeliest few.
    level : float
        The confidence level of the interval.

    Returns
    -------
    Interval
        The rate as `value`, and the ends of its interval as `low` and `high`.

    Examples
    --------
    >>> first = ts.Lognormal(7, 1).quantile(np.arange(0.5, 500) / 500)
    >>> claims, years = np.append(first, 1.05**5 * first), np.repeat([2019, 2024], 500)
    >>> round(ts.claims_inflation(claims, years).value, 3)
    0.05
    """
    found = inflation_fit(data, years, family, truncation=truncation, censored=censored)
    return Interval(*np.expm1(found.interval("year", level)).tolist())


def inflation_fit(data: Any, years: Any, family: type[Severity] | None, **rows: Any) -> Regression:
    """A regression whose coefficient is named "year". `rows` are further arguments of `fit`."""
    data, years, *values = by_label(data=data, years=years, **rows)
    rows, years = dict(zip(rows, values, strict=True)), calendar_years("years", years)
    if years.min() == years.max():
        raise ValueError(f"inflation needs claims of several years, and all are of {years[0]:.0f}")
    covariates = {"year": years - years.max()}
    if family is not None:
        fits = [fit(family, data, covariates=covariates, **rows)]
    else:
        fits = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # only sound fits are kept
            # A Burr can mimic a sharp edge, and then reads inflation off a few small claims.
            best = [type(own.distribution) for own in rank_fits(data, **rows) if not own.message]
            best = [own for own in best if own is not Burr]
            tried: list[type[Severity]] = [*best[:_FAMILIES_TRIED], Lognormal]
            for own in dict.fromkeys(tried):
                with contextlib.suppress(TypeError, ValueError):  # it has no scale
                    fits.append(fit(own, data, covariates=covariates, **rows))
    if not (sound := [own for own in fits if not own.message]):
        raise ValueError("these claims do not show their inflation; give a rate or an index")
    found = min(sound, key=lambda own: own.aic)
    near = (own for own in sound if own.aic < found.aic + NEAR_AIC)
    other = max(near, key=lambda own: abs(own.params["year"] - found.params["year"]))
    if abs(other.params["year"] - found.params["year"]) > 2 * found.stderr["year"]:
        rates = " and ".join(f"{math.expm1(own.params['year']):.1%}" for own in (found, other))
        warn(
            f"families that fit almost equally give inflation of {rates} a year, so it is less "
            "sure than its interval shows; a known rate or an index is safer",
            FitWarning,
        )
    elif found.stderr["year"] > _VAGUE:
        warn(
            f"the claims leave their inflation open, with a standard error of "
            f"{found.stderr['year']:.0%} a year; a known rate or an index is safer",
            FitWarning,
        )
    return found
