import dataclasses
import itertools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import tailsum as ts
from catalog import COUNTS, EVERYTHING, SEVERITIES, WITH_ATOMS
from helpers import close, host

CASES = SEVERITIES | COUNTS
LEVELS = np.array([0.001, 0.21, 0.6, 0.93, 0.9999])
TAILS = np.array([0.3, 1e-5, 1e-15, 1e-30])
FAMILIES = sorted(
    {
        type(case.ours)
        for case in CASES.values()
        if all(f.metadata.get("vector") is False for f in dataclasses.fields(case.ours))
    },
    key=lambda family: family.__name__,
)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].scipy])
def test_agrees_with_scipy(name):
    ours, theirs, _ = CASES[name]
    x = theirs.ppf(LEVELS)
    rtol = max(1e-10, ours.precision)
    close(ours.quantile(LEVELS), x, rtol)
    close(ours.cdf(x), theirs.cdf(x), rtol)
    for method in ("pmf", "logpmf") if name in COUNTS else ("pdf", "logpdf"):
        close(getattr(ours, method)(x), getattr(theirs, method)(x), rtol)
    with np.errstate(all="ignore"):
        moments = np.nan_to_num(theirs.stats("mvsk"), nan=np.inf, posinf=np.inf)
    close(
        np.array([ours.mean(), ours.var(), ours.skewness(), ours.kurtosis()]), moments, 1e-9, 1e-12
    )


@pytest.mark.parametrize("name", SEVERITIES)
def test_far_tail_keeps_its_digits(name):
    ours, _, sf = SEVERITIES[name]
    tails = TAILS[:1] if name == "uniform" else TAILS  # its far tail is within rounding of its end
    x = ours.isf(tails)
    exact = [float(sf(mp.mpf(amount))) for amount in x]
    close(tails, exact, max(1e-11, ours.precision))
    close(ours.sf(x), exact, max(1e-11, ours.precision))


@pytest.mark.parametrize("name", COUNTS)
def test_far_tail_of_a_count(name):
    ours, _, sf = COUNTS[name]
    for s in TAILS:
        k = int(ours.isf(s))
        assert sf(k) <= s < (sf(k - 1) if k else 1)
        close(ours.sf(k), float(sf(k)), 1e-11)


@pytest.mark.parametrize("name", SEVERITIES)
def test_partial_means_are_integrals_of_sf(name):
    ours, _, sf = SEVERITIES[name]
    edges = np.append(0, ours.isf([1, 0.99, 0.75, 0.5, 0.25, *10.0 ** -np.arange(1, 30)]))
    parts = [
        integrate.quad(lambda x: float(sf(mp.mpf(x))), a, b, epsabs=0, epsrel=1e-11)[0] if i else b
        for i, (a, b) in enumerate(itertools.pairwise(edges))
    ]
    close(ours.limited_mean(edges[1:12]), np.cumsum(parts)[:11], 1e-9)
    if math.isinf(ours.mean()):
        assert ours.stop_loss(1) == ours.tvar(0.5) == math.inf
        return
    beyond = np.cumsum(parts[::-1])[::-1] + ours.stop_loss(edges[-1])
    close(ours.stop_loss(edges[:12]), beyond[:12], max(1e-9, ours.precision), 1e-15)
    close(ours.tvar(0.99), edges[7] + beyond[7] / 0.01, 1e-9)


@pytest.mark.parametrize("name", COUNTS)
def test_count_moments_are_sums(name):
    ours, k = COUNTS[name].ours, np.arange(900.0)
    masses = ours.pmf(k)
    mean = masses @ k
    close(
        np.array([masses.sum(), ours.mean(), ours.var()]),
        [1, mean, masses @ (k - mean) ** 2],
        1e-11,
    )
    if ours.var():
        close(ours.skewness() * ours.var() ** 1.5, masses @ (k - mean) ** 3, 1e-9, 1e-12)
        close((ours.kurtosis() + 3) * ours.var() ** 2, masses @ (k - mean) ** 4, 1e-9)
    close(ours.pgf([0, 0.5, 0.99]), masses @ np.array([0, 0.5, 0.99]) ** k[:, None], 1e-11, 1e-16)
    thinned = masses @ stats.binom.pmf(k[:9], k[:, None], 0.3)
    close(ours.thinned(0.3).pmf(k[:9]), thinned, 1e-10, 1e-16)
    close(ours.limited_mean(2.5), masses @ np.minimum(k, 2.5), 1e-11)
    close(ours.stop_loss(2.5), masses @ np.maximum(k - 2.5, 0), 1e-11)


