"""Terms that move with a cover's result: commissions, loss corridors and swing rates."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import as_numbers, brief, move
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, Value, parameter, table
from tailsum.models.covers.broken_lines import BrokenLine
from tailsum.models.ramps import Ramp, is_known, known
from tailsum_backends import Array, host

# Each term, and the one without which it would do nothing.
_NEEDS = {"expenses": "profit_commission", "corridor_share": "corridor", "swing_loading": "swing"}
_CLASHES = ("commission", "sliding_scale"), ("swing", "sliding_scale"), ("swing", "corridor")
_LOSS = BrokenLine.through([0], [0], 1.0)


class Accounts(NamedTuple):
    """Each is a function of the year's ceded loss."""

    premium: BrokenLine
    commission: BrokenLine

    @property
    def result(self) -> BrokenLine:
        return self.premium.plus(self.commission, -1).plus(_LOSS, -1)


class Adjustable(Value):
    """A cover declares its own `premium`. A loss ratio is its ceded loss over that premium."""

    _: dataclasses.KW_ONLY
    commission: Array = parameter(PROBABILITY, default=None)
    sliding_scale: Array = table(default=None)
    profit_commission: Array = parameter(PROBABILITY, default=None)
    expenses: Array = parameter(PROBABILITY, default=None)
    corridor: Array = parameter(NONNEGATIVE, default=None, vector=True)
    corridor_share: Array = parameter(PROBABILITY, default=None)
    swing: Array = parameter(NONNEGATIVE, default=None, vector=True)
    swing_loading: Array = parameter(POSITIVE, default=None)

    def __post_init__(self) -> None:
        if self.sliding_scale is not None:
            self.__dict__["sliding_scale"] = _checked_scale(self.sliding_scale)
        super().__post_init__()

    def adjustments(self) -> dict[str, Any]:
        """Those that were given."""
        names = (field.name for field in dataclasses.fields(Adjustable))
        return {name: own for name in names if (own := getattr(self, name)) is not None}

    @property
    def stated_premium(self) -> Array | None:
        return vars(self)["premium"]

    @property
    def has_accounts(self) -> bool:
        return self.stated_premium is not None or self.swing is not None

    def validate(self) -> None:
        given = self.adjustments()
        for name, needed in _NEEDS.items():
            if name in given and needed not in given:
                raise ValueError(
                    f"{name} does nothing without {needed}; give that, or leave it out"
                )
        for first, second in _CLASHES:
            if first in given and second in given:
                raise ValueError(f"{first} and {second} cannot go together; give one")
        if self.swing is not None and self.stated_premium is not None:
            raise ValueError("a swing rate sets the premium; leave premium out")
        premium = self.stated_premium
        if given and self.swing is None and (premium is None or not _holds(premium > 0)):
            raise ValueError(
                f"{next(iter(given))} needs the premium that the reinsurer is paid; give premium="
            )
        for name, example in (("corridor", "[0.6, 0.8]"), ("swing", "[360, 1200]")):
            pair = given.get(name)
            if pair is not None and (pair.shape != (2,) or not _holds(pair[0] < pair[1])):
                raise ValueError(
                    f"{name} must be two rising numbers, such as {example}, got "
                    f"{brief(move(pair, host).tolist())}"
                )

    def in_corridor(self) -> Ramp:
        """What the cedant keeps of a year's ceded loss."""
        if self.corridor is None:
            return Ramp(())
        premium: Array = self.stated_premium
        band = Ramp().layer(
            self.corridor[0] * premium, (self.corridor[1] - self.corridor[0]) * premium
        )
        return band.times(1.0 if self.corridor_share is None else self.corridor_share)

    def after_corridor(self, paid: Ramp) -> Ramp:
        return paid if self.corridor is None else Ramp().less(self.in_corridor()).after(paid)

    def premiums(self) -> BrokenLine:
        """How many times its premium a year's ceded loss brings in."""
        return BrokenLine.through([0], [1])

    def accounts(self, premium: float) -> Accounts:
        """For a cover on the host. A swing rate makes no use of this `premium`."""
        paid = self.premiums().times(premium)
        if self.swing is not None:
            paid = BrokenLine.through(self.swing / (self.swing_loading or 1.0), self.swing)
        commission = paid.times(float(self.commission or 0.0))
        if self.sliding_scale is not None:
            commission = BrokenLine.through(*(premium * self.sliding_scale.T))
        if self.profit_commission is not None:
            profit = Accounts(paid, commission).result.plus(paid, -float(self.expenses or 0.0))
            commission = commission.plus(profit.positive_part(), float(self.profit_commission))
        return Accounts(paid, commission)


def _holds(condition: Array) -> bool:
    return not is_known(condition) or bool(known(condition))


def _checked_scale(given: Any) -> Array:
    scale = move(as_numbers("sliding_scale", given), host).copy()
    shaped = scale.ndim == 2 and scale.shape[0] > 1 and scale.shape[1] == 2
    if shaped:
        scale = scale[np.argsort(scale[:, 0])]
    if not (
        shaped
        and np.all((scale >= 0) & (scale < np.inf))
        and np.all(np.diff(scale[:, 0]) > 0)
        and scale[:, 1].max() <= 1
    ):
        raise ValueError(
            "sliding_scale must be pairs of a loss ratio and its commission, such as "
            f"[[0.35, 0.4], [0.65, 0.2]], got {brief(given)}"
        )
    return scale
