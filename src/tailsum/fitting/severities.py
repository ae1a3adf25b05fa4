"""Fitting a severity: its arguments, and the template that they stand for."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from tailsum.core.checks import brief, finite_number, one_of
from tailsum.core.progress import watched
from tailsum.distributions.count import Count
from tailsum.distributions.severities.generalized_pareto import Pareto
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severities.tweedie import Tweedie
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.estimation import estimate, rough_parameters
from tailsum.fitting.regression.claims import regress_claims
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit, say_ties
from tailsum.fitting.search import templates
from tailsum.fitting.search.templates import Parameters, Template
from tailsum_backends import Array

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
            made = templates.of_mixture(
                [templates.of_family(f, body) for f in family], rough_parameters
            )
        else:
            raise ValueError(f"a mixture needs two families or more, got {len(family)}")
        if tail is not None:
            at = finite_number("threshold", threshold)
            if not body.as_points.amounts[0] <= at:
                raise ValueError(f"threshold={at:g} must have claims below it; raise it")
            above = templates.of_family(tail, templates.exceedances(body, at, 3))
            made = templates.of_splice(made, above, at, rough_parameters)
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
