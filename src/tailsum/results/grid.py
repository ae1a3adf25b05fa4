"""A distribution on a grid."""

from __future__ import annotations

import math

from tailsum.core.checks import BeyondGridError, move
from tailsum.core.levels import Level
from tailsum.core.risk import Risk
from tailsum.core.values import part, remembered, static
from tailsum.models.forms import Form, reduced
from tailsum.results.stored import Stored
from tailsum_backends import Array, host
from tailsum_backends.primitives import local_polynomial, sums_from

# A level within rounding error of the top of an atom is on that atom.
_TIE = 4e-12
# An amount within rounding error of a point is at that point: 0.3 is 3 × 0.1.
_NEAR = 1e-14


class Grid(Stored):
    """The distribution of a year's total, from `fft` or `panjer`.

    Asked about amounts or levels that it does not reach, it raises `BeyondGridError`. Under
    `jax.jit`, where nothing can be raised, it gives NaN.

    Attributes
    ----------
    points, survival : array
        P(S > point) at each point, and linear in between. A point that repeats is an atom.
    model : Risk
        Its variance and skewness are the model's own, never sums over a cut-off grid.
    step, size, discretization
        As given to `fft`. An automatic grid joins several steps, and has None for all three.
    backend, device : str
        Where it was computed.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print(ts.fft(model).sf(40).round(4))
    0.0122
    """

    points: Array
    survival: Array
    _mean: Array
    #: E[max(S − x, 0)] at the last point.
    _beyond: Array
    #: The least survival probability that is more than rounding noise.
    _floor: Array
    #: The mass at each multiple of the step, from an engine that knows them to all their digits.
    _masses: Array
    step: Array
    model: Risk = part(Risk)
    size: int | None = static()
    discretization: str | None = static()
    backend: str = static()
    device: str = static()

    @property
    def noise_floor(self) -> Array:
        return self._floor

    def __repr__(self) -> str:
        layout = f"{self.size:,} points, {self.discretization}" if self.size else "automatic"
        return f"<grid of {self.model!r}, {layout}, {self.backend} on {self.device}>"

    def _within(self, inside: Array, asked: Array, name: str, value: Array) -> Array:
        backend = self.bound_to
        if backend.is_traced(inside):
            return self.xp.where(inside, value, math.nan)
        if backend.certainly(inside):
            return value
        if backend.is_traced(asked) or backend.is_traced(self.survival):
            raise BeyondGridError(f"{name} lies beyond this grid; use a larger step or size")
        first = move(asked, host)[~backend.to_numpy(inside)][0]
        fix = "use a larger step or size" if self.size else "use ts.quantile or ts.tvar"
        raise BeyondGridError(
            f"{name}={first} lies beyond this grid, which ends at {float(self.points[-1]):.6g} "
            f"and reaches a survival probability of {float(self.least_chance()):.3g}; {fix}"
        )

    def least_chance(self) -> Array:
        return self.xp.maximum(self.survival[-1], self._floor)

    def _for_amounts(self, x: Array, value: Array) -> Array:
        return self._within(
            (x <= self.points[-1] * (1 + _NEAR)) | (self.least_chance() == 0), x, "x", value
        )

    def _interpolate(self, x: Array, side: str) -> Array:
        xp, points = self.xp, self.points
        index = xp.clip(xp.searchsorted(points, x * (1 - _NEAR)), max=points.shape[0] - 1)
        nearest = self.bound_to.take(points, index)
        at_atom = xp.abs(nearest - x) <= _NEAR * x
        value = self.bound_to.interpolate(points, self.survival, x, side)
        exact = self.bound_to.interpolate(points, self.survival, nearest, side)
        # At an ordinary point x keeps its own slope, so that the derivative is a density.
        jumps = exact != self.bound_to.interpolate(points, self.survival, nearest, _OTHER[side])
        return self._for_amounts(x, xp.where(at_atom & jumps, exact, value))

    def sf_at(self, x: Array) -> Array:
        backend, value = self.bound_to, self._interpolate(x, "right")
        if self._points_a_step != 1 or not backend.is_traced(value):
            return value
        smooth = self._smoothly(x, x)
        smooth = backend.constant(value) + (smooth - backend.constant(smooth))
        return self.xp.where(x > 2 * self.step, smooth, value)

    def cdf_at(self, x: Array) -> Array:
        return 1 - self.sf_at(x)

    def pmf_at(self, x: Array) -> Array:
        xp, jump = self.xp, self._interpolate(x, "left") - self.sf_at(x)
        if self._masses is None:
            return jump
        k = xp.clip(xp.round(x / self.step), max=self._masses.shape[0] - 1.0)
        exact = self.bound_to.take(self._masses, xp.astype(k, xp.int64))
        return xp.where(xp.abs(x - k * self.step) <= _NEAR * x, exact, 0.0)

    @remembered
    def _keys(self) -> tuple[Array]:
        survival = self.survival
        return (-survival * (1 - _TIE * (1 - survival)),)

    def _lookup(self, at: Array, shift: float, asked: Array, name: str) -> Array:
        """The quantiles whose survival probabilities are −(at + shift)."""
        backend, xp, (keys,) = self.bound_to, self.xp, self._keys()
        value = self._differentiable(backend.lookup(keys, self.points, at, shift), -(at + shift))
        last = xp.minimum(keys[-1], -self._floor)
        if at.size and backend.certainly((xp.max(at) + shift <= last) & (xp.min(at) + shift > -1)):
            return value
        low, high = self.model.support()
        key = at + shift
        value = xp.where(key == 0, high, xp.where(key == -1, low, value))
        return self._within((key <= last) | (key == 0), asked, name, value)

    @property
    def _points_a_step(self) -> int:
        """1 if all is interpolated, 2 if all is steps, and 3 if atoms stand among the rest."""
        return int(self.points.shape[0] // self.size) if self.size else 3

    def _smoothly(self, x: Array, near: Array) -> Array:
        table, unit = self.survival[2:], self.step
        return local_polynomial(self.bound_to, table, x / unit - 0.5, near / unit - 0.5)

    def _differentiable(self, x: Array, s: Array) -> Array:
        """Quantiles with a true curve's derivatives. Straight pieces would lose its bend."""
        backend, xp = self.bound_to, self.xp
        if not backend.is_traced(x):
            return x
        if self._points_a_step == 2:
            reason = "a quantile on steps has no derivative; use interpolate=True, or tvar"
            return backend.refuse_derivative(x, 1, reason)
        fixed = backend.constant(x)
        if self._points_a_step == 3:
            reason = "a grid with atoms has no second derivative of its quantile; use ts.quantile"
            sides = (
                backend.interpolate(self.points, self.survival, fixed, side) for side in _OTHER
            )
            on_atom = backend.constant(next(sides) - next(sides) > 1e-12) & (fixed > 0)
            return backend.spoil_derivative(backend.refuse_derivative(x, 2, reason), on_atom)
        inside = fixed > 2 * self.step
        near = backend.constant(xp.where(inside, fixed, 3 * self.step))
        root = backend.implicit(lambda y: self._smoothly(y, near) - s, lambda: near, near)
        return xp.where(inside, fixed + (root - near), x)

    def quantile_at(self, p: Array) -> Array:
        return self._lookup(p, -1.0, p, "p")

    def isf_at(self, s: Array) -> Array:
        return self._lookup(-s, 0.0, s, "s")

    def invert(self, level: Level) -> Array:
        return self.isf_at(level.above)

    @remembered
    def _areas(self) -> tuple[Array, Array]:
        """The integral of the survival function before each point, and after it."""
        xp, points, survival = self.xp, self.points, self.survival
        strips = (points[1:] - points[:-1]) * (survival[1:] + survival[:-1]) / 2
        return xp.cumulative_sum(strips, include_initial=True), sums_from(xp, strips)

    def _area(self, x: Array, after: bool) -> Array:
        xp, take = self.xp, self.bound_to.take
        found = xp.searchsorted(self.points, x, side="right")
        index = xp.clip(found, max=self.points.shape[0] - 1) if after else found - 1
        # An amount just short of an atom is not moved onto it, or its whole strip would drop.
        here = self.bound_to.interpolate(self.points, self.survival, x, "right")
        height = (take(self.survival, index) + self._for_amounts(x, here)) / 2
        strip = height * (take(self.points, index) - x)
        return take(self._areas()[after], index) + (strip if after else -strip)

    def limited_mean_at(self, x: Array) -> Array:
        return self._area(x, False)

    def stop_loss_at(self, x: Array) -> Array:
        return self._area(x, True) + self._beyond

    def tvar_at(self, p: Array) -> Array:
        # An infinite TVaR needs no quantile, so it is known at levels beyond the grid too.
        backend, xp, finite = self.bound_to, self.xp, self._mean < math.inf
        if self._points_a_step == 2 and any(map(backend.is_traced, (self.survival, p))):
            # TVaR is least at the quantile, so a quantile that cannot move costs it no derivative.
            grid, level = backend.constant((self, xp.where(finite, p, 0.0)))
            x = grid.on(backend).quantile_at(level)
            return xp.where(finite, x + self.stop_loss_at(x) / (1 - p), math.inf)
        return xp.where(finite, super().tvar_at(xp.where(finite, p, 0.0)), math.inf)

    def cumulant(self, order: int) -> Array:
        return self._mean if order == 1 else self.model.cumulant(order)

    def log_mgf(self, t: Array) -> Array:
        return self.model.log_mgf(t)


@reduced.register
def _(risk: Grid) -> Form | None:
    """Inside another risk, a grid stands for its model. One made from a sample does not."""
    return reduced(risk.model) if getattr(risk, "seed", None) is None else None


_OTHER = {"left": "right", "right": "left"}
