"""The conditional estimator, against the FFT and closed forms."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import STANDARD, close, host

LOMAX = ts.Compound(ts.Poisson(10), ts.Lomax(1.5, 1))
CASES = {
    "lomax": LOMAX,
    "no mean": ts.Compound(ts.NegativeBinomial(5, 1), ts.Pareto(0.6, 1)),
    "lognormal": ts.Compound(ts.Binomial(8, 0.5), ts.Lognormal(0, 1)),
    "two claims": ts.Compound(ts.FixedCount(2), ts.Lomax(3, 1)),
    "rare": ts.Compound(ts.Poisson(0.02), ts.Lomax(2, 1)),
    "ties at a limit": ts.Compound(ts.Poisson(3), ts.Layer(ts.Lomax(1, 1), 20, 1)),
    "all ties": ts.Compound(ts.Poisson(2), ts.Empirical([1, 2, 50], [6, 3, 1])),
    "light": ts.Compound(ts.Poisson(5), ts.Gamma(2, 1)),
    "made by the count": ts.Compound(ts.NegativeBinomial(10, 1), ts.Lomax(5, 1)),
}


@pytest.mark.filterwarnings("ignore::tailsum.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_with("limit", "no mean", "light")
def test_errors_cover_the_truth(name):
    model = CASES[name]
    grid = ts.fft(model, rtol=1e-5 if "limit" in name else 1e-7)
    truth = grid.sf(x := grid.quantile([0.99, 0.9999, 1 - 1e-8]))
    found = [ts.simulate_tail(model, 10_000, seed=seed).sf(x) for seed in range(40)]
    misses, errors = np.abs([e.value - truth for e in found]), np.array([e.error for e in found])
    assert np.all((misses > errors + 3e-7 * truth).sum(axis=0) <= 2)
    assert np.median(errors[:, 0]) < 15 * np.median(misses[:, 0])


def test_the_relative_error_stays_bounded():
    levels = 1 - np.array([1e-2, 1e-4, 1e-7, 1e-10])
    found, truth = ts.simulate_tail(LOMAX, seed=1).quantile(levels), ts.quantile(LOMAX, levels)
    assert np.all(np.abs(found.value - truth.value) < found.error + truth.error)
    assert np.all(found.error < [1e-2, 1e-3, 1e-3, 1e-3] * found.value)


def test_claims_that_all_tie():
    tail = ts.simulate_tail(ts.Compound(ts.Poisson(2), ts.Fixed(0.1)), seed=1)
    chance = tail.sf([-1, 0, 0.3, 0.55])
    assert np.all(np.abs(chance.value - stats.poisson(2).sf([-1, 0, 3, 5])) <= chance.error)
    close(tail.quantile([0.1, 0.9, 0.99]).value, stats.poisson(2).ppf([0.1, 0.9, 0.99]) / 10, 1e-9)


def test_every_backend_gives_the_same(backend):
    found, expected = (
        ts.quantile(ts.simulate_tail(LOMAX, 10_000, seed=1, backend=b), 0.9999)
        for b in (backend, "numpy")
    )
    close(found.value, host(expected.value), 1e-8)
    close(found.error, host(expected.error), 1e-3)


def test_sums_and_limits():
    both = STANDARD + LOMAX
    found = ts.simulate_tail(both, 10_000, seed=1).quantile(0.9999)
    assert abs(found.value - ts.quantile(both, 0.9999).value) < found.error
    with pytest.warns(ts.AccuracyWarning, match="too few years"):
        ts.simulate_tail(CASES["light"], 10_000, seed=1).sf(80)
    with pytest.raises(ValueError, match="only Poisson"):
        ts.simulate_tail(LOMAX + CASES["two claims"])
