"""A portfolio's figures to a tolerance, against closed forms and quadrature."""

import functools
import json

import numpy as np
import pytest
from scipy import optimize, special, stats

import tailsum as ts
from helpers import ROOT, close

P = 0.99


def gaussian(u, v):
    return special.ndtr((special.ndtri(v) - 0.6 * special.ndtri(u)) / 0.8)


def student(u, v):
    x, y = special.stdtrit(3, u), special.stdtrit(3, v)
    return special.stdtr(4, (y - 0.6 * x) / np.sqrt((3 + x * x) * 0.64 / 4))


def gumbel(u, v):
    x, y = -np.log(u), -np.log(v)
    return np.exp(x - np.hypot(x, y)) * x / np.hypot(x, y)


def clayton(u, v):
    return (1 + u**2 * (v**-2 - 1)) ** -1.5


def frank(theta):
    def given(u, v):
        a, b = np.expm1(-theta * u), np.expm1(-theta * v)
        return (a + 1) * b / (np.expm1(-theta) + a * b)

    return given


#: Each copula of two lines, and P(V ≤ v given U = u).
COPULAS = {
    "gaussian": (ts.GaussianCopula(0.6), gaussian),
    "student": (ts.StudentTCopula(0.6, 3), student),
    "gumbel": (ts.GumbelCopula(2), gumbel),
    "clayton": (ts.ClaytonCopula(2), clayton),
    "frank": (ts.FrankCopula(4), frank(4)),
    "negative frank": (ts.FrankCopula(-4), frank(-4)),
    "survival gumbel": (ts.GumbelCopula(2).survival(), lambda u, v: 1 - gumbel(1 - u, 1 - v)),
    "survival clayton": (ts.ClaytonCopula(2).survival(), lambda u, v: 1 - clayton(1 - u, 1 - v)),
}
# A heavy tail, and a law that is zero in half the years and at its limit in a few.
LINES = {"heavy": ts.Lomax(1.5, 1), "capped": ts.Layer(ts.Exponential(10), 10 * np.log(2), 25)}


def rule(edges):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    low, width = edges[:-1, None], np.diff(edges)[:, None]
    return (low + width * (nodes + 1) / 2).ravel(), (width * weights / 2).ravel()


@functools.cache
def truth(name):
    """Given the heavy line x, the total exceeds s surely if x > s, and never if x < s − 25."""
    given, heavy = COPULAS[name][1], stats.lomax(1.5)

    def above(x, y):
        return 1 - given(heavy.cdf(x), 1 - np.exp(-y / 10) / 2)

    def survival(s):
        x, weights = rule(max(s - 25, 0) + min(s, 25) * np.linspace(0, 1, 60) ** 3)
        return heavy.sf(s) + weights @ (heavy.pdf(x) * above(x, s - x))

    q = optimize.brentq(lambda s: survival(s) - (1 - P), 1, 200, xtol=1e-9)
    s, weights = rule(np.unique([*np.geomspace(q, 1e7, 80), max(q, 25)]))
    more = weights @ [survival(own) - heavy.sf(own) for own in s]
    return q, q + (more + 2 * (1 + q) ** -0.5) / (1 - P)


