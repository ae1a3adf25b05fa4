import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERY_COUNT, EVERY_SEVERITY
from helpers import STANDARD, close, slow_except
from tailsum.calibration.named import continuous_parameters, replaced

# Computed by Laplace inversion: the 0.999 quantile of STANDARD, in rate, mu and sigma.
GRADIENT = [30.42368, 5853.060, 23137.2]
MODELS = {name: ts.Compound(ts.Poisson(20), law) for name, law in EVERY_SEVERITY.items()}
MODELS |= {name: ts.Compound(law, ts.Exponential(2)) for name, law in EVERY_COUNT.items()}
MODELS |= {
    # In the catalog these sit on a corner: two thresholds are equal, or a claim is just at 0.
    "observed-body": ts.Compound(
        ts.Poisson(20), ts.Spliced(EVERY_SEVERITY["empirical"], ts.Lomax(4, 5), 4, 0.08)
    ),
    "gev": ts.Compound(ts.Poisson(20), ts.GEV(0.125, 1, 9)),
    "xi-zero": ts.Compound(ts.Poisson(3), ts.GPD(0, 1, 0.5)),
    "few-limited": ts.Compound(ts.Poisson(0.3), ts.Layer(ts.Lognormal(0, 1), 0.5, 4)),
    "huge": ts.Compound(ts.Poisson(1e5), ts.Lognormal(0.5, 1)),
    "sum": MODELS["layer"] + MODELS["zero-modified"],
}


def lognormal(parameters):
    return ts.Compound(ts.Poisson(parameters[0]), ts.Lognormal(parameters[1], parameters[2]))


@pytest.mark.parametrize(
    "name", slow_except(MODELS, "gamma", "beta", "scipy", "spliced", "few-limited", "huge", "sum")
)
def test_gradients_match_central_differences(name):
    model, p = MODELS[name], 0.995
    finite = math.isfinite(model.mean())
    expected = pytest.warns(ts.AccuracyWarning, match="the TVaR is infinite")
    with contextlib.nullcontext() if finite else expected:
        found = ts.sensitivities(model, p)
    for measure in (ts.quantile, ts.tvar)[: 1 + finite]:
        size = measure(model, p).value
        for parameter, (value, domain) in continuous_parameters(model).items():
            # No central difference at the end of a domain, or where claims would turn negative.
            if value in (domain.low, domain.high) or (parameter.endswith("lower") and value == 0):
                continue
            h = 2e-4 * (abs(value) or 1)
            ahead, behind = (
                measure(
                    replaced(model, {parameter: value + side * h}).unbound(), p, rtol=1e-7
                ).value
                for side in (1, -1)
            )
            slope = getattr(found[parameter], measure.__name__)
            assert abs(slope - (ahead - behind) / (2 * h)) <= 1e-4 * abs(slope) + 1e-9 * size / h, (
                parameter
            )


@pytest.mark.parametrize(
    "name",
    slow_except([name for name in EVERY_SEVERITY if name != "scipy"], "gamma", "gpd", "weibull"),
)
def test_no_nan_leaks_at_zero(name):
    def total(law):
        x = jnp.array([0.0, 2.3])
        return (law.cdf(x) + 2 * law.sf(x) + law.limited_mean(x)).sum()

    assert all(
        np.isfinite(leaf).all()
        for leaf in jax.tree.leaves(jax.jit(jax.grad(total))(EVERY_SEVERITY[name]))
    )


def test_the_reference_gradient_by_every_route():
    whole = jax.grad(lambda model: ts.quantile(model, 0.999).value)(STANDARD)
    close(jnp.array(jax.tree.leaves(whole)), GRADIENT, 1e-5)
    found = ts.sensitivities(STANDARD, 0.999)
    close([found[name].quantile for name in ("rate", "mu", "severity.sigma")], GRADIENT, 1e-5)
    close(found["sigma"].quantile_elasticity, 2 * 23137.2 / 5853.0601, 1e-5)
    close(found["mu"].tvar, 9470.7069, 1e-6)
    close(
        jax.jacfwd(lambda v: ts.quantile(lognormal(v), 0.999).value)(jnp.array([100.0, 0, 2])),
        GRADIENT,
        1e-5,
    )


