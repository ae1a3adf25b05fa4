"""Groups of unequal sizes, laid end to end on the host."""

from __future__ import annotations

import numpy as np

from tailsum_backends import Array


def members(sizes: Array) -> tuple[Array, Array]:
    """For each member of groups of these sizes, its group and its place in that group."""
    group = np.repeat(np.arange(sizes.size), sizes)
    return group, np.arange(group.size) - (np.cumsum(sizes) - sizes)[group]
