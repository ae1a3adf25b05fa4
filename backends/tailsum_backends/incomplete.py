"""Incomplete gamma and beta functions of any arguments, with no loop whose length depends on them.

Over log x, or the logit of x, each density is log-concave. So the tail that leads away from the
mode is the integral of a falling function, and one fixed rule serves every shape. The other tail is
1 less that.

For a shape a near 0 the lower tail falls too slowly, and is itself near 1. There the density is
t^(a − 1) f(t), with f(0) = 1, and only f − 1 is integrated. That gives the log of the lower tail
with an error in proportion to a, and so the upper tail keeps its digits.

cupy_backend/special.cu is the same in CUDA C, with these constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum_backends.library import Array, Library

# The trapezoid rule in t, where u = exp(t − exp(−t)): even on a log scale, and fast towards zero.
_STEPS = np.arange(-43, 80) / 12
NODES = np.exp(_STEPS - np.exp(-_STEPS))
WEIGHTS = NODES * (1 + np.exp(-_STEPS)) / 12
#: A smaller shape is near 0.
TINY_SHAPE = 0.25
#: Below this amount, a gamma's upper tail turns too sharply for the rule.
UPPER_FROM = 2
#: Stirling's series for log Γ, in odd powers of 1/x, which is exact to rounding from this x on.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_FROM = 12


def gamma_side(backend: Any, any_tiny: bool, a: Array, x: Array) -> tuple[Array, Array]:
    """The log of one tail, and whether it is the upper. Unless `any_tiny`, no shape is near 0."""
    xp = backend.xp
    shape, (a, given) = a, xp.broadcast_arrays(a, x)
    inside = (given > 0) & (given < math.inf)
    x = xp.where(inside, given, 1.0)
    upper = (x >= a) & (x >= UPPER_FROM)
    sign = 2 * xp.astype(upper, xp.float64) - 1

    def height(u: Array) -> Array:
        u = xp.where(sign * u < 15, sign * u, 15.0)
        return xp.exp(a * u - x * xp.expm1(u))

    area = _integral(backend, height, 1 / (xp.abs(x - a) + xp.sqrt(x)))
    log = backend.special.log_gamma_kernel(shape, x) + xp.log(area)
    if any_tiny:
        tiny = (a < TINY_SHAPE) & ~upper
        shape, x = xp.where(shape < TINY_SHAPE, shape, TINY_SHAPE), xp.where(tiny, x, 0.5)
        lower = _log_near_zero(backend, shape, x, xp.negative) + shape * xp.log(x)
        log = xp.where(tiny, lower, log)
    return _at_ends(xp, inside, log, given), xp.where(inside, upper, given > 0)


def beta_side(
    backend: Any, any_tiny: bool, a: Array, b: Array, x: Array, rest: Array
) -> tuple[Array, Array]:
    """The same for a beta distribution, given x and `rest` = 1 − x."""
    xp = backend.xp
    a, b, given, rest = xp.broadcast_arrays(a, b, x, rest)
    inside = (given > 0) & (rest > 0)
    upper = xp.where(inside, given * (b + 1) > rest * (a + 1), given > 0)
    x, rest = xp.where(inside, given, 0.5), xp.where(inside, rest, 0.5)
    a, b, x, rest = (xp.where(upper, *pair) for pair in ((b, a), (a, b), (rest, x), (x, rest)))

    def height(u: Array) -> Array:  # u runs down the logit of x
        # For an x near 1 the two terms would cancel, so the same is written from the other end.
        flip = (x > 0.5) & (u < 30)
        step = xp.where(flip, u, -u)
        drop = xp.where(flip, rest, x) * xp.expm1(step)
        near = drop > -0.5
        log = xp.where(near, xp.log1p(xp.where(near, drop, 0.0)), xp.log(rest + x * xp.exp(-u)))
        return xp.exp(xp.where(flip, b, a) * step - (a + b) * log)

    area = _integral(backend, height, 1 / (xp.abs(a * rest - b * x) + xp.sqrt((a + b) * x * rest)))
    log = backend.special.log_beta_kernel(a, b, x, rest) + xp.log(area)
    if any_tiny:
        tiny = (a < TINY_SHAPE) & inside
        a, b, x = (xp.where(tiny, value, TINY_SHAPE) for value in (a, b, x))
        lower = _log_near_zero(backend, a, x, lambda t: (b - 1) * xp.log1p(-t))
        log = xp.where(tiny, lower + _log_gamma_rise(backend, b, a, x), log)
    return _at_ends(xp, inside, log, given), upper


def tail(xp: Any, log: Array, side: Array, upper: Array) -> Array:
    """The wanted tail, from what `gamma_side` or `beta_side` gives."""
    return xp.where(side == upper, xp.exp(log), _other(xp, log))


def log_tail(xp: Any, log: Array, side: Array, upper: Array) -> Array:
    own = side == upper
    return xp.where(own, log, xp.log(_other(xp, xp.where(own, -1.0, log))))


def _other(xp: Any, log: Array) -> Array:
    # JAX takes the slope of `expm1` from its value, which has lost it for a small tail.
    return xp.where(log < -1, 1 - xp.exp(log), -xp.expm1(log))


def _at_ends(xp: Any, inside: Array, log: Array, given: Array) -> Array:
    return xp.where(inside, log, xp.where(xp.isnan(given), given, -math.inf))


def _along(backend: Library, values: Any, like: Array) -> Array:
    return backend.asarray(np.reshape(values, (-1,) + (1,) * like.ndim))


def _integral(backend: Library, height: Callable[[Array], Array], width: Array) -> Array:
    """From 0 to infinity, of a function that turns within `width`, and then falls exponentially."""
    width = backend.constant(width)
    heights = height(_along(backend, NODES, width) * width)
    return width * backend.xp.sum(_along(backend, WEIGHTS, width) * heights, axis=0)


def _log_near_zero(backend: Library, a: Array, x: Array, log_f: Callable[[Array], Array]) -> Array:
    """The log of the integral of t^(a − 1) f(t) up to x, over x^a Γ(a)."""
    xp = backend.xp

    def height(u: Array) -> Array:  # t = x exp(−u)
        return xp.exp(-a * u) * xp.expm1(log_f(x * xp.exp(-u)))

    area = _integral(backend, height, xp.ones_like(x))
    return xp.log1p(a * area) - _log_gamma_rise(backend, xp.ones_like(a), a, 1.0)


def _log_gamma_rise(backend: Library, b: Array, a: Array, x: Array) -> Array:
    """log(x^a Γ(b + a)/Γ(b)), with an error in proportion to a."""
    xp, far = backend.xp, b + STIRLING_FROM
    steps = xp.log1p(a / (b + _along(backend, np.arange(STIRLING_FROM), b)))
    growth, powers = xp.log1p(a / far), _along(backend, -1 - 2 * np.arange(len(STIRLING)), b)
    terms = _along(backend, STIRLING, b) * xp.exp(powers * xp.log(far)) * xp.expm1(powers * growth)
    main = (far - 0.5) * growth + a * (xp.log((far + a) * x) - 1)
    return main + xp.sum(terms, axis=0) - xp.sum(steps, axis=0)
