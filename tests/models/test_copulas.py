"""Copulas against their closed forms, and their fits."""

import csv
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import tailsum as ts
from helpers import close, host

MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


def frank(theta):
    return lambda u: (
        -np.log1p(np.prod(np.expm1(-theta * u)) / np.expm1(-theta) ** (len(u) - 1)) / theta
    )


def clayton(u):
    return (np.sum(u**-2.0) - len(u) + 1) ** -0.5


CASES = {
    "independent": (ts.IndependentCopula(3), np.prod),
    "comonotone": (ts.ComonotoneCopula(3), np.min),
    "gaussian": (
        ts.GaussianCopula(MATRIX),
        lambda u: stats.multivariate_normal(cov=MATRIX, seed=0).cdf(stats.norm.ppf(u)),
    ),
    "t": (
        ts.StudentTCopula(MATRIX, 3),
        lambda u: stats.multivariate_t(shape=MATRIX, df=3, seed=0).cdf(
            stats.t.ppf(u, 3), maxpts=10**5
        ),
    ),
    "clayton": (ts.ClaytonCopula(2, dim=3), clayton),
    "gumbel": (ts.GumbelCopula(2.5, 3), lambda u: np.exp(-(np.sum((-np.log(u)) ** 2.5) ** 0.4))),
    "frank": (ts.FrankCopula(5, dim=3), frank(5)),
    "negative frank": (ts.FrankCopula(-4), frank(-4)),
    "survival": (ts.ClaytonCopula(2).survival(), lambda u: u.sum() - 1 + clayton(1 - u)),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_copulas_law(name):
    (copula, cdf), size = CASES[name], 400_000
    u = copula.sample(size, seed=1)
    for point in ([0.5, 0.5, 0.5], [0.02, 0.1, 0.6], [0.9, 0.3, 0.7], [0.99, 0.98, 0.995]):
        point = np.array(point[: u.shape[1]])
        chance = cdf(point)
        spread = math.sqrt(chance * (1 - chance) / size)
        assert abs(np.all(u <= point, axis=1).mean() - chance) < 4 * spread + 2e-5


@pytest.mark.parametrize(
    "copula",
    [
        *(ts.ClaytonCopula(theta) for theta in (1e-300, 1e-6, 50, 1e4, 1e300)),
        *(ts.GumbelCopula(theta) for theta in (1, 1 + 1e-9, 50, 1e4, 1e300)),
        *(ts.FrankCopula(theta) for theta in (-1e4, -40, 0, 1e-9, 40, 800, 1e300)),
        *(ts.StudentTCopula(0.5, df) for df in (0.2, 1, 1e3, 1e15)),
        *(ts.GaussianCopula(rho) for rho in (-1, 0.999999, 1)),
    ],
    ids=repr,
)
def test_extreme_parameters_keep_margins_and_ranks(copula):
    u = copula.sample(20_000, seed=2)
    assert np.all((u > 0) & (u < 1))
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-4
    tau = np.asarray(copula.kendall_tau())
    close(stats.kendalltau(*u.T).statistic, tau[0, 1] if tau.ndim else tau, 0, 0.02)


@pytest.mark.parametrize("name", ["t", "clayton", "gumbel", "frank"])
@pytest.mark.slow_with("jax-clayton", "jax-frank")
def test_every_backend_draws_the_same(name, backend):
    copula = CASES[name][0]
    close(copula.sample(300, seed=3, backend=backend), host(copula.sample(900, seed=3))[:300], 1e-9)


@pytest.mark.parametrize(
    ("matrix", "reason"),
    [
        ([[1, 0.5], [0.4, 1]], r"symmetric, but \[0\]\[1\] is 0.5"),
        ([[1, 0.5], [0.5, 0.9]], "1 on its diagonal, got 0.9"),
        ([[4, 1], [1, 9]], "covariance"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "semidefinite.*-0.8"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, math.nan], [math.nan, 1]], "got nan"),
    ],
)
def test_a_matrix_that_is_no_correlation_says_why(matrix, reason):
    with pytest.raises(ValueError, match=reason):
        ts.GaussianCopula(matrix)


