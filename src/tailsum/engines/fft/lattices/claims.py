"""A severity on a lattice that keeps its first three moments.

A claim at k + t steps, with t from 0 to 1, is shared among the points k − 1 to k + 2 with the
weights of Lagrange's cubic interpolation:

    −t(t − 1)(t − 2)/6,  (t + 1)(t − 1)(t − 2)/2,  −(t + 1)t(t − 2)/2,  (t + 1)t(t − 1)/6.

This is local moment matching (Gerber 1982), on stencils that overlap. Some weights are negative,
but the total's error falls as step⁴, even when most claims are far below one step. For a continuous
severity the weights are integrated by parts, so that only the survival function is needed, and each
cell takes Gauss and Legendre's four-point rule.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.core.levels import Level
from tailsum.distributions.mixtures.interpolated import quick
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, Backend, host
from tailsum_backends.primitives import sums_from

#: Amounts this close, relatively, are the same amount.
NEAR = 2e-14
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
# Quadrature is split at the quantiles with these normal scores, so that it follows the mass.
_SCORES = np.arange(-32, 35) / 4
# The first cells span many octaves, so they are integrated in pieces. In steps.
FIRST_CELLS = 2.0 ** (np.arange(-384, 32) / 8)
# Few different lengths, as JAX compiles each; and a chance far below any that is asked about.
_REACHES, _NO_CHANCE = 544 * 8 ** np.arange(5), 1e-80
# What a family's limited mean is trusted to, unless it says otherwise.
_FORMULA_ERROR = 1e-11
# A large mixture is interpolated to this share of the tolerance, within these bounds.
_TABLE_SHARE, _FINEST_TABLE, _COARSEST_TABLE = 1e-3, 1e-13, 1e-9
# exp(−y) is within 1e-12 of 1 below the first of these, and within 1e-20 of 0 above the second.
_FLAT_EXPONENT, _SPENT_EXPONENT = 2.0**-40, 48


class Tails(NamedTuple):
    """Some or all of a severity's mass on a lattice, capped at the lattice's end."""

    #: P(X > k steps) from k = −1, where the whole mass is left out.
    values: Array
    #: The chance of a claim that is not part of this.
    missing: float
    #: The mean amount that the cap removed.
    excess: float


class LatticeClaims:
    """A severity, split into its atoms and the rest. `severity` is bound to the host."""

    def __init__(self, source: Severity, backend: Backend, rtol: float | None) -> None:
        """With an `rtol`, `severity` may be a quicker stand-in for the `source`."""
        tolerance = min(max((rtol or 0.0) * _TABLE_SHARE, _FINEST_TABLE), _COARSEST_TABLE)
        severity = source if rtol is None else quick(source, tolerance)
        self.source, self.severity, self.backend = source, severity, backend
        #: The stand-in's relative error.
        self.blur = 0.0 if severity is source else severity.precision - source.precision
        values, chances = severity.atoms()
        held = (chances > 0) & (values > 0)
        #: The atoms above zero, in order.
        self.atoms, index = np.unique(values[held], return_inverse=True)
        self.chances = np.bincount(index, chances[held], self.atoms.size).astype(np.float64)
        self.positive = float(severity.sf_at(np.asarray(0.0)))
        spread = self.positive - float(self.chances.sum())
        self.continuous = 0.0 if severity.discrete else max(spread, 0.0)

    @functools.cached_property
    def landmarks(self) -> Array:
        marks = self.severity.landmarks(Level(special.ndtr(_SCORES), special.ndtr(-_SCORES)))
        # They only guide quadrature, which `drift` then checks.
        return np.where((marks > 0) & (marks < np.inf), marks, 0.0)

    @functools.cached_property
    def breaks(self) -> Array:
        """The atoms, and the amounts at which the density may jump."""
        return np.append(self.atoms, self.severity.kinks())

    def layers(self, edges: Array) -> tuple[Array, Array]:
        """These edges and the landmarks, in order; and the mean claim between each two."""
        edges = np.unique(np.append(edges, np.minimum(self.landmarks, edges.max())))
        return edges, self.severity.layer_means(edges)

    def marks(self, step: float) -> Array:
        """Where quadrature splits a cell, in steps."""
        return np.concatenate([self.landmarks / step, FIRST_CELLS])

    def traced_atoms(self, severity: Severity) -> tuple[Array, Array]:
        """`atoms` and `chances`, taken from the same severity with traced parameters."""
        backend, (plain, shares), (values, chances) = (
            severity.bound_to,
            self.severity.atoms(),
            severity.atoms(),
        )
        if not self.atoms.size:
            return backend.zeros(0), backend.zeros(0)
        held = np.flatnonzero((shares > 0) & (plain > 0))
        held = held[np.argsort(plain[held])]
        _, firsts, groups = np.unique(plain[held], return_index=True, return_inverse=True)
        held, firsts, groups = (
            backend.asarray(i, backend.xp.int64) for i in (held, held[firsts], groups)
        )
        return backend.take(values, firsts), backend.segment_sum(
            backend.take(chances, held), groups, self.atoms.size
        )

    def atoms_on_lattice(self, step: float, cells: int, *, aligned: bool = False) -> Tails:
        """The atoms alone. If `aligned`, they are known to be whole numbers of steps."""
        if not self.atoms.size:
            return Tails(self.backend.zeros(cells + 2), self.continuous, 0.0)
        at = np.minimum(np.round(self.atoms / step) if aligned else self.atoms / step, cells)
        values = self.backend.run(
            atom_tails, (cells,), *map(self.backend.asarray, (at, self.chances))
        )
        # Atoms past the window need not be whole steps, so what rounding moved counts too.
        moved = self.atoms - step * at
        excess = self.chances @ np.where(np.abs(moved) > NEAR * step * cells, moved, 0.0)
        return Tails(values, self.continuous, float(excess))

    def on_lattice(self, step: float, cells: int, atoms: Tails) -> Tails:
        """The whole severity, given its atoms on the same lattice."""
        excess = float(self.severity.stop_loss_at(np.asarray(step * cells)))
        return Tails(self.tails(step, cells, atoms), 0.0, excess)

    def tails(self, step: float, cells: int, atoms: Tails) -> Array:
        backend, values = self.backend, atoms.values
        if self.continuous or not self.atoms.size:
            # Repeated marks are kept, so that shapes do not change and JAX need not compile again.
            used = self.cells_used(step, cells)
            marks = np.minimum(self.marks(step), used)
            where = backend if self.severity is self.source else host  # where stand-ins live
            arrays = map(where.asarray, (step, marks, self.atoms, self.chances))
            tails = where.run(continuous_tails, (used,), self.severity.on(where), *arrays)
            tails = backend.asarray(tails)
            values = values + backend.xp.concat([tails, backend.zeros(cells - used)])
        return values

    def cells_used(self, step: float, cells: int) -> int:
        """In a large book, claims reach only the first few cells of a fine lattice."""
        choices = _REACHES[cells // 2 > _REACHES]
        if not choices.size:
            return cells
        return int(choices[self.severity.sf_at(step * choices) < _NO_CHANCE].min(initial=cells))

    def drift(self, tails: Tails, step: float) -> float:
        """How far the lattice's mean is from the family's own limited mean.

        Quadrature that misses a kink can miss it at every step, so no halving would show that.
        """
        values, severity = self.backend.to_numpy(tails.values), self.severity
        exact = float(severity.limited_mean_at(np.asarray(step * (values.size - 2))))
        slack = max(_FORMULA_ERROR, severity.precision) * exact
        return float(np.maximum(abs(step * values.sum() - exact) - slack, 0.0))

    def laplace_changes(self, rates: Array) -> Array:
        """E[exp(−rate × X)] − 1, by a quadrature that no lattice has a part in."""
        changes = np.expm1(-rates[:, None] * self.atoms) @ self.chances
        if not self.continuous:
            return changes
        edges = laplace_edges(rates, 0.5)
        edges = np.unique(np.append(edges, np.minimum(self.landmarks, edges[-1])))
        width = np.diff(edges)
        x = (edges[:-1] + width * (NODES[:, None] + 1) / 2).ravel()
        atoms = sums_from(np, self.chances)[np.searchsorted(self.atoms, x, side="right")]
        areas = (self.severity.sf_at(x) - atoms) * (width * WEIGHTS[:, None] / 2).ravel()
        return changes - rates * (np.exp(-rates[:, None] * x) @ areas)


def laplace_edges(rates: Array, octaves: float) -> Array:
    """From where exp(−rate × x) is 1 to where it is 0, this far apart."""
    low, high = np.log2([_FLAT_EXPONENT / rates.max(), _SPENT_EXPONENT / rates.min()])
    return np.append(0.0, 2.0 ** np.append(np.arange(low, high, octaves), high))


def atom_tails(backend: Backend, cells: int, at: Array, chances: Array) -> Array:
    xp = backend.xp
    cell = xp.clip(xp.floor(at), max=cells - 1.0)
    t, segments = at - cell, xp.astype(cell, xp.int64)
    mass, mean, before, after = (
        backend.segment_sum(chances * weight, segments, cells)
        for weight in (1.0, t, t * (t - 1) * (t - 2) / 6, t * (t - 1) * (t + 1) / 6)
    )
    return _shared(backend, mean + sums_from(xp, mass)[1:], before, after)


def continuous_tails(
    backend: Backend,
    cells: int,
    severity: Severity,
    step: Array,
    marks: Array,
    atoms: Array,
    chances: Array,
    sf_at: Callable[[Array], Array] | None = None,
) -> Array:
    """Gauss's rule on each cell, split at the `marks`, for the severity less its atoms."""
    xp = backend.xp
    edges = xp.sort(xp.concat([backend.arange(0, cells + 1), marks]))
    cell, width = xp.minimum(xp.floor(edges[:-1]), cells - 1.0), edges[1:] - edges[:-1]
    t = edges[:-1] - cell + width * backend.asarray((NODES[:, None] + 1) / 2)
    x = (cell + t) * step
    sf = (sf_at or severity.on(backend).sf_at)(x)
    if atoms.shape[0]:
        sf = sf - backend.take(sums_from(xp, chances), xp.searchsorted(atoms, x, side="right"))
    terms = sf * width * backend.asarray(WEIGHTS[:, None] / 2)
    segments = xp.astype(cell, xp.int64)
    mean, first, second = (
        backend.segment_sum(xp.sum(weighted, axis=0), segments, cells)
        for weighted in (terms, terms * t, terms * t * t)
    )
    return _shared(backend, mean, second / 2 - first + mean / 3, second / 2 - mean / 6)


