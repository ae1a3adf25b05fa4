"""Which members of a public class are public.

The rooms speak to each other through plain names, such as `support` and `cumulant`, which a
release may change. Only a class's fields and its members marked `@public` are for users, and only
those show in `dir`, in an editor's completions and in the manual.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable
from typing import Any, TypeVar

Member = TypeVar("Member")


def public(function: Member) -> Member:
    """Mark a method, or the function under a property, as one that users may rely on."""
    vars(function)["is_public"] = True
    return function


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
    def __dir__(cls) -> Iterable[str]:
        return _shown(cls, super().__dir__())


class Facade(metaclass=_Listed):
    """A class that users see, and whose unmarked members are the library's own."""

    def __dir__(self) -> Any:
        return _shown(type(self), super().__dir__())
