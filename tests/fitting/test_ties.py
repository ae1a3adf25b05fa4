"""Claims as they come: limits, heaps, rounding, zeros, empty years and labels."""

import datetime
import json
import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import tailsum as ts
from helpers import close
from tailsum import evt, plot


def even(law, size):
    return law.ppf((np.arange(size) + 0.5) / size)


PARETO = even(stats.pareto(1.5), 1000)
CAPPED = np.minimum(PARETO, 10)
LOGNORMAL = even(stats.lognorm(0.6, scale=3000), 500)
GUMBEL = even(stats.gumbel_r(100, 20), 50)


def test_hill_on_capped_claims_is_the_censored_likelihoods():
    k = evt.choose_k(CAPPED)
    found, top = evt.hill(CAPPED, k), CAPPED[-k:]
    close(found.value, np.log(top / CAPPED[-k - 1]).sum() / np.sum(top < 10), 1e-12)
    close(found.value, 2 / 3, 0.02)
    assert found.method == "censored hill"
    assert evt.hill(CAPPED, k, censored=PARETO > 10).value == found.value
    close(evt.second_order(CAPPED, 600).gamma, 2 / 3, 0.03)
    with pytest.raises(ValueError, match="20 largest claims are all at a limit; use a larger k"):
        evt.hill(CAPPED, 20)
    assert plot.hill(CAPPED, ax=Figure().subplots()).lines[0].get_ydata().min() > 0.6


@pytest.mark.parametrize(
    ("call", "truth"),
    [
        (lambda x: evt.weissman_quantile(x, 0.999).value, 100),
        (lambda x: evt.weissman_sf(x, 100).value, 1e-3),
        (lambda x: evt.premium(x, 25).value, 0.4),
        (lambda x: evt.fit_tail(x, 2).params["xi"], 2 / 3),
        (lambda x: np.median(evt.threshold_sweep(x, [1.2, 1.5, 2]).xi), 2 / 3),
        (lambda x: np.median(evt.suggest_threshold(x).around.xi), 2 / 3),
    ],
)
def test_tails_see_past_a_limit_and_say_so(call, truth):
    with pytest.warns(ts.FitWarning, match="32 claims are tied at 10, .* taken as censored"):
        close(call(CAPPED), truth, 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ts.fit(ts.Pareto, x, 1),
        lambda x: ts.fit(ts.Pareto, x, 1, method="distance"),
        lambda x: ts.rank_fits(x, 1, families=[ts.Pareto, ts.Exponential]),
        lambda x: ts.goodness_of_fit(ts.Pareto(1.5, 1), x, resamples=9),
        evt.mean_excess,
        evt.fit_maxima,
    ],
)
def test_the_rest_name_a_limit(call):
    with pytest.warns(ts.FitWarning, match="32 claims are tied at 10"):
        call(CAPPED)


def test_a_heap_below_the_largest_claim_is_named():
    x = np.where(np.arange(1000) % 2, np.minimum(PARETO, 3), PARETO)
    for call in (lambda: ts.fit(ts.Pareto, x, 1), lambda: evt.hill(x, 400)):
        with pytest.warns(ts.FitWarning, match="96 claims are tied at 3, a heap"):
            call()
    close(ts.fit(ts.Pareto, x, 1, x == 3).params["alpha"], 1.5, 0.01)


def test_weights_make_a_heap_only_where_they_stand_out():
    logs = np.log(LOGNORMAL)
    for seed in range(10):
        weights = np.random.default_rng(seed).integers(1, 10 ** (1 + seed % 2), 500)
        fit = ts.fit(ts.Lognormal, LOGNORMAL, weights=weights)
        close(fit.params["mu"], np.average(logs, weights=weights), 1e-8)
    amounts, counts = np.unique(CAPPED, return_counts=True)
    with pytest.warns(ts.FitWarning, match="32 claims are tied at 10"):
        ts.fit(ts.Pareto, amounts, 1, weights=counts)


def test_zeros_count_in_the_chance_of_the_tail():
    x = np.append(PARETO, np.zeros(3000))
    assert evt.choose_k(x) == evt.choose_k(PARETO)
    assert evt.hill(x, 300).value == evt.hill(PARETO, 300).value
    assert evt.suggest_threshold(x).threshold == evt.suggest_threshold(PARETO).threshold
    close(evt.weissman_sf(x, 100, 300).value, 1e-3 / 4, 0.02)
    close(evt.weissman_quantile(x, 1 - 1e-3 / 4, 300).value, 100, 0.02)
    close(evt.premium(x, 1.5, 300).value, 2 / 1.5**0.5 / 4, 0.02)
    close(evt.fit_tail(x, 2).distribution.sf(100), 1e-3 / 4, 0.05)
    with pytest.warns(ts.FitWarning, match="zero_inflated"):
        ts.rank_fits(np.append(LOGNORMAL, 0), families=[ts.Lognormal, ts.Exponential])


