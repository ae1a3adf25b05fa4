"""A source's whole law to a tolerance, joined from windows that all start at zero.

Each window serves its upper part. Its lattice is halved until two of them agree, its known atoms
stay exact, and its curve is then replaced by straight lines.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from tailsum.engines.fft import checks
from tailsum.engines.fft.automatic import LOWEST
from tailsum.engines.fft.lattices.table import Table, sums_of, widened
from tailsum.engines.fft.lattices.window import LARGEST_AMOUNT
from tailsum.engines.tables.sources import Atoms, Sampled, Source
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

#: The table ends where this share of the years with a loss lie beyond it.
REACH = 1e-13
# Its tolerance is worked for down to this share. Farther out, errors are only stated.
_HELD = 1e-7
# A window serves so many times its lowest amount, or this fall in chance, up to this share of it.
_RATIO, _FALL, _FILLED = 4.0, 1e-4, 0.9
_FEWEST_CELLS, _PATIENT_CELLS, _MOST_CELLS = 2**10, 2**14, 2**18
_MOST_LOWER_WINDOWS, _MOST_MENDED = 12, 2000
# Where the curve is flat no amount is a quantile, and this share of rtol is allowed in its height.
_FLAT_SHARE = 1e-2
# A blurred error is the mean over this share of a window on either side.
_BLUR = 1 / 64
_NEAR, _SURE = 1e-13, 1 - 1e-9


class Line(NamedTuple):
    """A survival function that is straight between its points. An atom is a point given twice."""

    points: Array
    heights: Array
    #: The error in each height, apart from that of the straight lines.
    errors: Array
    #: The relative error in its amounts, once each is averaged with its neighbors.
    met: float


def joined(source: Source, top: float, rtol: float) -> Line:
    """From zero to the `top` of its range, or until little is left."""
    whole = source.positive
    end = min(_RATIO * source.scale, top * (1 + _NEAR))
    pieces = [_window(source, end / _RATIO, end, whole, rtol)]

    def slip() -> float:
        """The share of the mean that a straight line below the lowest window may miss."""
        x, height = pieces[0].points[0], pieces[0].heights[0]
        area = x * whole + sum(np.trapezoid(own.heights, own.points) for own in pieces)
        return float(max(whole - height - pieces[0].errors[0], 0.0) * x / area / 2)

    while len(pieces) < _MOST_LOWER_WINDOWS and (
        pieces[0].heights[0] < whole * (1 - LOWEST) or slip() > rtol / 16
    ):
        end = pieces[0].points[0]
        pieces.insert(0, _window(source, end / _RATIO, end, whole, rtol, onward=False))
    # A first guess that was too far out leaves pieces that are only noise.
    while len(pieces) > 1 and pieces[-1].heights[0] < _FALL * whole:
        pieces.pop()
    x, heights, errors, _ = pieces[-1]
    if (kept := np.count_nonzero(heights >= _FALL * whole) + 1) < x.size:
        pieces[-1] = Line(x[:kept], heights[:kept], errors[:kept], pieces[-1].met)
    while True:
        x, heights, errors, _ = pieces[-1]
        ended = x[-1] >= min(top, LARGEST_AMOUNT / _RATIO**2)
        if ended or heights[-1] < max(REACH * whole, _RATIO * errors[-1]):
            break
        before = np.interp(0.99 * x[-1], x, heights)
        steepness = max(100 * math.log(before / heights[-1]), 1e-9)
        end = min(x[-1] * min(_RATIO, 1.05 - 1.5 * math.log(_FALL) / steepness), top * (1 + _NEAR))
        pieces.append(_window(source, x[-1], end, heights[-1], rtol))
    for lower, upper in itertools.pairwise(pieces):
        # Two windows have other lattices, caps and tilts, and must agree where they meet.
        width = checks.SLACK * (lower.errors[-1] + upper.errors[0]) + 1e-7 * abs(upper.heights[0])
        gap = abs(lower.heights[-1] - upper.heights[0])
        checks.require_order(gap, width, "two of its windows disagree")
    first = Line(
        np.zeros(1), np.array([whole]), np.array([abs(whole - pieces[0].heights[0])]), slip()
    )
    rest = (Line(x[1:], heights[1:], errors[1:], met) for x, heights, errors, met in pieces[1:])
    columns = list(zip(first, pieces[0], *rest, strict=True))
    points, heights, errors = map(np.concatenate, columns[:3])
    ordered = np.minimum.accumulate(np.clip(heights, 0.0, whole))
    checks.require_order(
        np.abs(ordered - heights),
        checks.SLACK * (widened(errors) + np.maximum.accumulate(errors) + 1e-9 * ordered),
        "its probabilities are out of order",
    )
    return Line(points, ordered, errors + np.abs(ordered - heights), max(columns[3]))


def _window(
    source: Source, start: float, end: float, level: float, rtol: float, onward: bool = True
) -> Line:
    """From `start`, where the chance is about `level`. One that goes `onward` may stop early."""
    source.relax()
    span, floor = end / _FILLED, _FALL * level if onward else -math.inf
    atoms = source.atoms(span, level)
    stepped = atoms.steps and _of_steps(source, atoms, start, end, level, floor, rtol)
    if stepped and (atoms.aligned or stepped.met < rtol / 2):
        return stepped

    def steps(x: Array, side: Literal["left", "right"] = "right") -> Array:
        return sums_from(np, atoms.chances)[np.searchsorted(atoms.amounts, x, side)]

    def smooth(cells: int) -> Sampled:
        found = source.sampled(span, cells, level)
        table = found.survival
        values = table.values - steps(_nodes(table))
        return found._replace(survival=dataclasses.replace(table, values=values))

    cells, coarse, fine, last = _FEWEST_CELLS, None, None, math.inf
    corners, sharpened = sums_of(source.kinks, span), _sharpener(source, rtol)
    while True:
        fine = fine or smooth(cells)
        x = _nodes(fine.survival)
        heights = fine.survival.values + steps(x)
        stop = _stop(x, heights, start, end, floor)
        served = (x > start - x[0]) & (x < stop + x[0])
        held = served & (heights > _HELD * source.positive)
        held &= heights < source.positive * (1 - LOWEST)
        room = _room(x, heights, source.positive)
        allowed, blurs = rtol / 2 * room + 2 * fine.noise, list(map(widened, fine.blur))
        if sharpened([np.max((own / allowed)[held], initial=0.0) for own in blurs]):
            coarse, fine, atoms = None, None, source.atoms(span, level)
            continue
        coarse = coarse or smooth(cells // 2)
        largest = atoms.amounts[np.argsort(-atoms.chances)[:_MOST_MENDED]]
        table, gap = fine.survival.mended(coarse.survival, np.append(largest, corners))
        excess = np.max((gap.values / (allowed + sum(blurs)))[held], initial=0.0)
        errors = gap.values + fine.noise + sum(blurs)
        met = _blurred(errors, room, held)
        if not excess >= 0:
            raise checks.FailedCheck("its numbers overflow float64")
        gains = met > rtol / 2 and met < last / 1.5
        if any(np.any((own > allowed)[held]) for own in blurs):  # then no lattice will meet it
            patient = gains and source.positive > _SURE and cells < _PATIENT_CELLS
        else:
            large = source.positive > _SURE
            patient = cells < _PATIENT_CELLS or (
                met > 1e-4 or gains if large else gains and cells < 2**16
            )
        # Atoms that lie close together may make a smooth curve, or may be better left as steps.
        if stepped and met > stepped.met and cells >= _PATIENT_CELLS:
            break
        if excess <= 1 or cells >= _MOST_CELLS or not patient:
            break
        times = 4 if excess > 40 and cells < _PATIENT_CELLS else 2
        cells, coarse, fine, last = times * cells, fine if times == 2 else None, None, met

    if stepped and met > stepped.met:
        return stepped
    inside = atoms.amounts[(atoms.amounts > start) & (atoms.amounts <= stop)]
    marks = np.concatenate(
        [inside, table.corners[(table.corners > start) & (table.corners < stop)]]
    )
    points = _straight(
        table, np.union1d(np.linspace(start, stop, 65), marks), steps, source.positive, rtol, gap
    )
    points = np.sort(np.append(points, np.unique(inside)))
    first = np.append(np.diff(points) == 0, False)
    heights = table(points) + np.where(first, steps(points, "left"), steps(points))
    # Each point answers for the cells on either side of it, as far as the next.
    cell = np.clip(np.searchsorted(x, points), 0, x.size - 1)
    own = np.maximum.reduceat(errors[: cell[-1] + 1], cell)
    own = 2 * np.maximum(own, np.append(own[0], own[:-1])) + atoms.unit * (room / x)[cell]
    own += rtol / 4 * _flat(heights, source.positive) * (np.gradient(table(points)) != 0)
    return Line(points, heights, own, met + atoms.unit / start * held.any())


def _sharpener(source: Source, rtol: float) -> Callable[[list[float]], bool]:
    """It takes each axis's error over what is allowed, and says if it has improved the rule."""
    before = collections.defaultdict[int, list[float]](lambda: [math.inf] * 2)

    def sharpened(excesses: list[float]) -> bool:
        for axis, excess in enumerate(excesses):
            # Where a corner moves with a factor, the rule gains too slowly to be worth much more.
            *_, earlier, last = before[axis]
            gains = excess < last / 6 or excess < earlier / 25
            # But a large book is narrow given its factors, and gains nothing until that is seen.
            gains |= source.positive > _SURE and excess * rtol > 1e-4
            if excess > 0.5 and gains and source.sharpen(axis):
                before[axis].append(excess)
                return True
        return False

    return sharpened


