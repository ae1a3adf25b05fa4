"""The host's special functions, with derivatives in every argument.

A rule is written with the same functions, so it has derivatives too. No library has those of the
incomplete gamma and beta functions in their shapes. They are central differences of the log of the
smaller tail, which is nearly a parabola in the shape, and they are good to about 1e-8.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f

from tailsum_backends.autograd_backend import namespace as xp
from tailsum_backends.autograd_backend.tape import plain
from tailsum_backends.library import Array, Library
from tailsum_backends.special import Special

# A difference's step, as a share of the distance over which a tail changes much.
_STEP = 1e-4
# A smaller tail has lost digits to underflow, and its derivative counts for nothing.
_LEAST_TAIL = 1e-300


def elementwise(function: Callable[..., Array], *slopes: Any) -> Any:
    """`slopes[i](value, *arguments)` is the function's derivative in argument i."""

    def rule(i: int) -> Any:
        def pullback(value: Array, *arguments: Array) -> Any:
            # An unused element may have an infinite slope, as at the end of a support.
            def weighted(g: Array) -> Array:
                slope = slopes[i](value, *arguments)
                return g * xp.where((g == 0) & ~xp.isfinite(slope), 0.0, slope)

            return unbroadcast_f(arguments[i], weighted)

        return pullback

    made = primitive(lambda *arguments: function(*map(np.asarray, arguments)))
    defvjp(made, *map(rule, range(len(slopes))))
    return made


def _bell(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * xp.exp(-x * x)


def _normal(x: Array) -> Array:
    return xp.exp(-x * x / 2) / math.sqrt(math.tau)


_polygamma: Any = elementwise(
    lambda x, n: scipy.special.polygamma(n, x) if n else scipy.special.psi(x),
    lambda _, x, n: _polygamma(x, n + 1),
)


class _Functions:
    """In the place of `scipy.special`. Autograd's own would load most of SciPy, which is slow."""

    ndtr = staticmethod(elementwise(scipy.special.ndtr, lambda _, x: _normal(x)))
    ndtri = staticmethod(elementwise(scipy.special.ndtri, lambda z, _: 1 / _normal(z)))
    erf = staticmethod(elementwise(scipy.special.erf, lambda _, x: _bell(x)))
    erfc = staticmethod(elementwise(scipy.special.erfc, lambda _, x: -_bell(x)))
    erfcx = staticmethod(elementwise(scipy.special.erfcx, lambda y, x: 2 * x * y - _bell(0.0)))
    erfinv = staticmethod(elementwise(scipy.special.erfinv, lambda x, _: 1 / _bell(x)))
    gammaln = staticmethod(elementwise(scipy.special.gammaln, lambda _, x: _polygamma(x, 0)))
    xlogy = staticmethod(
        elementwise(
            scipy.special.xlogy,
            lambda _, x, y: xp.log(xp.where((x == 0) & (y == 0), 1.0, y)),
            lambda _, x, y: x / xp.where(y == 0, xp.where(x == 0, 1.0, 0.0), y),
        )
    )


class TapeSpecial(Special):
    def __init__(self, backend: Library, host: Special) -> None:
        super().__init__(backend, _Functions)
        self._gamma = elementwise(
            lambda a, x, upper: host.gamma_tail(a, x, upper if upper.ndim else bool(upper)),
            self._gamma_in_shape,
            self._gamma_in_amount,
        )
        self._beta = elementwise(
            host.betainc,
            lambda value, a, b, x, rest: self._beta_in_shape(value > 0.5, a, b, x, rest),
            lambda value, a, b, x, rest: -self._beta_in_shape(value <= 0.5, b, a, rest, x),
            # Whichever of x and its rest is the smaller has the digits.
            lambda _, a, b, x, rest: xp.where(x <= rest, self._density(a, b, x, rest), 0.0),
            lambda _, a, b, x, rest: xp.where(x <= rest, 0.0, -self._density(a, b, x, rest)),
        )

    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        return self._gamma(a, x, upper)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        return self._beta(a, b, x, rest)

    def _gamma_in_shape(self, value: Array, a: Array, x: Array, upper: Array) -> Array:
        flipped, shape = value > 0.5, plain(a)
        step = _STEP * np.minimum(shape, np.sqrt(shape))
        slope = _slope(lambda a: self._gamma(a, x, upper ^ flipped), a, step)
        return xp.where(flipped, -slope, slope)

    def _gamma_in_amount(self, _: Array, a: Array, x: Array, upper: Array) -> Array:
        inside = (x > 0) & (x < math.inf)
        x = xp.where(inside, x, 1.0)
        density = xp.where(inside, xp.exp(self.log_gamma_kernel(xp.asarray(a), x) - xp.log(x)), 0.0)
        return xp.where(upper, -density, density)

    def _beta_in_shape(self, flipped: Array, a: Array, b: Array, x: Array, rest: Array) -> Array:
        """The slope in a, by way of the upper tail where `flipped`."""

        def smaller(a: Array) -> Array:
            pairs = (b, a), (a, b), (rest, x), (x, rest)
            return self._beta(*(xp.where(flipped, *pair) for pair in pairs))

        first, second = plain(a), plain(b)
        slope = _slope(smaller, a, _STEP * np.minimum(first, np.sqrt(first * (1 + first / second))))
        return xp.where(flipped, -slope, slope)

    def _density(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        inside = (x > 0) & (rest > 0)
        x, rest = xp.where(inside, x, 0.5), xp.where(inside, rest, 0.5)
        log = self.log_beta_kernel(xp.asarray(a), xp.asarray(b), x, rest)
        return xp.where(inside, xp.exp(log - xp.log(x) - xp.log(rest)), 0.0)


def _slope(tail: Callable[[Array], Array], shape: Array, step: Array) -> Array:
    ahead, behind = tail(shape + step), tail(shape - step)
    seen = (ahead > _LEAST_TAIL) & (behind > _LEAST_TAIL)
    ahead, behind = (xp.log(xp.where(seen, value, 1.0)) for value in (ahead, behind))
    return xp.exp((ahead + behind) / 2) * (ahead - behind) / (2 * step)
