"""Observed amounts, each perhaps truncated, censored and weighted. Fits run on the host."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from tailsum._checks import as_numbers, move, require
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, backend_of, host

# Below this, a survival probability has lost digits, which an optimizer would exploit.
_LEAST_CHANCE = 1e-250


def as_amounts(name: str, data: Any, least: int = 1) -> Array:
    values = move(as_numbers(name, data), host)
    if values.ndim != 1 or values.size < least:
        raise ValueError(
            f"{name} must be a flat list of {least} or more numbers, got shape {values.shape}"
        )
    require(host, np.isfinite(values), values, f"{name} must be finite, with none missing")
    return values


def by_row(name: str, value: Any, size: int) -> Array:
    plain = np.asarray(backend_of([value]).to_numpy(value))
    values = plain.astype(float) if plain.dtype == bool else move(as_numbers(name, value), host)
    if values.ndim and values.shape != (size,):
        raise ValueError(
            f"{name} must have one value for each of the {size} rows, got shape {values.shape}"
        )
    require(host, np.isfinite(values), values, f"{name} must be finite, with none missing")
    return np.broadcast_to(values, (size,))


@dataclasses.dataclass(frozen=True)
class Observations:
    """In order of amount. `truncation` is −inf where there is none."""

    amounts: Array
    truncation: Array
    censored: Array
    weights: Array

    @classmethod
    def of(
        cls, data: Any, truncation: Any = None, censored: Any = None, weights: Any = None
    ) -> Observations:
        x = as_amounts("data", data)
        start = (
            np.full(x.size, -np.inf)
            if truncation is None
            else by_row("truncation", truncation, x.size)
        )
        flags = by_row("censored", 0 if censored is None else censored, x.size)
        counts = by_row("weights", 1 if weights is None else weights, x.size)
        require(host, x >= start, x, "data must be at or above its truncation point")
        require(
            host, (flags == 0) | (flags == 1), flags, "censored must be true or false in each row"
        )
        require(host, counts >= 0, counts, "weights must be zero or more")
        if not counts[flags == 0].any():
            raise ValueError("data must have a claim that is not censored and has some weight")
        order = np.lexsort((flags, x)) if flags.any() else np.argsort(x)
        return cls(x, start, flags == 1, counts).rows(order[counts[order] > 0])

    def rows(self, which: Array) -> Observations:
        return Observations(*(getattr(self, f.name)[which] for f in dataclasses.fields(self)))

    @property
    def size(self) -> float:
        return float(self.weights.sum())

    @property
    def floor(self) -> float:
        """The lowest truncation point."""
        return float(self.truncation.min())

    @functools.cached_property
    def _groups(self) -> list[tuple[Array, Array]]:
        """Distinct exact amounts, censored amounts and truncation points, with their weights."""
        groups = []
        for values, which in (
            (self.amounts, ~self.censored),
            (self.amounts, self.censored),
            (self.truncation, self.truncation > -np.inf),
        ):
            distinct, index = np.unique(values[which], return_inverse=True)
            groups.append((distinct, np.bincount(index, self.weights[which])))
        return groups

    def loglik(self, law: Severity) -> float:
        total = self.traced_loglik(law)
        return float(total) if np.isfinite(total) else -np.inf

    def traced_loglik(self, law: Severity) -> Array:
        """On the law's own backend."""
        xp, put, ((x, weights), *tails) = law._xp, law._backend.asarray, self._groups
        total = 0.0
        if x[0] == 0 and not law._batched and law._atoms()[0].shape[0]:
            total, x, weights = float(weights[0]) * law._logpmf(put(0.0)), x[1:], weights[1:]
        column = (-1,) + (1,) * max((value.ndim for _, value in law._scalars()), default=0)
        total = total + xp.sum(
            put(weights.reshape(column)) * law._logpdf(put(x.reshape(column))), axis=0
        )
        for sign, (x, weights) in zip((1, -1), tails, strict=True):
            if x.size:
                sf = law._sf(put(x.reshape(column)))
                usable = sf > _LEAST_CHANCE
                logs = xp.where(usable, sign * xp.log(xp.where(usable, sf, 1.0)), -np.inf)
                total = total + xp.sum(put(weights.reshape(column)) * logs, axis=0)
        return total

    def thinned(self, size: int) -> Observations:
        """About this many rows that stand for all of them. The extremes stay as they are."""
        n = self.amounts.size
        if n <= 2 * size:
            return self
        ranks = np.geomspace(1, n / 2, size // 4).astype(int)
        edges = np.unique(
            np.concatenate([np.linspace(0, n, size // 2).astype(int), ranks, n - ranks])
        )
        weights = np.add.reduceat(self.weights, edges[:-1])
        return dataclasses.replace(self.rows((edges[:-1] + edges[1:]) // 2), weights=weights)

    def resampled(self, rng: np.random.Generator) -> Observations:
        """A bootstrap sample. A weight counts as that many rows."""
        counts = rng.multinomial(max(round(self.size), 2), self.weights / self.size)
        return dataclasses.replace(self, weights=counts.astype(float)).rows(counts > 0)

    @functools.cached_property
    def product_limit(self) -> tuple[Array, Array]:
        """Kaplan and Meier's, given X ≥ `floor`: each exact amount, and sf just past it."""
        (x, events), _, (starts, joining) = self._groups
        later = np.append(np.cumsum(self.weights[::-1])[::-1], 0)[np.searchsorted(self.amounts, x)]
        unseen = np.append(np.cumsum(joining[::-1])[::-1], 0)[
            np.searchsorted(starts, x, side="right")
        ]
        return x, np.cumprod(np.clip(1 - events / (later - unseen), 0, 1))

    def spread(self) -> tuple[Array, Array]:
        """That estimate's amounts and chances. What censoring leaves over is at the largest."""
        x, sf = self.product_limit
        return np.append(x, self.amounts[-1]), -np.diff(np.concatenate([[1], sf, [0]]))
