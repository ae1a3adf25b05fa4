"""Distortions for Wang's premium principle: rising functions g from [0, 1] onto [0, 1]."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tailsum.core.checks import as_levels, brief, finite_number
from tailsum.core.public import Facade
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, Domain, parameter, static
from tailsum.models.ramps import is_known
from tailsum_backends import Array, Backend, backend_of, host, is_traced, pytrees

_FROM_ONE = Domain("1 or more", 1)
# A user's own function is searched for this many corners, down to this chance. A stretch of it is
# rough if its fourth difference is more than this share of its height.
_MOST_CORNERS, _LEAST_CORNER, _ROUGH = 200, 1e-14, 1e-9


@dataclasses.dataclass(frozen=True)
class Distortion(Facade):
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        pytrees.register(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            given = getattr(self, field.name)
            if (domain := field.metadata.get("domain")) and is_known(given):
                value = finite_number(field.name, self._backend.constant(given))
                if not domain.contains(np, np.asarray(value)):
                    raise ValueError(f"{field.name} must be {domain.description}, got {value:g}")
                vars(self)[field.name] = given if is_traced(given) else value

    def __call__(self, s: Any) -> Array:
        with np.errstate(all="ignore"):
            return self.distort(as_levels(host, "s", s))[()]

    @property
    def _backend(self) -> Backend:
        return backend_of(list(vars(self).values()))

    @abstractmethod
    def distort(self, s: Array) -> Array: ...

    @property
    def power_at_zero(self) -> float:
        """Near zero, g(s) is like s to this power. Vandewalle and Beirlant call it −β."""
        return 1.0

    @property
    def corners(self) -> list[float]:
        return []


@dataclasses.dataclass(frozen=True)
class Net(Distortion):
    """No loading: g(s) = s, so the premium is the expected loss.

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Examples
    --------
    >>> round(float(ts.distortions.Net()(0.01)), 4)
    0.01
    """

    def distort(self, s: Array) -> Array:
        return s


@dataclasses.dataclass(frozen=True)
class ProportionalHazard(Distortion):
    """The proportional hazard transform, g(s) = s^(1/alpha).

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The aversion to risk, 1 or more. At 1 the premium is the expected loss.

    Examples
    --------
    >>> round(float(ts.distortions.ProportionalHazard(2)(0.01)), 4)
    0.1
    """

    alpha: float = parameter(_FROM_ONE)

    def distort(self, s: Array) -> Array:
        return s**self.power_at_zero

    @property
    def power_at_zero(self) -> float:
        return 1 / self.alpha


@dataclasses.dataclass(frozen=True)
class DualPower(Distortion):
    """The dual power transform, g(s) = 1 − (1 − s)^alpha.

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The aversion to risk, 1 or more. For a whole number, the premium is the expected largest of
        that many independent losses.

    Examples
    --------
    >>> round(float(ts.distortions.DualPower(2)(0.01)), 4)
    0.0199
    """

    alpha: float = parameter(_FROM_ONE)

    def distort(self, s: Array) -> Array:
        return -self._backend.xp.expm1(self.alpha * np.log1p(-s))


@dataclasses.dataclass(frozen=True)
class Gini(Distortion):
    """Gini's principle, g(s) = (1 + alpha) s − alpha s².

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The weight of the loading, from 0 to 1. At 0 the premium is the expected loss.

    Examples
    --------
    >>> round(float(ts.distortions.Gini(0.4)(0.01)), 4)
    0.014
    """

    alpha: float = parameter(PROBABILITY)

    def distort(self, s: Array) -> Array:
        return s * (1 + self.alpha * (1 - s))


@dataclasses.dataclass(frozen=True)
class SquareRoot(Distortion):
    """The square root distortion, g(s) = (√(1 + alpha s) − 1)/(√(1 + alpha) − 1).

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The aversion to risk, above 0. Near 0 the premium is close to the expected loss.

    Examples
    --------
    >>> round(float(ts.distortions.SquareRoot(3)(0.01)), 4)
    0.0149
    """

    alpha: float = parameter(POSITIVE)

    def distort(self, s: Array) -> Array:
        return s * ((1 + self.alpha) ** 0.5 + 1) / ((1 + self.alpha * s) ** 0.5 + 1)


@dataclasses.dataclass(frozen=True)
class Exponential(Distortion):
    """The exponential distortion, g(s) = (1 − exp(−alpha s))/(1 − exp(−alpha)).

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The aversion to risk, above 0. Near 0 the premium is close to the expected loss.

    Examples
    --------
    >>> round(float(ts.distortions.Exponential(3)(0.01)), 4)
    0.0311
    """

    alpha: float = parameter(POSITIVE)

    def distort(self, s: Array) -> Array:
        expm1 = self._backend.xp.expm1
        return expm1(-self.alpha * s) / expm1(-self.alpha)


@dataclasses.dataclass(frozen=True)
class Logarithmic(Distortion):
    """The logarithmic distortion, g(s) = log(1 + alpha s)/log(1 + alpha).

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    alpha : float
        The aversion to risk, above 0. Near 0 the premium is close to the expected loss.

    Examples
    --------
    >>> round(float(ts.distortions.Logarithmic(3)(0.01)), 4)
    0.0213
    """

    alpha: float = parameter(POSITIVE)

    def distort(self, s: Array) -> Array:
        log1p = self._backend.xp.log1p
        return log1p(self.alpha * s) / log1p(self.alpha)


@dataclasses.dataclass(frozen=True)
class Wang(Distortion):
    """The Wang transform, g(s) = Φ(Φ⁻¹(s) + shift), where Φ is the standard normal cdf.

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    shift : float
        The market price of risk, zero or more. A normal loss is loaded by this many standard
        deviations.

    Examples
    --------
    >>> round(float(ts.distortions.Wang(0.5)(0.01)), 4)
    0.0339
    """

    shift: float = parameter(NONNEGATIVE)

    def distort(self, s: Array) -> Array:
        return self._backend.special.ndtr(special.ndtri(s) + self.shift)


@dataclasses.dataclass(frozen=True)
class TVaR(Distortion):
    """The distortion whose premium is the TVaR (expected shortfall), g(s) = min(s/(1 − p), 1).

    Called with the chance s that a loss is exceeded, it gives the chance g(s) that is charged for.

    Parameters
    ----------
    p : float
        The level of the TVaR, from 0 to below 1.

    Examples
    --------
    >>> round(float(ts.distortions.TVaR(0.9)(0.01)), 4)
    0.1
    """

    p: float = parameter(Domain("zero or more, and below 1", 0, 1 - 2.0**-53))

    def distort(self, s: Array) -> Array:
        return self._backend.xp.minimum(s / (1 - self.p), 1.0)

    @property
    def corners(self) -> list[float]:
        return [1 - self.p]


@dataclasses.dataclass(frozen=True)
class _Own(Distortion):
    function: Callable[[Array], Array] = static()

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

    def distort(self, s: Array) -> Array:
        least, power = self._trusted()
        value = self._written(np.maximum(s, least))
        return np.where(s < least, value * (s / least) ** power, value)

    @property
    def power_at_zero(self) -> float:
        return self._trusted()[1]

    @functools.cached_property
    def corners(self) -> list[float]:
        """Its jumps and kinks: stretches that stay rough while they are halved again and again."""
        tail = np.geomspace(max(self._trusted()[0], _LEAST_CORNER), 0.5, 8000)
        edges = np.append(tail, np.linspace(0.5, 1, 200)[1:])
        low, width, found = edges[:-1], np.diff(edges), []
        rough = self._is_rough(low, width)
        for halvings in range(45):
            low, width = low[rough][:_MOST_CORNERS], width[rough][:_MOST_CORNERS] / 2
            # The middle half is there for a corner at the very middle, which neither other has.
            low, width = low + width * np.array([[0], [0.5], [1]]), np.tile(width, (3, 1))
            rough = self._is_rough(low, width)
            if halvings >= 3:
                found += (low[0] + width[0])[~rough.any(axis=0) | (halvings == 44)].tolist()
            rough[1] &= ~(rough[0] | rough[2])
        return found[-_MOST_CORNERS:]

    def _is_rough(self, low: Array, width: Array) -> Array:
        y = self._written(np.minimum(np.multiply.outer(np.arange(5) / 4, width) + low, 1.0))
        rounding = 1e-15 + 1e-14 * (y[-1] - y[0]) * low / width  # of its value, and its argument
        return np.abs(np.diff(y, 4, axis=0)[0]) > _ROUGH * y[-1] + rounding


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
