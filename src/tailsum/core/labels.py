"""Arguments that carry pandas labels, which are matched by label and never by position."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from tailsum.core.checks import brief


def labels_of(value: Any, axis: str = "index") -> list[Any] | None:
    """The labels of a pandas object's "index" or "columns"; None for anything else."""
    pandas = sys.modules.get("pandas")  # whoever passes its objects has imported it
    if pandas is None or not isinstance(value, (pandas.Series, pandas.DataFrame)):
        return None
    return list(getattr(value, axis)) if hasattr(value, axis) else None


def is_unnamed(labels: Sequence[Any]) -> bool:
    """Whether these are the 0, 1, 2, … that pandas gives to rows that nobody labelled."""
    return all(type(label) is int and label == i for i, label in enumerate(labels))


def order_of(name: str, labels: Sequence[Any], other: str, wanted: Sequence[Any]) -> list[int]:
    """Where each of `other`'s labels stands among `name`'s, which must be the same ones."""
    if list(labels) == list(wanted):
        return list(range(len(labels)))
    places, sought = {label: i for i, label in enumerate(labels)}, set(wanted)
    if len(places) == len(labels) == len(wanted) and places.keys() == sought:
        return [places[label] for label in wanted]
    if len(labels) == len(wanted) and (is_unnamed(labels) or is_unnamed(wanted)):
        return list(range(len(labels)))
    if missing := [label for label in wanted if label not in places]:
        problem = f"{name} has no label {brief(missing[0])}, which {other} has"
    elif spare := [label for label in labels if label not in sought]:
        problem = f"{name} has the label {brief(spare[0])}, which {other} lacks"
    else:
        problem = f"{name} and {other} repeat labels, and not in the same order"
    raise ValueError(
        f"{problem}; give both the same labels, or pass .to_numpy() to match them by position"
    )


def by_label(**arguments: Any) -> list[Any]:
    """The arguments, with the rows of each pandas one in the order of the first such."""
    found, first, wanted = [], "", None
    for name, value in arguments.items():
        labels = labels_of(value)
        if labels is None or wanted is None:
            first, wanted = (first, wanted) if labels is None else (name, labels)
        elif labels != wanted:
            value = value.iloc[order_of(name, labels, first, wanted)]
        found.append(value)
    return found
