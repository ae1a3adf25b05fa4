"""Severities that are a monotone function of another."""

from __future__ import annotations

import math
import sys
from abc import abstractmethod

from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, REAL, parameter, part, remembered
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Mapped(Severity):
    """`forward` of a claim from `inner_law`, for a function that never falls."""

    severity: Severity = part(Severity)

    @property
    def inner_law(self) -> Severity:
        return self.severity

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    def validate(self) -> None:
        if not self.severity.batched and self.severity.atoms()[0].shape[0]:
            self.require_single(type(self).__name__)

    @abstractmethod
    def backward(self, y: Array) -> Array:
        """The largest x that maps to y or less; it may be infinite."""

    @abstractmethod
    def log_slope(self, x: Array) -> Array: ...

    @remembered
    def _sorted_atoms(self) -> tuple[Array, Array]:
        xp, ends = self.xp, self.bound_to.asarray([-math.inf, math.inf])
        atoms = xp.sort(self.inner_law.atoms()[0])
        images = self.forward(atoms) if atoms.shape[0] else atoms  # parameters may be batches
        return xp.concat([ends[:1], atoms, ends[1:]]), images

    def preimage(self, y: Array) -> Array:
        """`backward`, on the right side of every atom despite rounding."""
        xp, take, x = self.xp, self.bound_to.take, self.backward(y)
        atoms, images = self._sorted_atoms()
        if not images.shape[0]:
            return x
        rank = xp.searchsorted(images, y, side="right")
        last, following = take(atoms, rank), take(atoms, rank + 1)
        short = following - (xp.abs(following) * sys.float_info.epsilon + 1e-300)
        return xp.where(x < last, last, xp.where((x >= following) & (x < math.inf), short, x))

    def cdf_at(self, x: Array) -> Array:
        return self.inner_law.cdf_anywhere(self.preimage(x))

    def sf_at(self, x: Array) -> Array:
        return self.inner_law.sf_anywhere(self.preimage(x))

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self.inner_law.log_anywhere(self.preimage(x), upper)

    def pmf_at(self, x: Array) -> Array:
        xp, (atoms, images) = self.xp, self._sorted_atoms()
        if not images.shape[0]:
            return super().pmf_at(x)
        last = self.bound_to.take(atoms, xp.searchsorted(images, x, side="right"))
        mass = self.inner_law.anywhere(self.inner_law.pmf_at, last, 0.0, 0.0)
        return xp.where(self.forward(last) == x, mass, 0.0)

    def logpdf_at(self, x: Array) -> Array:
        def density(x: Array) -> Array:
            return self.inner_law.logpdf_at(x) - self.log_slope(x)

        at = self.backward(x)
        value = self.anywhere(density, at, -math.inf, -math.inf)
        # At zero, a power's slope and the density may both vanish. One point has no mass.
        return self.xp.where(self.xp.isnan(value) & (at == 0), -math.inf, value)

    def invert(self, level: Level) -> Array:
        return self.forward(self.inner_law.invert(level))

    @remembered
    def support(self) -> tuple[Array, Array]:
        low, high = self.inner_law.support()
        return self.forward(low), self.forward(high)

    def preimage_anywhere(self, y: Array) -> Array:
        return self.anywhere(self.preimage, y, -math.inf, math.inf)

    def chance_between(self, low: Array, high: Array) -> Array:
        return self.inner_law.chance_between(
            self.preimage_anywhere(low), self.preimage_anywhere(high)
        )

    def log_between(self, low: Array, high: Array) -> Array:
        return self.inner_law.log_between(self.preimage_anywhere(low), self.preimage_anywhere(high))

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        value = self.integral(lambda x: x**order, low, high)
        return self.xp.where((low < high) & (high == math.inf), self.if_moment(order, value), value)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        ends = map(self.preimage_anywhere, (low, high))
        return self.inner_law.integral(lambda x: function(self.forward(x)), *ends)

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.inner_law.atoms()
        return self.forward(values) if values.shape[0] else values, chances

    @property
    def discrete(self) -> bool:
        return self.severity.discrete

    @property
    def stacks(self) -> bool:
        return self.severity.stacks and not self.severity.atoms()[0].shape[0]

    def kinks(self) -> Array:
        return self.forward(self.inner_law.kinks())

    def landmarks(self, level: Level) -> Array:
        return self.xp.concat([self.kinks(), self.forward(self.inner_law.landmarks(level))])


