import json
import math
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import ROOT, close, host, slow_except
from tailsum.cli import main

RARE = ts.Compound(ts.Poisson(0.5), ts.Lomax(1.2, 100))
BUSY = ts.Compound(ts.Poisson(10), ts.Lomax(3, 10))
TOWER = ts.Tower([ts.XL(10, 10, [1, 0.5]), ts.XL(30, 20, [], 5, share=0.6), ts.XL(None, 60)])
PROGRAM = ts.Program([ts.QuotaShare(0.2), TOWER, ts.StopLoss(30, 50)])


@pytest.mark.parametrize(
    ("model", "contract", "premium"),
    [
        (RARE, ts.XL(100, 0, [1, 1], aggregate_deductible=100), "4.31935"),
        (RARE, ts.XL(100, 0, []), "27.848"),
        (RARE, ts.XL(100, 0, [0]), "31.936"),
        (RARE, ts.XL(100, 0, [1]), "24.980"),
        (BUSY, ts.XL(10, 10, [0]), "6.6151"),
        (BUSY, ts.XL(20, 10, [0]), "9.2214"),
        (ts.Lomax(1.2, 2000), ts.XL(50_000, 50_000), "657"),
    ],
)
def test_reference_premiums(model, contract, premium):
    found = ts.price(model, contract)
    assert f"{found.premium:.{len(premium.partition('.')[2])}f}" == premium
    assert found.errors["premium"] <= 2e-6 * found.premium


def test_a_price_is_the_same_on_every_backend(backend):
    close(ts.price(BUSY, ts.XL(10, 10, [0]), backend=backend).premium, 6.6151, 1e-5)


@pytest.mark.parametrize(("threshold", "price"), [(3, 0.21), (4, 0.24), (10, 0.13), (20, 0.15)])
def test_mcneils_layer_prices(danish, threshold, price):
    tail = ts.evt.fit_tail(danish[danish > 1], threshold).distribution
    assert round(ts.price(tail, ts.XL(150, 50)).expected_loss, 2) == price


def test_one_year_by_hand():
    tower = ts.Tower([ts.XL(30, 20, [1]), ts.XL(50, 50, [1])])
    assert tower.apply([80, 100, 55])[:4] == (235, 145, 90, [60, 85])
    assert ts.XL(10, 10, [1, 0.5]).apply([20, 15]).reinstatement_premiums == [1.25]
    # One after another, the second layer sees 50, 70 and 25, and the stop-loss sees 125.
    covers = [ts.XL(30, 20), ts.XL(50, 50), ts.StopLoss(40, 100, share=0.5)]
    assert ts.Program(covers).apply([80, 100, 55]).layers == [90, 20, 12.5]
    assert tower.apply([]).net == 0


def test_a_stop_loss_against_its_closed_form():
    # A geometric number of exponentials is zero, or exponential with mean 10.
    found = ts.price(ts.Compound(ts.Geometric(4), ts.Exponential(2)), ts.StopLoss(20, 30, 0.5))
    attach, exhaust = 0.8 * math.exp(-3), 0.8 * math.exp(-5)
    mean = 0.5 * 10 * (attach - exhaust)
    variance = 0.25 * (200 * attach - 600 * exhaust) - mean**2
    names = "expected_loss", "rate_on_line", "attach_probability", "exhaust_probability"
    for name, exact in zip(names, (mean, mean / 10, attach, exhaust), strict=True):
        close(getattr(found, name), exact, 1e-6)
        assert abs(getattr(found, name) - exact) <= found.errors[name]
    close(found.loaded(expected_value=0.1), 1.1 * mean, 1e-6)
    close(found.loaded(variance=0.1), mean + 0.1 * variance, 1e-5)
    close(found.loaded(standard_deviation=0.1), mean + 0.1 * variance**0.5, 1e-5)


def test_whole_limits_are_atoms():
    found = ts.price(ts.Compound(ts.Poisson(1.5), ts.Fixed(30)), ts.XL(10, 10, [1]))
    none, one = stats.poisson.pmf([0, 1], 1.5)
    close(found.attach_probability, 1 - none, 1e-9)
    close(found.exhaust_probability, 1 - none - one, 1e-9)
    close(found.premium, 10 * (2 - 2 * none - one) / (2 - none), 1e-9)


def test_what_is_infinite_says_so():
    wild = ts.Compound(ts.Poisson(2), ts.Pareto(0.5, 1))
    assert ts.price(wild, ts.XL(None, 10)).premium == math.inf
    close(ts.price(wild, ts.XL(12, 4)).premium, 2 * 2 * (4 - 2), 1e-6)
    years = ts.simulate(ts.Reinsured(wild, ts.XL(12, 4, [1])), 2000, seed=1)
    assert years.ceded.mean() < years.net.mean() == math.inf
    kept = ts.simulate(ts.Reinsured(wild, ts.XL(None, 4)), 2000, seed=1)
    assert kept.net.mean() < kept.ceded.mean() == math.inf


