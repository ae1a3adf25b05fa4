"""The PERT distribution, in which an expert states a range and its likeliest value."""

from __future__ import annotations

from tailsum.core.checks import require
from tailsum.core.values import NONNEGATIVE, parameter
from tailsum.distributions.combinators.mapped import Shifted
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.light_tailed import Beta
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class PERT(Delegate):
    """A beta distribution from `low` to `high`, with the mean (low + 4 mode + high)/6.

    Parameters
    ----------
    low, mode, high : float or array
        The least, the likeliest and the greatest value.

    Examples
    --------
    >>> print(ts.PERT(15, 25, 50).mean().round(6))
    27.5
    """

    low: Array = parameter(NONNEGATIVE)
    mode: Array = parameter(NONNEGATIVE)
    high: Array = parameter(NONNEGATIVE)

    def validate(self) -> None:
        require(self.bound_to, self.high > self.low, self.high, "high must be above low")
        inside = (self.mode >= self.low) & (self.mode <= self.high)
        require(self.bound_to, inside, self.mode, "mode must be from low to high")

    def as_law(self) -> Severity:
        width = self.high - self.low
        a, b = (1 + 4 * part / width for part in (self.mode - self.low, self.high - self.mode))
        beta = self.make_bound(Beta, a=a, b=b, scale=width)
        return self.make_bound(Shifted, severity=beta, amount=self.low)
