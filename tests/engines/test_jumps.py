"""Totals with corners and jumps: those of layers, and of a few observed or fixed claims."""

import numpy as np
import pytest
from scipy import stats

import oracles
import tailsum as ts
from books import between
from helpers import agrees, close
from tailsum.engines.fft import amounts

SIZES = [range(8), pytest.param(range(8, 200), marks=pytest.mark.slow)]


def count_of(rng, rate):
    """A count, and the log of its generating function at 1 + c."""
    shape, trials = between(rng, 0.7, 30), int(rate * 3) + 4
    return [
        (ts.Poisson(rate), lambda c: rate * c),
        (ts.NegativeBinomial(rate, shape), lambda c: -shape * oracles.log1p(-rate / shape * c)),
        (ts.Binomial(trials, rate / trials), lambda c: trials * oracles.log1p(rate / trials * c)),
    ][rng.integers(3)]


def layer_of(rng, least=1e-3):
    rate, unit, a = between(rng, 3, 3000), between(rng, 1e-3, 1e9), rng.uniform(0.4, 2)
    law, twin = [
        (ts.Lognormal(np.log(unit), a), stats.lognorm(a, scale=unit)),
        (ts.Lomax(a + 0.4, unit), stats.lomax(a + 0.4, scale=unit)),
        (ts.Gamma(2 * a, unit), stats.gamma(2 * a, scale=unit)),
    ][rng.integers(3)]
    attachment, (count, log_pgf) = twin.isf(between(rng, least, 2) / rate), count_of(rng, rate)
    return ts.Compound(count, law), log_pgf, twin, attachment * between(rng, 0.05, 3), attachment


@pytest.mark.parametrize("seeds", SIZES, ids=["quick", "all"])
def test_two_ways_to_a_layers_price_agree(seeds, monkeypatch):
    """The aligned lattices and the general curves share only the transform."""
    for seed in seeds:
        rng = np.random.default_rng([1, seed])
        model, _, _, limit, attachment = layer_of(rng, 1e-6)
        rates = rng.choice([0, 0.5, 1], rng.integers(6)) if rng.random() < 0.8 else None
        deductible = limit * rng.choice([0, 1, rng.uniform(0, 2)])
        layer = ts.XL(limit, attachment, rates, aggregate_deductible=deductible)
        found = ts.price(model, layer)
        with monkeypatch.context() as patch:
            patch.setattr(amounts, "aligned", lambda *_: None)
            other = ts.price(model, layer)
        for name, error in found.errors.items():
            gap = abs(getattr(found, name) - getattr(other, name))
            assert gap <= error + other.errors[name], (seed, name)


def test_published_layers():
    model = ts.Compound(ts.Poisson(100), ts.Lognormal(12, 1.5))
    close(ts.price(model, ts.XL(3.3e6, 4.1e6, [1, 0.5])).premium, 1_744_795.24, 0, 0.005)
    side = ts.Reinsured(ts.Compound(ts.Poisson(10), ts.Lomax(3, 10)), ts.XL(10, 10, [0])).ceded
    agrees(ts.distortion_premium(side, ts.distortions.ProportionalHazard(2)), "10.925015")


@pytest.mark.parametrize("seeds", SIZES, ids=["quick", "all"])
def test_a_layers_grid_meets_its_tolerance(seeds):
    for seed in seeds:
        model, log_pgf, twin, limit, attachment = layer_of(np.random.default_rng([2, seed]), 0.02)
        grid = ts.fft(
            ts.Reinsured(model, ts.XL(limit, attachment, [1, 1] if seed % 2 else None)).ceded
        )
        eighths = np.arange(25)
        losses = oracles.layer_stop_losses(log_pgf, twin.sf, limit, attachment, eighths)
        close(
            grid.limited_mean(np.minimum(eighths * limit / 8, grid.points[-1])),
            losses[0] - losses,
            1e-6,
        )


def test_a_grid_is_right_beside_its_corners():
    """Two uniform claims at most, each limited: every piece is a polynomial."""
    grid = ts.fft(ts.Compound(ts.FixedCount(2), ts.Layer(ts.Uniform(0, 4), limit=3)))
    x = 3 + np.append(-np.geomspace(1e-5, 1, 30), np.geomspace(1e-5, 1, 30))
    below = np.where(x < 3, x**2 / 32, (9 - (6 - x) ** 2 / 2) / 16 + (x - 3) / 8)
    close(grid.quantile(below), x, 1e-6)


