"""What a table is made from: anything that gives its survival function across a window."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from tailsum.engines.fft.lattices.fine_structure import common_unit
from tailsum.engines.fft.lattices.table import Table
from tailsum.engines.tables.circle import PADDING, AtomCircle, Circle
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

_ROUNDING = 4 * sys.float_info.epsilon
# The share of a window's survival function that may wrap around from beyond its padding.
_WRAPPED = 1e-12
# With no tilt, dividing by z − 1 would magnify rounding.
_GENTLEST = 1.0
# A window serves no amount below its span over this.
_BEHIND = 5
# Amounts that have been through a contract's differences keep about this many digits.
_SAME, _LEAST_UNIT = 1e-12, 1e-9
_MOST_STEPS, _MARKED_CELLS, _PROBE_CELLS = 2**18, 2**14, 16
# An atom is listed if it is this far above the noise, and this share of the chances around it.
_CLEAR, _SLIGHT = 1e3, 1e-10
# Totals on one point are one atom if their variance, in steps, is less than this.
_ONE_AMOUNT = 1e-9


class Sampled(NamedTuple):
    survival: Table
    #: At the same amounts: the error that no refinement removes.
    noise: Array
    #: And a row for each axis of its quadrature, of the error that `sharpen` does remove.
    blur: Array


class Steps(NamedTuple):
    """A survival function that is flat from each point to the next. Errors are as `Sampled`'s."""

    points: Array
    heights: Array
    noise: Array
    blur: Array


class Atoms(NamedTuple):
    """Those above zero in a window, in order."""

    amounts: Array = np.zeros(0)
    chances: Array = np.zeros(0)
    #: If they are all that there is: their survival function.
    steps: Steps | None = None
    #: Whether those steps lie exactly on their lattice.
    aligned: bool = False
    #: Amounts are multiples of this. It was too fine to follow.
    unit: float = 0.0


class Source(ABC):
    #: P(Y > 0), an amount in the body, and the amounts whose sums may be corners.
    positive: float
    scale: float
    kinks: Array = np.zeros(0)
    #: The relative error that it has to begin with.
    precision = 0.0

    @abstractmethod
    def sampled(self, span: float, cells: int, level: float) -> Sampled:
        """From zero to `span`, for survival probabilities near this level and a little below."""

    def atoms(self, span: float, level: float) -> Atoms:
        return Atoms()

    def sharpen(self, axis: int) -> bool:
        """Improve its quadrature, if it has one that can be."""
        return False

    def relax(self) -> None:
        """A new window begins, which may need less."""
        return None


