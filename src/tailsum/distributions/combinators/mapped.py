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
    """`_forward` of a claim from `_inner`, for a function that never falls."""

    severity: Severity = part(Severity)

    @property
    def _inner(self) -> Severity:
        return self.severity

    @abstractmethod
    def _forward(self, x: Array) -> Array: ...

    def _validate(self) -> None:
        if not self.severity._batched and self.severity._atoms()[0].shape[0]:
            self._require_single(type(self).__name__)

    @abstractmethod
    def _backward(self, y: Array) -> Array:
        """The largest x that maps to y or less; it may be infinite."""

    @abstractmethod
    def _log_slope(self, x: Array) -> Array: ...

    @remembered
    def _sorted_atoms(self) -> tuple[Array, Array]:
        xp, ends = self._xp, self._backend.asarray([-math.inf, math.inf])
        atoms = xp.sort(self._inner._atoms()[0])
        images = self._forward(atoms) if atoms.shape[0] else atoms  # parameters may be batches
        return xp.concat([ends[:1], atoms, ends[1:]]), images

    def _back(self, y: Array) -> Array:
        """`_backward`, on the right side of every atom despite rounding."""
        xp, take, x = self._xp, self._backend.take, self._backward(y)
        atoms, images = self._sorted_atoms()
        if not images.shape[0]:
            return x
        rank = xp.searchsorted(images, y, side="right")
        last, following = take(atoms, rank), take(atoms, rank + 1)
        short = following - (xp.abs(following) * sys.float_info.epsilon + 1e-300)
        return xp.where(x < last, last, xp.where((x >= following) & (x < math.inf), short, x))

    def _cdf(self, x: Array) -> Array:
        return self._inner._cdf_anywhere(self._back(x))

    def _sf(self, x: Array) -> Array:
        return self._inner._sf_anywhere(self._back(x))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._inner._log_anywhere(self._back(x), upper)

    def _pmf(self, x: Array) -> Array:
        xp, (atoms, images) = self._xp, self._sorted_atoms()
        if not images.shape[0]:
            return super()._pmf(x)
        last = self._backend.take(atoms, xp.searchsorted(images, x, side="right"))
        mass = self._inner._anywhere(self._inner._pmf, last, 0.0, 0.0)
        return xp.where(self._forward(last) == x, mass, 0.0)

    def _logpdf(self, x: Array) -> Array:
        def density(x: Array) -> Array:
            return self._inner._logpdf(x) - self._log_slope(x)

        at = self._backward(x)
        value = self._anywhere(density, at, -math.inf, -math.inf)
        # At zero, a power's slope and the density may both vanish. One point has no mass.
        return self._xp.where(self._xp.isnan(value) & (at == 0), -math.inf, value)

    def _invert(self, level: Level) -> Array:
        return self._forward(self._inner._invert(level))

    def _support(self) -> tuple[Array, Array]:
        low, high = self._inner._support()
        return self._forward(low), self._forward(high)

    def _back_anywhere(self, y: Array) -> Array:
        return self._anywhere(self._back, y, -math.inf, math.inf)

    def _between(self, low: Array, high: Array) -> Array:
        return self._inner._between(self._back_anywhere(low), self._back_anywhere(high))

    def _log_between(self, low: Array, high: Array) -> Array:
        return self._inner._log_between(self._back_anywhere(low), self._back_anywhere(high))

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        value = self._integral(lambda x: x**order, low, high)
        return self._xp.where(
            (low < high) & (high == math.inf), self._if_moment(order, value), value
        )

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        ends = map(self._back_anywhere, (low, high))
        return self._inner._integral(lambda x: function(self._forward(x)), *ends)

    def _atoms(self) -> tuple[Array, Array]:
        values, chances = self._inner._atoms()
        return self._forward(values), chances

    @property
    def _discrete(self) -> bool:
        return self.severity._discrete

    def _kinks(self) -> Array:
        return self._forward(self._inner._kinks())

    def _landmarks(self, level: Level) -> Array:
        return self._xp.concat([self._kinks(), self._forward(self._inner._landmarks(level))])


