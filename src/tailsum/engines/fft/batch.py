"""Many sets of parameters at once. Arrays have the lattice first, and the sets last.

One plain recipe serves most sets of a smooth model. Each figure has its own error, and the few that
it does not serve are searched for one at a time.

The recipe has one damped window from zero, with the lattice of `lattices.claims` and the transform
of `lattices.transform`. Its span is a generous guess, and not a bound:

    span = 1.2 (mean + largest + (1 + 1.5 z) deviation).

Here z is the level's normal score, or 0 below the median, `largest` is the single-loss
approximation, and the moments are those of claims capped there. The error comes from a second
lattice with twice the step, as in `lattices.curve`.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
from scipy import special

from tailsum.core.values import Value
from tailsum.distributions.combinators.kept import Kept
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.severity import Severity
from tailsum.engines.fft.lattices.claims import smooth_tails
from tailsum.engines.fft.lattices.lattice import cap_in_cells, corrected
from tailsum.engines.fft.lattices.table import SAFETY
from tailsum.engines.fft.lattices.transform import tilted_survival
from tailsum.engines.fft.lattices.window import CELLS_PER_MARGIN
from tailsum.engines.fft.search import LEAST_ERROR, to_tolerance
from tailsum.engines.limits import check_model, on_host
from tailsum.models.compound import Compound, Model
from tailsum_backends import Array, Backend, Request, host, pytrees, worker_for
from tailsum_backends.chunks import Chunks

Kind = TypeVar("Kind", bound=Value)
# What wraps around is damped by exp(−23), or 1e-10, and noise grows by exp(23/2), or 1e5, at most.
_DAMPING, _PADDING = 23.0, 2
# What the error allows for those two: a share of the survival probability, and an absolute amount.
_WRAPPED, _NOISE = 2e-10, 1e-12
# Lower levels lie in the first cells, and rarer ones in the noise, so those go to the search.
_LOWEST_LEVEL, _LEAST_SURVIVAL = 0.1, 1e-5
# Sets at a time: few enough for a processor's cache, and enough to keep a GPU busy.
_SETS_ON_CPU, _SETS_ON_GPU = 64, 4096
# What a set holds at once, for each cell of its lattice.
_BYTES_A_CELL = 256
# The lattices that are tried. The second gains about 4⁴ = 256, so it skips sets that are far worse.
_CELLS, _HOPELESS = (1024, 4096), 1e4
# Margins in the span, for skewness. Wider ones lose fewer quantiles, but make the step coarser.
_SPAN_MARGIN, _SCORE_MARGIN = 1.2, 1.5
# Claims are nearly equal if their interquartile range is below this share of their median.
_LEAST_SPREAD = 1 / 4
# A quantile needs this many cells before it, as the first are unsure, and after it, to interpolate.
_CELLS_BEFORE, _CELLS_AFTER = 32, 8
# Steps of the chord method within a cell. What they leave is added to the error.
_CHORD_STEPS = 8


def worker_for_sets(request: Request, model: Model) -> Backend:
    """Where a bound model's sets are solved together."""
    if request != "auto" or not model.batched or not _smooth(model.on(host)):
        return worker_for(request, 0)
    axes = itertools.zip_longest(*(np.shape(v)[::-1] for _, v in model.scalars()), fillvalue=1)
    return worker_for(request, _CELLS[-1] * math.prod(map(max, axes)))


def batch_shape(value: Value, p: Array) -> tuple[int, ...]:
    """That of its figures at these levels."""
    try:
        return np.broadcast_shapes(p.shape, *(np.shape(v) for _, v in value.scalars()))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(v)}" for name, v in value.scalars() if np.ndim(v))
        raise ValueError(
            f"the parameters and levels must broadcast together, got {shapes} and p {p.shape}"
        ) from None


