"""Fits where probabilities underflow, laws are narrow, or the likelihood sets no bound."""

import math
import time

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import tailsum as ts
from helpers import close
from tailsum import evt, plot
from tailsum.core.values import POSITIVE
from tailsum.fitting.search.profile import profile_end

DROP = stats.chi2(1).ppf(0.95) / 2


def even(law, size):
    return law.ppf((np.arange(size) + 0.5) / size)


def test_likelihoods_far_in_the_tail():
    close(ts.log_likelihood(ts.Exponential(1), [601, 602], 600), -3, 1e-12)
    close(
        ts.log_likelihood(ts.Normal(0, 1), [101, 102], 100, [False, True]),
        stats.norm.logpdf(101) + stats.norm.logsf(102) - 2 * stats.norm.logsf(100),
        1e-10,
    )
    fit = ts.fit(ts.Exponential, [1000] * 5000 + [1e6], censored=[0] * 5000 + [1])
    close([fit.params["scale"], fit.stderr["scale"]], [1200, 1200 / 5000**0.5], 1e-5)


def test_a_claim_on_an_atom_has_its_mass_in_the_likelihood():
    close(ts.log_likelihood(ts.Layer(ts.Exponential(1), limit=3), [1, 3, 3]), -7, 1e-12)


def test_a_fit_its_tests_and_its_plots_under_far_truncation():
    excesses = even(stats.expon(), 200)
    fit = ts.fit(ts.Exponential, 5000 + excesses, 5000)
    close(fit.params["scale"], excesses.mean(), 1e-6)
    far, near = (
        ts.goodness_of_fit(ts.Exponential(1), at + 1.15 * excesses, truncation=at, seed=1)
        for at in (5000, 0)
    )
    close(np.array(far[:4]), np.array(near[:4]), 1e-6)
    close(plot.qq(fit, ax=Figure().subplots()).lines[1].get_xdata(), 5000 + excesses, 0, 0.02)
    close(plot.pp(fit, ax=Figure().subplots()).lines[1].get_xdata(), np.arange(200) / 200, 0, 0.005)
    nearest = ts.fit(ts.Exponential, 5000 + excesses, 5000, method="distance")
    close(nearest.params["scale"], 1, 1e-3)


@pytest.mark.parametrize(
    ("ours", "theirs", "outlier"),
    [
        (ts.Exponential(1), stats.expon(), 1e4),
        (ts.Normal(0, 1), stats.norm(), 200),
        (ts.Normal(0, 1), stats.norm(), -200),
        (ts.Lognormal(0, 0.1), stats.lognorm(0.1), 1e-9),
    ],
)
def test_anderson_darling_sees_a_far_outlier(ours, theirs, outlier):
    x = np.sort(np.append(even(theirs, 999), outlier))
    exact = -1000 - np.arange(1, 2000, 2) @ (theirs.logcdf(x) + theirs.logsf(x[::-1])) / 1000
    close(ts.goodness_of_fit(ours, x, resamples=1).anderson_darling.statistic, exact, 1e-8)


def test_a_claim_that_the_law_cannot_give_rejects_it():
    for x in ([0.5, 2, 3, 4], [2, 3, 4, 11]):
        found = ts.goodness_of_fit(ts.Uniform(1, 10), x, resamples=19, seed=1)
        assert found.anderson_darling == (math.inf, 0.05)


@pytest.mark.parametrize("unit", [1e-6, 1e12])
@pytest.mark.parametrize("shape", [0.05, 1e3, 1e6, 1e9])
def test_the_errors_of_a_gamma(shape, unit):
    fit = ts.fit(ts.Gamma, np.random.default_rng(1).gamma(shape, unit / shape, 200))
    a, scale = fit.params["shape"], fit.params["scale"]
    spare = a * special.polygamma(1, a) - 1 if a < 1e4 else 1 / (2 * a) + 1 / (6 * a**2)
    close(fit.stderr["shape"], math.sqrt(a / spare / 200), 2e-3)
    close(fit.stderr["scale"], scale * math.sqrt((spare + 1) / a / spare / 200), 2e-3)


