"""What differs between array libraries, short of their special functions and kernels."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from array_api_compat import is_cupy_array

# The Array API has no static type that NumPy, CuPy and JAX all satisfy.
Array: TypeAlias = Any
State = TypeVar("State")
# A host is taken to have this much to spare, as asking costs more than small work does.
_FEW_BYTES = 2**27


class BackendError(ValueError, RuntimeError):
    """A backend is unknown, or cannot run here.

    Examples
    --------
    >>> try:
    ...     ts.get_backend("nunpy")
    ... except ts.BackendError as error:
    ...     print(str(error).split("; ")[-1])
    did you mean 'numpy'?
    """


class Library:
    """An array library on one of its devices. The defaults use the Array API alone."""

    name: str
    xp: Any
    device: Any
    #: Whether host threads can share its work.
    threaded: bool = False
    #: Whether it compiles a program for each shape of array, so that few shapes are best.
    compiles: bool = False

    @property
    def device_name(self) -> str:
        return str(self.device)

    @property
    def on_cpu(self) -> bool:
        return self.device_name.lower().startswith("cpu")

    def __repr__(self) -> str:
        return f"{self.name} on {self.device_name}"

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """Within it, this thread's new arrays and arithmetic go to this device.

        CuPy and JAX keep such settings for each thread, so every verb and every thread enters it.
        """
        return contextlib.nullcontext()

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        """Put numbers on this backend's device.

        Parameters
        ----------
        values : array
            Data on the host, or one of this library's own arrays.
        dtype : dtype, optional
            The type of the elements, which by default is float64.

        Returns
        -------
        array
            An array of this library.

        Examples
        --------
        >>> ts.get_backend("numpy").asarray([1, 2])
        array([1., 2.])
        """
        return self.xp.asarray(values, dtype=dtype or self.xp.float64, device=self.device)

    def arange(self, start: int, stop: int, dtype: Any = None) -> Array:
        return self.xp.arange(start, stop, dtype=dtype or self.xp.float64, device=self.device)

    def zeros(self, size: int, dtype: Any = None) -> Array:
        return self.xp.zeros(size, dtype=dtype or self.xp.float64, device=self.device)

    def to_numpy(self, array: Array) -> Array:
        """Bring an array from the device to the host.

        Parameters
        ----------
        array : array
            An array of any backend, or numbers that are on the host already.

        Returns
        -------
        numpy.ndarray
            The same numbers.

        Examples
        --------
        >>> backend = ts.get_backend("numpy")
        >>> backend.to_numpy(backend.asarray([1, 2]))
        array([1., 2.])
        """
        return np.asarray(array.get() if is_cupy_array(array) else array)

    def fetched(self, array: Array, owner: Library, dtype: Any = None) -> Array:
        """An array of `owner`, as one of this backend's."""
        return array if owner is self else self.asarray(owner.to_numpy(array), dtype)

    def unsplit(self, array: Array) -> Array:
        """The array in a form that can be sorted and sliced, even if it is sharded."""
        return array

    def deliver(self, array: Array) -> Array:
        """The array as this library's users expect a result."""
        return array

    def is_traced(self, array: Array) -> bool:
        """Whether the array stands for values that are not known yet."""
        return False

    def certainly(self, condition: Array) -> bool:
        """Whether the condition is known to hold everywhere."""
        return not self.is_traced(condition) and bool(self.xp.all(condition))

    def plainly(self, condition: Array) -> bool:
        """Like `certainly`, for a shortcut: false wherever asking would wait for a device."""
        return False

    def select(self, condition: Array, yes: Callable[[], Array], no: Callable[[], Array]) -> Array:
        """`where`, skipping a branch that is known to be unused. All three share one shape."""
        if self.certainly(condition):
            return yes()
        if self.certainly(~condition):
            return no()
        return self.xp.where(condition, yes(), no())

    def take(self, table: Array, index: Array) -> Array:
        """`table[index]` for a vector and indices of any shape, all within range."""
        xp = self.xp
        return xp.reshape(xp.take(table, xp.reshape(index, (-1,))), index.shape)

    def segment_sum(self, values: Array, segments: Array, size: int) -> Array:
        """Totals of `values` by their sorted `segments`, which lie in range(size)."""
        # A segmented scan: differencing a running total would let one huge value erase the next.
        xp = self.xp
        reach = 1
        while reach < values.shape[0]:
            same = segments[reach:] == segments[:-reach]
            carried = values[reach:] + xp.where(same, values[:-reach], 0.0)
            values = xp.concat([values[:reach], carried])
            reach *= 2
        wanted = self.arange(0, size, segments.dtype)
        last = xp.clip(xp.searchsorted(segments, wanted, side="right") - 1, min=0)
        return xp.where(xp.take(segments, last) == wanted, xp.take(values, last), 0.0)

    def running_min(self, values: Array) -> Array:
        xp, reach = self.xp, 1
        while reach < values.shape[0]:
            values = xp.concat([values[:reach], xp.minimum(values[reach:], values[:-reach])])
            reach *= 2
        return values

    def lookup(self, keys: Array, values: Array, at: Array, shift: float = 0.0) -> Array:
        """Linear interpolation at `at + shift`; of equal keys, the first counts."""
        return self.interpolate(keys, values, at + shift)

    def interpolate(self, keys: Array, values: Array, at: Array, side: str = "left") -> Array:
        """Linear interpolation in a table. Of equal keys, "left" takes the first value."""
        xp, take = self.xp, self.take
        found = xp.searchsorted(keys, at, side=side)
        before, after = xp.clip(found - 1, min=0), xp.clip(found, max=keys.shape[0] - 1)
        start, end = take(keys, before), take(keys, after)
        width = xp.where(end > start, end - start, 1.0)
        first, last = take(values, before), take(values, after)
        # Measured from the end that `at` may equal, so that a key gives its value exactly.
        if side == "left":
            return last - (last - first) * ((end - at) / width)
        return first + (last - first) * ((at - start) / width)

    def while_loop(
        self, proceed: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while bool(proceed(state)):
            state = step(state)
        return state

    def fold(
        self, step: Callable[[Array, Array], Array], state: Array, count: Array, most: int
    ) -> Array:
        """`step(state, i)` for each i below `count`, with derivatives.

        A traced count above `most` gives NaN.
        """
        for i in range(int(float(count))):
            state = step(state, float(i))
        return state

    def in_pieces(self, function: Callable[[Array], Array], x: Array, most: int) -> Array:
        """An elementwise function of vectors, on `most` elements at a time, to bound its memory."""
        flat = self.xp.reshape(x, (-1,))
        size = flat.shape[0]
        pieces = [function(flat[i : min(i + most, size)]) for i in range(0, size or 1, most)]
        return self.xp.reshape(self.xp.concat(pieces), x.shape)

    def implicit(
        self, residual: Callable[[Array], Array], solve: Callable[[], Array], like: Array
    ) -> Array:
        """`solve()`, differentiated as the elementwise root of `residual`, not step by step."""
        return solve()

    def run(
        self,
        function: Callable[..., State],
        fixed: tuple[Any, ...],
        *arrays: Any,
        frugal: bool = False,
    ) -> State:
        """`function(self, *fixed, *arrays)`, as one program where the library compiles them.

        If `frugal`, a gradient computes it again and does not hold its intermediate arrays.
        """
        return function(self, *fixed, *arrays)

    def trace(self) -> object:
        """Something that stays equal for as long as traced arrays stay valid."""
        return None

    def constant(self, arrays: State) -> State:
        """The arrays, with no derivative."""
        return arrays

    def refuse_derivative(self, value: Array, order: int, reason: str) -> Array:
        """`value`, whose first or second derivative raises an error."""
        return value

    def spoil_derivative(self, value: Array, where: Array) -> Array:
        """`value`, whose derivative is NaN at these elements."""
        return value

    def on_host(self, function: Callable[[Array], Array], array: Array) -> Array:
        """An elementwise function that only NumPy has."""
        return self.asarray(function(self.to_numpy(array)))

    def solve_lower(self, matrix: Array, vector: Array) -> Array:
        """Forward substitution, which unlike pivoting keeps each element's digits."""
        import scipy.linalg

        matrix, vector = self.to_numpy(matrix), self.to_numpy(vector)
        return self.asarray(scipy.linalg.blas.dtrsv(matrix.T, vector, trans=1))

    def assemble(
        self, chunks: Iterable[Array], size: int, dtype: Any, lead: tuple[int, ...] | None = None
    ) -> Array:
        """Join chunks along their last axis as they arrive, without holding them all twice.

        Given their other axes as `lead`, it makes room for all before it asks for the first.
        """

        def room(lead: tuple[int, ...]) -> Array:
            return self.xp.empty((*lead, size), dtype=dtype, device=self.device)

        whole, start = None if lead is None else room(lead), 0
        for chunk in chunks:
            whole = room(chunk.shape[:-1]) if whole is None else whole
            whole[..., start : start + chunk.shape[-1]] = chunk
            start += chunk.shape[-1]
        return whole

    def free_bytes(self) -> int:
        import psutil

        return int(psutil.virtual_memory().available)

    def spare_bytes(self, wanted: float) -> float:
        """The free memory, or infinity if that surely covers what is wanted."""
        return math.inf if wanted <= _FEW_BYTES and self.on_cpu else self.free_bytes()

    def ran_out(self, error: Exception) -> bool:
        """Whether this error says that the memory was used up."""
        return isinstance(error, MemoryError)

    def wait(self, array: Array) -> Array:
        """Wait until the device has computed an array, as is needed to time work on a GPU.

        Parameters
        ----------
        array : array
            One of this library's arrays.

        Returns
        -------
        array
            The same array, now complete.

        Examples
        --------
        >>> backend = ts.get_backend("numpy")
        >>> backend.wait(backend.asarray([1, 2]))
        array([1., 2.])
        """
        return array
