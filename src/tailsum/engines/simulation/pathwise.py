"""Simulated years as functions of the severity's parameters, with the random numbers held."""

from __future__ import annotations

import numpy as np

from tailsum.core.levels import Level
from tailsum.distributions.numerics.ragged import members
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend, stream

_BLOCKS = 2**15
_MOST_CLAIMS = 2e8


def check_pathwise(model: Model, plain: Model, years: int) -> None:
    """A year jumps when its count changes, or a claim crosses a gap. No path's slope shows that."""
    backend, fix = model.bound_to, "use ts.quantile or ts.tvar on the model itself, by FFT"
    if (claims := years * float(plain.pooled()[0])) > _MOST_CLAIMS:
        raise ValueError(
            f"derivatives take {_MOST_CLAIMS:g} claims at most, got {claims:g}; simulate fewer "
            f"years, or {fix}"
        )
    for traced, compound in zip(model.compounds(), plain.compounds(), strict=True):
        if any(map(backend.is_traced, traced.frequency.arrays())):
            raise TypeError(f"simulated years have no derivative in the count's parameters; {fix}")
        law = compound.severity
        points = np.unique(np.concatenate([law.atoms()[0], law.kinks()]))
        points = points[np.isfinite(points)]
        s = law.sf_at(points)
        points, s = points[(s > 0) & (s < 1)], s[(s > 0) & (s < 1)]
        near, far = (law.isf_at(s * (1 - share)) - points for share in (1e-12, 1e-6))
        gaps = points[near > far * 0.9 + 1e-9 * np.abs(points)]
        if gaps.size and _moves(traced.severity, gaps):
            raise TypeError(
                f"these parameters move claims across a gap in {law!r}, so simulated years have "
                f"no derivative in them; {fix}"
            )


def _moves(severity: Severity, gaps: Array) -> bool:
    """Whether the chance of lying above each gap depends on a traced parameter."""
    backend = severity.bound_to
    return backend.is_traced(severity.sf_at(backend.asarray(gaps + 1e-10 * np.abs(gaps) + 1e-300)))


def traced_totals(severity: Severity, counts: Array, seed: int, number: int) -> Array:
    """The totals of one stream's years, which have these counts on the host."""
    backend, xp = severity.bound_to, severity.xp
    rows, within = members((counts + 3) // 4)
    if not rows.size:
        return backend.zeros(counts.size)
    table = np.pad(
        np.stack([rows, within, counts[rows] - 4 * within]), ((0, 0), (0, -rows.size % _BLOCKS))
    )
    key = backend.asarray(np.array([seed, number], np.uint64), xp.uint64)
    pieces = [
        backend.run(_block_sums, (), severity, key, backend.asarray(piece, xp.int64), frugal=True)
        for piece in np.split(table, table.shape[1] // _BLOCKS, axis=1)
    ]
    sums = backend.assemble(pieces, table.shape[1], xp.float64)[: rows.size]
    return backend.segment_sum(sums, backend.asarray(rows, xp.int64), counts.size)


def _block_sums(backend: Backend, severity: Severity, key: Array, table: Array) -> Array:
    xp = backend.xp
    rows, blocks = xp.unstack(xp.astype(table[:2, :], xp.uint64))
    words = (
        xp.stack(stream.words(key[0], key[1], purpose, rows, blocks))
        for purpose in (stream.TERMS, stream.REFINE)
    )
    claims = severity.on(backend).invert(Level(*stream.term_levels(xp, *words)))
    return xp.sum(
        xp.where(backend.arange(0, 4, xp.int64)[:, None] < table[2, :], claims, 0.0), axis=0
    )
