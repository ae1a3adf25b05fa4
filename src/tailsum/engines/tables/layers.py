"""The generating function of a `Banded` year.

Go down a claim's axis, and let F(c) be the generating function of what the year has gathered, given
that c claims lie above this place. Those of the next stretch are binomial among the new c. At the
lowest band, the small claims come in with the chance of c large ones: the c-th coefficient in w of
G(E[z^X; X is small] + w P(X is large)), where G is the count's own generating function.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.count import Count
from tailsum.distributions.counts.mixed_poisson import MixedPoisson
from tailsum.distributions.counts.rate_nodes import Poissons, poissons
from tailsum.distributions.mixtures.interpolated import quick
from tailsum.distributions.severity import Severity
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.engines.tables.blocks import Band, powers
from tailsum.engines.tables.circle import PADDING, Circle
from tailsum.engines.tables.sources import Transformed
from tailsum.models.ramps import TIE, Ramp
from tailsum.models.treaties.banded import MOST_LARGE_CLAIMS, RAREST, Banded
from tailsum_backends import Array, host

_MOST_VALUES, _LOG_NOTHING = 2**21, -42.0


class _Stretch(NamedTuple):
    """Of a claim's axis: what its claims add by themselves, and its band if it is one."""

    claims: LatticeClaims | None
    #: What they add if it is a band, where they all add the same.
    amount: float
    band: Band | None
    #: By the number of claims above it and in it: the chance of that, given how many are both.
    weights: Array


class Layers(Transformed):
    def __init__(self, year: Banded, rtol: float, scale: float) -> None:
        self.scale, self._rtol, self._claim = scale, rtol, year.claim
        self._law = law = quick(year.large.severity, rtol / 1000)
        self.precision = max(law.precision, year.large.precision)
        self._factor, self._count = year.large.frequency.unmodified()
        if isinstance(self._count, MixedPoisson):
            with contextlib.suppress(ValueError):  # one that is too large takes the slower way
                self._count = poissons(self._count.rate, self._count.mixing)
        self._others = [
            (c.frequency.planned(), LatticeClaims(year.claim.of(c.severity), host, rtol))
            for c in year.others
        ]
        self._stretches: list[_Stretch] = []
        high, kinks = math.inf, [law.kinks(), law.atoms()[0]]
        for low, top, paid in reversed(year.bands):
            # A claim that just fills a band has passed it.
            self._add(top * (1 - TIE), high, None)
            self._add(low, high := top * (1 - TIE), paid, top - low)
            kinks.append(np.array([low, top]))
            high = low
        self._large = float(law.sf_at(np.asarray(high)))
        self._small = self._between(-math.inf, high, year.claim)
        marks = np.concatenate(kinks)
        widths = [paid.slope_at(0.0) * (top - low) for low, top, paid in year.bands]
        bends = [paid(np, np.ravel([b[:2] for b in paid.plain()])) for _, _, paid in year.bands]
        whole = year.claim(np, marks) + sum(
            p(np, np.clip(marks, a, b) - a) for a, b, p in year.bands
        )
        marks = np.concatenate([whole, widths, *bends])
        self.kinks = np.unique(marks[np.isfinite(marks)])
        self.survey()

    def _part(self, low: float, high: float, ramp: Ramp) -> Severity | None:
        law = self._law
        if not low < high or not law.chance_between(np.asarray(low), np.asarray(high)) > 0:
            return None
        ends = {"lower": low if low >= 0 else None, "upper": high if high < math.inf else None}
        return ramp.of(law.make_bound(Truncated, severity=law, **ends))

    def _between(self, low: float, high: float, ramp: Ramp) -> LatticeClaims | None:
        part = self._part(low, high, ramp)
        return None if part is None else LatticeClaims(part, host, self._rtol)

    def _add(self, low: float, high: float, paid: Ramp | None, width: float = 0.0) -> None:
        law, edges = self._law, np.array([low, high])
        inside = float(law.chance_between(*edges)) if low < high else 0.0
        above = float(law.sf_anywhere(edges[1]))
        if not inside + above or not (inside or paid):
            return
        counts = np.arange(MOST_LARGE_CLAIMS + 1.0)
        chances = self._count.with_share_kept(np.asarray(inside + above)).pmf_at(counts)
        most = np.flatnonzero(self._factor * chances > RAREST).max(initial=0)
        m, n = counts[: most + 1, None], counts[: most + 1]
        ways = special.gammaln(m + n + 1) - special.gammaln(m + 1) - special.gammaln(n + 1)
        shares = np.array([above, inside]) / (inside + above)
        weights = np.exp(ways + special.xlogy(m, shares[0]) + special.xlogy(n, shares[1]))
        both = self._factor * chances[np.minimum(m + n, most).astype(int)] * (m + n <= most)
        weights[weights * both <= RAREST] = 0.0
        band = None
        if paid is not None:
            within = Ramp(((low, low + width, 1.0),))
            claim = self._part(low, high, within) or Ramp(()).of(law)
            band = Band(
                claim, width, paid, np.flatnonzero(weights.any(axis=0)).max(initial=0), self._rtol
            )
        own = self._between(low, high, self._claim) if paid is None else None
        self._stretches.append(_Stretch(own, float(self._claim(np, edges[0])), band, weights))

    def transform(self, circle: Circle) -> Array:
        small = 0 * circle.z_less_one if self._small is None else circle.change(self._small)
        change = (1 - self._large) * small - self._large
        rest = np.ones(change.size, complex)
        for count, claims in self._others:
            rest *= np.exp(count.log_pgf(circle.change(claims)))
        # In a large book, the small claims leave nothing at all but the first frequencies.
        cuts = np.unique((change.size * 0.8 ** np.arange(40)).astype(int))[:-1]
        sizes = np.maximum.accumulate(np.abs([1 + change, rest])[:, ::-1], axis=1)[:, -1 - cuts]
        bounds = self._count.log_pgf(sizes[0] + self._large - 1) + np.log(sizes[1])
        width = cuts[bounds < _LOG_NOTHING - PADDING * max(circle.rate, 0)].min(initial=change.size)
        found = np.zeros(change.size, complex)
        state = self._of_large(circle.narrowed(width := max(width, 2)))
        found[:width] = _with_small(self._count, change[:width], self._large, state)
        return (rest * (1 - self._factor + self._factor * found))[None]

    def _of_large(self, circle: Circle) -> Array:
        """By their number, the generating function of what the large claims add."""
        state = np.ones((1, circle.z_less_one.size), complex)
        for claims, amount, band, weights in self._stretches:
            most = np.flatnonzero(weights.any(axis=0)).max(initial=0)
            one = circle.point(amount) if claims is None else 1 + circle.change(claims)
            each, kept = powers(one, most), dict[float, Array]()
            below = np.zeros((len(weights), state.shape[1]), complex)
            for passed, (gathered, own) in enumerate(zip(state, weights, strict=False)):
                if not (counts := np.flatnonzero(own)).size:
                    continue
                span = slice(counts[0], counts[-1] + 1)
                counts = np.arange(counts[0], counts[-1] + 1)
                rows = each[span] * own[span, None]
                if band is not None:
                    rows = rows * band.transforms(circle, passed, counts, kept)
                below[passed + span.start : passed + span.stop] += rows * gathered
            state = below
        return state


