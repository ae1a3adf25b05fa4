"""Correlations by factors and by blocks, against the full matrices that they stand for."""

import dataclasses
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import special, stats

import tailsum as ts
from helpers import close, host

RNG = np.random.default_rng(1)
LOADINGS = {
    "one factor": [0.9, -0.5, 0, 0.3, 0.7],
    "three factors": RNG.uniform(-0.55, 0.55, (13, 3)),
    "more factors than lines": RNG.uniform(-0.3, 0.3, (4, 11)),
    "no variance of their own": [[0.6, 0.8], [0.6, 0.8], [0.3, 0.1], [0, -1], [1, 0], [0.5, 0.5]],
}
BLOCKS = {
    "shuffled": ([[0.5, 0.2, -0.1], [0.2, 0.3, 0], [-0.1, 0, 0.8]], [2, 0, 1, 0, 2, 2, 1]),
    # The small matrix need not be semidefinite itself.
    "more between than within": ([[0.1, 0.4], [0.4, 0.1]], [0, 1, 1, 0]),
    "singular": ([[-0.5, 0], [0, 1]], [0, 0, 0, 1, 1]),
    "an empty block and a lone line": ([[0.4, 1, 0.3], [1, -1, 1], [0.3, 1, -1]], [0, 2, 0]),
    "one number": (0.3, [0, 0, 0]),
}


def case(name):
    """The copula's arguments, and its full matrix."""
    if name in LOADINGS:
        rows = np.reshape(LOADINGS[name], (len(LOADINGS[name]), -1))
        options, full = {"loadings": LOADINGS[name]}, rows @ rows.T
    else:
        small, blocks = BLOCKS[name]
        options, full = {"correlation": small, "blocks": blocks}, spread_out(small, blocks)
    np.fill_diagonal(full, 1)
    return options, full


def spread_out(small, blocks):
    full = np.array([[np.atleast_2d(small)[a, b] for a in blocks] for b in blocks], float)
    np.fill_diagonal(full, 1)
    return full


def normal_lines(count):
    return {f"line {i}": ts.Normal(5, 1 + i % 3) for i in range(count)}


def portfolio_of(name):
    options, full = case(name)
    return ts.Portfolio(normal_lines(len(full)), ts.StudentTCopula(**options, df=4))


each_case = pytest.mark.parametrize("name", [*LOADINGS, *BLOCKS])
each_form = pytest.mark.parametrize("name", ["three factors", "shuffled"])


@each_case
def test_correlations_are_the_full_matrixs(name):
    options, full = case(name)
    for copula in (ts.GaussianCopula(**options), ts.GaussianCopula(full)):
        lines = range(len(full))
        close([[copula.between(i, j) for j in lines] for i in lines], full, 0, 1e-15)
        close(np.sin(math.pi / 2 * copula.survival().kendall_tau()), full, 0, 1e-15)


@each_case
def test_scores_are_mixed_by_a_square_root_of_the_full_matrix(name):
    """One seed gives every copula the same independent scores, so the mix can be solved for."""
    options, full = case(name)
    own = special.ndtri(ts.IndependentCopula(len(full)).sample(500, seed=1))
    mixed = special.ndtri(ts.GaussianCopula(**options).sample(500, seed=1))
    root = np.linalg.lstsq(own, mixed)[0]
    close(own @ root, mixed, 0, 1e-5)
    close(root.T @ root, full, 0, 1e-6)


@pytest.mark.parametrize("name", LOADINGS)
@pytest.mark.parametrize("df", [0.5, 4])
def test_loadings_give_the_years_of_their_full_matrix(name, df):
    options, full = case(name)
    ours, theirs = ts.StudentTCopula(**options, df=df), ts.StudentTCopula(full, df)
    close(ours.survival().sample(9000, seed=2), theirs.survival().sample(9000, seed=2), 0, 1e-7)


def test_hundreds_of_lines_with_little_variance_of_their_own_stay_exact():
    rows = np.random.default_rng(2).normal(size=(300, 6))
    rows *= (1 - 1e-6) / np.linalg.norm(rows, axis=1, keepdims=True)
    np.fill_diagonal(full := rows @ rows.T, 1)
    ours, theirs = ts.GaussianCopula(loadings=rows), ts.GaussianCopula(full)
    close(ours.sample(100, seed=1), theirs.sample(100, seed=1), 0, 1e-7)


@pytest.mark.parametrize("name", ["more factors than lines", "shuffled"])
@pytest.mark.slow_with("strict-shuffled")
def test_every_backend_and_kernel_draws_the_same(name, backend):
    portfolio = portfolio_of(name)
    expected = ts.simulate(portfolio, 900, seed=3, kernel="portable").values
    drawn = ts.simulate(portfolio, 900, seed=3, backend=backend).values
    close(drawn, expected, 0, 1e-6)
    pieces = ts.simulate(portfolio, 700, seed=3, backend=backend, chunk_size=333).values
    close(pieces, host(drawn)[:700], 0)


