"""Fitting a severity: by likelihood, by moments or by minimum distance."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import numpy as np

from tailsum.core.checks import brief, finite_number, one_of
from tailsum.core.progress import watched
from tailsum.core.values import REAL, Domain
from tailsum.distributions.count import Count
from tailsum.distributions.severities.generalized_pareto import Pareto
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severities.tweedie import Tweedie
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.ties import Ties
from tailsum.fitting.regression.claims import regress_claims
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit, say_ties
from tailsum.fitting.search import collapse, templates
from tailsum.fitting.search.coordinates import Located, standard_errors
from tailsum.fitting.search.matching import distance_from, moment_gap
from tailsum.fitting.search.optimizer import Cost, Minimum, polish, search
from tailsum.fitting.search.quick import quickly, roughly, stands_for
from tailsum.fitting.search.templates import Parameters, Template
from tailsum_backends import Array

_SEARCH_ROWS = 400
# From how many starts a fit that collapsed is tried again: all that a mixture has.
_RETRIES = 6
# A direct search over more components than this takes minutes, and does not settle.
_MOST_COMPONENTS = 10


@overload
def fit(
    family: type[Severity] | Sequence[type[Severity]],
    data: Any,
    truncation: Any = ...,
    censored: Any = ...,
    *,
    weights: Any = ...,
    upper_truncation: Any = ...,
    band_tops: Any = ...,
    method: str = ...,
    fixed: Mapping[str, float] | None = ...,
    zero_inflated: bool = ...,
    tail: type[Severity] | None = ...,
    threshold: float | None = ...,
    covariates: None = ...,
) -> Fit: ...
@overload
def fit(
    family: type[Severity] | Sequence[type[Severity]],
    data: Any,
    truncation: Any = ...,
    censored: Any = ...,
    *,
    weights: Any = ...,
    upper_truncation: Any = ...,
    band_tops: Any = ...,
    method: str = ...,
    fixed: Mapping[str, float] | None = ...,
    zero_inflated: bool = ...,
    tail: type[Severity] | None = ...,
    threshold: float | None = ...,
    covariates: Any,
) -> Regression: ...
@watched("fitting")
def fit(
    family: type[Severity] | Sequence[type[Severity]],
    data: Any,
    truncation: Any = None,
    censored: Any = None,
    *,
    weights: Any = None,
    upper_truncation: Any = None,
    band_tops: Any = None,
    method: str = "mle",
    fixed: Mapping[str, float] | None = None,
    zero_inflated: bool = False,
    tail: type[Severity] | None = None,
    threshold: float | None = None,
    covariates: Any = None,
) -> Fit | Regression:
    """Fit a severity distribution to claims, which may be truncated, censored or banded.

    A fit that does not converge, or ends on a boundary, gives a `FitWarning`. So do heaps of claims
    at one amount, and rounding that matters. A fit that collapses onto one amount is refused.
    Arguments that are pandas columns are matched by their labels.

    Parameters
    ----------
    family : class or list of classes
        A class such as `Lognormal`, or a list of them for a mixture.
    data : array
        The amount of each claim.
    truncation : float or array, optional
        The amount below which claims were not recorded, such as a reporting threshold. Give one
        number, or one for each row.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    weights : array, optional
        How many claims each row stands for.
    upper_truncation : float or array, optional
        The amount above which claims were not recorded at all. Give one number, or one for each
        row, with inf for none.
    band_tops : array, optional
        For claims that are only known to lie above `data` and at most this amount, with `weights`
        as the number in each band. It is inf for an open band, and `data` for an exact claim.
    method : {"mle", "moments", "distance", "unbiased"}
        Maximum likelihood, the method of moments, the least Cramér-von Mises distance or, for a
        Pareto only, the unbiased estimate of alpha.
    fixed : dict, optional
        Parameters to hold at given values, by name.
    zero_inflated : bool
        Whether to add an atom at zero, for claims that closed with no payment.
    tail : class, optional
        A second family for the claims above `threshold`, spliced to `family` below it.
    threshold : float, optional
        The amount at which `tail` takes over.
    covariates : dict or table, optional
        Columns by name, with a value for each row, in which the log of the family's scale is
        linear. Numbers get slopes. Text and categoricals get a coefficient for each level but the
        first. `fixed` may hold these coefficients too.

    Returns
    -------
    Fit or Regression
        The fitted `distribution`, with its `params`, their `stderr` and the log-likelihood.
        With `covariates` it is a `Regression`, which has a distribution for each row.

    Examples
    --------
    >>> claims = ts.Lognormal(7, 1).quantile(np.arange(0.5, 200) / 200)
    >>> fit = ts.fit(ts.Lognormal, claims[claims > 500], truncation=500)
    >>> round(fit.params["mu"], 1), round(fit.params["sigma"], 1)
    (7.0, 1.0)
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
    if covariates is not None:
        _require_plain(family, method, zero_inflated, tail)
        return regress_claims(
            family,
            covariates,
            fixed or {},
            data=data,
            truncation=truncation,
            censored=censored,
            weights=weights,
            upper_truncation=upper_truncation,
            band_tops=band_tops,
        )
    seen = Observations.of(data, truncation, censored, weights, upper_truncation, band_tops)
    if zero_inflated or family is Tweedie:
        seen = seen.with_zeros_recorded
    if zero_inflated and seen.floor >= 0:
        raise ValueError("truncated data says nothing of claims of zero; leave out zero_inflated")
    found = fit_observed(seen, family, method, dict(fixed or {}), zero_inflated, tail, threshold)
    say_ties(found)
    result: Fit = found.warned()
    return result


