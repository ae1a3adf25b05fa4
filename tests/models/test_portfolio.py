"""Portfolios: their lines, their capital and their model files."""

import json
import math

import numpy as np
import pytest
from scipy import special, stats

import tailsum as ts
from helpers import ROOT, STANDARD, close, host
from tailsum.engines.simulation.lines import lookup_for
from tailsum_backends import host as numpy_backend
from tailsum_backends.variates import Variates

SMALL = ts.Compound(ts.Poisson(3), ts.Gamma(2, 1))
EXAMPLE = str(ROOT / "examples/portfolio.toml")
SIGMA, CORRELATION = np.array([1.0, 2, 3]), np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
NORMALS = ts.Portfolio(
    {name: ts.Normal(10, s) for name, s in zip("abc", SIGMA, strict=True)},
    ts.GaussianCopula(CORRELATION),
)


def test_every_backend_gives_the_same_years(sampler):
    lines = {"model": SMALL, "law": ts.Lomax(0.9, 1), "seen": ts.Empirical([1, 5, 7])}
    portfolio = ts.Portfolio(lines, ts.StudentTCopula(CORRELATION, 4))
    years = ts.simulate(portfolio, 3000, seed=1, **sampler)
    close(years.values, ts.simulate(portfolio, 70_000, seed=1).values[:3000], 1e-7)
    close(sum(map(host, years.lines.values())), host(years.values), 1e-14)
    with pytest.warns(ts.AccuracyWarning, match="benefit of diversification is NaN"):
        table = ts.capital(years, 0.9)
    assert table.allocation["law"].value == table.tvar.value == math.inf
    assert 1 <= table.allocation["seen"].value <= 7


def test_threads_and_chunks_change_nothing():
    runs = [{"threads": 1}, {"threads": 3, "chunk_size": 1000}]
    first, second = (ts.simulate(NORMALS, 10**5, seed=1, **run).values for run in runs)
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    "line",
    [
        STANDARD,
        ts.Compound(ts.Poisson(10), ts.Lomax(0.7, 1)),
        ts.Compound(ts.NegativeBinomial(0.5, 2), ts.Gamma(2, 1)),
        ts.Reinsured(STANDARD, ts.XL(2000, 500)).net,
    ],
    ids=["lognormal", "no mean", "light", "net"],
)
def test_a_line_is_accurate_from_the_body_to_the_far_tail(line):
    keys = np.array([1e-3, 0.3, -0.3, -0.1, -1e-3, -1e-6, -1e-9, -1e-10])
    table = lookup_for("line", line.on(numpy_backend))
    truth = ts.quantile(line, keys % 1)
    found = Variates(numpy_backend).evaluate(table, keys)
    assert np.all(np.abs(found - truth.value) <= truth.error + 1e-5 * truth.value)


def test_past_every_grid_a_heavy_line_follows_its_largest_claim():
    table = lookup_for("line", ts.Compound(ts.Poisson(10), ts.Lomax(0.7, 1)).on(numpy_backend))
    rare = np.array([1e-13, 1e-18])
    close(Variates(numpy_backend).evaluate(table, -rare), (10 / rare) ** (1 / 0.7), 1e-4)


def test_capital_of_normal_lines_is_covered_by_its_errors():
    covariance, p = CORRELATION * np.outer(SIGMA, SIGMA), np.array([0.9, 0.99])
    spread, z = math.sqrt(covariance.sum()), special.ndtri(p)
    mean_beyond, misses = stats.norm.pdf(z) / (1 - p), []
    for seed in range(60):
        table = ts.capital(ts.simulate(NORMALS, 20_000, seed=seed), p)
        pairs = [
            (table.quantile, 30 + spread * z),
            (table.tvar, 30 + spread * mean_beyond),
            (table.tvar_benefit, (6 - spread) * mean_beyond),
            (table.quantile_benefit, (6 - spread) * z),
            *zip(
                table.allocation.values(),
                10 + np.outer(covariance.sum(axis=1) / spread, mean_beyond),
                strict=True,
            ),
        ]
        misses.append([np.abs(found.value - truth) / found.error for found, truth in pairs])
        close(sum(share.value for share in table.allocation.values()), table.tvar.value, 1e-12)
    assert np.all((np.array(misses) > 1).sum(axis=0) <= 3)
    assert np.all(np.median(misses, axis=0) > 0.1)


