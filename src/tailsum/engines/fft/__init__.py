"""The distribution of a year's total by the fast Fourier transform."""

from __future__ import annotations

import numpy as np

from tailsum._checks import (
    as_numbers,
    brief,
    check_memory,
    move,
    one_of,
    require,
    tolerance,
    warn_accuracy,
    whole_number,
)
from tailsum.distributions.base import choose_backend
from tailsum.engines.fft import automatic, fixed
from tailsum.engines.limits import check_model, on_host
from tailsum.models.compound import Compound
from tailsum.results.grid import Grid
from tailsum_backends import Array, Backend, backend_of

_LARGEST_SIZE = 2**26
_BYTES_A_POINT = 400


def fft(
    model: Compound,
    *,
    rtol: float | None = None,
    step: Array | None = None,
    size: int | None = None,
    discretization: str | None = None,
    interpolate: bool | None = None,
    backend: str | Backend | None = None,
) -> Grid:
    """The whole distribution of a year's total, on a grid that it chooses or on yours.

    Parameters
    ----------
    rtol
        The relative error allowed in the automatic grid's quantiles: 1e-6 by default.
    step, size
        Your own lattice: `size` points, `step` apart, from zero. This form runs under `jax.jit`,
        `grad` and `vmap`.
    discretization
        How claims are put on your lattice: "mean-preserving" (the default), "rounding" to the
        nearest point, "lower" (rounded down) or "upper" (rounded up).
    interpolate
        Whether to spread each point's mass over its cell, which is far more accurate than steps.
        True atoms on the lattice stay atoms. By default only "mean-preserving" does.
    backend
        See `get_backend`.
    """
    check_model(model, "fft")
    if step is None and size is None:
        for name, value in (("discretization", discretization), ("interpolate", interpolate)):
            if value is not None:
                raise ValueError(
                    f"{name}={value!r} is for your own lattice; give step and size too"
                )
        return _automatic(model, tolerance(rtol), choose_backend(backend, model))
    if step is None or size is None:
        raise ValueError(f"step and size go together, got step={step} and size={size}; give both")
    if rtol is not None:
        raise ValueError(f"rtol={rtol} is for the automatic grid; leave out step and size, or rtol")
    size = whole_number("size", size, 2, _LARGEST_SIZE)
    if discretization is None:
        discretization = "mean-preserving"
    one_of("discretization", discretization, fixed.DISCRETIZATIONS)
    if interpolate is None:
        interpolate = discretization == "mean-preserving"
    elif not isinstance(interpolate, bool):
        raise TypeError(f"interpolate must be True or False, got {brief(interpolate)}")
    step = as_numbers("step", step)
    placed = [] if isinstance(step, np.ndarray) else [step]
    chosen = choose_backend(backend, model, *placed)
    if step.ndim:
        raise ValueError(f"step must be one number, got shape {step.shape}")
    require(
        backend_of([step]), (step > 0) & (step < 1e290), step, "step must be positive and finite"
    )
    check_memory(chosen, _BYTES_A_POINT * size, f"size={size:,}", "use a smaller size")
    return _fixed(model, move(step, chosen), size, discretization, interpolate, chosen)


def _automatic(model: Compound, rtol: float, backend: Backend) -> Grid:
    with np.errstate(all="ignore"):
        plain = on_host(model, "fft with an automatic grid")
        points, survival, beyond = automatic.whole_distribution(plain, backend, rtol)
        arrays = points, survival, plain._cumulant(1), beyond, 0.0
    points, survival, mean, beyond, floor = map(backend.asarray, arrays)
    where = backend.name, backend.device_name
    return Grid(points, survival, mean, beyond, floor, None, model, None, None, *where)


def _fixed(
    model: Compound,
    step: Array,
    size: int,
    discretization: str,
    interpolate: bool,
    backend: Backend,
) -> Grid:
    with np.errstate(all="ignore"):
        bound = model._on(backend)
        points, survival, mean, beyond = fixed.on_lattice(
            bound, step, size, discretization, interpolate
        )
        floor = fixed.NOISE * bound._zero_and_positive()[1]
    if backend.certainly(survival[-1] > 0.5):
        warn_accuracy(
            "this grid is too short: most years lie beyond its end. Use a larger step or size, "
            "or leave both out"
        )
    where = backend.name, backend.device_name
    return Grid(points, survival, mean, beyond, floor, step, model, size, discretization, *where)
