"""Ranges that are very narrow, or so far out that their chance underflows."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import close

mp.mp.dps = 60
M = mp.mpf


def normal(x):
    return -x * x / 2


def lognormal(x):
    return normal(2 * mp.log(x) - 2) - mp.log(x)


# A law, its range, its log-density up to a constant, and where nearly all that is kept lies.
RANGES = {
    "normal": (ts.Normal(0, 1), 100, 115, normal, (100, 101)),
    "normal-below": (ts.Normal(0, 1), None, -50, normal, (-52, -50)),
    "exponential": (ts.Exponential(1), 800, None, lambda x: -x, (800, 880)),
    "gamma": (ts.Gamma(2.5, 1e6), 3e9, None, lambda x: 1.5 * mp.log(x) - x / 10**6, (3e9, 3.08e9)),
    "gamma-below": (ts.Gamma(400, 1), None, 2, lambda x: 399 * mp.log(x) - x, (1.6, 2)),
    "lognormal": (ts.Lognormal(1, 0.5), 1e13, None, lognormal, (1e13, 2e13)),
    "weibull": (ts.Weibull(2, 3), 100, None, lambda x: mp.log(x) - x * x / 9, (100, 104)),
    "scipy": (stats.norm(), 100, 115, normal, (100, 101)),
    "thin": (ts.Lognormal(1, 0.5), 3, 3.0001, lognormal, (3, 3.0001)),
    "thin-at-zero": (ts.Normal(0, 1), 0, 1e-20, normal, (0, 1e-20)),
    "thin-at-start": (ts.Lomax(2, 1), None, 1e-12, lambda x: -3 * mp.log1p(x), (0, 1e-12)),
    "thin-and-far": (ts.Normal(0, 1), 60, 60.001, normal, (60, 60.001)),
}


@pytest.mark.parametrize("name", RANGES)
def test_every_method_against_quadrature(name):
    severity, lower, upper, log_density, (low, high) = RANGES[name]
    law, top = ts.Truncated(severity, lower, upper), max(map(log_density, map(M, (low, high))))
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def rule(a, b):
        for start, end in itertools.pairwise(mp.linspace(M(a), M(b), 13)):
            for node, weight in zip(nodes, weights, strict=True):
                y = start + (end - start) * (M(node) + 1) / 2
                yield y, weight * (end - start) / 2 * mp.exp(log_density(y) - top)

    x = float(law.quantile(0.7))
    below, above = list(rule(low, x)), list(rule(x, high))
    total = mp.fsum(weight for _, weight in below + above)

    def expect(function, points=below + above):
        return mp.fsum(weight * function(y) for y, weight in points) / total

    mean, sf = expect(lambda y: y), expect(lambda y: 1, above)
    var, third, fourth = (expect(lambda y, k=k: (y - mean) ** k) for k in (2, 3, 4))
    excess, density = expect(lambda y: y - x, above), mp.exp(log_density(M(x)) - top) / total
    close(float(sf), 0.3, 1e-9)
    found = [law.sf(x), law.cdf(x), law.logsf(x), law.pdf(x), law.stop_loss(x), law.var()]
    close(np.array(found), np.array([sf, 1 - sf, mp.log(sf), density, excess, var], float), 1e-10)
    close(law.mean(), float(mean), 1e-14)
    close(law.limited_mean(x), float(mean - excess), 1e-12)
    close(law.moment(2), float(var + mean**2), 1e-12)
    close(law.skewness(), float(third / var**1.5), 1e-9, 1e-11)
    close(law.kurtosis(), float(fourth / var**2 - 3), 1e-9)
    assert stats.kstest(law.sample(500, seed=1), law.cdf).pvalue > 1e-4


@pytest.mark.slow_with("jax", "cupy")
def test_a_far_range_on_every_backend(backend):
    law = ts.Truncated(ts.Exponential(backend.asarray(2.0)), lower=1600)
    close(law.sf(1606.0), np.exp(-3), 1e-12)
    close(law.logsf(9600.0), -4000, 1e-14)
    close(law.isf(np.exp([-1, -600])), [1602, 2800], 1e-14)
    close(law.tvar(0.5), 1602 + 2 * np.log(2), 1e-14)


@pytest.mark.parametrize(
    "claim",
    [
        ts.Layer(ts.Exponential(1), 900, per="payment"),
        ts.Shifted(ts.Truncated(ts.Exponential(1), lower=900), -900),
        ts.Shifted(
            ts.Spliced(ts.Uniform(900, 901), ts.Exponential(1), 900 + 1e-12, 1 - 1e-13), -900
        ),
    ],
    ids=["layer", "shifted", "spliced"],
)
def test_far_claims_in_the_engines(claim):
    # A geometric sum of unit exponentials is 0 with chance 1/5, and else exponential with mean 5.
    model = ts.Compound(ts.Geometric(4), claim)
    close(ts.quantile(model, 0.99).value, 5 * np.log(80), 1e-6)
    plain = ts.simulate(ts.Compound(ts.Geometric(4), ts.Exponential(1)), 200, seed=1)
    close(ts.simulate(model, 200, seed=1).values, plain.values, 1e-6, 1e-6)


def test_an_atom_whose_chance_underflows():
    law = ts.Truncated(ts.Layer(ts.Exponential(1), limit=902), lower=900)
    close(law.pmf(902), np.exp(-2), 1e-11)
    close(law.mean(), 901 - np.exp(-2), 1e-14)
    close(law.quantile([0.5, 0.9]), [900 + np.log(2), 902], 1e-14)
    assert law.extreme_value_index() == -np.inf


def test_a_far_heavy_tail_keeps_its_moments():
    law = ts.Truncated(ts.Pareto(2.05, 1e-30), lower=1e30)
    close(np.array([law.mean(), law.moment(2)]), [2.05 / 1.05 * 1e30, 41e60], 1e-10)
    assert law.skewness() == np.inf


def test_a_range_with_no_chance_is_refused():
    gap = ts.Mixture([ts.Uniform(0, 1), ts.Uniform(2, 3)], [0.5, 0.5])
    for law, lower, upper in (gap, 1.2, 1.8), (gap, 4, None), (ts.Normal(0, 1), 101, 100):
        with pytest.raises(ValueError, match="chance between lower and upper"):
            ts.Truncated(law, lower, upper)


def test_the_mean_excess_where_the_tail_underflows():
    x = np.array([1, 1e4])
    close(ts.Gamma(2, 1).mean_excess(x), (2 + x) / (1 + x), 1e-11)


def test_under_jit_a_far_range_is_right_or_nan():
    def answers(scale):
        law = ts.Truncated(ts.Exponential(scale), lower=800)
        return law.sf(803.0), law.logpdf(803.0), law.quantile(0.5), law.mean()

    close(np.array(jax.jit(answers)(1.0)), [np.exp(-3), -3, np.nan, np.nan], 1e-12)


@pytest.mark.slow
def test_gradients_of_a_far_mean():
    def mean(scale, lower):
        return ts.Truncated(ts.Exponential(scale), lower=lower).mean()

    close(np.array(jax.grad(mean, (0, 1))(1.0, 800.0)), [1, 1], 1e-8)
