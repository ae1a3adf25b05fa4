"""A whole distribution to a tolerance, joined from windows that run from the tail to the body."""

from __future__ import annotations

import math

import numpy as np

from tailsum._checks import warn_accuracy
from tailsum.engines.fft.claims import NEAR
from tailsum.engines.fft.curve import Curve
from tailsum.engines.fft.search import locate, more_cells
from tailsum.engines.fft.total import Total
from tailsum.engines.fft.window import LARGEST_AMOUNT, Window
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend

#: The grid ends where this share of the years with a loss lie beyond it.
REACH = 1e-12
#: The tolerance is kept down to where this share of them lie below.
LOWEST = 1e-4
_MOST_CELLS = 2**18
# Each window must serve at least the top of itself, down to this share.
_LEAST_SHARE = 0.7


def whole_distribution(model: Model, backend: Backend, rtol: float) -> tuple[Array, Array, float]:
    """Points, the survival function at each, and the stop-loss at the last, all on the host."""
    positive, top = float(model._zero_and_positive()[1]), float(model._support()[1])
    if not positive:
        return np.zeros(2), np.array([1.0, 0.0]), 0.0
    total = Total(model, backend)
    factor, whole = total.factor, positive / total.factor
    largest = total.rate * total.pooled.severity._sf(np.asarray(LARGEST_AMOUNT / 1e3))
    level = min(max(REACH / 2 * whole, 4 * float(largest)), whole / 2)
    curve, found = locate(total, np.array([level]), rtol, careful=True)
    end = min(float(found.high[0]), curve.window.at(1), top)
    pieces, worst = [], 0.0
    beyond = None
    while True:
        start, excess = _certify(curve, end, whole * (1 - LOWEST), rtol)
        worst = max(worst, excess)
        if beyond is None:
            beyond = float(factor * curve.stop_loss(np.array([end]))[0])
        level = float(curve.survival(np.array([start]))[0])
        last = level >= whole * (1 - LOWEST) or start <= max(curve.window.start, 1 / LARGEST_AMOUNT)
        pieces.append(_polyline(curve, curve.window.start if last else start, end, whole, rtol))
        if last:
            break
        end, bottom = start, curve.window.start
        window = Window.between(bottom, bottom + 1.1 * (end - bottom))
        curve = Curve(total, window, max(level, REACH / 2 * whole), rtol, careful=True)
    if worst > 1:
        warn_accuracy(
            f"rtol={rtol:g} was not met everywhere on this grid; ts.quantile(grid, p) gives the "
            "error at any level"
        )
    low = float(model._support()[0])
    points, survival = (np.concatenate(column) for column in zip(*pieces[::-1], strict=True))
    kept = points >= low * (1 - NEAR)
    points = np.append([0.0, 0.0, low], np.maximum(points[kept], low))
    survival = np.append([1.0, positive, positive], np.maximum(factor * survival[kept], 0.0))
    if end_is_top := points[-1] >= top * (1 - NEAR):
        points, survival = np.append(points, points[-1]), np.append(survival, 0.0)
    beyond = 0.0 if end_is_top else max(beyond, 0.0)
    infinite = model._cumulant(1) == math.inf
    return points, np.minimum.accumulate(survival), math.inf if infinite else beyond


def _certify(curve: Curve, end: float, highest: float, rtol: float) -> tuple[float, float]:
    """Refine, and return the amount down to which the curve serves, and its error over `rtol`."""
    while True:
        x = curve.knots()
        x = x[x <= end]
        survival = curve.survival(x)
        fall = survival - curve.survival(np.minimum(x * (1 + rtol / 2), curve.window.at(1)))
        # Where the curve is flat, no amount is a quantile, and small errors in height are harmless.
        allowed = np.maximum(np.abs(fall), 1e-3 * rtol * np.abs(survival)) + 1e-300
        noise, error = curve.noise(x, survival), curve.lattice_error(x)
        excess = np.where(survival < highest, error / (allowed + 4 * noise), 0.0)
        needed = x >= x[0] + _LEAST_SHARE * (end - x[0])
        worst = float(excess[needed].max(initial=0.0))
        if worst <= 1 or curve.cells >= min(_MOST_CELLS, curve.most_cells):
            noisy = noise > np.maximum(allowed, 1e-2 * rtol * np.abs(survival))
            failed = x[((excess > 1) | noisy & (survival < highest)) & ~needed]
            return float(failed[-1] if failed.size else x[0]), worst
        curve.refine(min(more_cells(curve, worst), _MOST_CELLS))


def _polyline(
    curve: Curve, start: float, end: float, whole: float, rtol: float
) -> tuple[Array, Array]:
    """Points between which the curve is straight enough. An atom is a point given twice."""
    atoms = curve.atoms()
    atoms = atoms[(atoms > start * (1 + NEAR)) & (atoms <= end * (1 + NEAR))]
    x = np.array([start, end]) if curve.exact else np.append(curve.knots()[::2], [start, end])
    x = np.unique(np.append(x[(x >= start) & (x <= end)], atoms))
    if atoms.size:  # a knot within rounding error of an atom would stand inside its jump
        nearest = atoms[np.minimum(np.searchsorted(atoms, x * (1 - 2 * NEAR)), atoms.size - 1)]
        x = x[(x == nearest) | (np.abs(x - nearest) > 2 * NEAR * x)]
    low, high = x[:-1], x[1:]
    added = []
    while low.size and not curve.exact:
        middle = (low + high) / 2
        first, last = curve.survival(low * (1 + NEAR)), curve.survival(high * (1 - NEAR))
        survival = curve.survival(middle)
        bend = np.abs(survival - (first + last) / 2) - curve.noise(middle, survival)
        bent = bend * (high - low) > rtol / 4 * low * np.abs(first - last)
        bent &= (high - low > rtol / 2 * high) & (high > 1 / LARGEST_AMOUNT)
        bent &= last < whole * (1 - LOWEST / 100)
        added.append(middle[bent])
        low, high = np.append(low[bent], middle[bent]), np.append(middle[bent], high[bent])
    x = np.concatenate([atoms, x, *added])
    nudge = np.where(np.arange(x.size) < atoms.size, -NEAR, NEAR)
    order = np.argsort(x, kind="stable")
    return x[order], curve.survival((x * (1 + nudge))[order])
