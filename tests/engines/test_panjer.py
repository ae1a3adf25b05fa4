import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import STANDARD, close, host


@pytest.mark.slow_with("jax")
def test_shevchenko_2010(backend):
    grid = ts.panjer(STANDARD, step=1, size=2**13, discretization="rounding", backend=backend)
    close(grid.cdf([5848, 5849]), [0.998999773, 0.999000217], 0, 6e-10)
    by_fft = ts.fft(STANDARD, step=1, size=2**13, discretization="rounding")
    close(backend.to_numpy(grid.survival), by_fft.survival, 0, 1e-12)


def test_other_published_lattices():
    bounds = [ts.panjer(STANDARD, step=1, size=6000, discretization=d) for d in ("lower", "upper")]
    assert [grid.quantile(0.999) for grid in bounds] == [5812, 5914]
    grid = ts.panjer(
        ts.Compound(ts.Poisson(20), ts.Levy(1)), step=1, size=1024, discretization="rounding"
    )
    close(grid.pmf([1, 10, 100, 1000]), [2.462e-7, 3.432e-5, 1.156e-3, 2.012e-4], 5e-4)
    grid = ts.panjer(
        ts.Compound(ts.Poisson(10), ts.Gamma(2, 1)), step=0.5, size=99, interpolate=False
    )
    assert grid.quantile([0.9, 0.95, 0.99]).tolist() == [30.5, 34, 41]


@pytest.mark.slow_with("jax")
def test_mass_at_zero_in_count_and_claims(backend):
    count = ts.ZeroModified(ts.Binomial(3, 0.3), 0.4)
    model = ts.Compound(count, ts.Empirical([0, 50, 150], [0.3, 0.5, 0.2]))
    masses = ts.panjer(model, step=50, size=16, backend=backend).pmf([0, 50, 100, 150])
    close(masses, [0.53702192, 0.25647945, 0.04869863, 0.10567397], 0, 6e-9)


@pytest.mark.parametrize(
    ("count", "law"),
    [
        (ts.Poisson(740), stats.poisson(740)),
        (ts.Poisson(1000), stats.poisson(1000)),
        (ts.ZeroTruncated(ts.Poisson(4e4)), stats.poisson(4e4)),
        (ts.NegativeBinomial(2000, 2000), stats.nbinom(2000, 0.5)),
        (ts.Binomial(10_000, 0.2), stats.binom(10_000, 0.2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_it_survives_the_underflow_of_the_mass_at_zero(count, law):
    k = np.arange(law.ppf(1e-60), law.isf(1e-15))
    grid = ts.panjer(ts.Compound(count, ts.Fixed(1)), step=1, size=k[-1] + 1, interpolate=False)
    close(grid.pmf(k), law.pmf(k), 1e-9)


@pytest.mark.parametrize("p", [0.6, 0.95, 1])
@pytest.mark.slow_with("jax")
def test_binomials_where_the_recursion_is_unstable(p, backend):
    one, exact = np.array([1 - p, 0.1 * p, 0.2 * p, 0, 0.7 * p]), np.ones(1)
    for _ in range(200):
        exact = np.convolve(exact, one)
    model = ts.Compound(ts.Binomial(200, p), ts.Empirical([1, 2, 4], [0.1, 0.2, 0.7]))
    grid = ts.panjer(model, step=1, size=801, interpolate=False, backend=backend)
    close(host(grid.pmf(np.arange(801))), exact, 1e-10, 1e-100)


def test_limits():
    with pytest.raises(ValueError, match="size must be a whole number from 2 to 262,144"):
        ts.panjer(STANDARD, step=1, size=2**20)
    with pytest.warns(ts.AccuracyWarning, match="too short"):
        ts.panjer(ts.Compound(ts.Poisson(1e6), ts.Exponential(1)), step=1, size=500)