def test_independent_and_comonotone_lines():
    other = ts.Compound(ts.Poisson(20), ts.Lognormal(0, 1))
    lines = {"a": SMALL, "b": other}
    table = ts.capital(ts.simulate(ts.Portfolio(lines), 10**6, seed=1), 0.995)
    assert abs(table.tvar.value - ts.tvar(SMALL + other, 0.995).value) < table.tvar.error
    table = ts.capital(ts.simulate(ts.Portfolio(lines, ts.ComonotoneCopula()), 10**6, seed=1), 0.99)
    assert abs(table.tvar_benefit.value) < table.tvar_benefit.error
    close(table.allocation["a"].value, table.tvar_alone["a"].value, 5e-3)


def test_shares_add_up_when_the_quantile_is_an_atom():
    years = ts.simulate(ts.Portfolio({"a": ts.Poisson(1), "b": ts.Poisson(3)}), 10**5, seed=1)
    table = ts.capital(years, 0.9)
    close(table.allocation["a"].value + table.allocation["b"].value, table.tvar.value, 1e-12)
    # Given a sum of Poissons, each is binomial.
    assert (
        abs(table.allocation["a"].value - ts.Poisson(4).tvar(0.9) / 4) < table.allocation["a"].error
    )


def test_any_stored_form_can_be_a_line():
    sample = ts.simulate(SMALL, 10**5, seed=2)
    forms = [ts.fft(SMALL), sample, ts.quantile_table(sample), ts.compress(sample, "tweedie").best]
    lines = {str(i): form for i, form in enumerate([SMALL, *forms])}
    drawn = ts.simulate(ts.Portfolio(lines, ts.ComonotoneCopula()), 1000, seed=1).lines
    body = (drawn["0"] > 3) & (drawn["0"] < 20)
    for line in drawn.values():
        close(line[body], drawn["0"][body], 0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Portfolio({}), "1 to 10,000 lines"),
        (lambda: ts.Portfolio({"a": 3}), "line 'a' needs a risk"),
        (lambda: ts.Portfolio({"a": ts.Reinsured(SMALL, ts.XL(1, 1))}), r"use its \.net"),
        (lambda: ts.Portfolio({"a": SMALL}, ts.FrankCopula(2)), "2 dimensions, but there are 1"),
        (lambda: ts.capital(ts.simulate(SMALL, 10), 0.9), "portfolio"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_model_files(tmp_path):
    portfolio = ts.read_model(EXAMPLE)
    more = portfolio.lines | {"a b": ts.Lognormal(0, 1), "n": ts.Poisson(2)}
    for model in (portfolio, ts.Portfolio(more, ts.GumbelCopula(2, 5).survival())):
        ts.write_model(model, tmp_path / "model.toml")
        assert ts.read_model(tmp_path / "model.toml") == model
    ts.save(sample := ts.simulate(SMALL, 100, seed=1), tmp_path / "a.tsum")
    lines = "".join(f'[lines.{name}]\nresult = "a.tsum"\n' for name in "abc")
    copula = '[copula]\nfamily = "Clayton"\ntheta = 2\nsurvival = true\n'
    (tmp_path / "model.toml").write_text(f"format = 1\n{copula}{lines}")
    expected = ts.Portfolio(dict.fromkeys("abc", sample), ts.ClaytonCopula(2, 3).survival())
    assert ts.read_model(tmp_path / "model.toml") == expected


def test_the_command_prints_capital(run, tmp_path):
    saved = str(tmp_path / "years.tsum")
    _, out, _ = run("run", EXAMPLE, "--years", "1e4", "--levels", "0.9", "--save", saved, "--json")
    report = json.loads(out)
    total = report["simulation"]["figures"][0]["tvar"]["value"]
    close(sum(line[0]["allocation"]["value"] for line in report["lines"].values()), total, 1e-12)
    close(ts.load(saved).tvar(0.9), total, 1e-12)
    for flags in (["--engine", "fft"], ["--compare"], ["--export", "a.txt"]):
        status, out, err = run("run", EXAMPLE, *flags)
        assert (status, out) == (1, "")
        assert flags[0].strip("-") in err


@pytest.mark.parametrize(
    ("count", "twin"),
    [
        (ts.Poisson(3), stats.poisson(3)),
        (ts.Binomial(4000, 0.25), stats.binom(4000, 0.25)),
        (ts.NegativeBinomial(2e5, 1), stats.nbinom(1, 1 / (1 + 2e5))),  # too wide to list
    ],
)
def test_a_line_of_counts_has_the_quantiles_of_its_copulas_levels(count, twin):
    copula = ts.GumbelCopula(2)
    years = ts.simulate(ts.Portfolio({"a": count, "b": ts.Gamma(2, 1)}, copula), 2000, seed=1)
    assert np.array_equal(years.lines["a"], twin.ppf(copula.sample(2000, seed=1)[:, 0]))
