"""The distribution of a year's total by the fast Fourier transform."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import AccuracyWarning, finite_number, open_level, tolerance, warn_accuracy
from tailsum.distributions.distribution import choose_backend
from tailsum.engines.fft import automatic
from tailsum.engines.fft.lattices.transform import tilted_survival
from tailsum.engines.fft.search import to_tolerance
from tailsum.engines.limits import check_model, on_host
from tailsum.engines.own_lattice import Lattice, Part, grid_on
from tailsum.models.compound import Model
from tailsum.results.grid import Grid
from tailsum_backends import Array, Backend, host

_LARGEST_SIZE = 2**26
_PADDING, _DAMPING = 4, 30.0


def fft(
    model: Model,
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
    lattice = Lattice.checked(
        model, step, size, _LARGEST_SIZE, discretization, interpolate, backend
    )
    return grid_on(lattice, model, _solve)


def choose_grid(
    model: Model, p: float, *, rtol: float | None = None, headroom: float = 2.0
) -> dict[str, Any]:
    """A `step` and `size` for `fft`, to hold fixed under `jax.jit` or `vmap`.

    On it the quantile at `p` is within `rtol` (1e-6 by default), and can grow `headroom` times
    before it leaves the grid.
    """
    check_model(model, "choose_grid")
    plain, allowed, level = (
        on_host(model, "choose_grid", derivatives=True),
        tolerance(rtol),
        open_level("p", p),
    )
    if not 1.01 <= finite_number("headroom", headroom) <= 1e3:
        raise ValueError(f"headroom must be from 1.01 to 1000, got {headroom}")
    with np.errstate(all="ignore"):
        (exact,), (error,) = to_tolerance(plain, host, np.array([level]), allowed / 4, False)
    if not exact:
        raise ValueError(f"the quantile at p={p} is 0, which sets no scale; use a higher level")
    for size in (2**bits for bits in range(10, 23)):
        step = headroom * float(exact) / size
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # a coarse trial may be too short
            grid = fft(plain, step=step, size=size, backend=host)
        miss = (
            abs(grid.quantile(level) - exact) + error if grid.survival[-1] < 1 - level else np.inf
        )
        if miss <= allowed * exact:
            break
    else:
        warn_accuracy(
            f"rtol={allowed:g} was not met: on {size:,} points the error is {miss / exact:.2g}"
        )
    return {"step": step, "size": size}


def _automatic(model: Model, rtol: float, backend: Backend) -> Grid:
    with np.errstate(all="ignore"):
        plain = on_host(model, "fft with an automatic grid")
        points, survival, beyond = automatic.whole_distribution(plain, backend, rtol)
        arrays = points, survival, plain.cumulant(1), beyond, 0.0
    points, survival, mean, beyond, floor = map(backend.asarray, arrays)
    where = backend.name, backend.device_name
    return Grid(points, survival, mean, beyond, floor, None, None, model, None, None, *where)


def _solve(parts: Sequence[Part]) -> tuple[Array, None]:
    (count, tails, missing), factor = parts[0], 1.0
    if len(parts) == 1:
        factor, plain = count.unmodified()
        parts = [(plain, tails, missing)]
    size = tails.shape[0]
    tilt = -_DAMPING / (_PADDING * size)
    tilted = tilted_survival(parts, _PADDING * size, tilt)[:size]
    return factor * tilted * count.xp.exp(-tilt * count.bound_to.arange(0, size)), None
