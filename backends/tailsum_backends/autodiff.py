"""Derivatives for callers that know nothing of JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum_backends.base import Backend
from tailsum_backends.library import Array, BackendError
from tailsum_backends.selection import get_backend


def value_and_jacobian(
    function: Callable[[Backend, Array], Array], point: Array
) -> tuple[Array, Array]:
    """A vector function at a point on the host, and its derivatives, one row for each element."""
    try:
        import jax
    except ImportError as error:
        raise BackendError(f"derivatives need JAX ({error}); install tailsum[jax]") from None
    # Nothing outside this block is traced, so here float64 can be switched on for a while.
    with jax.enable_x64(True):
        backend = get_backend("jax")
        value, pull = jax.vjp(lambda x: function(backend, x), backend.asarray(point))
        rows: list[Any] = [pull(backend.asarray(row))[0] for row in np.eye(value.size)]
        return np.asarray(value), np.array(rows).reshape(value.size, len(point))
