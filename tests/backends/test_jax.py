"""Under `jax.jit`, any `float(x)` or `bool(x)` on a path that must trace is an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERYTHING
from helpers import STANDARD, close, slow_except
from tailsum_backends.jax_backend import sampler


def answers(law, p):
    x = law.isf(p) * 1.01
    return x, law.sf(x), law.stop_loss(x)


@pytest.mark.parametrize(
    "name",
    slow_except(
        EVERYTHING,
        "gamma",
        "burr",
        "gev",
        "scipy",
        "mixture",
        "observed-body",
        "layer",
        "mapped-atoms",
        "binomial",
        "logarithmic",
        "tabulated",
    ),
)
@pytest.mark.slow_with("logarithmic", "mapped-atoms", "binomial")
def test_distributions_are_pytrees_that_run_under_jit(name):
    law, p = EVERYTHING[name], np.array([0.31, 0.999])
    for traced, plain in zip(jax.jit(answers)(law, p), answers(law, p), strict=True):
        close(traced, plain, 1e-9)


def test_a_fixed_grid_runs_under_jit_grad_and_vmap():
    def quantile(rate, mu, sigma):
        model = ts.Compound(ts.Poisson(rate), ts.Lognormal(mu, sigma))
        return ts.fft(model, step=0.5, size=2**14).quantile(0.999)

    both = jax.jit(jax.vmap(jax.value_and_grad(quantile, (0, 1, 2)), (0, None, None)))
    values, gradient = both(jnp.array([100.0, 10.0, 1000.0]), 0.0, 2.0)
    close(values[:2], [5853.0601, 1779.1585], 1e-6)
    close(jnp.stack(gradient)[:, 0], [30.42368, 5853.060, 23137.2], 1e-3)
    assert jnp.isnan(values[2]), "beyond the grid, where jit allows no error"


def test_engines_that_plan_say_so_under_jit():
    with pytest.raises(TypeError, match=r"use ts\.fft\(model, step="):
        jax.jit(lambda model: ts.fft(model).quantile(0.5))(STANDARD)


@pytest.mark.slow
def test_the_sampler_does_not_compile_for_each_chunk_or_seed():
    ts.simulate(STANDARD, 100, seed=1, backend="jax")
    programs = sampler._draw_totals._cache_size(), sampler._draw_counts._cache_size()
    ts.simulate(STANDARD, 50_001, seed=2**63, backend="jax")
    ts.simulate(ts.Compound(ts.Poisson(101), ts.Lognormal(1, 2)), 50, chunk_size=9, backend="jax")
    assert (sampler._draw_totals._cache_size(), sampler._draw_counts._cache_size()) == programs


def test_a_long_tweedie_series_is_whole_under_jit_or_nan():
    # At power 1.01 these claims are sums of about 660 gammas of shape 99.
    x, n = np.array([650.0, 700, 800]), np.arange(1, 2000)[:, None]
    terms = stats.poisson.pmf(n, 700**0.99 / 0.99) * stats.gamma.sf(x, 99 * n, 0, 700**0.01 / 100)
    sf = jax.jit(lambda law, x: law.sf(x))
    close(sf(ts.Tweedie(700, 1, 1.01), x), terms.sum(axis=0), 1e-9)
    assert np.isnan(sf(ts.Tweedie(7000, 1, 1.001), 10 * x)).all()


def test_a_nan_in_a_traced_tweedie_batch_leaves_the_rest_right():
    found = jax.jit(lambda mu: ts.Tweedie(mu, 0.5, 1.5).sf(3.0))(jnp.array([4.0, jnp.nan]))
    n = np.arange(1, 100)  # a Poisson(8) number of exponentials of mean 1/2
    close(found, [stats.poisson.pmf(n, 8) @ stats.gamma.sf(3, n, 0, 0.5), np.nan], 1e-9)
