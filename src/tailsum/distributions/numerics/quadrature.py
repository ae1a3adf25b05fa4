"""Expectations and tail behavior, from nothing but a quantile function."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.core.levels import Level
from tailsum_backends import Array, Backend

Function = Callable[[Array], Array]

# Tanh-sinh nodes on (0, 1), which take singular ends in their stride.
_STEPS = np.arange(-50, 51) / 16
NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
WEIGHTS = np.pi / 64 * np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2
_MEDIAN = math.log(2)
_MOST_VALUES = 2**21
# Doubling the nodes squares the error, so a rule that half its nodes match this well has settled.
_SETTLED = 1e-6
# No figure of an engine rests on a range that starts further out, at a chance of 1e-20.
_JUDGED_HAZARD = 46.0


class Law(Protocol):
    """What quadrature needs of a bound severity, which documents these."""

    quadrature_cuts: ClassVar[tuple[int, ...]]

    @property
    def bound_to(self) -> Backend: ...
    @property
    def xp(self) -> Any: ...
    @property
    def quadrature_reach(self) -> tuple[float, float]: ...
    def sf_anywhere(self, x: Array) -> Array: ...
    def cdf_anywhere(self, x: Array) -> Array: ...
    def invert(self, level: Level) -> Array: ...
    def support(self) -> tuple[Array, Array]: ...


class Decay(NamedTuple):
    """How a tail ends. With an `index` of 0, it is about exp(−(x/scale)^shape)."""

    index: Array
    #: 0 if the tail is heavier than any of that form, and infinite if it is bounded.
    shape: Array
    scale: Array


def over_quantiles(law: Law, function: Function, low: Array, high: Array) -> Array:
    """E[function(X); low < X ≤ high] for a law with no atom or kink there; inf if it diverges."""
    xp = law.xp
    above = _half(law, function, law.sf_anywhere(low), law.sf_anywhere(high), True)
    below = _half(law, function, law.cdf_anywhere(high), law.cdf_anywhere(low), False)
    return xp.where(low < high, above + below, 0.0)


def _half(law: Law, function: Function, inner: Array, outer: Array, upper: bool) -> Array:
    """The part between two tail probabilities, on one side of the median, over t = −log of them."""
    backend, xp = law.bound_to, law.xp
    reach = law.quadrature_reach[upper]

    def hazard(chance: Array) -> Array:
        return -xp.log(xp.clip(chance, 1e-300, 0.5))

    def term(t: Array) -> Array:
        chance, rest = xp.exp(-t), -xp.expm1(-t)
        return chance * function(law.invert(Level(rest, chance) if upper else Level(chance, rest)))

    start, end = xp.broadcast_arrays(hazard(inner), hazard(outer))
    used = end > start
    if backend.certainly(~used):
        return xp.zeros_like(start)
    start = xp.where(used, start, _MEDIAN)
    end = xp.minimum(xp.where(used, end, _MEDIAN + 1), start + reach)
    cuts = xp.stack([start, xp.minimum(start + 2, end), xp.minimum(start + 20, end), end])
    while cuts.shape[0] > 2 and backend.certainly(cuts[-2, ...] == end):
        cuts = cuts[:-1, ...]
    first, width = cuts[:-1, ...], cuts[1:, ...] - cuts[:-1, ...]
    # Rounding in a sliver of the range, or underflow far out, would pass for a rough integrand.
    judged = used & (end - start > _MEDIAN) & (start < _JUDGED_HAZARD)
    for parts in law.quadrature_cuts:
        steps = backend.asarray((np.arange(parts) / parts).reshape((-1,) + (1,) * width.ndim))
        total, error, size = _by_rule(backend, term, first + steps * width, width / parts)
        if not backend.certainly(xp.any(judged & (error > _SETTLED * size))):
            break
    endless = outer == 0
    if not backend.certainly(~endless):
        rest = xp.where(endless, remainder(backend, term, start, end), 0.0)
        total = total + rest
        if backend.certainly(xp.any(xp.isfinite(rest) & (xp.abs(rest) > _SETTLED * size))):
            # Unless the tail is a power, its last stretch gives another remainder.
            other = remainder(backend, term, end - (end - start) / 4, end)
            error = error + xp.where(endless & xp.isfinite(total), xp.abs(other - rest), 0.0)
    if len(law.quadrature_cuts) > 1 and backend.certainly(
        xp.any(judged & (error > _SETTLED * xp.maximum(size, xp.abs(total))))
    ):
        warn_accuracy(
            f"an integral over {law!r} has not settled to six digits, as the law has many modes or "
            "its far tail decides; figures that rest on its moments may be as rough"
        )
    return xp.where(used, total, 0.0)


def _by_rule(backend: Backend, term: Function, first: Array, width: Array) -> tuple[Array, ...]:
    """Over ranges along two axes: the integral, its gap from that of every other node, its size."""
    xp, sums, group = backend.xp, (0.0, 0.0, 0.0), max(1, _MOST_VALUES // max(first.size, 1))
    for i in range(0, NODES.size, group):
        nodes, weights, signs = (
            backend.asarray(rule[i : i + group].reshape((-1,) + (1,) * first.ndim))
            for rule in (NODES, WEIGHTS, (-1.0) ** np.arange(NODES.size))
        )
        terms = xp.where(width > 0, weights * width * term(first + nodes * width), 0.0)
        each = terms, signs * terms, xp.abs(terms)
        total, gap, size = (s + xp.sum(t, axis=(0, 1, 2)) for s, t in zip(sums, each, strict=True))
        sums = total, gap, size
    return total, xp.abs(gap), size


def remainder(backend: Backend, term: Function, start: Array, end: Array) -> Array:
    """What lies past `end`, if the terms go on falling as they do there."""
    xp, stretch = backend.xp, (end - start) / 4
    before, last = xp.unstack(term(xp.stack([end - stretch, end])))
    seen = (xp.abs(last) > 1e-280) & (before != 0)
    # Logs, since the derivative of a ratio would square a tiny number.
    first, second = (xp.log(xp.where(seen, xp.abs(x), y)) for x, y in ((before, 2.0), (last, 1.0)))
    rate = (first - second) / stretch
    falls = rate > 1e-6
    rest = xp.where(
        falls, last / xp.where(falls, rate, 1.0), xp.copysign(rate * 0 + math.inf, last)
    )
    return xp.where(xp.isfinite(last), rest, last)


def measured_decay(law: Law, reach: float) -> Decay:
    """The decay that the quantiles show at tail probabilities down to exp(−reach)."""
    backend, xp = law.bound_to, law.xp
    top = law.support()[1]
    bounded = top < math.inf
    # Near a finite end, float64 tells amounts apart only so far.
    hazards = xp.where(bounded, 12.0, backend.asarray(reach)) * backend.asarray([0.5, 0.75, 1.0])
    x = law.invert(Level(-xp.expm1(-hazards), xp.exp(-hazards)))
    logs, stretch = xp.log(xp.where(bounded, top - x, x)), hazards[1] - hazards[0]
    early, late = (logs[1] - logs[0]) / stretch, (logs[2] - logs[1]) / stretch
    index = xp.where(bounded | (late > 0.95 * early), late, 0.0)
    index = xp.where(xp.isfinite(logs[2]), index, xp.where(bounded, -math.inf, logs[2]))
    # Differences remove the location: x grows as scale × hazard^(1/shape).
    power = 1 + xp.log((x[2] - x[1]) / (x[1] - x[0])) / math.log(7 / 5)
    power = xp.where(xp.abs(power - 1) < 0.05, 1.0, power)
    shape = xp.where(bounded, math.inf, xp.where(index > 0, 0.0, 1 / xp.clip(power, min=1e-3)))
    return Decay(index, shape, (x[2] - x[1]) / (hazards[2] ** power - hazards[1] ** power))
