"""Quantiles and TVaR, with their errors, of whatever has them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import as_levels, move, seed_or_fresh, tolerance, warn_accuracy
from tailsum.core.progress import watched
from tailsum.core.risk import Multiple, Risk, as_risk
from tailsum.distributions.distribution import Distribution, request_for
from tailsum.distributions.mixtures.groups import stacked
from tailsum.engines import portfolio_tail
from tailsum.engines import tables as tables  # it registers how a table is made
from tailsum.engines.choice import form_for, sound_form
from tailsum.engines.fft import fft
from tailsum.engines.fft.batch import batch_form, batch_shape, solve_sets, worker_for_sets
from tailsum.engines.fft.derivatives import with_derivatives
from tailsum.engines.fft.moments import moment_from_parts
from tailsum.engines.fft.search import to_tolerance
from tailsum.engines.fft.sides import of_form
from tailsum.engines.limits import on_host
from tailsum.engines.simulation import joint_for, lines, sources, years_for
from tailsum.engines.simulation.joint import is_joint
from tailsum.engines.simulation.plans import unwrapped
from tailsum.engines.simulation.unseen import tvar_error
from tailsum.engines.simulation.weighted import Figure, WeightedYears
from tailsum.engines.traced import Figures, no_years, through_jax, under_jax
from tailsum.models.compound import Compound, Model
from tailsum.models.portfolio import Portfolio
from tailsum.models.tabled import tables_in
from tailsum.models.treaties.reinsured import Side
from tailsum.results.estimate import Estimate
from tailsum.results.far_tail import FarTail
from tailsum.results.grid import Grid
from tailsum.results.quantile_table import QuantileTable
from tailsum.results.years import Years
from tailsum_backends import (
    Array,
    Backend,
    Request,
    backend_of,
    home_for,
    host,
    is_traced,
    requested,
)

# What the special functions behind the closed forms are tested to.
FORMULA_ERROR = 1e-10


@watched("finding quantiles")
def quantile(
    source: Risk | FarTail,
    p: Any,
    *,
    rtol: float | None = None,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Estimate:
    """The least x with P(S ≤ x) ≥ p, also called the value at risk, with its error.

    Parameters
    ----------
    source : Risk
        It is solved by FFT where that is exact, and otherwise from a million simulated years. For
        years and grids, the error is the distance from their model's true figure.
    p : float or array_like
        Levels from 0 to 1. They broadcast with a model's parameters, if those are arrays.
    rtol : float, optional
        The relative error allowed: for the FFT, 1e-6 by default. Given one, a portfolio under a
        copula is sampled until it is met. A result that misses it comes with an `AccuracyWarning`.
    seed : int, optional
        For what must be simulated. Without one, a fresh seed is drawn.
    backend : str or Backend, optional
        Where to compute; see `get_backend`. A distribution or a stored result is read where it
        lives.

    Returns
    -------
    Estimate
        The `value`, its `error`, and the `method` that gave it.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> found = ts.quantile(model, 0.99)
    >>> print(found.value.round(2), found.method)
    40.81 fft
    """
    return _measure(source, p, rtol, backend, "quantile", seed)


@watched("finding TVaR")
def tvar(
    source: Risk,
    p: Any,
    *,
    rtol: float | None = None,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> Estimate:
    """The mean of the quantile over (p, 1), also called expected shortfall, with its error.

    It is `inf` where the mean is.

    Parameters
    ----------
    source, p, rtol, seed, backend
        As for `quantile`.

    Returns
    -------
    Estimate
        The `value`, its `error`, and the `method` that gave it.

    Examples
    --------
    >>> print(ts.tvar(ts.Compound(ts.Poisson(1), ts.Pareto(0.9, 1)), 0.99).value)
    inf
    """
    return _measure(source, p, rtol, backend, "tvar", seed)


def _measure(
    source: Any,
    p: Any,
    rtol: float | None,
    backend: str | Backend | None,
    name: str,
    seed: int | None = None,
) -> Estimate:
    if isinstance(source, FarTail):
        if name != "quantile" or (rtol, seed, backend) != (None, None, None):
            raise TypeError("a far tail gives only quantiles, with no options; use the model")
        return source.quantile(p)
    risk = as_risk(source, name)
    levels, allowed = risk.in_batch_order("p", p), tolerance(rtol)
    if not isinstance(risk, Distribution) and under_jax(backend, risk, levels):
        return _under_jax(risk, levels, allowed, name)
    if isinstance(risk, Distribution):
        request: Request = backend_of([*risk.arrays(), levels])
        if backend is not None and requested(backend) not in (request, "auto"):
            raise ValueError(
                f"backend={backend!r} cannot apply, as this source lives on {request}; leave it out"
            )
    else:
        # Levels on the host are only data, so they leave the choice of backend open.
        request = request_for(backend, risk, *([] if backend_of([levels]) is host else [levels]))
    chosen = home_for(request)
    with chosen.active(), np.errstate(all="ignore"):
        seed = None if seed is None else seed_or_fresh(seed)
        sampled = rtol and _sampled(risk, levels, allowed, seed, name, chosen)
        value, error, method, worker = sampled or _figures(
            risk, levels, allowed, request, name, seed
        )
        if not any(map(chosen.is_traced, known := chosen.constant((value, error)))):
            warn_if_short(*known, allowed if method == "fft" else rtol, method, name)
    return Estimate(chosen.deliver(value), chosen.deliver(error), method, worker)


def _under_jax(risk: Risk, levels: Array, rtol: float, name: str) -> Estimate:
    def solve(backend: Backend, risk: Risk, levels: Array) -> Figures:
        if form_for(risk) is None:
            no_years()
        found = _measure(risk, levels, rtol, backend, name)
        return [(found.value, found.error)]

    shape = batch_shape(risk, levels)
    ((value, error),) = through_jax(name, solve, [risk, levels], [shape])
    return Estimate(value, error, "fft", "jax")


def _sampled(
    risk: Risk, levels: Array, rtol: float, seed: int | None, name: str, home: Backend
) -> tuple[Array, Array, str, str] | None:
    """As `_figures`, if it has lines or factors, and must be sampled to a tolerance."""
    if not (risk.line_names or risk.shared_factors) or form_for(risk) is not None:
        return None
    p = as_levels(host, "p", levels)
    if not p.size or np.any((p == 0) | (p == 1)):
        return None
    years, ((value, error),) = sampled_figures(risk, p.ravel(), rtol, seed, [name])
    value, error = (home.asarray(own.reshape(p.shape)) for own in (value, error))
    return (
        value,
        error,
        "simulation" if isinstance(years, Years) else portfolio_tail.METHOD,
        host.name,
    )


def sampled_figures(
    risk: Risk, p: Array, rtol: float, seed: int | None, names: Sequence[str]
) -> tuple[WeightedYears | Years, list[Figure]]:
    """To a tolerance, as far as its lines' own errors allow."""
    plain = on_host(risk, names[0])
    simple = isinstance(plain, Portfolio) and not is_joint(plain)
    found = (plain, None) if simple else joint_for(plain).from_lines()
    if found is None:

        def read(years: Years) -> list[Figure]:
            return [Figure(*_read(years.on(host), p, name)[:2]) for name in names]

        return portfolio_tail.plain_to_tolerance(plain, p, rtol, seed, read)
    portfolio, after = found
    assert isinstance(portfolio, Portfolio)
    rough = list(filter(_is_rough, sources(portfolio).values()))
    passed = {
        name: _steepness(plain) * sum(_read(line, p, name)[1] for line in rough) for name in names
    }

    def floors(name: str, value: Array) -> Array:
        return np.where(
            np.isfinite(value), passed[name] + tabulation_error(portfolio) * abs(value), 0.0
        )

    return portfolio_tail.to_tolerance(portfolio, after, p, rtol, seed, floors, names)


