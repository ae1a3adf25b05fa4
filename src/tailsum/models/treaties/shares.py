"""One line's part of a side of a treaty that covers several."""

from __future__ import annotations

import math

from tailsum.core.risk import Risk, solved_cumulant
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.forms import claims_behind
from tailsum.models.ramps import Ramp
from tailsum_backends import Array


class Share(Risk):
    """It depends on the other lines too, so it is simulated with them."""

    whole: Risk = part(Risk)
    name: str = static()

    def __repr__(self) -> str:
        return f"{self.whole!r}.lines[{self.name!r}]"

    def behind(self) -> tuple[Risk, float]:
        """The line before this treaty, and the share that this takes of one huge claim."""
        line, slope = self.whole.line_behind(self.name)  # type: ignore[attr-defined]
        return line.on(self.bound_to), slope

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [
            (treaty, f"{side}.lines[{self.name!r}]") for treaty, side in self.whole.treaty_sides()
        ]

    def cumulant(self, order: int) -> Array:
        return solved_cumulant(self, order)

    def has_moment(self, order: int) -> Array:
        line, slope = self.behind()
        return line.has_moment(order) | (slope == 0)

    def has_mgf(self, t: Array) -> Array:
        line, slope = self.behind()
        return line.has_mgf(t * slope)

    def log_mgf(self, t: Array) -> Array:
        raise ValueError(
            "no formula gives the mgf of a line under a shared cover; use that of "
            "ts.simulate(risk, years)"
        )

    def support(self) -> tuple[Array, Array]:
        xp, (low, high), (least, most) = self.xp, self.behind()[0].support(), self.whole.support()
        return xp.clip(low, max=0.0), xp.clip(
            xp.minimum(high, xp.where(least < 0, math.inf, most)), min=0.0
        )


@claims_behind.register
def _(risk: Share) -> tuple[Array, Severity]:
    line, slope = risk.behind()
    rate, claim = claims_behind(line)
    return rate, Ramp().times(slope).of(claim)
