"""The host's derivatives, against JAX's and against mpmath's."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tailsum as ts
from helpers import close
from tailsum_backends.autodiff import value_and_jacobian
from tailsum_backends.autograd_backend import load, tape

X = np.array([0.3, 0.9, 0.1, 0.6, 0.45, 0.7])
ELEMENTWISE = (
    "abs acos asin asinh atan atanh ceil cos cosh exp expm1 floor log log1p log2 log10 negative "
    "positive reciprocal round sign sin sinh sqrt square tan tanh trunc"
)
OF_TWO = "add atan2 copysign divide hypot logaddexp maximum minimum multiply pow remainder subtract"
REDUCTIONS = "cumulative_prod cumulative_sum flip max mean min prod sort std sum var"


def elementwise(xp, x):
    each = [getattr(xp, name)(x) for name in ELEMENTWISE.split()] + [xp.acosh(1 + x)]
    return each + [getattr(xp, name)(x, 0.8 - x[0]) for name in OF_TWO.split()]


def along_axes(xp, x):
    table = xp.reshape(x, (2, 3))
    return [getattr(xp, name)(table, axis=k) for name in REDUCTIONS.split() for k in (0, -1)]


def shapes(xp, x):
    table = xp.reshape(x, (2, 3))
    return [
        xp.where(table > 0.5, x[0], x[:3]),
        xp.clip(table, x[0], x[3]),
        xp.broadcast_to(x[:3], (2, 2, 3)),
        xp.full_like(table, x[1]),
        xp.take(table, xp.asarray([2, 2, 0]), axis=1),
        xp.cumulative_sum(x, include_initial=True),
        xp.matrix_transpose(table) @ table,
        xp.permute_dims(table, (1, 0)),
        xp.expand_dims(x, axis=0),
        (x[0] * x[1])[None],
        *xp.unstack(table, axis=1),
    ]


def transforms(xp, x):
    return [xp.fft.irfft(xp.exp(xp.fft.rfft(x[:n], axis=0)), n=n, axis=0) for n in (5, 6)]


@pytest.mark.parametrize("function", [elementwise, along_axes, shapes, transforms])
def test_the_array_api_has_jaxs_derivatives(function):
    found = value_and_jacobian(lambda backend, x: function(backend.xp, x), X)[1]
    expected = jax.jit(jax.jacfwd(lambda x: function(jnp, x)))(X)
    close(found, np.vstack([np.reshape(rows, (-1, X.size)) for rows in expected]), 1e-12, 1e-14)


def gradient(function):
    return lambda x: tape.recorded(lambda x: [function(x)], [x])[0][1](np.ones(()))


def gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


@pytest.mark.parametrize(
    "point",
    [(0.01, 2.0), (0.5, 1e-6), (3.0, 60.0), (2e3, 2050.0), (0.2, 3.0, 0.01), (300.0, 0.5, 0.98)],
)
def test_incomplete_gamma_and_beta_functions_have_two_derivatives(point):
    def ours(x):
        if len(point) == 2:
            return load().special.gamma_tail(x[0], x[1], True)
        return load().special.betainc(x[0], x[1], x[2], 1 - x[2])

    exact, orders = gamma if len(point) == 2 else beta, np.eye(len(point), dtype=int)
    first, second = value_and_jacobian(lambda _, x: [gradient(ours)(x)], np.array(point))
    with mp.workdps(30):
        close(first, [float(mp.diff(exact, point, order)) for order in orders.tolist()], 1e-7)
        rows = (orders + orders[0]).tolist()
        close(second[0], [float(mp.diff(exact, point, order)) for order in rows], 1e-4)


def test_threads_have_tapes_of_their_own():
    def slope(scale):
        model = ts.Compound(ts.Geometric(9), ts.Exponential(scale))
        return ts.sensitivities(model, 0.99)["scale"].quantile

    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(slope, range(1, 9))), [10 * np.log(90)] * 8, 1e-6)