def _is_rough(line: Any) -> bool:
    return isinstance(line, (Years, QuantileTable)) or bool(getattr(line, "size", None))


def _figures(
    risk: Risk, levels: Array, rtol: float, request: Request, name: str, seed: int | None = None
) -> tuple[Array, Array, str, str]:
    """Values, errors, the method, and the name of the backend that did the work."""
    backend = home_for(request)
    if isinstance(risk, Distribution):
        return *_read(risk.on(backend), levels, name), backend.name
    if name == "tvar" and (mean := _mean_by_parts(risk, levels, rtol)):
        value, error = (backend.asarray(np.full(np.shape(levels), own)) for own in mean)
        return value, error, "fft", host.name
    if (form := sound_form(risk, rtol=rtol)) is None:
        years = years_for(risk, request, seed=seed)
        return *_read(years.on(backend), levels, name), years.backend
    worker = worker_for_sets(request, form.gross)
    solve = functools.partial(_solve, worker=worker)
    if form.is_plain:
        return *solve(form.gross, levels, rtol, backend, name), "fft", worker.name
    placed = form if form.gross.bound_to is backend else form_for(risk, backend, rtol)
    return *of_form(placed or form, levels, rtol, name, solve), "fft", worker.name


def _mean_by_parts(risk: Risk, levels: Any, rtol: float) -> tuple[float, float] | None:
    """At level 0, a side that has a table needs none, since the means of its parts add up."""
    if not isinstance(risk, Side) or any(map(is_traced, [*risk.arrays(), levels])):
        return None
    if as_levels(host, "p", levels).any() or not risk.on(host).has_moment(1):
        return None
    if (form := form_for(risk)) is None or not tables_in(form.gross):
        return None
    value, error = map(float, moment_from_parts(risk.on(host), 1, rtol))
    return (value, error + FORMULA_ERROR * value) if error <= rtol * value / 2 else None