def _with_small(count: Count, change: Array, large: float, state: Array) -> Array:
    """Σ state[c] × the c-th coefficient in w of G(1 + change + large × w)."""
    ratios, most = count.ratios(), len(state) - 1
    if ratios is not None and ratios[0] >= 0 and _is_plain(count):
        a, b = ratios
        step, total = large / (1 - a * (1 + change)), state[most]
        for c in range(most, 0, -1):
            total = state[c - 1] + (a + b / c) * step * total
        return np.exp(count.log_pgf(change)) * total
    counts = np.arange(most + 1)[:, None]
    if isinstance(count, Poissons):
        rates = count.rates
        logs = special.xlogy(counts, rates * large) - special.gammaln(counts + 1) - rates * large
        chances, width = count.weights * np.exp(logs), rates.size

        def coefficients(part: Array) -> Array:
            return chances @ np.exp(rates[:, None] * (part + large))

    else:
        # Cauchy's formula, on a circle as large as a tilted claim, which keeps each term's digits.
        width = 2 ** (most + most // 2).bit_length()
        radius = max(abs(state[min(most, 1), 0]), 1.0)
        circle = large * radius * np.exp(2j * np.pi * np.arange(width)[:, None] / width)

        def coefficients(part: Array) -> Array:
            values = fft.fft(np.exp(count.log_pgf(part + circle)), axis=0)
            return values[: most + 1] / (width * radius**counts)

    size = max(_MOST_VALUES // width, 1)
    parts = (slice(i, i + size) for i in range(0, change.size, size))
    return np.concatenate([np.sum(coefficients(change[i]) * state[:, i], axis=0) for i in parts])


def _is_plain(count: Count) -> bool:
    """Whether its ratios hold from the mass at zero on."""
    (a, b), (none, one) = count.ratios() or (0, 0), count.logpmf_at(np.arange(2.0))
    return bool(abs(one - none - np.log(a + b)) < 1e-9)
