"""What a cover brings the reinsurer in a year."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from tailsum.core.text import aligned
from tailsum.results.estimate import Estimate, percent, with_error
from tailsum.results.tabular import Record, Tabular, cell

#: Each figure's name, and its title in a table.
TITLES = {
    "premium": "expected premium",
    "commission": "commission",
    "loss": "loss",
    "profit": "profit",
    "loss_probability": "chance of a loss",
    "deficit": "expected deficit",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TreatyResult(Tabular):
    """The reinsurer's result for one cover, before its own expenses. Each figure is an `Estimate`.

    Attributes
    ----------
    premium, commission, loss
        Their means. The premium includes reinstatement premiums and any swing, and the commission
        includes any profit commission.
    profit
        The premium, less the commission and the loss.
    loss_probability
        The chance of a year whose result is negative.
    deficit
        The mean over all years of what the reinsurer loses, with 0 for a year of profit. Over the
        premium, it is the expected reinsurer deficit (ERD).
    """

    name: str
    premium: Estimate
    commission: Estimate
    loss: Estimate
    profit: Estimate
    loss_probability: Estimate
    deficit: Estimate

    def records(self) -> list[Record]:
        return [{"layer": self.name} | {name: cell(getattr(self, name)) for name in TITLES}]

    def __repr__(self) -> str:
        return "\n".join(result_lines([self]))


def result_lines(results: Sequence[TreatyResult]) -> list[str]:
    def shown(result: TreatyResult, name: str) -> str:
        value, error = (float(own) for own in (getattr(result, name), getattr(result, name).error))
        return (percent if name == "loss_probability" else with_error)(value, error)

    rows = [[title, *(shown(own, name) for own in results)] for name, title in TITLES.items()]
    return aligned([["reinsurer's result", *(own.name for own in results)], *rows])
