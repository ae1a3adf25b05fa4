"""The years of two claims or more in which every claim is an atom. Their totals are atoms too.

If atom i has the amount aᵢ and the chance pᵢ, a year with nᵢ copies of each, and n claims in all,
has the total Σ nᵢ aᵢ and the multinomial chance

    P(N = n) n! Π pᵢ^nᵢ/nᵢ!.

Up to m claims of k kinds make C(m + k, k) such years. They are listed if that is cheaper than an
FFT on the atoms' common unit, which is exact too.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tailsum.distributions.count import Count
from tailsum.distributions.numerics.ragged import members
from tailsum.engines.fft.lattices.claims import NEAR, LatticeClaims
from tailsum.engines.fft.lattices.lattice import BORDER, cap_in_cells, several_claims
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import (
    BEST_ACCURACY,
    CAP_IN_SPANS,
    CELLS_PER_MARGIN,
    Tilt,
    Window,
    choose_tilt,
)
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

# A list leaves out counts whose chance is this share of the level, which is about its rounding.
_LEFT_OUT = 1e-15
# The fixed cost of an FFT, as a number of listed years. It only decides which way is quicker.
_FFT_OVERHEAD = 2**12
# A chance comes from a sum of logs, whose rounding is this share of their size, or of this least
# size.
_LOG_ROUNDING, _LEAST_LOG_SIZE = 1e-15, 10.0
# With fewer, a lattice's margin would not hold its border.
_FEWEST_CELLS = CELLS_PER_MARGIN * BORDER


@dataclasses.dataclass(frozen=True)
class Steps:
    """A step function, exact but for rounding. The first point is at or before the window."""

    points: Array
    _survival: Array
    _stop_loss: Array
    #: The error in the survival function, given amounts and the whole curve's height there.
    noise: Callable[[Array, Array], Array]
    #: How they were found: by listing up to so many claims of each part, or on this lattice.
    limits: list[int] | None = None
    lattice: tuple[Window, int, Tilt] | None = None
    #: If they hold only the years of up to some number of claims, that number.
    most: int | None = None

    def _index(self, x: Array) -> Array:
        return np.maximum(np.searchsorted(self.points, x * (1 + NEAR / 4), side="right") - 1, 0)

    def survival(self, x: Array) -> Array:
        return self._survival[self._index(x)]

    def stop_loss(self, x: Array) -> Array:
        index = self._index(x)
        return self._stop_loss[index] - self._survival[index] * (x - self.points[index])


def exact_steps(
    total: Total,
    window: Window,
    survival: float,
    unit: float,
    most: int,
    accuracy: float = BEST_ACCURACY,
) -> Steps | None:
    """By FFT on multiples of `unit`, or by listing them all; None if both pass `most` points."""
    points = window.span / unit + 2 if unit else math.inf
    rare = np.asarray(_LEFT_OUT * survival)
    parts = [
        (
            count.with_share_kept(np.asarray(claims.positive)) if claims.positive < 1 else count,
            claims,
        )
        for count, claims in zip(total.counts, total.claims, strict=True)
    ]
    limits = [int(count.isf_at(rare)) if claims.atoms.size else 0 for count, claims in parts]
    kinds = np.array([claims.atoms.size for claims in total.claims])
    log_ways = -np.sum(np.log(kinds + limits + 1) + special.betaln(np.add(limits, 1), kinds + 1))
    if log_ways < math.log(min(points + _FFT_OVERHEAD, most)):
        return _listed(parts, limits, len(parts) * float(rare))
    if points <= most:
        cells = max(2 ** math.ceil(math.log2(points)), _FEWEST_CELLS)
        return _on_lattice(total, window, survival, unit, cells, accuracy)
    return None


def combinations(
    count: Count, atoms: Array, chances: Array, most: int
) -> tuple[Array, Array, Array]:
    """Every way to choose up to `most` atoms: how many, their total, and the log of its chance."""
    backend, xp = count.bound_to, count.xp
    numbers, totals, logs = np.zeros(1, np.intp), backend.zeros(1), backend.zeros(1)
    log_factorials = special.gammaln(np.arange(most + 1) + 1)
    for i in range(atoms.shape[0]):
        parent, copies = members(most + 1 - numbers)
        numbers, index, times = (
            numbers[parent] + copies,
            backend.asarray(parent, xp.int64),
            backend.asarray(copies),
        )
        totals = backend.take(totals, index) + times * atoms[i]
        logs = (
            backend.take(logs, index)
            + times * xp.log(chances[i])
            - backend.asarray(log_factorials[copies])
        )
    counted = count.log_mass(backend.arange(0, most + 1)) + backend.asarray(log_factorials)
    index = backend.asarray(numbers, xp.int64)
    return index, totals, logs + backend.take(counted, index)


def _listed(parts: list[tuple[Count, LatticeClaims]], limits: list[int], left_out: float) -> Steps:
    """`left_out` is the chance of more claims than the limits."""
    each = [
        combinations(count, claims.atoms, claims.chances / claims.positive, most)
        for (count, claims), most in zip(parts, limits, strict=True)
    ]
    numbers, totals, logs = (
        functools.reduce(np.add.outer, column).ravel() for column in zip(*each, strict=True)
    )
    order = np.argsort(totals)
    points, masses = totals[order], np.where(numbers > 1, np.exp(logs), 0)[order]
    survival = sums_from(np, masses)[1:]
    stop_loss = sums_from(np, survival[:-1] * np.diff(points))
    rounding = _LOG_ROUNDING * max(math.lgamma(max(limits) + 1), _LEAST_LOG_SIZE)
    return Steps(
        points, survival, stop_loss, lambda _, height: rounding * np.abs(height) + left_out, limits
    )


def _on_lattice(
    total: Total, window: Window, survival: float, unit: float, cells: int, accuracy: float
) -> Steps:
    first = math.floor(window.start / unit)
    # The lattice may be longer than the window, but claims are still capped just past that.
    cap = min(cap_in_cells(cells), math.ceil(CAP_IN_SPANS * window.span / unit) + 2)
    tails = [claims.atoms_on_lattice(unit, cap, aligned=True) for claims in total.claims]
    tilt = choose_tilt(total, window, survival, accuracy)
    if tilt.rate < 0:
        window = Window(first * unit, cells * unit)
    stretched = tilt._replace(rate=tilt.rate * cells * unit / window.span)
    found = several_claims(total, tails, Window(first * unit, cells * unit), cells, stretched)
    return Steps(
        unit * np.arange(first, first + cells + BORDER),
        found.survival[BORDER:],
        found.stop_loss[BORDER:],
        lambda x, height: tilt.error(found.noise, window.share(x), height),
        lattice=(Window(first * unit, cells * unit), cells, stretched),
    )
