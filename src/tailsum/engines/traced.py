"""Figures to a tolerance while JAX is tracing. The search needs numbers, so the host runs it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from tailsum.core.checks import warn_accuracy
from tailsum.core.values import Value
from tailsum_backends import Array, Backend, backend_of, get_backend, pytrees
from tailsum_backends.autodiff import hosted, is_jax_tracing

#: Figures and their errors.
Figures = Sequence[tuple[Array, Array]]


def under_jax(backend: str | Backend | None, value: Value, *more: Any) -> bool:
    """Whether a verb with these arguments must go `through_jax`."""
    named = get_backend(backend) if backend == "jax" or isinstance(backend, Backend) else None
    tracing = is_jax_tracing([*value.arrays(), *pytrees.leaves(more)], named)
    if tracing and backend not in (None, "auto") and get_backend(backend).name != "jax":
        raise ValueError(
            f"JAX is tracing these arrays, so backend={backend!r} cannot apply; leave it out"
        )
    return tracing


def through_jax(
    verb: str,
    solve: Callable[..., Figures],
    inputs: Sequence[Any],
    shapes: Sequence[tuple[int, ...]],
) -> Figures:
    """`solve(backend, *inputs)`, whose figures have these shapes. Errors have no derivative."""

    def on_host(inputs: Sequence[Any], late: bool) -> list[Array]:
        backend = backend_of(pytrees.leaves(inputs))
        if late:  # no number was known when these values were made
            for value in backend.constant(inputs):
                _check(value)
        return [array for pair in solve(backend, *inputs) for array in pair]

    def report(error: ValueError) -> None:
        warn_accuracy(f"{verb} or its derivative is NaN: {error}")

    found = hosted(on_host, inputs, [shape for shape in shapes for _ in range(2)], report)
    return list(zip(found[::2], backend_of(found).constant(found[1::2]), strict=True))


def _check(value: Any) -> None:
    if isinstance(value, Value) and value.arrays():
        for inner in value.inner_values():
            _check(inner)
        fields = {field.name: item for field, item in value.field_values()}
        pytrees.rebuild(type(value), fields).__post_init__()


def no_years() -> NoReturn:
    """In the place of a simulation."""
    raise TypeError(
        "this figure has to be simulated or tabulated, so JAX cannot trace it; work it out "
        "beforehand, and for its derivative take differences at one seed"
    )
