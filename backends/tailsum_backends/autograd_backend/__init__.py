"""NumPy with derivatives. Nothing is compiled, and every number is known, so engines can plan."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox

from tailsum_backends import pytrees
from tailsum_backends.autograd_backend import namespace, tape
from tailsum_backends.autograd_backend.special import TapeSpecial, elementwise
from tailsum_backends.base import Backend
from tailsum_backends.library import Array, State
from tailsum_backends.numpy_backend import NumpyBackend

# The relative step of a central difference, near the cube root of float64's epsilon.
_STEP = 1e-6

_segment_sum = primitive(lambda values, segments, size: np.bincount(segments, values, size))
defvjp(_segment_sum, lambda _, values, segments, size: lambda g: g[segments])


class AutogradBackend(Backend):
    name = "autograd"
    xp = namespace
    device = "cpu"

    def __init__(self) -> None:
        self.special = TapeSpecial(self, NumpyBackend().special)

    def to_numpy(self, array: Array) -> Array:
        if isbox(array):
            raise TypeError("this figure is worked out from plain numbers, and has no derivative")
        return np.asarray(array)

    def is_traced(self, array: Array) -> bool:
        return bool(isbox(array))

    def constant(self, arrays: State) -> State:
        return cast(State, pytrees.mapped(tape.plain, arrays))

    def take(self, table: Array, index: Array) -> Array:
        return table[index]

    def segment_sum(self, values: Array, segments: Array, size: int) -> Array:
        return _segment_sum(values, segments, size)

    def running_min(self, values: Array) -> Array:
        # Only rounding noise is removed, so the derivative is that of the values themselves.
        return np.minimum.accumulate(tape.plain(values)) + (values - tape.plain(values))

    def implicit(
        self, residual: Callable[[Array], Array], solve: Callable[[], Array], like: Array
    ) -> Array:
        root = np.asarray(tape.plain(solve()))
        ((miss, pullback),) = tape.recorded(lambda x: [residual(x)], [root])
        if not (order := tape.depth(miss)):
            return root
        slope = tape.plain(pullback(np.ones(root.shape))).reshape(root.shape)
        # Each of Newton's steps with this fixed slope gets one more order of derivative right.
        for i in range(order):
            miss = residual(root) if i else miss
            root = root - (miss - tape.plain(miss)) / np.where(slope == 0, 1.0, slope)
        return root

    def run(
        self,
        function: Callable[..., State],
        fixed: tuple[Any, ...],
        *arrays: Any,
        frugal: bool = False,
    ) -> State:
        moving = [leaf for leaf in pytrees.leaves(arrays) if isbox(leaf)] if frugal else []
        if not moving:
            return function(self, *fixed, *arrays)

        def again(flat: Array) -> list[Array]:
            given = iter(tape.split(flat, [leaf.shape for leaf in moving]))
            own = pytrees.mapped(lambda leaf: next(given) if isbox(leaf) else leaf, arrays)
            return [function(self, *fixed, *own)]

        whole = primitive(lambda flat: again(flat)[0])
        defvjp(whole, lambda _, flat: lambda g: tape.recorded(again, [flat])[0][1](g))
        return cast(State, whole(namespace.concat([namespace.ravel(leaf) for leaf in moving])))

    def refuse_derivative(self, value: Array, order: int, reason: str) -> Array:
        if tape.depth(value) >= order:
            raise TypeError(reason)
        return value

    def on_host(self, function: Callable[[Array], Array], array: Array) -> Array:
        def slope(_: Array, x: Array) -> Array:
            step = _STEP * np.abs(tape.plain(x))
            moves = (step > 0) & (step < np.inf)
            step = np.where(moves, step, 1.0)
            return namespace.where(moves, made(x + step) - made(x - step), 0.0) / (2 * step)

        made = elementwise(function, slope)
        return self.asarray(made(array))


@functools.cache
def load() -> Backend:
    return AutogradBackend()
