"""Simulated years of a reinsured model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

from tailsum.core.public import Facade, public
from tailsum.distributions.severities.empirical import Empirical
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.results.years import Years
from tailsum_backends import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReinsuredYears(Facade):
    """Every side of the same years. In each, gross = ceded + net.

    Attributes
    ----------
    gross, ceded, net, layers
        Each is `Years`. The layers are in the contract's order.
    reinstatement_premiums
        For each layer, an array of what each year pays to reinstate it.
    largest
        Each year's largest gross claim, or 0 if it has none.
    seed
        The seed that replays these years. Each side says where they were drawn.
    """

    gross: Years
    ceded: Years
    net: Years
    layers: list[Years]
    #: A row of the run's figures: the sides in the order above, the premiums, and `largest`.
    _row: Callable[[int], Array]

    @property
    @public
    def seed(self) -> int:
        return self.gross.seed

    @property
    @public
    def reinstatement_premiums(self) -> list[Array]:
        return [self._row(3 + len(self.layers) + i) for i in range(len(self.layers))]

    @property
    @public
    def largest(self) -> Array:
        if self.gross.run.split:
            raise TypeError(
                "small claims were drawn as totals, so there is no largest claim; leave out "
                "split=True"
            )
        if not self.treaty.drawn_by_claim:
            raise TypeError(
                "this contract was applied to each year's total, so there is no largest claim; "
                "reinsure the model beneath to get one"
            )
        return self._row(3 + 2 * len(self.layers))

    @functools.cached_property
    @public
    def occurrence(self) -> Empirical:
        """The law of the largest claim. Its `sf` is the occurrence exceedance curve."""
        return Empirical(self.largest)

    @property
    def treaty(self) -> Reinsured:
        assert isinstance(self.net.model, Side)
        return self.net.model.book

    def row(self, index: int) -> Array:
        return self._row(index)

    def __len__(self) -> int:
        return len(self.gross)

    def __repr__(self) -> str:
        return f"{repr(self.gross)[:-1]}, through {len(self.layers)} covers>"
