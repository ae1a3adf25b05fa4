"""Weights, labels, sizes, and answers that do not exist."""

import numpy as np
import pandas as pd
import pytest

import tailsum as ts
from helpers import close


@pytest.mark.parametrize("size", [10_000, 1_000_000])
@pytest.mark.parametrize("weight", [1, 0.1, 1e-4, 1 / 3])
def test_equal_weights_give_the_quantiles_of_none(size, weight):
    values, k = np.arange(size, dtype=float), np.arange(1, 1000)
    law = ts.Empirical(values, np.full(size, weight))
    assert np.array_equal(law.quantile(k / 1000), k * size // 1000 - 1)
    assert np.array_equal(law.isf(k / 1000), size - 1 - k * size // 1000)


def test_the_top_of_an_atom_through_combinators():
    k, even = np.arange(1, 100), np.full(10_000, 1e-4)
    law, p = ts.Empirical(np.arange(1, 10_001), even), k / 100
    for same in (
        ts.TabulatedCount(even, start=1),
        ts.Layer(law, limit=1e5),
        ts.Mixture([law, law], [0.3, 0.7]),
        ts.Spliced(law, law, 3000, 0.7),
        ts.Spliced(law, law, 9900, 0.01),
    ):
        assert np.array_equal(same.quantile(p), 100 * k), same
    assert np.array_equal(ts.Truncated(law, 4000, 4100).quantile(p), 4000 + k)
    assert np.array_equal(ts.Layer(law, 9900, per="payment").quantile(p), k)
    assert np.array_equal(ts.ZeroInflated(law, 0.5).quantile((100 + k) / 200), 100 * k)
    claims = np.append(np.zeros(9000), 1e6 + np.arange(1000))
    assert ts.Empirical(claims, np.ones(10_000)).quantile(0.9) == 0


def test_the_top_of_an_atom_in_a_long_mixture():
    law = ts.Mixture([ts.Fixed(i) for i in range(1, 2001)], np.full(2000, 1 / 2000))
    assert np.array_equal(law.quantile(np.arange(1, 100) / 100), 20 * np.arange(1, 100))


def test_a_small_weight_between_large_ones():
    close(ts.Empirical([1, 2, 2, 3], [1, 1e-20, 3e-20, 1]).pmf([2, 2.5]), [2e-20, 0], 1e-14)


def test_series_are_matched_by_label():
    first, second = pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 0.75, "a": 0.25})
    assert ts.Empirical(first, second).mean() == 4
    close(ts.Gamma(first, second).mean(), [0.25, 3.75], 1e-15)
    close(ts.Scaled(ts.Exponential(first), second).mean(), [0.25, 3.75], 1e-15)
    close(ts.Exponential(first).sf(second), np.exp([-0.25, -0.15]), 1e-15)
    close(ts.Poisson(first).scaled(second).mean(), [0.25, 3.75], 1e-15)
    for family in ts.Exponential, ts.Poisson:
        assert ts.Mixture(first.map(family), second).mean() == 4
        assert ts.Mixture([family(1), family(5)], pd.Series({1: 0.75, 0: 0.25})).mean() == 4
    with pytest.raises(ValueError, match="weights has no label 'a'"):
        ts.Empirical(first, second.rename({"a": "c"}))
    with pytest.raises(ValueError, match=r"scale has the labels .* but rate has"):
        ts.Compound(ts.Poisson(first), ts.Exponential(second))


def test_a_table_from_value_counts():
    shares = pd.Series([5, 2, 5, 5, 3, 3, 5, 3]).value_counts(normalize=True)
    assert ts.TabulatedCount(shares) == ts.TabulatedCount([1 / 8, 3 / 8, 0, 1 / 2], start=2)
    assert ts.TabulatedCount(pd.Series([0.25, 0.75]), start=3).mean() == 3.75
    with pytest.raises(ValueError, match="start is 1, but the index"):
        ts.TabulatedCount(shares, start=1)
    with pytest.raises(ValueError, match="must be distinct whole numbers"):
        ts.TabulatedCount(shares.rename({5: "5+"}))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (ts.Fixed(2).skewness, "the variance is 0"),
        (ts.Empirical([0.1] * 3).skewness, "the variance is 0"),
        (ts.Empirical([0.1, 0.1, 7], [0.3, 0.4, 0]).kurtosis, "the variance is 0"),
        (ts.Mixture([ts.Fixed(0.1)] * 3, [0.3, 0.3, 0.4]).skewness, "the variance is 0"),
        (ts.Layer(ts.Pareto(2, 10), limit=0.7).skewness, "the variance is 0"),
        (ts.Truncated(ts.Empirical([0.1, 0.7, 5]), 0.2, 1).skewness, "the variance is 0"),
        (ts.ZeroTruncated(ts.Binomial(1, 0.3)).skewness, "the variance is 0"),
        (ts.Compound(ts.FixedCount(2), ts.Fixed(1)).kurtosis, "the variance is 0"),
        (ts.Poisson(0).coefficient_of_variation, "the variance is 0"),
        (lambda: ts.Uniform(0, 1).mean_excess(2), "no claim exceeds x"),
        (lambda: ts.Fixed(0).loss_size_index(1), "the mean is 0"),
    ],
)
def test_nan_comes_with_a_warning(ask, message):
    with pytest.warns(ts.AccuracyWarning, match=message):
        assert np.isnan(ask())


@pytest.mark.parametrize(
    "ask",
    [
        ts.Lognormal(0, 15).kurtosis,
        ts.Compound(ts.Poisson(1), ts.Lognormal(0, 20)).var,
        lambda: ts.Gamma(2, 1e9).moment(40),
    ],
)
def test_an_overflow_does_not_pass_for_an_infinite_moment(ask):
    with pytest.warns(ts.AccuracyWarning, match="is finite, but overflows"):
        assert ask() == np.inf


def test_a_fault_larger_than_rounding_is_not_repaired(monkeypatch):
    monkeypatch.setattr(ts.Gamma, "finite_moment", lambda self, order: 0.5 * self.scale)
    with pytest.warns(ts.AccuracyWarning, match="the result is NaN"):
        assert np.isnan(ts.Gamma(2, 1).stop_loss(3))


STEPS = [
    lambda law: ts.Layer(law, 1),
    lambda law: ts.Scaled(law, 1),
    lambda law: ts.Truncated(law, 0, 1e3),
    lambda law: ts.Mixture([law, ts.Exponential(1)], [0.9, 0.1]),
    lambda law: ts.ZeroInflated(law, 0.1),
    lambda law: ts.Layer(law, 0.5, per="payment"),
    lambda law: ts.Spliced(law, ts.Exponential(1), 2, np.exp(-2)),
    lambda law: ts.Shifted(law, 0),
]


def test_deep_nesting_takes_no_exponential_time():
    law = ts.Exponential(1)
    for step in STEPS * 3:  # an exponential has no memory, so each round gives it back
        law = step(law)
    found = [law.mean(), law.var(), law.logsf(1.5), law.stop_loss(1), law.quantile(0.5)]
    close(np.array(found), [1, 1, -1.5, np.exp(-1), np.log(2)], 1e-10)


def test_limits_of_size():
    law = ts.Exponential(1)
    for _ in range(64):
        law = ts.Scaled(law, 2)
    assert law.mean() == 2**64
    with pytest.raises(ValueError, match="may nest 64 deep"):
        ts.Scaled(law, 2)
    with pytest.raises(ValueError, match="at most 100,000 components, got 100,001"):
        ts.Mixture([ts.Exponential(1)] * 100_001, np.full(100_001, 1 / 100_001))
