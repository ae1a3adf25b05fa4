"""Tail probabilities and quantiles from years that each leave their largest claim open."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tailsum.core.checks import as_levels, as_numbers, move, require, warn_accuracy
from tailsum.models.compound import Compound
from tailsum.results.estimate import Estimate
from tailsum.results.years import MISS, error_of_mean
from tailsum_backends import Array, Backend, host

#: Strata of the chance that a year's other claims hold a larger one than they do.
STRATA = np.concatenate([[0], 2.0 ** np.arange(-52, -6), np.linspace(1 / 64, 1, 54)])
_NARROW = 47
_WIDTHS = np.diff(STRATA)
# Years beyond those seen lie this many mean excesses farther out.
_TOP = 10
_STEPS = np.arange(1.0, 65)[:, None]
# A total within rounding error of an amount does not exceed it.
_NEAR = 1e-12
_LEAST_ERROR = 1e-9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FarTail:
    """What `simulate_tail` gives. Its `model`, `years` and `seed` replay it."""

    model: Compound
    years: int
    seed: int
    #: Where it is held, and where it was drawn.
    _backend: Backend
    _worker: Backend
    #: A column for each stratum: the other claims' total, and the chance of topping them all.
    _others: Array
    _room: Array

    def __repr__(self) -> str:
        return (
            f"<far tail of {self.model!r}, {self.years:,} years, seed {self.seed}, {self._worker}>"
        )

    def sf(self, x: Any) -> Estimate:
        """P(S > x), with its error."""
        x = move(as_numbers("x", x), host)
        require(host, ~np.isnan(x), x, "x must be a number")
        return self._estimate(self._chance, x)

    def quantile(self, p: Any) -> Estimate:
        """The amount at which `sf` falls to 1 − p, with its error."""
        levels = as_levels(host, "p", p)
        require(host, (levels > 0) & (levels < 1), levels, "p must be above 0 and below 1")
        return self._estimate(self._quantile, 1 - levels)

    def _estimate(self, find: Callable[[float], tuple[float, float]], at: Array) -> Estimate:
        with self._backend.active(), np.errstate(all="ignore"):
            value, error = np.reshape(np.transpose(list(map(find, at.flat))), (2, *at.shape))
        if np.isinf(error).any():
            warn_accuracy(
                "too few years count, as no one claim makes a total this large; simulate more, or "
                "use ts.quantile or ts.fft on the model"
            )
        backend = self._backend
        found = (backend.deliver(backend.asarray(figure)) for figure in (value, error))
        return Estimate(next(found), next(found), "conditional simulation", self._worker.name)

    def _exceeding(self, x: float, others: Array, room: Array) -> Array:
        """The chance that one more claim is the largest and takes the year past x."""
        xp, severity = self._backend.xp, self.model.severity.on(self._backend)
        gap = x * (1 + _NEAR) - others
        return xp.minimum(room, xp.where(gap < 0, 1.0, severity.sf_at(xp.clip(gap, min=0.0))))

    def _chance(self, x: float) -> tuple[float, float]:
        backend, xp, model = self._backend, self._backend.xp, self.model.on(host)
        if x < 0 or x >= model.support()[1]:
            return float(x < 0), 0.0
        size, each = self._others.shape[0], self._exceeding(x, self._others, self._room)
        means = xp.mean(each, axis=0)
        shares = (each - means) * backend.asarray(_WIDTHS)
        unit = float(xp.max(xp.abs(shares))) or 1.0
        shares = shares / unit
        square = shares * shares
        moments = 0.0, float(xp.sum(square)) / (size - 1), float(xp.sum(square * shares)) / size
        value = backend.to_numpy(means) @ _WIDTHS
        error = unit * error_of_mean(np.array(moments), size) + self._unseen(x)
        error += max(_LEAST_ERROR, model.precision) * value
        rate = float(model.frequency.cumulant(1))
        # A figure that rests on a handful of years says nothing of its own error.
        return min(rate * value, 1.0), rate * error if error <= value / 2 else math.inf

    @functools.cached_property
    def _beyond(self) -> tuple[Array, Array, Array]:
        """For each narrow stratum, and the wide ones together: the largest total and amounts past
        it, the room in such years, and the weight of one year.
        """
        others, room = map(self._backend.to_numpy, (self._others, self._room))
        claim, found = self.model.severity.on(host).isf_at(np.asarray(0.01)), []
        for own in [*range(_NARROW), slice(_NARROW, None)]:
            totals = others[:, own].ravel()
            top = np.argpartition(totals, -_TOP - 1)[-_TOP - 1 :]
            excess, weight = totals[top] - totals[top[0]], np.mean(_WIDTHS[own]) / len(others)
            typical = np.average(room[:, own].ravel()[top], weights=excess + 1e-300)
            # Tied totals show no pace, and then one more claim sets it.
            pace = excess.sum() / _TOP or claim * totals.any()
            found.append([totals[top].max(), pace, typical, weight])
        largest, pace, room, weights = np.transpose(found)
        amounts = np.vstack([largest, largest + pace * _STEPS])
        return self._backend.asarray(amounts), self._backend.asarray(room), weights

    def _unseen(self, x: float) -> float:
        """What years with larger totals than any drawn could add, if those thin out exponentially.

        Without this, a tail that many claims make together would look small and certain.
        """
        amounts, room, weights = self._beyond
        each = self._backend.to_numpy(self._exceeding(x, amounts, room))
        gains = np.sum(np.diff(each, axis=0) * np.exp(1 - _STEPS), axis=0)
        return float(-math.log(MISS) * np.linalg.norm(gains * weights))

    def _quantile(self, s: float) -> tuple[float, float]:
        model, chance = self.model.on(host), functools.cache(self._chance)
        if model.zero_and_positive()[1] <= s:
            return 0.0, 0.0
        rate, severity = model.pooled()
        start = severity.isf_at(np.minimum(s / rate, severity.sf_at(0 * rate) / 2))
        value = _crossing(lambda x: chance(x)[0] - s, float(start), 1.0)
        if (reach := max(chance(value)[1] / s, _LEAST_ERROR)) == math.inf:
            return value, math.inf
        low = _crossing(lambda x: max(chance(x)[0] - chance(x)[1], 0) - s, value, reach)
        high = _crossing(lambda x: min(sum(chance(x)), 1) - s, value, reach)
        return value, max(value - low, high - value) + _LEAST_ERROR * value


def _crossing(excess: Callable[[float], float], start: float, reach: float) -> float:
    """Where a falling function reaches zero, looking out from `start` by growing factors."""
    from scipy.optimize import brentq

    above, near = excess(start) > 0, start
    while 0 < (far := float(near * np.float64(1 + reach) ** (1 if above else -1))) < math.inf:
        if (excess(far) > 0) != above:
            # Along a flat stretch at zero, the least amount counts.
            root = brentq(
                lambda x: excess(x) or -1e-300, near, far, xtol=1e-300, rtol=1e-10, maxiter=500
            )
            return float(root)
        near, reach = far, 2 * reach
    return far
