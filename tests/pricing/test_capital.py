"""A capital team's questions, against the closed forms of normal and gamma lines."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts

C = ts.Compound
MEANS, DEVIATIONS = np.array([100.0, 50.0, 80.0]), np.array([10.0, 20.0, 5.0])
MATRIX = np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
NORMAL = ts.Portfolio(
    {name: ts.Normal(*own) for name, *own in zip("abc", MEANS, DEVIATIONS, strict=True)},
    ts.GaussianCopula(MATRIX),
)
COVARIANCES = DEVIATIONS * (MATRIX @ DEVIATIONS)
SPREAD = np.sqrt(COVARIANCES.sum())
Z = stats.norm.ppf(0.99)
TAIL = stats.norm.pdf(Z) / 0.01


def covers(figures, truths, most):
    values, errors = np.array([(own.value, own.error) for own in figures.values()]).T
    assert np.all(np.abs(values - truths) <= 1.3 * errors)
    assert np.all(errors <= most)


@pytest.mark.parametrize("weighted", [True, False])
def test_normal_lines_share_everything_by_their_covariances(weighted):
    source = NORMAL if weighted else ts.simulate(NORMAL, 400_000, seed=1)
    more = {"seed": 1} if weighted else {}
    table = ts.capital(source, 0.99, distortion=ts.distortions.Wang(0.5), sensitivity=True, **more)
    betas = COVARIANCES / SPREAD
    covers(table.quantile_allocation, MEANS + Z * betas, 1.0)
    covers(table.premium_allocation, MEANS + 0.5 * betas, 0.6)
    covers({"": table.premium}, MEANS.sum() + 0.5 * SPREAD, 0.8)
    covers(table.tvar_sensitivity, (MEANS + TAIL * betas) / 100, 0.01)
    covers(table.quantile_sensitivity, (MEANS + Z * betas) / 100, 0.04)
    assert sum(own.value for own in table.quantile_allocation.values()) == pytest.approx(
        table.quantile.value
    )
    above = table.above_mean()
    covers(above.allocation, TAIL * betas, 1.0)
    covers(above.tvar_sensitivity, TAIL * betas / 100, 0.01)
    assert above.tvar_benefit is table.tvar_benefit


def test_shares_of_a_quantile_that_is_an_atom():
    lines = {"a": C(ts.Poisson(1), ts.Fixed(1)), "b": C(ts.Poisson(3), ts.Fixed(1))}
    table = ts.capital(ts.simulate(ts.Portfolio(lines), 200_000, seed=1), 0.99)
    covers(table.quantile_allocation, np.array([0.25, 0.75]) * stats.poisson.ppf(0.99, 4), 0.1)


def test_more_volume_is_more_claims_and_not_larger_ones():
    def tail(rate):
        return ts.tvar(C(ts.Poisson(rate), ts.Gamma(2, 1)), 0.99).value

    lines = {"a": C(ts.Poisson(10), ts.Gamma(2, 1)), "b": C(ts.Poisson(30), ts.Gamma(2, 1))}
    truths = [(tail(40 + 0.05 * n) - tail(40 - 0.05 * n)) / 10 for n in (10, 30)]
    unit = ts.Factor("one", ts.Uniform(1, 1 + 1e-9))
    driven = {name: ts.Driven(own, unit, unit) for name, own in lines.items()}
    for own, most in ((lines, 1e-4), (driven, 0.03)):
        years = ts.simulate(ts.Portfolio(own), 100_000, seed=1)
        covers(ts.capital(years, 0.99, sensitivity=True).tvar_sensitivity, truths, most)


def test_a_reinsured_portfolio_is_sampled_to_a_tolerance():
    net = ts.Reinsured(NORMAL, ts.StopLoss(20, 285)).net
    table = ts.capital(net, 0.99, seed=1)

    def excess(x):
        z = (x - MEANS.sum()) / SPREAD
        return SPREAD * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    assert table.tvar.method == "importance sampling"
    covers({"": table.tvar}, 285 + excess(305) / 0.01, 0.3)
    assert sum(own.value for own in table.allocation.values()) == pytest.approx(table.tvar.value)


def test_lines_with_shared_factors_are_simulated_to_a_tolerance():
    factors = [ts.Factor(name, ts.Lognormal(0, 0.1)) for name in "xyz"]
    factors = ts.Factor.joined(factors, ts.GaussianCopula(loadings=[0.6] * 3))
    book = ts.Portfolio({"one": ts.Driven(ts.Fixed(1), severity=factors)})
    found = ts.quantile(book, 0.99, rtol=3e-3, seed=1)
    covers({"": found}, np.exp(Z * 0.1 * np.sqrt(3 + 6 * 0.36)), 3e-3 * found.value)


MODEL = C(ts.Poisson(10), ts.Lomax(3, 10))
PROGRAMS = {"low": ts.XL(100, 20, premium=15), "high": ts.XL(100, 25, premium=9)}


def saved(name):
    net = ts.Reinsured(MODEL, PROGRAMS[name]).net
    return np.array([m(MODEL, 0.99).value - m(net, 0.99).value for m in (ts.quantile, ts.tvar)]) - (
        50 - net.mean()
    )


def test_programs_are_compared_on_the_same_years(tmp_path):
    table = ts.compare_programs(MODEL, PROGRAMS, 0.99, years=300_000, seed=1)
    truths = np.array([saved(name) for name in PROGRAMS])
    ceded = [50 * ((1 + a / 10) ** -2 - (11 + a / 10) ** -2) for a in (20, 25)]
    covers(table.ceded, ceded, 0.1)
    covers(table.cost, np.subtract([15, 9], ceded), 1e-3)
    covers(table.quantile_saved, truths[:, 0], 3)
    covers(table.tvar_saved, truths[:, 1], 3)
    gaps = table.difference("low", "high")
    covers(gaps, [ceded[0] - ceded[1], *(truths[0] - truths[1])], 1.0)
    assert gaps["tvar_saved"].error < table.tvar_capital["low"].error / 10
    ts.save(table, tmp_path / "table.tsum")
    assert repr(ts.load(tmp_path / "table.tsum")) == repr(table)


@pytest.mark.slow
def test_errors_of_differences_cover_the_truth():
    truth, hits = saved("low") - saved("high"), []
    for seed in range(200):
        gaps = ts.compare_programs(MODEL, PROGRAMS, 0.99, years=50_000, seed=seed).difference(
            "low", "high"
        )
        found = [gaps["quantile_saved"], gaps["tvar_saved"]]
        hits.append([abs(own.value - x) <= own.error for own, x in zip(found, truth, strict=True)])
    assert np.all(np.sum(hits, axis=0) >= 194)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [True, False])
def test_errors_of_shares_cover_the_truth(weighted):
    """Independent gammas of one scale share any total by their shapes."""
    book, g = (
        ts.Portfolio({"a": ts.Gamma(1, 2), "b": ts.Gamma(3, 2)}),
        ts.distortions.ProportionalHazard(1.5),
    )
    total, hits = ts.Gamma(4, 2), []
    truths = total.quantile(0.99) / 4, ts.distortion_premium(total, g).value / 4
    for seed in range(200):
        source = book if weighted else ts.simulate(book, 50_000, seed=seed)
        table = ts.capital(
            source, 0.99, distortion=g, **({"seed": seed, "rtol": 1e-2} if weighted else {})
        )
        found = table.quantile_allocation["a"], table.premium_allocation["a"]
        hits.append([abs(own.value - x) <= own.error for own, x in zip(found, truths, strict=True)])
    assert np.all(np.sum(hits, axis=0) >= 194)


@pytest.mark.parametrize(
    "programs",
    [{}, {"gross": ts.XL(1, 1)}, {"x": ts.Reinsured(2 * MODEL, ts.XL(1, 1))}, [ts.XL(1, 1)]],
)
def test_programs_must_be_named_and_on_the_same_risk(programs):
    with pytest.raises(ValueError, match="program"):
        ts.compare_programs(MODEL, programs)


def test_the_tvar_at_zero_of_a_law_with_no_lowest_amount_is_its_mean():
    assert ts.tvar(ts.Normal(3, 2), [0, 0.5]).value == pytest.approx([3, 3 + 4 * stats.norm.pdf(0)])
