"""The count of a year, from counts that may have part years, exposure and a trend."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.counts.tabulated import CountMixture
from tailsum.fitting.counts import Test, dispersion_test, fitted_counts
from tailsum.fitting.result import Fit
from tailsum_backends import Array

_SIGNIFICANT = 0.05
# A mixture's time grows with its components, so neighboring years share one.
_MOST_LEVELS = 5
# No book's rate changes by more than this, in logs, over its whole period.
_STEEPEST = 20.0


class Trend(NamedTuple):
    """The rate grows by the factor exp(`slope`) a year, about the year `center`."""

    slope: float
    stderr: float
    center: float
    pvalue: float

    def at(self, years: Any) -> Array:
        return np.exp(self.slope * (years - self.center))


def trend_of(years: Array, counts: Array, volumes: Array) -> Trend | None:
    """A Poisson regression. Its test allows for counts that scatter more than a Poisson's."""
    if years.size < 3 or np.count_nonzero(counts) < 2:
        return None
    center = float(years @ counts / counts.sum())
    t, low, high = years - center, -_STEEPEST / np.ptp(years), _STEEPEST / np.ptp(years)
    for _ in range(60):  # the fitted claims have the same mean year as the observed ones
        slope = (low + high) / 2
        low, high = (low, slope) if t @ (volumes * np.exp(slope * t)) > 0 else (slope, high)
    means = (own := volumes * np.exp(slope * t)) * counts.sum() / own.sum()
    gain = 2 * special.xlogy(counts, means / volumes * volumes.sum() / counts.sum()).sum()
    free = years.size - 2
    scatter = float(np.sum((counts - means) ** 2 / means)) / free
    chances = (
        special.chdtrc(1, max(gain, 0)),
        special.fdtrc(1, free, max(gain, 0) / (scatter or 1e-300)),
    )
    return Trend(slope, math.sqrt(max(scatter, 1) / (means @ t**2)), center, float(max(chances)))


@dataclasses.dataclass(frozen=True)
class Frequency:
    years: Array
    counts: Array
    #: Each year's exposure, times the share of it that was observed.
    volumes: Array
    #: Whatever its significance.
    trend: Trend | None
    #: Poisson and negative binomial, for one unit of volume at the center of any trend.
    fits: list[Fit]
    dispersion: Test | None

    @classmethod
    def of(cls, years: Array, counts: Array, volumes: Array) -> Frequency:
        trend = trend_of(years, counts, volumes)
        made = cls(years, counts, volumes, trend, [], None)
        level, test = volumes * made.level(years), None
        families: list[type[Count]] = [Poisson, NegativeBinomial]
        del families[years.size :]  # one year shows no spread
        fits = [fitted_counts(family, counts.astype(float), level, "mle") for family in families]
        if years.size > 1:
            statistic = dispersion_test(counts, level).statistic
            test = Test(statistic, float(special.chdtrc(years.size - 1 - made.trends, statistic)))
        return dataclasses.replace(made, fits=fits, dispersion=test)

    @property
    def trends(self) -> bool:
        return self.trend is not None and self.trend.pvalue < _SIGNIFICANT

    def level(self, years: Any) -> Array:
        return self.trend.at(years) if self.trend and self.trends else np.ones(np.shape(years))

    @property
    def chosen(self) -> Fit:
        wide = self.dispersion and self.dispersion.pvalue < _SIGNIFICANT
        return self.fits[-1] if wide and not self.fits[-1].boundary else self.fits[0]

    def count(self, volume: float, year: int | None) -> Count:
        """That of one year. With a trend and no `year`, it is any of those seen, at random."""
        unit: Count = self.chosen.distribution
        if year is not None or not self.trends:
            return unit.scaled(volume * float(self.level(year or 0)))
        groups = np.array_split(np.arange(self.years.size), min(self.years.size, _MOST_LEVELS))
        spread = 1 / self.chosen.params.get("shape", np.inf)
        counts: list[Count] = []
        for rows in groups:
            # A trend is seldom straight, so each group keeps the level that it had.
            levels = self.level(self.years[rows])
            rate = self.counts[rows].sum() / self.volumes[rows].sum()
            mean = volume * (rate or self.chosen.params["rate"] * levels.mean())
            wider = spread + (1 + spread) * levels.var() / levels.mean() ** 2
            counts.append(NegativeBinomial(mean, 1 / wider) if wider else Poisson(mean))
        return CountMixture(counts, [rows.size / self.years.size for rows in groups])
