"""Wang's premium principle: the integral of a distorted survival function."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum._checks import brief, finite_number, move, tolerance
from tailsum.distributions.count import Count
from tailsum.distributions.empirical import Fixed
from tailsum.distributions.levels import Level
from tailsum.distributions.severity import Severity
from tailsum.engines.fft.automatic import whole_distribution
from tailsum.engines.fft.search import all_levels
from tailsum.engines.fft.total import Total
from tailsum.engines.limits import check_model, on_host
from tailsum.engines.simulation import DEFAULT_YEARS, simulate_side
from tailsum.models.compound import Compound, Model
from tailsum.models.contracts import Terms
from tailsum.models.ramps import Ramp
from tailsum.models.reinsured import Side, with_claims
from tailsum.pricing.distortions import Distortion, as_distortion
from tailsum.results.estimate import Estimate
from tailsum.results.grid import Grid
from tailsum.results.years import Years
from tailsum_backends import Array, host

_SCORES = np.arange(-64, 290) / 8
_LARGEST = 1e280
_GROUPS = 25


class _Risk(NamedTuple):
    """A survival function that is smooth between its `edges`, and what to take of the amount."""

    sf: Callable[[Array], Array]
    edges: Array
    tail_index: float
    method: str
    #: The relative error of a premium's part above each of these amounts.
    doubts: list[tuple[float, float]]
    ramp: Ramp = Ramp()

    def premium(self, g: Distortion) -> tuple[float, float]:
        if self.ramp.far_slope and self.tail_index >= g._power * (1 - 1e-9):
            return math.inf, 0.0
        bands, heights = self.ramp.plain(), self.sf(self.edges)
        edges = [self.edges, [edge for band in bands for edge in band[:2] if edge < self.edges[-1]]]
        for s in g._corners:
            x, after = self.edges, int(np.argmax(heights <= s))
            for _ in range(5 * (after > 0)):
                edges.append(x := np.linspace(x[after - 1], x[after], 64))
                after = max(int(np.argmax(self.sf(x) <= s)), 1)
        x = np.unique(np.concatenate(edges))
        slopes = sum(
            (slope * ((x[:-1] >= low) & (x[:-1] < high)) for low, high, slope in bands), 0 * x[1:]
        )
        rough, parts = (
            slopes * self._panels(g, x, nodes) for nodes in ((2, 3) if x.size > 5000 else (6, 9))
        )
        rest, doubt = self._remainder(g) if self.ramp.far_slope else (0.0, 0.0)
        error = np.abs(parts - rough).sum() + doubt
        error += sum(share * (parts[x[:-1] >= start].sum() + rest) for start, share in self.doubts)
        return float(parts.sum() + rest), float(error)

    def _panels(self, g: Distortion, x: Array, count: int) -> Array:
        """Gauss's rule on a log scale, in which a power is gentle."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        t, low, high = (nodes[:, None] + 1) / 2, x[:-1], x[1:]
        logs = np.log(high / low)
        wide = (logs > 0.01) & (low > 0)
        at = np.where(wide, low * np.exp(t * logs), low + t * (high - low))
        return (
            weights
            / 2
            @ (g._distort(np.clip(self.sf(at), 0, 1)) * np.where(wide, at * logs, high - low))
        )

    def _remainder(self, g: Distortion) -> tuple[float, float]:
        """Past the last edge, where a heavy tail still counts: as the integrand falls there."""
        x = self.edges[-1] * np.exp([-2.0, -1.0, 0.0])
        terms = self.ramp.far_slope * x * g._distort(self.sf(x))
        if self.tail_index <= 0 or not terms[-1] > 0:
            return 0.0, 0.0
        seen, last = math.log(terms[1] / terms[2]), g._power / self.tail_index - 1
        return terms[-1] / last, terms[-1] * abs(1 / last - 1 / seen) if seen > 0 else math.inf


def distortion_premium(
    risk: Any, distortion: Distortion | Callable[[Array], Array], *, rtol: float | None = None
) -> Estimate:
    """The integral of g(P(X > x)) from 0 to infinity, or `inf` if it diverges.

    `risk` is a severity (a `Layer` too), a count, a model, a side of a `Reinsured`, a grid (which
    stands for its model) or simulated years. `rtol` is that of the FFT, where one is needed.
    """
    with np.errstate(all="ignore"):
        premium, method = _pricer(risk, tolerance(rtol))
        value, error = premium(as_distortion(distortion))
    return Estimate(np.float64(value), np.float64(error), method, host.name)


def implied_distortion(risk: Any, family: type[Distortion], price: float) -> Distortion:
    """The member of a family from `ts.distortions` that gives this price for the risk."""
    from scipy.optimize import brentq

    usable = (
        isinstance(family, type) and issubclass(family, Distortion) and dataclasses.fields(family)
    )
    if not usable:
        raise TypeError(
            f"family must be a class of ts.distortions that has a parameter, got {brief(family)}"
        )
    (field,), price = dataclasses.fields(family), finite_number("price", price)
    domain, make = field.metadata["domain"], family
    shares = np.append(0 if domain.closed else 1e-9, 2.0 ** np.arange(-6, 40))
    trials = domain.low + (
        shares
        if domain.high == math.inf
        else domain.high * np.append(shares[:-1] / (1 + shares[:-1]), 1)
    )
    with np.errstate(all="ignore"):
        premium = _pricer(risk, 1e-6)[0]

        def excess(value: float) -> float:
            return min(premium(make(**{field.name: value}))[0], 2 * abs(price) + 1) - price

        if (least := excess(trials[0])) >= -1e-9 * price:
            if least > 1e-9 * price:
                mean = premium(make(**{field.name: trials[0]}))[0]
                raise ValueError(f"price must be at least the mean, {mean:g}, got {price:g}")
            return make(**{field.name: trials[0]})
        for low, high in itertools.pairwise(trials):
            if excess(high) >= 0:
                return make(**{field.name: brentq(excess, low, high, xtol=1e-14)})
        raise ValueError(
            f"price must be below {excess(trials[-1]) + price:g}, the most that {family.__name__} "
            f"gives, got {price:g}"
        )


