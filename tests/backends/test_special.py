"""Every special function that we borrow or write, on every backend, at extreme arguments.

Errors are counted in roundings: 2⁻⁵², times how much the function magnifies one in its argument.
On the simulated GPU, glibc and SciPy stand in for CUDA's own `erf`, `lgamma`, `normcdf` and so on.
"""

import functools
import itertools
import math

import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.special

import tailsum as ts
from exact_special import beta_tails, gamma_tails
from helpers import close, host
from simulated_gpu import counting
from tailsum.distributions.numerics import complex_math

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # unused branches overflow
SHAPES = {
    "few": [1e-6, 1, 19, 1e9, 1e22],
    "all": [
        1e-12,
        1e-6,
        1e-3,
        0.24,
        0.25,
        1,
        2.5,
        19,
        40,
        150,
        1e3,
        3e4,
        1e6,
        1e9,
        1e12,
        1e15,
        1e22,
    ],
}
SCORES = {"few": [-36, -1, 0.4, 6], "all": [-1e3, -36, -6, -4.2, -1, 0, 0.4, 3.9, 4.5, 30, 300]}
sizes = pytest.mark.parametrize("size", ["few", pytest.param("all", marks=pytest.mark.slow)])


def call(backend, name, points, *options):
    columns = [backend.asarray(np.array(column, float)) for column in zip(*points, strict=True)]
    return host(getattr(backend.special, name)(*columns, *options))


def check(points, errors, conditions, most):
    roundings = np.nan_to_num(np.abs(errors) / conditions * 2.0**52, nan=np.inf)
    assert roundings.max() <= most, (points[roundings.argmax()], roundings.max())


def check_tail(backend, names, points, exact, sides, *options):
    logs = np.array([float(own[side]) for own, side in zip(exact, sides, strict=True)])
    conditions = np.array([own.condition(side) for own, side in zip(exact, sides, strict=True)])
    tail, log = (call(backend, name, points, *options) for name in names)
    check(points, log - logs, conditions, 100)
    seen = logs > -690
    check(points, np.where(seen, tail / np.exp(logs) - 1, 0), conditions, 100)
    assert np.all((tail[~seen] >= 0) & (tail[~seen] < 1e-298))


def gamma_points(size):
    fixed = [1e-300, 1e-3, 1.05, 1.99, 2, 30, 600, 1e30]
    return [
        (a, x)
        for a in SHAPES[size]
        for x in (*(a + z * a**0.5 for z in SCORES[size]), *fixed, a / 3, 0.62 * a, 1.39 * a)
        if x > 0
    ]


def beta_points(size):
    points = []
    for a, b in itertools.combinations_with_replacement(SHAPES[size], 2):
        middle, width = math.log(max(a, 1) / max(b, 1)), (1 / max(a, 1) + 1 / max(b, 1)) ** 0.5
        for t in (*(middle + z * width for z in SCORES[size] if abs(z) < 99), -600, 2):
            points.append((a, b, 1 / (1 + math.exp(-t)), 1 / (1 + math.exp(t))))
    return points


@pytest.mark.slow_with("jax")
@sizes
def test_incomplete_gamma_and_its_inverse(backend, size):
    points = gamma_points(size)
    exact = [gamma_tails(*point) for point in points]
    for upper in (False, True):
        names, sides = ("gamma_tail", "log_gamma_tail"), [upper] * len(points)
        check_tail(backend, names, points, exact, sides, upper)
    (a, x), (lower, upper, kernel) = np.transpose(points), np.array(exact, float).T
    found = call(backend, "log_gamma_kernel", points)
    check(points, found - kernel, 1 + np.abs(kernel) + np.abs(x - a), 100)
    least = np.minimum(lower, upper)
    seen = least > -690
    levels = np.transpose([a, np.exp(lower), np.exp(upper)])[seen]
    conditions = 1 + (1 - least) * np.exp(least - kernel)
    check(levels, call(backend, "gamma_quantile", levels) / x[seen] - 1, conditions[seen], 100)


