"""The model of a year's total for a table of policies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import brief, one_of, require
from tailsum.core.progress import watched
from tailsum.distributions.combinators.layer import Layer
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import amount_within, by_row
from tailsum.fitting.data.ranges import log_within
from tailsum.fitting.data.recorded import truncated
from tailsum.fitting.regression.columns import columns_of, matched
from tailsum.fitting.regression.compressed import Member, compressed
from tailsum.fitting.regression.design import needed_columns
from tailsum.fitting.regression.pools import pools
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit
from tailsum.models.compound import Compound, CompoundSum
from tailsum_backends import Array, host

# A payment that is exceeded with this chance stands for a policy's large ones.
_LARGE = 0.01


@watched("building the model")
def policy_model(
    counts: Regression | Fit | Count,
    severity: Regression | Fit | Severity,
    policies: Any,
    *,
    exposure: Any = None,
    deductible: Any = None,
    limit: Any = None,
    truncation: Any = None,
    upper_truncation: Any = None,
) -> Compound | CompoundSum:
    """Join a frequency and a severity into a model of what a table of policies pays in a year.

    Each keyword is one number, a number for each policy, or the name of a column of `policies`.

    Many different scales are replaced by a few, which changes the chance that a payment exceeds an
    amount by under 1e-6 of itself, down to chances of 1e-9. Past 32 kinds of policy, similar ones
    share a negative binomial count. That keeps the mean and the variance, and in tests it moves
    quantiles from the median to 99.99% by under 1e-3 of themselves.

    Parameters
    ----------
    counts : Regression, Fit or count
        The number of claims for an exposure of 1. Under a regression the policies are independent.
        A plain count is scaled to the whole exposure, so its good and bad years are shared by all.
    severity : Regression, Fit or severity
        The amount of a claim, before any deductible.
    policies : dict or table
        A row for each policy, with a column for each covariate of the two regressions.
    exposure : float, array or str, optional
        Each policy's exposure, which by default is 1.
    deductible, limit : float, array or str, optional
        A policy pays the part of each claim above its deductible, and its limit at most. A limit of
        inf is none.
    truncation, upper_truncation : float, array or str, optional
        The amounts between which lie the claims that `counts` counts. By default they are those of
        the severity's fit, and they must be given if those differed by row. If only claims above
        the deductible were counted, `truncation` is the deductible.

    Returns
    -------
    Compound or CompoundSum
        The model of the total that is paid. A claim below its deductible counts as a payment of 0.

    Examples
    --------
    >>> kinds = {"kind": ["home", "home", "shop", "shop"]}
    >>> counts = ts.fit_counts(ts.Poisson, [1, 3, 0, 1], covariates=kinds)
    >>> severity = ts.fit(ts.Exponential, [50, 150, 200, 400], covariates=kinds)
    >>> policies = {"kind": ["home", "shop"], "years": [10, 4]}
    >>> round(float(ts.policy_model(counts, severity, policies, exposure="years").mean()))
    2600
    """
    frequency, claims = (
        _unwrapped("counts", counts, Count),
        _unwrapped("severity", severity, Severity),
    )
    low, high = _recorded_between(severity, truncation, upper_truncation)
    table, size, terms = _read(
        policies,
        [own for own in (frequency, claims) if isinstance(own, Regression)],
        exposure=1 if exposure is None else exposure,
        deductible=0 if deductible is None else deductible,
        limit=math.inf if limit is None else limit,
        truncation=low,
        upper_truncation=high,
    )
    rates, logs = terms[:, 0], np.zeros(size)
    if isinstance(frequency, Regression):
        rates = rates * np.exp(frequency.log_scales("policies", table, size))
    if isinstance(claims, Regression):
        logs = claims.log_scales("policies", table, size)
    member: Member = claims.member if isinstance(claims, Regression) else lambda _: claims
    # Each row: the deductible, the limit, both truncation points, the log of the scale, the rate.
    rows = np.column_stack([terms[:, 1:], logs, rates])[rates > 0]
    with np.errstate(all="ignore"):
        if not isinstance(frequency, Regression):
            return Compound(frequency.scaled(rates.sum()), _payment(member, rows))
        if (shape := frequency.shapes.get("shape", math.inf)) == math.inf:
            return Compound(Poisson(rates.sum()), _payment(member, rows))
        rows, copies = _distinct(rows)
        sizes = _sizes(member, rows)
        paying = sizes[:, 0] > 0
        groups = [(np.flatnonzero(~paying), shape)] if not paying.all() else []
        for own, pooled in pools(rows[paying, -1], sizes[paying], copies[paying], shape):
            groups.append((np.flatnonzero(paying)[own], pooled))
        rows[:, -1] *= copies
        parts = [
            Compound(NegativeBinomial(rows[own, -1].sum(), pooled), _payment(member, rows[own]))
            for own, pooled in groups
        ]
    return parts[0] if len(parts) == 1 else CompoundSum(parts)


def _unwrapped(name: str, given: Any, kind: type) -> Any:
    """A regression, or else a distribution."""
    found = given.warned().distribution if isinstance(given, Fit) else given
    if isinstance(found, Regression) and issubclass(found.family, kind):
        return found
    if not isinstance(found, kind):
        shown = f"one of a {found.name}" if isinstance(found, Regression) else brief(given)
        raise TypeError(f"{name} must be a {kind.__name__.lower()}, or a fit of one, got {shown}")
    law: Any = found
    law.require_single("policy_model")
    return law


def _recorded_between(severity: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The truncation points that were given, or else those of the fit."""
    fitted = isinstance(severity, (Regression, Fit))
    known = severity.recorded if fitted else (-math.inf, math.inf)
    for name, given, own, example in (
        ("truncation", low, known[0], "the deductible, or 0 if all claims were counted"),
        ("upper_truncation", high, known[1], "inf if all claims were counted"),
    ):
        if given is None and own is None:
            raise ValueError(
                f"the severity was fitted with a {name} that differs by row, so give each "
                f"policy's {name}, to say which claims the counts are of; that is {example}"
            )
    return known[0] if low is None else low, known[1] if high is None else high


