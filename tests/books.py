"""Random models like real books, each with an oracle that shares nothing with the library."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import special, stats

import oracles
import tailsum as ts


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclasses.dataclass
class Claim:
    """A claim's survival function, which is smooth between its `edges` and 0 past the last."""

    law: object
    sf: Callable
    edges: np.ndarray
    values: np.ndarray | None = None

    @functools.cached_property
    def rule(self):
        nodes, weights = np.polynomial.legendre.leggauss(10)
        shares = np.append(np.linspace(0, 1, 60), 2.0 ** -np.arange(45))
        edges = np.unique(np.append(self.edges, self.edges.max() * shares))
        x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        return x.ravel(), (self.sf(x) * np.diff(edges)[:, None] * weights / 2).ravel()

    def moments(self):
        if self.values is not None:
            return self.values.mean(), np.mean(self.values**2)
        x, areas = self.rule
        return areas.sum(), 2 * x @ areas

    def changes(self, w):
        if self.values is not None:
            return special.expm1(w[:, None] * self.values).mean(axis=1)
        x, areas = self.rule
        return w * (np.exp(w[:, None] * x) @ areas)


def _ground_up(rng, unit, light):
    """A family and SciPy's twin of it. Only a policy limit makes the others light."""
    a, kind = rng.random(), rng.integers(4 if light else 6)
    if kind == 0:
        sigma = 0.15 + a * (0.7 if light else 1.8)
        return ts.Lognormal(np.log(unit), sigma), stats.lognorm(sigma, scale=unit)
    if kind == 1:
        return ts.Gamma(0.3 * 200**a, unit), stats.gamma(0.3 * 200**a, scale=unit)
    if kind == 2:
        return ts.Weibull(0.7 * 8**a, unit), stats.weibull_min(0.7 * 8**a, scale=unit)
    if kind == 3:
        return ts.Beta(0.5 + 3 * a, 6, unit), stats.beta(0.5 + 3 * a, 6, scale=unit)
    if kind == 4:
        return ts.Lomax(0.8 + 3 * a, unit), stats.lomax(0.8 + 3 * a, scale=unit)
    return ts.Burr(0.6 + 2 * a, 1.5, unit), stats.burr12(1.5, 0.6 + 2 * a, scale=unit)


def random_claim(rng, unit):
    kind = rng.choice(
        ["plain", "limit", "deductible", "profile", "observed"], p=[0.4, 0.25, 0.15, 0.1, 0.1]
    )
    law, twin = _ground_up(rng, unit, light=kind in ("plain", "observed"))
    marks = np.append(twin.ppf(10.0 ** -np.arange(1, 12)), twin.isf(np.geomspace(0.7, 1e-26, 50)))
    if kind == "plain":
        return Claim(law, twin.sf, marks)
    if kind == "observed":
        values = twin.rvs(rng.integers(200, 2000), random_state=rng)
        return Claim(ts.Empirical(values), None, values, values)
    deductible = twin.ppf(rng.uniform(0.05, 0.7)) if kind == "deductible" else 0.0
    chances = [between(rng, 1e-3, 0.2) for _ in range(4 if kind == "profile" else 1)]
    limits, weights = twin.isf(chances) - deductible, rng.dirichlet(np.ones(len(chances)))
    layers = [ts.Layer(law, deductible, limit) for limit in limits]

    def sf(x):
        return twin.sf(x + deductible) * ((x[..., None] < limits) @ weights)

    edges = np.append(np.clip(marks - deductible, 0, limits.max()), limits)
    return Claim(ts.Mixture(layers, weights) if kind == "profile" else layers[0], sf, edges)


def random_count(rng, rate):
    """A count, the log of its generating function at 1 + change, and its variance."""
    kind = rng.integers(4)
    if kind == 0:
        trials = round(rate / (share := between(rng, 0.002, 0.5))) + 1
        p = rate / trials
        return ts.Binomial(trials, p), lambda c: trials * oracles.log1p(p * c), rate * (1 - share)
    if kind == 1:  # from plainly overdispersed to nearly Poisson
        shape = between(rng, 100, 1e9)
        count = ts.NegativeBinomial(rate, shape)
        return count, lambda c: -shape * oracles.log1p(-rate / shape * c), rate + rate**2 / shape
    return ts.Poisson(rate), lambda c: rate * c, rate


class Book:
    """1,000 to 300,000 claims a year, in money from 1 to 1e9."""

    def __init__(self, rng, unit=None):
        self.rate, self.unit = between(rng, 1e3, 3e5), unit or between(rng, 1, 1e9)
        count, self.log_pgf, spread = random_count(rng, self.rate)
        self.claim = random_claim(rng, self.unit)
        self.model = ts.Compound(count, self.claim.law)
        first, second = self.claim.moments()
        self.mean = self.rate * first
        self.deviation = np.sqrt(self.rate * (second - first**2) + spread * first**2)

    @functools.cached_property
    def oracle(self):
        cap = self.claim.edges.max()
        return oracles.Bromwich(self.log_pgf, self.claim.changes, self.mean, self.deviation, cap)

    def plus(self, other):
        """The oracle of the sum of two independent books."""
        return oracles.Bromwich(
            lambda logs: logs,
            lambda w: sum(book.log_pgf(book.claim.changes(w)) for book in (self, other)),
            self.mean + other.mean,
            np.hypot(self.deviation, other.deviation),
            max(book.claim.edges.max() for book in (self, other)),
        )
