"""Special functions, by their SciPy names, with the gaps of each library filled."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

from tailsum_backends.roots import HUGE, TINY, positive_root

if TYPE_CHECKING:
    from tailsum_backends.base import Array, Backend

# Past this shape, library series for the incomplete gamma function stop before they converge.
_LARGE_SHAPE = 1e5


class Special:
    """Wraps a module like `scipy.special`."""

    def __init__(self, backend: Backend, module: Any) -> None:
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
        return self._module.betaln(a, b)

    def xlogy(self, x: Array, y: Array) -> Array:
        return self._module.xlogy(x, y)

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
        # gap − log1p(gap), from the series of atanh, since the difference cancels.
        ratio = gap / (2 + gap)
        series = sum(ratio ** (2 * k) / (2 * k + 3) for k in range(16))
        eta = xp.sign(gap) * xp.sqrt(2 * (gap * ratio - 2 * ratio**3 * series))
        terms = 1 / gap - 1 / eta + (1 / eta**3 - 1 / gap**3 - 1 / gap**2 - 1 / (12 * gap)) / a
        rest = xp.exp(-a * eta**2 / 2) / xp.sqrt(2 * math.pi * a) * terms
        sign = 1 if upper else -1
        return xp.where(far, self.ndtr(-sign * eta * xp.sqrt(a)) + sign * rest, value)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """The regularized incomplete beta function at x, given `rest` = 1 − x with all digits."""
        other = self._module.betainc(b, a, rest)
        direct = self._module.betainc(a, b, x)
        return self._backend.xp.where((x > 0.5) & (other < 0.99), 1 - other, direct)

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
