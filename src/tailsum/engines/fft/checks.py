"""Checks of the FFT's results against figures that were found another way.

A result that fails is redone once, on wider windows and finer lattices, and then refused. The
checks are for faults, not for fine errors: each allows `SLACK` times the error that is claimed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tailsum.core.checks import FailedCheck as FailedCheck
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import STEEPEST_DAMPING
from tailsum_backends import Array

Result = TypeVar("Result")

SLACK = 10
# What the independent figures are themselves good to, relatively.
_CHECK_ERROR = 1e-7
# A curve is read at the ends of this many panels, so a shift of one panel is noticed.
_PANELS = 256
# Rates of the Laplace transform, over a window: one sees all of it, and one mostly its start.
_RATES = np.array([4.0, STEEPEST_DAMPING])


def redone(total: Total, attempt: Callable[[Total], Result]) -> Result:
    try:
        return attempt(total)
    except FailedCheck:
        if total.wary:
            raise
    return attempt(total.again())


def require_order(low: Array, high: Array, fault: str) -> None:
    """NaN on either side fails too."""
    if not np.all(low <= high):
        raise FailedCheck(fault)


def held_within(value: Array, error: Array, low: Array, high: Array) -> Array:
    """The value, moved into a range that is known to hold it, by no more than its error allows."""
    held = np.clip(value, low, high)
    moved = np.where(held == value, 0.0, np.abs(held - value))
    require_order(moved, SLACK * error, "a figure lies outside its possible range")
    return held


def falling_bounds(survival: Array, error: Array, most: float) -> tuple[Array, Array]:
    """Falling curves between which the true one lies, at amounts in order, from `most` to 0."""
    width = SLACK * error + _CHECK_ERROR * np.abs(survival)
    lower = np.maximum.accumulate(np.maximum(survival - width, 0.0)[::-1])[::-1]
    upper = np.minimum.accumulate(np.minimum(survival + width, most))
    require_order(lower, upper, "its probabilities are out of order, or outside 0 to 1")
    return lower, upper


def log_laplace(total: Total, rates: Array) -> Array:
    """log E[exp(−rate × S)], which every model has, even one with no mean."""
    changes = [claims.laplace_changes(rates) for claims in total.claims]
    for change in changes:
        require_order(-1 - _CHECK_ERROR, change, "its claims' chances add up to more than 1")
    return total.log_pgf([np.maximum(change, -1.0) for change in changes])


def check_curve(curve: Curve, *, losses: bool = False) -> None:
    """Its order, mass and Laplace transform, and with `losses` its stop-loss against the mean."""
    total, window, shares = curve.total, curve.window, np.linspace(0, 1, _PANELS + 1)
    x, mass = window.start + window.span * shares, total.positive
    lower, upper = falling_bounds(*curve.band(x), mass)
    require_order(mass * (1 - 2 * _CHECK_ERROR), upper[0], "its chances do not add up to 1")

    # 1 − E[exp(−t (S − start))] is the integral of t exp(−t (x − start)) P(S > x). That says
    # nothing of a window whose start is all noise, which `check_overlap` serves instead.
    if upper[1] - lower[1] < mass:
        shifts, weights = _RATES * window.start / window.span, np.exp(-_RATES[:, None] * shares)
        exact = -np.expm1(log_laplace(total, _RATES / window.span) + shifts)
        slack, drops = _CHECK_ERROR * (exact + shifts * (1 - exact)) * SLACK, -np.diff(weights)
        fault = "it disagrees with the model's Laplace transform"
        require_order(drops @ lower[1:], exact + slack, fault)
        require_order(exact - slack, drops @ upper[:-1] + weights[:, -1] * upper[-1], fault)

    if losses and total.mean < math.inf:
        # The mean less the stop-loss is the limited mean, the area under the curve so far.
        limited, panel = total.mean - window.start - curve.stop_loss(x[1:]), x[1] - x[0]
        width = SLACK * curve.stop_loss_error(x[1:]) + _CHECK_ERROR * total.mean
        fault = "it disagrees with the model's exact mean"
        require_order(panel * np.cumsum(lower[1:]), limited + width, fault)
        require_order(limited - width, panel * np.cumsum(upper[:-1]), fault)


def check_overlap(first: Curve, second: Curve) -> None:
    """Two windows have other lattices, caps and tilts, and must agree wherever both reach."""
    low = max(first.window.start, second.window.start)
    x = np.linspace(low, min(first.window.at(1), second.window.at(1)), 64)[1:]
    # Each is read a little to either side, since rounding may move a jump.
    for one, other in ((first, second), (second, first)):
        (below, own), (above, more) = one.band(x * (1 + 1e-12)), other.band(x * (1 - 1e-12))
        width = SLACK * (own + more) + _CHECK_ERROR * np.abs(above)
        require_order(below, above + width, "two of its windows disagree")
