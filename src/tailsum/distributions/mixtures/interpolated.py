"""A stand-in for a mixture of many components, whose cost does not grow with their number.

The engines evaluate a claim's law at thousands of amounts. The mixture is evaluated at a few
hundred, once, and they then read the polynomials of `pieces`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tailsum.core.levels import Level
from tailsum.core.values import part, static
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.mixtures.from_areas import FromAreas
from tailsum.distributions.mixtures.pieces import Outline, Pieces, fit_pieces
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.distributions.severity_protocol import SeverityProtocol
from tailsum_backends import Array

# Up to the first of these, components are quicker as they are. From the second, they are slow.
_FEW, _COSTLY = 2, 500
# A component with more kinks and atoms than this is a table already, and stays as it is.
_MOST_BREAKS = 64
# With more unfinished pieces than this, each component's own kinks or atoms need pieces. Few
# components are then fitted at a time, and their fits are joined, or the cost would be quadratic.
_MOST_OPEN, _LEAF, _JOINED = 96, 48, 8
# The stated error is this many times the tolerance, which is a test on each piece and no bound.
_MARGIN = 10


class Interpolated(FromAreas, Delegate):
    """It is bound to the host. What its pieces do not give, its `source` does."""

    name_in_files: ClassVar[None] = None
    source: Severity = part(Severity)
    pieces: Pieces = static()
    tolerance: float = static()

    def as_law(self) -> Severity:
        return self.source

    def __repr__(self) -> str:
        return repr(self.source)

    @property
    def precision(self) -> float:
        return self.source.precision + _MARGIN * float(self.tolerance)

    def sf_at(self, x: Array) -> Array:
        return self.pieces.tail_at(x, True)

    def cdf_at(self, x: Array) -> Array:
        return self.pieces.tail_at(x, False)

    def invert(self, level: Level) -> Array:
        return self.pieces.amount_at(level.below, level.above)

    def limited_mean_at(self, x: Array) -> Array:
        return self.pieces.area(x, False)

    def stop_loss_at(self, x: Array) -> Array:
        if "_beyond" not in vars(self):  # which counts if the mean is barely finite
            vars(self)["_beyond"] = self.source.stop_loss_at(np.asarray(self.pieces.reach))
        return self.pieces.area(x, True) + vars(self)["_beyond"]

    chance_between = SeverityProtocol.chance_between
    moment_between = SeverityProtocol.moment_between

    def kinks(self) -> Array:
        """Those that are sharp enough to show in the whole mixture."""
        kinks = self.source.kinks()
        return np.append(kinks[self.pieces.bends_at(kinks)], self.support())

    def landmarks(self, level: Level) -> Array:
        return np.concatenate([self.kinks(), self.pieces.landmarks(), self.invert(level)])


def quick(severity: Severity, tolerance: float) -> Severity:
    """A severity on the host, with a stand-in for each large mixture in it; or else itself."""
    if isinstance(severity, Mixture):
        # A closer one would do too, but then a result would depend on what was asked before.
        kept, digits = (
            vars(severity).setdefault("_stand_ins", {}),
            math.ceil(-math.log10(tolerance) - 1e-9),
        )
        if digits not in kept:
            kept[digits] = _for_mixture(severity, 10.0**-digits)
        found: Severity = kept[digits]
        return found
    for field, value in severity.field_values():
        if "kind" in field.metadata and isinstance(value, Severity):
            severity = severity.with_part(field.name, quick(value, tolerance))
    return severity


def _for_mixture(mixture: Mixture, tolerance: float) -> Severity:
    weights, laws = mixture.flattened()
    if len(laws) <= _FEW:
        each = tuple(quick(law, tolerance) for law in laws)
        same = all(new is old for new, old in zip(each, laws, strict=True))
        return mixture if same else _mixed(weights, each)
    if mixture.discrete:
        values, chances = mixture.atoms()
        return mixture.make_bound(Empirical, values=values, weights=chances)
    apart = [i for i, law in enumerate(laws) if not law.stacks and _is_table(law, tolerance)]
    if not apart:
        return _interpolated(mixture, tolerance)
    rest = np.setdiff1d(np.flatnonzero(weights), apart)
    others = [quick(laws[i], tolerance) for i in apart]
    if rest.size:
        others.append(quick(_mixed(weights[rest], [laws[i] for i in rest]), tolerance))
    return _mixed(np.append(weights[apart], weights[rest].sum())[: len(others)], others)


def _is_table(law: Severity, tolerance: float) -> bool:
    """Or too rough for polynomials to settle."""
    return law.precision > tolerance or law.kinks().size + law.atoms()[0].size > _MOST_BREAKS


def _mixed(weights: Array, laws: Sequence[Severity]) -> Mixture:
    return laws[0].make_bound(Mixture, components=tuple(laws), weights=weights / weights.sum())


def _interpolated(mixture: Mixture, tolerance: float) -> Severity:
    if not 0 <= mixture.support()[0] < mixture.support()[1]:
        return mixture
    try:
        pieces = fit_mixture(mixture, tolerance)
    except FloatingPointError:  # the engine then meets the NaN itself, and names the law
        return mixture
    law = mixture.make_bound(Interpolated, source=mixture, pieces=pieces, tolerance=tolerance)
    # The families' own formulas must confirm it.
    x = pieces.amount_at(np.array([0.5, 1 - 1e-6]), np.array([0.5, 1e-6]))
    exact = mixture.limited_mean_at(x := np.minimum(x, pieces.edges[-1]))
    sound = np.abs(law.limited_mean_at(x) - exact) <= (law.precision + 1e-11) * exact
    return law if sound.all() else mixture


def for_drawing(law: Severity, tolerance: float) -> Severity:
    """A stand-in for any law of positive claims with no atoms, whose quantiles take little time."""
    if law.support()[0] < 0 or law.atoms()[0].size or _is_table(law, tolerance):
        return law

    def tail(x: Array, upper: bool) -> Array:
        return law.sf_at(x) if upper else law.cdf_at(x)

    try:
        pieces = fit_pieces(tail, _outline(law), tolerance, _MOST_OPEN)
    except FloatingPointError:
        return law
    return (
        law.make_bound(Interpolated, source=law, pieces=pieces, tolerance=tolerance)
        if pieces
        else law
    )


def _outline(law: Severity) -> Outline:
    (low, top), (atoms, chances) = map(float, law.support()), law.atoms()
    typical = law.typical() if isinstance(law, Mixture) else float(law.isf_at(np.asarray(0.5)))
    return Outline(low, top, typical, np.unique(atoms[chances > 0]), np.unique(law.kinks()))


def fit_mixture(mixture: Mixture, tolerance: float, whole: bool = True) -> Any:
    """Its pieces: at once if that goes quickly and is worth a try, and otherwise in parts.

    One that is only atoms stands for itself.
    """
    outline, (weights, laws) = _outline(mixture), mixture.flattened()
    if mixture.discrete or outline.low == outline.top:
        return mixture
    places = np.flatnonzero(weights)
    # Claims that run from zero to infinity have no kinks, and can all be fitted at once.
    plain = mixture.endless()[places]
    cheap, mixed = mixture.cost <= _LEAF or plain.all(), min(plain.sum(), (~plain).sum()) > _LEAF
    if cheap or (whole and not mixed):
        # A high degree takes fewer amounts for a smooth law, and longer to read.
        degree, most = 20 if mixture.cost > _COSTLY else 12, math.inf if cheap else _MOST_OPEN
        if pieces := fit_pieces(mixture.tail_at, outline, tolerance, most, degree):
            return pieces
    count = min(_JOINED, math.ceil(places.size / _LEAF))
    split = [places[plain], places[~plain]] if mixed else np.array_split(places, max(count, 2))
    parts = [
        (
            weights[own].sum(),
            fit_mixture(_mixed(weights[own], [laws[i] for i in own]), tolerance / 2, mixed),
        )
        for own in split
    ]

    def tail(x: Array, upper: bool) -> Array:
        return sum(weight * fit.tail_at(x, upper) for weight, fit in parts)

    # Where the parts' pieces meet, they are out by a little, so those are kinks too.
    edges = [fit.edges for _, fit in parts if isinstance(fit, Pieces)]
    outline = outline._replace(kinks=np.unique(np.concatenate([outline.kinks, *edges])))
    return fit_pieces(tail, outline, tolerance, math.inf)
