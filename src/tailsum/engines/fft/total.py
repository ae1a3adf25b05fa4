"""A model as the FFT plans with it: independent parts, each a count and its claims, on the host."""

from __future__ import annotations

import numpy as np

from tailsum.distributions.count import Count
from tailsum.engines.fft.claims import Claims
from tailsum.models.compound import Model
from tailsum_backends import Array, Backend


class Total:
    def __init__(self, model: Model, backend: Backend) -> None:
        compounds = [c for c in model._compounds() if c._zero_and_positive()[1] > 0]
        self.backend, self.counts = backend, [compound.frequency for compound in compounds]
        self.claims = [Claims(compound.severity, backend) for compound in compounds]
        #: Above zero, the model's survival function is this one's times the factor.
        self.factor = 1.0
        if len(compounds) == 1:
            factor, self.counts[0] = self.counts[0]._unmodified()
            self.factor = float(factor)
        self.rate = float(sum(count._cumulant(1) for count in self.counts))
        #: The law of a claim picked at random.
        self.pooled = self.claims[0] if len(compounds) == 1 else Claims(model._pooled()[1], backend)
        self.no_claim = [-claims.positive for claims in self.claims]
        #: What each severity is multiplied by, in the years with one positive claim.
        self.singles = self.slopes(self.no_claim)

    def log_pgf(self, changes: Array) -> Array:
        """The sum of each count's `_log_pgf` at its own change."""
        return sum(n._log_pgf(np.asarray(c)) for n, c in zip(self.counts, changes, strict=True))

    def slopes(self, changes: Array) -> Array:
        return np.exp(log_slopes(self.counts, list(map(np.asarray, changes))))


def log_slopes(counts: list[Count], changes: list[Array]) -> list[Array]:
    """The log of the joint generating function's derivative in each change."""
    logs = [n._log_pgf(c) if len(counts) > 1 else 0.0 for n, c in zip(counts, changes, strict=True)]
    return [n._log_slope(changes[i]) + sum(logs[:i] + logs[i + 1 :]) for i, n in enumerate(counts)]
