"""Logarithms of tails, densities and masses, where the plain ones underflow or cancel."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERYTHING
from helpers import close, slow_except

mp.mp.dps = 60
M = mp.mpf


def upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def lower_gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def lower_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def inverse_gaussian(mu, shape, sign):
    def tail(x):
        unit = mp.sqrt(shape / x)
        mirrored = mp.exp(2 * M(shape) / mu) * mp.ncdf(-unit * (x / mu + 1))
        return mp.ncdf(sign * unit * (x / mu - 1)) + sign * mirrored

    return tail


def poisson(k, rate):
    return mp.exp(k * mp.log(rate) - rate - mp.loggamma(k + 1))


def tweedie(rate, tail, terms):
    return lambda x: mp.fsum(poisson(n, M(rate)) * tail(n, x) for n in range(1, terms))


def sichel(k, rate, shape):
    """The Poisson-inverse Gaussian mass, for a mixing mean of 1."""
    a, order = 2 * M(rate) + shape, k - M(0.5)
    front = mp.sqrt(2 * shape / mp.pi) * mp.exp(shape) * M(rate) ** k / mp.factorial(k)
    return front * (shape / a) ** (order / 2) * mp.besselk(order, mp.sqrt(a * shape))


def sichel_above(k):
    """Its tail at rate 1 and shape 20, where each mass is under a tenth of the last."""
    return mp.fsum(sichel(j, 1, 20) for j in range(int(k) + 1, int(k) + 16))


MIXED = ts.ContinuousMixture(ts.Exponential(1), "scale", ts.InverseGamma(50, 3))
SPLICED = ts.Spliced(ts.Gamma(200, 1), ts.Exponential(2), 200, 0.25)
# A law, an amount, and the tail there.
UPPER = {
    "normal": (ts.Normal(1, 2), 201, lambda x: mp.ncdf((1 - x) / 2)),
    "lognormal": (ts.Lognormal(1, 0.5), 3e13, lambda x: mp.ncdf(2 - 2 * mp.log(x))),
    "gamma": (ts.Gamma(2, 1), 1e6, lambda x: (1 + x) * mp.exp(-x)),
    "gamma-steep": (ts.Gamma(0.01, 1), 720, lambda x: upper_gamma(0.01, x)),
    "gamma-narrow": (ts.Gamma(1e6, 1), 1.036e6, lambda x: upper_gamma(10**6, x)),
    "weibull": (ts.Weibull(2, 3), 3000, lambda x: mp.exp(-((x / 3) ** 2))),
    "pareto": (ts.Pareto(50, 2), 1e20, lambda x: (x / 2) ** -50),
    "burr": (ts.Burr(2, 40, 3), 1e12, lambda x: (1 + (x / 3) ** 40) ** -2),
    "frechet": (ts.Frechet(40, 3), 1e12, lambda x: -mp.expm1(-((x / 3) ** -40))),
    "gumbel": (ts.GEV(0, 2, 1), 3001, lambda x: -mp.expm1(-mp.exp((1 - x) / 2))),
    "inverse-gamma": (ts.InverseGamma(300, 2), 5, lambda x: lower_gamma(300, 2 / x)),
    "log-gamma": (ts.LogGamma(2, 90), 1e9, lambda x: upper_gamma(2, 90 * mp.log(x))),
    "inverse-gaussian": (ts.InverseGaussian(2, 3), 3000, inverse_gaussian(2, 3, -1)),
    "inverse-gaussian-wide": (ts.InverseGaussian(2, 1e-6), 1e12, inverse_gaussian(2, 1e-6, -1)),
    "beta": (ts.Beta(20.5, 3000, 4), 2, lambda x: lower_beta(3000, 20.5, 1 - x / 4)),
    "tweedie": (ts.Tweedie(4, 0.5, 1.5), 900, tweedie(8, lambda n, x: upper_gamma(n, 2 * x), 250)),
    "scipy": (ts.from_scipy(stats.gamma(2)), 1e4, lambda x: (1 + x) * mp.exp(-x)),
    "truncated": (
        ts.Truncated(ts.Normal(0, 1), 1, 60),
        59.5,
        lambda x: (mp.ncdf(-x) - mp.ncdf(-60)) / mp.ncdf(-1),
    ),
    "zero-inflated": (ts.ZeroInflated(ts.Exponential(1), 0.25), 900, lambda x: 0.75 * mp.exp(-x)),
    "mixture": (
        ts.Mixture([ts.Exponential(1), ts.Gamma(2, 1), ts.Uniform(0, 1)], [0.5, 0.25, 0.25]),
        900,
        lambda x: (3 + x) * mp.exp(-x) / 4,
    ),
    "spliced": (SPLICED, 5000, lambda x: mp.exp(100 - x / 2) / 4),
    "layer": (ts.Layer(ts.Exponential(1), 5, 2000), 1000, lambda x: mp.exp(-5 - x)),
    "powered": (ts.Powered(ts.Gamma(300, 1), -2), 4, lambda x: lower_gamma(300, x**-0.5)),
    "continuous-mixture": (MIXED, 1e12, lambda x: (1 + x / 3) ** -50),
    "poisson": (ts.Poisson(3), 500, lambda k: lower_gamma(k + 1, 3)),
    "negative-binomial": (ts.NegativeBinomial(6, 2), 9000, lambda k: lower_beta(k + 1, 2, 0.75)),
    "binomial": (ts.Binomial(4000, 0.125), 2000, lambda k: lower_beta(k + 1, 4000 - k, 0.125)),
    "logarithmic": (
        ts.Logarithmic(0.75),
        5000,
        lambda k: mp.fsum(M(0.75) ** (k + j) / (k + j) for j in range(1, 200)) / mp.log(4),
    ),
    "zero-modified": (
        ts.ZeroModified(ts.Poisson(2), 0.25),
        400,
        lambda k: 0.75 * lower_gamma(k + 1, 2) / -mp.expm1(-2),
    ),
    "count-mixture": (
        ts.Mixture([ts.Poisson(1), ts.Poisson(3)], [0.75, 0.25]),
        400,
        lambda k: 0.75 * lower_gamma(k + 1, 1) + 0.25 * lower_gamma(k + 1, 3),
    ),
    "mixed-poisson": (ts.MixedPoisson(1, ts.InverseGaussian(1, 20)), 400, sichel_above),
}
LOWER = {
    "lognormal": (ts.Lognormal(1, 0.5), 1e-13, lambda x: mp.ncdf(2 * mp.log(x) - 2)),
    "gamma": (ts.Gamma(300, 2), 5, lambda x: lower_gamma(300, x / 2)),
    "gamma-narrow": (ts.Gamma(1e4, 1), 6800, lambda x: lower_gamma(10**4, x)),
    "weibull": (ts.Weibull(100, 3), 1e-5, lambda x: -mp.expm1(-((x / 3) ** 100))),
    "burr": (ts.Burr(2, 40, 3), 1e-12, lambda x: -mp.expm1(-2 * mp.log1p((x / 3) ** 40))),
    "frechet": (ts.Frechet(2, 3), 0.01, lambda x: mp.exp(-((x / 3) ** -2))),
    "gev": (ts.GEV(0.125, 1, 8), 2, lambda x: mp.exp(-((x / 8) ** -8))),
    "levy": (ts.Levy(3), 1e-4, lambda x: mp.erfc(mp.sqrt(1.5 / x))),
    "inverse-gaussian": (ts.InverseGaussian(2, 3), 1e-3, inverse_gaussian(2, 3, 1)),
    "beta": (ts.Beta(3000, 4000), 0.2, lambda x: lower_beta(3000, 4000, x)),
    "tweedie": (
        ts.Tweedie(1000, 1000**-0.5, 1.5),
        5,
        lambda x: mp.exp(-2000) + tweedie(2000, lambda n, x: lower_gamma(n, 2 * x), 300)(x),
    ),
    "scipy": (ts.from_scipy(stats.gamma(300)), 2, lambda x: lower_gamma(300, x)),
    "spliced": (SPLICED, 0.5, lambda x: 0.75 * lower_gamma(200, x) / lower_gamma(200, 200)),
    "poisson": (ts.Poisson(5000), 100, lambda k: upper_gamma(k + 1, 5000)),
    "binomial": (ts.Binomial(40000, 0.125), 20, lambda k: lower_beta(40000 - k, k + 1, 0.875)),
    "nearly-poisson": (ts.NegativeBinomial(1e4, 1e22), 3, lambda k: upper_gamma(k + 1, 10**4)),
    "zero-truncated": (ts.ZeroTruncated(ts.Poisson(900)), 1, lambda k: 900 * mp.exp(-900)),
    "mixed-poisson": (
        ts.MixedPoisson(1e4, ts.InverseGaussian(1, 200)),
        2,
        lambda k: mp.fsum(sichel(j, 1e4, 200) for j in range(3)),
    ),
}
FAR = {f"{name}-sf": ("logsf", *case) for name, case in UPPER.items()}
FAR |= {f"{name}-cdf": ("logcdf", *case) for name, case in LOWER.items()}


@pytest.mark.parametrize("name", FAR)
@pytest.mark.slow_with("jax", "cupy")
def test_a_tail_that_underflows(name, backend):
    method, law, x, tail = FAR[name]
    expected = float(mp.log(tail(M(x))))
    assert expected < -600
    close(getattr(law, method)(backend.asarray(float(x))), expected, 1e-12)


@pytest.mark.parametrize("name", EVERYTHING)
def test_logs_of_tails_keep_their_digits_near_zero(name):
    law = EVERYTHING[name]
    x = np.concatenate(
        [[-1, 0], law.quantile([1e-20, 0.003, 0.4]), law.isf([0.1, 1e-20]), [np.inf]]
    )
    cdf, sf = law.cdf(x), law.sf(x)
    with np.errstate(divide="ignore", invalid="ignore"):
        close(law.logsf(x), np.where(sf < 0.5, np.log(sf), np.log1p(-cdf)), 1e-9, 1e-300)
        close(law.logcdf(x), np.where(cdf < 0.5, np.log(cdf), np.log1p(-sf)), 1e-9, 1e-300)


@pytest.mark.parametrize(
    "name", slow_except([n for n in FAR if "scipy" not in n], "gamma-sf", "lognormal-sf")
)
def test_gradients_match_differences(name):
    method, law, x, _ = FAR[name]
    leaves, tree = jax.tree.flatten(law)
    leaves = [np.asarray(leaf, float) for leaf in leaves]
    x = np.array([0, x, float(law.quantile(0.4)), float(law.quantile(0.999))])
    x = x if method == "logsf" else x[1:]

    def total(size):
        moved = [leaf * size ** (2 * i + 1) for i, leaf in enumerate(leaves)]
        return getattr(jax.tree.unflatten(tree, moved), method)(x).sum()

    expected = (total(1 + 1e-7) - total(1 - 1e-7)) / 2e-7
    close(jax.jit(jax.grad(total))(1.0), expected, 1e-5)


def test_a_long_array_with_few_amounts_near_zero(backend):
    x = np.append(np.linspace(0, 900, 1499), -12).reshape(3, 500)
    close(ts.Normal(0, 1).logsf(backend.asarray(x)), stats.norm.logsf(x), 1e-12)


def test_batches_of_parameters():
    found = ts.Gamma([1, 2], 1).logsf([[1e-30], [1], [1e4]])
    close(found, [[-1e-30, -5e-61], [-1, np.log(2) - 1], [-1e4, np.log(10001) - 1e4]], 1e-13)


def log_choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


@pytest.mark.parametrize("size", [40, 1e4, 1e7, 1e10])
@pytest.mark.parametrize("score", [-3, 0.5])
def test_densities_and_masses_at_large_parameters(size, score):
    n, k = M(size), float(round(size + score * size**0.5))
    gamma = (n - 1) * mp.log(k) - k - mp.loggamma(n)
    close(ts.Gamma(size, 1).logpdf(k), float(gamma), 1e-13)
    close(ts.InverseGamma(size, k).logpdf(1), float(gamma + mp.log(k)), 1e-13)
    close(ts.Poisson(size).logpmf(k), float(mp.log(poisson(k, n))), 1e-13)
    binomial = log_choose(4 * n, M(k)) + k * mp.log(0.25) + (4 * n - k) * mp.log(0.75)
    close(ts.Binomial(4 * size, 0.25).logpmf(k), float(binomial), 1e-13)
    beta = binomial + mp.log(4 * n + 1)
    close(ts.Beta(k + 1, 4 * size - k + 1).logpdf(0.25), float(beta), 1e-13)
    for shape in map(M, (0.5, 1e5, 1e15)):
        mass = log_choose(k + shape - 1, M(k)) - k * mp.log1p(shape / n)
        mass -= shape * mp.log1p(n / shape)
        close(ts.NegativeBinomial(size, float(shape)).logpmf(k), float(mass), 1e-11)
