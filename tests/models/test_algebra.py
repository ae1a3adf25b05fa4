"""Sums, multiples and treaties of risks, against closed forms."""

import functools
import json
import math
import re

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import tailsum as ts
from helpers import ROOT

C = ts.Compound
MODEL = C(ts.Poisson(2), ts.Exponential(1))
COUNTS = np.arange(1, 200)


def gamma_series(chances, shapes):
    return lambda x: chances @ stats.gamma.sf(x, shapes)


def root(sf, p):
    return optimize.brentq(lambda x: sf(x) - (1 - p), 1e-9, 1e3, xtol=1e-13)


def covers(found, truth):
    assert found.method == "fft"
    assert abs(found.value - truth) <= found.error <= 1e-6 * truth


SF = gamma_series(stats.poisson.pmf(COUNTS, 2), COUNTS)


@pytest.mark.parametrize("p", [0.5, 0.99, 1 - 1e-7])
def test_a_claim_with_its_expense(p):
    model = C(ts.Poisson(2), ts.Exponential(1) + ts.Exponential(1))
    covers(ts.quantile(model, p), root(gamma_series(stats.poisson.pmf(COUNTS, 2), 2 * COUNTS), p))
    assert (model.mean(), model.var()) == (4, 12)


def test_storms_have_neymans_count():
    storms = np.arange(60)
    chances = stats.poisson.pmf(COUNTS[:, None], 2 * storms) @ stats.poisson.pmf(storms, 3)
    covers(ts.quantile(C(ts.Poisson(3), MODEL), 0.999), root(gamma_series(chances, COUNTS), 0.999))


def test_a_heavy_claim_keeps_its_tail_past_its_grid():
    # The sum of two Lévy laws is a third.
    twice, whole = (C(ts.Poisson(2), claim) for claim in (ts.Levy(1) + ts.Levy(1), ts.Levy(4)))
    assert twice.mean() == ts.tvar(twice, 0.5).value == math.inf
    found, truth = ts.quantile(twice, 0.999), ts.quantile(whole, 0.999, rtol=1e-8)
    assert abs(found.value - truth.value) <= found.error + truth.error


def test_a_model_plus_a_distribution_and_its_multiple():
    counts = np.arange(200)
    truth = root(gamma_series(stats.poisson.pmf(counts, 2), counts + 2.5), 0.995)
    for risk in (MODEL + ts.Gamma(2.5, 1), stats.gamma(2.5) + MODEL):
        covers(ts.quantile(risk, 0.995), truth)
        covers(ts.quantile(np.float64(1.05) * risk, 0.995), 1.05 * truth)


def test_the_moments_and_grid_of_a_stop_loss():
    side = ts.Reinsured(MODEL, ts.StopLoss(3, 1)).ceded
    raw = [integrate.quad(lambda y, k=k: k * y ** (k - 1) * SF(1 + y), 0, 3)[0] for k in (1, 2, 3)]
    variance = raw[1] - raw[0] ** 2
    skewness = (raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3) / variance**1.5
    found = side.mean(), side.var(), side.skewness()
    assert found == pytest.approx((raw[0], variance, skewness), rel=1e-6)
    grid = ts.fft(side)
    assert grid.pmf([0, 3]) == pytest.approx([1 - SF(1), SF(4)], rel=1e-6)
    assert grid.quantile([0.1, 0.7, 0.99, 1]) == pytest.approx([0, root(SF, 0.7) - 1, 3, 3], 1e-6)


def test_terms_one_after_another_are_a_program():
    covers_ = [ts.XL(1, 1), ts.QuotaShare(0.2), ts.XL(None, 2), ts.StopLoss(1, 2)]
    risk = MODEL
    for cover in covers_:
        risk = ts.Reinsured(risk, cover).net
    program = ts.Reinsured(MODEL, ts.Program(covers_)).net
    assert ts.tvar(risk, 0.9).value == pytest.approx(ts.tvar(program, 0.9).value, rel=2e-6)
    years, same = (ts.simulate(each, 1000, seed=1).values for each in (risk, program))
    assert years == pytest.approx(same, rel=1e-7)


def test_the_mean_of_a_tangled_net_is_exact():
    # Each claim puts 30 in the layer, and the year's cover is 60.
    treaty = ts.Reinsured(C(ts.Poisson(1), ts.Fixed(100)), ts.XL(30, 20, [1]))
    ceded = 30 * (stats.poisson.sf(0, 1) + stats.poisson.sf(1, 1))
    assert treaty.net.mean() == pytest.approx(100 - ceded, rel=1e-6)


def stated(caught):
    return float(re.search(r"± (\S+?),? ", str(caught[0].message) + " ")[1])


