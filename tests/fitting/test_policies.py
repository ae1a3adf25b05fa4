"""The model for a table of policies, against sums over the policies one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailsum as ts


def table(size, seed, spread=1.0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": spread * rng.normal(size=size),
            "z": spread * rng.normal(size=size),
            "years": rng.uniform(0.1, 2, size),
            "excess": rng.choice([0, 500, 2000], size),
            "cover": rng.choice([1e4, 1e5], size),
        }
    )


def held(family, **shapes):
    """A severity regression whose scale is exp(7 + y/2)."""
    fixed = {"intercept": 7, "y": 0.5, **shapes}
    return ts.fit(family, [900, 1000, 1100], covariates={"y": [-0.1, 0, 0.1]}, fixed=fixed)


@pytest.fixture(scope="module")
def counts():
    rows, rng = table(2000, 1), np.random.default_rng(2)
    n = rng.poisson(np.exp(-1 + 0.3 * rows.y + 0.8 * rows.z) * rng.gamma(0.5, 2, 2000))
    families = ts.Poisson, ts.NegativeBinomial
    return [ts.fit_counts(family, n, covariates=rows[["y", "z"]]) for family in families]


def rates_of(fit, rows):
    p = fit.params
    return (rows.years * np.exp(p["intercept"] + p["y"] * rows.y + p["z"] * rows.z)).to_numpy()


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize(
    ("family", "shapes", "law"),
    [
        (ts.Lognormal, {"sigma": 1.5}, lambda s: stats.lognorm(1.5, scale=s)),
        (ts.Lognormal, {"sigma": 0.2}, lambda s: stats.lognorm(0.2, scale=s)),
        (ts.Weibull, {"shape": 1.5}, lambda s: stats.weibull_min(1.5, scale=s)),
        (ts.Lomax, {"alpha": 0.9}, lambda s: stats.lomax(0.9, scale=s)),
    ],
)
def test_many_scales_are_few_within_the_stated_error(counts, family, shapes, law, truncated):
    rows = table(4000, 3)
    d, rates = rows.excess.to_numpy(), rates_of(counts[0], rows)
    terms = {"exposure": "years", "deductible": "excess", "truncation": d if truncated else None}
    model = ts.policy_model(counts[0], held(family, **shapes), rows, **terms)
    assert len(model.severity.components) < 600
    assert model.frequency.mean() == pytest.approx(rates.sum())
    each, x = law(np.exp(7 + rows.y.to_numpy() / 2)), np.geomspace(1, 1e14, 200)
    exact = np.exp(each.logsf(x[:, None] + d) - truncated * each.logsf(d)) @ rates / rates.sum()
    shown = exact > 1e-9
    assert model.severity.sf(x[shown]) == pytest.approx(exact[shown], rel=1e-6, abs=0)


def test_a_range_that_ends_keeps_every_scale(counts):
    rows = table(40, 3)
    model = ts.policy_model(counts[0], held(ts.GPD, xi=-0.2), rows, exposure="years")
    assert len(model.severity.components) == 40


def exponential_moments(rows):
    """The first two moments of each policy's payment on a claim."""
    s = np.exp(7 + rows.y / 2)
    reached, u = np.exp(-rows.excess / s), rows.cover / s
    return reached * s * -np.expm1(-u), reached * 2 * s**2 * (1 - np.exp(-u) * (1 + u))


@pytest.mark.parametrize(("size", "copies"), [(10, 50), (3000, 1)])
def test_the_mean_and_variance_are_those_of_independent_policies(counts, size, copies):
    rows = pd.concat([table(size, 4)] * copies, ignore_index=True)
    first, second = exponential_moments(rows)
    terms = {"exposure": "years", "deductible": "excess", "limit": "cover"}
    for fit in counts:
        model, rates = (
            ts.policy_model(fit, held(ts.Exponential), rows, **terms),
            rates_of(fit, rows),
        )
        extra = np.sum((rates * first) ** 2) / fit.params.get("shape", np.inf)
        assert model.mean() == pytest.approx(rates @ first, rel=1e-6)
        assert model.var() == pytest.approx(rates @ second + extra, rel=1e-6)
        assert len(model.compounds()) <= min(size, 60)


