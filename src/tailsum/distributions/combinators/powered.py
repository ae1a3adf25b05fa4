"""Powers of a claim."""

from __future__ import annotations

import math
import sys

from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, REAL, parameter, part, remembered, static
from tailsum.distributions.combinators.mapped import Mapped
from tailsum.distributions.numerics.quadrature import Decay, Function, measured_decay
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Powered(Delegate):
    """Claims raised to `exponent`, which may be negative if no claim is zero."""

    severity: Severity = part(Severity)
    exponent: Array = parameter(REAL)
    #: The exponent's sign decides which formulas apply, so JAX must not trace it.
    _negative: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        bound = self._bound()
        try:
            self.__dict__["_negative"] = bool(bound.exponent < 0)
        except TypeError:
            raise TypeError(
                "the sign of exponent must be known; make the Powered outside jax.jit"
            ) from None
        self.__dict__.pop("_copies", None)

    def _validate(self) -> None:
        self._require_single("Powered")
        self.severity._require_not_negative("Powered")
        require(self._backend, self.exponent != 0, self.exponent, "exponent must not be 0")
        usable = (self.exponent > 0) | (self.severity._cdf(0 * self.exponent) == 0)
        require(
            self._backend, usable, self.exponent, "exponent must be positive if a claim can be 0"
        )

    def _law(self) -> Severity:
        if not self._negative:
            return self._as(_Rising, severity=self.severity, exponent=self.exponent)
        flipped = self._as(_Reciprocal, severity=self.severity)
        return self._as(_Rising, severity=flipped, exponent=-self.exponent)


class _Rising(Mapped):
    """A claim's power, for a positive exponent."""

    exponent: Array = parameter(POSITIVE)

    def _power(self, x: Array, exponent: Array, at_most_zero: Array) -> Array:
        xp, usable = self._xp, (x > 0) & (x < math.inf)
        ends = xp.where(x > 0, x, at_most_zero)
        return xp.where(usable, xp.where(usable, x, 1.0) ** exponent, ends)

    def _forward(self, x: Array) -> Array:
        return self._power(x, self.exponent, 0.0)

    def _backward(self, y: Array) -> Array:
        return self._power(y, 1 / self.exponent, self._xp.where(y < 0, -math.inf, 0 * y))

    def _log_slope(self, x: Array) -> Array:
        return self._xp.log(self.exponent) + self._backend.special.xlogy(self.exponent - 1, x)

    def _decay(self) -> Decay:
        index, shape, scale = self.severity._decay()
        index = self._xp.where(index > 0, index * self.exponent, index)
        return Decay(index, shape / self.exponent, scale**self.exponent)


class _Reciprocal(Severity):
    """One over a positive claim."""

    severity: Severity = part(Severity)

    def _flip(self, x: Array) -> Array:
        xp = self._xp
        return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), math.inf)

    @remembered
    def _sorted_atoms(self) -> tuple[Array, Array]:
        atoms = self._xp.flip(self._xp.sort(self.severity._atoms()[0]))
        return self._xp.concat(
            [self._infinity()[None], atoms, self._infinity(-1)[None]]
        ), self._flip(atoms)

    def _back(self, y: Array) -> Array:
        """An x such that claims above it are those that map to y or less."""
        xp, take, x = self._xp, self._backend.take, self._flip(y)
        atoms, images = self._sorted_atoms()
        if not images.shape[0]:
            return x
        rank = xp.searchsorted(images, y, side="right")
        last, following = take(atoms, rank), take(atoms, rank + 1)
        return xp.where(x >= last, last * (1 - sys.float_info.epsilon), xp.maximum(x, following))

    def _cdf(self, x: Array) -> Array:
        return self.severity._sf_anywhere(self._back(x))

    def _sf(self, x: Array) -> Array:
        return self.severity._cdf_anywhere(self._back(x))

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self.severity._log_anywhere(self._back(x), not upper)

    def _pmf(self, x: Array) -> Array:
        xp, (atoms, images) = self._xp, self._sorted_atoms()
        if not images.shape[0]:
            return super()._pmf(x)
        last = self._backend.take(atoms, xp.searchsorted(images, x, side="right"))
        mass = self._anywhere(self.severity._pmf, last, 0.0, 0.0)
        return xp.where(self._flip(last) == x, mass, 0.0)

    def _logpdf(self, x: Array) -> Array:
        xp = self._xp
        y = xp.where(x > 0, x, 1.0)
        return xp.where(x > 0, self.severity._logpdf(1 / y) - 2 * xp.log(y), -math.inf)

    def _invert(self, level: Level) -> Array:
        # A level on the edge of an atom belongs to the claim above it, so the slack is reversed.
        flipped = Level(level.above, level.below, -level.above_slack, -level.below_slack)
        return self._flip(self.severity._invert(flipped))

    def _support(self) -> tuple[Array, Array]:
        low, high = self.severity._support()
        return self._flip(high), self._flip(low)

    def _decay(self) -> Decay:
        return measured_decay(self, 40.0)

    def _integral(self, function: Function, low: Array, high: Array) -> Array:
        return self.severity._integral(lambda x: function(1 / x), self._back(high), self._back(low))

    def _atoms(self) -> tuple[Array, Array]:
        values, chances = self.severity._atoms()
        return self._xp.where(values > 0, self._flip(values), 0.0), chances

    @property
    def _discrete(self) -> bool:
        return self.severity._discrete

    def _kinks(self) -> Array:
        return self._flip(self.severity._kinks())

    def _landmarks(self, level: Level) -> Array:
        return self._flip(self.severity._landmarks(level))