def test_a_simulated_variance_says_so_with_its_error():
    tower = ts.Tower([ts.XL(30, 20, [1], franchise=25), ts.XL(50, 50, [1, 1])])
    n = np.arange(40)
    paid, chances = 30 * np.minimum(n, 2) + 50 * np.minimum(n, 3), stats.poisson.pmf(n, 1)
    with pytest.warns(ts.AccuracyWarning, match="simulated years") as caught:
        variance = ts.price(C(ts.Poisson(1), ts.Fixed(100)), tower, seed=1).variance
    truth = chances @ paid**2 - (chances @ paid) ** 2
    assert abs(variance - truth) <= stated(caught) < 0.01 * truth


def test_a_simulated_variance_allows_for_years_that_were_not_drawn():
    model = C(ts.Poisson(5), ts.Lomax(2.05, 1))
    found = ts.price(
        model, ts.Program([ts.XL(2, 1, [1], franchise=1.5), ts.StopLoss(None, 20)]), seed=1
    )
    with pytest.warns(ts.AccuracyWarning, match="the variance is") as caught:
        variance = found.layers[1].variance
    # The layer takes 4 at most, so the stop-loss pays no less than one on the gross from 24.
    least = ts.price(model, ts.StopLoss(None, 24), rtol=1e-3).variance
    assert variance < least < variance + stated(caught)


def test_a_cover_that_is_out_of_reach_is_never_exhausted():
    capped = ts.Reinsured(MODEL, ts.StopLoss(None, 3)).net
    found = ts.price(capped, ts.StopLoss(5, 1))
    assert found.exhaust_probability == 0
    assert found.expected_loss == pytest.approx(integrate.quad(SF, 1, 3)[0], rel=1e-6)


def test_stored_years_are_priced_as_they_are():
    years, layer = ts.simulate(MODEL, 20_000, seed=4), ts.XL(1, 1, [1], share=0.5)
    same = ts.simulate(ts.Reinsured(MODEL, layer), 20_000, seed=4)
    found, loss = ts.price(years, layer), same.ceded.values.mean()
    assert found.expected_loss == pytest.approx(loss, rel=1e-12)
    assert found.premium == pytest.approx(loss / (1 + same.reinstatement_premiums[0].mean()))
    assert ts.quantile(3 * years, 0.9).value == pytest.approx(3 * years.quantile(0.9))
    with pytest.raises(ValueError, match="cannot apply to years that are given"):
        ts.price(years, layer, seed=1)


def test_a_quota_share_takes_its_part_of_a_negative_year():
    treaty = ts.Reinsured(ts.Normal(0, 1), ts.Program([ts.QuotaShare(0.5), ts.StopLoss(None, 1)]))
    years = ts.simulate(treaty, 1000, seed=1)
    assert years.net.values == pytest.approx(np.minimum(years.gross.values / 2, 1))
    with pytest.raises(TypeError, match="no largest claim"):
        _ = years.largest


def test_methods_that_look_at_single_claims_take_a_net():
    # Claims above 10 keep their tail, less the layer's 5.
    net = ts.Reinsured(C(ts.Poisson(10), ts.Pareto(2, 1)), ts.XL(5, 5)).net
    assert ts.attachment_point(net, 40, basis="claims") == pytest.approx(15)
    assert ts.attachment_point(net + net, 20) == pytest.approx((-20 / math.log(0.95)) ** 0.5 - 5)
    found, truth = ts.simulate_tail(net, 10_000, seed=1).quantile(0.9999), ts.quantile(net, 0.9999)
    assert abs(found.value - truth.value) <= found.error


def reinsured(risk, _):
    return ts.Reinsured(risk, ts.QuotaShare(0.01)).net


def test_long_chains_of_treaties_and_factors():
    risk = functools.reduce(reinsured, range(45), MODEL)
    for _ in range(500):
        risk = 1.001 * risk
    factor = 0.99**45 * 1.001**500
    covers(ts.quantile(risk, 0.9), factor * root(SF, 0.9))
    years, plain = (ts.simulate(each, 1000, seed=1) for each in (risk, MODEL))
    assert ts.tvar(years, 0.9).value == pytest.approx(factor * plain.tvar(0.9))


