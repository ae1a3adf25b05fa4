"""Fitting a severity: by likelihood, by moments or by minimum distance."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tailsum._checks import brief, finite_number, one_of
from tailsum.distributions.conditional import Truncated
from tailsum.distributions.count import Count
from tailsum.distributions.pareto import Pareto
from tailsum.distributions.severity import Severity
from tailsum.distributions.values import REAL
from tailsum.estimation import templates
from tailsum.estimation.fit import Fit, covariance_errors
from tailsum.estimation.observations import Observations
from tailsum.estimation.optimizer import Cost, Minimum, polish, search
from tailsum.estimation.templates import Parameters, Template
from tailsum_backends import Array

_SEARCH_ROWS = 400


def fit(
    family: type[Severity] | Sequence[type[Severity]],
    data: Any,
    truncation: Any = None,
    censored: Any = None,
    *,
    weights: Any = None,
    method: str = "mle",
    fixed: Mapping[str, float] | None = None,
    zero_inflated: bool = False,
    tail: type[Severity] | None = None,
    threshold: float | None = None,
) -> Fit:
    """Fit a severity to claims. One that does not converge, or ends on a boundary, warns.

    Parameters
    ----------
    family
        A class such as `Lognormal`, or a list of them for a mixture.
    truncation
        The amount below which claims were not recorded: one number, or one for each row.
    censored
        True for each row whose claim is only known to exceed its amount.
    weights
        How many claims each row stands for.
    method
        "mle", "moments", "distance" (Cramér-von Mises), or for a Pareto "unbiased".
    fixed
        Parameters to hold at given values.
    zero_inflated
        Add an atom at zero.
    tail, threshold
        Splice `family` below the threshold to `tail` above it.
    """
    if inspect.isclass(family) and issubclass(family, Count):
        raise TypeError(f"{family.__name__} is a count; use ts.fit_counts")
    one_of("method", method, ("mle", "moments", "distance", "unbiased"))
    if (tail is None) != (threshold is None):
        raise ValueError("tail and threshold go together; give both")
    if method == "unbiased" and (
        family is not Pareto or zero_inflated or tail or "alpha" in (fixed or {})
    ):
        raise ValueError("method='unbiased' estimates the alpha of a plain Pareto; use 'mle'")
    seen = Observations.of(data, truncation, censored, weights)
    if zero_inflated and seen.floor >= 0:
        raise ValueError("truncated data says nothing of claims of zero; leave out zero_inflated")
    found = fit_observed(seen, family, method, dict(fixed or {}), zero_inflated, tail, threshold)
    result: Fit = found._warned()
    return result


def fit_observed(
    seen: Observations,
    family: type[Severity] | Sequence[type[Severity]],
    method: str = "mle",
    fixed: Parameters | None = None,
    zero_inflated: bool = False,
    tail: type[Severity] | None = None,
    threshold: float | None = None,
) -> Fit:
    arguments = dict(locals())

    def template(seen: Observations) -> Template:
        body = seen.rows(seen.amounts != 0) if zero_inflated else seen
        if not body.amounts.size:
            raise ValueError("data must have a claim that is not zero")
        by_likelihood = method in ("mle", "unbiased")
        if not isinstance(family, Sequence):
            made = templates.of_family(family, body, by_likelihood)
        elif len(family) > 1:
            made = templates.of_mixture([templates.of_family(f, body) for f in family], _roughly)
        else:
            raise ValueError(f"a mixture needs two families or more, got {len(family)}")
        if tail is not None:
            at = finite_number("threshold", threshold)
            if not body.amounts[0] <= at:
                raise ValueError(f"threshold={at:g} must have claims below it; raise it")
            above = templates.of_family(tail, templates.exceedances(body, at, 3))
            made = templates.of_splice(made, above, at, _roughly)
        return (templates.with_zeros(made) if zero_inflated else made).holding(fixed or {})

    return dataclasses.replace(estimate(template, seen, method), _origin=("severity", arguments))


def estimate(
    make_template: Callable[[Observations], Template],
    seen: Observations,
    method: str,
    near: Parameters | None = None,
) -> Fit:
    """`near` is a start that spares the search, for data like those of an earlier fit."""
    template = make_template(seen)
    if near is None and np.unique(seen.amounts).size < len(template.free) + len(template.edges):
        raise ValueError(
            f"{template.name} has {len(template.free) + len(template.edges)} parameters, and "
            f"needs as many different amounts, got {np.unique(seen.amounts).size}"
        )
    with np.errstate(all="ignore"):
        solve = _by_likelihood if method in ("mle", "unbiased") else _by_matching
        point, basis, converged = solve(template, seen, method, near)
        values = template.values(point) | template.edges | template.fixed
        errors = covariance_errors(template.free, point, basis) | _edge_errors(
            template, seen, values
        )
        if method == "unbiased":
            values, errors = _unbiased(template, seen, values, errors)
        law = template.make(values)
        loglik = seen.loglik(law)
    boundary = basis is None and (converged or method == "mle")
    message = (
        ""
        if converged
        else "the search did not converge"
        + ("; perhaps no member has these moments" if method == "moments" else "")
    )
    if boundary:
        message = "the maximum is on the boundary of the parameters, or they are not all identified"
        message = message if method == "mle" else message.replace("maximum", "best fit")

    def refit(other: Observations, held: Parameters) -> Fit:
        return estimate(lambda seen: make_template(seen).holding(held), other, method, values)

    estimated = template.free | dict.fromkeys(template.edges, REAL)
    stderr = errors if solve is _by_likelihood or message else None
    if message:
        stderr = dict.fromkeys(estimated, math.nan)
    return Fit(
        template.name,
        method,
        law._unbound(),
        values,
        loglik,
        seen.size,
        converged,
        boundary,
        message,
        estimated,
        stderr,
        lambda rng: refit(seen.resampled(rng), {}),
        seen,
        refit,
    )


def _cost(template: Template, measure: Callable[[Severity], float]) -> Cost:
    def cost(point: Array) -> float:
        law = template.at(point)
        value = math.nan if law is None else measure(law)
        return value if math.isfinite(value) else math.inf

    return cost


def _misfit(template: Template, seen: Observations) -> Cost:
    return _cost(template, lambda law: -seen.loglik(law))


def _starts(template: Template, seen: Observations) -> list[Array]:
    distinct = {tuple(template.point(values)) for values in template.starts(seen)}
    return [np.array(point) for point in sorted(distinct)]


def _roughly(template: Template, seen: Observations) -> Parameters:
    return template.values(search(_misfit(template, seen), _starts(template, seen), 1e-2)[0])


def _by_likelihood(
    template: Template, seen: Observations, _: str, near: Parameters | None
) -> Minimum:
    cost, few = _misfit(template, seen), seen.thinned(_SEARCH_ROWS)
    if near is not None and (found := polish(cost, template.point(near))).converged:
        return found
    point = search(_misfit(template, few), _starts(template, few), 1e-5)[0]
    if cost(point) == math.inf:
        if near is not None:
            return Minimum(template.point(near), None, False)
        hint = "; for claims of zero, use zero_inflated=True" if seen.amounts[0] == 0 else ""
        raise ValueError(
            f"no {template.name} was found that can give these data, which run from "
            f"{seen.amounts[0]:g} to {seen.amounts[-1]:g}{hint}"
        )
    if (found := polish(cost, point)).converged:
        return found
    # Newton's method fails on a ridge or at an edge, where only a direct search goes on.
    point, settled = search(cost, [found.point], 1e-8 + 1e-13 * abs(cost(found.point)))
    found = polish(cost, point)
    return found._replace(converged=found.converged or settled)


def _by_matching(
    template: Template, seen: Observations, method: str, near: Parameters | None
) -> Minimum:
    count = len(template.free)
    if method == "moments" and count > 4:
        raise ValueError(f"the method of moments fits 4 parameters at most, not {count}; use 'mle'")
    cost = _cost(template, _moment_gap(seen, count) if method == "moments" else _distance(seen))
    starts = [] if near is None else [template.point(near)]
    if not starts or cost(starts[0]) == math.inf:
        starts = _starts(template, seen.thinned(_SEARCH_ROWS))
        rough = _roughly(template, seen.thinned(_SEARCH_ROWS))
        starts = [
            template.point(rough),
            *sorted(starts, key=_misfit(template, seen.thinned(50)))[:60],
        ]
    point, settled = search(cost, starts, 1e-18 if method == "moments" else 1e-11)
    if cost(point) == math.inf:
        raise ValueError(
            f"no {template.name} was found with the moments or range that these data need"
        )
    if method == "moments":
        return Minimum(point, np.zeros((count, count)), cost(point) < 1e-12)
    found = polish(cost, point)
    return found._replace(converged=found.converged or settled)


def _recorded(law: Severity, seen: Observations) -> Severity:
    if seen.floor == -math.inf:
        return law
    given: Severity = templates.bound(Truncated, severity=law, lower=seen.floor, upper=None)
    return given


def _moment_gap(seen: Observations, count: int) -> Callable[[Severity], float]:
    """If the largest claim is censored, the moments are those of claims limited to it."""
    x, chances = seen.spread()
    mean = chances @ x
    unit = math.sqrt(chances @ (x - mean) ** 2) or abs(mean)
    orders, top = range(1, count + 1), np.asarray(x[-1])
    wanted = np.array([chances @ ((x - mean) / unit) ** k for k in orders])

    def gap(law: Severity) -> float:
        law = _recorded(law, seen)
        if seen.censored[-1]:
            raw = [law._moment_below(k, top) + top**k * law._sf(top) for k in orders]
        else:
            raw = [law._raw_moment(k) for k in orders]
        about = [
            sum(math.comb(k, j) * m * (-mean) ** (k - j) for j, m in enumerate([1, *raw[:k]]))
            / unit**k
            for k in orders
        ]
        return float(np.sum((np.arcsinh(about) - np.arcsinh(wanted)) ** 2))

    return gap


def _distance(seen: Observations) -> Callable[[Severity], float]:
    """Cramér and von Mises's statistic, less a constant, from the product-limit estimate."""
    x, after = seen.product_limit
    before = np.append(1, after[:-1])

    def distance(law: Severity) -> float:
        sf = _recorded(law, seen)._sf(x)
        sf[0] += law._pmf(x[:1])[0] / 2  # an atom at zero is met at its middle
        return float(seen.size * (before - after) @ (sf - (before + after) / 2) ** 2)

    return distance


