"""A mixed Poisson of any mixing law, as a mixture of so many Poissons that it is the same.

A Poisson's square root has a deviation of one half, whatever its mean. So Gauss's rule runs over
panels of the rate that span 1 in its square root at most, in the normal score of the mixing law.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from tailsum.core import cumulants
from tailsum.core.checks import brief
from tailsum.core.levels import Level
from tailsum.core.values import NONNEGATIVE, parameter
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.distributions.numerics.complex_math import expm1, times_log1p
from tailsum.distributions.numerics.logs import log_of, log_sum
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host, is_traced

# These leave out 1e-19 of the years below them, and 1e-23 above.
_SCORES = np.arange(-18, 21) / 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: The most claims that the mixing law may give a year, in that far tail.
MOST_RATE = 1e6
_MOST_VALUES, _MOST_PANELS, _RTOL = 2**19, 2**16, 1e-12


def _at(law: Severity, scores: Array) -> Array:
    put = law.bound_to.asarray
    return law.invert(Level(put(special.ndtr(scores)), put(special.ndtr(-scores))))


def poissons(rate: Array, mixing: Severity) -> Poissons:
    """For a bound law. Which levels are used is decided on the plain numbers."""
    backend = mixing.bound_to
    size, plain = backend.constant((rate, mixing))
    if any(map(is_traced, [size, *plain.arrays()])):
        raise TypeError(
            f"a count mixed by {type(mixing).__name__} plans its work from its parameters, so it "
            "cannot be compiled; use ts.quantile, ts.tvar or ts.price under jax.jit"
        )
    if mixing.discrete:
        values, chances = mixing.atoms()
        return mixing.make_bound(Poissons, rates=rate * values, weights=chances)
    with np.errstate(all="ignore"):
        scores, weights = _rule(float(size), plain.on(host))
    rates, shares = rate * _at(mixing, scores), backend.asarray(weights / weights.sum())
    return mixing.make_bound(Poissons, rates=rates, weights=shares)


def _rule(rate: float, law: Severity) -> tuple[Array, Array]:
    low, high = rate * _at(law, _SCORES[[0, -1]])
    if not high <= MOST_RATE:
        raise ValueError(
            f"rate × mixing must stay below {MOST_RATE:g} claims a year, and can reach {high:.3g}; "
            "cap the mixing law with Truncated, or use a Gamma, InverseGaussian or Lognormal"
        )
    x = np.concatenate([np.arange(low**0.5, high**0.5) ** 2 / rate, law.kinks(), law.atoms()[0]])
    x = x[np.isfinite(x)]
    mass, below, above = law.pmf_at(x), law.cdf_at(x), law.sf_at(x)
    below, above = np.append(below, below - mass), np.append(above, above + mass)
    edges = np.where(above < below, -special.ndtri(above), special.ndtri(below))
    edges = np.union1d(_SCORES, edges[(edges > _SCORES[0]) & (edges < _SCORES[-1])])
    scores, weights = _gauss(*_refined(rate, law, edges[:-1], edges[1:]))
    return scores.ravel(), weights.ravel()


def _gauss(low: Array, high: Array) -> tuple[Array, Array]:
    half = (high - low)[:, None] / 2
    scores = low[:, None] + half * (_NODES + 1)
    return scores, half * _WEIGHTS * np.exp(-(scores**2) / 2) / math.tau**0.5


def _refined(rate: float, law: Severity, low: Array, high: Array) -> tuple[Array, Array]:
    """Halves the panels in which the rate is not smooth, as where the law's density nears zero."""

    def mean(low: Array, high: Array) -> Array:
        scores, weights = _gauss(low, high)
        rates = rate * _at(law, scores.ravel()).reshape(scores.shape)
        return np.sum(weights * rates / (1 + np.sqrt(1 + rates)), axis=1)

    whole, done = mean(low, high), []
    while low.size:
        if low.size > _MOST_PANELS:
            raise ValueError(
                f"mixing is too uneven to be integrated, got {brief(law)}; use a smoother law, or "
                "an Empirical of its values"
            )
        middle = (low + high) / 2
        left, right = np.split(mean(np.append(low, middle), np.append(middle, high)), 2)
        allowed = _RTOL * min(rate * float(law.cumulant(1)), 1) * special.ndtr(-np.abs(middle))
        rough = np.abs(left + right - whole) > allowed + max(10 * law.precision, 1e-13) * whole
        done.append([low[~rough], high[~rough]])
        low, middle, high = low[rough], middle[rough], high[rough]
        low, high = np.append(low, middle), np.append(middle, high)
        whole = np.append(left[rough], right[rough])
    low, high = np.concatenate(done, axis=1)
    return np.sort(low), np.sort(high)


class Poissons(Count):
    """It is built bound, and unchecked."""

    name_in_files: ClassVar[None] = None
    rates: Array = parameter(NONNEGATIVE, vector=True)
    weights: Array = parameter(NONNEGATIVE, vector=True)

    def _over(self, reduce: Callable[[Count, Array], Array], x: Array) -> Array:
        """The function gets a Poisson whose rates run down a first axis, and a row of x."""
        each = self.make_bound(Poisson, rate=self.rates[:, None])
        most = max(_MOST_VALUES // self.rates.shape[0], 1)
        return self.bound_to.in_pieces(functools.partial(reduce, each), x, most)

    def _mean(self, terms: Array) -> Array:
        return self.xp.sum(self.weights[:, None] * terms, axis=0)

    def _log_mean(self, logs: Array) -> Array:
        return log_sum(self.xp, log_of(self.xp, self.weights)[:, None] + logs)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        return self._over(lambda each, k: self._mean(each.tail_chance(k, upper)), k)

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        return self._over(lambda each, k: self._mean(each.mean_in_tail(k, upper)), k)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._over(lambda each, x: self._log_mean(each.log_chance(x, upper)), x)

    def log_mass(self, k: Array) -> Array:
        return self._over(lambda each, k: self._log_mean(each.log_mass(k)), k)

    def _log_mgf(self, weights: Array, change: Array) -> Array:
        xp, log_weights = self.xp, log_of(self.xp, weights)[:, None]

        def piece(_: Count, part: Array) -> Array:
            logs = self.rates[:, None] * part
            top = xp.max(xp.real(logs) + log_weights, axis=0)
            total = xp.sum(xp.exp(logs + log_weights - top), axis=0)
            whole = top + xp.log(xp.where(total == 0, 1e-300, total))
            near = (xp.abs(xp.real(whole)) < 0.5) & (xp.max(xp.real(logs), axis=0) < 700)

            def small() -> Array:
                terms = weights[:, None] * expm1(xp, xp.where(near, logs, 0.0))
                return times_log1p(xp, 1.0, xp.sum(terms, axis=0))

            return self.bound_to.select(near, small, lambda: whole)

        return self._over(piece, change)

    def log_pgf(self, change: Array) -> Array:
        return self._log_mgf(self.weights, change)

    def log_slope(self, change: Array) -> Array:
        mean = self.cumulant(1)
        return self.xp.log(mean) + self._log_mgf(self.weights * self.rates / mean, change)

    def cumulant(self, order: int) -> Array:
        return cumulants.of_stacked(self.xp, self.weights, [self.rates] * order)

    def support(self) -> tuple[Array, Array]:
        return self.bound_to.asarray(0.0), self.bound_to.asarray(math.inf)

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(rates=self.rates * share)
