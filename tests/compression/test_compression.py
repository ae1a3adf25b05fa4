"""Few parameters, or few quantiles, in place of a sample or a grid."""

import math

import numpy as np
import pytest

import tailsum as ts
from helpers import STANDARD, close


def test_poisson_gamma_is_a_tweedie():
    model = ts.Compound(ts.Poisson(2), ts.Gamma(2, 500))
    found = ts.compress(ts.simulate(model, 10**6, seed=1), ["tweedie", "gamma", "lognormal"])
    assert found.best.name == "tweedie"
    # The power is (shape + 2)/(shape + 1).
    close([found.best.distribution.power, found.best.distribution.mu], [4 / 3, 2000], 5e-3)
    assert abs(found.best.tail_error) < 0.01
    assert [form.distance for form in found] == sorted(form.distance for form in found)


def test_negative_binomial_lognormal_needs_a_mixture():
    model = ts.Compound(ts.NegativeBinomial(3, 2), ts.Lognormal(0, 1.5))
    found = ts.compress(model, ["tweedie", "lognormal", "3 lognormals", "lognormal-gpd"])
    assert found.best.name == "zero-inflated 3 lognormals"
    close(found.best.distribution.cdf(0), 0.4**2, 1e-2)
    levels = 1 - np.geomspace(0.1, 1e-3, 60)
    truth = ts.quantile(model, levels, rtol=1e-4).value
    for form in found:
        worst = np.abs(form.distribution.quantile(levels) / truth - 1).max()
        close(abs(form.tail_error), worst, 0.01, 1e-3)


@pytest.mark.parametrize(
    "model",
    [
        STANDARD,
        ts.Compound(ts.Poisson(1), ts.Lomax(0.8, 1)),
        ts.Compound(ts.Poisson(4), ts.Fixed(2)),
    ],
    ids=["lognormal", "no mean", "steps"],
)
def test_a_table_keeps_its_bound(model):
    rng = np.random.default_rng(1)
    levels = np.append(rng.random(10**5), 1 - 10 ** rng.uniform(-9, 0, 10**4))
    levels = levels[np.abs(levels - ts.fft(model).cdf(0)) > 2e-4]
    for source in (ts.simulate(model, 10**5, seed=1), ts.fft(model)):
        table = ts.quantile_table(source, rtol=1e-3)
        close(table.quantile(levels), source.quantile(levels), 1e-3)
        assert len(table) < 10_000
        assert table.mean() == source.mean()
        found = ts.quantile(table, 0.99)
        assert abs(found.value - ts.quantile(model, 0.99).value) <= found.error < math.inf


def test_a_portfolio_or_a_net_side_compresses_into_a_line(tmp_path):
    side = ts.simulate(ts.Reinsured(STANDARD, ts.XL(100, 50, [1])), 10**4, seed=1).net
    whole = ts.simulate(ts.Portfolio({"a": ts.Gamma(2, 1), "b": ts.Lomax(3, 1)}), 10**4, seed=1)
    ts.save({"a": ts.quantile_table(side), "b": ts.quantile_table(whole)}, tmp_path / "t.tsum")
    table = ts.capital(ts.simulate(ts.Portfolio(ts.load(tmp_path / "t.tsum")), 10**4, seed=1), 0.9)
    close(table.quantile_alone["a"].value, side.quantile(0.9), 1e-3)
    close(table.tvar_alone["b"].value, whole.tvar(0.9), 1e-3)
