"""The total's survival function and stop-loss at given amounts, with errors and derivatives."""

from __future__ import annotations

import functools
import math

import numpy as np

from tailsum.engines.fft.aligned import Aligned, aligned
from tailsum.engines.fft.checks import check_curve, held_within, redone
from tailsum.engines.fft.derivatives import TracedCurves
from tailsum.engines.fft.integrals import Integrals
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import first_window, window_to
from tailsum.engines.fft.search import curve_at, more_cells
from tailsum.engines.limits import on_host
from tailsum.models.compound import Model
from tailsum.models.ramps import Ramp, known
from tailsum.models.tabled import lone_table
from tailsum_backends import Array, host, is_traced

_MOST_CELLS = 2**18
_FEWEST_CELLS = 4096
# A layer's edge is often at a corner of the curve, where a chance's error falls only as the step.
# It is refined to the four digits that a price's table shows.
_CHANCE_RTOL, _CHANCE_CELLS = 1e-4, 2**15
# A chance that is this small a share of that of any loss is not worth a window of its own.
_FAINT = 1e-13
# As a share of the way from a large book's least total to its mean, which is ten deviations.
_THIN = 0.02
# A window made for one amount is tried for others that lie this far along it.
_REUSED = 0.5, 0.92
# A chance is read just to one side of its amount, which this allows for.
_SAME = 1e-12