def quantiles_of(models: Sequence[Compound], p: float, rtol: float) -> Array:
    """Each model's quantile, on the host. Those of one form are solved together."""
    forms: dict[Hashable, list[int]] = {}
    for i, model in enumerate(models):
        form = batch_form(model.on(host))
        forms.setdefault(i if form is None else form, []).append(i)
    found = np.empty(len(models))
    for own in forms.values():
        model = stacked([models[i].on(host) for i in own]) if len(own) > 1 else models[own[0]]
        found[own] = quantile(model, p, rtol=rtol, backend=host).value
    return found


@watched("solving")
def whole_law(source: Any, verb: str, rtol: float, backend: Backend | None = None) -> Grid | Years:
    """A risk's grid if it has one, or else its years. A stored result is its own."""
    risk = as_risk(source, verb)
    if isinstance(risk, (Grid, Years)):
        return risk
    if form_for(risk) is not None:
        return fft(risk, rtol=rtol, backend=backend)
    years: Years = years_for(risk, backend)
    return years


def _solve(
    model: Model, levels: Array, rtol: float, backend: Backend, name: str, worker: Backend
) -> tuple[Array, Array]:
    traced = any(map(is_traced, [*model.arrays(), levels]))
    if traced and model.batched:
        raise ValueError("a derivative takes one model at a time; map it over these with jax.vmap")
    plain = on_host(model, name, levels, derivatives=True)
    p, tvar = as_levels(host, "p", backend_of([levels]).constant(levels)), name == "tvar"
    if plain.batched:
        value, error = solve_sets(plain, backend, worker, p, rtol, tvar)
        return backend.asarray(value), backend.asarray(error)
    if traced:
        flat = backend.xp.reshape(move(levels, backend), (-1,))
        value, error = with_derivatives(model.on(backend), plain, flat, rtol, tvar)
    else:
        value, error = to_tolerance(plain, backend, p.ravel(), rtol, tvar)
    value, error = (backend.xp.reshape(backend.asarray(x), p.shape) for x in (value, error))
    return value, error


