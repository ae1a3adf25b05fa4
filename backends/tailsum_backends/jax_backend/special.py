"""Incomplete gamma and beta functions that differentiate in every argument, to any order.

JAX's own do not, and their loops make programs that take minutes to compile. Each tail here is the
integral of a log-concave function, by one fixed rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from tailsum_backends.base import Array
from tailsum_backends.special import Special

# The trapezoid rule in t, where u = exp(t − exp(−t)): even on a log scale, and fast towards zero.
_STEPS = np.arange(-43, 140) / 12
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = _NODES * (1 + np.exp(-_STEPS)) / 12


def _integral(exponent: Callable[[Array], Array], width: Array) -> Array:
    """Of exp(exponent(u)) from 0 to infinity, where it starts at 0 and turns within `width`."""
    width, axes = jax.lax.stop_gradient(width), (-1,) + (1,) * width.ndim
    terms = _WEIGHTS.reshape(axes) * jnp.exp(exponent(_NODES.reshape(axes) * width))
    return width * terms.sum(axis=0)


def _log_gamma_rest(a: Array) -> Array:
    """log Γ(a) − a log a + a, whose terms cancel for a large a."""
    large, small = jnp.where(a > 20, a, 20.0), jnp.where(a > 20, 20.0, a)
    y = large**-2
    series = (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / large
    direct = gammaln(small) - small * jnp.log(small) + small
    return jnp.where(a > 20, series + jnp.log(math.tau / large) / 2, direct)


def _shortfall(a: Array, x: Array) -> Array:
    """a log(x/a) + a − x."""
    near = jnp.abs(x - a) < a / 2
    log = jnp.where(near, jnp.log1p(jnp.where(near, (x - a) / a, 0.0)), jnp.log(x) - jnp.log(a))
    return a * log + (a - x)


def _gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    a, given = jnp.broadcast_arrays(a, x)
    inside = (given > 0) & (given < 1e300)
    x = jnp.where(inside, given, 1.0)
    upper = x >= jnp.maximum(a, 1)
    sign = jnp.where(upper, 1.0, -1.0)

    def exponent(u: Array) -> Array:
        u = jnp.where(sign * u < 15, sign * u, 15.0)
        return a * u - x * jnp.expm1(u)

    tail = _integral(exponent, 1 / (jnp.abs(x - a) + jnp.sqrt(x)))
    tail = jnp.where(inside, jnp.exp(_shortfall(a, x) - _log_gamma_rest(a)) * tail, 0.0)
    upper = jnp.where(inside, upper, given > 0)
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


def _beta_cdf(a: Array, b: Array, x: Array, rest: Array) -> Array:
    a, b, x, rest = jnp.broadcast_arrays(a, b, x, rest)
    inside = (x > 0) & (rest > 0)
    upper = jnp.where(inside, x * (b + 1) > rest * (a + 1), x > 0)
    x, rest = jnp.where(inside, x, 0.5), jnp.where(inside, rest, 0.5)
    a, b, x, rest = (jnp.where(upper, *pair) for pair in ((b, a), (a, b), (rest, x), (x, rest)))

    def exponent(u: Array) -> Array:  # u runs down the logit of x
        drop = x * jnp.expm1(-u)
        near = drop > -0.5
        log = jnp.where(
            near, jnp.log1p(jnp.where(near, drop, 0.0)), jnp.log(rest + x * jnp.exp(-u))
        )
        return -a * u - (a + b) * log

    tail = _integral(exponent, 1 / (jnp.abs(a * rest - b * x) + jnp.sqrt((a + b) * x * rest)))
    front = _shortfall(a, (a + b) * x) + _shortfall(b, (a + b) * rest)
    front += _log_gamma_rest(a + b) - _log_gamma_rest(a) - _log_gamma_rest(b)
    tail = jnp.where(inside, jnp.exp(front) * tail, 0.0)
    return jnp.where(upper, 1 - tail, tail)


def _compiled(function: Callable[..., Any]) -> Any:
    # A gradient recomputes the terms at each node, and does not hold them all.
    return jax.jit(jax.checkpoint(function))


_gamma, _beta = _compiled(_gamma_tails), _compiled(_beta_cdf)


class JaxSpecial(Special):
    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        below, above = _gamma(a, x)
        return jnp.where(upper, above, below)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        return _beta(a, b, x, rest)