def _read(
    policies: Any, regressions: list[Regression], **terms: Any
) -> tuple[Mapping[str, Any], int, Array]:
    """The covariates, the number of policies, and a column for each of the terms."""
    whole = columns_of("policies", policies)
    for name, value in terms.items():
        if isinstance(value, str):
            terms[name] = whole[one_of(f"column for {name}", value, list(map(str, whole)))]
    # The first column gives the rows their order, even where no covariate is used.
    table = dict(list(whole.items())[:1])
    for regression in regressions:
        table |= needed_columns("policies", whole, regression.levels)
    first = next(iter(table.values()), ())
    if np.ndim(first) != 1 or not len(first):
        raise ValueError(f"policies must have columns of one row or more, got {brief(policies)}")
    table, values = matched("policies", table, **terms)
    exposure, deductible, limit, low, high = columns = [
        np.full(len(first), value)
        if name == "truncation" and isinstance(value, float) and value == -math.inf
        else by_row(name, value, len(first), endless=name in ("limit", "upper_truncation"))
        for name, value in zip(terms, values, strict=True)
    ]
    require(host, exposure >= 0, exposure, "exposure must be zero or more")
    require(host, deductible >= 0, deductible, "deductible must be zero or more")
    require(host, limit > 0, limit, "limit must be positive, or inf for none")
    rule = "upper_truncation must be above truncation and the deductible"
    require(host, high > np.maximum(low, deductible), high, rule)
    if not exposure.any():
        raise ValueError("exposure must be positive for some policy, got 0 for all")
    return table, len(first), np.column_stack(columns)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The different rows in order, and how many there are of each."""
    rows = rows[np.lexsort(rows.T[::-1])]
    firsts = _firsts(rows)
    return rows[firsts], np.diff(np.append(firsts, len(rows)))


def _firsts(rows: Array) -> Array:
    return np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))


def _payment(member: Member, rows: Array) -> Severity:
    """What is paid on a claim that is picked at random from those of these rows."""
    rows = rows[np.lexsort(rows[:, :4].T[::-1])]
    laws, weights = [], []
    for own in np.split(rows, _firsts(rows[:, :4])[1:]):
        deductible, limit, low, high = own[0, :4].tolist()
        logs, rates = compressed(member, own[:, 4], own[:, 5], low, high, deductible)
        weights += rates.tolist()
        for log in logs.tolist():
            law = truncated(member(log), low, high)
            if deductible or limit < math.inf:
                law = Layer(law, deductible, limit if limit < math.inf else None)
            laws.append(law)
    return laws[0] if len(laws) == 1 else Mixture(laws, np.array(weights) / sum(weights))


def _sizes(member: Member, rows: Array) -> Array:
    """For each row, the mean payment on a claim, a middling payment and a large one.

    Where the mean is infinite, payments count up to the large one.
    """
    deductible, limit, low, high, logs, _ = rows.T
    law, start = member(logs).on(host), np.maximum(low, deductible)
    middle, large = (
        np.minimum(amount_within(law, start, high, np.asarray(share)) - deductible, limit)
        for share in (0.5, 1 - _LARGE)
    )

    def mean(limit: Array) -> Array:
        top = np.clip(deductible + limit, start, high)
        partly = law.moment_between(1, start, top) - deductible * law.chance_between(start, top)
        capped = np.where(top < high, limit * law.chance_between(top, high), 0.0)
        return (partly + capped) / np.exp(log_within(law, low, high))

    means = mean(limit)
    means = means if np.isfinite(means).all() else mean(large)
    rule = "truncation must leave each policy some claims, with a chance that does not underflow"
    require(host, np.isfinite(means), low, rule)
    return np.column_stack([means, middle, large])