@pytest.mark.parametrize("truth", [ts.GumbelCopula(2), ts.ClaytonCopula(2), ts.FrankCopula(-5)])
def test_a_fit_sees_through_ties(truth):
    u = truth.sample(8000, seed=4)
    tied = np.where(u < [0.5, 0.2], 0, np.ceil(20 * u))
    for data in (u, tied):
        close(ts.fit_copula(type(truth), data).copula.theta, truth.theta, 0.08)


def test_fits_of_a_t_and_of_a_survival_form():
    found = ts.fit_copula(ts.StudentTCopula, ts.StudentTCopula(MATRIX, 4).sample(8000, seed=5))
    close(found.copula.correlation, MATRIX, 0, 0.04)
    close(found.copula.df, 4, 0.25)
    assert 0.003 < found.stderr[0, 1] < 0.012
    u = ts.ClaytonCopula(2).survival().sample(8000, seed=5)
    close(ts.fit_copula(ts.ClaytonCopula, u, survival=True).copula.copula.theta, 2, 0.08)


def test_a_line_with_one_loss_has_an_error_and_a_warning():
    data = {"a": np.arange(30.0), "b": np.eye(30)[20]}
    with pytest.warns(ts.FitWarning, match="column 'b' of data is tied at 0 in all but 1"):
        found = ts.fit_copula(ts.GaussianCopula, data)
    close(found.tau[0, 1], stats.kendalltau(*data.values()).statistic, 1e-12)
    assert 0 < found.stderr[0, 1] < 1


@pytest.mark.parametrize(
    ("table", "family"),
    [
        (dict, ts.GaussianCopula),
        (pd.DataFrame, ts.StudentTCopula),
        (pl.DataFrame, ts.GaussianCopula),
    ],
)
def test_a_portfolio_matches_a_fit_to_its_lines_by_name(table, family, tmp_path):
    u = ts.StudentTCopula([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], 4).sample(500, seed=1)
    found = ts.fit_copula(family, table(dict(zip("abc", u.T, strict=True))))
    ts.save(found, tmp_path / "fit.tsum")
    for copula in (found.copula, ts.load(tmp_path / "fit.tsum").copula):
        book = ts.Portfolio(dict.fromkeys("cab", ts.Uniform(0, 1)), copula)
        drawn = ts.simulate(book, 4000, seed=1).lines
        close(stats.kendalltau(drawn["a"], drawn["b"]).statistic, found.tau[0, 1], 0, 0.03)
        close(stats.kendalltau(drawn["a"], drawn["c"]).statistic, found.tau[0, 2], 0, 0.03)


def test_a_fit_matches_rows_by_label():
    a, b = (pd.Series(u, range(1900, 2000)) for u in ts.GumbelCopula(2).sample(100, seed=1).T)
    found = ts.fit_copula(ts.GumbelCopula, {"a": a, "b": b.sort_values()})
    close(found.tau[0, 1], stats.kendalltau(a, b).statistic, 1e-12)
    with pytest.raises(ValueError, match="has no label 1900"):
        ts.fit_copula(ts.GumbelCopula, {"a": a, "b": b.iloc[1:]})


def test_the_danish_lines_keep_their_rank_correlations(danish_file):
    with danish_file.with_name("danish_multi.csv").open() as file:
        data = np.array([row[1:] for row in csv.reader(file)][1:], float)
    copula = ts.fit_copula(ts.GaussianCopula, data).copula
    lines = {str(i): ts.Empirical(column) for i, column in enumerate(data.T)}
    drawn = list(ts.simulate(ts.Portfolio(lines, copula), 10**5, seed=1).lines.values())
    for i, j in ((0, 1), (0, 2), (1, 2)):
        seen = stats.kendalltau(data[:, i], data[:, j]).statistic
        close(stats.kendalltau(drawn[i], drawn[j]).statistic, seen, 0, 0.01)
