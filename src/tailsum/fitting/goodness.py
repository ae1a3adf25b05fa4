"""Tests of whether a severity could have given the claims."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import FitWarning, brief, seed_or_fresh, warn, whole_number
from tailsum.core.progress import watched
from tailsum.distributions.mixtures.interpolated import for_drawing
from tailsum.distributions.severities.light_tailed import ByHazard, Lognormal
from tailsum.distributions.severity import Severity
from tailsum.fitting.counts import Test
from tailsum.fitting.data.observations import (
    LEAST_LOG,
    Observations,
    amount_within,
    at_log_sf,
    log_sf,
)
from tailsum.fitting.data.ranges import log_within
from tailsum.fitting.data.rounding import Rounding
from tailsum.fitting.data.ties import Ties, remedy, say_heaps
from tailsum.fitting.result import Fit, bootstrap
from tailsum_backends import Array, host

_MOST_CLAIMS, _MANY_DRAWS = 10**7, 20_000
# So many samples show how large a tie the model and its rounding make.
_TIE_SAMPLES = 15
# The bands' claims are spread over about so many levels, and each band's over a few at least.
_BAND_LEVELS, _FEWEST_LEVELS = 4000, 4


class Goodness(NamedTuple):
    """Four tests of fit, each with its `statistic` and its `pvalue`."""

    kolmogorov_smirnov: Test
    anderson_darling: Test
    cramer_von_mises: Test
    chi_squared: Test
    #: What replays the p-values.
    seed: int


@watched("testing the fit")
def goodness_of_fit(
    fit: Fit | Severity,
    data: Any = None,
    *,
    truncation: Any = None,
    censored: Any = None,
    resamples: int = 199,
    seed: int | None = None,
) -> Goodness:
    """Test whether a severity could have given the claims, by four statistics.

    The p-values come from samples drawn from the model itself. The samples have the rows' own
    truncation points, and are censored, banded and rounded as the rows were. A rounded claim is
    then put anywhere in its cell, as one on an atom is, and a band's claims are spread over it.
    Ties that rounding does not explain give a warning.

    Parameters
    ----------
    fit : Fit or severity
        A `Fit` is tested on its own data, and each sample is fitted afresh, since estimated
        parameters flatter a model. For a severity, nothing is estimated.
    data : array, optional
        The amount of each claim. This and the next two arguments go only with a severity.
    truncation : float or array, optional
        The amount below which claims were not recorded, such as a reporting threshold. Give one
        number, or one for each row.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    resamples : int
        How many samples to draw. The least possible p-value is 1/(resamples + 1).
    seed : int, optional
        The seed of the random numbers. Without one, a fresh seed is drawn.

    Returns
    -------
    Goodness
        The tests `kolmogorov_smirnov`, `anderson_darling`, `cramer_von_mises` and `chi_squared`,
        each with a `statistic` and a `pvalue`, and the `seed` that repeats them.

    Examples
    --------
    >>> claims = ts.Lognormal(7, 1).quantile(np.arange(0.5, 200) / 200)
    >>> tests = ts.goodness_of_fit(ts.Exponential(1000), claims, resamples=19, seed=1)
    >>> tests.anderson_darling.pvalue
    0.05
    """
    resamples, seed = whole_number("resamples", resamples, 1, 10**6), seed_or_fresh(seed)
    law: Severity = fit.distribution if isinstance(fit, Fit) else Severity.adopt(fit)
    if not isinstance(law, Severity):
        raise TypeError(
            f"fit must be a severity or its Fit, got {brief(fit)}; for counts, use dispersion_test"
        )
    if not isinstance(fit, Fit):
        seen, refit = Observations.of(data, truncation, censored), None
    elif data is None and truncation is None and censored is None and fit.seen is not None:
        seen, refit = fit.seen, fit.refit
    else:
        raise ValueError(
            "a Fit is tested on its own data; to test it on others, pass its .distribution"
        )
    law.require_single("goodness_of_fit")
    law = law.on(host)
    if np.any(seen.weights % 1) or seen.size > _MOST_CLAIMS:
        raise ValueError(
            f"p-values need weights that are whole numbers of claims, {_MOST_CLAIMS:,} at most"
        )
    edges = seen.band_edges("goodness_of_fit", "compare fits by their aic")
    each = seen.rows(np.repeat(np.arange(seen.amounts.size), seen.weights.astype(int)))
    seen, rng = (
        dataclasses.replace(each, weights=np.ones(each.amounts.size)),
        np.random.default_rng(seed),
    )
    with np.errstate(all="ignore"):
        seen = seen.with_zeros_recorded if law.pmf_at(np.zeros(1))[0] > 0 else seen
        ties = _ties(law, seen)
        # A tie of c claims adds up to c/2n to the widest gap, whose own spread is about 1/4√n.
        excess = ties.counts.max(initial=0) - math.sqrt(seen.size) / 4
        rounding = Rounding.of(law, seen, ties) if excess > 2 else None
        most_tied: list[float] = []
        # These have a formula for the quantile, where others solve for each.
        closed = isinstance(law, (ByHazard, Lognormal)) or resamples * seen.size < _MANY_DRAWS
        source = law if closed else for_drawing(law, 1e-10)

        def measured(law: Severity, sample: Observations) -> Array:
            return statistics(law, rounding.undone(law, sample, rng) if rounding else sample, rng)

        def draw() -> Array:
            sample = _drawn(source, seen, rounding, rng)
            sample = _banded(sample, seen, edges) if edges.size else sample
            if len(most_tied) < _TIE_SAMPLES:
                most_tied.append(_ties(law, sample).counts.max(initial=1))
            return measured(
                refit(sample, {}, rough=True).distribution.on(host) if refit else law, sample
            )

        found, others = measured(law, seen), np.array(bootstrap(draw, resamples))
    if excess > 2 * np.median(most_tied):
        warn(
            f"{ties.largest}, which neither the model nor even rounding explains, so the tests "
            f"may reject for the ties alone; {remedy(ties.largest)}",
            FitWarning,
        )
    elif ties.limit:
        say_heaps(ties)
    pvalues = (np.sum(others >= found, axis=0) + 1) / (len(others) + 1)
    tests = map(Test, found.tolist(), pvalues.tolist())
    return Goodness(next(tests), next(tests), next(tests), next(tests), seed)


def _ties(law: Severity, seen: Observations) -> Ties:
    """Those that are not on the law's own atoms."""
    ties = Ties.of(seen)
    return ties.among(law.pmf_at(ties.amounts) == 0)