def _edge_errors(template: Template, seen: Observations, values: Parameters) -> Parameters:
    """The smallest or largest claim is about one spacing from the true end."""
    law, edges = template.make(values), template.edges
    return {
        name: float(np.exp(-law._logpdf(np.asarray(edge))) / seen.size)
        for name, edge in edges.items()
    }


def _unbiased(
    template: Template, seen: Observations, values: Parameters, errors: Parameters
) -> tuple[Parameters, Parameters]:
    events = float(seen.weights[~seen.censored].sum())
    spare = events - 1 - len(template.edges)
    if spare <= 1:
        raise ValueError(
            f"the unbiased estimate needs {3 + len(template.edges)} claims or more, got {events:g}"
        )
    alpha = values["alpha"] * spare / events
    return values | {"alpha": alpha}, errors | {"alpha": alpha / math.sqrt(spare - 1)}


def log_likelihood(
    severity: Severity,
    data: Any,
    truncation: Any = None,
    censored: Any = None,
    *,
    weights: Any = None,
) -> Array:
    """What `fit` maximizes. The severity's parameters may be arrays, or traced by JAX."""
    if not isinstance(severity, Severity):
        raise TypeError(f"severity must be a severity, got {brief(severity)}")
    return severity._answer(Observations.of(data, truncation, censored, weights).traced_loglik)
