"""Families and combinators at extreme parameters and in any unit of money, against mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest

import tailsum as ts
from helpers import close

M = mp.mpf


def shape_of(raw):
    """Mean, variance, skewness and kurtosis from raw moments, with digits to spare."""
    a, b, c, d = map(raw, (1, 2, 3, 4))
    var = b - a * a
    fourth = d - 4 * a * c + 6 * a * a * b - 3 * a**4
    return np.array([a, var, (c - 3 * a * b + 2 * a**3) / var**1.5, fourth / var**2 - 3], float)


def gamma_part(a, k, low, high):
    return mp.gammainc(a + k, low, high) / mp.gamma(a)


def lognormal_part(sigma, k, low, high):
    low, high = (mp.log(x) / sigma - k * sigma for x in (low, high))
    return mp.exp((k * sigma) ** 2 / 2) * (mp.ncdf(high) - mp.ncdf(low))


def shifted(raw, amount):
    return lambda k: mp.fsum(math.comb(k, j) * raw(j) * amount ** (k - j) for j in range(k + 1))


def layer(n, u):
    at, width = M(u) / u, M(u / n) / u

    def raw(k):
        partly = shifted(lambda j: lognormal_part(1, j, at, at + width), -at)(k)
        return partly + width**k * lognormal_part(1, 0, at + width, mp.inf)

    return ts.Layer(ts.Lognormal(math.log(u), 1), u, u / n), raw


def spliced(n, u):
    def raw(k):
        body = lognormal_part(1 / M(n), k, 0, 1) * 2
        return 0.75 * body + 0.25 * n / (M(n) - k)

    return ts.Scaled(ts.Spliced(ts.Lognormal(0, 1 / n), ts.Pareto(n, 1), 1, 0.25), u), raw


def truncated(n, u):
    high = M(u + u / n) / u
    law = ts.Truncated(ts.Gamma(2.5, u), u, u + u / n)
    return law, lambda k: gamma_part(2.5, k, 1, high) / gamma_part(2.5, 0, 1, high)


def inverse_gaussian(n, k):
    return mp.besselk(k - 0.5, n) / mp.besselk(0.5, n)


# From a size n, at which the spread is about 1/n of the mean, and a unit u: a law, and its raw
# moments in that unit.
NARROW = {
    "lognormal": lambda n, u: (
        ts.Lognormal(math.log(u), 1 / n),
        lambda k: mp.exp((k / M(n)) ** 2 / 2),
    ),
    "gamma": lambda n, u: (ts.Gamma(n * n, u), lambda k: mp.rf(n * n, k)),
    "weibull": lambda n, u: (ts.Weibull(n, u), lambda k: mp.gamma(1 + k / M(n))),
    "frechet": lambda n, u: (ts.Frechet(n, u), lambda k: mp.gamma(1 - k / M(n))),
    "burr": lambda n, u: (
        ts.Burr(0.9, n, u),
        lambda k: 0.9 * mp.beta(1 + k / M(n), 0.9 - k / M(n)),
    ),
    "burr-like-weibull": lambda n, u: (
        ts.Burr(n * n, 3, u),
        lambda k: n * n * mp.beta(1 + k / M(3), n * n - k / M(3)),
    ),
    "log-logistic": lambda n, u: (ts.LogLogistic(n, u), lambda k: 1 / mp.sincpi(k / M(n))),
    "inverse-gamma": lambda n, u: (ts.InverseGamma(n * n, u), lambda k: mp.rf(n * n, -k)),
    "inverse-gaussian": lambda n, u: (
        ts.InverseGaussian(u, u * n * n),
        lambda k: inverse_gaussian(n * n, k),
    ),
    "log-gamma": lambda n, u: (ts.Scaled(ts.LogGamma(7, n), u), lambda k: (1 - k / M(n)) ** -7),
    "beta": lambda n, u: (
        ts.Beta(n * n, 3 * n, u),
        lambda k: mp.rf(n * n, k) / mp.rf(M(n * n) + 3 * n, k),
    ),
    "pareto": lambda n, u: (ts.Pareto(n, u), lambda k: n / (M(n) - k)),
    "gev": lambda n, u: (
        ts.GEV(-0.25, u, u * n),
        shifted(lambda k: (-4) ** k * mp.gamma(1 + k / 4), M(n) + 4),
    ),
    "shifted": lambda n, u: (
        ts.Shifted(ts.Gamma(2, u), n * u),
        shifted(lambda k: mp.rf(2, k), M(n)),
    ),
    "powered": lambda n, u: (
        ts.Scaled(ts.Powered(ts.Gamma(3, 1), -1 / n), u),
        lambda k: mp.rf(3, -k / M(n)),
    ),
    "exponentiated": lambda n, u: (
        ts.Scaled(ts.Exponentiated(ts.Gamma(3, 1 / n)), u),
        lambda k: (1 - k / M(n)) ** -3,
    ),
    "mixture": lambda n, u: (
        ts.Mixture([ts.Weibull(n, u), ts.Pareto(n, u)], [0.25, 0.75]),
        lambda k: 0.25 * mp.gamma(1 + k / M(n)) + 0.75 * M(n) / (M(n) - k),
    ),
    "continuous-mixture": lambda n, u: (
        ts.ContinuousMixture(ts.Weibull(n, 1), "scale", ts.Lognormal(math.log(u), 1 / n)),
        lambda k: mp.gamma(1 + k / M(n)) * mp.exp((k / M(n)) ** 2 / 2),
    ),
    "layer": layer,
    "spliced": spliced,
    "truncated": truncated,
}


def drawn(name, count):
    """Sizes from 5 to 100,000, and units from 1e-9 to 1e12."""
    generator = np.random.default_rng(list(name.encode()))
    for n in np.geomspace(5, 1e5, count):
        yield float(n), float(10 ** generator.uniform(-9, 12))


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(80):
        yield


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize("count", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_moments_of_narrow_laws(name, count):
    for n, unit in drawn(name, count):
        law, raw = NARROW[name](n, unit)
        expected = shape_of(raw)
        close(law.mean() / unit, expected[0], 1e-12)
        close(law.var() / unit**2, expected[1], 1e-9)
        close(np.array([law.skewness(), law.kurtosis()]), expected[2:], 1e-8, 1e-9)


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize("count", [3, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow_with("continuous")
def test_routes_agree(name, count):
    for n, unit in drawn(name, count):
        law, s = NARROW[name](n, unit)[0], np.array([1 - 1e-6, 0.8, 0.3, 1e-3, 1e-12])
        x = law.isf(s)
        # The last bits of an amount can decide its tail, so each route is held between neighbors.
        before, after = x - 1e-13 * np.abs(x) - 1e-300, x + 1e-13 * np.abs(x)
        for low, value, high in (
            (law.sf(after), s, law.sf(before)),
            (law.sf(after), np.exp(law.logsf(x)), law.sf(before)),
            (law.cdf(before), np.exp(law.logcdf(x)), law.cdf(after)),
        ):
            assert np.all((low <= value * (1 + 1e-8)) & (value <= high * (1 + 1e-8))), law
        close(law.limited_mean(x) + law.stop_loss(x), np.full(5, law.mean()), 1e-11)
        # The stop-loss falls by the integral of the survival function.
        edges = np.linspace(x[1], x[2], 2001)
        area = np.diff(edges) @ law.sf((edges[1:] + edges[:-1]) / 2)
        close(law.stop_loss(x[1]) - law.stop_loss(x[2]), area, 1e-6)


@pytest.mark.parametrize(
    ("law", "raw"),
    [
        (ts.Beta(99900, 100), lambda k: mp.rf(99900, k) / mp.rf(100000, k)),
        (ts.Weibull(0.05, 1e9), lambda k: M(1e9) ** k * mp.gamma(1 + k / M(0.05))),
        (ts.Lognormal(25, 9), lambda k: mp.exp(25 * k + M(9 * k) ** 2 / 2)),
        (ts.Exponentiated(ts.Normal(12, 3)), lambda k: mp.exp(12 * k + M(3 * k) ** 2 / 2)),
        (ts.LogGamma(1e-6, 4.5), lambda k: (1 - k / M(4.5)) ** -M(1e-6)),
        (ts.Burr(0.01, 1000, 1), lambda k: 0.01 * mp.beta(1 + k / M(1000), 0.01 - k / M(1000))),
        (ts.Powered(ts.Lognormal(0, 2), 2), lambda k: mp.exp(M(4 * k) ** 2 / 2)),
        (ts.Truncated(ts.LogGamma(3, 4.05), 1), lambda k: (1 - k / M(4.05)) ** -3),
        (ts.Frechet(4.001, 1), lambda k: mp.gamma(1 - k / M(4.001))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_moments_of_lopsided_laws(law, raw):
    close(np.array([law.mean(), law.var(), law.skewness(), law.kurtosis()]), shape_of(raw), 1e-10)


@pytest.mark.parametrize("p", [1e-12, 1e-6, 0.005, 0.03, 0.3])
def test_moments_of_counts_that_are_nearly_always_one(p):
    def mass_of_negative_binomial(shape):
        return lambda k: mp.rf(shape + M(1), k - 1) * M(p) ** k / mp.factorial(k)

    def poisson(k):
        return M(p) ** k / mp.factorial(k)

    for law, mass, zero in (
        (ts.Logarithmic(p), mass_of_negative_binomial(0), 0),
        (ts.ExtendedNegativeBinomial(p, -0.9), mass_of_negative_binomial(-0.9), 0),
        (
            ts.ZeroTruncated(ts.NegativeBinomial(1e-9 * p / (1 - p), 1e-9)),
            mass_of_negative_binomial(1e-9),
            0,
        ),
        (ts.ZeroTruncated(ts.Poisson(p)), poisson, 0),
        (ts.ZeroModified(ts.Poisson(p), 1e-9), poisson, 1e-9),
    ):
        masses = {k: mass(k) for k in range(1, 60)}
        factor = (1 - M(zero)) / mp.fsum(masses.values())
        raw = [factor * mp.fsum(m * k**j for k, m in masses.items()) for j in range(5)]
        found = [law.mean(), law.var(), law.skewness(), law.kurtosis()]
        close(np.array(found), shape_of(raw.__getitem__), 1e-10)


@pytest.mark.slow
def test_quadrature_across_many_modes():
    close(ts.Layer(ts.Tweedie(4, 1, 1.04), limit=1e3).var(), 4**1.04, 1e-10)


def test_a_moment_that_the_far_tail_decides_comes_with_a_warning():
    for ask in ts.Powered(ts.Lognormal(0, 2.6), 2).kurtosis, ts.Layer(ts.LogGamma(3, 2.05), 1).var:
        with pytest.warns(ts.AccuracyWarning, match="has not settled"):
            ask()
