"""Years that are not kept."""

import numpy as np
import pytest

import tailsum as ts
from helpers import close, host
from long_runs import MODEL, PORTFOLIO, same_figures, small_blocks
from simulated_gpu import counting
from tailsum.results import streamed


def same_curves(years, kept):
    amounts = [[-1e9, 0], [2, 7.5], [1e30, 2]]
    for name in ("cdf", "sf", "pmf", "limited_mean", "stop_loss"):
        close(getattr(years, name)(amounts), host(getattr(kept, name)(amounts)), 1e-9)
    close(years.mgf([-1e-3, 0, 1e-3]), host(kept.mgf([-1e-3, 0, 1e-3])), 1e-12)


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        PORTFOLIO,
        ts.Compound(ts.Poisson(2), ts.Empirical([1, 2])),
        ts.Compound(ts.Poisson(1e-3), ts.Lomax(0.5, 1)),
        ts.Compound(ts.Poisson(2), ts.Normal(-1, 3)),
    ],
    ids=["lognormal", "portfolio", "ties", "rare and huge", "negative"],
)
def test_years_that_are_not_kept_answer_the_same(model):
    years, kept = (ts.simulate(model, 1_200_000, seed=1, keep=keep) for keep in (False, True))
    same_figures(years, kept)
    same_curves(years, kept)
    assert np.array_equal(years.values, kept.values)


@pytest.mark.slow_with("jax")
def test_on_every_backend(sampler):
    years, kept = (ts.simulate(MODEL, 20_000, seed=1, keep=k, **sampler) for k in (False, True))
    same_figures(years, kept)
    same_curves(years, kept)


def test_many_levels_take_several_passes(monkeypatch):
    monkeypatch.setattr(streamed, "_MOST_HELD", 2**15)
    years, kept = (ts.simulate(MODEL, 10**5, seed=1, keep=keep) for keep in (False, True))
    levels = np.random.default_rng(1).random(5000)
    assert np.array_equal(years.quantile(levels), kept.quantile(levels))


def test_every_side_and_the_allocation():
    book = ts.Reinsured(MODEL, ts.XL(20, 10, [1]))
    years, kept = (ts.simulate(book, 10**5, seed=1, keep=keep) for keep in (False, True))
    same_figures(years.net, kept.net)
    assert np.array_equal(years.largest, kept.largest)
    tables = [
        ts.capital(ts.simulate(PORTFOLIO, 10**5, seed=1, keep=k), 0.99) for k in (False, True)
    ]
    assert tables[0].allocation["a"].value == tables[1].allocation["a"].value


@pytest.mark.parametrize("devices", [None, pytest.param("all", marks=pytest.mark.slow)])
def test_a_pass_on_a_gpu_copies_no_years_back_and_seldom_waits(devices, simulated, monkeypatch):
    small_blocks(monkeypatch, 2**13)
    size, place = 32 * 2**13, {"backend": simulated, "devices": devices}
    years = ts.simulate(MODEL, size, seed=1, keep=False, **place)
    kept = ts.Empirical(host(ts.simulate(MODEL, size, seed=1, backend=simulated).values))
    questions = {"cdf": 9, "sf": 9, "pmf": 0, "limited_mean": 9, "mgf": -1, "tvar": 0.5}
    for name, at in questions.items():
        with counting() as counts:
            found = getattr(years, name)(at)
        close(found, getattr(kept, name)(at), 1e-10)
        assert counts.waits == (4 if devices else 2), name
        assert counts.downloaded_bytes < 8 * size / (20 if name == "tvar" else 2000), name
