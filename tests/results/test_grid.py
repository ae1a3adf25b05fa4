import math

import numpy as np
import pytest
from scipy import special, stats

import oracles
import tailsum as ts
from helpers import STANDARD, close, host

GEOMETRIC = ts.Compound(ts.NegativeBinomial(9, 1), ts.Exponential(1))


@pytest.mark.slow_with("jax")
def test_shevchenko_2010(backend):
    grid = ts.fft(STANDARD, step=1, size=2**13, discretization="rounding", backend=backend)
    close(grid.cdf([5848, 5849]), [0.998999773, 0.999000217], 0, 6e-10)
    assert float(grid.quantile(0.999)) == 5849
    assert grid.backend == backend.name


def test_rounding_masses():
    one = ts.Compound(ts.Binomial(1, 1), STANDARD.severity)
    grid = ts.fft(one, step=1, size=64, discretization="rounding")
    close(grid.pmf([0, 1, 2]), [0.364455845, 0.215872117, 0.096248034], 0, 6e-10)


@pytest.mark.parametrize(("discretization", "expected"), [("lower", 5812), ("upper", 5914)])
def test_one_sided_lattices_bracket(discretization, expected):
    grid = ts.fft(STANDARD, step=1, size=2**13, discretization=discretization)
    assert grid.quantile(0.999) == expected


def test_gruebel_and_hermesmeier_1999():
    model = ts.Compound(ts.Poisson(20), ts.Levy(1))
    grid = ts.fft(model, step=1, size=1024, discretization="rounding")
    close(grid.pmf([1, 10, 100, 1000]), [2.462e-7, 3.432e-5, 1.156e-3, 2.012e-4], 5e-4)
    assert grid.mean() == grid.tvar(0.999) == math.inf


def test_actuar():
    model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    grid = ts.fft(model, step=0.5, size=256, interpolate=False)
    assert grid.quantile([0.9, 0.95, 0.99]).tolist() == [30.5, 34, 41]


@pytest.mark.slow_with("jax")
def test_atoms_stay_atoms(backend):
    count = ts.ZeroModified(ts.Binomial(3, 0.3), 0.4)
    model = ts.Compound(count, ts.Empirical([0, 50, 150], [0.3, 0.5, 0.2]))
    for grid in (ts.fft(model, step=25, size=32, backend=backend), ts.fft(model, backend=backend)):
        expected = [0.53702192, 0.25647945, 0, 0.04869863, 0.10567397]
        close(grid.pmf([0, 50, 75, 100, 150]), expected, 0, 6e-9)
        assert host(grid.quantile([0.5, 0.6, 0.8])).tolist() == [0, 50, 100]


def test_interpolation_is_second_order():
    errors = [
        ts.fft(GEOMETRIC, step=step, size=4096).isf(0.9 / math.e**4) - 40 for step in (0.2, 0.1)
    ]
    close(errors[0] / errors[1], 4, 0.2)


@pytest.mark.slow_with("jax")
def test_the_automatic_grid_keeps_its_tolerance(backend):
    grid, s = ts.fft(GEOMETRIC, backend=backend), np.geomspace(0.899, 1e-12, 500)
    exact = 10 * np.log(0.9 / s)
    close(grid.isf(backend.asarray(s)), exact, 1e-6)
    close(grid.tvar(1 - s[:300]), exact[:300] + 10, 1e-6)
    close(grid.limited_mean(exact), 9 - 10 * s, 1e-6)
    close(grid.cdf(0), 0.1, 1e-14)
    close(grid.var(), 99, 1e-14)
    close(grid.sample(9, seed=1), ts.fft(GEOMETRIC).sample(9, seed=1), 1e-6)


@pytest.mark.parametrize("rate", [1e-4, 20, 1e6])
def test_the_automatic_grid_with_an_infinite_mean(rate):
    oracle = oracles.LevySeries(*oracles.count_masses(rate, rate, lambda n: rate / n), 1)
    grid = ts.fft(ts.Compound(ts.Poisson(rate), ts.Levy(1)))
    for s in special.expit(np.linspace(-25, 8, 12)) * -math.expm1(-rate):
        x = grid.isf(s)
        assert oracle.sf(x * (1 + 1e-6)) < s < oracle.sf(x * (1 - 1e-6))
    assert grid.mean() == grid.tvar(0.9) == grid.stop_loss(5) == math.inf


def test_the_automatic_grid_of_a_lattice():
    grid = ts.fft(ts.Compound(ts.Poisson(1000), ts.Empirical([1])))
    k = np.arange(900, 1200)
    close(grid.pmf(k), stats.poisson(1000).pmf(k), 1e-6)


def test_a_bounded_total_has_no_beyond():
    grid = ts.fft(ts.Compound(ts.Binomial(2, 1), ts.Empirical([1, 2])))
    close(grid.cdf([1.9, 2, 3, 4, 1e9]), [0, 0.25, 0.75, 1, 1], 1e-13)
    assert grid.quantile([0, 0.25, 0.26, 1]).tolist() == [2, 2, 3, 4]
    assert ts.fft(ts.Compound(ts.Poisson(0), ts.Gamma(1, 1))).quantile(0.99) == 0


def test_a_grid_says_what_lies_beyond_it():
    with pytest.warns(ts.AccuracyWarning, match="too short"):
        grid = ts.fft(ts.Compound(ts.Poisson(100), ts.Exponential(1)), step=1, size=64)
    assert grid.mean() == 100
    for method, at in (("quantile", 0.5), ("tvar", 0.5), ("cdf", 70), ("stop_loss", [1, 70])):
        with pytest.raises(ts.BeyondGridError, match=r"beyond this grid, which ends at 63\.5"):
            getattr(grid, method)(at)
    with pytest.raises(ts.BeyondGridError, match=r"use ts\.quantile"):
        ts.fft(STANDARD).isf(1e-14)


def test_a_grids_error_is_its_distance_from_the_truth():
    grid = ts.fft(STANDARD, step=1, size=2**13, discretization="rounding")
    estimate = ts.quantile(grid, 0.999)
    close(estimate.error, 5853.0601 - 5849, 1e-3)
    with pytest.warns(ts.AccuracyWarning):
        ts.quantile(grid, 0.999, rtol=1e-6)


@pytest.mark.slow_with("jax")
def test_many_unsorted_levels(backend):
    u = np.random.default_rng(0).random((2, 2**17)) * 0.999
    grid = ts.fft(GEOMETRIC, step=0.01, size=2**13, backend=backend)
    expected = np.interp(u - 1, -host(grid.survival), host(grid.points))
    close(backend.to_numpy(grid.quantile(backend.asarray(u))), expected, 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": 1}, "step and size go together"),
        ({"step": -1, "size": 8}, "step must be positive"),
        ({"step": 1, "size": 2**40}, "size must be a whole number from 2 to"),
        ({"step": 1, "size": 8, "rtol": 1e-3}, "is for the automatic grid"),
        ({"discretization": "upper"}, "is for your own lattice"),
        ({"step": 1, "size": 8, "discretization": "round"}, "did you mean 'rounding'"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        ts.fft(STANDARD, **settings)
