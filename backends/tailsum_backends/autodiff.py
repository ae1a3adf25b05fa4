"""Derivatives of work that is planned on the host, for callers that know no library of them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from array_api_compat import is_jax_array

from tailsum_backends import pytrees
from tailsum_backends.base import Backend
from tailsum_backends.library import Array
from tailsum_backends.selection import backend_of, is_traced


def value_and_jacobian(
    function: Callable[[Backend, Array], Sequence[Array]], point: Array
) -> tuple[Array, Array]:
    """A function's results at a point, end to end, and a row of derivatives for each element."""
    from tailsum_backends.autograd_backend import load, tape

    found = tape.recorded(lambda x: function(load(), x), [point])
    rows = [tape.jacobian(*pair, point.size).reshape(-1, point.size) for pair in found]
    return np.concatenate([np.ravel(value) for value, _ in found]), np.vstack(rows)


def highest_order(inputs: Any) -> int:
    """That of any derivative that is being taken of this tree on the host."""
    from tailsum_backends.autograd_backend import tape

    return max(map(tape.depth, pytrees.leaves(inputs)), default=0)


def is_jax_tracing(arrays: Sequence[Any], backend: Backend | None = None) -> bool:
    """Whether JAX traces any of these arrays, or would trace work on them or on the backend."""
    if sys.modules.get("jax") is None:
        return False
    arrays = list(filter(is_jax_array, arrays))
    if any(map(is_traced, arrays)):
        return True
    backend = backend or backend_of(arrays)
    return backend.name == "jax" and backend.is_traced(backend.zeros(1))


def hosted(
    function: Callable[[Any, bool], Sequence[Array]],
    inputs: Any,
    shapes: Sequence[tuple[int, ...]],
    report: Callable[[ValueError], None],
) -> list[Array]:
    """`function(inputs, late)` as JAX arrays of these shapes, while JAX is tracing.

    The function gets the same tree with host arrays, which are on a tape if they need derivatives.
    It is `late` if a compiled program calls it, and then its ValueError is reported, and gives NaN.
    """
    from tailsum_backends.jax_backend.hosted import Hosted

    def plain(leaf: Any) -> Any:
        if not is_jax_array(leaf):
            return leaf
        return ... if is_traced(leaf) else np.asarray(leaf, np.float64)

    # A compiled program keeps this, so it holds no tracer.
    template = pytrees.mapped(plain, inputs)

    def with_host_arrays(late: bool, *arrays: Array) -> Sequence[Array]:
        given = iter(arrays)
        filled = pytrees.mapped(lambda leaf: next(given) if leaf is ... else leaf, template)
        return function(filled, late)

    traced = filter(is_traced, pytrees.leaves(inputs))
    return Hosted(with_host_arrays, shapes, report)(*traced)
