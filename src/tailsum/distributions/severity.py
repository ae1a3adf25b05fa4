"""What the engines need to know about the size of a claim."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from tailsum.distributions.base import Distribution
from tailsum.distributions.levels import Level
from tailsum_backends import Array

# Tanh-sinh nodes on (0, 1), which take singular ends in their stride.
_STEPS = np.arange(-52, 53) / 16
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 64 * np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2


class Severity(Distribution):
    """The distribution of one claim.

    A new family supplies `_cdf`, `_sf`, `_invert`, `_logpdf` and `_moment_above`.
    """

    def pdf(self, x: Any) -> Array:
        """The density. A severity with point masses has none."""
        return self._at(x, lambda b, x: b._xp.exp(b._logpdf(x)), lambda *_: 0.0, lambda _: 0.0)

    def logpdf(self, x: Any) -> Array:
        """The logarithm of the density."""
        return self._at(x, lambda b, x: b._logpdf(x), lambda *_: -math.inf, lambda _: -math.inf)

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _moment_above(self, order: int, x: Array) -> Array:
        """E[X^order; X > x]."""

    def _moment_below(self, order: int, x: Array) -> Array:
        """E[X^order; X ≤ x]."""
        whole, above = self._raw_moment(order), self._moment_above(order, x)
        return self._backend.select(
            above < whole / 2, lambda: whole - above, lambda: self._integrate_below(order, x)
        )

    def _integrate_below(self, order: int, x: Array) -> Array:
        """The integral of the quantile function's power, over the cumulative hazard."""
        backend, xp = self._backend, self._xp
        top = Level(self._cdf(x), self._sf(x)).hazard(xp)
        span = xp.clip(top, 1e-250, 700.0)
        total, group = 0.0, max(1, 2**20 // max(span.size, 1))
        for start in range(0, _NODES.size, group):
            nodes, weights = (
                backend.asarray(rule[start : start + group].reshape((-1,) + (1,) * span.ndim))
                for rule in (_NODES, _WEIGHTS)
            )
            above = xp.exp(-nodes * span)
            amounts = self._invert(Level(-xp.expm1(-nodes * span), above))
            total = total + xp.sum(weights * above * amounts**order, axis=0)
        return xp.where(top > 0, span * total, 0.0)

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        """E[X^order; low < X ≤ high], from the tail that keeps its digits."""
        above, below = self._moment_above(order, low), self._moment_below(order, high)
        return self._backend.select(
            above < below,
            lambda: above - self._moment_above(order, high),
            lambda: below - self._moment_below(order, low),
        )

    def _raw_moment(self, order: int) -> Array:
        return self._moment_above(order, self._backend.asarray(0.0))

    def _cumulant(self, order: int) -> Array:
        raw = self._raw_moment(order)
        if order == 1:
            return raw
        mean = self._raw_moment(1)
        lower = mean**2 if order == 2 else mean * (3 * self._raw_moment(2) - 2 * mean**2)
        return self._xp.where(raw < math.inf, raw - lower, math.inf)

    def _limited_mean(self, x: Array) -> Array:
        return self._moment_below(1, x) + x * self._sf(x)

    def _stop_loss(self, x: Array) -> Array:
        return self._xp.clip(self._moment_above(1, x) - x * self._sf(x), min=0.0)

    def _atoms(self) -> tuple[Array, Array]:
        """Point masses and their chances, in any order. Some may repeat, or have chance zero."""
        return self._backend.zeros(0), self._backend.zeros(0)

    @property
    def _discrete(self) -> bool:
        """Whether there is nothing but atoms."""
        return False

    def _kinks(self) -> Array:
        """The amounts, besides atoms, at which the density may jump."""
        return self._xp.stack(self._support())

    def _landmarks(self, level: Level) -> Array:
        """Amounts between which `sf` is smooth and gentle, given a ladder of levels."""
        return self._xp.concat([self._kinks(), self._invert(level)])
