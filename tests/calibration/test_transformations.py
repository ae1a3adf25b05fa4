"""Figures to a tolerance under `jit`, `vmap` and `grad`, with no lattice chosen by hand."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import STANDARD, close

POINTS = jnp.array([[9.0, 2.0, 30.0], [0.7, 3e6, 4e6], [400.0, 1e-3, 0.5]])


def geometric(rate, scale):
    return ts.Compound(ts.Geometric(rate), ts.Exponential(scale))


def ours(point):
    rate, scale, attachment = point
    model = geometric(rate, scale)
    cover = ts.StopLoss(2 * attachment, attachment, share=0.5)
    price, ceded = ts.price(model, cover), ts.Reinsured(model, cover).ceded
    found = [
        ts.quantile(model, 0.99).value,
        ts.tvar(model, 0.99).value,
        price.premium,
        price.attach_probability,
        ceded.mean(),
        ts.tvar(ts.Reinsured(model, ts.StopLoss(None, attachment)).ceded, 0.99).value,
    ]
    return jnp.stack(found)


def exact(point):
    """The total is 0, or with the chance q an exponential."""
    rate, scale, attachment = point
    q, mean = rate / (1 + rate), scale * (1 + rate)
    quantile, attach = mean * jnp.log(q / 0.01), q * jnp.exp(-attachment / mean)
    loss = 0.5 * mean * attach * -jnp.expm1(-2 * attachment / mean)
    return jnp.stack([quantile, quantile + mean, loss, attach, loss, quantile + mean - attachment])


TRANSFORMATIONS = {
    "jit-vmap": lambda f: jax.jit(jax.vmap(f)),
    "vmap": jax.vmap,
    "jit-vmap-reverse": lambda f: jax.jit(jax.vmap(jax.jacrev(f))),
    "forward-jit": lambda f: lambda x: jax.jacfwd(jax.jit(f))(x[0]),
    "reverse-vmap": lambda f: jax.grad(lambda x: jnp.log(jax.vmap(f)(x)).sum()),
    "reverse": lambda f: lambda x: jax.jacrev(f)(x[1]),
    "scan": lambda f: lambda x: jax.lax.map(jax.grad(lambda y: f(y)[2]), x),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.slow_with("forward-jit", "scan", "reverse-vmap")
def test_every_transformation_gives_the_closed_form(name):
    close(TRANSFORMATIONS[name](ours)(POINTS), TRANSFORMATIONS[name](exact)(POINTS), 2e-6)


def test_second_derivatives_under_jit():
    found = jax.jit(jax.hessian(lambda x: ts.tvar(geometric(*x), 0.99).value))(POINTS[0, :2])
    expected = jax.hessian(lambda x: exact([*x, 1.0])[1])(POINTS[0, :2])
    close(found, expected, 1e-4, 1e-6)


def test_levels_and_whole_models_can_be_arguments():
    def both(model, p):
        return ts.quantile(model, p), jax.grad(lambda p: ts.quantile(model, p).value.sum())(p)

    found, slopes = jax.jit(both)(geometric(9, 2), p := np.array([0.5, 0.999]))
    assert (found.method, found.backend) == ("fft", "jax")
    assert np.all(np.abs(found.value - 20 * np.log(0.9 / (1 - p))) <= found.error)
    assert np.all(found.error <= 1e-6 * found.value)
    close(slopes, 20 / (1 - p), 1e-6)


def test_a_price_can_leave_jit_whole():
    model = ts.Compound(ts.Poisson(2), ts.Lomax(2, 10))

    def price(attachment):
        return ts.price(model, ts.Tower([ts.XL(20, attachment), ts.XL(None, 90.0)]))

    found = jax.jit(price)(10.0)
    # The mean and the second moment of a claim's part in 20 xs 10.
    close(found.layers[0].premium, 2 * 100 * (1 / 20 - 1 / 40), 1e-6)
    close(found.layers[0].variance, 2 * 200 * (np.log(2) - 0.5), 1e-6)
    close(found.premium, 7.0, 1e-6)
    assert "20 xs ?" in repr(found)
    assert "Price(" in repr(jax.vmap(price)(jnp.array([10.0, 20.0])))
    loaded = jax.jit(jax.grad(lambda k: price(10 + 0 * k).layers[0].loaded(variance=k)))(0.0)
    close(loaded, 400 * (np.log(2) - 0.5), 1e-6)


def test_a_layer_with_no_limit_has_a_gradient_beside_its_missing_rate_on_line():
    model = ts.Compound(ts.Poisson(2), ts.Lomax(2, 10))
    slope = jax.jit(jax.grad(lambda a: ts.price(model, ts.XL(None, a)).premium))(10.0)
    close(slope, -2 / 4, 1e-6)


def test_a_bad_point_under_jit_is_nan_with_its_reason_and_spares_the_rest():
    def tvar(alpha):
        return ts.tvar(ts.Compound(ts.FixedCount(1), ts.Pareto(alpha, 1)), 0.0).value

    with pytest.warns(ts.AccuracyWarning) as said:
        values, slopes = jax.block_until_ready(
            jax.jit(jax.vmap(jax.value_and_grad(tvar)))(jnp.array([-1.0, 0.5, 3.0]))
        )
    close(values, [np.nan, np.inf, 1.5], 1e-9)
    close(slopes, [np.nan, np.nan, -0.25], 1e-9)
    assert "alpha must be positive and finite, got -1.0" in str(said[0].message)
    assert "an infinite figure has no derivative" in str(said[-1].message)


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_what_must_be_simulated_is_refused(transform):
    def tangled(limit):
        return ts.quantile(
            ts.Reinsured(STANDARD, ts.XL(limit, 10, [1], franchise=12)).net, 0.9
        ).value

    with pytest.raises((TypeError, jax.errors.JaxRuntimeError), match="has to be simulated"):
        jax.block_until_ready(transform(tangled)(5.0))


def test_another_backend_cannot_be_named():
    with pytest.raises(ValueError, match="backend='numpy' cannot apply"):
        jax.grad(lambda x: ts.quantile(geometric(x, 1), 0.9, backend="numpy").value)(2.0)


def test_constants_under_jit():
    model = geometric(jnp.array(9.0), 2)
    close(jax.jit(lambda: ts.quantile(model, 0.99).value)(), 20 * np.log(90), 1e-6)
    named = jax.jit(lambda: ts.quantile(geometric(9, 2), 0.99, backend="jax").value)
    close(named(), 20 * np.log(90), 1e-6)


def test_with_scipy_claims_the_count_has_derivatives():
    def figures(claims, rate):
        model = ts.Compound(ts.Geometric(rate), claims)
        return jnp.stack(
            [ts.tvar(model, 0.99).value, ts.price(model, ts.StopLoss(60, 30, 0.5)).premium]
        )

    found = jax.jacfwd(lambda rate: figures(stats.expon(scale=2), rate))(9.0)
    close(found, jax.jacfwd(exact)(POINTS[0])[1:3, 0], 1e-6)


def test_each_of_many_observed_claims_has_a_derivative():
    # TVaR is homogeneous in the claims, so by Euler's theorem their parts add up to it.
    claims = ts.Lognormal(0, 1).sample(20_000, seed=1)
    tvar = jax.value_and_grad(
        lambda x: ts.tvar(ts.Compound(ts.Poisson(50), ts.Empirical(x)), 0.99).value
    )
    value, slopes = jax.jit(tvar)(claims)
    close(slopes @ claims, value, 1e-6)
    assert np.all(slopes > 0)


def test_a_new_process_needs_no_jax_for_sensitivities_and_keeps_float64_in_callbacks():
    code = """