def _drawn(
    law: Severity, seen: Observations, rounding: Rounding | None, rng: np.random.Generator
) -> Observations:
    size = seen.amounts.size
    start = rounding.starts(seen.truncation) if rounding else seen.truncation
    start = start[:1] if start.min() == start.max() else start
    if seen.ceiling.min() < np.inf:
        x = amount_within(law, start, seen.ceiling, rng.random(size))
    else:
        x = at_log_sf(law, log_sf(law, start) + np.log1p(-rng.random(size)))
    limits = np.where(seen.censored, seen.amounts, np.inf)
    if seen.censored.any():
        # An exact claim's limit is unknown but larger, so it is drawn from the limits' own law.
        flipped = Observations(seen.amounts, seen.truncation, ~seen.censored, seen.weights)
        steps, sf = flipped.product_limit
        here = np.append(1, sf)[np.searchsorted(steps, seen.amounts, side="right")]
        drawn = np.append(steps, np.inf)[
            np.searchsorted(-sf, -here * rng.random(size), side="right")
        ]
        limits = np.where(seen.censored, limits, drawn)
    censored = x > limits
    # A claim falls below its truncation point only by rounding, whether the recorder's or ours.
    x = np.clip(
        rounding.applied(law, x) if rounding else x,
        seen.truncation,
        np.minimum(limits, seen.ceiling),
    )
    x = np.where(censored, limits, x)
    order = np.lexsort((censored, x)) if censored.any() else np.argsort(x)
    return Observations(x, seen.truncation, censored, seen.weights, seen.ceiling).rows(order)


def _banded(sample: Observations, seen: Observations, edges: Array) -> Observations:
    """Sorted into the bands. A stretch beside them is an empty band, unless it has exact claims."""
    low, high = np.append(-np.inf, edges), np.append(edges, np.inf)
    listed = np.isin(np.arange(low.size), np.searchsorted(edges, seen.amounts[seen.exact]))
    listed[np.searchsorted(edges, seen.tops[seen.banded])] = False
    listed[0] = True  # it has no bottom
    cell = np.searchsorted(edges, sample.amounts)
    kept = listed[cell] | sample.censored
    x = np.where(kept, sample.amounts, np.maximum(low[cell], sample.truncation))
    tops = np.where(kept, sample.tops, high[cell])
    return Observations.joined(
        dataclasses.replace(sample, amounts=x, tops=tops, censored=tops == np.inf)
    )


def _band_levels(law: Severity, seen: Observations) -> tuple[Array, Array, Array]:
    """As `_levels`, with weights. A band's claims are spread evenly between its ends' levels."""
    bands = seen.rows(seen.banded)
    rows = np.stack(
        [bands.truncation, bands.amounts, np.minimum(bands.tops, bands.ceiling), bands.ceiling]
    )
    order = np.lexsort(rows)
    rows = rows[:, order]
    firsts = np.flatnonzero(np.append(True, (rows[:, 1:] != rows[:, :-1]).any(axis=0)))
    (start, low, high, end), weights = (
        rows[:, firsts],
        np.add.reduceat(bands.weights[order], firsts),
    )
    parts = (_FEWEST_LEVELS + _BAND_LEVELS * weights / seen.size).astype(int)
    band = np.repeat(np.arange(parts.size), parts)
    share = (np.arange(band.size) - (np.cumsum(parts) - parts)[band] + 0.5) / parts[band]
    before, inside, after, whole = (
        log_within(law, *ends)[band]
        for ends in ((start, low), (low, high), (high, end), (start, end))
    )
    hazards = whole - np.logaddexp(after, inside + np.log1p(-share))
    return hazards, np.logaddexp(before, inside + np.log(share)) - whole, (weights / parts)[band]


