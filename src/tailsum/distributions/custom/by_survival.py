"""A severity from nothing but its survival function S.

Moments are E[min(X, x)^k] = ∫ k y^k S(y) d(log y) up to x, by Gauss's rule on panels where S is
smooth, and past the last panel as for a power. The density is S times the slope of −log S, by
central differences (Fornberg, Mathematics of Computation 51, 1988). Quantiles are roots.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.core.levels import Level
from tailsum.core.public import base_for_users
from tailsum.core.values import remembered
from tailsum.distributions.custom.declaring import (
    check_declarations,
    guard_method,
    without_derivatives,
)
from tailsum.distributions.custom.outline import (
    LEAST,
    Outline,
    Panels,
    crossings,
    outline_of,
    smooth_panels,
)
from tailsum.distributions.custom.vetting import vet_arrays, vet_survival
from tailsum.distributions.numerics.logs import log_of
from tailsum.distributions.numerics.quadrature import Decay, Function
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host
from tailsum_backends.primitives import sums_from
from tailsum_backends.roots import HUGE, TINY, positive_root

_HOOKS = {
    "sf": "sf_at(self, x)",
    "cdf": "sf_at(self, x), and cdf_at(self, x) if you wish,",
    "pdf": "logpdf_at(self, x)",
    "logpdf": "logpdf_at(self, x)",
    "mean": "raw_moment(self, order)",
    "quantile": "invert(self, level)",
}
# What the tests find of moments and quantiles, with two digits to spare.
_PRECISION = 1e-10
# Panels start from quantiles whose log odds are this far apart, down to a chance of exp(−300).
_REACH = 300.0
_LOG_ODDS = np.concatenate([np.arange(-35.3, 40, 1.5), np.linspace(42, _REACH, 87)])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_AMOUNTS = 2**15
# Central differences of order 8, and their gap from those of order 6, at 1 to 4 steps each way.
_SLOPE = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])
_SLOPE_GAP = _SLOPE - np.array([3 / 4, -3 / 20, 1 / 60, 0])
# The step as a share of the local scale: first one that balances rounding, then one for a kink.
_STEP, _SHORT_STEP = 1e-2, 1e-6
# The two orders agree this well unless a kink is within reach, or S is at its last bits.
_AGREED, _ROUNDING = 1e-8, 1e-15
# Nearer than this share to an end of the support, a step would be lost in rounding.
_NEAREST = 1e-8
# A density that starts as a power this near to 0 starts level.
_LEVEL = 1e-4
# A tail is a power if its index falls by less than this share, and exponential likewise.
_SAME = 0.05
# The exponent is rounded, so that a tail of exactly x^−2 is not given a finite variance.
_EXPONENT_UNIT = 2.0**-30
# The power at a finite end is measured at these shares of the way back to the median.
_NEAR_END = 1e-5, 1e-7
# A moment whose far part may be out by this share of it comes with a warning.
_UNSETTLED = 1e-6


@base_for_users(Severity)
class BySurvival(Severity):
    """The base that a user's subclass of `Severity` gets: positive claims, with no atom."""

    name_in_files: ClassVar[None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_declarations(cls, BySurvival, _HOOKS)
        guard_method(cls, "sf_at", BySurvival._guarded_sf)
        guard_method(cls, "cdf_at", lambda law, f, x: law._inside(f, x, 0.0, 1.0))
        guard_method(cls, "logpdf_at", lambda law, f, x: law._inside(f, x, -math.inf, -math.inf))

    def __post_init__(self) -> None:
        super().__post_init__()
        with np.errstate(all="ignore"):
            law = self.bound()._plain()
            if law.bound_to is host and not law.batched:
                vet_arrays(repr(self), law._written_sf)
                vet_survival(repr(self), law._written_sf, law._outline(), law._panels)

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(BySurvival, name)

    def _plain(self) -> BySurvival:
        return self if self.bound_to is host else self._plain_copy()[0]

    @remembered
    def _plain_copy(self) -> tuple[Any, ...]:
        # With its arrays, by which `remembered` knows a copy that belongs to one trace.
        plain = without_derivatives(self)
        return plain, *plain.arrays()

    def _written_sf(self, x: Array) -> Array:
        """The user's formula, within the support if they have stated one."""
        written, xp = vars(type(self).sf_at)["__wrapped__"], self.xp
        if not self._overrides("support"):
            return written(self, x)
        low, high = self.support()
        return xp.where(x <= low, 1.0, xp.where(x >= high, 0.0, written(self, x)))

    @remembered
    def _outline(self) -> Outline:
        backend, plain = self.bound_to, self._plain()
        if plain.bound_to is not backend:
            return Outline(*map(backend.asarray, plain._outline()))
        like = sum((0 * value for _, value in plain.scalars()), backend.asarray(0.0))
        with np.errstate(all="ignore"):
            return outline_of(backend, plain._written_sf, backend.asarray(like))

    def _inside(self, written: Any, x: Array, below: float, above: float) -> Array:
        """A formula sees no amount outside the support, so no NaN from there reaches a gradient."""
        xp, outline = self.xp, self._outline()
        early, late = x <= outline.low, x >= outline.high
        value = written(self, xp.where(early | late, outline.median, x))
        return xp.where(early, below, xp.where(late, above, value))

    def _guarded_sf(self, written: Any, x: Array) -> Array:
        xp, outline = self.xp, self._outline()
        early, late = x <= outline.first, x >= outline.last
        value = written(self, xp.where(early | late, outline.median, x))
        return xp.where(early, 1.0, xp.where(late, 0.0, at_most_one(xp, value)))

    def _hazard(self, x: Array) -> Array:
        sf = self.sf_at(x)
        return -self.xp.log(self.xp.where(sf < TINY, TINY, sf))

    def cdf_at(self, x: Array) -> Array:
        return 1 - self.sf_at(x)

    def _hazard_rate(self, x: Array) -> Array:
        backend, xp, outline = self.bound_to, self.xp, self._outline()
        scale = xp.minimum(x - outline.low, outline.high - x)
        scale = backend.constant(xp.minimum(scale, outline.spread + xp.abs(x - outline.median)))
        column = (-1,) + (1,) * scale.ndim
        steps, slope, gap = (
            backend.asarray(row.reshape(column)) for row in (np.arange(1, 5), _SLOPE, _SLOPE_GAP)
        )

        def rises(share: float) -> tuple[Array, Array]:
            reach = steps * (share * scale)
            rise = self._hazard(x + reach) - self._hazard(x - reach)
            return xp.sum(slope * rise, axis=0), xp.sum(gap * rise, axis=0)

        rise, doubt = rises(_STEP)
        noise = _ROUNDING * (1 + rise * x / (_STEP * scale))
        return backend.select(
            xp.abs(doubt) <= _AGREED * rise + noise,
            lambda: rise / (_STEP * scale),
            lambda: rises(_SHORT_STEP)[0] / (_SHORT_STEP * scale),
        )

    def logpdf_at(self, x: Array) -> Array:
        xp, outline = self.xp, self._outline()
        low, least = outline.low, xp.maximum(outline.faint, outline.low * (1 + _NEAREST))
        most = outline.high * (1 - _NEAREST)
        outside = (x < low) | (x > outline.last)
        at = xp.where(x < least, least, xp.where(x > most, most, x))
        at = xp.where(outside, outline.median, at)
        sf = self.sf_at(at)
        log = log_of(xp, xp.where(sf > LEAST, sf, 0.0)) + log_of(xp, self._hazard_rate(at))
        early = (x < least) & ~outside
        if not self.bound_to.certainly(~early):
            # S has too few digits left here, so the cdf goes on as the power that it last was.
            power = xp.exp(log) * (at - low) / xp.where(early, 1 - sf, 1.0) - 1
            bends = early & (xp.abs(power) > _LEVEL)
            log = log + power * log_of(xp, xp.where(bends, (x - low) / (at - low), 1.0))
        return xp.where(outside, -math.inf, log)

    def support(self) -> tuple[Array, Array]:
        backend, xp, outline = self.bound_to, self.xp, self._outline()
        if not any(map(backend.is_traced, self.arrays())):
            return outline.low, outline.high

        def moving(end: Array) -> Array:
            # An end moves with the parameters as the quantiles next to it do.
            real = (end > 0) & (end < math.inf)
            if backend.certainly(~real):
                return end
            x = xp.where(real, end + _NEAR_END[1] * (outline.median - end), outline.median)
            hazard, rate = self._hazard(x), backend.constant(self._hazard_rate(x))
            shift = (backend.constant(hazard) - hazard) / xp.where(rate > 0, rate, 1.0)
            return end + xp.where(real, shift, 0.0)

        return moving(outline.low), moving(outline.high)

    def _far_quantiles(self) -> Array:
        """Amounts at a half, three quarters and all of the furthest hazard that S shows."""
        backend, xp, cliff = self.bound_to, self.xp, self._outline().cliff
        shares = backend.asarray(np.reshape([0.5, 0.75, 1], (-1,) + (1,) * cliff.ndim))
        chances = xp.clip(2 * cliff, min=math.exp(-_REACH)) ** shares
        with np.errstate(all="ignore"):
            return crossings(backend, self.sf_at, chances, cliff)[0]

    def _first_edges(self) -> Array:
        backend, xp, first = self.bound_to, self.xp, self._outline().first
        chances = backend.asarray(1 / (1 + np.exp(_LOG_ODDS)))
        edges = crossings(backend, self._plain().sf_at, chances, first)[0]
        return xp.concat([xp.reshape(first, (1,)), xp.maximum(edges, first)])

    @remembered
    def _panels(self) -> Panels:
        """Of a single law on the host."""
        with np.errstate(all="ignore"):
            return smooth_panels(self.sf_at, self._first_edges(), self._outline())

    def _known_panels(self) -> Panels | None:
        plain = self._plain()
        return plain._panels() if plain.bound_to is host and not self.batched else None

    @remembered
    def _edges(self) -> tuple[Array]:
        if panels := self._known_panels():
            return (self.bound_to.asarray(panels.edges),)
        xp, edges = self.xp, self._first_edges()
        kinks = xp.clip(self.bound_to.constant(self.kinks()), edges[0], edges[-1])
        return (xp.sort(xp.concat([edges, kinks])),)

    @property
    def precision(self) -> float:
        panels = self.bound()._known_panels()
        return max(_PRECISION, panels.error if panels else 0.0)

    @property
    def quadrature_reach(self) -> tuple[float, float]:
        plain, (lower, upper) = self._plain(), super().quadrature_reach
        if plain.bound_to is not host:
            return lower, upper
        # A very heavy tail leaves float64 sooner. Half of its way leaves room to start far out.
        outline = plain._outline()
        cliff = np.max(np.where(outline.high < math.inf, 0.0, outline.cliff))
        return lower, min(upper, -math.log(max(cliff, LEAST)) / 2)

    def kinks(self) -> Array:
        ends = self.xp.stack([self.bound_to.asarray(end) for end in self.support()])
        panels = self._known_panels()
        return self.xp.concat([ends, self.bound_to.asarray(panels.kinks)]) if panels else ends

    @remembered
    def decay(self) -> Decay:
        backend, xp, outline = self.bound_to, self.xp, self._outline()
        bounded = outline.high < math.inf
        x = backend.asarray(self._plain()._far_quantiles())
        top = xp.where(bounded, outline.high, 2 * outline.median)
        near = [top - share * (top - outline.median) for share in _NEAR_END]
        a, b, c = (xp.where(bounded, near[i > 1], x[i, ...]) for i in range(3))
        first, second, third = self._hazard(a), self._hazard(b), self._hazard(c)
        stretch = xp.where(bounded, math.log(_NEAR_END[1] / _NEAR_END[0]), xp.log(c / b))
        exponent = (third - second) / stretch
        fixed = backend.constant(exponent)
        exponent = exponent - fixed + xp.round(fixed / _EXPONENT_UNIT) * _EXPONENT_UNIT
        a, b, c, first, second, third = backend.constant((a, b, c, first, second, third))
        heavy = ~bounded & (xp.log(c / b) > (1 - _SAME) * xp.log(b / a))
        # Differences remove the location: x grows as scale × hazard^power.
        power = 1 + xp.log((c - b) / (b - a)) / xp.log((third + second) / (second + first))
        power = xp.where(xp.abs(power - 1) < _SAME, 1.0, xp.clip(power, min=_SAME**2))
        return Decay(
            xp.where(bounded | heavy, 1 / exponent, 0.0),
            xp.where(bounded, math.inf, xp.where(heavy, 0.0, 1 / power)),
            xp.where(bounded | heavy, 1.0, (c - b) / (third**power - second**power)),
        )

    def ladder_bracket(self, level: Level) -> None:
        return None

    def bracket(self, level: Level) -> tuple[Array, Array]:
        backend, xp, outline = self.bound_to, self.xp, self._outline()
        if self.batched:
            low, high, _ = xp.broadcast_arrays(outline.low, outline.last, level.above)
            return low, high
        (edges,) = self._edges()
        index = xp.searchsorted(-backend.constant(self.sf_at(edges)), -level.above)
        # One panel more on each side, as rounding may have put the level in the wrong one.
        ends = [xp.reshape(end, (1,)) for end in (outline.low, outline.last)]
        points = xp.concat([ends[0], ends[0], edges, ends[1], ends[1]])
        return backend.take(points, index), backend.take(points, index + 3)

    def invert(self, level: Level) -> Array:
        if self._overrides("cdf_at"):
            return super().invert(level)
        xp, target = self.xp, level.hazard(self.xp)
        low, high = self.bracket(level)
        unit = self.bound_to.constant(xp.clip(target, min=1.0))
        low = xp.maximum(low, self._outline().first)
        root = positive_root(self.bound_to, lambda x: (self._hazard(x) - target) / unit, low, high)
        return xp.where(root >= HUGE, math.inf, root)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, whole = self.xp, super().integral
        if self.batched or (kinks := self.kinks()).shape[0] <= 2:
            return whole(function, low, high)
        cuts = [self.infinity(-1), *xp.unstack(xp.sort(kinks)), self.infinity()]
        return sum(
            whole(function, xp.maximum(low, start), xp.minimum(high, end))
            for start, end in itertools.pairwise(cuts)
        )

    def _area(self, order: int, start: Array, end: Array) -> Array:
        """∫ S d(y^order) between two vectors of amounts, each pair within one panel."""
        backend, xp, width = self.bound_to, self.xp, self.xp.log1p((end - start) / start)
        y = start * xp.exp(backend.asarray((_NODES[:, None] + 1) / 2) * width)
        heights = xp.exp(order * xp.log(y) - self._hazard(y))
        return order * width * xp.sum(backend.asarray(_WEIGHTS[:, None] / 2) * heights, axis=0)

    def _area_past(self, order: int, x: Array) -> Array:
        """The same from x on, past the panels, where S falls as the power that it is at x."""
        xp, hazard = self.xp, self._hazard(x)
        ended = (x >= self._outline().last) | (self._outline().high < math.inf)
        spare = (hazard - self._hazard(x * math.exp(-_STEP))) / _STEP - order
        falls = ~ended & (spare > 0)
        size = xp.exp(xp.where(falls, order * xp.log(x) - hazard, 0.0))
        rest = order * size / xp.where(falls, spare, 1.0)
        return xp.where(falls, rest, xp.where(ended, xp.zeros_like(rest), math.inf))

    def _areas(self, order: int, x: Array, upper: bool) -> Array:
        """∫ S d(y^order) above or below any finite x."""
        backend, xp, (edges,) = self.bound_to, self.xp, self._edges()
        panels, first, last = self._area(order, edges[:-1], edges[1:]), edges[0], edges[-1]
        sums = sums_from(xp, panels) if upper else xp.cumulative_sum(panels, include_initial=True)

        def piece(x: Array) -> Array:
            at = xp.where(x < first, first, xp.where(x > last, last, x))
            index = xp.clip(xp.searchsorted(edges, at), 1, edges.shape[0] - 1)
            flat, far = xp.where(x < first, x, first) ** order, xp.where(x > last, x, last)
            if upper:
                within = xp.take(sums, index) + self._area(order, at, xp.take(edges, index))
                return (first**order - flat) + within + self._area_past(order, far)
            within = xp.take(sums, index - 1) + self._area(order, xp.take(edges, index - 1), at)
            return flat + within + self._area_up_to(order, far)

        return backend.in_pieces(piece, x, _MOST_AMOUNTS)

    def _area_up_to(self, order: int, far: Array) -> Array:
        """The same from the last panel to an amount past it, along the power that joins them."""
        xp, last = self.xp, self._edges()[0][-1]
        far = xp.minimum(far, xp.maximum(last, self._outline().last * (1 - _NEAREST)))
        if self.bound_to.certainly(far == last):
            return xp.zeros_like(far)
        width, start = xp.log(far / last), self._hazard(last)
        growth = order * width - (self._hazard(far) - start)
        level = xp.abs(growth) < _NEAREST
        mean = xp.where(level, 1.0, xp.expm1(growth) / xp.where(level, 1.0, growth))
        return order * width * xp.exp(order * xp.log(last) - start) * mean

    def _at_amount(self, order: int, x: Array) -> Array:
        sf = self.sf_at(x)
        return self.xp.where(sf > 0, x, 0.0) ** order * sf

    def moment_below(self, order: int, x: Array) -> Array:
        if self.batched:
            return super().moment_below(order, x)
        return self._areas(order, x, False) - self._at_amount(order, x)

    def moment_above(self, order: int, x: Array) -> Array:
        if self.batched:
            return super().moment_above(order, x)
        return self.if_moment(order, self._areas(order, x, True) + self._at_amount(order, x))

    def limited_mean_at(self, x: Array) -> Array:
        return super().limited_mean_at(x) if self.batched else self._areas(1, x, False)

    def stop_loss_at(self, x: Array) -> Array:
        if self.batched:
            return super().stop_loss_at(x)
        return self.if_moment(1, self._areas(1, x, True))

    def raw_moment(self, order: int) -> Array:
        if self.batched:
            return super().raw_moment(order)
        backend, xp = self.bound_to, self.xp
        value, last = self.moment_above(order, backend.asarray(0.0)), self._edges()[0][-1]
        # Past the panels the tail is taken for a power, which errs as far as its index still moves.
        a, b, c = (self._hazard(last * math.exp(-k * _STEP)) for k in range(3))
        drift = xp.abs(a - 2 * b + c) / (a - b - order * _STEP) ** 2
        if backend.certainly(self._area_past(order, last) * drift > _UNSETTLED * value):
            warn_accuracy(
                f"the moment of order {order} of {self!r} rests on claims too rare for its sf_at "
                "to show, and has not settled to six digits"
            )
        return value

    def cumulant(self, order: int) -> Array:
        return self.cumulant_from_raw_if_wide(order)
