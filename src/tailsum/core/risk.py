"""Anything that gives an amount each year, and the sums and multiples of such things."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import operator
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

from tailsum.core.checks import brief, warn
from tailsum.core.moments import Moments
from tailsum.core.placement import on_own_device
from tailsum.core.values import POSITIVE, Value, parameter, part
from tailsum_backends import Array, is_traced

# Each level takes a few of the thousand frames that Python's stack allows.
_MOST_DEPTH = 100
Linked = TypeVar("Linked", bound=Any)


class Risk(Moments):
    """An amount each year. Every verb takes one.

    `a + b` and `sum(risks)` are sums of independent risks, and `1.05 * a` is a change of scale.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print((1.5 * model + ts.Gamma(2, 9)).mean())
    48.0
    """

    #: Whether it was worked out from another risk, as a grid or a sample is.
    is_result: ClassVar[bool] = False
    __array_ufunc__ = None  # so that a NumPy number times a risk comes here

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.shared_factors  # which refuses two of one name
        if self.nesting_depth > _MOST_DEPTH and not self.is_result:
            raise ValueError(
                f"risks may nest {_MOST_DEPTH} deep, where a treaty counts as two, and this one "
                "would be deeper; put covers that follow each other in one Program"
            )

    @on_own_device
    def __add__(self, other: Any) -> Risk:
        if isinstance(other, numbers.Real) and not isinstance(other, bool):
            if not other:  # where `sum` starts
                return self
            raise TypeError(
                f"a number is not a risk; for a fixed amount, add ts.Fixed({other}), after any XL, "
                "which would take it for a claim"
            )
        return self.plus(as_risk(other, "+"))

    def __radd__(self, other: Any) -> Risk:
        return self + other if isinstance(other, numbers.Real) else as_risk(other, "+").plus(self)

    def __sub__(self, other: Any) -> Risk:
        raise TypeError(
            "nothing can be subtracted from a risk; for what a cover leaves, write "
            "ts.Reinsured(risk, contract).net"
        )

    @on_own_device
    def __mul__(self, factor: Any) -> Risk:
        if isinstance(factor, Value):
            raise TypeError(f"a risk can be multiplied only by a number, got {brief(factor)}")
        return multiplied(self, factor)

    __rmul__ = __mul__

    @on_own_device
    def __truediv__(self, divisor: Any) -> Risk:
        if isinstance(divisor, (Value, str)):
            raise TypeError(f"a risk can be divided only by a number, got {brief(divisor)}")
        if isinstance(divisor, numbers.Real) and not float(divisor) > 0:
            raise ValueError(f"a risk can be divided only by a positive number, got {divisor}")
        return multiplied(self, 1 / divisor)

    # The protocol, for a bound risk. What it is made of is asked in `models.forms`.

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """Amounts between which it always lies."""

    def has_mgf(self, t: Array) -> Array:
        """Whether E[exp(tX)] is finite, which can be known where its value is not."""
        return self.log_mgf(t) < math.inf

    def plus(self, other: Risk) -> Risk:
        """The sum with an independent risk."""
        warn_of_shared_events([self, other])
        return Sum([*self.summands(), *other.summands()])

    def summands(self) -> Sequence[Risk]:
        """The independent risks that it adds up."""
        return (self,)

    def treaty_sides(self) -> list[tuple[Value, str]]:
        """Each treaty of which it holds a side, and that side's name."""
        return []

    @property
    def event_ids(self) -> frozenset[Any]:
        """Those of the tables of events or of years inside it."""
        return _event_ids(self)

    @functools.cached_property
    def shared_factors(self) -> dict[str, Any]:
        """Those that drive it, by name."""
        return _factors(self)

    @property
    def line_names(self) -> tuple[str, ...]:
        """If it is a portfolio's total, or what a contract makes of one."""
        return ()

    def line_named(self, name: str) -> Risk:
        """One of those lines."""
        raise KeyError(name)

    def side_under(self, contract: Any, which: str | int) -> Risk | None:
        """A side of a treaty on it, if it applies contracts itself."""
        return None

    def origin(self) -> Risk:
        """The same, with what a stored result was worked out from in place of that result."""
        return self


