"""A model's parameters by name, such as "severity.tail.xi"."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from tailsum.core.checks import suggest
from tailsum.core.values import Domain, Value
from tailsum_backends import Array, backend_of, pytrees

Item = TypeVar("Item")
Kind = TypeVar("Kind", bound=Value)


class ByName(Mapping[str, Item]):
    """Items by full name. The end of a name, such as "xi", will do where only one has it."""

    def __init__(self, items: dict[str, Item]) -> None:
        self._items = items

    def full_name(self, name: str) -> str:
        found = [full for full in self._items if full == name or full.endswith(f".{name}")]
        if name in found or len(found) == 1:
            return name if name in found else found[0]
        if found:
            raise KeyError(f"{name!r} could be {' or '.join(found)}; give more of the name")
        ends = dict.fromkeys([*self._items, *(full.rpartition(".")[2] for full in self._items)])
        raise KeyError(f"unknown parameter {name!r}; {suggest(name, ends)}")

    def __getitem__(self, name: str) -> Item:
        return self._items[self.full_name(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def _is_weights(value: Value, field: dataclasses.Field[Any]) -> bool:
    return field.name == "weights" and hasattr(value, "components")


def continuous_parameters(value: Value, prefix: str = "") -> dict[str, tuple[float, Domain]]:
    """Each with its domain. Observed claims and tables of masses are data, and are left out."""
    found: dict[str, tuple[float, Domain]] = {}
    for field, item in value.field_values():
        name, domain = prefix + field.name, field.metadata.get("domain")
        if field.metadata.get("many"):
            for i, inner in enumerate(item):
                found |= continuous_parameters(inner, f"{name}[{i}].")
        elif isinstance(item, Value):
            found |= continuous_parameters(item, f"{name}.")
        elif domain and _is_weights(value, field):
            found |= {f"{name}[{i}]": (float(weight), domain) for i, weight in enumerate(item)}
        elif domain and item is not None and not domain.whole and not field.metadata["vector"]:
            found[name] = float(item), domain
    if mixed := getattr(value, "parameter", None):  # a continuous mixture draws this one afresh
        del found[f"{prefix}severity.{mixed}"]
    return found


def replaced(value: Kind, changes: Mapping[str, Array], prefix: str = "") -> Kind:
    """A copy with these parameters changed, unchecked. Weights are rescaled to add up to 1."""
    if not any(name.startswith(prefix) for name in changes):
        return value
    fields = {}
    for field, item in value.field_values():
        name = prefix + field.name
        if field.metadata.get("many"):
            item = tuple(replaced(inner, changes, f"{name}[{i}].") for i, inner in enumerate(item))
        elif isinstance(item, Value):
            item = replaced(item, changes, f"{name}.")
        elif _is_weights(value, field):
            weights = [changes.get(f"{name}[{i}]", float(weight)) for i, weight in enumerate(item)]
            backend = backend_of(weights)
            item = backend.xp.stack([backend.asarray(weight) for weight in weights]) / sum(weights)
        fields[field.name] = changes.get(name, item)
    copy: Kind = pytrees.rebuild(type(value), fields)
    return copy
