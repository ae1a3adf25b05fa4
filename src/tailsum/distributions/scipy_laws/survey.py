"""How to integrate a continuous SciPy distribution, which declares neither kinks nor accuracy.

Quadrature over its quantiles is right only if they are smooth, and hold far into the tails. So its
density is searched for kinks. If there are any, or the quantiles are lacking, everything comes from
the density instead.
"""

from __future__ import annotations

import copy
import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum.core.levels import Level
from tailsum.core.progress import watched
from tailsum.distributions.numerics.panels import (
    MOST_ROUGH_PANELS,
    find_panels,
    first_edges,
    split_evenly,
)
from tailsum.distributions.scipy_laws.functions import ScipyFunctions, checked_support, name_of
from tailsum.distributions.severities.by_density import ByDensity
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host

# Off center, so that no mark falls on a kink at the median.
_SCORES = np.arange(-11.0, 11) + 0.4713
# Within this score of the median, no pole at an end of the support is near.
_BODY = 3.0
# A density with a smaller log may have been rounded to a subnormal number on the way.
_LEAST_LOG = -650.0
# Quantiles that hold to a tail of exp(−70) leave out no moment that a remainder cannot supply.
_ENOUGH_REACH = 70.0
# Sums over thousands of panels are good to this.
_EXACT = 1e-10
_HOPELESS = 1e-3
# SciPy's own families have few kinks, and those whose density is noisy are also slow.
_MOST_ROUGH_IF_STOCK = 32
# Mass that is missing may lie in a spike between the points, so the search is made finer.
_FINER = 1, 16, 256
# With a cdf to say where, so many searches find a spike 1e-12 as wide as its first panel. More
# places than this are no spikes, but a density that does not match the cdf.
_MOST_SEARCHES, _MOST_SPIKES = 10, 100
_CDF_ROUNDING = 1e-14


class Survey(NamedTuple):
    """The law to compute with, bound to the host, and the relative error of its moments."""

    law: Severity
    error: float


# JAX rebuilds a severity around the same law at each call.
@functools.lru_cache(maxsize=256)
@watched("surveying the distribution")
def survey(law: Any) -> Survey:
    # SciPy is asked about extreme amounts here, and its answers are checked against each other.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return _survey(ScipyFunctions(_for_arrays(law)).on(host))


def _for_arrays(law: Any) -> Any:
    """The law; or a copy that takes arrays, if its density was written for one amount at a time."""
    try:
        law.pdf(np.clip([0.25, 0.5], *checked_support(law)))
    except (TypeError, ValueError):
        law = copy.copy(law)
        if hasattr(law, "dist"):
            law.dist = copy.copy(law.dist)
        family = getattr(law, "dist", law)
        family._pdf = np.vectorize(family._pdf, otypes=[np.float64])
    return law


def _survey(plain: ScipyFunctions) -> Survey:
    family, (low, high) = getattr(plain.law, "dist", plain.law), checked_support(plain.law)
    if hasattr(family, "_hbins"):
        return Survey(_histogram(plain, np.asarray(family._hbins, np.float64)), 0.0)
    stock = hasattr(plain.law, "dist") and type(family).__module__.startswith("scipy.stats")
    most = _MOST_ROUGH_IF_STOCK if stock else MOST_ROUGH_PANELS
    if _only_density(family):
        return _of_density_alone(plain, first_edges(low, high, np.zeros(0)), most)
    level = Level(special.ndtr(_SCORES), special.ndtr(-_SCORES))
    trusted = np.all(plain.quadrature_reach > -np.log(level[:2]).T, axis=1)
    marks = plain.invert(Level(level.below[trusted], level.above[trusted]))
    edges = first_edges(low, high, marks)
    if _is_smooth(plain, edges, marks, most):
        return Survey(plain, 0.0)
    found = _from_density(plain, edges, most) if stock else _guided_by_cdf(plain, edges)
    if found and found.error < _EXACT:
        return found
    fallback = Survey(plain, _doubt(plain))
    return found if found and found.error < fallback.error else fallback


def _only_density(family: Any) -> bool:
    """Whether SciPy would find the cdf by a quadrature of its own, which knows no kinks either."""
    owners = (kind.__name__ for kind in type(family).__mro__ if "_cdf" in vars(kind))
    return next(owners, "") == "rv_continuous"


def _histogram(plain: ScipyFunctions, bins: Array) -> Severity:
    low, high = checked_support(plain.law)
    if (low, high) != (bins[0], bins[-1]):
        bins = low + (bins - bins[0]) * ((high - low) / (bins[-1] - bins[0]))
    held = np.flatnonzero(plain.logpdf_at((bins[:-1] + bins[1:]) / 2) > -math.inf)
    bins = bins[held[0] : held[-1] + 2]
    return plain.make_bound(ByDensity, source=plain, ends=bins[[0, -1]], edges=bins, corners=bins)