def test_the_net_of_an_unlimited_layer_keeps_its_digits(sampler):
    wild = ts.Compound(ts.Poisson(20), ts.Pareto(0.2, 1))
    net = ts.simulate(ts.Reinsured(wild, ts.XL(None, 4)), 300, seed=1, **sampler).net
    capped = ts.Compound(wild.frequency, ts.Layer(wild.severity, limit=4))
    close(net.values, ts.simulate(capped, 300, seed=1).values, 1e-7)


def test_the_attachment_point():
    close(ts.attachment_point(BUSY, 100, basis="claims"), 90, 1e-12)
    x = ts.attachment_point(BUSY, 100)
    close(ts.price(BUSY, ts.XL(5, x)).attach_probability, 0.01, 1e-9)
    model = ts.Compound(ts.Geometric(4), ts.Exponential(2))
    close(ts.attachment_point(model, 100, basis="aggregate"), 10 * math.log(80), 1e-6)


def random_book(seed):
    rng = np.random.default_rng(seed)
    severity = [ts.Lomax(3, 10), ts.Lognormal(1, 1), ts.Empirical([1, 4, 9, 30])][seed % 3]
    count = [ts.Poisson(rng.uniform(0.3, 20)), ts.NegativeBinomial(5, 2)][seed % 2]
    edges, layers = np.cumsum(rng.uniform(2, 9, 4)), []
    for low, limit in zip(edges, np.diff(edges)[: rng.integers(1, 4)], strict=False):
        limited = rng.random() < 0.4
        terms = (rng.random(rng.integers(3)), rng.choice([0, 2.5])) if limited else ()
        layers.append(ts.XL(limit, low, *terms, share=rng.choice([1, 0.7])))
    model = ts.Compound(count, severity)
    covers = [ts.QuotaShare(0.3), ts.Tower(layers), ts.StopLoss(20, 0.7 * model.mean())]
    kept = [
        cover for cover, keep in zip(covers, rng.random(3) > [0.5, 0, 0.5], strict=True) if keep
    ]
    return ts.Reinsured(model, ts.Program(kept))


@pytest.mark.parametrize("seed", slow_except(range(40), *range(5)))
def test_the_fft_and_the_simulation_agree(seed):
    book = random_book(seed)
    if isinstance(book.gross.severity, ts.Empirical):
        # Atoms with no common unit may miss rtol and say so. Their errors must hold all the same.
        warnings.filterwarnings("ignore", "rtol=1e-05 was not met", ts.AccuracyWarning)
    years = ts.simulate(book, 200_000, seed=seed)
    prices = ts.price(book.gross, book.contract, rtol=1e-5, years=200_000, seed=seed + 99)
    # The errors are at 99%, and there are hundreds of figures: half as much again is 99.99%.
    for found, layer, rates in zip(
        prices.layers, years.layers, years.reinstatement_premiums, strict=True
    ):
        mean = ts.tvar(layer, 0.0)
        assert abs(mean.value - found.expected_loss) <= 1.5 * (
            mean.error + found.errors["expected_loss"]
        )
        income = found.premium * (1 + rates.mean())
        assert abs(income - found.expected_loss) <= found.premium * (
            4 * rates.std() / 200_000**0.5 + 1e-4
        )
        assert abs(found.attach_probability - layer.sf(0)) < 6 * 0.5 / 200_000**0.5
    for side in ("ceded", "net"):
        for measure in (ts.quantile, ts.tvar):
            exact = measure(getattr(book, side), [0.7, 0.99], rtol=1e-1)
            drawn = measure(getattr(years, side), [0.7, 0.99])
            if exact.method == "fft":
                exact = measure(getattr(book, side), [0.7, 0.99], rtol=1e-5)
                room = 1.5 * drawn.error + exact.error + 1e-7 * exact.value
                assert np.all(np.abs(exact.value - drawn.value) <= room)


def test_the_engine_that_ran_is_named():
    assert ts.quantile(ts.Reinsured(BUSY, ts.XL(10, 10)).net, 0.9).method == "fft"
    limited = ts.Reinsured(BUSY, ts.XL(10, 10, [1]))
    assert ts.quantile(limited.ceded, 0.9).method == "fft"
    assert ts.quantile(limited.net, 0.9).method == "fft"
    jumping = ts.Reinsured(BUSY, ts.XL(10, 10, [1], franchise=12))
    assert ts.quantile(jumping.net, 0.9).method == "simulation"
    assert [layer.method for layer in ts.price(BUSY, PROGRAM, years=999).layers][-2:] == [
        "fft",
        "fft",
    ]


