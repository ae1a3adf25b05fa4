"""Special functions, by their SciPy names, with the gaps of each library filled."""

from __future__ import annotations

import functools
import math
from typing import Any

from tailsum_backends import incomplete
from tailsum_backends.library import Array, Library
from tailsum_backends.roots import HUGE, TINY, positive_root

# Past this shape, library series for the incomplete gamma function stop before they converge.
_LARGE_SHAPE = 1e5
#: Up to this shape, the terms of a log-density lose no more than two digits to each other.
SMALL_SHAPE = 30.0
# A smaller tail may have lost digits to underflow. It is over 30 deviations out, where continued
# fractions need few terms.
_FAINT, _FRACTION_TERMS = 1e-250, 12
# From this normal score on, the asymptotic series of Mills's ratio reaches full precision.
_FAR_SCORE, _MILLS_TERMS = 20.0, 11


class Special:
    """Wraps a module like `scipy.special`."""

    def __init__(self, backend: Library, module: Any) -> None:
        self._backend, self._module = backend, module

    def ndtr(self, x: Array) -> Array:
        return self._module.ndtr(x)

    def ndtri(self, p: Array) -> Array:
        return self._module.ndtri(p)

    def erf(self, x: Array) -> Array:
        return self._module.erf(x)

    def erfc(self, x: Array) -> Array:
        return self._module.erfc(x)

    def erfcx(self, x: Array) -> Array:
        return self._module.erfcx(x)

    def erfinv(self, p: Array) -> Array:
        return self._module.erfinv(p)

    def gammaln(self, x: Array) -> Array:
        return self._module.gammaln(x)

    def betaln(self, a: Array, b: Array) -> Array:
        # The libraries subtract log Γ(a + b), which loses the digits of a large argument.
        xp, rest = self._backend.xp, self._stirling_rest
        least, most = xp.where(a < b, a, b), xp.where(a < b, b, a)
        growth = xp.log1p(least / most)
        powers = (a + b) * growth - least * self._log_ratio(least, most)
        return rest(a) + rest(b) - rest(a + b) - powers

    def xlogy(self, x: Array, y: Array) -> Array:
        return self._module.xlogy(x, y)

    def mills(self, z: Array) -> tuple[Array, Array]:
        """Mills's ratio, the normal tail above z over the density at z, and minus its slope."""
        xp, far = self._backend.xp, z > _FAR_SCORE
        large, small = xp.where(far, z, _FAR_SCORE), xp.where(far, 0.0, z)
        ratio = math.sqrt(math.pi / 2) * self._module.erfcx(small / 2**0.5)
        series, fall = self.far_mills(large)
        return xp.where(far, series, ratio), xp.where(far, fall, 1 - small * ratio)

    def far_mills(self, z: Array) -> tuple[Array, Array]:
        """The same by its asymptotic series, for a z of 20 or more."""
        square, fall = z**-2, 0.0
        for k in reversed(range(_MILLS_TERMS)):
            fall = (2 * k + 1) * square * (1 - fall)
        return (1 - fall) / z, fall

    def log_ndtr(self, x: Array) -> Array:
        """The log of `ndtr`. Like the other logs of tails here, it rounds to 0 as they do to 1."""
        xp, far = self._backend.xp, x < -_FAR_SCORE

        def in_tail() -> Array:
            z = xp.where(far, -x, _FAR_SCORE)
            return xp.log(self.mills(z)[0]) - (z * z + math.log(math.tau)) / 2

        return self._backend.select(far, in_tail, lambda: xp.log(self.ndtr(xp.where(far, 0.0, x))))

    def log_gamma_kernel(self, a: Array, x: Array) -> Array:
        """log(x^a exp(−x)/Γ(a)) for positive a and x, in Loader's (2000) saddle-point form."""
        if self._backend.certainly(a <= SMALL_SHAPE):
            return a * self._backend.xp.log(x) - x - self.gammaln(a)
        return self._shortfall(a, x, x - a) - self._stirling_rest(a)

    def log_beta_kernel(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """log(x^a rest^b/B(a, b)) for positive arguments with x + rest = 1, in the same form."""
        if self._backend.certainly(a + b <= SMALL_SHAPE):
            log = self._backend.xp.log
            # JAX's own betaln has only seven digits from a shape of 8 on.
            log_beta = self.gammaln(a) + self.gammaln(b) - self.gammaln(a + b)
            return a * log(x) + b * log(rest) - log_beta
        gap, rests = b * x - a * rest, self._stirling_rest(a) + self._stirling_rest(b)
        falls = self._shortfall(a, (a + b) * x, gap) + self._shortfall(b, (a + b) * rest, -gap)
        return falls + (self._stirling_rest(a + b) - rests)

    def _stirling_rest(self, a: Array) -> Array:
        """log Γ(a) − a log a + a, whose terms cancel for a large a."""
        xp = self._backend.xp
        far = a > (start := float(incomplete.STIRLING_FROM))
        large, small = xp.where(far, a, start), xp.where(far, start, a)
        square, series = large**-2, 0.0
        for coefficient in reversed(incomplete.STIRLING):
            series = coefficient + square * series
        direct = self.gammaln(small) - small * xp.log(small) + small
        return xp.where(far, series / large + xp.log(math.tau / large) / 2, direct)

    def _shortfall(self, a: Array, x: Array, gap: Array) -> Array:
        """a log(x/a) − gap, for gap = x − a. Where these cancel, by the series of atanh."""
        xp = self._backend.xp
        near = xp.abs(gap) < a / 4
        ratio = xp.where(near, gap, 0.0) / (a + x)
        square, series = ratio * ratio, 0.0
        for k in range(19, 1, -2):
            series = square * (1 / k + series)
        return xp.where(near, ratio * (2 * a * series - gap), a * self._log_ratio(x, a) - gap)

    def _log_ratio(self, x: Array, a: Array) -> Array:
        """log(x/a). A difference of logs loses digits, so it is kept for a ratio out of range."""
        xp = self._backend.xp
        rough = xp.log(x) - xp.log(a)
        fits = xp.abs(rough) < 200
        return xp.where(fits, xp.log(xp.where(fits, x, a) / a), rough)

    def log_gamma_tail(self, a: Array, x: Array, upper: bool) -> Array:
        """The log of `gamma_tail`, even where that underflows."""
        xp, tail = self._backend.xp, self.gamma_tail(a, x, upper)
        faint = (tail < _FAINT) & (x > 0) & (x < math.inf)

        def far() -> Array:
            fraction = 0.0
            for k in range(_FRACTION_TERMS, 0, -1):
                if upper:  # DLMF 8.9.2, contracted
                    fraction = k * (a - k) / (x - a + 2 * k + 1 + fraction)
                else:  # DLMF 8.9.1
                    fraction = k * x / (a + 2 * k + fraction)
                    fraction = -(a + k - 1) * x / (a + 2 * k - 1 + fraction)
            return self.log_gamma_kernel(a, x) - xp.log((x - a + 1 if upper else a) + fraction)

        return self._backend.select(faint, far, lambda: xp.log(tail))

    def log_betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """The log of `betainc`, even where that underflows."""
        xp, tail = self._backend.xp, self.betainc(a, b, x, rest)

        def far() -> Array:
            return self.log_beta_kernel(a, b, x, rest) + xp.log(
                self.beta_fraction(a, b, x, rest) / a
            )

        return self._backend.select((tail < _FAINT) & (x > 0), far, lambda: xp.log(tail))

    def beta_fraction(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """₂F₁(a + b, 1; a + 1; x), far in a beta's lower tail.

        This is the odd part of DLMF 8.17.22, arranged so that nothing cancels for an x near 1.
        """
        gap, fraction = a * rest - b * x, 0.0
        for k in range(_FRACTION_TERMS, 0, -1):
            top = a + 2 * k
            odd = (a + k - 1) / (top - 2) * (a + b + k - 1) / (top - 1) * x
            even = k * (b - k) * x / ((top - 1) * top)
            step = a * (3 * k + 1) + 2 * k * (2 * k + 1) + (a + k) * (gap - k * x)
            fraction = odd * even / (even + step / (top * (top + 1)) + fraction)
        return 1 / ((1 + gap) / (a + 1) + fraction)

    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        """SciPy's `gammaincc` where `upper`, which may be one bool, and `gammainc` elsewhere."""
        if not isinstance(upper, bool):
            yes, no = (functools.partial(self.gamma_tail, a, x, side) for side in (True, False))
            return self._backend.select(upper, yes, no)
        return self._mended(
            (self._module.gammaincc if upper else self._module.gammainc)(a, x), a, x, upper
        )

    def _mended(self, value: Array, a: Array, x: Array, upper: bool) -> Array:
        """Replace the far tails at large shapes by two terms of Temme's uniform expansion."""
        xp = self._backend.xp
        if self._backend.certainly(a < _LARGE_SHAPE):
            return value
        far = (a >= _LARGE_SHAPE) & (xp.abs(x - a) > 4 * xp.sqrt(a)) & (xp.abs(x - a) < a / 2)
        a = xp.where(far, a, _LARGE_SHAPE)
        gap = xp.where(far, (x - a) / a, 0.25)
        eta = xp.sign(gap) * xp.sqrt(-2 * self._shortfall(xp.ones_like(gap), 1 + gap, gap))
        terms = 1 / gap - 1 / eta + (1 / eta**3 - 1 / gap**3 - 1 / gap**2 - 1 / (12 * gap)) / a
        rest = xp.exp(-a * eta**2 / 2) / xp.sqrt(2 * math.pi * a) * terms
        sign = 1 if upper else -1
        return xp.where(far, self.ndtr(-sign * eta * xp.sqrt(a)) + sign * rest, value)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """The regularized incomplete beta function at x, given `rest` = 1 − x with all digits."""
        log, side = self.one_side(incomplete.beta_side, [a, b], x, rest)
        return incomplete.tail(self._backend.xp, log, side, False)

    def one_side(self, side: Any, shapes: list[Array], *amounts: Array) -> tuple[Array, Array]:
        """`gamma_side` or `beta_side` of `incomplete`, which is shorter if no shape is tiny."""
        backend = self._backend
        any_tiny = any(
            backend.is_traced(a) or bool((backend.to_numpy(a) < incomplete.TINY_SHAPE).any())
            for a in shapes
        )
        # A gradient recomputes the terms at each node, and does not hold them all.
        found: tuple[Array, Array] = backend.run(side, (any_tiny,), *shapes, *amounts, frugal=True)
        return found

    def gamma_quantile(self, a: Array, below: Array, above: Array) -> Array:
        """The x at which `gammainc` is `below` and `gammaincc` is `above`."""
        xp = self._backend.xp
        a, below, above = xp.broadcast_arrays(a, below, above)
        upper = above < below
        target = xp.log(xp.minimum(below, above))

        def rising(x: Array) -> Array:
            tail = self.gamma_tail(a, x, upper)
            gap = xp.log(xp.clip(tail, min=TINY)) - target
            return xp.where(upper, -gap, gap)

        # gammainc(a, x) ≤ x^a / Γ(a + 1), and Chernoff's bound on the other side.
        low = xp.exp((xp.log(below) + self.gammaln(a + 1)) / a) / 2
        high = xp.clip(2 * (a - xp.log(above)), max=HUGE)
        return positive_root(self._backend, rising, low, high, 2e-15)
