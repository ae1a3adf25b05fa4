"""One pass: the years with two claims or more, on one lattice.

Years with no claim or one carry the sharpest features, and are known exactly. They are taken out
here, and `Curve` puts them back.

The lattice's masses m(k) sample a density at a step h, so their sums become integrals by the
Euler-Maclaurin formula. With s(k) the sum of the masses past k, and to order h⁴,

    P(S > (k + 1/2) h) = s(k) − (m(k + 1) − m(k))/24,
    E[max(S − kh, 0)] = h (s(k) + s(k + 1) + ...) + h m(k)/12.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.distributions.count import Count
from tailsum.engines.fft.lattices.claims import Tails
from tailsum.engines.fft.lattices.total import Total, on_average
from tailsum.engines.fft.lattices.transform import tilted_survival
from tailsum.engines.fft.lattices.window import CELLS_PER_MARGIN, Tilt, Window
from tailsum_backends import Array, Backend
from tailsum_backends.primitives import sums_from

#: Points kept beyond each end of a window, for interpolation.
BORDER = 4
# Rounding in a pair of transforms, as a share of their largest value.
_NOISE = 4 * sys.float_info.epsilon
# The frequencies that carry a total far from zero, in radians a span.
_FREQUENCY = 16
# The exponent is divided by this, so that with `_NOISE` each unit of it costs one epsilon.
_EXPONENT_DISCOUNT = 4


class Pass(NamedTuple):
    """Host arrays over a lattice's points, from `BORDER` before the window to as many past it."""

    survival: Array
    stop_loss: Array
    #: Rounding error at the window's start, which the tilt scales from there on.
    noise: float
    #: The chance of all these years.
    mass: float

    def without(self, other: Pass) -> Pass:
        return Pass(
            self.survival - other.survival,
            self.stop_loss - other.stop_loss,
            self.noise + other.noise,
            self.mass - other.mass,
        )


def cap_in_cells(cells: int) -> int:
    # The margin keeps the cap's own kink, which negative weights spread, out of the window.
    return cells + cells // CELLS_PER_MARGIN


def several_claims(
    total: Total, tails: Sequence[Tails], window: Window, cells: int, tilt: Tilt
) -> Pass:
    backend, step = total.backend, window.span / cells
    shift, missing = round(window.start / step), np.array([part.missing for part in tails])
    singles = total.singles * (shift == 0)
    weights = total.slopes(-missing) - singles
    log_mass, log_zero = total.log_pgf(-missing), total.log_pgf(total.no_claim)
    numbers = (tilt.rate / cells, shift, shift * math.exp(log_mass)), (missing, singles, weights)
    found = backend.run(
        convolve,
        (cells, tilt.padding, tilt.rate > 0),
        [count.on(backend) for count in total.counts],
        [part.values for part in tails],
        *(backend.asarray(np.array(group)) for group in numbers),
    )
    survival, stop_loss, largest = (np.array(backend.to_numpy(array)) for array in found)

    mass = -math.exp(log_mass) * math.expm1(log_zero - log_mass)
    mass += singles @ (total.no_claim + missing)
    survival[:BORDER] += mass
    stop_loss[:BORDER] += mass * np.arange(BORDER, 0, -1)
    # Only TVaR needs the stop-loss, and an infinite one is answered before any lattice is built.
    excess = weights @ [0.0 if part.excess == math.inf else part.excess for part in tails]
    # The transform's exponent is a difference of terms this large, each rounded. Against exact
    # series, the noise is about a tenth of that.
    exponent = max(tilt.rate, 0) + (abs(tilt.rate) + _FREQUENCY) * window.start / window.span
    noise = _NOISE * (1 + exponent / _EXPONENT_DISCOUNT) * float(largest)
    return Pass(survival, step * stop_loss + excess, noise, mass)


def convolve(
    backend: Backend,
    cells: int,
    padding: int,
    upward: bool,
    counts: list[Count],
    tails: list[Array],
    numbers: Array,
    columns: Array,
) -> tuple[Array, Array, Array]:
    """The survival function, its sums from each point on, and the largest tilted value."""
    xp, margin, length = backend.xp, cells // CELLS_PER_MARGIN, padding * cells
    (rate, shift, shifted_mean), (missing, singles, weights) = (
        xp.unstack(numbers),
        xp.unstack(columns),
    )
    parts = [(count.on(backend), tails[i], missing[i]) for i, count in enumerate(counts)]
    tilted = tilted_survival(parts, length, rate, first=-1, shift=shift)
    tails = list(map(on_average, counts, tails))
    alone = sum(singles[i] * part for i, part in enumerate(tails))
    size = length - margin if upward else cells + BORDER
    alone = xp.concat([backend.zeros(margin - 1), alone, backend.zeros(size)])[: margin + size]
    survival = xp.concat([tilted[-margin:], tilted[:size]])
    survival = survival * xp.exp(-rate * backend.arange(-margin, size)) - alone
    # Noise shrinks in one direction under a tilt, so sums start from that end.
    if upward:
        sums = sums_from(xp, survival)
    else:
        mean = sum(weights[i] * xp.sum(part) for i, part in enumerate(tails)) - shifted_mean
        sums = mean - xp.cumulative_sum(survival, include_initial=True)
    kept = slice(margin - BORDER, margin + cells + BORDER)
    return survival[kept], sums[kept], xp.max(xp.abs(tilted))


def corrected(xp: Any, survival: Array, stop_loss: Array, step: Array) -> tuple[Array, Array]:
    """The true survival function from 1.5 steps on, and the true stop-loss from 1 step on.

    The masses sample a density, so their sums need Euler and Maclaurin's corrections.
    """
    masses = -xp.diff(survival, axis=0)
    return survival[1:-1, ...] - xp.diff(masses, axis=0) / 24, stop_loss[
        1:, ...
    ] + step * masses / 12
