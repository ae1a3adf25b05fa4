"""The total on the user's own lattice. All of it traces, so it runs under jit, grad and vmap."""

from __future__ import annotations

from tailsum.distributions.severity import Severity
from tailsum.engines.fft.transform import tilted_survival
from tailsum.models.compound import Compound
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

DISCRETIZATIONS = ("mean-preserving", "rounding", "lower", "upper")
#: Survival probabilities below this share of P(S > 0) are lost in rounding noise.
NOISE = 1e-12
_PADDING, _DAMPING = 4, 30.0
_NEAR = 1e-14


def on_lattice(
    model: Compound, step: Array, size: int, discretization: str, interpolate: bool
) -> tuple[Array, Array, Array, Array]:
    """Points, the survival function at each, the mean, and the stop-loss at the last point."""
    backend, xp, severity = model._backend, model._xp, model.severity
    factor, count = model.frequency._unmodified()

    def total(tails: Array, missing: Array = 0.0) -> Array:
        tilt = -_DAMPING / (_PADDING * size)
        tilted = tilted_survival(count, tails, _PADDING * size, tilt, missing=missing)
        return factor * tilted[:size] * xp.exp(-tilt * backend.arange(0, size))

    tails = discretize(severity, step, size, discretization)
    survival = total(tails)
    claims = model.frequency._cumulant(1)
    mean = model._cumulant(1)
    if discretization != "mean-preserving":
        per_claim = step * xp.sum(tails) + severity._stop_loss(step * size)
        mean = xp.where(claims > 0, claims * per_claim, 0.0)
    points, one = step * backend.arange(0, size), backend.asarray([1.0])
    beyond = mean - step * xp.sum(survival[:-1])
    if not interpolate:
        columns = [points, points], [xp.concat([one, survival[:-1]]), survival]
    else:
        beyond = beyond - step / 2 * survival[-1]
        positive = model._zero_and_positive()[1][None]
        values, chances = severity._atoms()
        if values.shape[0]:
            steps = total(*_atoms_on_lattice(severity, values, chances, step, size))
            rest = survival - steps
            between = xp.concat([positive - steps[:1], (rest[1:] + rest[:-1]) / 2])
            before = xp.concat([one, between[1:] + steps[:-1]])
            columns = [points, points, points + step / 2], [before, between + steps, survival]
        else:
            start = backend.zeros(2), xp.concat([one, positive])
            columns = [xp.concat([start[0], points + step / 2])], [xp.concat([start[1], survival])]
    points, survival = (xp.reshape(xp.stack(column, axis=1), (-1,)) for column in columns)
    survival = backend.running_min(xp.where(survival > 0, survival, 0.0))
    return points, survival, mean, xp.where(beyond > 0, beyond, 0.0)


def discretize(severity: Severity, step: Array, size: int, discretization: str) -> Array:
    """P(X > k × step) on the lattice, for k in range(size)."""
    edges = step * severity._backend.arange(0, size + 1)
    if discretization == "mean-preserving":
        return severity._layer_means(edges) / step
    # An atom within rounding error of a point is on that point.
    if discretization == "lower":
        return severity._sf(edges[1:] * (1 - _NEAR))
    return severity._sf(
        (edges[:-1] + (step / 2 if discretization == "rounding" else 0)) * (1 + _NEAR)
    )


def _atoms_on_lattice(
    severity: Severity, values: Array, chances: Array, step: Array, size: int
) -> tuple[Array, Array]:
    """The tails of the atoms that lie on lattice points, and the chance of any other claim."""
    backend, xp = severity._backend, severity._xp
    multiples = xp.round(values / step)
    chances = xp.where(xp.abs(values / step - multiples) <= _NEAR * multiples, chances, 0.0)
    order = xp.argsort(multiples)
    above = sums_from(xp, xp.take(chances, order))
    rank = xp.searchsorted(xp.take(multiples, order), backend.arange(0, size), side="right")
    # Just short of one, so that the logarithm of a fixed count's generating function is finite.
    return backend.take(above, rank), xp.clip(1 - above[0], 0.0, 1 - 1e-16)
