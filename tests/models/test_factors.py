"""Shared factors, against closed forms, published tables and SciPy's quadrature."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import tailsum as ts

C, D, F = ts.Compound, ts.Driven, ts.Factor
WAGES, CYCLE = F("wages", ts.Lognormal(0, 0.2)), F("cycle", ts.Gamma(10, 0.1))
MODEL = C(ts.Poisson(3), ts.Gamma(2, 1))


def sectors(copula):
    a, b = F.joined([F(name, ts.Gamma(16 / 9, 9 / 16)) for name in "ab"], copula)
    return D(C(ts.Poisson(40), ts.Fixed(1)), a), D(C(ts.Poisson(20), ts.Fixed(2)), b)


def test_two_sectors_of_a_credit_book():
    z, w = np.polynomial.hermite_e.hermegauss(60)

    def value(x):
        return stats.gamma(16 / 9, scale=9 / 16).isf(special.ndtr(-x))

    def pearson(rho):
        second = value(rho * z[:, None] + np.sqrt(1 - rho**2) * z)
        return ((w * value(z)) @ second @ w / (2 * np.pi) - 1) / 0.75**2

    first, second = sectors(ts.GaussianCopula(optimize.brentq(lambda r: pearson(r) - 0.5, 0, 0.9)))
    found = np.sqrt([first.var(), second.var(), (first + second).var()])
    np.testing.assert_allclose(found, [30.6594194, 31.3049517, 53.1036722], rtol=1e-7)
    grid, totals = ts.fft(first + second, rtol=1e-4), np.arange(900.0)
    assert np.sqrt(grid.pmf(totals) @ (totals - 80) ** 2) == pytest.approx(53.1036722, rel=1e-5)


COPULAS = [
    ts.StudentTCopula(0.4, df=4),
    ts.GumbelCopula(1.5),
    ts.ClaytonCopula(1).survival(),
    ts.FrankCopula(-3),
    ts.ComonotoneCopula(),
]


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
@pytest.mark.slow_with("Gumbel", "Survival", "Student")
def test_quadrature_follows_each_copula(copula):
    u = copula.sample(400_000, seed=2)
    a, b = stats.gamma(16 / 9, scale=9 / 16).ppf(u).T
    rng = np.random.default_rng(1)
    years, risk = rng.poisson(40 * a) + 2 * rng.poisson(20 * b), sum(sectors(copula))
    assert risk.var() ** 0.5 == pytest.approx(years.std(), rel=0.007)
    found = ts.quantile(risk, 0.95, rtol=1e-3)
    assert found.method == "fft"
    assert abs(found.value - np.quantile(years, 0.95)) <= 2
    assert ts.simulate(risk, 200_000, seed=1).var() ** 0.5 == pytest.approx(years.std(), rel=0.012)


BOOKS = {"A": (160, 40, [360, 90], [0.9, 0.95]), "B": (700, 300, [200, 280, 420], [1.5, 1.3, 1.1])}


def layer_total(book, c):
    limit, attachment, losses, shapes = BOOKS[book]
    claims = [ts.Layer(ts.Pareto(shape, attachment), attachment, limit) for shape in shapes]
    pairs = zip(losses, claims, strict=True)
    classes = sum(C(ts.NegativeBinomial(loss / x.mean(), 1 / c), x) for loss, x in pairs)
    return D(classes, severity=F("trend", ts.InverseGamma(2 + 1 / c, 1 + 1 / c)))


@pytest.mark.parametrize(
    ("c", "expected"),
    [(0.05, [1.681714, 19.71412, 5.174661]), (0.1, [1.772870, 19.52013, 5.138558])],
)
def test_bear_and_nemlicks_table_with_parameter_uncertainty(c, expected):
    a, b = layer_total("A", c), layer_total("B", c)
    found = [
        ts.price(a, ts.StopLoss(None, 360)).expected_loss / 90,
        0.8 * ts.price(b, ts.StopLoss(2800)).expected_loss / 36,
        ts.expected(a, [270, 900], [3, 10]).value,
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_gamma_on_the_rate_makes_a_negative_binomial():
    driven = D(MODEL, CYCLE) + D(C(ts.Poisson(7), ts.Gamma(2, 1)), CYCLE)
    plain = C(ts.NegativeBinomial(10, 10), ts.Gamma(2, 1))
    assert ts.tvar(driven, 0.99).value == pytest.approx(ts.tvar(plain, 0.99).value, rel=2e-6)
    for moment in ("mean", "var", "skewness", "kurtosis"):
        assert getattr(driven, moment)() == pytest.approx(getattr(plain, moment)(), rel=1e-10)


def test_lognormals_multiply():
    risk = D(D(ts.Lognormal(1, 0.5), severity=WAGES), severity=F("more", ts.Lognormal(0.1, 0.3)))
    levels, law = [0.01, 0.5, 0.999], stats.lognorm(np.sqrt(0.38), scale=np.exp(1.1))
    found = ts.quantile(risk, levels, rtol=1e-5)
    assert np.all(np.abs(found.value - law.ppf(levels)) <= found.error)
    assert risk.skewness() == pytest.approx(law.stats("s"), rel=1e-9)


def test_a_factor_on_one_rate_and_on_other_claims():
    """Given it, the total is a gamma of a Poisson shape, plus a multiple of it."""
    factor = F("f", ts.Gamma(10, 0.1))
    risk = D(C(ts.Poisson(4), ts.Exponential(1)), factor) + D(ts.Exponential(1), severity=factor)
    n = np.arange(1, 70)

    def sf(x):
        def given(u):
            def beyond(y):
                return (
                    stats.poisson.pmf(n, 4 * u) @ special.gammaincc(n, x - y) * np.exp(-y / u) / u
                )

            inside = integrate.fixed_quad(np.vectorize(beyond), 0, x, n=40)[0]
            return (inside + np.exp(-x / u)) * stats.gamma.pdf(u, 10, scale=0.1)

        return integrate.fixed_quad(np.vectorize(given), 0.02, 5, n=60)[0]

    found = ts.quantile(risk, 0.99)
    assert found.method == "fft"
    assert sf(found.value) == pytest.approx(0.01, rel=3e-6)


def test_inflation_comes_before_a_layer():
    treaty = ts.Reinsured(D(C(ts.Poisson(2), ts.Pareto(3, 1)), severity=WAGES), ts.XL(10, 10))
    # Far above its threshold, a Pareto's layer grows as the factor to the power alpha.
    growth = np.exp(9 * 0.2**2 / 2)
    assert treaty.ceded.mean() == pytest.approx(growth * (10**-2 - 20**-2), rel=1e-8)
    found = ts.price(treaty.gross, treaty.contract)
    assert found.expected_loss == pytest.approx(treaty.ceded.mean(), rel=1e-8)
    assert found.attach_probability == pytest.approx(0.002 * growth, rel=2e-3)
    drawn = ts.tvar(ts.simulate(treaty, 2_000_000, seed=1).ceded, 0)
    assert abs(drawn.value - treaty.ceded.mean()) <= drawn.error


def test_three_factors_are_simulated_and_keep_exact_moments():
    factors = [F(name, ts.Gamma(10, 0.1)) for name in "abc"]
    risk = sum(D(MODEL, *pair) for pair in zip(factors, factors[1:] + factors[:1], strict=True))
    assert ts.quantile(risk, 0.9, seed=1).method == "simulation"
    variance = 3 * (18 * 1.1 + 36 * (1.1**2 - 1)) + 6 * 36 * 0.1
    assert risk.var() == pytest.approx(variance, rel=1e-12)
    assert ts.simulate(risk, 300_000, seed=1).var() == pytest.approx(variance, rel=0.02)


def test_a_heavy_factor_makes_infinite_moments():
    risk = D(MODEL, severity=F("heavy", ts.Pareto(1.5, 1)))
    assert (risk.mean(), risk.var()) == (pytest.approx(18), np.inf)
    assert ts.distortion_premium(risk, ts.distortions.ProportionalHazard(2)).value == np.inf


def test_a_factor_has_the_same_years_in_any_risk():
    one = ts.simulate(D(ts.Fixed(1), severity=WAGES), 1000, seed=4).values
    lines = ts.Portfolio({"x": D(MODEL, CYCLE), "y": D(ts.Fixed(2), severity=WAGES)})
    np.testing.assert_allclose(ts.simulate(lines, 1000, seed=4).lines["y"], 2 * one, rtol=1e-12)


def test_inflation_multiplies_lines_under_a_copula():
    lines, copula = {"a": MODEL, "b": ts.Gamma(2, 3)}, ts.GumbelCopula(2)
    driven = ts.Portfolio({name: D(own, severity=WAGES) for name, own in lines.items()}, copula)
    plain, wages = ts.Portfolio(lines, copula), D(ts.Fixed(1), severity=WAGES)
    a, b, c = (ts.simulate(own, 1000, seed=4).values for own in (driven, plain, wages))
    np.testing.assert_allclose(a, b * c, rtol=1e-12)


TWIN = F("wages", ts.Lognormal(0, 0.1))
JOINED = F.joined([WAGES, CYCLE], ts.GaussianCopula(0.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: D(MODEL, severity=WAGES) + D(MODEL, severity=TWIN), "two different factors"),
        (lambda: ts.Portfolio({"a": D(MODEL, WAGES), "b": D(MODEL, TWIN)}), "two different"),
        (lambda: D(MODEL, JOINED[1], WAGES), "two different factors"),
        (lambda: D(MODEL), "got neither"),
        (lambda: D(MODEL, severity=ts.Gamma(2, 1)), "severity must be a factor"),
        (lambda: D(ts.Gamma(2, 1), CYCLE), "Poisson or a negative binomial"),
        (lambda: D(MODEL, F("x", ts.Pareto(3, 1))), "power tail"),
        (lambda: D(ts.Reinsured(MODEL, ts.XL(1, 1)).net, severity=WAGES), "before any contract"),
        (lambda: C(ts.Poisson(1), D(MODEL, CYCLE)), "once a year"),
        (lambda: F("x", ts.Normal(1, 0.5)), "never negative"),
        (lambda: F("", ts.Gamma(2, 1)), "name must be text"),
        (lambda: F.joined([WAGES, CYCLE], ts.GumbelCopula(2, dim=3)), "3 dimensions"),
        (
            lambda: ts.Portfolio({n: D(MODEL, CYCLE) for n in "ab"}, ts.GumbelCopula(2)),
            "cannot be under a copula too",
        ),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_stored_result_does_not_share_its_factor_in_silence():
    years = ts.simulate(D(MODEL, CYCLE), 100, seed=1)
    with pytest.warns(UserWarning, match="does not share the factor 'cycle'"):
        _ = years + D(MODEL, CYCLE)


def test_joined_factors_go_through_files(tmp_path):
    for risk in (D(MODEL, JOINED[1], JOINED[0]), 2 * D(MODEL, JOINED[1]) + MODEL):
        ts.write_model(risk, tmp_path / "a.toml")
        ts.save(risk, tmp_path / "a.tsum")
        assert ts.read_model(tmp_path / "a.toml") == ts.load(tmp_path / "a.tsum") == risk


def test_a_shared_factor_has_derivatives_of_its_moments():
    jax = pytest.importorskip("jax")

    def variance(scale):
        cycle = F("cycle", ts.Gamma(10, scale))
        return (D(MODEL, cycle) + D(MODEL, cycle)).var()

    assert jax.grad(variance)(0.1) == pytest.approx(36 * 10 + 144 * 20 * 0.1)
