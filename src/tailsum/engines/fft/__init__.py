"""The distribution of a year's total by the fast Fourier transform."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import AccuracyWarning, finite_number, open_level, tolerance, warn_accuracy
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.distribution import choose_backend
from tailsum.engines.choice import model_for, required_form
from tailsum.engines.fft import automatic, sides
from tailsum.engines.fft import claim_laws as claim_laws  # it registers how a risk is tabulated
from tailsum.engines.fft.lattices.transform import tilted_survival
from tailsum.engines.fft.search import to_tolerance
from tailsum.engines.limits import on_host
from tailsum.engines.own_lattice import Lattice, Part, grid_on
from tailsum.results.grid import Grid
from tailsum_backends import Array, Backend, host

_LARGEST_SIZE = 2**26
_PADDING, _DAMPING = 4, 30.0


@on_own_device
@watched("solving by FFT")
def fft(
    model: Risk,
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
    model : Risk
        Any that need not be simulated.
    rtol : float, optional
        The relative error allowed in the automatic grid's quantiles: 1e-6 by default. Where terms
        apply to the year, it is relative to the total before those terms.
    step, size : optional
        Your own lattice: `size` points, `step` apart, from zero. For a compound, this form runs
        under `jax.jit`, `grad` and `vmap`.
    discretization : str, optional
        How claims are put on your lattice: "mean-preserving" (the default), "rounding" to the
        nearest point, "lower" (rounded down) or "upper" (rounded up).
    interpolate : bool, optional
        Whether to spread each point's mass over its cell, which is far more accurate than steps.
        True atoms on the lattice stay atoms. By default only "mean-preserving" does.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    Grid
        It has every method of a distribution.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print(ts.fft(model).quantile([0.5, 0.99]).round(2))
    [19.33 40.81]
    """
    risk = as_risk(model, "fft")
    if step is None and size is None:
        for name, value in (("discretization", discretization), ("interpolate", interpolate)):
            if value is not None:
                raise ValueError(
                    f"{name}={value!r} is for your own lattice; give step and size too"
                )
        return _automatic(risk, tolerance(rtol), choose_backend(backend, risk))
    if step is None or size is None:
        raise ValueError(f"step and size go together, got step={step} and size={size}; give both")
    if rtol is not None:
        raise ValueError(f"rtol={rtol} is for the automatic grid; leave out step and size, or rtol")
    total = model_for(risk, "fft")
    lattice = Lattice.checked(risk, step, size, _LARGEST_SIZE, discretization, interpolate, backend)
    return grid_on(lattice, risk, total, _solve)


@on_own_device
@watched("choosing a grid")
def choose_grid(
    model: Risk, p: float, *, rtol: float | None = None, headroom: float = 2.0
) -> dict[str, Any]:
    """A lattice for `fft`, to hold fixed under `jax.jit` or `vmap`.

    Parameters
    ----------
    model : Risk
        One that the FFT can solve.
    p : float
        The level whose quantile the lattice must serve.
    rtol : float, optional
        The relative error allowed, 1e-6 by default. A result that misses it comes with an
        `AccuracyWarning`.
    headroom : float
        How many times that quantile can grow before it leaves the grid.

    Returns
    -------
    dict
        The `step` and `size`.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> grid = ts.fft(model, **ts.choose_grid(model, 0.99))
    >>> print(grid.quantile(0.99).round(2))
    40.81
    """
    total = model_for(as_risk(model, "choose_grid"), "choose_grid")
    plain, allowed, level = (
        on_host(total, "choose_grid", derivatives=True),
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


def _automatic(risk: Risk, rtol: float, backend: Backend) -> Grid:
    purpose = "fft with an automatic grid"
    with backend.active(), np.errstate(all="ignore"):
        form = required_form(on_host(risk, purpose), "fft", rtol=rtol)
        if flat := form.flattened():
            plain = on_host(flat.total, purpose)
            points, survival, beyond = automatic.whole_distribution(plain, backend, rtol)
            mean = plain.cumulant(1)
        else:
            points, survival, mean, beyond = sides.whole_side(form, backend, rtol)
    points, survival, mean, beyond, floor = map(
        backend.asarray, (points, survival, mean, beyond, 0.0)
    )
    where = backend.name, backend.device_name
    return Grid(
        points, survival, mean, beyond, floor, None, None, risk.origin(), None, None, *where
    )


def _solve(parts: Sequence[Part]) -> tuple[Array, None]:
    (count, tails, missing), factor = parts[0], 1.0
    if len(parts) == 1:
        factor, plain = count.unmodified()
        parts = [(plain, tails, missing)]
    size = tails.shape[0]
    tilt = -_DAMPING / (_PADDING * size)
    tilted = tilted_survival(parts, _PADDING * size, tilt)[:size]
    return factor * tilted * count.xp.exp(-tilt * count.bound_to.arange(0, size)), None
