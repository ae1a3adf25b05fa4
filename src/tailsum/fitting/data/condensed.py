"""A hundred weighted amounts that stand for any number of claims, in a sum of a smooth function.

The claims are cut into panels, which narrow toward the smallest and the largest, since a density
may end just past those. In each panel the function is taken for the polynomial through its values
at a few nodes, and so each node's weight is the sum of its Lagrange polynomial over the claims.
"""

from __future__ import annotations

import numpy as np

from tailsum_backends import Array

_COUNT = 8
_NODES = -np.cos(np.pi * (np.arange(_COUNT) + 0.5) / _COUNT)
_FROM_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_NEAR_ENDS = 0.125 / 2.5 ** np.arange(40)
_SHARES = np.unique(np.concatenate([_NEAR_ENDS, np.arange(8) / 8, 1 - _NEAR_ENDS]))
# Fewer amounts than this are as quick as they are.
_FEWEST = 200


def condensed(x: Array, weights: Array) -> tuple[Array, Array]:
    """For distinct amounts in order. Some of the new weights may be negative."""
    if x.size < _FEWEST:
        return x, weights
    if x[0] == 0:  # which has no logarithm
        rest, shares = condensed(x[1:], weights[1:])
        return np.append(0.0, rest), np.append(weights[0], shares)
    t = np.log(x / x[0]) if x[0] > 0 else x - x[0]
    starts = np.searchsorted(t, np.append(t[-1] * _SHARES, np.inf))
    # A panel of so few claims keeps them, and so do the two ends, which decide the support.
    starts = np.unique(np.append(starts, [1, x.size - 1]))
    counts = np.diff(starts)
    low, high = t[starts[:-1]], t[starts[1:] - 1]
    middles, halves, full = (low + high) / 2, (high - low) / 2, (counts > _COUNT) & (high > low)
    u = (t - np.repeat(middles, counts)) / np.repeat(np.where(full, halves, 1.0), counts)
    powers = np.empty((_COUNT, x.size))
    powers[0] = weights
    for k in range(1, _COUNT):
        np.multiply(powers[k - 1], u, out=powers[k])
    shares = np.add.reduceat(powers, starts[:-1], axis=1).T[full] @ _FROM_POWERS
    nodes = (middles[full, None] + halves[full, None] * _NODES).ravel()
    kept = ~np.repeat(full, counts)
    nodes = x[0] * np.exp(nodes) if x[0] > 0 else x[0] + nodes
    return np.append(x[kept], nodes), np.append(weights[kept], shares)
