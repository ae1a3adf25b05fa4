"""A portfolio's tail to a tolerance, from scrambled Sobol points and importance sampling.

In four years of five, one line is picked, its chance s of a worse year is drawn evenly in log s,
and the copula gives the other lines from it. Below a thousandth of the tail's chance, s is even in
its square root, so that no year is both rare and heavy. A year's weight is one over the density of
that mixture. Errors come from independent replicates, each with its own scrambling.

A sample cannot show all of a heavy tail. So each line's own excess over a fixed amount c is taken
out of the total's excess, and its exact mean is put back. For lines that are never negative, what
is left of max(S − q, 0) is bounded.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum.distributions.distribution import Distribution
from tailsum.engines.choice import required_form
from tailsum.engines.fft import sides
from tailsum.engines.fft.amounts import Amounts
from tailsum.engines.simulation import lines_of, sources
from tailsum.engines.simulation.lines import LineDrawer, total
from tailsum.models.copulas.base import Given
from tailsum.models.portfolio import Portfolio
from tailsum.results.years import MISS
from tailsum_backends import Array, host
from tailsum_backends.variates import Variates, as_keys, as_levels

REPLICATES, _PLAIN = 16, 0.2
#: The work ends at this many years, or at this many times the lines.
MOST_YEARS, MOST_VALUES = 2**23, 2**28
_FIRST_YEARS, _TILE_VALUES, _BITS = 2**9, 2**19, 30
# The work stops when its error looks small, which favors errors that look smaller than they are.
_SCORE = 1.15 * float(special.stdtrit(REPLICATES - 1, 1 - MISS / 2))
_LEAST_CHANCE, _HUGE = 2.0**-64, 1e200
#: Another backend replays a year to within this, so one that near a quantile is on it.
TIE = 1e-12
# The years that stand for those on the quantile have this share of the tail's chance.
_NEAR = 0.15


After = Callable[[Sequence[Array]], list[Array]]


class Figure(NamedTuple):
    value: Array
    error: Array


@dataclasses.dataclass
class _Replicate:
    """Its years' totals and weights, and the weighted sum of the lines' excesses at each level."""

    points: Any
    totals: list[Array] = dataclasses.field(default_factory=list)
    weights: list[Array] = dataclasses.field(default_factory=list)
    excess: Array = 0.0


class WeightedYears:
    """For a portfolio on the host, and a vector of levels between 0 and 1."""

    def __init__(
        self, portfolio: Portfolio, levels: Array, seed: int, after: After | None = None
    ) -> None:
        """With `after`, the years are of what that makes of the lines, as a contract does."""
        self._after: After = after or list
        self._chances, self._seed = 1 - levels, seed
        self._range = self._chances.min() / 1000, min(40 * self._chances.max(), 0.5)
        self._lines = list(sources(portfolio).values())
        self._copula, self._variates = portfolio.copula, Variates(host)
        self._readers = LineDrawer(lines_of(portfolio), seed, host, False).readers
        self._tile = 2 ** max(int(math.log2(_TILE_VALUES / len(self._lines))), 4)
        self._replicates = [_Replicate(self._points(i)) for i in range(REPLICATES)]
        #: The number of years in each replicate.
        self._size = 0
        pilot = next(self._tiles(self._points(REPLICATES), min(self._tile, 2**12)))
        self._fixed = _thresholds(*pilot, self._chances)
        pairs = zip(self._lines, self._fixed.T, strict=True)
        each = [[_stop_loss(line, x) for x in own] for line, own in pairs]
        self._slopes = _far_slopes(after, len(self._lines))[:, None]
        known = np.where(self._slopes > 0, np.moveaxis(np.array(each), -1, 0), 0.0)
        self._known, self._known_error = self._slopes * known

    def __len__(self) -> int:
        return REPLICATES * self._size

    @property
    def most(self) -> int:
        return min(MOST_YEARS, 2 ** int(math.log2(MOST_VALUES / len(self._lines))))

    def _points(self, number: int) -> tuple[Any, np.random.Generator]:
        from scipy.stats import qmc  # which is slow to import

        scrambling, rest = np.random.default_rng([self._seed, number]).spawn(2)
        return qmc.Sobol(len(self._lines) + 4, bits=_BITS, rng=scrambling), rest

    def _tiles(self, points: Any, size: int) -> Iterator[tuple[list[Array], Array]]:
        """So many more years: each line's amounts, and the weights."""
        (least, most), count = self._range, len(self._lines)
        span = (logs := math.log(most / least)) + 2
        for _ in range(0, size, rows := min(size, self._tile, _FIRST_YEARS * 64)):
            pick, depth, *rest = points[0].random(rows).T + 2.0 ** -(_BITS + 1)
            base = as_keys(np, u := np.array(rest), 1 - u)
            keys = np.empty((count, rows))
            if (own := base[:, plain := pick < _PLAIN]).size:
                keys[:, plain] = self._copula.join(self._variates, own[0], own[1], own[2:])
            if (own := base[:, at := np.flatnonzero(~plain)]).size:
                line = ((pick[at] - _PLAIN) / (1 - _PLAIN) * count).astype(int)
                far = least * (span * (1 - depth[at]) / 2) ** 2
                chance = np.where(span * depth[at] < logs, most * np.exp(-span * depth[at]), far)
                given = Given(line, -np.maximum(chance, _LEAST_CHANCE), points[1])
                keys[:, at] = self._copula.join_given(
                    self._variates, own[0], own[1], own[2:], given
                )
                keys[line, at] = given.key
            above = as_levels(np, keys)[1]
            lifts = np.where(
                above <= most, 1 / (span * np.sqrt(above * np.maximum(above, least))), 0.0
            )
            amounts = [read(keys[i]) for i, read in enumerate(self._readers)]
            yield amounts, 1 / (_PLAIN + (1 - _PLAIN) * lifts.mean(axis=0))

    def double(self) -> None:
        """Sobol points are even only in powers of two."""
        more = self._size or _FIRST_YEARS
        for own in self._replicates:
            for amounts, weights in self._tiles(own.points, more):
                own.totals.append(total(self._after(amounts)))
                own.weights.append(weights)
                x = np.array(amounts)
                own.excess += (
                    self._slopes
                    * np.array([np.maximum(x - c[:, None], 0) @ weights for c in self._fixed]).T
                )
        self._size += more
        for own in self._replicates:
            own.totals, own.weights = [np.concatenate(own.totals)], [np.concatenate(own.weights)]
        columns = zip(*((*own.totals, *own.weights) for own in self._replicates), strict=True)
        totals, weights = map(np.concatenate, columns)
        self._tail = _Tail(totals, weights / len(self))

    def _each(self, term: Any, amounts: Array) -> Array:
        """By replicate and level, the weighted mean of a function of the total less an amount."""
        sums = [
            [term(own.totals[0] - x) @ own.weights[0] for x in amounts] for own in self._replicates
        ]
        return np.array(sums) / self._size

    def quantile(self) -> Figure:
        value = self._tail.least(self._chances)
        tie = TIE * np.abs(value)
        doubts = (error_of(self._each(lambda gap: gap > 0, value + side * tie)) for side in (-1, 1))
        below, above = (np.maximum(own, 1e-13) for own in doubts)
        low, high = self._tail.least(self._chances + below), self._tail.least(self._chances - above)
        return Figure(value, np.maximum(high - value, value - low))

    def _controls(self) -> Array:
        """By replicate, line and level: the exact mean of a line's excess, less the sample's."""
        return self._known - np.array([own.excess for own in self._replicates]) / self._size

    def tvar(self) -> Figure:
        start = self._tail.least(self._chances)
        excess = self._each(lambda gap: np.maximum(gap, 0), start) + self._controls().sum(axis=1)
        # Every year's excess is at least zero, so a mean below that is all error.
        value = start + np.maximum(excess.mean(axis=0), 0) / self._chances
        error = (error_of(excess) + self._known_error.sum(axis=0)) / self._chances
        return Figure(value, np.where(np.isfinite(value), error, 0.0))

    def again(self) -> Iterator[tuple[int, list[Array], Array]]:
        """The same years once more: a replicate's number, some of its lines, and their weights."""
        for i in range(REPLICATES):
            points, done = self._points(i), 0
            while done < self._size:
                for amounts, weights in self._tiles(points, more := done or _FIRST_YEARS):
                    yield i, self._after(amounts), weights
                done += more

    def isf(self, chances: Array) -> Array:
        return self._tail.least(chances)

    def allocation(self) -> Figure:
        """Euler's, by line and level. It draws the same years again."""
        start, chances = self._tail.least(self._chances), self._chances
        low, high = (self._tail.least(chances * (1 + side * _NEAR)) for side in (1, -1))
        sums = np.zeros((REPLICATES, 3, len(self._lines) + 1, start.size))
        for i, amounts, weights in self.again():
            x = np.array([*amounts, np.ones(weights.size)]) * weights
            gap, tie = total(amounts)[:, None] - start, TIE * np.abs(start)
            near = (gap >= low - start - tie) & (gap <= high - start + tie)
            sums[i] += [x @ own for own in (gap > tie, np.abs(gap) <= tie, near)]
        beyond, tied, near = np.moveaxis(sums / self._size, 1, 0)
        # The years on the quantile make up the rest of the tail's chance. Unless it is on an atom,
        # that rest is tiny, and those near it show how they would be shared.
        on_atom = tied[:, -1].mean(axis=0) > 1e-3 * chances
        edge = np.where(on_atom & np.all(tied[:, -1] > 0, axis=0), tied, near)
        pooled = edge.mean(axis=0)
        typical = pooled[:-1] / pooled[-1]
        slips = (edge[:, :-1] - typical * edge[:, -1:]) / pooled[-1]
        typical = typical + (start - typical.sum(axis=0)) / len(self._lines)
        rest = chances - beyond[:, -1:]
        each = beyond[:, :-1] + rest * typical + rest.mean(axis=0) * slips + self._controls()
        value = each.mean(axis=0) / chances
        error = (error_of(each) + self._known_error) / chances
        return Figure(value, np.where(np.isfinite(value), error, 0.0))


