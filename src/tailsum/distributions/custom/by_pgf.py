"""A count from nothing but the logarithm L of its generating function.

The slope is a complex step (Squire and Trapp, SIAM Review 40, 1998). Factorial cumulants are the
Taylor coefficients of L, by Cauchy's integral. Masses are that integral too, as an FFT on circles
|z| = exp(t), each mass from the circle with the least Chernoff bound exp(K(t) − tk), where K(t) is
L(exp(t) − 1). So small masses keep their digits (Bornemann, Found. Comput. Math. 11, 2011).
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tailsum.core.public import base_for_users
from tailsum.core.values import PROBABILITY, parameter, part, remembered
from tailsum.distributions.count import Count
from tailsum.distributions.custom.declaring import (
    check_declarations,
    guard_method,
    without_derivatives,
)
from tailsum.distributions.custom.vetting import vet_generating
from tailsum.distributions.numerics.complex_math import expm1_of, is_complex, joined
from tailsum.distributions.numerics.logs import log_of
from tailsum_backends import Array, host
from tailsum_backends.primitives import sums_from

_HOOKS = dict.fromkeys(("pgf", "pmf", "sf", "cdf"), "log_pgf(self, change)") | {
    "mean": "cumulant(self, order)",
    "thinned": "with_share_kept(self, share)",
    "scaled": "with_volume(self, volume)",
}
# What the tests find of masses and cumulants, with a digit to spare.
_PRECISION = 1e-10
# A complex step has no difference in it, so it can be far below any scale.
_COMPLEX_STEP = 1e-40
# Cauchy's integral tries these radii, with this many points. Half of the terms measure its error.
_RADII, _TURN = 2.0 ** -np.arange(1, 41), 64
_EPSILON = 2.0**-52
# Stirling's numbers of the second kind, which turn factorial cumulants into cumulants.
_STIRLING = (1,), (1, 1), (1, 3, 1), (1, 7, 6, 1)
# Tilts t, 4% apart. Further below zero, 1 + change would lose the digits of z.
_TILTS, _LEAST_TILT = np.geomspace(1e-9, 64, 600), -8.0
# Masses are listed until a tail is below 1e-50. What wraps round a circle is below 1e-17.
_LOG_DEPTH, _LOG_WRAPPED = -115.0, -40.0
# Circles lie two standard deviations apart, so a mass between two loses less than a digit.
_SCORES = np.arange(-16, 17, 2)
# A circle has this many points for each listed count, and this many at most.
_POINTS_EACH, _MOST_POINTS = 3, 2**23
# An FFT's own rounding is less than this many last bits of its largest result.
_NOISE = 64
# A tilted chance this far below zero is not rounding.
_NEGATIVE = -1e-9


class _Plan(NamedTuple):
    """The counts from `first` on, as (tilt, K(tilt), counts) for circles of `size` points."""

    first: int
    size: int
    circles: list[tuple[float, float, Array]]


@base_for_users(Count)
class ByGeneratingFunction(Count):
    """The base that a user's subclass of `Count` gets. Its tail must be geometric or lighter."""

    name_in_files: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_declarations(cls, ByGeneratingFunction, _HOOKS)
        guard_method(cls, "log_pgf", ByGeneratingFunction._guarded_log_pgf)

    def __post_init__(self) -> None:
        super().__post_init__()
        law = without_derivatives(self.bound())
        if law.bound_to is host and not law.batched:
            with np.errstate(all="ignore"):
                vet_generating(repr(self), law._written_log_pgf)
                if not law._largest_change()[0] > 0:
                    raise ValueError(
                        f"log_pgf of {self!r} must be finite a little above change = 0; for a "
                        "tail that is heavier than geometric, list its masses in ts.TabulatedCount"
                    )
                # Listing the masses of a wide count can wait until they are needed.
                if law.cumulant(2) < _MOST_POINTS**0.5:
                    law._masses()

    @property
    def precision(self) -> float:
        return _PRECISION

    def _written_log_pgf(self, change: Array) -> Array:
        method = type(self).log_pgf
        return getattr(method, "__wrapped__", method)(self, change)

    def _column(self, values: Array) -> Array:
        batch = max((value.ndim for _, value in self.scalars()), default=0)
        return self.bound_to.asarray(np.reshape(values, values.shape + (1,) * batch))

    @remembered
    def _largest_change(self) -> tuple[Array]:
        """Where the series ends. Past a pole, a formula may give numbers that mean nothing."""
        law = without_derivatives(self)
        xp, changes = law.xp, law._column(np.expm1(_TILTS))

        def sound_until(changes: Array) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                logs = law._written_log_pgf(changes)
            rising = xp.concat([logs[:1, ...] >= 0, logs[1:, ...] >= logs[:-1, ...]])
            bad = xp.min(xp.where(rising & (logs < math.inf), math.inf, changes), axis=0)
            return xp.max(xp.where(changes < bad, changes, 0.0), axis=0), bad

        good, bad = sound_until(changes)
        ends = bad < math.inf
        # The pole may lie in the step before the first number that is wrong, or in the one after.
        start = good * (_TILTS[0] / _TILTS[1])
        finer = start + law._column(np.linspace(0, 1, _TILTS.size)) * xp.where(ends, bad - start, 0)
        return (self.bound_to.asarray(xp.where(ends, sound_until(finer)[0], math.inf)),)

    def _guarded_log_pgf(self, written: Any, change: Array) -> Array:
        xp = self.xp
        change = (
            xp.asarray(change, device=self.bound_to.device) if type(change) is float else change
        )
        if is_complex(xp, change) or self.bound_to.certainly(change <= 0):
            return written(self, change)
        past = change > self._largest_change()[0]
        return xp.where(past, math.inf, written(self, xp.where(past, 0.0, change)))

    def _stepped(self, change: Array) -> Array:
        return self.log_pgf(joined(self.xp, change, self.xp.zeros_like(change) + _COMPLEX_STEP))

    def log_slope(self, change: Array) -> Array:
        xp, past = self.xp, change > self._largest_change()[0]
        log = self._stepped(xp.where(past, 0.0, change))
        value = xp.real(log) + log_of(xp, xp.sin(xp.imag(log)) / _COMPLEX_STEP)
        return xp.where(past, math.inf, value)

    def _taylor(self, radius: Array) -> Array:
        """The terms of L's series on circles round 0, along a new first axis."""
        xp, angles = self.xp, np.arange(_TURN // 2 + 1) * (-math.tau / _TURN)
        angles = self.bound_to.asarray(angles.reshape((-1,) + (1,) * radius.ndim))
        points = joined(xp, radius * xp.cos(angles), radius * xp.sin(angles))
        # The terms are real, so half of each circle gives them.
        return xp.fft.irfft(self.log_pgf(points), n=_TURN, axis=0)

    def _best_radius(self, order: int) -> Array:
        xp, radii = self.xp, self._column(_RADII)
        with np.errstate(all="ignore"):
            terms = xp.abs(self._taylor(radii))
            error = xp.max(terms[_TURN // 2 :, ...], axis=0) + _EPSILON * xp.max(terms, axis=0)
            usable = xp.isfinite(error) & (radii < self._largest_change()[0])
            error = xp.where(usable, error / radii**order, math.inf)
        return xp.max(xp.where(error == xp.min(error, axis=0), radii, 0.0), axis=0)

    @remembered
    def _factorial_cumulants(self) -> tuple[Array, ...]:
        backend = self.bound_to
        radius = backend.asarray(without_derivatives(self)._best_radius(len(_STIRLING)))
        terms = self._taylor(radius)
        return tuple(math.factorial(j) * terms[j, ...] / radius**j for j in (2, 3, 4))

    def cumulant(self, order: int) -> Array:
        mean = self.xp.imag(self._stepped(self.bound_to.asarray(0.0))) / _COMPLEX_STEP
        if order == 1:
            return mean
        higher = zip(_STIRLING[order - 1][1:], self._factorial_cumulants(), strict=False)
        return mean + sum(weight * value for weight, value in higher)

    def with_share_kept(self, share: Array) -> Count:
        return self.make_bound(ThinnedCount, count=self, share=share)

    def _plan(self) -> _Plan:
        """Which circle gives which masses. It is made on the host."""
        t = np.concatenate([-_TILTS[_TILTS < -_LEAST_TILT][::-1], [0.0], _TILTS])
        logs = self.log_pgf(np.expm1(t))
        t, logs = t[np.isfinite(logs)], logs[np.isfinite(logs)]
        bounds = (logs - _LOG_DEPTH) / t
        first, last = int(max(bounds[t < 0].max(), 0)), int(bounds[t > 0].min()) + 1
        size = 2 ** math.ceil(math.log2(max(_POINTS_EACH * (last - first), _TURN)))
        if size > _MOST_POINTS:
            raise ValueError(
                f"{self!r} spreads over {last - first:,} counts, too many to list from log_pgf; "
                "write log_mass, tail_chance and mean_in_tail too"
            )
        further = logs - logs[:, None] - (t - t[:, None]) * (first + size)
        fits = np.where(t > t[:, None], further, 0.0).min(axis=1) < _LOG_WRAPPED
        t, logs = t[fits], logs[fits]
        means = np.imag(self._stepped(np.expm1(t))) / _COMPLEX_STEP * np.exp(t)
        scores = np.sign(t) * np.sqrt(2 * np.abs(t * means - logs))
        chosen = np.unique(np.nanargmin(np.abs(scores - _SCORES[:, None]), axis=1))
        t, logs, k = t[chosen], logs[chosen], np.arange(first, last + 1)
        # Neighboring bounds cross at the slope of K between their tilts.
        runs = np.split(k, np.searchsorted(k, np.maximum.accumulate(np.diff(logs) / np.diff(t))))
        circles = zip(t.tolist(), logs.tolist(), runs, strict=True)
        return _Plan(first, size, [circle for circle in circles if circle[2].size])

    @remembered
    def _masses(self) -> tuple[Array, Array]:
        """The counts that have any chance to speak of, and their masses."""
        backend, xp, plain = self.bound_to, self.xp, without_derivatives(self)
        self.require_single(f"listing the masses of {type(self).__name__}")
        if plain.bound_to is not host:
            raise TypeError(
                f"the masses of {type(self).__name__} need parameters whose values are known; use "
                "jax.grad without jax.jit, or write log_mass, tail_chance and mean_in_tail"
            )
        with np.errstate(all="ignore"):
            first, size, circles = plain._plan()
        angles, found = backend.arange(0, size // 2 + 1) * (-math.tau / size), []
        for tilt, log, k in circles:
            with np.errstate(all="ignore"):
                logs = self.log_pgf(expm1_of(xp, backend.asarray(tilt), angles))
                tilted = xp.fft.irfft(xp.exp(logs - log), n=size)
            if backend.certainly(~xp.all(backend.constant(tilted) > _NEGATIVE)):
                raise ValueError(
                    f"log_pgf of {plain!r} is no generating function, as it gives masses that are "
                    "negative or NaN; check the formula, which must hold for complex changes too"
                )
            # Rounding grows with the logarithm, and as z shrinks. It must not pass for a mass.
            noise = _EPSILON * (_NOISE + abs(log) + math.exp(-tilt)) * xp.max(tilted)
            own = xp.take(tilted, backend.asarray(k % size, xp.int64))
            found.append(xp.where(own > noise, own, 0.0) * backend.asarray(np.exp(log - tilt * k)))
        masses = xp.concat(found)
        return backend.arange(first, first + masses.shape[0]), masses / xp.sum(masses)

    def _listed(self, table: Array, k: Array) -> Array:
        """The entry for k, in a table that starts one count before the list."""
        xp, first = self.xp, self._masses()[0][0]
        index = xp.clip(self.bound_to.constant(k) - first + 1, 0.0, table.shape[0] - 1.0)
        return self.bound_to.take(table, xp.astype(index, xp.int64))

    def _summed(self, terms: Array, k: Array, upper: bool) -> Array:
        xp = self.xp
        sums = sums_from(xp, terms) if upper else xp.cumulative_sum(terms, include_initial=True)
        return self._listed(sums, k)

    def log_mass(self, k: Array) -> Array:
        xp, none = self.xp, self.bound_to.zeros(1)
        return log_of(xp, self._listed(xp.concat([none, self._masses()[1], none]), k))

    def tail_chance(self, k: Array, upper: bool) -> Array:
        masses = self._masses()[1]
        own, other = self._summed(masses, k, upper), self._summed(masses, k, not upper)
        return self.xp.where(own > 0.5, 1 - other, own)

    def cdf_at(self, x: Array) -> Array:
        listed = type(self).tail_chance is ByGeneratingFunction.tail_chance
        if not listed or without_derivatives(self).bound_to is host:
            return super().cdf_at(x)
        # Under jit no masses can be listed, but `fft` asks only for the chance of no claim.
        none = self.xp.exp(self.log_pgf(self.bound_to.asarray(-1.0)))
        return none * self.xp.where(x < 1, 1.0, math.nan)

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        counts, masses = self._masses()
        return self._summed(counts * masses, k, upper)


class ThinnedCount(ByGeneratingFunction):
    """The claims of `count` that are kept, each with the chance `share`."""

    name_in_files: ClassVar[str] = "thinned"
    count: Count = part(Count)
    share: Array = parameter(PROBABILITY)

    def log_pgf(self, change: Array) -> Array:
        return self.count.log_pgf(self.share * change)

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(share=self.share * share)

    def with_volume(self, volume: Array) -> Count:
        return self.with_fields(count=self.count.with_volume(volume))
