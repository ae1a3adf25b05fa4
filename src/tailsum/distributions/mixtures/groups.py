"""A mixture's components in groups, each of which is evaluated by one array operation.

Components of one form, such as layers of lognormals, become a *stack*: one severity whose
parameters are vectors. Amounts get a last axis, along which the members are then added up.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.levels import pairwise_sum
from tailsum.core.values import Value
from tailsum.distributions.numerics.logs import log_of, log_sum
from tailsum.distributions.severities.empirical import Empirical, Fixed
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host
from tailsum_backends.primitives import sums_from

#: Takes a severity, and then amounts.
Quantity = Callable[..., Array]
# Fewer than this are quicker one by one, since a short last axis is slow.
_FEWEST = 8
# Amounts times members in one operation, so that its arrays stay in the cache.
_MOST_VALUES = 2**14
# Where a stack is cut, in order of its members' tops. Many amounts lie near the very last.
_CUTS = np.array([0.25, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998])


class Group:
    """One component, and its weight."""

    #: About how many plain severities cost as much to evaluate.
    cost = 1

    def __init__(self, weights: Array, law: Severity, places: Sequence[int] = ()) -> None:
        self.weights, self.law, self.xp = weights, law, law.xp
        #: Where its members stand among the mixture's components.
        self.places = places

    def pieces(self, amounts: int) -> Iterator[tuple[Sequence[int], Severity]]:
        """Some places at a time, and their law: few enough for so many amounts to stay in cache."""
        yield self.places, self.law

    def _weighted(self, value: Array) -> Array:
        # An infinite moment with no weight counts for nothing.
        if not self.law.bound_to.certainly(self.weights > 0):
            value = self.xp.where((self.weights > 0) | self.xp.isfinite(value), value, 0.0)
        return self.weights * value

    def total(self, quantity: Quantity, *amounts: Array) -> Array:
        """The weighted sum of a quantity over the members."""
        return self._weighted(quantity(self.law, *amounts))

    def log_total(self, log: Quantity, *amounts: Array) -> Array:
        return log_of(self.xp, self.weights) + log(self.law, *amounts)

    def extreme(self, quantity: Quantity, largest: bool, *amounts: Array) -> Array:
        """The largest or the least value among the members that have any weight."""
        none = -math.inf if largest else math.inf
        return self.xp.where(self.weights > 0, quantity(self.law, *amounts), none)

    def each(self, value: Array) -> Array:
        """A figure of `law` as a vector, with one element for each member."""
        return self.xp.reshape(value + self.xp.zeros_like(self.weights), (-1,))

    def tail(self, x: Array, upper: bool) -> Array:
        return self.total(lambda law, x: law.sf_at(x) if upper else law.cdf_at(x), x)

    def mass(self, x: Array) -> Array:
        return self.total(lambda law, x: law.pmf_at(x), x)

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.law.atoms()
        return values, self.weights * chances

    def kinks(self) -> Array:
        return self.law.kinks()


class Stack(Group):
    """Components of one form. Their weights and parameters are vectors."""

    def pieces(self, amounts: int) -> Iterator[tuple[Sequence[int], Severity]]:
        most = max(4 * _MOST_VALUES // amounts, 2 * _FEWEST)
        for own in (slice(i, i + most) for i in range(0, len(self.places), most)):
            yield self.places[own], _member(self.law, own)

    @property
    def cost(self) -> int:  # type: ignore[override]
        return len(self._shared) or int(self.weights.shape[0])

    def _over(self, reduce: Quantity, amounts: Sequence[Array]) -> Array:
        """A reduction over the members, for a few amounts at a time."""
        backend, xp = self.law.bound_to, self.xp
        if not amounts:
            return reduce()
        amounts = xp.broadcast_arrays(*amounts)
        size, most = amounts[0].size, max(_MOST_VALUES // self.weights.shape[0], 1)
        if size <= most or backend.compiles:
            return reduce(*(x[..., None] for x in amounts))
        columns = [xp.reshape(x, (-1, 1)) for x in amounts]
        pieces = [
            reduce(*(x[i : min(i + most, size), :] for x in columns)) for i in range(0, size, most)
        ]
        return xp.reshape(xp.concat(pieces), amounts[0].shape)

    def total(self, quantity: Quantity, *amounts: Array) -> Array:
        return self._over(lambda *x: self.xp.sum(Group.total(self, quantity, *x), axis=-1), amounts)

    def log_total(self, log: Quantity, *amounts: Array) -> Array:
        def reduce(*x: Array) -> Array:
            return log_sum(self.xp, self.xp.moveaxis(Group.log_total(self, log, *x), -1, 0))

        return self._over(reduce, amounts)

    def extreme(self, quantity: Quantity, largest: bool, *amounts: Array) -> Array:
        best = self.xp.max if largest else self.xp.min
        return self._over(
            lambda *x: best(Group.extreme(self, quantity, largest, *x), axis=-1), amounts
        )

    def tail(self, x: Array, upper: bool) -> Array:
        if not self._shared:
            if not self._by_top:
                return super().tail(x, upper)
            total = np.zeros(np.shape(x))
            for top, own in self._by_top:
                live = x < top
                total[live] += Group.tail(own, x[live], upper)
                total[~live] += 0.0 if upper else own.weights.sum()
            return total

        def part(law: Severity, limits: Array, beyond: Array, reached: Array) -> Array:
            rank = np.searchsorted(limits, x, side="right")
            return (
                beyond[rank] * law.sf_at(x)
                if upper
                else (beyond[rank] * law.cdf_at(x) + reached[rank])
            )

        return pairwise_sum(part(*shared) for shared in self._shared)

    @functools.cached_property
    def _shared(self) -> list[tuple[Severity, Array, Array, Array]]:
        """If the members are a few severities under many limits, each of those: its limits in
        order, and the weight of those from each one on and of those before it.
        """
        if self.law.bound_to is not host or (apart := self.law.limit_apart()) is None:
            return []
        law, limits = apart
        rows = np.stack(law.arrays(), axis=1)
        _, firsts, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        if firsts.size * _FEWEST > limits.size:
            return []
        order, found = np.lexsort((limits, kinds.ravel())), []
        ends = np.cumsum(np.bincount(kinds.ravel()))[:-1]
        for first, own in zip(firsts, np.split(order, ends), strict=True):
            weights = self.weights[own]
            sums = sums_from(np, weights), np.append(0.0, np.cumsum(weights))
            found.append((_member(law, first), limits[own], *sums))
        return found

    @functools.cached_property
    def _by_top(self) -> list[tuple[float, Stack]]:
        """Smaller stacks, each with the amount at which all its members have ended."""
        if self.law.bound_to is not host or self.weights.size < _FEWEST * _FEWEST:
            return []
        tops = self.each(self.law.support()[1])
        order = np.argsort(tops)
        if tops[order[0]] == tops[order[-1]]:
            return []
        cuts = np.unique((order.size * _CUTS).astype(int))
        parts = np.split(order, cuts[cuts <= order.size - _FEWEST])
        return [(tops[own[-1]], Stack(self.weights[own], _member(self.law, own))) for own in parts]

    def mass(self, x: Array) -> Array:
        values, chances = self.atoms()
        if not values.shape[0]:
            return self.xp.zeros_like(x)
        return self.law.make_bound(Empirical, values=values, weights=chances).weight_at(x)

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.law.atoms()
        if not values.shape[0]:
            return values, chances
        return self.xp.reshape(values, (-1,)), self.xp.reshape(self.weights * chances, (-1,))

    def kinks(self) -> Array:
        return self.xp.concat([self.each(end) for end in self.law.support()])


def grouped(weights: Array, components: Sequence[Severity]) -> list[Group]:
    """The grouping depends on the components' forms alone, and never on their numbers."""
    backend, xp = components[0].bound_to, components[0].xp
    places: dict[Hashable, list[int]] = {}
    for i, law in enumerate(components):
        form = Fixed if type(law) is Fixed else None if len(components) < _FEWEST else _form(law)
        places.setdefault(form, []).append(i)
    groups = []
    for form, own in places.items():
        if form is None or len(own) < _FEWEST:
            groups += [Group(weights[i], components[i], [i]) for i in own]
            continue
        shares = backend.take(weights, backend.asarray(own, xp.int64))
        law = stacked([components[i] for i in own])
        if form is Fixed:
            total = xp.sum(shares)
            shares = xp.where(total > 0, shares, 1.0)
            groups.append(
                Group(total, law.make_bound(Empirical, values=law.amount, weights=shares))
            )
        else:
            groups.append(Stack(shares, law, own))
    return groups


