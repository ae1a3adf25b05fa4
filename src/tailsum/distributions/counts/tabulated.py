"""Counts given by a list: of masses, or of other counts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence, Sized
from typing import Any, ClassVar

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import as_numbers, brief, require
from tailsum.core.labels import by_label, is_unnamed, labels_of
from tailsum.core.levels import Level, pairwise_sum
from tailsum.core.values import PROBABILITY, WHOLE, Value, parameter, part
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial
from tailsum.distributions.numerics.complex_math import is_complex, log_average, times_log1p
from tailsum.distributions.numerics.logs import log_add, log_of
from tailsum.distributions.severities.empirical import Empirical
from tailsum_backends import Array
from tailsum_backends.primitives import sums_from

_MOST_VALUES = 2**22
# A table for a Series of counts fills the gaps between them, in 80 MB at most.
_LONGEST_FILLED = 10**7
# Each figure visits every component, and a quantile of so many takes minutes.
_MOST_COMPONENTS = 100_000


def pair_components(mixture: Value) -> None:
    """Check the size of a new mixture, and put labelled weights in the order of its components."""
    fields = mixture.__dict__
    components, weights = by_label(components=fields["components"], weights=fields["weights"])
    if isinstance(components, Sized) and len(components) > _MOST_COMPONENTS:
        raise ValueError(
            f"a Mixture takes at most {_MOST_COMPONENTS:,} components, got {len(components):,}; "
            "group similar ones, or use Empirical for fixed amounts"
        )
    labels = labels_of(weights)
    if labels_of(components) is not None:
        components = list(components)
    elif labels is not None and set(labels) == set(range(len(labels))):
        weights = weights.sort_index()  # the labels are places in the list, as from value_counts
    fields.update(components=components, weights=weights)


def check_weights(mixture: Value, weights: Array, components: int) -> None:
    if weights.shape[0] != components:
        raise ValueError(f"weights must match the {components} components, got {weights.shape[0]}")
    mixture.require_single("Mixture")
    _require_unit_sum(mixture, "weights", weights)


def _require_unit_sum(owner: Value, name: str, chances: Array) -> None:
    total = owner.xp.sum(chances)
    require(owner.bound_to, owner.xp.abs(total - 1) < 1e-9, total, f"{name} must add up to 1")


class TabulatedCount(Count):
    """`start`, `start + 1`, … claims, with these `probabilities`, which add up to 1.

    The index of a pandas Series gives the counts, in any order, as from
    `value_counts(normalize=True)`. Those that it leaves out have no chance.

    Parameters
    ----------
    probabilities : array
        The chance of each number of claims, in order.
    start : int, default 0
        The number of claims that the first chance is for.

    Examples
    --------
    >>> print(ts.TabulatedCount([0.5, 0.25, 0.25], start=1).mean().round(6))
    1.75
    """

    probabilities: Array = parameter(PROBABILITY, vector=True)
    start: Array = parameter(WHOLE, default=0)

    def __post_init__(self) -> None:
        labels = labels_of(self.probabilities)
        if labels is not None and not is_unnamed(labels):
            self._fill_in(labels)
        super().__post_init__()

    def _fill_in(self, labels: list[Any]) -> None:
        counts = np.asarray(labels)
        usable = counts.dtype.kind in "fiu" and counts.ndim == 1 and len(set(labels)) == len(labels)
        if not usable or not np.all(WHOLE.contains(np, counts)):
            raise ValueError(
                "the index of probabilities must be distinct whole numbers of claims, got "
                f"{brief(labels)}; pass .to_numpy() to count from start"
            )
        first, length = counts.min(), int(np.ptp(counts)) + 1
        if not np.all(np.isin(self.start, (0, first))):
            raise ValueError(
                f"start is {brief(self.start)}, but the index of probabilities starts at {first}; "
                "leave start out, or pass .to_numpy()"
            )
        if length > _LONGEST_FILLED:
            raise ValueError(
                f"the index of probabilities spans {length:,} counts, and a table takes at most "
                f"{_LONGEST_FILLED:,}; use a Mixture of FixedCounts"
            )
        masses = np.zeros(length)
        masses[(counts - first).astype(np.int64)] = as_numbers("probabilities", self.probabilities)
        self.__dict__.update(probabilities=masses, start=first)

    def validate(self) -> None:
        self.require_single("TabulatedCount")
        _require_unit_sum(self, "probabilities", self.probabilities)

    @property
    def as_law(self) -> Empirical:
        values = self.start + self.bound_to.arange(0, self.probabilities.shape[0])
        made = self.make_bound(Empirical, values=values, weights=self.probabilities)
        kept: Empirical = (
            made if self.bound_to.is_traced(values) else self.__dict__.setdefault("_kept", made)
        )
        return kept

    def _masses(self) -> Array:
        return self.probabilities / self.xp.sum(self.probabilities)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        return self.as_law.sf_at(k) if upper else self.as_law.cdf_at(k)

    def log_mass(self, k: Array) -> Array:
        xp, last = self.xp, self.probabilities.shape[0] - 1.0
        index = xp.clip(k - self.start, 0.0, last)
        mass = self.bound_to.take(self._masses(), xp.astype(index, xp.int64))
        return xp.where(index == k - self.start, xp.log(mass), -math.inf)

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        return self.as_law.partial_sum(lambda values: values, k, upper)

    def invert(self, level: Level) -> Array:
        return self.as_law.invert(level)

    def cumulant(self, order: int) -> Array:
        return self.as_law.cumulant(order)

    def support(self) -> tuple[Array, Array]:
        return self.as_law.support()

    def _polynomial(self, coefficients: Array, z: Array) -> Array:
        """Horner's rule in blocks, so that a long table takes few steps."""
        backend, xp, size = self.bound_to, self.xp, coefficients.shape[0]
        block = max(1, min(math.isqrt(size), _MOST_VALUES // max(z.size, 1)))
        rows = xp.reshape(xp.concat([coefficients, backend.zeros(-size % block)]), (-1, block))
        repeated = xp.broadcast_to(z[..., None], (*z.shape, block))
        powers = xp.cumulative_prod(repeated, axis=-1, include_initial=True)
        total = xp.zeros_like(z)
        for row in reversed(xp.unstack(xp.astype(rows, z.dtype))):
            total = total * powers[..., -1] + xp.matmul(powers[..., :-1], row)
        return total

    def _log_start(self, start: Array, change: Array) -> Array:
        return times_log1p(self.xp, start, self.xp.where(start > 0, change, 0.0))

    def log_pgf(self, change: Array) -> Array:
        xp, masses = self.xp, self._masses()
        less_one = change * self._polynomial(sums_from(xp, masses)[1:], 1 + change)
        near = xp.abs(less_one) < 0.5
        value = times_log1p(xp, 1.0, xp.where(near, less_one, 0.0))
        whole = self._polynomial(masses, 1 + change)
        whole = xp.where(whole == 0, 1e-300, whole) if is_complex(xp, whole) else whole
        return self._log_start(self.start, change) + xp.where(near, value, xp.log(whole))

    def log_slope(self, change: Array) -> Array:
        xp, terms = self.xp, self._masses() * self.as_law.values
        terms = xp.where(self.start > 0, terms, xp.roll(terms, -1))
        return self._log_start(self.start - 1, change) + xp.log(self._polynomial(terms, 1 + change))

    def with_share_kept(self, share: Array) -> Count:
        backend, xp, values = self.bound_to, self.xp, self.as_law.values
        most = int(backend.constant(values[-1]))
        if most * values.shape[0] > 2**28:
            raise ValueError(
                f"a table that reaches {most:,} claims is too long to thin; use a family"
            )
        kept, total = backend.arange(0, most + 1), 0.0
        group = max(1, _MOST_VALUES // (most + 1))
        for i in range(0, values.shape[0], group):
            rows = slice(i, min(i + group, values.shape[0]))
            each = self.make_bound(Binomial, trials=values[rows][:, None], p=share).pmf_at(kept)
            total = total + xp.matmul(self._masses()[rows], each)
        return self.with_fields(probabilities=total / xp.sum(total), start=0.0)


class CountMixture(Count):
    """What `Mixture` makes of counts."""

    name_in_files: ClassVar[str] = "mixture"
    components: Sequence[Count] = part(Count, many=True)
    weights: Array = parameter(PROBABILITY, vector=True)

    def __post_init__(self) -> None:
        pair_components(self)
        super().__post_init__()

    def validate(self) -> None:
        check_weights(self, self.weights, len(self.components))

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Count")

    def shares(self) -> Sequence[Array]:
        weights: Sequence[Array] = self.xp.unstack(self.weights / self.xp.sum(self.weights))
        return weights

    def _each(self, quantity: Callable[[Count], Array]) -> list[tuple[Array, Array]]:
        return list(zip(self.shares(), map(quantity, self.components), strict=True))

    def _log_sum(self, quantity: Callable[[Count], Array]) -> Array:
        xp = self.xp
        terms = (log_of(xp, weight) + log for weight, log in self._each(quantity))
        return functools.reduce(functools.partial(log_add, xp), terms)

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._log_sum(lambda count: count.log_chance(x, upper))

    def tail_chance(self, k: Array, upper: bool) -> Array:
        return pairwise_sum(
            w * tail for w, tail in self._each(lambda count: count.tail_chance(k, upper))
        )

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        return sum(w * mean for w, mean in self._each(lambda count: count.mean_in_tail(k, upper)))

    def log_mass(self, k: Array) -> Array:
        return self._log_sum(lambda count: count.log_mass(k))

    def log_slope(self, change: Array) -> Array:
        return self._log_sum(lambda count: count.log_slope(change))

    def log_pgf(self, change: Array) -> Array:
        return log_average(self.xp, self.shares(), [c.log_pgf(change) for c in self.components])

    @property
    def long_tailed(self) -> bool:
        return any(count.long_tailed for count in self.components)

    def cumulant(self, order: int) -> Array:
        each = [[count.cumulant(j + 1) for j in range(order)] for count in self.components]
        return cumulants.of_mixture(self.xp, self.shares(), each)

    def support(self) -> tuple[Array, Array]:
        xp, each = self.xp, self._each(lambda count: count.support())
        low = xp.stack([xp.where(w > 0, ends[0], math.inf) for w, ends in each])
        return xp.min(low), xp.max(xp.stack([xp.where(w > 0, ends[1], 0.0) for w, ends in each]))

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(
            components=tuple(count.with_share_kept(share) for count in self.components)
        )

    def with_volume(self, volume: Array) -> Count:
        return self.with_fields(
            components=tuple(count.with_volume(volume) for count in self.components)
        )