@pytest.mark.parametrize(
    ("mu", "sigma"), [(0, 1e12), (0, 1e-6), (1e9, 1), (-1e12, 1e4), (1e-6, 1e-14)]
)
def test_the_errors_and_profile_of_a_normal(mu, sigma):
    x = mu + sigma * even(stats.norm(), 100)
    fit = ts.fit(ts.Normal, x)
    close(list(fit.stderr.values()), x.std() / np.sqrt([100, 200]), 2e-3)
    reach = x.std() * math.expm1(2 * DROP / 100) ** 0.5
    close(np.array(fit.profile_interval("mu")[1:]) - x.mean(), [-reach, reach], 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_the_errors_of_other_narrow_laws(unit):
    x = unit * np.exp(1e-7 * even(stats.norm(), 100))
    close(
        list(ts.fit(ts.Lognormal, x).stderr.values()), np.log(x).std() / np.sqrt([100, 200]), 2e-3
    )
    fit = ts.fit(ts.Weibull, x := even(stats.weibull_min(1e6, scale=unit), 100))
    shape, scale = fit.params.values()
    z = shape * np.log(x / scale)
    information = [[100 + z**2 @ np.exp(z), -z @ np.exp(z)], [-z @ np.exp(z), 100]]
    exact = np.sqrt(np.diag(np.linalg.inv(information))) * [shape, scale / shape]
    close(list(fit.stderr.values()), exact, 2e-3)
    matched = ts.fit(ts.Gamma, x, method="moments")
    close(matched.params["shape"], x.mean() ** 2 / x.var(), 1e-5)


@pytest.mark.parametrize("factor", [1, 1000])
def test_the_errors_of_very_large_counts(factor):
    counts = factor * np.array([10021000, 9965000, 10048000, 9930000, 10010000])
    fit = ts.fit_counts(ts.NegativeBinomial, counts)
    rate, shape = fit.params.values()
    close(fit.stderr["rate"], math.sqrt((rate + rate**2 / shape) / 5), 1e-3)
    # Such counts are all but normal, with a variance whose own relative error is √(2/5).
    close(fit.stderr["rate"], counts.std() / 5**0.5, 5e-3)
    close(fit.stderr["shape"] / shape, 0.4**0.5 * (1 + shape / rate), 5e-3)


def test_the_errors_with_very_large_weights():
    x = even(stats.lognorm(1), 300)
    fit = ts.fit(ts.Lognormal, x, weights=np.full(300, 1e9 + 0.5))
    close(list(fit.stderr.values()), np.log(x).std() / np.sqrt([3e11, 6e11]), 1e-3)


def test_an_end_that_the_likelihood_does_not_bound_is_infinite():
    x = 1e4 * (1 - np.random.default_rng(3).random(200)) ** (-1 / 1.2)
    fit, logs = ts.fit(ts.Lognormal, x, 1e4), np.log(x / 1e4)
    # As sigma grows the law tends to a Pareto, which these claims do not reject.
    assert -200 * (math.log(logs.mean()) + 1) - np.log(x).sum() > fit.loglik - DROP
    _, low, high = fit.profile_interval("sigma")
    assert high == math.inf
    assert fit.profile_interval("mu").low == -math.inf

    def cost(mu):
        return 200 * stats.norm.logsf(0, mu, low) - stats.norm.logpdf(logs, mu, low).sum()

    close(-optimize.minimize_scalar(cost).fun - np.log(x).sum(), fit.loglik - DROP, 0, 1e-5)
    assert ts.fit(ts.Lomax, x, 1e4).profile_interval("scale").low == 0


@pytest.mark.parametrize(("family", "rtol"), [(ts.Lognormal, 1e-3), (ts.Weibull, 0.03)])
def test_a_fit_that_runs_toward_a_pareto_can_still_be_used(family, rtol):
    x = 1e4 * (1 - np.random.default_rng(0).random(40)) ** (-1 / 2.2)
    with pytest.warns(ts.FitWarning, match="boundary"):
        fit = ts.fit(family, x, 1e4)
    close(fit.observed.quantile(0.99), 1e4 * 100 ** np.log(x / 1e4).mean(), rtol)


def test_a_failed_fit_is_no_fall_of_the_profile():
    def loglik(value, afresh):
        return -(math.log(value) ** 2) / 2 if value < 5 else None

    with pytest.warns(ts.FitWarning, match="could not be followed past 4"):
        assert profile_end("it", loglik, -2, POSITIVE, 1, 1, 1) == math.inf
    close(profile_end("it", loglik, -1, POSITIVE, 1, 1, 1), math.exp(2**0.5), 1e-8)


def test_a_profile_goes_on_from_a_greater_maximum():
    widths = [1]

    def loglik(value, afresh):
        widths.extend([2] * afresh)
        return -((math.log(value) / widths[-1]) ** 2) / 2

    close(profile_end("it", loglik, -2, POSITIVE, 1, 1, 1), math.exp(4), 1e-8)


def test_a_far_return_level_from_few_claims():
    excesses = np.array([0.2, 1, 30, 2000])
    fit = evt.fit_tail(1 + excesses, 1)
    top, xi = fit.return_level(1e4, 1).high, np.linspace(1, 30, 30_000)[:, None]
    scale = (top - 1) / stats.genpareto.isf(1e-4, xi)
    close(stats.genpareto.logpdf(excesses, xi, 0, scale).sum(1).max(), fit.loglik - DROP, 0, 1e-4)


def test_the_interval_of_an_end_of_the_range_lies_beyond_the_claims():
    x = even(stats.pareto(2, scale=10), 100)
    fit = ts.fit(ts.Pareto, x)
    exact = [x[0] * 0.05 ** (1 / (100 * fit.params["alpha"])), x[0]]
    close(np.array(fit.interval("threshold")[1:]), exact, 1e-6)
    close(np.array(fit.profile_interval("threshold")[1:]), exact, 1e-3)
    _, low, high = ts.fit(ts.Uniform, x).profile_interval("high")
    close([low, high], [x[-1], x[0] + np.ptp(x) * 20**0.01], 1e-7)


def test_nan_comes_with_a_warning():
    with pytest.warns(ts.FitWarning, match="boundary"):
        fit = ts.fit(ts.GPD, [1, 2, 3, 4, 5])
    with pytest.warns(ts.FitWarning, match="no standard error"):
        assert fit.interval("xi")[1:] == (-1, math.inf)
    ranking = ts.rank_fits(even(stats.gamma(3), 50), families=[ts.Gamma, ts.Lomax])
    with pytest.warns(ts.FitWarning, match="Lomax: .* boundary"):
        assert math.isnan(ranking[1].stderr["alpha"])
    with pytest.warns(ts.FitWarning, match="standard errors there are NaN"):
        assert np.isnan(evt.threshold_sweep(np.arange(20.0), [14]).xi_stderr).all()
    with pytest.warns(ts.AccuracyWarning, match="mean excess is NaN"):
        close(evt.mean_excess([1, 2, 4], [2, 4])[1], [2, np.nan], 0)
    with pytest.warns(ts.FitWarning, match="NaN up to k=1"):
        close(evt.hill([1, 2, 4, 4]).value[:2], [np.nan, math.log(2)], 1e-12)
    with pytest.warns(ts.FitWarning, match="no claims"):
        nothing = ts.fit_counts(ts.Poisson, [0, 0])
    with pytest.warns(ts.FitWarning, match="no standard error"):
        assert nothing.interval("rate") == (0, 0, math.inf)


def test_a_shape_that_may_be_infinite_has_an_infinite_error():
    fit = ts.fit_counts(ts.NegativeBinomial, [3, 9, 5, 11], method="moments")
    assert fit.stderr["shape"] == math.inf
    close(fit.stderr["rate"], np.std([3, 9, 5, 11], ddof=1) / 2, 0.2)


def test_bootstrap_samples_that_cannot_be_fitted_are_counted():
    counts, severity = ts.fit_counts(ts.Poisson, [3]), ts.fit(ts.Lognormal, [1, 2, 4])
    with pytest.warns(ts.FitWarning, match=r"\d of 39 bootstrap samples could not be fitted"):
        value, low, high = ts.bootstrap_quantile(counts, severity, 0.9, resamples=39, seed=1)
    assert low < value < high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.fit([ts.Lognormal] * 11, np.arange(1, 999)), "10 components at most"),
        (lambda: evt.threshold_sweep(np.arange(99), np.ones(10**4 + 1)), "10,000 at most"),
        (lambda: ts.fit_copula(ts.GaussianCopula, np.eye(201)), "200 at most"),
        (lambda: ts.goodness_of_fit(ts.Gamma(1, 1), [1], resamples=1e7), "1,000,000"),
        (lambda: ts.fit(ts.Gamma, [1, 2, 6, 9], [0, 0, 5, 5], method="moments"), "ends at 2"),
    ],
)
def test_quick_refusals(call, message):
    start = time.process_time()
    with pytest.raises(ValueError, match=message):
        call()
    assert time.process_time() - start < 1