def _pricer(risk: Any, rtol: float) -> tuple[Callable[[Distortion], tuple[float, float]], str]:
    ramp, risk = Ramp(), Severity._adopt(risk.model if isinstance(risk, Grid) else risk)
    if isinstance(risk, Count):
        risk = Compound(risk, Fixed(1))
    if isinstance(risk, Side):
        check_model(risk.book.gross, "distortion_premium")
        form = Terms.of(risk.book.contract._on(host)).form(risk.which)
        if form is None:
            risk = simulate_side(risk, DEFAULT_YEARS)
        else:
            risk, ramp = (
                with_claims(on_host(risk.book.gross, "distortion_premium"), form.claim),
                form.year,
            )
    if isinstance(risk, Years):
        return _of_sample(risk), "simulation"
    if isinstance(risk, Model):
        check_model(risk, "distortion_premium")
        found = _of_model(on_host(risk, "distortion_premium"), rtol)
    elif isinstance(risk, Severity):
        risk._require_single("distortion_premium")
        found = _of_severity(risk._on(host))
    else:
        raise TypeError(f"risk must be a distribution, a model or a side of one, got {brief(risk)}")
    return found._replace(ramp=ramp).premium, found.method


def _of_severity(law: Severity) -> _Risk:
    law._require_not_negative("distortion_premium")
    marks = law._landmarks(Level(special.ndtr(_SCORES), special.ndtr(-_SCORES)))
    marks = np.concatenate([[0.0], marks, law._atoms()[0]])
    edges = np.unique(np.minimum(marks[marks >= 0], max(marks[marks < _LARGEST].max(), 0)))
    return _Risk(
        law._sf, edges, float(law._decay().index), "exact", [(0.0, max(1e-10, law._precision))]
    )


def _of_model(model: Model, rtol: float) -> _Risk:
    """The automatic grid, quantiles as far as the FFT sees, and then the largest claim's tail."""
    points, survival, _ = whole_distribution(model, host, rtol)
    rate, law = model._pooled()
    far, chances, doubts = points[-1:], survival[-1:], [(0.0, rtol)]
    if chances[0] > 0:
        total, levels = Total(model, host), chances[0] * np.exp(-np.arange(1, 81) / 2)
        if total.pooled.severity._isf(levels[-1] / rate / 4) < _LARGEST:
            values, errors, _ = all_levels(total, levels[::-1] / total.factor, 1e-3, False)
            good = np.logical_and.accumulate((errors <= 1e-3 * values)[::-1])
            far, chances = np.append(far, values[::-1][good]), np.append(chances, levels[good])
        # Steps out here are smoothed over.
        doubts.append((float(points[-1]), 0.2 if law._discrete else 2e-3))
        drops = np.arange(1, 2 * (670 + math.log(chances[-1]))) / 2
        single = law._isf(np.minimum(chances[-1] / rate * np.exp(-np.append(0, drops)), 1.0))
        steady = (
            (far[-1] - far[-9]) / 4
            if far.size > 8
            else (points[-1] - points[np.argmax(survival < 55 * survival[-1])]) / 4
        )
        beyond = np.minimum(
            far[-1] + np.maximum(single[1:] - single[0], steady * drops), model._support()[1]
        )
        heavy = law._decay().index > 0
        doubts.append((float(far[-1]), 1e-3 if heavy else 0.5))
        far, chances = (
            np.append(far, beyond[beyond < _LARGEST]),
            np.append(chances, chances[-1] * np.exp(-drops)[beyond < _LARGEST]),
        )
    far = np.maximum.accumulate(far)

    def sf(x: Array) -> Array:
        tail = np.exp(np.interp(np.log(x), np.log(far), np.log(chances)))
        return np.where(
            x <= points[-1], np.interp(x, points, survival), tail if far.size > 1 else 0.0
        )

    return _Risk(
        sf,
        np.unique(np.append(points, far)),
        float(law._decay().index) if rate else 0.0,
        "fft",
        doubts,
    )


def _of_sample(years: Years) -> Callable[[Distortion], tuple[float, float]]:
    values, plain = move(years.values, host), years._on(host).model
    if values.min() < 0 or values.size < 10 * _GROUPS:
        raise ValueError(
            f"distortion_premium needs {10 * _GROUPS} years or more, none of them negative"
        )
    rate, law = plain._pooled()
    whole, groups = (
        np.sort(values),
        np.sort(values[: values.size // _GROUPS * _GROUPS].reshape(_GROUPS, -1)),
    )
    unseen = _of_severity(law)._replace(
        ramp=Ramp().layer(max(whole[-1] - np.median(whole), whole[-1] / 2), math.inf)
    )

    def premium(g: Distortion) -> tuple[float, float]:
        def of(ordered: Array) -> Array:
            return ordered @ -np.diff(g._distort(np.linspace(1, 0, ordered.shape[-1] + 1)))

        # The claims larger than any year yet seen are not in the sample, so they are in its error.
        beyond = unseen._replace(sf=lambda x: np.minimum(rate * law._sf(x), 1.0)).premium(g)[0]
        if beyond == math.inf:
            return math.inf, 0.0
        return float(of(whole)), float(
            special.stdtrit(_GROUPS - 1, 0.995) * of(groups).std(ddof=1) / _GROUPS**0.5 + beyond
        )

    return premium
