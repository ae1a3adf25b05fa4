"""The total on the user's own lattice, by any engine. It traces, so it runs under jit and grad."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import (
    as_numbers,
    brief,
    check_memory,
    move,
    one_of,
    require,
    warn_accuracy,
    whole_number,
)
from tailsum.core.risk import Risk
from tailsum.distributions.count import Count
from tailsum.distributions.distribution import choose_backend
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Model
from tailsum.results.grid import Grid
from tailsum_backends import Array, Backend, backend_of
from tailsum_backends.primitives import sums_from

_DISCRETIZATIONS = ("mean-preserving", "rounding", "lower", "upper")
# Survival probabilities below this share of P(S > 0) are lost in rounding noise.
_NOISE, _NOISE_A_CLAIM = 1e-12, 1e-15
# A check fails at this many times the noise, and this relative error in the mean.
_SLACK, _MEAN_ERROR = 1e3, 1e-8
# The generating function is checked where it gives the lattice's last point exp(−this) the weight.
_DAMPING = 8.0
_BYTES_A_POINT = 400
_NEAR = 1e-14

#: A count, P(X > k steps) for each k, and the chance of a claim that is left out.
Part = tuple[Count, Array, Array]
#: Gives P(S > k steps) for the years with no claim left out, and their masses if it has them.
Solver = Callable[[Sequence[Part]], tuple[Array, Array | None]]


class Lattice(NamedTuple):
    step: Array
    size: int
    discretization: str
    interpolate: bool
    backend: Backend

    @classmethod
    def checked(
        cls,
        model: Risk,
        step: Any,
        size: Any,
        largest: int,
        discretization: Any,
        interpolate: Any,
        backend: str | Backend | None,
    ) -> Lattice:
        size = whole_number("size", size, 2, largest)
        if discretization is None:
            discretization = "mean-preserving"
        one_of("discretization", discretization, _DISCRETIZATIONS)
        if interpolate is None:
            interpolate = discretization == "mean-preserving"
        elif not isinstance(interpolate, bool):
            raise TypeError(f"interpolate must be True or False, got {brief(interpolate)}")
        step = as_numbers("step", step)
        chosen = choose_backend(backend, model, *([] if isinstance(step, np.ndarray) else [step]))
        if step.ndim:
            raise ValueError(f"step must be one number, got shape {step.shape}")
        with (owner := backend_of([step])).active():
            require(owner, (step > 0) & (step < 1e290), step, "step must be positive and finite")
        check_memory(chosen, _BYTES_A_POINT * size, f"size={size:,}", "use a smaller size")
        return cls(move(step, chosen), size, discretization, interpolate, chosen)


def grid_on(lattice: Lattice, risk: Risk, model: Model, solve: Solver) -> Grid:
    """The grid of a risk, which is solved as this model."""
    step, size, discretization, _, backend = lattice
    with backend.active(), np.errstate(all="ignore"):
        bound = model.on(backend)
        # The transform's exponent grows with the number of claims, and its rounding with it.
        rate = sum(compound.frequency.cumulant(1) for compound in bound.compounds())
        noise = _NOISE + _NOISE_A_CLAIM * backend.xp.where(rate < size, rate, float(size))
        floor = noise * bound.zero_and_positive()[1]
        points, survival, mean, beyond, masses = _distribution(lattice, bound, solve, floor)
        short = backend.certainly(survival[-1] > 0.5)
    if short:
        warn_accuracy(
            "this grid is too short: most years lie beyond its end. Use a larger step or size"
        )
    where = backend.name, backend.device_name
    return Grid(
        points,
        survival,
        mean,
        beyond,
        floor,
        masses,
        step,
        risk.origin(),
        size,
        discretization,
        *where,
    )


def _check(backend: Backend, parts: Sequence[Part], survival: Array, noise: Array) -> None:
    """Its order and range, and its generating function against the count's of the claims'."""
    xp, size = backend.xp, survival.shape[0]
    step, allowed = -math.expm1(-_DAMPING / size), _SLACK * noise
    weights = step * xp.exp(-_DAMPING / size * backend.arange(0, size))
    # A claim past the lattice's end counts as at its end, which changes nothing before that.
    exact = -xp.expm1(sum(n.log_pgf(-xp.sum(weights * tails)) for n, tails, _ in parts))
    left = exact - xp.sum(weights * survival)
    faults = {
        "its probabilities are out of order, or outside 0 to 1": (
            xp.all(survival - backend.running_min(survival) <= allowed)
            & (xp.min(survival) >= -allowed)
            & (survival[0] <= 1 + allowed)
        ),
        "it disagrees with the model's generating function": (
            (left >= -allowed) & (left <= math.exp(-_DAMPING) * survival[-1] + allowed)
        ),
    }
    for fault, sound in faults.items():
        _require(backend, sound, fault)


def _warn_if_coarse(lattice: Lattice, model: Model, parts: Sequence[Part]) -> None:
    """Compare the mean and deviation with the model's, for claims capped at the lattice's end."""
    step, size, _, _, backend = lattice
    xp, end, found = backend.xp, step * size, 0.0
    for compound, (count, tails, _) in zip(model.compounds(), parts, strict=True):
        law, odd = compound.severity, 2 * backend.arange(0, size) + 1
        firsts = xp.stack([law.limited_mean_at(end) / step, xp.sum(tails)])
        square = law.moment_below(2, end) / step**2 + size**2 * law.sf_at(end)
        spreads = xp.stack([square, xp.sum(odd * tails)]) - firsts**2
        rate = count.cumulant(1)
        found = found + xp.stack([rate * firsts, rate * spreads + count.cumulant(2) * firsts**2])
    means, variances = backend.to_numpy(found)
    deviations = np.sqrt(np.abs(variances))
    # In steps, how far a year moves that is about 1 in 200.
    if (shift := np.ptp(means) + 2.5 * np.ptp(deviations)) > max(deviations[0], 2.0):
        warn_accuracy(
            f"step={float(step):g} is too coarse for these claims: it moves the high quantiles by "
            f"about {shift * float(step):.2g}. Use a smaller step, or leave out step and size"
        )


def _require(backend: Backend, sound: Array, fault: str) -> None:
    if not (backend.is_traced(sound) or backend.certainly(sound)):
        raise ValueError(
            f"the result on this lattice failed a check, as {fault}, so it is not given; use "
            "another step, or leave out step and size"
        )


def _distribution(lattice: Lattice, model: Model, solve: Solver, noise: Array) -> tuple[Array, ...]:
    """Points, the survival at each, the mean, the stop-loss at the end, and any exact masses."""
    step, size, discretization, interpolate, backend = lattice
    xp, compounds = backend.xp, model.compounds()
    parts = [(c.frequency, _discretize(c.severity, lattice), 0.0) for c in compounds]
    survival, masses = solve(parts)
    if not backend.is_traced(survival):
        _check(backend, parts, survival, noise)
        if discretization in ("mean-preserving", "rounding"):  # the others are meant as bounds
            _warn_if_coarse(lattice, model, parts)
    if discretization == "mean-preserving":
        mean = model.cumulant(1)
    else:
        mean = 0.0
        for compound, (count, tails, _) in zip(compounds, parts, strict=True):
            per_claim = step * xp.sum(tails) + compound.severity.stop_loss_at(step * size)
            mean = mean + xp.where(count.cumulant(1) > 0, count.cumulant(1) * per_claim, 0.0)
    points, one = step * backend.arange(0, size), backend.asarray([1.0])
    beyond = mean - step * xp.sum(survival[:-1])
    room = _SLACK * noise * step * size + max(_MEAN_ERROR, model.precision) * mean
    _require(backend, beyond >= -room, "it holds more than the model's exact mean")
    if not interpolate:
        columns = [points, points], [xp.concat([one, survival[:-1]]), survival]
    else:
        beyond = beyond - step / 2 * survival[-1]
        positive, masses = model.zero_and_positive()[1][None], None
        if any(c.severity.atoms()[0].shape[0] for c in compounds):
            steps, masses = solve([(c.frequency, *_atoms(c.severity, lattice)) for c in compounds])
            rest = survival - steps
            between = xp.concat([positive - steps[:1], (rest[1:] + rest[:-1]) / 2])
            before = xp.concat([one, between[1:] + steps[:-1]])
            columns = [points, points, points + step / 2], [before, between + steps, survival]
        else:
            start = backend.zeros(2), xp.concat([one, positive])
            columns = [xp.concat([start[0], points + step / 2])], [xp.concat([start[1], survival])]
    points, survival = (xp.reshape(xp.stack(column, axis=1), (-1,)) for column in columns)
    # The check has shown that these move nothing by more than noise.
    survival = backend.running_min(xp.where(survival > 0, survival, 0.0))
    return points, survival, mean, xp.where(beyond > 0, beyond, 0.0), masses


def _discretize(severity: Severity, lattice: Lattice) -> Array:
    """P(X > k × step) on the lattice, for k in range(size)."""
    step, size, discretization, _, backend = lattice
    edges = step * backend.arange(0, size + 1)
    if discretization == "mean-preserving":
        return severity.layer_means(edges) / step
    # An atom within rounding error of a point is on that point.
    if discretization == "lower":
        return severity.sf_at(edges[1:] * (1 - _NEAR))
    return severity.sf_at(
        (edges[:-1] + (step / 2 if discretization == "rounding" else 0)) * (1 + _NEAR)
    )


def _atoms(severity: Severity, lattice: Lattice) -> tuple[Array, Array]:
    """The tails of the atoms that lie on lattice points, and the chance of any other claim."""
    backend, xp, (values, chances) = severity.bound_to, severity.xp, severity.atoms()
    multiples = xp.round(values / lattice.step)
    chances = xp.where(xp.abs(values / lattice.step - multiples) <= _NEAR * multiples, chances, 0.0)
    order = xp.argsort(multiples)
    above = sums_from(xp, xp.take(chances, order))
    rank = xp.searchsorted(xp.take(multiples, order), backend.arange(0, lattice.size), side="right")
    return backend.take(above, rank), xp.where(above[0] < 1, 1 - above[0], 0.0)
