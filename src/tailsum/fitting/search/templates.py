"""What is fitted: named parameters, how they make a severity, and where to start looking."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import brief, finite_number, one_of, require
from tailsum.core.values import PROPER_PROBABILITY, REAL, Domain
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.combinators.zero_inflated import ZeroInflated
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severities.empirical import Fixed
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.distributions.severities.generalized_pareto import GPD, Pareto
from tailsum.distributions.severities.light_tailed import Beta, Uniform
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.search.coordinates import from_line, to_line
from tailsum.fitting.search.starts import GUESSED, guesses_of, limit_of, located, starts_of
from tailsum_backends import Array, host, pytrees

Parameters = dict[str, float]
# A search keeps parameters below this, and above its inverse, so amounts over them stay finite.
LARGEST = 1e250
# Below −1 the likelihood has no maximum.
_XI = Domain("above -1", -1, closed=False)


@dataclasses.dataclass(frozen=True)
class Template:
    name: str
    #: The parameters that are searched for.
    free: dict[str, Domain]
    #: Those that are given, and those that the likelihood puts at the smallest or largest claim.
    fixed: Parameters
    edges: Parameters
    #: Makes a bound, unchecked distribution from all three, or None if they do not fit together.
    make: Callable[[Parameters], Any]
    #: Candidate values of the free parameters.
    starts: Callable[[Observations], list[Parameters]]
    #: A few that are near the best, if it is a smooth family whose parameters may be vectors.
    guesses: Callable[[Observations], list[Parameters]] | None = None
    #: One that is as good as a limit of the family, which may be better than any inside it.
    limit: Callable[[Observations], Parameters | None] = lambda _: None

    def point(self, values: Mapping[str, float]) -> Array:
        return np.array([to_line(domain, values[name]) for name, domain in self.free.items()])

    def values(self, point: Array) -> Parameters:
        pairs = zip(self.free.items(), point, strict=True)
        return {name: float(from_line(domain, v)) for (name, domain), v in pairs}

    def at(self, point: Array) -> Any:
        values = self.values(point)
        for name, domain in self.free.items():
            if not _range(domain)[0] < values[name] < _range(domain)[1]:
                return None
        return self.make(self.fixed | self.edges | values)

    def costs(self, seen: Observations, points: Array) -> Array:
        """−loglik at each row of points, or inf. It is for a template that has `guesses`."""
        values, usable = {}, True
        for (name, domain), column in zip(self.free.items(), points.T, strict=True):
            values[name] = value = from_line(domain, column)
            low, high = _range(domain)
            usable = usable & (value > low) & (value < high)
        return np.where(usable, -seen.logliks(self.make(self.fixed | self.edges | values)), np.inf)

    def holding(self, fixed: Mapping[str, Any]) -> Template:
        held = {}
        for name, value in fixed.items():
            one_of("parameter", name, [*self.free, *self.edges, *self.fixed])
            held[name] = number = finite_number(name, value)
            if domain := self.free.get(name):
                require(
                    host,
                    domain.contains(np, np.asarray(number)),
                    np.asarray(number),
                    f"{name} must be {domain.description}",
                )
        free = {name: domain for name, domain in self.free.items() if name not in held}
        edges = {name: value for name, value in self.edges.items() if name not in held}
        return dataclasses.replace(self, free=free, fixed=self.fixed | held, edges=edges)


def _range(domain: Domain) -> tuple[float, float]:
    return max(domain.low + 1 / LARGEST, -LARGEST), min(domain.high, LARGEST)


def bound(family: type, **fields: Any) -> Any:
    arrays = {k: np.asarray(v) if isinstance(v, (float, list)) else v for k, v in fields.items()}
    return pytrees.rebuild(family, {**arrays, "_bound_to": host})


def of_family(family: Any, seen: Observations, by_likelihood: bool = True) -> Template:
    usable = (
        inspect.isclass(family) and issubclass(family, Severity) and not inspect.isabstract(family)
    )
    fields = dataclasses.fields(family) if usable else ()
    if not usable or not all(f.metadata.get("vector") is False for f in fields) or family is Fixed:
        raise TypeError(
            "family must be a parametric family with a density, such as ts.Lognormal, got "
            f"{brief(family)}"
        )
    free = {field.name: field.metadata["domain"] for field in fields}
    free = {
        name: located(family, seen.as_points) if at is REAL else at for name, at in free.items()
    }
    smallest, largest = float(seen.amounts[0]), float(seen.amounts[-1])
    # The law may start inside a band, so only a band's top says how early it must.
    early = bool((seen.banded & (seen.amounts < seen.tops.min())).any())
    fixed, edges = {}, {}
    if family in (GPD, GEV):
        free["xi"] = _XI
    if family is GPD:
        fixed["threshold"] = max(seen.floor, 0.0)
    elif family is Pareto and seen.floor > 0:
        fixed["threshold"] = seen.floor
    elif family is Pareto and by_likelihood and not early:
        edges["threshold"] = smallest
    elif family is Beta and largest < 1 and seen.tops[seen.banded].max(initial=0) <= 1:
        fixed["scale"] = 1.0
    elif family is MBBEFD:
        fixed["scale"] = max(largest, 1.0)
    elif family is Uniform and by_likelihood:
        late = seen.tops.max() > largest
        edges = ({} if early else {"low": smallest}) | ({} if late else {"high": largest})
    free = {name: domain for name, domain in free.items() if name not in fixed | edges}

    def make(values: Parameters) -> Any:
        if family is Uniform and values["low"] >= values["high"]:
            return None
        return bound(family, **values)

    starts = functools.partial(starts_of, family, free)
    if family is MBBEFD:
        starts = functools.partial(_swiss_curves)
    limit = functools.partial(limit_of, family)
    guesses = functools.partial(guesses_of, family, free) if family in GUESSED else None
    return Template(family.__name__, free, fixed, edges, make, starts, guesses, limit)


def _swiss_curves(_: Observations) -> list[Parameters]:
    return [{"b": law.b, "g": law.g} for law in map(MBBEFD.swiss_re, (0.5, 1.5, 3, 4, 5, 7))]


def _prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in values.items()}


def _stripped(prefix: str, values: Parameters) -> Parameters:
    return {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}


def _joined(
    name: str, parts: dict[str, Template], own: dict[str, Domain], make: Any, starts: Any
) -> Template:
    free, fixed, edges = (
        {
            k: v
            for prefix, part in parts.items()
            for k, v in _prefixed(prefix, getattr(part, kind)).items()
        }
        for kind in ("free", "fixed", "edges")
    )

    def whole(values: Parameters) -> Any:
        laws = [part.make(_stripped(prefix, values)) for prefix, part in parts.items()]
        return None if any(law is None for law in laws) else make(laws, values)

    return Template(name, free | own, fixed, edges, whole, starts)


#: Gives the free parameters that fit some observations best.
Solve = Callable[[Template, Observations], Parameters]


def of_mixture(parts: list[Template], solve: Solve) -> Template:
    named = {f"{i}.": part for i, part in enumerate(parts, 1)}
    shares = {f"{prefix}weight": PROPER_PROBABILITY for prefix in list(named)[:-1]}

    def make(laws: list[Severity], values: Parameters) -> Any:
        weights = [values[name] for name in shares]
        if sum(weights) >= 1:
            return None
        return bound(Mixture, components=tuple(laws), weights=[*weights, 1 - sum(weights)])

    def starts(seen: Observations) -> list[Parameters]:
        """Each component on its own stretch of the sorted claims, in several orders and shares."""
        found, count = [], len(parts)
        ranks = (np.cumsum(seen.weights) - seen.weights / 2) / seen.size
        orders = (
            [range(count)]
            if len({part.name for part in parts}) == 1
            else [range(count), range(count)[::-1]]
        )
        for order, power in itertools.product(orders, (1.0, 0.25, 2.5)):
            cuts = (np.arange(count + 1) / count) ** power
            values: Parameters = {}
            for place, (prefix, part) in zip(order, named.items(), strict=True):
                # A little of every claim keeps each component over the whole range.
                own = (ranks > cuts[place]) & (ranks <= cuts[place + 1])
                weighted = dataclasses.replace(seen, weights=seen.weights * np.where(own, 1, 0.01))
                values |= _prefixed(prefix, solve(part, weighted))
                values[f"{prefix}weight"] = cuts[place + 1] - cuts[place]
            found.append(values)
        return found

    return _joined(" + ".join(part.name for part in parts), named, shares, make, starts)


def of_splice(body: Template, tail: Template, threshold: float, solve: Solve) -> Template:
    def make(laws: list[Severity], values: Parameters) -> Any:
        return bound(
            Spliced,
            body=laws[0],
            tail=laws[1],
            threshold=threshold,
            tail_weight=values["tail_weight"],
        )

    def starts(seen: Observations) -> list[Parameters]:
        above = seen.amounts > threshold
        values = _prefixed("body.", solve(body, seen.rows(~above)))
        values |= _prefixed("tail.", solve(tail, exceedances(seen, threshold)))
        return [values | {"tail_weight": seen.weights[above].sum() / seen.size}]

    name = f"{body.name}, then {tail.name} above {threshold:g}"
    return _joined(
        name, {"body.": body, "tail.": tail}, {"tail_weight": PROPER_PROBABILITY}, make, starts
    )


def with_zeros(inner: Template) -> Template:
    def make(values: Parameters) -> Any:
        law = inner.make({name: value for name, value in values.items() if name != "p0"})
        p0 = values["p0"]
        if law is not None and law.support()[0] < 0:  # which ZeroInflated does not take
            return bound(Mixture, components=(Fixed(0).on(host), law), weights=[p0, 1 - p0])
        return None if law is None else bound(ZeroInflated, severity=law, p0=p0)

    def starts(seen: Observations) -> list[Parameters]:
        p0 = (seen.weights[seen.amounts == 0].sum() + 0.5) / (seen.size + 1)
        return [values | {"p0": p0} for values in inner.starts(seen.rows(seen.amounts != 0))]

    free = inner.free | {"p0": PROPER_PROBABILITY}
    return Template(f"zero-inflated {inner.name}", free, inner.fixed, inner.edges, make, starts)


def exceedances(seen: Observations, threshold: float, least: int = 1) -> Observations:
    above = seen.rows((seen.amounts > threshold) | (seen.banded & (seen.amounts == threshold)))
    count = int(above.exact.sum() + np.ceil(above.weights[above.banded]).sum())
    if count < least:
        raise ValueError(
            f"there are {count} exceedances of threshold={threshold:g}, and a tail needs {least} "
            f"or more; the largest claim is {seen.amounts[-1]:g}, so lower the threshold"
        )
    return dataclasses.replace(above, truncation=np.maximum(above.truncation, threshold))
