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


def _tweedie_sf(x):
    """A Poisson(8) number of exponentials with mean 1/2, summed over the rival Poisson count."""
    x, term, fewer, total = 2 * x, mp.exp(-2 * x), mp.exp(-8), 0
    above = 1 - fewer
    for k in range(1, 130):
        total += term * above
        term, fewer = term * x / k, fewer * 8 / k
        above -= fewer
    return total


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
    "log-gamma": Case(
        ts.LogGamma(2, 4.5), None, lambda x: _upper_gamma(2, 4.5 * mp.log(max(x, 1)))
    ),
    "frechet": Case(
        ts.Frechet(4.5, 3), stats.invweibull(4.5, scale=3), lambda x: -mp.expm1(-((x / 3) ** -4.5))
    ),
    "gev": Case(
        ts.GEV(0.125, 1, 8), stats.genextreme(-0.125, 8), lambda x: -mp.expm1(-((x / 8) ** -8))
    ),
    "inverse-gaussian": Case(
        ts.InverseGaussian(2, 3),
        stats.invgauss(2 / 3, scale=3),
        lambda x: (
            mp.ncdf(mp.sqrt(3 / x) * (1 - x / 2)) - mp.e**3 * mp.ncdf(-mp.sqrt(3 / x) * (1 + x / 2))
        ),
    ),
    "inverse-gamma": Case(
        ts.InverseGamma(4.5, 3),
        stats.invgamma(4.5, scale=3),
        lambda x: 1 - _upper_gamma(4.5, 3 / x),
    ),
    "log-logistic": Case(
        ts.LogLogistic(5, 3), stats.fisk(5, scale=3), lambda x: 1 / (1 + (x / 3) ** 5)
    ),
    "uniform": Case(ts.Uniform(2, 6), stats.uniform(2, 4), lambda x: (6 - x) / 4),
    "beta": Case(
        ts.Beta(2, 20, 4), stats.beta(2, 20, scale=4), lambda x: _upper_beta(20, 2, 1 - x / 4)
    ),
    "tweedie": Case(ts.Tweedie(4, 0.5, 1.5), None, _tweedie_sf),
    "scaled": Case(
        ts.Scaled(ts.Lomax(5, 1), 3), stats.lomax(5, scale=3), lambda x: (1 + x / 3) ** -5
    ),
    "shifted": Case(
        ts.Shifted(ts.Exponential(2), 3), stats.expon(3, 2), lambda x: mp.exp((3 - x) / 2)
    ),
    "powered": Case(
        ts.Powered(ts.Exponential(2), 2),
        stats.weibull_min(0.5, scale=4),
        lambda x: mp.exp(-mp.sqrt(x) / 2),
    ),
    "reciprocal": Case(
        ts.Powered(ts.Exponential(1), -0.2), stats.invweibull(5), lambda x: -mp.expm1(-(x**-5))
    ),
    "exponentiated": Case(
        ts.Exponentiated(ts.Normal(1, 0.5)),
        stats.lognorm(0.5, scale=np.e),
        lambda x: mp.ncdf(2 - 2 * mp.log(x)),
    ),
    "truncated": Case(
        ts.Truncated(ts.Normal(1, 2), lower=0),
        stats.truncnorm(-0.5, np.inf, 1, 2),
        lambda x: mp.ncdf((1 - x) / 2) / mp.ncdf(0.5),
    ),
    "per-payment": Case(
        ts.Layer(ts.Lomax(5, 1), 2, per="payment"),
        stats.lomax(5, scale=3),
        lambda x: (1 + x / 3) ** -5,
    ),
    "franchise": Case(
        ts.Layer(ts.Exponential(2), 3, franchise=True, per="payment"),
        stats.expon(3, 2),
        lambda x: mp.exp((3 - x) / 2),
    ),
    "continuous-mixture": Case(
        ts.ContinuousMixture(ts.Exponential(1), "scale", ts.InverseGamma(5, 3)),
        stats.lomax(5, scale=3),
        lambda x: (1 + x / 3) ** -5,
    ),
    "scipy": Case(
        ts.from_scipy(stats.lomax(2.5, scale=3)),
        stats.lomax(2.5, scale=3),
        lambda x: (1 + x / 3) ** -2.5,
    ),
    "nested": Case(
        ts.Scaled(ts.Truncated(ts.Shifted(ts.Powered(ts.Pareto(10, 1), 2), -1), lower=1), 0.5),
        stats.pareto(5, -0.5),
        lambda x: (x + 0.5) ** -5,
    ),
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


def _extended_sf(shape):
    def above(k):
        return mp.fsum(
            mp.gamma(j + shape) / mp.factorial(j) * 0.75**j for j in range(k + 1, k + 160)
        )

    return lambda k: above(k) / above(0)


def _mixed_sf(rate, mixing):
    theta = np.exp(np.arange(-5000, 6000) / 1000)
    return lambda k: stats.poisson.sf(k, rate * theta) @ (theta * mixing.pdf(theta)) / 1000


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
    "geometric": Case(ts.Geometric(3), stats.geom(0.25, -1), lambda k: mp.mpf(0.75) ** (k + 1)),
    "logarithmic": Case(ts.Logarithmic(0.75), stats.logser(0.75), _extended_sf(0)),
    "extended": Case(ts.ExtendedNegativeBinomial(0.75, -0.5), None, _extended_sf(-0.5)),
    "fixed-count": Case(ts.FixedCount(3), None, lambda k: float(k < 3)),
    "tabulated": Case(
        ts.TabulatedCount([0.25, 0, 0.75], 2), None, lambda k: 1 if k < 2 else 0.75 * (k < 4)
    ),
    "count-mixture": Case(
        ts.Mixture([ts.Poisson(1), ts.Poisson(30)], [0.75, 0.25]),
        None,
        lambda k: 0.75 * _poisson_sf(1)(k) + 0.25 * _poisson_sf(30)(k),
    ),
    "poisson-gamma": Case(
        ts.MixedPoisson(6, ts.Gamma(2, 0.5)),
        stats.nbinom(2, 0.25),
        lambda k: _upper_beta(k + 1, 2, 0.75),
    ),
    "poisson-inverse-gaussian": Case(
        ts.MixedPoisson(10, ts.InverseGaussian(1, 2)),
        None,
        _mixed_sf(10, stats.invgauss(0.5, scale=2)),
    ),
    "poisson-lognormal": Case(
        ts.MixedPoisson(10, ts.Lognormal(0, 0.3)), None, _mixed_sf(10, stats.lognorm(0.3))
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
    "fixed": ts.Fixed(2.5),
    "pert": ts.PERT(1, 2, 6),
    "mbbefd": ts.MBBEFD(3, 30, 4),
    "zero-inflated": ts.ZeroInflated(ts.Lognormal(0, 1), 0.3),
    "layer": ts.Layer(ts.Lomax(0.8, 2), 1, 6),
    "franchise-per-loss": ts.Layer(ts.Gamma(2, 1), 1, 4, franchise=True),
    "mapped-atoms": ts.Powered(ts.Scaled(ts.Layer(ts.Empirical(_OBSERVED), limit=3), 1.1), -0.5),
    "observed-body": ts.Spliced(ts.Empirical(_OBSERVED), ts.GPD(0.25, 2, 4), 4, 0.08),
}

EVERY_SEVERITY = {name: case.ours for name, case in SEVERITIES.items()} | WITH_ATOMS
EVERY_COUNT = {name: case.ours for name, case in COUNTS.items()}
EVERYTHING = EVERY_SEVERITY | EVERY_COUNT
