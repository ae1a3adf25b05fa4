"""Observed amounts, each perhaps truncated, censored and weighted. Fits run on the host."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import as_numbers, move, require
from tailsum.core.labels import by_label
from tailsum.distributions.numerics.quadrature import Function
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.condensed import condensed
from tailsum_backends import Array, backend_of, host

# The truncation's term cancels against the densities. Past this size, its rounding moves the
# log-likelihood by 1e-4, which an optimizer would exploit. Very many claims are each allowed less.
_MOST_CANCELLED, _MOST_CANCELLED_EACH = 5e11, 1e4
#: Below this logarithm a probability is about to underflow.
LEAST_LOG = -600.0
# A product-limit estimate below this is zero but for rounding.
_EMPTY = 1e-14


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


def log_sf(law: Severity, x: Array) -> Array:
    """log P(X > x), where x may be −inf, as a truncation point is."""
    return law.anywhere(law.logsf_at, x, 0.0, -np.inf)


def at_log_sf(law: Severity, target: Array) -> Array:
    """The amounts at which `log_sf` has these values, even where `sf` would underflow."""
    x = np.array(law.isf_at(np.exp(np.maximum(target, LEAST_LOG))))
    if (far := target < LEAST_LOG).any():
        low, wanted = x[far], target[far]
        width = np.abs(low - law.isf_at(np.exp(np.asarray(LEAST_LOG / 2)))) + np.spacing(
            np.abs(low)
        )
        while (short := log_sf(law, low + width) > wanted).any():
            width = np.where(short, 4 * width, width)
        for _ in range(np.finfo(float).nmant + 2):
            width = width / 2
            low = np.where(log_sf(law, low + width) > wanted, low + width, low)
        x[far] = low + width
    return x


def _tallied(values: Array, weights: Array) -> tuple[Array, Array]:
    if not values.size:
        return values, weights
    if (values[1:] < values[:-1]).any():
        values, weights = values[order := np.argsort(values)], weights[order]
    if (new := values[1:] != values[:-1]).all():
        return values, weights
    firsts = np.flatnonzero(np.append(True, new))
    return values[firsts], np.add.reduceat(weights, firsts)


class Summary(NamedTuple):
    """Of the amounts as they were recorded. Those of logs are NaN unless all are positive."""

    mean: float
    deviation: float
    log_mean: float
    log_deviation: float
    harmonic_mean: float
    median: float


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
        data, truncation, censored, weights = by_label(
            data=data, truncation=truncation, censored=censored, weights=weights
        )
        x = as_amounts("data", data)
        if truncation is None and censored is None and weights is None:
            return cls(
                np.sort(x), np.full(x.size, -np.inf), np.zeros(x.size, bool), np.ones(x.size)
            )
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

    @classmethod
    def joined(cls, *parts: Observations) -> Observations:
        names = [field.name for field in dataclasses.fields(cls)]
        whole = cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
        return whole.rows(np.lexsort((whole.censored, whole.amounts)))

    def rows(self, which: Array) -> Observations:
        return Observations(*(getattr(self, f.name)[which] for f in dataclasses.fields(self)))

    @functools.cached_property
    def size(self) -> float:
        return float(self.weights.sum())

    @functools.cached_property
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
            groups.append(_tallied(values[which], self.weights[which]))
        return groups

    @functools.cached_property
    def condensed(self) -> Observations:
        """One whose `loglik` is quick, and nearly the same for a smooth law. Its rows are these."""
        groups = [condensed(*group) for group in self._groups]
        if all(new[0] is old[0] for new, old in zip(groups, self._groups, strict=True)):
            return self
        other = dataclasses.replace(self)
        vars(other).update(_groups=groups, size=self.size)
        return other

    @functools.cached_property
    def distinct(self) -> int:
        """How many different amounts there are."""
        return 1 + int(np.count_nonzero(self.amounts[1:] != self.amounts[:-1]))

    @functools.cached_property
    def summary(self) -> Summary:
        x, shares = self.amounts, self.weights / self.size
        mean, logs = shares @ x, np.log(x)
        center = shares @ logs
        spreads = np.sqrt([shares @ (x - mean) ** 2, shares @ (logs - center) ** 2])
        return Summary(mean, spreads[0], center, spreads[1], 1 / (shares @ (1 / x)), x[x.size // 2])

    @functools.cached_property
    def with_zeros_recorded(self) -> Observations:
        """For a law with an atom at zero: if zeros were recorded, truncation at 0 hid nothing."""
        if not (self.truncation == 0).any() or not (self.amounts == 0).any():
            return self
        lifted = np.where(self.truncation == 0, -np.inf, self.truncation)
        return dataclasses.replace(self, truncation=lifted)

    def loglik(self, law: Severity) -> float:
        """For a search, among laws whose only atom is at zero: −inf where its digits are lost."""
        return float(self.logliks(law))

    def logliks(self, law: Severity) -> Array:
        """The same for a batch of laws."""
        kept, cancelled = self._terms(law, False)
        total = kept - cancelled
        return np.where(np.isfinite(total) & (-cancelled < self._most_cancelled), total, -np.inf)

    @functools.cached_property
    def _most_cancelled(self) -> float:
        return max(_MOST_CANCELLED, _MOST_CANCELLED_EACH * self.size)

    def strains(self, law: Severity) -> bool:
        """Whether the law is so near to losing those digits that a search may have been stopped."""
        return bool(-self._terms(law, False)[1] > self._most_cancelled / 10)

    def traced_loglik(self, law: Severity) -> Array:
        """On the law's own backend."""
        kept, cancelled = self._terms(law, True)
        return law.xp.where(cancelled > -np.inf, kept - cancelled, -np.inf)

    @functools.cached_property
    def _zeros(self) -> float:
        x, weights = self._groups[0]
        return float(weights[x == 0].sum())

    def _terms(self, law: Severity, any_atoms: bool) -> tuple[Array, Array]:
        """The log-likelihood before truncation, and the log of the chance of being recorded."""
        xp, put = law.xp, law.bound_to.asarray
        column = (-1,) + (1,) * max((value.ndim for _, value in law.scalars()), default=0)

        def total(function: Function, x: Array, weights: Array) -> Array:
            if not x.size:
                return put(0.0)
            terms = function(put(x.reshape(column)))
            if law.bound_to is host and terms.ndim == 2:
                return weights @ terms
            return xp.sum(put(weights.reshape(column)) * terms, axis=0)

        def mass_or_density(x: Array) -> Array:
            mass = law.pmf_at(x)
            return xp.where(mass > 0, xp.log(xp.where(mass > 0, mass, 1.0)), law.logpdf_at(x))

        ((x, weights), censored, starts), kept = self._groups, 0.0
        atoms = (any_atoms or self._zeros) and not law.batched and law.atoms()[0].shape[0]
        if atoms and self._zeros:
            kept, starts = (
                self._zeros * law.logpmf_at(put(0.0)),
                self.with_zeros_recorded._groups[2],
            )
            x, weights = x[x != 0], weights[x != 0]
        kept = kept + total(mass_or_density if atoms and any_atoms else law.logpdf_at, x, weights)
        return kept + total(law.logsf_at, *censored), total(law.logsf_at, *starts)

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
        # The claims at risk include the events, so only rounding takes a factor out of [0, 1].
        return x, np.cumprod(np.clip(1 - events / (later - unseen), 0, 1))

    def require_overlap(self, purpose: str, fix: str) -> None:
        """That estimate ends early if all claims at risk end before the next truncation point."""
        x, sf = self.product_limit
        if self.truncation.max() > (end := x[np.argmin(sf)]) and sf[-1] < _EMPTY:
            raise ValueError(
                f"{purpose} needs the Kaplan-Meier estimate, which ends at {end:g}, as no claim "
                f"with a truncation point below that is larger; {fix}"
            )

    def spread(self) -> tuple[Array, Array]:
        """That estimate's amounts and chances. What censoring leaves over is at the largest."""
        x, sf = self.product_limit
        return np.append(x, self.amounts[-1]), -np.diff(np.concatenate([[1], sf, [0]]))