def _require_plain(family: Any, method: str, zero_inflated: bool, tail: Any) -> None:
    """A regression is of one family's scale, by likelihood."""
    for given, what, fix in (
        (method != "mle", f"method={method!r}", "use 'mle'"),
        (isinstance(family, Sequence), "a mixture, which has several scales", "give one family"),
        (tail is not None, "tail", "fit a ts.GPD to the large claims, with truncation"),
        (zero_inflated, "zero_inflated", "leave the zeros out of both the claims and the counts"),
    ):
        if given:
            raise ValueError(f"covariates do not go with {what}; {fix}")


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
    if isinstance(family, Sequence) and len(family) > _MOST_COMPONENTS:
        raise ValueError(
            f"family must list {_MOST_COMPONENTS} components at most, got {len(family):,}; for "
            "more detail, use ts.Empirical or evt.fit_tail"
        )

    if family is MBBEFD:
        _require_total_loss(seen, (fixed or {}).get("scale"))

    def template(seen: Observations) -> Template:
        body = seen.rows(~seen.zeros) if zero_inflated else seen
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
            if not body.as_points.amounts[0] <= at:
                raise ValueError(f"threshold={at:g} must have claims below it; raise it")
            above = templates.of_family(tail, templates.exceedances(body, at, 3))
            made = templates.of_splice(made, above, at, _roughly)
        return (templates.with_zeros(made) if zero_inflated else made).holding(fixed or {})

    return dataclasses.replace(estimate(template, seen, method), _origin=("severity", arguments))


def _require_total_loss(seen: Observations, scale: float | None) -> None:
    """An MBBEFD's scale is not fitted, so the claims must show it unless it is given."""
    largest = seen.amounts[-1]
    if (
        scale is None
        and largest > 1
        and seen.weights[seen.exact & (seen.amounts == largest)].sum() < 2
    ):
        raise ValueError(
            f"an MBBEFD needs shares of the sum insured, and the largest is {largest:g}; cap them "
            'at 1, or give the amount of a total loss as fixed={"scale": ...}'
        )
    if np.any(seen.censored & (seen.amounts >= (scale or max(largest, 1.0)))):
        raise ValueError(
            "a total loss is an exact amount for an MBBEFD; do not mark it as censored"
        )


