"""The quick way to a minimum: Newton's method, with all of a turn's differences in one call.

It follows a ridge that runs out to the edge of the parameters, too. It gives up on whatever is not
plain, such as a cost that is noisy or has a corner, and `optimizer` then takes over.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from tailsum.fitting.search.optimizer import FLAT, Minimum
from tailsum_backends import Array

#: Gives the cost of each row of points, which is −loglik or else inf.
Costs = Callable[[Array], Array]

# Differences are taken over this many standard errors, but no further in any coordinate than this.
_STEP, _LONGEST_STEP = 4e-3, 0.02
# No turn moves further than this in any coordinate.
_LONGEST_MOVE = 3.0
_MOST_TURNS, _TURNS_TO_WIN = 120, 24
_SHARES = 2.0 ** -np.array([1, 2, 3, 4, 6, 8, 11, 14])[:, None]
# It has settled when a step is this share of a standard error, and moves no coordinate by more than
# this, and when curvatures over one and two steps agree this well.
_SETTLED, _STILL, _SMOOTH = 1e-3, 1e-5, 1e-3
# After a step of this share of a standard error, little is left.
_ROUGHLY = 0.1
# A ridge is left when it promises to gain this little; or the second, if no step gains anything.
_SPENT, _STALLED = 2e-9, 2e-6


@functools.cache
def _stencil(size: int) -> Array:
    """The point itself, and then steps ahead and behind: single, double and in pairs of axes."""
    axes = np.eye(size)
    pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2)]
    ahead = np.vstack([axes, 2 * axes, *pairs])
    return np.vstack([np.zeros(size), ahead, -ahead])


def _derivatives(values: Array, size: int) -> tuple[Array, Array, float]:
    """In steps: the gradient, the Hessian, and how far two ways to its diagonal disagree."""
    ahead, behind = (values[1:] - values[0]).reshape(2, -1)
    slopes, bends = (ahead - behind) / 2, ahead + behind
    gap = bends[size : 2 * size] / 4 - bends[:size]
    hessian = np.diag(bends[:size] - gap / 3)
    for k, (i, j) in enumerate(itertools.combinations(range(size), 2), 2 * size):
        hessian[i, j] = hessian[j, i] = (bends[k] - bends[i] - bends[j]) / 2
    return (8 * slopes[:size] - slopes[size : 2 * size]) / 6, hessian, float(np.abs(gap).max())


def descend(
    costs: Costs, point: Array, basis: Array, rival: float = math.inf, rough: bool = False
) -> Minimum:
    """From a guess at the point, and at the steps of one standard error.

    It soon gives up if it cannot get below the `rival` cost. If `rough`, it ends within about a
    thousandth of a standard error, and its basis is only a guide.
    """
    size, best, last, promise, flat = point.size, math.inf, point, math.inf, False
    for turn in range(_MOST_TURNS):
        if turn > _TURNS_TO_WIN and rival < best < math.inf:
            break
        steps = basis * np.minimum(_STEP, _LONGEST_STEP / np.abs(basis).max(axis=0))
        values = costs(point + _stencil(size) @ steps.T)
        if not values[0] <= best + 4e-16 * abs(best):
            line = costs(points := last + _SHARES * (point - last))
            if not line.min() < best:
                return Minimum(last, None, flat and promise < _STALLED)
            point, best = points[line.argmin()], math.inf
            continue
        last, best = point, values[0]
        if best == math.inf:
            break
        if not values.max() - best < 1 + (best - values.min()) * 2:  # the steps are far too long
            basis = steps / _STEP / 30
            continue
        gradient, hessian, gap = _derivatives(values, size)
        curvatures, axes = np.linalg.eigh(hessian)
        sizes, directions = np.maximum(np.abs(curvatures), 1e-15), steps @ axes
        basis, slopes = directions / np.sqrt(sizes), gradient @ axes
        longest = _LONGEST_MOVE / np.abs(directions).max(axis=0)
        moves = np.minimum(np.maximum(-slopes / sizes, -longest), longest)
        point, promise = last + directions @ moves, float(-slopes @ moves)
        if flat := bool(np.abs(basis).max() > FLAT):
            if promise < _SPENT:
                return Minimum(last, None, True)
        elif rough and promise < _ROUGHLY**2 and curvatures[0] > 0:
            return Minimum(point, basis, True)
        elif promise < _SETTLED**2 and np.abs(point - last).max() < _STILL:
            if gap < _SMOOTH * curvatures[0]:
                return Minimum(point, basis, True)
            if sizes[-1] < 4 * sizes[0]:  # the steps were right, so the cost is noisy
                break
    return Minimum(last, None, False)