def _room(x: Array, heights: Array, whole: float) -> Array:
    """The change in height that moves an amount by its own size."""
    return np.abs(np.gradient(heights, x)) * x + _flat(heights, whole)


def _flat(heights: Array, whole: float) -> Array:
    nearer = np.minimum(np.abs(heights), np.abs(whole - heights) + _FLAT_SHARE * whole)
    return _FLAT_SHARE * nearer + 1e-300


def _nodes(table: Table) -> Array:
    return table.first + table.step * np.arange(table.values.size)


def _stop(x: Array, heights: Array, start: float, end: float, floor: float) -> float:
    below = x[(x > start) & (heights < floor)]
    # A little past it, so as to be clear of an atom that took the curve there.
    return float(min(end, 1.01 * below[0])) if below.size else end


def _blurred(errors: Array, room: Array, held: Array) -> float:
    reach, i = int(_BLUR * errors.size) + 1, np.flatnonzero(held)
    if not i.size:
        return 0.0
    sums = [sums_from(np, np.where(held, own, 0.0)) for own in (errors, room)]
    low, high = np.maximum(i - reach, 0), np.minimum(i + reach + 1, errors.size)
    return float(np.max((sums[0][low] - sums[0][high]) / (sums[1][low] - sums[1][high])))


def _straight(
    table: Table, x: Array, steps: Callable[[Array], Array], whole: float, rtol: float, gap: Table
) -> Array:
    """These amounts and more, so that a line between two is within rtol/4 of the curve."""
    for _ in range(3):
        low, high = x[:-1], x[1:]
        y, inner = table(x), table(low + (high - low) * np.array([[0.25], [0.5], [0.75]]))
        bend = np.abs(inner - (y[:-1] + np.diff(y) * np.array([[0.25], [0.5], [0.75]]))).max(axis=0)
        room = low * np.abs(np.diff(y)) / (high - low) + _flat(y[1:] + steps(high), whole)
        parts = np.ceil(
            np.sqrt(bend / (rtol / 4 * room + gap.nearest((low + high) / 2))) * 1.1 - 0.1
        )
        most = np.clip(np.ceil(16 * (high - low) / table.step), 1, 256)
        parts = np.clip(np.nan_to_num(parts), 1, most).astype(np.intp)
        if parts.max() == 1:
            break
        places = np.append(0, np.cumsum(parts))
        x = np.interp(np.arange(places[-1] + 1), places, x)
    return x


