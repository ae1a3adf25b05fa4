"""Observed amounts, each perhaps truncated, censored, banded and weighted. Fits run on the host."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import as_numbers, move, require
from tailsum.core.labels import by_label
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.condensed import condensed
from tailsum.fitting.data.ranges import log_within, tallied_ranges
from tailsum.fitting.data.recorded import recorded
from tailsum_backends import Array, backend_of, host

# The truncation's term cancels against the densities. Past this size, its rounding moves the
# log-likelihood by 1e-4, which an optimizer would exploit. Very many claims are each allowed less.
_MOST_CANCELLED, _MOST_CANCELLED_EACH = 5e11, 1e4
#: Below this logarithm a probability is about to underflow.
LEAST_LOG = -600.0
# A product-limit estimate below this is zero but for rounding.
_EMPTY = 1e-14
# Where a band's claims are put, as shares of its width, to guess where a search should start.
_PLACES = np.array([1, 3, 5]) / 6


def as_amounts(name: str, data: Any, least: int = 1) -> Array:
    values = move(as_numbers(name, data), host)
    if values.ndim != 1 or values.size < least:
        raise ValueError(
            f"{name} must be a flat list of {least} or more numbers, got shape {values.shape}"
        )
    require(host, np.isfinite(values), values, f"{name} must be finite, with none missing")
    return values


def by_row(name: str, value: Any, size: int, endless: bool = False) -> Array:
    """One value for each row. If `endless`, a value may be inf."""
    plain = np.asarray(backend_of([value]).to_numpy(value))
    values = plain.astype(float) if plain.dtype == bool else move(as_numbers(name, value), host)
    if values.ndim and values.shape != (size,):
        raise ValueError(
            f"{name} must have one value for each of the {size} rows, got shape {values.shape}"
        )
    rule = "a number or inf" if endless else "finite"
    usable = values > -np.inf if endless else np.isfinite(values)
    require(host, usable, values, f"{name} must be {rule}, with none missing")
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


def amount_within(law: Severity, low: Array, high: Array, share: Array) -> Array:
    """The amounts below which lies this share of the law's chance between `low` and `high`."""
    chance, top = log_within(law, low, high), log_sf(law, high)
    x = at_log_sf(law, np.logaddexp(top, chance + np.log1p(-share)))
    if np.any(lower := top > np.log(0.5)):
        x = np.where(lower, law.quantile_at(law.cdf_anywhere(low) + share * np.exp(chance)), x)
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


