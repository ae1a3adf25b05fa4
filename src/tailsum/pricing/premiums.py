"""Wang's premium principle: the integral of a distorted survival function."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tailsum.core.checks import brief, finite_number, move, tolerance, warn_accuracy
from tailsum.core.levels import Level
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.distributions.severity import Severity
from tailsum.engines import areas
from tailsum.engines.choice import form_for, sound_form
from tailsum.engines.fft.integrals import Integrals
from tailsum.engines.limits import on_host
from tailsum.engines.measures import FORMULA_ERROR, inherited
from tailsum.engines.simulation import years_for
from tailsum.engines.simulation.unseen import unseen_premium
from tailsum.engines.traced import Figures, no_years, through_jax, under_jax
from tailsum.models.forms import tail_index
from tailsum.models.ramps import Ramp
from tailsum.models.solved import Solved
from tailsum.pricing.distortions import Distortion, as_distortion
from tailsum.pricing.premium_slopes import PremiumSlopes
from tailsum.results.estimate import Estimate, with_error
from tailsum.results.grid import Grid
from tailsum.results.years import Years, error_of_mean
from tailsum_backends import Array, Backend, host

# Normal scores at which a severity's tail is cut into panels, as far as float64 has chances.
_SCORES = np.arange(-64, 290) / 8
_FEWEST_YEARS = 250
_VERB = "distortion_premium"
#: Gives a risk's premium under a distortion, and its error.
Pricer = Callable[[Distortion], tuple[float, float]]


@on_own_device
@watched("pricing")
def distortion_premium(
    risk: Any, distortion: Distortion | Callable[[Array], Array], *, rtol: float | None = None
) -> Estimate:
    """Wang's premium: the integral of g(P(X > x)) from 0 to infinity.

    Unless the risk must be simulated, it works under `jax.jit`, `vmap` and `grad`, in the
    parameters of the risk and of the distortion.

    Parameters
    ----------
    risk : Risk
        Any that is never negative. A grid stands for its model.
    distortion : Distortion or callable
        The function g, from `ts.distortions` or your own.
    rtol : float, optional
        The relative error allowed, 1e-6 by default. A premium that misses it comes with an
        `AccuracyWarning`; a simulated one, only if `rtol` was given.

    Returns
    -------
    Estimate
        The premium, which is `inf` if the integral diverges.

    Examples
    --------
    >>> g = ts.distortions.ProportionalHazard(2)
    >>> print(ts.distortion_premium(ts.Exponential(10), g).value.round(6))
    20.0
    """
    allowed, g = tolerance(rtol), as_distortion(distortion)
    risk = _as_risk(risk)
    if rtol is None and isinstance(risk, Solved):  # like a stored grid, it has its own tolerance
        allowed = max(allowed, 2 * risk.precision)
    if under_jax(None, risk, g):
        solve = functools.partial(_with_derivatives, allowed)
        ((value, error),) = through_jax(_VERB, solve, [risk, g], [()])
        return Estimate(value, error, "exact" if isinstance(risk, Severity) else "fft", "jax")
    with np.errstate(all="ignore"):
        premium, method = _pricer(risk, allowed)
        value, error = map(np.float64, premium(g))
    if method != "simulation" or rtol or error == math.inf:
        _warn_if_short(value, error, allowed)
    return Estimate(value, error, method, host.name)


def _warn_if_short(value: float, error: float, rtol: float) -> None:
    if not error <= rtol * value:
        warn_accuracy(f"rtol={rtol:g} was not met: the premium is {with_error(value, error)}")


@np.errstate(all="ignore")
def _with_derivatives(rtol: float, backend: Backend, risk: Risk, g: Distortion) -> Figures:
    """The premium on the host, or on its tape."""
    bound, fixed = risk.on(backend), dataclasses.replace(backend.constant(g))
    if isinstance(bound, Severity):
        law = on_host(bound, _VERB, derivatives=True)
        value, error = _of_severity(law)(fixed)
        slopes = functools.partial(
            PremiumSlopes(backend, g, Ramp()).of_severity, bound, _edges(law)
        )
    else:
        form = form_for(bound, backend) or no_years()
        total = form.capped_total
        plain = on_host(total, _VERB, derivatives=True)
        integrals = Integrals(plain, rtol, own_parts=backend is not host)
        value, error = integrals.of(_integrand(form.year, fixed))
        of_total = PremiumSlopes(backend, g, form.year).of_total
        slopes = functools.partial(of_total, total, integrals.pieces, float(plain.support()[1]))
    _warn_if_short(value, error, rtol)
    if backend is host or not value:
        return [(value, error)]
    if value == math.inf:
        raise ValueError("an infinite premium has no derivative; limit the claims")
    reason = "a distortion premium has no second derivative here; take differences of its gradient"
    traced = backend.refuse_derivative(slopes(), 2, reason)
    return [(value + (traced - backend.constant(traced)), error)]


@on_own_device
@watched("finding the distortion")
def implied_distortion(risk: Any, family: type[Distortion], price: float) -> Distortion:
    """The distortion that gives this price for a risk.

    Parameters
    ----------
    risk : Risk
        As for `distortion_premium`.
    family : type
        A class of `ts.distortions` that has a parameter.
    price : float
        At least the risk's mean.

    Returns
    -------
    Distortion
        The member of the family.

    Examples
    --------
    >>> found = ts.implied_distortion(ts.Exponential(10), ts.distortions.ProportionalHazard, 15)
    >>> round(found.alpha, 6)
    1.5
    """
    from scipy.optimize import brentq

    usable = (
        isinstance(family, type) and issubclass(family, Distortion) and dataclasses.fields(family)
    )
    if not usable:
        raise TypeError(
            f"family must be a class of ts.distortions that has a parameter, got {brief(family)}"
        )
    (field,), price = dataclasses.fields(family), finite_number("price", price)
    domain, make = field.metadata["domain"], family
    shares = np.append(0 if domain.closed else 1e-9, 2.0 ** np.arange(-6, 40))
    trials = domain.low + (
        shares
        if domain.high == math.inf
        else domain.high * np.append(shares[:-1] / (1 + shares[:-1]), 1)
    )
    with np.errstate(all="ignore"):
        premium, method = _pricer(_as_risk(risk), 1e-6)

        def excess(value: float) -> float:
            return min(premium(make(**{field.name: value}))[0], 2 * abs(price) + 1) - price

        if (least := excess(trials[0])) >= -1e-9 * price:
            if least > 1e-9 * price:
                mean = premium(make(**{field.name: trials[0]}))[0]
                raise ValueError(f"price must be at least the mean, {mean:g}, got {price:g}")
            return make(**{field.name: trials[0]})
        for low, high in itertools.pairwise(trials):
            if excess(high) >= 0:
                found = make(**{field.name: brentq(excess, low, high, xtol=1e-14)})
                if method != "simulation" and not (error := premium(found)[1]) <= 1e-6 * price:
                    warn_accuracy(f"{found!r} gives this price only to within {error:.2g}")
                return found
        raise ValueError(
            f"price must be below {excess(trials[-1]) + price:g}, the most that {family.__name__} "
            f"gives, got {price:g}"
        )


def _as_risk(source: Any) -> Risk:
    risk = as_risk(source, _VERB)
    risk = risk.origin() if isinstance(risk, Grid) else risk
    risk.require_single(_VERB)
    return risk


def _pricer(risk: Risk, rtol: float) -> tuple[Pricer, str]:
    plain = on_host(risk, _VERB)
    if isinstance(plain, Severity):
        return _of_severity(plain), "exact"
    if (form := sound_form(plain, rtol=rtol / 2)) is None:
        return _of_sample(years_for(risk, None)), "simulation"
    integrals = Integrals(on_host(form.capped_total, _VERB), rtol)
    return lambda g: integrals.of(_integrand(form.year, g)), "fft"


def _integrand(ramp: Ramp, g: Distortion) -> areas.Integrand:
    return areas.Integrand(ramp, g.distort, g.power_at_zero, g.corners)


def _edges(law: Severity) -> Array:
    marks = law.landmarks(Level(special.ndtr(_SCORES), special.ndtr(-_SCORES)))
    marks = np.concatenate([[0.0], marks, law.atoms()[0]])
    return np.minimum(marks[marks >= 0], max(marks[marks < areas.FARTHEST].max(), 0))


def _of_severity(law: Severity) -> Pricer:
    law.require_not_negative(_VERB)
    edges, index, share = _edges(law), float(law.decay().index), max(FORMULA_ERROR, law.precision)

    def premium(g: Distortion) -> tuple[float, float]:
        integrand = _integrand(Ramp(), g)
        if integrand.diverges(index):
            return math.inf, 0.0
        value, error = areas.to_infinity(integrand, law.sf_at, edges, index)
        return value, error + share * value

    return premium


def _of_sample(years: Years) -> Pricer:
    values = move(years.values, host)
    if (size := values.size) < _FEWEST_YEARS or values.min() < 0:
        raise ValueError(
            f"distortion_premium needs {_FEWEST_YEARS} years or more, none of them negative; "
            "simulate more, or floor the risk at zero with ts.Reinsured(risk, ts.StopLoss()).ceded"
        )
    plain, ordered = years.on(host), np.sort(values)
    index = tail_index(plain)
    unit = float(ordered[-1] - ordered[0]) or 1.0

    def premium(g: Distortion) -> tuple[float, float]:
        if _integrand(Ramp(), g).diverges(index):
            return math.inf, 0.0
        weights = -np.diff(g.distort(np.linspace(1, 0, size + 1)))
        # The premium varies as the mean of each year's influence: its steps above the least year,
        # each times the distortion's slope there.
        influence = np.cumsum(np.diff(ordered, prepend=ordered[0]) / unit * weights * size)
        influence -= influence.mean()
        spread = error_of_mean(np.array([np.mean(influence**k) for k in (1, 2, 3)]), size)
        # Years larger than any yet seen are not in the sample, so they are in its error.
        beyond = unseen_premium(plain, g.distort, g.power_at_zero)
        passed = inherited(plain, lambda line: _line_error(line, g))
        return float(ordered @ weights), float(unit * spread + beyond + passed)

    return premium


def _line_error(line: Any, g: Distortion) -> float:
    sampled = isinstance(line, Years) and line.support()[0] >= 0
    # An infinite premium has no error, and then neither has a total that it has not made infinite.
    return _of_sample(line)(g)[1] if sampled else 0.0
