"""Terms that move with the result, against Bear and Nemlick (1990) and against plain simulation."""

import jax
import numpy as np
import pytest

import tailsum as ts
from helpers import close

BOOK = ts.Compound(ts.Poisson(3), ts.Exponential(10))


def classes(limit, attachment, losses, shapes):
    laws = [ts.Pareto(shape, attachment) for shape in shapes]
    rates = [
        loss / ts.Layer(law, attachment, limit).mean()
        for law, loss in zip(laws, losses, strict=True)
    ]
    return sum(map(ts.Compound, map(ts.Poisson, rates), laws))


def test_bear_and_nemlicks_treaties():
    first = classes(160, 40, [360, 90], [0.9, 0.95])
    found = ts.price(first, ts.XL(160, 40, swing=[360, 1200], swing_loading=1 / 0.75)).result
    close(found.premium.value / 120, 5.204248, 2e-7)
    second = ts.Reinsured(classes(700, 300, [200, 280, 420], [1.5, 1.3, 1.1]), ts.XL(700, 300))
    close(ts.expected(second.ceded, [0, 2800], [0, 2800]).value * 0.8 / 0.6 / 60, 19.88623, 1e-6)


def test_a_sliding_scale_and_a_corridor():
    sigma = np.sqrt(np.log1p(0.485**2))
    ratio = ts.Lognormal(np.log(0.5) - sigma**2 / 2, sigma)
    scale = [(0.35, 0.4), (0.55, 0.25), (0.65, 0.2)]
    close(ts.expected(ratio, *np.transpose(scale)).value, 0.310648506, 1e-8)
    found = ts.price(1e6 * ratio, ts.QuotaShare(0.5, 5e5, sliding_scale=scale)).result
    close(found.commission.value, 5e5 * 0.310648506, 1e-7)
    close(found.loss_probability.value, ratio.sf(0.8), 1e-6)
    close(found.deficit.value, 5e5 * ratio.stop_loss(0.8), 1e-6)
    ratio = ts.Empirical([0.373, 0.532, 0.661, 0.911], [0.03, 0.21, 0.55, 0.21])
    cover = ts.QuotaShare(1, 1, corridor=[0.6, 0.8], corridor_share=0.632296492)
    close(ts.price(ratio, cover).expected_loss, 0.63, 1e-9)


def test_unlimited_reinstatements():
    layer = ts.XL(50, 50, premium=3, unlimited_reinstatements=1.2)
    close(layer.apply([65, 85, 115]).reinstatement_premiums, [7.2], 1e-14)
    loss = 30 * (np.exp(-1) - np.exp(-3))
    found = ts.price(BOOK, ts.XL(20, 10, unlimited_reinstatements=0.5))
    close(found.premium, loss / (1 + 0.5 * loss / 20), 1e-9)


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(1)
    counts = rng.poisson(3, 300_000)
    return rng.exponential(10, (counts.size, 16)) * (np.arange(16) < counts[:, None])


def inside(claims):
    return np.clip(claims - 10, 0, 20).sum(axis=1)


def listed_then_unlimited(claims):
    used = np.clip(inside(claims) - 5, 0, 70)
    premium = 6 * (1 + np.clip(used - 20, 0, 30) / 20 * 1.5)
    cover = ts.XL(20, 10, [0], 5, 70, 0.8, 6, 1.5, commission=0.1)
    return cover, premium, 0.1 * premium, 0.8 * used


def profit_commission(claims):
    loss = np.clip(claims.sum(axis=1) - 30, 0, 40)
    cover = ts.StopLoss(40, 30, premium=12, commission=0.1, profit_commission=0.3, expenses=0.15)
    return cover, 12 + 0 * loss, 1.2 + 0.3 * np.maximum(12 - 1.2 - 1.8 - loss, 0), loss


def corridor_and_scale(claims):
    loss = claims.sum(axis=1) / 2
    loss = loss - 0.6 * np.clip(loss - 15, 0, 10)
    terms = {"sliding_scale": [(0.4, 0.3), (0.8, 0.1)], "corridor": [0.6, 1], "corridor_share": 0.6}
    return (
        ts.QuotaShare(0.5, 25, **terms),
        25 + 0 * loss,
        np.interp(loss, [10, 20], [7.5, 2.5]),
        loss,
    )


def swing(claims):
    # A loading below 1 loses money in the middle years, but not in the smallest.
    loss = inside(claims)
    return (
        ts.XL(20, 10, swing=[4, 30], swing_loading=0.9),
        np.clip(0.9 * loss, 4, 30),
        0 * loss,
        loss,
    )


