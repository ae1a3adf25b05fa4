"""Which of JAX's devices a piece of work belongs to."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from tailsum_backends.library import Array, BackendError


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"


@functools.cache
def _why_not_started() -> str | None:
    """It is remembered, since JAX reports a failure once and then quietly uses the CPU."""
    try:
        jax.local_devices()
    except Exception as error:  # a plugin's failure comes as any kind of error, even an assertion
        return " ".join(str(error).split()) or type(error).__name__
    return None


@functools.cache
def _first_device(platform: str | None = None) -> Any:
    if reason := _why_not_started():
        raise BackendError(
            f"jax cannot start its devices ({reason}); mend its plugin, or set JAX_PLATFORMS=cpu"
        )
    return jax.local_devices(backend=platform)[0]


def default_device() -> Any:
    """This thread's."""
    chosen = jax.config.jax_default_device
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def _is_concrete(array: Any) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def device_of(arrays: Sequence[Array]) -> Any:
    """As in JAX, an array that is committed to a device draws the others to it."""
    whole = [array for array in arrays if _is_concrete(array) and len(array.devices()) == 1]
    committed = {device for array in whole if array.committed for device in array.devices()}
    if len(committed) > 1:
        first, second, *_ = sorted(map(name_of, committed))
        raise BackendError(
            f"arrays on {first} and on {second} cannot be mixed; move them with jax.device_put"
        )
    # Nobody need have meant an array to be on the first device, but on any other they did.
    every = committed or [device for array in whole for device in array.devices()]
    return min(every, key=lambda device: device == _first_device()) if every else default_device()


def _explicit_sharding(array: Any) -> Any:
    """None unless it is split along an explicit axis, as on a mesh from `jax.make_mesh`.

    Along those JAX refuses to sort or to look up. Along others it gathers what it needs itself.
    """
    if not isinstance(array, jax.Array) or not any((known := jax.typeof(array).sharding).spec):
        return None
    return NamedSharding(array.sharding.mesh, known.spec) if _is_concrete(array) else known


def unsplit(array: Array) -> Array:
    """The whole array: on the default device if its values are known, or else on each."""
    if _is_concrete(array) and len(array.devices()) > 1:
        return jnp.asarray(np.asarray(array))
    if (sharding := _explicit_sharding(array)) is None:
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def looked_up(look: Callable[[Array], Array], keys: Array) -> Array:
    """An elementwise lookup in a table, whose result is sharded as its keys are."""
    if (sharding := _explicit_sharding(keys)) is None:
        return look(keys)
    return jax.sharding.reshard(look(unsplit(keys)), sharding)


def _searchsorted(table: Array, values: Array, /, **options: Any) -> Array:
    return looked_up(functools.partial(jnp.searchsorted, table, **options), values)


#: `jax.numpy`, with a search that takes values of any sharding.
xp = types.ModuleType(__name__)
vars(xp).update(vars(jnp), searchsorted=_searchsorted)
