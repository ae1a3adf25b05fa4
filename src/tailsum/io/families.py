"""The names that families go by in files. They come from the classes, so none is listed here."""

from __future__ import annotations

import dataclasses
import inspect
import re
from typing import Any

from tailsum.core.values import Value


def name_of(family: type) -> str:
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", family.__name__).lower()
    return getattr(family, "name_in_files", words)


def public_fields(family: type[Value]) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(family) if field.name[0] != "_"}


def families_of(kind: type[Value]) -> dict[str, type[Value]]:
    found: dict[str, type[Value]] = {}
    for family in kind.__subclasses__():
        if not inspect.isabstract(family) and family.__name__[0] != "_" and name_of(family):
            found[name_of(family)] = family
        found |= families_of(family)
    return found