def test_zeros_with_some_rows_truncated():
    rows = [0, 0, 1, 2, 3], [0, 0, 0, 1, 1]
    fit = ts.fit(ts.Exponential, *rows, zero_inflated=True)
    close([fit.params["p0"], fit.params["scale"]], [2 / 3, 4 / 3], 1e-6)
    close(ts.log_likelihood(fit.distribution, *rows), math.log(4 / 27 * 0.75**3) - 3, 1e-9)


@pytest.mark.parametrize("family", [ts.Lognormal, ts.Gamma, ts.Weibull])
def test_a_mixture_that_collapses_onto_ties_is_refused(family):
    x = np.append(np.ones(150), even(stats.lognorm(0.4, scale=math.exp(0.5)), 150))
    with pytest.raises(ValueError, match=r"150 claims are tied at 1; .* ts.Fixed"):
        ts.fit([family] * 2, x)


def test_a_ranking_skips_a_mixture_that_collapses():
    x = np.append(np.full(150, 2000), LOGNORMAL)
    with pytest.warns(ts.FitWarning, match="150 claims are tied at 2000"):
        ranking = ts.rank_fits(x, families=[ts.Gamma, [ts.Lognormal] * 2, ts.Gamma])
    assert [fit.name for fit in ranking] == ["Gamma"]
    assert "collapses" in ranking.skipped["Lognormal + Lognormal"]


def test_a_mixture_is_not_spent_on_one_outlier():
    x = np.append(np.random.default_rng(0).lognormal(8, 1, 300), 1e7)
    with pytest.raises(ValueError, match="collapses onto the one claim of 10000000"):
        ts.fit([ts.Lognormal] * 2, x)


def test_a_splice_that_collapses_onto_ties_is_refused():
    x = np.append(LOGNORMAL, np.full(10, 5e4))
    with pytest.raises(ValueError, match="10 claims are tied at 50000"):
        ts.fit(ts.Lognormal, x, tail=ts.Lognormal, threshold=3e4)


def test_tests_of_fit_round_their_samples_as_the_claims_were():
    rounded = 500 * np.round(LOGNORMAL / 500)
    for model in ([ts.fit(ts.Lognormal, rounded)], [ts.Lognormal(math.log(3000), 0.6), rounded]):
        assert min(t.pvalue for t in ts.goodness_of_fit(*model, resamples=39, seed=1)[:3]) > 0.2
    wrong = ts.goodness_of_fit(ts.fit(ts.Weibull, rounded), resamples=39, seed=1)
    assert wrong.anderson_darling.pvalue == 0.025
    uneven = np.where(LOGNORMAL < 4000, rounded, LOGNORMAL)
    with pytest.warns(ts.FitWarning, match="claims are tied at 2000"):
        ts.goodness_of_fit(ts.Lognormal(math.log(3000), 0.6), uneven, resamples=9)


@pytest.mark.parametrize("rounder", [np.round, np.floor, np.ceil])
@pytest.mark.parametrize("rounded_first", [False, True])
def test_any_way_of_rounding_truncated_claims_is_seen_through(rounder, rounded_first):
    x = even(stats.lognorm(1, scale=3000), 2000)
    rounded = 500 * rounder(x / 500)
    rows = rounded[(rounded if rounded_first else x) >= 1000]
    for sigma, rejected in ((1, False), (0.85, True)):
        law = ts.Lognormal(math.log(3000), sigma)
        found = ts.goodness_of_fit(law, rows, truncation=1000, resamples=19, seed=1)
        assert [test.pvalue == 0.05 for test in found[:3]] == [rejected] * 3


def test_rounding_is_named_where_it_moves_the_result():
    coarse = np.round(even(stats.pareto(3, scale=5), 5000))
    for call in (
        lambda x: ts.fit(ts.Pareto, x),
        lambda x: evt.fit_tail(x, 7),
        lambda x: evt.threshold_sweep(x, [7, 8]),
        lambda x: evt.hill(x, int(np.sum(x > 7))),
    ):
        with pytest.warns(ts.FitWarning, match="rounded so coarsely"):
            call(coarse)
    between = evt.fit_tail(coarse, 7.5)
    close(between.params["xi"], 1 / 3, 0, between.stderr["xi"])


@pytest.mark.parametrize(("file", "start"), [("danish", 1), ("secura", 1.2e6), ("soa", 25_000)])
@pytest.mark.slow_with("soa")
def test_incidental_ties_give_no_warning(danish_file, file, start):
    x = ts.read_claims(danish_file.with_name(f"{file}.csv")).amounts
    k = evt.choose_k(x)
    assert evt.hill(x).value[k - 1] == evt.hill(x, k).value
    evt.weissman_quantile(x, 0.9999), evt.premium(x, x.max()), evt.mean_excess(x)
    evt.fit_tail(x, np.sort(x)[-k - 1]), evt.suggest_threshold(x)
    ts.goodness_of_fit(ts.fit(ts.Lomax if file == "danish" else ts.Pareto, x, start), resamples=3)


