"""Parameters that carry pandas labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tailsum.core.checks import brief
from tailsum.core.labels import is_unnamed, labels_of, order_of

#: For "index" and "columns", the name of the first argument with such labels, and those labels.
Labels = dict[str, tuple[str, list[Any]]]


def aligned(name: str, value: Any, labels: Labels) -> Any:
    """The value in the order of these labels. Where there are none yet, its own are entered."""
    for axis in ("index", "columns"):
        if (own := labels_of(value, axis)) is not None:
            other, wanted = labels.setdefault(axis, (name, own))
            if own != wanted:
                value = value.take(order_of(name, own, other, wanted), axis=axis)
    return value


def shared(each: Iterable[Labels]) -> Labels:
    """The labels of several parts. They are made already, so their orders must agree."""
    found: Labels = {}
    for labels in each:
        for axis, (name, own) in labels.items():
            other, wanted = found.setdefault(axis, (name, own))
            if own != wanted and not is_unnamed(own) and not is_unnamed(wanted):
                raise ValueError(
                    f"{name} has the labels {brief(own)}, but {other} has {brief(wanted)}; give "
                    "both in the same order, or pass .to_numpy() to match them by position"
                )
    return found
