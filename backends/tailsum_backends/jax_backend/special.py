"""Incomplete gamma and beta functions that differentiate in every argument, to any order.

JAX's own do not, and their loops make programs that take minutes to compile. Each tail here is the
integral of a log-concave function, by one fixed rule.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tailsum_backends.library import Array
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


def _gamma_side(special: Special, a: Array, x: Array) -> tuple[Array, Array]:
    """The log of the tail that leads away from the mode, and whether that is the upper one."""
    a, given = jnp.broadcast_arrays(a, x)
    inside = (given > 0) & (given < 1e300)
    x = jnp.where(inside, given, 1.0)
    upper = x >= jnp.maximum(a, 1)
    sign = jnp.where(upper, 1.0, -1.0)

    def exponent(u: Array) -> Array:
        u = jnp.where(sign * u < 15, sign * u, 15.0)
        return a * u - x * jnp.expm1(u)

    tail = _integral(exponent, 1 / (jnp.abs(x - a) + jnp.sqrt(x)))
    log = jnp.where(inside, special.log_gamma_kernel(a, x) + jnp.log(tail), -jnp.inf)
    return log, jnp.where(inside, upper, given > 0)


def _beta_side(special: Special, a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """The same for a beta distribution."""
    a, b, x, rest = jnp.broadcast_arrays(a, b, x, rest)
    inside = (x > 0) & (rest > 0)
    upper = jnp.where(inside, x * (b + 1) > rest * (a + 1), x > 0)
    x, rest = jnp.where(inside, x, 0.5), jnp.where(inside, rest, 0.5)
    a, b, x, rest = (jnp.where(upper, *pair) for pair in ((b, a), (a, b), (rest, x), (x, rest)))

    def exponent(u: Array) -> Array:  # u runs down the logit of x
        # For an x near 1 the two terms would cancel, so the same is written from the other end.
        flip = (x > 0.5) & (u < 30)
        step = jnp.where(flip, u, -u)
        drop = jnp.where(flip, rest, x) * jnp.expm1(step)
        near = drop > -0.5
        log = jnp.where(
            near, jnp.log1p(jnp.where(near, drop, 0.0)), jnp.log(rest + x * jnp.exp(-u))
        )
        return jnp.where(flip, b, a) * step - (a + b) * log

    tail = _integral(exponent, 1 / (jnp.abs(a * rest - b * x) + jnp.sqrt((a + b) * x * rest)))
    log = special.log_beta_kernel(a, b, x, rest) + jnp.log(tail)
    return jnp.where(inside, log, -jnp.inf), upper


def _compiled(function: Callable[..., Any]) -> Any:
    # A gradient recomputes the terms at each node, and does not hold them all.
    return jax.jit(jax.checkpoint(function, static_argnums=(0,)), static_argnums=0)


_gamma, _beta = _compiled(_gamma_side), _compiled(_beta_side)


def _tail(log: Array, side: Array, upper: Array) -> Array:
    return jnp.where(side == upper, jnp.exp(log), 1 - jnp.exp(log))


def _log_tail(log: Array, side: Array, upper: bool) -> Array:
    return jnp.where(side == upper, log, jnp.log1p(-jnp.exp(jnp.where(side == upper, -1.0, log))))


class JaxSpecial(Special):
    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        log, side = _gamma(self, a, x)
        return _tail(log, side, upper)

    def log_gamma_tail(self, a: Array, x: Array, upper: bool) -> Array:
        log, side = _gamma(self, a, x)
        return _log_tail(log, side, upper)

    def betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        log, side = _beta(self, a, b, x, rest)
        return _tail(log, side, False)

    def log_betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        log, side = _beta(self, a, b, x, rest)
        return _log_tail(log, side, False)
