"""From the tail of one claim on a lattice to the tail of the year's total, by one FFT.

Let G be the count's generating function, and T(z) = Σ P(X > k) z^k. A claim's generating function
is then 1 + (z − 1) T(z), and so the total S has

    Σ P(S > k) z^k = (G(1 + (z − 1) T(z)) − 1)/(z − 1).

This is evaluated at z = exp(tilt − 2πij/length) and inverted. What lies one length farther on wraps
around, times exp(tilt × length). That is the exponential tilting of Grübel and Hermesmeier (1999),
applied to survival functions.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from tailsum.distributions.count import Count
from tailsum.distributions.numerics.complex_math import expm1_of
from tailsum_backends import Array, Backend, host

# A floor that keeps exp(log_mass) and its reciprocal within float64, which ends near exp(±709).
_LEAST_LOG_MASS = -600.0
# Beside 1, exp of this is lost in rounding.
_LOG_OF_NOTHING = -40.0
# Circles of up to this many points are kept, in 3 MB each.
_LONGEST_KEPT = 2**18


def _circle(backend: Backend, length: int) -> tuple[Array, Array]:
    """Each frequency's angle, and exp(i × angle) − 1."""
    angle = backend.arange(0, length // 2 + 1) * (-math.tau / length)
    return angle, expm1_of(backend.xp, backend.asarray(0.0), angle)


_kept_circle = functools.lru_cache(16)(_circle)


def tilted_survival(
    parts: Sequence[tuple[Count, Array, Array]],
    length: int,
    tilt: Array,
    *,
    first: int = 0,
    shift: Array = 0.0,
    batch: bool = False,
) -> Array:
    """exp(tilt × k) P(S > shift + k), at k modulo `length`; for negative k, less the whole mass.

    Each part is a count, its claims' tails and a missing chance. `tails[i]` is P(X > first + i),
    less the whole mass where first + i is negative. Only years with no missing claim are counted.
    In a `batch`, the tails have a last axis over its models.

    Survival functions are transformed, never masses, so small probabilities keep their digits.
    A negative tilt damps what wraps around; a positive one lifts the tail above rounding noise.
    """
    backend, xp = parts[0][0].bound_to, parts[0][0].xp
    sets = parts[0][1].shape[1:] if batch else ()
    column = (-1, *(1 for _ in sets))
    circle = _kept_circle if backend is host and length <= _LONGEST_KEPT else _circle
    angle, chord = (xp.reshape(array, column) for array in circle(backend, length))
    z_less_one = xp.exp(tilt := backend.asarray(tilt)) * chord + xp.expm1(tilt)
    log_mass = log_pgf = 0.0
    for count, tails, missing in parts:
        size, own = tails.shape[0], tails.shape[1:]  # a bundle has an axis for its members
        column = (-1, *(1 for _ in own))
        tilted = tails * xp.exp(tilt * xp.reshape(backend.arange(first, first + size), column))
        gap = xp.broadcast_to(
            xp.reshape(backend.zeros(length - size), column), (length - size, *own)
        )
        padded = xp.concat([tilted[-first:, ...], gap, tilted[:-first, ...]])
        log_mass = log_mass + count.log_pgf(-backend.asarray(missing))
        log_pgf = log_pgf + count.log_pgf(
            (z_less_one if own == sets else z_less_one[:, None]) * xp.fft.rfft(padded, axis=0)
            - missing
        )
    log_mass = xp.where(
        log_mass > _LEAST_LOG_MASS, log_mass, _LEAST_LOG_MASS
    )  # no year at all may be counted
    real, imaginary = xp.real(log_pgf) - (log_mass + shift * tilt), xp.imag(log_pgf) - shift * angle
    if backend is host and not sets:  # in a large book, all but the first few are exactly −1
        kept = length // 2 + 1 - int(xp.argmax(~(real[::-1] < _LOG_OF_NOTHING)))
        rest = xp.full(length // 2 + 1 - kept, -1.0)
        change = xp.concat([expm1_of(xp, real[:kept], imaginary[:kept]), rest])
    else:
        change = expm1_of(xp, real, imaginary)
    return xp.exp(log_mass) * xp.fft.irfft(change / z_less_one, n=length, axis=0)
