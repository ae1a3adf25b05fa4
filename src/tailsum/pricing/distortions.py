"""Distortions for Wang's premium principle: rising functions g from [0, 1] onto [0, 1]."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tailsum.core.checks import as_levels, brief, finite_number
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, Domain, parameter
from tailsum_backends import Array, host

_FROM_ONE = Domain("1 or more", 1)


@dataclasses.dataclass(frozen=True)
class Distortion(ABC):
    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if domain := field.metadata.get("domain"):
                vars(self)[field.name] = value = finite_number(
                    field.name, getattr(self, field.name)
                )
                if not domain.contains(np, np.asarray(value)):
                    raise ValueError(f"{field.name} must be {domain.description}, got {value:g}")

    def __call__(self, s: Any) -> Array:
        with np.errstate(all="ignore"):
            return self._distort(as_levels(host, "s", s))[()]

    @abstractmethod
    def _distort(self, s: Array) -> Array: ...

    @property
    def _power(self) -> float:
        """Near zero, g(s) is like s to this power. Vandewalle and Beirlant call it −β."""
        return 1.0

    @property
    def _corners(self) -> list[float]:
        return []


@dataclasses.dataclass(frozen=True)
class Net(Distortion):
    """g(s) = s: the expected loss."""

    def _distort(self, s: Array) -> Array:
        return s


@dataclasses.dataclass(frozen=True)
class ProportionalHazard(Distortion):
    """g(s) = s^(1/alpha)."""

    alpha: float = parameter(_FROM_ONE)

    def _distort(self, s: Array) -> Array:
        return s**self._power

    @property
    def _power(self) -> float:
        return 1 / self.alpha


@dataclasses.dataclass(frozen=True)
class DualPower(Distortion):
    """g(s) = 1 − (1 − s)^alpha."""

    alpha: float = parameter(_FROM_ONE)

    def _distort(self, s: Array) -> Array:
        return -np.expm1(self.alpha * np.log1p(-s))


@dataclasses.dataclass(frozen=True)
class Gini(Distortion):
    """g(s) = (1 + alpha) s − alpha s²."""

    alpha: float = parameter(PROBABILITY)

    def _distort(self, s: Array) -> Array:
        return s * (1 + self.alpha * (1 - s))


@dataclasses.dataclass(frozen=True)
class SquareRoot(Distortion):
    """g(s) = (√(1 + alpha s) − 1)/(√(1 + alpha) − 1)."""

    alpha: float = parameter(POSITIVE)

    def _distort(self, s: Array) -> Array:
        return s * (np.sqrt(1 + self.alpha) + 1) / (np.sqrt(1 + self.alpha * s) + 1)


@dataclasses.dataclass(frozen=True)
class Exponential(Distortion):
    """g(s) = (1 − exp(−alpha s))/(1 − exp(−alpha))."""

    alpha: float = parameter(POSITIVE)

    def _distort(self, s: Array) -> Array:
        return np.expm1(-self.alpha * s) / np.expm1(-self.alpha)


@dataclasses.dataclass(frozen=True)
class Logarithmic(Distortion):
    """g(s) = log(1 + alpha s)/log(1 + alpha)."""

    alpha: float = parameter(POSITIVE)

    def _distort(self, s: Array) -> Array:
        return np.log1p(self.alpha * s) / np.log1p(self.alpha)


@dataclasses.dataclass(frozen=True)
class Wang(Distortion):
    """g(s) = Φ(Φ⁻¹(s) + shift)."""

    shift: float = parameter(NONNEGATIVE)

    def _distort(self, s: Array) -> Array:
        return special.ndtr(special.ndtri(s) + self.shift)


@dataclasses.dataclass(frozen=True)
class TVaR(Distortion):
    """g(s) = min(s/(1 − p), 1)."""

    p: float = parameter(Domain("zero or more, and below 1", 0, 1 - 2.0**-53))

    def _distort(self, s: Array) -> Array:
        return np.minimum(s / (1 - self.p), 1.0)

    @property
    def _corners(self) -> list[float]:
        return [1 - self.p]


@dataclasses.dataclass(frozen=True)
class _Own(Distortion):
    function: Callable[[Array], Array]

    def _written(self, s: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(self.function(s), float), s.shape)
        except (TypeError, ValueError):  # one that takes a single number
            return np.vectorize(self.function, otypes=[float])(s)

    def _trusted(self) -> tuple[float, float]:
        """The least s at which it has digits, and its power there. 1 − (1 − s)² soon has none."""
        for s in (1e-100, 1e-30, 1e-7):
            low, high = self._written(np.array([s, 10 * s]))
            if low > 0:
                return s, round(math.log10(high / low), 5)
        return 0.0, math.inf

    def _distort(self, s: Array) -> Array:
        least, power = self._trusted()
        value = self._written(np.maximum(s, least))
        return np.where(s < least, value * (s / least) ** power, value)

    @property
    def _power(self) -> float:
        return self._trusted()[1]


def as_distortion(distortion: Any) -> Distortion:
    if isinstance(distortion, Distortion):
        return distortion
    if not callable(distortion) or isinstance(distortion, type):
        raise TypeError(
            "distortion must be a function, or one of ts.distortions with its parameter, got "
            f"{brief(distortion)}"
        )
    own = _Own(distortion)
    with np.errstate(all="ignore"):
        values = own._written(np.linspace(0, 1, 201))
    if not (
        abs(values[0]) < 1e-12 and abs(values[-1] - 1) < 1e-9 and np.all(np.diff(values) > -1e-12)
    ):
        raise ValueError("distortion must rise from g(0) = 0 to g(1) = 1, and never fall")
    return own
