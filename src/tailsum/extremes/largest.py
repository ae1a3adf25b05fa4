"""The positive claims from the largest down, on which Hill's estimate and its kin rest."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from tailsum.core.checks import as_numbers, move, require
from tailsum.core.labels import by_label
from tailsum.distributions.numerics.ragged import members
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.fitting.data.ties import Tie, Ties, censored_at_limit, say_heaps, say_rounding
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True)
class Largest:
    """`size` counts zeros too. `limit` is a heap at the top, which is taken as censored."""

    amounts: Array
    exact: Array
    size: int
    limit: Tie | None

    @classmethod
    def of(cls, data: Any, censored: Any = None, least: int = 2) -> Largest:
        data, censored = by_label(data=data, censored=censored)
        x = as_amounts("data", data, least)
        require(host, x >= 0, x, "data must be zero or more")
        seen = Observations.of(x, None, censored)
        seen = seen.rows(seen.amounts > 0)
        limit = None
        if not seen.censored.all():
            seen, limit = censored_at_limit(seen)
        if (count := int(np.sum(~seen.censored))) < least:
            raise ValueError(
                f"data must have {least} or more claims that are above zero and neither censored "
                f"nor heaped at a limit, got {count}"
            )
        return cls(seen.amounts[::-1], ~seen.censored[::-1], x.size, limit)

    @functools.cached_property
    def spacings(self) -> Array:
        x = self.amounts
        return np.arange(1, x.size) * np.log1p(-np.diff(x) / x[1:])

    @functools.cached_property
    def _events(self) -> Array:
        return np.cumsum(self.exact)

    def events(self, k: Array) -> Array:
        """How many of the k largest are not censored."""
        return self._events[k - 1]

    def least_k(self, events: int) -> int:
        return int(np.searchsorted(self._events, events)) + 1

    def chance(self, k: Array) -> Array:
        """Of a claim above the (k + 1)-th largest."""
        return (k + 1) / (self.size + 1)

    def hill(self, k: Array) -> Array:
        """With censoring, it is still the Pareto's maximum likelihood. NaN where there is none."""
        total, events = np.cumsum(self.spacings)[k - 1], self.events(k)
        return np.divide(total, events, out=np.full(np.shape(k), np.nan), where=total * events > 0)

    def checked_k(self, k: Any) -> Array:
        ks, top = move(as_numbers("k", k), host), self.amounts.size - 1
        rule = f"k must be a whole number from 1 to {top}"
        require(host, np.isfinite(ks), ks, rule)
        require(host, (ks % 1 == 0) & (ks >= 1) & (ks <= top), ks, rule)
        ks = ks.astype(int)
        if (blank := np.isnan(self.hill(ks))).any():
            raise ValueError(f"{self.why_blank(ks[blank].max())}; use a larger k")
        return ks

    def why_blank(self, k: int) -> str:
        if self.events(k):
            return f"the {k + 1} largest claims are all equal"
        return f"the {k} largest claims are all " + ("at a limit" if self.limit else "censored")

    def say_ties(self, k: Array) -> None:
        """Warn of a heap, or of ties that move Hill's estimate at some k by a standard error."""
        amounts, counts = np.unique(self.amounts[self.exact], return_counts=True)
        ties = Ties(amounts, counts, self.amounts[np.max(k, initial=0)])
        if ties.largest.claims < 2 or (ties.heap and say_heaps(ties)):
            return
        # Each tie is spread evenly over its cell.
        tie, place = members(counts)
        offsets = (place + 0.5) / counts[tie] - 0.5
        x = self.amounts.copy()
        x[self.exact] += (offsets * ties.cells[tie])[::-1]
        order = np.argsort(-x, kind="stable")
        spread = dataclasses.replace(self, amounts=x[order], exact=self.exact[order]).hill(k)
        if np.any(np.abs(self.hill(k) - spread) * np.sqrt(self.events(k)) > spread):
            say_rounding(ties)
