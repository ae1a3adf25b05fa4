"""The moments that distributions and models answer, with a warning where float64 fails them."""

from __future__ import annotations

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from tailsum.core.checks import move, require, warn_accuracy
from tailsum.core.values import Value
from tailsum_backends import Array, Backend

UNEXPLAINED = "the result is NaN, as float64 cannot work it out for these parameters"


def _ever(backend: Backend, condition: Array) -> bool:
    """Whether the condition is known to hold for some element."""
    return not backend.is_traced(condition) and bool(backend.xp.any(condition))


def _noticed(backend: Backend, value: Array, why_nan: str) -> Array:
    if _ever(backend, backend.xp.isnan(value)):
        warn_accuracy(why_nan)
    return value


class Moments(Value, ABC):
    """A value with moments. One that does not exist is `inf`."""

    def mean(self) -> Array:
        """The expected value."""
        return self._moment("mean", 1, lambda bound: bound._cumulant(1))

    def var(self) -> Array:
        """The variance."""
        return self._moment("variance", 2, lambda bound: bound._cumulant(2))

    def skewness(self) -> Array:
        """The third central moment over the variance to the power 3/2.

        A constant has none, and gives NaN with a warning.
        """
        return self._moment("skewness", 3, lambda bound: bound._standardized(3))

    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return self._moment("kurtosis", 4, lambda bound: bound._standardized(4))

    def coefficient_of_variation(self) -> Array:
        """The standard deviation over the mean."""

        def compute(bound: Self) -> Array:
            variance = bound._cumulant(2)
            return bound._xp.where(
                variance < math.inf, variance**0.5 / bound._cumulant(1), math.inf
            )

        return self._moment("coefficient of variation", 2, compute)

    def mgf(self, t: Any) -> Array:
        """The moment generating function, E[exp(tX)]; `inf` where it diverges."""
        given = self._in_batch_order("t", t)

        def compute(bound: Self) -> Array:
            t = move(given, bound._backend)
            require(bound._backend, bound._xp.isfinite(t), t, "t must be a finite number")
            return bound._xp.exp(bound._log_mgf(t))

        return self._answer(compute, given)

    @abstractmethod
    def _cumulant(self, order: int) -> Array:
        """One of the first four."""

    @abstractmethod
    def _log_mgf(self, t: Array) -> Array: ...

    def _has_moment(self, order: int) -> Array:
        return self._cumulant(order) < math.inf

    def _standardized(self, order: int) -> Array:
        cumulant = self._cumulant(order)
        return self._xp.where(
            cumulant == math.inf, math.inf, cumulant / self._cumulant(2) ** (order / 2)
        )

    def _moment_exists(self, order: float) -> Array:
        """Whether a moment is known to be finite, from the tails and not from its value."""
        each = [
            inner._moment_exists(order) for inner in self._parts() if isinstance(inner, Moments)
        ]
        return functools.reduce(operator.and_, each) if each else self._backend.asarray(order) < 0

    def _moment(self, name: str, order: float, compute: Callable[[Self], Array]) -> Array:
        def checked(bound: Self) -> Array:
            backend, value = bound._backend, compute(bound)
            if _ever(backend, bound._xp.isnan(value)) and _ever(backend, bound._cumulant(2) == 0):
                warn_accuracy(f"the {name} is NaN, as the variance is 0")
                return value
            infinite = value == math.inf
            if _ever(backend, infinite) and _ever(
                backend, infinite & bound._moment_exists(order) & (bound._cumulant(1) != 0)
            ):
                warn_accuracy(
                    f"the {name} is finite, but overflows float64 on the way, and is given as inf"
                )
            return _noticed(backend, value, f"the {name} is NaN, as float64 cannot work it out")

        return self._answer(checked, why_nan=None)

    def _answer(
        self, compute: Callable[[Self], Array], *arrays: Any, why_nan: str | None = UNEXPLAINED
    ) -> Array:
        """A public method's result. NaN comes with a warning, unless `compute` sees to that."""
        bound = self._bound(*arrays)
        # Formulas overflow, or divide by zero, in branches that `where` then drops.
        with np.errstate(all="ignore"):
            value = compute(bound)
        return bound._backend.deliver(
            _noticed(bound._backend, value, why_nan) if why_nan else value
        )
