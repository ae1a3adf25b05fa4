"""Our CUDA C: it compiles for real GPUs, and gives the years that the portable sampler defines."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import tailsum as ts
from helpers import close, host
from simulated_gpu import counting
from tailsum_backends.recipes import recorded

pytest.importorskip("cupy")
from tailsum_backends.cupy_backend import recipes, sampler, special


def forty_layers(xp, rows):
    layers = [xp.clip(row - 1.0, 0.0, 2.0) for row in rows]
    return [*layers, sum(layers)]


def special_kernels():
    """Each special function in a kernel, as CuPy would wrap it."""
    kernels = [special.source()]
    for name, (arguments, value) in special.KERNELS.items():
        declared = arguments.replace("float64", "double")
        kernels.append(f'extern "C" __global__ void do_{name}({declared}, double* out)')
        kernels.append(f"{{ *out = {value}; }}")
    return "\n".join(kernels)


MODULES = {
    "special": (special_kernels(), ()),
    "kernels": (sampler.source(), sampler.options()),
    "recipe": (recipes.source(recorded(forty_layers, 40), 40), recipes.OPTIONS),
}


def kernels_in(source):
    names = re.findall(r"__global__ void (\w+)", source)
    assert names
    return names


@pytest.mark.slow_with("sm_90-special")
@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_nvrtc_compiles_every_kernel(architecture, module):
    from cupy_backends.cuda.libs import nvrtc

    source, options = MODULES[module]
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    nvrtc.compileProgram(program, [*options, f"-arch={architecture}"])
    assert not nvrtc.getProgramLog(program).strip("\0 \n")
    binary = nvrtc.getCUBIN(program)
    assert all(name.encode() in binary for name in kernels_in(source))


@pytest.mark.parametrize("module", MODULES)
def test_no_kernel_spills_or_uses_local_memory(module, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    source, options = MODULES[module]
    (file := tmp_path / "kernels.cu").write_text(source)
    flags = ["-arch=sm_90", "-cubin", "-Xptxas=-v", *options, "-o", tmp_path / "out"]
    said = subprocess.run(["nvcc", *flags, file], capture_output=True, text=True, check=True)
    # A function that is not inlined has a report of its own.
    reports = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+)", said.stderr)
    assert len(reports) >= len(kernels_in(source))
    assert set(reports) == {("0", "0", "0")}


@pytest.mark.parametrize(
    ("count", "severity", "years"),
    [
        (ts.Poisson(1e-3), ts.Gamma(2, 1), 20_000),
        (ts.Poisson(300), ts.Pareto(1, 1), 10_000),
        (ts.Poisson(1e6), ts.Pareto(0.5, 1), 5),
    ],
    ids=["rare", "usual", "long"],
)
def test_cupy_gives_the_defined_years(count, severity, years, gpu):
    model, seed = ts.Compound(count, severity), 2**63 + 12345
    drawn = ts.simulate(model, years, seed=seed, backend=gpu)
    expected = ts.simulate(model, years, seed=seed, kernel="portable")
    close(drawn.counts, expected.counts, 0)
    close(drawn.values, expected.values, 1e-7)
    pieces = ts.simulate(model, years, seed=seed, backend=gpu, chunk_size=years // 3 + 1)
    close(pieces.values, host(drawn.values), 0)


@pytest.mark.parametrize(("rate", "layers"), [(3, 0), (3, 6), (5000, 2)])
def test_cupy_gives_the_defined_layers(rate, layers, gpu):
    terms = {"reinstatements": [1, 0.5], "premium": 0.2, "aggregate_deductible": 0.5, "share": 0.3}
    tower = [ts.XL(1, 2 * i + 1, **terms if i % 2 else {}) for i in range(layers)]
    model = ts.Compound(ts.Poisson(rate), ts.Lomax(2, 5))
    book = ts.Reinsured(model, ts.Tower(tower) if tower else ts.QuotaShare(0.5))
    drawn = ts.simulate(book, 200, seed=1, backend=gpu)
    expected = ts.simulate(book, 200, seed=1, kernel="portable")
    for row in range(4 + 2 * len(drawn.layers)):
        close(drawn.row(row), expected.row(row), 1e-7, 1e-6)


@pytest.mark.parametrize("more", [0, 16])
def test_cupy_gives_the_defined_portfolio(more, gpu):
    lines = {"a": ts.Lomax(0.8, 1), "b": ts.Layer(ts.Gamma(2, 1), 2, 1), "c": ts.Poisson(3)}
    lines |= dict.fromkeys(map(str, range(more)), ts.Exponential(1))
    portfolio = ts.Portfolio(lines, ts.StudentTCopula(0.5 + np.eye(len(lines)) / 2, 3))
    drawn = ts.simulate(portfolio, 5000, seed=2**63 + 1, backend=gpu)
    expected = ts.simulate(portfolio, 5000, seed=2**63 + 1, kernel="portable")
    close(drawn.values, expected.values, 1e-7)
    pieces = ts.simulate(portfolio, 5000, seed=2**63 + 1, backend=gpu, chunk_size=777)
    close(pieces.values, host(drawn.values), 0)


@pytest.mark.parametrize(("rate", "years"), [(0.1, 10**6), (1e6, 20)])
def test_one_cupy_launch_fills_a_device(rate, years, simulated):
    with counting() as counts:
        ts.simulate(ts.Compound(ts.Poisson(rate), ts.Gamma(2, 1)), years, backend=simulated)
    ((_, threads),) = counts.kernels["draw_sums"]
    assert threads > 132 * 2048  # as many as an H100 holds at once


def test_cupys_clip_and_sign_keep_to_the_standard(gpu):
    xp, x = gpu.xp, np.array([-2.0, 0.0, np.nan, 0.5, np.inf])
    ends = np.array([0.0, np.nan, 0.0, 1.0, 2.0])
    for low, high in ((0.0, 1), (None, 0.25), (np.nan, None), (ends, None), (-1.0, ends)):
        placed = (gpu.asarray(end) if end is ends else end for end in (low, high))
        close(xp.clip(gpu.asarray(x), *placed), np.clip(x, low, high), 0)
    whole = xp.clip(gpu.arange(-1, 3, xp.int64), min=0)
    assert (whole.dtype, whole.tolist()) == (xp.int64, [0, 0, 1, 2])
    close(xp.sign(gpu.asarray(x)), np.sign(x), 0)
