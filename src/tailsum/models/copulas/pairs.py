"""The density of two of a copula's lines, at their normal scores, for quadrature on the host."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from tailsum.models.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from tailsum.models.copulas.base import Copula, IndependentCopula, SurvivalCopula
from tailsum.models.copulas.elliptical import GaussianCopula, StudentTCopula
from tailsum_backends import Array

# Dependence this near to perfect is a ridge that no rule would follow.
_MOST_TAU = 0.9
# Beyond this, a t copula is a Gaussian one to every digit that its formula keeps.
_MOST_DF = 1e7


def log_density(copula: Copula, lines: tuple[int, int], x: Array, y: Array) -> Array | None:
    """None if it has none that will serve."""
    if isinstance(copula, IndependentCopula):
        return 0 * (x + y)
    if isinstance(copula, SurvivalCopula):
        return log_density(copula.copula, lines, -x, -y)
    if isinstance(copula, (GaussianCopula, StudentTCopula)):
        rho = copula.between(*lines)
        if abs(rho) > math.sin(math.pi / 2 * _MOST_TAU):
            return None
        return _elliptical(rho, float(getattr(copula, "df", math.inf)), x, y)
    if not isinstance(copula, (ClaytonCopula, GumbelCopula, FrankCopula)):
        return None
    if (tau := abs(float(copula.kendall_tau()))) > _MOST_TAU:
        return None
    theta, a, b = float(copula.theta), -special.log_ndtr(x), -special.log_ndtr(y)
    if tau < 1e-12:
        return 0 * (x + y)
    if isinstance(copula, ClaytonCopula):
        high, low = theta * np.maximum(a, b), theta * np.minimum(a, b)
        both = high + np.log1p(np.exp(low - high) * -np.expm1(-low))
        return math.log1p(theta) + (1 + theta) * (a + b) - (2 + 1 / theta) * both
    if isinstance(copula, GumbelCopula):
        log_norm = np.logaddexp(theta * np.log(a), theta * np.log(b)) / theta
        powers = (theta - 1) * (np.log(a) + np.log(b)) + (1 - 2 * theta) * log_norm
        return a + b - np.exp(log_norm) + powers + np.log(np.exp(log_norm) + theta - 1)
    u, v, theta = special.ndtr(x), special.ndtr(math.copysign(1, theta) * y), abs(theta)
    below = np.exp(-theta * u) * np.expm1(-theta * v) + np.exp(-theta * v) * np.expm1(
        theta * (v - 1)
    )
    return math.log(-theta * math.expm1(-theta)) - theta * (u + v) - 2 * np.log(-below)


def _elliptical(rho: float, df: float, x: Array, y: Array) -> Array:
    rest = 1 - rho * rho
    if df > _MOST_DF:
        return -math.log(rest) / 2 - rho * (rho * (x * x + y * y) - 2 * x * y) / (2 * rest)
    s, t = (np.copysign(special.stdtrit(df, special.ndtr(-np.abs(z))), z) for z in (x, y))
    constant = math.log(df / 2) - 2 * math.log(special.poch(df / 2, 0.5)) - math.log(rest) / 2
    alone = (df + 1) / 2 * (np.log1p(s * s / df) + np.log1p(t * t / df))
    return constant + alone - (df + 2) / 2 * np.log1p(((s - rho * t) ** 2 / rest + t * t) / df)
