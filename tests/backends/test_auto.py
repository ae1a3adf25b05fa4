"""Left to "auto", a script behaves on a GPU server as it does on a laptop."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import tailsum as ts
from helpers import ROOT, STANDARD, close, python
from simulated_gpu import counting
from tailsum_backends import selection

SMALL = ts.Compound(ts.Poisson(3), ts.Lomax(5, 2))
TOWER = ts.Tower([ts.XL(2, 1, reinstatements=[1]), ts.XL(5, 3, aggregate_deductible=1)])
PORTFOLIO = ts.Portfolio({"a": ts.Lomax(3, 1), "b": ts.Poisson(3)}, ts.GumbelCopula(2))


@pytest.fixture
def eager(server, monkeypatch):
    """A server on which jobs that are quick to test count as large."""
    monkeypatch.setattr(selection, "LARGE_WORK", 10**4)


def is_on_host(*figures):
    return all(isinstance(figure, float | np.ndarray) for figure in figures)


def test_small_work_does_not_import_cupy():
    said = python(
        """
import sys, tailsum as ts, tailsum.cli
from tailsum_backends import selection
selection._has_cuda_driver = lambda: True
model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
ts.quantile(model, 0.999), ts.tvar(model, 0.99, backend="auto"), ts.fft(model, rtol=1e-3)
ts.price(model, ts.XL(10, 10)), ts.panjer(model, step=10, size=256)
ts.quantile(ts.Compound(ts.Poisson([10, 20]), ts.Lognormal(0, 1)), 0.99)
ts.Gamma(2, 1).sample(1000), ts.GumbelCopula(2).sample(1000), ts.simulate(model, 1000).counts
print("cupy" in sys.modules, "jax" in sys.modules)
""",
        TAILSUM_BACKEND="auto",
    )
    assert said == "False False"


def test_cupy_draws_a_large_simulation_and_its_figures_are_the_hosts(server, tmp_path):
    years = ts.simulate(STANDARD, 100_000, seed=1)
    laptop = ts.simulate(STANDARD, 100_000, seed=1, backend="cpu")
    assert (years.backend, years.device[:4]) == ("cupy", "cuda")
    assert ts.simulate(STANDARD, 10_000).backend == "numpy"
    var = ts.quantile(years, 0.99, backend="auto")
    assert is_on_host(years.values, years.counts, years.mean(), var.value, var.error)
    close(years.values, laptop.values, 1e-7)
    assert years.counts.dtype == laptop.counts.dtype
    assert json.dumps(round(var.value, 1)) == json.dumps(round(laptop.quantile(0.99), 1))
    assert pd.Series(years.values).max() == years.quantile(1)
    assert Figure().subplots().hist(years.values)[0].sum() == len(years)
    ts.save(years, tmp_path / "years.tsum")
    loaded = ts.load(tmp_path / "years.tsum")
    assert is_on_host(loaded.values, loaded.counts)
    assert loaded == years


def test_naming_cupy_or_passing_its_arrays_gives_device_arrays(server, gpu):
    import cupy

    assert ts.get_backend("auto") is ts.get_backend() is gpu
    found = [ts.simulate(SMALL, 10, backend=name).values for name in ("cupy", "gpu", gpu)]
    found.append(ts.simulate(ts.Compound(ts.Poisson(gpu.asarray(3)), SMALL.severity), 10).values)
    assert all(isinstance(values, cupy.ndarray) for values in found)


def test_to_numpy_takes_the_hosts_values_and_cupys(backend, gpu):
    for given in (2.0, np.float64(2), np.array([2.0]), gpu.asarray([2]), backend.asarray([2])):
        found = backend.to_numpy(given)
        assert type(found) is np.ndarray
        assert found == 2


def test_the_hosts_own_options_keep_work_from_cupy(eager):
    for options in ({"threads": 2}, {"kernel": "portable"}):
        assert ts.simulate(SMALL, 5000, **options).backend == "numpy"


@pytest.mark.parametrize("keep", [True, False])
def test_a_treaty_and_a_portfolio_come_back_from_cupy(keep, eager):
    book = ts.Reinsured(SMALL, TOWER)
    sides, plain = (ts.simulate(book, 5000, seed=1, keep=keep, backend=b) for b in (None, "cpu"))
    assert sides.net.backend == "cupy"
    assert is_on_host(sides.net.values, sides.largest, *sides.reinstatement_premiums)
    close(sides.layers[1].tvar(0.9), plain.layers[1].tvar(0.9), 1e-7)
    years, plain = (
        ts.simulate(PORTFOLIO, 5000, seed=1, keep=keep, backend=b) for b in (None, "cpu")
    )
    share, expected = (ts.capital(x, 0.9).allocation["a"].value for x in (years, plain))
    assert years.backend == "cupy"
    assert is_on_host(*years.lines.values(), share)
    close(share, expected, 1e-7)


def test_samples_and_far_tails_come_back_from_cupy(eager, simulated):
    for law in (ts.Lomax(3, 1), ts.GumbelCopula(2)):
        with counting() as counts:
            draws = law.sample(10_000, seed=1)
        assert is_on_host(draws)
        assert counts.downloaded_bytes >= draws.nbytes
        close(draws, law.sample(10_000, seed=1, backend="cpu"), 1e-9)
    found, plain = (ts.simulate_tail(SMALL, 10_000, seed=1, backend=b) for b in (None, "cpu"))
    assert "cupy on cuda" in repr(found)
    assert (found.sf(50).backend, type(found.sf(50).value)) == ("cupy", np.float64)
    close(found.sf(50).value, plain.sf(50).value, 1e-6)


def test_a_figure_that_needs_simulating_goes_to_cupy(server):
    jumping = ts.XL(2, 1, [1], franchise=1.5)
    net = ts.Reinsured(SMALL, jumping).net
    found = ts.quantile(net, 0.9)
    assert (found.method, found.backend, type(found.value)) == ("simulation", "cupy", np.float64)
    contract = ts.Program([jumping, ts.StopLoss(2, 3)])
    price, plain = (ts.price(SMALL, contract, seed=1, backend=b) for b in (None, "cpu"))
    assert price.method == "simulation"
    assert is_on_host(price.premium, price.layers[-1].attach_probability)
    close(price.premium, plain.premium, 1e-7)


def test_a_large_batch_goes_to_cupy(eager):
    scales = np.array([1.0, 2.0, 5.0])
    found = ts.quantile(ts.Compound(ts.Poisson(10), ts.Exponential(scales)), 0.99)
    assert (found.backend, type(found.value)) == ("cupy", np.ndarray)
    n = np.arange(1, 80)[:, None]
    survival = stats.poisson.pmf(n[:, 0], 10) @ stats.gamma.sf(found.value / scales, n)
    close(survival, [0.01] * 3, 1e-5)
    assert (
        ts.quantile(ts.Compound(ts.Poisson(10), ts.Exponential(scales[:2])), 0.99).backend
        == "numpy"
    )


def test_the_command_line_says_what_cupy_did(server, run):
    report = json.loads(
        run("run", str(ROOT / "examples/lognormal.toml"), "--years=1e5", "--json")[1]
    )
    assert (report["fft"]["backend"], report["simulation"]["backend"]) == ("numpy", "cupy")
    assert "The default is cupy for large jobs, and numpy for the rest." in run("backends")[1]


@pytest.mark.parametrize("library", ["NVRTC", "cuFFT", "cuBLAS"])
@pytest.mark.slow_with("NVRTC", "cuBLAS")
def test_cupy_without_one_of_cudas_libraries(library, simulated):
    said = python(
        f"""