def solve_sets(
    model: Model, backend: Backend, worker: Backend, p: Array, rtol: float, tvar: bool
) -> tuple[Array, Array]:
    """Values and errors, for a host model whose parameters broadcast with the levels.

    The `worker` solves sets together, and the `backend` searches for those that are left.
    """
    shape = batch_shape(model, p)
    levels = np.broadcast_to(p, shape).ravel()
    value, error = np.zeros(levels.size), np.full(levels.size, math.inf)
    sets = _SETS_ON_CPU if worker.on_cpu else _SETS_ON_GPU

    def solve(waiting: Array, cells: int, first: int, size: int) -> None:
        chosen = waiting[first : first + size]
        # A short group repeats its sets, so that few shapes are compiled.
        if worker.compiles:
            chosen = np.resize(chosen, max(1 << (size - 1).bit_length(), _SETS_ON_CPU))
        group = _picked(model, shape, chosen)
        value[chosen], error[chosen] = _together(group, worker, 1 - levels[chosen], cells, tvar)

    if _smooth(model):
        waiting = np.flatnonzero((levels >= _LOWEST_LEVEL) & (levels <= 1 - _LEAST_SURVIVAL))
        for cells in _CELLS:
            groups = Chunks(worker, sets, _BYTES_A_CELL * cells)
            list(groups.map(functools.partial(solve, waiting, cells), 0, waiting.size))
            waiting = waiting[
                ~(error[waiting] <= rtol * value[waiting])
                & (error[waiting] < _HOPELESS * rtol * value[waiting])
            ]
    for i in np.flatnonzero(~(error <= rtol * value)):
        one = _picked(model, shape, i)
        check_model(one, "the FFT")
        (value[i],), (error[i],) = to_tolerance(
            on_host(one, "the FFT"), backend, levels[i : i + 1], rtol, tvar
        )
    return value.reshape(shape), error.reshape(shape)


def _picked(value: Kind, shape: tuple[int, ...], index: Any) -> Kind:
    fields: dict[str, Any] = {"_bound_to": host}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if field.metadata.get("many"):
            item = tuple(_picked(inner, shape, index) for inner in item)
        elif isinstance(item, Value):
            item = _picked(item, shape, index) if item.batched else item
        elif field.metadata.get("vector") is False and np.ndim(item):
            item = np.asarray(np.broadcast_to(item, shape).flat[index])
        fields[field.name] = item
    picked: Kind = pytrees.rebuild(type(value), fields)
    return picked


def _is_plain(value: Value) -> bool:
    return all(field.metadata.get("vector") is False for field in dataclasses.fields(value))


def _family(law: Severity) -> Severity:
    """The law, or the one that it truncates."""
    return law.severity if isinstance(law, Truncated) else law


def _smooth(model: Model) -> bool:
    """Whether the claims are of plain families, with no atoms, no second mode and no sign."""
    severities = [compound.severity for compound in model.compounds()]
    return all(_is_plain(_family(law)) for law in severities) and not any(
        law.discrete or np.any(law.cdf_at(np.asarray(0.0))) for law in severities
    )


def batch_form(model: Compound) -> Hashable:
    """What models must share to be solved as one batch; None if this one must be solved alone."""
    law = model.severity
    if not (_is_plain(model.frequency) and _family(law).stacks and _smooth(model)):
        return None
    if not isinstance(law, Truncated):
        return type(model.frequency), type(law)
    # A remote range is worked out in a way of its own.
    plain = law.upper is None and type(law.as_law()) is Kept
    return (type(model.frequency), Truncated, type(law.severity)) if plain else None


