"""A mixture of any number of betas, which the host evaluates whatever the backend."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from tailsum.core import cumulants
from tailsum.core.levels import Level
from tailsum.core.values import static
from tailsum.distributions.mixtures.beta_pool import TOLERANCE, Pool, pieces_of
from tailsum.distributions.mixtures.from_areas import FromAreas
from tailsum.distributions.mixtures.pieces import Pieces
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host, pytrees

# So few are quicker as they are.
_FEW = 2


class Table:
    """A pool whose weights add up to 1, with the work that is done on it once."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.stack = pool, pool.stack

    @functools.cached_property
    def pieces(self) -> Pieces:
        if (pieces := pieces_of(self.pool)) is None:
            raise ValueError(
                "these events' betas are too sharp to be tabulated; give a deviation of 0 to those "
                "whose deviation is a tiny part of their mean, or is near the most that it can be"
            )
        return pieces

    @functools.cached_property
    def kinks(self) -> Array:
        """Those that are sharp enough to show in the whole mixture."""
        ends = np.unique(self.pool.scale)
        return np.append(ends[self.pieces.bends_at(ends)], [0.0, ends[-1]])

    @functools.cached_property
    def cumulants(self) -> list[Array]:
        each = [self.stack.law.cumulant(order) for order in (1, 2, 3, 4)]
        return [cumulants.of_stacked(np, self.pool.weights, each[:n]) for n in (1, 2, 3, 4)]


def betas(pool: Pool) -> Severity:
    """It is bound to the host."""
    pool = pool._replace(weights=pool.weights / pool.weights.sum())
    if pool.a.size <= _FEW:
        return pool.mixture()
    law: Severity = pytrees.rebuild(Betas, {"table": Table(pool), "_bound_to": host})
    return law


class Betas(FromAreas):
    name_in_files: ClassVar[None] = None
    table: Table = static()

    @property
    def precision(self) -> float:
        return 10 * TOLERANCE

    def _hosted(self, function: Callable[[Array], Array], x: Array) -> Array:
        return self.bound_to.on_host(np.errstate(all="ignore")(function), x)

    def sf_at(self, x: Array) -> Array:
        return self._hosted(lambda x: self.table.pieces.tail_at(x, True), x)

    def cdf_at(self, x: Array) -> Array:
        return self._hosted(lambda x: self.table.pieces.tail_at(x, False), x)

    def logpdf_at(self, x: Array) -> Array:
        log = functools.partial(self.table.stack.log_total, lambda law, x: law.logpdf_at(x))
        return self._hosted(log, x)

    def invert(self, level: Level) -> Array:
        def amount(signed: Array) -> Array:
            own, upper = np.abs(signed), np.signbit(signed)
            tails = np.where(upper, 1 - own, own), np.where(upper, own, 1 - own)
            return self.table.pieces.amount_at(*tails)

        return self._hosted(amount, self.xp.where(level.upper, -level.above, level.below))

    def limited_mean_at(self, x: Array) -> Array:
        return self._hosted(lambda x: self.table.pieces.area(x, False), x)

    def stop_loss_at(self, x: Array) -> Array:
        return self._hosted(lambda x: self.table.pieces.area(x, True), x)

    def raw_moment(self, order: int) -> Array:
        if order == 1:
            return self.cumulant(1)
        return self.bound_to.asarray(self.table.stack.total(lambda law: law.raw_moment(order)))

    def cumulant(self, order: int) -> Array:
        return self.bound_to.asarray(self.table.cumulants[order - 1])

    def support(self) -> tuple[Array, Array]:
        return self.bound_to.asarray(0.0), self.bound_to.asarray(self.table.pool.scale.max())

    def decay(self) -> Decay:
        pool = self.table.pool
        return self.make_decay(-1 / pool.b[pool.scale == pool.scale.max()].min())

    def kinks(self) -> Array:
        return self.bound_to.asarray(self.table.kinks)

    def landmarks(self, level: Level) -> Array:
        own = self.bound_to.asarray(self.table.pieces.landmarks())
        return self.xp.concat([self.kinks(), own, self.invert(level)])
