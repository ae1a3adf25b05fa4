"""One or more of every family, beside the same law in SciPy and its survival function in mpmath."""

from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
from scipy import stats

import tailsum as ts

mp.mp.dps = 60


class Case(NamedTuple):
    ours: Any
    scipy: Any
    sf: Any


def _upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def _upper_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


SEVERITIES = {
    "lognormal": Case(
        ts.Lognormal(1, 2), stats.lognorm(2, scale=np.e), lambda x: mp.ncdf((1 - mp.log(x)) / 2)
    ),
    "gamma": Case(ts.Gamma(2.5, 3), stats.gamma(2.5, scale=3), lambda x: _upper_gamma(2.5, x / 3)),
    "gamma-steep": Case(
        ts.Gamma(0.25, 3), stats.gamma(0.25, scale=3), lambda x: _upper_gamma(0.25, x / 3)
    ),
    "exponential": Case(ts.Exponential(3), stats.expon(scale=3), lambda x: mp.exp(-x / 3)),
    "weibull": Case(
        ts.Weibull(0.5, 3), stats.weibull_min(0.5, scale=3), lambda x: mp.exp(-mp.sqrt(x / 3))
    ),
    "pareto": Case(ts.Pareto(3.5, 2), stats.pareto(3.5, scale=2), lambda x: (x / 2) ** -3.5),
    "lomax": Case(ts.Lomax(1.5, 2), stats.lomax(1.5, scale=2), lambda x: (1 + x / 2) ** -1.5),
    "gpd": Case(ts.GPD(1, 2, 5), stats.genpareto(1, 5, 2), lambda x: 1 / (1 + (x - 5) / 2)),
    "gpd-bounded": Case(
        ts.GPD(-1 / 16, 2), stats.genpareto(-1 / 16, 0, 2), lambda x: max(1 - x / 32, 0) ** 16
    ),
    "burr": Case(
        ts.Burr(2, 2.5, 3), stats.burr12(2.5, 2, scale=3), lambda x: (1 + (x / 3) ** 2.5) ** -2
    ),
    "burr-wild": Case(
        ts.Burr(0.5, 1.5, 3),
        stats.burr12(1.5, 0.5, scale=3),
        lambda x: (1 + (x / 3) ** 1.5) ** -0.5,
    ),
    "levy": Case(ts.Levy(3), stats.levy(scale=3), lambda x: mp.erf(mp.sqrt(1.5 / x))),
    "mixture": Case(
        ts.Mixture([ts.Exponential(1), ts.Lomax(4, 20)], [0.75, 0.25]),
        None,
        lambda x: 0.75 * mp.exp(-x) + 0.25 * (1 + x / 20) ** -4,
    ),
    "spliced": Case(
        ts.Spliced(ts.Exponential(2), ts.Lomax(5, 8), 4, 0.25),
        None,
        lambda x: (
            1 - 0.75 * mp.expm1(-x / 2) / mp.expm1(-2) if x <= 4 else 0.25 * (12 / (8 + x)) ** 5
        ),
    ),
}


def _poisson_sf(rate):
    return lambda k: mp.gammainc(k + 1, 0, rate, regularized=True)


COUNTS = {
    "poisson": Case(ts.Poisson(7.5), stats.poisson(7.5), _poisson_sf(7.5)),
    "negative-binomial": Case(
        ts.NegativeBinomial(6, 2), stats.nbinom(2, 0.25), lambda k: _upper_beta(k + 1, 2, 0.75)
    ),
    "binomial": Case(
        ts.Binomial(400, 0.125),
        stats.binom(400, 0.125),
        lambda k: _upper_beta(k + 1, 400 - k, 0.125),
    ),
    "zero-truncated": Case(
        ts.ZeroTruncated(ts.Poisson(0.5)), None, lambda k: _poisson_sf(0.5)(k) / -mp.expm1(-0.5)
    ),
    "zero-modified": Case(
        ts.ZeroModified(ts.Poisson(2), 0.25),
        None,
        lambda k: 0.75 * _poisson_sf(2)(k) / -mp.expm1(-2),
    ),
}

_OBSERVED = np.random.default_rng(0).lognormal(size=500)
WITH_ATOMS = {
    "empirical": ts.Empirical(_OBSERVED),
    "weighted": ts.Empirical([5, 0, 2, 2, 9], [1, 2, 3, 0.5, 0]),
    "atom-in-mixture": ts.Mixture([ts.Empirical([0, 3]), ts.Gamma(2, 1)], [0.4, 0.6]),
    "observed-body": ts.Spliced(ts.Empirical(_OBSERVED), ts.GPD(0.25, 2, 4), 4, 0.08),
}

EVERY_SEVERITY = {name: case.ours for name, case in SEVERITIES.items()} | WITH_ATOMS
EVERY_COUNT = {name: case.ours for name, case in COUNTS.items()}
EVERYTHING = EVERY_SEVERITY | EVERY_COUNT
