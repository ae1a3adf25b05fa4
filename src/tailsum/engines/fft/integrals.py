"""Integrals over a total's survival function, to a tolerance.

The range starts as one window, and a guess at the tail beyond it. Whichever has the largest error
is improved: a window is refined, or its lower part is given a shorter one, or the guess is put off
by a window farther out. So the work goes where the integral needs it, as in a thin layer far out.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math

import numpy as np

from tailsum.engines import areas
from tailsum.engines.areas import Integrand, Panels
from tailsum.engines.fft import checks
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import LARGEST_AMOUNT, first_window
from tailsum.engines.fft.search import (
    MOST_HANDED,
    NOISE_FLOOR,
    RAREST,
    curve_at,
    least_level,
    locate,
    more_cells,
)
from tailsum.models.compound import Model
from tailsum.models.tabled import lone_table
from tailsum_backends import Array, host

_MOST_CELLS = 2**18
# The first window reaches this share of the years with a loss, and each further one this share
# of the last.
_FIRST_REACH, _FURTHER = 1e-10, 1e-7
# A window from zero hands this share of itself to a shorter one, if that is where its errors are.
_BODY = 1 / 8
# A guess at the tail is tested by making it again from this far along the last window: the first
# of these that is clear of its noise.
_EARLIER = np.array([0.75, 0.9, 0.97, 0.99])
# A tail that falls in steps may hold this many times the area of a smooth one.
_STEPPED = 16
# What the quadrature of the claims, and their special functions, can be trusted to.
_LEAST_ERROR = 1e-11


@dataclasses.dataclass(eq=False)
class Piece:
    curve: Curve
    start: float
    end: float
    #: Those of the panels on which it was last integrated.
    edges: Array = None

    def band(self, x: Array) -> tuple[Array, Array]:
        """The model's own survival function, and its error. It is flat before the window."""
        total, start = self.curve.total, self.curve.window.start
        survival, error = self.curve.band(np.maximum(x, start))
        survival, error = (
            np.where(x < start, total.positive, survival),
            np.where(x < start, 0, error),
        )
        return total.factor * survival, total.factor * error

    @property
    def height(self) -> float:
        """The survival function at its end."""
        return max(float(self.band(np.array([self.end]))[0][0]), 0.0)


class Integrals:
    """For a model on the host. Its windows are kept, so a second integral costs less."""

    def __init__(self, model: Model, rtol: float, *, own_parts: bool = False) -> None:
        """Derivatives need the model's `own_parts`, with none merged and no stand-ins."""
        self._model, self._rtol, self._top = model, rtol, float(model.support()[1])
        self._lone = lone_table(model)
        positive = model.zero_and_positive()[1] > 0 and not self._lone
        self._total = Total(model, host, None if own_parts else rtol) if positive else None
        #: Those of the last integral, the highest first.
        self.pieces: list[Piece] = []
        self._covers: dict[tuple[Total, float, float], _Cover] = {}

    @functools.cached_property
    def _thrifty(self) -> Total:
        assert self._total is not None
        return self._total.with_thrift()

    def of(self, integrand: Integrand) -> tuple[float, float]:
        """The value and its error."""
        bands = integrand.ramp.plain()
        if self._lone and bands:
            table, ramp = self._lone
            whole = dataclasses.replace(integrand, ramp=integrand.ramp.after(ramp))
            value, error = areas.over_table(whole, table)
            return value, error + _LEAST_ERROR * value
        if self._total is None or not bands or bands[0][0] >= self._top:
            return 0.0, 0.0
        if integrand.diverges(float(self._total.pooled.severity.decay().index)):
            return math.inf, 0.0

        def attempt(total: Total) -> tuple[float, float]:
            key = total, bands[0][0], min(bands[-1][1], self._top)
            if key not in self._covers:
                self._covers[key] = _Cover(*key, self._rtol)
            found = self._covers[key].integral(integrand)
            self.pieces = self._covers[key].used()
            return found

        value, error = checks.redone(self._thrifty, attempt)
        if not error <= self._rtol / 2 * value and self._total.pooled.atoms.size:
            value, error = checks.redone(self._total, attempt)
        return value, error + (max(_LEAST_ERROR, self._model.precision) + self._total.blur) * value


