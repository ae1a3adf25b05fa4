"""One pass: the years with two claims or more, on one lattice.

Years with no claim or one carry the sharpest features, and are known exactly. They are taken out
here, and `Curve` puts them back.
"""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

import numpy as np

from tailsum.distributions.counts import PlainCount
from tailsum.engines.fft.claims import Claims, Tails
from tailsum.engines.fft.transform import tilted_survival
from tailsum.engines.fft.window import Tilt, Window
from tailsum_backends import Array, Backend
from tailsum_backends.primitives import sums_from

#: Points kept beyond each end of a window, for interpolation.
BORDER = 4
_NOISE = 4 * sys.float_info.epsilon


class Pass(NamedTuple):
    """Host arrays over a lattice's points, from `BORDER` before the window to as many past it."""

    survival: Array
    stop_loss: Array
    #: Rounding error at the window's start, which the tilt scales from there on.
    noise: float

    def without(self, other: Pass) -> Pass:
        return Pass(
            self.survival - other.survival,
            self.stop_loss - other.stop_loss,
            self.noise + other.noise,
        )


def slope_of_pgf(count: PlainCount, change: float) -> float:
    """The derivative of E[z^N] at z = 1 + change."""
    others = count._others()
    if not others._cumulant(1) > 0:
        return float(count._cumulant(1))
    return float(count._cumulant(1) * np.exp(others._log_pgf(np.asarray(change))))


def cap_in_cells(cells: int) -> int:
    # The margin keeps the cap's own kink, which negative weights spread, out of the window.
    return cells + cells // 16


def several_claims(
    count: PlainCount, claims: Claims, tails: Tails, window: Window, cells: int, tilt: Tilt
) -> Pass:
    backend, step = claims.backend, window.span / cells
    shift = round(window.start / step)
    single = 0.0 if shift else slope_of_pgf(count, -claims.positive)
    weight = slope_of_pgf(count, -tails.missing) - single
    log_mass, log_zero = count._log_pgf(np.array([-tails.missing, -claims.positive]))
    numbers = tilt.rate / cells, shift, tails.missing, single, weight, shift * math.exp(log_mass)
    fixed = cells, tilt.padding, tilt.rate > 0
    found = backend.run(
        _convolve, fixed, count._on(backend), tails.values, backend.asarray(numbers)
    )
    survival, stop_loss, largest = (np.array(backend.to_numpy(array)) for array in found)

    mass = -math.exp(log_mass) * math.expm1(log_zero - log_mass)
    mass -= single * (claims.positive - tails.missing)
    survival[:BORDER] += mass
    stop_loss[:BORDER] += mass * np.arange(BORDER, 0, -1)
    # Only TVaR needs the stop-loss, and an infinite one is answered before any lattice is built.
    excess = weight * tails.excess if math.isfinite(tails.excess) else 0.0
    return Pass(survival, step * stop_loss + excess, _NOISE * float(largest))


def _convolve(
    backend: Backend,
    cells: int,
    padding: int,
    upward: bool,
    count: PlainCount,
    tails: Array,
    numbers: Array,
) -> tuple[Array, Array, Array]:
    """The survival function, its sums from each point on, and the largest tilted value."""
    xp, margin, length = backend.xp, cells // 16, padding * cells
    rate, shift, missing, single, weight, shifted_mean = xp.unstack(numbers)
    tilted = tilted_survival(
        count._on(backend), tails, length, rate, first=-1, shift=shift, missing=missing
    )
    size = length - margin if upward else cells + BORDER
    alone = xp.concat([backend.zeros(margin - 1), tails, backend.zeros(size)])[: margin + size]
    survival = xp.concat([tilted[-margin:], tilted[:size]])
    survival = survival * xp.exp(-rate * backend.arange(-margin, size)) - single * alone
    # Noise shrinks in one direction under a tilt, so sums start from that end.
    if upward:
        sums = sums_from(xp, survival)
    else:
        mean = weight * xp.sum(tails) - shifted_mean
        sums = mean - xp.cumulative_sum(survival, include_initial=True)
    kept = slice(margin - BORDER, margin + cells + BORDER)
    return survival[kept], sums[kept], xp.max(xp.abs(tilted))