@pytest.mark.parametrize(("spread", "exposure"), [(1, 1), (0.3, 100)])
def test_pooled_counts_keep_the_quantiles(counts, spread, exposure):
    rows, fit = table(100, 5, spread), counts[1]
    rows["years"] *= exposure
    exact = ts.CompoundSum(
        [
            ts.Compound(
                ts.NegativeBinomial(rate, fit.params["shape"]),
                ts.Layer(ts.Lognormal(7 + row.y / 2, 1), row.excess, row.cover),
            )
            for rate, row in zip(rates_of(fit, rows), rows.itertuples(), strict=True)
        ]
    )
    terms = {"exposure": "years", "deductible": "excess", "limit": "cover"}
    model = ts.policy_model(fit, held(ts.Lognormal, sigma=1), rows, **terms)
    assert len(model.compounds()) < 60
    ours, theirs = (ts.quantile(m, [0.5, 0.995, 0.9999], rtol=1e-5).value for m in (model, exact))
    assert ours == pytest.approx(theirs, rel=1e-3)


def test_a_plain_count_is_shared_and_a_plain_severity_is_too(counts):
    rows = table(50, 6)
    first, second = exponential_moments(rows)
    terms = {"exposure": rows.years, "deductible": rows.excess, "limit": rows.cover}
    model = ts.policy_model(ts.NegativeBinomial(0.2, 5), held(ts.Exponential), rows, **terms)
    mean = 0.2 * rows.years @ first
    assert model.mean() == pytest.approx(mean, rel=1e-6)
    assert model.var() == pytest.approx(0.2 * rows.years @ second + mean**2 / 5, rel=1e-6)
    severity = ts.fit(ts.Exponential, [150, 200, 550], truncation=100)
    for fit in counts:
        model = ts.policy_model(fit, severity, rows, exposure="years")
        assert model.mean() == pytest.approx(300 * rates_of(fit, rows).sum(), rel=1e-6)


def test_a_tail_fit_keeps_the_claims_below_its_threshold():
    claims = stats.lomax(2).ppf(np.arange(0.5, 400) / 400)
    model = ts.policy_model(ts.Poisson(1), ts.evt.fit_tail(claims, 1), {"policy": [1, 2]})
    assert model.severity.sf(0.5) == pytest.approx(np.mean(claims > 0.5))


def test_an_infinite_mean_and_policies_that_never_pay(counts):
    rows = table(60, 7)
    model = ts.policy_model(counts[1], held(ts.Lomax, alpha=0.9), rows, exposure="years")
    assert sum(part.frequency.mean() for part in model.compounds()) == pytest.approx(
        rates_of(counts[1], rows).sum()
    )
    model = ts.policy_model(
        counts[1], ts.Uniform(0, 1000), rows, exposure="years", deductible="excess"
    )
    paid = np.maximum(1000 - rows.excess, 0) ** 2 / 2000
    assert model.mean() == pytest.approx(rates_of(counts[1], rows) @ paid)


@pytest.mark.parametrize("which", [0, 1])
def test_the_model_is_a_risk_like_any_other(counts, which, tmp_path):
    terms = {"deductible": 500, "limit": 1e4, "truncation": 300}
    model = ts.policy_model(counts[which], held(ts.Gamma, shape=2), table(12, 8), **terms)
    ts.write_model(model, tmp_path / "book.toml")
    assert ts.read_model(tmp_path / "book.toml") == model
    assert ts.price(model, ts.XL(2000, 5000)).premium > 0
    years = ts.simulate(model, 5000, seed=1, kernel="portable")
    assert np.mean(years.values) == pytest.approx(model.mean(), abs=4 * (model.var() / 5000) ** 0.5)


def test_bad_policies_are_named(counts):
    rows, severity = table(3, 9), held(ts.Exponential)
    by_row = ts.fit(ts.Exponential, [5, 9, 20], [1, 2, 3], covariates={"y": [0, 1, 3]})
    for arguments, options, words in (
        ((counts[0], by_row, rows), {}, "give each policy's truncation"),
        ((severity, severity, rows), {}, "counts must be a count"),
        ((counts[0], counts[0], rows), {}, "severity must be a severity"),
        ((counts[0], severity, rows[["y"]]), {}, "policies has no column 'z'"),
        ((counts[0], severity, rows[:0]), {}, "one row or more"),
        ((counts[0], severity, rows), {"limit": "covers"}, "did you mean 'cover'"),
        ((counts[0], severity, rows), {"limit": 0}, "limit must be positive"),
        ((counts[0], severity, rows), {"deductible": [1, 2]}, "each of the 3 rows"),
        ((counts[0], severity, rows), {"exposure": [1, -1, 1]}, "got -1.0 at index 1"),
        ((counts[0], severity, rows), {"exposure": 0}, "0 for all"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            ts.policy_model(*arguments, **options)
