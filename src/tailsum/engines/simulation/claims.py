"""Years drawn claim by claim."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tailsum.core.levels import Level
from tailsum.distributions.count import Count
from tailsum.distributions.mixtures.interpolated import quick
from tailsum.distributions.severity import Severity
from tailsum.distributions.severity_protocol import drawing
from tailsum.engines.limits import on_host
from tailsum.models.compound import Compound, Model
from tailsum.models.treaties.reinsured import Reinsured
from tailsum_backends import Array, Backend, backend_of, host, stream
from tailsum_backends.chunks import Chunks
from tailsum_backends.sampler import Job, PortableSampler, merged
from tailsum_backends.tables import LARGEST_VALUE, CountTable, CubicTable

_LONGEST_COUNT_TABLE = 2**22
_LARGEST_CHUNK = 2**24
_EXTREMES = Level(np.array([stream.LEAST_LEVEL, 1.0]), np.array([1.0, stream.LEAST_LEVEL]))
# The tolerance of a large mixture's stand-in, which adds little to that of the table.
_STAND_IN_ERROR = 1e-9


class ClaimDrawer:
    """Its figures are the totals; or under a contract, each side, the premiums and the largest."""

    #: A chunk of this size has rows enough to fill a GPU.
    usual_bytes = 48 * 2**20

    def __init__(
        self, model: Model | Reinsured, years: int, seed: int, backend: Backend, fused: bool
    ) -> None:
        self.backend, self._terms = backend, None
        if isinstance(model, Reinsured):
            treaty = model.on(host)
            self._terms, model = treaty.terms, treaty.gross_claims()
            bands = [(low, high - low) for low, high in self._terms.bands()]
            self._bands = np.array(bands).reshape(-1, 2)
        # Each part of a sum has a stream of its own.
        compounds = on_host(model, "simulate").compounds()
        jobs = [job_of(compound, years, seed, number) for number, compound in enumerate(compounds)]
        self.samplers = [
            backend.fused_sampler(job) if fused else PortableSampler(backend, job) for job in jobs
        ]
        sums = figures = 1
        if self._terms:
            sums, figures = len(self._bands) + 2, 4 + 2 * len(self._terms.covers)
            self._settled = self.samplers[0].prepared(self._outcome, sums)
        # Besides a sampler's own: the parts' sums as they merge, and this chunk's figures with the
        # last one's.
        others = 8 * (3 * sums * (len(jobs) > 1) + 2 * figures)
        self.chunks = Chunks(
            backend,
            min(_LARGEST_CHUNK, *(sampler.chunk_rows for sampler in self.samplers)),
            others + max(sampler.row_bytes(sums) for sampler in self.samplers),
            min(sampler.least_rows for sampler in self.samplers),
        )

    def counts(self, first: int, size: int) -> Array:
        return functools.reduce(operator.add, (s.counts(first, size) for s in self.samplers))

    def figures(self, first: int, size: int) -> Array:
        xp = self.backend.xp
        if not self._terms:
            totals = (s.totals(first, s.counts(first, size)) for s in self.samplers)
            return functools.reduce(operator.add, totals)[None, :]
        each = (s.totals(first, s.counts(first, size), self._bands) for s in self.samplers)
        return self._settled(functools.reduce(functools.partial(merged, xp), each))

    def _outcome(self, xp: Any, sums: Sequence[Array]) -> list[Array]:
        assert self._terms is not None
        gross, ceded, net, layers, premiums = self._terms.outcome(xp, sums[0], sums[1:])
        return [gross, ceded, net, *layers, *premiums, sums[-1]]


def job_of(model: Compound, years: int, seed: int, number: int) -> Job:
    count, severity = model.frequency, model.severity
    fewest, most = count.invert(_EXTREMES)
    if most > stream.MOST_TERMS:
        raise ValueError(
            f"{model.frequency!r} can give {most:.3g} claims in a year, and simulate takes at most "
            f"{stream.MOST_TERMS:.3g}; use ts.quantile or ts.fft"
        )
    if not np.abs(quick(severity, _STAND_IN_ERROR).invert(_EXTREMES)).max() < LARGEST_VALUE:
        raise ValueError(
            f"{model.severity!r} can give claims above {LARGEST_VALUE:g}, whose sums could "
            "overflow; use ts.quantile or ts.fft"
        )
    # Either way gives the same counts: list them unless inverting each year's is less work.
    listed = most - fewest < min(_LONGEST_COUNT_TABLE, 4096 + 16 * years)
    return Job(
        host=host,
        seed=seed,
        stream=number,
        mean_count=float(count.cumulant(1)),
        count_deviation=math.sqrt(count.cumulant(2)),
        count_table=_count_table(count, fewest, most) if listed else None,
        count_inverse=_inverse(count),
        term_inverse=_inverse(severity),
        build_term_table=functools.partial(term_table, severity),
    )


def _inverse(distribution: Count | Severity) -> Callable[[Array, Array], Array]:
    def inverse(below: Array, above: Array) -> Array:
        with drawing():
            return distribution.on(backend_of([below])).invert(Level(below, above))

    return inverse


def count_table(count: Count) -> CountTable | None:
    """None if its range is too wide to list. The work is kept with the count."""
    if "_count_table" not in vars(count):
        fewest, most = count.invert(_EXTREMES)
        listed = most - fewest < _LONGEST_COUNT_TABLE
        vars(count)["_count_table"] = _count_table(count, fewest, most) if listed else None
    table: CountTable | None = vars(count)["_count_table"]
    return table


def _count_table(count: Count, fewest: float, most: float) -> CountTable:
    values = np.arange(fewest, most + 1)
    return CountTable.build(
        values, count.tail_chance(values, False), count.tail_chance(values, True)
    )


def term_table(severity: Severity) -> CubicTable:
    # Kept with the severity, since one that is inverted by root finding can take a second.
    if "_term_table" not in severity.__dict__:
        law = quick(severity, _STAND_IN_ERROR)
        severity.__dict__["_term_table"] = CubicTable.build(_inverse(law), _breaks(law))
    table: CubicTable = severity.__dict__["_term_table"]
    return table


def _breaks(severity: Severity) -> tuple[Array, Array]:
    points = np.unique(np.concatenate([severity.atoms()[0], severity.kinks()]))
    points = points[np.isfinite(points)]
    cdf, sf, mass = severity.cdf_at(points), severity.sf_at(points), severity.pmf_at(points)
    return np.concatenate([cdf, cdf - mass]), np.concatenate([sf, sf + mass])
