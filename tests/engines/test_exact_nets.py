"""The net of layers with aggregate terms, against published figures and a joint lattice."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts

C, XL = ts.Compound, ts.XL
MATA = C(ts.Poisson(10), ts.Lomax(3, 10))
LEVELS = np.array([0.2, 0.5, 0.9, 0.99, 0.995])


def test_the_net_of_matas_layer():
    net = ts.Reinsured(MATA, XL(10, 10, [0])).net
    found, tail = (measure(net, LEVELS[2:]) for measure in (ts.quantile, ts.tvar))
    assert found.method == tail.method == "fft"
    np.testing.assert_allclose(found.value, [71.8133, 135.055, 161.443], rtol=1e-5)
    np.testing.assert_allclose(tail.value, [99.4478, 184.734, 223.127], rtol=1e-5)
    assert np.all(found.error <= 1e-6 * found.value)
    assert ts.fft(net).quantile(0.99) == pytest.approx(135.055, rel=1e-5)
    assert net.mean() == pytest.approx(43.384941, rel=1e-7)
    assert ts.distortion_premium(net, ts.distortions.Net()).value == pytest.approx(43.384941, 1e-6)


@pytest.mark.parametrize(("alpha", "premium"), [(1.2, 10.91369), (1.6, 14.18219), (2, 16.86918)])
def test_the_sum_of_matas_layers(alpha, premium):
    ceded = ts.Reinsured(MATA, ts.Tower([XL(10, 10, [0]), XL(10, 20, [0])])).ceded
    found = ts.distortion_premium(ceded, ts.distortions.ProportionalHazard(alpha))
    assert found.value == pytest.approx(premium, abs=1e-5)
    assert found.method == "fft"


def joint(masses, low, width, pgf, shape):
    """The chances of each gross total and each total in the layer, for claims on whole numbers."""
    one, x = np.zeros(shape), np.arange(masses.size)
    one[x, np.clip(x - low, 0, width)] = masses
    chances = np.fft.irfft2(pgf(np.fft.rfft2(one)), shape)
    return *np.meshgrid(*map(np.arange, shape), indexing="ij"), chances


def figures(amounts, chances, levels):
    values, index = np.unique(amounts.round(9), return_inverse=True)
    chances = np.bincount(index.ravel(), chances.ravel())
    starts = values[np.searchsorted(np.cumsum(chances), levels)]
    return starts, starts + np.maximum(values - starts[:, None], 0) @ chances / (1 - levels)


COUNTS = {
    "poisson": (ts.Poisson(3), lambda z: np.exp(3 * (z - 1))),
    "negative binomial": (ts.NegativeBinomial(3, 8), lambda z: (1 - 3 / 8 * (z - 1)) ** -8),
    "binomial": (ts.Binomial(5, 0.8), lambda z: (0.2 + 0.8 * z) ** 5),
    "fixed": (ts.FixedCount(4), lambda z: z**4),
    "truncated": (ts.ZeroTruncated(ts.Poisson(2)), lambda z: np.expm1(2 * z) / np.expm1(2)),
    "mixed": (
        ts.MixedPoisson(1, ts.Uniform(1, 5)),
        lambda z: np.exp(3 * (z - 1)) * np.sinc(2j * (z - 1) / np.pi),
    ),
}


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("share", [1, 0.75])
def test_whole_claims_under_any_count(count, share):
    masses = np.bincount([1, 1, 2, 5, 5, 9, 12, 14, 20, 31]) / 10
    gross, inside, chances = joint(masses, 8, 10, COUNTS[count][1], (1024, 384))
    net = gross - share * np.clip(inside - 3, 0, 20)
    model = C(COUNTS[count][0], ts.Empirical([1, 1, 2, 5, 5, 9, 12, 14, 20, 31]))
    risk = ts.Reinsured(model, XL(10, 8, [1], aggregate_deductible=3, share=share)).net
    starts, tails = figures(net, chances, LEVELS)
    np.testing.assert_allclose(ts.quantile(risk, LEVELS).value, starts, rtol=1e-10)
    np.testing.assert_allclose(ts.tvar(risk, LEVELS).value, tails, rtol=1e-6)
    stop = ts.price(risk, ts.StopLoss(15, 30))
    assert stop.expected_loss == pytest.approx(np.sum(np.clip(net - 30, 0, 15) * chances), 1e-6)
    assert stop.attach_probability == pytest.approx(chances[net > 30].sum(), 1e-6)


@pytest.mark.parametrize("count", ["poisson", "negative binomial"])
def test_continuous_claims_within_the_stated_error(count):
    def stop_loss(cells):
        edges = (np.arange(24 * cells) + 0.5) / cells
        masses = np.diff(stats.gamma(2).cdf(edges), prepend=0)
        gross, inside, chances = joint(
            masses, 2 * cells, 2 * cells, COUNTS[count][1], (96 * cells, 24 * cells)
        )
        return np.sum(np.maximum((gross - np.minimum(inside, 2 * cells)) / cells - 9, 0) * chances)

    # Rounding's error falls as the step squared, and then as its fourth power.
    a, b, c = map(stop_loss, (4, 8, 16))
    truth = (64 * c - 20 * b + a) / 45
    net = ts.Reinsured(C(COUNTS[count][0], ts.Gamma(2, 1)), XL(2, 2, [])).net
    found = ts.price(net, ts.StopLoss(None, 9))
    assert abs(found.expected_loss - truth) <= found.errors["expected_loss"] + 3e-7 * truth


def test_atoms_stay_exact_where_the_limits_have_no_common_unit():
    model = C(ts.Poisson(0.5), ts.Pareto(0.8, 1e6))
    tower = ts.Tower([XL(np.pi * 1e6, 5e6, [1]), XL(np.e * 1e7, 1.2e7, [1])])
    found = ts.quantile(ts.Reinsured(model, tower).ceded, 0.995)
    assert found.value == pytest.approx(np.pi * 1e6 + np.e * 1e7, rel=1e-11)


def test_a_cover_that_is_never_used_up_leaves_the_plain_net():
    model = C(ts.NegativeBinomial(5, 20), ts.Lognormal(10, 1.5))
    plain, limited = (ts.Reinsured(model, XL(1e5, 2e5, rates)).net for rates in (None, [0] * 30))
    levels = [0.01, 0.5, 0.999, 0.999999]
    for measure in (ts.quantile, ts.tvar):
        a, b = measure(plain, levels, rtol=1e-8), measure(limited, levels)
        assert np.all(np.abs(a.value - b.value) <= a.error + b.error)
    g = ts.distortions.Wang(0.5)
    a, b = (ts.distortion_premium(own, g) for own in (plain, limited))
    assert abs(a.value - b.value) <= a.error + b.error


def test_infinite_moments_stay_infinite():
    net = ts.Reinsured(C(ts.Poisson(2), ts.Pareto(0.9, 1)), XL(5, 5, [1])).net
    assert ts.tvar(net, 0.99).value == net.mean() == np.inf
    heavy = ts.Reinsured(MATA, XL(10, 10, [0])).net
    assert ts.distortion_premium(heavy, ts.distortions.ProportionalHazard(3)).value == np.inf


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (MATA, ts.Tower([XL(10, 10, [0], share=0.5), XL(10, 15, [0], share=0.5)])),
        (MATA + C(ts.NegativeBinomial(3, 2), ts.Gamma(2, 9)), XL(10, 10, [0])),
    ],
)
def test_what_is_too_tangled_says_that_it_is_simulated(model, contract):
    assert ts.quantile(ts.Reinsured(model, contract).net, 0.9, seed=1).method == "simulation"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_random_programs_against_their_own_simulation(seed):
    rng = np.random.default_rng(seed)
    rate, unit = 10 ** rng.uniform(-1, 2.5), 10 ** rng.uniform(-3, 7)
    laws = (
        ts.Lognormal(np.log(unit), 1.3),
        ts.Pareto(1.4, unit),
        ts.Gamma(0.6, unit),
        ts.Uniform(0, unit),
    )
    law = laws[seed % 4]
    low, middle, high = law.isf(min(3 / rate, 0.6) * np.array([1, 0.3, 0.05]))
    law = ts.Layer(law, limit=0.8 * high) if seed % 3 == 0 else law
    count = ts.NegativeBinomial(rate, 7) if seed % 5 < 2 else ts.Poisson(rate)
    first = XL(middle - low, low, [1] * (seed % 3), aggregate_deductible=low * (seed % 2) / 3)
    treaty = ts.Reinsured(
        C(count, law), ts.Tower([first, XL(high - middle, middle, [1], share=0.8)])
    )
    years = ts.simulate(treaty, 400_000, seed=seed)
    for side in ("net", "ceded"):
        exact = ts.quantile(getattr(treaty, side), LEVELS, rtol=1e-4)
        drawn = ts.quantile(getattr(years, side), LEVELS)
        assert np.all(np.abs(exact.value - drawn.value) <= 1.7 * drawn.error + 2e-4 * exact.value)


@pytest.mark.parametrize("attachment", [11, 12.6, 13, 14])
def test_an_atom_just_past_a_window_stays_out_of_it(attachment):
    net = ts.Reinsured(MATA, XL(10, attachment, [0])).net
    assert ts.fft(net).pmf(10) == 0


def test_a_total_that_never_falls_below_a_floor_keeps_it():
    model = C(ts.ZeroTruncated(ts.Poisson(2)), ts.Pareto(3, 100))
    net = ts.Reinsured(model, XL(100, 200, [1])).net
    assert ts.distortion_premium(net, ts.distortions.Net()).value == pytest.approx(net.mean(), 1e-6)
    assert ts.price(net, ts.StopLoss(40, 50)).expected_loss == pytest.approx(40, 1e-6)


@pytest.mark.parametrize(
    ("count", "pgf"),
    [
        (ts.Binomial(12, 0.9), lambda z: (0.1 + 0.9 * z) ** 12),
        (ts.Poisson(0.02), lambda z: np.exp(0.02 * (z - 1))),
    ],
)
def test_the_variance_of_a_narrow_book_and_of_a_rare_one(count, pgf):
    claims = [3, 3, 3, 7, 11, 25]
    gross, inside, chances = joint(np.bincount(claims) / 6, 2, 8, pgf, (512, 128))
    net = gross - np.clip(inside - 20, 0, 24)
    risk = ts.Reinsured(
        C(count, ts.Empirical(claims)), XL(8, 2, [1, 1], aggregate_deductible=20)
    ).net
    assert risk.var() == pytest.approx(np.sum(net**2 * chances) - np.sum(net * chances) ** 2, 1e-6)
    levels = np.array([0.9999])
    assert ts.tvar(risk, levels).value == pytest.approx(figures(net, chances, levels)[1], 1e-6)


def test_decimal_amounts_are_as_exact_as_whole_ones():
    def net(unit):
        events = ts.EventTable([0.1, 0.02], [unit + 0.5 * unit, 5 * unit + 2 * unit])
        return ts.Reinsured(events, XL(4 * unit, unit, [1])).net

    found = ts.quantile(net(0.1) + net(0.1), 0.999999)
    assert found.value == pytest.approx(ts.quantile(net(10) + net(10), 0.999999).value / 100)
