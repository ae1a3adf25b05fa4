"""Derivatives of figures that were found to a tolerance.

The search runs on plain numbers. Its last lattice is then computed once more, finer, with the
parameters on the host's tape, and the figure takes that lattice's derivatives.

The quantile q solves P(S > q) = 1 − p. With f the total's density, the implicit function theorem
gives its derivative in a parameter θ, and TVaR's follows since q minimizes its formula:

    dq/dθ = (∂P(S > x)/∂θ)/f(x)  at x = q,
    dTVaR/dθ = (∂E[max(S − x, 0)]/∂θ)/(1 − p)  at x = q.

A quantile that lies on an atom moves with that atom instead.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.core.levels import Level
from tailsum.engines.fft.checks import held_within
from tailsum.engines.fft.derivatives.lattice import plain_counts, single_weights, tables
from tailsum.engines.fft.derivatives.steps import TracedSteps, steps_at
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.lattice import BORDER, corrected
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import Tilt
from tailsum.engines.fft.search import all_levels, to_tolerance
from tailsum.models.compound import Model
from tailsum_backends import Array, host
from tailsum_backends.autodiff import highest_order
from tailsum_backends.primitives import local_polynomial

# From this many cells on, a lattice costs too much to enlarge or pad.
_LARGE_CELLS = 2**16
# Near a corner that moves, a derivative's error falls only as the step, so it gets this many.
_CORNER_CELLS = 2**12
# A corner is spread over this many cells, by the lattice and then by reading it. Sums of many
# claims are smooth, so only the first corners count.
_CLEARANCE, _SHARP_CORNERS = 8, 12
# In spans. More padding lifts less noise into the derivatives, but takes longer.
_PADDING = 8
# A central difference is most accurate at a relative step near the cube root of float64's epsilon.
_DENSITY_STEP = 1e-5
# Nearer than this share of an amount, no lattice is fine enough to read it clear of a corner.
_ON_A_CORNER = 2e-4
_NO_SECOND = (
    "the total's density jumps at {:g}, so a term that ends there, such as a limit with "
    "reinstatements, has no second derivative here; take differences of the gradient"
)


def with_derivatives(
    model: Model, plain: Model, p: Array, rtol: float, tvar: bool
) -> tuple[Array, Array]:
    """Figures of the `plain` model at a vector of levels, as a function of `model`; and errors."""
    backend, xp, levels = model.bound_to, model.xp, model.bound_to.constant(p)
    at_zero = Level.from_below(levels).reaches(np, *plain.zero_and_positive()) & (levels < 1)
    ends = (levels == 0) | (levels == 1)
    value, error = np.zeros(levels.size), np.full(levels.size, math.inf)
    wanted, traced = np.flatnonzero(~at_zero & ~ends), 0 * p
    if ends.any():
        traced = xp.where(ends, xp.where(levels == 1, *model.support()[::-1]), 0.0)
    if tvar and (whole := at_zero | (levels == 0)).any():
        traced = xp.where(whole, model.cumulant(1) / xp.where(levels < 1, 1 - p, 1.0), traced)
    if wanted.size and not (tvar and plain.cumulant(1) == math.inf):
        total, lattices = Total(plain, host, None), TracedCurves(model)
        survival, index = np.unique((1 - levels[wanted]) / total.factor, return_inverse=True)
        # Careful curves have the least noise, and the most exact steps.
        careful = highest_order((model, p)) > 1 or bool(total.pooled.atoms.size)
        found = all_levels(total, survival, rtol, tvar, careful)
        value[wanted], error[wanted], curves, amounts = (column[index] for column in found)
        error[wanted] = np.maximum(error[wanted], plain.precision * value[wanted])
        # On the greatest total, both figures are that total.
        if (topped := amounts >= plain.support()[1] * (1 - NEAR)).any():
            traced = traced + np.isin(np.arange(levels.size), wanted[topped]) * model.support()[1]
        for curve in dict.fromkeys(curves[~topped]):
            own = wanted[mine := (curves == curve) & ~topped]
            figures = lattices.at_levels(curve, amounts[mine], 1 - backend.take(p, own), tvar)
            traced = traced + backend.segment_sum(figures, own, levels.size)
    # The plain search has more ways to a figure, which give no derivative.
    if (short := ~(error <= rtol * value)).any():
        value[short], error[short] = to_tolerance(plain, host, levels[short], rtol, tvar)
    if not np.isfinite(value).all():
        raise ValueError(
            "an infinite figure has no derivative; limit the claims, or lower the level"
        )
    return held_within(value, error, *plain.support()) + (traced - backend.constant(traced)), error


class TracedCurves:
    """Curves of a model's plain numbers, as functions of the model on the tape.

    Their `Total` must have the model's own parts. An amount may be on the tape too.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._made: dict[tuple[Curve, int, bool], tuple[Array, Array]] = {}

    def survival(self, curve: Curve, x: Array) -> Array:
        return self._near(curve, x, False).survival(x)

    def stop_loss(self, curve: Curve, x: Array) -> Array:
        # Before the window, a year has either no loss or a larger one.
        xp, start = self.model.xp, curve.window.start
        early = xp.where(x < start, start - x, 0.0) * self.model.zero_and_positive()[1]
        x = xp.where(x < start, start, x)
        return self._near(curve, x, True, self._cells_for(curve, x)).stop_loss(x) + early

    def _cells_for(self, curve: Curve, x: Array) -> int:
        """A stop-loss's second derivative in its amount is the density, which jumps at a corner."""
        backend = self.model.bound_to
        if curve.exact or x.size > 1 or highest_order(x) < 2:
            return 0
        at = backend.constant(x)
        if np.any(np.abs(at - curve.corners[:_SHARP_CORNERS]) < _ON_A_CORNER * at):
            backend.refuse_derivative(x, 2, _NO_SECOND.format(at[0]))
        return _clear_cells(curve, at)

    def density(self, curve: Curve, x: Array) -> Array:
        survival, step = self._near(curve, x, False).survival, _DENSITY_STEP * x
        return (survival(x - step) - survival(x + step)) / (2 * step)

    def at_levels(self, curve: Curve, x: Array, s: Array, tvar: bool) -> Array:
        """The quantiles or TVaR at survival probabilities `s`, whose quantiles are `x`."""
        near, xp = self._near(curve, x, tvar, 0 if tvar else _clear_cells(curve, x)), self.model.xp

        def miss(y: Array) -> Array:
            return xp.where(near.steps.on_atom, y - near.steps.atom, near.survival(y) - s)

        root = self.model.bound_to.implicit(miss, lambda: x, x)
        return root + near.stop_loss(root) / s if tvar else root

    def _near(self, curve: Curve, x: Array, losses: bool, fewest: int = 0) -> _Near:
        model = self.model
        order, x = highest_order((model, x)), model.bound_to.constant(x)
        if len(curve.total.counts) < len(model.compounds()):
            raise ValueError(
                "a part with no claims has no derivative; give it a small rate, or drop it"
            )
        steps = steps_at(model, curve, x)
        if curve.exact:
            return _Near(model, x, steps, None, 0.0, 0)
        # Each order of derivative divides the errors and the noise by the step.
        finer = order > 1 and curve.cells < _LARGE_CELLS
        cells = max(curve.cells * (2 if finer else 1), fewest)
        cells = max(cells, _CORNER_CELLS) if np.any(curve.total.pooled.breaks > 0) else cells
        step, window = curve.window.span / cells, curve.window
        made = self._made.get((curve, cells, True)) or self._made.get((curve, cells, losses))
        if made is None:
            tilt = curve.tilt
            # The same damping over more padding lifts less noise.
            if tilt.rate < 0 and finer:
                tilt = Tilt(tilt.rate * tilt.padding / _PADDING, _PADDING)
            parts = "continuous" if curve.complete else "all"
            found = tables(model, curve.total, window, cells, tilt, parts, losses)
            made = self._made[curve, cells, losses] = corrected(model.xp, *found, step)
        return _Near(model, x, steps, made, step, round(window.start / step))


