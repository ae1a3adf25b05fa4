"""Columns of numbers or of categories, from a mapping or from any library's table."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import brief
from tailsum.core.labels import by_label
from tailsum_backends import Array, backend_of


class Column(NamedTuple):
    """Numbers; or, if there are `levels`, the place of each row's level among them."""

    values: Array
    levels: list[str] | None = None

    def rows(self, which: Array) -> Column:
        """Some rows, with only the levels that they have."""
        if self.levels is None:
            return Column(self.values[which])
        codes = self.values[which]
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        return Column((np.cumsum(used) - 1)[codes], [self.levels[i] for i in np.flatnonzero(used)])


def columns_of(argument: str, table: Any) -> dict[Any, Any]:
    """The table's columns by name, each as its own library has it."""
    if isinstance(table, Mapping):
        return dict(table)
    # An Arrow table's `columns` are not names.
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    if names is None:
        raise TypeError(
            f"{argument} must be a table, or a dict of columns such as {{'year': years}}, got "
            f"{brief(table)}"
        )
    names = list(names)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{argument} has two columns named {brief(repeated[0])}; rename one")
    return {name: table[name] for name in names}


def matched(
    argument: str, columns: Mapping[str, Any], **others: Any
) -> tuple[dict[str, Any], list[Any]]:
    """The columns and the other arguments, with those of pandas in one order of rows."""
    found = by_label(**others, **{f"{argument}[{name!r}]": own for name, own in columns.items()})
    return dict(zip(columns, found[len(others) :], strict=True)), found[: len(others)]


def read_covariates(columns: Mapping[Any, Any], size: int) -> dict[str, Column]:
    if not columns:
        raise ValueError("covariates has no columns; give one, or leave covariates out")
    for name in columns:
        if not isinstance(name, str):
            raise TypeError(f"covariates must have text for names, got {brief(name)}; rename it")
    return {name: read_column(f"covariates[{name!r}]", own, size) for name, own in columns.items()}


def read_column(name: str, column: Any, size: int, categories: bool = False) -> Column:
    """True and false are the numbers 1 and 0. With `categories`, numbers are levels too."""
    order = _declared_levels(column)
    values = _as_array(column)
    if values.shape != (size,):
        raise ValueError(
            f"{name} must have one value for each of the {size:,} rows, got shape {values.shape}"
        )
    categories = categories or order is not None
    if values.dtype.kind in "fiub" and not categories:
        return _numbers(name, values)
    if values.dtype.kind not in "fiubOUT":
        raise _wrong_kind(name, values[0])
    items = values.tolist()
    try:
        distinct = dict.fromkeys(items)
    except TypeError:  # some are lists
        raise _wrong_kind(name, items[0]) from None
    for item in distinct:
        if _is_missing(item):
            raise _missing(name, item, next(i for i, own in enumerate(items) if own is item))
    if not categories:
        others = [item for item in distinct if not isinstance(item, str)]
        if strange := [item for item in others if not isinstance(item, (numbers.Number, np.bool_))]:
            raise _wrong_kind(name, strange[0])
        if len(others) == len(distinct):
            return _numbers(name, values)
        if others:
            text = next(item for item in distinct if isinstance(item, str))
            raise TypeError(
                f"{name} has both numbers and text, such as {brief(others[0])} and {brief(text)}; "
                "make it all numbers for a slope, or all text for categories"
            )
    levels = list(dict.fromkeys(map(_label, order))) if order else sorted({*map(_label, distinct)})
    places = {level: i for i, level in enumerate(levels)}
    codes = {item: places[_label(item)] for item in distinct}
    return Column(np.fromiter(map(codes.__getitem__, items), np.intp, size), levels)


def _as_array(column: Any) -> Array:
    if isinstance(column, (list, tuple)):  # NumPy would turn a NaN among text into "nan"
        return np.fromiter(column, object, len(column))
    if isinstance(column, np.ma.MaskedArray):
        return np.array(column.tolist(), object)
    if hasattr(column, "to_pylist") and (column.null_count or hasattr(column.type, "index_type")):
        return _as_array(column.to_pylist())
    return np.asarray(backend_of([column]).to_numpy(column))


def _declared_levels(column: Any) -> list[Any] | None:
    """Those of a pandas categorical or a Polars enum, in order. Arrow's are left to be sorted."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    if categories is not None and hasattr(categories, "to_numpy"):
        return list(categories)
    return [] if hasattr(getattr(column, "type", None), "index_type") else None


def _label(item: Any) -> str:
    """4 and 4.0 are one level."""
    return str(int(item) if isinstance(item, float) and item.is_integer() else item)


def _is_missing(item: Any) -> bool:
    if isinstance(item, str):
        return not item.strip()
    # Only NaN and its like differ from themselves. pandas' NA gives neither true nor false.
    same = item == item
    return item is None or not (isinstance(same, (bool, np.bool_)) and same)


def _numbers(name: str, values: Array) -> Column:
    found = values.astype(float)
    if not (finite := np.isfinite(found)).all():
        raise _missing(name, float(found[index := int(finite.argmin())]), index)
    return Column(found)


def _missing(name: str, item: Any, index: int) -> ValueError:
    return ValueError(
        f"{name} must have no missing or infinite value, got {brief(item)} at index {index}; fill "
        "it in, or leave that row out"
    )


def _wrong_kind(name: str, item: Any) -> TypeError:
    return TypeError(
        f"{name} must hold numbers or text, got {brief(item)}; for dates, give their years"
    )
