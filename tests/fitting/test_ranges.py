"""Claims in bands, and claims that are truncated from above."""

import math

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import tailsum as ts
from helpers import close
from tailsum.fitting.data.observations import Observations

LOW = np.array([0, 1e3, 2500, 5e3, 1e4, 25e3, 1e5])
HIGH = np.append(LOW[1:], np.inf)
BANDS = {"band_tops": HIGH, "weights": np.array([412, 260, 131, 77, 38, 12, 3])}
CLAIMS = stats.lognorm(1, scale=math.exp(7)).ppf(np.arange(0.5, 600) / 600)
TWINS = {
    ts.Lognormal: lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ts.Gamma: lambda shape, scale: stats.gamma(shape, scale=scale),
    ts.Lomax: lambda alpha, scale: stats.lomax(alpha, scale=scale),
    ts.Pareto: lambda alpha, threshold: stats.pareto(alpha, scale=threshold),
}


def is_the_maximum(fit, loglik):
    found = np.array(list(fit.params.values()))
    close(fit.loglik, loglik(*found), 1e-11)
    options = {"xatol": 1e-8, "fatol": 1e-11}
    best = optimize.minimize(
        lambda v: -loglik(*found * np.exp(v)),
        0 * found + 0.02,
        method="Nelder-Mead",
        options=options,
    )
    assert np.abs(best.x).max() < 1e-5


@pytest.mark.parametrize("family", TWINS)
def test_bands_have_the_multinomial_likelihood(family):
    def loglik(*values):
        law = TWINS[family](*values)
        return BANDS["weights"] @ np.log(law.sf(LOW) - law.sf(HIGH))

    is_the_maximum(ts.fit(family, LOW, **BANDS), loglik)


def test_equal_bands_of_an_exponential_are_geometric():
    counts, k = np.array([50, 30, 12, 8]), np.arange(4.0)
    fit = ts.fit(ts.Exponential, k, weights=counts, band_tops=[1, 2, 3, np.inf])
    passed, stopped = counts @ k, counts[:3].sum()
    q = passed / (passed + stopped)
    close(fit.params["scale"], -1 / math.log(q), 1e-7)
    error = math.sqrt(q * (1 - q) / (passed + stopped)) / (q * math.log(q) ** 2)
    close(fit.stderr["scale"], error, 1e-5)
    for end in fit.profile_interval("scale")[1:]:
        at = math.exp(-1 / end)
        close(fit.loglik - passed * math.log(at) - stopped * math.log(1 - at), 1.9207294, 1e-6)


def mixed_rows():
    rng = np.random.default_rng(1)
    x, start, end = (
        rng.lognormal(7, 1, 900),
        rng.choice([0, 300], 900),
        rng.choice([4e3, np.inf], 900),
    )
    x, start, end = (v[(x > start) & (x < end)] for v in (x, start, end))
    low, top = np.where(x < 500, 0, np.minimum(x, 3e3)), np.where(x < 500, 500, x)
    return low, np.where(x > 3e3, np.inf, top), start, end


@pytest.mark.parametrize("family", [ts.Lognormal, ts.Gamma])
def test_every_kind_of_row_together(family):
    low, top, start, end = mixed_rows()

    def loglik(*values):
        law = TWINS[family](*values)
        band = law.cdf(np.minimum(top, end)) - law.cdf(np.maximum(low, start))
        each = np.where(low == top, law.pdf(low), band) / (law.cdf(end) - law.cdf(start))
        return np.log(each).sum()

    is_the_maximum(ts.fit(family, low, start, upper_truncation=end, band_tops=top), loglik)


@pytest.mark.parametrize(
    ("low", "high"), [(50, 51), (-51, -50), (1, 1 + 1e-12), (-30 - 1e-9, -30), (-1, 2)]
)
def test_a_band_keeps_its_digits(low, high):
    with mpmath.workdps(700):
        chance = float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))
    law = ts.Normal(0, 1)
    close(ts.log_likelihood(law, [low], band_tops=[high]), chance, 1e-13)
    inside = ts.log_likelihood(law, [high], low, upper_truncation=high)
    close(inside, stats.norm.logpdf(high) - chance, 1e-11)


def test_a_batch_of_laws(backend):
    scales = np.array([1e3, 3e3])
    found = ts.log_likelihood(ts.Exponential(backend.asarray(scales)), LOW, **BANDS)
    chances = np.exp(-LOW / scales[:, None]) - np.exp(-HIGH / scales[:, None])
    close(backend.to_numpy(found), np.log(chances) @ BANDS["weights"], 1e-12)


@pytest.mark.parametrize("method", ["mle", "moments", "distance"])
def test_upper_truncation_by_each_method(method):
    x = CLAIMS[(CLAIMS > 200) & (CLAIMS < 3e3)]
    fit = ts.fit(ts.Lognormal, x, 200, upper_truncation=3e3, method=method)
    close(list(fit.params.values()), [7, 1], 0.01)
    assert fit.observed == ts.Truncated(fit.distribution, 200, 3e3)


