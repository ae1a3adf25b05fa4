"""A few scales that stand for the many of a table's policies, in a mixture of their claims.

They are the nodes of Gauss's rule for the policies' own weights, which are then all positive. The
mixture's tail is checked against that of the policies, and a stretch that fails is halved.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import amount_within
from tailsum.fitting.data.ranges import log_within
from tailsum_backends import Array, host

#: Gives the severity for the log of a scale, or a batch of them for an array.
Member = Callable[[Array], Severity]

_NODES = 8
# A tenth of the relative error that is stated, since only some amounts are checked.
_TOLERANCE = 1e-7
# The chances of exceeding the amounts that are checked.
_CHANCES = np.array([0.999, 0.9, 0.6, 0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9])


def compressed(
    member: Member, logs: Array, weights: Array, low: float, high: float, deductible: float
) -> tuple[Array, Array]:
    """Logs of scales and their weights, for claims that are known to lie from `low` to `high`."""
    logs, places = np.unique(logs, return_inverse=True)
    weights = np.bincount(places, weights)
    if logs.size <= _NODES:
        return logs, weights
    # An end of the range that moves with the scale is a corner, which no polynomial follows.
    ends = np.array([member(own).on(host).support() for own in logs[[0, -1]]])
    if (ends[0] != ends[1]).any():
        return logs, weights

    def tail(logs: Array, weights: Array, x: Array) -> Array:
        law, top = member(logs).on(host), np.asarray(high)
        recorded = log_within(law, np.asarray(low), top)
        return np.array(
            [weights @ np.exp(log_within(law, own, top) - recorded) for own in x[:, None]]
        )

    def rule(logs: Array, weights: Array) -> tuple[Array, Array]:
        if logs.size <= _NODES:
            return logs, weights
        start, top = np.asarray(max(low, deductible) if deductible else low), np.asarray(high)
        laws = (member(own).on(host) for own in logs[[0, -1]])
        x = np.concatenate([amount_within(law, start, top, 1 - _CHANCES) for law in laws])
        few, exact = _gauss(logs, weights), tail(logs, weights, x)
        if (np.abs(tail(*few, x) - exact) <= _TOLERANCE * exact).all():
            return few
        cut = np.searchsorted(logs, (logs[0] + logs[-1]) / 2)
        left, right = rule(logs[:cut], weights[:cut]), rule(logs[cut:], weights[cut:])
        return np.append(left[0], right[0]), np.append(left[1], right[1])

    return rule(logs, weights)


def _gauss(x: Array, weights: Array) -> tuple[Array, Array]:
    """Nodes and weights with the same moments, by Lanczos' method (Golub and Welsch, 1969)."""
    middle, half = (x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2
    t, vectors = (x - middle) / half, np.sqrt(weights / weights.sum())[None]
    for _ in range(_NODES - 1):
        new = t * vectors[-1]
        for _ in range(2):  # once leaves rounding that grows
            new = new - (vectors @ new) @ vectors
        if not (length := np.linalg.norm(new)) > 1e-8:  # the points are in fewer clusters
            break
        vectors = np.vstack([vectors, new / length])
    nodes, axes = np.linalg.eigh((vectors * t) @ vectors.T)
    return middle + half * nodes, weights.sum() * axes[0] ** 2