def _clear_cells(curve: Curve, x: Array) -> int:
    """So many that the density at these amounts is read clear of the corners, where it may jump."""
    if curve.exact:
        return 0
    gaps = np.abs(x[:, None] - curve.corners[:_SHARP_CORNERS])
    gap = gaps[gaps > NEAR * x[:, None]].min(initial=curve.window.span)
    return min(_LARGE_CELLS, 1 << int(_CLEARANCE * curve.window.span / gap).bit_length())


class _Near:
    """A curve close to the amounts x. Its lattice starts `shift` steps from zero."""

    def __init__(
        self, model: Model, x: Array, steps: TracedSteps, tables: Any, step: float, shift: int
    ) -> None:
        self._model, self._x, self.steps = model, x, steps
        self._tables, self._step, self._shift = tables, step, shift
        self._factor = plain_counts(model)[0]
        severities = (compound.severity for compound in model.compounds())
        self._singles = [] if shift else list(zip(single_weights(model), severities, strict=True))

    def _smooth(self, y: Array, losses: bool) -> Array:
        if self._tables is None:
            return 0 * y
        offset = self._shift + 1 - BORDER + (0 if losses else 0.5)
        at, near = y / self._step - offset, self._x / self._step - offset
        return local_polynomial(self._model.bound_to, self._tables[losses], at, near)

    def survival(self, y: Array) -> Array:
        alone = sum(weight * severity.sf_at(y) for weight, severity in self._singles)
        return self._factor * (self._smooth(y, False) + alone + self.steps.survival)

    def stop_loss(self, y: Array) -> Array:
        alone = sum(weight * severity.stop_loss_at(y) for weight, severity in self._singles)
        stepped = self.steps.stop_loss - self.steps.survival * (y - self._x)
        return self._factor * (self._smooth(y, True) + alone + stepped)
