"""Which members of a public class are public.

The rooms speak to each other through plain names, such as `support` and `cumulant`, which a
release may change. Only a class's fields and its members marked `@public` are for users, and only
those show in `dir`, in an editor's completions and in the manual.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Member = TypeVar("Member")
Class = TypeVar("Class", bound=type)
#: The subclasses that the program has defined outside tailsum, oldest first.
USERS_CLASSES: list[type] = []
_BASES_FOR_USERS: dict[type, type] = {}


def public(function: Member) -> Member:
    """Mark a method, or the function under a property, as one that users may rely on."""
    vars(function)["is_public"] = True
    return function


def base_for_users(kind: type) -> Callable[[Class], Class]:
    """Register the subclass of `kind` that takes its place among the bases of a user's class.

    So a user's family gets numerical defaults, which the built-in ones neither inherit nor import.
    """

    def register(base: Class) -> Class:
        _BASES_FOR_USERS[kind] = base
        return base

    return register


def _shown(kind: type, names: Iterable[str]) -> list[str]:
    ours = [vars(base) for base in kind.__mro__ if base.__module__.startswith("tailsum.")]
    fields = getattr(kind, "__dataclass_fields__", {})
    marked = {name for name in fields if "ClassVar" not in str(fields[name].type)}
    for members in ours:
        for name, member in members.items():
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            if getattr(function, "is_public", False) is True:
                marked.add(name)
    hidden = {name for members in ours for name in members if name[0] != "_"} - marked
    return [name for name in names if name not in hidden]


class _Listed(abc.ABCMeta):
    def __new__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> _Listed:
        if members.get("__module__", "").startswith("tailsum."):
            return super().__new__(cls, name, bases, members)
        bases = tuple(_BASES_FOR_USERS.get(base, base) for base in bases)
        USERS_CLASSES.append(made := super().__new__(cls, name, bases, members))
        return made

    def __dir__(cls) -> Iterable[str]:
        return _shown(cls, super().__dir__())


class Facade(metaclass=_Listed):
    """A class that users see, and whose unmarked members are the library's own."""

    def __dir__(self) -> Any:
        return _shown(type(self), super().__dir__())
