"""From the tail of one claim on a lattice to the tail of the year's total, by one FFT.

Let G be the count's generating function, and T(z) = Σ P(X > k) z^k. A claim's generating function
is then 1 + (z − 1) T(z), and so the total S has

    Σ P(S > k) z^k = (G(1 + (z − 1) T(z)) − 1)/(z − 1).

This is evaluated at z = exp(tilt − 2πij/length) and inverted. What lies one length farther on wraps
around, times exp(tilt × length). That is the exponential tilting of Grübel and Hermesmeier (1999),
applied to survival functions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from tailsum.distributions.count import Count
from tailsum.distributions.numerics.complex_math import expm1_of
from tailsum_backends import Array

# A floor that keeps exp(log_mass) and its reciprocal within float64, which ends near exp(±709).
_LEAST_LOG_MASS = -600.0


def tilted_survival(
    parts: Sequence[tuple[Count, Array, Array]],
    length: int,
    tilt: Array,
    *,
    first: int = 0,
    shift: Array = 0.0,
) -> Array:
    """exp(tilt × k) P(S > shift + k), at k modulo `length`; for negative k, less the whole mass.

    Each part is a count, its claims' tails and a missing chance. `tails[i]` is P(X > first + i),
    less the whole mass where first + i is negative. Only years with no missing claim are counted.

    Survival functions are transformed, never masses, so small probabilities keep their digits.
    A negative tilt damps what wraps around; a positive one lifts the tail above rounding noise.
    """
    backend, xp = parts[0][0].bound_to, parts[0][0].xp
    sets = parts[0][1].shape[1:]  # any further axes hold other models
    column = (-1, *(1 for _ in sets))
    angle = xp.reshape(backend.arange(0, length // 2 + 1), column) * (-math.tau / length)
    z_less_one = expm1_of(xp, backend.asarray(tilt), angle)
    log_mass = log_pgf = 0.0
    for count, tails, missing in parts:
        size = tails.shape[0]
        tilted = tails * xp.exp(tilt * xp.reshape(backend.arange(first, first + size), column))
        gap = xp.broadcast_to(
            xp.reshape(backend.zeros(length - size), column), (length - size, *sets)
        )
        padded = xp.concat([tilted[-first:, ...], gap, tilted[:-first, ...]])
        log_mass = log_mass + count.log_pgf(-backend.asarray(missing))
        log_pgf = log_pgf + count.log_pgf(z_less_one * xp.fft.rfft(padded, axis=0) - missing)
    log_mass = xp.where(
        log_mass > _LEAST_LOG_MASS, log_mass, _LEAST_LOG_MASS
    )  # no year at all may be counted
    real, imaginary = xp.real(log_pgf) - (log_mass + shift * tilt), xp.imag(log_pgf) - shift * angle
    return xp.exp(log_mass) * xp.fft.irfft(
        expm1_of(xp, real, imaginary) / z_less_one, n=length, axis=0
    )
