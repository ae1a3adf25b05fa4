"""One pass over a lattice, as in `lattices.lattice`, with the model's parameters on the tape."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.engines.fft.lattices.claims import atom_tails, continuous_tails
from tailsum.engines.fft.lattices.lattice import BORDER, cap_in_cells, convolve
from tailsum.engines.fft.lattices.total import Total, log_slopes
from tailsum.engines.fft.lattices.window import Tilt, Window
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend

# Short of −1, where the log of a generating function may be infinite.
_LEAST_CHANGE = -1 + 2.0**-53
# A relative shift that is clear of rounding, and too small to matter to the quadrature.
_MARK_NUDGE = 1e-9
# A piece of the claims' quadrature has this many amounts, and fewer for a mixture of many parts.
_FEWEST_AMOUNTS, _MOST_AMOUNTS, _MOST_TERMS = 2**9, 20_000, 2**22


def plain_counts(model: Model) -> tuple[Array, list[Array]]:
    counts = [compound.frequency for compound in model.compounds()]
    if len(counts) > 1:
        return 1.0, counts
    factor, count = counts[0].unmodified()
    return factor, [count]


def _changes(xp: Any, missing: list[Array]) -> list[Array]:
    return [xp.where(-m > _LEAST_CHANGE, -m, _LEAST_CHANGE) for m in missing]


def _slopes(model: Model, missing: list[Array]) -> Array:
    xp = model.xp
    return xp.exp(xp.stack(log_slopes(plain_counts(model)[1], _changes(xp, missing))))


def single_weights(model: Model) -> Array:
    zero = model.bound_to.asarray(0.0)
    return _slopes(model, [compound.severity.sf_at(zero) for compound in model.compounds()])


def tables(
    model: Model,
    total: Total,
    window: Window,
    cells: int,
    tilt: Tilt,
    parts: str,
    losses: bool,
    factors: list[Array] | None = None,
) -> tuple[Array, Array]:
    """The lattice's survival function and stop-loss, for the years with two claims or more.

    `parts` says which of those: "all", the "atoms" alone, or the "continuous" rest. The
    chances of each part's atoms are multiplied by its `factors`.
    """
    backend, xp, cap = model.bound_to, model.xp, cap_in_cells(cells)
    step, counts = window.span / cells, plain_counts(model)[1]
    shift, whole, atoms = round(window.start / step), [], []
    for i, (compound, claims) in enumerate(zip(model.compounds(), total.claims, strict=True)):
        severity = compound.severity
        values, chances = severity.atoms()
        chances, order = chances * factors[i] if factors else chances, xp.argsort(values)
        values, chances = xp.take(xp.where(values > 0, values, 0.0), order), xp.take(chances, order)
        at = xp.round(values / step) if parts == "atoms" else values / step
        tails = (
            atom_tails(backend, cap, xp.where(at < cap, at, float(cap)), chances)
            if values.shape[0]
            else backend.zeros(cap + 2)
        )
        missing = 1 - xp.sum(chances)
        missing = xp.where(missing < -_LEAST_CHANGE, missing, -_LEAST_CHANGE)
        # On the atoms' own lattice, their moves are counted apart.
        fixed = backend.constant(values) if parts == "atoms" else values
        moved = xp.where(at > cap, fixed - step * cap, fixed - step * at)
        atoms.append((tails, missing, xp.sum(chances * moved)))
        if parts != "atoms" and not severity.discrete:
            used, kinks = claims.cells_used(step, cap), xp.concat([severity.kinks(), values]) / step
            # Kinks move, and no fixed mark may tie with one.
            marks = claims.marks(step) * (1 + _MARK_NUDGE)
            marks = xp.concat([marks[marks < used], kinks[(kinks > 0) & (kinks < used)]])
            sf = functools.partial(_frugal_sf, severity)
            own = continuous_tails(backend, used, severity, step, marks, values, chances, sf)
            tails = tails + xp.concat([own, backend.zeros(cap - used)])
        wanted = losses and parts != "atoms"
        excess = severity.stop_loss_at(np.asarray(step * cap)) if wanted else np.zeros(())
        whole.append((tails, np.zeros(()), excess))

    positives = xp.stack([c.severity.sf_at(np.zeros(())) for c in model.compounds()])
    singles = backend.zeros(len(counts)) if shift else _slopes(model, list(positives))
    # For each point before the window, how far before it is.
    early = np.maximum(BORDER - np.arange(cells + 2 * BORDER), 0)

    def chance(missing: Any) -> Array:
        """That of a year with none of these claims."""
        return xp.exp(sum(n.log_pgf(c) for n, c in zip(counts, _changes(xp, missing), strict=True)))

    def several(parts: list[tuple[Array, Array, Array]]) -> Array:
        tails, missing, excess = (list(column) for column in zip(*parts, strict=True))
        weights, whole = _slopes(model, missing) - singles, chance(missing)
        numbers = xp.stack([tilt.rate / cells, float(shift), shift * whole if shift else 0.0])
        columns = xp.stack([xp.stack(missing), singles, weights])
        shape = cells, tilt.padding, tilt.rate > 0
        survival, sums, _ = convolve(backend, *shape, counts, tails, numbers, columns)
        mass = whole - chance(positives) + xp.sum(singles * (columns[0] - positives))
        beyond = xp.sum(weights * xp.stack(excess))
        return xp.stack([survival + mass * (early > 0), step * (sums + mass * early) + beyond])

    found = several(atoms if parts == "atoms" else whole)
    survival, stop_loss = xp.unstack(found - several(atoms) if parts == "continuous" else found)
    return survival, stop_loss


def _frugal_sf(severity: Severity, x: Array) -> Array:
    """A tape holds every intermediate array, so many amounts are worked out again, in pieces."""
    backend = severity.bound_to
    most = min(max(_MOST_TERMS // max(len(severity.arrays()), 1), _FEWEST_AMOUNTS), _MOST_AMOUNTS)
    if x.size <= most:
        return severity.sf_at(x)
    return backend.in_pieces(lambda y: backend.run(_sf, (), severity, y, frugal=True), x, most)


def _sf(backend: Backend, severity: Severity, x: Array) -> Array:
    return severity.on(backend).sf_at(x)