@pytest.mark.slow_with("jax")
@sizes
def test_incomplete_beta(backend, size):
    points = beta_points(size)
    exact, mirrored = [beta_tails(*own) for own in points], [(b, a, y, x) for a, b, x, y in points]
    sides = [False] * len(points) + [True] * len(points)
    check_tail(backend, ("betainc", "log_betainc"), points + mirrored, 2 * exact, sides)
    (a, b, x, rest), kernel = np.transpose(points), np.array([float(own.kernel) for own in exact])
    conditions = 1 + np.abs(kernel) + np.abs(a * rest - b * x)
    check(points, call(backend, "log_beta_kernel", points) - kernel, conditions, 100)


@pytest.mark.slow_with("jax")
def test_the_shortcuts_for_small_shapes(backend):
    """They are taken only if every element allows it."""
    shapes = [1e-12, 0.3, 2.5, 7.9, 8.1, 14.9]
    points = [(a, b, 0.25, 0.75) for a in shapes for b in shapes]
    exact = np.array([float(beta_tails(*own).kernel) for own in points])
    check(points, call(backend, "log_beta_kernel", points) - exact, 1 + np.abs(exact), 100)
    points = [(a, x) for a in shapes for x in (1e-3, 1.05, 9)]
    exact = [gamma_tails(*own) for own in points]
    check_tail(backend, ("gamma_tail", "log_gamma_tail"), points, exact, [True] * 18, True)
    levels = [(a, *map(math.exp, own[:2])) for (a, _), own in zip(points, exact, strict=True)]
    close(call(backend, "gamma_quantile", levels), [x for _, x in points], 1e-12)


def test_the_two_exact_methods_agree_with_closed_forms():
    """With whole shapes, a tail is a finite sum."""
    with mp.workdps(40):
        for x in (90, 150, 240):
            poisson = mp.exp(-x) * mp.fsum(mp.mpf(x) ** k / mp.factorial(k) for k in range(150))
            assert abs(gamma_tails(150, x).upper - mp.log(poisson)) < 1e-17
        for n, a in ((40, 5), (2000, 490), (2000, 700)):
            chances = (mp.binomial(n, k) * mp.mpf(3) ** (n - k) / 4**n for k in range(a, n + 1))
            assert abs(beta_tails(a, n - a + 1, 0.25, 0.75).lower - mp.log(sum(chances))) < 1e-17


@pytest.mark.slow_with("jax")
def test_the_ends_of_the_incomplete_functions(backend):
    for a in (1e-9, 3, 1e9):
        points = [(a, 0), (a, math.inf), (a, math.nan)]
        close(call(backend, "gamma_tail", points, False), [0, 1, math.nan], 0)
        close(call(backend, "log_gamma_tail", points, True), [0, -math.inf, math.nan], 0)
        points = [(a, 2, x, 1 - x) for x in (0, 1, math.nan)]
        close(call(backend, "betainc", points), [0, 1, math.nan], 0)
        close(call(backend, "log_betainc", points), [-math.inf, 0, math.nan], 0)


def _erfcx(x):
    if x < 1e4:
        return mp.erfc(x) * mp.exp(x * x)
    return (1 - 1 / (2 * x * x) + 3 / (4 * x**4)) / (x * mp.sqrt(mp.pi))


def _ndtri(p):
    if 0.3 < p < 0.7:
        return mp.sqrt(2) * mp.erfinv(2 * p - 1)
    if p > 0.5:
        return -_ndtri(1 - p)
    return mp.findroot(lambda z: mp.log(mp.ncdf(z) / p), -mp.sqrt(-2 * mp.log(p)))


