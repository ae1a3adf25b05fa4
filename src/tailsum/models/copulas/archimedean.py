"""The Clayton, Gumbel and Frank copulas."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailsum.core.checks import require
from tailsum.core.public import public
from tailsum.core.values import POSITIVE, REAL, Domain, parameter, static
from tailsum.models.copulas.base import Copula, Given, inverse_gamma
from tailsum_backends import Array, host
from tailsum_backends.tables import CubicTable
from tailsum_backends.variates import Variates, as_keys, as_levels


class _Archimedean(Copula):
    """Marshall and Olkin's way: each line's exponential over a frailty that all share, in logs."""

    theta: Array = parameter(REAL)
    dim: int = static(default=2)

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        xp = variates.backend.xp
        logs = xp.log(_exponential(xp, own))
        return as_keys(xp, *self._levels(variates, first, second, logs, abs(float(self.theta))))

    @abstractmethod
    def _levels(
        self, variates: Variates, first: Array, second: Array, logs: Array, theta: float
    ) -> tuple[Array, Array]: ...


def _exponential(xp: Any, keys: Array) -> Array:
    """−log u."""
    return -xp.where(keys < 0, xp.log1p(keys), xp.log(xp.abs(keys)))


def _softplus(xp: Any, x: Array) -> Array:
    return xp.logaddexp(xp.zeros_like(x), x)


class ClaytonCopula(_Archimedean):
    """Clayton's copula, in which low levels coincide (lower tail dependence).

    For large losses that coincide, use its `survival()`.

    Parameters
    ----------
    theta : float
        The strength of the dependence, above 0. Kendall's tau is theta/(theta + 2).
    dim : int
        The number of lines.

    Examples
    --------
    >>> float(ts.ClaytonCopula(2).kendall_tau())
    0.5
    """

    name_in_files: ClassVar[str] = "clayton"
    theta: Array = parameter(POSITIVE)

    @public
    def kendall_tau(self) -> Array:
        with self.bound().bound_to.active():
            return self.theta / (self.theta + 2)

    def _levels(
        self, variates: Variates, first: Array, second: Array, logs: Array, theta: float
    ) -> tuple[Array, Array]:
        xp = variates.backend.xp
        theta = min(max(theta, 1e-12), 1e200)  # past these, no digit changes
        # A gamma of a tiny shape underflows; this is one of shape + 1, times a uniform's power.
        boosted = xp.log(variates.evaluate(_inverse_gamma_table(1 + 1 / theta), first))
        hazards = _softplus(xp, logs + (boosted + theta * _exponential(xp, second))) / theta
        return xp.exp(-hazards), -xp.expm1(-hazards)

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        """Given a level u, the frailty is that same gamma times u to the same power."""
        return self.join(variates, first, given.key, own)


class GumbelCopula(_Archimedean):
    """Gumbel's copula, in which large losses coincide (upper tail dependence).

    Parameters
    ----------
    theta : float
        The strength of the dependence, 1 or more. At 1 the lines are independent. Kendall's tau is
        1 − 1/theta.
    dim : int
        The number of lines.

    Examples
    --------
    >>> float(ts.GumbelCopula(4, dim=3).kendall_tau())
    0.75
    """

    name_in_files: ClassVar[str] = "gumbel"
    theta: Array = parameter(Domain("1 or more, and finite", 1))

    @public
    def kendall_tau(self) -> Array:
        with self.bound().bound_to.active():
            return 1 - 1 / self.theta

    def _levels(
        self, variates: Variates, first: Array, second: Array, logs: Array, theta: float
    ) -> tuple[Array, Array]:
        xp, alpha = variates.backend.xp, 1 / min(theta, 1e200)
        if alpha < 1:
            logs = alpha * logs - _log_stable(xp, alpha, first, second)
        hazards = xp.exp(logs)
        return xp.exp(-hazards), -xp.expm1(-hazards)

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        """Given a level exp(−h), the frailty times h^θ is a Gamma(1 − α) plus a tilted stable.

        The stable is a sum of ⌈h⌉ parts, each of which is accepted with a chance of 1/e or more.
        """
        if (alpha := 1 / min(float(self.theta), 1e200)) == 1:
            return own
        hazard, years = _exponential(np, given.key), np.arange(first.size)
        spare = as_levels(np, own[given.line, years])
        logs = np.log(host.special.gamma_quantile(np.asarray(1 - alpha), *spare))
        missing = (parts := np.ceil(hazard)).copy()
        while years.size:
            part = (np.log(hazard / parts)[years] + _log_stable(np, alpha, first, second)) / alpha
            kept = part < np.log(given.rng.standard_exponential(years.size))
            logs[years[kept]] = np.logaddexp(logs[years[kept]], part[kept])
            missing[years[kept]] -= 1
            years = years[missing[years] > 0]
            first, second = given.rng.random((2, years.size)) - 0.5
        hazards = hazard * np.exp(alpha * (np.log(_exponential(np, own)) - logs))
        return as_keys(np, np.exp(-hazards), -np.expm1(-hazards))


def _log_stable(xp: Any, alpha: float, first: Array, second: Array) -> Array:
    """Kanter's formula for the log of a positive stable variable, times alpha."""
    angle = math.pi * as_levels(xp, first)[0]
    frailty = alpha * xp.log(xp.sin(alpha * angle)) - xp.log(xp.sin(math.pi * xp.abs(first)))
    rest = xp.log(xp.sin((1 - alpha) * angle) / _exponential(xp, second))
    return frailty + (1 - alpha) * rest