import simulated_gpu, tailsum as ts, tailsum.cli
from tailsum_backends import selection
simulated_gpu.install(missing=[{library.lower()!r}])
selection._has_cuda_driver = lambda: True
model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
print(ts.simulate(model, 100_000).backend)
try: ts.quantile(model, 0.999, backend="cupy")
except ts.BackendError as error: print(error)
tailsum.cli.main(["backends"])
""",
        TAILSUM_BACKEND="auto",
    )
    used, error, _, listed, *_, default = said.splitlines()
    assert (used, default) == ("numpy", "The default is numpy.")
    assert error == f"cupy cannot find CUDA's {library}; install tailsum[cuda13]"
    assert listed.split(None, 3) == ["cupy", "not", "usable", error]


def test_a_jax_plugin_that_cannot_start(tmp_path):
    (folder := tmp_path / "jax_plugins" / "broken").mkdir(parents=True)
    (folder / "__init__.py").write_text(
        "from jax.extend.backend import register_backend_factory\n"
        "def start(): raise RuntimeError('no device answers')\n"
        "def initialize(): register_backend_factory('broken', start, fail_quietly=False)\n"
    )
    said = python(
        f"""
import sys; sys.path.append({str(tmp_path)!r})
import tailsum as ts, tailsum.cli
print(ts.get_backend("auto").name == "jax", tailsum.cli.main(["backends"]))
""",
        JAX_ENABLE_X64="1",
        JAX_PLATFORMS="",
        TAILSUM_BACKEND="auto",
    )
    assert "jax cannot start its devices" in said
    assert "no device answers" in said
    assert "False 0" in said