@pytest.mark.parametrize("name", EVERYTHING)
@pytest.mark.slow_with("continuous", "cupy")
def test_backends_agree(name, backend):
    if backend.name == "jax" and name not in ("burr", "spliced", "weighted", "poisson"):
        pytest.skip("test_jax.py checks this under jit, which compiles far less")
    ours = EVERYTHING[name]
    x = np.append(ours.quantile(LEVELS[:4]), 0.0) * 1.01
    for method in ("cdf", "sf", "pmf", "limited_mean", "stop_loss", "quantile", "isf", "tvar"):
        at = LEVELS if method in ("quantile", "isf", "tvar") else x
        value = getattr(ours, method)(backend.asarray(at))
        close(backend.to_numpy(value), getattr(ours, method)(at), 1e-9, 1e-300)
    close(ours.sample(5, seed=3, backend=backend), ours.sample(5, seed=3), 1e-9)


@st.composite
def members(draw):
    """Any family, with parameters drawn from the domains that it declares."""
    family, arguments = draw(st.sampled_from(FAMILIES)), {}
    for field in dataclasses.fields(family):
        domain = field.metadata["domain"]
        low = 0.3 if domain.low == 0 and domain.high > 1 else max(domain.low + 0.05, -0.9)
        value = draw(st.floats(low, min(domain.high - 0.05, 6)))
        arguments[field.name] = math.ceil(value) if domain.whole else value
    try:
        return family(**arguments)
    except ValueError:  # parameters that are each valid, but not together
        reject()


@st.composite
def combined(draw):
    law = draw(members().filter(lambda law: hasattr(law, "pdf")))
    for _ in range(draw(st.integers(1, 3))):
        u, size = draw(st.floats(0.1, 0.8)), draw(st.floats(0.5, 2))
        at, other = law.quantile(u), ts.Lomax(3, size)
        try:
            law = draw(st.sampled_from(COMBINATORS))(law, u, size, at, other)
        except ValueError:
            reject()
    return law


COMBINATORS = [
    lambda law, u, size, at, other: ts.Scaled(law, size),
    lambda law, u, size, at, other: ts.Shifted(law, size - 1),
    lambda law, u, size, at, other: ts.Powered(law, size),
    lambda law, u, size, at, other: ts.Powered(law, -size),
    lambda law, u, size, at, other: ts.Exponentiated(ts.Layer(law, limit=size)),
    lambda law, u, size, at, other: ts.Truncated(law, lower=at),
    lambda law, u, size, at, other: ts.Truncated(law, upper=at),
    lambda law, u, size, at, other: ts.ZeroInflated(law, u),
    lambda law, u, size, at, other: ts.Layer(law, at, size),
    lambda law, u, size, at, other: ts.Layer(law, at, size, franchise=True, per="payment"),
    lambda law, u, size, at, other: ts.Mixture([law, other], [u, 1 - u]),
    lambda law, u, size, at, other: ts.Spliced(law, other, at, u),
]


@settings(max_examples=150)
@given(members() | combined(), st.floats(0.001, 0.999))
def test_methods_agree_with_each_other(ours, p):
    x = ours.quantile(p)
    near = 1e-9 * abs(x) + 1e-13
    assert ours.cdf(x + near) >= p * (1 - 1e-9)
    assert ours.cdf(x - near) <= p * (1 + 1e-9)
    close(ours.cdf(x) + ours.sf(x), 1, 1e-12)
    close(ours.limited_mean(x) + ours.stop_loss(x), ours.mean(), 1e-8, 1e-12)
    assert ours.tvar(p) + near >= max(x, ours.mean() * (1 - 1e-9 * np.sign(ours.mean())))
    # The limited mean is also an integral of the quantile, which bounds it from both sides.
    capped = np.minimum(ours.quantile(np.arange(1, 201) / 200), x)
    if ours.quantile(0) >= 0:
        assert capped.mean() - x / 200 - near <= ours.limited_mean(x) <= capped.mean() + near


