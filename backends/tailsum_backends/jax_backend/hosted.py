"""A function on the host as one JAX operation, under any of `jit`, `vmap` and `grad`.

Where JAX knows the numbers, the function is simply called, and otherwise the compiled program calls
back. Its derivatives come from the host's tape, as another such function. So JAX compiles only a
product with the Jacobian, and derivatives have derivatives in turn.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from tailsum_backends.autograd_backend import tape
from tailsum_backends.library import Array

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Hosted:
    #: Takes whether JAX is calling back, and then the arrays. It gives arrays of these `shapes`.
    function: Callable[..., Sequence[Array]]
    shapes: Sequence[Shape]
    #: A compiled program cannot raise, so it reports a ValueError here and gives NaN.
    report: Callable[[ValueError], None]
    #: If the last results are Jacobians, what gives those before them.
    values: Hosted | None = None

    def __call__(self, *arrays: Array) -> list[Array]:
        call: Any = jax.custom_jvp(lambda *arrays: self._results(arrays))
        call.defjvp(self._rule, symbolic_zeros=True)
        return list(call(*arrays))

    def _results(self, arrays: Sequence[Array]) -> list[Array]:
        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            found = self.function(False, *(np.asarray(array, np.float64) for array in arrays))
            return [jax.device_put(np.asarray(x, np.float64), _device(arrays)) for x in found]
        # As words, because the thread that calls back may not have float64 switched on.
        flat = jnp.concatenate([jnp.ravel(array).astype(jnp.float64) for array in arrays])
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        words = jax.pure_callback(
            functools.partial(self._called_back, [jnp.shape(array) for array in arrays]),
            jax.ShapeDtypeStruct((int(ends[-1]), 2), jnp.uint32),
            jax.lax.bitcast_convert_type(flat, jnp.uint32),
            vmap_method="sequential",
        )
        pieces = jnp.split(jax.lax.bitcast_convert_type(words, jnp.float64), ends[:-1])
        return list(map(jnp.reshape, pieces, self.shapes))

    def _called_back(self, shapes: Sequence[Shape], words: Array) -> Array:
        arrays = tape.split(np.array(words).view(np.float64).ravel(), shapes)
        found = self._or_nan(list(map(np.asarray, arrays)))
        flat = np.concatenate([np.ravel(x) for x in found], dtype=np.float64)
        return flat.view(np.uint32).reshape(-1, 2)

    def _or_nan(self, arrays: Sequence[Array]) -> Sequence[Array]:
        try:
            return self.function(True, *arrays)
        except ValueError as error:
            self.report(error)
        found = self.values._or_nan(arrays) if self.values else []
        return [*found, *(np.full(shape, math.nan) for shape in self.shapes[len(found) :])]

    def _rule(self, arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        columns = sum(jnp.size(arrays[i]) for i in moving)

        def with_jacobians(late: bool, *arrays: Array) -> list[Array]:
            def moved(*own: Array) -> Sequence[Array]:
                changed = dict(zip(moving, own, strict=True))
                return self.function(late, *(changed.get(i, x) for i, x in enumerate(arrays)))

            found = tape.recorded(moved, [arrays[i] for i in moving])
            return [value for value, _ in found] + [tape.jacobian(*x, columns) for x in found]

        shapes = [*self.shapes, *((*shape, columns) for shape in self.shapes)]
        found, count = Hosted(with_jacobians, shapes, self.report, self)(*arrays), len(self.shapes)
        return found[:count], _products(found[count:], [tangents[i] for i in moving])


@jax.jit  # type: ignore[untyped-decorator]
def _products(jacobians: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
    flat = jnp.concatenate([jnp.ravel(tangent) for tangent in tangents])
    return [jnp.sum(jacobian * flat, axis=-1) for jacobian in jacobians]


def _device(arrays: Sequence[Array]) -> Any:
    """The one device to which arrays were committed, if there is one."""
    devices = {d for array in arrays if getattr(array, "committed", False) for d in array.devices()}
    return devices.pop() if len(devices) == 1 else None
