"""Quantiles and TVaR, with their errors, of whatever has them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tailsum.core.checks import as_levels, brief, move, tolerance, warn_accuracy
from tailsum.distributions.distribution import Distribution, choose_backend
from tailsum.engines.fft.batch import solve_sets
from tailsum.engines.fft.derivatives import with_derivatives
from tailsum.engines.fft.search import to_tolerance
from tailsum.engines.fft.sides import of_form
from tailsum.engines.limits import check_model, on_host
from tailsum.engines.simulation import DEFAULT_YEARS, lines, simulate_side, sources
from tailsum.engines.unseen import tvar_error
from tailsum.models.compound import Model
from tailsum.models.contracts import Terms
from tailsum.models.portfolio import Portfolio
from tailsum.models.reinsured import Side
from tailsum.results.estimate import Estimate
from tailsum.results.far_tail import FarTail
from tailsum.results.grid import Grid
from tailsum.results.quantile_table import QuantileTable
from tailsum.results.years import Years
from tailsum_backends import Array, Backend, backend_of, get_backend, host, is_traced

# What the special functions behind the closed forms are tested to.
_FORMULA_ERROR = 1e-10


def quantile(
    source: Model | Side | Distribution | FarTail,
    p: Any,
    *,
    rtol: float | None = None,
    backend: str | Backend | None = None,
) -> Estimate:
    """The least x with P(S ≤ x) ≥ p, also called the value at risk, with its error.

    Parameters
    ----------
    source
        A model, which is solved by FFT; a side of a `Reinsured`; simulated years; a grid; or a
        count or severity. For years and grids, the error is the distance from their model's true
        figure.
    p
        A level from 0 to 1, or an array of them. It broadcasts with a model's parameters, if they
        are arrays.
    rtol
        The relative error allowed: for a model, 1e-6 by default. A result that misses it comes
        with an `AccuracyWarning`.
    backend
        Where to solve a model; see `get_backend`. Anything else is read where it lives.
    """
    return _measure(source, p, rtol, backend, "quantile")


def tvar(
    source: Model | Side | Distribution,
    p: Any,
    *,
    rtol: float | None = None,
    backend: str | Backend | None = None,
) -> Estimate:
    """The mean of the quantile over (p, 1), also called expected shortfall, with its error.

    It is `inf` where the mean is. The arguments are those of `quantile`.
    """
    return _measure(source, p, rtol, backend, "tvar")


def _measure(
    source: Any, p: Any, rtol: float | None, backend: str | Backend | None, name: str
) -> Estimate:
    if isinstance(source, FarTail):
        if name != "quantile" or rtol is not None or backend is not None:
            raise TypeError("a far tail gives only quantiles, with no options; use the model")
        return source.quantile(p)
    if not isinstance(source, (Model, Side, Distribution)):
        if isinstance(source, Portfolio):
            raise TypeError(f"a portfolio's {name} needs its years; pass ts.simulate(portfolio, n)")
        raise TypeError(
            f"{name} needs a model, years, a grid or a distribution, got {brief(source)}; "
            "for an array of amounts, use ts.Empirical(amounts)"
        )
    levels, allowed = source.in_batch_order("p", p), tolerance(rtol)
    with np.errstate(all="ignore"):
        if isinstance(source, Side):
            check_model(source.book.gross, "reinsurance")
            chosen = choose_backend(backend, source)
            form = Terms.of(source.book.contract.on(chosen)).form(source.which)
            if form is None:
                value, error, method = _read(
                    simulate_side(source, DEFAULT_YEARS, backend=chosen).on(chosen), levels, name
                )
            else:
                value, error = of_form(
                    source.book.gross.on(chosen), form, levels, allowed, name, _solve
                )
                method = "fft"
        elif isinstance(source, Model):
            # Levels on the host are only data, so they leave the choice of backend open.
            placed = [] if backend_of([levels]) is host else [levels]
            chosen = choose_backend(backend, source, *placed)
            value, error = _solve(source, levels, allowed, chosen, name)
            method = "fft"
        else:
            chosen = backend_of([*source.arrays(), levels])
            if backend is not None and get_backend(backend) is not chosen:
                raise ValueError(
                    f"backend={backend!r} cannot apply, as this source lives on {chosen}; "
                    "leave it out"
                )
            value, error, method = _read(source.on(chosen), levels, name)
        if not any(map(chosen.is_traced, known := chosen.constant((value, error)))):
            _warn_if_short(*known, allowed if method == "fft" else rtol, method, name)
    return Estimate(chosen.deliver(value), chosen.deliver(error), method, chosen.name)


def _solve(
    model: Model, levels: Array, rtol: float, backend: Backend, name: str
) -> tuple[Array, Array]:
    traced = any(map(is_traced, [*model.arrays(), levels]))
    if traced or not model.batched:
        check_model(model, "the FFT")
    plain = on_host(model, name, levels, derivatives=True)
    p, tvar = as_levels(host, "p", backend_of([levels]).constant(levels)), name == "tvar"
    if plain.batched:
        value, error = solve_sets(plain, backend, p, rtol, tvar)
        return backend.asarray(value), backend.asarray(error)
    if traced and backend is not backend_of([*model.arrays(), levels]):
        raise ValueError(f"derivatives need the backend 'jax', got {backend.name!r}; leave it out")
    # Under a derivative the search is only planning, which is quicker on the host.
    value, error = to_tolerance(plain, host if traced else backend, p.ravel(), rtol, tvar)
    if traced:
        flat = backend.xp.reshape(move(levels, backend), (-1,))
        value = with_derivatives(model.on(backend), plain, flat, value, rtol, tvar)
    return backend.xp.reshape(backend.asarray(value), p.shape), backend.asarray(
        error.reshape(p.shape)
    )


def _read(source: Distribution, levels: Array, name: str) -> tuple[Array, Array, str]:
    backend, xp = source.bound_to, source.xp
    p = as_levels(backend, "p", levels)
    value = backend.asarray(source.tvar_at(p) if name == "tvar" else source.quantile_at(p))
    if not isinstance(source, (Years, Grid)):
        return (
            value,
            xp.where(
                xp.isfinite(value), max(_FORMULA_ERROR, source.precision) * xp.abs(value), 0.0
            ),
            "exact",
        )
    method = "simulation" if isinstance(source, Years) else "grid"
    if is_traced(value):
        if is_traced(backend.constant(value)):  # under jit, no error can be worked out
            return value, backend.asarray(np.full(value.shape, math.nan)), method
        plain, levels = backend.constant((source, p))
        return value, _read(plain.on(backend), levels, name)[1], method
    if isinstance(source, Years):
        error = tvar_error(source, p) if name == "tvar" else source.quantile_error(p)
        if isinstance(source.model, Portfolio):
            error = error + backend.asarray(_error_of_lines(source.model, move(p, host), name))
            error = error + tabulation_error(source.model) * xp.abs(value)
        return value, xp.where(xp.isfinite(value), error, 0.0), method
    if isinstance(source, QuantileTable) and source.seed is not None:
        return value, source.error_at(p, value, name == "tvar"), method
    truth, error = _solve(source.model, levels, 1e-7, backend, name)
    return value, xp.where(value == truth, error, xp.abs(value - truth) + error), method


def _error_of_lines(portfolio: Portfolio, p: Array, name: str) -> Array:
    """A line that is itself a sample, or a coarse grid, passes its own error on to the total."""
    each = sources(portfolio).values()
    rough = (x for x in each if isinstance(x, (Years, QuantileTable)) or getattr(x, "size", None))
    return sum(_read(line, p, name)[1] for line in rough)


def tabulation_error(portfolio: Portfolio) -> float:
    """The relative error of the tables that its lines are drawn from."""
    return (
        lines.RTOL
        if any(isinstance(x, (Model, Side, Grid)) for x in portfolio.lines.values())
        else 0.0
    )


def _warn_if_short(value: Array, error: Array, rtol: float | None, method: str, name: str) -> None:
    value, error = move(value, host), move(error, host)
    if rtol is None:
        if method == "simulation" and np.isinf(error).any():
            warn_accuracy(f"too few years lie beyond this level to bound its {name}; simulate more")
    elif (short := ~(error <= rtol * np.abs(value)) & ~np.isnan(error)).any():
        worst = np.max(error[short] / value[short])
        warn_accuracy(
            f"rtol={rtol:g} was not met: the {name} has a relative error of up to {worst:.2g}"
        )
