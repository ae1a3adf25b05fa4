"""Parameters drawn in proportion to their likelihood, under Jeffreys' prior.

With few large claims the likelihood is far from normal, and both standard errors and a bootstrap
then look too sure. Jeffreys' prior does not depend on how a family is written, and gives little
weight to the endless ridges along which one family turns into another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tailsum.distributions.counts.panjer_class import NegativeBinomial
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations, at_log_sf, log_sf
from tailsum.fitting.result import Fit
from tailsum.fitting.search.coordinates import from_line
from tailsum.fitting.search.quick import stands_for
from tailsum.fitting.search.templates import Template, bound
from tailsum_backends import Array

_WALKERS, _SETTLING, _KEPT = 256, 16, 16
#: How many sets of parameters each function gives.
SAMPLES = _WALKERS * _KEPT
_CELLS, _STEP = 24, 1e-5
# The degrees of freedom of the proposals that are drawn afresh, whose tails must be the heavier.
_FREEDOM = 4
# Two or three years cannot bound a count's spread, so its shape is kept above this.
_LEAST_SHAPE = 0.25


def _walked(
    density: Callable[[Array], Array], center: Array, basis: Array, rng: np.random.Generator
) -> Array:
    """Metropolis steps, in which each half of the walkers gives the other its proposals."""
    size, half = center.size, _WALKERS // 2
    points = center + rng.standard_normal((2, half, size)) @ basis.T
    logs = np.array([density(own) for own in points])
    lost = ~(logs > density(center[None])[0] - 20)
    points[lost] = center + 1e-3 * (points[lost] - center)
    logs, kept = np.array([density(own) for own in points]), []
    for step in range(_SETTLING + _KEPT):
        for own, other in ((0, 1), (1, 0)):
            tried, lean = (_afresh if step % 2 else _nearby)(points[own], points[other], rng)
            moved = np.log(rng.random(half)) < (found := density(tried)) - logs[own] + lean
            points[own, moved], logs[own, moved] = tried[moved], found[moved]
        kept.append(points.reshape(-1, size).copy())
    return rng.permutation(np.concatenate(kept[_SETTLING:]))


def _nearby(points: Array, others: Array, rng: np.random.Generator) -> tuple[Array, Any]:
    """Differential evolution (ter Braak 2006), at several scales for a ridge that bends."""
    scale = rng.choice([0.1, 0.4, 1.0, 1.5], (len(points), 1))
    return points + scale * (rng.permutation(others) - rng.permutation(others)), 0.0


def _afresh(points: Array, others: Array, rng: np.random.Generator) -> tuple[Array, Any]:
    """From a t distribution like the others, with the log of its lean against each move."""
    center, (count, size) = others.mean(axis=0), points.shape
    _, spreads, axes = np.linalg.svd((others - center) / count**0.5, full_matrices=False)
    new = rng.standard_normal(points.shape) / np.sqrt(
        rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
    )
    before, after = (
        np.log1p(np.sum(z**2, axis=1) / _FREEDOM)
        for z in ((points - center) @ axes.T / spreads, new)
    )
    return center + new * spreads @ axes, (_FREEDOM + size) / 2 * (after - before)


def batch_at(template: Template, points: Array) -> Severity:
    """A bound batch of laws, one for each row."""
    pairs = zip(template.free.items(), points.T, strict=True)
    values = {name: from_line(domain, column) for (name, domain), column in pairs}
    law: Severity = template.make(template.fixed | template.edges | values)
    return law


def severity_points(
    template: Template, seen: Observations, center: Array, rng: np.random.Generator
) -> Array:
    """For a template with `guesses`, whose best fit is at `center`."""
    law = template.at(center)
    if stands_for(seen.condensed, law, seen.loglik(law)):
        seen = seen.condensed
    # The information is that of claims counted in cells, which is finite for every family.
    reach = np.log(10 * seen.size)
    ends = log_sf(law, np.array([seen.floor, seen.ceiling.max()]))
    shares = special.expit(np.linspace(reach, -reach, _CELLS - 1))
    inner = at_log_sf(law, ends[0] + np.log(shares + (1 - shares) * np.exp(ends[1] - ends[0])))
    edges = np.array([seen.floor, *inner, seen.ceiling.max()])[:, None]
    steps = np.vstack([np.zeros(center.size), _STEP * np.eye(center.size)])

    def information(points: Array) -> Array:
        moved = (steps[:, None] + points).reshape(-1, center.size)
        logs = log_sf(batch_at(template, moved), np.repeat(edges, len(moved), axis=1))
        cells = np.abs(np.diff(np.exp(logs - logs[0]), axis=0))
        roots = np.sqrt(cells / cells.sum(axis=0)).reshape(_CELLS, len(steps), -1)
        slopes = np.nan_to_num(2 * (roots[:, 1:] - roots[:, :1]) / _STEP)
        return np.einsum("cip,cjp->pij", slopes, slopes)

    def density(points: Array) -> Array:
        logs = np.linalg.slogdet(information(points))[1] / 2 - template.costs(seen, points)
        return np.where(np.isfinite(logs), logs, -np.inf)

    sizes, axes = np.linalg.eigh(seen.size * information(center[None])[0])
    return _walked(density, center, axes / np.sqrt(np.maximum(sizes, 1.0)), rng)


def count_factors(fit: Fit, rng: np.random.Generator) -> dict[str, Array]:
    """Factors on the fitted rate, and on a negative binomial's shape."""
    assert fit.origin is not None
    n, v, params = fit.origin[1]["n"], fit.origin[1]["v"], fit.params
    if not n.any():
        raise ValueError(
            "counts has no claims, so there is no rate to vary; use poisson_gamma_update"
        )
    if "p" in params:  # a binomial's factor is on the odds
        p = rng.beta(n.sum() + 0.5, (v - n).sum() + 0.5, SAMPLES)
        return {"rate": p / (1 - p) * (1 / params["p"] - 1)} if params["p"] < 1 else {}
    if params.get("shape", np.inf) == np.inf:
        return {"rate": rng.gamma(n.sum() + 0.5, 1 / n.sum(), SAMPLES)}
    center, least = (
        np.log([params["rate"], params["shape"]]),
        min(_LEAST_SHAPE, params["shape"] / 4),
    )

    def density(points: Array) -> Array:
        rates, shapes = np.exp(points.T)
        laws = bound(NegativeBinomial, rate=rates[:, None] * v, shape=shapes[:, None])
        # The prior is flat in the log of a typical year's variance, relative to its mean squared.
        logs = laws.logpmf_at(n).sum(axis=1) - np.log1p(shapes / n.mean())
        return np.where(np.isfinite(logs) & (shapes > least), logs, -np.inf)

    spreads = np.sqrt([1 / n.sum() + 1 / (n.size * params["shape"]), 2 / n.size])
    factors = np.exp(_walked(density, center, np.diag(spreads), rng) - center)
    return {"rate": factors[:, 0], "shape": factors[:, 1]}
