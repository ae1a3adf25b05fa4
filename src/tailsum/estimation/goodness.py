"""Tests of whether a severity could have given the claims."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tailsum._checks import brief, seed_or_fresh, whole_number
from tailsum.distributions.severity import Severity
from tailsum.estimation.counts import Test
from tailsum.estimation.fit import Fit
from tailsum.estimation.observations import Observations
from tailsum_backends import Array, host

_MOST_CLAIMS = 10**7


class Goodness(NamedTuple):
    kolmogorov_smirnov: Test
    anderson_darling: Test
    cramer_von_mises: Test
    chi_squared: Test
    #: What replays the p-values.
    seed: int


def goodness_of_fit(
    fit: Fit | Severity,
    data: Any = None,
    *,
    truncation: Any = None,
    censored: Any = None,
    resamples: int = 199,
    seed: int | None = None,
) -> Goodness:
    """Four statistics, with p-values from samples drawn from the model itself.

    Given a `Fit`, each sample is fitted afresh, since estimated parameters flatter a model. Given
    a severity and `data`, nothing was estimated and nothing is. Samples have the rows' own
    truncation points, and are censored as the rows were. The least p-value is 1/(resamples + 1).
    """
    resamples, seed = whole_number("resamples", resamples, 1, 10**6), seed_or_fresh(seed)
    law: Severity = fit.distribution if isinstance(fit, Fit) else Severity._adopt(fit)
    if not isinstance(law, Severity):
        raise TypeError(
            f"fit must be a severity or its Fit, got {brief(fit)}; for counts, use dispersion_test"
        )
    if not isinstance(fit, Fit):
        seen, refit = Observations.of(data, truncation, censored), None
    elif data is None and truncation is None and censored is None and fit._seen is not None:
        seen, refit = fit._seen, fit._refit
    else:
        raise ValueError(
            "a Fit is tested on its own data; to test it on others, pass its .distribution"
        )
    if np.any(seen.weights % 1) or seen.size > _MOST_CLAIMS:
        raise ValueError(
            f"p-values need weights that are whole numbers of claims, {_MOST_CLAIMS:,} at most"
        )
    each = seen.rows(np.repeat(np.arange(seen.amounts.size), seen.weights.astype(int)))
    seen, rng = (
        dataclasses.replace(each, weights=np.ones(each.amounts.size)),
        np.random.default_rng(seed),
    )
    found, larger = statistics(law, seen, rng), np.zeros(4)
    for _ in range(resamples):
        sample = _drawn(law._on(host), seen, rng)
        larger += statistics(refit(sample, {}).distribution if refit else law, sample, rng) >= found
    tests = map(Test, found.tolist(), ((larger + 1) / (resamples + 1)).tolist())
    return Goodness(next(tests), next(tests), next(tests), next(tests), seed)


def _drawn(law: Severity, seen: Observations, rng: np.random.Generator) -> Observations:
    size = seen.amounts.size
    with np.errstate(all="ignore"):
        x = np.maximum(
            law._isf(law._sf_anywhere(seen.truncation) * (1 - rng.random(size))), seen.truncation
        )
    limits = np.where(seen.censored, seen.amounts, np.inf)
    if seen.censored.any():
        # An exact claim's limit is unknown but larger, so it is drawn from the limits' own law.
        steps, sf = dataclasses.replace(seen, censored=~seen.censored).product_limit
        here = np.append(1, sf)[np.searchsorted(steps, seen.amounts, side="right")]
        drawn = np.append(steps, np.inf)[
            np.searchsorted(-sf, -here * rng.random(size), side="right")
        ]
        limits = np.where(seen.censored, limits, drawn)
    censored = x > limits
    x = np.minimum(x, limits)
    return Observations(x, seen.truncation, censored, seen.weights).rows(np.lexsort((censored, x)))


def statistics(law: Severity, seen: Observations, rng: np.random.Generator) -> Array:
    """The four statistics, from each claim's cumulative hazard past its own truncation point."""
    law, n = law._on(host), seen.size
    with np.errstate(all="ignore"):
        # A claim on an atom is put anywhere in it, so that the levels are uniform.
        sf = law._sf(seen.amounts) + law._pmf(seen.amounts) * rng.random(seen.amounts.size)
        hazards = -np.log(np.clip(sf / law._sf_anywhere(seen.truncation), 1e-300, 1.0))
    # A claim recorded at the very start would make Anderson and Darling's statistic infinite.
    hazards = np.where(hazards > 0, hazards, 0.5 / n)
    order = np.lexsort((seen.censored, hazards))
    scaled = Observations(
        hazards, np.full(hazards.size, -np.inf), seen.censored, seen.weights
    ).rows(order)
    t, left = scaled.product_limit
    edges = np.concatenate([[0], t, [scaled.amounts[-1] if left[-1] > 1e-12 else np.inf]])
    u, steps = -np.expm1(-edges), 1 - np.append(1, left)
    widest = max(np.abs(steps - u[:-1]).max(), np.abs(steps - u[1:]).max())
    squares = np.sum((u[1:] - steps) ** 3 - (u[:-1] - steps) ** 3) / 3
    weighted = (
        steps[1:] ** 2 @ np.diff(np.log(u[1:]))
        + (1 - steps) ** 2 @ np.diff(np.minimum(edges, 700))
        - u[-1]
    )
    bins = max(2, min(math.ceil(2 * n**0.4), int(n // 5)))
    cuts = np.linspace(0, u[-1], bins + 1)
    reached = np.append(0, steps[np.searchsorted(u[1:-1], cuts[1:], side="right")])
    pearson = np.sum((np.diff(reached) - np.diff(cuts)) ** 2 / np.diff(cuts))
    return np.array([widest, n * weighted, n * squares, n * pearson])
