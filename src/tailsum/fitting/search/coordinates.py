"""Parameters as numbers with no bounds, on which searches and intervals work."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import special

from tailsum.core.values import REAL, Domain
from tailsum_backends import Array


@dataclasses.dataclass(frozen=True)
class Located(Domain):
    """The whole line, measured from `center` in steps of `unit`, so that money has no scale."""

    description: str = REAL.description
    center: float = 0.0
    unit: float = 1.0


def _frame(domain: Domain) -> tuple[float, float]:
    return (domain.center, domain.unit) if isinstance(domain, Located) else (0.0, 1.0)


def to_line(domain: Domain, value: float) -> float:
    if domain.high < math.inf:
        return float(special.logit((value - domain.low) / (domain.high - domain.low)))
    if domain.low > -math.inf:
        return float(np.log(value - domain.low))
    center, unit = _frame(domain)
    return float(np.arcsinh((value - center) / unit))


def from_line(domain: Domain, v: Array) -> Array:
    if domain.high < math.inf:
        return domain.low + (domain.high - domain.low) * special.expit(v)
    if domain.low > -math.inf:
        return domain.low + np.exp(v)
    center, unit = _frame(domain)
    return center + unit * np.sinh(v)


def slope(domain: Domain, value: float) -> float:
    """The derivative of `from_line`, where it gives this value."""
    if domain.high < math.inf:
        return (value - domain.low) * (domain.high - value) / (domain.high - domain.low)
    if domain.low > -math.inf:
        return value - domain.low
    center, unit = _frame(domain)
    return math.hypot(unit, value - center)


def standard_errors(free: dict[str, Domain], point: Array, basis: Array | None) -> dict[str, float]:
    """From a `Minimum`'s point and basis. Without a basis they are NaN."""
    if basis is None:
        return dict.fromkeys(free, math.nan)
    spreads = np.sqrt(np.sum(basis**2, axis=1))
    return {
        name: float(spread * slope(domain, float(from_line(domain, v))))
        for (name, domain), v, spread in zip(free.items(), point, spreads, strict=True)
    }
