"""Incomplete gamma and beta functions at any arguments, in 40 digits or more.

mpmath's own series do not converge in any reasonable time near the mode of a large shape.
"""

import functools
import math
from typing import NamedTuple

import mpmath as mp


class Tails(NamedTuple):
    """The logs of both tails, and of the density of log x (for a beta, of its logit)."""

    lower: float
    upper: float
    kernel: float

    def condition(self, upper):
        """By how many roundings a tail moves when its log, or x, moves by one."""
        log = self[upper]
        return float(1 + abs(log) + mp.exp(self.kernel - log))


def _tails(log_density, start, slope, curve):
    """Of a log-concave density. The one away from the mode is integrated, and gives the other."""
    sign, top = 1 if slope < 0 else -1, log_density(start)
    cuts = [mp.mpf(0), min(1 / (abs(slope) + mp.sqrt(curve)), mp.mpf(1))]
    while (fall := top - log_density(start + sign * cuts[-1])) < 80:
        # In a double exponential fall, steps must stay short.
        cuts.append(cuts[-1] + (2 * cuts[-1] if cuts[-1] < 2 or fall < 1e-30 else cuts[-1] / 2))

    def height(u):
        with mp.workprec(digits):
            return mp.exp(max(log_density(start + sign * u * cuts[1]) - top, -1000))

    digits = mp.mp.prec
    with mp.workdps(22):
        area = mp.quad(height, [cut / cuts[1] for cut in cuts], method="gauss-legendre")
    near = top + mp.log(area * cuts[1])
    far = mp.log1p(-mp.exp(near))
    return Tails(*((far, near) if sign > 0 else (near, far)), top)


@functools.cache
def gamma_tails(a, x):
    with mp.workdps(40 + int(math.log10(1 + a + x))):
        a, x = mp.mpf(a), mp.mpf(x)
        whole = mp.loggamma(a)
        if a < 100:
            ends = ((0, x), (x, mp.inf))
            logs = (mp.log(mp.gammainc(a, *own, regularized=True)) for own in ends)
            return Tails(*logs, a * mp.log(x) - x - whole)
        return _tails(lambda t: a * t - mp.exp(t) - whole, mp.log(x), a - x, x)


@functools.cache
def beta_tails(a, b, x, rest):
    """The smaller of x and `rest` is taken as exact."""
    if rest < x:
        upper, lower, kernel = beta_tails(b, a, rest, x)
        return Tails(lower, upper, kernel)
    with mp.workdps(40 + int(math.log10(1 + a + b))):
        a, b, x = mp.mpf(a), mp.mpf(b), mp.mpf(x)
        whole = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)
        kernel = a * mp.log(x) + b * mp.log1p(-x) - whole
        if (a + b) * x < 200:  # DLMF 8.17.8, with digits enough for the other tail too
            with mp.extradps(130):
                whole = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)
                term, series, k = mp.mpf(1), mp.mpf(1), 0
                while term > mp.eps * series:
                    term *= (a + b + k) * x / (a + 1 + k)
                    series, k = series + term, k + 1
                lower = a * mp.log(x) + b * mp.log1p(-x) - whole + mp.log(series / a)
                return Tails(lower, mp.log(-mp.expm1(lower)), kernel)
        return _tails(
            lambda t: a * t - (a + b) * mp.log1p(mp.exp(t)) - whole,
            mp.log(x / (1 - x)),
            a - (a + b) * x,
            (a + b) * x * (1 - x),
        )
