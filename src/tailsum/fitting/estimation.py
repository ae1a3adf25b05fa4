"""Finding a template's parameters: by likelihood, by moments or by minimum distance."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from tailsum.core.values import REAL, Domain
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.ties import Ties
from tailsum.fitting.result import Fit
from tailsum.fitting.search import collapse
from tailsum.fitting.search.coordinates import Located, standard_errors
from tailsum.fitting.search.matching import distance_from, moment_gap
from tailsum.fitting.search.optimizer import Cost, Minimum, polish, search
from tailsum.fitting.search.quick import quickly, roughly, stands_for
from tailsum.fitting.search.templates import Parameters, Template
from tailsum_backends import Array

_SEARCH_ROWS = 400
# From how many starts a fit that collapsed is tried again: all that a mixture has.
_RETRIES = 6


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


def rough_parameters(template: Template, seen: Observations) -> Parameters:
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
        rough = rough_parameters(template, seen.thinned(_SEARCH_ROWS))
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
