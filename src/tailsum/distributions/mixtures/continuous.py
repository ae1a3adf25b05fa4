"""A severity with one parameter that is itself random."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import one_of, require
from tailsum.core.levels import Level
from tailsum.core.values import part, remembered, static
from tailsum.distributions.numerics.logs import log_of, log_of_peak
from tailsum.distributions.numerics.quadrature import Decay, measured_decay
from tailsum.distributions.numerics.repairs import at_most_one
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_MIXING_SCORES = np.concatenate([[-15, -11], np.arange(-8, 13), [14, 17, 21, 26]])
_CLAIM_SCORES = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
_HALVINGS = 30
_MOST_AMOUNTS = 2**11
# The panels leave out 1e-50 of the mixing distribution, which a smaller chance than this may need.
_FAINT = 1e-40
# How far the variable of integration may go before the parameter overflows.
_LINE_END = 650.0


class ContinuousMixture(Severity):
    """`severity`, with its `parameter` drawn afresh from `mixing` for each claim.

    The value that `severity` has for that parameter is not used. Its figures come from
    quadrature, and are good to 1e-8.

    Parameters
    ----------
    severity : Severity
        The distribution of a claim, given the parameter.
    parameter : str
        The name of the parameter that is drawn.
    mixing : Severity
        The distribution of that parameter.

    Examples
    --------
    >>> claim = ts.ContinuousMixture(ts.Exponential(1), "scale", ts.InverseGamma(3, 10))
    >>> print(claim.sf(10).round(6))  # as for Lomax(3, 10)
    0.125
    """

    severity: Severity = part(Severity)
    parameter: str = static()
    mixing: Severity = part(Severity)

    def validate(self) -> None:
        self.require_single("ContinuousMixture")
        fields = dataclasses.fields(self.severity)
        domains = {
            f.name: f.metadata["domain"] for f in fields if f.metadata.get("vector") is False
        }
        domain = domains[one_of("parameter", self.parameter, domains)]
        for law, fix in (
            (self.mixing, "use Mixture"),
            (self.severity, "put limits outside the mixture"),
        ):
            if law.atoms()[0].shape[0]:
                raise ValueError(f"ContinuousMixture takes no atoms, but {law!r} has some; {fix}")
        low, high = self.mixing.support()
        rule = f"mixing must keep {self.parameter} {domain.description}, at both ends of its range"
        require(self.bound_to, low >= domain.low, low, rule)
        require(self.bound_to, high <= domain.high, high, rule)
        ends = self._given(self._from_line(self._panel_edges()[0]))
        ends.validate()
        for law in self._at_ends():
            law.require_not_negative("ContinuousMixture")

    @property
    def precision(self) -> float:
        return 1e-8

    def _given(self, value: Array) -> Severity:
        return self.severity.with_fields(**{self.parameter: value})

    @property
    def _logarithmic(self) -> bool:
        (field,) = (f for f in dataclasses.fields(self.severity) if f.name == self.parameter)
        return bool(field.metadata["domain"].low == 0)

    def _from_line(self, v: Array) -> Array:
        """The parameter, from the variable of integration."""
        if self._logarithmic:
            return self.xp.exp(v)
        return self.xp.sinh(v) * self._panel_edges()[1]

    def _to_line(self, value: Array, unit: Array) -> Array:
        xp = self.xp
        if self._logarithmic:
            return self.anywhere(lambda value: log_of(xp, value), value, -math.inf, math.inf)
        return self.anywhere(lambda value: xp.asinh(value / unit), value, -math.inf, math.inf)

    @remembered
    def _panel_edges(self) -> tuple[Array, Array]:
        """The mixing distribution's landmarks on the line, and the unit of a signed parameter."""
        xp, ndtr = self.xp, self.bound_to.special.ndtr
        scores = self.bound_to.asarray(_MIXING_SCORES)
        marks = self.mixing.landmarks(Level(ndtr(scores), ndtr(-scores)))
        middle = self.mixing.invert(
            Level(*map(self.bound_to.asarray, ([0.25, 0.75], [0.75, 0.25])))
        )
        unit = middle[1] - middle[0]
        line = self._to_line(marks, unit)
        usable = xp.abs(line) < _LINE_END
        return xp.sort(xp.where(usable, line, xp.max(xp.where(usable, line, -_LINE_END)))), unit

    def _crossings(self, x: Array) -> Array:
        """Where x stands at a ladder of levels of the claim: there the integrand turns."""
        backend, xp, edges = self.bound_to, self.xp, self._panel_edges()[0]
        target = backend.special.ndtr(backend.asarray(-_CLAIM_SCORES[:, None]))

        def above(v: Array) -> Array:
            return self._given(self._from_line(v)).sf_at(x) > target

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, width, step = state
            return xp.where(above(low + width) == at_start, low + width, low), width / 2, step + 1

        low = edges[0] + 0 * target * xp.zeros_like(x)
        at_start = above(low)
        state = backend.constant((low, (edges[-1] - edges[0]) / 2, backend.asarray(0.0)))
        return backend.constant(backend.while_loop(lambda s: s[2] < _HALVINGS, halve, state)[0])

    def _average(self, quantity: Callable[[Severity, Array], Array], x: Array) -> Array:
        backend, xp, (marks, unit) = self.bound_to, self.xp, self._panel_edges()
        nodes, weights = (
            backend.asarray(a[:, None, None]) for a in ((_NODES + 1) / 2, _WEIGHTS / 2)
        )

        def piece(y: Array) -> Array:
            edges = xp.concat([marks[:, None] + xp.zeros_like(y), self._crossings(y)])
            edges = xp.sort(edges, axis=0)
            width = edges[1:, :] - edges[:-1, :]
            v = edges[:-1, :] + nodes * width
            value = self._from_line(v)
            stretch = value if self._logarithmic else unit * xp.cosh(v)
            chances = xp.where(
                width > 0, weights * width * stretch * xp.exp(self.mixing.logpdf_at(value)), 0.0
            )
            # Each panel gets its exact chance, which mends a density that is singular at an end.
            cdf, sf = (
                tail(self._from_line(edges)) for tail in (self.mixing.cdf_at, self.mixing.sf_at)
            )
            exact = xp.where(sf[:-1, :] < 0.5, sf[:-1, :] - sf[1:, :], cdf[1:, :] - cdf[:-1, :])
            rough = xp.sum(chances, axis=0)
            mended = (exact > 1e-30) & (rough > 0)
            chances = chances * xp.where(mended, exact / xp.where(mended, rough, 1.0), 1.0)
            terms = xp.where(chances > 0, chances * quantity(self._given(value), y), 0.0)
            return xp.sum(terms, axis=(0, 1))

        return backend.in_pieces(piece, x, _MOST_AMOUNTS)

    def cdf_at(self, x: Array) -> Array:
        return at_most_one(self.xp, self._average(lambda law, x: law.cdf_at(x), x))

    def sf_at(self, x: Array) -> Array:
        above = self._average(lambda law, x: law.sf_at(x), x)
        return self.xp.where(x <= 0, 1.0, at_most_one(self.xp, above))

    def _log_average(self, log: Callable[[Severity, Array], Array], x: Array) -> Array:
        """The log of the average of exp(log), even where the average underflows."""
        backend, xp, unit = self.bound_to, self.xp, self._panel_edges()[1]
        value = self._average(lambda law, x: xp.exp(log(law, x)), x)
        faint = value < _FAINT

        def piece(y: Array) -> Array:
            def term(v: Array) -> Array:
                drawn = self._from_line(v)
                stretch = v if self._logarithmic else xp.log(unit * xp.cosh(v))
                return stretch + self.mixing.logpdf_at(drawn) + log(self._given(drawn), y)

            ends = (self._to_line(end, unit) + xp.zeros_like(y) for end in self.mixing.support())
            return log_of_peak(backend, term, *(xp.clip(v, -_LINE_END, _LINE_END) for v in ends))

        return backend.select(
            faint,
            lambda: backend.in_pieces(piece, x, _MOST_AMOUNTS),
            lambda: xp.log(xp.where(faint, 1.0, value)),
        )

    def log_chance(self, x: Array, upper: bool) -> Array:
        def log(x: Array) -> Array:
            return self._log_average(lambda law, x: law.log_chance(x, upper), x)

        return self.log_if_positive(x, log, upper)

    def logpdf_at(self, x: Array) -> Array:
        return self._log_average(lambda law, x: law.logpdf_at(x), x)

    def moment_above(self, order: int, x: Array) -> Array:
        above = self._average(lambda law, x: law.moment_above(order, x), x)
        return self.xp.where(self.raw_moment(order) < math.inf, above, math.inf)

    def moment_below(self, order: int, x: Array) -> Array:
        return self._average(lambda law, x: law.moment_below(order, x), x)

    def raw_moment(self, order: int) -> Array:
        return self.mixing.expectation(
            lambda value: self._given(value).raw_moment(order) + 0 * value
        )

    def cumulant(self, order: int) -> Array:
        xp, mean = self.xp, self.raw_moment(1)
        if order == 1:
            return mean
        (center,) = cumulants.finite_part(xp, [mean])

        def about_center(power: int, value: Array) -> Array:
            own = [self._given(value).cumulant(j + 1) + 0 * value for j in range(power)]
            first, *rest = cumulants.finite_part(xp, own)
            moment = cumulants.to_moments([first - center, *rest])[-1]
            return xp.where(xp.isfinite(own[-1]), moment, math.inf)

        about = [
            self.mixing.expectation(functools.partial(about_center, j + 1)) for j in range(order)
        ]
        return cumulants.from_any_moments(xp, about)

    @property
    def quadrature_reach(self) -> tuple[float, float]:
        return 30.0, 60.0

    def decay(self) -> Decay:
        return measured_decay(self, 60.0)

    def _at_ends(self) -> list[Severity]:
        least = 1e-300 if self._logarithmic else -math.inf
        return [self._given(self.xp.clip(end, min=least)) for end in self.mixing.support()]

    def support(self) -> tuple[Array, Array]:
        xp = self.xp
        low, high = (
            xp.stack(pair) for pair in zip(*(law.support() for law in self._at_ends()), strict=True)
        )
        return xp.min(xp.where(low > 1e-290, low, 0.0)), xp.max(
            xp.where(xp.isnan(high), math.inf, high)
        )

    def kinks(self) -> Array:
        kinks = self.xp.concat([law.kinks() for law in self._at_ends()])
        return self.xp.where(self.xp.isnan(kinks), math.inf, kinks)