def _event_ids(value: Value) -> frozenset[Any]:
    inner = (x.event_ids if isinstance(x, Risk) else _event_ids(x) for x in value.inner_values())
    found = list(filter(None, inner))
    return found[0] if len(found) == 1 else frozenset().union(*found)


def _factors(value: Value) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for inner in value.inner_values():
        own = getattr(inner, "shared_factors", None)
        for name, factor in (_factors(inner) if own is None else own).items():
            if (other := found.setdefault(name, factor)) is not factor and _differ(other, factor):
                _refuse_twins(name, other, factor)
    for factor in found.values():
        for other in (found[name] for name in factor.group[1:] + factor.group[:1] if name in found):
            if other.group != factor.group or (
                other is not factor and other.copula != factor.copula
            ):
                _refuse_twins(other.name, other, factor)
    return found


def _differ(first: Value, second: Value) -> bool:
    """Traced numbers cannot be compared, and are taken on trust."""
    return not any(map(is_traced, [*first.arrays(), *second.arrays()])) and first != second


def _refuse_twins(name: str, first: Any, second: Any) -> None:
    raise ValueError(
        f"two different factors are named {name!r}, as in {brief(first)} and {brief(second)}; use "
        "one factor for both, or give them different names"
    )


def linked_groups(items: Sequence[Linked]) -> list[list[Linked]]:
    """Those that depend on each other through their `factors`, in the order of each one's first."""
    groups: dict[int, list[int]] = {}
    owners: dict[Any, int] = {}
    for i, item in enumerate(items):
        keys = {factor.group for factor in item.shared_factors.values()}
        first, *rest = sorted({owners[key] for key in keys if key in owners} | {i})
        groups.setdefault(first, []).extend(j for k in rest for j in groups.pop(k, []))
        groups[first].append(i)
        if len(rest) > 1:
            owners = {key: first if own in rest else own for key, own in owners.items()}
        owners |= dict.fromkeys(keys, first)
    return [[items[i] for i in sorted(own)] for own in groups.values()]


def warn_of_stored_factors(risks: Sequence[Risk]) -> None:
    """For risks that are about to be put together."""
    stored = [risk.origin().shared_factors for risk in risks if risk.is_result]
    names = [name for own in (*stored, *(risk.shared_factors for risk in risks)) for name in own]
    if shared := [name for own in stored for name in own if names.count(name) > 1]:
        warn(
            f"a stored result is drawn by itself, so it does not share the factor {shared[0]!r} "
            "with the rest; use its .model",
            UserWarning,
        )


def warn_of_shared_events(risks: Sequence[Risk]) -> None:
    """For risks that are about to be taken as independent."""
    each = list(filter(None, (risk.event_ids for risk in risks)))
    if len(each) > 1 and len(frozenset().union(*each)) < sum(map(len, each)):
        warn(
            "these risks share event ids, but are taken as independent; only the tables themselves "
            "add up event by event, so add them with + before any reinsurance or portfolio",
            UserWarning,
        )


def as_risk(value: Any, verb: str) -> Risk:
    """The value, or what it stands for, such as SciPy's distribution or a fit's."""
    risk = Risk.adopt(getattr(getattr(value, "best", value), "distribution", value))
    if isinstance(risk, Risk):
        return risk
    if hasattr(value, "ceded"):
        hint = "a treaty has several sides, so use its .net, .ceded or .gross"
    else:
        hint = "for an array of amounts, use ts.Empirical(amounts)"
    raise TypeError(
        f"{verb} needs a risk, such as a Compound, a distribution or simulated years, got "
        f"{brief(value)}; {hint}"
    )


@functools.singledispatch
def multiplied(risk: Risk, factor: Any) -> Risk:
    """Kinds that stay themselves under a change of scale register their own."""
    return Multiple(risk, factor)


@functools.singledispatch
def solved_cumulant(risk: Risk, order: int) -> Array:
    """A cumulant that no formula gives. The engines, which come later, register how."""
    raise NotImplementedError


