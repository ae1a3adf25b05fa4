"""Where to put a lattice, how far to pad it and how to tilt it, from Chernoff's bounds.

For a total S of zero or more, and any t > 0 (Chernoff 1952),

    P(S ≤ x) ≤ exp(tx) E[exp(−tS)],
    P(S > x) ≤ (E[exp(tS)] − 1)/(exp(tx) − 1).

The second is Markov's inequality for exp(tS) − 1, which stays useful when most years have no loss.
Claims are capped, so that both expectations exist, and each bound is taken at the best t of a fixed
list. The first bound gives a window's start, and the second its end.

The transform works on exp(rate × u) P(S > x), where u is x's share of the way along the window
(Grübel and Hermesmeier 1999). Undoing that tilt multiplies rounding noise by exp(−rate × u), and
what wraps around from `padding` spans away comes back times exp(rate × padding). So a negative rate
damps wrapping and raises noise, and a positive rate does the opposite. `choose_tilt` balances the
two.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tailsum.core.levels import Level
from tailsum.engines.fft.lattices.total import CUT_CHANCE, Total, log_slopes, on_average
from tailsum_backends import Array

#: Every lattice in a window has this many cells, times a power of two.
FEWEST_CELLS = 512
# Amounts stop here, which leaves room below float64's 1.8e308 for sums and multiples of them.
LARGEST_AMOUNT = 1e290
# The least relative error that a tilt aims for, which is some tens of roundings.
BEST_ACCURACY = 1e-14

# The chance of a year below a window's start, which is far less than float64 can tell from 1.
_LOG_NEGLIGIBLE = math.log(1e-20)
# A window's start is confirmed at other tilts than chose it, which can cost the bound this much.
_LOG_SLACK = 5.0
#: Under a damping of up to this much a span, what lies below a window still does not count.
STEEPEST_DAMPING = 12.0
_DAMPINGS = np.geomspace(STEEPEST_DAMPING, 1e7, 56)
# A start below this share of the end saves too little to be worth having.
_LEAST_START = 1 / 8
# A capped claim is cut into layers here, in caps: evenly, and in half octaves near zero.
_EDGES = np.concatenate([np.linspace(0, 1, 65), 2.0 ** (-np.arange(7, 97) / 2)])
# The values of t that are tried, to place a window and to tilt it. exp(2 × 300) still fits float64.
_WIDE_TILTS = np.geomspace(1e-3, 300, 48)
_TILTS = np.geomspace(0.3, 300, 48)
# In spans. More would allow steeper tilts, but time and memory grow in proportion.
_MOST_PADDING = 16
# About float64's epsilon: a transform's noise, as a share of its largest value.
_ROUNDING = 2e-16
# How much more noise is borne at the far end of a window, so that its tilt may serve more of it.
_SPARE = 1e3
# Nearer to −1, only rounding is left of a generating function.
_LEAST_CHANGE = -1 + 1e-12
# A tail that cannot be lifted is damped gently, and this share of it wraps around.
_WRAPPED = 1e-10
#: Claims are capped past a window's end by a margin of one cell for every so many.
CELLS_PER_MARGIN = 16
CAP_IN_SPANS = 1 + 1 / CELLS_PER_MARGIN
#: A window made for an amount is this much longer, so that the amount is near its end but not on
#: it.
OVERSHOOT = 1.1
#: This keeps a divisor above zero, and is too small to change any other.
TINY = 1e-300
# The padding of a tail that cannot be lifted. More would lift less noise, but take longer.
_GENTLE_PADDING = 8
# A second attempt starts this much wider, and a window that is not confirmed grows by this much.
# Faster growth would need fewer bounds, but waste more cells.
_WARY_WIDENING, _WIDENING = 4, 1.5
# The bounds come from layers and are not exact, so the first window ends a little past them.
_END_MARGIN = 1.01
# For a count that is held at its largest, the best t can be very small.
_FIXED_COUNT_TILTS = np.geomspace(1e-6, 300, 64)
# The range of a tilt's headroom. Less means less noise, but steeper tilts and so more padding.
_LEAST_HEADROOM, _MOST_HEADROOM = 1e3, 1e7
# Damping is cheaper than lifting, so it is used if the headroom lets noise grow by this much.
_DAMPED_NOISE_GROWTH = 1e3
# A level that this share of the years with a loss exceed is too common to need lifting.
_ALWAYS_DAMPED = 0.02
# Damping raises noise by accuracy^(−1/padding), so past this accuracy two spans are too few.
_SHORT_PADDING_ACCURACY = 1e-10
# A lifted window should serve from this share of its span on. Serving more takes more noise.
_SERVED_FROM = 0.8
# A gentler tilt needs less padding, so it is preferred if its log noise is this near to the least.
_LOG_NEAR_BEST = 3
# In spans. The end of the padding holds the amounts before the window, so the tail must stop short.
_PADDING_MARGIN = 1 / 8
# A tilt may want this many times the most padding. What then wraps is counted in its error.
_PADDING_STRETCH = 1.5


@dataclasses.dataclass(frozen=True)
class Window:
    """The totals from `start` to `start + span`, of which there are next to none below.

    A claim above `span` takes the total past the end, so claims can be capped there. Infinite
    means then need nothing special. Make one with `window_to`, which sees that this holds.
    """

    start: float
    span: float

    @classmethod
    def between(cls, start: float, end: float) -> Window:
        step = (end - start) / (FEWEST_CELLS - 2)
        return cls(math.floor(start / step) * step, FEWEST_CELLS * step)

    def at(self, share: float) -> float:
        return self.start + share * self.span

    def share(self, x: Array) -> Array:
        return (x - self.start) / self.span


class Tilt(NamedTuple):
    """An exponential tilt of `rate` over each span, in a transform `padding` spans long."""

    rate: float
    padding: int
    #: The log of a bound on what a positive tilt wraps around, at the start, and its fall a span.
    log_wrap: float = -math.inf
    wrap_decay: float = 0.0

    def error(self, noise: float, share: Array, survival: Array) -> Array:
        """What rounding and wrapping add, this far along a window that starts with `noise`."""
        if self.rate < 0:
            wrapped = math.exp(self.rate * self.padding) * np.abs(survival)
        else:
            wrapped = np.exp(np.minimum(self.log_wrap - self.wrap_decay * share, 0.0))
        return noise * np.exp(-self.rate * share) + wrapped


class _Capped:
    """The generating functions of claims that are capped at `cap`."""

    def __init__(self, total: Total, cap: float) -> None:
        self._total = total
        # In units of the cap, so that no power of an amount overflows.
        self._layers = []
        for claims in total.claims:
            edges, areas = claims.layers(cap * _EDGES)
            areas = np.maximum(areas, 0.0) / cap
            if np.isnan(areas).any():
                raise ValueError(
                    f"the limited means of {claims.severity!r} come out as NaN, so the FFT cannot "
                    "take it; use ts.simulate, or cut off its far tails with Truncated"
                )
            self._layers.append(((edges[1:] + edges[:-1]) / (2 * cap), np.diff(edges) / cap, areas))

    def deviation(self) -> float:
        variance = 0.0
        for count, (middles, _, areas) in zip(self._total.counts, self._layers, strict=True):
            areas = on_average(count, areas)
            mean, square = areas.sum(), 2 * areas @ middles
            variance += count.cumulant(1) * abs(square - mean**2) + count.cumulant(2) * mean**2
        return math.sqrt(variance)

    def changes(self, tilts: Array) -> list[Array]:
        """E[exp(tilt × X/cap)] − 1, for each part."""
        found, column = [], tilts[:, None]
        for middles, widths, areas in self._layers:
            # Exact where the survival function is flat across a layer.
            steep = np.maximum(np.abs(column) * widths, TINY)
            heights = np.exp(column * middles + steep / 2) * -np.expm1(-steep) / steep
            found.append(np.maximum((column * heights) @ areas, _LEAST_CHANGE))
        return found

    def log_upper_bound(self, tilts: Array) -> Array:
        """log(E[exp(tilt × S/cap)] − 1), which is infinite past a pole of a count's."""
        log_mgf = self._total.log_pgf(self.changes(tilts))
        return np.where(log_mgf > 0, log_mgf + np.log(-np.expm1(-log_mgf)), math.inf)

    def log_lower_bound(self, tilts: Array) -> Array:
        """log E[exp(−tilt × S/cap)], which must also hold without a claim that is capped."""
        total, changes = self._total, self.changes(-tilts)
        bound = total.log_pgf(changes)
        for count, log_slope in zip(total.counts, log_slopes(total.counts, changes), strict=True):
            bound = np.maximum(bound, log_slope - np.log(count.cumulant(1)))
        # A generating function that underflows, or is NaN, gives only the bound that always holds.
        return np.where(np.isfinite(bound), bound, 0.0)


