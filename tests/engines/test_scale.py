"""Years that are not kept, checkpoints, and a real cluster on this machine."""

import json
import logging
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import tailsum as ts
from helpers import ROOT, close, host
from tailsum.engines.simulation import summaries
from tailsum.results import streamed

MODEL = ts.Compound(ts.Poisson(3), ts.Lognormal(0, 2))
PORTFOLIO = ts.Portfolio({"a": ts.Gamma(2, 1), "b": ts.Lomax(3, 5)}, ts.GumbelCopula(1.5))
LEVELS = np.array([0, 0.01, 0.3, 0.5, 0.99, 0.999])


def same_figures(years, kept):
    assert np.array_equal(host(years.quantile([*LEVELS, 1])), host(kept.quantile([*LEVELS, 1])))
    for name in ("mean", "var", "skewness", "kurtosis"):
        close(getattr(years, name)(), host(getattr(kept, name)()), 1e-9)
    for measure in (ts.quantile, ts.tvar):
        found, expected = measure(years, LEVELS[1:]), measure(kept, LEVELS[1:])
        close(found.value, host(expected.value), 1e-10)
        close(found.error, host(expected.error), 0.05, 1e-12)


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
    for name in ("cdf", "sf", "pmf", "limited_mean", "stop_loss"):
        close(getattr(years, name)([0, 2, 7.5]), getattr(kept, name)([0, 2, 7.5]), 1e-9)
    assert np.array_equal(years.values, kept.values)


@pytest.mark.slow_with("jax")
def test_on_every_backend(sampler):
    same_figures(*(ts.simulate(MODEL, 20_000, seed=1, keep=k, **sampler) for k in (False, True)))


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


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path, size = tmp_path / "run.checkpoint", 3 * 10**7
    code = (
        "import sys, tailsum as ts, tailsum.engines.simulation.summaries as s\n"
        "s._SECONDS_APART = 0\n"
        f"ts.simulate(ts.Compound(ts.Poisson(3), ts.Lognormal(0, 2)), {size}, seed=5, threads=1, "
        "checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", code, path]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.005)
        time.sleep(0.1)
        child.send_signal(signal.SIGKILL)
    assert 0 < summaries.Checkpoint(path, MODEL, size, None).state["done"] < size
    resumed = ts.simulate(MODEL, size, checkpoint=path)
    unbroken = ts.simulate(MODEL, size, seed=5, keep=False)
    assert (resumed.seed, resumed.var()) == (5, unbroken.var())
    assert resumed.tvar(0.999) == unbroken.tvar(0.999)
    for model, years, seed in ((PORTFOLIO, size, 5), (MODEL, 10, 5), (MODEL, size, 6)):
        with pytest.raises(ValueError, match="name another file"):
            ts.simulate(model, years, seed=seed, checkpoint=path)


def test_a_checkpoint_never_replaces_another_file(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a tailsum checkpoint"):
        ts.simulate(MODEL, 10, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_equals_one_machine_even_if_a_worker_is_killed(run):
    from distributed import Client

    settings = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with Client(host="127.0.0.1", dashboard_address=None, **settings) as client:
        years = ts.simulate(PORTFOLIO, 2_500_000, seed=1, client=client)
        kept = ts.simulate(PORTFOLIO, 2_500_000, seed=1)
        assert sum(client.nbytes(summary=False).values()) >= 8 * len(years)
        same_figures(years, kept)
        assert np.array_equal(years.values, kept.values)
        shares = [ts.capital(y, 0.99).allocation["a"].value for y in (years, kept)]
        assert shares[0] == shares[1]

        flags = ["run", str(ROOT / "examples/lognormal.toml"), "--years", "1e5", "--seed", "1"]
        there = run(*flags, "--json", "--scheduler", client.scheduler.address)[1]
        found, expected = (json.loads(t)["simulation"] for t in (there, run(*flags, "--json")[1]))
        assert found["figures"][2]["quantile"] == expected["figures"][2]["quantile"]

        victim, merged = next(iter(client.run(os.getpid).values())), streamed.Summary.merged

        def merged_with_a_death(*both):
            patch.undo()
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            return merged(*both)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(streamed.Summary, "merged", merged_with_a_death)
            years = ts.simulate(MODEL, 2 * 10**7, seed=2, client=client)
        alone = ts.simulate(MODEL, 2 * 10**7, seed=2, keep=False)
        assert (years.var(), years.tvar(0.999)) == (alone.var(), alone.tvar(0.999))
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    with pytest.raises(RuntimeError, match="closed"):
        years.quantile(0.5)


@pytest.mark.slow
def test_the_command_starts_its_own_workers():
    command = [sys.executable, "-m", "tailsum", "run", ROOT / "examples/portfolio.toml", "--seed=1"]
    alone, shared = (subprocess.check_output(command + more) for more in ([], ["--workers=2"]))
    assert alone == shared
