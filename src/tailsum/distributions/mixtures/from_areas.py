"""First moments in a tail, for a law whose limited mean and stop loss are read from a table."""

from __future__ import annotations

from typing import ClassVar

from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class FromAreas(Severity):
    """A subclass gives its own `limited_mean_at` and `stop_loss_at`."""

    name_in_files: ClassVar[None] = None

    def moment_above(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_above(order, x)
        return self.stop_loss_at(x) + x * self.sf_at(x)

    def moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_below(order, x)
        return self.limited_mean_at(x) - x * self.sf_at(x)
