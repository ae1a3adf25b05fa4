"""Many parts of a sum as one part, whose arrays have a last axis over its members.

Poisson parts merge exactly. Others each need a transform of their own, but if their counts are of
one family and their claims are smooth, one array operation serves them all. Whatever is linear in
the claims, such as the mean, still comes from their mixture.
"""

from __future__ import annotations

import numpy as np

from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial, Geometric, NegativeBinomial
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.mixtures.groups import stacked
from tailsum.distributions.numerics.logs import log_sum
from tailsum.engines.fft.lattices.claims import (
    NODES,
    WEIGHTS,
    LatticeClaims,
    Tails,
    laplace_edges,
    smooth_tails,
)
from tailsum.models.compound import Compound, pooled
from tailsum_backends import Array, Backend, host

# Fewer parts than this are as quick one by one.
_FEWEST = 12
# All members share one quadrature, which suits claims whose quartiles are in at least this ratio.
_LEAST_SPREAD = 1.5
# It is good for tolerances down to this.
_FINEST = 1e-8


class Counts:
    """As much of a count as the FFT asks for. A change with two axes has one for each member."""

    bound_to, xp, long_tailed = host, np, False

    def __init__(self, each: Count) -> None:
        self._each = each
        #: Each member's share of the claims.
        self.shares = each.cumulant(1) / self.cumulant(1)

    def on(self, _: Backend) -> Counts:
        return self

    def cumulant(self, order: int) -> Array:
        return self._each.cumulant(order).sum()

    def support(self) -> tuple[Array, Array]:
        return tuple(np.sum(end + 0 * self._each.cumulant(1)) for end in self._each.support())

    def isf_at(self, s: Array) -> Array:
        """For each member, an amount that none exceeds but with this chance in all."""
        return self._each.isf_at(s / self.shares.size)

    def log_pgf(self, change: Array) -> Array:
        return self._each.log_pgf(_for_each(change)).sum(axis=-1)

    def log_slope(self, change: Array) -> Array:
        logs = self._each.log_pgf(change := _for_each(change))
        own = np.moveaxis(self._each.log_slope(change) - logs, -1, 0)
        return logs.sum(axis=-1) + log_sum(np, own)


def _for_each(change: Array) -> Array:
    return change if change.ndim == 2 else change[..., None]


class Claims(LatticeClaims):
    def __init__(self, mixture: Mixture, rtol: float) -> None:
        super().__init__(mixture, host, rtol)
        self._mixture = mixture

    def layers(self, edges: Array) -> tuple[Array, Array]:
        edges = np.unique(edges)
        return edges, self._mixture.by_component(lambda law, x: law.layer_means(x), edges)

    def on_lattice(self, step: float, cells: int, atoms: Tails) -> Tails:
        values = smooth_tails(host, cells, lambda x: self._sf(step * x))
        return Tails(values, 0.0, float(self.severity.stop_loss_at(np.asarray(step * cells))))

    def _sf(self, x: Array) -> Array:
        return self._mixture.by_component(lambda law, x: law.sf_at(x), x[..., 0])

    def drift(self, tails: Tails, step: float) -> float:
        end = np.array([step * (len(tails.values) - 2)])
        (exact,) = self._mixture.by_component(lambda law, x: law.limited_mean_at(x), end)
        return float(np.abs(step * tails.values.sum(axis=0) - exact) @ self._mixture.weights)

    def laplace_changes(self, rates: Array) -> Array:
        edges = laplace_edges(rates, 0.25)
        x = (edges[:-1] + np.diff(edges) * (NODES[:, None] + 1) / 2).ravel()
        weights = (np.diff(edges) * WEIGHTS[:, None] / 2).ravel()
        return -(rates[:, None] * np.exp(-rates[:, None] * x) * weights) @ self._sf(x[:, None])


def bundled(
    compounds: list[Compound], rtol: float
) -> tuple[list[Compound], list[tuple[Counts, Claims]]]:
    """The parts that stay as they are, and bundles of the rest."""
    bundles = []
    for family in (NegativeBinomial, Binomial, Geometric):
        own = [c for c in compounds if type(c.frequency) is family and c.severity.stacks]
        own = [c for c in own if family is not Binomial or c.frequency.support()[0] == 0]
        if len(own) < _FEWEST or rtol < _FINEST:
            continue
        mixture = _mixture(own)
        high, low = mixture.by_component(lambda law, s: law.isf_at(s), np.array([0.25, 0.75]))
        own = [
            c
            for c, suits in zip(own, mixture.endless() & (high > _LEAST_SPREAD * low), strict=True)
            if suits
        ]
        if len(own) >= _FEWEST:
            bundles.append(
                (Counts(stacked([c.frequency for c in own])), Claims(_mixture(own), rtol))
            )
            taken = set(map(id, own))
            compounds = [c for c in compounds if id(c) not in taken]
    return compounds, bundles


def _mixture(compounds: list[Compound]) -> Mixture:
    mixture = pooled([(c.frequency.cumulant(1), c.severity) for c in compounds])[1]
    assert isinstance(mixture, Mixture)
    return mixture
