"""A severity that is another one under a handier name."""

from __future__ import annotations

from abc import abstractmethod

from tailsum.core.levels import Level
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Delegate(Severity):
    @abstractmethod
    def _law(self) -> Severity:
        """The same distribution, bound to the same backend."""

    @property
    def _discrete(self) -> bool:
        return self._bound()._law()._discrete

    def _cdf(self, x: Array) -> Array:
        return self._law()._cdf(x)

    def _sf(self, x: Array) -> Array:
        return self._law()._sf(x)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._law()._log_chance(x, upper)

    def _pmf(self, x: Array) -> Array:
        return self._law()._pmf(x)

    def _logpdf(self, x: Array) -> Array:
        return self._law()._logpdf(x)

    def _invert(self, level: Level) -> Array:
        return self._law()._invert(level)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._law()._moment_above(order, x)

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._law()._moment_below(order, x)

    def _between(self, low: Array, high: Array) -> Array:
        return self._law()._between(low, high)

    def _log_between(self, low: Array, high: Array) -> Array:
        return self._law()._log_between(low, high)

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self._law()._moment_between(order, low, high)

    def _limited_mean(self, x: Array) -> Array:
        return self._law()._limited_mean(x)

    def _stop_loss(self, x: Array) -> Array:
        return self._law()._stop_loss(x)

    def _raw_moment(self, order: int) -> Array:
        return self._law()._raw_moment(order)

    def _cumulant(self, order: int) -> Array:
        return self._law()._cumulant(order)

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        return self._law()._integral(function, low, high)

    def _kinks(self) -> Array:
        return self._law()._kinks()

    def _landmarks(self, level: Level) -> Array:
        return self._law()._landmarks(level)

    def _atoms(self) -> tuple[Array, Array]:
        return self._law()._atoms()

    def _support(self) -> tuple[Array, Array]:
        return self._law()._support()

    def _decay(self) -> Decay:
        return self._law()._decay()
