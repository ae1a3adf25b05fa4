"""Events that hit several lines at once, drawn one by one on the host.

Each line's loss has its own beta. Their levels come from normal scores that share a part, which is
as large as the correlated part of each one's deviation.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.distributions.numerics.ragged import members
from tailsum.engines.simulation.joint.draws import Chunk, DrivenCount, Setting, seed_for
from tailsum.models.compound import Compound
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.shared import events_of, joint_rates
from tailsum_backends import Array, stream


class Occurrences(NamedTuple):
    #: Each one's year in the chunk, and a row of losses for each table.
    years: Array
    losses: list[Array]


@dataclasses.dataclass(eq=False)
class EventSource:
    number: int
    frequency: Sequence[Factor]
    #: Each table, and the factors on its losses.
    tables: list[tuple[Compound, Sequence[Factor]]] = dataclasses.field(default_factory=list)
    is_split = False

    @property
    def work(self) -> float:
        return 200 + 500 * sum(float(table.frequency.cumulant(1)) for table, _ in self.tables)

    @property
    def rows(self) -> int:
        return int(self.work / 20)

    def prepare(self, setting: Setting) -> None:
        rates, self._rows = joint_rates([table for table, _ in self.tables])
        count = self.tables[0][0].frequency
        count = count.with_volume(rates.sum() / count.cumulant(1))
        self._count = DrivenCount(count, self.frequency, "events", self.number)
        self._shares = np.cumsum(rates) / rates.sum()

    def counts(self, chunk: Chunk) -> Array:
        return chunk.once((self, "counts"), lambda: self._count.counts(chunk))

    def drawn(self, chunk: Chunk) -> Occurrences:
        found: Occurrences = chunk.once(self, lambda: self._drawn(chunk))
        return found

    def _drawn(self, chunk: Chunk) -> Occurrences:
        years, places = members(self.counts(chunk))
        seed, rows = seed_for(chunk.setting.seed, "events", self.number), years + chunk.first

        def levels(number: int, at: Array, pair: int) -> tuple[Array, Array]:
            where = rows[at].astype(np.uint64), places[at].astype(np.uint64)
            return stream.levels(np, *stream.words(seed, number, stream.TERMS, *where)[pair:][:2])

        def scores(number: int, at: Array) -> Array:
            below, above = levels(number, at, 2)
            return np.copysign(special.ndtri(np.minimum(below, above)), below - above)

        picked = np.searchsorted(self._shares[:-1], levels(0, slice(None), 0)[0], "right")
        losses = []
        for number, (table, factors) in enumerate(self.tables, 1):
            events, row = events_of(table), self._rows[number - 1][picked]
            loss, (_, a, b) = np.where(row >= 0, events.mean[row], 0.0), events.shapes
            if (at := np.flatnonzero((row >= 0) & (a[row] > 0))).size:
                row, z = row[at], scores(0, at)
                if events.independent_sd is not None:
                    apart = events.independent_sd[row]
                    shared = events.sd[row] - apart
                    z = (shared * z + apart * scores(number, at)) / np.hypot(shared, apart)
                loss[at] = events.exposure[row] * special.betaincinv(
                    a[row], b[row], special.ndtr(z)
                )
            losses.append(loss * chunk.product(factors)[years] if factors else loss)
        return Occurrences(years, losses)
