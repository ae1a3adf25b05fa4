"""How each kind of risk is drawn: by its claims, by its lines, or from another risk's years."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from tailsum.core.risk import Multiple, Risk, Sum
from tailsum.distributions.distribution import Distribution
from tailsum.engines.limits import check_model
from tailsum.models.compound import Model
from tailsum.models.covers.contracts import Contract
from tailsum.models.forms import claims_model
from tailsum.models.portfolio import Portfolio
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.results.grid import Grid
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True)
class Step:
    """One of a `contract` on each year's total, the choice of a `row`, and a `factor`."""

    contract: Contract | None = None
    row: int | None = None
    factor: float = 1.0

    @property
    def arrays(self) -> int:
        """How many more rows it holds at once: a contract's figures twice, and its running sums."""
        return 1 if self.contract is None else 12 + 4 * sum(map(len, self.contract.stages()))

    def apply(self, xp: Any, figures: Array) -> Array:
        if self.row is not None:
            return figures[self.row : self.row + 1, :]
        if self.contract is None:
            return self.factor * figures
        gross, ceded, net, layers, premiums = self.contract.on_totals(xp, figures[0, :])
        # These years have no claims, so none is the largest.
        return xp.stack([gross, ceded, net, *layers, *premiums, gross * math.nan])


def unwrapped(risk: Risk | Reinsured) -> tuple[Model | Reinsured | Portfolio, list[Step]]:
    """For a risk on the host: what is drawn, and the steps that take its years to the risk's."""
    if isinstance(risk, Side):
        source, steps = unwrapped(risk.book)
        return source, [*steps, Step(row=risk.row)]
    if isinstance(risk, Multiple):
        source, steps = unwrapped(risk.risk)
        return source, [*steps, Step(factor=float(risk.factor))]
    if isinstance(risk, Reinsured):
        if risk.drawn_by_claim:
            check_model(claims := risk.gross_claims(), "simulate with reinsurance")
            return risk.with_fields(gross=claims), []
        source, steps = unwrapped(risk.gross)
        return source, [*steps, Step(contract=risk.contract)]
    if isinstance(risk, Portfolio):
        return risk, []
    # A stored result is drawn from as it is, and not from its model.
    if not any(isinstance(x, Grid) for x in risk.summands()) and (model := claims_model(risk)):
        model.require_single("simulate")
        return model, []
    assert isinstance(risk, (Sum, Distribution))
    return Portfolio({f"part {i}": x for i, x in enumerate(risk.summands(), 1)}).on(host), []


def steepness(steps: Sequence[Step]) -> float:
    """The most that these steps can make of a rise in the amount that was drawn."""
    return math.prod(step.factor for step in steps)
