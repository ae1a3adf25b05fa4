"""Families that a user writes, against built-in twins and closed forms."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailsum as ts
from tailsum.core.public import USERS_CLASSES

BEFORE = len(USERS_CLASSES)


class Lomax(ts.Severity):
    alpha: float = ts.parameter(low=0)
    scale: float = ts.parameter(low=0)

    def sf_at(self, x):
        return (1 + x / self.scale) ** -self.alpha


class Stretched(ts.Severity):
    shape: float = ts.parameter(low=0)
    scale: float = ts.parameter(low=0, default=1.0)

    def sf_at(self, x):
        return self.xp.exp(-((x / self.scale) ** self.shape))


class Bounded(ts.Severity):
    b: float = ts.parameter(low=0)
    top: float = ts.parameter(low=0)

    def sf_at(self, x):
        return self.xp.clip(1 - x / self.top, min=0.0) ** self.b


class Late(ts.Severity):
    alpha: float = ts.parameter(low=0)
    start: float = ts.parameter(low=0)

    def sf_at(self, x):
        return self.xp.clip(self.start / x, max=1.0) ** self.alpha


class Kinked(ts.Severity):
    at: float = ts.parameter(low=0)

    def sf_at(self, x):
        return self.xp.exp(-self.xp.where(x < self.at, x, self.at + (x - self.at) / 4))


class Erlang(ts.Severity):
    def sf_at(self, x):
        return (1 + x + x * x / 2) * self.xp.exp(-x)


class Arrivals(ts.Count):
    rate: float = ts.parameter(low=0)

    def log_pgf(self, change):
        return self.rate * change


class Spread(ts.Count):
    rate: float = ts.parameter(low=0)
    shape: float = ts.parameter(low=0)

    def log_pgf(self, change):
        return -self.shape * self.xp.log1p(-self.rate / self.shape * change)


class Trials(ts.Count):
    p: float = ts.parameter(low=0, high=1)

    def log_pgf(self, change):
        return 10 * self.xp.log1p(self.p * change)


class NeymanA(ts.Count):
    storms: float = ts.parameter(low=0)
    each: float = ts.parameter(low=0)

    def log_pgf(self, change):
        return self.storms * self.xp.expm1(self.each * change)


OURS = USERS_CLASSES[BEFORE:]
del USERS_CLASSES[BEFORE:]


@pytest.fixture(autouse=True)
def _defined_only_here():
    before = list(USERS_CLASSES)
    USERS_CLASSES.extend(OURS)
    yield
    USERS_CLASSES[:] = before


SEVERITIES = [
    (Lomax(4.5, 10), ts.Lomax(4.5, 10)),
    (Lomax(3, 1e6), ts.Lomax(3, 1e6)),
    (Lomax(1.02, 1), ts.Lomax(1.02, 1)),
    (Lomax(1, 2), ts.Lomax(1, 2)),
    (Lomax(0.3, 2), ts.Lomax(0.3, 2)),
    (Stretched(0.4, 3), ts.Weibull(0.4, 3)),
    (Stretched(1, 3), ts.Exponential(3)),
    (Stretched(30, 3), ts.Weibull(30, 3)),
    (Bounded(2.5, 7), ts.Beta(1, 2.5, 7)),
    (Bounded(0.5, 7), ts.Beta(1, 0.5, 7)),
    (Bounded(1, 7), ts.Uniform(0, 7)),
    (Late(2.5, 3), ts.Pareto(2.5, 3)),
    (Erlang(), ts.Gamma(3, 1)),
    (Kinked(2), ts.Spliced(ts.Exponential(1), ts.Exponential(4), 2, math.exp(-2))),
]
COUNTS = [
    *((Arrivals(rate), ts.Poisson(rate)) for rate in (1e-6, 3, 5000, 1e6)),
    (Spread(20, 0.7), ts.NegativeBinomial(20, 0.7)),
    (Spread(3000, 40), ts.NegativeBinomial(3000, 40)),
    (Trials(0.3), ts.Binomial(10, 0.3)),
    (Spread(20, 2).thinned(0.25), ts.NegativeBinomial(5, 2)),
]
LEVELS = np.array([1e-4, 0.1, 0.5, 0.9, 0.999])


@pytest.mark.parametrize(("own", "twin"), SEVERITIES, ids=repr)
def test_a_severity_matches_its_twin(own, twin):
    x = twin.quantile(LEVELS)
    for name in ("cdf", "sf", "limited_mean"):
        assert_allclose(getattr(own, name)(x), getattr(twin, name)(x), 1e-10, err_msg=name)
    # Next to a finite end, the last bit of x moves a stop-loss by more than its tenth digit.
    for at in x:
        assert_allclose(own.stop_loss(at), twin.stop_loss(at), 1e-10, np.spacing(at) * twin.sf(at))
    for name in ("mean", "var", "skewness", "kurtosis"):
        assert_allclose(getattr(own, name)(), getattr(twin, name)(), 1e-10, 1e-12, err_msg=name)
    assert_allclose(own.pdf(x), twin.pdf(x), 1e-7)
    assert_allclose(own.quantile(LEVELS), x, 1e-10)
    assert_allclose(own.isf(1e-40), twin.isf(1e-40), 1e-10)
    assert_allclose(own.quantile([0, 1]), twin.quantile([0, 1]), 1e-12)
    assert_allclose(own.limited_moment(x, 2), twin.limited_moment(x, 2), 1e-10)
    assert_allclose(own.moment(0.5), twin.moment(0.5), 1e-10)
    assert_allclose(own.extreme_value_index(), twin.extreme_value_index(), 1e-6)
    assert_allclose(own.limited_mean([-1, 1e3, 1e200]), twin.limited_mean([-1, 1e3, 1e200]), 1e-10)
    assert own.sf([-1, 0]).tolist() == [1, 1]
    assert own.bound().precision == 1e-10


@pytest.mark.parametrize(("own", "twin"), COUNTS, ids=repr)
def test_a_count_matches_its_twin(own, twin):
    k = np.append(twin.quantile(LEVELS), [twin.quantile(1e-25), twin.isf(1e-25)])
    for name in ("pmf", "cdf", "sf", "limited_mean"):
        assert_allclose(getattr(own, name)(k), getattr(twin, name)(k), 1e-10, err_msg=name)
    for name in ("mean", "var", "skewness", "kurtosis"):
        assert_allclose(getattr(own, name)(), getattr(twin, name)(), 1e-10, err_msg=name)
    assert_allclose(own.quantile(LEVELS), twin.quantile(LEVELS), 0)
    assert_allclose(own.pgf([0.5, 1.0001]), twin.pgf([0.5, 1.0001]), 1e-10)


def test_neyman_type_a():
    count, k, storms = NeymanA(4, 6), np.arange(200), np.arange(150)[:, None]
    masses = (stats.poisson.pmf(storms, 4) * stats.poisson.pmf(k, 6 * storms)).sum(axis=0)
    assert_allclose(count.pmf(k), masses, 1e-10)
    assert_allclose([count.mean(), count.var()], [24, 24 * 7], 1e-12)


def test_a_moment_that_rests_on_the_far_tail():
    exact = 2**0.25 * math.gamma(1.25) * math.gamma(0.05) / math.gamma(0.3)
    assert_allclose(Lomax(0.3, 2).moment(0.25), exact, 1e-10)


def test_a_moment_that_rests_on_claims_too_rare_to_see_is_warned_of():
    class Wide(ts.Severity):
        def sf_at(self, x):
            return stats.norm.sf(np.log(x) / 6)

    assert_allclose(Wide().moment(3), math.exp(18 * 9), 1e-9)
    with pytest.warns(ts.AccuracyWarning, match="too rare"):
        Wide().moment(4)


def test_a_pole_and_a_count_that_is_never_zero():
    class Clusters(ts.Count):
        def log_pgf(self, change):
            return 3 * ((1 + change) / (1 - 2 * change) - 1)

    class OneMore(ts.Count):
        def log_pgf(self, change):
            return self.xp.log1p(change) + 3 * change

    assert_allclose(Clusters().pgf([1.25, 1.6]), [math.exp(4.5), math.inf], 1e-12)
    assert_allclose(OneMore().pmf([0, 1, 9]), stats.poisson.pmf([-1, 0, 8], 3), 1e-10)


def test_kinks_and_the_start_of_the_density():
    assert_allclose(np.sort(Kinked(2).bound().kinks()), [0, 2, math.inf], 1e-9)
    assert_allclose(Kinked(2).pdf([1.999, 2.001]), np.exp([-1.999, -2.00025]) / [1, 4], 1e-8)
    assert_allclose(Lomax(3, 2).pdf([-1, 0, 1e-30]), [0, 1.5, 1.5], 1e-5)
    assert_allclose(Stretched(2).pdf(1e-12), 2e-12, 1e-4)


def test_a_batch():
    own, twin = Lomax([1.5, 3], 2), ts.Lomax([1.5, 3], 2)
    assert_allclose(own.var(), twin.var(), 1e-10)
    for name in ("quantile", "pdf", "limited_mean"):
        assert_allclose(getattr(own, name)(0.9), getattr(twin, name)(0.9), 1e-10)
    assert_allclose(NeymanA([1, 2], 3).var(), [12, 24], 1e-12)


FIGURES = {
    "quantile": lambda model: ts.quantile(model, 0.995).value,
    "tvar": lambda model: ts.tvar(model, 0.99).value,
    "fft": lambda model: ts.fft(model, step=1.0, size=2**13).sf(200.0),
    "panjer": lambda model: ts.panjer(model, step=1.0, size=512).sf(200.0),
    "price": lambda model: ts.price(model, ts.XL(20, 30)).expected_loss,
    "distortion": lambda model: ts.distortion_premium(model, ts.distortions.Wang(0.3)).value,
    "tail": lambda model: ts.simulate_tail(model, 10_000, seed=1).sf(500.0).value,
    "portfolio": lambda model: (
        ts.simulate(ts.Portfolio({"a": model, "b": model.severity}), 100, seed=1).values
    ),
}


@pytest.mark.parametrize("figure", FIGURES)
def test_engines(figure):
    own = ts.Compound(Spread(20, 3), Lomax(2.5, 10))
    twin = ts.Compound(ts.NegativeBinomial(20, 3), ts.Lomax(2.5, 10))
    assert_allclose(FIGURES[figure](own), FIGURES[figure](twin), 1e-6)


@pytest.mark.parametrize(("own", "twin"), [SEVERITIES[i] for i in (5, 8, 11, 13)], ids=repr)
def test_thousands_of_claims(own, twin):
    found = ts.quantile(ts.Compound(Arrivals(3000), own), 0.99)
    assert_allclose(found.value, ts.quantile(ts.Compound(ts.Poisson(3000), twin), 0.99).value, 1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda law: ts.Layer(law, 2, 30),
        lambda law: ts.Truncated(law, 5, 500),
        lambda law: ts.Mixture([law, ts.Gamma(2, 1)], [0.3, 0.7]),
        lambda law: ts.Spliced(ts.Gamma(2, 1), law, 4, 0.2),
        lambda law: ts.ZeroInflated(ts.Scaled(ts.Powered(law, 0.5), 2), 0.1),
    ],
)
def test_combinators(wrap):
    own, twin = wrap(Lomax(3.5, 10)), wrap(ts.Lomax(3.5, 10))
    assert_allclose([own.var(), own.tvar(0.9)], [twin.var(), twin.tvar(0.9)], 1e-9)


@pytest.mark.slow_with("jax", "fused")
def test_simulation(sampler):
    own = ts.simulate(ts.Compound(Arrivals(2000), Stretched(0.7, 3)), 50, seed=2, **sampler)
    twin = ts.simulate(ts.Compound(ts.Poisson(2000), ts.Weibull(0.7, 3)), 50, seed=2, **sampler)
    to_numpy = sampler["backend"].to_numpy
    assert_allclose(to_numpy(own.values), to_numpy(twin.values), 1e-8)


@pytest.mark.slow_with("jax", "cupy")
def test_backends(backend):
    put, get = backend.asarray, backend.to_numpy
    own, twin = Lomax(put(2.5), 10), ts.Lomax(2.5, 10)
    for name in ("pdf", "quantile", "stop_loss", "limited_mean"):
        assert_allclose(get(getattr(own, name)(put(0.7))), getattr(twin, name)(0.7), 1e-10)
    assert_allclose(get(Arrivals(put(3.0)).sf(put(9.0))), stats.poisson.sf(9, 3), 1e-10)
    assert_allclose(get(NeymanA(put(4.0), 6).var()), 168, 1e-12)
    found = ts.quantile(ts.Compound(Arrivals(5), Lomax(2.5, 10)), 0.99, backend=backend)
    assert_allclose(float(found), float(ts.quantile(ts.Compound(ts.Poisson(5), twin), 0.99)), 1e-6)


@pytest.mark.parametrize(("own", "twin"), [(Lomax, ts.Lomax), (Stretched, ts.Weibull)])
def test_a_fit_with_truncation_and_censoring(own, twin):
    claims = twin(1.8, 1000).sample(600, seed=4)
    claims, limit = claims[claims > 100], np.quantile(claims, 0.95)
    found, known = (ts.fit(f, np.minimum(claims, limit), 100, claims > limit) for f in (own, twin))
    assert found.params == pytest.approx(known.params, rel=1e-5)
    assert found.stderr == pytest.approx(known.stderr, rel=1e-3)


@pytest.mark.slow
def test_gradients():
    assert_allclose(jax.grad(lambda a: Lomax(a, 10.0).mean())(3.0), -2.5, 1e-9)
    assert_allclose(jax.grad(lambda s: Stretched(2.0, s).isf(math.exp(-4)))(3.0), 2, 1e-9)
    assert_allclose(jax.grad(lambda s: Stretched(1.0, s).logpdf(5.0))(2.0), 0.75, 1e-9)
    assert_allclose(jax.grad(lambda top: Bounded(0.5, top).mean())(7.0), 2 / 3, 1e-6)
    assert_allclose(jax.grad(lambda r: Arrivals(r).sf(4))(3.0), stats.poisson.pmf(4, 3), 1e-9)
    assert_allclose(jax.grad(lambda m: NeymanA(4.0, m).var())(6.0), 52, 1e-9)
    assert_allclose(jax.jit(jax.grad(lambda a: Lomax(a, 10.0).mean()))(3.0), -2.5, 1e-9)


@pytest.mark.slow
def test_the_fft_under_jit():
    def slopes(count, severity):
        def chance(p):
            model = ts.Compound(count(p[0], 2.0), severity(p[1], 10.0))
            return ts.fft(model, step=1.0, size=1024).sf(100.0)

        return jax.jit(jax.grad(chance))(np.array([3.0, 2.5]))

    assert_allclose(slopes(Spread, Lomax), slopes(ts.NegativeBinomial, ts.Lomax), 1e-9)


@pytest.mark.slow
def test_sensitivities():
    own = ts.sensitivities(ts.Compound(Arrivals(2000), Lomax(2.5, 10)), 0.99)
    twin = ts.Compound(ts.Poisson(2000), ts.Lomax(2.5, 10))
    known = ts.sensitivities(twin, 0.99)
    assert list(own) == list(known)
    assert_allclose(list(own.values()), list(known.values()), 1e-5)


def test_overrides_and_subclasses():
    class Exact(Stretched):
        def cdf_at(self, x):
            return -self.xp.expm1(-((x / self.scale) ** self.shape))

    class Squared(Lomax):
        def sf_at(self, x):
            return super().sf_at(x) ** 2

    assert_allclose(Exact(2).quantile(1e-30), 1e-15, 1e-10)
    assert Exact(0.5).cdf(-1) == 0
    assert_allclose(Squared(2, 6).mean(), 2, 1e-12)


def test_files(tmp_path):
    model = ts.Compound(
        NeymanA(2, 3).thinned(0.5), ts.Mixture([Lomax(3, 2), ts.Lomax(3, 2)], [0.5] * 2)
    )
    ts.save(model, tmp_path / "model.npz")
    ts.write_model(model, tmp_path / "model.toml")
    assert ts.load(tmp_path / "model.npz") == ts.read_model(tmp_path / "model.toml") == model
    again = type(Lomax)("Lomax", (Lomax,), {"__module__": __name__})
    first, second = ts.load(tmp_path / "model.npz").severity.components
    assert (type(first), type(second)) == (again, ts.Lomax)
    text = (tmp_path / "model.toml").read_text()
    (tmp_path / "model.toml").write_text(text.replace("user.lomax", "user.not_here"))
    with pytest.raises(ValueError, match=r"import or define its class \(NotHere\) first"):
        ts.read_model(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (ts.Severity, {}, "abstract method '?sf_at"),
        (ts.Severity, {"sf": lambda self, x: x}, r"write sf_at\(self, x\) instead"),
        (ts.Severity, {"__annotations__": {"a": float}}, "ts.parameter"),
        (ts.Severity, {"sf_at": lambda self, x: math.exp(-x)}, "functions of self.xp"),
        (ts.Severity, {"sf_at": lambda self, x: x / (1 + x)}, "not the cdf"),
        (ts.Severity, {"sf_at": lambda self, x: x**-2}, "self.xp.clip"),
        (ts.Severity, {"sf_at": lambda self, x: np.exp(-x) / 2}, "starts from 0.5"),
        (ts.Severity, {"sf_at": lambda self, x: 0.1 + 0.9 * np.exp(-x)}, "not to 0"),
        (ts.Severity, {"sf_at": lambda self, x: 1 - x / (1 + x)}, "1 − cdf"),
        (ts.Severity, {"sf_at": lambda self, x: np.exp(-x - (x > 2))}, "jumps at x = 2"),
        (ts.Severity, {"sf_at": lambda self, x: np.where(x > 2, np.exp(-x), 1)}, "jumps at x = 2"),
        (ts.Count, {}, "abstract method '?log_pgf"),
        (ts.Count, {"pgf": lambda self, z: z}, "write log_pgf"),
        (ts.Count, {"log_pgf": lambda self, c: np.exp(c)}, "must be 0 at change = 0"),
        (ts.Count, {"log_pgf": lambda self, c: -c}, "no generating function"),
        (ts.Count, {"log_pgf": lambda self, c: 3 * c - c * c / 2}, "negative"),
        (ts.Count, {"log_pgf": lambda self, c: -np.sqrt(-c)}, "heavier than geometric"),
    ],
)
def test_mistakes(base, members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        type(base)("Mistaken", (base,), {"__module__": __name__, **members})()
