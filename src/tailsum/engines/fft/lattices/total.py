"""A model as the FFT plans with it: independent parts, each a count and its claims, on the host.

If part i has a count with the generating function Gᵢ and claims Xᵢ, the total S has

    log E[z^S] = Σ log Gᵢ(1 + cᵢ),  where cᵢ = E[z^Xᵢ] − 1.

The code calls cᵢ a change, and never adds the 1, so that a small change keeps its digits.
"""

from __future__ import annotations

import copy
import functools
import itertools
from typing import Any

import numpy as np

from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.engines.fft.lattices.bundle import bundled
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.models.compound import Compound, Model, pooled
from tailsum_backends import Array, Backend, host

#: A long-tailed count's generating function leaves out the years that are rarer than this.
CUT_CHANCE = 1e-23


class Total:
    def __init__(self, model: Model, backend: Backend, rtol: float | None) -> None:
        """With an `rtol`, Poisson parts are merged, and large mixtures are interpolated to well
        within it. With None the parts are the model's own, as derivatives need.
        """
        compounds = list(model.compounds())
        if len(compounds) > 1:
            compounds = [c for c in compounds if _has_claims(c)]
        if rtol is not None:
            compounds = _merged(compounds)
        bundles: list[Any] = []
        if rtol is not None and backend is host and all(map(_allows_bundles, compounds)):
            compounds, bundles = bundled(compounds, rtol)
        parts = [
            (c.frequency.planned(), LatticeClaims(c.severity, backend, rtol)) for c in compounds
        ] + bundles
        self.backend, self.counts = backend, [count for count, _ in parts]
        self.claims = [claims for _, claims in parts]
        #: Above zero, the model's survival function is this one's times the factor.
        self.factor = 1.0
        if len(compounds) == 1 and not bundles:
            factor, self.counts[0] = self.counts[0].unmodified()
            self.factor = float(factor)
        self.rate = float(sum(count.cumulant(1) for count in self.counts))
        #: The law of a claim picked at random.
        self.pooled = self.claims[0]
        if len(parts) > 1:
            mixture = pooled([(n.cumulant(1), part.severity) for n, part in parts])[1]
            self.pooled = LatticeClaims(mixture, backend, None)
        #: The relative error of the claims' stand-ins.
        self.blur = max(part.blur for part in self.claims)
        self.no_claim = [-claims.positive for claims in self.claims]
        #: What each severity is multiplied by, in the years with one positive claim.
        self.singles = self.slopes(self.no_claim)
        #: The chance of a year with a loss, before the factor.
        self.positive = -float(np.expm1(self.log_pgf(self.no_claim)))
        #: Whether this is a second attempt, which takes wider windows and finer lattices.
        self.wary = False
        #: Whether even a careful curve may do without exact steps that would take long.
        self.thrifty = False
        #: What `fine_structure` has found, which all windows share.
        self.ripples: dict[tuple[float, int], tuple[Array, Array, Array]] = {}

    def again(self) -> Total:
        other = copy.copy(self)
        other.wary = True
        return other

    def with_thrift(self) -> Total:
        other = copy.copy(self)
        other.thrifty = True
        return other

    @functools.cached_property
    def cut_off(self) -> list[float]:
        """Where each long-tailed count's generating function stops being its own, or else 0."""
        return [
            float(n.isf_at(np.asarray(CUT_CHANCE))) if n.long_tailed else 0.0 for n in self.counts
        ]

    @functools.cached_property
    def mean(self) -> float:
        """From the families' own formulas, before the factor."""
        parts = zip(self.counts, self.claims, strict=True)
        return float(sum(n.cumulant(1) * part.source.cumulant(1) for n, part in parts))

    def log_pgf(self, changes: Array) -> Array:
        """The sum of each count's `log_pgf` at its own change."""
        return sum(n.log_pgf(np.asarray(c)) for n, c in zip(self.counts, changes, strict=True))

    def slopes(self, changes: Array) -> Array:
        return np.exp(log_slopes(self.counts, list(map(np.asarray, changes))))


def _has_claims(compound: Compound) -> bool:
    return bool(compound.frequency.cumulant(1) > 0 and compound.severity.sf_at(np.asarray(0.0)) > 0)


def _allows_bundles(compound: Compound) -> bool:
    """Exact steps, and the cut of a long tail, need every count on its own."""
    return not (compound.frequency.long_tailed or compound.severity.atoms()[0].size)


def on_average(count: Any, figures: Array) -> Array:
    """A part's figures along a lattice. For a bundle, those of a claim picked at random."""
    return figures if figures.ndim == 1 else figures @ count.shares


def _merged(compounds: list[Compound]) -> list[Compound]:
    """Compound Poissons add up to one, whose claims are a mixture of theirs."""
    poissons = [c for c in compounds if type(c.frequency) is Poisson]
    if len(poissons) < 2:
        return compounds
    rate, severity = pooled([(c.frequency.cumulant(1), c.severity) for c in poissons])
    count = poissons[0].frequency.with_fields(rate=np.asarray(rate))
    one = poissons[0].with_fields(frequency=count, severity=severity)
    return [one, *(c for c in compounds if type(c.frequency) is not Poisson)]


def log_slopes(counts: list[Count], changes: list[Array]) -> list[Array]:
    """The log of the joint generating function's derivative in each change."""
    logs = [n.log_pgf(c) if len(counts) > 1 else 0.0 for n, c in zip(counts, changes, strict=True)]
    before, after = (list(itertools.accumulate(x, initial=0.0)) for x in (logs, logs[::-1]))
    return [n.log_slope(changes[i]) + before[i] + after[-i - 2] for i, n in enumerate(counts)]
