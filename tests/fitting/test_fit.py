import contextlib
import math
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import tailsum as ts
from catalog import SEVERITIES
from helpers import ROOT, close

IN_SCIPY = {
    ts.Lognormal: stats.lognorm,
    ts.Gamma: stats.gamma,
    ts.Weibull: stats.weibull_min,
    ts.InverseGaussian: stats.invgauss,
    ts.Pareto: stats.pareto,
    ts.Lomax: stats.lomax,
    ts.GPD: stats.genpareto,
    ts.Burr: stats.burr12,
    ts.LogLogistic: stats.fisk,
    ts.InverseGamma: stats.invgamma,
    ts.Frechet: stats.invweibull,
}
PARAMETRIC = [
    *("lognormal", "gamma", "exponential", "weibull", "pareto", "lomax", "burr", "levy", "gev"),
    *(
        "log-gamma",
        "frechet",
        "inverse-gaussian",
        "inverse-gamma",
        "log-logistic",
        "uniform",
        "beta",
    ),
]
WATER = (
    [13153, 14186, 14207, 13461, 21261, 19934, 15796, 15157, 17483, 19185],
    [240755, 255571, 269739, 281708, 306888, 320265, 323481, 334753, 340265, 344757],
)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def recovers(fit, truth, stderr=None):
    for name, value in truth.items():
        assert abs(fit.params[name] - value) <= 4 * (stderr or fit.stderr)[name] + 1e-12, (
            fit,
            name,
        )


@pytest.mark.parametrize(
    ("file", "column"), [("danish", "loss"), ("secura", "size"), ("lossalae", "alae")]
)
def test_no_likelihood_is_below_scipys(danish_file, file, column):
    x = ts.read_claims(danish_file.with_name(f"{file}.csv"), column).amounts
    for ours, theirs in IN_SCIPY.items():
        with quietly():
            fit, best = ts.fit(ours, x), theirs.logpdf(x, *theirs.fit(x, floc=0)).sum()
        assert fit.loglik >= best - 1e-5, fit
        close(fit.loglik, fit.distribution.logpdf(x).sum(), 1e-12)


@pytest.mark.parametrize("name", PARAMETRIC)
@pytest.mark.slow_with("gev", "beta")
def test_every_family_is_recovered_by_every_method(name):
    law = SEVERITIES[name].ours
    x = law.sample(1500, seed=3)
    fixed = {"scale": 4} if name == "beta" else {}
    fit = ts.fit(type(law), x, fixed=fixed)
    recovers(fit, {key: getattr(law, key) for key in fit.params})
    near = ts.fit(type(law), x, method="distance", fixed=fixed).distribution
    assert (
        stats.cramervonmises(x, near.cdf).statistic
        <= stats.cramervonmises(x, fit.distribution.cdf).statistic
    )
    if name not in ("levy", "lomax"):
        matched = ts.fit(type(law), x, method="moments", fixed=fixed).distribution
        close(
            np.array([matched.mean(), matched.var()])[: 1 + (name != "exponential")],
            [x.mean(), x.var()][: 1 + (name != "exponential")],
            1e-6,
        )


def test_tweedie():
    law = ts.Tweedie(2, 2, 1.5)
    recovers(ts.fit(ts.Tweedie, law.sample(300, seed=1)), {"mu": 2, "dispersion": 2, "power": 1.5})


@pytest.mark.parametrize("method", ["mle", "moments", "distance"])
def test_truncation_and_censoring_by_row(method):
    rng = np.random.default_rng(1)
    x, start, limit = (
        rng.lognormal(1, 0.8, 6000),
        rng.choice([0.5, 2], 6000),
        rng.choice([6, 15], 6000),
    )
    rows = np.minimum(x, limit)[x > start], start[x > start], (x > limit)[x > start]
    fit = ts.fit(ts.Lognormal, *rows, method=method)
    recovers(fit, {"mu": 1, "sigma": 0.8}, None if method == "mle" else {"mu": 0.02, "sigma": 0.02})
    law = stats.lognorm(fit.params["sigma"], scale=math.exp(fit.params["mu"]))
    close(fit.observed.sf(3), np.mean(law.sf(3) / law.sf(rows[1])), 1e-12)