class Scaled(Mapped):
    """Claims multiplied by `factor`, as for inflation or another currency."""

    factor: Array = parameter(POSITIVE)

    def _forward(self, x: Array) -> Array:
        return self._anywhere(lambda x: x * self.factor, x, -math.inf, math.inf)

    def _backward(self, y: Array) -> Array:
        return y / self.factor

    def _log_slope(self, x: Array) -> Array:
        return self._xp.log(self.factor)

    def _decay(self) -> Decay:
        inner = self.severity._decay()
        return inner._replace(scale=inner.scale * self.factor)

    def _times(self, order: int, value: Array) -> Array:
        return self._anywhere(lambda value: self.factor**order * value, value, -math.inf, math.inf)

    def _moment_above(self, order: int, x: Array) -> Array:
        return self._times(order, self.severity._moment_above(order, self._back(x)))

    def _moment_below(self, order: int, x: Array) -> Array:
        return self._times(order, self.severity._moment_below(order, self._back(x)))

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        ends = map(self._back_anywhere, (low, high))
        return self._times(order, self.severity._moment_between(order, *ends))

    def _stop_loss(self, x: Array) -> Array:
        return self._times(1, self.severity._stop_loss(self._backward(x)))

    def _raw_moment(self, order: int) -> Array:
        return self._times(order, self.severity._raw_moment(order))

    def _cumulant(self, order: int) -> Array:
        return self._times(order, self.severity._cumulant(order))

    def _standardized(self, order: int) -> Array:
        return self.severity._standardized(order) + 0 * self.factor

    def _log_mgf(self, t: Array) -> Array:
        return self.severity._log_mgf(t * self.factor)


class Shifted(Mapped):
    """Claims plus `amount`, which may be negative."""

    amount: Array = parameter(REAL)

    def _forward(self, x: Array) -> Array:
        return x + self.amount

    def _backward(self, y: Array) -> Array:
        return y - self.amount

    def _log_slope(self, x: Array) -> Array:
        return 0.0

    def _decay(self) -> Decay:
        return self.severity._decay()

    def _moment_above(self, order: int, x: Array) -> Array:
        if order > 1:
            return super()._moment_above(order, x)
        return self.severity._moment_above(1, self._back(x)) + self.amount * self._sf(x)

    def _moment_below(self, order: int, x: Array) -> Array:
        if order > 1:
            return super()._moment_below(order, x)
        return self.severity._moment_below(1, self._back(x)) + self.amount * self._cdf(x)

    def _moment_between(self, order: int, low: Array, high: Array) -> Array:
        if order > 1:
            return super()._moment_between(order, low, high)
        ends = map(self._back_anywhere, (low, high))
        return self.severity._moment_between(1, *ends) + self.amount * self._between(low, high)

    def _stop_loss(self, x: Array) -> Array:
        return self.severity._stop_loss(self._backward(x))

    def _raw_moment(self, order: int) -> Array:
        moments = [1.0, *(self.severity._raw_moment(j + 1) for j in range(order))]
        terms = (
            math.comb(order, j) * m * self.amount ** (order - j) for j, m in enumerate(moments)
        )
        return self._xp.where(moments[-1] < math.inf, sum(terms), math.inf)

    def _cumulant(self, order: int) -> Array:
        return self.severity._cumulant(order) + (self.amount if order == 1 else 0 * self.amount)

    def _log_mgf(self, t: Array) -> Array:
        return self.severity._log_mgf(t) + t * self.amount


class Exponentiated(Mapped):
    """Claims exp(X), for X from `severity`, which may be negative."""

    def _forward(self, x: Array) -> Array:
        return self._xp.exp(x)

    def _backward(self, y: Array) -> Array:
        xp = self._xp
        return xp.where(y > 0, xp.log(xp.where(y > 0, y, 1.0)), -math.inf)

    def _log_slope(self, x: Array) -> Array:
        return x

    def _decay(self) -> Decay:
        where, (index, shape, scale) = self._xp.where, self.severity._decay()
        heavy = where(shape > 1, 0.0, where(shape == 1, scale, math.inf))
        return self._decays(where(index < 0, index, heavy))

    def _raw_moment(self, order: int) -> Array:
        return self._xp.exp(self.severity._log_mgf(self._backend.asarray(float(order))))

    def _cumulant(self, order: int) -> Array:
        return self._cumulant_from_raw_if_wide(order)