def window_to(total: Total, start: float, end: float) -> Window:
    """A window up to `end`, from `start` or from as far below as its own length needs.

    Capping claims at a short span moves years below the start, and damping lifts them from there
    by exp(damping × distance/span), so a start that suits one length may not suit a shorter one.
    """
    span = (end - start) * (_WARY_WIDENING if total.wary else 1)
    while end - span > _LEAST_START * end:
        window = Window.between(end - span, end)
        bound = _Capped(total, window.span).log_lower_bound(_DAMPINGS)
        if np.min(bound + _DAMPINGS * (window.start / window.span)) < _LOG_NEGLIGIBLE + _LOG_SLACK:
            return window
        span *= _WIDENING
    return Window.between(0.0, end)


def first_window(total: Total, survival: float) -> Window:
    """A window that holds the quantile with this survival probability."""
    chance = np.asarray(min(survival / (2 * total.rate), total.pooled.positive / 2))
    cap = float(total.pooled.severity.invert(Level(1 - chance, chance)))
    if not cap < LARGEST_AMOUNT:
        raise ValueError(
            f"the quantile is near or above {LARGEST_AMOUNT:g}, too large to work with in float64; "
            "ask for a lower level, or limit the claims"
        )
    cap = max(cap, 1 / LARGEST_AMOUNT)
    capped = _Capped(total, cap)
    tilts = _WIDE_TILTS / max(1.0, capped.deviation())
    end = np.min(np.logaddexp(0, capped.log_upper_bound(tilts) - math.log(survival / 2)) / tilts)
    if end == math.inf or any(count.long_tailed for count in total.counts):
        # Chernoff's bound is poor for a long-tailed count, so take each at its largest instead.
        rare, steep = np.asarray(survival / (4 * len(total.counts))), _FIXED_COUNT_TILTS
        parts = zip(total.counts, capped.changes(steep), strict=True)
        bound = sum(np.dot(np.log1p(change), count.isf_at(rare)) for count, change in parts)
        end = min(end, np.min((bound - math.log(survival / 4)) / steep))
    start = np.max((_LOG_NEGLIGIBLE - capped.log_lower_bound(tilts)) / tilts)
    return window_to(total, cap * max(float(start), 0.0), _END_MARGIN * cap * float(end))


