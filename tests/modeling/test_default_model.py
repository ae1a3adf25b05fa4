"""`tailsum fit`: the period, the count, inflation, and a model that could have given the claims."""

import json
import math

import numpy as np
import pytest
from scipy import special, stats

import tailsum as ts
from helpers import close


def spread(law, size):
    """A sample with no noise, in no order."""
    return np.random.default_rng(0).permutation(law.ppf((np.arange(size) + 0.5) / size))


LOGNORMAL = stats.lognorm(1.2, scale=1000)


@pytest.fixture
def fit(run, tmp_path):
    def fit(columns, *flags):
        """The report, and the model that was written."""
        path, model = columns, tmp_path / "model.toml"
        if isinstance(columns, dict):
            rows = [list(columns), *zip(*columns.values(), strict=True)]
            path = tmp_path / "claims.csv"
            path.write_text("\n".join(",".join(map(str, row)) for row in rows))
        status, out, err = run("fit", str(path), *map(str, flags), "--json", "--output", str(model))
        assert status == 0, err
        return json.loads(out), ts.read_model(model)

    return fit


def in_years(counts, first=2018):
    years = np.repeat(first + np.arange(len(counts)), counts)
    return {"year": years, "amount": spread(LOGNORMAL, years.size)}


def test_part_years_count_as_parts(fit):
    days = np.datetime64("2020-04-01") + np.arange(0, 730, 2)
    report, model = fit({"date": days, "amount": spread(LOGNORMAL, days.size)})
    assert (report["date_column"], report["period"]) == ("date", ["2020-04", "2022-03"])
    assert report["counts"]["chosen"] == "Poisson"
    close(model.frequency.rate, 365 / 2, 1e-12)


def test_a_trend_in_the_counts_is_not_overdispersion(fit):
    claims = in_years([10, 20, 40, 80])
    report, model = fit(claims)
    close(report["counts"]["trend"]["rate"], 1, 1e-9)
    assert report["counts"]["chosen"] == "Poisson"
    assert "--year 2022" in str(report["warnings"])
    close(model.frequency.mean(), 37.5, 1e-12)
    close(fit(claims, "--year", 2022)[1].frequency.rate, 160, 1e-9)


def test_exposure_explains_a_trend(fit):
    exposure = "2018=1", "2019=2", "2020=4", "2021=8"
    report, model = fit(in_years([10, 20, 40, 80]), "--exposure", *exposure, "--volume", 10)
    assert not report["counts"]["trend"]["used"]
    close(model.frequency.rate, 100, 1e-12)


def inflated(threshold):
    """The same 600 claims in each year, growing by 10%, of which the large ones are recorded."""
    amounts = np.concatenate([spread(LOGNORMAL, 600) * 1.1**t for t in range(8)])
    years = np.repeat(np.arange(2015, 2023), 600)
    return {"year": years[amounts >= threshold], "amount": amounts[amounts >= threshold]}


@pytest.mark.parametrize(
    "how",
    [["--inflation", "10%"], ["--index", *(f"{2015 + t}={1.1**t}" for t in range(10))]],
)
def test_a_fixed_threshold_moves_with_inflation(fit, how):
    flags = "--truncation", 800, "--year", 2024, "--family", "lognormal"
    report, model = fit(inflated(800), *how, *flags)
    close(report["truncation"], 800 * 1.1**9, 1e-12)
    close(model.frequency.mean(), 600 * LOGNORMAL.sf(800), 0.005)
    close(model.severity.sf(5000 * 1.1**9), LOGNORMAL.sf(5000) / LOGNORMAL.sf(800), 0.01)


def test_inflation_is_estimated_through_a_threshold(fit):
    claims = inflated(500)
    found = ts.claims_inflation(claims["amount"], claims["year"], 500, family=ts.Lognormal)
    assert found.low < 0.1 < found.high
    close(found.value, 0.1, 0.02)
    report, _ = fit(claims, "--truncation", 500, "--inflation", "estimate")
    close(report["inflation"]["rate"], 0.1, 0.03)


def test_deductibles_and_limits_by_row(fit):
    # An exponential's scale is the amount paid over the number of claims that ended.
    deductibles, limits = np.tile([0, 500, 2000], 100), np.tile([3000, 9000], 150)
    amounts = np.minimum(deductibles + spread(stats.expon(scale=1500), 300), limits)
    report, _ = fit(
        {"loss": amounts, "ded": deductibles, "cap": limits},
        *("--deductible-column", "ded", "--limit-column", "cap", "--rate", 3),
    )
    found = next(own for own in report["fits"] if own["name"] == "Exponential")
    close(found["params"]["scale"], np.sum(amounts - deductibles) / np.sum(amounts < limits), 1e-6)