def estimate(
    make_template: Callable[[Observations], Template],
    seen: Observations,
    method: str,
    near: Parameters | None = None,
    rough: bool = False,
) -> Fit:
    """`near` is a start that spares the search, for data like those of an earlier fit. A `rough`
    fit is one of a bootstrap's many, and only its parameters count.
    """
    if seen.censored.all():
        raise ValueError("data must have a claim that is not censored")
    if method == "unbiased" and seen.has_ranges:
        raise ValueError("method='unbiased' takes no band_tops or upper_truncation; use 'mle'")
    template = make_template(seen)
    if near is None and seen.distinct < len(template.free) + len(template.edges):
        ties = Ties.of(seen)
        raise ValueError(
            f"{template.name} has {len(template.free) + len(template.edges)} parameters, and "
            f"needs as many different amounts, got {seen.distinct}"
            + (f"; {ties.largest}" if ties.counts.max(initial=0) > 1 else "")
        )
    with np.errstate(all="ignore"):
        solve = _by_likelihood if method in ("mle", "unbiased") else _by_matching
        rapid = roughly(template, seen, near) if rough and near and method == "mle" else None
        point, basis, converged = rapid or solve(template, seen, method, near)
        values = template.values(point) | template.edges | template.fixed
        if template.make(values) is None:
            raise ValueError(f"no {template.name} has the parameters {values}")
        errors = standard_errors(template.free, point, basis) | _edge_errors(template, seen, values)
        if method == "unbiased":
            values, errors = _unbiased(template, seen, values, errors)
        law = template.make(values)
        loglik = math.nan if rapid else seen.loglik(law)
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

    def refit(
        other: Observations,
        held: Parameters,
        start: Parameters | None = None,
        afresh: bool = False,
        rough: bool = False,
    ) -> Fit:
        near = None if afresh else start or values
        return estimate(lambda seen: make_template(seen).holding(held), other, method, near, rough)

    estimated = {
        name: REAL if isinstance(domain, Located) else domain
        for name, domain in template.free.items()
    } | {name: _edge_domain(name, edge) for name, edge in template.edges.items()}
    stderr = errors if solve is _by_likelihood or message else None
    if message:
        stderr = dict.fromkeys(estimated, math.nan)
    return Fit(
        template.name,
        method,
        law.unbound(),
        values,
        loglik,
        seen.size,
        converged,
        boundary,
        message,
        estimated,
        stderr,
        lambda rng: refit(seen.resampled(rng), {}, rough=True),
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
    distinct = {tuple(template.point(values)) for values in template.starts(seen.as_points)}
    return [np.array(point) for point in sorted(distinct)]


def _roughly(template: Template, seen: Observations) -> Parameters:
    return template.values(search(_misfit(template, seen), _starts(template, seen), 1e-2)[0])


def _by_likelihood(
    template: Template, seen: Observations, _: str, near: Parameters | None
) -> Minimum:
    if found := quickly(template, seen, near):
        return found
    if template.guesses and seen.condensed is not seen:
        with contextlib.suppress(ValueError):
            found = _searched(template, seen.condensed, near)
            if (law := template.at(found.point)) and stands_for(
                seen.condensed, law, seen.loglik(law)
            ):
                return found
    return _searched(template, seen, near)


def _searched(template: Template, seen: Observations, near: Parameters | None) -> Minimum:
    cost = _misfit(template, seen)
    if near is not None and (found := polish(cost, template.point(near))).converged:
        return found
    few = seen.thinned(_SEARCH_ROWS)
    starts = _starts(template, few) + ([] if near is None else [template.point(near)])
    point = search(_misfit(template, few), starts, 1e-5)[0]
    if cost(point) == math.inf:
        if near is not None:
            return Minimum(template.point(near), None, False)
        hint = "; for claims of zero, use zero_inflated=True" if seen.zeros[0] else ""
        raise ValueError(
            f"no {template.name} was found that can give these data, which run from "
            f"{seen.amounts[0]:g} to {seen.amounts[-1]:g}{hint}"
        )
    if (found := polish(cost, point)).converged:
        return found
    # The search's first strides can carry it past a narrow peak, and onto a plateau.
    peak = polish(_misfit(template, few), template.point(template.starts(few.as_points)[-1]))
    if peak.converged and cost(peak.point) < cost(found.point):
        found = polish(cost, peak.point)
        if found.converged:
            return found
    if not (flaw := collapse.flaw(template.at(found.point), seen)):
        # Newton's method fails on a ridge or at an edge, where only a direct search goes on.
        point, settled = search(cost, [found.point], 1e-8 + 1e-13 * abs(cost(found.point)))
        found = polish(cost, point)
        if found.converged or not (flaw := collapse.flaw(template.at(found.point), seen)):
            return found._replace(converged=found.converged or settled)
    # A mixture's likelihood is unbounded at every claim, and its fit is the best proper maximum.
    # But where a heap drew the search, any other maximum would only paper over that heap.
    ties = Ties.of(seen)
    if not (ties.limit or ties.heap):
        tried = sorted(starts, key=_misfit(template, few))[:_RETRIES]
        ends = [polish(cost, search(_misfit(template, few), [at], 1e-3)[0]) for at in tried]
        if proper := [end for end in ends if end.converged]:
            return min(proper, key=lambda end: cost(end.point))
    raise ValueError(f"{template.name} has no best fit to these data: {flaw}")


def _by_matching(
    template: Template, seen: Observations, method: str, near: Parameters | None
) -> Minimum:
    count = len(template.free)
    if method == "moments" and count > 4:
        raise ValueError(f"the method of moments fits 4 parameters at most, not {count}; use 'mle'")
    seen.require_overlap(f"method={method!r}", "use 'mle'")
    measure = moment_gap(seen, count) if method == "moments" else distance_from(seen)
    cost = _cost(template, measure)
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
    if not found.converged and (flaw := collapse.flaw(template.at(found.point), seen)):
        raise ValueError(f"{template.name} has no best fit to these data: {flaw}")
    return found._replace(converged=found.converged or settled)


def _edge_domain(name: str, edge: float) -> Domain:
    """The true end of the support is at or beyond the extreme claim."""
    if name.endswith("high"):
        return Domain("at least the largest claim", low=edge)
    return Domain("at most the smallest claim", -math.inf if name.endswith("low") else 0, edge)


def _edge_errors(template: Template, seen: Observations, values: Parameters) -> Parameters:
    """The smallest or largest claim is about one spacing from the true end."""
    law, edges = template.make(values), template.edges
    return {
        name: float(np.exp(-law.logpdf_at(np.asarray(edge))) / seen.size)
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
    upper_truncation: Any = None,
    band_tops: Any = None,
) -> Array:
    """The log-likelihood of claims under a severity, which is what `fit` maximizes.

    Parameters
    ----------
    severity : severity
        The distribution of one claim. Its parameters may be arrays, or be traced by JAX.
    data : array
        The amount of each claim.
    truncation : float or array, optional
        The amount below which claims were not recorded, such as a reporting threshold. Give one
        number, or one for each row.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    weights : array, optional
        How many claims each row stands for.
    upper_truncation : float or array, optional
        The amount above which claims were not recorded at all. Give one number, or one for each
        row, with inf for none.
    band_tops : array, optional
        For claims that are only known to lie above `data` and at most this amount, with `weights`
        as the number in each band. It is inf for an open band, and `data` for an exact claim.

    Returns
    -------
    float or array
        The log-likelihood, for each set of parameters.

    Examples
    --------
    >>> round(float(ts.log_likelihood(ts.Exponential(1), [1, 2, 3])), 6)
    -6.0
    """
    if not isinstance(severity, Severity):
        raise TypeError(f"severity must be a severity, got {brief(severity)}")
    seen = Observations.of(data, truncation, censored, weights, upper_truncation, band_tops)
    return severity.answer(seen.traced_loglik)
