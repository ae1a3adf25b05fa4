import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import tailsum as ts
from helpers import STANDARD, close
from tailsum import evt, plot

# McNeil 1997: threshold, excesses, xi, its standard error, scale, three quantiles, and 150 xs 50.
MCNEIL = [
    (3, 532, 0.67, 0.07, 2.1892, [44.0, 129, 603], 0.21),
    (4, 362, 0.72, 0.09, 2.6316, [46.3, 147, 770], 0.24),
    (10, 109, 0.50, 0.14, 6.9755, [40.4, 95, 306], 0.13),
    (20, 36, 0.68, 0.28, 9.6351, [38.4, 103, 477], 0.15),
]
BURR = ts.Burr(1, 2, 1)  # gamma = 1/2 and rho = −1


@pytest.mark.parametrize(
    ("threshold", "size", "xi", "stderr", "scale", "quantiles", "price"), MCNEIL
)
def test_mcneils_table(danish, threshold, size, xi, stderr, scale, quantiles, price):
    fit = evt.fit_tail(danish[danish > 1], threshold)
    assert fit.size == size
    close(fit.params["xi"], xi, 0, 0.005)
    close((1 + fit.params["xi"]) / size**0.5, stderr, 0, 0.005)
    close(fit.params["scale"], scale, 0, 1e-4)
    close(fit.distribution.quantile([0.995, 0.999, 0.9999]), quantiles, 0.01)
    close(ts.Layer(fit.distribution, 50, 150).mean(), price, 0, 0.005)


def test_profile_intervals(danish):
    fit, excesses = evt.fit_tail(danish, 10), danish[danish > 10] - 10
    close(fit.loglik, -374.893, 0, 5e-4)
    edge = fit.loglik - stats.chi2(1).ppf(0.95) / 2
    for xi in fit.profile_interval("xi")[1:]:
        close(
            stats.genpareto.logpdf(excesses, *stats.genpareto.fit(excesses, f0=xi, floc=0)).sum(),
            edge,
            0,
            1e-4,
        )
    found, xi = fit.return_level(50, 197), np.linspace(0.1, 1.2, 2000)[:, None]
    assert found.value == pytest.approx(fit.distribution.isf(1 / 9850))
    for amount in found[1:]:
        scale = (amount - 10) / stats.genpareto.isf(2167 / 109 / 9850, xi)
        close(stats.genpareto.logpdf(excesses, xi, 0, scale).sum(axis=1).max(), edge, 0, 1e-4)


def test_a_sweep_and_a_suggestion(danish):
    sweep = evt.threshold_sweep(danish, [row[0] for row in MCNEIL])
    close(sweep.xi, [row[2] for row in MCNEIL], 0, 0.005)
    suggestion = evt.suggest_threshold(danish)
    assert suggestion.around.thresholds[0] < suggestion.threshold < suggestion.around.thresholds[-1]
    assert "only a suggestion" in repr(suggestion)


def test_no_exceedances():
    with pytest.raises(ValueError, match="there are 0 exceedances"):
        evt.fit_tail(range(1, 11), 20)


def test_secura(danish_file):
    claims = ts.read_claims(danish_file.with_name("secura.csv"))
    close(evt.hill(claims, 95).value, 0.2710874, 0, 5e-8)
    assert evt.hill(claims).value[94] == evt.hill(claims, 95).value
    close(evt.weissman_quantile(claims, 1 - 96 / 372 + 1e-12, 95).value, 2_580_026, 1e-9)
    # The net premium that Vandewalle and Beirlant report follows from these two.
    close(5e6 * evt.weissman_sf(claims, 5e6, 95).value / (1 / 0.2710874 - 1), 41_798.13, 1e-6)


def test_mean_excess_and_block_maxima():
    assert [a.tolist() for a in evt.mean_excess([1, 2, 2, 5])] == [[1, 2], [2, 3]]
    x = BURR.sample((200, 20), seed=1)
    fit = evt.fit_maxima(x.ravel(), np.repeat(np.arange(200), 20))
    theirs = stats.genextreme.fit(x.max(axis=1))
    close(np.array([-fit.params["xi"], fit.params["location"], fit.params["scale"]]), theirs, 1e-3)


@pytest.mark.slow
def test_second_order_removes_bias():
    samples, p = [BURR.sample(5000, seed=seed) for seed in range(12)], 1 - 1e-4
    close(np.median([evt.second_order(x, 2500) for x in samples], axis=0)[0], 0.5, 0.1)
    plain, corrected = (
        np.median([evt.weissman_quantile(x, p, 2500, corrected=c).value for x in samples])
        / BURR.quantile(p)
        for c in (False, True)
    )
    assert abs(np.log(corrected)) < abs(np.log(plain)) / 3
    amount = evt.weissman_quantile(samples[0], p, 2500, corrected=True).value
    close(evt.weissman_sf(samples[0], amount, 2500, corrected=True).value, 1e-4, 1e-9)
    # With b = gamma k/n, the mean squared error is least at k = (2n²)^(1/3).
    close(
        np.log(np.median([evt.choose_k(x) for x in samples])), np.log(2 * 5000**2) / 3, 0, np.log(2)
    )


def test_errors_cover_a_pareto():
    samples = [ts.Pareto(2, 1).sample(500, seed=seed) for seed in range(200)]
    for estimate, truth in (
        (lambda x: evt.hill(x, 200), 0.5),
        (lambda x: evt.weissman_quantile(x, 0.9999, 200), 100),
        (lambda x: evt.weissman_sf(x, 100, 200), 1e-4),
    ):
        assert sum(abs(e.value - truth) > e.error for e in map(estimate, samples)) <= 8


def test_plots_take_and_return_axes():
    x = BURR.sample(300, seed=1)
    fit, years = ts.fit(ts.Burr, x), ts.simulate(STANDARD, 5000, seed=1)
    arguments = {
        "qq": [fit],
        "pp": [fit],
        "survival": [x, [fit]],
        "distribution": [years],
        "exceedance": [STANDARD, 0.999],
        "premium": [x, x.max()],
        "return_periods": [STANDARD],
    }
    drawn = {}
    for name in plot.__all__:
        drawn[name] = Figure().subplots()
        assert getattr(plot, name)(*arguments.get(name, [x]), ax=drawn[name]) is drawn[name]
        assert drawn[name].get_xlabel()
    close(drawn["qq"].lines[1].get_ydata(), np.sort(x), 0)
    close(
        drawn["qq"].lines[1].get_xdata(),
        fit.distribution.quantile((np.arange(300) + 0.5) / 300),
        1e-9,
    )
    close(
        np.array([line.get_xdata()[0] for line in drawn["exceedance"].lines[1:]]),
        [5853.06, 9470.7],
        1e-3,
    )