@pytest.mark.parametrize("seeds", [2, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", COPULAS)
def test_the_errors_cover_the_truth(name, seeds):
    portfolio, misses = ts.Portfolio(LINES, COPULAS[name][0]), np.zeros(2)
    for seed in range(seeds):
        for i, measure in enumerate((ts.quantile, ts.tvar)):
            found = measure(portfolio, P, rtol=(1e-2, 3e-3)[i], seed=seed)
            misses[i] += abs(found.value - truth(name)[i]) > found.error
    print(f"{name}: {misses} misses of {seeds}")
    assert misses.max() <= stats.binom(seeds, 0.01).isf(1e-3)


@pytest.mark.parametrize("seeds", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_the_shares_of_normal_lines(seeds):
    matrix, spreads = np.array([[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]]), np.array([3, 1, 2])
    lines = {name: ts.Normal(5, own) for name, own in zip("abc", spreads, strict=True)}
    portfolio, each = ts.Portfolio(lines, ts.GaussianCopula(matrix)), spreads * (matrix @ spreads)
    shares = 5 + each / each.sum() ** 0.5 * stats.norm.pdf(special.ndtri(P)) / (1 - P)
    misses = np.zeros(3)
    for seed in range(seeds):
        table = ts.capital(portfolio, P, rtol=3e-3, seed=seed)
        values, errors = np.transpose([(own.value, own.error) for own in table.allocation.values()])
        close(values.sum(), table.tvar.value, 1e-12)
        misses += np.abs(values - shares) > errors
    assert misses.max() <= stats.binom(seeds, 0.01).isf(1e-3)


def tvar_of_t(df, p):
    x = stats.t.ppf(p, df)
    return stats.t.pdf(x, df) * (df + x * x) / (df - 1) / (1 - p)


def normal_lines(*lines, correlation):
    named = {str(i): ts.Normal(*own) for i, own in enumerate(lines)}
    return ts.Portfolio(named, ts.GaussianCopula(correlation))


#: Portfolios whose 99.5% TVaR has a closed form.
HARD = {
    "extreme together": (
        ts.Portfolio(dict.fromkeys("abcde", ts.Exponential(1)), ts.ComonotoneCopula()),
        5 * (1 + np.log(200)),
    ),
    "heavy both ways": (
        ts.Portfolio(dict.fromkeys("ab", stats.t(1.5)), ts.StudentTCopula(0.5, 1.5)),
        3**0.5 * tvar_of_t(1.5, 0.995),
    ),
    "negative": (
        normal_lines((-10, 1), (-20, 3), correlation=-0.9),
        -30 + 4.6**0.5 * stats.norm.pdf(special.ndtri(0.995)) / 0.005,
    ),
}


@pytest.mark.filterwarnings("ignore:.*gains with no variance")
@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HARD)
def test_far_years_and_gains_leave_no_bias(name, seeds):
    portfolio, exact = HARD[name]
    found = [ts.tvar(portfolio, 0.995, rtol=2e-3, seed=seed) for seed in range(seeds)]
    misses = sum(abs(own.value - exact) > own.error for own in found)
    assert misses <= stats.binom(seeds, 0.01).isf(0.011)


def test_gains_that_no_sample_can_show_are_said():
    with pytest.warns(ts.AccuracyWarning, match="gains with no variance"):
        ts.tvar(HARD["heavy both ways"][0], 0.99, rtol=0.05, seed=1)


def test_a_quantile_on_an_atom_and_its_shares():
    # The worst 2% of the years have (5, 7), and the next 8% have (5, 0).
    lines = {"a": ts.Empirical([0, 5], [9, 1]), "b": ts.Empirical([0, 7], [49, 1])}
    table = ts.capital(ts.Portfolio(lines, ts.ComonotoneCopula()), 0.95, seed=1)
    assert (table.quantile.value, table.quantile.error) == (5, 0)
    close(table.tvar.value, 5 + 7 * 0.4, 1e-3)
    for share, exact in zip(table.allocation.values(), [5, 7 * 0.4], strict=True):
        assert abs(share.value - exact) <= share.error + 1e-12 < 0.05


def test_independent_lines_go_to_the_fft_and_infinite_means_stay_infinite():
    table = ts.capital(ts.Portfolio({"a": ts.Gamma(2, 1), "b": ts.Gamma(6, 1)}), P, seed=1)
    assert table.tvar.method == "fft"
    close(table.allocation["a"].value + table.allocation["b"].value, table.tvar.value, 1e-12)
    assert abs(table.allocation["a"].value - table.tvar.value / 4) <= table.allocation["a"].error
    wild = ts.Portfolio({"a": ts.Pareto(0.9, 1), "b": ts.Gamma(2, 1)}, ts.GumbelCopula(2))
    assert ts.tvar(wild, P, rtol=1e-2, seed=1).value == np.inf


def test_a_seed_repeats_on_every_backend_and_a_cap_warns(backend, monkeypatch):
    portfolio = ts.Portfolio(LINES, ts.GumbelCopula(2))
    ours = ts.quantile(portfolio, [0.9, P], rtol=1e-2, seed=5, backend="numpy").value
    close(
        ts.quantile(2 * portfolio, [0.9, P], rtol=1e-2, seed=5, backend=backend).value, 2 * ours, 0
    )
    monkeypatch.setattr("tailsum.engines.simulation.weighted.MOST_YEARS", 2**14)
    with pytest.warns(ts.AccuracyWarning, match="rtol=1e-06 was not met"):
        ts.quantile(portfolio, P, rtol=1e-6, seed=5)


def test_the_command_line_takes_a_tolerance(run):
    path = str(ROOT / "examples/portfolio.toml")
    status, out, _ = run(
        "run", path, "--rtol", "5e-3", "--levels", "0.995", "--seed", "1", "--json"
    )
    (row,) = json.loads(out)["simulation"]["figures"]
    assert status == 0
    assert 0 < row["tvar"]["error"] <= 5e-3 * row["tvar"]["value"]
    assert "--years does nothing" in run("run", path, "--rtol", "1e-2", "--years", "100")[2]
