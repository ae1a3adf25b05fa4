"""Derivatives of figures that were found to a tolerance.

The search runs on plain numbers. Its last lattice is then computed once more, finer, with the
parameters traced, and the figure takes that lattice's derivatives.

The quantile q solves P(S > q) = 1 − p. With f the total's density, the implicit function theorem
gives its derivative in a parameter θ, and TVaR's follows since q minimizes its formula:

    dq/dθ = (∂P(S > x)/∂θ)/f(x)  at x = q,
    dTVaR/dθ = (∂E[max(S − x, 0)]/∂θ)/(1 − p)  at x = q.

A quantile that lies on an atom moves with that atom instead.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from tailsum.core.levels import Level
from tailsum.engines.fft.lattices.claims import NEAR, atom_tails, continuous_tails
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.lattice import BORDER, cap_in_cells, convolve, corrected
from tailsum.engines.fft.lattices.steps import combinations
from tailsum.engines.fft.lattices.total import Total, log_slopes
from tailsum.engines.fft.lattices.window import Tilt, Window
from tailsum.engines.fft.search import all_levels
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend, host
from tailsum_backends.primitives import local_polynomial

# Short of −1, where the log of a generating function may be infinite.
_LEAST_CHANGE = -1 + 2.0**-53
# A traced lattice has at least the first. From the second on, it costs too much to enlarge or pad.
_FEWEST_CELLS, _LARGE_CELLS = 4096, 2**16
# Sizes are powers of this ratio, and rounding in a logarithm must not push one up to the next.
_SIZE_RATIO, _LOG_ROUNDING = 4, 1e-9
# In spans. More padding lifts less noise into the derivatives, but takes longer.
_PADDING = 8
# A relative shift that is clear of rounding, and too small to matter to the quadrature.
_MARK_NUDGE = 1e-9
# A log chance near underflow is replaced by a finite one whose exp, and so its derivative, is 0.
_LEAST_LOG, _LOG_OF_NOTHING = -700, -1e4
# A central difference is most accurate at a relative step near the cube root of float64's epsilon.
_DENSITY_STEP = 1e-5


class _Plan(NamedTuple):
    """What a compiled program depends on. `parts` is "all", "continuous" or "atoms"."""

    cells: int
    padding: int
    upward: bool
    parts: str


def with_derivatives(
    model: Model, plain: Model, p: Array, value: Array, rtol: float, tvar: bool
) -> Array:
    """`value`, the figures of the `plain` model at a vector of levels, as a function of `model`."""
    backend, xp = model.bound_to, model.xp
    levels = backend.to_numpy(backend.constant(p))
    if not np.isfinite(value).all():
        raise ValueError(
            "an infinite figure has no derivative; limit the claims, or lower the level"
        )
    at_zero = Level.from_below(levels).reaches(np, *plain.zero_and_positive()) & (levels < 1)
    traced = 0 * p
    if (ends := (levels == 0) | (levels == 1)).any():
        traced = xp.where(
            backend.asarray(ends, xp.bool), xp.where(p == 1, *model.support()[::-1]), 0.0
        )
    if tvar and (whole := at_zero | (levels == 0)).any():
        traced = xp.where(
            backend.asarray(whole, xp.bool),
            model.cumulant(1) / xp.where(p < 1, 1 - p, 1.0),
            traced,
        )
    wanted = np.flatnonzero(~at_zero & ~ends)
    if wanted.size:
        total = Total(plain, host, None)
        survival, index = np.unique((1 - levels[wanted]) / total.factor, return_inverse=True)
        # Each derivative divides rounding noise by the step, so these curves have the least.
        amounts, _, curves = all_levels(total, survival, rtol, False, careful=True)
        for curve in dict.fromkeys(curves):
            own = np.array([curves[i] is curve for i in index])
            s = 1 - backend.take(p, backend.asarray(wanted[own], xp.int64))
            found = on_curve(
                model, total, curve, amounts[index[own]], s, "tvar" if tvar else "quantile"
            )
            traced = traced + backend.segment_sum(
                found, backend.asarray(wanted[own], xp.int64), levels.size
            )
    return backend.asarray(value) + (traced - backend.constant(traced))


def on_curve(model: Model, total: Total, curve: Curve, x: Array, s: Array, figure: str) -> Array:
    """The "quantile" or "tvar" at survival probabilities `s`, whose quantiles are `x`; or the
    "density" at `x`; or the "survival" or "stop_loss" at `x`, which `s` then gives again, traced.
    """
    backend = model.bound_to
    if len(total.counts) < len(model.compounds()):
        raise ValueError(
            "a part with no claims has no derivative; give it a small rate, or drop it"
        )
    steps = _steps(model, total, curve, x)
    if curve.exact:
        return backend.run(_figure, (None, figure), model, None, backend.asarray(x), s, steps)
    # Few different sizes, as each is compiled.
    cells = (
        max(
            _SIZE_RATIO ** math.ceil(math.log(2 * curve.cells, _SIZE_RATIO) - _LOG_ROUNDING),
            _FEWEST_CELLS,
        )
        if curve.cells < _LARGE_CELLS
        else curve.cells
    )
    tilt = curve.tilt
    if (
        tilt.rate < 0 and cells < _LARGE_CELLS
    ):  # the same damping over more padding lifts less noise
        tilt = Tilt(tilt.rate * tilt.padding / _PADDING, _PADDING)
    plan = _Plan(cells, tilt.padding, tilt.rate > 0, "continuous" if curve.complete else "all")
    return backend.run(
        _figure,
        (plan, figure),
        model,
        _numbers(backend, total, curve.window, cells, tilt),
        backend.asarray(x),
        s,
        steps,
    )


def _numbers(
    backend: Backend, total: Total, window: Window, cells: int, tilt: Tilt
) -> tuple[Array, list[Array]]:
    step = window.span / cells
    # Kinks are traced, and no fixed mark may tie with one.
    marks = [backend.asarray(claims.marks(step) * (1 + _MARK_NUDGE)) for claims in total.claims]
    return backend.asarray([step, round(window.start / step), tilt.rate / cells]), marks


class _Steps(NamedTuple):
    """The years that are all atoms, at each amount; and the atom that an amount is on, if any."""

    survival: Array
    stop_loss: Array
    on_atom: Array
    atom: Array


def _steps(model: Model, total: Total, curve: Curve, x: Array) -> _Steps:
    backend, xp, put = model.bound_to, model.xp, model.bound_to.asarray
    zeros, steps = backend.zeros(x.size), curve.steps if curve.complete else None
    if not total.pooled.atoms.size:
        return _Steps(zeros, zeros, zeros > 0, zeros)
    compounds = model.compounds()
    atoms = [
        claims.traced_atoms(c.severity) for claims, c in zip(total.claims, compounds, strict=True)
    ]
    points, survival, stop_loss = xp.concat([values for values, _ in atoms]), zeros, zeros
    if steps is not None and steps.limits is not None:
        counts, each = _plain_counts(model)[1], []
        for count, compound, (values, chances), most in zip(
            counts, compounds, atoms, steps.limits, strict=True
        ):
            positive = compound.severity.sf_at(put(0.0))
            count = count if backend.certainly(positive == 1) else count.with_share_kept(positive)
            each.append(combinations(count, values, chances / positive, most))
        numbers, points, logs = (
            functools.reduce(lambda a, b: xp.reshape(a[:, None] + b, (-1,)), column)
            for column in zip(*each, strict=True)
        )
        masses = xp.exp(xp.where((numbers > 1) & (logs > _LEAST_LOG), logs, _LOG_OF_NOTHING))
        excess = points[:, None] - put(x)
        above = xp.where(excess > put(NEAR * x), masses[:, None], 0.0)
        survival, stop_loss = xp.sum(above, axis=0), xp.sum(above * excess, axis=0)
    elif steps is not None:
        if backend.is_traced(points):
            raise TypeError(
                "these claims lie on a lattice, and moving any one of them off it has no "
                "derivative here; differentiate in the other parameters alone"
            )
        assert steps.lattice is not None
        window, cells, tilt = steps.lattice
        plan, step = _Plan(cells, tilt.padding, tilt.rate > 0, "atoms"), window.span / cells
        tables = backend.run(
            _tables, (plan, True), model, _numbers(backend, total, window, cells, tilt)
        )
        k = np.floor(x * (1 + NEAR) / step)
        index = put(k - round(window.start / step) + BORDER, xp.int64)
        survival, stop_loss = (backend.take(table, index) for table in tables)
        stop_loss, points = stop_loss - survival * put(x - k * step), put(k * step)
    places = backend.to_numpy(backend.constant(points))
    nearest = np.array([np.argmin(np.abs(places - amount)) for amount in x])
    on_atom = np.abs(places[nearest] - x) <= NEAR * x
    return _Steps(
        survival, stop_loss, put(on_atom, xp.bool), backend.take(points, put(nearest, xp.int64))
    )


def _plain_counts(model: Model) -> tuple[Array, list[Array]]:
    counts = [compound.frequency for compound in model.compounds()]
    if len(counts) > 1:
        return 1.0, counts
    factor, count = counts[0].unmodified()
    return factor, [count]


def _slopes(model: Model, missing: list[Array]) -> Array:
    xp = model.xp
    changes = [xp.where(-m > _LEAST_CHANGE, -m, _LEAST_CHANGE) for m in missing]
    return xp.exp(xp.stack(log_slopes(_plain_counts(model)[1], changes)))


def _singles(model: Model) -> Array:
    zero = model.bound_to.asarray(0.0)
    return _slopes(model, [compound.severity.sf_at(zero) for compound in model.compounds()])


def _tables(
    backend: Backend, plan: _Plan, losses: bool, model: Model, numbers: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    """The lattice's survival function and stop-loss, for the years with two claims or more."""
    model, xp, cap = model.on(backend), backend.xp, cap_in_cells(plan.cells)
    (step, shift, rate), counts = xp.unstack(numbers[0]), _plain_counts(model)[1]
    whole, atoms = [], []
    for compound, marks in zip(model.compounds(), numbers[1], strict=True):
        severity = compound.severity
        values, chances = severity.atoms()
        order = xp.argsort(values)
        values, chances = xp.take(xp.where(values > 0, values, 0.0), order), xp.take(chances, order)
        at = xp.round(values / step) if plan.parts == "atoms" else values / step
        tails = (
            atom_tails(backend, cap, xp.where(at < cap, at, float(cap)), chances)
            if values.shape[0]
            else backend.zeros(cap + 2)
        )
        missing = 1 - xp.sum(chances)
        missing = xp.where(missing < -_LEAST_CHANGE, missing, -_LEAST_CHANGE)
        moved = xp.where(at > cap, values - step * cap, values - step * at)
        atoms.append((tails, missing, xp.sum(chances * moved)))
        if plan.parts != "atoms" and not severity.discrete:
            kinks = xp.concat([severity.kinks(), values]) / step
            marks = xp.concat(
                [xp.clip(marks, max=float(cap)), xp.where((kinks > 0) & (kinks < cap), kinks, 0.0)]
            )
            tails = tails + continuous_tails(backend, cap, severity, step, marks, values, chances)
        excess = severity.stop_loss_at(step * cap) if losses and plan.parts != "atoms" else 0 * step
        whole.append((tails, 0 * step, excess))

    def several(parts: list[tuple[Array, Array, Array]]) -> Array:
        tails, missing, excess = (list(column) for column in zip(*parts, strict=True))
        singles = xp.where(shift == 0, _singles(model), 0.0)
        weights = _slopes(model, missing) - singles
        mass = xp.exp(sum(count.log_pgf(-m) for count, m in zip(counts, missing, strict=True)))
        given = (
            xp.stack([rate, shift, shift * mass]),
            xp.stack([xp.stack(missing), singles, weights]),
        )
        survival, sums, _ = convolve(backend, *plan[:3], counts, tails, *given)
        return xp.stack([survival, step * sums + xp.sum(weights * xp.stack(excess))])

    found = several(atoms if plan.parts == "atoms" else whole)
    survival, stop_loss = xp.unstack(
        found - several(atoms) if plan.parts == "continuous" else found
    )
    return survival, stop_loss