@pytest.mark.slow
def test_a_chosen_grid_under_jit_has_second_derivatives():
    grid = ts.choose_grid(STANDARD, 0.999)
    close(ts.fft(STANDARD, **grid).quantile(0.999), 5853.0601, 1e-6)
    hessian = jax.jit(jax.hessian(lambda v: ts.fft(lognormal(v), **grid).quantile(0.999)))
    # The quantile is exp(mu) times a function of the rest, so its slope in mu is itself.
    close(hessian(jnp.array([100.0, 0, 2]))[1], GRADIENT, 1e-4)


@pytest.mark.parametrize("p", [0.5, 0.9, 0.99, 0.999, 1 - 1e-6])
def test_second_derivatives_to_a_tolerance(p):
    def quantile(mu):
        model = ts.Compound(ts.Poisson(3), ts.Lomax(2, jnp.exp(mu)))
        return ts.quantile(model, p).value

    close(jax.grad(jax.grad(quantile))(0.0), quantile(0.0), 1e-4)


def test_jit_vmap_and_grad_compose():
    def figures(scale):
        model = ts.Compound(ts.Geometric(9), ts.Exponential(scale))
        grid = ts.fft(model, step=0.02, size=2**12)
        claims = ts.log_likelihood(model.severity, [2, 3, 5], 1, [0, 0, 1])
        closed = (
            ts.approx.normal_power(model).quantile(0.99),
            ts.approx.perturbative(model, 0.99, order=0),
        )
        return jnp.stack([grid.sf(20), grid.tvar(0.9), grid.stop_loss(20), claims, *closed])

    scale = np.array([1.0, 2.0])
    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(figures, (x,), (1.0,))))(scale)
    sf = 0.9 * np.exp(-2 / scale)
    expected = [
        sf * 2 / scale**2,
        [10 * math.log(9) + 10] * 2,
        sf * (10 + 20 / scale),
        7 / scale**2 - 2 / scale,
    ]
    close(slopes.T, [*expected, *(values.T[4:] / scale)], 1e-4)


def test_a_quantile_on_an_atom_moves_with_it():
    model = ts.Compound(ts.Binomial(3, 0.5), ts.Layer(ts.Lomax(1, 20), limit=2))
    assert ts.quantile(model, 0.8).value == 4
    found = ts.sensitivities(model, 0.8)
    assert (found["limit"].quantile, found["p"].quantile) == (2, 0)
    lattice = ts.Compound(ts.Poisson(50), ts.Empirical(np.arange(1, 20)))
    ahead, behind = (
        ts.tvar(ts.Compound(ts.Poisson(r), lattice.severity), 0.9).value for r in (50.0001, 49.9999)
    )
    close(ts.sensitivities(lattice, 0.9)["rate"].tvar, (ahead - behind) / 2e-4, 1e-5)


