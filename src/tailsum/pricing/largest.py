"""The law of a year's largest occurrence."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from tailsum.core.checks import seed_or_fresh
from tailsum.core.levels import Level
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.mixtures.interpolated import quick
from tailsum.distributions.severity import Severity
from tailsum.engines.areas import FARTHEST, Integrand, to_infinity
from tailsum.models.compound import Model
from tailsum.models.events.years import YearTable
from tailsum.models.ramps import Ramp
from tailsum.models.treaties.reinsured import Side
from tailsum_backends import Array, host

_SCORES = np.arange(-32, 140) / 4
_STAND_IN, _ROUNDING = 1e-10, 1e-13
_CLAIMS_AT_ONCE, _MOST_CLAIMS = 2e6, 3e8


class Largest:
    """For equally likely models on the host. A year with no claim has a largest of zero."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = [
            [(c.frequency, quick(c.severity, _STAND_IN)) for c in model.compounds()]
            for model in models
        ]
        self._laws = [law for parts in self._models for n, law in parts if n.cumulant(1) > 0]
        self._precision = max([_ROUNDING, *(law.precision for law in self._laws)])

    def sf(self, x: Array) -> Array:
        def above(parts: list) -> Array:  # type: ignore[type-arg]
            return -np.expm1(sum(n.log_pgf(-law.sf_at(x)) for n, law in parts))

        return sum(map(above, self._models)) / len(self._models)

    def least(self, chances: Array) -> Array:
        """The least amounts with no more than these chances above them, to the last bit."""
        low = np.full(chances.shape, -1)
        high = np.full(chances.shape, np.float64(FARTHEST).view(np.int64))
        while np.any(high - low > 1):
            middle = low + (high - low + 1) // 2
            reached = self.sf(middle.view(np.float64)) <= chances
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where((found := high.view(np.float64)) < FARTHEST, found, math.inf)

    def figures(self, chances: Array) -> tuple[Array, Array, Array, Array]:
        """The quantiles with these chances above them, and the TVaRs, each with its errors."""
        blur = 1 + 4 * self._precision * np.c_[-1:2]
        # A chance that is an atom's very own counts as reached, as for any quantile.
        most, value, least = self.least(chances * blur * (1 + 8 * _ROUNDING))
        error = np.where(value < math.inf, np.maximum(most - value, value - least), 0.0)
        index = max((float(law.decay().index) for law in self._laws), default=0.0)
        if index >= 1:
            return value, error, value + math.inf, np.zeros(value.size)
        levels = Level(special.ndtr(_SCORES), special.ndtr(-_SCORES))
        few = self._laws[:: 1 + len(self._laws) // 8] if len(self._models) > 1 else self._laws
        marks = [x for law in few for x in (law.landmarks(levels), law.atoms()[0])]
        edges = np.concatenate([*marks, *(law.kinks() for law in self._laws), value])
        edges = np.unique(edges[edges < FARTHEST])
        # One pass serves all the amounts, since each one's area goes on with the next one's.
        starts, places = np.unique(value, return_inverse=True)
        areas = np.zeros((starts.size, 2))
        for i, (low, high) in enumerate(zip(starts, [*starts[1:], math.inf], strict=True)):
            if (own := edges[(edges >= low) & (edges <= high)]).size > 1:
                own = _gentle(own)
                ramp = Ramp(((float(low), float(high), 1.0),))
                ending = np.append(own, own[-1] * (1 + _ROUNDING))
                areas[i] = to_infinity(Integrand(ramp), self.sf, ending, index)
        area, doubt = np.cumsum(areas[::-1], axis=0)[::-1][places].T / chances
        tvar = value + area
        return value, error, tvar, np.nan_to_num(doubt + 4 * self._precision * tvar, posinf=0.0)


def _gentle(edges: Array) -> Array:
    """With more, so that no panel spans much over an octave."""
    low = edges[edges > 0][0]
    count = int(2 * np.log2(edges[-1] / low)) + 2
    return np.union1d(edges, np.geomspace(low, edges[-1], count)[1:-1])


def simulated_largest(side: Side, chance: float, years: int, seed: int | None) -> Array:
    """Each year's, with its occurrences in a random order, for a side on the host.

    Only years whose largest has less than this `chance` above it need be right.
    """
    book, model = side.book, side.book.gross_claims()
    # Claims below every layer use up no cover, and in those years a larger one follows.
    floor = float(Largest([model]).least(np.array([(1 + chance) / 2]))[0]) * (1 - 1e-9)
    for _, claim, terms in book.terms.covers:
        if not terms.linear:
            floor = min(floor, claim.plain()[0][0] if claim and claim.bands else 0.0)
    floor = 0.0 if book.terms.jumps else floor  # under a franchise, a smaller claim can leave more
    parts = []
    for compound in model.compounds():
        if kept := float(compound.severity.sf_at(np.asarray(floor))):
            law: Severity = Truncated(compound.severity.unbound(), lower=floor).on(host)
            parts.append((compound.frequency.unbound().thinned(kept), quick(law, _STAND_IN)))
    rate = sum(float(count.mean()) for count, _ in parts)
    if rate * years > _MOST_CLAIMS:
        raise ValueError(
            f"the OEP after aggregate terms follows each of {rate:,.0f} claims a year, and "
            f"{years:,} years are too many; give years={int(_MOST_CLAIMS / rate):,} or fewer"
        )
    rng, found = np.random.default_rng(seed_or_fresh(seed)), [np.zeros(years)] * (not parts)
    step = max(int(_CLAIMS_AT_ONCE / (rate + 1)), 1)
    for first in range(0, years * bool(parts), step):
        size, rows, losses = min(step, years - first), [], []
        for count, law in parts:
            counts = count.sample(size, seed=int(rng.integers(2**63)), backend=host)
            rows.append(np.repeat(np.arange(1, size + 1), counts.astype(int)))
            losses.append(law.isf_at(1 - rng.random(rows[-1].size)))
        year = np.concatenate(rows)
        time = rng.random(year.size) if len(parts) > 1 else None
        table = YearTable(year, np.concatenate(losses), size, time=time)
        found.append(table.side_under(book.contract, side.which).largest)
    return np.concatenate(found)