def choose_tilt(total: Total, window: Window, survival: float, accuracy: float) -> Tilt:
    """A tilt under which survival probabilities down to this one have this relative accuracy."""
    # By how much the largest tilted value may exceed the one wanted.
    headroom = min(max(accuracy / _ROUNDING, _LEAST_HEADROOM), _MOST_HEADROOM)
    if survival / total.positive > min(_DAMPED_NOISE_GROWTH / headroom, _ALWAYS_DAMPED):
        padding = 2 if accuracy > _SHORT_PADDING_ACCURACY else 4
        return Tilt(math.log(accuracy) / padding, padding)
    cap = CAP_IN_SPANS
    capped = _Capped(total, cap * window.span)
    bound = capped.log_upper_bound(cap * _TILTS)
    bound -= _TILTS * (window.start / window.span)
    # The gentlest tilt that serves the top fifth of the window. Where the tail falls too steeply
    # for any to do so, the gentlest that serves the amount at which it reaches this chance.
    bound_share = min(np.min((bound - math.log(survival)) / _TILTS), 1.0)
    best = 0
    for share, room in ((_SERVED_FROM, headroom), (bound_share, _SPARE * headroom)):
        excess = bound - share * _TILTS - math.log(survival)
        best = max(
            best, int(np.argmax(excess <= max(math.log(room), excess.min() + _LOG_NEAR_BEST)))
        )
    if any(total.cut_off):  # what a count leaves out must not be lifted above rounding
        lifts = np.dot(total.cut_off, capped.changes(cap * _TILTS))
        best = min(best, int(np.sum(lifts < math.log(_ROUNDING / CUT_CHANCE))) - 1)
    allowed = math.log(accuracy * survival)
    # A count's own long tail may allow only a gentler tilt than the best.
    for i in range(best, -1, -1):
        rate, steeper, above = _TILTS[i], _TILTS[i + 1 :], bound[i + 1 :]
        # Neither what wraps onto the middle of the window, nor what lies past the padding, counts.
        wrapped = np.min((above - steeper / 2 - allowed) / (steeper - rate), initial=math.inf)
        needed = max(
            wrapped, np.min((above - allowed) / steeper, initial=math.inf) + _PADDING_MARGIN, 2
        )
        if needed <= _PADDING_STRETCH * _MOST_PADDING:
            padding = min(2 ** math.ceil(math.log2(needed)), _MOST_PADDING)
            log_wrap = above - (steeper - rate) * padding
            least = int(np.argmin(log_wrap - steeper / 2))
            return Tilt(float(rate), padding, float(log_wrap[least]), float(steeper[least]))
    return Tilt(math.log(_WRAPPED) / _GENTLE_PADDING, _GENTLE_PADDING)
