"""A short table of quantiles that stands for a whole grid or sample."""

from __future__ import annotations

import numpy as np

from tailsum.core.checks import move
from tailsum.core.values import static
from tailsum.results.grid import Grid
from tailsum_backends import Array, host


class QuantileTable(Grid):
    """A short `Grid`, from `quantile_table`. Its quantiles are within `rtol` of its source's."""

    rtol: float = static()
    #: That of the source, if it was simulated.
    seed: int | None = static()
    #: The source's first four.
    _cumulants: Array
    #: Rows of levels, and of the source's own relative errors in the quantile and TVaR at each.
    _doubts: Array

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def __repr__(self) -> str:
        return f"<{len(self):,} quantiles of {self.model!r}, within {self.rtol:g}>"

    def cumulant(self, order: int) -> Array:
        return self._cumulants[order - 1]

    def error_at(self, p: Array, value: Array, tvar: bool) -> Array:
        """The table's bound, and the larger of the source's errors at the levels on either side."""
        levels, *rows = move(self._doubts, host)
        after = np.searchsorted(levels, move(p, host))
        own = np.concatenate([rows[tvar][:1], rows[tvar], rows[tvar][-1:]])
        share = self.bound_to.asarray(self.rtol + np.maximum(own[after], own[after + 1]))
        return self.xp.where(self.xp.isfinite(value) & (value > 0), share * value, 0.0)