def shared_treaty(risks: Sequence[Risk]) -> str:
    """If two of them are different sides of one treaty, words that say so and what to write."""
    comparable = not any(is_traced(array) for risk in risks for array in risk.arrays())
    sides: dict[Any, list[tuple[int, str]]] = {}
    for i, risk in enumerate(risks):
        for treaty, name in risk.treaty_sides():
            sides.setdefault(treaty if comparable else id(treaty), []).append((i, name))
    for (i, first), (j, second) in (p for s in sides.values() for p in itertools.pairwise(s)):
        if i != j and first != second and ".lines[" in first + second:
            return f".{first} and .{second} share a cover. Add up their years from ts.simulate"
        if i != j and first != second:
            return (
                f".{first} and .{second} are sides of one treaty. For net and ceded together, "
                "write its .gross; for several layers, the .ceded of a Tower of them. "
                "ts.simulate(treaty, n) gives every side of the same years"
            )
    return ""


class Sum(Risk):
    """What `a + b` gives, unless both are compounds. Only factors make its parts dependent."""

    parts: Sequence[Risk] = part(Risk, many=True)

    def validate(self) -> None:
        if not self.parts:
            raise ValueError("parts must hold one risk or more, got none")
        self.require_single("a sum of risks")
        if clash := shared_treaty(self.parts):
            raise ValueError(f"+ adds independent risks, but {clash}")
        warn_of_stored_factors(self.parts)

    def independent_parts(self) -> list[Risk]:
        """Parts that share factors stand together, as a sum of their own."""
        groups = linked_groups(self.parts)
        return [own[0] if len(own) == 1 else self.with_fields(parts=tuple(own)) for own in groups]

    @property
    def is_linked(self) -> bool:
        """Whether factors join all of its parts."""
        return len(self.parts) > 1 and len(linked_groups(self.parts)) == 1

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def summands(self) -> Sequence[Risk]:
        return self.parts

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [side for risk in self.parts for side in risk.treaty_sides()]

    def cumulant(self, order: int) -> Array:
        if order > 1 and self.is_linked:
            return solved_cumulant(self, order)
        parts = self.independent_parts() if order > 1 else self.parts
        return sum(risk.cumulant(order) for risk in parts)

    def has_moment(self, order: int) -> Array:
        return functools.reduce(operator.and_, (risk.has_moment(order) for risk in self.parts))

    def log_mgf(self, t: Array) -> Array:
        if self.is_linked:
            raise ValueError(
                "no formula gives the mgf of risks that share a factor; use that of "
                "ts.simulate(risk, years)"
            )
        return sum(risk.log_mgf(t) for risk in self.independent_parts())

    def has_mgf(self, t: Array) -> Array:
        return functools.reduce(operator.and_, (risk.has_mgf(t) for risk in self.parts))

    def support(self) -> tuple[Array, Array]:
        low, high = zip(*(risk.support() for risk in self.parts), strict=True)
        return sum(low), sum(high)


class Multiple(Risk):
    """A risk times a positive `factor`: what `factor * risk` gives."""

    risk: Risk = part(Risk)
    factor: Array = parameter(POSITIVE)

    def validate(self) -> None:
        self.require_single("a multiple of a risk")

    def __repr__(self) -> str:
        inner = f"({self.risk!r})" if len(self.risk.summands()) > 1 else repr(self.risk)
        return f"{self.factor} * {inner}"

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return self.risk.treaty_sides()

    @property
    def line_names(self) -> tuple[str, ...]:
        return self.risk.line_names

    def line_named(self, name: str) -> Risk:
        return multiplied(self.risk.line_named(name), self.factor)

    def origin(self) -> Risk:
        return self.with_part("risk", self.risk.origin())

    def cumulant(self, order: int) -> Array:
        return self.factor**order * self.risk.cumulant(order)

    def has_moment(self, order: int) -> Array:
        return self.risk.has_moment(order)

    def log_mgf(self, t: Array) -> Array:
        return self.risk.log_mgf(t * self.factor)

    def has_mgf(self, t: Array) -> Array:
        return self.risk.has_mgf(t * self.factor)

    def support(self) -> tuple[Array, Array]:
        low, high = self.risk.support()
        return self.factor * low, self.factor * high


@multiplied.register
def _(risk: Multiple, factor: Any) -> Risk:
    return Multiple(risk.risk, risk.factor * Multiple(risk.risk, factor).factor)
