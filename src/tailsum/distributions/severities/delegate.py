"""A severity that is another one under a handier name."""

from __future__ import annotations

from abc import abstractmethod

from tailsum.core.levels import Level
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Delegate(Severity):
    @abstractmethod
    def as_law(self) -> Severity:
        """The same distribution, bound to the same backend."""

    @property
    def discrete(self) -> bool:
        return self.bound().as_law().discrete

    def cdf_at(self, x: Array) -> Array:
        return self.as_law().cdf_at(x)

    def sf_at(self, x: Array) -> Array:
        return self.as_law().sf_at(x)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self.as_law().log_chance(x, upper)

    def pmf_at(self, x: Array) -> Array:
        return self.as_law().pmf_at(x)

    def logpdf_at(self, x: Array) -> Array:
        return self.as_law().logpdf_at(x)

    def invert(self, level: Level) -> Array:
        return self.as_law().invert(level)

    def moment_above(self, order: int, x: Array) -> Array:
        return self.as_law().moment_above(order, x)

    def moment_below(self, order: int, x: Array) -> Array:
        return self.as_law().moment_below(order, x)

    def chance_between(self, low: Array, high: Array) -> Array:
        return self.as_law().chance_between(low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        return self.as_law().log_between(low, high)

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        return self.as_law().moment_between(order, low, high)

    def limited_mean_at(self, x: Array) -> Array:
        return self.as_law().limited_mean_at(x)

    def stop_loss_at(self, x: Array) -> Array:
        return self.as_law().stop_loss_at(x)

    def raw_moment(self, order: int) -> Array:
        return self.as_law().raw_moment(order)

    def cumulant(self, order: int) -> Array:
        return self.as_law().cumulant(order)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self.as_law().integral(function, low, high)

    def kinks(self) -> Array:
        return self.as_law().kinks()

    def landmarks(self, level: Level) -> Array:
        return self.as_law().landmarks(level)

    def atoms(self) -> tuple[Array, Array]:
        return self.as_law().atoms()

    def support(self) -> tuple[Array, Array]:
        return self.as_law().support()

    def decay(self) -> Decay:
        return self.as_law().decay()
