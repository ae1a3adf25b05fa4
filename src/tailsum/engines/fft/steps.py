"""The years of two claims or more in which every claim is an atom. Their totals are atoms too."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tailsum.distributions.counts import PlainCount
from tailsum.engines.fft.claims import NEAR, Claims
from tailsum.engines.fft.lattice import BORDER, cap_in_cells, several_claims
from tailsum.engines.fft.window import BEST_ACCURACY, Window, choose_tilt
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

_MOST_POINTS = 2**21


@dataclasses.dataclass(frozen=True)
class Steps:
    """A step function, exact but for rounding. The first point is at or before the window."""

    points: Array
    _survival: Array
    _stop_loss: Array
    #: The error in the survival function, given amounts and the whole curve's height there.
    noise: Callable[[Array, Array], Array]

    def _index(self, x: Array) -> Array:
        return np.maximum(np.searchsorted(self.points, x * (1 + NEAR / 4), side="right") - 1, 0)

    def survival(self, x: Array) -> Array:
        return self._survival[self._index(x)]

    def stop_loss(self, x: Array) -> Array:
        index = self._index(x)
        return self._stop_loss[index] - self._survival[index] * (x - self.points[index])


def exact_steps(
    count: PlainCount, claims: Claims, window: Window, survival: float, unit: float
) -> Steps | None:
    """By FFT on multiples of `unit`, or by listing them all; None if both are too long."""
    points = window.span / unit + 2 if unit else math.inf
    most = float(count._isf(np.asarray(1e-15 * survival)))
    kinds = claims.atoms.size
    log_ways = -math.log(most + kinds + 1) - special.betaln(most + 1, kinds + 1)
    if log_ways < math.log(min(points + 2**12, _MOST_POINTS)):
        return _listed(count, claims, int(most))
    if points <= _MOST_POINTS:
        cells = max(2 ** math.ceil(math.log2(points)), 16 * BORDER)
        return _on_lattice(count, claims, window, survival, unit, cells)
    return None


def _listed(count: PlainCount, claims: Claims, most: int) -> Steps:
    """Every way to choose up to `most` claims, with its multinomial chance."""
    numbers, totals, logs = np.zeros(1, np.intp), np.zeros(1), np.zeros(1)
    log_factorials = special.gammaln(np.arange(most + 1) + 1)
    for amount, chance in zip(claims.atoms, claims.chances, strict=True):
        choices = most + 1 - numbers
        parent = np.repeat(np.arange(numbers.size), choices)
        copies = np.arange(parent.size) - (np.cumsum(choices) - choices)[parent]
        numbers, totals = numbers[parent] + copies, totals[parent] + copies * amount
        logs = logs[parent] + copies * math.log(chance) - log_factorials[copies]
    counted = count._thinned(np.asarray(claims.positive))._log_mass(np.arange(most + 1.0))
    counted += log_factorials - np.arange(most + 1) * math.log(claims.positive)
    order = np.argsort(totals)
    points, masses = totals[order], np.where(numbers > 1, np.exp(logs + counted[numbers]), 0)[order]
    survival = sums_from(np, masses)[1:]
    stop_loss = sums_from(np, survival[:-1] * np.diff(points))
    rounding = 1e-15 * max(float(log_factorials[-1]), 10.0)
    return Steps(points, survival, stop_loss, lambda _, height: rounding * np.abs(height))


def _on_lattice(
    count: PlainCount, claims: Claims, window: Window, survival: float, unit: float, cells: int
) -> Steps:
    first = math.floor(window.start / unit)
    # The lattice may be longer than the window, but claims are still capped just past that.
    cap = min(cap_in_cells(cells), math.ceil(17 / 16 * window.span / unit) + 2)
    tails = claims.atoms_on_lattice(unit, cap, aligned=True)
    tilt = choose_tilt(count, claims, window, survival, BEST_ACCURACY)
    if tilt.rate < 0:
        window = Window(first * unit, cells * unit)
    stretched = tilt._replace(rate=tilt.rate * cells * unit / window.span)
    found = several_claims(
        count, claims, tails, Window(first * unit, cells * unit), cells, stretched
    )
    return Steps(
        unit * np.arange(first, first + cells + BORDER),
        found.survival[BORDER:],
        found.stop_loss[BORDER:],
        lambda x, height: tilt.error(found.noise, window.share(x), height),
    )
