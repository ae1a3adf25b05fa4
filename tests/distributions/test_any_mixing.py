"""Mixed Poissons of any mixing law, and the PERT distribution."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import tailsum as ts
from helpers import agrees, close


def test_pert_is_a_beta():
    x, exact = [1.5, 3, 5.9], stats.beta(1.8, 4.2, loc=1, scale=5)
    close(ts.PERT(1, 2, 6).sf(x), exact.sf(x), 1e-12)


@pytest.mark.slow_with("jax")
def test_a_fair_model(backend):
    count = ts.MixedPoisson(1, ts.PERT(0.1, 0.3, 2))
    close(count.pmf(backend.asarray(0.0)), 0.602201, 1e-6)
    model = ts.Compound(count, ts.PERT(15_000, 25_000, 50_000))
    agrees(ts.quantile(model, 0.99, backend=backend), "92343.99")


@pytest.mark.parametrize("rate", [0.01, 3, 2000])
def test_an_exponential_makes_a_geometric(rate):
    count, exact = ts.MixedPoisson(rate, ts.Exponential(1)), stats.nbinom(1, 1 / (1 + rate))
    k = np.unique(exact.isf([0.9, 0.5, 1e-3, 1e-10]))
    close(count.pmf(k), exact.pmf(k), 1e-10)
    close(count.sf(k), exact.sf(k), 1e-10)
    found = ts.quantile(ts.Compound(count, ts.Exponential(1)), 0.999)
    assert abs(found.value - (1 + rate) * np.log(1000 * rate / (1 + rate))) <= found.error


def test_a_law_with_atoms_and_sharp_ends():
    # The rate is 0 in a quarter of the years, 500 in half, and otherwise even between those.
    count = ts.MixedPoisson(500, ts.Layer(ts.Uniform(0, 4), 1, 1))
    k = np.array([0, 1, 200, 499, 560])
    exact = (k == 0) / 4 + stats.poisson.pmf(k, 500) / 2 + special.gammainc(k + 1, 500) / 2000
    close(count.pmf(k), exact, 1e-10)
    close(
        ts.MixedPoisson(2, ts.Empirical([0, 3])).pmf([0, 4]),
        [(1 + np.exp(-6)) / 2, stats.poisson.pmf(4, 6) / 2],
        1e-13,
    )


@pytest.mark.parametrize("rate", [1e-3, 1, 300])
@pytest.mark.parametrize("shape", [0.3, 5, 400])
def test_laws_whose_density_vanishes_inside_their_range(rate, shape):
    def exact(k, mean):
        return stats.nbinom.pmf(k, shape, shape / (shape + rate * mean))

    k, low, high = np.array([0, 1, 2]), ts.Gamma(shape, 1 / shape), ts.Gamma(shape, 3 / shape)
    k = k + int(rate) * np.array([0, 1, 2])
    inflated = ts.MixedPoisson(rate, ts.ZeroInflated(low, 0.4))
    # The rule leaves out the 1e-23 of the years whose rates are highest.
    close(inflated.pmf(k), 0.4 * (k == 0) + 0.6 * exact(k, 1), 1e-9, atol=1e-23)
    apart = ts.MixedPoisson(rate, ts.Mixture([low, high], [0.7, 0.3]))
    # Between two modes, a chance is good to the rule's 1e-12 of the tail that it lies in.
    close(apart.pmf(k[1:]), 0.7 * exact(k[1:], 1) + 0.3 * exact(k[1:], 3), 1e-9, atol=3e-13)


@pytest.mark.slow
def test_its_years_and_its_derivatives():
    def tail(high):
        model = ts.Compound(ts.MixedPoisson(4, ts.PERT(0.5, 1, high)), ts.Gamma(2, 1))
        return model, ts.tvar(model, 0.95, rtol=1e-8).value

    model, exact = tail(3.0)
    drawn = ts.tvar(ts.simulate(model, 100_000, seed=1), 0.95)
    assert abs(drawn.value - exact) <= drawn.error
    close(jax.grad(lambda x: tail(x)[1])(3.0), (tail(3.001)[1] - tail(2.999)[1]) / 0.002, 1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.MixedPoisson(5, ts.Normal(1, 1)), "zero or more"),
        (lambda: ts.MixedPoisson(5, ts.Pareto(2, 1)), "cap the mixing law"),
        (lambda: ts.MixedPoisson(5, ts.Fixed(0)), "positive mean"),
        (lambda: ts.PERT(1, 5, 4), "mode must be from low to high"),
    ],
)
def test_bad_laws(make, message):
    with pytest.raises(ValueError, match=message):
        make()
