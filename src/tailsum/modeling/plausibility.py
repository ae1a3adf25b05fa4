"""Whether a model could have given the claims, in the ways that matter for a year's total."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import FixedCount
from tailsum.distributions.severity import Severity
from tailsum.engines.fft.amounts import Amounts
from tailsum.extremes.peaks import TailFit
from tailsum.fitting.data.observations import at_log_sf, log_sf
from tailsum.fitting.result import Fit
from tailsum.modeling.frequency import Frequency
from tailsum.models.compound import Compound
from tailsum.models.ramps import Ramp
from tailsum.results.estimate import short
from tailsum_backends import Array, host

#: A figure is extreme beyond this chance on either side, shared among the like figures tried.
LEAST_CHANCE = 0.005
# The many small claims can lead a plain family to an infinite mean, which is too grave a thing to
# accept on thin support.
_LEAST_IF_ENDLESS = 0.05
_RARE_YEAR, _RARE_PERIOD = 0.01, 0.1
_RANKS = np.array([2, 3, 5, 10, 20, 50, 100])
_SLICES, _GOLDEN = 200, (5**0.5 - 1) / 2


class Check(NamedTuple):
    what: str
    observed: float
    #: The model's chance of a figure as far out on that side.
    chance: float
    too_high: bool
    #: The least chance that passes.
    least: float

    @property
    def margin(self) -> float:
        """1 or more if it passes."""
        return self.chance / self.least

    def __str__(self) -> str:
        chance = f"{self.chance:.2g}" if self.chance > 1e-9 else "under 1e-9"
        side = "high" if self.too_high else "low"
        return f"{self.what} is {short(self.observed)}, and one as {side} has a chance of {chance}"


class Verdict(NamedTuple):
    fit: Fit
    checks: list[Check]
    #: The least chance that it gives to exceeding a year's total, among so many years.
    worst_year: float = 1.0
    years: int = 1

    @property
    def worst(self) -> Check:
        return min(self.checks, key=lambda check: check.margin)

    @property
    def passed(self) -> bool:
        return self.worst.margin >= 1

    @property
    def is_safe(self) -> bool:
        """Whether it passes, and no year that was seen is among the very worst that it expects."""
        return self.passed and self.worst_year > min(_RARE_YEAR, _RARE_PERIOD / self.years)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Rows of `weights` claims, each from its amount to its top, which is the same if exact."""

    amounts: Array
    tops: Array
    weights: Array
    years: Array | None
    frequency: Frequency | None

    def verdict(self, fit: Fit) -> Verdict:
        with np.errstate(all="ignore"):
            law, whole = fit.observed.on(host), fit.distribution.on(host)
            means, largest, counts = self._filled_in(whole)
            size, total = float(self.weights.sum()), float(means @ self.weights)
            checks = list(_largest(law, size, largest, counts))
            chances = _chances(FixedCount(size), law, total)
            mean = _check("the mean claim", total / size, *chances)
            if not (mean.too_high or isinstance(fit, TailFit) or law.has_moment(1)):
                mean = mean._replace(least=_LEAST_IF_ENDLESS)
            checks.append(mean)
            if self.frequency is None or self.years is None:
                return Verdict(fit, checks)
            years = _years(law, self.frequency, self.years, means * self.weights)
        checks.append(min(years, key=lambda check: check.chance))
        worst = min((check.chance for check in years if check.too_high), default=1.0)
        return Verdict(fit, checks, worst, self.frequency.years.size)

    @functools.cached_property
    def _largest_exact(self) -> Array:
        rows = np.flatnonzero(self.tops == self.amounts)
        few = rows.size <= _RANKS[-1]
        return rows if few else rows[np.argpartition(-self.amounts[rows], _RANKS[-1])[: _RANKS[-1]]]

    def _filled_in(self, law: Severity) -> tuple[Array, Array, Array]:
        """Each row's mean; and the largest claims, with their numbers.

        Claims that are known only by a range are spread over it as the law would spread them.
        """
        rows, exact = np.flatnonzero(self.tops != self.amounts), self._largest_exact
        if not rows.size:
            return self.amounts, self.amounts[exact], self.weights[exact]
        ranges, group = np.unique(
            self.amounts[rows] + 1j * np.minimum(self.tops[rows], 1e308), return_inverse=True
        )
        sizes = np.bincount(group, self.weights[rows])
        # Ranks from each range's top, one by one at first and then in ever larger slices.
        slices = int(min(_SLICES, 4 * sizes.max(), 1 + 2e6 // sizes.size))
        edges = np.round(sizes[:, None] ** np.linspace(1, 0, slices)[::-1])
        edges[:, -1] = sizes
        counts = np.diff(edges, prepend=0)
        # Many lone claims, each at the middle of its own range, would have no extremes among them.
        within = np.where(counts == 1, (0.5 + _GOLDEN * np.arange(sizes.size)[:, None]) % 1, 0.5)
        held, places = counts > 0, (edges - counts * within) / sizes[:, None]
        low, high = (log_sf(law, end)[:, None] for end in (ranges.real, ranges.imag))
        logs = low + np.log(places + (1 - places) * np.exp(np.nan_to_num(high - low, nan=0.0)))
        amounts = np.repeat(ranges.real[:, None], slices, axis=1)
        known = held & np.isfinite(logs)
        amounts[known] = at_log_sf(law, logs[known])
        means = self.amounts.copy()
        means[rows] = (np.sum(amounts * counts, axis=1) / sizes)[group]
        largest = np.append(self.amounts[exact], amounts[held])
        return means, largest, np.append(self.weights[exact], counts[held])


def _years(law: Severity, frequency: Frequency, dates: Array, amounts: Array) -> list[Check]:
    """Those of the years that are likeliest to be extreme."""
    years, unit = frequency.years, frequency.chosen.distribution
    totals = np.bincount(dates - years[0], amounts, years.size)
    volumes = frequency.volumes * frequency.level(years)
    order = np.argsort((totals - totals.sum() * volumes / volumes.sum()) / np.sqrt(volumes))
    # Years of one volume are in order of their chances, and others nearly so.
    few = 1 if np.ptp(volumes) == 0 else 3
    return [
        _check(
            f"the total of {years[i]}",
            totals[i],
            *_chances(unit.scaled(volumes[i]), law, totals[i]),
            years.size,
        )
        for i in sorted({*order[:few], *order[-few:]})
    ]


def _check(what: str, observed: float, below: float, above: float, among: int = 1) -> Check:
    chance, too_high = float(min(below, above)), bool(above < below)
    return Check(what, float(observed), chance, too_high, LEAST_CHANCE / among)


def _chances(count: Count, law: Severity, total: float) -> tuple[float, float]:
    """Of a total that is at most this, and of one that is at least this. Errors count for it."""
    amounts = Amounts(Compound(count, law.unbound()).on(host), 1e-2, Ramp())
    above, error = amounts.survival(total)
    return 1 - float(above) + error, float(above) + error if total else 1.0


def _largest(law: Severity, size: float, amounts: Array, counts: Array) -> Iterator[Check]:
    order = np.argsort(-amounts)
    reached = np.cumsum(counts[order])

    def check(k: int, what: str, among: int) -> Check:
        x = np.asarray(amounts[order[np.searchsorted(reached, k - 0.5)]])
        beyond = law.sf_at(x)
        below = special.betaincc(k, size - k + 1, beyond)
        above = special.betainc(k, size - k + 1, min(beyond + law.pmf_at(x), 1.0))
        return _check(what, float(x), float(below), float(above), among)

    yield check(1, "the largest claim", 1)
    if ranks := _RANKS[size / 2 >= _RANKS].tolist():
        names = (f"the {k}{ {2: 'nd', 3: 'rd'}.get(k, 'th') } largest claim" for k in ranks)
        checks = (check(k, name, len(ranks)) for k, name in zip(ranks, names, strict=True))
        yield min(checks, key=lambda own: own.chance)
