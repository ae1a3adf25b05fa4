"""The derivatives of a distortion premium, ∫ g(S(x)) r′(x) dx, where S is a survival function.

Each function here gives a number on the tape that has the premium's first derivatives, and whose
own value does not matter. A change dS moves the premium by ∫ g′(S) dS r′ dx. On a lattice, that is
summed over narrow panels, each with the change in its area under S and the slope of g's chord
across it. An atom gets a panel of its own, so the chord is right also where the atom moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum.distributions.severity import Severity
from tailsum.engines import areas
from tailsum.engines.fft.derivatives import TracedCurves
from tailsum.engines.fft.integrals import Piece
from tailsum.models.compound import Model
from tailsum.models.ramps import Ramp, known
from tailsum.pricing.distortions import Distortion
from tailsum_backends import Array, Backend, host

# An atom's panel reaches this share of its amount to each side.
_BESIDE = 1e-11
# A chord is at least this wide, relative to its chance.
_NARROWEST = 1e-6
# A chord's error falls as its panel's width squared, so a window is cut into this many at least.
_FEWEST_PANELS = 2**13
# Short of 0 and 1, where a distortion's derivative in its parameter may be 0 times infinity.
_INSIDE = 1e-300, 1 - 2.0**-53


class PremiumSlopes:
    def __init__(self, backend: Backend, g: Distortion, ramp: Ramp) -> None:
        self._backend, self._g, self._plain, self._ramp = backend, g, backend.constant(g), ramp

    def of_severity(self, law: Severity, edges: Array) -> Array:
        """Its survival function is smooth between the edges."""
        plain, (places, _) = self._backend.constant(law).on(host), law.atoms()
        corners = plain.isf_at(np.array(self._plain.corners, float))
        total = self._to_infinity(law.sf_at, np.append(edges, corners), law.decay().index)
        at, first = np.unique(self._backend.constant(places), return_index=True)
        above = plain.sf_at(at)
        jumps = self._plain.distort(np.minimum(above + plain.pmf_at(at), 1)) - self._plain.distort(
            above
        )
        return total + law.xp.sum(jumps * self._backend.take(places, first))

    def of_total(self, model: Model, pieces: list[Piece], top: float) -> Array:
        """The pieces are an integral's, the highest first. The total never exceeds `top`."""
        curves, highest = TracedCurves(model), pieces[0]
        total = sum(self._of_piece(curves, piece, piece.end >= top) for piece in pieces)
        if highest.end < min(top, self._ramp.plain()[-1][1]):
            total = total + self._beyond(curves, highest)
        for low, high, slope in self._ramp.bands:
            for edge, side in ((low, 1), (high, -1)):
                if (
                    self._backend.is_traced(edge)
                    and (x := known(edge) * (1 + side * _BESIDE)) < top
                ):
                    height = self._height(pieces, x, self._backend.constant(model).on(host))
                    total = total - side * known(slope) * self._plain.distort(height) * edge
        return total

    def _height(self, pieces: list[Piece], x: float, plain: Model) -> Array:
        for piece in reversed(pieces):
            if x <= piece.end:
                return np.clip(piece.band(np.array([x]))[0][0], 0, 1)
        return self._far_survival(pieces[0], plain.pooled()[1])(np.asarray(x)) * pieces[0].height

    def _of_piece(self, curves: TracedCurves, piece: Piece, last: bool) -> Array:
        curve, x = piece.curve, piece.edges
        shares = np.linspace(0, 1, -(-_FEWEST_PANELS // x.size), endpoint=False)[:, None]
        x = np.unique(np.append(x[:-1] + shares * np.diff(x), x[-1]))
        ends = np.ravel([band[:2] for band in self._ramp.plain()])
        sharp = np.concatenate([curve.atoms(), ends])
        # A seam is moved just down, so that an atom on it falls wholly to the piece above.
        low, high = x[0] * (1 - _BESIDE), x[-1] * (1 + (_BESIDE if last else -_BESIDE))
        sharp = np.sort(sharp[(sharp >= low) & (sharp <= high)])
        beside = np.concatenate([sharp * (1 - _BESIDE), sharp * (1 + _BESIDE), [low, high]])
        x = np.unique(np.append(x[1:-1][~_is_beside(x[1:-1], sharp)], beside))
        middles, (heights, errors) = (x[:-1] + x[1:]) / 2, piece.band(x)
        noise = np.minimum(errors, curve.noise(np.maximum(x, curve.window.start), heights))
        chords = self._chords(heights[1:] - noise[1:], heights[:-1] + noise[:-1])
        # An atom on a band's end stays with it.
        counted = ~_is_beside(middles, ends)
        moved = -self._backend.xp.diff(curves.stop_loss(curve, x))
        return self._sum(middles, np.diff(x), piece.band(middles)[0], counted * chords * moved)

    def _beyond(self, curves: TracedCurves, piece: Piece) -> Array:
        """Past the last window, the tail falls as one claim's does."""
        law, end = curves.model.pooled()[1], np.array([piece.end])
        share, height = self._far_survival(piece, law), curves.survival(piece.curve, end)[0]
        if not piece.height > 0 or not known(share(end[0])) > 0:
            return 0.0
        edges = piece.end * 2.0 ** np.arange(0, 1000, 0.5)
        edges = np.minimum(edges[edges < areas.FARTHEST], self._ramp.plain()[-1][1])
        seen = self._backend.constant(share(edges)) * piece.height > areas.LEAST_CHANCE
        edges = edges[: max(np.count_nonzero(seen), 2)]
        return self._to_infinity(lambda x: height * share(x), edges, law.decay().index)

    def _far_survival(self, piece: Piece, law: Severity) -> Callable[[Array], Array]:
        """The survival function past the piece, as a share of its height at the end."""
        total = piece.curve.total
        chance = min(piece.height / total.factor / total.rate, total.pooled.positive / 2)
        claim = total.pooled.severity.isf_at(np.asarray(max(chance, areas.LEAST_CHANCE)))
        start = law.sf_at(claim)
        return lambda x: law.sf_at(x - piece.end + claim) / (start if start > 0 else math.inf)

    def _to_infinity(self, sf: Callable[[Array], Array], edges: Array, index: Array) -> Array:
        backend, ends = self._backend, np.ravel([band[:2] for band in self._ramp.plain()])
        edges = np.unique(np.append(edges, np.clip(ends, edges.min(), edges.max())))
        x, weights = map(np.ravel, areas.long_rule(edges))
        total = self._at_nodes(x, weights, sf(x))
        if self._ramp.far_slope and known(index) > 0:  # from there on it is a power
            last = self._at_nodes(edges[-1:], edges[-1:], sf(edges[-1:]))
            total = total + last / (self._g.power_at_zero / index - 1)
        return backend.asarray(total)

    def _at_nodes(self, x: Array, weights: Array, heights: Array) -> Array:
        plain = self._backend.constant(heights)
        return self._sum(
            x, weights, plain, weights * self._chords(plain, plain) * (heights - plain)
        )

    def _sum(self, x: Array, widths: Array, heights: Array, moved: Array) -> Array:
        """Over panels around x, whose areas under g(S) the model's parameters have `moved`."""
        backend, xp = self._backend, self._backend.xp
        lows = [low for low, _, _ in self._ramp.plain()]
        slopes = xp.stack([backend.asarray(slope) for _, _, slope in self._ramp.bands])
        slopes = backend.take(slopes, np.searchsorted(lows, x, side="right") - 1)
        distorted = (heights > 0) * self._g.distort(np.clip(heights, *_INSIDE))
        change = widths * distorted + (moved - backend.constant(moved))
        return xp.sum(xp.where(self._ramp.slopes(x) > 0, slopes * change, 0.0))

    def _chords(self, low: Array, high: Array) -> Array:
        low, high = np.clip([np.minimum(low, high), np.maximum(low, high)], 0, 1)
        low, high = low * (1 - _NARROWEST), np.minimum(high * (1 + _NARROWEST), 1)
        rise = self._plain.distort(high) - self._plain.distort(low)
        return np.where(high > areas.LEAST_CHANCE, rise / (high - low), 0.0)


def _is_beside(x: Array, places: Array) -> Array:
    """Whether each amount is within the panel of one of these places, which are in order."""
    reach = 1 + 2 * _BESIDE
    return np.searchsorted(places, x / reach) < np.searchsorted(places, x * reach, side="right")