@each_form
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_threads_and_workers_draw_the_same_bits(name):
    portfolio = portfolio_of(name)
    expected = ts.simulate(portfolio, 70_000, seed=4, threads=1).values
    close(ts.simulate(portfolio, 70_000, seed=4, threads=3, chunk_size=999).values, expected, 0)
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(
        n_workers=1, processes=False, protocol="tcp://", dashboard_address=None, **local
    ) as client:
        close(ts.simulate(portfolio, 70_000, seed=4, client=client).values, expected, 0)


@each_form
def test_the_capital_of_normal_lines(name):
    options, full = case(name)
    spreads = 1 + np.arange(len(full)) % 3
    each = spreads * (full @ spreads)
    shares = 5 + each / each.sum() ** 0.5 * stats.norm.pdf(special.ndtri(0.99)) / 0.01
    portfolio = ts.Portfolio(normal_lines(len(full)), ts.GaussianCopula(**options))
    table = ts.capital(portfolio, 0.99, rtol=3e-3, seed=1)
    assert abs(table.tvar.value - shares.sum()) < table.tvar.error < 3e-3 * shares.sum()
    for found, share in zip(table.allocation.values(), shares, strict=True):
        assert abs(found.value - share) < 1.5 * found.error


@each_form
def test_the_tvar_of_t_lines(name):
    options, full = case(name)
    lines = dict.fromkeys(map(str, range(len(full))), stats.t(5))
    portfolio, x = ts.Portfolio(lines, ts.StudentTCopula(**options, df=5)), stats.t.ppf(0.99, 5)
    exact = full.sum() ** 0.5 * stats.t.pdf(x, 5) / 0.01 * (5 + x * x) / 4
    found = ts.tvar(portfolio, 0.99, rtol=1e-2, seed=1)
    assert abs(found.value - exact) < found.error


@each_case
def test_files_and_pickles_keep_the_form(name, tmp_path):
    portfolio = portfolio_of(name)
    ts.save(portfolio, tmp_path / "saved.tsum")
    ts.write_model(portfolio, tmp_path / "model.toml")
    read = ts.load(tmp_path / "saved.tsum"), ts.read_model(tmp_path / "model.toml")
    for again in (*read, pickle.loads(pickle.dumps(portfolio))):
        assert again == portfolio
        assert hash(again.copula) == hash(portfolio.copula)


def test_forms_differ_and_a_full_matrix_compares_as_it_did():
    matrix = np.array([[1, 0.5], [0.5, 1]])
    copulas = [ts.GaussianCopula(matrix, blocks=own) for own in (None, [0, 1], [0, 0])]
    copulas += [ts.GaussianCopula(loadings=own) for own in ([0.5, 0.5], [0.5, 0.6])]
    assert len(set(copulas)) == 5
    assert copulas[0].comparable() == (ts.GaussianCopula, ((2, 2), matrix.tobytes()))
    many = ts.GaussianCopula(0.3, blocks=[0] * 2000)
    assert repr(many) == "GaussianCopula(correlation=[[0.3]], blocks=<2,000 numbers>)"


def test_names_and_labels_put_the_lines_in_order():
    lines, names = dict.fromkeys("cab", ts.Gamma(2, 1)), ["a", "b", "c"]
    for copula in (
        ts.GaussianCopula(loadings=[0.1, 0.2, 0.3], names=names),
        ts.GaussianCopula(loadings=pd.Series([0.1, 0.2, 0.3], names)),
    ):
        assert ts.Portfolio(lines, copula).copula == ts.GaussianCopula(loadings=[0.3, 0.1, 0.2])
    table = pd.DataFrame({"wind": [0.1, 0.2, 0.3], "quake": [0.4, 0.5, 0.6]}, names)
    found = ts.Portfolio(lines, ts.GaussianCopula(loadings=table)).copula
    assert found.loadings.tolist() == [[0.3, 0.6], [0.1, 0.4], [0.2, 0.5]]
    small = [[0.5, 0.1], [0.1, 0.3]]
    labelled = pd.DataFrame(small, ["north", "south"], ["north", "south"])[["south", "north"]]
    for copula in (
        ts.GaussianCopula(small, blocks=[0, 0, 1], names=names),
        ts.GaussianCopula(pd.DataFrame(small), blocks=pd.Series([0, 0, 1], names)),
        ts.GaussianCopula(pd.DataFrame(small, [1, 0], [1, 0]), blocks=[1, 1, 0], names=names),
        ts.GaussianCopula(labelled, blocks=pd.Series(["north", "north", "south"], names)),
    ):
        assert ts.Portfolio(lines, copula).copula == ts.GaussianCopula(small, blocks=[1, 0, 0])
    with pytest.raises(ValueError, match="the list of blocks has no label 'd'"):
        ts.Portfolio(dict.fromkeys("abd", ts.Gamma(2, 1)), copula)
    assert dataclasses.replace(copula) == copula


