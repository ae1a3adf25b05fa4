"""Work on many rows, cut into chunks that fit in a device's memory."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np

from tailsum_backends.library import Library
from tailsum_backends.sampler import in_order

Result = TypeVar("Result")


@dataclasses.dataclass
class Chunks:
    """A plan, which shrinks for good if it meets the end of the memory."""

    backend: Library
    rows: int
    #: What a row takes while its chunk is worked on, temporaries included.
    row_bytes: float
    #: A chunk is a multiple of this, as a smaller one would take as much.
    step: int = 1

    def within(self, size: float) -> int:
        """The most rows whose work takes no more than so many bytes, or else one step."""
        rows = int(min(self.rows, size / self.row_bytes))
        return max(rows - rows % self.step, self.step)

    def map(
        self, work: Callable[[int, int], Result], first: int, size: int, threads: int = 1
    ) -> Generator[Result, None, None]:
        """`work(first, size)` for each chunk of these rows, in order.

        The chunks are planned when the first is asked for, so make room for the results before.
        """
        end, wanted = first + size, 2 * threads * self.row_bytes * min(self.rows, size)
        # The other half is for the gaps that a pool cannot fill, and for other programs.
        rows = self.within(self.backend.spare_bytes(wanted) / (2 * threads))
        while first < end:
            one = functools.partial(self._one, work, rows, end)
            try:
                with contextlib.closing(in_order(one, range(first, end, rows), threads)) as done:
                    for result in done:
                        yield result
                        first += rows
            except Exception as error:
                if not self.backend.ran_out(error) or min(rows, end - first) <= self.step:
                    raise
                rows = self.rows = self.within(self.row_bytes * min(rows, end - first) / 2)

    def _one(self, work: Callable[[int, int], Result], rows: int, end: int, first: int) -> Result:
        with self.backend.active(), np.errstate(all="ignore"):  # each thread has its own settings
            return work(first, min(rows, end - first))
