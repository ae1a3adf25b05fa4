import math

import mpmath
import numpy as np
import pytest

import tailsum as ts
from conftest import DATA
from helpers import close
from tailsum import distortions as d

LAYER = ts.Layer(ts.Lomax(1.2, 2000), 50_000, 50_000)
# Each with its formula as published.
FORMULAS = [
    (d.Net(), lambda s: s),
    (d.ProportionalHazard(1.3), lambda s: s ** (1 / 1.3)),
    (d.DualPower(1.366), lambda s: 1 - (1 - s) ** 1.366),
    (d.Gini(0.5), lambda s: 1.5 * s - 0.5 * s**2),
    (d.SquareRoot(3), lambda s: mpmath.sqrt(1 + 3 * s) - 1),
    (d.Exponential(2), lambda s: (1 - mpmath.exp(-2 * s)) / (1 - mpmath.exp(-2))),
    (d.Logarithmic(2), lambda s: mpmath.log(1 + 2 * s) / mpmath.log(3)),
]


@pytest.mark.parametrize(("g", "formula"), FORMULAS, ids=lambda g: type(g).__name__)
def test_against_quadrature_and_back(g, formula):
    found = ts.distortion_premium(ts.Lomax(3, 1), g)
    exact = mpmath.quad(lambda x: formula((1 + x) ** -3), [0, 1, 10, 1e3, 1e6, mpmath.inf])
    close(found.value, float(exact), 1e-8)
    if hasattr(g, "alpha"):
        close(ts.implied_distortion(ts.Lomax(3, 1), type(g), float(exact)).alpha, g.alpha, 1e-6)


def test_wangs_layer():
    distortions = d.Net(), lambda s: s**0.9245, d.Wang(0.1)
    assert [round(ts.distortion_premium(LAYER, g).value) for g in distortions] == [657, 910, 845]
    close(ts.implied_distortion(LAYER, d.Wang, 845).shift, 0.1, 3e-3)


def test_closed_forms_far_into_the_tail():
    close(ts.distortion_premium(ts.Lognormal(0, 2), d.Wang(0.5)).value, math.exp(3), 1e-8)
    # Nearly all of this lies beyond 1e100.
    found = ts.distortion_premium(ts.Pareto(2.002, 1), d.ProportionalHazard(2))
    close(found.value, 1001, 1e-6)
    for risk in (ts.Pareto(2, 1), ts.Compound(ts.Poisson(3), ts.Pareto(1.9, 1))):
        assert ts.distortion_premium(risk, d.ProportionalHazard(2)).value == math.inf
        assert ts.distortion_premium(risk, math.sqrt).value == math.inf


def test_a_year_its_layer_and_its_sample():
    # A geometric number of exponentials is zero, or exponential with mean 10.
    model, g = ts.Compound(ts.Geometric(4), ts.Exponential(2)), d.ProportionalHazard(2)
    whole, layer = 20 * 0.8**0.5, 20 * 0.8**0.5 * (math.exp(-1.5) - math.exp(-2.5))
    cases = [
        (model, g, whole, 1e-4),
        (model, d.TVaR(0.99), 10 * (1 + math.log(80)), 1e-5),
        (ts.Reinsured(model, ts.StopLoss(20, 30)).ceded, g, layer, 1e-5),
        (ts.simulate(model, 10**5, seed=1), g, whole, 0.05),
        (ts.Compound(ts.Poisson(3), ts.Pareto(1.1, 1)), d.Net(), 33, 1e-3),
    ]
    for risk, distortion, exact, rtol in cases:
        found = ts.distortion_premium(risk, distortion)
        assert abs(found.value - exact) <= found.error <= rtol * exact


@pytest.fixture(scope="module")
def secura():
    if not (DATA / "secura.csv").exists():
        pytest.skip("the Secura claims are not in ../shared/data")
    return np.loadtxt(DATA / "secura.csv", delimiter=",", skiprows=1, usecols=1)


def test_secura(secura):
    assert round(ts.evt.premium(secura, 5e6, k=95).value, 2) == 41798.13
    low, high = ts.evt.premium(secura, 5e6).interval
    assert low < 41798.13 < high
    # Below the k-th largest claim, the claims in between count as they are.
    between = np.clip(secura - 2e6, 0, 2_580_026 - 2e6).mean()
    close(
        ts.evt.premium(secura, 2e6, k=95).value,
        between + ts.evt.premium(secura, 2_580_026, k=95).value,
        1e-12,
    )


def test_the_interval_covers():
    exact, covered = 30.0**-2 / 2, 0
    for seed in range(200):
        low, high = ts.evt.premium(ts.Pareto(3, 1).sample(2000, seed=seed), 30, k=400).interval
        covered += low < exact < high
    assert covered >= 193


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.ProportionalHazard(0.5), "alpha must be 1 or more, got 0.5"),
        (lambda: ts.distortion_premium(LAYER, lambda s: 1 - s), "must rise"),
        (lambda: ts.distortion_premium(LAYER, d.Wang), "with its parameter"),
        (lambda: ts.implied_distortion(LAYER, d.Wang, 500), "at least the mean"),
        (lambda: ts.implied_distortion(LAYER, d.Gini, 5000), "the most that Gini"),
        (
            lambda: ts.evt.premium(
                ts.Pareto(1.5, 1).sample(999, seed=1), 50, 200, distortion=d.ProportionalHazard(2)
            ),
            "below -beta = 0.5",
        ),
        (
            lambda: ts.evt.premium(ts.Pareto(0.5, 1).sample(999, seed=1), 50),
            "k cannot be chosen: .* below -beta = 1,",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
