import gc
import os
from pathlib import Path

import array_api_strict
import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import simulated_gpu
import tailsum as ts
from tailsum.cli import main
from tailsum_backends import selection
from tailsum_backends.strict import strict_backend

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# These programs are tiny and run once, so compiling them well would only cost time.
jax.config.update("jax_disable_most_optimizations", True)
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# The CuPy cases run on a real GPU where there is one.
if (NOT_SIMULATED := simulated_gpu.why_not()) is None:
    simulated_gpu.install()

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_with"):
            if any(word in item.callspec.id for word in mark.args):
                item.add_marker(pytest.mark.slow)
    # JAX and SciPy hold millions of objects, which each collection would otherwise walk.
    gc.freeze()
    gc.set_threshold(20_000)


def load_backend(name):
    if name == "strict":
        return strict_backend(array_api_strict.Device("device1"))
    try:
        return ts.get_backend(name)
    except ts.BackendError as error:
        if name != "cupy" or not NOT_SIMULATED:
            raise
        pytest.skip(f"{error}; {NOT_SIMULATED}")


@pytest.fixture
def gpu():
    """CuPy on a real GPU, or else on the simulated one."""
    return load_backend("cupy")


@pytest.fixture
def server(gpu, monkeypatch):
    """A machine with a GPU, on which nobody has named a backend."""
    monkeypatch.delenv("TAILSUM_BACKEND")
    monkeypatch.setattr(selection, "_has_cuda_driver", lambda: True)


@pytest.fixture
def simulated(gpu):
    """For tests that count the device's work, or that need two devices."""
    if NOT_SIMULATED:
        pytest.skip(NOT_SIMULATED)
    return gpu


@pytest.fixture(autouse=True)
def _host_by_default(monkeypatch):
    monkeypatch.setenv("TAILSUM_BACKEND", "numpy")


@pytest.fixture(params=["numpy", "jax", "strict", "cupy"])
def backend(request):
    return load_backend(request.param)


@pytest.fixture(
    params=["numpy-fused", "numpy-portable", "jax-fused", "strict-portable", "cupy-fused"]
)
def sampler(request):
    """Keywords for `simulate`."""
    name, kernel = request.param.split("-")
    return {"backend": load_backend(name), "kernel": kernel}


@pytest.fixture(scope="session")
def real():
    """The path of a file of real claims."""

    def real(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return DATA / name

    return real


@pytest.fixture(scope="session")
def danish_file(real):
    return real("danish.csv")


@pytest.fixture(scope="session")
def danish(danish_file):
    return np.loadtxt(danish_file, delimiter=",", skiprows=1, usecols=1)


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