def test_simulated_years_have_pathwise_gradients():
    def years(mu):
        return ts.simulate(ts.Compound(ts.Poisson(5), ts.Lognormal(mu, 1)), 300, seed=1).values

    values, slopes = jax.jvp(years, (0.0,), (1.0,))
    close(values, years(0.0), 1e-12)
    close(slopes, values, 1e-7)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda x: ts.simulate(ts.Compound(ts.Poisson(x), ts.Exponential(1)), 9).mean(),
            "count's parameters.*FFT",
        ),
        (
            lambda x: ts.simulate(
                ts.Compound(ts.Poisson(1), ts.ZeroInflated(ts.Pareto(3, 1), x)), 9
            ).mean(),
            "across a gap",
        ),
        (
            lambda x: ts.tvar(ts.Compound(ts.Poisson(1), ts.Pareto(x, 1)), 0.9).value,
            "infinite figure",
        ),
        (
            jax.jit(
                lambda x: ts.fft(
                    lognormal([1, x, 1]), step=1, size=64, discretization="upper"
                ).quantile(0.9)
            ),
            "on steps",
        ),
        (lambda x: ts.Scaled(stats.expon(), x).sf(1), "only SciPy has"),
        (lambda x: ts.panjer(lognormal([1, x, 1]), step=1, size=64).mean(), "choose_grid"),
    ],
)
def test_a_derivative_that_cannot_be_had_is_an_error(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.grad(function)(0.5)


@pytest.mark.slow_with("strict", "cupy")
def test_many_parameter_sets_in_one_call(backend):
    rates, scales, p = np.geomspace(0.5, 500, 20), np.array([[1.0], [1e6]]), 0.995
    model = ts.Compound(
        ts.Geometric(backend.asarray(rates)), ts.Exponential(backend.asarray(scales))
    )
    exact = scales * (1 + rates) * np.log(rates / (1 + rates) / (1 - p))
    estimate = ts.tvar(model, p)
    miss = np.abs(backend.to_numpy(estimate.value) - exact - scales * (1 + rates))
    assert np.all(miss <= backend.to_numpy(estimate.error))
    assert np.all(backend.to_numpy(estimate.error) <= 1e-6 * backend.to_numpy(estimate.value))


@pytest.mark.parametrize("family", [ts.Lognormal, ts.Gamma, ts.Pareto, ts.Weibull])
def test_a_batch_agrees_with_its_members(family):
    rng = np.random.default_rng(1)
    rates, a, b = np.exp(rng.uniform([-6, -1, -1], [10, 3, 1], (24, 3))).T
    p = 1 - np.exp(rng.uniform(-14, -0.5, 24))
    together = ts.quantile(ts.Compound(ts.Poisson(rates), family(a, b)), p)
    for i in range(24):
        alone = ts.quantile(ts.Compound(ts.Poisson(rates[i]), family(a[i], b[i])), p[i], rtol=1e-7)
        assert abs(together.value[i] - alone.value) <= together.error[i] + alone.error


@pytest.mark.parametrize(
    ("rate", "claims", "p"),
    [(50, np.arange(1, 20), 0.9), (0.3, np.arange(1, 40), 0.9), (3000, [2, 3, 5, 7, 11], 0.999)],
)
def test_claims_on_a_lattice_move_together(rate, claims, p):
    # Both figures are proportional to the unit of money.
    model = ts.Compound(ts.Poisson(rate), ts.Scaled(ts.Empirical(claims), 1000))
    found = ts.sensitivities(model, p)["factor"]
    close([found.quantile_elasticity, found.tvar_elasticity], [1, 1], 1e-7)


def test_one_claim_moves_off_a_lattice():
    def premium(claims):
        model = ts.Compound(ts.Poisson(6), ts.Empirical(claims))
        return ts.price(model, ts.StopLoss(attachment=80.5)).premium

    # Each amount's copies are Poisson, so E[Nᵢ; S > x] is their rate times P(S + aᵢ > x).
    claims = np.arange(1.0, 20)
    grid = ts.panjer(ts.Compound(ts.Poisson(6), ts.Empirical(claims)), step=1, size=1024)
    close(jax.grad(premium)(claims), 6 / 19 * grid.sf(80.5 - claims), 1e-7)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.grad(jax.grad(lambda unit: premium(unit * claims)))(1.0)


def test_the_greatest_total_moves_with_its_limit():
    model = ts.Compound(ts.Binomial(2, 0.1), ts.Layer(ts.Uniform(0, 4), 1, 2.5))
    found = ts.sensitivities(model, 1 - 1e-6)
    assert (found["limit"].quantile, found["limit"].tvar, found["p"].tvar) == (2, 2, 0)


@pytest.mark.parametrize("attachment", [6.0, 0.7, 9.3])
def test_a_layer_that_ends_at_the_policy_limit_takes_one_side_of_the_corner(attachment):
    def premium(policy, limit):
        model = ts.Compound(ts.Poisson(5), ts.Layer(ts.Lomax(2, 10), 0.3, policy))
        return ts.price(model, ts.XL(limit, attachment, [1, 0.5], 0.37)).premium

    limit, step = 10 - attachment, 1e-5
    narrower = (premium(10.0, limit - step) - premium(10.0, limit - 3 * step)) / (2 * step)
    close(jnp.stack(jax.grad(premium, (0, 1))(10.0, limit)), [0, narrower], 1e-4, 1e-9)


def test_a_quantile_just_past_a_fall_in_the_density():
    # Up to 3, the total is one claim or a rising triangle of two; that of one claim ends at 2.
    def cdf(rate, x):
        return jnp.exp(-rate) * (1 + rate + rate**2 * (x - 2) ** 2 / 4)

    in_rate, in_amount = jax.grad(cdf, (0, 1))(1.0, 2.002)
    model = ts.Compound(ts.Poisson(1), ts.Uniform(1, 2))
    found = ts.sensitivities(model, float(cdf(1.0, 2.002)))
    close(found["rate"].quantile, -in_rate / in_amount, 1e-4)
