"""Immutable values whose parameters live on any backend, each with its domain declared once."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, cast, dataclass_transform

import numpy as np

from tailsum.core import batch_labels
from tailsum.core.checks import as_numbers, brief, move, require
from tailsum.core.public import Facade
from tailsum_backends import Array, Backend, backend_of, host, is_traced, pytrees

Kept = TypeVar("Kept")
Kind = TypeVar("Kind", bound="Value")
_ADAPTERS: list[tuple[type, Callable[[Any], Any]]] = []
_fields_of: Callable[[type], tuple[dataclasses.Field[Any], ...]] = functools.cache(
    dataclasses.fields
)


@dataclasses.dataclass(frozen=True)
class Domain:
    """The finite numbers that a parameter may take."""

    description: str
    low: float = -math.inf
    high: float = math.inf
    closed: bool = True
    whole: bool = False

    def contains(self, xp: Any, x: Array) -> Array:
        inside = xp.isfinite(x) & (x >= self.low) & (x <= self.high)
        if not self.closed:
            inside = inside & (x != self.low) & (x != self.high)
        return inside & (x == xp.floor(x)) if self.whole else inside


REAL = Domain("a finite number")
POSITIVE = Domain("positive and finite", 0, closed=False)
NONNEGATIVE = Domain("zero or more, and finite", 0)
PROBABILITY = Domain("between 0 and 1", 0, 1)
PROPER_PROBABILITY = Domain("above 0 and below 1", 0, 1, closed=False)
WHOLE = Domain("a whole number, zero or more", 0, whole=True)


def parameter(
    domain: Domain, *, default: Any = dataclasses.MISSING, vector: bool = False, empty: bool = False
) -> Any:
    """A numeric field. A `vector` lists claims or components; others may be batches of models."""
    return dataclasses.field(
        default=default, metadata={"domain": domain, "vector": vector, "empty": empty}
    )


def part(kind: type, *, many: bool = False) -> Any:
    """A field that holds another value, or a sequence of them."""
    return dataclasses.field(metadata={"kind": kind, "many": many})


def table(*, default: Any = dataclasses.MISSING) -> Any:
    """A numeric field of any shape, which its class checks."""
    return dataclasses.field(default=default, metadata={"vector": True})


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is not an array, and that JAX treats as structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(parameter, part, static, table))
class _Fields(Facade):
    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
        pytrees.register(cls)


class Value(_Fields):
    """Subclasses are frozen dataclasses and JAX pytrees that compare by value.

    Private methods do the arithmetic. They run on a *bound* copy, from `on`, in which every
    parameter is a float64 array of `bound_to`.
    """

    def __post_init__(self) -> None:
        for field, value in self.field_values():
            if "kind" in field.metadata:
                self.__dict__[field.name] = _checked_part(field, value)
        # A batch's labels run through all the parts. Those of a vector concern this value alone.
        batch = batch_labels.shared(inner._batch_labels for inner in self.inner_values())
        vector: batch_labels.Labels = {}
        for field, value in self.field_values():
            if "domain" in field.metadata and not (value is None and field.default is None):
                value = batch_labels.aligned(
                    field.name, value, vector if field.metadata["vector"] else batch
                )
                self.__dict__[field.name] = _checked_parameter(field, value)
        if batch:
            self.__dict__["_kept_labels"] = batch
        if type(self).validate is not Value.validate:
            with (bound := self.bound()).bound_to.active(), np.errstate(all="ignore"):
                bound.validate()

    def validate(self) -> None:
        """Check what the domains cannot: how parameters fit together."""

    def field_values(self) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
        return ((field, getattr(self, field.name)) for field in _fields_of(type(self)))

    def inner_values(self) -> Iterator[Value]:
        for field, value in self.field_values():
            if "kind" in field.metadata:
                yield from value if field.metadata["many"] else [value]

    @functools.cached_property
    def nesting_depth(self) -> int:
        return max((1 + inner.nesting_depth for inner in self.inner_values()), default=0)

    @property
    def _batch_labels(self) -> batch_labels.Labels:
        return dict(self.__dict__.get("_kept_labels", {}))

    def in_batch_order(self, name: str, value: Any) -> Array:
        """A method's argument as numbers, matched by label with a batch of parameters."""
        return as_numbers(name, batch_labels.aligned(name, value, self._batch_labels))

    def scalars(self) -> list[tuple[str, Array]]:
        """The parameters that are one number for one model, and an array for a batch of them."""
        found = []
        for field, value in self.field_values():
            if "kind" in field.metadata:
                for inner in value if field.metadata["many"] else [value]:
                    found += inner.scalars()
            elif value is not None and field.metadata.get("vector") is False:
                found.append((field.name, value))
        return found

    def arrays(self) -> list[Array]:
        """Every numeric field, those of parts included."""
        return list(self._arrays)

    @functools.cached_property
    def _arrays(self) -> list[Array]:
        found = []
        for field, value in self.field_values():
            if "kind" in field.metadata:
                for inner in value if field.metadata["many"] else [value]:
                    found += inner._arrays
            elif value is not None and "static" not in field.metadata:
                found.append(value)
        return found

    def require_single(self, purpose: str) -> None:
        for name, value in self.scalars() if self.batched else ():
            if getattr(value, "shape", ()) != ():
                raise ValueError(
                    f"{purpose} takes one model at a time, but {name} has shape "
                    f"{value.shape}; pass a single number"
                )

    @functools.cached_property
    def batched(self) -> bool:
        own = (value for f, value in self.field_values() if f.metadata.get("vector") is False)
        inner = (part.batched for part in self.inner_values())
        return any(getattr(value, "shape", ()) != () for value in own) or any(inner)

    @property
    def precision(self) -> float:
        """The relative error that quadrature inside this value, or inside its parts, may add."""
        return self._inner_precision

    @functools.cached_property
    def _inner_precision(self) -> float:
        return max((inner.precision for inner in self.inner_values()), default=0.0)

    @classmethod
    def adopt(cls, value: Any) -> Any:
        """The value as one of this kind, if an adapter can make it so; else the value as it is."""
        for kind, adapt in _ADAPTERS:
            if issubclass(cls, kind) and not isinstance(value, cls):
                value = adapt(value)
        return value

    def make_bound(self, family: type[Kind], **fields: Any) -> Kind:
        """A bound value of any family, unchecked, from arrays and bound parts."""
        put = self.bound_to.asarray
        fields = {name: put(v) if type(v) is float else v for name, v in fields.items()}
        made: Kind = pytrees.rebuild(family, {**fields, "_bound_to": self.bound_to})
        return made

    def with_fields(self, **changes: Any) -> Self:
        return self.make_bound(
            type(self), **{field.name: value for field, value in self.field_values()} | changes
        )

    def with_part(self, name: str, part: Value) -> Self:
        """With this part changed, if it is another, and bound only if this value is."""
        if part is getattr(self, name):
            return self
        bound = "_bound_to" in self.__dict__
        return (
            self.with_fields(**{name: part}) if bound else dataclasses.replace(self, **{name: part})
        )

    def unbound(self) -> Self:
        """A bound value as a user would have made it, checks and all."""
        fields = {}
        for field, value in self.field_values():
            if field.metadata.get("many"):
                value = [inner.unbound() for inner in value]
            fields[field.name] = value.unbound() if isinstance(value, Value) else value
        return type(self)(**fields)

    @property
    def bound_to(self) -> Backend:
        backend: Backend = self.__dict__["_bound_to"]
        return backend

    @property
    def xp(self) -> Any:
        return self.bound_to.xp

    def bound(self, *arrays: Any) -> Self:
        """Bound to the backend that holds the parameters and these arrays."""
        if "_bound_to" in self.__dict__ and not arrays:
            return self
        return self.on(backend_of([*self.arrays(), *arrays]))

    def on(self, backend: Backend) -> Self:
        if self.__dict__.get("_bound_to") is backend:
            return self
        copies: dict[Backend, Self] = self.__dict__.setdefault("_copies", {})
        if backend in copies:
            return copies[backend]
        fields: dict[str, Any] = {"_bound_to": backend}
        for field, value in self.field_values():
            if field.metadata.get("many"):
                value = tuple(inner.on(backend) for inner in value)
            elif "kind" in field.metadata:
                value = value.on(backend)
            elif value is not None and "static" not in field.metadata:
                value = move(value, backend)
            fields[field.name] = value
        copy: Self = pytrees.rebuild(type(self), fields)
        if not any(map(backend.is_traced, copy.arrays())):
            copies[backend] = copy
        return copy

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: value for field, value in self.field_values()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(other) is not type(self):
            return NotImplemented
        return self.comparable() == other.comparable()

    def __hash__(self) -> int:
        return hash(self.comparable())

    def comparable(self) -> tuple[Any, ...]:
        def comparable(field: dataclasses.Field[Any], value: Any) -> Any:
            if value is None or "kind" in field.metadata or "static" in field.metadata:
                return value
            array = move(value, host) + 0.0  # turns −0 into 0
            return array.shape, array.tobytes()

        return type(self), *(comparable(field, value) for field, value in self.field_values())

    def __repr__(self) -> str:
        shown = (
            f"{f.name}={_shown(value)}"
            for f, value in self.field_values()
            if value is not None and f.name[0] != "_"
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def adapter(kind: type[Value]) -> Callable[[Callable[[Any], Any]], Callable[[Any], Any]]:
    """Register a function that turns other things into this kind, and returns the rest as they are.

    That is how a field for a severity takes SciPy's laws, which the rooms here know nothing of.
    """

    def register(adapt: Callable[[Any], Any]) -> Callable[[Any], Any]:
        _ADAPTERS.append((kind, adapt))
        return adapt

    return register


def remembered(compute: Callable[[Any], Kept]) -> Callable[[Any], Kept]:
    """Keep a method's tuple of arrays; traced ones, only within their JAX trace."""

    @functools.wraps(compute)
    def method(self: Any) -> Kept:
        key = f"{compute.__name__}_kept"
        trace, kept = self.__dict__.get(key, (None, None))
        if kept is None or (trace is not None and trace != self.bound_to.trace()):
            kept = cast(Any, compute(self))
            self.__dict__[key] = self.bound_to.trace() if any(map(is_traced, kept)) else None, kept
        result: Kept = kept
        return result

    return method


def _checked_parameter(field: dataclasses.Field[Any], value: Any) -> Array:
    name, domain = field.name, field.metadata["domain"]
    array = as_numbers(name, value)
    backend = backend_of([array])
    array = backend.asarray(array)
    if field.metadata["vector"] and (
        array.ndim != 1 or not (array.size or field.metadata["empty"])
    ):
        raise ValueError(
            f"{name} must be a flat list of "
            f"{'numbers' if field.metadata['empty'] else 'one number or more'}, got shape "
            f"{array.shape}"
        )
    with backend.active():
        rule = f"{name} must be {domain.description}"
        # One number is checked on the host, as JAX would compile each comparison.
        known = array if backend is host else backend.constant(array)
        if known.ndim or backend.is_traced(known):
            require(backend, domain.contains(backend.xp, known), known, rule)
        else:
            require(host, domain.contains(np, known := backend.to_numpy(known)), known, rule)
        if backend is not host:
            array = backend.unsplit(array) if field.metadata["vector"] else array
            return backend.xp.asarray(array, copy=True)
    if not array.ndim:
        return int(array) if domain.whole else float(array)
    array = array.copy()
    array.flags.writeable = False
    return array


def _checked_part(field: dataclasses.Field[Any], value: Any) -> Any:
    kind, many = field.metadata["kind"], field.metadata["many"]
    parts = value if many else [value]
    if isinstance(parts, (list, tuple)):
        parts = [kind.adopt(item) for item in parts]
    if not isinstance(parts, list) or not all(isinstance(item, kind) for item in parts):
        wanted = f"{'a list, each ' if many else ''}a {kind.__name__.lower()}"
        raise TypeError(f"{field.name} must be {wanted}, got {brief(value)}")
    return tuple(parts) if many else parts[0]


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(repr, value))}]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, np.ndarray):
        if not value.ndim:
            return _shown(float(value))
        return repr(value.tolist()) if value.size <= 9 else f"<{value.size:,} numbers>"
    return repr(value)
