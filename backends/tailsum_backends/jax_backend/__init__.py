"""JAX, on one of its devices."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special

from tailsum_backends.base import Backend
from tailsum_backends.jax_backend import derivatives, placement
from tailsum_backends.jax_backend.sampler import XlaSampler
from tailsum_backends.jax_backend.special import JaxSpecial
from tailsum_backends.library import Array, BackendError, State
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.variates import Variates

_MOST_PIECES = 64


class JaxBackend(Backend):
    name = "jax"
    compiles = True
    xp = placement.xp
    # Naming one would commit new arrays to it, and they could then not meet a user's sharded ones.
    device = None
    threaded = True

    def __init__(self, place: Any) -> None:
        self._place = place
        self.special = JaxSpecial(self, jax.scipy.special)

    @property
    def device_name(self) -> str:
        return placement.name_of(self._place)

    def device_count(self) -> int:
        return len(jax.local_devices(backend=self._place.platform))

    def on_device(self, number: int) -> Backend:
        return _on(jax.local_devices(backend=self._place.platform)[number])

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        # Each is left alone where it holds already, so that no trace sees a change. Float64 is
        # off only in our own threads, and for years that outlive the user's `enable_x64` block.
        with contextlib.ExitStack() as settings:
            if not jax.config.jax_enable_x64:
                settings.enter_context(jax.enable_x64(True))
            if placement.default_device() != self._place:
                settings.enter_context(jax.default_device(self._place))
            yield

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        with self.active():
            return super().asarray(values, dtype)

    def arange(self, start: int, stop: int, dtype: Any = None) -> Array:
        with self.active():
            return super().arange(start, stop, dtype)

    def zeros(self, size: int, dtype: Any = None) -> Array:
        with self.active():
            return super().zeros(size, dtype)

    def unsplit(self, array: Array) -> Array:
        return placement.unsplit(array)

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def take(self, table: Array, index: Array) -> Array:
        def look(index: Array) -> Array:
            return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return placement.looked_up(look, index)

    def segment_sum(self, values: Array, segments: Array, size: int) -> Array:
        return jax.ops.segment_sum(values, segments, size, indices_are_sorted=True)

    def running_min(self, values: Array) -> Array:
        # Only rounding noise is removed, so the derivative is that of the values themselves.
        fixed = jax.lax.stop_gradient(values)
        return jax.lax.cummin(fixed) + (values - fixed)

    def while_loop(
        self, proceed: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        # Outside a trace, a Python loop spares compiling the body anew at every call.
        while not self.is_traced(going := proceed(state)):
            if not going:
                return state
            state = step(state)
        return cast(State, jax.lax.while_loop(proceed, step, state))

    def fold(
        self, step: Callable[[Array, Array], Array], state: Array, count: Array, most: int
    ) -> Array:
        if not self.is_traced(count):
            return super().fold(step, state, count, most)

        def turn(state: Array, i: Array) -> tuple[Array, None]:
            return jax.lax.cond(i < count, step, lambda state, _: state, state, i), None

        # With the checkpoint, a gradient holds one step's terms at a time.
        state = jax.lax.scan(jax.checkpoint(turn), state, self.arange(0, most))[0]
        return state * jnp.where(count <= most, 1.0, jnp.nan)

    def in_pieces(self, function: Callable[[Array], Array], x: Array, most: int) -> Array:
        if x.size <= most or not self.is_traced(x + 0):
            return super().in_pieces(function, x, most)
        # Unrolled, the pieces would all be held at once, and each be compiled.
        rows = jnp.pad(x.ravel(), (0, -x.size % most), mode="edge").reshape(-1, most)
        return jax.lax.map(jax.checkpoint(function), rows).ravel()[: x.size].reshape(x.shape)

    def implicit(
        self, residual: Callable[[Array], Array], solve: Callable[[], Array], like: Array
    ) -> Array:
        if not self.is_traced(like + 0) and not self.is_traced(residual(like)):
            return solve()

        def divide(linear: Callable[[Array], Array], tangent: Array) -> Array:
            slope = linear(jnp.ones_like(tangent))
            return tangent / jnp.where(slope == 0, 1.0, slope)

        return jax.lax.custom_root(residual, like, lambda *_: solve(), divide)

    def run(
        self,
        function: Callable[..., State],
        fixed: tuple[Any, ...],
        *arrays: Any,
        frugal: bool = False,
    ) -> State:
        return cast(State, _program(function, len(fixed) + 1, frugal)(self, *fixed, *arrays))

    def trace(self) -> object:
        return jax.extend.core.get_opaque_trace_state()

    def constant(self, arrays: State) -> State:
        return cast(State, jax.lax.stop_gradient(arrays))

    def refuse_derivative(self, value: Array, order: int, reason: str) -> Array:
        return derivatives.refuse(value, order, reason)

    def spoil_derivative(self, value: Array, where: Array) -> Array:
        return derivatives.spoil(value, where)

    def on_host(self, function: Callable[[Array], Array], array: Array) -> Array:
        if not self.is_traced(array):
            return super().on_host(function, array)
        shape = jax.ShapeDtypeStruct(array.shape, array.dtype)
        reason = "a function that only SciPy has cannot be differentiated; use a family of tailsum"
        array = derivatives.refuse(array, 1, reason)
        return jax.pure_callback(function, shape, array, vmap_method="expand_dims")

    def solve_lower(self, matrix: Array, vector: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(matrix, vector, lower=True)

    def why_not_fused(self) -> str | None:
        return None

    def fused_sampler(self, job: Job) -> Sampler:
        return XlaSampler(self, job)

    def fused_variates(self) -> Variates:
        return Variates(self)  # `run` compiles each of its steps

    def assemble(
        self, chunks: Iterable[Array], size: int, dtype: Any, lead: tuple[int, ...] | None = None
    ) -> Array:
        # JAX arrays cannot be filled in place, and one join of thousands is slow to compile.
        levels: list[list[Array]] = [[]]
        for chunk in chunks:
            levels[0].append(chunk)
            for depth, pieces in enumerate(levels):
                if len(pieces) == _MOST_PIECES:
                    if depth + 1 == len(levels):
                        levels.append([])
                    levels[depth + 1].append(jnp.concatenate(pieces, axis=-1))
                    pieces.clear()
        return jnp.concatenate([piece for pieces in reversed(levels) for piece in pieces], axis=-1)

    def free_bytes(self) -> int:
        memory = self._place.memory_stats()
        if not memory:
            return super().free_bytes()
        return int(memory["bytes_limit"] - memory["bytes_in_use"])

    def ran_out(self, error: Exception) -> bool:
        exhausted = isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXH" in str(error)
        return exhausted or super().ran_out(error)

    def wait(self, array: Array) -> Array:
        return jax.block_until_ready(array)


@functools.cache
def _program(function: Callable[..., Any], fixed: int, frugal: bool) -> Any:
    if frugal:
        function = jax.checkpoint(function, static_argnums=tuple(range(fixed)))
    return jax.jit(function, static_argnums=tuple(range(fixed)))


_on = functools.cache(JaxBackend)


def load(*arrays: Array) -> Backend:
    """The backend on the device of these arrays, or on the default one."""
    if not jax.config.jax_enable_x64:
        raise BackendError(
            'jax must work in float64: call jax.config.update("jax_enable_x64", True) first'
        )
    return _on(placement.device_of(arrays))