def test_a_plain_family_is_kept_where_it_is_right(fit):
    report, _ = fit(in_years([100] * 5))
    assert (report["chosen"], report["plausible"], report["warnings"]) == ("Lognormal", True, [])


def test_a_tail_that_the_body_hides(fit):
    body, tail = spread(stats.lognorm(0.3, scale=1000), 2940), spread(stats.pareto(1.6), 60) * 2e4
    claims = {"amount": np.append(body, tail)}
    report, model = fit(claims, "--rate", 3000)
    assert report["chosen"].startswith("GPD above")
    assert "no plain family" in report["why"]
    low, high = ts.quantile(model, [0.05, 0.95], rtol=1e-3).value
    assert low < claims["amount"].sum() < high
    report, _ = fit(claims, "--rate", 3000, "--family", "gamma")
    assert not report["plausible"]
    assert "could hardly have given" in str(report["warnings"])


@pytest.mark.parametrize(
    ("name", "column", "flags"),
    [
        ("danish.csv", "loss", ["--truncation", 1]),
        ("danish_multi.csv", "building", []),
        ("secura.csv", "size", ["--truncation", 1.2e6]),
        ("norwegian_fire.csv", "size", []),
        ("wisconsin.csv", "Claim", []),
        ("french_motor.csv", "ClaimAmount", ["--rate", 26_444]),
        ("soa.csv", "size", ["--rate", 75_789]),
        ("lossalae.csv", "loss", ["--rate", 1500]),
    ],
)
@pytest.mark.filterwarnings("ignore::tailsum.ClaimsWarning")
def test_no_real_year_is_extreme_under_its_model(fit, real, name, column, flags):
    report, model = fit(real(name), "--column", column, *flags)
    claims = ts.read_claims(real(name), column)
    years = np.zeros(len(claims), int) if claims.years is None else claims.years
    totals = np.bincount(years - years.min(), claims.amounts)
    low, high = ts.quantile(model, [0.005, 0.99], rtol=1e-3).value
    assert report["plausible"]
    assert low < totals.min() <= totals.max() < high


def test_the_check_of_the_largest_claim_is_a_closed_form(fit):
    amounts = spread(stats.expon(scale=10), 40)
    report, _ = fit({"amount": amounts}, "--rate", 4, "--family", "exponential")
    largest, *_, mean = report["checks"]
    below = (1 - math.exp(-amounts.max() / amounts.mean())) ** 40
    close(largest["chance"], min(below, 1 - below), 1e-6)
    close(mean["chance"], special.gammaincc(40, 40), 1e-2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--inflation", "3"], "such as 0.03"),
        (["--index", "2018=100"], "2019"),
        (["--exposure", "2018=1"], "--exposure has no number for"),
        (["--period", "2019", "2019"], "must cover"),
        (["--period", "2018", "May"], "2021-10"),
        (["--rate", "3", "--year", "2020"], "contradict"),
        (["--truncation", "4", "--threshold", "3"], "at least the truncation point"),
        (["--where", "year"], "like currency=EUR"),
    ],
)
def test_bad_flags(run, tmp_path, flags, message):
    (path := tmp_path / "claims.csv").write_text("year,amount\n2018,5\n2018,9\n2019,7\n2019,30")
    status, _, err = run("fit", str(path), *flags)
    assert status == 1
    assert message in err


def test_fixed_deductibles_move_with_inflation(fit):
    claims = inflated(800)
    claims["excess"] = np.full(claims["year"].size, 800)
    flags = "--deductible-column", "excess", "--inflation", "10%", "--family", "lognormal"
    report, model = fit(claims, *flags, "--column", "amount")
    assert not report["counts"]["trend"]["used"]
    close(model.mean(), 600 * 1.1**7 * LOGNORMAL.expect(lb=800), 0.02)


def test_a_few_chosen_rows_keep_the_files_period(fit):
    claims = in_years([20] * 10)
    claims["line"] = np.where(np.isin(np.arange(200), [61, 75, 90, 99, 110]), "storm", "fire")
    report, model = fit(claims, "--where", "line=storm")
    assert report["period"] == ["2018", "2027"]
    close(model.frequency.mean(), 0.5, 1e-9)


def test_quarters_show_a_part_year(fit):
    quarters = np.repeat([f"{2020 + i // 4}Q{i % 4 + 1}" for i in range(3, 12)], 30)
    _, model = fit({"date": quarters, "amount": spread(LOGNORMAL, quarters.size)})
    close(model.frequency.rate, 120, 1e-12)


def test_the_true_family_passes_where_each_row_has_its_own_limit(fit):
    rng = np.random.default_rng(3)
    limits = rng.uniform(8e3, 3e4, 20_000).round()
    claims = {"loss": np.minimum(LOGNORMAL.rvs(limits.size, rng), limits), "cap": limits}
    assert fit(claims, "--limit-column", "cap", "--rate", 9)[0]["chosen"] == "Lognormal"