def test_closed_forms():
    fit = ts.fit(ts.Exponential, [150, 300, 500], truncation=100, censored=[False, False, True])
    close(fit.distribution.mean(), 325, 1e-6)
    close(fit.stderr["scale"], 325 / 2**0.5, 1e-5)
    x = np.array([1.0, 2, 7, 20])
    fit, logs = ts.fit(ts.Lognormal, x, weights=[2, 1, 1, 1]), np.log([1, *x])
    close(np.array(list(fit.params.values())), [logs.mean(), logs.std()], 1e-6)
    close(
        np.array(fit.interval("mu")[1:]),
        stats.norm(logs.mean(), logs.std() / 5**0.5).interval(0.95),
        1e-5,
    )
    reach = logs.std() * math.expm1(stats.chi2(1).ppf(0.95) / 5) ** 0.5
    close(np.array(fit.profile_interval("mu")[1:]), logs.mean() + np.array([-reach, reach]), 1e-6)
    held = ts.fit(ts.Lognormal, x, fixed={"mu": 0})
    close(held.params["sigma"], np.mean(np.log(x) ** 2) ** 0.5, 1e-6)
    # Exercise 12's criteria.
    assert (held.aic, fit.bic) == (2 - 2 * held.loglik, 2 * math.log(5) - 2 * fit.loglik)


