import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import tailsum as ts
from helpers import STANDARD, close
from tailsum import approx

MILD = ts.Compound(ts.Poisson(100), ts.Gamma(2, 1))
HEAVY = ts.Compound(ts.Poisson(100), ts.GPD(0.5, 1))
BY_MOMENTS = {
    approx.normal: 2,
    approx.lognormal: 2,
    approx.translated_gamma: 3,
    approx.translated_lognormal: 3,
    approx.normal_power: 3,
    approx.edgeworth: 3,
    lambda model: approx.edgeworth(model, order=2): 4,
}
# Burr's alpha and tau for the six indices of the multiplier study.
BURRS = [(5, 0.6), (2, 0.6), (1, 1), (1.5, 0.5), (0.3, 1.8), (0.17, 2.5)]


@pytest.mark.parametrize("fit", BY_MOMENTS)
def test_distributions_match_the_moments(fit):
    law, count = fit(MILD), BY_MOMENTS[fit]
    for method in ("mean", "var", "skewness", "kurtosis")[:count]:
        close(getattr(law, method)(), getattr(MILD, method)(), 1e-10)
    close(law.quantile(0.995), ts.quantile(MILD, 0.995).value, {2: 2e-2, 3: 1e-3, 4: 2e-4}[count])
    close(law.sf(law.isf([0.7, 1e-9])), [0.7, 1e-9], 1e-9)
    close(law.stop_loss(220), integrate.quad(law.sf, 220, 600)[0], 1e-8)


@pytest.mark.parametrize("fit", BY_MOMENTS)
def test_an_infinite_moment_is_refused(fit):
    count = BY_MOMENTS[fit]
    name = ("variance", "skewness", "kurtosis")[count - 2]
    with pytest.raises(ValueError, match=f"needs a finite {name}, got inf"):
        fit(ts.Compound(ts.Poisson(100), ts.Pareto(count, 1)))


def test_normal_power_by_hand():
    z, skewness = stats.norm.ppf(0.99), 2400 / 600**1.5
    close(
        approx.normal_power(MILD).quantile(0.99),
        200 + 600**0.5 * (z + skewness * (z * z - 1) / 6),
        1e-13,
    )


def test_edgeworth_says_where_it_falls():
    law, a = approx.edgeworth(MILD), MILD.skewness() / 6
    ((start, end),) = law.not_monotone()
    z = (end - 200) / 600**0.5
    assert start == -math.inf
    close(a * (z**3 - 3 * z), -1, 1e-10)
    with pytest.warns(ts.AccuracyWarning, match="not monotone"):
        assert law.cdf(end - 1) < 0


def test_published_errors():
    truth = ts.quantile(HEAVY, 0.999).value
    close(truth, 837.76, 0, 0.005)
    found = [
        approx.single_loss(HEAVY, 0.999, corrected=False),
        approx.single_loss(HEAVY, 0.999),
        *(approx.perturbative(HEAVY, 0.999, order=order) for order in (1, 2)),
    ]
    assert [f"{value / truth - 1:.1e}" for value in found] == [
        "-2.5e-01",
        "-8.7e-03",
        "-1.0e-02",
        "-1.5e-03",
    ]
    close(
        approx.perturbative(HEAVY, 0.999, order=0),
        HEAVY.severity.isf(-math.log(0.999) / 100),
        1e-12,
    )


@pytest.mark.parametrize(
    "count", [ts.Poisson(50), ts.NegativeBinomial(50, 2), ts.Binomial(60, 0.8)], ids=str
)
@pytest.mark.parametrize("index", [0.7, 1, 1.3, 3])
def test_each_term_improves_on_the_last(count, index):
    model = ts.Compound(count, ts.Pareto(1 / index, 1))
    truth = ts.quantile(model, 0.9999, rtol=1e-9).value
    plain, corrected = (abs(approx.single_loss(model, 0.9999, c) - truth) for c in (False, True))
    assert corrected < plain / 5
    errors = [abs(approx.perturbative(model, 0.9999, order=k) - truth) for k in range(3)]
    assert errors[2] < errors[1] < errors[0]
    assert index > 1 or errors[2] < errors[1] / 3


def test_degens_constant():
    def correction(index):
        model = ts.Compound(ts.Poisson(10), ts.Pareto(1 / index, 1))
        return approx.single_loss(model, 0.999) / approx.single_loss(model, 0.999, False) - 1

    constant = -0.5 * special.gamma(1 / 3) ** 2 / (2 * special.gamma(-1 / 3))
    close(correction(1.5), 0.001 * constant * 3, 1e-9)
    close(correction(2), 0, 0, 1e-15)
    close(correction(1), 10 * (1 + math.log(1e4)) / 1e4, 1e-9)


@pytest.mark.parametrize(("alpha", "tau"), BURRS)
def test_the_multiplier(alpha, tau):
    claim = ts.Burr(alpha, tau, 1)
    model, factor = ts.Compound(ts.Poisson(50), claim), (50 * 0.05 / 0.001) ** (1 / alpha / tau)
    plain = approx.multiplier(model, 0.999, anchor=0.95, corrected=False)
    close(plain, factor * claim.quantile(0.95), 1e-12)
    close(approx.multiplier(model, 0.999, anchor=1 - 2e-5), approx.single_loss(model, 0.999), 1e-9)


def test_the_multiplier_with_an_index_of_zero():
    z = stats.norm.ppf(0.99)
    slope = 2 * 0.01 / stats.norm.pdf(z)
    close(
        approx.multiplier(STANDARD, 0.999), math.exp(2 * z) * 1000**slope + STANDARD.mean(), 1e-12
    )
    with pytest.raises(ValueError, match="index of 0 or more"):
        approx.multiplier(ts.Compound(ts.Poisson(1), ts.Uniform(0, 1)), 0.99)


def test_the_multiplier_from_claims():
    claims = np.sort(ts.Pareto(1.5, 1).sample(2000, seed=1))
    hill = np.log(claims[-100:] / claims[-101]).mean()
    close(
        approx.multiplier_from_claims(claims, 20, 0.999),
        claims[-101] * 1000**hill + 20 * claims.mean(),
        1e-12,
    )
    given = approx.multiplier_from_claims(claims, ts.Poisson(20), 0.999, index=2, corrected=False)
    close(given, claims[-101] * 1e6, 1e-12)


@pytest.mark.slow_with("jax")
def test_every_backend(backend):
    p = [0.5, 0.999]
    model = ts.Compound(ts.Poisson(backend.asarray(100.0)), HEAVY.severity)
    for method in (approx.single_loss, approx.multiplier, approx.perturbative):
        close(backend.to_numpy(method(model, p)), method(HEAVY, p), 1e-8)
    model = ts.Compound(model.frequency, ts.Exponential(1))
    for fit in (approx.normal_power, approx.edgeworth, approx.translated_lognormal):
        close(
            fit(model).quantile(p),
            fit(ts.Compound(HEAVY.frequency, model.severity)).quantile(p),
            1e-10,
        )


def test_a_sum():
    small, large, _ = HEAVY.split(3)
    for method in (approx.single_loss, approx.multiplier, approx.perturbative):
        close(method(small + large, 0.999), method(HEAVY, 0.999), 1e-8)


def test_compare():
    comparison = approx.compare(HEAVY, [0.999], seed=1)
    methods = comparison.methods
    close(methods["perturbative 2"].relative_error, [-1.5e-3], 0.04)
    assert abs(methods["panjer"].relative_error) < 1e-5
    assert methods["normal"].value is None
    assert "normal: does not apply: normal needs a finite variance" in repr(comparison)
