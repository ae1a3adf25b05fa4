"""Large mixtures: stacks against a sum over the components, and stand-ins against the stacks."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import agrees, close
from tailsum.distributions.mixtures.interpolated import Interpolated, quick
from tailsum.engines.fft.lattices import bundle
from tailsum_backends import host

SHARED = ts.Lognormal(3, 1.5)
KINDS = {
    "lognormal": lambda r, x: ts.Lognormal(np.log(x), r.uniform(0.02, 2)),
    "gamma": lambda r, x: ts.Gamma(10 ** r.uniform(-1, 2), x),
    "burr": lambda r, x: ts.Burr(r.uniform(1.5, 4), r.uniform(1.5, 3), x),
    "pareto": lambda r, x: ts.Pareto(r.uniform(2.1, 5), x),
    "short-gpd": lambda r, x: ts.GPD(r.uniform(-0.9, 0.4), x),
    "uniform": lambda r, x: ts.Uniform(x, x * r.uniform(1.001, 2)),
    "beta": lambda r, x: ts.Scaled(ts.Beta(r.uniform(0.3, 4), 10 ** r.uniform(0, 1.5)), x),
    "shifted": lambda r, x: ts.Shifted(ts.Weibull(r.uniform(0.7, 3), x), x / 3),
    "limits": lambda r, x: ts.Layer(SHARED, r.choice([0, 5]), x),
    "layers": lambda r, x: ts.Layer(
        ts.Lomax(r.uniform(0.8, 3), 30), x / 7, x * r.choice([1e-5, 1])
    ),
    "payments": lambda r, x: ts.Layer(SHARED, x / 9, x, per="payment"),
    "franchises": lambda r, x: ts.Layer(SHARED, x / 9, x, franchise=True),
    "fixed": lambda r, x: ts.Fixed(x),
    "nested": lambda r, x: ts.Mixture([ts.Fixed(x), ts.Exponential(x)], [0.3, 0.7]),
}


def mixture(kind, size, seed=0):
    rng = np.random.default_rng(seed)
    makers = list(KINDS.values()) if kind == "all" else [KINDS[kind]]
    parts = [makers[i % len(makers)](rng, 10 ** rng.uniform(0, 3)) for i in range(size)]
    weights = rng.dirichlet(np.ones(size)) * (np.arange(size) != 3)
    return ts.Mixture(parts, weights / weights.sum())


def summed(law, method, *arguments):
    pairs = zip(law.weights, law.components, strict=True)
    return sum(w * getattr(part, method)(*arguments) for w, part in pairs if w)


@pytest.mark.parametrize("kind", [*KINDS, "all"])
def test_a_mixture_is_the_sum_of_its_components(kind):
    law = mixture(kind, 150 if kind == "all" else 70)
    ends = [float(part.quantile(1)) for part in law.components[:9]]
    x = np.append(np.geomspace(1e-3, 1e5, 300), [0, *(end for end in ends if end < np.inf)])
    for method in (
        "sf",
        "cdf",
        "pmf",
        "limited_mean",
        *(() if kind in ("fixed", "all") else ["pdf"]),
    ):
        close(getattr(law, method)(x), summed(law, method, x), 1e-10, 1e-300)
    close(law.stop_loss(x), summed(law, "stop_loss", x), 1e-9, 1e-13 * law.mean())
    close(np.exp(law.logsf(x)), summed(law, "sf", x), 1e-10, 1e-300)
    close(law.mean(), summed(law, "mean"), 1e-11)
    close(law.var() + law.mean() ** 2, summed(law, "moment", 2), 1e-9)
    for p in (np.array([0.01, 0.5, 0.999]), np.linspace(0.001, 0.999, 99)):
        q = law.quantile(p)
        assert np.all(summed(law, "cdf", q * (1 + 1e-10)) >= p)
        assert np.all(summed(law, "cdf", q * (1 - 1e-10) - 1e-300) <= p)


@pytest.mark.parametrize("kind", ["limits", "fixed", "beta"])
@pytest.mark.slow_with("jax-beta", "jax-fixed")
def test_stacks_work_on_every_backend(backend, kind):
    law, x = mixture(kind, 9), np.geomspace(0.1, 1e3, 5)
    close(law.sf(backend.asarray(x)), summed(law, "sf", x), 1e-10)
    model = ts.Compound(ts.Poisson(3), law)
    close(ts.quantile(model, 0.9, backend=backend).value, ts.quantile(model, 0.9).value, 2e-6)


@pytest.mark.parametrize("kind", [*(kind for kind in KINDS if kind != "fixed"), "all"])
@pytest.mark.parametrize(
    ("size", "tolerance"),
    [(12, 1e-9), (130, 1e-9), pytest.param(600, 1e-12, marks=pytest.mark.slow)],
)
def test_a_stand_in_is_within_its_precision(kind, size, tolerance):
    law = mixture(kind, size, 1).on(host)
    with np.errstate(all="ignore"):
        table, atoms = quick(law, tolerance), law.atoms()[0][:200]
        assert isinstance(table, Interpolated)
        x = np.concatenate([np.geomspace(1e-4, 1e7, 2001), atoms, atoms * (1 - 1e-12)])
        (sf, cdf), error = (law.sf_at(x), law.cdf_at(x)), table.precision
        seen = sf > 1e-20
        close(table.sf_at(x)[seen], sf[seen], 2 * error)
        close(table.cdf_at(x), cdf, 2 * error, 2e-13)
        x = x[::20]
        close(table.limited_mean_at(x), law.limited_mean_at(x), error + 1e-10)
        close(table.stop_loss_at(x), law.stop_loss_at(x), error + 1e-10, 1e-13 * law.cumulant(1))
        s = np.geomspace(1e-9, 0.99, 300)
        found = table.isf_at(s)
        assert np.all(law.sf_at(found * (1 + 2e-8)) <= s * (1 + 1e-13))
        assert np.all(law.sf_at(found * (1 - 2e-8) - 1e-300) >= s * (1 - 1e-13))


def test_a_profile_of_limits():
    limits = np.geomspace(3e5, 3e7, 200).round(-2)
    law = ts.Mixture([ts.Layer(ts.Lognormal(12, 1.5), limit=v) for v in limits], [0.005] * 200)
    agrees(ts.quantile(ts.Compound(ts.Poisson(100), law), 0.995), "66604623")


def test_a_table_of_beta_events():
    means = np.geomspace(1e4, 1e7, 100)
    rates = means**-0.5
    law = ts.Mixture([ts.Beta(1.4, 26.6, 20 * m) for m in means], rates / rates.sum())
    model = ts.Compound(ts.Poisson(2), law)
    agrees(ts.quantile(model, [0.9, 0.99, 0.996]), ["1427164", "9662161", "14416690"], 1e-6)
    agrees(ts.tvar(model, 0.99), "14993125")
    years = [ts.simulate(model, 300, seed=1, kernel=kind) for kind in ("fused", "portable")]
    close(years[0].values, years[1].values, 1e-7)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_a_sum_of_many_compounds(rtol):
    """Gammas of one scale, whose shapes are multiples of a half, add up to a series of gammas."""
    rng = np.random.default_rng(2)
    rates, halves = rng.uniform(0.01, 0.3, 120), rng.integers(1, 9, 120)
    counts = [ts.Poisson(r) if i % 4 else ts.NegativeBinomial(r, 0.7) for i, r in enumerate(rates)]
    model = sum(ts.Compound(n, ts.Gamma(h / 2, 3)) for n, h in zip(counts, halves, strict=True))
    change = rates * (np.exp(-2j * np.pi * np.arange(2048) / 2048)[:, None] ** halves - 1)
    logs = np.where(np.arange(120) % 4, change, -0.7 * np.log(1 - change / 0.7))
    masses = np.fft.ifft(np.exp(logs.sum(axis=1))).real[1:]
    found = ts.quantile(model, 0.995, rtol=rtol)
    below, above = (
        masses @ stats.gamma(np.arange(1, 2048) / 2, scale=3).sf(found.value + side * found.error)
        for side in (-1, 1)
    )
    assert above - 1e-14 <= 0.005 <= below + 1e-14
    assert found.error <= rtol * found.value


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 16))]
)
def test_bundled_parts_give_what_they_give_one_by_one(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rates, kinds = (
        10 ** (rng.uniform(-3, 3) + rng.uniform(0, 1, 32)),
        ["lognormal", "gamma", "burr"],
    )
    counts = [
        ts.NegativeBinomial(r, rng.uniform(0.5, 9))
        if i % 2
        else ts.Binomial(int(r) + 2, r / (int(r) + 2))
        for i, r in enumerate(rates)
    ]
    model = sum(ts.Compound(n, KINDS[kinds[seed % 3]](rng, rng.uniform(1, 30))) for n in counts)
    model, p = model + ts.Compound(ts.Poisson(rates[0]), ts.Pareto(3, 5)), [0.9, 0.9999]

    def figures():
        cover = ts.StopLoss(2 * model.mean(), 1.1 * model.mean())
        premium = ts.distortion_premium(ts.Reinsured(model, cover).ceded, ts.distortions.Wang(0.3))
        return ts.quantile(model, p), ts.tvar(model, p), premium

    monkeypatch.setattr(bundle, "_FEWEST", 4)
    together, grid = figures(), ts.fft(model)
    monkeypatch.setattr(bundle, "_FEWEST", 99)
    for one, other in zip(together, apart := figures(), strict=True):
        assert np.all(np.abs(one.value - other.value) <= one.error + other.error)
    close(grid.quantile(p), apart[0].value, 2e-6)
