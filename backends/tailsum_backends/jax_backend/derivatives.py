"""Marks that turn a derivative which would be wrong into an error, or into NaN."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from tailsum_backends.library import Array


def refuse(value: Array, order: int, reason: str) -> Array:
    """`value`, whose derivative of this order, 1 or 2, raises an error."""

    def rule(primals: Any, tangents: Any) -> Any:
        if order == 1:
            raise TypeError(reason)
        return marked(*primals), tangents[0] * (1 + 0 * refuse(primals[0], 1, reason))

    marked: Any = jax.custom_jvp(lambda x: x)
    marked.defjvp(rule)
    return marked(value)


def _spoil(value: Array, where: Array) -> Array:
    return value


def _spoiled_rule(primals: Any, tangents: Any) -> Any:
    return primals[0], tangents[0] * jnp.where(primals[1], jnp.nan, 1.0)


#: `value`, whose derivative is NaN `where` it is true.
spoil: Any = jax.custom_jvp(_spoil)
spoil.defjvp(_spoiled_rule)