def _figure(
    backend: Backend,
    plan: _Plan | None,
    figure: str,
    model: Model,
    numbers: tuple[Array, list[Array]],
    x: Array,
    s: Array,
    steps: _Steps,
) -> Array:
    model, xp = model.on(backend), backend.xp
    factor, singles = _plain_counts(model)[0], _singles(model)
    tables = None
    if plan is not None:
        step, shift, _ = xp.unstack(numbers[0])
        singles = xp.where(shift == 0, singles, 0.0)
        tables = corrected(
            xp, *_tables(backend, plan, figure in ("tvar", "stop_loss"), model, numbers), step
        )
    severities = [compound.severity for compound in model.compounds()]

    def smooth(y: Array, losses: bool) -> Array:
        if tables is None:
            return 0 * y
        offset = shift + 1 - BORDER + (0 if losses else 0.5)
        return local_polynomial(backend, tables[losses], y / step - offset, x / step - offset)

    def survival(y: Array) -> Array:
        alone = sum(singles[i] * severity.sf_at(y) for i, severity in enumerate(severities))
        return factor * (smooth(y, False) + alone + steps.survival)

    def stop_loss(y: Array) -> Array:
        alone = sum(singles[i] * severity.stop_loss_at(y) for i, severity in enumerate(severities))
        return factor * (smooth(y, True) + alone + steps.stop_loss - steps.survival * (y - x))

    if figure in ("survival", "stop_loss"):
        return survival(s) if figure == "survival" else stop_loss(s)
    if figure == "density":
        return (survival(x * (1 - _DENSITY_STEP)) - survival(x * (1 + _DENSITY_STEP))) / (
            2 * _DENSITY_STEP * x
        )
    root = backend.implicit(
        lambda y: xp.where(steps.on_atom, y - steps.atom, survival(y) - s), lambda: x, x
    )
    return root if figure == "quantile" else root + stop_loss(root) / s