import sys, tailsum as ts
model = ts.Compound(ts.Geometric(9), ts.Exponential(2))
ts.sensitivities(model, 0.99), ts.calibrate(model, [ts.targets.Quantile(0.99, 100)], ["rate"])
assert "jax" not in sys.modules
import jax
with jax.enable_x64(True):
    quantile = jax.jit(lambda model: ts.quantile(model, 0.99, rtol=1e-10).value)
    print(float(quantile(model)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    close(float(done.stdout), 20 * np.log(90), 1e-10)


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_share_has_a_derivative_at_the_ends_of_its_range(share):
    # One exponential claim: the net TVaR beyond the layer is the gross one less share × limit.
    def net(share):
        book = ts.Reinsured(ts.Exponential(1), ts.XL(2, 1, share=share))
        return ts.tvar(book.net, 0.99).value

    close(jax.grad(net)(share), -2, 1e-6)


def test_a_derivative_that_would_be_wrong_is_refused():
    def loss(rate, limit):
        model = ts.Compound(ts.Poisson(rate), ts.Pareto(1.5, 1))
        return ts.price(model, ts.XL(limit, 3, [1])).expected_loss

    with pytest.raises(TypeError, match="density jumps at 10"):
        jax.hessian(loss, 1)(5.0, 5.0)
    with pytest.raises(ValueError, match="small rate"):
        jax.grad(loss)(0.0, 5.0)


def test_a_calibration_that_cannot_move_has_not_converged():
    model = ts.Compound(ts.Poisson(5), ts.Empirical([1000, 2000, 7000]))
    with pytest.warns(ts.FitWarning, match="did not converge"):
        assert not ts.calibrate(model, [ts.targets.Quantile(0.99, 9e4)], ["rate"]).converged