TREATY = ts.Reinsured(MODEL, ts.Tower([ts.XL(1, 1), ts.XL(1, 2)]))
STOPPED = ts.Reinsured(MODEL, ts.StopLoss(1, 1)).net


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: TREATY.net + TREATY.ceded, ValueError, r"one treaty.*write its \.gross"),
        (lambda: sum(TREATY.layers), ValueError, r"layers\[0\] and \.layers\[1\].*Tower"),
        (lambda: 2 * TREATY.net + MODEL + TREATY.ceded, ValueError, "one treaty"),
        (lambda: MODEL + TREATY, TypeError, r"use its \.net"),
        (lambda: MODEL + 5, TypeError, r"ts\.Fixed\(5\)"),
        (lambda: 2 * TREATY, TypeError, r"use its \.net"),
        (lambda: MODEL - MODEL, TypeError, "Reinsured"),
        (lambda: MODEL * MODEL, TypeError, "only by a number"),
        (lambda: -1 * MODEL, ValueError, "factor must be positive"),
        (lambda: 0 * STOPPED, ValueError, "factor must be positive"),
        (lambda: MODEL / MODEL, TypeError, "only by a number"),
        (lambda: functools.reduce(reinsured, range(60), MODEL), ValueError, "in one Program"),
        (lambda: MODEL / 0, ValueError, "only by a positive number"),
        (lambda: ts.Reinsured(STOPPED, ts.XL(1, 1)), ValueError, "not a sum of its claims"),
        (lambda: ts.simulate(STOPPED + MODEL, 10).counts, TypeError, "no counts"),
    ],
)
def test_what_cannot_be_is_refused_with_advice(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.slow
def test_derivatives_pass_through_factors_and_sides():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)

    def net_mean(rate):
        model = C(ts.Poisson(rate), ts.Exponential(1))
        return ts.Reinsured(model, ts.XL(None, 1)).net.mean()

    def scaled(factor):
        return ts.quantile(factor * ts.Reinsured(MODEL, ts.StopLoss(1, 1)).net, 0.99).value

    assert float(jax.grad(net_mean)(2.0)) == pytest.approx(1 - math.exp(-1), rel=1e-8)
    assert float(jax.grad(scaled)(1.0)) == pytest.approx(root(SF, 0.99) - 1, rel=1e-6)


@pytest.mark.slow
def test_the_command_line_runs_a_combined_risk(run):
    fire = ts.Reinsured(C(ts.Poisson(10), ts.Lomax(3, 10)), ts.XL(100, 20)).net
    book = 1.05 * (fire + C(ts.Poisson(2), C(ts.Poisson(8), ts.Gamma(2, 1.5))))
    assert (
        ts.read_model(ROOT / "examples/combined.toml")
        == ts.Reinsured(book, ts.StopLoss(100, 200)).net
    )
    _, out, _ = run("run", "examples/combined.toml", "--years", "2e5", "--seed", "1", "--json")
    report = json.loads(out)
    for exact, drawn in zip(
        *(report[name]["figures"] for name in ("fft", "simulation")), strict=True
    ):
        assert abs(exact["tvar"]["value"] - drawn["tvar"]["value"]) <= drawn["tvar"]["error"]


@pytest.mark.parametrize("expense", [stats.expon(scale=2e4), stats.gamma(0.5, scale=4e4)])
def test_a_limited_loss_with_its_expense(expense):
    loss, limit = stats.lognorm(1.8, scale=math.exp(11)), 5e6
    own = ts.Gamma(expense.mean() ** 2 / expense.var(), expense.var() / expense.mean())
    claim = ts.Layer(ts.Lognormal(11, 1.8), limit=limit) + own
    model = C(ts.Poisson(3000), claim)
    # Just past the limit, where the two make a sharp corner.
    x = limit + 30
    inside = integrate.quad(
        lambda a: loss.pdf(a) * expense.sf(x - a), 3e6, limit, points=[4.9e6, limit - 1e3], epsabs=0
    )
    truth = inside[0] + loss.sf(limit) * expense.sf(30)
    assert model.severity.sf(x) == pytest.approx(truth, rel=1e-6)
    found = ts.distortion_premium(model, ts.distortions.Net())
    assert abs(found.value - model.mean()) <= found.error <= 1e-6 * found.value


def test_observed_claims_with_an_expense():
    amounts = np.array([0, 1, 1, 2.5, 40])
    claim = C(ts.FixedCount(1), ts.Empirical(amounts) + ts.Exponential(0.1))
    truth = root(lambda x: stats.expon.sf(x, amounts, 0.1).mean(), 0.7)
    covers(ts.quantile(claim, 0.7), truth)


def test_a_retention_that_is_indexed_ties_with_the_next_attachment():
    assert 1.1 * 7e6 > 7.7e6
    gross = C(ts.Poisson(2), ts.Exponential(5e6))
    net = ts.Reinsured(gross, ts.StopLoss(3e6, 7e6)).net
    found = ts.price(1.1 * net, ts.StopLoss(1e6, 7.7e6))
    assert found.attach_probability == pytest.approx(SF(2), rel=1e-5)
    limited = 1.1 * C(ts.Poisson(2), ts.Layer(gross.severity, limit=7e6))
    for risk in (limited, ts.simulate(limited, 1000, seed=1)):
        assert ts.price(risk, ts.XL(1e6, 7.7e6)).attach_probability == 0


def test_a_layer_on_inflated_years():
    years, layer = ts.simulate(MODEL, 2000, seed=4), ts.XL(2, 2)
    same = ts.simulate(ts.Reinsured(MODEL, ts.XL(1, 1)), 2000, seed=4).ceded
    assert ts.price(2 * years, layer).expected_loss == pytest.approx(2 * same.mean(), rel=1e-7)


def test_sides_of_one_treaty_as_independent_lines_get_a_warning():
    with pytest.warns(UserWarning, match="taken to be independent.*one treaty"):
        ts.Portfolio({"kept": TREATY.net, "ceded": TREATY.ceded})
