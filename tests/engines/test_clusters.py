"""Real Dask clusters, all on this machine's loopback address."""

import contextlib
import ipaddress
import json
import logging
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, Future

import tailsum as ts
from helpers import ROOT
from long_runs import MODEL, PORTFOLIO, same_figures, small_blocks
from tailsum.engines.simulation import cluster
from tailsum.engines.simulation.cluster import workers
from tailsum.results import streamed

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
YEARS = 100 * 2**10
BLOCK_BYTES = 8 * 2**10


def client_of(count, processes=False, **options):
    return Client(
        n_workers=count,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture
def client(monkeypatch):
    """Its workers are threads of this process, so they start at once and see what is patched."""
    small_blocks(monkeypatch)
    monkeypatch.setattr(workers, "SECONDS_APART", 0.05)
    monkeypatch.setattr(cluster, "SECONDS_APART", 0.05)
    with client_of(2) as client:
        yield client


@contextlib.contextmanager
def in_the_first_pass(act, block=3):
    merged, calls = streamed.Summary.merged, iter(range(1, 10**9))

    def merged_and_more(*both):
        if next(calls) == block:
            act()
        return merged(*both)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streamed.Summary, "merged", merged_and_more)
        yield


@contextlib.contextmanager
def started(command, **options):
    """A process, which is ended with all its children."""
    with subprocess.Popen(command, start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it did not happen in two minutes")


def held_blocks(client):
    return {a: sum("draw" in str(key) for key in keys) for a, keys in client.has_what().items()}


def same_as_alone(years):
    alone = ts.simulate(years.model, len(years), seed=years.seed, keep=False)
    assert (years.var(), years.tvar(0.99)) == (alone.var(), alone.tvar(0.99))


@pytest.mark.slow
def test_a_cluster_equals_one_machine_even_if_a_worker_is_killed(run):
    with client_of(2, processes=True) as client:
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

        victim = next(iter(client.run(os.getpid).values()))
        with in_the_first_pass(lambda: os.kill(victim, getattr(signal, "SIGKILL", 15)), 1):
            years = ts.simulate(MODEL, 2 * 10**7, seed=2, client=client)
        same_as_alone(years)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    with pytest.raises(RuntimeError, match="closed"):
        years.quantile(0.5)


def test_workers_share_the_years_unless_told_to_keep_none(client):
    years = ts.simulate(MODEL, YEARS, seed=1, client=client, keep=False)
    same_as_alone(years)
    assert sum(held_blocks(client).values()) == 0
    years = ts.simulate(MODEL, YEARS, seed=1, client=client)
    assert sum(held_blocks(client).values()) >= 100
    assert min(held_blocks(client).values()) > 0


@pytest.mark.parametrize("backend", ["numpy", "cupy"], indirect=True)
@pytest.mark.parametrize(("blocks", "kept"), [(41, True), (39, False)])
def test_workers_budget_by_the_memory_of_their_backend(blocks, kept, backend, client, monkeypatch):
    """Both share one device, and may fill a quarter of it. Their hosts have gigabytes."""
    monkeypatch.setattr(type(backend), "free_bytes", lambda _: blocks * BLOCK_BYTES)
    years = ts.simulate(MODEL, 10 * 2**10, seed=1, client=client, backend=backend.name)
    assert years.backend == backend.name
    assert any(held_blocks(client).values()) == kept


@pytest.mark.parametrize("rate", [pytest.param(3, marks=pytest.mark.slow), 1e6])
def test_tasks_are_few_however_long_the_run(rate, monkeypatch):
    """These runs have 95 thousand and 390 million blocks. Stand-ins make them quick to draw."""
    monkeypatch.setattr(cluster.Task, "draw", lambda *_: np.arange(2.0**18)[None, :])
    monkeypatch.setattr(workers.Workers, "room", lambda _: 1e15)
    model, seen = ts.Compound(ts.Poisson(rate), ts.Gamma(2, 1)), []

    def count_and_stop():
        seen.append(len(client.futures))
        raise KeyboardInterrupt

    with client_of(2) as client:
        with in_the_first_pass(count_and_stop, 100), pytest.raises(KeyboardInterrupt):
            ts.simulate(model, 10**11, seed=1, client=client)
        assert 60 < seen[0] < 80


def test_with_no_workers_it_says_so_and_waits(client, caplog):
    client.cluster.scale(0)
    until(lambda: not client.nthreads())

    def add_one():
        until(lambda: "waiting for a worker" in caplog.text)
        client.cluster.scale(1)

    (thread := threading.Thread(target=add_one)).start()
    same_as_alone(ts.simulate(MODEL, 5000, seed=1, client=client))
    thread.join()
    assert caplog.text.count(f"join the cluster at {client.scheduler.address}") == 1


def test_a_run_outlives_all_its_workers(client):
    def replace_them():
        client.cluster.scale(0)
        until(lambda: not client.nthreads() and not client.cluster.workers)
        client.cluster.scale(1)

    with in_the_first_pass(replace_them):
        same_as_alone(ts.simulate(MODEL, YEARS, seed=1, client=client))


def test_a_worker_that_joins_is_given_work(client):
    def add_one():
        client.cluster.scale(3)
        client.wait_for_workers(3)

    with in_the_first_pass(add_one):
        years = ts.simulate(MODEL, 3 * YEARS, seed=1, client=client)
    assert [count > 0 for count in held_blocks(client).values()] == [True] * 3
    assert years.var() == ts.simulate(MODEL, 3 * YEARS, seed=1, keep=False).var()


def test_cancelled_work_is_done_again(client):
    def cancel():
        client.cancel([Future(key, client) for key in list(client.futures)], force=True)

    with in_the_first_pass(cancel):
        years = ts.simulate(MODEL, YEARS, seed=1, client=client)
    cancel()
    same_as_alone(years)


def test_a_client_that_is_closed_in_a_pass_gives_our_error(client):
    with in_the_first_pass(client.close), pytest.raises(ts.BackendError, match="is closed"):
        ts.simulate(MODEL, YEARS, seed=1, client=client)
    with pytest.raises(ts.BackendError, match="is closed"):
        ts.simulate(MODEL, 10, client=client)


def test_years_that_are_always_lost_give_our_error(client, monkeypatch):
    submit = workers.Workers.submit

    def doomed(self, address, function, *arguments):
        future = submit(self, address, function, *arguments)
        if function.__name__ == "_answer":
            future.cancel()
        return future

    monkeypatch.setattr(workers.Workers, "submit", doomed)
    with pytest.raises(ts.BackendError, match="lost the same years 6 times"):
        ts.simulate(MODEL, 10, client=client)


def test_a_fault_of_the_model_or_the_backend_is_named(client, monkeypatch):
    with pytest.raises(ValueError, match=r"^Pareto.* could overflow"):
        ts.simulate(ts.Compound(ts.Poisson(1), ts.Pareto(0.01, 1)), 10, client=client)
    with pytest.raises(TypeError, match=r"must be a dask\.distributed\.Client"):
        ts.simulate(MODEL, 10, client="127.0.0.1:8786")
    monkeypatch.setenv("TAILSUM_BACKEND", "nunpy")
    with pytest.raises(ts.BackendError, match=r"the worker at tcp://127.* did you mean 'numpy'"):
        ts.simulate(MODEL, 10, client=client)


@pytest.mark.slow
def test_years_are_drawn_again_after_a_restart():
    with client_of(1, processes=True) as client:
        with in_the_first_pass(client.restart, 1):
            years = ts.simulate(MODEL, 10**7, seed=1, client=client)
        client.restart()
        same_as_alone(years)


_WORKER = "{}\nfrom distributed.cli.dask_worker import main\nmain()"
_UNFIT = {
    "no tailsum": ("import sys; sys.modules['tailsum'] = None", "cannot import what it needs"),
    "version": (
        "import tailsum.engines.simulation.cluster.workers as w; w.__version__ = '0.0.1'",
        "has tailsum 0.0.1; install",
    ),
    "kernel": ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "numpy's portable kernel"),
}