def _shared(backend: Backend, mean: Array, before: Array, after: Array) -> Array:
    """Each cell's mean survival, with the parts that go to its two neighbors moved there."""
    xp, zero = backend.xp, backend.zeros(1)
    kept = xp.concat([zero, mean - before - after, zero])
    return kept + xp.concat([before, zero, zero]) + xp.concat([zero, zero, after])


def _rule(edges: Array) -> tuple[Array, Array]:
    """Nodes between these edges, and the matrix that takes sf there to the tails from k = −1."""
    width = np.diff(edges)[:, None]
    x, weights = (edges[:-1, None] + width * (NODES + 1) / 2).ravel(), (width * WEIGHTS / 2).ravel()
    cell, t = x.astype(int), x % 1
    matrix = np.zeros((cell[-1] + 3, x.size))
    for i, share in enumerate((t * t / 2 - t + 1 / 3, 5 / 6 + t - t * t, t * t / 2 - 1 / 6)):
        matrix[cell + i, np.arange(x.size)] = weights * share
    return x, matrix


# Every second edge from 2⁻³² steps on: half the work, and the drift shows what that misses.
_FIRST = 15  # cells that are integrated in pieces
_HEAD = _rule(np.unique(np.concatenate([FIRST_CELLS[128::2], np.arange(_FIRST + 1)])))
_CELL = _rule(np.array([0.0, 1.0]))


def smooth_tails(backend: Backend, cells: int, sf: Callable[[Array], Array]) -> Array:
    """For many smooth severities, by one rule. `sf` takes steps, with a last axis for its own."""
    xp, put = backend.xp, backend.asarray
    head = xp.matmul(put(_HEAD[1]), sf(put(_HEAD[0][:, None])))
    x = backend.arange(_FIRST, cells)[:, None] + put(_CELL[0][:, None, None])
    sets = head.shape[1]

    def padded(rows: Array, before: int) -> Array:
        after = cells + 2 - before - rows.shape[0]
        above, below = (xp.reshape(backend.zeros(n * sets), (n, sets)) for n in (before, after))
        return xp.concat([above, rows, below])

    shares = xp.unstack(xp.tensordot(put(_CELL[1]), sf(x), axes=1))
    return padded(head, 0) + sum(padded(share, _FIRST + i) for i, share in enumerate(shares))
