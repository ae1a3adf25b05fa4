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
    """Claims raised to `exponent`, which may be negative if no claim is zero.

    Parameters
    ----------
    severity : Severity
        The distribution of the claims before the change.
    exponent : float
        The power to which each claim is raised. It must not be zero.

    Examples
    --------
    >>> print(ts.Powered(ts.Uniform(0, 3), 2).mean().round(6))
    3.0
    """

    severity: Severity = part(Severity)
    exponent: Array = parameter(REAL)
    #: The exponent's sign decides which formulas apply, so JAX must not trace it.
    _negative: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        bound = self.bound()
        try:
            with bound.bound_to.active():
                self.__dict__["_negative"] = bool(bound.exponent < 0)
        except TypeError:
            raise TypeError(
                "the sign of exponent must be known; make the Powered outside jax.jit"
            ) from None
        self.__dict__.pop("_copies", None)

    def validate(self) -> None:
        self.require_single("Powered")
        self.severity.require_not_negative("Powered")
        require(self.bound_to, self.exponent != 0, self.exponent, "exponent must not be 0")
        usable = (self.exponent > 0) | (self.severity.cdf_at(0 * self.exponent) == 0)
        require(
            self.bound_to, usable, self.exponent, "exponent must be positive if a claim can be 0"
        )

    def as_law(self) -> Severity:
        if not self._negative:
            return self.make_bound(_Rising, severity=self.severity, exponent=self.exponent)
        flipped = self.make_bound(_Reciprocal, severity=self.severity)
        return self.make_bound(_Rising, severity=flipped, exponent=-self.exponent)


class _Rising(Mapped):
    """A claim's power, for a positive exponent."""

    exponent: Array = parameter(POSITIVE)

    def _power(self, x: Array, exponent: Array, at_most_zero: Array) -> Array:
        xp, usable = self.xp, (x > 0) & (x < math.inf)
        ends = xp.where(x > 0, x, at_most_zero)
        return xp.where(usable, xp.where(usable, x, 1.0) ** exponent, ends)

    def forward(self, x: Array) -> Array:
        return self._power(x, self.exponent, 0.0)

    def backward(self, y: Array) -> Array:
        return self._power(y, 1 / self.exponent, self.xp.where(y < 0, -math.inf, 0 * y))

    def log_slope(self, x: Array) -> Array:
        return self.xp.log(self.exponent) + self.bound_to.special.xlogy(self.exponent - 1, x)

    def decay(self) -> Decay:
        index, shape, scale = self.severity.decay()
        index = self.xp.where(index > 0, index * self.exponent, index)
        return Decay(index, shape / self.exponent, scale**self.exponent)


class _Reciprocal(Severity):
    """One over a positive claim."""

    severity: Severity = part(Severity)

    def _flip(self, x: Array) -> Array:
        xp = self.xp
        return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), math.inf)

    @remembered
    def _sorted_atoms(self) -> tuple[Array, Array]:
        atoms = self.xp.flip(self.xp.sort(self.severity.atoms()[0]))
        return self.xp.concat([self.infinity()[None], atoms, self.infinity(-1)[None]]), self._flip(
            atoms
        )

    def preimage(self, y: Array) -> Array:
        """An x such that claims above it are those that map to y or less."""
        xp, take, x = self.xp, self.bound_to.take, self._flip(y)
        atoms, images = self._sorted_atoms()
        if not images.shape[0]:
            return x
        rank = xp.searchsorted(images, y, side="right")
        last, following = take(atoms, rank), take(atoms, rank + 1)
        return xp.where(x >= last, last * (1 - sys.float_info.epsilon), xp.maximum(x, following))

    def cdf_at(self, x: Array) -> Array:
        return self.severity.sf_anywhere(self.preimage(x))

    def sf_at(self, x: Array) -> Array:
        return self.severity.cdf_anywhere(self.preimage(x))

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self.severity.log_anywhere(self.preimage(x), not upper)

    def pmf_at(self, x: Array) -> Array:
        xp, (atoms, images) = self.xp, self._sorted_atoms()
        if not images.shape[0]:
            return super().pmf_at(x)
        last = self.bound_to.take(atoms, xp.searchsorted(images, x, side="right"))
        mass = self.anywhere(self.severity.pmf_at, last, 0.0, 0.0)
        return xp.where(self._flip(last) == x, mass, 0.0)

    def logpdf_at(self, x: Array) -> Array:
        xp = self.xp
        y = xp.where(x > 0, x, 1.0)
        return xp.where(x > 0, self.severity.logpdf_at(1 / y) - 2 * xp.log(y), -math.inf)

    def invert(self, level: Level) -> Array:
        # A level on the edge of an atom belongs to the claim above it, so the slack is reversed.
        flipped = Level(level.above, level.below, -level.above_slack, -level.below_slack)
        return self._flip(self.severity.invert(flipped))

    def support(self) -> tuple[Array, Array]:
        low, high = self.severity.support()
        return self._flip(high), self._flip(low)

    def decay(self) -> Decay:
        return measured_decay(self, 40.0)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        return self.severity.integral(
            lambda x: function(1 / x), self.preimage(high), self.preimage(low)
        )

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.severity.atoms()
        return self.xp.where(values > 0, self._flip(values), 0.0), chances

    @property
    def discrete(self) -> bool:
        return self.severity.discrete

    def kinks(self) -> Array:
        return self._flip(self.severity.kinks())

    def landmarks(self, level: Level) -> Array:
        return self._flip(self.severity.landmarks(level))
