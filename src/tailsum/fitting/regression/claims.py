"""The regression of a severity's scale, on claims that may be truncated, censored or banded."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, one_of
from tailsum.distributions.severities.generalized_pareto import GPD
from tailsum.distributions.severities.light_tailed import Lognormal
from tailsum.fitting.data.observations import Observations, log_sf
from tailsum.fitting.data.ranges import log_within
from tailsum.fitting.data.ties import Ties, say_heaps
from tailsum.fitting.regression import scales
from tailsum.fitting.regression.columns import columns_of, matched, read_covariates
from tailsum.fitting.regression.design import INTERCEPT, Design, coefficient_names, require_events
from tailsum.fitting.regression.newton import RowLogliks, maximize
from tailsum.fitting.regression.result import Regression, regression_of
from tailsum.fitting.search import templates
from tailsum.fitting.search.coordinates import Located
from tailsum.fitting.search.templates import Parameters, Template, bound
from tailsum_backends import Array

# The truncation's term cancels against the density. Past this size, too few digits are left.
_MOST_CANCELLED = 1e6
_START_ROWS = 400
# Logs of the factors on the scale that are tried, where a guess leaves some claim out of range.
_WIDENINGS = (0.0, 1.0, 3.0, 9.0)


def regress_claims(
    family: Any, covariates: Any, fixed: Mapping[str, Any], **rows: Any
) -> Regression:
    """`rows` are the arguments of `Observations.as_given`, in order."""
    table, arguments = matched("covariates", columns_of("covariates", covariates), **rows)
    given = Observations.as_given(*arguments)
    seen = given.rows(order := given.order)
    columns = read_covariates(table, given.amounts.size)
    columns = {name: column.rows(order) for name, column in columns.items()}
    with np.errstate(all="ignore"):
        whole = templates.of_family(family, seen.thinned(_START_ROWS))
        scale, own = scales.scale_name(family), scales.parameters_of(family)
        names = coefficient_names(columns, own) + [name for name in own if name != scale]
        held = _held(family, whole, names, fixed)
        # A GPD's threshold is the same in every row, and its scale is that of the excess.
        start = held.setdefault("threshold", max(seen.floor, 0.0)) if family is GPD else 0.0
        shapes = _shapes(family, whole, held)
        require_events(columns, ~seen.censored, held, "is censored")
        design = Design.of(columns, seen.weights, held)
        if seen.amounts.size < (count := len(design.names) + len(shapes.free)):
            raise ValueError(
                f"{family.__name__} with these covariates has {count} parameters, and needs as "
                f"many rows, got {seen.amounts.size}; leave some covariates out"
            )
        excess = _moved(seen, lambda x: x - start)
        logliks = _row_logliks(excess, shapes)
        point = _start(family, excess, shapes, design, logliks)
        if point is None:
            raise ValueError(
                f"no {family.__name__} was found that can give these data, which run from "
                f"{seen.amounts[0]:g} to {seen.amounts[-1]:g}; leave out claims that it cannot "
                "have, such as those of zero, or change what is fixed"
            )
        found = maximize(logliks, design, seen.weights, point)
        levels = {name: column.levels for name, column in columns.items()}
        result = regression_of(family, found, design, shapes.free, held, names, levels, seen.size)
        _require_true_scale(result)
        say_heaps(Ties.of(seen))
    return dataclasses.replace(result, _recorded=seen.common_range).warned()


def _held(family: type, whole: Template, names: list[str], fixed: Mapping[str, Any]) -> Parameters:
    """A fixed scale is that of a row at the base levels whose numbers are 0."""
    scale, own = scales.scale_name(family), scales.parameters_of(family)
    held = {
        one_of("parameter", name, [*names, scale]): finite_number(name, value)
        for name, value in fixed.items()
    }
    whole.holding({name: value for name, value in held.items() if name in own})  # their domains
    if scale in held:
        if INTERCEPT in held:
            raise ValueError(f"fixed has {scale!r} and {INTERCEPT!r}, which are one; keep either")
        held[INTERCEPT] = scales.log_scale_of(family, held.pop(scale))
    return held


def _shapes(family: type, whole: Template, held: Parameters) -> Template:
    """The family's members that have a scale of 1."""
    scale, own = scales.scale_name(family), scales.parameters_of(family)
    fixed = {name: value for name, value in held.items() if name in own}
    fixed |= {scale: 0.0 if family is Lognormal else 1.0}
    fixed |= {"threshold": 0.0} if family is GPD else {}
    declared = {field.name: field.metadata.get("domain") for field in dataclasses.fields(family)}
    free: dict[str, Any] = {
        name: declared[name] if isinstance(domain, Located) else domain
        for name, domain in whole.free.items()
        if name not in fixed
    }
    return dataclasses.replace(whole, free=free, fixed=fixed)