class FrankCopula(_Archimedean):
    """Frank's copula, which has dependence in the body and none in the tails.

    Parameters
    ----------
    theta : float
        The strength of the dependence, which is none at 0. For two lines it may be negative.
    dim : int
        The number of lines.

    Examples
    --------
    >>> round(float(ts.FrankCopula(5).kendall_tau()), 3)
    0.457
    """

    name_in_files: ClassVar[str] = "frank"

    def validate(self) -> None:
        if self.dim > 2:
            rule = "theta must be zero or more for more than two lines"
            require(self.bound_to, self.theta >= 0, self.theta, rule)

    @public
    def kendall_tau(self) -> Array:
        size = abs(float(self.theta))
        if size < 0.01:
            return self.theta / 9 - self.theta**3 / 900
        rest = -math.expm1(-size)
        debye = (math.pi**2 / 6 + size * math.log(rest) - special.spence(rest)) / size
        return math.copysign(1 - 4 / size * (1 - debye), self.theta)

    def join(self, variates: Variates, first: Array, second: Array, own: Array) -> Array:
        if abs(self.theta) < 1e-100:
            return own
        keys = super().join(variates, first, second, own)
        flip = self.theta < 0 and self.dim == 2
        return variates.backend.xp.stack([keys[0, :], -keys[1, :]]) if flip else keys

    def join_given(
        self, variates: Variates, first: Array, second: Array, own: Array, given: Given
    ) -> Array:
        """Given a level, the frailty is that geometric count with this level for its rate."""
        flipped = (given.line == 1) & (self.theta < 0)
        return self.join(variates, np.where(flipped, -given.key, given.key), second, own)

    def _levels(
        self, variates: Variates, first: Array, second: Array, logs: Array, theta: float
    ) -> tuple[Array, Array]:
        xp = variates.backend.xp
        # Kemp's logarithmic count: a geometric one with a random rate.
        depth = theta * as_levels(xp, first)[0]
        log_rate = xp.where(depth > 36, -depth, xp.log(-xp.log1p(-xp.exp(-depth))))
        wait = xp.log(_exponential(xp, second)) - log_rate
        logs = logs - xp.where(wait > 36, wait, xp.log(1 + xp.floor(xp.exp(wait))))
        t, whole = xp.exp(logs), -math.expm1(-theta)
        gone = xp.where(logs < -36, logs, xp.log(-xp.expm1(-t)))
        above = _softplus(xp, theta + math.log(whole) + gone) / theta
        left = whole * xp.exp(-t)
        near_one = -xp.logaddexp(gone, -theta - t)
        return xp.where(left < 0.5, -xp.log1p(-left), near_one) / theta, above


@functools.lru_cache(64)
def _inverse_gamma_table(shape: float) -> CubicTable:
    return CubicTable.build(inverse_gamma(shape), rtol=1e-9)
