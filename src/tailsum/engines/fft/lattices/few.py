"""The years with a few claims that are all atoms, where those of every count are too many to list.

These years carry the total's largest jumps. The rest have so many small ones that a lattice takes
them for a density. With L(k) the totals of k claims, the years of up to j + k claims are also

    Σ P(N = i) L(i) for i ≤ k,  and  L(k) convolved with Σ P(N = k + i) L(i) for i ≤ j.

That convolution is far too long to list, but at one amount it takes only a search of one list for
each entry of the other.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import polynomial

from tailsum.distributions.count import Count
from tailsum.distributions.numerics.complex_math import expm1, times_log1p
from tailsum.distributions.numerics.ragged import members
from tailsum.engines.fft.lattices.claims import NEAR, LatticeClaims
from tailsum.engines.fft.lattices.steps import Steps
from tailsum.engines.fft.lattices.total import Total
from tailsum_backends import Array, Backend, host
from tailsum_backends.primitives import sums_from

# A chance is a product of up to so many factors, and a sum of many such.
_MOST_CLAIMS, _ROUNDING = 60, 1e-13


class Listing(NamedTuple):
    """Totals up to some end, and their chances; and the chance and the mean part of the rest."""

    totals: Array
    chances: Array
    beyond: float
    amount: float

    def times(self, weight: float) -> Listing:
        return Listing(self.totals, *(weight * figure for figure in self[1:]))


def _together(listings: list[Listing]) -> Listing:
    totals, chances, beyond, amount = zip(*listings, strict=True)
    order = np.argsort(every := np.concatenate(totals))
    return Listing(every[order], np.concatenate(chances)[order], sum(beyond), sum(amount))


def _listings(claims: LatticeClaims, end: float, most: int) -> Iterator[Listing]:
    """For 1, 2, ... claims, while they hold `most` totals in all. Atoms are added in order."""
    atoms, chances = claims.atoms, claims.chances / claims.positive
    above, parts = sums_from(np, chances), sums_from(np, chances * atoms)
    found, last, run = Listing(np.zeros(1), np.ones(1), 0.0, 0.0), np.zeros(1, np.intp), np.zeros(1)
    for count in range(1, _MOST_CLAIMS + 1):
        totals, masses, beyond, amount = found
        stop = np.searchsorted(atoms, end - totals, side="right")
        choices = np.maximum(stop - last, 0)
        if (most := most - int(choices.sum())) < 0 and count > 1:
            return
        passing = masses * above[stop]
        amount = amount * above[0] + beyond * parts[0] + passing @ totals + masses @ parts[stop]
        parent, later = members(choices)
        last, run = last[parent] + later, np.where(later == 0, run[parent] + 1, 1.0)
        # The multinomial coefficient grows by the number of claims, over the copies of the last.
        masses = masses[parent] * chances[last] * (count / run)
        found = Listing(
            totals[parent] + atoms[last], masses, beyond * above[0] + passing.sum(), amount
        )
        yield found


def _masses(total: Total, most: int) -> Array:
    """The chances of up to so many positive claims."""
    count: Count = total.counts[0]
    if (positive := total.claims[0].positive) < 1:
        count = count.with_share_kept(np.asarray(positive))
    return count.pmf_at(np.arange(most + 1.0))


def _noise(_: Array, height: Array) -> Array:
    return _ROUNDING * np.abs(height)


def _steps(listings: list[Listing], masses: Array, end: float) -> Steps:
    nothing = Listing(np.zeros(1), np.zeros(1), 0.0, 0.0)
    each = [own.times(masses[k]) for k, own in enumerate(listings[1:], 2)]
    points, chances, beyond, amount = _together([nothing, *each])
    survival = sums_from(np, chances)[1:] + beyond
    last = max(amount - beyond * points[-1], 0.0)
    stop_loss = sums_from(np, survival[:-1] * np.diff(points)) + last
    return Steps(points, survival, stop_loss, _noise, most=len(listings))


def few_steps(total: Total, end: float, most: int, least_chance: float) -> Steps | None:
    """For a total of one part: the years of as many claims as `most` totals can list."""
    masses = _masses(total, _MOST_CLAIMS)
    listings = list(_listings(total.claims[0], end, most))
    if masses[2 : len(listings) + 1].sum() <= least_chance:
        return None
    return _steps(listings, masses, end)


class _ManyClaims:
    """As much of a count as a lattice asks for. Its years of few positive claims have none."""

    bound_to, xp = host, np

    def __init__(self, total: Total, most: int) -> None:
        self._count, self._positive = total.counts[0], total.claims[0].positive
        self._masses = _masses(total, most)

    def on(self, _: Backend) -> _ManyClaims:
        return self

    def log_pgf(self, change: Array) -> Array:
        step, few = change / self._positive, np.zeros_like(change)
        z = 1 + step
        for tail in sums_from(np, self._masses)[-2:0:-1]:
            few *= z
            few += tail
        return times_log1p(np, 1.0, expm1(np, self._count.log_pgf(change)) - step * few)

    def log_slope(self, change: Array) -> Array:
        terms = polynomial.polyder(self._masses) / self._positive
        few = polynomial.polyval(1 + change / self._positive, terms)
        return np.log(np.maximum(np.exp(self._count.log_slope(change)) - few, 0.0))


def with_many_claims(total: Total, most: int) -> Total:
    """For a lattice on the host: a total of one part, less its years of up to so many claims."""
    other = copy.copy(total)
    other.backend, other.counts = host, [cast(Count, _ManyClaims(total, most))]
    other.singles = np.zeros(1)
    return other


@dataclasses.dataclass(frozen=True, eq=False)
class Pairs:
    """Like `Steps`, for more claims. It costs time for each amount, and has no stop-loss."""

    most: int
    _listed: Steps
    _long: Listing
    _short: Listing
    _above: Array
    _known: dict[float, float] = dataclasses.field(default_factory=dict)
    lattice = None
    noise = staticmethod(_noise)

    @classmethod
    def of(cls, total: Total, end: float, longest: int, shortest: int) -> Pairs:
        """From a list of up to `longest` totals, and one of up to `shortest`."""
        listings = list(_listings(total.claims[0], end, longest))
        sizes = np.cumsum([own.totals.size for own in listings])
        k, j = len(listings), max(int(np.sum(sizes <= shortest)), 1)
        masses = _masses(total, k + j)
        short = _together([own.times(masses[k + i]) for i, own in enumerate(listings[:j], 1)])
        long = _together(listings[-1:])
        above = sums_from(np, long.chances) + long.beyond
        return cls(k + j, _steps(listings, masses, end), long, short, above)

    def _ranks(self, x: float) -> Array:
        """For each short total, how many long ones leave the sum at x or less."""
        rest = x * (1 + NEAR / 4) - self._short.totals[::-1]
        return np.searchsorted(self._long.totals, rest, side="right")[::-1]

    def survival(self, x: Array) -> Array:
        for amount in x.ravel():
            if amount not in self._known:
                paired = self._short.chances @ self._above[self._ranks(amount)]
                self._known[amount] = paired + self._short.beyond * self._above[0]
        paired = np.reshape([self._known[amount] for amount in x.ravel()], x.shape)
        return paired + self._listed.survival(x)

    def between(self, low: float, high: float, most: float = math.inf) -> Array | None:
        """The totals in this range, which includes its top; None if there are over `most`."""
        first = self._ranks(low)
        if (counts := self._ranks(high) - first).sum() > most:
            return None
        short, later = members(counts)
        long = first[short] + later
        points = self._listed.points
        listed = points[slice(*np.searchsorted(points, [low, high], side="right"))]
        return np.append(self._short.totals[short] + self._long.totals[long], listed)
