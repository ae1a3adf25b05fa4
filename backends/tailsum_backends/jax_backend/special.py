"""JAX's special functions, with the faulty ones replaced.

Its incomplete gamma and beta functions do not differentiate in every argument, and their loops make
programs that take minutes to compile. Those of `incomplete` do, to any order.
"""

from __future__ import annotations

import math

import jax.numpy as jnp

from tailsum_backends import incomplete
from tailsum_backends.library import Array
from tailsum_backends.special import Special

# From here on Mills's ratio comes from its own series, and needs no `erfcx`.
_FAR = 15.0


class JaxSpecial(Special):
    def erfcx(self, x: Array) -> Array:
        # JAX's multiplies by an `erfc` that is flushed to 0 from 26.54, and is 0 until 26.64.
        far = x > _FAR
        series = self.far_mills(jnp.where(far, x, _FAR) * 2**0.5)[0] * math.sqrt(2 / math.pi)
        return jnp.where(far, series, super().erfcx(jnp.where(far, 0.0, x)))

    def erfinv(self, p: Array) -> Array:
        # XLA's forms 1 − p², which loses six digits near 1.
        outer = jnp.abs(p) > 0.5
        score = self.ndtri((1 - jnp.abs(jnp.where(outer, p, 0.5))) / 2)
        inner = super().erfinv(jnp.where(outer, 0.0, p))
        return jnp.where(outer, -jnp.sign(p) * score / 2**0.5, inner)

    def gamma_tail(self, a: Array, x: Array, upper: Array) -> Array:
        return incomplete.tail(jnp, *self.one_side(incomplete.gamma_side, [a], x), upper)

    def log_gamma_tail(self, a: Array, x: Array, upper: bool) -> Array:
        return incomplete.log_tail(jnp, *self.one_side(incomplete.gamma_side, [a], x), upper)

    def log_betainc(self, a: Array, b: Array, x: Array, rest: Array) -> Array:
        log, side = self.one_side(incomplete.beta_side, [a, b], x, rest)
        return incomplete.log_tail(jnp, log, side, False)
