"""Plans keep within a device's memory, and go on in smaller chunks if they meet its end."""

import gc

import jax
import numpy as np
import pytest

import tailsum as ts
from helpers import close, host
from simulated_gpu import counting
from tailsum_backends.chunks import Chunks

MB = 10**6
MODEL = ts.Compound(ts.Poisson(2), ts.Lognormal(0, 2))
BOOK = ts.Reinsured(MODEL, ts.Tower([ts.XL(10, 10 * i, reinstatements=[1]) for i in (1, 2)]))
LONG = ts.Reinsured(ts.Compound(ts.Poisson(65), MODEL.severity), BOOK.contract)
PORTFOLIO = ts.Portfolio(dict.fromkeys("abc", ts.Lomax(3, 1)), ts.FrankCopula(3, 3))
GAUSSIAN = ts.Portfolio(PORTFOLIO.lines, ts.GaussianCopula(0.5 + np.eye(3) / 2))
BATCH = ts.Compound(ts.Poisson(np.linspace(10, 20, 60)), ts.Lognormal(0, 1))
#: Each takes far more than 8 MB in one chunk, and gives a result that takes far less.
JOBS = {
    "tower": lambda gpu: ts.simulate(BOOK.net, 100_000, seed=1, backend=gpu).values,
    "long": lambda gpu: ts.simulate(LONG.net, 80_000, seed=1, backend=gpu).values,
    "frank": lambda gpu: ts.simulate(PORTFOLIO, 100_000, seed=1, backend=gpu).values,
    "gaussian": lambda gpu: ts.simulate(GAUSSIAN, 100_000, seed=1, backend=gpu).values,
    "copula": lambda gpu: PORTFOLIO.copula.sample(60_000, seed=1, backend=gpu),
    "sample": lambda gpu: MODEL.severity.sample(150_000, seed=1, backend=gpu),
    "batch": lambda gpu: ts.quantile(BATCH, 0.99, rtol=1e-4, backend=gpu).value,
}


@pytest.fixture
def limit(gpu):
    """Limits CuPy's pool to so many bytes. The pool is a new one, so that it starts empty."""
    import cupy

    pool, usual = cupy.cuda.MemoryPool(), cupy.get_default_memory_pool()

    def limit(size):
        gc.collect()
        pool.free_all_blocks()
        pool.set_limit(size=size)

    cupy.cuda.set_allocator(pool.malloc)
    yield limit
    cupy.cuda.set_allocator(usual.malloc)


def test_a_cupy_tower_peaks_within_its_plan(simulated, limit):
    years = 4 * 10**6
    plan = 8 * (8 + 2) * years  # eight figures a year, and room to sort one
    with counting() as counts:
        ts.simulate(BOOK, years, backend=simulated)
    assert 8 * 8 * years < counts.peak_bytes < plan + MB


def test_cupys_limit_counts_as_the_end_of_memory(gpu, limit):
    limit(20 * MB)
    held = gpu.zeros(MB)
    assert gpu.free_bytes() == 20 * MB - held.nbytes
    with pytest.raises(
        ValueError, match=r"would need 24.0 MB, but cupy on cuda:0 has 12.0 MB free"
    ):
        ts.simulate(MODEL, 10**6, backend=gpu, keep=True)
    with pytest.raises(ValueError, match=r"a block of 1,000,000 years .* use backend='cpu'"):
        ts.simulate(MODEL, 10**6, backend=gpu, keep=False)
    del held
    limit(64 * MB)
    assert "not held here" in repr(ts.simulate(MODEL, 2 * 10**6, backend=gpu))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow_with("frank", "sample", "gaussian")
def test_cupy_plans_within_its_limit_and_halves_if_misled(name, gpu, limit, monkeypatch):
    import cupy

    expected, shortages = host(JOBS[name](gpu)), []

    def ran_out(error):
        shortages.append(isinstance(error, cupy.cuda.memory.OutOfMemoryError))
        return shortages[-1]

    monkeypatch.setattr(gpu, "ran_out", ran_out)
    # A batch's sums run in an order that CuPy chooses by their shape.
    rtol = 1e-9 if name == "batch" else 0
    limit(8 * MB)
    close(JOBS[name](gpu), expected, rtol)
    assert not shortages
    # As if another program had taken the memory since the plan was made.
    limit(8 * MB)
    monkeypatch.setattr(gpu, "free_bytes", lambda: 10**10)
    close(JOBS[name](gpu), expected, rtol)
    assert shortages
    assert all(shortages)


def test_a_chunk_size_that_cupy_cannot_hold_is_halved(gpu, limit):
    expected = host(ts.simulate(BOOK, 100_000, seed=1, backend=gpu).net.values)
    limit(12 * MB)
    found = ts.simulate(BOOK, 100_000, seed=1, backend=gpu, chunk_size=10**6, keep=True)
    close(found.net.values, expected, 0)


def test_years_for_the_host_need_not_fit_in_cupys_memory(gpu, server, limit):
    expected = host(ts.simulate(BOOK, 10**6, seed=1, backend=gpu).net.values)
    limit(8 * MB)
    found = ts.simulate(BOOK, 10**6, seed=1)
    assert found.net.backend == "cupy"
    close(found.net.values, expected, 0)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("name", "error"),
    [("numpy", MemoryError()), ("jax", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room"))],
)
def test_halving_loses_and_repeats_no_row(name, error, threads):
    def rows(first, size):
        if size > 100 or (first >= 500 and size > 20):
            raise error
        return range(first, first + size)

    plan = Chunks(ts.get_backend(name), 400, 8, step=10)
    assert [row for chunk in plan.map(rows, 7, 993, threads) for row in chunk] == [*range(7, 1000)]
    assert plan.rows == 20
    with pytest.raises(type(error)):
        list(Chunks(plan.backend, 400, 8, step=50).map(rows, 0, 1000, threads))


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    sizes = []
    with pytest.raises(ZeroDivisionError):
        list(Chunks(ts.get_backend("cpu"), 8, 8).map(lambda _, n: sizes.append(n) or 1 / 0, 0, 8))
    assert sizes == [8]


def test_a_block_that_does_not_fit_names_the_fix(simulated, limit):
    limit(32 * MB)
    model = ts.Compound(ts.Poisson(1), ts.Exponential(1))
    with pytest.raises(MemoryError, match="raise its pool's limit"):
        ts.simulate(model, 2 * 10**6, seed=1, backend=simulated, keep=False).quantile(0.99)


def test_a_treatys_years_keep_their_fresh_seed():
    first = ts.simulate(BOOK, 50)
    assert np.array_equal(ts.simulate(BOOK, 50, seed=first.seed).net.values, first.net.values)
