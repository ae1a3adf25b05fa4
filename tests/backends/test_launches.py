"""CuPy's launches, compilations and waits for the host, as the simulated GPU counts them."""

import numpy as np
import pytest

import tailsum as ts
from helpers import STANDARD, close
from simulated_gpu import counting

MODEL = ts.Compound(ts.Poisson(3), ts.Lomax(3, 2))
LINES = {
    "claim": ts.Lomax(3, 1),
    "count": ts.NegativeBinomial(30, 2),
    "observed": ts.Empirical([1, 2, 5]),
    "weighted": ts.Empirical([1, 2, 5], [3, 2, 1]),
}
CORRELATION = 0.5 + np.eye(len(LINES)) / 2
COPULAS = {
    "independent": ts.IndependentCopula(),
    "comonotone": ts.ComonotoneCopula(),
    "gaussian": ts.GaussianCopula(CORRELATION),
    "t": ts.StudentTCopula(CORRELATION, 0.5),
    "clayton": ts.ClaytonCopula(2, len(LINES)).survival(),
    "gumbel": ts.GumbelCopula(2, len(LINES)),
    "frank": ts.FrankCopula(2, len(LINES)),
}


def tower(layers, limit=1.0):
    terms = {"reinstatements": [1, 0.5], "premium": 0.1, "aggregate_deductible": 0.3}
    return ts.Tower([ts.XL(limit, 2 * i + 1, **terms) for i in range(layers)])


def cost_of_a_chunk(risk, **options):
    """Its launches, waits and uploads."""
    ts.simulate(risk, 100, **options)  # which builds what is built once
    totals = []
    for chunks in (2, 7):
        with counting() as counts:
            ts.simulate(risk, 100 * chunks, chunk_size=100, **options)
        totals.append([counts.launches, counts.waits, counts.uploads])
    return tuple(np.diff(totals, axis=0)[0] / 5)


def test_the_simulated_device_counts_what_cupy_does(simulated):
    import cupy

    with counting() as counts:
        x = cupy.asarray(np.arange(4.0))
        y = cupy.ElementwiseKernel("T x", "T y", "y = 3 * x", "tripled")(x)
        y = y + y
        assert counts.waits == 0
        close(y, [0, 6, 12, 18], 0)
    assert (counts.uploads, counts.launches, counts.waits, counts.downloaded_bytes) == (1, 2, 1, 32)
    assert counts.compilations in (1, 2), "the sum's kernel may be loaded already"
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="different from the current device"):
        x + x


@pytest.mark.parametrize(
    ("risk", "launches"),
    [
        # The counts, the sums, and a copy into the result.
        (MODEL, 3),
        # Threads share each long year, and one more kernel adds up their parts.
        (STANDARD, 4),
        # One more kernel applies all the terms. The claims are drawn once for each four bands.
        (ts.Reinsured(MODEL, tower(3)), 4),
        (ts.Reinsured(MODEL, ts.Program([tower(2), ts.QuotaShare(0.3), ts.StopLoss(5, 5)])), 4),
        (ts.Reinsured(MODEL, tower(10)), 6),
        (MODEL + ts.Compound(ts.Binomial(5, 0.5), ts.Gamma(2, 1)), 6),
    ],
    ids=["plain", "long", "tower", "program", "high-tower", "sum"],
)
def test_a_cupy_chunk_takes_few_launches_and_no_wait(risk, launches, simulated):
    assert cost_of_a_chunk(risk, backend=simulated) == (launches, 0, 0)


@pytest.mark.parametrize("name", COPULAS)
def test_no_cupy_portfolio_waits_between_chunks(name, simulated):
    launches, *rest = cost_of_a_chunk(ts.Portfolio(LINES, COPULAS[name]), backend=simulated)
    assert rest == [0, 0]
    assert launches < 130


@pytest.mark.parametrize(
    "risk",
    [
        ts.Reinsured(ts.Portfolio(LINES), ts.StopLoss(5, 30)).net,
        ts.Reinsured(MODEL + MODEL, tower(2)),
        ts.Reinsured(MODEL, ts.XL(1, 1, reinstatements=np.linspace(1, 2, 20), premium=1)),
        ts.Compound(ts.NegativeBinomial(1e3, 0.5), ts.Exponential(1)),
    ],
    ids=["stop-loss", "sum", "many-rates", "unlisted-counts"],
)
def test_nor_does_cupy_wait_where_no_one_kernel_serves(risk, simulated):
    assert cost_of_a_chunk(risk, backend=simulated)[1] == 0


def test_years_that_cupy_sends_to_the_host_go_many_chunks_at_once(simulated, server):
    with counting() as counts:
        ts.simulate(ts.Reinsured(MODEL, tower(1)), 10**6, chunk_size=10**4)
    assert len(counts.kernels["draw_bands"]) == 100
    assert (counts.waits, counts.downloaded_bytes) == (1, 6 * 8 * 10**6)


def test_new_numbers_and_families_compile_nothing_on_cupy(simulated):
    ts.simulate(ts.Reinsured(MODEL, tower(2)), 100, backend=simulated)
    other = ts.Compound(ts.NegativeBinomial(4, 2), ts.Gamma(0.5, 3))
    with counting() as counts:
        ts.simulate(ts.Reinsured(other, tower(2, limit=1.5)), 300, backend=simulated)
    assert counts.compilations == 0


def test_cupys_tables_are_built_on_the_host(simulated):
    # Inverting either of these on the device would take hundreds of launches.
    claims = ts.Mixture([ts.Gamma(0.5, 3), ts.InverseGaussian(2, 1)], [0.5, 0.5])
    with counting() as counts:
        ts.simulate(ts.Compound(ts.NegativeBinomial(4, 2), claims), 100, backend=simulated)
    assert (counts.launches, counts.waits) == (3, 0)


def test_a_small_quantile_leaves_cupy_idle_unless_it_is_named(simulated, server):
    with counting() as counts:
        ts.quantile(STANDARD, 0.999)
    assert (counts.launches, counts.compilations, counts.uploads) == (0, 0, 0)
    with counting() as counts:
        close(ts.quantile(STANDARD, 0.999, backend="cupy").value, 5853.0601, 1e-6)
    assert 0 < counts.launches < 720
    assert counts.compilations < 68
    assert counts.waits < 12
