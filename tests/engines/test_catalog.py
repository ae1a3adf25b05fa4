"""Every family and combinator in every engine. The engines check each other."""

import math

import numpy as np
import pytest
from scipy import stats

import oracles
import tailsum as ts
from catalog import EVERY_COUNT, EVERY_SEVERITY
from helpers import close

MODELS = {name: ts.Compound(ts.Poisson(12), law) for name, law in EVERY_SEVERITY.items()}
MODELS |= {
    name: ts.Compound(law, ts.ZeroInflated(ts.Gamma(2, 1), 0.2))
    for name, law in EVERY_COUNT.items()
}
MODELS["sum"] = MODELS["layer"] + MODELS["zero-modified"] + MODELS["fixed"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_with("continuous")
def test_the_engines_agree(name):
    model = MODELS[name]
    quantile, tvar = ts.quantile(model, 0.99), ts.tvar(model, 0.99)
    years = ts.simulate(model, 100_000, seed=2)
    for exact, measure in ((quantile, ts.quantile), (tvar, ts.tvar)):
        found = measure(years, 0.99)
        assert (
            found.value == exact.value or abs(found.value - exact.value) <= 1.5 * found.error + 1e-9
        )
    lattice = {"step": quantile.value / 900, "size": 1024}
    bounds = [
        ts.panjer(model, **lattice, discretization=d).quantile(0.99) for d in ("lower", "upper")
    ]
    assert bounds[0] <= quantile.value * (1 + 1e-12)
    assert quantile.value <= bounds[1] * (1 + 1e-12)
    by_fft = ts.fft(model, **lattice)
    close(ts.panjer(model, **lattice).survival, by_fft.survival, 0, 1e-12)
    close(by_fft.tvar(0.99), tvar.value, 1e-3)


@pytest.mark.parametrize("name", EVERY_COUNT)
def test_every_count_to_a_tolerance(name):
    count, n = EVERY_COUNT[name], np.arange(1.0, 900)
    oracle, p = oracles.GammaSeries(count.pmf(n), 2.5 * n, 3), [0.5, 0.999, 1 - 1e-9]
    model = ts.Compound(count, ts.Gamma(2.5, 3))
    quantile, tvar = ts.quantile(model, p), ts.tvar(model, p)
    for i, near in enumerate(quantile.value):
        assert (
            abs(quantile.value[i] - oracle.quantile(p[i], near)) <= quantile.error[i] + 1e-11 * near
        )
        assert abs(tvar.value[i] - oracle.tvar(p[i], near)) <= tvar.error[i] + 1e-11 * near


@pytest.mark.parametrize(
    "mixing", [ts.Lognormal(0, 0.05), ts.Lognormal(0, 1), ts.InverseGaussian(1, 0.5)], ids=str
)
def test_a_huge_mixed_poisson_total_is_nearly_its_mixing(mixing):
    # Given Θ the total is nearly normal, with mean 1e6 Θ and variance 2e6 Θ.
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    estimate = ts.quantile(ts.Compound(ts.MixedPoisson(1e6, mixing), ts.Exponential(1)), 0.995)
    theta = (np.sqrt(estimate.value + z**2 / 2) - z / 2**0.5) ** 2 / 1e6
    close(weights @ mixing.sf(theta) / weights.sum(), 0.005, 1e-4)


def _limited_exponentials(x, rate):
    """P(S > x) for Exponential(1) claims limited to 1, with transform (1 + s/e^(1+s))/(1 + s)."""
    total = 0.0
    for n in range(1, 45):
        for j in range(min(n, math.floor(x)) + 1):
            # s^j/(1 + s)^n is a signed mixture of gammas, of which one is an atom if j = n.
            shapes = np.arange(n - j, n + 1)
            signs = [math.comb(j, i) * (-1) ** i for i in range(j + 1)]
            below = np.where(shapes > 0, stats.gamma.cdf(x - j, np.maximum(shapes, 1)), 1)
            total += stats.poisson.pmf(n, rate) * math.comb(n, j) * math.exp(-j) * (signs @ below)
    return -math.expm1(-rate) - total


@pytest.mark.parametrize("rate", [0.2, 3])
def test_the_tolerance_holds_with_the_atoms_that_a_limit_makes(rate):
    model = ts.Compound(ts.Poisson(rate), ts.Layer(ts.Exponential(1), limit=1))
    around = [_limited_exponentials(2 + gap, rate) for gap in (-1e-3, -1e-12, 0, 1e-3)]
    s = np.array([around[0], (around[1] + around[2]) / 2, around[3], 0.1, 1e-4])
    estimate = ts.quantile(model, 1 - s)
    assert estimate.value[1] == 2
    for x, error, level in zip(estimate.value, estimate.error, s, strict=True):
        reach = error + 1e-9
        assert (
            _limited_exponentials(x + reach, rate)
            <= level
            <= _limited_exponentials(x - reach, rate)
        )


def test_negative_claims_are_simulated_or_refused_by_name():
    model = ts.Compound(ts.FixedCount(4), ts.Normal(1, 2))
    years = ts.simulate(model, 100_000, seed=1)
    estimate = ts.quantile(years, 0.01)
    assert abs(estimate.value - stats.norm(4, 4).ppf(0.01)) <= estimate.error
    close(years.cdf(-1), stats.norm(4, 4).cdf(-1), 0.03)
    assert ts.tvar(model, 0.9).method == "simulation"
    for engine in (
        ts.fft,
        lambda m: ts.panjer(m, step=1, size=8),
        lambda m: ts.approx.single_loss(m, 0.9),
    ):
        with pytest.raises(ValueError, match=r"Normal\(mu=1, sigma=2\) can be negative"):
            engine(model)


def test_scipy_distributions_old_and_new():
    for count, severity in [
        (stats.poisson(100), stats.lognorm(2)),
        (stats.poisson(100), stats.exp(stats.Normal(mu=0, sigma=2))),
    ]:
        close(ts.tvar(ts.Compound(count, severity), 0.999).value, 9470.7069, 1e-7)
    if hasattr(stats, "Binomial"):  # from SciPy 1.16
        assert ts.from_scipy(stats.Binomial(n=4, p=0.25)) == ts.Binomial(4, 0.25)
    close(ts.from_scipy(stats.nbinom(2, 0.25)).var(), 24, 1e-13)
    close(
        ts.from_scipy(stats.hypergeom(20, 7, 12)).pmf(4), stats.hypergeom(20, 7, 12).pmf(4), 1e-13
    )
    assert ts.Compound(ts.Poisson(1), stats.randint(1, 3)).severity == ts.Empirical(
        [1, 2], [0.5, 0.5]
    )
    assert (
        ts.from_scipy(stats.pareto(1)).mean()
        == ts.from_scipy(stats.halfcauchy()).mean()
        == math.inf
    )
    for law, message in [
        (stats.zipf(2), "too long a tail"),
        (stats.gamma(-1), "valid parameters"),
        (stats.gamma, "with its parameters"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ts.from_scipy(law)