@pytest.mark.parametrize(
    "dated",
    [
        lambda days: days,
        lambda days: days.astype("datetime64[ns]"),
        lambda days: days.tolist(),
        lambda days: [str(day) for day in days],
        lambda days: pd.Series(pd.to_datetime(days)).dt.tz_localize("UTC"),
    ],
)
def test_dates_are_blocks_by_year(dated):
    days = np.array([datetime.date(1970 + i // 2, 1 + i % 2, 5) for i in range(100)], "M8[D]")
    fit = evt.fit_maxima(np.column_stack([GUMBEL, GUMBEL / 2]).ravel(), dated(days))
    xi, location, scale = stats.genextreme.fit(GUMBEL, 0, loc=100, scale=20)
    close(list(fit.params.values()), [-xi, scale, location], 0, 1e-3)
    assert ts.yearly_counts(dated(days))[1].tolist() == [2] * 50


def test_empty_years_count_in_a_return_level(tmp_path):
    years, exact = np.arange(1920, 2020, 2), stats.gumbel_r(100, 20).isf(0.1 * 99 / 50)
    with pytest.warns(ts.FitWarning, match="49 of the 99 blocks .* counted as empty"):
        fit = evt.fit_maxima(GUMBEL, years)
    dated = evt.fit_maxima(GUMBEL, [f"{year}-06-30" for year in years])
    ts.save(evt.fit_maxima(np.append(GUMBEL, np.zeros(49))), tmp_path / "fit.tsum")
    for found in (fit, dated, ts.load(tmp_path / "fit.tsum")):
        close(found.distribution.isf(0.1), exact, 5e-3)
    with pytest.warns(ts.FitWarning, match="49 of the 99 blocks .* left out"):
        evt.fit_maxima(GUMBEL, years - 1920)
    with pytest.warns(ts.FitWarning, match=r"no row for the years \[1921, 1923"):
        evt.fit_maxima(pd.Series(GUMBEL, years))
    with pytest.raises(ValueError, match="index 1 has none"):
        evt.fit_maxima([1, 2, 3], ["2020-01-01", "unknown", "2021-01-01"])


def test_years_that_are_missing_from_counts_are_named():
    counts = pd.Series([2018] * 5 + [2020] * 9 + [2021] * 7).value_counts()
    for call in (ts.dispersion_test, lambda n: ts.fit_counts(ts.Poisson, n)):
        with pytest.warns(ts.FitWarning, match=r"no row for the years \[2019\]"):
            call(counts)
    with pytest.warns(ts.FitWarning, match="cannot be trusted"):
        ts.dispersion_test([0, 0, 0])


def test_columns_are_matched_by_label():
    x = pd.Series([150.0, 300, 500], list("abc"))
    start, flags, weights = (
        pd.Series(values, list("cab"))
        for values in ([400, 100, 0], [True, False, False], [1, 2, 1])
    )
    close(ts.fit(ts.Exponential, x, start, flags, weights=weights).params["scale"], 500 / 3, 1e-6)
    counts, volumes = pd.Series([10, 30], [2020, 2021]), pd.Series([3, 1], [2021, 2020])
    assert ts.dispersion_test(counts, volumes).statistic == 0
    claims, years = pd.Series(np.tile(GUMBEL, 2)), pd.Series(np.tile(np.arange(1950, 2000), 2))
    assert evt.fit_maxima(claims, years.sort_values()).params == evt.fit_maxima(GUMBEL).params
    with pytest.raises(ValueError, match="censored has no label 'a'"):
        ts.fit(ts.Exponential, x, censored=flags.rename({"a": "z"}))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ts.fit(ts.Gamma, x),
        evt.hill,
        evt.fit_maxima,
        plot.loss_size_index,
        lambda x: ts.fit_counts(ts.Poisson, x),
        lambda x: ts.yearly_counts([[datetime.date(2020, 1, 1)] * 2] * 2),
        lambda x: ts.fit_copula(ts.GaussianCopula, {"a": x, "b": x}),
    ],
)
def test_a_table_is_never_flattened(call):
    with pytest.raises(ValueError, match="flat list"):
        call(np.arange(1, 61).reshape(30, 2))


@pytest.mark.parametrize("flagged", [False, True])
def test_the_command_with_claims_at_a_limit(run, tmp_path, flagged):
    x = even(stats.lognorm(1.2, scale=1e4), 200).round(2)
    limit, path = round(x[-6] + 1000, -3), tmp_path / "claims.csv"
    path.write_text("loss,capped\n" + "".join(f"{min(v, limit)},{v > limit:d}\n" for v in x))
    flags = ["--censored-column", "capped"] * flagged
    status, out, _ = run("fit", str(path), "--column", "loss", "--json", *flags)
    report = json.loads(out)
    assert status == 0
    assert report["suggestion"]["threshold"] < limit
    assert sum("5 claims are tied at" in text for text in report["warnings"]) == (not flagged)
    if flagged:
        close(list(report["fits"][0]["params"].values()), [math.log(1e4), 1.2], 0.01)
