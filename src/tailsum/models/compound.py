"""The collective risk model."""

from __future__ import annotations

import math

from tailsum.distributions.base import Moments
from tailsum.distributions.counts import Count
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import part
from tailsum_backends import Array


class Compound(Moments):
    """A year's total: a `frequency` number of independent claims, each from `severity`.

    Its moments are exact. For more, use `quantile`, `tvar`, `fft` or `simulate`.
    """

    frequency: Count = part(Count)
    severity: Severity = part(Severity)

    def _cumulant(self, order: int) -> Array:
        n = [self.frequency._cumulant(j) for j in range(1, order + 1)]
        x = [self.severity._cumulant(j) for j in range(1, order + 1)]
        value = n[0] * x[-1]
        if order > 1:
            value = value + n[-1] * x[0] ** order
        if order > 2:
            value = value + 3 * n[1] * x[0] * x[1]
        where = self._xp.where
        return where(n[0] > 0, where(x[-1] < math.inf, value, math.inf), 0.0)

    def _support(self) -> tuple[Array, Array]:
        low, high = (
            self._xp.where((count > 0) & (amount > 0), count * amount, 0.0)
            for count, amount in zip(
                self.frequency._support(), self.severity._support(), strict=True
            )
        )
        return low, high

    def _zero_and_positive(self) -> tuple[Array, Array]:
        """P(S = 0) and P(S > 0)."""
        xp, zero = self._xp, self._backend.asarray(0.0)
        factor, plain = self.frequency._unmodified()
        log_zero = plain._log_pgf(-self.severity._sf(zero))
        positive = xp.where(plain._cumulant(1) > 0, -factor * xp.expm1(log_zero), 0.0)
        no_size = xp.exp(log_zero) - plain._cdf(zero)
        no_size = xp.where(self.severity._cdf(zero) > 0, xp.clip(no_size, min=0.0), 0.0)
        return self.frequency._cdf(zero) + factor * no_size, positive
