"""A family's maximum likelihood by Newton's method, from a good guess and on condensed claims."""

from __future__ import annotations

import functools
import math

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.search import collapse
from tailsum.fitting.search.newton import Costs, descend
from tailsum.fitting.search.optimizer import Minimum, polish
from tailsum.fitting.search.templates import Parameters, Template
from tailsum_backends import Array

# With fewer different amounts, a likelihood can have peaks that no guess is near.
_MANY = 50
# An error of e in the log-likelihood moves its maximum by about e standard errors, at most.
_CONDENSED_ERROR = 1e-4
# A guess this far from one peak may be near another. It is tried if it is worse than that peak by
# no more than this for each claim.
_FAR, _PROMISING = 1.0, 0.05


def quickly(template: Template, seen: Observations, near: Parameters | None) -> Minimum | None:
    """None where a direct search is needed."""
    if not (template.guesses and template.free) or (near is None and seen.distinct < _MANY):
        return None
    if not (guesses := [near] if near else template.guesses(seen.as_points)):
        return None

    limit = None if template.fixed or seen.banded.any() else template.limit(seen)
    best = Minimum(template.point(limit), None, True) if limit else None
    least = -seen.loglik(template.at(best.point)) if best else math.inf
    points = np.array(list(map(template.point, guesses)))
    costs = template.costs(seen.condensed, points) if len(points) > 1 else np.zeros(1)
    # With three parameters there can be two peaks: one from the first guess, and one from the rest.
    twice = len(points) > 1 and points.shape[1] > 2
    found, cost = _from(template, seen, points[0 if twice else costs.argmin()], least)
    if cost < least:
        best, least = found, cost
    if twice:
        costs[0] = costs[np.abs(points - found.point).max(axis=1) < _FAR] = math.inf
        if costs.min() < least + _PROMISING * seen.size:
            found, cost = _from(template, seen, points[costs.argmin()], least)
            best = found if cost < least - _CONDENSED_ERROR else best
    if best is None or not best.converged:
        return None
    return None if best.basis is None and collapse.flaw(template.at(best.point), seen) else best


def _from(
    template: Template, seen: Observations, point: Array, rival: float
) -> tuple[Minimum, float]:
    """Where it ends, and the cost there."""
    basis = np.eye(point.size) / math.sqrt(seen.size)
    for claims in (seen.condensed, seen):
        costs = functools.partial(template.costs, claims)
        found = descend(costs, point, basis, rival)
        if not found.converged and costs(found.point[None])[0] < rival:
            found = polish(functools.partial(_one, costs), found.point)
        if (law := template.at(point := found.point)) is None:
            return found._replace(converged=False), math.inf
        loglik = seen.loglik(law)
        if not found.converged or stands_for(claims, law, loglik):
            break
    return found, -loglik


def roughly(template: Template, seen: Observations, near: Parameters) -> Minimum | None:
    """For a bootstrap sample of many claims, whose own noise is a whole standard error."""
    if not (template.guesses and template.free) or seen.condensed is seen:
        return None
    costs, point = functools.partial(template.costs, seen.condensed), template.point(near)
    found = descend(costs, point, np.eye(point.size) / math.sqrt(seen.size), rough=True)
    return None if found.basis is None else found


def _one(costs: Costs, point: Array) -> float:
    return float(costs(point[None])[0])


def stands_for(claims: Observations, law: Severity, loglik: float) -> bool:
    """Whether condensed claims give this law the log-likelihood that the real ones do."""
    return abs(claims.loglik(law) - loglik) < _CONDENSED_ERROR