@pytest.mark.slow_with("version", "kernel")
@pytest.mark.parametrize("fault", _UNFIT)
def test_an_unfit_worker_is_refused_at_the_start_and_left_out_later(fault, caplog):
    code, said = _UNFIT[fault]
    with client_of(1) as client:
        years = ts.simulate(MODEL, 3 * 10**6, seed=1, client=client, keep=False)
        flags = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-nanny"]
        command = [sys.executable, "-c", _WORKER.format(code), client.scheduler.address, *flags]
        with started([*command, "--nthreads=1"], stderr=subprocess.DEVNULL):
            client.wait_for_workers(2)
            expected = ts.simulate(MODEL, len(years), seed=1).cdf(9)
            until(lambda: years.cdf(9) != expected or "goes on without it" in caplog.text)
            assert years.cdf(9) == expected
            assert said in caplog.text
            with pytest.raises(ts.BackendError, match=f"the worker at .*{said}"):
                ts.simulate(MODEL, 10, client=client)


def listening(process):
    """The addresses at which this process and its children listen."""
    found = set()
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for each in (parent, *parent.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                # It has had the first name since psutil 6.
                sockets = (getattr(each, "net_connections", None) or each.connections)("inet")
                found |= {own.laddr for own in sockets if own.status == psutil.CONN_LISTEN}
    return found


def check_sockets(process, at_least):
    seen = set()
    until(lambda: seen.update(listening(process)) or process.poll() is not None)
    assert process.returncode == 0
    assert len(seen) >= at_least
    assert [own for own in seen if not ipaddress.ip_address(own.ip).is_loopback] == []


def test_the_command_starts_its_own_workers_on_loopback(run):
    flags = ["run", str(ROOT / "examples/portfolio.toml"), "--seed=1", "--years=1e5"]
    command = [sys.executable, "-m", "tailsum", *flags, "--workers=1"]
    with started(command, stdout=subprocess.PIPE) as process:
        # A port and a web server for the scheduler, the same for the worker, and its nanny's port.
        check_sockets(process, 5)
        assert process.stdout.read() == run(*flags)[1]


@pytest.mark.slow
def test_the_recipe_of_the_manual_waits_for_workers_and_stays_on_loopback(tmp_path):
    (recipe,) = re.findall(
        r"^```sh\n(.*?)^```", (ROOT / "docs/reference/clusters.md").read_text(), re.M | re.S
    )
    with socket.socket() as first, socket.socket() as second:
        for port, free in (("8786", first), ("8787", second)):
            free.bind(("127.0.0.1", 0))
            recipe = recipe.replace(port, str(free.getsockname()[1]))
    # There is no GPU, and the workers hold back until the command has said that it waits.
    for old, new in (
        ("0 1 2 3", "0 1"),
        ("--years 1e10 --backend cupy", "--years 1e5 --backend numpy"),
        ("portfolio.toml", f"{ROOT}/examples/portfolio.toml"),
    ):
        assert old in recipe
        recipe = recipe.replace(old, new)
    hold = 'dask() { [ $1 = scheduler ] || until [ -e go ]; do sleep .1; done; env dask "$@"; }'
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (log := tmp_path / "log").open("w") as file:
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "stderr": file}
        with started(["sh", "-c", f"{hold}\n{recipe}"], stdout=file, **options) as process:
            until(lambda: "tailsum: waiting for a worker" in log.read_text())
            (tmp_path / "go").touch()
            check_sockets(process, 5)
    assert "100,000 simulated years" in log.read_text()


def test_a_company_and_its_programs_on_a_cluster(client):
    wages = ts.Factor("wages", ts.Lognormal(0, 0.1))
    fire = ts.Driven(ts.Compound(ts.Poisson(200), ts.Lomax(3, 1)), severity=wages)
    storms = ts.EventTable([0.2, 0.1], [6, 20], ids=[1, 2])
    company = ts.Portfolio({"fire": fire, "homes": storms, "shops": 2 * storms})
    treaty = ts.Reinsured(company, ts.XL(20, 5, [1]))
    here, there = (
        ts.simulate(treaty, 20_000, seed=1, split=True, **own).net
        for own in ({}, {"client": client})
    )
    assert np.array_equal(here.lines["homes"], there.lines["homes"])
    a, b = (ts.capital(own, 0.95).quantile_allocation["fire"].value for own in (here, there))
    assert a == pytest.approx(b, rel=1e-9)
    a, b = (
        ts.compare_programs(company, {"x": treaty}, 0.95, years=20_000, seed=1, **own)
        for own in ({}, {"client": client})
    )
    assert a.tvar_saved["x"].error == pytest.approx(b.tvar_saved["x"].error, rel=1e-6)
