"""The numerical exercises of Verdonck's "Aggregate Loss Reserving" (Bologna, 2018-2019).

Numbers 9, 16, 21.3 and 22 are misprinted there, and have their corrected answers here. Numbers 12
and 19, and the fit in 21, are in test_fit.py.
"""

import math

import numpy as np
from scipy import stats

import tailsum as ts
from helpers import close

X = np.array([0.5, 3, 12, 40])


def test_1_dental_claims():
    count = ts.Poisson(2.4)
    close(count.pmf(6) / count.pmf(5), 0.4, 1e-13)
    close(count.pmf(4), 0.1254, 0, 5e-5)


def test_2_an_ab0_count():
    close(ts.ab_count(0.5, 0.5).pmf([0, 1, 2, 3]), [0.25, 0.25, 0.1875, 0.125], 1e-13)


def test_3_truncation_and_modification():
    count, k = ts.Poisson(2), [0, 1, 2, 3]
    close(count.pmf(k), [0.135335, 0.27067, 0.27067, 0.180447], 0, 1e-6)
    close(ts.ZeroTruncated(count).pmf(k), [0, 0.313035, 0.313035, 0.208690], 0, 1e-6)
    close(ts.ZeroModified(count, 0.6).pmf(k), [0.6, 0.125214, 0.125214, 0.083476], 0, 1e-6)


def test_4_colds():
    town = ts.Mixture([ts.Poisson(3), ts.Poisson(1), ts.Poisson(4)], [0.3, 0.6, 0.1])
    close(0.1 * ts.Poisson(4).pmf(3) / town.pmf(3), 0.16, 0, 5e-3)


def test_5_gamma():
    claim, index = ts.Gamma(2.5, 4), stats.gamma(3.5, scale=4).cdf(X)
    close(claim.mgf(0.1), (0.25 / 0.15) ** 2.5, 1e-13)
    close(claim.loss_size_index(X), index, 1e-13)
    close(claim.mean_excess(X), 10 * (1 - index) / claim.sf(X) - X, 1e-11)


def test_6_currency():
    dollars = ts.Scaled(ts.Lognormal(8, 2), 1.3)
    close(math.log(dollars.quantile(0.5)), 8.26, 0, 5e-3)
    close(dollars.cdf(X), ts.Lognormal(8 + math.log(1.3), 2).cdf(X), 1e-12)


def test_7_a_power_of_an_exponential():
    close(ts.Powered(ts.Exponential(3), 3).pdf(X), ts.Weibull(1 / 3, 27).pdf(X), 1e-13)


def test_8_an_exponentiated_uniform():
    close(ts.Exponentiated(ts.Uniform(0, 3)).pdf(X), [0, 1 / 9, 1 / 36, 0], 1e-13)


def test_9_two_poissons():
    count = ts.Mixture([ts.Poisson(1), ts.Poisson(7)], [0.5, 0.5])
    close(np.array([count.mean(), count.var(), count.sf(2)]), [4, 13, 0.52533], 0, 5e-6)


def test_10_mixtures_of_mixtures():
    laws = [ts.Exponential(scale) for scale in (1, 2, 3, 4)]
    nested = ts.Mixture(
        [ts.Mixture(laws[:2], [0.2, 0.8]), ts.Mixture(laws[2:], [0.5, 0.5])], [0.1, 0.9]
    )
    close(nested.sf(X), ts.Mixture(laws, [0.02, 0.08, 0.45, 0.45]).sf(X), 1e-13)


def test_11_a_continuous_mixture():
    claim = ts.ContinuousMixture(ts.Shifted(ts.Uniform(0, 10), 0), "amount", ts.Exponential(5))
    close(np.array([claim.mean(), claim.var()]), [10, 100 / 3], 1e-10)
    close(claim.pdf(X), (np.exp(-np.maximum(X - 10, 0) / 5) - np.exp(-X / 5)) / 10, 1e-6)
    close(claim.sf(12), (math.exp(-0.4) - math.exp(-2.4)) / 2, 1e-8)


def test_13_covers():
    loss = ts.Gamma(2, 1)
    close(ts.Layer(loss, deductible=1).cdf(X), loss.cdf(X + 1), 1e-14)
    close(ts.Layer(loss, limit=2).pmf([1, 2]), [0, loss.sf(2)], 1e-14)


def test_14_fixed_amounts():
    model = ts.Compound(ts.Binomial(5000, 0.002), ts.Fixed(400))
    close(
        np.array([model.mean(), model.var(), model.skewness()]), [4000, 1596800, 0.31527], 0, 1e-5
    )


def test_15_and_18_large_claims():
    claim = ts.Empirical([1, 2, 3, 4])
    assert ts.Compound(ts.Binomial(9, 0.5), claim).split(3).large.frequency == ts.Binomial(9, 0.125)
    large = ts.Compound(ts.NegativeBinomial(8, 3), claim).split(3).large
    assert (large.frequency, large.severity.mean()) == (ts.NegativeBinomial(2, 3), 4)


def test_16_two_portfolios():
    total = ts.Compound(ts.Poisson(3).scaled(12), ts.Exponential(500)) + ts.Compound(
        ts.Poisson(7).scaled(12), ts.Exponential(300)
    )
    for model in (total, total.merged()):
        close(np.array([model.mean(), model.var()]), [43_200, 33_120_000], 1e-13)
        close(model.mgf(1e-4), math.exp(120 * (0.3 / 0.95 + 0.7 / 0.97 - 1)), 1e-12)


def test_17_a_negative_binomial_total():
    model = ts.Compound(ts.NegativeBinomial(0.02 * 800 / 0.98, 800), ts.Exponential(400))
    close(np.array([model.mean(), model.var()]), [6530.612, 5277801], 1e-7)


def test_20_a_no_claims_bonus():
    three, six = (ts.Poisson(0.2).scaled(years).pmf(0) for years in (3, 6))
    close(
        1 / (1 - 0.1 * three - 0.1 * six), 1 / (1 - (math.exp(-0.6) + math.exp(-1.2)) / 10), 1e-14
    )


def test_21_storms():
    event = ts.Pareto(1.052676, 50)
    close(ts.Compound(ts.Poisson(0.75), ts.Layer(event, limit=2000)).mean(), 163.2227, 1e-6)
    close(event.sf(2000), 0.02058, 0, 1e-5)
    close(ts.Poisson(0.75).thinned(event.sf(2000)).sf(0), 0.015320, 0, 1e-6)


def test_22_normal_and_lognormal():
    # Only two moments of each matter. This count has mean 6.7 and standard deviation 2.3.
    ends = (2.3**2 - 0.21) / 20
    count = ts.Mixture(
        [ts.FixedCount(n) for n in (2, 6, 7, 11)],
        [ends / 2, 0.3 - ends / 2, 0.7 - ends / 2, ends / 2],
    )
    model = ts.Compound(count, ts.Normal(179_247, 52_141))
    close(np.array([model.mean(), model.var()]), [1_200_955, 1.88180e11], 3e-6)
    close(ts.approx.normal(model).sf(1.4 * model.mean()), 0.134, 0, 5e-4)
    close(ts.approx.lognormal(model).sf(1.4 * model.mean()), 0.128, 0, 5e-4)


def test_23_the_translated_gamma():
    law = ts.approx.translated_gamma(ts.Compound(ts.Poisson(100), ts.Exponential(1)))
    close(
        np.array([law.severity.shape, law.severity.scale, law.amount]),
        [3200 / 36, 1.5, 100 - 800 / 6],
        1e-13,
    )