@pytest.mark.slow
def test_errors_of_other_methods_come_from_a_bootstrap():
    x = ts.Exponential(3).sample(200, seed=1)
    close(ts.fit(ts.Exponential, x, method="moments").stderr["scale"], x.std() / 200**0.5, 0.2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_money_does_not_matter(unit):
    x = ts.Burr(1.5, 2, 3).sample(300, seed=2)
    for family in (*IN_SCIPY, ts.GEV):
        with quietly():
            plain, scaled = ts.fit(family, x), ts.fit(family, unit * x)
        close(
            scaled.distribution.quantile([0.1, 0.99]),
            unit * plain.distribution.quantile([0.1, 0.99]),
            1e-4,
        )


def test_mixtures_zeros_and_splices():
    x = ts.Mixture([ts.Gamma(3, 1), ts.Lognormal(3, 0.5)], [0.7, 0.3]).sample(2000, seed=4)
    recovers(
        ts.fit([ts.Gamma, ts.Lognormal], x),
        {"1.shape": 3, "1.scale": 1, "2.mu": 3, "2.sigma": 0.5, "1.weight": 0.7},
    )
    x = ts.ZeroInflated(ts.Gamma(3, 1), 0.2).sample(1000, seed=4)
    close(ts.fit(ts.Gamma, x, zero_inflated=True).params["p0"], np.mean(x == 0), 1e-6)
    with pytest.raises(ValueError, match="use zero_inflated"):
        ts.fit(ts.Lognormal, x)
    x = ts.Spliced(ts.Lognormal(0, 1), ts.GPD(0.4, 2, 3), 3, 0.2).sample(3000, seed=4)
    fit = ts.fit(ts.Lognormal, x, tail=ts.GPD, threshold=3)
    recovers(
        fit, {"body.mu": 0, "body.sigma": 1, "tail.xi": 0.4, "tail.scale": 2, "tail_weight": 0.2}
    )


def test_a_boundary_is_said():
    with pytest.warns(ts.FitWarning, match="on the boundary"):
        fit = ts.fit(ts.GPD, [1, 2, 3, 4, 5])
    assert fit.boundary
    assert -1 <= fit.params["xi"] < -0.99
    assert math.isnan(fit.stderr["xi"])
    with pytest.warns(ts.FitWarning, match="did not converge"):
        assert not ts.fit(ts.Lomax, [4, 5, 6], method="moments").converged


def test_columns_of_any_library(backend):
    x = [1.0, 2.0, 4.0]
    for column in (x, pd.Series(x, dtype="Float64"), pl.Series(x), backend.asarray(x)):
        close(ts.fit(ts.Exponential, column).params["scale"], 7 / 3, 1e-6)
    with pytest.raises(ValueError, match="none missing, got nan at index 1"):
        ts.fit(ts.Exponential, pl.Series([1.0, None]))


def test_exercise_21():
    storms = ts.read_claims(ROOT / "examples/swiss_storms.csv")
    close(ts.fit(ts.Pareto, storms, truncation=50).params["alpha"], 1.052676, 1e-6)
    close(
        ts.fit(ts.Pareto, storms, fixed={"threshold": 50}, method="unbiased").params["alpha"],
        0.9824978,
        1e-6,
    )


def test_water_claims():
    fit = ts.fit_counts(ts.NegativeBinomial, *WATER, method="moments")
    close(np.array(list(fit.params.values())), [0.0543, 56.23], 5e-4)
    close(ts.dispersion_test(*WATER).statistic, 2627, 0, 0.5)
    best = ts.fit_counts(ts.NegativeBinomial, *WATER)
    shape, means = best.params["shape"], best.params["rate"] * np.array(WATER[1])
    for change in (1, 0.99, 1.01):
        loglik = (
            stats.nbinom(shape * change, shape * change / (shape * change + means))
            .logpmf(WATER[0])
            .sum()
        )
        assert fit.loglik < best.loglik >= loglik - 1e-8


def test_exercise_19():
    counts = [1000, 997, 985, 989, 1056, 1070, 994, 986, 1093, 1054]
    close(ts.fit_counts(ts.Poisson, counts, 10_000).params["rate"], 0.10224, 1e-14)
    close(
        ts.fit_counts(ts.NegativeBinomial, counts, 10_000, method="moments").params["shape"],
        1576.149,
        1e-6,
    )
    test = ts.dispersion_test(counts, 10_000)
    close(test.statistic, 14.83803, 1e-6)
    assert test.pvalue > 0.05


def test_other_count_fits():
    assert ts.fit_counts(ts.Binomial, [1, 3], [10, 30]).distribution.scaled(50) == ts.Binomial(
        50, 0.1
    )
    with pytest.warns(ts.FitWarning, match="no more than a Poisson"):
        assert ts.fit_counts(ts.NegativeBinomial, [5, 5, 5]).distribution == ts.Poisson(5)
    posterior = ts.poisson_gamma_update(ts.Gamma(2, 0.5), [3, 5], [1, 1])
    assert (posterior.rate, posterior.credibility) == (ts.Gamma(10, 0.25), 0.5)
    assert posterior.predictive(2) == ts.NegativeBinomial(5, 10)
    for dates in ([2018, 2020, 2020], pd.to_datetime(["2018-03-01", "2020-01-01", "2020-12-31"])):
        assert ts.yearly_counts(dates, last=2021)[1].tolist() == [1, 0, 2, 0]


def test_statistics_against_scipy():
    x, law = ts.Gamma(2, 1).sample(60, seed=1), ts.Gamma(2, 1.1)
    found, u = ts.goodness_of_fit(law, x, resamples=500, seed=1), np.sort(law.cdf(x))
    for ours, theirs in (
        (found.kolmogorov_smirnov, stats.kstest(u, "uniform")),
        (found.cramer_von_mises, stats.cramervonmises(u, "uniform")),
    ):
        close(ours.statistic, theirs.statistic, 1e-10)
        close(ours.pvalue, theirs.pvalue, 0, 0.07)
    close(
        found.anderson_darling.statistic,
        -60 - np.arange(1, 120, 2) @ np.log(u * (1 - u[::-1])) / 60,
        1e-10,
    )
    close(
        found.chi_squared.statistic,
        stats.chisquare(np.histogram(u, 11, (0, 1))[0]).statistic,
        1e-10,
    )


@pytest.mark.slow
def test_bootstrap_p_values_are_uniform_under_the_model_and_small_otherwise():
    pvalues = []
    for seed in range(30):
        x = 1 + ts.Exponential(2).sample(40, seed=seed)
        fit = ts.fit(ts.Exponential, np.minimum(x, 5), 1, x > 5)
        pvalues.append(
            [test.pvalue for test in ts.goodness_of_fit(fit, resamples=19, seed=seed)[:4]]
        )
    close(np.mean(pvalues, axis=0), 0.525, 0, 0.16)
    wrong = ts.fit(ts.Gamma, ts.Lognormal(0, 2).sample(200, seed=1))
    assert all(test.pvalue == 0.05 for test in ts.goodness_of_fit(wrong, resamples=19, seed=1)[:4])


def test_ranking():
    ranking = ts.rank_fits(ts.Lognormal(0, 1).sample(1000, seed=1), by="bic")
    assert ranking.best.name == "Lognormal"
    assert [fit.bic for fit in ranking] == pytest.approx(sorted(fit.bic for fit in ranking))
    assert "LogGamma was skipped" in repr(ranking)


def test_parameter_uncertainty_reaches_the_years_quantile():
    # Here the quantile is nearly the mean, whose relative variance is 1/400 from each fit.
    counts, severity = (
        ts.fit_counts(ts.Poisson, [400], [0.01]),
        ts.fit(ts.Exponential, ts.Exponential(1).sample(400, seed=1)),
    )
    value, low, high = ts.bootstrap_quantile(counts, severity, 0.99, seed=1)
    close(np.log(high / low), 2 * 1.96 * (2 / 400) ** 0.5, 0.2)
    assert low < value < high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.fit(ts.Gamma, []), "1 or more numbers"),
        (lambda: ts.fit(ts.Gamma, [2, 2, 2]), "needs as many different amounts"),
        (lambda: ts.fit(ts.Gamma, [1, 5], truncation=2), "at or above its truncation point"),
        (lambda: ts.fit(ts.Gamma, [1, 5], censored=[1, 1]), "not censored"),
        (lambda: ts.fit(ts.Gamma, [1, 5], fixed={"shap": 1}), "did you mean 'shape'"),
        (lambda: ts.fit(ts.Gamma(1, 1), [1, 5]), "such as ts.Lognormal"),
        (lambda: ts.fit_counts(ts.Poisson, [1.5]), "whole numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