@pytest.mark.parametrize("name", SEVERITIES | WITH_ATOMS)
@pytest.mark.slow_with("continuous")
def test_actuarial_quantities(name):
    ours = EVERYTHING[name]
    x, u = ours.quantile(0.6), (np.arange(2000) + 0.5) / 2000
    capped = np.minimum(ours.quantile(u), x)
    for order in (1, 2, 0.5):
        close(ours.limited_moment(x, order), np.mean(capped**order), 0, x**order / 2000)
    close(ours.moment(2), ours.var() + ours.mean() ** 2, 1e-9)
    index = ours.extreme_value_index()
    assert [math.isinf(ours.moment(k)) for k in (1, 2, 3, 4)] == [
        k * index >= 1 for k in (1, 2, 3, 4)
    ]
    if ours.sf(x) and index < 1:
        rest = ours.mean() * (1 - ours.loss_size_index(x)) / ours.sf(x)
        close(ours.mean_excess(x), rest - x, 1e-9)
    close(ours.mgf(-1 / x), np.mean(np.exp(-ours.quantile(u) / x)), 0, 1 / 2000)
    assert ours.cdf(-1) == ours.pmf(-1) == 0
    assert ours.limited_mean(-1) == -1


@pytest.mark.parametrize("name", [name for name in SEVERITIES if name != "uniform"])
def test_the_index_is_the_far_slope_of_the_quantile(name):
    ours = SEVERITIES[name].ours
    index, x = ours.extreme_value_index(), ours.isf(np.exp([-50, -51, -52]))
    close(np.log((x[2] - x[1]) / (x[1] - x[0])), index, 0, 0.03 if index else 0.2)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ts.Normal(1, 2), stats.norm(1, 2)),
        (ts.GEV(0, 2, 1), stats.gumbel_r(1, 2)),
        (ts.GEV(-0.3, 2, 1), stats.genextreme(0.3, 1, 2)),
        (ts.Uniform(-3, 2), stats.uniform(-3, 5)),
        (ts.Shifted(ts.Gamma(2, 1), -3), stats.gamma(2, -3)),
        (ts.Mixture([ts.Uniform(-3, -1), ts.Uniform(-1, 2)], [0.4, 0.6]), stats.uniform(-3, 5)),
        (ts.from_scipy(stats.Normal(mu=1, sigma=2)), stats.norm(1, 2)),
        (ts.from_scipy(stats.t(6)), stats.t(6)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_amounts_that_can_be_negative(ours, theirs):
    x = theirs.ppf(LEVELS)
    close(ours.quantile(LEVELS), x, 1e-9, 1e-12)
    close(ours.cdf(x), LEVELS, 1e-9)
    close(
        np.array([ours.mean(), ours.var(), ours.skewness(), ours.kurtosis()]),
        theirs.stats("mvsk"),
        1e-8,
        1e-9,
    )
    close(ours.tvar(0.1), theirs.expect(lb=theirs.ppf(0.1), conditional=True), 1e-7)


@pytest.mark.parametrize("name", EVERYTHING)
def test_ends_and_shapes(name):
    ours = EVERYTHING[name]
    assert ours.cdf([-np.inf, -1, np.inf]).tolist() == [0, 0, 1]
    assert ours.sf([[-1], [np.inf]]).tolist() == [[1], [0]]
    assert ours.limited_mean(np.inf) == ours.mean()
    assert ours.quantile([]).shape == (0,)
    assert ours.quantile(1) == ours.isf(0) >= ours.quantile(1 - 1e-12)
    assert ours.quantile(0) <= ours.quantile(1e-12)
    close(ours.tvar(0), ours.mean(), 1e-12)
    copy = pickle.loads(pickle.dumps(ours))
    assert copy == ours
    assert hash(copy) == hash(ours)


@pytest.mark.parametrize("name", SEVERITIES)
def test_samples_follow_the_law(name):
    ours = SEVERITIES[name].ours
    assert stats.kstest(ours.sample(2000, seed=11), ours.cdf).pvalue > 1e-4


@pytest.mark.parametrize("xi", [0, 1e-15, -1e-15, 1e-8])
def test_gpd_near_the_exponential(xi):
    close(ts.GPD(xi, 1).cdf(1), 1 - math.exp(-1), 1e-8)
    close(ts.GPD(xi, 1).var(), 1 + 4 * xi, 1e-14)


def test_empirical_by_hand():
    close(ts.Empirical(range(1, 11)).tvar(0.9), 10, 1e-14)
    close(ts.Empirical(range(5)).tvar(0.75), 3.8, 1e-14)
    assert ts.Empirical(range(1, 101)).quantile(0.07) == 7
    weighted = ts.Empirical([1, 2, 3], [0.7, 0.1, 0.2])
    assert weighted.quantile([0.7, 0.8, 0.8001]).tolist() == [1, 2, 3]
    with pytest.raises(TypeError, match="no density"):
        weighted.pdf(1)


def test_large_poisson_tail():
    exact = mp.nsum(
        lambda k: mp.exp(k * mp.log(1e6) - 1e6 - mp.loggamma(k + 1)), [1008001, 1014000]
    )
    close(ts.Poisson(1e6).sf(1008000), float(exact), 1e-9)


def test_compound_moments(backend):
    model = ts.Compound(ts.Poisson(backend.asarray(100.0)), ts.Lognormal(0, 2))
    raw = [math.exp(2 * k * k) for k in (1, 2, 3)]
    close(model.mean(), 100 * raw[0], 1e-13)
    close(model.var(), 100 * raw[1], 1e-13)
    close(model.skewness(), raw[2] / raw[1] ** 1.5 / 10, 1e-12)


def test_compound_moments_by_enumeration():
    model = ts.Compound(ts.Binomial(2, 0.25), ts.Empirical([1, 4]))
    one = np.array([0, 0, 0, 0, 0, 0, 1, 4])
    totals = (one[:, None] + one).ravel()
    close(np.array([model.mean(), model.var()]), [totals.mean(), totals.var()], 1e-13)
    close(model.skewness(), stats.skew(totals), 1e-13)


def test_infinite_moments_are_inf():
    def moments(alpha, rate=10):
        model = ts.Compound(ts.Poisson(rate), ts.Pareto(alpha, 1))
        return np.isinf([model.mean(), model.var(), model.skewness()]).tolist()

    assert moments(0.5) == moments(1) == [True, True, True]
    assert moments(2) == [False, True, True]
    assert moments(3) == [False, False, True]
    assert ts.Compound(ts.Poisson(0), ts.Pareto(0.5, 1)).mean() == 0


def test_parameters_may_be_batches():
    assert host(ts.Exponential([1, 2]).isf([[0.5], [0.25]])).shape == (2, 2)
    with pytest.raises(ValueError, match="one model at a time, but scale has shape"):
        ts.simulate(ts.Compound(ts.Poisson(1), ts.Exponential([1, 2])), 5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Lognormal(0, -2), "sigma must be positive and finite, got -2.0"),
        (lambda: ts.Lognormal(math.nan, 1), "mu must be a finite number, got nan"),
        (lambda: ts.Poisson("3"), "rate must be a number"),
        (lambda: ts.Binomial(2.5, 0.5), "trials must be a whole number"),
        (lambda: ts.Empirical([]), "values must be a flat list"),
        (lambda: ts.Empirical([1, -1]), "got -1.0 at index 1"),
        (lambda: ts.Empirical([1, 2], [1]), "weights must match the 2 values"),
        (lambda: ts.Mixture([ts.Exponential(1)] * 2, [0.5, 0.6]), "weights must add up to 1"),
        (lambda: ts.Spliced(ts.Pareto(1, 5), ts.Pareto(1, 5), 2, 0.1), "some of body below"),
        (lambda: ts.ZeroTruncated(ts.Poisson(0)), "chance of being above 0"),
        (lambda: ts.Compound(ts.Gamma(1, 1), ts.Poisson(1)), "frequency must be a count"),
        (lambda: ts.Gamma(1, 1).quantile(99.5), "p must be between 0 and 1, got 99.5"),
        (lambda: ts.Gamma(1, 1).cdf(math.nan), "x must be a number"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