@pytest.mark.slow_with("jax")
def test_every_sampler_gives_the_same_sides(sampler):
    book = ts.Reinsured(BUSY + RARE, PROGRAM)
    years = ts.simulate(book, 400, seed=3, **sampler)
    expected = ts.simulate(book, 400, seed=3, kernel="portable")
    gross = host(years.gross.values)
    close(ts.simulate(book.gross, 400, seed=3).values, gross, 1e-7)
    close(host(years.ceded.values) + host(years.net.values), gross, 1e-14)
    close(sum(host(layer.values) for layer in years.layers), host(years.ceded.values), 1e-15)
    close(years.largest, expected.largest, 1e-7)
    for layer, other in zip(years.layers, expected.layers, strict=True):
        assert np.all(np.abs(host(layer.values) - other.values) <= 1e-7 * gross)
    close(years.reinstatement_premiums[1], expected.reinstatement_premiums[1], 0, 1e-5)
    pieces = ts.simulate(book, 400, seed=3, chunk_size=150, **sampler)
    assert np.array_equal(host(pieces.net.values), host(years.net.values))


@pytest.mark.parametrize("rate", [0.3, 3000])
def test_the_largest_claim_has_its_law(rate):
    model = ts.Compound(ts.Poisson(rate), ts.Exponential(1))
    years = ts.simulate(ts.Reinsured(model, ts.QuotaShare(0.5)), 10_000, seed=1)
    x = max(math.log(rate), 0) + np.array([0, 1, 3])
    close(years.occurrence.sf(x), -np.expm1(-rate * np.exp(-x)), 0, 0.015)


@pytest.mark.parametrize("name", ["layer", "stop-loss", "program"])
@pytest.mark.slow
def test_prices_differentiate(name):
    def premium(v):
        model = ts.Compound(ts.Poisson(v[0]), ts.Lomax(3, v[1]))
        contract = {
            "layer": lambda: ts.XL(v[2], v[3], [v[4]], aggregate_deductible=v[5]),
            "stop-loss": lambda: ts.StopLoss(v[2], v[3], share=v[4]),
            "program": lambda: ts.Program(
                [ts.QuotaShare(v[4]), ts.XL(v[2], v[3]), ts.StopLoss(v[2], v[5])]
            ),
        }[name]()
        return ts.price(model, contract, rtol=1e-7).premium

    at = np.array([10, 10, 12, 9, 0.6, 3.3])
    differences = [(premium(at + h) - premium(at - h)) / 2e-3 for h in 1e-3 * np.eye(6)]
    close(jax.grad(premium)(at), differences, 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.XL(-5, 1), "limit must be positive.*got -5"),
        (lambda: ts.XL(5, -1), "attachment must be"),
        (lambda: ts.QuotaShare(30), "share must be between 0 and 1, got 30"),
        (lambda: ts.XL(None, 5, [1]), "need a limit"),
        (lambda: ts.XL(5, 5, [1], aggregate_limit=20), "contradicts.*2 limits"),
        (lambda: ts.Tower([ts.XL(10, 5), ts.XL(10, 12)]), "10 xs 5 and 10 xs 12 overlap"),
        (lambda: ts.Tower([ts.XL(10, 5), ts.StopLoss(10, 20)]), "use Program"),
        (lambda: ts.Program([ts.StopLoss(5, 5), ts.XL(5, 5)]), "cannot follow"),
        (lambda: ts.price(BUSY, 5), "contract must be"),
        (lambda: ts.attachment_point(BUSY, 0.5), "years must be above 1"),
    ],
)
def test_bad_terms(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_model_files_and_the_command(tmp_path, capsys):
    path = tmp_path / "book.toml"
    ts.write_model(ts.Reinsured(BUSY, PROGRAM), path)
    assert repr(ts.read_model(path)) == repr(ts.Reinsured(BUSY, PROGRAM))
    assert main(["price", str(ROOT / "examples/reinsured.toml"), "--json", "--years", "1e4"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["gross"]["method"], report["net"]["method"]) == ("fft", "fft")
    assert round(report["layers"][0]["expected_loss"]["value"], 4) == 6.6151
    assert main(["price", str(ROOT / "examples/lognormal.toml")]) == 1
    assert "no [reinsurance]" in capsys.readouterr().err


@pytest.mark.parametrize(("limit", "attachment"), [(2, 1), (4, 0.5), (1.5, 7.25)])
def test_a_thin_layer_over_evenly_spaced_claims(limit, attachment):
    claims = np.arange(1.0, 400)
    paid = np.clip(claims - attachment, 0, limit).mean()
    for layer in (ts.XL(limit, attachment), ts.StopLoss(limit, attachment)):
        close(ts.price(ts.Empirical(claims), layer).expected_loss, paid, 1e-12)