class _Tail:
    def __init__(self, totals: Array, chances: Array) -> None:
        order = np.argsort(-totals)
        self._totals, self._above = totals[order], np.cumsum(chances[order])

    def least(self, chances: Array) -> Array:
        """The least totals with no more than these chances above them."""
        place = np.minimum(np.searchsorted(self._above, chances, "right"), self._totals.size - 1)
        return np.where(chances > 0, self._totals[place], math.inf)


def _far_slopes(after: After | None, count: int) -> Array:
    """The share of one huge year of each line that is left."""
    if after is None:
        return np.ones(count)
    lines = np.arange(count)
    pieces = np.array_split(lines, 1 + count * count // _TILE_VALUES)
    slopes = (
        np.concatenate([total(after(_HUGE * (lines[:, None] == own))) for own in pieces]) / _HUGE
    )
    return np.where(slopes > 1e-12, slopes, 0.0)


def _thresholds(amounts: list[Array], weights: Array, chances: Array) -> Array:
    """By level and line: about where the line alone takes the total past its quantile."""
    weights, levels = weights / weights.sum(), np.append(chances, 0.5)
    alone = np.array([_Tail(x, weights).least(levels) for x in amounts]).T
    gains = np.minimum(alone[-1], 0)
    whole = _Tail(total(amounts), weights).least(chances)[:, None]
    return np.maximum(whole - gains.sum() + gains, alone[:-1])


def error_of(replicates: Array) -> Array:
    return _SCORE * replicates.std(axis=0, ddof=1) / math.sqrt(REPLICATES)


def _stop_loss(line: Any, x: float) -> tuple[float, float]:
    if not line.has_moment(1):
        return math.inf, 0.0
    if isinstance(line, Distribution):
        return (value := float(line.stop_loss(x))), line.precision * value
    form = required_form(line, "a portfolio's FFT")
    if not (ramp := form.year.layer(max(x, 0.0), math.inf)).bands:
        return max(-x, 0.0), 0.0
    value, error = sides.expected(Amounts(form.capped_total, 1e-6, ramp), ramp)
    return float(value) + max(-x, 0.0), error
