"""Dataclasses as trees of arrays. They become JAX's pytrees once JAX is imported."""

from __future__ import annotations

import dataclasses
import importlib.util
import operator
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_waiting: list[type] = []
_registered: set[type] = set()


def register(cls: type) -> None:
    """Fields are children, except those whose metadata says `static`."""
    _waiting.append(cls)
    _registered.add(cls)
    if sys.modules.get("jax") is not None:
        _register_waiting()
    elif not any(isinstance(finder, _AfterJax) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterJax())


def rebuild(cls: type, fields: dict[str, Any]) -> Any:
    """An instance that skips validation: gradients and JAX's placeholders obey no domain."""
    instance: Any = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """With the function applied to each leaf. A part that does not change keeps what it cached."""
    if type(tree) in _registered:
        fields = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
        names = [
            field.name for field in dataclasses.fields(tree) if not field.metadata.get("static")
        ]
        new = mapped(function, old := {name: fields[name] for name in names})
        return tree if new is old else rebuild(type(tree), fields | new)
    if isinstance(tree, dict):
        new = mapped(function, values := tuple(tree.values()))
        return tree if new is values else dict(zip(tree, new, strict=True))
    if not isinstance(tree, (tuple, list)):
        return tree if tree is None else function(tree)
    items = [mapped(function, item) for item in tree]
    if all(map(operator.is_, items, tree)):
        return tree
    return getattr(tree, "_make", type(tree))(items)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    mapped(note, tree)
    return found


def _register_waiting() -> None:
    while _waiting:
        _register(_waiting.pop())


def _register(cls: type) -> None:
    from jax import tree_util

    def is_fixed(field: dataclasses.Field[Any], value: Any) -> bool:
        whole = getattr(field.metadata.get("domain"), "whole", False)
        # A whole number has no derivative, and as a child would stop `jax.grad` of all the rest.
        return bool(field.metadata.get("static")) or (whole and type(value) is int)

    def flatten(node: Any) -> tuple[Any, Any]:
        items = [(field, getattr(node, field.name)) for field in dataclasses.fields(cls)]
        fixed = tuple((f.name, value) for f, value in items if is_fixed(f, value))
        return [(tree_util.GetAttrKey(f.name), v) for f, v in items if not is_fixed(f, v)], fixed

    def unflatten(fixed: Any, children: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls) if field.name not in dict(fixed)]
        return rebuild(cls, dict(fixed) | dict(zip(names, children, strict=True)))

    tree_util.register_pytree_with_keys(cls, flatten, unflatten)


class _AfterJax:
    """An import hook, so that a model made before `import jax` can go straight to `jax.grad`."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            run = spec.loader.exec_module

            def run_then_register(module: ModuleType) -> None:
                run(module)
                if module.__name__ == name:
                    _register_waiting()

            spec.loader.exec_module = run_then_register  # type: ignore[method-assign]
        return spec