class _Cover:
    """Windows over the amounts from `low` toward `high`, the highest first."""

    def __init__(self, total: Total, low: float, high: float, rtol: float) -> None:
        self._total, self._low, self._high, self._rtol = total, low, high, rtol
        self._pieces: list[Piece] = []
        self._level = total.positive
        self._extend(_FIRST_REACH)

    def _extend(self, share: float) -> None:
        total, self._level = self._total, self._level * share
        level = min(max(self._level, least_level(self._total)), total.positive / 2)
        window = first_window(total, level)
        if window.start < self._high <= window.at(1):
            curve, end = curve_at(total, window.start, self._high, self._rtol), self._high
        else:
            curve, found = locate(total, np.array([level]), self._rtol, careful=True)
            end = min(float(found.high[0]), curve.window.at(1), self._high)
        start = self._pieces[0].end if self._pieces else 0.0
        if end > start:
            self._pieces.insert(0, Piece(curve, start, end))

    def used(self) -> list[Piece]:
        return [piece for piece in self._pieces if piece.end > self._low]

    def integral(self, integrand: Integrand) -> tuple[float, float]:
        known: dict[Piece, Panels] = {}
        final: set[Piece] = set()
        beyond = functools.cache(lambda piece, _: self._beyond(piece, integrand))
        while True:
            known = {p: known.get(p) or self._panels(p, integrand) for p in self.used()}
            rest, doubt = beyond(self._pieces[0], self._pieces[0].curve.cells)
            value = rest + sum(part.value for part in known.values())
            error = doubt + sum(part.error for part in known.values())
            sure = max(rest - doubt, 0.0) + sum(
                np.maximum(part.values - part.errors, 0).sum() for part in known.values()
            )
            allowed = self._rtol / 2 * sure
            errors = {piece: part.error for piece, part in known.items() if piece not in final}
            worst = max(errors, key=errors.__getitem__, default=None)
            tail = doubt if self._level > RAREST * self._total.positive else 0.0
            # Once most of the error is past mending, the rest is not worth the work.
            if error <= allowed or not tail + sum(errors.values()) > error / 4:
                break
            if worst is None or tail > errors[worst]:
                self._extend(_FURTHER)
            elif self._improved(worst, known[worst], integrand, allowed / 4):
                del known[worst]
            else:
                final.add(worst)
        self._check(known)
        checks.require_order(0.0, value + checks.SLACK * error, "an integral is not a number")
        return float(value), float(error)

    def _panels(self, piece: Piece, integrand: Integrand) -> Panels:
        curve, start = piece.curve, max(piece.start, self._low)
        # The curve is one cubic from the middle of a cell to the middle of the next.
        x = np.append(curve.knots() + curve.window.span / curve.cells / 2, curve.breaks())
        edges = np.append(x[(x > start) & (x < piece.end)], [start, piece.end])

        def slip(x: Array) -> Array:
            return self._total.factor * curve.stop_loss_error(np.maximum(x, curve.window.start))

        panels = areas.integrate(integrand, piece.band, edges, slip)
        piece.edges = panels.edges
        return panels

    def _improved(self, piece: Piece, part: Panels, integrand: Integrand, allowed: float) -> bool:
        """Whether anything could be done for this piece's error."""
        curve, window, ends = piece.curve, piece.curve.window, part.edges[1:]
        x, errors = np.maximum((part.edges[:-1] + ends) / 2, window.start), part.errors
        noise, lattice = curve.noise(x, curve.survival(x)), curve.lattice_error(x)
        noisy, errors = (
            np.where(NOISE_FLOOR * noise > lattice, errors, 0.0),
            errors + part.roughness,
        )
        cut, reach = 0.0, piece.end - window.start
        handed = ends <= window.start + MOST_HANDED * reach
        if noisy[handed].sum() > errors.sum() / 2 and not curve.damped:
            too_noisy = handed & (np.cumsum(noisy[::-1])[::-1] > allowed / 4)
            # An error by parts shows at the start alone, though the noise behind it goes on.
            worst = np.argmax(noisy)
            too_noisy |= handed & (noise * noisy[worst] > noise[worst] * allowed / 4)
            cut = ends[too_noisy].max(initial=0.0)
        elif not window.start and errors[ends <= _BODY * reach].sum() > errors.sum() / 2:
            cut = _BODY * reach
        if cut > max(piece.start, self._low, window.start, 1 / LARGEST_AMOUNT):
            lower = Piece(curve_at(self._total, window.start, cut, self._rtol), piece.start, cut)
            self._pieces.insert(self._pieces.index(piece) + 1, lower)
            piece.start = cut
            return True
        if noisy.sum() > errors.sum() / 2 or curve.cells >= min(_MOST_CELLS, curve.most_cells):
            return False
        curve.refine(min(more_cells(curve, min(errors.sum() / allowed, 64)), _MOST_CELLS))
        return True

    def _beyond(self, piece: Piece, integrand: Integrand) -> tuple[float, float]:
        """Past the last window, the tail falls as one claim's does, or as steadily as it last did.

        The first is tested by starting it earlier. The second is only a guess, and is all error.
        """
        total, curve, law = self._total, piece.curve, self._total.pooled.severity
        if piece.end >= self._high:
            return 0.0, 0.0
        x = piece.end - np.append(1 - _EARLIER, 0) * (piece.end - curve.window.start)
        survival, error = curve.band(x)
        pair = [int(np.argmax(error[:-1] < survival[:-1] / 10)), -1]
        x, survival, error = x[pair], survival[pair], error[pair]
        heights = np.maximum(survival, error)
        if not heights[1] > 0:
            return 0.0, 0.0
        claims = law.isf_at(np.minimum(heights / total.rate, total.pooled.positive / 2))
        pace = (x[1] - x[0]) / max(np.log(heights[0] / heights[1]), 1.0)

        def single(which: int, y: Array) -> Array:
            height = total.factor * heights[which]
            share = law.sf_at(np.maximum(y - x[which], 0) + claims[which]) / law.sf_at(
                claims[which]
            )
            return (
                height * share * (y < self._high)
                if law.sf_at(claims[which]) > 0
                else np.zeros(y.shape)
            )

        def either(y: Array) -> Array:
            steady = total.factor * heights[1] * np.exp(-np.maximum(y - x[1], 0) / pace)
            return np.maximum(single(1, y), steady) * (y < self._high)

        edges = x[1] + pace * np.append(0, 2.0 ** np.arange(-2, 1000, 0.5))
        edges = edges[edges < max(areas.FARTHEST, 4 * x[1])]
        edges = edges[: np.count_nonzero(either(edges) > areas.LEAST_CHANCE) + 1]
        edges, index = np.minimum(edges, self._high), float(law.decay().index)
        (value, doubt), (alone, _), (earlier, _) = (
            areas.to_infinity(integrand, sf, edges, index)
            for sf in (either, functools.partial(single, 1), functools.partial(single, 0))
        )
        doubt += 3 * abs(earlier - alone) + _STEPPED * abs(value - alone)
        return value, doubt + value * error[1] / heights[1]

    def _check(self, parts: dict[Piece, Panels]) -> None:
        """Each window, each seam, and the plain area against the stop-loss, which from zero is
        the model's exact mean.
        """
        total, pieces = self._total, list(parts)
        for piece in pieces:
            checks.check_curve(piece.curve, losses=True)
        for upper, lower in itertools.pairwise(pieces):
            checks.check_overlap(upper.curve, lower.curve)
        if not pieces or total.mean == math.inf:
            return

        def stop_loss(curve: Curve, x: float) -> Array:
            if x <= curve.window.start:
                return np.array([total.mean - x, 1e-8 * total.mean])
            return np.ravel([curve.stop_loss(at := np.array([x])), curve.stop_loss_error(at)])

        first, last = (
            stop_loss(pieces[-1].curve, self._low),
            stop_loss(pieces[0].curve, pieces[0].end),
        )
        area, doubt = np.sum([part.area for part in parts.values()], axis=0) / total.factor
        width = checks.SLACK * (doubt + first[1] + last[1]) + 1e-7 * abs(first[0])
        fault = "it disagrees with the model's mean or stop-loss"
        checks.require_order(abs(area + last[0] - first[0]), width, fault)
