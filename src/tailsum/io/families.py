"""The names that families go by in files. They come from the classes, so none is listed here."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Collection
from typing import Any

from tailsum.core.public import USERS_CLASSES
from tailsum.core.values import Value

# No built-in name has this in front, so a user's class is never taken for one.
_USERS = "user."


def name_of(family: type) -> str:
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", family.__name__).lower()
    return _USERS + words if family in USERS_CLASSES else getattr(family, "name_in_files", words)


def require_defined(name: object, known: Collection[str]) -> None:
    """Raise if a file names a user's family that is not among the `known` names."""
    if isinstance(name, str) and _USERS in name and name not in known:
        own = name.partition(_USERS)[2].title().replace("_", "")
        raise ValueError(
            f"the family {name!r} is not built in, and this program has not defined it; import or "
            f"define its class ({own}) first, as a file never runs code"
        )


def public_fields(family: type[Value]) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(family) if field.name[0] != "_"}


def families_of(kind: type[Value]) -> dict[str, type[Value]]:
    """The built-in families, then the program's own. Of two with one name, the newer counts."""
    own = [f for f in USERS_CLASSES if issubclass(f, kind) and not inspect.isabstract(f)]
    return _built_in(kind) | {name_of(family): family for family in own}


def _built_in(kind: type[Value]) -> dict[str, type[Value]]:
    found: dict[str, type[Value]] = {}
    for family in kind.__subclasses__():
        if family.__module__.startswith("tailsum."):
            if not inspect.isabstract(family) and family.__name__[0] != "_" and name_of(family):
                found[name_of(family)] = family
            found |= _built_in(family)
    return found
