import math

import numpy as np
import pytest

import tailsum as ts
from helpers import close
from tailsum import targets


def lognormal(rate, mu, sigma):
    return ts.Compound(ts.Poisson(rate), ts.Lognormal(mu, sigma))


@pytest.mark.parametrize(
    "factors",
    [
        (3, 1 / 3, 1 / 3),
        *(
            pytest.param(f, marks=pytest.mark.slow)
            for f in [(3, 3, 3), (1 / 3, 1 / 3, 1 / 3), (1 / 3, 3, 3)]
        ),
    ],
)
def test_four_quantiles_give_back_three_parameters(factors):
    truth, levels = np.array([100, 1, 2]), [0.5, 0.9, 0.99, 0.999]
    wanted = map(targets.Quantile, levels, ts.quantile(lognormal(*truth), levels).value)
    found = ts.calibrate(lognormal(*truth * factors), list(wanted), ["rate", "mu", "sigma"])
    close(np.array(list(found.params.values())), truth, 1e-3)
    assert found.converged
    assert np.abs(found.residuals).max() < 1e-5


@pytest.mark.slow
def test_means_layers_and_scenarios():
    # Poisson(10) × Lomax(3, 10), by hand.
    wanted = [
        targets.Mean(50),
        targets.LayerLoss(10, 10, 50 / 4 - 50 / 9),
        targets.Scenario(90, 100),
    ]
    found = ts.calibrate(ts.Compound(ts.Poisson(5), ts.Lomax(2, 20)), wanted)
    close(np.array([found.params[name] for name in ("rate", "alpha", "scale")]), [10, 3, 10], 1e-5)


@pytest.mark.slow
def test_claims_alone_give_the_maximum_likelihood():
    start = ts.Compound(ts.Poisson(1), ts.Exponential(50))
    found = ts.calibrate(start, [targets.Claims([150, 300, 500], 100, [0, 0, 1], years=2)])
    close(np.array(list(found.params.values())), [1.5 * math.exp(100 / 325), 325], 1e-3)


@pytest.mark.slow
def test_yearly_totals_and_tvar():
    # A geometric number of exponentials is zero, or exponential.
    totals = np.array([0, 0, 3.0, 10, 25, 80, 400])
    start = ts.Compound(ts.Geometric(1), ts.Exponential(5))
    found = ts.calibrate(start, [targets.YearlyTotals(totals)])
    close(np.array(list(found.params.values())), [2.5, 518 / 5 / 3.5], 1e-3)
    close(found.loglik, 2 * math.log(2 / 7) + 5 * math.log(5 / 7 * 5 / 518) - 5, 1e-6)
    found = ts.calibrate(start, [targets.TVaR(0.9, 14 * (1 + math.log(5)))], ["scale"])
    close(found.params["scale"], 7, 1e-5)


def test_targets_that_do_not_identify_are_reported():
    with pytest.warns(ts.FitWarning, match="do not identify frequency.rate, severity.scale"):
        found = ts.calibrate(
            ts.Compound(ts.Poisson(5), ts.Exponential(1)), [targets.Mean(50), targets.Mean(60)]
        )
    close(found.residuals, [1.2**0.5 - 1, 1.2**-0.5 - 1], 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ts.calibrate(lognormal(1, 0, 1), [targets.Mean(1)], ["sigam"]),
            "did you mean 'sigma'",
        ),
        (lambda: ts.calibrate(lognormal(1, 0, 1), [5]), "one or more of ts.targets"),
        (
            lambda: ts.calibrate(ts.Compound(ts.Poisson(1), ts.Lomax(0.5, 1)), [targets.Mean(1)]),
            "start nearer",
        ),
        (lambda: targets.Quantile(99, 1), "p must be above 0 and below 1"),
        (lambda: targets.Scenario(10, -1), "years must be positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e6])
def test_data_and_scenarios_identify_a_model_in_any_unit(unit):
    def calibrated(unit):
        losses = unit * ts.Truncated(ts.Lognormal(2, 1.8), lower=10).sample(150, seed=1)
        evidence = [ts.targets.Claims(losses, truncation=10 * unit, years=5)]
        evidence += [
            ts.targets.Scenario(x * unit, n) for x, n in ((2e3, 7), (6e3, 20), (25e3, 100))
        ]
        return ts.calibrate(
            ts.Compound(ts.Poisson(30), ts.Lognormal(3 + np.log(unit), 1)), evidence
        )

    found = calibrated(unit)
    assert (found.converged, found.unidentified) == (True, [])
    assert found.params["sigma"] == pytest.approx(calibrated(1).params["sigma"], rel=1e-3)
