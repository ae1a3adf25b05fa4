"""Minimizing a function of a few unbounded numbers, and telling a true minimum from an edge."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailsum_backends import Array

Cost = Callable[[Array], float]
#: A standard error this large, on a log or logit scale, means that the cost is flat that way.
FLAT = 50.0
# Differences are taken over this many standard errors: at first, and at most, unless the
# cost is so large that its own last digit needs more.
_SHORTEST, _LONGEST = 1e-3, 0.1
# Curvatures over one and two such steps agree this well, unless rounding in the cost shows.
_SMOOTH, _SMOOTH_AT_LONGEST = 1e-3, 2e-2


class Minimum(NamedTuple):
    point: Array
    #: Its columns are steps of one standard error, if the cost is −loglik; None at an edge.
    basis: Array | None
    converged: bool


def search(cost: Cost, starts: Sequence[Array], tolerance: float = 1e-9) -> tuple[Array, bool]:
    """Nelder and Mead's method from the best few starts, then afresh from the best end."""
    costs = np.array([cost(start) for start in starts])
    best = [starts[i] for i in np.argsort(costs)[:4] if costs[i] < math.inf]
    if not best or not best[0].size:
        return starts[0], bool(best)
    point = min((_simplex(cost, start, 0.5, 1e-2) for start in best), key=cost)
    for size in (0.5, 0.05) * 4:
        before, point = cost(point), _simplex(cost, point, size, tolerance)
        if before - cost(point) < 10 * tolerance:
            return point, True
    return point, False


def _simplex(cost: Cost, start: Array, size: float, tolerance: float) -> Array:
    from scipy.optimize import minimize

    corners = start + size * np.vstack([np.zeros(start.size), np.eye(start.size)])
    options = {
        "initial_simplex": corners,
        "xatol": math.inf,
        "fatol": tolerance,
        "adaptive": start.size > 2,
    }
    return minimize(
        cost, start, method="Nelder-Mead", options={**options, "maxfev": 300 * start.size}
    ).x  # type: ignore[call-overload]


def polish(cost: Cost, point: Array, basis: Array | None = None) -> Minimum:
    """Newton's method by differences, in coordinates that are rescaled until the bowl is round.

    The differences are lengthened until the cost's rounding errors no longer show in them.
    """
    size, value = point.size, cost(point)
    if not size or value == math.inf:
        return Minimum(point, np.zeros((size, size)), value < math.inf)
    h = max(_SHORTEST, 5e-6 * math.sqrt(abs(value)))
    if basis is None:
        basis = np.diag([_width(cost, point, value, axis) for axis in np.eye(size)])
    again = False
    for turn in range(18):
        gradient, hessian = _derivatives(cost, point, value, h * basis)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian / h**2)
        scales = np.maximum(np.abs(curvatures), 1e-4) ** -0.5
        step = -scales * (gradient / h @ axes)
        settled = np.abs(step).max() < h / 10 and np.abs(curvatures - 1).max() < 0.2
        if settled or (turn % 3 == 2 and np.abs(step).max() < _LONGEST):
            allowed = _SMOOTH if h < _LONGEST else _SMOOTH_AT_LONGEST
            if _is_noisy(cost, point, value, h * basis, np.diag(hessian), allowed * h**2):
                h, settled = max(h, min(5 * h, _LONGEST)), False
        basis = basis @ axes * scales
        if np.abs(basis).max() > FLAT:
            break
        for share in 4.0 ** -np.arange(6):
            if (lower := cost(moved := point + share * basis @ step)) <= value + 1e-15 * abs(value):
                point, value = moved, lower
                break
        # The curvature was taken before that step, so unless the step was tiny it is taken again.
        if settled and (again or np.abs(basis @ step).max() < _SHORTEST**2):
            return Minimum(point, basis, True)
        again = again or settled
    return Minimum(point, None, False)


def _is_noisy(
    cost: Cost, point: Array, value: float, steps: Array, bends: Array, allowed: float
) -> bool:
    """Whether second differences over these steps and twice these disagree, through rounding."""

    def over(times: int) -> Array:
        pairs = (cost(point + step) + cost(point - step) for step in times * steps.T)
        return (np.fromiter(pairs, float) - 2 * value) / times**2

    gap = np.abs((twice := over(2)) - bends).max()
    # A gap that comes from the cost's own shape grows with the step, and one from rounding shrinks.
    return not (gap < allowed or np.abs(over(4) - twice).max() > 3 * gap)


def _width(cost: Cost, point: Array, value: float, axis: Array) -> float:
    """Roughly the step along an axis that raises the cost by one half."""
    step = 1.0
    while (
        step > 1e-12
        and not (rise := cost(point + step * axis) + cost(point - step * axis) - 2 * value) < 1
    ):
        step /= 8
    return step / math.sqrt(max(rise, 1e-2)) if step > 1e-12 else step


def _derivatives(cost: Cost, point: Array, value: float, steps: Array) -> tuple[Array, Array]:
    ahead, behind = (np.array([cost(point + side * step) for step in steps.T]) for side in (1, -1))
    bends = ahead + behind - 2 * value
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(point.size), 2):
        both = steps[:, i] + steps[:, j]
        bend = cost(point + both) + cost(point - both) - 2 * value
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return (ahead - behind) / 2, hessian