def _levels(law: Severity, seen: Observations, rng: np.random.Generator) -> tuple[Array, Array]:
    """−log(1 − u) and log u, for each claim's level u past its own truncation point."""
    x, start = seen.amounts, seen.truncation
    above, same = law.logsf_at(x), start[:1] if seen.floor == start.max() else start
    below, recorded = np.log(-np.expm1(above)), log_sf(law, same)
    if (low := below < LEAST_LOG / 2).any():
        below[low] = law.logcdf_at(x[low])
    if seen.ceiling.min() < np.inf:
        above, recorded = log_within(law, x, seen.ceiling), log_within(law, start, seen.ceiling)
        below = law.logcdf_at(x)
    mass, share = law.pmf_at(x), rng.random(x.size)
    if mass.any():  # a claim on an atom is put anywhere in it, so that the levels are uniform
        inside = mass > 0
        above = np.where(inside, np.logaddexp(above, np.log(mass * share)), above)
        below = np.where(inside, np.log(np.exp(below) - mass * share), below)
    hazards = np.where(recorded > -np.inf, recorded - above, np.inf)
    missed = law.anywhere(law.logcdf_at, same, -np.inf, 0.0)
    from_below = below + np.log(-np.expm1(missed - below)) - recorded
    logs = np.where(below < LEAST_LOG / 2, from_below, np.log(-np.expm1(-hazards)))
    # A claim at the very start or end of the range would make Anderson and Darling's statistic
    # infinite, though the law can give it. It is put half a claim's share inside.
    first, last = ~(logs > -np.inf), hazards == np.inf
    if first.any() or last.any():
        possible = (law.logpdf_at(x) > -np.inf) | (mass > 0) | seen.censored
        edge = 0.5 / max(seen.size, 1)
        hazards, logs = np.where(first, 0.0, hazards), np.where(first, -np.inf, logs)
        for which, u in ((first & possible, edge), (last & possible, 1 - edge)):
            hazards, logs = (
                np.where(which, -np.log1p(-u), hazards),
                np.where(which, np.log(u), logs),
            )
    return hazards, logs


def statistics(law: Severity, seen: Observations, rng: np.random.Generator) -> Array:
    """The four statistics, against the product-limit estimate of the claims' levels."""
    law, columns = law.on(host), []
    with np.errstate(all="ignore"):
        if not seen.banded.all():
            rest = seen.rows(~seen.banded) if seen.banded.any() else seen
            columns.append((*_levels(law, rest, rng), rest.weights, rest.censored))
        if seen.banded.any():
            spread = _band_levels(law, seen)
            columns.append((*spread, np.zeros(spread[0].size, bool)))
    hazards, logs, weights, censored = map(np.concatenate, zip(*columns, strict=True))
    n, order = seen.size, np.arange(hazards.size)
    if not np.all(hazards[1:] > hazards[:-1]):
        order = np.lexsort((censored, logs, hazards))
    weights, exact = weights[order], ~censored[order]
    left = np.cumprod(1 - (weights / np.cumsum(weights[::-1])[::-1])[exact])
    # The estimate steps at each exact claim, and reaches as far as the last claim of any kind.
    ends = (np.inf, 0.0) if exact[-1] else (hazards[order[-1]], logs[order[-1]])
    edges = np.concatenate([[0], hazards[order][exact], ends[:1]])
    logs = np.append(logs[order][exact], ends[1])
    u, steps = -np.expm1(-edges), 1 - np.append(1, left)
    before, after = u[:-1] - steps, u[1:] - steps
    widest = max(np.abs(before).max(), np.abs(after).max())
    squares = np.sum(after * after * after - before * before * before) / 3
    weighted = np.inf  # if the law cannot give some claim
    if np.isfinite(logs).all() and np.isfinite(hazards).all():
        spans = np.diff(edges[:-1] if exact[-1] else edges)
        alive = np.append(1, left)[: spans.size]
        weighted = steps[1:] ** 2 @ np.diff(logs) + alive**2 @ spans - u[-1]
    bins = max(2, min(math.ceil(2 * n**0.4), int(n // 5)))
    cuts = np.linspace(0, u[-1] or 1.0, bins + 1)
    reached = np.append(0, steps[np.searchsorted(u[1:-1], cuts[1:], side="right")])
    pearson = np.sum((np.diff(reached) - np.diff(cuts)) ** 2 / np.diff(cuts))
    return np.array([widest, n * weighted, n * squares, n * pearson])