class Amounts:
    """For a bound model. Values are on its backend, and errors are plain numbers."""

    def __init__(self, model: Model, rtol: float, ramp: Ramp) -> None:
        """`ramp` is the function of the total that will be asked about."""
        self.model, self.rtol, self._ramp = model, rtol, ramp
        self._plain = on_host(model, "price", derivatives=True)
        self._positive, self._top = (
            float(self._plain.zero_and_positive()[1]),
            float(self._plain.support()[1]),
        )
        self._curves: list[tuple[float, float, Curve]] = []
        self._traced = TracedCurves(model)
        self._formula_error = max(1e-12, self._plain.precision)
        numbers = [*model.arrays(), *(number for band in ramp.bands for number in band)]
        self.traced = any(map(is_traced, numbers))
        if not self._positive and any(
            any(map(is_traced, part.frequency.arrays())) and not known(part.frequency.cumulant(1))
            for part in model.compounds()
        ):
            raise ValueError("a model with no claims has no derivative; give it a small rate")
        #: If the total has been tabulated, that table is all that is needed.
        self.lone = None if self.traced else lone_table(self._plain)
        if self._positive and not self.lone:
            self._total = Total(self._plain, host, None if self.traced else rtol)
            self._formula_error += self._total.blur

    @functools.cached_property
    def integrals(self) -> Integrals:
        return Integrals(self._plain, self.rtol)

    @functools.cached_property
    def _start(self) -> float:
        return redone(self._total, self._checked_start)

    @functools.cached_property
    def _aligned(self) -> Aligned | None:
        if self.traced or not self._positive or self._ramp.linear:
            return None
        return aligned(self._total, self._ramp, self.rtol)

    def is_thin(self, ramp: Ramp) -> bool:
        """Whether its bands span so little that a difference of two stop-losses would cancel."""
        if not (self._positive and ramp.bands and self._start):
            return False
        span = ramp.plain()[-1][1] - ramp.plain()[0][0]
        return span < _THIN * (self._total.mean - self._start)

    def quickly_expected(self, ramp: Ramp) -> tuple[Array, float] | None:
        """The mean of a function of the total, if an aligned lattice has it."""
        if any(is_traced(number) for band in ramp.bands for number in band) or not self._aligned:
            return None
        value, error = self._aligned.expected(ramp) or (0.0, math.inf)
        if not error <= self.rtol / 4 * value:
            return None
        return self.model.bound_to.asarray(value), error + self._formula_error * value

    def _checked_start(self, total: Total) -> float:
        """Figures below it come from no curve, so one is made just to see that nothing is there."""
        window = first_window(total, total.positive / 2)
        if window.start:
            check_curve(Curve(total, window, total.positive, self.rtol, careful=False))
        return window.start

    def _excess(self, curve: Curve, x: float, scale: float) -> float:
        """The stop-loss's error over what is allowed. Several may go into one price."""
        at = np.array([x])
        size = np.maximum(np.abs(curve.stop_loss(at)), scale / self._total.factor)
        return float((curve.stop_loss_error(at) / (self.rtol / 8 * size))[0])

    def _curve(self, x: float, scale: float | None) -> Curve:
        """For a stop-loss that goes into a figure of this `scale`; with None, for a chance."""
        for made_for, size, curve in reversed(self._curves):
            if abs(made_for - x) <= _SAME * x and (scale is None or size <= scale):
                return curve
            near = _REUSED[0] < curve.window.share(x) < _REUSED[1]
            if near and self._serves(curve, x, scale):
                return curve
        curve = redone(self._total, lambda total: self._refined(total, x, scale or 0.0))
        self._curves.append((x, scale or 0.0, curve))
        return curve

    def _serves(self, curve: Curve, x: float, scale: float | None) -> bool:
        """Whether a curve that was made for a nearby amount will do, once it is refined."""
        at = np.array([x])
        if scale is None:
            survival = curve.survival(at)
            return bool(curve.noise(at, survival) < _CHANCE_RTOL / 100 * survival)
        size = np.maximum(np.abs(curve.stop_loss(at)), scale / self._total.factor)
        quiet = curve.noise(at, curve.survival(at)) * curve.window.span < self.rtol / 32 * size
        if quiet:
            self._refine(curve, x, scale)
        return bool(quiet or self._excess(curve, x, scale) <= 1)

    def _refine(self, curve: Curve, x: float, scale: float) -> None:
        at = np.array([x])
        while curve.cells < min(_MOST_CELLS, curve.most_cells):
            noise = curve.noise(at, curve.survival(at)) * curve.window.span
            excess = self._excess(curve, x, scale) if curve.stop_loss_error(at) > 2 * noise else 0.0
            if not excess > 1 and curve.cells >= _FEWEST_CELLS:
                break
            curve.refine(min(more_cells(curve, excess), _MOST_CELLS))

    def _refined(self, total: Total, x: float, scale: float) -> Curve:
        for own in (total,) if self.traced else (total.with_thrift(), total):
            curve = curve_at(own, self._start, x, self.rtol)
            self._refine(curve, x, scale)
            if curve.complete or not total.pooled.atoms.size or self._excess(curve, x, scale) <= 1:
                break
        check_curve(curve, losses=True)
        return curve

    def _read(self, figure: str, curve: Curve, x: Array) -> tuple[Array, Array]:
        backend, factor = self.model.bound_to, self._total.factor
        at = np.atleast_1d(backend.to_numpy(backend.constant(x)))
        if figure == "survival":
            while curve.cells < min(_CHANCE_CELLS, curve.most_cells) and np.any(
                curve.lattice_error(at)
                > _CHANCE_RTOL * np.abs(curve.survival(at)) + 8 * curve.noise(at, 0 * at)
            ):
                curve.refine(2 * curve.cells)
            value, error = curve.band(at)
        else:
            value, error = curve.stop_loss(at), curve.stop_loss_error(at)
        error = error + self._formula_error * np.abs(value)
        most = self._total.positive if figure == "survival" else math.inf
        found = backend.asarray(factor * held_within(value, error, 0.0, most))
        if any(map(is_traced, [x, *self.model.arrays()])):
            traced = getattr(self._traced, figure)(curve, backend.xp.reshape(x, (-1,)))
            found = found + (traced - backend.constant(traced))
        return backend.xp.reshape(found, x.shape), factor * error

    def survival(self, x: Array) -> tuple[Array, float]:
        return self._one("survival", x, None)

    def stop_loss(self, x: Array, scale: float = 0.0) -> tuple[Array, float]:
        """To `rtol` of itself, or of `scale`, the size of the figure that it goes into."""
        return self._one("stop_loss", x, scale)

    def _one(self, figure: str, x: Array, scale: float | None) -> tuple[Array, float]:
        backend, x = self.model.bound_to, self.model.bound_to.asarray(x)
        if (at := float(backend.constant(x))) >= self._top or not self._positive:
            return backend.asarray(0.0), 0.0
        if self.lone:
            (table, ramp), ((law, _, doubt, *_)) = self.lone, self.lone[0].table()
            start = np.asarray(ramp.reaches(at))
            chance = law.sf_anywhere(start)
            slip = table.rtol / 4 * start * np.exp(law.logpdf_at(start))
            return backend.asarray(chance), float(slip + (doubt(start) if doubt else 0.0))
        if at and figure == "survival" and self._aligned and (found := self._aligned.survival(at)):
            value, error = found
            if error <= _CHANCE_RTOL * value + _FAINT * self._positive:
                held = held_within(value, error, 0.0, self._positive)
                return backend.asarray(held), error + self._formula_error * value
        if at and at > self._start:
            value, errors = self._read(figure, self._curve(at, scale), x)
            return value, float(errors[0])
        if figure == "survival":
            return self.model.zero_and_positive()[1], 1e-14 * self._positive
        return self._early(x), self._formula_error * float(self._plain.cumulant(1))

    def _early(self, x: Array) -> Array:
        """The stop-loss before the window, where a year has either no loss or a larger one."""
        return self.model.cumulant(1) - x * self.model.zero_and_positive()[1]

    def area(self, low: Array, high: Array) -> Array:
        """The integral of the stop-loss between two amounts. It is rough, and for derivatives."""
        backend, xp = self.model.bound_to, self.model.xp
        first, last = (float(backend.constant(x)) for x in (low, high))
        if last == math.inf:
            square = (self.model.cumulant(2) + self.model.cumulant(1) ** 2) / 2
            return square - self.area(0.0, low)
        if first >= min(last, self._top):
            return backend.asarray(0.0)
        if first < self._start:
            middle = high if last <= self._start else self._start
            rest = self.area(middle, high)
            return (middle - low) * self._early((low + middle) / 2) + rest
        # Simpson's rule, on a curve that is tilted for no amount in particular.
        high, shares = high if last < self._top else self._top, np.linspace(0, 1, 2049)
        end = self._start + 1.1 * (min(last, self._top) - self._start)
        window = window_to(self._total, self._start, end)
        curve = Curve(self._total, window, self._total.positive, self.rtol, careful=True)
        if not curve.exact:
            curve.refine(max(2 * curve.cells, 2**14))
        values, _ = self._read("stop_loss", curve, low + (high - low) * backend.asarray(shares))
        weights = np.concatenate([[1], np.tile([4, 2], 1024)[:-1], [1]]) / (3 * 2048)
        return (high - low) * xp.sum(backend.asarray(weights) * values)