def _has_own_weights(data: Any) -> bool:
    """As claims have that were read from a file of bands."""
    return hasattr(type(data), "band_tops") and data.weights is not None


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
    """In order of amount. A row was recorded because it lay between `truncation` and `ceiling`,
    which are infinite where there is none. Its claim lies between `amounts` and `tops`, which is
    the amount itself for an exact claim, and inf for a censored one.
    """

    amounts: Array
    truncation: Array
    censored: Array
    weights: Array
    ceiling: Array = None
    tops: Array = None

    def __post_init__(self) -> None:
        """Files of earlier releases have no `ceiling` or `tops`."""
        if self.ceiling is None:
            vars(self)["ceiling"] = np.full(self.amounts.size, np.inf)
        tops = self.amounts if self.tops is None else self.tops
        vars(self)["tops"] = np.where(self.censored, np.inf, tops) if self.censored.any() else tops

    @classmethod
    def of(
        cls,
        data: Any,
        truncation: Any = None,
        censored: Any = None,
        weights: Any = None,
        upper_truncation: Any = None,
        band_tops: Any = None,
    ) -> Observations:
        others = truncation, censored, weights, upper_truncation, band_tops
        if all(other is None for other in others) and not _has_own_weights(data):
            x = np.sort(as_amounts("data", data))
            return cls(x, np.full(x.size, -np.inf), np.zeros(x.size, bool), np.ones(x.size))
        given = cls.as_given(data, *others)
        return given.rows(given.order)

    @classmethod
    def as_given(
        cls,
        data: Any,
        truncation: Any,
        censored: Any,
        weights: Any,
        upper_truncation: Any,
        band_tops: Any,
    ) -> Observations:
        """Checked, but still in the user's order. `rows(order)` makes them fit for use."""
        if _has_own_weights(data):
            if weights is not None or band_tops is not None:
                raise ValueError("data has its own weights; leave out weights and band_tops")
            data, weights, band_tops = data.amounts, data.weights, data.band_tops
        data, truncation, censored, weights, upper_truncation, band_tops = by_label(
            data=data,
            truncation=truncation,
            censored=censored,
            weights=weights,
            upper_truncation=upper_truncation,
            band_tops=band_tops,
        )
        x = as_amounts("data", data)
        start = (
            np.full(x.size, -np.inf)
            if truncation is None
            else by_row("truncation", truncation, x.size)
        )
        flags = by_row("censored", 0 if censored is None else censored, x.size)
        counts = by_row("weights", 1 if weights is None else weights, x.size)
        end = np.inf if upper_truncation is None else upper_truncation
        end = by_row("upper_truncation", end, x.size, endless=True)
        require(host, end > start, end, "upper_truncation must be above truncation")
        tops = x
        if band_tops is not None:
            tops = by_row("band_tops", band_tops, x.size, endless=True)
            require(host, tops >= x, tops, "band_tops must be at or above data, the bands' bottoms")
            rule = "band_tops must be inf, or equal to data, in a row that is censored"
            require(host, (flags != 1) | (tops == x) | (tops == np.inf), tops, rule)
            flags = np.where((flags == 0) & (tops == np.inf), 1, flags)
            # A claim was recorded, so it lies in the part of its band that is not truncated.
            ranged = tops > x
            rule = "band_tops must be above truncation, in a band that has claims"
            require(host, ~ranged | (tops > start) | (counts == 0), tops, rule)
            x = np.where(ranged, np.maximum(x, start), x)
        require(host, x >= start, x, "data must be at or above its truncation point")
        if upper_truncation is not None:
            inside = np.where((flags == 1) | (tops > x), x < end, x <= end) | (counts == 0)
            rule = "data must be at most its upper_truncation, and below it if censored or banded"
            require(host, inside, x, rule)
        require(
            host, (flags == 0) | (flags == 1), flags, "censored must be true or false in each row"
        )
        require(host, counts >= 0, counts, "weights must be zero or more")
        if not counts[flags == 0].any():
            raise ValueError("data must have a claim that is not censored and has some weight")
        return cls(x, start, flags == 1, counts, end, tops)

    @property
    def order(self) -> Array:
        """The rows that have any weight, in order of amount."""
        x = self.amounts
        order = np.argsort(x) if self.exact.all() else np.lexsort((self.tops, x))
        return order[self.weights[order] > 0]

    @classmethod
    def joined(cls, *parts: Observations) -> Observations:
        names = [field.name for field in dataclasses.fields(cls)]
        whole = cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
        return whole.rows(np.lexsort((whole.tops, whole.amounts)))

    def rows(self, which: Array) -> Observations:
        return Observations(*(getattr(self, f.name)[which] for f in dataclasses.fields(self)))

    @functools.cached_property
    def size(self) -> float:
        return float(self.weights.sum())

    @functools.cached_property
    def floor(self) -> float:
        """The lowest truncation point."""
        return float(self.truncation.min())

    @property
    def common_range(self) -> tuple[float | None, float | None]:
        """The truncation point and the ceiling. One that differs by row is None."""
        low, high = (
            float(x[0]) if x.min() == x.max() else None for x in (self.truncation, self.ceiling)
        )
        return low, high

    @functools.cached_property
    def exact(self) -> Array:
        return self.tops == self.amounts

    @functools.cached_property
    def banded(self) -> Array:
        """The rows that are bands with two ends."""
        return ~self.exact & ~self.censored

    @property
    def zeros(self) -> Array:
        """The rows whose amount is zero. A band that starts at zero holds larger claims."""
        return (self.amounts == 0) & ~self.banded

    @functools.cached_property
    def has_ranges(self) -> bool:
        """Whether any row is a band, or is truncated from above."""
        return bool(self.banded.any() or self.ceiling.min() < np.inf)

    def recorded(self, law: Severity) -> Severity:
        """The law of a claim that is picked at random from those that these rows would record."""
        return recorded(law, self.truncation, self.ceiling, self.weights)

    @functools.cached_property
    def _groups(self) -> list[tuple[Array, Array]]:
        """Distinct exact amounts, censored amounts and truncation points, with their weights.

        Those that have a ceiling above them are in `_ranges`.
        """
        groups, endless = [], self.ceiling == np.inf
        for values, which in (
            (self.amounts, self.exact),
            (self.amounts, self.censored & endless),
            (self.truncation, (self.truncation > -np.inf) & endless),
        ):
            groups.append(_tallied(values[which], self.weights[which]))
        return groups

    @functools.cached_property
    def _ranges(self) -> list[tuple[Array, Array, Array]]:
        """The ranges with a top in which claims lie, and those in which they were recorded."""
        tops = np.minimum(self.tops, self.ceiling)
        return [
            tallied_ranges(low[which], high[which], self.weights[which])
            for low, high, which in (
                (self.amounts, tops, ~self.exact & (tops < np.inf)),
                (self.truncation, self.ceiling, self.ceiling < np.inf),
            )
        ]

    @functools.cached_property
    def as_points(self) -> Observations:
        """With each band's claims at a few amounts inside it. It is only for starting a search."""
        if not self.banded.any():
            return self
        bands = self.rows(np.repeat(np.flatnonzero(self.banded), _PLACES.size))
        widths = np.minimum(bands.tops, bands.ceiling) - bands.amounts
        x = bands.amounts + widths * np.resize(_PLACES, widths.size)
        points = dataclasses.replace(bands, amounts=x, tops=x, weights=bands.weights / _PLACES.size)
        return Observations.joined(points, self.rows(~self.banded))

    def band_edges(self, purpose: str, fix: str) -> Array:
        """The bands' ends in order, if they are one scale into which any claim could be sorted."""
        low, high = self.amounts[self.banded], self.tops[self.banded]
        marks = np.unique(np.concatenate([self.amounts, high]))
        inside = marks[np.searchsorted(marks, low, side="right")]
        if (overlaps := inside < high).any():
            i = np.argmax(overlaps)
            raise ValueError(
                f"{purpose} needs bands that overlap no other row, but {inside[i]:g} is inside "
                f"the band from {low[i]:g} to {high[i]:g}; {fix}"
            )
        return np.unique(np.append(low, high))

    @functools.cached_property
    def condensed(self) -> Observations:
        """One whose `loglik` is quick, and nearly the same for a smooth law. Its rows are these."""
        groups = [condensed(*group) for group in self._groups]
        if all(new[0] is old[0] for new, old in zip(groups, self._groups, strict=True)):
            return self
        other = dataclasses.replace(self)
        vars(other).update(_groups=groups, _ranges=self._ranges, size=self.size)
        return other

    @functools.cached_property
    def distinct(self) -> int:
        """How many different amounts and bands there are."""
        new = self.amounts[1:] != self.amounts[:-1]
        if self.banded.any():
            new |= self.tops[1:] != self.tops[:-1]
        return 1 + int(np.count_nonzero(new))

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
        if not (self.truncation == 0).any() or not self.zeros.any():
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

        def total(function: Callable[..., Array], *group: Array) -> Array:
            *amounts, weights = group
            if not weights.size:
                return put(0.0)
            terms = function(*(put(x.reshape(column)) for x in amounts))
            if law.bound_to is host and terms.ndim == 2:
                return weights @ terms
            return xp.sum(put(weights.reshape(column)) * terms, axis=0)

        def mass_or_density(x: Array) -> Array:
            mass = law.pmf_at(x)
            return xp.where(mass > 0, xp.log(xp.where(mass > 0, mass, 1.0)), law.logpdf_at(x))

        ((x, weights), censored, starts), kept = self._groups, 0.0
        (bands, windows), within = self._ranges, functools.partial(log_within, law)
        atoms = (any_atoms or self._zeros) and not law.batched and law.atoms()[0].shape[0]
        if atoms and self._zeros:
            kept, lifted = self._zeros * law.logpmf_at(put(0.0)), self.with_zeros_recorded
            starts, windows = lifted._groups[2], lifted._ranges[1]
            x, weights = x[x != 0], weights[x != 0]
        massed = (atoms and any_atoms) or law.ends_in_atom
        kept = kept + total(mass_or_density if massed else law.logpdf_at, x, weights)
        kept = kept + total(law.logsf_at, *censored) + total(within, *bands)
        return kept, total(law.logsf_at, *starts) + total(within, *windows)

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
        """Kaplan and Meier's, given X ≥ `floor`: each exact amount, and sf just past it.

        It takes no bands, and one ceiling at most, which it is then given too.
        """
        (x, events), (starts, joining) = self._groups[0], _tallied(self.truncation, self.weights)
        later = np.append(np.cumsum(self.weights[::-1])[::-1], 0)[np.searchsorted(self.amounts, x)]
        unseen = np.append(np.cumsum(joining[::-1])[::-1], 0)[
            np.searchsorted(starts, x, side="right")
        ]
        # The claims at risk include the events, so only rounding takes a factor out of [0, 1].
        return x, np.cumprod(np.clip(1 - events / (later - unseen), 0, 1))

    def require_overlap(self, purpose: str, fix: str) -> None:
        """That estimate ends early if all claims at risk end before the next truncation point."""
        if self.banded.any() or self.ceiling.min() < self.ceiling.max():
            what = "band_tops" if self.banded.any() else "an upper_truncation that differs by row"
            raise ValueError(
                f"{purpose} needs the Kaplan-Meier estimate, which does not take {what}; {fix}"
            )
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