def _together(
    model: Model, backend: Backend, s: Array, cells: int, tvar: bool
) -> tuple[Array, Array]:
    mean = variance = largest = 0.0
    usable = np.ones(s.size, bool)
    for compound in model.compounds():
        count, law = compound.frequency, compound.severity
        rate, quartiles = count.cumulant(1), law.isf_at(np.array([[0.75], [0.5], [0.25]]))
        # Claims that are nearly equal make ripples, which this recipe would not see.
        usable &= quartiles[2] - quartiles[0] > quartiles[1] * _LEAST_SPREAD
        cap = law.isf_at(np.minimum(s / rate, 0.5))
        first = law.limited_mean_at(cap)
        second = np.nan_to_num(law.moment_below(2, cap)) + cap**2 * law.sf_at(cap)
        mean, largest = mean + rate * first, np.maximum(largest, cap)
        variance = variance + rate * second + (count.cumulant(2) - rate) * first**2
    span = _SPAN_MARGIN * (
        mean + largest + (1 - _SCORE_MARGIN * special.ndtri(np.minimum(s, 0.5))) * np.sqrt(variance)
    )
    fine, coarse = (
        np.array(
            backend.to_numpy(
                backend.run(_pass, (n, tvar), model.on(backend), backend.asarray(span / n))
            )
        )
        for n in (cells, cells // 2)
    )
    step, sets = span / cells, np.arange(s.size)
    below = np.argmax(fine[0] <= s, axis=0)
    usable &= (below > _CELLS_BEFORE) & (below < cells - _CELLS_AFTER)
    below = np.clip(below, _CELLS_BEFORE, cells - _CELLS_AFTER)

    def cubic(table: Array, at: Array) -> Array:
        i = np.clip(np.nan_to_num(at), 1, table.shape[0] - 3).astype(int)
        return np.sum(_lagrange(at - i) * table[i + np.arange(-1, 3)[:, None], sets], axis=0)

    # Row i of a survival table stands at i + 1.5 steps, and of a stop-loss table at i + 1.
    at, fall = below - 0.5, fine[0][below - 1, sets] - fine[0][below, sets]
    for _ in range(_CHORD_STEPS):
        at = at + (cubic(fine[0], at) - s) / fall
    near = at + np.arange(-4, 5, 2)[:, None]
    gap = np.max([np.abs(cubic(fine[0], u) - cubic(coarse[0], u / 2 - 0.75)) for u in near], axis=0)
    value, error = (
        step * (at + 1.5),
        step * (SAFETY * gap + _NOISE + _WRAPPED * s + np.abs(cubic(fine[0], at) - s)) / fall,
    )
    bias = SAFETY * np.abs(fine[2][0])
    if tvar:
        gap = np.max(
            [np.abs(cubic(fine[1], u + 0.5) - cubic(coarse[1], u / 2 - 0.25)) for u in near], axis=0
        )
        value, error = (
            value + cubic(fine[1], at + 0.5) / s,
            (SAFETY * gap + _NOISE * span + error**2 * fall / step) / s,
        )
    usable &= np.isfinite(value) & (fall > 0) & (at > 0)
    return np.where(usable, value, 0.0), np.where(
        usable, error + bias + LEAST_ERROR * value, math.inf
    )


def _lagrange(t: Array) -> Array:
    return np.array(
        [
            -t * (t - 1) * (t - 2) / 6,
            (t * t - 1) * (t - 2) / 2,
            -t * (t + 1) * (t - 2) / 2,
            t * (t * t - 1) / 6,
        ]
    )


def _sf_in_steps(law: Severity, step: Array, x: Array) -> Array:
    return law.sf_at(x * step)


def _pass(backend: Backend, cells: int, tvar: bool, model: Model, step: Array) -> Array:
    """Tables of the survival function and the stop-loss, and the error in the lattice's mean."""
    model, xp = model.on(backend), backend.xp
    cap, parts = cap_in_cells(cells), []
    mean = bias = excess = 0.0

    for compound in model.compounds():
        law, rate = compound.severity, compound.frequency.cumulant(1)
        tails = smooth_tails(backend, cap, functools.partial(_sf_in_steps, law, step))
        own = step * xp.sum(tails, axis=0)
        mean, bias = mean + rate * own, bias + rate * xp.abs(own - law.limited_mean_at(cap * step))
        excess = excess + (rate * law.stop_loss_at(cap * step) if tvar else 0.0)
        parts.append((compound.frequency, tails, 0.0))
    tilt, margin = -_DAMPING / (_PADDING * cells), cells // CELLS_PER_MARGIN
    tilted = tilted_survival(parts, _PADDING * cells, tilt, first=-1, batch=True)
    survival = xp.concat([tilted[-margin:, :], tilted[: cells + 2, :]])
    survival = survival * xp.exp(-tilt * backend.arange(-margin, cells + 2))[:, None]
    sums = mean + excess - step * xp.cumulative_sum(survival, axis=0, include_initial=True)
    survival, stop_loss = corrected(xp, survival[margin:, :], sums[margin:-1, :], step)
    return xp.stack([survival, stop_loss[:-1, :], xp.broadcast_to(bias, survival.shape)])
