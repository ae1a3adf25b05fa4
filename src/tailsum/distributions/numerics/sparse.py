"""Work that only a few elements of a long array need."""

from __future__ import annotations

from collections.abc import Callable

from tailsum_backends import Array, Backend

# From this many elements, picking out those that need work repays its cost.
_MANY = 1000


def only_where(
    backend: Backend, needed: Array, function: Callable[..., Array], *arrays: Array
) -> Array:
    """An elementwise function of the arrays where it is `needed`. Elsewhere it may be left as 0."""
    xp = backend.xp
    if needed.size < _MANY or backend.is_traced(needed):
        return function(*arrays)
    flat = xp.reshape(needed, (-1,))
    places = xp.cumulative_sum(xp.astype(flat, xp.int64))
    if 2 * int(places[-1]) > needed.size:
        return function(*arrays)
    picked = (xp.reshape(xp.broadcast_to(array, needed.shape), (-1,))[flat] for array in arrays)
    found = xp.concat([backend.zeros(1), function(*picked)])
    return xp.reshape(xp.take(found, xp.where(flat, places, 0)), needed.shape)
