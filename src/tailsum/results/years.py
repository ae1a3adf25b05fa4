"""A sample of simulated years."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from tailsum._checks import move
from tailsum.distributions.base import Distribution
from tailsum.distributions.counts import Binomial
from tailsum.distributions.empirical import Empirical
from tailsum.distributions.levels import Level
from tailsum.distributions.values import Value, part, static
from tailsum.models.compound import Model
from tailsum.models.reinsured import Side
from tailsum_backends import Array, host, pytrees

_CONFIDENCE = 0.99
_SCORE = float(special.ndtri((1 + _CONFIDENCE) / 2))


class Years(Distribution):
    """Simulated years, from `simulate`. Its methods are those of the sample's own distribution,
    except that a moment which the model lacks is `inf`.

    Attributes
    ----------
    values
        Each year's total, in the order drawn, as an array of the backend.
    model, seed
        What replays these years.
    backend, device, kernel
        Where they were drawn, and whether by the "fused" or the "portable" sampler.
    """

    _on_whole_line: ClassVar[bool] = True
    values: Array
    model: Model | Side = part(Value)
    seed: int = static()
    backend: str = static()
    device: str = static()
    kernel: str = static()
    _replay_counts: Callable[[], Array] = static()

    @property
    def counts(self) -> Array:
        """Each year's number of claims. They are drawn again at each use, not stored."""
        return self._replay_counts()

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __repr__(self) -> str:
        return (
            f"<{len(self):,} years of {self.model!r}, seed {self.seed}, "
            f"{self.kernel} kernel, {self.backend} on {self.device}>"
        )

    @property
    def _sample(self) -> Empirical:
        fields = {"values": self.values, "weights": None, "_bound_to": self._backend}
        sample: Empirical = self.__dict__.setdefault("_kept", pytrees.rebuild(Empirical, fields))
        return sample

    def _unless_infinite(self, order: int, value: Array) -> Array:
        return self._xp.where(self.model._has_moment(order), value, math.inf)

    def _cumulant(self, order: int) -> Array:
        return self._unless_infinite(order, self._sample._cumulant(order))

    def _log_mgf(self, t: Array) -> Array:
        return self._xp.where(self.model._log_mgf(t) < math.inf, self._sample._log_mgf(t), math.inf)

    def _cdf(self, x: Array) -> Array:
        return self._sample._cdf(x)

    def _sf(self, x: Array) -> Array:
        return self._sample._sf(x)

    def _pmf(self, x: Array) -> Array:
        return self._sample._pmf(x)

    def _quantile(self, p: Array) -> Array:
        return self._sample._quantile(p)

    def _invert(self, level: Level) -> Array:
        return self._sample._invert(level)

    def _support(self) -> tuple[Array, Array]:
        return self._sample._support()

    def _limited_mean(self, x: Array) -> Array:
        return self._sample._limited_mean(x)

    def _stop_loss(self, x: Array) -> Array:
        return self._unless_infinite(1, self._sample._stop_loss(x))

    def _tvar(self, p: Array) -> Array:
        return self._unless_infinite(1, super()._tvar(p))

    def _quantile_error(self, p: Array) -> Array:
        """The farther end of the interval between order statistics, which needs no density."""
        backend, xp, size = self._backend, self._xp, len(self)
        # The number of years below the true quantile is binomial.
        below, miss = move(p, host), (1 - _CONFIDENCE) / 2
        low, high = (np.asarray(Binomial(size, x).quantile(miss)) for x in (below, 1 - below))
        ranks = low, size + 1 - high
        ends = []
        for rank, limit in zip(ranks, self.model._support(), strict=True):
            index = backend.asarray(np.clip(rank - 1, 0, size - 1), xp.int64)
            seen = backend.asarray((rank >= 1) & (rank <= size), xp.bool)
            ends.append(xp.where(seen, backend.take(self._sample._sorted()[0], index), limit))
        value = self._quantile(p)
        return xp.maximum(value - ends[0], ends[1] - value)

    def _tvar_error(self, p: Array) -> Array:
        """A normal interval for the mean excess, widened for skew and for the tail not yet seen."""
        backend, xp, size = self._backend, self._xp, len(self)
        ordered, quantile = self._sample._sorted()[0], self._quantile(p)
        spreads = []
        for start in move(quantile, host).flat:
            top = size - int(self._sample._rank(backend.asarray(start)))
            excess = xp.clip(
                ordered[max(size - 2 ** top.bit_length(), 0) :] - float(start), min=0.0
            )
            unit = float(excess[-1]) or 1.0
            first, second, third = (float(xp.sum((excess / unit) ** k)) / size for k in (1, 2, 3))
            variance = max(second - first**2, 1e-300)
            skew = abs(third - 3 * first * second + 2 * first**3) / variance
            # The second term is Cornish and Fisher's, for a studentized mean.
            spread = _SCORE * math.sqrt(variance / size) + skew * (2 * _SCORE**2 + 1) / (6 * size)
            spreads.append(unit * spread)
        spread = backend.asarray(np.reshape(spreads, p.shape))
        typical = self._quantile(backend.asarray(0.5))
        rate, severity = self.model._pooled()
        unseen = severity._stop_loss(xp.maximum(ordered[-1] - typical, typical))
        # A bounded amount may reach its top in a year of a kind that was not seen at all.
        room = self.model._support()[1] - ordered[-1]
        missed = xp.where(room < math.inf, room, 0.0) * (-math.log(1 - _CONFIDENCE) / size)
        error = (spread + rate * unseen + xp.where(spread < 1e-100, missed, 0.0)) / (1 - p)
        # With too few years to bound the quantile, nothing bounds the mean beyond it.
        thin = backend.asarray(move(p, host) ** size > (1 - _CONFIDENCE) / 2, xp.bool)
        error = xp.where(thin, self._quantile_error(p), error)
        return xp.where(self.model._has_moment(1) & (rate > 0), error, 0.0)
