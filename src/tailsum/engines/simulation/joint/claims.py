"""One compound's claims in joint years: all of them singly, or the small ones as totals.

When it is split, a year has its usual count, and a binomial share of those are large. The small
ones' number is written in base 32, and each digit counts draws from the FFT's table of a sum of 1,
32, 1,024, ... small claims. So any count will do, and the time hardly grows with the rate.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.counts.mixed_poisson import MixedPoisson
from tailsum.distributions.counts.panjer_class import FixedCount
from tailsum.distributions.severity import Severity
from tailsum.engines.simulation.claims import job_of
from tailsum.engines.simulation.joint.draws import Chunk, DrivenCount, Setting, inverted
from tailsum.engines.simulation.lines import lookup_for, upper_quantiles
from tailsum.models.compound import Compound
from tailsum.models.drivers.factor import Factor
from tailsum.models.forms import has_negative_claims
from tailsum.models.ramps import Ramp, known
from tailsum_backends import Array, Backend, backend_of, host, stream
from tailsum_backends.sampler import Job, PortableSampler, Sampler
from tailsum_backends.tables import CubicTable
from tailsum_backends.variates import Variates, as_keys

_BASE = 32
# A table is made for a digit that a year has, on average, at least this many of.
_WORTH_A_TABLE = 4
# The digits' streams come after those of any sum's parts.
_FIRST_STREAM, _STREAMS = 2**28, 16
#: A small claim reaches a contract only if its factors are rarer than this.
UNSPLIT_CHANCE = 1e-12


class ClaimSource:
    def __init__(
        self,
        number: int,
        compound: Compound,
        frequency: Sequence[Factor],
        severity: Sequence[Factor],
        split: bool,
    ) -> None:
        self._number, self._compound, self._severity = number, compound, severity
        count = compound.frequency
        plain = count.unmodified()[1] if isinstance(count, MixedPoisson) else count
        self._driven = DrivenCount(plain, frequency, "claims", number) if frequency else None
        self._rate = float(count.cumulant(1)) * _typical(frequency)
        self._may_split = split and not has_negative_claims(compound)
        #: The functions of a claim whose totals will be asked for.
        self.ramps: list[Ramp] = []
        self.wants_largest = False

    @functools.cached_property
    def _bands(self) -> Array:
        ramps = [ramp for ramp in self.ramps if not ramp.linear]
        edges = np.unique([edge for ramp in ramps for band in ramp.plain() for edge in band[:2]])
        pairs = zip(edges[:-1], np.diff(edges), strict=True)
        used = [(low, width) for low, width in pairs if any(self._slope(r, low) for r in ramps)]
        return np.array(used).reshape(-1, 2)

    @functools.cached_property
    def _lowest_bend(self) -> float:
        edges = (edge for ramp in self.ramps for band in ramp.plain() for edge in band[:2])
        return min(filter(None, edges), default=math.inf)

    @staticmethod
    def _slope(ramp: Ramp, low: float) -> float:
        """Claims below every bend are in no band, but count by the total. So the first slope is
        taken out, unless a huge claim would then erase what is left.
        """
        return known(ramp.slope_at(low)) - (known(ramp.slope_at(0.0)) if ramp.far_slope else 0.0)

    @functools.cached_property
    def _split(self) -> tuple[float, float, int]:
        """The largest small claim, the chance of a larger, and the number of digits with tables."""
        threshold = self._lowest_bend / _largest(self._severity, UNSPLIT_CHANCE)
        chance = float(self._compound.severity.sf_anywhere(np.asarray(threshold)))
        small = self._rate * (1 - chance) / _WORTH_A_TABLE
        digits = int(math.log(small, _BASE)) if self._may_split and small > 1 else 0
        return threshold, chance, digits

    @property
    def is_split(self) -> bool:
        return bool(self._split[2])

    @property
    def work(self) -> float:
        _, chance, digits = self._split
        claims = self._rate * chance + _BASE * (digits + 1) if digits else self._rate
        return claims + (200 if self._driven or digits else 8)

    @property
    def rows(self) -> int:
        return len(self._bands) + 8

    def prepare(self, setting: Setting) -> None:
        def sampler(job: Job, backend: Backend = setting.backend) -> Sampler:
            return backend.fused_sampler(job) if setting.fused else PortableSampler(backend, job)

        def job_for(law: Severity, mean: float, number: int) -> Job:
            compound = self._compound.with_fields(severity=law)
            job = job_of(compound, setting.years, setting.seed, number)
            most = _largest(self._severity, stream.LEAST_LEVEL) * (1 + 1e-4)
            return dataclasses.replace(job, mean_count=mean, most_scale=most)

        (threshold, chance, digits), law = self._split, self._compound.severity
        whole = job_for(law, self._rate, self._number)
        self._small: list[Sampler] = []
        self._large: Sampler | None = None
        if not digits:
            self._large = self._counter = sampler(whole)
            return
        fused = setting.fused and not host.why_not_fused()
        self._counter = host.fused_sampler(whole) if fused else PortableSampler(host, whole)
        if chance:
            large = law.make_bound(Truncated, severity=law, lower=threshold, upper=None)
            self._large = sampler(job_for(large, self._rate * chance, self._number))
            law = law.make_bound(Truncated, severity=law, lower=None, upper=threshold)
        for digit in range(digits + 1):
            mean = self._rate / _BASE**digit if digit == digits else _BASE / 2
            job = job_for(law, mean, _FIRST_STREAM + _STREAMS * self._number + digit)
            self._small.append(sampler(_of_sums(job, law, _BASE**digit) if digit else job))

    def counts(self, chunk: Chunk) -> Array:
        """On the host, if it is driven or split."""
        if driven := self._driven:
            return chunk.once((self, "counts"), lambda: driven.counts(chunk))
        return self._counter.counts(chunk.first, chunk.size)

    def _drawn(self, chunk: Chunk) -> tuple[Array, Array, Array]:
        """The small claims' total; and the large ones' sums, as a sampler gives them, with the
        factor on every claim.
        """
        backend, xp, counts = chunk.backend, chunk.xp, self.counts(chunk)
        sizes = backend.asarray(chunk.product(self._severity)) if self._severity else None
        small = backend.zeros(chunk.size)
        if self._small:
            keys, chance = chunk.keys("large", self._number)[0], self._split[1]
            rest = counts - (
                counts := inverted(keys, counts.astype(float), chance) if chance else 0
            )
            for sampler in self._small:
                own, rest = (
                    (rest, 0) if sampler is self._small[-1] else (rest % _BASE, rest // _BASE)
                )
                small = small + sampler.totals(chunk.first, backend.asarray(own, xp.int64))
        if self._large is None:
            return small, xp.stack([0 * small] * (len(self._bands) + 2)), sizes
        counts = backend.asarray(counts, xp.int64)
        if self._lowest_bend == math.inf and not self.wants_largest:
            return small, self._large.totals(chunk.first, counts)[None, :], sizes
        return small, self._large.totals(chunk.first, counts, self._bands, sizes), sizes

    def total(self, chunk: Chunk, ramp: Ramp) -> Array:
        small, sums, sizes = chunk.once(self, lambda: self._drawn(chunk))
        found = known(ramp.slope_at(0.0)) * (small + sums[0, :] if ramp.far_slope else small)
        found = found if sizes is None else found * sizes
        for i, (low, _) in enumerate(() if ramp.linear else self._bands.tolist(), 1):
            found = found + slope * sums[i, :] if (slope := self._slope(ramp, low)) else found
        return found

    def largest(self, chunk: Chunk) -> Array:
        _, sums, sizes = chunk.once(self, lambda: self._drawn(chunk))
        return sums[-1, :] if sizes is None else sums[-1, :] * sizes


def _typical(factors: Sequence[Factor]) -> float:
    return math.prod(float(own.distribution.cumulant(1)) for own in factors)


def _largest(factors: Sequence[Factor], chance: float) -> float:
    each = (
        upper_quantiles(lookup_for(f.name, f.distribution), np.array([chance])) for f in factors
    )
    return math.prod(float(own[0]) for own in each) or 1.0


def _of_sums(job: Job, law: Severity, terms: int) -> Job:
    """The job whose every term is a sum of so many of these claims."""
    count = law.make_bound(FixedCount, number=float(terms))
    table = lookup_for("small claims", law.make_bound(Compound, frequency=count, severity=law))
    assert isinstance(table, CubicTable)

    def inverse(below: Array, above: Array) -> Array:
        variates = Variates(backend_of([below]))
        return variates.evaluate(table, as_keys(variates.backend.xp, below, above))

    return dataclasses.replace(job, term_inverse=inverse, build_term_table=lambda: table)
