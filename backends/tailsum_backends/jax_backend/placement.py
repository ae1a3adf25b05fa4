"""Which of JAX's devices a piece of work belongs to."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding

from tailsum_backends.library import Array, BackendError


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"


@functools.cache
def _first_device(platform: str | None = None) -> Any:
    try:
        return jax.local_devices(backend=platform)[0]
    except Exception as error:  # a plugin's failure comes as any kind of error, even an assertion
        reason = " ".join(str(error).split()) or type(error).__name__
        raise BackendError(
            f"jax cannot start its devices ({reason}); mend its plugin, or set JAX_PLATFORMS=cpu"
        ) from error


def default_device() -> Any:
    """This thread's."""
    chosen = jax.config.jax_default_device
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def _is_concrete(array: Any) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def is_sharded(array: Any) -> bool:
    return _is_concrete(array) and len(array.devices()) > 1


def device_of(arrays: Sequence[Array]) -> Any:
    """As in JAX, an array that is committed to a device draws the others to it."""
    whole = [array for array in arrays if _is_concrete(array) and not is_sharded(array)]
    committed = {array.device for array in whole if array.committed}
    if len(committed) > 1:
        first, second, *_ = sorted(map(name_of, committed))
        raise BackendError(
            f"arrays on {first} and on {second} cannot be mixed; move them with jax.device_put"
        )
    # Nobody need have meant an array to be on the first device, but on any other they did.
    found = committed or sorted((array.device for array in whole), key=_first_device().__eq__)
    return next(iter(found), None) or default_device()


def freely_sharded(array: Any) -> Any:
    """The same shards, on a mesh whose axes let XLA shard each step as it sees fit.

    On explicit axes, which `jax.make_mesh` gives, every lookup would have to name its own.
    """
    if not is_sharded(array) or not isinstance(sharding := array.sharding, NamedSharding):
        return array
    mesh = sharding.mesh
    if AxisType.Explicit not in mesh.axis_types:
        return array
    free = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(array, NamedSharding(free, sharding.spec))