def exact_quantile(log_pgf, whole_amounts, chances, p, end):
    """On every whole number, by NumPy's own transform."""
    size = 2 ** int(np.ceil(np.log2(1.3 * end)))
    kept, damping = whole_amounts < size, np.exp(-18 * np.arange(size) / size)
    masses = np.bincount(whole_amounts[kept], chances[kept], size)
    total = np.fft.irfft(np.exp(log_pgf(np.fft.rfft(masses * damping) - 1)), size) / damping
    return np.searchsorted(np.cumsum(total), p + np.array([-3e-9, 3e-9]))


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 90), marks=pytest.mark.slow)], ids=["quick", "all"]
)
def test_few_observed_claims(seeds):
    for seed in seeds:
        rng = np.random.default_rng([3, seed])
        (count, log_pgf), size = count_of(rng, between(rng, 0.2, 5)), int(between(rng, 3, 3000))
        x, chances = rng.lognormal(0, rng.uniform(0.3, 2), size), rng.dirichlet(np.ones(size) * 3)
        p = rng.choice([0.9, 0.99, 0.995])
        rough = ts.quantile(ts.Compound(count, ts.Empirical(x, chances)), p, rtol=1e-2).value
        whole = np.ceil(x * between(rng, 2e5, 3e6) / rough).astype(int)
        found = ts.quantile(ts.Compound(count, ts.Empirical(whole, chances)), p)
        low, high = exact_quantile(log_pgf, whole, chances, p, found.value)
        assert found.value - found.error <= high, seed
        assert found.value + found.error >= low, seed


def test_a_quantile_on_an_atom_is_that_atom():
    """Two claims of 300 unrelated amounts have too many totals for the first list."""
    x = np.random.default_rng(4).lognormal(0, 1, 300)
    found = ts.quantile(ts.Compound(ts.FixedCount(2), ts.Empirical(x)), 0.95 + 1e-7)
    close(found.value, np.sort(np.add.outer(x, x), axis=None)[85_500], 1e-14)
    assert found.error < 1e-11 * found.value


def test_observed_claims_below_a_fitted_tail():
    body = np.random.default_rng(5).uniform(1, 10, 200)
    law = ts.Spliced(ts.Empirical(body), ts.GPD(0.3, 4, 10), 10, 0.1)
    found, tail = ts.quantile(ts.Compound(ts.FixedCount(2), law), 0.7), stats.genpareto(0.3, 10, 4)

    def below(x):  # two claims of the tail would be 20 or more
        pairs = np.mean(np.add.outer(body, body) <= x)
        return 0.81 * pairs + 0.18 * tail.cdf(x - body).mean()

    assert below(found.value - found.error) <= 0.7 <= below(found.value + found.error)


def test_quantiles_on_corners():
    crowded = ts.quantile(ts.Compound(ts.Poisson(2), ts.Beta(0.01, 0.05)), 0.9)
    gapped = ts.Mixture([ts.Uniform(0, 1), ts.Uniform(20, 30)], [0.9, 0.1])
    assert crowded.value == 1
    assert ts.quantile(ts.Compound(ts.FixedCount(2), gapped), 0.81).value == 2
    close(
        ts.quantile(ts.Compound(ts.FixedCount(2), gapped), 0.8101).value,
        20 + 0.2 / 1.8**0.5 / 2**0.5,
        1e-6,
    )


@pytest.mark.parametrize(("rate", "shape"), [(0.3627, 0.05), (0.55, 0.027), (3, 0.004)])
def test_claims_that_are_peaked_at_zero(rate, shape):
    found, n = (
        ts.quantile(ts.Compound(ts.Poisson(rate), ts.Gamma(shape, 1)), 0.995),
        np.arange(1, 60),
    )
    below, above = (
        stats.poisson.pmf(n, rate) @ stats.gamma.sf(found.value + side * found.error, n * shape)
        for side in (-1, 1)
    )
    assert above <= 0.005 <= below


@pytest.mark.parametrize("unit", [1, 0.01, 0.001, 1e6 / 3])
def test_a_remote_layer_on_observed_claims_in_any_unit(unit):
    claims = np.repeat([3, 4, 5, 6, 7, 8], [1, 3, 3, 7, 3, 3])
    layer = ts.XL(10 * unit, 5 * unit, [1], aggregate_deductible=20 * unit)
    found, masses = ts.price(ts.Compound(ts.Poisson(1), ts.Empirical(claims * unit)), layer), [1.0]
    for part, rate in ((1, 0.35), (2, 0.15), (3, 0.15)):
        own = np.zeros(60)
        own[::part] = stats.poisson.pmf(np.arange(own[::part].size), rate)
        masses = np.convolve(masses, own)
    close(found.expected_loss, unit * np.clip(np.arange(masses.size) - 20, 0, 20) @ masses, 1e-9)
    never = ts.Compound(ts.Binomial(2, 0.5), ts.Empirical(unit * np.array([2, 13, 25])))
    assert ts.price(never, layer).expected_loss < 1e-15 * unit