@pytest.mark.parametrize("points", [3, 2000])
def test_a_recorded_claim_is_the_mixture_over_the_rows(points):
    rng = np.random.default_rng(2)
    start, weights = rng.uniform(0, 30, points), rng.integers(1, 4, points)
    end = np.where(np.arange(points) % 2, np.inf, start + rng.uniform(1, 40, points))
    seen = Observations.of(start + 0.5, start, None, weights, end)
    law, shares = seen.recorded(ts.Exponential(1)), weights / weights.sum()
    x, kept = np.array([[0.1], [3], [17], [29], [45], [200]]), -np.expm1(start - end)
    sf = (np.exp(start - np.clip(x, start, end)) - np.exp(start - end)) / kept @ shares
    close(law.sf(x[:, 0]), sf, 1e-11)
    width = np.minimum(end - start, 1e3)
    mean = shares @ (start + 1 - width * np.exp(-width) / kept)
    close(law.mean(), mean, 1e-11)
    levels = np.array([0.9, 0.5, 1e-3, 1e-30])
    close(law.sf(law.isf(levels)), levels, 1e-9)
    close(law.cdf(law.quantile(1e-4)), 1e-4, 1e-9)
    model = ts.Compound(ts.Poisson(3), law)
    close(float(ts.tvar(model, 1e-9, rtol=1e-4)), 3 * mean, 1e-4)


def test_ranking_statistics_compare_at_the_bands_ends():
    ranking = ts.rank_fits(LOW, **BANDS, families=[ts.Gamma, ts.Lomax, ts.Exponential])
    assert ranking.best.name == "Lomax"
    shares = np.cumsum(BANDS["weights"]) / 933
    for fit, (widest, _, _) in zip(ranking, ranking.statistics, strict=True):
        assert abs(widest - np.abs(fit.distribution.cdf(HIGH) - shares).max()) < 2e-4


def test_goodness_tells_a_right_family_from_a_wrong_one():
    counts = np.histogram(CLAIMS, np.append(LOW, np.inf) / 4)[0]
    cases = [
        {"data": LOW / 4, "band_tops": HIGH / 4, "weights": counts},
        {"data": CLAIMS[CLAIMS < 8e3], "upper_truncation": 8e3},
    ]
    for case in cases:
        right, wrong = (
            ts.goodness_of_fit(ts.fit(family, **case), resamples=19, seed=1).anderson_darling
            for family in (ts.Lognormal, ts.Exponential)
        )
        assert right.pvalue > 0.9
        assert wrong.pvalue == 0.05


def test_a_splice_and_zeros_take_their_shares_of_the_bands():
    spliced = ts.fit(ts.Exponential, LOW, **BANDS, tail=ts.Pareto, threshold=5e3)
    close(spliced.params["tail_weight"], 130 / 933, 1e-6)
    tops, weights = np.append(0, HIGH), np.append(67, BANDS["weights"])
    fit = ts.fit(ts.Lomax, np.append(0, LOW), band_tops=tops, weights=weights, zero_inflated=True)
    close(list(fit.params.values()), [*ts.fit(ts.Lomax, LOW, **BANDS).params.values(), 0.067], 1e-5)


def test_a_mixture_of_bands_under_a_ceiling():
    law = ts.Mixture([ts.Exponential(1), ts.Exponential(10)], [0.7, 0.3])
    edges = np.array([0, 0.5, 1, 2, 4, 8, 16, 30])
    rows = {"band_tops": edges[1:], "weights": 1e4 * np.diff(law.cdf(edges))}
    fit = ts.fit([ts.Exponential] * 2, edges[:-1], upper_truncation=30, **rows)
    close(fit.distribution.sf(edges + 20), law.sf(edges + 20), 1e-4)


def test_a_saved_fit_keeps_its_bands_and_ceilings(tmp_path):
    low, top, start, end = mixed_rows()
    fit = ts.fit(ts.Lognormal, low, start, upper_truncation=end, band_tops=top)
    ts.save(fit, tmp_path / "fit.tsum")
    loaded = ts.load(tmp_path / "fit.tsum")
    assert loaded.observed == fit.observed
    first, second = (f.resampled(np.random.default_rng(1)).params for f in (fit, loaded))
    assert first == second


def test_plots_show_bands_at_their_tops_and_allow_for_a_ceiling():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = ts.fit(ts.Lomax, LOW, **BANDS)
    fitted, observed = ts.plot.pp(fit).lines[-1].get_data()
    close(observed, np.cumsum(BANDS["weights"])[:-1] / 933, 1e-12)
    close(fitted, fit.distribution.cdf(HIGH[:-1]), 1e-12)
    fit = ts.fit(ts.Lognormal, CLAIMS[CLAIMS < 900], upper_truncation=900)
    close(*ts.plot.qq(fit).lines[-1].get_data(), 0.02)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"upper_truncation": 3}, "at most its upper_truncation.*4"),
        ({"upper_truncation": math.nan}, "upper_truncation must be a number or inf"),
        ({"upper_truncation": 1, "truncation": 1}, "must be above truncation"),
        ({"band_tops": [2, 1, 5]}, "band_tops must be at or above data"),
        ({"band_tops": [2, 4, 5], "censored": [0, 0, 1]}, "in a row that is censored"),
        ({"band_tops": [2, 4, 5], "truncation": 2}, "band_tops must be above truncation"),
        ({"band_tops": [2, 4, 5], "method": "moments"}, "does not take band_tops; use 'mle'"),
        ({"upper_truncation": [5, 6, 7], "method": "distance"}, "differs by row; use 'mle'"),
        ({"upper_truncation": 9, "method": "unbiased"}, "takes no band_tops or upper_truncation"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        ts.fit(ts.Pareto, [1, 2, 4], **options)


def test_overlapping_bands_are_fitted_but_not_tested():
    fit = ts.fit(ts.Exponential, [0, 1, 3], band_tops=[2, 4, 5])
    with pytest.raises(ValueError, match="1 is inside the band from 0 to 2"):
        ts.goodness_of_fit(fit)
