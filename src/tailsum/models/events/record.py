"""The rows of an event loss table: their checks, their law, and how tables combine."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, brief, move
from tailsum.core.values import Value, static, table
from tailsum.distributions.mixtures.beta_pool import Pool
from tailsum.distributions.mixtures.betas import betas
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host, is_traced

COLUMNS = "rate", "mean", "sd", "exposure", "independent_sd"
# Catastrophe models write single precision, so figures this near are the same.
_SINGLE = 1e-6
# A deviation below this share of the mean cannot show in any figure.
_NO_SPREAD = 1e-8


def as_ids(ids: Any, size: int) -> tuple[int | str, ...]:
    """Whole numbers or text. 7, 7.0 and "7" are the same event."""
    array = np.asarray(ids, None if hasattr(ids, "dtype") else object)
    if array.shape != (size,):
        raise ValueError(f"ids must have one for each of the {size:,} rows, got {brief(ids)}")
    if array.dtype.kind in "iu":
        return tuple(array.tolist())
    return tuple(own if type(own) is int else _as_id(own) for own in array.tolist())


def _as_id(own: Any) -> int | str:
    text = str(own).strip()
    digits = text.removesuffix(".0")
    return int(digits) if digits.isdecimal() and len(digits) < 19 else text


def faults(columns: dict[str, Array], ids: Sequence[Any] | None) -> Iterator[tuple[int, str]]:
    """The first row with each kind of fault, and what it is."""

    def first(wrong: Array) -> list[int]:
        return list(np.flatnonzero(wrong)[:1].tolist())

    for name, column in columns.items():
        for i in first(~((column >= 0) & (column < np.inf))):
            yield i, f"{name} must be zero or more, and finite, got {column[i]:g}"
    for less, more in (("mean", "exposure"), ("independent_sd", "sd")):
        if less in columns and more in columns:
            for i in first(columns[less] > columns[more] * (1 + _SINGLE)):
                yield (
                    i,
                    f"{less} must not exceed {more}, got {columns[less][i]:.10g} and "
                    f"{columns[more][i]:.10g}",
                )
    if ids is not None and len(set(ids)) < len(ids):
        places: dict[Any, int] = {}
        i = next(i for i, own in enumerate(ids) if places.setdefault(own, i) != i)
        fix = "keep one row for each event, and add the tables of several regions with +"
        yield i, f"event {brief(ids[i])} is repeated; {fix}"


class Events(Value):
    """Columns on the host. `independent_sd` is the part of `sd` that other tables do not share."""

    rate: Array = table()
    mean: Array = table()
    sd: Array = table(default=None)
    exposure: Array = table(default=None)
    independent_sd: Array = table(default=None)
    ids: Any = static(default=None)

    def __post_init__(self) -> None:
        given = {name: own for name in COLUMNS if (own := getattr(self, name)) is not None}
        columns = {name: _column(name, own) for name, own in given.items()}
        size = max(own.size for own in columns.values())
        for name, own in columns.items():
            if own.ndim > 1 or not own.size or own.shape not in ((), (size,)):
                raise ValueError(
                    f"{name} must have one number for each of the {size:,} events, got shape "
                    f"{own.shape}"
                )
            self.__dict__[name] = columns[name] = np.broadcast_to(own.copy(), size)
        for name, needed in (("sd", "exposure"), ("independent_sd", "sd")):
            if name in columns and needed not in columns:
                raise ValueError(f"{name} needs {needed} too; give it, or leave {name} out")
        if self.ids is not None:
            self.__dict__["ids"] = as_ids(self.ids, size)
        for i, fault in faults(columns, self.ids):
            named = "" if self.ids is None else f" (event {brief(self.ids[i])})"
            raise ValueError(f"row {i + 1}{named}: {fault}")
        if not self.rate.any():
            raise ValueError("rate must be positive for some event, got only zeros")

    def __hash__(self) -> int:
        return hash((self.rate.size, float(self.rate[0]), float(self.mean[-1])))

    def __repr__(self) -> str:
        return f"<{self.rate.size:,} events>"

    @functools.cached_property
    def shapes(self) -> tuple[Array, Array, Array]:
        """Which events have a deviation; and each one's a and b, positive only for a beta."""
        if self.sd is None:
            return np.zeros(self.rate.size, bool), 0 * self.rate, 0 * self.rate
        varies, top = self.sd > _NO_SPREAD * self.mean, self.exposure
        with np.errstate(all="ignore"):
            both = (self.mean / self.sd) * ((top - self.mean) / self.sd) - 1
            both = np.where(varies & (both > 0), both / top, 0.0)
        return varies, both * self.mean, both * (top - self.mean)

    @property
    def held(self) -> Array:
        """The rows whose moments no beta has."""
        varies, a, _ = self.shapes
        return np.flatnonzero(varies & ~(a > 0))

    @functools.cached_property
    def law(self) -> Severity:
        """That of one event picked by rate, bound to the host."""
        (_, a, b), laws, weights = self.shapes, [], []
        if (own := (a > 0) & (self.rate > 0)).any():
            laws.append(betas(Pool(self.rate, a, b, self.exposure).rows(own)))
            weights.append(self.rate[own].sum())
        if (own := ~(a > 0) & (self.rate > 0)).any():
            laws.append(Empirical(self.mean[own], self.rate[own]).on(host))
            weights.append(self.rate[own].sum())
        shares = np.divide(weights, sum(weights))
        both = laws[0].make_bound(Mixture, components=tuple(laws), weights=shares)
        return both if len(laws) > 1 else laws[0]

    def chances_from(self, x: float) -> Array:
        """Each event's chance of a loss of this much or more."""
        (_, a, b), found = self.shapes, (self.mean >= x * (1 - 1e-13)).astype(float)
        if (own := a > 0).any():
            law = Pool(self.rate, a, b, self.exposure).rows(own).stack.law
            found[own] = law.sf_at(np.asarray(x))
        return found

    def times(self, factor: float) -> Events:
        amounts: Callable[[Array], Array] = lambda own: None if own is None else factor * own  # noqa: E731
        scaled = {name: amounts(getattr(self, name)) for name in COLUMNS[1:]}
        return Events(self.rate, **scaled, ids=self.ids)

    def combined(self, other: Events) -> Events:
        """Means, exposures and shared deviations add up, and independent ones do in squares."""
        places = {own: i for i, own in enumerate(dict.fromkeys(self.ids + other.ids))}
        rate, (mean, shared, squares, exposure) = np.zeros(len(places)), np.zeros((4, len(places)))
        for own in (self, other):
            at = np.array([places[name] for name in own.ids])
            seen = (at < len(self.ids)) & (own is other or self is other) & rate.any()
            if (odd := seen & (np.abs(rate[at] - own.rate) > _SINGLE * own.rate)).any():
                i = int(odd.argmax())
                raise ValueError(
                    f"event {brief(own.ids[i])} has the rate {rate[at[i]]:g} in one table and "
                    f"{own.rate[i]:g} in the other; if these are different events, as of two "
                    "perils, write ts.CompoundSum([a, b]) for their independent sum"
                )
            apart = 0.0 if own.independent_sd is None else own.independent_sd
            rate[at] = own.rate
            mean[at] += own.mean
            shared[at] += 0.0 if own.sd is None else own.sd - apart
            squares[at] += apart**2
            exposure[at] += own.mean if own.exposure is None else own.exposure
        if self.exposure is None and other.exposure is None:
            return Events(rate, mean, ids=tuple(places))
        apart = np.sqrt(squares)
        sd = np.maximum(shared, 0) + apart
        return Events(rate, mean, sd, exposure, apart if apart.any() else None, tuple(places))


def _column(name: str, given: Any) -> Array:
    if is_traced(numbers := as_numbers(name, given)):
        raise TypeError(
            f"an event table is tabulated first, so its {name} has no derivative; vary the count "
            "of ts.Compound(count, table.severity), or scale its severity with ts.Scaled"
        )
    return move(numbers, host)