def _is_smooth(plain: ScipyFunctions, edges: Array, marks: Array, most: int) -> bool:
    """Whether the quantiles hold far enough, with no kink, trough or hidden mass."""
    if min(plain.quadrature_reach) < _ENOUGH_REACH:
        return False
    low, high = np.where(np.isinf(plain.support()), marks[[0, -1]], plain.support())
    panels = find_panels(plain.logpdf_at, edges[(edges >= low) & (edges <= high)], _LEAST_LOG, most)
    if panels is None or panels.kinks.size:
        return False
    # The outer quantiles are left out of the sum, as the density may have a pole at an end.
    first, last = marks[np.abs(_SCORES) < _BODY][[0, -1]]
    law = plain.make_bound(
        ByDensity,
        source=plain,
        ends=panels.edges[[0, -1]],
        edges=panels.edges,
        corners=panels.kinks,
    )
    mass = law.chance_between(first, last) * np.exp(law.log_mass())
    if not abs(mass - plain.chance_between(first, last)) < _EXACT:
        return False

    def square(x: Array) -> Array:
        return (x - first) ** 2

    # A smooth density with a trough has quantiles that all but jump. A heavy tail could hide that.
    for a, b in (first, last), (marks[0], marks[-1]):
        by_density = law.integral(square, a, b) * np.exp(law.log_mass())
        if not abs(plain.integral(square, a, b) / by_density - 1) < _EXACT:
            return False
    return True


def _from_density(plain: ScipyFunctions, edges: Array, most: int) -> Survey | None:
    if not (panels := find_panels(plain.logpdf_at, edges, _LEAST_LOG, most)):
        return None
    ends = np.where(panels.stops, panels.edges[[0, -1]], checked_support(plain.law))
    law = plain.make_bound(
        ByDensity, source=plain, ends=ends, edges=panels.edges, corners=panels.kinks
    )
    error = abs(float(np.expm1(law.log_mass()))) + panels.error
    return Survey(law, error) if error < math.inf else None


def _guided_by_cdf(plain: ScipyFunctions, edges: Array) -> Survey | None:
    """The search again, with more edges wherever the cdf shows mass that it has missed."""
    for _ in range(_MOST_SEARCHES):
        found = _from_density(plain, edges, MOST_ROUGH_PANELS)
        low, high = edges[:-1], edges[1:]
        exact = plain.chance_between(low, high)
        seen = 0.0
        if found and isinstance(found.law, ByDensity):
            seen = found.law.chance_between(low, high) * np.exp(found.law.log_mass())
        missed = (exact - seen > _CDF_ROUNDING + _EXACT * exact) & (exact > 0)
        if not 0 < missed.sum() <= _MOST_SPIKES:
            break
        edges = np.union1d(edges, np.linspace(low[missed], high[missed], _FINER[1] + 1))
    return found


def _of_density_alone(plain: ScipyFunctions, edges: Array, most: int) -> Survey:
    best = None
    for parts in _FINER:
        found = _from_density(plain, split_evenly(edges, parts), most)
        best = found if found and found.error < (best.error if best else _HOPELESS) else best
        if best and best.error < _EXACT:
            break
    if best is None:
        raise ValueError(
            f"the density of {name_of(plain.law)} does not integrate to 1, as far as quadrature "
            "can tell; check it, and give the class its support and a _cdf"
        )
    return best


def _doubt(plain: ScipyFunctions) -> float:
    """The share of the first two moments that quadrature over the quantiles leaves in doubt.

    That is how far the whole is from the sum of its pieces, and all that lies past the reach.
    """
    below, above = np.exp(-np.array(plain.quadrature_reach))
    body = plain.quantile_at(special.ndtr(_SCORES[np.abs(_SCORES) < _BODY]))
    edges = np.array([-math.inf, plain.quantile_at(below), *body, plain.isf_at(above), math.inf])

    def share(order: int) -> float:
        def power(x: Array) -> Array:
            return (x - np.median(body)) ** order

        pieces = plain.integral(power, edges[:-1], edges[1:])
        if np.isinf(pieces).any():
            return 0.0  # the moment does not exist
        # Two wrong answers may be much closer to each other than to the truth.
        gap = 10 * abs(plain.expectation(power) - pieces.sum())
        return float((gap + np.abs(pieces[[0, -1]]).sum()) / np.abs(pieces).sum())

    return max(1.0 if math.isnan(value) else value for value in map(share, (1, 2)))