class Transformed(Source):
    """One that is known by its generating function."""

    @abstractmethod
    def transform(self, circle: Circle) -> Array:
        """Rows of E[z^Y]: the best, and then with each axis of any quadrature made rougher."""

    def survey(self) -> None:
        """Find the chance of zero, and of any atom. With so small a step, all others are capped."""
        probe = AtomCircle(self.scale * 1e-200, _PROBE_CELLS, -40.0)
        self.positive = 1 - float(self.transform(probe)[0, 0].real)
        probe = AtomCircle(self.scale, _PROBE_CELLS, 0.0)
        self._continuous = 1 - float(self.transform(probe)[0, 0].real)
        amounts = np.unique(np.concatenate(probe.seen))
        self._amounts = amounts[amounts > _SAME * self.scale]
        #: Beyond this amount, atoms are too slight to look for.
        self._passed = 0.0 if self.positive - self._continuous < 1e-15 else math.inf

    def sampled(self, span: float, cells: int, level: float) -> Sampled:
        step, rate = span / cells, _rate_for(level)
        survival, noise = self._survival(Circle, step, cells, rate)
        # The masses sample a density, so their sums need Euler and Maclaurin's correction.
        survival = survival[:, 1:-1] + np.diff(survival, 2) / 24
        table = Table(1.5 * step, step, survival[0])
        return Sampled(table, noise[1:-1], np.abs(survival[1:] - survival[0]))

    def _survival(
        self, kind: type[Circle], step: float, cells: int, rate: float
    ) -> tuple[Array, Array]:
        """The tilt is eased until the series has died away by the end of its padding."""
        while True:
            circle = kind(step, cells, rate)
            survival, tilted = circle.untilted((self.transform(circle) - 1) / circle.z_less_one)
            size = np.abs(tilted[0])
            noise = _ROUNDING * max(size.max(), 1.0)
            # Its last span also holds what lies below zero, so the two before may say more.
            second, third = np.max(size[9 * cells // 8 : 25 * cells // 8].reshape(2, -1), axis=1)
            foretold = 10 * third * min(third / (second + 1e-300), 1.0) ** 1.5
            wrapped = np.minimum(size[-cells // 4 : -cells // 8].max(), foretold)
            allowed = max(_WRAPPED * 1e3 * size[cells // 5 : cells].max(), 100 * noise)
            if rate <= _rate_for(1.0) or wrapped <= allowed:
                break
            excess = math.log(wrapped / allowed) / (PADDING - 1) if wrapped < math.inf else 4.0
            rate = max(rate - min(max(excess, 1.0), 6.0), _rate_for(1.0))
            rate = -_GENTLEST if abs(rate) < _GENTLEST else rate
        # What wraps around is damped as much again as it is lifted, if it is damped at all.
        shares = np.arange(cells) / cells
        return survival, noise * np.exp(-rate * shares) + wrapped * np.exp(-max(rate, 0) * shares)

    def atoms(self, span: float, level: float) -> Atoms:
        amounts = self._amounts[self._amounts <= span]
        if not amounts.size or (span > _BEHIND * self._passed and self._continuous > 1e-14):
            return Atoms()
        unit, rate = common_unit(amounts, _LEAST_UNIT * span, _SAME), _rate_for(level)
        # An atom just past the window must not be rounded into it.
        unit = common_unit(self._amounts[self._amounts <= span + unit], _LEAST_UNIT * span, _SAME)
        discrete = self._continuous < 1e-14
        if unit and span / unit < (_MOST_STEPS if discrete else 2 * _MARKED_CELLS):
            cells = max(2 ** math.ceil(math.log2(span / unit + 1)), 64)
            if discrete:
                found, noise = self._survival(AtomCircle, unit, cells, rate)
                steps = Steps(
                    unit * np.arange(cells), found[0], noise, np.abs(found[1:] - found[0])
                )
                return Atoms(steps=steps, aligned=True)
            chances, noise = self._masses(AtomCircle(unit, cells, min(rate, 0.0)))
            self._note(chances[: int(span / unit) + 1], span, level)
            chances[int(span / unit) + 1 :] = 0.0
            kept = np.flatnonzero(chances > np.maximum(_CLEAR * noise, _SLIGHT * level))
            return Atoms(unit * kept[kept > 0], chances[kept[kept > 0]])
        return self._unaligned(span, level, unit if discrete else None)

    def _unaligned(self, span: float, level: float, unit: float | None) -> Atoms:
        """`unit` is None unless atoms are all that there is."""
        cells, rate = _MARKED_CELLS, _rate_for(level)
        step = span / cells
        circles = (AtomCircle(step, cells, min(rate, 0.0), mark) for mark in (-1, 0, 1))
        (less, _), (chances, noise), (more, _) = map(self._masses, circles)
        self._note(chances, span, level)
        at = np.flatnonzero(
            (chances > np.maximum(10 * noise, _SLIGHT * level / 100)) & (less > 0) & (more > 0)
        )
        totals = step * (at + np.log(more[at] / less[at]) / 2)
        at, totals = at[np.argsort(totals)], np.sort(totals)
        at, totals = at[totals > step * 1e-6], totals[totals > step * 1e-6]
        masses, doubts = chances[at], 4 * noise[at] / chances[at]
        variances = np.abs(np.log(less[at] * more[at] / masses**2))
        mixed = variances > _ONE_AMOUNT + doubts
        kept = ~mixed & (masses > np.maximum(_CLEAR**2 * noise[at], _SLIGHT * level))
        listed = Atoms(totals[kept], masses[kept], unit=unit or 0.0)
        if unit is None:
            return listed
        # A point's totals lie within three deviations of their mean, or a few a little farther.
        reaches = step * np.where(mixed, 3 * np.sqrt(variances), doubts)
        reaches = np.append(reaches * (reaches > 1e-12 * totals), 4 * step * mixed)
        sizes, centers = np.append(masses, masses * np.minimum(variances, 1)), np.tile(totals, 2)
        ends = [(centers + side * reaches)[reaches > 0] for side in (-1, 1)]
        points = np.unique(np.concatenate([[0.0], totals, *ends]))
        starts, stops = (np.searchsorted(points, own) for own in ends)
        changes = [np.bincount(i, sizes[reaches > 0], points.size) for i in (stops, starts)]
        errors = np.abs(sums_from(np, changes[0] - changes[1])[1:])
        found, noise = self._survival(AtomCircle, step, cells, rate)
        heights = sums_from(np, masses)[np.searchsorted(totals, points, "right")] + found[0, -1]
        cell = np.clip(points / step, 0, cells - 1).astype(np.intp)
        chances[at] = 0.0
        left_out = np.abs(sums_from(np, chances))[cell + 1]
        blur = np.abs(found[1:] - found[0])[:, cell]
        return listed._replace(
            steps=Steps(points, heights, errors + noise[cell] + noise[-1] + left_out, blur)
        )

    def _note(self, chances: Array, span: float, level: float) -> None:
        if abs(1 - self._continuous - chances.sum()) < max(_SLIGHT * level, 1e-13):
            self._passed = min(self._passed, span)

    def _masses(self, circle: Circle) -> tuple[Array, Array]:
        masses, tilted = circle.untilted(self.transform(circle)[0])
        lift = np.exp(-circle.rate * np.arange(circle.cells) / circle.cells)
        return masses, _ROUNDING * np.abs(tilted).sum() / math.sqrt(circle.cells) * lift


def _rate_for(level: float) -> float:
    """With capped claims, k times as far out is about as rare as this level to the power k."""
    rarity = -math.log(min(level, 1.0))
    rate = min((math.log(_WRAPPED) + (PADDING - 1) * rarity) / PADDING, rarity / 2)
    return _GENTLEST if abs(rate) < _GENTLEST else rate