def franchise(claims):
    loss = np.minimum(np.sum(np.clip(claims - 5, 0, 20) * (claims > 12), axis=1), 40)
    return (
        ts.XL(20, 5, [1], premium=9, franchise=12),
        9 + 9 * np.minimum(loss / 20, 1),
        0 * loss,
        loss,
    )


CASES = listed_then_unlimited, profit_commission, corridor_and_scale, swing, franchise


@pytest.mark.parametrize("case", CASES)
def test_the_reinsurers_result(case, claims, tmp_path):
    cover, premium, commission, loss = case(claims)
    profit = premium - commission - loss
    years = premium, commission, loss, profit, profit < 0, np.maximum(-profit, 0)
    names = "premium", "commission", "loss", "profit", "loss_probability", "deficit"
    year, place = np.nonzero(claims)
    table = ts.YearTable(year + 1, claims[year, place], len(claims))
    drawn = ts.simulate(BOOK, 200_000, seed=1)
    exact, tabled, sampled = (ts.price(risk, cover).result for risk in (BOOK, table, drawn))
    for name, own in zip(names, years, strict=True):
        found, rough = getattr(exact, name), getattr(sampled, name)
        assert abs(found.value - own.mean()) <= 4.5 * own.std() / own.size**0.5 + 1e-9, name
        assert abs(found.value - rough.value) <= 1.7 * rough.error + 1e-9, name
        close(getattr(tabled, name).value, own.mean(), 1e-9, 1e-12)
    close(cover.apply(claims[:500]).net, (claims.sum(axis=1) - loss)[:500], 1e-12, 1e-12)
    book = ts.Reinsured(BOOK, cover)
    close(book.net.mean() + exact.loss.value, 30, 1e-6)
    ts.write_model(book, tmp_path / "book.toml"), ts.save(book, tmp_path / "book.tsum")
    assert ts.read_model(tmp_path / "book.toml") == book == ts.load(tmp_path / "book.tsum")


@pytest.mark.parametrize("case", [corridor_and_scale, franchise, listed_then_unlimited])
def test_every_backend_draws_the_same_years(case, claims, backend):
    book = ts.Reinsured(BOOK, case(claims[:1])[0])
    ours, theirs = (ts.simulate(book, 300, seed=1, backend=own) for own in ("numpy", backend))
    close(theirs.net.values, ours.net.values, 1e-7, 1e-7)


def test_a_claim_of_just_the_franchise_is_not_covered():
    model = ts.Compound(ts.Poisson(2), ts.Empirical([10, 10.01, 50]))
    close(ts.price(model, ts.XL(30, franchise=10)).expected_loss, 2 * 40.01 / 3, 1e-9)


def test_a_broken_line_with_a_jump_and_its_derivative():
    # Beyond zero, this total is exponential with the mean 20.
    def mean(scale):
        model = ts.Compound(ts.Geometric(1), ts.Exponential(scale))
        return ts.expected(model, [5, 15, 15], [0, 10, -4])

    def truth(m):
        return (m * (np.exp(-5 / m) - np.exp(-15 / m)) - 14 * np.exp(-15 / m)) / 2

    found = mean(10.0)
    assert abs(found.value - truth(20)) <= found.error <= 1e-6 * abs(found.value)
    slope = jax.grad(lambda scale: mean(scale).value)(10.0)
    close(slope, (truth(20.001) - truth(19.999)) / 0.001, 1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.QuotaShare(0.5, commission=0.2), "give premium="),
        (lambda: ts.XL(5, 5, premium=2, expenses=0.1), "without profit_commission"),
        (lambda: ts.XL(5, 5, premium=2, swing=[1, 3]), "leave premium out"),
        (lambda: ts.XL(5, 5, [1], swing=[1, 3]), "paid reinstatements"),
        (lambda: ts.XL(5, 5, franchise=4), "above the attachment"),
        (lambda: ts.XL(None, 5, unlimited_reinstatements=1), "need a limit"),
        (lambda: ts.QuotaShare(0.5, 9, corridor=[0.8, 0.6]), "two rising numbers"),
        (lambda: ts.QuotaShare(0.5, 9, sliding_scale=[(35, 40), (65, 20)]), "must be pairs"),
        (lambda: ts.Program([ts.Surplus(1, 4), ts.XL(1, 1)]), "no part of a Program"),
        (lambda: ts.expected(BOOK, [2, 1], [0, 1]), "rising order"),
    ],
)
def test_bad_terms(make, message):
    with pytest.raises(ValueError, match=message):
        make()