class Scaled(Mapped):
    """Claims multiplied by `factor`, as for inflation or another currency.

    Parameters
    ----------
    severity : Severity
        The distribution of the claims before the change.
    factor : float or array
        The number by which each claim is multiplied. It must be positive.

    Examples
    --------
    >>> print(ts.Scaled(ts.Exponential(100), 1.05).mean().round(6))
    105.0
    """

    factor: Array = parameter(POSITIVE)

    def forward(self, x: Array) -> Array:
        return self.anywhere(lambda x: x * self.factor, x, -math.inf, math.inf)

    def backward(self, y: Array) -> Array:
        return y / self.factor

    def log_slope(self, x: Array) -> Array:
        return self.xp.log(self.factor)

    def decay(self) -> Decay:
        inner = self.severity.decay()
        return inner._replace(scale=inner.scale * self.factor)

    def _times(self, order: int, value: Array) -> Array:
        return self.anywhere(lambda value: self.factor**order * value, value, -math.inf, math.inf)

    def moment_above(self, order: int, x: Array) -> Array:
        return self._times(order, self.severity.moment_above(order, self.preimage(x)))

    def moment_below(self, order: int, x: Array) -> Array:
        return self._times(order, self.severity.moment_below(order, self.preimage(x)))

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        ends = map(self.preimage_anywhere, (low, high))
        return self._times(order, self.severity.moment_between(order, *ends))

    def stop_loss_at(self, x: Array) -> Array:
        return self._times(1, self.severity.stop_loss_at(self.backward(x)))

    def raw_moment(self, order: int) -> Array:
        return self._times(order, self.severity.raw_moment(order))

    def cumulant(self, order: int) -> Array:
        return self._times(order, self.severity.cumulant(order))

    def standardized(self, order: int) -> Array:
        return self.severity.standardized(order) + 0 * self.factor

    def log_mgf(self, t: Array) -> Array:
        return self.severity.log_mgf(t * self.factor)


class Shifted(Mapped):
    """Claims plus `amount`, which may be negative.

    Parameters
    ----------
    severity : Severity
        The distribution of the claims before the change.
    amount : float or array
        The amount that is added to each claim.

    Examples
    --------
    >>> print(ts.Shifted(ts.Exponential(100), 20).mean().round(6))
    120.0
    """

    amount: Array = parameter(REAL)

    def forward(self, x: Array) -> Array:
        return x + self.amount

    def backward(self, y: Array) -> Array:
        return y - self.amount

    def log_slope(self, x: Array) -> Array:
        return 0.0

    def decay(self) -> Decay:
        return self.severity.decay()

    def moment_above(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_above(order, x)
        return self.severity.moment_above(1, self.preimage(x)) + self.amount * self.sf_at(x)

    def moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_below(order, x)
        return self.severity.moment_below(1, self.preimage(x)) + self.amount * self.cdf_at(x)

    def moment_between(self, order: int, low: Array, high: Array) -> Array:
        if order > 1:
            return super().moment_between(order, low, high)
        ends = map(self.preimage_anywhere, (low, high))
        return self.severity.moment_between(1, *ends) + self.amount * self.chance_between(low, high)

    def stop_loss_at(self, x: Array) -> Array:
        return self.severity.stop_loss_at(self.backward(x))

    def raw_moment(self, order: int) -> Array:
        moments = [1.0, *(self.severity.raw_moment(j + 1) for j in range(order))]
        terms = (
            math.comb(order, j) * m * self.amount ** (order - j) for j, m in enumerate(moments)
        )
        return self.xp.where(moments[-1] < math.inf, sum(terms), math.inf)

    def cumulant(self, order: int) -> Array:
        return self.severity.cumulant(order) + (self.amount if order == 1 else 0 * self.amount)

    def log_mgf(self, t: Array) -> Array:
        return self.severity.log_mgf(t) + t * self.amount


class Exponentiated(Mapped):
    """Claims exp(X), for X from `severity`, which may be negative.

    Parameters
    ----------
    severity : Severity
        The distribution of the logarithm of a claim.

    Examples
    --------
    >>> print(ts.Exponentiated(ts.Normal(0, 1)).quantile(0.5).round(6))
    1.0
    """

    stacks = False

    def forward(self, x: Array) -> Array:
        return self.xp.exp(x)

    def backward(self, y: Array) -> Array:
        xp = self.xp
        return xp.where(y > 0, xp.log(xp.where(y > 0, y, 1.0)), -math.inf)

    def log_slope(self, x: Array) -> Array:
        return x

    def decay(self) -> Decay:
        where, (index, shape, scale) = self.xp.where, self.severity.decay()
        heavy = where(shape > 1, 0.0, where(shape == 1, scale, math.inf))
        return self.make_decay(where(index < 0, index, heavy))

    def raw_moment(self, order: int) -> Array:
        return self.xp.exp(self.severity.log_mgf(self.bound_to.asarray(float(order))))

    def cumulant(self, order: int) -> Array:
        return self.cumulant_from_raw_if_wide(order)
