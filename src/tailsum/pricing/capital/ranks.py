"""Shares of the quantile, and of a distortion's premium, from the years sorted into bins.

One pass adds up each line in each bin of the total, by replicate. A line's share of the quantile is
read off a straight line through the bins around it. Its share of a premium weighs each bin by the
distortion of the bin's chance. Errors come from leaving out one replicate at a time.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from tailsum.core.checks import move
from tailsum.engines.simulation.runs import Block
from tailsum.engines.simulation.weighted import REPLICATES, TIE, Figure, WeightedYears, error_of
from tailsum.pricing.distortions import Distortion
from tailsum.results.years import Years
from tailsum_backends import Array, host

# The years that stand for those on the quantile have this share of the tail's chance on each side.
_NEAR, _NEAR_BINS = 0.3, 4
# An atom at the quantile speaks for itself if it has this share of them.
_ATOM = 0.05
# A distortion's bins are this far apart in log odds, within which its slope hardly changes.
_ODDS_STEP = 0.04
_MOST_VALUES = 2**25


class Binned:
    def __init__(self, years: Years | WeightedYears, lines: int, chances: Array) -> None:
        """With an edge at the amount that each of these chances lies above."""
        chances = np.unique(chances)
        amounts = move(years.isf(chances), host)
        self._amounts = dict(zip(chances.tolist(), amounts, strict=True))
        # Each such amount has a thin bin of its own, since it may be an atom.
        amounts = amounts[np.isfinite(amounts)]
        self._edges = np.unique(
            [amounts + side * (TIE * np.abs(amounts) + 1e-300) for side in (-1, 1)]
        )
        if REPLICATES * self._edges.size * lines > _MOST_VALUES:
            raise ValueError(
                f"{lines:,} lines are too many for so many levels or for a distortion; "
                "group them into portfolios"
            )
        if isinstance(years, WeightedYears):
            sums = np.zeros((lines + 1, REPLICATES, self._edges.size + 1))
            for i, own, weights in years.again():
                sums[:, i] += _by_bin(self._edges, np.array(own), weights, 0, 1)[:, 0]
        else:
            sums = years.run.total(_of_block, self._edges, years.run.row_of(years.model))
        #: By replicate that is left out, and then with none: the chances, and each line's sums.
        whole = sums.sum(axis=1, keepdims=True)
        both = np.concatenate([(whole - sums) * REPLICATES / (REPLICATES - 1), whole], axis=1)
        self._chances, self._sums = both[0] / len(years), both[1:] / len(years)

    def at_quantile(self, chance: float, amount: float, doubt: float) -> Figure:
        ends = near(np.array([chance]))[[-1, 0]]
        low, high, own = np.searchsorted(
            self._edges, [*(self._amounts[x] for x in ends), self._amounts[chance]]
        )
        chances, sums = self._chances[:, low : high + 1], self._sums[:, :, low : high + 1]
        if (self._chances[:, own] > _ATOM * chances.sum(axis=1)).all() and doubt <= 1e-4 * abs(
            amount
        ):
            chances, sums = self._chances[:, own : own + 1], self._sums[:, :, own : own + 1]
        mass = chances.sum(axis=1)
        means, totals = (
            sums.sum(axis=2) / mass,
            sums.sum(axis=0) / np.where(chances > 0, chances, 1.0),
        )
        gaps = totals - (center := means.sum(axis=0))[:, None]
        spread = np.sum(chances * gaps**2, axis=1)
        slopes = np.sum((sums - means[:, :, None] * chances) * gaps, axis=2) / spread
        # Years that all have one total show no slope, and a share of that total stands in.
        shares = np.nan_to_num(np.abs(means) / np.abs(means).sum(axis=0))
        slopes = np.where(spread > mass * (1e3 * TIE * center) ** 2, slopes, shares)
        value, error = _jackknife(means + slopes * (amount - center))
        return Figure(
            value,
            np.nan_to_num(error + np.abs(slopes[:, -1]) * doubt, nan=math.inf, posinf=math.inf),
        )

    def under(self, distortion: Distortion) -> Figure:
        """Each line's share, and last the total's premium."""
        above = np.minimum(np.cumsum(self._chances[:, ::-1], axis=1)[:, ::-1], 1.0)
        # Weighted years add up to 1 only on average, and the lowest of them make up the rest.
        above[above >= above[:, :1]] = 1.0
        weights = -np.diff(distortion.distort(above), append=0.0)
        shares = np.sum(
            self._sums * weights / np.where(self._chances > 0, self._chances, 1.0), axis=2
        )
        return _jackknife(np.vstack([shares, shares.sum(axis=0)]))


def near(chances: Array) -> Array:
    """Those of the edges around each of these, in rising order along the last axis."""
    steps = _NEAR * np.arange(-_NEAR_BINS, _NEAR_BINS + 1) / _NEAR_BINS
    return (chances[:, None] + np.minimum(chances, 1 - chances)[:, None] * steps).ravel()


def spanning(least: float, corners: list[float]) -> Array:
    """Those of the edges for a distortion, down to the least chance that the years can show."""
    odds = np.exp(
        np.append(np.arange(math.log(least), -12, 4 * _ODDS_STEP), np.arange(-12, 7, _ODDS_STEP))
    )
    return np.append(odds / (1 + odds), corners)


def _jackknife(figures: Array) -> Figure:
    return Figure(figures[:, -1], (REPLICATES - 1) * error_of(figures[:, :-1].T))


def _by_bin(edges: Array, lines: Array, weights: Array, groups: Array, count: int) -> Array:
    size = edges.size + 1
    index = np.searchsorted(edges, functools.reduce(np.add, lines)) + size * groups
    sums = [
        np.bincount(index, own * weights, count * size) for own in (np.ones(index.size), *lines)
    ]
    return np.reshape(sums, (-1, count, size))


def _of_block(block: Block, edges: Array, row: int) -> Array:
    drawer = block.task.drawer

    def of_chunk(first: int, size: int) -> Array:
        lines = drawer.backend.to_numpy(drawer.lines(first, size, row))
        return _by_bin(edges, lines, 1.0, np.arange(first, first + size) % REPLICATES, REPLICATES)

    return sum(block.task.chunks.map(of_chunk, block.first, block.size))
