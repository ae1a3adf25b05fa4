"""The exact cumulants of a sum of driven parts, from the moments of their factors.

Given the factors, each cumulant is a polynomial in them, and so is each moment.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core import cumulants
from tailsum.models.drivers.factor import Factor
from tailsum.models.drivers.parts import Part, factors_of
from tailsum.models.drivers.quadrature import mean_over
from tailsum_backends import Array, is_traced

_MOST_TERMS = 10**6


class _TooHard(Exception):
    pass


@dataclasses.dataclass
class _Polynomial:
    """Each key lists factors' names in order, once for each power."""

    terms: dict[tuple[str, ...], Array]
    __array_ufunc__ = None

    def __add__(self, other: Any) -> _Polynomial:
        terms = dict(self.terms)
        for key, value in _as_polynomial(other).terms.items():
            terms[key] = terms.get(key, 0.0) + value
        return _Polynomial(terms)

    def __mul__(self, other: Any) -> _Polynomial:
        more, terms = _as_polynomial(other).terms, dict[tuple[str, ...], Array]()
        if len(more) * len(self.terms) > _MOST_TERMS:
            raise _TooHard
        for first, a in self.terms.items():
            for second, b in more.items():
                key = tuple(sorted(first + second))
                terms[key] = terms.get(key, 0.0) + a * b
        return _Polynomial(terms)

    __radd__, __rmul__ = __add__, __mul__


def _as_polynomial(value: Any) -> _Polynomial:
    return value if isinstance(value, _Polynomial) else _Polynomial({(): value})


def cumulant_of(parts: Sequence[Part], order: int) -> Array | None:
    """For one that is finite. None where layers follow a factor, or many factors are joined."""
    factors = {own.name: own for own in factors_of(parts)}

    @functools.cache
    def together(key: tuple[str, ...]) -> Array:
        powers = collections.Counter(key)
        if len(powers) == 1:
            return factors[key[0]].distribution.raw_moment(len(key))
        own = [factors[name] for name in powers]
        return _mean(own, lambda values: math.prod(values[name] for name in key))

    def mean(polynomial: _Polynomial) -> Array:
        total = 0.0
        for key, value in polynomial.terms.items():
            groups = dict.fromkeys(factors[name].group for name in key)
            each = (tuple(name for name in key if name in group) for group in groups)
            total = total + value * math.prod(map(together, each))
        return total

    try:
        if order == 1:
            return sum(mean(_given(p, 1)) if p.claim.linear else _layered_mean(p) for p in parts)
        if not all(part.claim.linear for part in parts):
            return None
        given = [sum(_given(part, j + 1) for part in parts) for j in range(order)]
        return cumulants.from_moments(list(map(mean, cumulants.to_moments(given))))
    except _TooHard:
        return None


def chance_of_loss(parts: Sequence[Part]) -> float | None:
    """For parts on the host whose claims are never negative, to nine digits."""

    def chance(values: dict[str, Array]) -> Array:
        log_none = 0.0
        for part in filter(lambda own: own.claim.bands, parts):
            volume, size = (
                math.prod(values[f.name] for f in own) for own in (part.frequency, part.severity)
            )
            count, start = part.compound.frequency, part.claim.plain()[0][0]
            above = part.compound.severity.sf_anywhere(np.asarray(start / np.maximum(size, 1e-300)))
            count = count.with_volume(volume) if part.frequency else count
            log_none = log_none + count.log_pgf(-above * (size > 0))
        return -np.expm1(log_none) + 0 * next(iter(values.values()))

    return mean_over(factors_of(parts), chance)


def _mean(factors: Sequence[Factor], function: Any) -> float:
    traced = any(is_traced(array) for own in factors for array in own.arrays())
    if traced or (found := mean_over(factors, function)) is None:
        raise _TooHard
    return found


def _given(part: Part, order: int) -> _Polynomial:
    """A count's k-th factorial cumulant grows as its volume to the power k."""
    volume, size = ([own.name for own in both] for both in (part.frequency, part.severity))
    scale = part.claim.slope_at(0.0) ** order
    if not volume:
        return _Polynomial({tuple(sorted(size * order)): scale * part.compound.cumulant(order)})
    count = part.compound.frequency
    a, rate = (count.ratios() or (0.0, 0.0))[0], count.cumulant(1)
    raw = [part.compound.severity.raw_moment(j + 1) for j in range(order)]
    terms = {}
    for k in range(order):
        bell = cumulants.of_random_sum([float(j == k) for j in range(order)], raw)
        key = tuple(sorted(volume * (k + 1) + size * order))
        terms[key] = scale * bell * math.factorial(k) * rate * (a / (1 - a)) ** k
    return _Polynomial(terms)


def _layered_mean(part: Part) -> float:
    numbers = [*part.compound.arrays(), *(x for band in part.claim.bands for x in band)]
    if any(map(is_traced, numbers)):
        raise _TooHard
    part = part.on_host()
    law, rate = part.compound.severity, float(part.compound.frequency.cumulant(1))

    def mean(values: dict[str, Array]) -> Array:
        size, total = math.prod(values[own.name] for own in part.severity), np.zeros(())
        for low, high, slope in part.claim.plain():
            start = low / size if low else 0 * size
            ends = np.minimum(start, 1e300), np.minimum(high / size, 1e300)
            inside = law.moment_between(1, *ends) - start * law.chance_between(*ends)
            passed = (high - low) * law.sf_at(ends[1]) if high < math.inf else 0.0
            total = total + slope * np.where(size > 0, size * inside + passed, 0.0)
        return total * math.prod(values[own.name] for own in part.frequency)

    groups = {own.group for own in part.severity}
    apart = [f for f in part.frequency if f.group not in groups]
    if len({own.group for own in apart}) == len(apart):  # each is then only its mean
        rate *= math.prod(float(own.distribution.cumulant(1)) for own in apart)
        part = dataclasses.replace(part, frequency=tuple(set(part.frequency) - set(apart)))
    return rate * _mean(factors_of([part]), mean)
