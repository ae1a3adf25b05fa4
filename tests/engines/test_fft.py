"""Quantiles and TVaR to a tolerance. The reference figures were computed by Laplace inversion."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import oracles
import tailsum as ts
from helpers import STANDARD, agrees, close, host


@pytest.mark.parametrize(
    ("rate", "quantile", "tvar", "wild"),
    [
        (0.1, "105.36281", "275.53964", "99.352197"),
        (10, "1779.1585", "3242.575", "10081.060"),
        (100, "5853.0601", "9470.7069", "101050.01"),
        (1e3, "21149.396", "29421.521", "1012811.8"),
        (1e4, "108353.49", "126045.93", "10151154"),
        (1e6, "7597447.9", "7659979.3", "1.0197206e9"),
    ],
)
def test_references(rate, quantile, tvar, wild):
    model = ts.Compound(ts.Poisson(rate), ts.Lognormal(0, 2))
    close(ts.quantile(model, 0.999).value, float(quantile), 2e-7)
    close(ts.tvar(model, 0.999).value, float(tvar), 2e-7)
    model = ts.Compound(ts.Poisson(rate), ts.GPD(1, 1))
    close(ts.quantile(model, 0.999).value, float(wild), 2e-7)
    assert ts.tvar(model, 0.999).value == math.inf


@pytest.mark.parametrize(
    ("count", "severity", "p", "expected"),
    [
        (ts.NegativeBinomial(9, 1), ts.Lognormal(0, 2), 0.999, "1763.8508"),
        (ts.NegativeBinomial(900, 100), ts.Lognormal(0, 2), 0.999, "19961.195"),
        (ts.Poisson(1000), ts.Exponential(1), 0.999, "1142.457226"),
        (ts.Poisson(1e5), ts.Gamma(2, 1), 0.995, "201998.98325"),
        (ts.Poisson(10), ts.Gamma(2, 1), 1 - 1e-9, "88.567096"),
        (ts.Poisson(20), ts.Levy(1), 0.999, "254647755.3"),
    ],
)
def test_more_references(count, severity, p, expected):
    agrees(ts.quantile(ts.Compound(count, severity), p), expected)


def test_every_backend(backend):
    estimate = ts.quantile(STANDARD, [0.999], backend=backend)
    agrees(estimate, ["5853.0601"])
    agrees(ts.tvar(STANDARD, backend.asarray([0.999])), ["9470.7069"])
    assert (estimate.method, estimate.backend) == ("fft", backend.name)
    assert backend.to_numpy(estimate.value).shape == (1,)


@pytest.mark.slow_with("jax")
def test_every_backend_with_atoms_far_in_the_tail(backend):
    severity = ts.Mixture([ts.Empirical([1, 2, 3, 5, 8]), ts.Exponential(1)], [0.5, 0.5])
    model, p = ts.Compound(ts.NegativeBinomial(3, 4), severity), 1 - 1e-8
    here = ts.tvar(model, p)
    close(ts.tvar(model, p, backend=backend).value, here.value, 0, here.error)


def test_danish(danish):
    levels, observed = [0.99, 0.995, 0.999], ts.Empirical(danish)
    model = ts.Compound(ts.Poisson(197), observed)
    close(model.mean(), 666.86240, 1e-8)
    agrees(ts.quantile(model, levels), ["1067.9126", "1131.0385", "1265.7106"])
    agrees(ts.tvar(model, levels), ["1155.4210", "1214.7004", "1345.6508"])
    model = ts.Compound(
        ts.Poisson(197), ts.Spliced(observed, ts.GPD(0.497, 6.975, 10), 10, 109 / 2167)
    )
    close(model.mean(), 664.73218, 1e-8)
    agrees(ts.quantile(model, levels), ["1127.399", "1300.524", "2036.799"])
    agrees(ts.tvar(model, levels), ["1547.994", "1896.841", "3374.866"])


@given(st.floats(-6, 12))
def test_the_unit_of_money_does_not_matter(power):
    model = ts.Compound(ts.Poisson(100), ts.Lognormal(power * math.log(10), 2))
    close(ts.quantile(model, 0.999).value / 10**power, 5853.0601, 1e-7)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-8, 1e-10])
def test_other_tolerances(rtol):
    # A geometric number of exponentials is exponential, but for its atom at zero.
    model, s = ts.Compound(ts.NegativeBinomial(9, 1), ts.Exponential(1)), 2.0 ** -np.arange(1, 31)
    for measure, mean_excess in ((ts.quantile, 0), (ts.tvar, 10)):
        estimate, exact = measure(model, 1 - s, rtol=rtol), 10 * np.log(0.9 / s) + mean_excess
        assert np.all(np.abs(estimate.value - exact) <= estimate.error)
        assert np.all(estimate.error <= rtol * estimate.value)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(ts.AccuracyWarning, match="rtol=1e-15 was not met") as caught:
        estimate = ts.quantile(ts.Compound(ts.Poisson(10), ts.Gamma(2, 1)), 0.9, rtol=1e-15)
    assert estimate.error > 1e-15 * estimate.value
    assert caught[0].filename == __file__


def test_the_atom_at_zero():
    model = ts.Compound(ts.Poisson(1e-4), ts.Lognormal(0, 2))
    estimate = ts.quantile(model, [[0, 0.5], [0.9999, 1]])
    assert estimate.value.tolist() == [[0, 0], [0, math.inf]]
    assert not estimate.error.any()
    close(ts.tvar(model, 0.5).value, 2 * model.mean(), 1e-14)
    assert ts.quantile(ts.Compound(ts.Poisson(0), ts.Pareto(0.5, 1)), 0.999).value == 0
    assert ts.tvar(ts.Compound(ts.Poisson(5), ts.Empirical([0])), 0.999).value == 0


@pytest.mark.parametrize("rate", [0.01, 740, 1e6])
def test_claims_of_one_give_the_count(rate):
    p = [0.5, 0.995, 1 - 1e-9]
    model = ts.Compound(ts.Poisson(rate), ts.Empirical([1]))
    assert ts.quantile(model, p).value.tolist() == stats.poisson(rate).ppf(p).tolist()


def test_a_level_on_top_of_an_atom():
    model = ts.Compound(ts.Binomial(2, 0.5), ts.Empirical([0.1]))
    assert ts.quantile(model, [0.25, 0.75, 0.7500001]).value.tolist() == [0, 0.1, 0.2]


def test_one_claim_at_most():
    model = ts.Compound(ts.Binomial(1, 0.5), ts.Exponential(1))
    close(ts.quantile(model, 0.875).value, math.log(4), 1e-14)
    close(ts.tvar(model, 0.875).value, math.log(4) + 1, 1e-14)


def test_ripples_finer_than_the_first_lattice_are_found():
    n, masses = oracles.count_masses(3e3, 3e3, lambda n: 3e3 / n)
    estimate = ts.quantile(ts.Compound(ts.Poisson(3e3), ts.Gamma(1e5, 1e-5)), 0.99)
    exact = oracles.GammaSeries(masses, n * 1e5, 1e-5).quantile(0.99, estimate.value)
    assert abs(estimate.value - exact) <= estimate.error <= 1e-6 * exact


def test_a_distribution_is_exact():
    estimate = ts.quantile(ts.Exponential(2), 0.75)
    assert estimate.method == "exact"
    assert abs(float(estimate) - 2 * math.log(4)) <= estimate.error
    assert host(np.asarray(estimate)).shape == ()


def test_estimates_print_no_more_digits_than_they_have():
    shown = repr(ts.Estimate(np.float64(5853.060114), np.float64(0.0123), "fft", "numpy"))
    assert shown == "Estimate(5,853.060 ± 0.013, method='fft', backend='numpy')"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.quantile(STANDARD, 1.5), "p must be between 0 and 1, got 1.5"),
        (lambda: ts.tvar(STANDARD, [0.5, math.nan]), "got nan at index 1"),
        (lambda: ts.quantile(STANDARD, 0.5, rtol=0), "rtol must be above 0"),
        (lambda: ts.quantile([1, 2], 0.5), "use ts.Empirical"),
        (lambda: ts.quantile(STANDARD, 0.5, backend="numpi"), "did you mean 'numpy'"),
        (lambda: ts.quantile(ts.Gamma(1, 1), 0.5, backend="jax"), "cannot apply"),
        (lambda: ts.quantile(ts.Compound(ts.Poisson(1e12), ts.Gamma(1, 1)), 0.5), "at most 1e"),
        (lambda: ts.quantile(ts.Compound(ts.Poisson(1), ts.Pareto(0.001, 1)), 0.99), "too large"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
