"""What can be checked of the CUDA path with no GPU. None of it is a run on one."""

import ast
import ctypes
import functools
import importlib
import re
import shutil
import subprocess

import numpy as np
import pytest

import tailsum as ts
from catalog import EVERY_SEVERITY
from helpers import ROOT, close
from tailsum_backends.cupy_backend import sampler
from tailsum_backends.numpy_backend import NumpyBackend

SIGNATURES = dict(re.findall(r"__global__ void (\w+)\((.*?)\)", sampler.source(), re.DOTALL))
DTYPES = {"u64": "u8", "u32": "u4", "i64": "i8", "int": "i4", "double": "f8", "Cubic": "f8"}


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_nvrtc_compiles_every_kernel(architecture):
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(sampler.source(), "kernels.cu", [], [])
    nvrtc.compileProgram(program, [*sampler.options(), f"-arch={architecture}"])
    assert not nvrtc.getProgramLog(program).strip("\0 \n")
    binary = nvrtc.getCUBIN(program)
    assert len(SIGNATURES) >= 3
    assert all(name.encode() in binary for name in SIGNATURES)


def test_no_kernel_spills_or_uses_local_memory(tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    (source := tmp_path / "kernels.cu").write_text(sampler.source())
    flags = ["-arch=sm_90", "-cubin", "-Xptxas=-v", *sampler.options(), "-o", tmp_path / "out"]
    said = subprocess.run(["nvcc", *flags, source], capture_output=True, text=True, check=True)
    clean = " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"
    assert said.stderr.count(clean) == len(SIGNATURES)


class Emulated(NumpyBackend):
    """The real launch code, on the same source compiled for the host."""

    threaded = False

    def __init__(self, library):
        super().__init__()
        self._library = library

    def fused_sampler(self, job):
        return sampler.CudaSampler(self, job, self)

    def fused_variates(self):
        return sampler.CudaVariates(self, self)

    def get_function(self, name):
        return functools.partial(self._launch, name)

    def _launch(self, name, grid, block, arguments):
        assert 0 < grid[0] < 2**31
        assert block[0] <= 1024
        held = []
        for declared, given in zip(SIGNATURES[name].split(","), arguments, strict=True):
            assert given.dtype == DTYPES[re.findall(r"\w+", declared.replace("const", ""))[0]], (
                declared
            )
            assert isinstance(given, np.ndarray) == ("*" in declared), declared
            assert given.flags.c_contiguous
            held.append(np.array(given.ctypes.data if "*" in declared else given))
        pointers = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
        getattr(self._library, f"launch_{name}")(*grid, *block, pointers)


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    library = tmp_path_factory.mktemp("cuda") / "kernels.so"
    text = sampler.source() + "".join(f"LAUNCHER({name})\n" for name in SIGNATURES)
    flags = ["-O2", "-shared", "-fPIC", "-include", ROOT / "tests/cuda/host.h", *sampler.options()]
    subprocess.run(
        ["g++", *flags, "-x", "c++", "-", "-o", library], input=text.encode(), check=True
    )
    return Emulated(ctypes.CDLL(str(library)))


@pytest.mark.parametrize(
    ("count", "severity", "years"),
    [
        *((ts.NegativeBinomial(5, 2), severity, 100) for severity in EVERY_SEVERITY.values()),
        (ts.Poisson(1e-3), ts.Gamma(2, 1), 20_000),
        (ts.Poisson(300), ts.Pareto(1, 1), 10_000),
        (ts.Poisson(1e6), ts.Pareto(0.5, 1), 5),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow_with("Continuous")
def test_the_kernels_give_the_defined_years(count, severity, years, emulated):
    model, seed = ts.Compound(count, severity), 2**63 + 12345
    drawn = ts.simulate(model, years, seed=seed, backend=emulated)
    expected = ts.simulate(model, years, seed=seed, kernel="portable")
    assert np.array_equal(drawn.counts, expected.counts)
    close(drawn.values, expected.values, 1e-7)
    pieces = ts.simulate(model, years, seed=seed, backend=emulated, chunk_size=years // 3 + 1)
    assert np.array_equal(pieces.values, drawn.values)


@pytest.mark.parametrize(("rate", "layers"), [(3, 0), (3, 6), (5000, 2)])
def test_the_kernels_give_the_defined_layers(rate, layers, emulated):
    tower = [ts.XL(1, 2 * i + 1) for i in range(layers)]
    model = ts.Compound(ts.Poisson(rate), ts.Lomax(2, 5))
    book = ts.Reinsured(model, ts.Tower(tower) if tower else ts.QuotaShare(0.5))
    drawn = ts.simulate(book, 200, seed=1, backend=emulated)
    expected = ts.simulate(book, 200, seed=1, kernel="portable")
    close(drawn.largest, expected.largest, 1e-7)
    for layer, other in zip(drawn.layers, expected.layers, strict=True):
        close(layer.values, other.values, 1e-7, 1e-6)


def test_the_kernels_give_the_defined_portfolio(emulated):
    lines = {"a": ts.Lomax(0.8, 1), "b": ts.Layer(ts.Gamma(2, 1), 2, 1), "c": ts.Poisson(3)}
    portfolio = ts.Portfolio(lines, ts.StudentTCopula(0.5 + np.eye(3) / 2, 3))
    drawn = ts.simulate(portfolio, 5000, seed=2**63 + 1, backend=emulated)
    close(
        drawn.values, ts.simulate(portfolio, 5000, seed=2**63 + 1, kernel="portable").values, 1e-7
    )


@pytest.mark.parametrize(("rate", "years"), [(0.1, 10**6), (1e6, 20)])
def test_one_launch_fills_a_device(rate, years, emulated, monkeypatch):
    threads, launch = [], emulated._launch

    def counted(name, grid, block, arguments):
        threads.append((name, grid[0] * block[0]))
        launch(name, grid, block, arguments)

    monkeypatch.setattr(emulated, "_launch", counted)
    ts.simulate(ts.Compound(ts.Poisson(rate), ts.Gamma(2, 1)), years, seed=1, backend=emulated)
    # An H100 holds 132 × 2,048 threads at once.
    (size,) = (size for name, size in threads if name == "draw_sums")
    assert size > 132 * 2048


def dotted_names(*folders):
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                yield ast.unparse(node)


def test_every_cupy_name_exists():
    cupy = pytest.importorskip("cupy")
    roots = {
        r"(?:.*[._])?xp": importlib.import_module("array_api_compat.cupy"),
        r"cupy": cupy,
        r"self\.device": cupy.cuda.Device,
        r"cupy\.cuda\.get_current_stream\(\)": cupy.cuda.Stream,
        r"cupy\.get_default_memory_pool\(\)": cupy.cuda.MemoryPool,
    }
    checked = set()
    for name in dotted_names("src", "backends"):
        for pattern, root in roots.items():
            if found := re.fullmatch(pattern + r"\.([\w.]+)", name):
                checked.add(
                    functools.reduce(getattr, found[1].split("."), root) is not None and name
                )
    assert {"xp.fft.rfft", "cupy.RawModule", "self.device.mem_info"} <= checked
    source = (ROOT / "backends/tailsum_backends/special.py").read_text(encoding="utf-8")
    special = importlib.import_module("cupyx.scipy.special")
    assert all(hasattr(special, name) for name in re.findall(r"_module\.(\w+)", source))
