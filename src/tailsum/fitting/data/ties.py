"""Claims that share an amount: heaps at policy limits, zeros and rounding."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.core.checks import FitWarning, warn
from tailsum.fitting.data.observations import Observations
from tailsum_backends import Array

# A heap holds this many times as many claims as the amounts beside it: the median of so many
# on each side.
_HEAP_RATIO, _NEIGHBORS = 3, 3
# Below the top there are many amounts to tie by luck, so there a heap must be this unlikely, given
# the ties at so many amounts on each side.
_HEAP_CHANCE, _WIDER = 1e-4, 5
# Nor is it a heap if a quarter of so many scattered amounts on each side have half as many.
_WIDEST = 20
# A tie of so few claims never matters, however small the sample.
_FEW = 4
# Into how many parts the claims at one amount are cut, to spread them over their cell.
_PARTS = 8
# How far from a whole number of steps an amount may be, in steps, and still be on the lattice.
_OFF_LATTICE = 1e-4
#: Every message about ties has these words.
TIED = "claims are tied at"
_CENSOR_THEM = "mark them as censored (censored= in Python, or --censored-column)"


class Tie(NamedTuple):
    amount: float
    claims: float

    def __str__(self) -> str:
        return f"{self.claims:,.0f} {TIED} {self.amount:.10g}"


@dataclasses.dataclass(frozen=True)
class Ties:
    """The different exact `amounts` in order, and how many claims are at each.

    Those below `floor` have no part in the estimate, and only show what count is usual.
    """

    amounts: Array
    counts: Array
    floor: float = -math.inf

    @classmethod
    def of(cls, seen: Observations) -> Ties:
        """Weights that are not whole numbers are no counts of claims, so rows are counted then."""
        exact = seen.exact
        x = seen.amounts[exact]
        first = np.flatnonzero(np.diff(x, prepend=-np.inf))
        weights = np.ones(x.size) if np.any(seen.weights % 1) else seen.weights[exact]
        return cls(x[first], np.add.reduceat(weights, first))

    def among(self, which: Array | slice) -> Ties:
        return Ties(self.amounts[which], self.counts[which])

    def at(self, index: int | np.integer) -> Tie:
        return Tie(float(self.amounts[index]), float(self.counts[index]))

    @property
    def _used(self) -> Array:
        return np.where(self.amounts >= self.floor, self.counts, 0)

    @property
    def largest(self) -> Tie:
        return self.at(np.argmax(self._used))

    def _beside(self, index: int) -> float:
        """The usual count near an amount; infinite if there are too few amounts to tell."""
        before = self.counts[max(index - _NEIGHBORS, 0) : index]
        near = np.append(before, self.counts[index + 1 : index + 1 + _NEIGHBORS])
        return float(np.median(near)) if near.size >= _NEIGHBORS else math.inf

    def _is_common(self, index: int) -> bool:
        """Whether scattered amounts nearby tie about as much, as weighted or repeated rows do."""
        near = slice(max(index - _WIDEST, 0), index + _WIDEST + 1)
        gaps, counts = np.diff(self.amounts[near]), self.counts[near]
        # On a lattice, counts only follow the density.
        if np.median(gaps) < (1 + _OFF_LATTICE) * gaps.min():
            return False
        return bool(self.counts[index] <= 2 * np.quantile(counts, 0.75, method="lower"))

    @property
    def limit(self) -> Tie | None:
        """A heap at the largest amount. However small, it hides the far tail."""
        last = self.amounts.size - 1
        heaped = last > 0 and self.counts[last] >= _HEAP_RATIO * self._beside(last)
        return self.at(last) if heaped and not self._is_common(last) else None

    @property
    def _material(self) -> Array:
        """Where enough claims tie to matter: c of n move an estimate by about c/√n errors."""
        least = max(math.sqrt(self._used.sum()) / 2, _FEW)
        return np.flatnonzero(self._used > least)

    @property
    def matter(self) -> bool:
        return bool(self._material.size)

    @property
    def heap(self) -> Tie | None:
        """The largest tie that matters and that stands out from the amounts beside it."""
        for index in sorted(self._material, key=lambda i: -self.counts[i]):
            # Rounded counts can fall steeply, so it must stand out from one next to it as well.
            nearest = self.counts[max(index - 1, 0) : index + 2].min()
            usual = max(self._beside(index), nearest)
            # The heap itself, and one more that may be near, are no part of the usual ties.
            around = np.sort(self.counts[max(index - _WIDER, 0) : index + _WIDER + 1])[:-2]
            luck = (np.sum(around - 1) + 0.5) / max(around.size, 1)
            count = self.counts[index]
            unlikely = special.pdtrc(count - 2, luck) < _HEAP_CHANCE
            if count >= _HEAP_RATIO * usual and unlikely and not self._is_common(index):
                return self.at(index)
        return None

    @property
    def step(self) -> float | None:
        """What the amounts were rounded to, if some tie and all lie on one lattice."""
        if self.amounts.size < 3 or self.counts.max() < 2:
            return None
        span = self.amounts[-1] - self.amounts[0]
        step = span / np.round(span / np.diff(self.amounts).min())
        places = (self.amounts - self.amounts[0]) / step
        return float(step) if np.abs(places - np.round(places)).max() < _OFF_LATTICE else None

    @property
    def cells(self) -> Array:
        """For each amount, the width of the widest cell that could have been rounded to it."""
        gaps = np.diff(self.amounts, prepend=-np.inf, append=np.inf)
        return np.minimum(np.minimum(gaps[:-1], gaps[1:]), np.abs(self.amounts))


def unrounded(seen: Observations) -> Observations:
    """The claims as they might have been before rounding: each tie spread over its cell."""
    ties, exact = Ties.of(seen), seen.rows(seen.exact)
    index: Array = np.searchsorted(ties.amounts, exact.amounts)
    tied = ties.counts[index] > 1
    # One row for each tied amount and truncation point, so that the parts stay few.
    start, end = (
        np.unique(at[tied], return_inverse=True)[1] for at in (exact.truncation, exact.ceiling)
    )
    window = np.unique(start * start.size + end, return_inverse=True)[1]
    _, first, pair = np.unique(
        index[tied] * window.size + window, return_index=True, return_inverse=True
    )
    place, truncation, ceiling = (
        at[tied][first] for at in (index, exact.truncation, exact.ceiling)
    )
    x, half = ties.amounts[place], ties.cells[place] / 2
    low, high = np.maximum(x - half, truncation), np.minimum(x + half, ceiling)
    parts = Observations(
        (low[:, None] + np.outer(high - low, np.arange(0.5, _PARTS) / _PARTS)).ravel(),
        np.repeat(truncation, _PARTS),
        np.zeros(_PARTS * x.size, bool),
        np.repeat(np.bincount(pair, exact.weights[tied]) / _PARTS, _PARTS),
        np.repeat(ceiling, _PARTS),
    )
    return Observations.joined(parts, exact.rows(~tied), seen.rows(~seen.exact))


def censored_at_limit(seen: Observations) -> tuple[Observations, Tie | None]:
    """The claims with a heap at the largest amount marked as censored, and that heap."""
    if (limit := Ties.of(seen).limit) is None:
        return seen, None
    marked = seen.censored | (seen.exact & (seen.amounts == limit.amount))
    return dataclasses.replace(seen, censored=marked), limit


def say_censored(limit: Tie | None) -> None:
    if limit is not None:
        warn(
            f"{limit}, the largest amount, so they were taken as censored by a policy limit; the "
            "result is for claims with no limit, which ts.Layer(..., limit=) puts back",
            FitWarning,
        )


def say_heaps(ties: Ties) -> bool:
    """Warn of a heap that a law with a density cannot give, and tell whether there was one."""
    limit, heap = ties.limit, ties.heap
    if limit is not None:
        warn(
            f"{limit}, the largest amount, as at a policy limit; taken as exact, they make the "
            f"tail too light, so {_CENSOR_THEM}",
            FitWarning,
        )
    if heap is not None and heap != limit:
        warn(f"{heap}, a heap that may bias the result; {remedy(heap)}", FitWarning)
    return bool(limit or heap)


def remedy(tie: Tie) -> str:
    if tie.amount == 0:
        return "give zeros their own chance with fit(..., zero_inflated=True), or leave them out"
    return (
        f"if that is a policy limit, {_CENSOR_THEM}; if it is a standard amount, fit the other "
        "claims and mix in ts.Fixed"
    )


def say_rounding(ties: Ties) -> None:
    warn(
        f"the amounts are rounded so coarsely ({ties.largest}) that the ties move the result by "
        "more than its standard error; use unrounded amounts, or only the larger claims, above a "
        "threshold halfway between two rounded amounts",
        FitWarning,
    )
