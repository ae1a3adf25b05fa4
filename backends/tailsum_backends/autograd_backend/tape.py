"""Reverse-mode derivatives of NumPy code, by autograd. They nest, to any order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import backward_pass
from autograd.extend import SparseObject, VJPNode, vspace
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox, new_box, notrace_primitives

from tailsum_backends.library import Array

# A tape must rank above those that are open around it. Autograd's own rank is one number for the
# whole process, which threads and errors upset.
_RANKS = itertools.count()
Pullback = Callable[[Array], Array]


class _Node(VJPNode):  # type: ignore[misc]
    """Autograd's, but for indexing. Its own rule fails for one number, and is slow for slices."""

    vjp: Callable[[Array], tuple[Array]]

    def __init__(self, value: Array, function: Any, arguments: Any, *rest: Any) -> None:
        super().__init__(value, function, arguments, *rest)
        if function is not ArrayBox.__getitem__:
            return
        (whole, index), general = arguments, self.vjp
        parts = index if isinstance(index, tuple) else (index,)

        def sliced(g: Array) -> tuple[Array]:
            def added_to(total: Array) -> Array:
                total[index] += g
                return total

            return general(g) if isbox(g) else (SparseObject(vspace(whole), added_to),)

        if not anp.ndim(whole):
            self.vjp = lambda g: (anp.sum(g),)
        elif all(part is None or part is ... or isinstance(part, (slice, int)) for part in parts):
            self.vjp = sliced


notrace_primitives[_Node] = notrace_primitives[VJPNode]


def plain(array: Array) -> Array:
    """The array's numbers, off every tape."""
    return getval(array)


def depth(array: Array) -> int:
    """How many tapes it is on, which is the highest order of derivative that can be asked of it."""
    return 1 + depth(array._value) if isbox(array) else 0


def recorded(
    function: Callable[..., Sequence[Array]], arrays: Sequence[Array]
) -> list[tuple[Array, Pullback]]:
    """Each result of `function(*arrays)`, with what takes weights on its elements to the gradient
    of their weighted sum. A gradient is flat, and lists the elements of all the arrays in turn.
    """
    flat, rank = anp.concatenate([anp.ravel(array) for array in arrays]), next(_RANKS)
    results = function(*split(new_box(flat, rank, _Node.new_root()), map(np.shape, arrays)))

    def unboxed(result: Array) -> tuple[Array, Pullback]:
        if not isbox(result) or result._trace != rank:
            return result, lambda _: np.zeros(flat.shape)
        return result._value, lambda weights: backward_pass(weights, result._node)

    return list(map(unboxed, results))


def split(flat: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    """Arrays of these shapes, from their elements in turn."""
    pieces, start = [], 0
    for shape in shapes:
        end = start + int(np.prod(shape))
        pieces.append(anp.reshape(flat[start:end], shape) if shape else flat[start])
        start = end
    return pieces


def jacobian(value: Array, pullback: Pullback, columns: int) -> Array:
    """The derivatives of each element of the value, along a new last axis."""
    size, shape = np.size(plain(value)), np.shape(plain(value))
    # As on the way forward, branches that `where` drops may overflow.
    with np.errstate(all="ignore"):
        rows = [pullback(np.eye(1, size, i).reshape(shape)) for i in range(size)]
    return anp.reshape(anp.stack(rows), (*shape, columns)) if rows else np.zeros((*shape, columns))
