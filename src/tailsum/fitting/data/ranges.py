"""Ranges of amounts, such as bands and the stretches in which claims were recorded."""

from __future__ import annotations

import math

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host

# A range with less than this share of its tail has lost four digits as a difference of two tails.
_NARROW = 1e-4
# The relative error that the logarithm of a tail may have.
_ROUNDING = 1e-13
_GAUSS = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)


def log_within(law: Severity, low: Array, high: Array) -> Array:
    """log P(low < X ≤ high), with its digits in both tails, and in a narrow range too."""
    value = law.log_between(low, high)
    if law.bound_to is not host:
        return value
    width = high - low
    if not np.any(close := (width > 0) & (width < 0.01 * np.abs(low))):
        return value
    start, width = np.where(close, low, 1.0), np.where(close, width, 1.0)
    tail = np.minimum(law.log_chance(start, True), law.log_chance(start + width, False))
    rule = np.logaddexp(*(law.logpdf_at(start + t * width) for t in _GAUSS)) + np.log(width / 2)
    share = np.exp(rule - tail)
    # Gauss's rule misses an atom or a jump, and then differs by more than rounding can explain.
    agrees = np.abs(np.exp(value - tail) - share) < _ROUNDING * (1 - tail)
    return np.where(close & (share < _NARROW) & agrees, rule, value)


def tallied_ranges(low: Array, high: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The different ranges in order, and the weight of each."""
    if not low.size:
        return low, high, weights
    order = np.lexsort((high, low))
    low, high = low[order], high[order]
    firsts = np.flatnonzero(np.append(True, (low[1:] != low[:-1]) | (high[1:] != high[:-1])))
    return low[firsts], high[firsts], np.add.reduceat(weights[order], firsts)
