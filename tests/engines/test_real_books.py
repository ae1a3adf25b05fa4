"""Ordinary books on which a figure was once silently wrong, and the sizes that a user can raise."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import oracles
import tailsum as ts
from helpers import agrees, close
from tailsum.distortions import Net, ProportionalHazard, TVaR

C = ts.Compound
LARGE = C(ts.Poisson(3900), ts.Lognormal(12, 0.4))


def covers(estimate, truth, rtol=1e-6, doubt=0.0):
    assert abs(estimate.value - truth) <= estimate.error + doubt, (estimate, truth)
    assert estimate.error <= rtol * truth


def test_a_large_light_book_has_the_right_grid():
    close(ts.fft(LARGE).quantile([0.5, 0.995]), [6.8757e8, 7.1856e8], 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        LARGE,
        C(ts.Poisson(2000), ts.Lognormal(8, 0.5)),
        C(ts.Poisson(175_000), ts.Lognormal(9, 0.4)),
        C(ts.Binomial(51_000, 0.1), ts.Layer(ts.Lognormal(12, 1.5), limit=2e6)),
        C(ts.Binomial(920_000, 0.1), ts.Layer(ts.Lognormal(13, 1.5), limit=4e6)),
        C(ts.Mixture([ts.Poisson(29_000), ts.Poisson(70_000)], [0.9, 0.1]), ts.Gamma(2, 1e3)),
        C(ts.FixedCount(98), ts.Uniform(7.2e8, 7.6e8)),
        C(ts.Poisson(3e5), ts.Fixed(7)),
    ],
    ids=range(8),
)
def test_the_grid_the_search_and_the_mean_agree(model):
    levels = [1e-3, 0.5, 0.995, 1 - 1e-10]
    close(ts.fft(model).quantile(levels), ts.quantile(model, levels).value, 2e-6)
    covers(ts.distortion_premium(model, Net()), model.mean())


def test_a_portfolio_keeps_a_large_light_line():
    lines = {"large": LARGE, "heavy": C(ts.Poisson(10), ts.Lognormal(15, 1))}
    covers(ts.quantile(ts.simulate(ts.Portfolio(lines), 10**5, seed=1), 0.995), 8.509e8, 0.01, 5e4)


@pytest.mark.parametrize(
    ("rate", "limit", "attachment"), [(2000, 5e5, 4.3e6), (20_000, 1e6, 4.1e7), (20_000, 1, 4.2e7)]
)
def test_a_thin_layer_far_out_on_a_large_book(rate, limit, attachment):
    n, masses = oracles.count_masses(rate, rate, lambda n: rate / n)
    truth = oracles.integral(
        oracles.GammaSeries(masses, 2 * n, 1000).sf, attachment, attachment + limit
    )
    model, contract = C(ts.Poisson(rate), ts.Gamma(2, 1000)), ts.StopLoss(limit, attachment)
    covers(ts.distortion_premium(ts.Reinsured(model, contract).ceded, Net()), truth)
    found = ts.price(model, contract)
    assert abs(found.expected_loss - truth) <= found.errors["expected_loss"] <= 1e-6 * truth


def test_a_thin_layer_of_each_claim():
    found = ts.price(C(ts.Poisson(3), ts.Layer(ts.Lomax(2, 1e6), 1e8, 1e7)), ts.XL(1e-3, 5))
    truth = 3 * 1e-3 * 1e12 / ((1.01e8 + 5) * (1.01e8 + 5.001))
    assert abs(found.expected_loss - truth) <= found.errors["expected_loss"] <= 1e-6 * truth


def test_the_side_of_a_layer_with_aggregate_terms():
    ceded = ts.Reinsured(C(ts.Poisson(10), ts.Lomax(3, 10)), ts.XL(10, 10, [0])).ceded
    agrees(ts.distortion_premium(ceded, ProportionalHazard(2)), "10.925015")


def test_exact_steps_far_out_at_a_high_rate():
    found = ts.quantile(C(ts.Poisson(3e5), ts.Fixed(1)), 1 - 1e-10)
    covers(found, stats.poisson(3e5).isf(1e-10))


def test_years_with_no_claim_count_below_a_large_book():
    model = C(ts.ZeroModified(ts.Poisson(3000), 0.4), ts.Gamma(2, 1))
    close(ts.price(model, ts.StopLoss(1000, 2000)).expected_loss, 600, 1e-9)


def test_atoms_past_the_window_keep_their_amounts():
    # The amounts within the window share a unit, and the one past it is no multiple of that.
    model = C(ts.Poisson(0.5), ts.Empirical([2, 4, 9]))
    counts = np.indices((25, 25, 25)).reshape(3, -1)
    masses, totals = stats.poisson.pmf(counts, 0.5 / 3).prod(axis=0), np.array([2, 4, 9]) @ counts
    truth = masses @ np.maximum(totals - 5, 0)
    close(ts.price(model, ts.StopLoss(None, 5)).expected_loss, truth, 1e-9)


def test_nearly_equal_claims_are_not_smoothed_over():
    # With a deviation of 0.03 in all, a year lies within 1 of its number of claims.
    count, low = ts.NegativeBinomial(520, 24), 466.5
    model, n = C(count, ts.Uniform(0.9999, 1.0001)), np.arange(3000)
    truth = stats.nbinom.pmf(n, 24, 24 / 544) @ np.clip(n - low, 0, 3)
    found = ts.price(model, ts.StopLoss(3, low))
    assert abs(found.expected_loss - truth) <= found.errors["expected_loss"] <= 1e-6 * truth


@pytest.mark.slow
def test_a_long_tailed_count_is_not_lifted_past_its_own_reach():
    z, n = np.linspace(-12, 14, 1301), np.arange(1, 12_000)
    masses = stats.poisson.pmf(n[:, None], 50 * np.exp(z / 2)) @ stats.norm.pdf(z) / 50
    model = C(ts.MixedPoisson(50, ts.Lognormal(0, 0.5)), ts.Gamma(2, 1))
    found = ts.price(model, ts.StopLoss(1e4, 5000))
    truth = masses @ special.gammaincc(2 * n, 5000)
    assert abs(found.attach_probability - truth) <= found.errors["attach_probability"] < truth / 10


def test_a_premium_that_misses_its_tolerance_says_so():
    with pytest.warns(ts.AccuracyWarning, match="rtol=1e-06 was not met"):
        found = ts.distortion_premium(C(ts.Geometric(4), ts.Exponential(2)), ProportionalHazard(10))
    covers(found, 100 * 0.8**0.1, 0.1)


def test_the_variance_of_a_remote_layer():
    # A geometric number of exponentials is zero, or exponential with mean 10.
    found = ts.price(C(ts.Geometric(4), ts.Exponential(2)), ts.StopLoss(None, 300))
    close(found.variance, 200 * 0.8 * math.exp(-30), 1e-6)


def misses(estimates, truth):
    return sum(abs(found.value - truth) > found.error for found in estimates)


def test_a_net_whose_worst_years_were_not_seen():
    book = ts.Reinsured(C(ts.Poisson(445), ts.Pareto(2.845, 2.65e6)), ts.StopLoss(5e8, 2.05e9))
    found = [ts.tvar(ts.simulate(book, 10_000, seed=seed).net, 0.995) for seed in range(60)]
    assert misses(found, 2_054_244_863) <= 2
    assert np.median([estimate.error for estimate in found]) < 1e7
    twice = ts.Portfolio({"a": book.net, "b": book.net}, ts.ComonotoneCopula())
    tables = [ts.capital(ts.simulate(twice, 10_000, seed=seed), 0.995) for seed in range(30)]
    assert misses([table.tvar for table in tables], 2 * 2_054_244_863) <= 2
    assert misses([table.allocation["a"] for table in tables], 2_054_244_863) <= 2


def test_a_net_that_only_simulation_gives():
    # The first cover is never reached, but its aggregate terms leave the FFT nothing to work with.
    model, cover = C(ts.Poisson(20), ts.Gamma(2, 1)), ts.StopLoss(30, 58)
    book = ts.Reinsured(model, ts.Program([ts.XL(1, 100, [1]), cover]))
    found = [ts.tvar(ts.simulate(book, 5000, seed=seed).net, 0.98) for seed in range(60)]
    n, masses = oracles.count_masses(20, 20, lambda n: 20 / n)
    assert misses(found, 58 + oracles.GammaSeries(masses, 2 * n, 1).stop_loss(88) / 0.02) <= 2


def test_euler_shares_of_heavy_lines():
    line = C(ts.Poisson(5), ts.Pareto(1.6, 1e6))
    portfolio = ts.Portfolio({"a": line, "b": line})
    tables = [ts.capital(ts.simulate(portfolio, 20_000, seed=seed), 0.995) for seed in range(300)]
    assert misses([t.allocation[name] for t in tables for name in "ab"], 335_571_370.4 / 2) <= 6


def test_a_samples_premium_under_a_far_distortion():
    model, truth = C(ts.Geometric(4), ts.Exponential(2)), 10 * (1 + math.log(800))
    samples = (ts.simulate(model, 5000, seed=seed) for seed in range(200))
    assert misses([ts.distortion_premium(years, TVaR(0.999)) for years in samples], truth) <= 4


def test_an_array_of_years_keeps_its_years():
    layer = ts.XL(5, 5, [])
    assert layer.apply([[8, 9], [7, 20]]).ceded.tolist() == [5, 5]
    uneven = ts.XL(5, 5, [1], premium=2).apply([[8], [], [7, 20, 30]])
    assert (uneven.net.tolist(), uneven.layers[0].tolist()) == ([5, 0, 47], [3, 0, 10])
    close(uneven.reinstatement_premiums[0], [1.2, 0, 2], 1e-14)
    assert layer.apply(pd.Series([[8], [7, 20]])).ceded.tolist() == [3, 5]
    assert layer.apply([8, 9]).ceded == 5


LINES = {"c": ts.Normal(100, 1), "a": ts.Normal(100, 10), "b": ts.Normal(100, 10)}
MATRIX = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], list("abc"), list("abc"))


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX[list("bca")]], ids=["plain", "shuffled"])
def test_a_matrix_is_matched_to_lines_by_its_labels(matrix, tmp_path):
    ts.save(ts.GaussianCopula(matrix).survival(), tmp_path / "copula.tsum")
    for copula in (ts.GaussianCopula(matrix), ts.load(tmp_path / "copula.tsum")):
        years = ts.simulate(ts.Portfolio(LINES, copula), 10**5, seed=1)
        covers(ts.quantile(years, 0.995), 300 + special.ndtri(0.995) * 381**0.5, 0.01)
    assert ts.Portfolio(LINES, ts.StudentTCopula(matrix, 4)).copula.correlation[1, 2] == 0.9


def test_labels_that_are_not_the_lines_are_refused():
    with pytest.raises(ValueError, match="matrix has no label 'c', which the portfolio has"):
        ts.Portfolio(LINES, ts.GaussianCopula(MATRIX.rename(index={"c": "x"}, columns={"c": "x"})))
    with pytest.raises(ValueError, match="has no label 'c'"):
        ts.GaussianCopula(MATRIX.rename(columns={"c": "x"}))
    assert ts.Portfolio(LINES, ts.GaussianCopula(pd.DataFrame(np.eye(3)))).copula.names is None


def test_a_model_file_can_name_a_matrixs_rows(tmp_path):
    ts.write_model(
        ts.Portfolio(LINES, ts.GaussianCopula(MATRIX.to_numpy())), path := tmp_path / "m.toml"
    )
    path.write_text(path.read_text().replace("[copula]", '[copula]\nnames = ["a", "b", "c"]'))
    assert ts.read_model(path).copula.correlation[1, 2] == 0.9


def test_a_tables_lowest_levels_have_an_honest_error():
    n, masses = oracles.count_masses(3000, 3000, lambda n: 3000 / n)
    table = ts.quantile_table(C(ts.Poisson(3000), ts.Gamma(2, 1)))
    covers(
        ts.quantile(table, 1e-6),
        oracles.GammaSeries(masses, 2 * n, 1).quantile(1e-6, 5400),
        0.01,
        1e-5,
    )


def test_thousands_of_reinstatements():
    # With so many, the layer is never used up, and each limit's use is a stop-loss less the next.
    model, rates = C(ts.Poisson(10), ts.Lomax(3, 10)), np.random.default_rng(0).random(5000)
    mean = 10 * integrate.quad(lambda x: (1 + x / 10) ** -3, 10, 20)[0]
    close(ts.price(model, ts.XL(10, 10, [1] * 5000)).premium, mean / (1 + mean / 10), 1e-6)
    stop_losses = oracles.layer_stop_losses(
        lambda change: 10 * change, lambda x: (1 + x / 10) ** -3, 10, 10, 8 * np.arange(41)
    )
    income = rates[:40] @ -np.diff(stop_losses) / 10
    close(ts.price(model, ts.XL(10, 10, rates)).premium, mean / (1 + income), 1e-6)
    close(
        ts.XL(10, 10, rates).apply([20] * 30 + [15]).reinstatement_premiums[0],
        rates[:30].sum() + rates[30] / 2,
        1e-12,
    )


def test_many_levels_of_a_sample_have_the_errors_of_each_alone():
    years, levels = (
        ts.simulate(C(ts.Poisson(3), ts.Lomax(4, 1)), 10**5, seed=1),
        np.linspace(0, 0.999, 3000),
    )
    close(
        ts.tvar(years, levels).error[::999], [ts.tvar(years, p).error for p in levels[::999]], 1e-9
    )


def test_a_thousand_components():
    shapes, weights = np.linspace(1, 30, 1000), np.full(1000, 1e-3)
    model = C(ts.FixedCount(2), ts.Mixture([ts.Gamma(a, 1) for a in shapes], weights))
    pairs = oracles.GammaSeries(np.convolve(weights, weights), np.linspace(2, 60, 1999), 1)
    covers(found := ts.quantile(model, 0.99), pairs.quantile(0.99, found.value))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ts.XL(1, 1, np.ones(100_001)), "100,000 rates at most, got 100,001"),
        (lambda: ts.Tower([ts.XL(1, 1, share=1e-4)] * 1001), "1,000 covers at most"),
        (lambda: ts.Program([ts.Tower([ts.XL(1, 1, share=0.1)] * 2)] * 501), "1,000 covers"),
        (lambda: ts.GaussianCopula(np.broadcast_to(0.0, (10_001, 10_001))), "10,000 lines at most"),
    ],
    ids=["reinstatements", "tower", "program", "matrix"],
)
def test_a_size_past_its_limit_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("discretization", ["mean-preserving", "rounding"])
def test_a_step_far_above_the_claims_says_so(discretization):
    with pytest.warns(ts.AccuracyWarning, match="step=1e.06 is too coarse"):
        ts.fft(LARGE, step=1e6, size=1024, discretization=discretization)


def test_levels_are_matched_to_a_batch_by_label():
    model = C(ts.FixedCount(1), ts.Exponential(pd.Series([1.0, 100.0], ["a", "b"])))
    found = ts.quantile(model, pd.Series([0.5, 0.99], ["b", "a"]))
    close(found.value, [math.log(100), 100 * math.log(2)], 1e-6)


def test_an_implied_distortion_that_is_unsure_says_so():
    with pytest.warns(ts.AccuracyWarning, match="gives this price only to within"):
        ts.implied_distortion(C(ts.Geometric(4), ts.Exponential(2)), ProportionalHazard, 1000)


@pytest.mark.parametrize(
    ("low", "high"), [(0.005, 0.005), (0.00499, 0.00501), (0.1, 0.2), (0.5, 0.5)]
)
def test_a_distortion_of_ones_own_may_have_steps_and_kinks(low, high):
    def g(s):
        return np.clip((s - low) / (high - low), 0, 1) if high > low else 1.0 * (s > low)

    # The premium is the mean of the quantiles over that range of chances.
    log = oracles.integral(np.log, low, high) / (high - low) if high > low else math.log(low)
    total = C(ts.Geometric(1000), ts.Exponential(1))
    covers(ts.distortion_premium(total, g), 1001 * (math.log(1000 / 1001) - log))
    covers(ts.distortion_premium(ts.Exponential(1), g), -log)


@pytest.mark.parametrize("reinstatements", [3, 5])
def test_rare_claims_that_each_use_up_a_limit(reinstatements):
    model, n = C(ts.Poisson(1), ts.Empirical([1e4, 5e6], [0.99, 0.01])), np.arange(20)
    truth = 1e6 * stats.poisson.pmf(n, 0.01) @ np.minimum(n, reinstatements + 1)
    close(ts.price(model, ts.XL(1e6, 1e6, [1] * reinstatements)).expected_loss, truth, 1e-9)


@pytest.mark.parametrize("unit", [1e-3, 0.7, 1e9 / 3])
def test_amounts_above_an_attachment_keep_their_common_unit(unit):
    def median(unit):
        model = C(ts.Poisson(40), ts.Empirical(unit * np.array([10, 50, 53, 58, 64, 66, 67, 91])))
        return ts.quantile(ts.Reinsured(model, ts.XL(20 * unit, 51 * unit)).ceded, 0.5)

    covers(median(unit), unit * median(1).value, 1e-9)


@pytest.mark.parametrize("offset", [100, pytest.param(400, marks=pytest.mark.slow)])
def test_a_scipy_law_whose_own_tail_fails_near_zero(offset):
    found = ts.quantile(C(ts.FixedCount(50), stats.ncx2(2, offset)), 0.99)
    covers(found, stats.ncx2(100, 50 * offset).ppf(0.99))