@functools.cache
def _roles(kind: type) -> list[tuple[str, str]]:
    """Each field's name, and whether it is a "kind", "static" or a number."""
    return [
        (f.name, next((role for role in ("kind", "static") if role in f.metadata), "number"))
        for f in dataclasses.fields(kind)
    ]


def _form(law: Severity) -> Hashable:
    """All about a severity but its numbers; None if it cannot be stacked."""
    kind: type = type(law)
    # A user's subclass may have methods that take no vectors.
    if not law.stacks or not kind.__module__.startswith("tailsum."):
        return None
    form: list[Hashable] = [kind]
    for name, role in _roles(kind):
        value = getattr(law, name)
        form.append(
            _form(value) if role == "kind" else value if role == "static" else value is None
        )
        if form[-1] is None:
            return None
    return tuple(form)


def stacked(laws: Sequence[Value]) -> Any:
    """Bound values of one form as one, whose numbers are vectors."""
    fields, kind = {}, type(laws[0])
    for name, role in _roles(kind):
        values = [getattr(law, name) for law in laws]
        if role == "static" or values[0] is None:
            fields[name] = values[0]
        else:
            fields[name] = stacked(values) if role == "kind" else laws[0].xp.stack(values)
    return laws[0].make_bound(kind, **fields)


def _member(stack: Severity, i: Array) -> Severity:
    fields = {}
    for name, role in _roles(type(stack)):
        if role != "static" and (value := getattr(stack, name)) is not None:
            fields[name] = _member(value, i) if role == "kind" else np.asarray(value[i])
    return stack.with_fields(**fields)