def test_blocks_are_refused_just_when_their_full_matrix_is():
    rng, refused = np.random.default_rng(3), 0
    for _ in range(200):
        small, blocks = rng.uniform(-0.2, 0.35, (3, 3)), rng.integers(3, size=rng.integers(1, 12))
        small += small.T
        if (least := np.linalg.eigvalsh(spread_out(small, blocks))[0]) >= 0:
            ts.GaussianCopula(small, blocks=blocks)
            continue
        refused += 1
        with pytest.raises(ValueError, match=f"semidefinite.*eigenvalue {least:.3g}"):
            ts.GaussianCopula(small, blocks=blocks)
        ts.GaussianCopula(small / (1 - least), blocks=blocks)
    assert 40 < refused < 160


def test_thousands_of_lines_can_be_as_opposed_as_is_possible():
    copula = ts.GaussianCopula(-1 / 4999, blocks=[0] * 5000)
    close(special.ndtri(copula.sample(5, seed=1)).sum(axis=1), np.zeros(5), 0, 1e-4)
    with pytest.raises(ValueError, match="semidefinite"):
        ts.GaussianCopula(-1 / 4999, blocks=[0] * 5001)


@pytest.mark.parametrize(
    "options",
    [{"loadings": np.full((10_000, 2), 0.5)}, {"correlation": 0.5, "blocks": [0] * 10_000}],
    ids=["factors", "blocks"],
)
def test_the_most_lines_need_no_full_matrix(options):
    lines = dict.fromkeys(map(str, range(10_000)), ts.Normal(0, 1))
    ts.simulate(portfolio_of("shuffled" if "blocks" in options else "one factor"), 1)  # compiles
    tracemalloc.start()
    try:
        copula = ts.GaussianCopula(**options, names=list(lines)[::-1])
        years = ts.simulate(ts.Portfolio(lines, copula), 500, seed=1, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 10_000**2 / 4
    assert stats.kstest(years.values, "norm", (0, (10_000 * 10_001 / 2) ** 0.5)).pvalue > 1e-3


LABELLED = pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "correlation is missing"),
        ({"blocks": [0, 1]}, "correlation is missing"),
        ({"correlation": 0.5, "loadings": [0.5]}, "cannot go with correlation=0.5"),
        ({"blocks": [0], "loadings": [0.5]}, r"cannot go with blocks=\[0\]"),
        ({"loadings": 0.5}, r"a row for each line.*shape \(\)"),
        ({"loadings": []}, r"a row for each line.*shape \(0,\)"),
        ({"loadings": [[0.5], [0.5, 0.5]]}, "loadings must be a number or an array"),
        ({"loadings": [0.5, math.nan]}, "finite, got nan at index 1"),
        ({"loadings": [[0, 0], [0.8, 0.8]]}, r"row 1, \[0.8, 0.8\], add up to 1.28"),
        ({"loadings": np.zeros((2, 2000))}, "transpose it"),
        ({"loadings": [0.1] * 10_001}, "loadings must be of 10,000 lines at most"),
        ({"loadings": [0.1, 0.2], "names": ["a"]}, "names must be 2 different ones"),
        ({"loadings": LABELLED, "names": ["a", "b"]}, "names cannot go with a table of loadings"),
        ({"correlation": np.eye(2), "blocks": [1, 2]}, "from 0 to 1, got 2.0 at index 1"),
        ({"correlation": np.eye(2), "blocks": [0.5]}, "from 0 to 1, got 0.5"),
        ({"correlation": np.eye(2), "blocks": [-1]}, "from 0 to 1, got -1"),
        ({"correlation": np.eye(2), "blocks": 2}, "flat list"),
        ({"correlation": np.eye(2), "blocks": ["a"]}, "DataFrame"),
        ({"correlation": LABELLED, "blocks": ["a", "c"]}, "blocks has 'c'"),
        ({"correlation": LABELLED, "blocks": "ab"}, "flat list"),
        ({"correlation": [[0.5, 0.1], [0.2, 0.5]], "blocks": [0, 1]}, "symmetric"),
        ({"correlation": [0.5, 0.1], "blocks": [0, 1]}, "square"),
    ],
)
def test_bad_input_says_why(options, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        ts.GaussianCopula(**options)


def test_a_t_copula_still_needs_its_degrees_of_freedom():
    with pytest.raises(TypeError, match="df is missing"):
        ts.StudentTCopula(loadings=[0.5, 0.5])
