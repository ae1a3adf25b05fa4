"""Break the engines on purpose: a result that fails its check is redone or refused."""

import importlib
import warnings

import numpy as np
import pytest

import tailsum as ts
from helpers import close
from tailsum.distortions import Net
from tailsum.engines.fft import amounts, automatic, search
from tailsum.engines.fft.lattices import curve, window
from tailsum.engines.fft.lattices.claims import LatticeClaims
from tailsum.models import tabled


def large():
    """Made afresh, since a portfolio's tables are kept with its lines."""
    return ts.Compound(ts.Poisson(3900), ts.Lognormal(12, 0.4))


MEAN = 3900 * np.exp(12.08)
ROUTES = {
    "grid": lambda: ts.fft(large()).quantile(0.9),
    "search": lambda: ts.quantile(large(), 0.9).value,
    "premium": lambda: ts.distortion_premium(large(), Net()).value,
    "price": lambda: ts.price(large(), ts.StopLoss(None, 6.2e8)).expected_loss,
    "line": lambda: ts.simulate(ts.Portfolio({"a": large()}), 10**5, seed=1).mean(),
}


def replace_windows(monkeypatch, make):
    for module in (window, search, automatic, amounts):
        monkeypatch.setattr(module, "window_to", make)


def late_window(total, start, end):
    """It starts in the middle of the years, and not below them."""
    return window.Window.between(min(MEAN, end - 5e6), end)


@pytest.mark.parametrize("route", ROUTES)
def test_a_broken_window_is_refused(route, monkeypatch):
    replace_windows(monkeypatch, late_window)
    with pytest.raises(ValueError, match="failed a check"):
        ROUTES[route]()


@pytest.mark.parametrize("route", ROUTES)
def test_a_window_that_broke_once_is_redone(route, monkeypatch):
    sound, attempts, unbroken = window.window_to, set(), ROUTES[route]()

    def flaky(total, start, end):
        attempts.add(total.wary)
        return (
            sound(total, min(start, 5.7e8), end) if total.wary else late_window(total, start, end)
        )

    replace_windows(monkeypatch, flaky)
    close(ROUTES[route](), unbroken, 2e-5 if route == "line" else 2e-6)
    assert attempts == {False, True}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "damage",
    [
        lambda s: 0.99 * s,
        lambda s: np.pad(s, ((s.size - 8) // 16, 0), "edge")[: s.size],
        lambda s: s * np.nan,
    ],
    ids=["lost mass", "shifted", "not a number"],
)
def test_a_broken_transform_is_refused(route, damage, monkeypatch):
    sound = curve.several_claims

    def broken(*arguments):
        found = sound(*arguments)
        return found._replace(survival=damage(found.survival))

    monkeypatch.setattr(curve, "several_claims", broken)
    with pytest.raises(ValueError, match="failed a check"):
        ROUTES[route]()


def test_claims_that_drift_from_their_limited_mean_widen_the_error(monkeypatch):
    truth, sound = ts.quantile(large(), 0.995).value, LatticeClaims.on_lattice

    def drifting(*arguments):
        tails = sound(*arguments)
        return tails._replace(values=tails.values * (1 + 1e-5))

    monkeypatch.setattr(LatticeClaims, "on_lattice", drifting)
    monkeypatch.setattr(curve, "_LONGEST_TRANSFORM", 2**15)
    with pytest.warns(ts.AccuracyWarning, match="was not met"):
        found = ts.quantile(large(), 0.995)
    assert 1e-6 * truth < abs(found.value - truth) <= found.error


@pytest.mark.parametrize("engine", ["fft", "panjer"])
@pytest.mark.parametrize(
    "damage",
    [lambda s: 0.999 * s, lambda s: s - 0.01 * (np.arange(s.size) == 300)],
    ids=["lost mass", "a dip"],
)
def test_a_broken_lattice_of_ones_own_is_refused(engine, damage, monkeypatch):
    module = importlib.import_module(f"tailsum.engines.{engine}")
    sound = module._solve
    monkeypatch.setattr(module, "_solve", lambda *given: (damage(sound(*given)[0]), None))
    with pytest.raises(ValueError, match="failed a check"):
        getattr(ts, engine)(ts.Compound(ts.Poisson(10), ts.Gamma(2, 1)), step=0.1, size=1024)


def test_a_table_that_fails_is_made_once_and_leaves_each_figure_to_simulation(monkeypatch):
    tries = []

    def failing(recipe, rtol):
        tries.append(rtol)
        raise tabled.FailedCheck("it was made to fail")

    monkeypatch.setattr(tabled, "prepared", failing)
    # The deductible is only there to need a table, so each claim is cut at 1.
    model = ts.Compound(ts.Binomial(3, 0.37), ts.Uniform(0, 2))
    net = ts.Reinsured(model, ts.XL(1, 1, aggregate_deductible=1e-9)).net
    assert [ts.quantile(net, 0.9).method for _ in range(2)] == ["simulation"] * 2
    assert len(tries) == 1
    found = ts.expected(net, [0, 9], [0, 9])
    assert (found.method, found.value) == ("simulation", pytest.approx(1.11 * 0.75, rel=0.01))
    with warnings.catch_warnings(action="ignore"):
        assert net.var() == pytest.approx(3 * (0.37 * 2 / 3 - (0.37 * 0.75) ** 2), rel=0.01)


@pytest.mark.parametrize("alpha", [1.02, 1.1, 1.15, 1.3])
@pytest.mark.parametrize("unit", [1e-6, 2e4])
def test_a_mixture_whose_mean_is_barely_finite_keeps_its_far_tail(alpha, unit):
    starts = unit * np.array([1, 2, 5])
    claim = ts.Mixture([ts.Pareto(alpha, own) for own in starts], [0.5, 0.3, 0.2])
    found = ts.price(ts.Compound(ts.FixedCount(2), claim), ts.StopLoss(None, 2 * unit))
    mean = starts @ [0.5, 0.3, 0.2] * alpha / (alpha - 1)
    assert found.expected_loss == pytest.approx(2 * mean - 2 * unit, rel=1e-6)
    tail = ts.tvar(ts.Compound(ts.Poisson(1e-3), claim), 0.9)
    assert tail.value == pytest.approx(1e-2 * mean, rel=1e-6)
