import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import close, slow_except
from tailsum import distortions as g

PH = g.ProportionalHazard


def compound(rate, claims):
    return ts.Compound(ts.Poisson(rate), claims)


def ceded(model, contract):
    return ts.Reinsured(model, contract).ceded


#: A risk and a distortion, and the numbers that they are made from.
CASES = {
    "limited-claims": (
        lambda r, mu, top, k: (compound(r, ts.Layer(ts.Lognormal(mu, 1), 1, top)), g.Wang(k)),
        [0.8, 0.3, 4, 0.5],
    ),
    "layer": (
        lambda r, a, top, low, share, k: (
            ceded(compound(r, ts.Lomax(a, 10)), ts.XL(top, low, [1, 1], share=share)),
            PH(k),
        ),
        [3, 1.5, 20, 10, 0.6, 1.7],
    ),
    "stop-loss": (
        lambda r, top, low, k: (
            ceded(compound(r, ts.Gamma(2, 1e6)), ts.StopLoss(top, low)),
            g.DualPower(k),
        ),
        [30, 4e7, 7e7, 3],
    ),
    "net": (
        lambda r, top, low, k: (
            ts.Reinsured(compound(r, ts.Weibull(0.7, 1)), ts.StopLoss(top, low)).net,
            g.Gini(k),
        ),
        [4, 6, 5, 0.4],
    ),
    "large-book": (lambda r, s, p: (compound(r, ts.Lognormal(0, s)), g.TVaR(p)), [2e4, 1, 0.99]),
    "heavy": (lambda r, a, k: (compound(r, ts.Pareto(a, 1)), PH(k)), [5, 2.5, 2]),
    "bounded": (
        lambda p, top, k: (
            ts.Compound(ts.Binomial(2, p), ts.Layer(ts.Lomax(1, 5), 0, top)),
            g.Exponential(k),
        ),
        [0.4, 3, 2],
    ),
    "fixed": (lambda r, a, k: (compound(r, ts.Fixed(a)), g.Logarithmic(k)), [3, 7, 4]),
    "observed": (
        lambda r, k: (compound(r, ts.Empirical([1, 2.5, 7, 30])), g.SquareRoot(k)),
        [6, 3],
    ),
    "sum": (
        lambda r, b, s: (
            compound(r, ts.Gamma(0.5, 3))
            + ts.Compound(ts.NegativeBinomial(4, b), ts.Lognormal(0, s)),
            np.sqrt,
        ),
        [2, 3, 0.8],
    ),
    "scipy": (lambda r, k: (compound(r, stats.halfnorm()), g.Wang(k)), [5, 0.3]),
    "one-limited-claim": (
        lambda mu, low, top, k: (ts.Layer(ts.Lognormal(mu, 1), low, top), PH(k)),
        [0.2, 1, 4, 1.5],
    ),
    "one-shifted-claim": (
        lambda a, c, p: (ts.Shifted(ts.Gamma(a, 1), c), g.TVaR(p)),
        [1.5, 2, 0.9],
    ),
}


@pytest.mark.parametrize("name", slow_except(CASES, "layer", "one-limited-claim", "bounded"))
def test_gradients_match_central_differences(name):
    make, point = CASES[name][0], np.array(CASES[name][1], float)

    def premium(x, rtol=None):
        return ts.distortion_premium(*make(*x), rtol=rtol).value

    value, slopes = jax.value_and_grad(premium)(point)
    steps = 1e-4 * np.diag(np.where(point == 0.99, 0.01, point))
    rises = np.array([premium(point + h, 1e-7) - premium(point - h, 1e-7) for h in steps]) / 2
    close(value, premium(point), 2e-6)
    close(steps @ slopes, rises, 1e-4, 2e-10 * value)


def test_a_compound_under_jit_vmap_and_grad():
    def ours(rate, scale, alpha):
        model = ts.Compound(ts.Geometric(rate), ts.Exponential(scale))
        return ts.distortion_premium(model, PH(alpha)).value

    def exact(rate, scale, alpha):
        return (rate / (1 + rate)) ** (1 / alpha) * alpha * scale * (1 + rate)

    points = jnp.array([[9.0, 2.0, 1.0], [0.1, 1e6, 2.0]]).T
    found, expected = (jax.jit(jax.vmap(jax.grad(f, (0, 1, 2))))(*points) for f in (ours, exact))
    close(jnp.stack(found), jnp.stack(expected), 1e-5)


@pytest.mark.parametrize("power", [2.01, 3.0])
def test_a_tail_that_barely_converges(power):
    found = jax.grad(lambda a, k: ts.distortion_premium(ts.Lomax(a, 1), PH(k)).value, (0, 1))
    close(jnp.stack(found(power, 2.0)), np.array([-2, power]) / (power - 2) ** 2, 1e-6)


def test_derivatives_that_cannot_be_had():
    def premium(alpha):
        return ts.distortion_premium(ts.Lomax(alpha, 1), PH(2)).value

    with pytest.raises(ValueError, match="an infinite premium has no derivative"):
        jax.grad(premium)(1.5)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.grad(jax.grad(premium))(3.0)
