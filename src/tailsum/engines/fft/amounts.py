"""The total's survival function and stop-loss at given amounts, with errors and derivatives."""

from __future__ import annotations

import math

import numpy as np

from tailsum.engines.fft.curve import Curve
from tailsum.engines.fft.derivatives import on_curve
from tailsum.engines.fft.search import more_cells
from tailsum.engines.fft.total import Total
from tailsum.engines.fft.window import Window, first_window
from tailsum.engines.limits import on_host
from tailsum.models.compound import Model
from tailsum_backends import Array, host, is_traced

_MOST_CELLS = 2**18
# Tilts can lift a tail this far; anything rarer is given as what is left of the noise.
_RAREST = 1e-30


class Amounts:
    """For a bound model. Values are on its backend, and errors are plain numbers."""

    def __init__(self, model: Model, rtol: float) -> None:
        self.model, self._rtol = model, rtol
        self._plain = on_host(model, "price", derivatives=True)
        self._positive, self._top = (
            float(self._plain._zero_and_positive()[1]),
            float(self._plain._support()[1]),
        )
        self._curves: dict[float, Curve] = {}
        if self._positive:
            self._total = Total(self._plain, host)
            self._start = first_window(self._total, self._positive / self._total.factor / 2).start

    def _curve(self, x: float) -> Curve:
        if x not in self._curves:
            window, at = (
                Window.between(self._start, self._start + 1.1 * (x - self._start)),
                np.array([x]),
            )
            chance = self._positive / self._total.factor
            while True:
                curve = Curve(self._total, window, chance, self._rtol, careful=True)
                seen = float((np.abs(curve.survival(at)) + curve.noise(at, curve.survival(at)))[0])
                if seen > chance / 100 or chance <= _RAREST:
                    break
                chance = max(seen, _RAREST)
            while curve.cells < min(_MOST_CELLS, curve.most_cells):
                allowed = (
                    self._rtol / 8 * np.abs(curve.stop_loss(at))
                    + 2 * curve.noise(at, curve.survival(at)) * window.span
                )
                excess = float((curve.stop_loss_error(at) / allowed)[0])
                if excess <= 1 and curve.cells >= 4096:
                    break
                curve.refine(more_cells(curve, excess))
            self._curves[x] = curve
        return self._curves[x]

    def _read(self, figure: str, curve: Curve, x: Array) -> tuple[Array, Array]:
        backend, factor = self.model._backend, self._total.factor
        at = np.atleast_1d(backend.to_numpy(backend.constant(x)))
        if figure == "survival":
            value = curve.survival(at)
            error = curve.lattice_error(at) + curve.noise(at, value)
        else:
            value, error = curve.stop_loss(at), curve.stop_loss_error(at)
        found = backend.asarray(factor * np.maximum(value, 0.0))
        if any(map(is_traced, [x, *self.model._arrays()])):
            traced = on_curve(
                self.model, self._total, curve, at, backend.xp.reshape(x, (-1,)), figure
            )
            found = found + (traced - backend.constant(traced))
        return backend.xp.reshape(found, x.shape), factor * (error + 1e-12 * np.abs(value))

    def survival(self, x: Array) -> tuple[Array, float]:
        return self._one("survival", x)

    def stop_loss(self, x: Array) -> tuple[Array, float]:
        return self._one("stop_loss", x)

    def _one(self, figure: str, x: Array) -> tuple[Array, float]:
        backend, x = self.model._backend, self.model._backend.asarray(x)
        if (at := float(backend.constant(x))) >= self._top:
            return backend.asarray(0.0), 0.0
        if at > self._start:
            value, error = self._read(figure, self._curve(at), x)
            return value, float(error[0])
        if figure == "survival":
            return self.model._zero_and_positive()[1], 1e-14 * self._positive
        return self.model._cumulant(1) - x, 1e-13 * float(self._plain._cumulant(1))

    def area(self, low: Array, high: Array) -> tuple[Array, float]:
        """The integral of the stop-loss between two amounts: half a second moment."""
        backend, xp = self.model._backend, self.model._xp
        first, last = (float(backend.constant(x)) for x in (low, high))
        if last == math.inf:
            below, error = self.area(0.0, low)
            square = (self.model._cumulant(2) + self.model._cumulant(1) ** 2) / 2
            return square - below, error + 1e-10 * float(backend.constant(square))
        if first >= min(last, self._top):
            return backend.asarray(0.0), 0.0
        if first < self._start:
            middle = high if last <= self._start else self._start
            rest, error = self.area(middle, high)
            return (middle - low) * (self.model._cumulant(1) - (low + middle) / 2) + rest, error
        # Simpson's rule, on a curve that is tilted for no amount in particular.
        high, shares = high if last < self._top else self._top, np.linspace(0, 1, 2049)
        window = Window.between(
            self._start, self._start + 1.1 * (min(last, self._top) - self._start)
        )
        curve = Curve(
            self._total, window, self._positive / self._total.factor, self._rtol, careful=True
        )
        if not curve.exact:
            curve.refine(max(2 * curve.cells, 2**14))
        values, errors = self._read(
            "stop_loss", curve, low + (high - low) * backend.asarray(shares)
        )
        weights = np.concatenate([[1], np.tile([4, 2], 1024)[:-1], [1]]) / (3 * 2048)
        return (high - low) * xp.sum(backend.asarray(weights) * values), (last - first) * float(
            errors.mean()
        )
