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
from tailsum_backends import Array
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
    backend, xp = claims.backend, claims.backend.xp
    step, margin, length = window.span / cells, cells // 16, tilt.padding * cells
    shift, rate = round(window.start / step), tilt.rate / cells
    tilted = tilted_survival(
        count._on(backend), tails.values, length, rate, first=-1, shift=shift, missing=tails.missing
    )
    noise = _NOISE * float(xp.max(xp.abs(tilted)))
    size = length - margin if rate > 0 else cells + BORDER
    survival = xp.concat([tilted[-margin:], tilted[:size]])
    survival = survival * xp.exp(-rate * backend.arange(-margin, size))

    single = 0.0 if shift else slope_of_pgf(count, -claims.positive)
    alone = xp.concat([backend.zeros(margin - 1), tails.values, backend.zeros(size)])
    alone = alone[: margin + size]
    survival = survival - single * alone
    weight = slope_of_pgf(count, -tails.missing) - single
    log_mass, log_zero = count._log_pgf(np.array([-tails.missing, -claims.positive]))
    # Noise shrinks in one direction under a tilt, so sums start from that end.
    if rate > 0:
        stop_loss = sums_from(xp, survival)
    else:
        mean = weight * xp.sum(tails.values) - shift * math.exp(log_mass)
        stop_loss = mean - xp.cumulative_sum(survival, include_initial=True)
    kept = slice(margin - BORDER, margin + cells + BORDER)
    survival, stop_loss = (np.array(backend.to_numpy(a[kept])) for a in (survival, stop_loss))

    mass = -math.exp(log_mass) * math.expm1(log_zero - log_mass)
    mass -= single * (claims.positive - tails.missing)
    survival[:BORDER] += mass
    stop_loss[:BORDER] += mass * np.arange(BORDER, 0, -1)
    # Only TVaR needs the stop-loss, and an infinite one is answered before any lattice is built.
    excess = weight * tails.excess if math.isfinite(tails.excess) else 0.0
    return Pass(survival, step * stop_loss + excess, noise)
