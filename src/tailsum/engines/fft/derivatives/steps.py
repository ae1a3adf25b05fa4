"""The years of two claims or more that are all atoms, with the model's parameters on the tape.

Listed years are simply listed again. On a lattice of the atoms' common unit, no atom can move. But
if a year has Nᵢ copies of the atom aᵢ, whose chance is pᵢ, then

    ∂E[max(S − x, 0)]/∂aᵢ = E[Nᵢ; S > x] = pᵢ ∂P(S > x)/∂pᵢ,

so a second pass that moves the chances gives the first derivatives in the amounts.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from tailsum.engines.fft.derivatives.lattice import plain_counts, single_weights, tables
from tailsum.engines.fft.lattices.claims import NEAR
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.lattice import BORDER
from tailsum.engines.fft.lattices.steps import combinations
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import Tilt, Window
from tailsum.models.compound import Model
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

# A log chance near underflow is replaced by a finite one whose exp, and so its derivative, is 0.
_LEAST_LOG, _LOG_OF_NOTHING = -700, -1e4
_NO_SECOND = (
    "these claims lie on a lattice, and moving them has no second derivative here; take "
    "differences of the gradient"
)
#: Each part's atoms above zero, and their chances.
Atoms = list[tuple[Array, Array]]


class TracedSteps(NamedTuple):
    """Those years at each amount; and the atom that an amount is on, if any."""

    survival: Array
    stop_loss: Array
    on_atom: Array
    atom: Array


def steps_at(model: Model, curve: Curve, x: Array) -> TracedSteps:
    total, zeros, steps = curve.total, np.zeros(x.size), curve.steps if curve.complete else None
    if not total.pooled.atoms.size:
        return TracedSteps(zeros, zeros, zeros > 0, zeros)
    pairs = zip(total.claims, model.compounds(), strict=True)
    atoms = [claims.traced_atoms(compound.severity) for claims, compound in pairs]
    if steps is None:
        return TracedSteps(zeros, zeros, *_nearest(model, _joined(model, atoms)[0], x))
    if steps.lattice is not None:
        return _on_lattice(model, total, atoms, steps.lattice, x)
    assert steps.limits is not None
    return _listed(model, atoms, steps.limits, x)


def _joined(model: Model, atoms: Atoms) -> list[Array]:
    return [model.xp.concat(column) for column in zip(*atoms, strict=True)]


def _nearest(model: Model, points: Array, x: Array) -> tuple[Array, Array]:
    """Whether each amount is on one of these points, and if so which."""
    order = np.argsort(places := model.bound_to.constant(points))
    nearest = order[np.searchsorted(places[order], x * (1 - NEAR)).clip(max=order.size - 1)]
    return np.abs(places[nearest] - x) <= NEAR * x, points[nearest]


def _listed(model: Model, atoms: Atoms, limits: list[int], x: Array) -> TracedSteps:
    xp, each = model.xp, []
    for count, compound, (values, chances), most in zip(
        plain_counts(model)[1], model.compounds(), atoms, limits, strict=True
    ):
        positive = compound.severity.sf_at(np.zeros(()))
        count = count if positive == 1 else count.with_share_kept(positive)
        each.append(combinations(count, values, chances / positive, most))
    numbers, points, logs = (
        functools.reduce(lambda a, b: xp.reshape(a[:, None] + b, (-1,)), column)
        for column in zip(*each, strict=True)
    )
    masses = xp.exp(xp.where((numbers > 1) & (logs > _LEAST_LOG), logs, _LOG_OF_NOTHING))
    order = xp.argsort(points)
    points, masses = points[order], masses[order]
    above = xp.searchsorted(points, x * (1 + NEAR), side="right")
    survival, paid = (sums_from(xp, terms)[above] for terms in (masses, masses * points))
    return TracedSteps(survival, paid - x * survival, *_nearest(model, points, x))


def _on_lattice(
    model: Model, total: Total, atoms: Atoms, lattice: tuple[Window, int, Tilt], x: Array
) -> TracedSteps:
    backend, xp, (window, cells, _) = model.bound_to, model.xp, lattice
    step = window.span / cells
    k = np.floor(x * (1 + NEAR) / step)
    index, atom = (k - round(window.start / step) + BORDER).astype(int), k * step
    on_atom = np.abs(atom - x) <= NEAR * x
    survival, stop_loss = (t[index] for t in tables(model, total, *lattice, "atoms", True))
    stop_loss = stop_loss - survival * (x - atom)
    values, chances = _joined(model, atoms)
    if not backend.is_traced(values):
        return TracedSteps(survival, stop_loss, on_atom, atom)

    backend.refuse_derivative(stop_loss + xp.sum(values), 2, _NO_SECOND)
    fixed = backend.constant(model).on(backend)
    moves = [xp.where(a > 0, a, 0.0) for a, _ in (c.severity.atoms() for c in model.compounds())]
    factors = [1 + (move - backend.constant(move)) for move in moves]
    table = tables(fixed, total, *lattice, "atoms", False, factors)[0]
    # An atom of the total moves as its years do on average, those of one claim among them.
    weights = np.repeat(single_weights(fixed), [own.shape[0] for own, _ in atoms])
    alone = weights * backend.constant(chances) * (1 + (values - backend.constant(values)))
    places, size = np.round(backend.constant(values) / step).astype(int), int(k.max()) + 2
    single = backend.segment_sum(alone, np.minimum(places, size - 1), size)[k.astype(int)]
    mass = table[index - 1] - table[index] + single
    known = backend.constant(mass)
    atom = atom + (mass - known) / np.where(known > 0, known, np.inf)
    moved = table[index] - backend.constant(table[index])
    return TracedSteps(survival, stop_loss + moved, on_atom, atom)
