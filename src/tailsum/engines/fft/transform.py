"""From the tail of one claim on a lattice to the tail of the year's total, by one FFT."""

from __future__ import annotations

import math
from typing import Any

from tailsum.distributions.counts import PlainCount
from tailsum_backends import Array


def tilted_survival(
    count: PlainCount,
    tails: Array,
    length: int,
    tilt: Array,
    *,
    first: int = 0,
    shift: Array = 0.0,
    missing: Array = 0.0,
) -> Array:
    """exp(tilt × k) P(S > shift + k), at k modulo `length`; for negative k, less the whole mass.

    `tails[i]` is P(X > first + i), less one where first + i is negative. If the claims lack a
    chance `missing`, only the years with no missing claim are counted.

    Survival functions are transformed, never masses, so small probabilities keep their digits.
    A negative tilt damps what wraps around; a positive one lifts the tail above rounding noise.
    """
    backend, xp = count._backend, count._xp
    size = tails.shape[0]
    tilted = tails * xp.exp(tilt * backend.arange(first, first + size))
    padded = xp.concat([tilted[-first:], backend.zeros(length - size), tilted[:-first]])
    angle = backend.arange(0, length // 2 + 1) * (-math.tau / length)
    z_less_one = _expm1(xp, backend.asarray(tilt), angle)
    log_mass = count._log_pgf(-backend.asarray(missing))
    log_pgf = count._log_pgf(z_less_one * xp.fft.rfft(padded) - missing)
    change = _expm1(
        xp, xp.real(log_pgf) - (log_mass + shift * tilt), xp.imag(log_pgf) - shift * angle
    )
    return xp.exp(log_mass) * xp.fft.irfft(change / z_less_one, n=length)


def _expm1(xp: Any, x: Array, y: Array) -> Array:
    """exp(x + iy) − 1. Not every library's complex expm1 keeps small values."""
    sine, cosine, size = xp.sin(y / 2), xp.cos(y / 2), 2 * xp.exp(x)
    real, imaginary = xp.expm1(x) - size * sine * sine, size * sine * cosine
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imaginary, xp.complex128)