def _of_steps(
    source: Source, atoms: Atoms, start: float, end: float, level: float, floor: float, rtol: float
) -> Line:
    """It is nothing but atoms, so no lattice need be refined."""
    sharpened = _sharpener(source, rtol)
    while True:
        assert atoms.steps is not None
        x, heights, noise, blur = atoms.steps
        held = (x > start) & (x <= end) & (heights > max(floor, _HELD * source.positive))
        allowed = rtol / 4 * _flat(heights, source.positive) / _FLAT_SHARE + noise
        if not sharpened([np.max((own / allowed)[held], initial=0.0) for own in blur]):
            break
        atoms = source.atoms(end / _FILLED, level)
    stop, errors = _stop(x, heights, start, end, floor), noise + blur.sum(axis=0)
    at = np.flatnonzero((x > start) & (x <= stop))
    first = np.searchsorted(x, start, "right") - 1
    points = np.concatenate([[start], x[at].repeat(2), [stop]])
    index = np.arange(first, first + at.size + 1).repeat(2)
    heights, errors = heights[index], errors[index]
    counts = np.diff(points) * (heights[1:] > _HELD * source.positive)
    room = counts @ _flat(heights[1:], source.positive) - points[1:] @ np.diff(heights)
    return Line(points, heights, errors, float(counts @ errors[1:] / (room + 1e-300)))
