"""A sample's figures and their errors."""

import math

import numpy as np
import pytest

import tailsum as ts
from helpers import STANDARD, close, host


@pytest.mark.parametrize(
    "severity",
    [ts.Gamma(2, 1), ts.Lognormal(0, 2), ts.Lomax(1.5, 1), ts.Empirical([1, 2])],
    ids=str,
)
@pytest.mark.slow_with("Gamma", "Empirical")
def test_errors_cover_the_truth(severity):
    model, levels, seeds = ts.Compound(ts.Poisson(5), severity), [0.5, 0.99, 0.999], 300
    samples = [ts.simulate(model, 20_000, seed=seed) for seed in range(seeds)]
    for measure in (ts.quantile, ts.tvar):
        estimates = [measure(years, levels) for years in samples]
        misses = np.abs([e.value for e in estimates] - measure(model, levels).value)
        errors = np.array([e.error for e in estimates])
        # At a true 99%, more than 10 misses in 300 has a chance of 3 in 10,000.
        assert np.all((misses > errors + 1e-9).sum(axis=0) <= 10)
        if not isinstance(severity, ts.Empirical):
            assert np.all(np.median(errors, axis=0) < 15 * np.median(misses, axis=0))


@pytest.mark.slow_with("jax")
def test_methods_are_the_samples_own(sampler):
    years = ts.simulate(ts.Compound(ts.Poisson(2), ts.Exponential(1)), 2000, seed=1, **sampler)
    backend, values = sampler["backend"], host(years.values)
    u = np.random.default_rng(0).random((3, 1000))
    found = backend.to_numpy(years.quantile(backend.asarray(u)))
    assert np.array_equal(found, np.quantile(values, u, method="inverted_cdf"))
    close(years.tvar(0.99), np.sort(values)[-20:].mean(), 1e-12)
    close(years.cdf(3), np.mean(values <= 3), 1e-14)
    close(years.stop_loss(3), np.maximum(values - 3, 0).mean(), 1e-12)
    close(years.var(), values.var(), 1e-12)
    here = ts.simulate(years.model, 2000, seed=1)
    for measure in (ts.quantile, ts.tvar):
        close(measure(years, [0.9]).error, measure(here, [0.9]).error, 1e-5)


def test_an_infinite_mean_is_inf():
    years = ts.simulate(ts.Compound(ts.Poisson(10), ts.Pareto(0.5, 1)), 10_000, seed=1)
    assert years.mean() == years.var() == ts.tvar(years, 0.99).value == math.inf
    assert math.isfinite(ts.quantile(years, 0.99).error)


def test_too_few_years_say_so():
    with pytest.warns(ts.AccuracyWarning, match="too few years"):
        assert ts.quantile(ts.simulate(STANDARD, 100, seed=1), 0.999).error == math.inf