_TINY, _BODY = np.geomspace(1e-300, 0.1, 9), np.r_[np.linspace(0.05, 26, 40), 26.5]
_HUGE = np.r_[26.55, 26.6, 26.64, 27, np.geomspace(40, 1e150, 12)]
_LEVELS = np.r_[_TINY, 0.3, 0.5 + 1e-15, 0.51, 1 - np.geomspace(2e-16, 0.3, 12)]
_LINE = np.r_[_TINY, _BODY, -_BODY]
#: The exact function, where it is tried, and by how much it magnifies a rounding.
ONE_ARGUMENT = {
    "ndtr": (mp.ncdf, 1.4 * _LINE, lambda x, _: 1 + np.minimum(x, 0) ** 2),
    "ndtri": (_ndtri, _LEVELS, None),
    "erf": (mp.erf, _LINE, None),
    "erfc": (mp.erfc, _LINE, lambda x, _: 1 + 2 * np.maximum(x, 0) ** 2),
    "erfcx": (_erfcx, np.r_[_LINE, _HUGE], lambda x, _: 1 + 2 * np.minimum(x, 0) ** 2),
    "erfinv": (mp.erfinv, np.r_[_LEVELS, -_LEVELS], None),
    "gammaln": (mp.loggamma, np.r_[_TINY, _BODY, _HUGE], lambda _, y: 1 + 1 / np.abs(y)),
    "log_ndtr": (
        lambda x: mp.log(_erfcx(-x / mp.sqrt(2)) / 2) - x * x / 2,
        -np.r_[_TINY, _BODY, _HUGE],
        None,
    ),
}


@functools.cache
def _exact(name):
    function, points, _ = ONE_ARGUMENT[name]
    with mp.workdps(50):
        return np.array([float(function(mp.mpf(x))) for x in points])


@pytest.mark.slow_with("jax", "cupy")
@pytest.mark.parametrize("name", ONE_ARGUMENT)
def test_functions_of_one_argument(backend, name):
    (_, x, condition), exact = ONE_ARGUMENT[name], _exact(name)
    errors = call(backend, name, x[:, None]) / exact - 1
    check(x, errors, condition(x, exact) if condition else 1, 20)


@pytest.mark.slow_with("jax", "cupy")
def test_betaln_and_xlogy(backend):
    points = list(itertools.product([1e-300, 1e-12, 0.5, 7, 19, 21, 1e9, 1e22, 1e300], repeat=2))
    with mp.workdps(340):
        terms = [[mp.loggamma(x) for x in (a, b, mp.mpf(a) + b)] for a, b in points]
        exact = np.array([float(a + b - both) for a, b, both in terms])
    # A rounding of either argument's log is allowed for.
    conditions = 1 + np.abs(exact) + np.abs(np.log(points)).max(axis=1)
    check(points, call(backend, "betaln", points) - exact, conditions, 20)
    pairs = [(0, 0), (0, math.inf), (1, 0), (-1, 0), (1e300, 2.0**-1000)]
    expected = [0, 0, -math.inf, math.inf, -1e303 * math.log(2)]
    close(call(backend, "xlogy", pairs), expected, 1e-15)


@pytest.mark.slow_with("jax", "cupy")
def test_complex_log1p_and_expm1(backend):
    sizes, angles = [1e-150, 1e-17, 1e-8, 1e-3, 0.6, 3, 40], np.linspace(0, 6, 13)
    z = np.outer(sizes, np.exp(1j * angles)).ravel()
    xp = backend.xp
    for found, exact, points in (
        (complex_math.expm1, mp.expm1, z),
        (lambda xp, z: complex_math.times_log1p(xp, 1.0, z), mp.log1p, np.r_[z, 1e150 * z[-13:]]),
    ):
        expected = np.array([complex(exact(mp.mpc(own))) for own in points])
        check(points, host(found(xp, backend.asarray(points, xp.complex128))) / expected - 1, 1, 8)