def _moved(seen: Observations, change: Callable[[Array], Array]) -> Observations:
    ends = ("amounts", "truncation", "ceiling", "tops")
    return dataclasses.replace(seen, **{name: change(getattr(seen, name)) for name in ends})


def _row_logliks(seen: Observations, shapes: Template) -> RowLogliks:
    """Each row's amounts are divided by its scale, so that one law serves for all rows."""
    tops, endless = np.minimum(seen.tops, seen.ceiling), seen.ceiling == np.inf

    def part(which: Array, *ends: Array) -> tuple[Any, list[Array]]:
        rows = slice(None) if which.all() else np.flatnonzero(which)
        return rows, [end[rows] for end in ends]

    exact, (x,) = part(seen.exact, seen.amounts)
    chances: list[tuple[int, Callable[..., Array], Any, list[Array]]] = [
        (1, log_sf, *part(~seen.exact & (tops == np.inf), seen.amounts)),
        (1, log_within, *part(~seen.exact & (tops < np.inf), seen.amounts, tops)),
        (-1, log_sf, *part(endless & (seen.truncation > -np.inf), seen.truncation)),
        (-1, log_within, *part(~endless, seen.truncation, seen.ceiling)),
    ]

    def logliks(log_scales: Array, point: Array) -> Array:
        if (law := shapes.at(point)) is None:
            return np.full(log_scales.size, -np.inf)
        terms, shrink = np.zeros(log_scales.size), np.exp(-log_scales)
        if x.size:
            terms[exact] = law.logpdf_at(x * shrink[exact]) - log_scales[exact]
        for sign, log_chance, rows, ends in chances:
            if ends[0].size:
                logs = log_chance(law, *(end * shrink[rows] for end in ends))
                terms[rows] += (
                    logs if sign > 0 else np.where(-logs < _MOST_CANCELLED, -logs, -np.inf)
                )
        return terms

    return logliks


def _start(
    family: type, seen: Observations, shapes: Template, design: Design, logliks: RowLogliks
) -> Array | None:
    """Least squares on the logs, and the family's best guess for the claims that this rescales."""
    middles = np.abs(np.where(seen.banded, seen.amounts / 2 + seen.tops / 2, seen.amounts))
    typical = np.median(middles[middles > 0]) if middles.any() else 1.0
    logs = np.log(np.where(middles > 0, middles, typical))
    point = design.nearest(logs, seen.weights)
    log_scales = design.offset + design.times(point)
    rescaled = _moved(seen, lambda x: x * np.exp(-log_scales))
    few = rescaled.rows(rescaled.order).thinned(_START_ROWS)
    if family is GPD:  # whose guesses are for the excess over the lowest truncation point
        few = dataclasses.replace(few, truncation=np.full(few.amounts.size, -np.inf))
    template, scale = templates.of_family(family, few), scales.scale_name(family)
    guesses = template.guesses(few.as_points) if template.guesses else []
    ranked, level = [], _row_logliks(few, shapes)
    for guess in guesses or template.starts(few.as_points):
        shift = scales.log_scale_of(family, guess[scale])
        if name := scales.IN_SCALES.get(family):
            guess[name] /= guess[scale]
        own = shapes.point(guess)
        loglik = few.weights @ level(np.full(few.amounts.size, shift), own)
        ranked.append((loglik if math.isfinite(loglik) else -math.inf, shift, own))
    ranked.sort(key=lambda entry: -entry[0])
    for widening in _WIDENINGS:
        for _, shift, own in ranked:
            point = design.nearest(log_scales + shift + widening, seen.weights)
            if np.isfinite(logliks(design.offset + design.times(point), own)).all():
                return np.append(point, own)
    return None


def _require_true_scale(found: Regression) -> None:
    """A user's family may call anything its scale, but the likelihood took it for a factor."""
    if found.family.__module__.startswith("tailsum."):
        return
    one, two = (bound(found.family, **found.shapes, scale=scale) for scale in (1.0, 2.0))
    x = one.isf_at(chances := np.array([0.9, 0.5, 0.1]))
    if not np.allclose(two.sf_at(2 * x), chances, rtol=1e-6):
        raise ValueError(
            f"family {found.name} takes no covariates, as doubling its 'scale' does not double its "
            "claims; write its other parameters as multiples of the scale"
        )
