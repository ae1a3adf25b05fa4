"""Sums, splits, volumes and generating functions."""

import math

import numpy as np
import pytest
from scipy import stats

import oracles
import tailsum as ts
from helpers import STANDARD, agrees, close, host


@pytest.mark.slow_with("jax")
def test_a_split_poisson_adds_up_again(backend):
    small, large, independent = STANDARD.split(50)
    assert independent
    assert small.severity.quantile(1) == large.severity.quantile(0) == 50
    for total in (small + large, (small + large).merged()):
        agrees(ts.quantile(total, [0.999], backend=backend), ["5853.0601"])
        close(total.kurtosis(), math.exp(16) / 100, 1e-8)


def test_other_splits_are_not_independent():
    model = ts.Compound(ts.NegativeBinomial(10, 2), ts.Exponential(1))
    small, large, independent = model.split(1)
    assert not independent
    covariance = small.mean() * large.mean() / 2
    close(small.var() + large.var() + 2 * covariance, model.var(), 1e-10)
    with pytest.raises(ValueError, match="only Poisson parts merge"):
        (small + large).merged()


@pytest.mark.parametrize("rate", [0.01, 5, 1e5])
@pytest.mark.slow_with("100000")
def test_a_sum_of_negative_binomials(rate):
    parts = [ts.Compound(ts.NegativeBinomial(k * rate, k * 20), ts.Gamma(2, 1)) for k in (1, 2)]
    n, masses = oracles.count_masses(
        3 * rate, 3 * rate + 9 * rate**2 / 60, lambda n: (n + 59) / n * rate / (rate + 20)
    )
    oracle = oracles.GammaSeries(masses, 2.0 * n, 1)
    for p in (0.995, 1 - 1e-9):
        quantile, tvar = ts.quantile(sum(parts), p), ts.tvar(sum(parts), p)
        assert abs(quantile.value - oracle.quantile(p, quantile.value)) <= quantile.error
        assert abs(tvar.value - oracle.tvar(p, quantile.value)) <= tvar.error
    close(ts.fft(sum(parts)).quantile(p), quantile.value, 2e-6)


def test_a_sum_of_atoms_is_exact():
    total = ts.Compound(ts.Binomial(1, 0.5), ts.Fixed(math.pi)) + ts.Compound(
        ts.FixedCount(2), ts.Empirical([0, 1])
    )
    close(
        ts.quantile(total, [0.1, 0.3, 0.45, 0.6, 0.8, 0.9]).value,
        [0, 1, 2, math.pi, math.pi + 1, math.pi + 2],
        1e-15,
    )


def test_the_parts_of_a_simulated_sum_are_independent(sampler):
    part = ts.Compound(ts.Poisson(3), ts.Exponential(1))
    first, both = (ts.simulate(model, 20_000, seed=1, **sampler) for model in (part, part + part))
    second = host(both.values) - host(first.values)
    assert abs(np.corrcoef(host(first.values), second)[0, 1]) < 4 / 20_000**0.5
    assert abs(host(both.counts).mean() - 6) < 4 * (6 / 20_000) ** 0.5
    close(both.values, ts.simulate(part + part, 20_000, seed=1, kernel="portable").values, 1e-7)


def test_moments_and_generating_function_by_enumeration():
    model = ts.Compound(ts.TabulatedCount([0.25, 0.25, 0.5]), ts.Empirical([1, 4]))
    totals = np.array([0, 0, 1, 4, 2, 5, 5, 8])
    close(model.kurtosis(), stats.kurtosis(totals), 1e-13)
    close(model.coefficient_of_variation(), stats.variation(totals), 1e-13)
    close(
        (model + model).mgf([-1, 0.5]), np.exp(np.outer([-1, 0.5], totals)).mean(axis=1) ** 2, 1e-13
    )


def test_a_generating_function_that_diverges_is_inf():
    geometric = ts.Compound(ts.Geometric(9), ts.Exponential(1))
    close(geometric.mgf([0.05, 0.2, 2]), [0.95 / 0.5, math.inf, math.inf], 1e-13)
    assert STANDARD.mgf(1e-9) == ts.Weibull(0.9, 1).mgf(1e-9) == math.inf
    assert ts.MixedPoisson(1, ts.Lognormal(0, 0.1)).pgf(1.001) == math.inf
    assert ts.Exponentiated(ts.Weibull(0.9, 0.01)).mean() == math.inf
    assert ts.Compound(ts.Poisson(1), ts.Pareto(1.5, 1)).coefficient_of_variation() == math.inf


def test_volumes():
    assert ts.Poisson(0.05).scaled(1000) == ts.Poisson(50)
    assert ts.NegativeBinomial(0.5, 100).scaled(1000) == ts.NegativeBinomial(500, 100)
    assert ts.Binomial(10, 0.1).scaled(2.5) == ts.Binomial(25, 0.1)
    assert ts.FixedCount(2).scaled(3) == ts.FixedCount(6)
    for count, message in [
        (ts.Binomial(3, 0.1), "whole number of risks"),
        (ts.Logarithmic(0.5), "no rule"),
    ]:
        with pytest.raises(ValueError, match=message):
            count.scaled(0.5)


def test_per_loss_and_per_payment_give_one_total():
    count, claim = ts.ZeroTruncated(ts.NegativeBinomial(8, 2)), ts.Lognormal(0, 1)
    per_loss = ts.Compound(count, ts.Layer(claim, 2, 5))
    per_payment = ts.Compound(count.thinned(claim.sf(2)), ts.Layer(claim, 2, 5, per="payment"))
    close(ts.tvar(per_loss, [0.5, 0.99]).value, ts.tvar(per_payment, [0.5, 0.99]).value, 2e-6)
    close(per_loss.kurtosis(), per_payment.kurtosis(), 1e-10)


@pytest.mark.parametrize(
    ("a", "b", "p0"),
    [(0, 2, None), (-0.5, 3, None), (0.5, 1, 0.3), (0.5, -0.5, 0), (0.5, -0.75, 0.1)],
)
def test_the_ab_classes_obey_their_recursion(a, b, p0):
    masses, k = ts.ab_count(a, b, p0).pmf(np.arange(6)), np.arange(1, 6)
    first = 0 if p0 is None else 1
    close(masses[1:][first:], ((a + b / k) * masses[:-1])[first:], 1e-12)
    assert p0 is None or masses[0] == pytest.approx(p0)
    with pytest.raises(ValueError, match="no count has"):
        ts.ab_count(a + 1.5, b, p0)
