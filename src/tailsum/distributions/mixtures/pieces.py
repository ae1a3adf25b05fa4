"""Polynomials that stand for a costly survival function, with a checked error, on the host.

They give the log odds y = log(sf/cdf) against t = log((x − low)/(top − x)), or log(x − low) if
there is no top. Both tails then keep their digits, and a power at either end is a straight line.
Each piece goes through Chebyshev's extreme points, ends included, so that no step can hide in it.
It is halved until its last three Chebyshev coefficients are within the tolerance, both as an error
in the odds and as one in the amount. Pieces always end at atoms, and at a kink if that helps.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from tailsum.distributions.numerics.ragged import members
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

#: Gives `sf` at these amounts if its second argument is true, and else `cdf`.
Tail = Callable[[Array, bool], Array]

_GAUSS = np.polynomial.legendre.leggauss(8)
# The first edges, around the middle of the claims, in t.
_SCAN = np.concatenate([-(2.0 ** np.arange(11, 1, -1)), [-2, 0, 2], 2.0 ** np.arange(2, 12)])
_FARTHEST = 690.0
# Past these odds a piece is only a straight line: no drawn level is so low, and sf nears underflow.
_MOST_ODDS, _LEAST_ODDS = 30.0, -600.0
# What rounding leaves in the odds, and in an amount.
_ROUNDING = 2e-14
# A tail that is found as 1 less the other keeps enough digits from this size on.
_LEAST_COMPLEMENT = 0.05
# An error in the amount may be this many times the tolerance.
_IN_AMOUNT = 10
# For each atom and kink. The sharpest takes a hundred.
_MOST_PIECES = 300
# Gauss's rule takes panels over which t, and the log of sf, change by this much at most.
_PANEL = 1.5


@functools.cache
def _basis(degree: int) -> tuple[Array, Array, Array]:
    """Nodes; what takes values there to Chebyshev's coefficients; and those to powers'."""
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    powers = [
        np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, degree - k)) for k in range(degree + 1)
    ]
    return nodes[:, None], np.linalg.inv(chebyshev.chebvander(nodes, degree)), np.transpose(powers)


class Axis(NamedTuple):
    low: float
    top: float

    def place(self, x: Array) -> Array:
        return np.log((x - self.low) / (self.top - x) if self.top < math.inf else x - self.low)

    def amount(self, t: Array) -> Array:
        if self.top == math.inf:
            return self.low + np.exp(t)
        part = (self.top - self.low) * special.expit(-np.abs(t))
        return np.where(t < 0, self.low + part, self.top - part)

    def stretch(self, t: Array) -> Array:
        """The slope of `amount`."""
        if self.top == math.inf:
            return np.exp(t)
        return (self.top - self.low) * special.expit(t) * special.expit(-t)


@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """The survival function is 1 below `axis.low`, flat to the first edge, and 0 from the last."""

    axis: Axis
    edges: Array
    #: For each power, the coefficient of each piece, whose own variable runs from −1 to 1.
    powers: Array

    @functools.cached_property
    def _places(self) -> tuple[Array, Array]:
        """Each piece's middle and half its width, in t."""
        t = self.axis.place(self.edges)
        return (t[1:] + t[:-1]) / 2, np.maximum(np.diff(t) / 2, 1e-300)

    def _at(self, piece: Array, u: Array) -> Array:
        odds = self.powers[-1][piece]
        for row in self.powers[-2::-1]:
            odds = odds * u + row[piece]
        return odds

    @functools.cached_property
    def _ends(self) -> Array:
        """The odds at each piece's start and end."""
        return self._at(np.arange(self.edges.size - 1)[:, None], np.array([-1.0, 1.0]))

    def _odds(self, piece: Array, t: Array) -> Array:
        middles, halves = self._places
        return self._at(piece, np.clip((t - middles[piece]) / halves[piece], -1.0, 1.0))

    def tail_at(self, x: Array, upper: bool) -> Array:
        held = np.clip(x, self.edges[0], self.edges[-1])
        odds = self._odds(np.searchsorted(self.edges[1:-1], held, "right"), self.axis.place(held))
        chance = np.where(x < self.axis.low, float(upper), special.expit(odds if upper else -odds))
        return np.where(x >= self.edges[-1], float(not upper), chance)

    def amount_at(self, below: Array, above: Array) -> Array:
        """The least amount with these two tails, by Newton's method within a bracket."""
        wanted = np.ravel(np.log(above) - np.log(below))
        ends = self._ends
        rank = np.searchsorted(-np.minimum.accumulate(ends.ravel()), -wanted)
        # An even rank is between two pieces, at an atom.
        x = np.concatenate([[self.axis.low], self.edges[1:]])[rank // 2]
        piece, wanted = rank[rank % 2 == 1] // 2, wanted[rank % 2 == 1]
        (first, last), rows = ends[piece].T, self.powers[:, piece]
        u = np.clip(2 * (first - wanted) / (first - last) - 1, -1, 1)
        low, high, open_ = np.full(u.size, -1.0), np.ones(u.size), np.arange(u.size)
        for _ in range(60):
            at, gap, slope = u[open_], rows[-1], 0.0
            for row in rows[-2::-1]:
                gap, slope = gap * at + row, slope * at + gap
            gap -= wanted
            low, high = np.where(gap > 0, at, low), np.where(gap > 0, high, at)
            step = at - gap / slope
            inside = (step >= low) & (step <= high)
            u[open_] = step = np.where(inside, step, (low + high) / 2)
            # Newton's next step would be about the square of this one.
            going = np.abs(step - at) > np.where(inside, 1e-8, 1e-15)
            if not going.any():
                break
            if 4 * np.count_nonzero(going) < going.size:
                open_, low, high, wanted = (a[going] for a in (open_, low, high, wanted))
                rows = rows[:, going]
        middles, halves = self._places
        found = self.axis.amount(middles[piece] + u * halves[piece])
        x[rank % 2 == 1] = np.clip(found, self.edges[piece], self.edges[piece + 1])
        return x.reshape(np.broadcast_shapes(np.shape(below), np.shape(above)))

    def cuts(self, parts: Array) -> tuple[Array, Array]:
        """Each piece cut into so many even parts: the piece of each part, and its start in t."""
        piece, place = members(parts)
        share = place / parts[piece]
        middles, halves = self._places
        return piece, middles[piece] + (2 * share - 1) * halves[piece]

    def landmarks(self) -> Array:
        """Amounts between which a cubic nearly fits."""
        bend = np.abs(self.powers[4:]).sum(axis=0)
        parts = np.clip(np.ceil((bend / 1e-4) ** 0.25), 1, 16).astype(np.intp)
        piece, t = self.cuts(parts)
        inner = (np.diff(piece, prepend=-1) == 0) & (np.abs(self._odds(piece, t)) < 50)
        return np.append(self.edges, self.axis.amount(t[inner]))

    def bends_at(self, amounts: Array) -> Array:
        """Whether each is an edge at which the odds' slope or curvature jumps."""
        halves, k = self._places[1], np.arange(float(len(self.powers)))
        sides = [
            np.array(
                [k * u ** (k - 1) @ self.powers, k * (k - 1) * u**k @ self.powers / halves / 50]
            )
            / halves
            for u in (1.0, -1.0)
        ]
        jumps = np.abs(sides[0][:, :-1] - sides[1][:, 1:]).sum(axis=0)
        return np.isin(amounts, self.edges[1:-1][~(jumps < 1e-6 * np.abs(sides[0][0, :-1]))])

    def _area(self, piece: Array, start: Array, end: Array) -> Array:
        nodes, weights = (np.reshape(rule, (-1,) + (1,) * np.ndim(start)) for rule in _GAUSS)
        t = start + (end - start) * (nodes + 1) / 2
        heights = special.expit(self._odds(piece, t)) * self.axis.stretch(t)
        return np.sum(weights * heights, axis=0) * (end - start) / 2

    @functools.cached_property
    def reach(self) -> float:
        """Past this edge chances underflow, and a floor under them could add much to an area."""
        return float(self.edges[np.argmax(np.append(self._ends[:, 0], -np.inf) < _LEAST_ODDS)])

    @functools.cached_property
    def _panels(self) -> tuple[Array, ...]:
        """Each panel's piece and its ends in t; and the area before each, and from each on."""
        first, last = np.minimum(self._ends, _MOST_ODDS).T
        parts = np.ceil((np.abs(first - last) + 2 * self._places[1]) / _PANEL).astype(np.intp)
        piece, t = self.cuts(np.maximum(parts, 1))
        t = np.append(t, self.axis.place(self.edges[-1]))
        areas = self._area(piece, t[:-1], t[1:])
        after = sums_from(np, np.where(self.edges[piece] < self.reach, areas, 0.0))
        return piece, t, np.append(0.0, np.cumsum(areas)), after

    def area(self, x: Array, upper: bool) -> Array:
        """Under sf: from x to the `reach` if `upper`, and else from 0 to x."""
        (pieces, ends, before, after), low, first = self._panels, self.axis.low, self.edges[0]
        t = self.axis.place(np.clip(x, first, self.edges[-1]))
        i, height = np.searchsorted(ends[1:-1], t, "right"), self.tail_at(first, True)
        if upper:
            early = np.maximum(low - x, 0.0) + height * (first - np.clip(x, low, first))
            own = np.where(x < self.reach, self._area(pieces[i], t, ends[i + 1]), 0.0)
            return early + own + after[i + 1]
        early = np.minimum(x, low) + height * (np.clip(x, low, first) - low)
        return early + before[i] + self._area(pieces[i], ends[i], t)


class Outline(NamedTuple):
    """What is known of a law before it is evaluated. Atoms and kinks are in order."""

    low: float
    top: float
    typical: float
    atoms: Array
    kinks: Array


def fit_pieces(
    tail: Tail, outline: Outline, tolerance: float, most: float, degree: int = 12
) -> Pieces | None:
    """None if more than `most` pieces are unfinished at once; `FloatingPointError` if it fails."""
    (low, top, _, atoms, kinks), (nodes, _, to_powers) = outline, _basis(degree)
    atoms = atoms[(atoms > low) & (atoms <= top)]
    if atoms.size > most:
        return None
    axis = Axis(low, math.inf if top in atoms[-1:] else top)
    edges, median = _first_edges(tail, axis, outline._replace(atoms=atoms))
    starts, ends, kept = edges[:-1], edges[1:], []
    before, budget = np.full(starts.size, np.inf), _MOST_PIECES * (8 + atoms.size + kinks.size)
    while starts.size:
        if starts.size > most + atoms.size:
            return None
        if (budget := budget - starts.size) < 0:
            raise FloatingPointError("a tail is too noisy to fit")
        first, last = axis.place(starts), axis.place(ends)
        x = axis.amount(first + (last - first) * (nodes + 1) / 2)
        # A piece ends just before its edge, where there may be an atom.
        x[0], x[-1] = starts, ends
        x = np.clip(x, starts, np.nextafter(ends, 0))
        terms, error, good = _fit(x, _odds_at(tail, x, median), tolerance, before)
        middles = _middles(x[degree // 2], starts, ends, kinks)
        good |= (middles <= starts) | (middles >= ends)
        before = np.tile(error[~good], 2)
        kept.append(np.vstack([starts[good], to_powers @ terms[:, good]]))
        starts, ends = (
            np.append(starts[~good], middles[~good]),
            np.append(middles[~good], ends[~good]),
        )
    rows = np.hstack(kept)
    rows = rows[:, np.argsort(rows[0])]
    return Pieces(axis, np.append(rows[0], edges[-1]), np.ascontiguousarray(rows[1:]))


def _first_edges(tail: Tail, axis: Axis, outline: Outline) -> tuple[Array, float]:
    """From where the law starts to change to where it ends; and an amount near its median."""
    low, top, typical, atoms, _ = outline
    center = axis.place(typical) if low < typical < top else axis.place((low + min(top, 2.0)) / 2)
    x = axis.amount(np.clip(np.nan_to_num(center) + _SCAN, -_FARTHEST, _FARTHEST))
    last = top if top in atoms[-1:] else np.nextafter(top, 0)
    x = np.unique(np.clip(x, max(np.nextafter(low, np.inf), 1e-300), last))
    below, above = tail(np.append(low, x), False), tail(x, True)
    start = max(int(np.sum(below[1:] - below[0] <= 1e-16 * max(below[0], 0.01))) - 1, 0)
    stop = max(int(np.sum(above > math.exp(_LEAST_ODDS))) + 1, start + 2)
    median, x = x[max(int(np.sum(above > 0.5)) - 1, 0)], x[start:stop]
    return np.unique(np.append(x, atoms[(atoms > x[0]) & (atoms < x[-1])])), float(median)


def _odds_at(tail: Tail, x: Array, median: float) -> Array:
    """Most amounts need only their smaller tail."""
    upper, tails = x > median, np.empty((2, *x.shape))
    for side, own in ((False, ~upper), (True, upper)):
        if own.any():
            tails[int(side)][own] = found = tail(x[own], side)
            tails[int(not side)][own] = 1 - found
    for side, own in ((False, upper), (True, ~upper)):
        if (small := own & (tails[int(side)] < _LEAST_COMPLEMENT)).any():
            tails[int(side)][small] = tail(x[small], side)
    logs = np.log(np.maximum(tails, 1e-300))
    if np.isnan(logs).any():
        raise FloatingPointError("a tail is not a number")
    return logs[1] - logs[0]


def _fit(x: Array, odds: Array, tolerance: float, before: Array) -> tuple[Array, ...]:
    """Each piece's Chebyshev coefficients, its error, and whether it will do."""
    terms = _basis(len(x) - 1)[1] @ (odds - odds[0])
    terms[0] += odds[0]
    error, size = np.abs(terms[-3:]).max(axis=0), np.abs(odds).min(axis=0)
    slopes = np.nan_to_num(np.abs(np.diff(odds, axis=0)) * x[1:] / np.diff(x, axis=0), posinf=1e300)
    allowed = tolerance * np.minimum(1 + (size / 10) ** 2, _IN_AMOUNT * slopes.min(axis=0))
    noise = _ROUNDING * (1 + np.abs(odds).max(axis=0) + np.median(slopes, axis=0))
    # A tiny error that halving does not cut is rounding, as in a claim less its deductible.
    tiny = (error < tolerance) | (error * special.expit(-odds[-1]) < _ROUNDING)
    good = (error <= allowed + noise) | (tiny & (error > before / 4))
    narrow = x[-1] - x[0] <= _ROUNDING * x[0]
    straight = narrow | ~good & ((odds[-1] > _MOST_ODDS) | (odds[0] < _LEAST_ODDS))
    terms[:, straight] = 0.0
    terms[:2, straight] = np.array([odds[-1] + odds[0], odds[-1] - odds[0]])[:, straight] / 2
    return terms, error, good | straight


def _middles(middles: Array, starts: Array, ends: Array, kinks: Array) -> Array:
    """Where to cut each piece: at the kink inside it that is nearest its middle, if it has one."""
    padded = np.concatenate([[-np.inf], kinks, [np.inf]])
    after = np.searchsorted(padded, middles)
    left, right = padded[after - 1], padded[after]
    use_left = (left > starts) & ((right >= ends) | (middles - left < right - middles))
    return np.where(use_left, left, np.where((right > starts) & (right < ends), right, middles))
