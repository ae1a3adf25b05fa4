"""A total that depends on factors, as a mean over their values."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.severity import Severity
from tailsum.engines.fft.lattices.claims import LatticeClaims, atom_tails, continuous_tails
from tailsum.engines.fft.lattices.table import Table
from tailsum.engines.tables.circle import Circle
from tailsum.engines.tables.sources import Sampled, Source, Transformed
from tailsum.models.drivers.parts import Conditioned, Part, factors_of
from tailsum.models.drivers.quadrature import Rule, rule
from tailsum_backends import Array, host

_MOST_NODES, _MOST_SIZES, _MOST_VALUES = 2**18, 2**13, 2**20
# A node adds nothing at the frequencies where the log of its term is below this.
_LOG_NOTHING = -44.0
# The mean has ended if so many frequencies in a row are this small, among so many first ones.
_RUN, _QUIET, _SHORT_TRIES = 12, 3e-15, np.array([128, 512])
_FIRST_STEP, _FINEST_STEP = 0.5, 2.0**-9
_MOST_LOG_CELLS, _LOG_CELLS_A_DEVIATION = 2**20, 8


class Averaged(Transformed):
    """Given the factors the parts are independent, and their generating functions multiply."""

    def __init__(self, year: Conditioned, rtol: float, scale: float) -> None:
        self.scale, self._parts, self._rtol = scale, year.parts, rtol
        self.precision = max(part.compound.precision for part in year.parts)
        self._counts = [part.compound.frequency.planned() for part in year.parts]
        self._claims = functools.lru_cache(_MOST_SIZES)(self._of_size)
        self._rule = functools.lru_cache(8)(self._at_steps)
        self._steps: tuple[float, ...] = (_FIRST_STEP / 4,) * 2
        #: For each part whose claims move with a factor, the atoms that stay where they are.
        self._fixed = list(map(_fixed_atoms, year.parts))
        marks = [
            self._claims(i, 1.0).breaks if fixed is None else fixed
            for i, fixed in enumerate(self._fixed)
        ]
        self.kinks = np.unique(np.concatenate(marks))
        self.survey()

    def _at_steps(self, steps: tuple[float, ...]) -> Rule:
        # A rate's factor comes first, as more of its values cost no more claims' transforms.
        sizes = {own.name for part in self._parts for own in part.severity}
        found = rule(sorted(factors_of(self._parts), key=lambda own: own.name in sizes), steps)
        assert found is not None
        return found

    def _of_size(self, i: int, size: float) -> LatticeClaims:
        law = (part := self._parts[i]).compound.severity
        law = law if size == 1 else law.make_bound(Scaled, severity=law, factor=size)
        return LatticeClaims(part.claim.of(law), host, self._rtol)

    def relax(self) -> None:
        least = _FIRST_STEP / 2 * (self.positive < 1 - 1e-9)  # a large book needs the same again
        self._steps = tuple(min(max(2 * step, least), _FIRST_STEP) for step in self._steps)

    def sharpen(self, axis: int) -> bool:
        steps = tuple(step / (1 + (i == axis)) for i, step in enumerate(self._steps))
        now, then = (self._rule(own).weights.shape[1] for own in (self._steps, steps))
        if better := now < then <= _MOST_NODES and min(steps) >= _FINEST_STEP:
            self._steps = steps
        return better

    def transform(self, circle: Circle) -> Array:
        (values, weights), width = self._rule(self._steps), circle.z_less_one.size
        ones = np.ones(weights.shape[1])
        volumes, sizes = (
            np.array(
                [
                    math.prod((values[f.name] for f in getattr(p, name)), start=ones)
                    for p in self._parts
                ]
            )
            for name in ("frequency", "severity")
        )
        cuts = np.unique(np.ceil(width * 0.7 ** np.arange(24)).astype(int) - 1)

        @functools.lru_cache(max(16 * _MOST_VALUES // width, 2 * len(self._parts)))
        def term(i: int, size: float) -> tuple[Array, Array]:
            """A part's change, or its log if no factor drives its rate; and bounds on the rest."""
            if not size:
                found = np.zeros(width, complex)
            elif self._parts[i].claim.linear:
                found = circle.change(self._claims(i, 1.0), size, self._fixed[i])
            else:
                found = circle.change(self._claims(i, size), 1.0, self._fixed[i])
            found = found if self._parts[i].frequency else self._counts[i].log_pgf(found)
            return found, np.maximum.accumulate(found.real[::-1])[::-1][cuts]

        def logs(terms: list[Array], nodes: Array) -> Array:
            total = np.zeros((nodes.size, 1), terms[0].dtype)
            for part, count, own, volume in zip(
                self._parts, self._counts, terms, volumes, strict=True
            ):
                total = total + (
                    count.with_volume(volume[nodes, None]).log_pgf(own) if part.frequency else own
                )
            return total

        kinds, index = np.unique(sizes, axis=1, return_inverse=True)
        groups = np.split(np.argsort(index.ravel()), np.cumsum(np.bincount(index.ravel()))[:-1])

        def ends_of(kind: list[float], nodes: Array) -> Array:
            bounds = [term(i, size)[1] for i, size in enumerate(kind)]
            dead = logs(bounds, nodes) + np.log(weights[0, nodes, None]) < _LOG_NOTHING
            return np.where(dead.any(axis=1), cuts[dead.argmax(axis=1)], width)

        def mean(most: int) -> Array:
            found = np.zeros((len(weights), width), complex)
            for kind, nodes in zip(kinds.T.tolist(), groups, strict=True):
                terms = [term(i, size)[0] for i, size in enumerate(kind)]
                ends = np.minimum(ends_of(kind, nodes), most)
                for end in np.unique(ends[ends > 0]):
                    own = nodes[ends == end]
                    pieces = min(1 + own.size * end // _MOST_VALUES, own.size)
                    for some in np.array_split(own, pieces):
                        values = np.exp(logs([x[:end] for x in terms], some))
                        found[:, :end] += (weights[:, some] @ values.view(float)).view(complex)
            return found

        # In a large book the factors' spread ends the mean long before any one term ends, and what
        # the rule gives beyond that is only its own error.
        likeliest = weights[0].argmax(keepdims=True)
        last = ends_of(sizes[:, likeliest[0]].tolist(), likeliest)[0]
        for most in _SHORT_TRIES[(last > 4 * _SHORT_TRIES) & (last < width)]:
            found = mean(most)
            quiet = np.abs(found[0, :most]) < _QUIET * max(abs(found[0, 0]), 1.0)
            if (starts := np.flatnonzero(np.convolve(quiet, np.ones(_RUN), "valid") == _RUN)).size:
                found[:, starts[0] + _RUN :] = 0.0
                return found
        return mean(width)


def _fixed_atoms(part: Part) -> Array | None:
    if all(own.distribution.discrete for own in part.severity):
        return None
    law = part.claim.of(part.compound.severity)
    edges = np.array([x for band in part.claim.plain() for x in band[:2] if x < math.inf])
    return edges[:0] if part.claim.linear else law.forward(edges)  # type: ignore[attr-defined]


class Multiplied(Source):
    """A law times a factor. Their logs add up, so it is a convolution on a lattice of logs."""

    def __init__(self, law: Severity, factor: Severity, precision: float) -> None:
        self._law, self._factor, self.precision = law, factor, precision
        own, more = (float(x.sf_at(np.asarray(0.0))) for x in (law, factor))
        self.positive, shares = own * more, np.array([1 - 1e-9, 0.84, 0.5, 0.16, 1e-19])
        amounts, sizes = law.isf_at(own * shares), factor.isf_at(more * shares)
        self.scale = float(amounts[2] * sizes[2])
        self._ends = np.log([max(amounts[0], 1e-16 * amounts[2]), min(amounts[-1], 1e290)])
        self._sizes = np.log(
            [max(factor.isf_at(np.asarray(more * (1 - 1e-15))), 1e-16 * sizes[2]), sizes[-1]]
        )
        self._step = min(max(math.log(sizes[3] / sizes[1]) / 2, 1e-4), 0.2) / _LOG_CELLS_A_DEVIATION
        self._table = functools.lru_cache(3)(self._convolved)

    def sharpen(self, axis: int) -> bool:
        cells = 2 * np.ptp([self._ends, self._sizes], axis=1) / self._step
        if better := cells.sum() < _MOST_LOG_CELLS and cells.prod() < 2e10:
            self._step /= 2
        return bool(better)

    def _convolved(self, step: float) -> Table:
        law, start = self._law, self._ends[0] - 3 * step
        cells = int(np.ptp(self._ends) / step) + 6
        amounts, chances = law.atoms()
        order = np.argsort(amounts)[np.sort(amounts) > 0]
        at, chances = np.clip((np.log(amounts[order]) - start) / step, 1, cells), chances[order]
        marks = np.clip((np.log(law.kinks()[law.kinks() > 0]) - start) / step, 0, cells)

        def sf(t: Array) -> Array:
            return law.sf_at(np.exp(start + step * np.maximum(t, 1)))

        tails = continuous_tails(host, cells, law, np.asarray(1.0), marks, at, chances, sf)
        tails = tails + atom_tails(host, cells, at, chances) if at.size else tails
        whole = float(law.sf_at(np.asarray(0.0)))
        tails[1] = whole  # nothing lies so low, where the rule takes zero for an end
        masses = -np.diff(tails[1:], prepend=whole, append=0.0)
        first, last = np.floor(self._sizes / step).astype(int) + np.array([-4, 5])
        heights = self._factor.sf_at(np.exp(step * np.arange(first, last)))
        # No transform is used, so that the smallest chances keep their digits.
        found = np.convolve(masses, heights)
        found[: masses.size - 1] += heights[0] * np.cumsum(masses[:0:-1])[::-1]
        return Table(start + step * first, step, found)

    def sampled(self, span: float, cells: int, level: float) -> Sampled:
        table = Table(1.5 * span / cells, span / cells, np.zeros(cells - 2))
        logs = np.log(table.first + table.step * np.arange(cells - 2))

        def read(own: Table) -> Array:
            return own(np.clip(logs, own.first, own.first + own.step * (own.values.size - 1)))

        fine, rough = read(self._table(self._step)), read(self._table(2 * self._step))
        noise = 1e-14 * np.abs(fine) + 1e-19 * self.positive
        return Sampled(dataclasses.replace(table, values=fine), noise, np.abs(fine - rough)[None])
