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
from tailsum.core.progress import watched
from tailsum.core.public import public
from tailsum.core.values import Value
from tailsum_backends import Array, Backend

MOMENT_NAMES = "mean", "variance", "skewness", "kurtosis"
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

    @public
    def mean(self) -> Array:
        """The expected value.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).mean())
        6.0
        """
        return self.checked_moment("mean", 1, lambda bound: bound.cumulant(1))

    @public
    def var(self) -> Array:
        """The variance.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).var())
        18.0
        """
        return self.checked_moment("variance", 2, lambda bound: bound.cumulant(2))

    @public
    def skewness(self) -> Array:
        """The third central moment over the variance to the power 3/2.

        A constant has none, and gives NaN with a warning.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).skewness().round(4))
        1.4142
        """
        return self.checked_moment("skewness", 3, lambda bound: bound.standardized(3))

    @public
    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).kurtosis().round(4))
        3.0
        """
        return self.checked_moment("kurtosis", 4, lambda bound: bound.standardized(4))

    @public
    def coefficient_of_variation(self) -> Array:
        """The standard deviation over the mean.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).coefficient_of_variation().round(4))
        0.7071
        """

        def compute(bound: Self) -> Array:
            variance = bound.cumulant(2)
            return bound.xp.where(variance < math.inf, variance**0.5 / bound.cumulant(1), math.inf)

        return self.checked_moment("coefficient of variation", 2, compute)

    @public
    def mgf(self, t: Any) -> Array:
        """The moment generating function, E[exp(tX)]; `inf` where it diverges.

        Parameters
        ----------
        t : float or array_like
            Finite numbers.

        Returns
        -------
        float or array
            It is `inf` where it does not exist.

        Examples
        --------
        >>> print(ts.Gamma(2, 3).mgf(1 / 6).round(4))
        4.0
        """
        given = self.in_batch_order("t", t)

        def compute(bound: Self) -> Array:
            t = move(given, bound.bound_to)
            require(bound.bound_to, bound.xp.isfinite(t), t, "t must be a finite number")
            return bound.xp.exp(bound.log_mgf(t))

        return self.answer(compute, given)

    @abstractmethod
    def cumulant(self, order: int) -> Array:
        """One of the first four."""

    @abstractmethod
    def log_mgf(self, t: Array) -> Array: ...

    def has_moment(self, order: int) -> Array:
        return self.cumulant(order) < math.inf

    def standardized(self, order: int) -> Array:
        cumulant = self.cumulant(order)
        return self.xp.where(
            cumulant == math.inf, math.inf, cumulant / self.cumulant(2) ** (order / 2)
        )

    def moment_exists(self, order: float) -> Array:
        """Whether a moment is known to be finite, from the tails and not from its value."""
        each = [
            inner.moment_exists(order)
            for inner in self.inner_values()
            if isinstance(inner, Moments)
        ]
        return functools.reduce(operator.and_, each) if each else self.bound_to.asarray(order) < 0

    def checked_moment(self, name: str, order: float, compute: Callable[[Self], Array]) -> Array:
        def checked(bound: Self) -> Array:
            backend, value = bound.bound_to, compute(bound)
            if _ever(backend, bound.xp.isnan(value)) and _ever(backend, bound.cumulant(2) == 0):
                warn_accuracy(f"the {name} is NaN, as the variance is 0")
                return value
            infinite = value == math.inf
            if (
                _ever(backend, infinite)
                and _ever(backend, lost := infinite & bound.moment_exists(order))
                and _ever(backend, lost & (bound.cumulant(1) != 0))
            ):
                warn_accuracy(
                    f"the {name} is finite, but overflows float64 on the way, and is given as inf"
                )
            return _noticed(backend, value, f"the {name} is NaN, as float64 cannot work it out")

        return self.answer(checked, why_nan=None)

    @watched("")
    def answer(
        self, compute: Callable[[Self], Array], *arrays: Any, why_nan: str | None = UNEXPLAINED
    ) -> Array:
        """A public method's result. NaN comes with a warning, unless `compute` sees to that."""
        bound = self.bound(*arrays)
        # Formulas overflow, or divide by zero, in branches that `where` then drops.
        with (backend := bound.bound_to).active(), np.errstate(all="ignore"):
            value = compute(bound)
            return backend.deliver(_noticed(backend, value, why_nan) if why_nan else value)
