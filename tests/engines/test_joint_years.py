"""Split years, shared events and covers across lines."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tailsum as ts
from tailsum.engines.simulation.joint.draws import inverted

C, XL = ts.Compound, ts.XL
COMPANY = Path(__file__).parents[2] / "examples" / "company.toml"
CLAIM = ts.Lognormal(8, 1.5)


@given(st.floats(-12, 8), st.none() | st.floats(1e-6, 1 - 1e-6))
def test_counts_are_scipys_quantiles(log_size, chance):
    levels = np.append(np.random.default_rng(1).random(50) / 2, [1e-12, 1e-7])
    size = 10**log_size if chance is None else float(int(10 ** abs(log_size / 2)))
    law = stats.poisson(size) if chance is None else stats.binom(int(size), chance)
    for keys in (levels, -levels):
        k = inverted(keys, np.full(keys.size, size), chance)
        inner, outer = (law.cdf(k - 1), law.cdf(k)) if keys[0] > 0 else (law.sf(k), law.sf(k - 1))
        assert np.all((inner <= levels * (1 + 1e-5)) & (levels <= outer * (1 + 1e-5)))


def within(drawn, exact, levels=(0.05, 0.5, 0.99)):
    found = ts.quantile(drawn, levels)
    truth = ts.quantile(exact, levels, rtol=1e-5).value
    return np.all(np.abs(found.value - truth) <= 1.5 * found.error + 2e-5 * truth)


@pytest.mark.parametrize(
    "count",
    [ts.Poisson(20_000), ts.NegativeBinomial(3000, 40), ts.Binomial(900, 0.7), ts.FixedCount(500)],
    ids=repr,
)
def test_split_years_have_the_models_law(count):
    treaty = ts.Reinsured(C(count, CLAIM), XL(3e5, float(CLAIM.isf(3 / count.mean())), [1, 1]))
    years = ts.simulate(treaty, 200_000, seed=1, split=True)
    assert all(within(getattr(years, s), getattr(treaty, s)) for s in ("gross", "ceded", "net"))
    np.testing.assert_allclose(years.ceded.values + years.net.values, years.gross.values, 1e-12)
    assert np.array_equal(years.gross.counts[:50], ts.simulate(treaty, 50, seed=1).gross.counts)
    with pytest.raises(TypeError, match="leave out split"):
        _ = years.largest


def test_split_years_of_a_driven_book_under_a_layer():
    factors = ts.Factor("cycle", ts.Gamma(100, 0.01)), ts.Factor("wages", ts.Lognormal(0, 0.1))
    treaty = ts.Reinsured(
        ts.Driven(C(ts.NegativeBinomial(2000, 50), CLAIM), *factors), XL(5e5, 2e5)
    )
    years = ts.simulate(treaty, 200_000, seed=1, split=True)
    for side in ("gross", "ceded"):
        found = ts.tvar(getattr(years, side), 0)
        assert abs(found.value - getattr(treaty, side).mean()) <= 1.3 * found.error
    assert years.gross.var() == pytest.approx(treaty.gross.var(), rel=0.02)


def test_split_years_are_saved_and_resumed_as_split(tmp_path):
    treaty = ts.Reinsured(C(ts.Poisson(2000), CLAIM), XL(5e5, 2e5))
    years = ts.simulate(treaty, 2000, seed=1, split=True)
    ts.save(years.net, tmp_path / "years.tsum")
    loaded = ts.load(tmp_path / "years.tsum")
    assert loaded == years.net != ts.simulate(treaty, 2000, seed=1).net
    again = ts.price(loaded, ts.StopLoss()).expected_loss
    assert again == pytest.approx(years.net.mean(), rel=1e-12)
    ts.simulate(treaty, 2000, seed=1, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another model"):
        ts.simulate(treaty, 2000, seed=1, checkpoint=tmp_path / "run", split=True)


HOMES = ts.EventTable([0.2, 0.1, 0.3], [6, 20, 3], ids=[1, 2, 3])
SHOPS = ts.EventTable([0.1, 0.2, 0.4], [10, 6, 9], ids=[2, 1, 4])
STORMS = ts.Portfolio({"homes": HOMES, "shops": SHOPS, "motor": ts.Gamma(2, 3)})


def test_a_catastrophe_layer_sees_the_sum_of_an_events_losses():
    treaty = ts.Reinsured(STORMS, XL(15, 10), lines=["homes", "shops"])
    # Event 1 pays 2, shared evenly, and event 2 pays 15, two thirds of it to homes.
    assert ts.price(STORMS, XL(15, 10), lines=["homes", "shops"]).expected_loss == pytest.approx(
        1.9
    )
    ceded = ts.simulate(treaty, 400_000, seed=1).ceded.lines
    np.testing.assert_allclose([own.mean() for own in ceded.values()], [1.2, 0.7, 0], rtol=0.02)
    assert STORMS.var() == pytest.approx(0.2 * 144 + 0.1 * 900 + 0.3 * 9 + 0.4 * 81 + 18)
    assert within(ts.simulate(STORMS, 200_000, seed=1), STORMS)


def test_each_line_keeps_its_own_beta_and_their_deviations_add_up():
    columns = {"rate": [0.5], "mean": 10, "sd": 5, "exposure": 1000, "ids": ["a"]}
    for apart in (None, 3, 5):
        table = ts.EventTable(**columns, independent_sd=apart)
        lines = ts.simulate(ts.Portfolio({"x": table, "y": table}), 60_000, seed=1).lines
        assert stats.ks_2samp(lines["x"], ts.simulate(table, 60_000, seed=2).values).pvalue > 1e-3
        shared = (5 - (apart or 0)) ** 2 / ((5 - (apart or 0)) ** 2 + (apart or 0) ** 2)
        covariance = np.cov(lines["x"], lines["y"])[0, 1]
        assert covariance == pytest.approx(0.5 * (100 + 25 * shared), rel=0.04)


def test_recoveries_add_up_by_line_and_by_side():
    fire = C(ts.Poisson(5), ts.Lomax(2, 5))
    book = ts.Portfolio({**STORMS.lines, "fire": fire, "gain": ts.Normal(0, 3)})
    first = ts.Reinsured(book, XL(15, 10, [1], premium=2), lines=["homes", "shops", "fire"])
    second = ts.Program([ts.QuotaShare(0.2), ts.StopLoss(30, 40)])
    for treaty in (first, ts.Reinsured(first.net, second)):
        years = ts.simulate(treaty, 5000, seed=1)
        gross, ceded, net = (
            np.array(list(s.lines.values())) for s in (years.gross, years.ceded, years.net)
        )
        np.testing.assert_allclose(ceded + net, gross, atol=1e-9)
        for lines, side in ((gross, years.gross), (ceded, years.ceded), (net, years.net)):
            np.testing.assert_allclose(lines.sum(axis=0), side.values, atol=1e-9)
    totals = gross.sum(axis=0)
    np.testing.assert_allclose(
        years.ceded.values, 0.2 * totals + np.clip(0.8 * totals - 40, 0, 30), atol=1e-9
    )
    years = ts.simulate(first, 5000, seed=1)
    assert years.ceded.values.max() == pytest.approx(30)
    np.testing.assert_allclose(
        years.reinstatement_premiums[0], 2 * np.minimum(years.ceded.values, 15) / 15
    )


def test_a_cover_on_named_lines_of_a_copula_keeps_its_years():
    lines = {"a": ts.Gamma(2, 5), "b": C(ts.Poisson(3), ts.Gamma(2, 1)), "c": ts.Gamma(9, 1)}
    book = ts.Portfolio(lines, ts.GumbelCopula(2, dim=3))
    a, b, c = ts.simulate(book, 3000, seed=1).lines.values()
    treaty = ts.Reinsured(book, ts.StopLoss(10, 20), lines=["b", "a"])
    years, paid = ts.simulate(treaty, 3000, seed=1), np.clip(a + b - 20, 0, 10)
    np.testing.assert_allclose(years.net.values, a + b + c - paid, rtol=1e-12)
    np.testing.assert_allclose(years.ceded.lines["a"], paid * a / (a + b), rtol=1e-12)
    assert treaty.net.lines["c"] == lines["c"]


def test_independent_named_lines_are_solved_exactly():
    fire, motor = C(ts.Poisson(5), ts.Lomax(3, 5)), ts.Gamma(9, 1)
    net = ts.Reinsured(ts.Portfolio({"fire": fire, "motor": motor}), XL(10, 5), lines="fire").net
    assert (
        ts.tvar(net, 0.99).value == ts.tvar(ts.Reinsured(fire, XL(10, 5)).net + motor, 0.99).value
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Reinsured(STORMS, XL(1, 1), lines=["home"]), "no line; did you mean 'homes'"),
        (lambda: ts.Reinsured(HOMES, XL(1, 1), lines=["homes"]), "is for a Portfolio"),
        (lambda: ts.Reinsured(STORMS, XL(1, 1), lines=[]), "one line's name or more"),
        (
            lambda: ts.Reinsured(
                ts.Portfolio({"a": HOMES, "b": SHOPS}, ts.GumbelCopula(2)), XL(1, 1)
            ),
            "not a sum of its claims",
        ),
        (
            lambda: ts.Portfolio({"a": HOMES, "b": ts.EventTable([0.5], [1], ids=[1])}),
            "give the tables different ids",
        ),
        (lambda: ts.simulate(HOMES, 10, split=1), "split must be True or False"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def small_company():
    wages, cycle = ts.Factor.joined(
        [ts.Factor("wages", ts.Lognormal(0, 0.1)), ts.Factor("cycle", ts.Gamma(50, 0.02))],
        ts.StudentTCopula(0.4, df=5),
    )
    fire = ts.Driven(C(ts.Poisson(150), ts.Lomax(2, 1)), cycle, wages)
    book = ts.Portfolio({**STORMS.lines, "fire": fire})
    return ts.Reinsured(book, XL(15, 10, [1]), lines=["homes", "shops", "fire"])


@pytest.mark.parametrize("split", [False, True])
def test_joint_years_do_not_depend_on_chunks_or_threads(split):
    treaty = small_company()
    whole = ts.simulate(treaty, 9000, seed=5, split=split, threads=1).net.values
    pieces = ts.simulate(treaty, 9000, seed=5, split=split, chunk_size=701, threads=2, keep=False)
    assert np.array_equal(whole, pieces.net.values)
    portable = ts.simulate(treaty, 300, seed=5, split=split, kernel="portable").net.values
    np.testing.assert_allclose(portable, whole[:300], rtol=2e-7)


@pytest.mark.slow_with("jax")
def test_joint_years_are_the_same_on_every_backend(backend):
    treaty = small_company()
    here = ts.simulate(treaty, 64, seed=5, split=True, backend="numpy").net.values
    there = ts.simulate(treaty, 64, seed=5, split=True, backend=backend).net.values
    np.testing.assert_allclose(backend.to_numpy(there), here, rtol=2e-7)


def test_the_example_company_goes_through_files(tmp_path):
    net = ts.read_model(COMPANY)
    assert len(net.lines) == 10
    ts.write_model(net, tmp_path / "again.toml")
    ts.save(net, tmp_path / "again.tsum")
    assert ts.read_model(tmp_path / "again.toml") == ts.load(tmp_path / "again.tsum") == net


def test_treaties_in_turn_on_separate_lines_stay_exact():
    fire, motor = C(ts.Poisson(5), ts.Lomax(3, 5)), C(ts.Poisson(9), ts.Gamma(2, 2))
    first = ts.Reinsured(ts.Portfolio({"fire": fire, "motor": motor}), XL(5, 5, [1]), lines="fire")
    net = ts.Reinsured(first.net, XL(5, 5), lines="motor").net
    parts = ts.Reinsured(fire, XL(5, 5, [1])).net + ts.Reinsured(motor, XL(5, 5)).net
    assert net.mean() == pytest.approx(parts.mean(), rel=1e-9)
    assert within(ts.simulate(net, 100_000, seed=1), parts)


def test_a_layer_looks_into_the_model_of_a_line_that_is_a_grid():
    fire = C(ts.Poisson(5), ts.Lomax(3, 5))
    books = (ts.Portfolio({"a": own, "b": fire}) for own in (fire, ts.fft(fire, rtol=1e-3)))
    a, b = (ts.simulate(ts.Reinsured(own, XL(5, 5)), 500, seed=1).net.values for own in books)
    assert np.array_equal(a, b)