def _read(source: Distribution, levels: Array, name: str) -> tuple[Array, Array, str]:
    backend, xp = source.bound_to, source.xp
    p = as_levels(backend, "p", levels)
    value = backend.asarray(source.tvar_at(p) if name == "tvar" else source.quantile_at(p))
    if not isinstance(source, (Years, Grid)):
        return (
            value,
            xp.where(xp.isfinite(value), max(FORMULA_ERROR, source.precision) * xp.abs(value), 0.0),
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
        if (blur := tabulation_error(source)) or _portfolios_of(source):
            factor = _steepness(source.model)
            bounded = backend.certainly(source.model.support()[1] < math.inf)

            def error_of(line: Distribution) -> Array:
                whole = _read(line, move(p, host), name)[1]
                if not (bounded and isinstance(line, Years)):
                    return whole
                # Under a limit its far tail cannot count, and it is a sample like these years.
                return np.minimum(
                    whole, move(error, host) * math.sqrt(len(source) / len(line)) / factor
                )

            passed = inherited(source, error_of)
            error = error + backend.asarray(passed) + blur * xp.abs(value)
        return value, xp.where(xp.isfinite(value), error, 0.0), method
    if isinstance(source, QuantileTable) and source.seed is not None:
        return value, source.error_at(p, value, name == "tvar"), method
    truth, error, *_ = _figures(source.model, levels, 1e-7, backend, name)
    return value, xp.where(value == truth, error, xp.abs(value - truth) + error), method


def _steepness(risk: Risk) -> float:
    """The most that it makes of a rise in one of its lines."""
    if isinstance(risk, Multiple):
        return float(risk.factor) * _steepness(risk.risk)
    return _steepness(risk.book.gross) if isinstance(risk, Side) else 1.0


def _portfolios_of(years: Years) -> list[Portfolio]:
    """Those whose lines were looked up in tables."""
    if isinstance(years.model, Model):  # which may be on a device, and need not be fetched
        return []
    if is_joint(plain := years.model.on(host)):
        return joint_for(plain).portfolios()
    return [source] if isinstance(source := unwrapped(plain)[0], Portfolio) else []


def inherited(years: Years, error_of: Callable[[Any], Array]) -> Array:
    """A line that is itself a sample, or a coarse grid, passes its own error on to the total."""
    each = (line for own in _portfolios_of(years) for line in sources(own).values())
    return _steepness(years.model) * sum(map(error_of, filter(_is_rough, each)))


def tabulation_error(drawn: Portfolio | Years) -> float:
    """The relative error of the tables that its amounts are drawn from."""
    if isinstance(drawn, Years):
        tables = drawn.run.split or (drawn.model.line_names and drawn.model.shared_factors)
        return (
            lines.RTOL if tables else max(map(tabulation_error, _portfolios_of(drawn)), default=0.0)
        )
    each = drawn.lines.values()
    solved = any(isinstance(x, Grid) or not isinstance(x, Distribution) for x in each)
    return lines.RTOL if solved else 0.0


def warn_if_short(value: Array, error: Array, rtol: float | None, method: str, name: str) -> None:
    value, error = move(value, host), move(error, host)
    if rtol is None:
        if method == "simulation" and np.isinf(error).any():
            warn_accuracy(f"too few years lie beyond this level to bound its {name}; simulate more")
    elif (short := ~(error <= rtol * np.abs(value)) & ~np.isnan(error)).any():
        worst = np.max(error[short] / np.abs(value[short]))
        warn_accuracy(
            f"rtol={rtol:g} was not met: the {name} has a relative error of up to {worst:.2g}, "
            "which its error shows; a larger rtol accepts that"
        )