def test_the_functions_that_only_the_host_uses():
    """Student's t, for copulas and errors; chi-squared and Poisson tails, for tests of a fit."""
    for df, t in itertools.product([0.01, 1, 4, 1e3, 1e7, 1e12], [1e-6, 0.7, 3, 9, 1e4, 1e100]):
        twice = beta_tails(df / 2, 0.5, df / (df + t * t), t * t / (df + t * t)).lower
        # The table that is made from it adds 1e-25, and is good to 1e-8.
        close(scipy.special.stdtr(df, -t), float(mp.exp(twice) / 2), 1e-10, 1e-40)
    for df in (1, 2, 30, 1e6, 1e11):
        t = float(scipy.special.stdtrit(df, 0.995))
        close(
            math.exp(beta_tails(df / 2, 0.5, df / (df + t * t), t * t / (df + t * t))[0]),
            0.01,
            1e-9,
        )
    for df, level in itertools.product([1, 2], [1e-15, 0.01, 0.5, 1 - 1e-9]):
        close(
            math.exp(gamma_tails(df / 2, scipy.special.chdtri(df, level) / 2).upper), level, 1e-12
        )
    for a, z in itertools.product([1, 30, 1e4], [-0.9, 0, 5, 20]):
        lower, upper, _ = gamma_tails(a, x := a + z * a**0.5)
        close(scipy.special.chdtrc(2 * a, 2 * x), math.exp(upper), 1e-10)
        close(scipy.special.pdtrc(a - 1, x), math.exp(lower), 1e-10)
    for x in (0.00995, 0.5, 1 - 1e-9):
        close(scipy.special.spence(x), float(mp.polylog(2, 1 - mp.mpf(x))), 1e-14)
    for t in (-700.0, -1e-9, 30.0):
        close(scipy.special.expit(t), float(1 / (1 + mp.exp(-t))), 1e-15)
    for p in (1e-300, 0.5 + 1e-9, 1 - 1e-15):
        close(scipy.special.logit(p), float(mp.log(mp.mpf(p) / (1 - mp.mpf(p)))), 1e-15, 1e-15)


@pytest.mark.slow_with("jax")
def test_counts_with_huge_parameters(backend):
    def put(*values):
        return map(backend.asarray, values)

    # At a binomial's mean, by Edgeworth's series, whose next term is about 1e-12.
    expected = 0.5 + (2 - 0.25) / (3 * math.sqrt(math.tau * 4e7 * 0.25 * 0.75))
    close(ts.Binomial(*put(4e7, 0.25)).cdf(1e7), expected, 1e-10)
    # With such a shape it is a Poisson.
    expected = math.log(sum(1e4**k / math.factorial(k) for k in range(4))) - 1e4
    close(ts.NegativeBinomial(*put(1e4, 1e22)).logcdf(3), expected, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("a", [1e-5, 0.2, 3.0])
def test_jax_differentiates_them_at_small_shapes(a):
    special = ts.get_backend("jax").special
    with mp.workdps(40):
        for x in (0.3, 5.0):
            found = jax.grad(special.gamma_tail, (0, 1))(a, x, True)
            tail = functools.partial(mp.gammainc, regularized=True)
            close(
                np.array(found), [float(mp.diff(tail, (a, x), n)) for n in ((1, 0), (0, 1))], 1e-9
            )
        for x in (0.01, 0.9):
            found = jax.grad(lambda a, b, x: special.betainc(a, b, x, 1 - x), (0, 1, 2))(a, 4.0, x)
            slopes = (
                mp.diff(lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True), (a, 4.0, x), n)
                for n in ((1, 0, 0), (0, 1, 0), (0, 0, 1))
            )
            close(np.array(found), list(map(float, slopes)), 1e-9)


def test_on_cupy_each_is_one_launch_and_no_wait(simulated):
    special, (a, x) = simulated.special, map(simulated.asarray, ([1e-3, 2, 1e9], [0.5] * 3))
    with counting() as counts:
        special.betainc(a, a, x, x), special.log_betainc(a, a, x, x)
        special.gamma_tail(a, x, True), special.log_gamma_tail(a, x, False)
        special.log_gamma_kernel(a, x), special.log_beta_kernel(a, a, x, x)
        special.gamma_quantile(a, x, x)
    assert (counts.launches, counts.waits) == (7, 0)
