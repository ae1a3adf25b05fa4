import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from catalog import EVERY_COUNT, EVERY_SEVERITY, WITH_ATOMS
from helpers import STANDARD, close, host
from tailsum.engines.simulation.claims import job_of
from tailsum_backends.sampler import PortableSampler


def definition(model, years, seed):
    return ts.simulate(model, years, seed=seed, backend="numpy", kernel="portable")


@pytest.mark.parametrize("name", EVERY_SEVERITY)
@pytest.mark.slow_with("continuous", "cupy-fused-tweedie")
def test_every_severity_gives_the_same_years(name, sampler):
    if sampler["backend"].name == "jax" and name not in ("pareto", "gev", *WITH_ATOMS):
        pytest.skip(
            "the program sees only a table, and each new shape of one takes seconds to compile"
        )
    model = ts.Compound(ts.Poisson(2), EVERY_SEVERITY[name])
    close(ts.simulate(model, 60, seed=5, **sampler).values, definition(model, 60, 5).values, 1e-7)


@pytest.mark.parametrize("name", EVERY_SEVERITY)
@pytest.mark.slow_with("continuous")
def test_each_claim_is_within_tolerance(name):
    model = ts.Compound(ts.Binomial(1, 1), EVERY_SEVERITY[name])
    size = 500 if name in ("tweedie", "continuous-mixture") else 50_000  # these invert slowly
    close(ts.simulate(model, size, seed=6).values, definition(model, size, 6).values, 1e-7)


@pytest.mark.parametrize(
    ("count", "years"),
    [
        *((count, 300) for count in EVERY_COUNT.values()),
        (ts.Poisson(1e-4), 50_000),
        (ts.Poisson(1e6), 2),
        (ts.NegativeBinomial(3000, 0.5), 20),
    ],
    ids=str,
)
@pytest.mark.slow_with("jax-fused-Poisson(rate=1000000)", "jax-fused-NegativeBinomial(rate=3000")
def test_every_count_gives_the_same_years(count, years, sampler):
    model = ts.Compound(count, ts.Exponential(1))
    drawn, expected = ts.simulate(model, years, seed=7, **sampler), definition(model, years, 7)
    assert np.array_equal(host(drawn.counts), expected.counts)
    close(drawn.values, expected.values, 1e-7)
    assert expected.counts.any()


@pytest.mark.parametrize(("rate", "years"), [(20, 600), (3000, 12)])
@pytest.mark.slow_with("jax-fused-3000", "strict-portable-3000")
def test_chunks_threads_and_length_change_no_bit(rate, years, sampler):
    model = ts.Compound(ts.NegativeBinomial(rate, 3), ts.Lognormal(0, 2))
    whole = host(ts.simulate(model, years, seed=8, **sampler).values)
    threads = 3 if sampler["backend"].threaded else 1
    pieces = ts.simulate(
        model, years, seed=8, chunk_size=years // 3 - 1, threads=threads, **sampler
    )
    assert np.array_equal(host(pieces.values), whole)
    assert np.array_equal(
        host(ts.simulate(model, 7, seed=8, threads=1, **sampler).values), whole[:7]
    )


def test_a_fresh_seed_is_recorded():
    first, second = ts.simulate(STANDARD, 10), ts.simulate(STANDARD, 10)
    assert first.seed != second.seed
    assert np.array_equal(ts.simulate(STANDARD, 10, seed=first.seed).values, first.values)
    assert (first.backend, first.kernel) == ("numpy", "fused")


def test_years_with_no_claim(sampler):
    years = ts.simulate(ts.Compound(ts.Poisson(1e-9), ts.Gamma(2, 1)), 100, seed=1, **sampler)
    assert not host(years.values).any()
    assert float(years.tvar(0.9)) == 0


def test_a_huge_claim_does_not_erase_its_neighbors(sampler):
    model = ts.Compound(ts.Binomial(2, 1), ts.Empirical([1, 1e200], [0.9, 0.1]))
    assert set(host(ts.simulate(model, 500, seed=1, **sampler).values)) <= {2, 1e200, 2e200}


@pytest.mark.parametrize("kernel", ["fused", "portable"])
def test_memory_does_not_grow_with_the_claims(kernel):
    model = ts.Compound(ts.Poisson(1e7), ts.Exponential(1))
    ts.simulate(STANDARD, 1, kernel=kernel)
    tracemalloc.start()
    years = ts.simulate(model, 2, seed=1, kernel=kernel)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(years.values, 1e7, 3e-3)
    assert peak < 20e6  # one year's claims alone are 80 MB


def test_margins():
    years = ts.simulate(ts.Compound(ts.Poisson(6), ts.Gamma(2, 3)), 500_000, seed=9)
    counts = years.counts
    seen = np.bincount(np.minimum(counts, 18))
    chances = np.append(stats.poisson(6).pmf(range(18)), stats.poisson(6).sf(17))
    assert stats.chisquare(seen, chances * counts.size).pvalue > 1e-3
    levels = stats.gamma(2 * counts[counts > 0], scale=3).cdf(years.values[counts > 0])
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert abs(stats.pearsonr(levels, counts[counts > 0]).statistic) < 4 / counts.size**0.5


def test_years_and_neighboring_seeds_are_independent():
    model, size = ts.Compound(ts.Poisson(30), ts.Exponential(1)), 200_000
    a, *others = (ts.simulate(model, size, seed=seed).values for seed in (0, 1, 2, 2**32))
    for b in [*others, np.roll(others[0], 1), *(np.roll(a, lag) for lag in (1, 2, 8, 256))]:
        tenths = [stats.rankdata(x, "ordinal") * 10 // (size + 1) for x in (a, b)]
        assert stats.chisquare(np.bincount((10 * tenths[0] + tenths[1]).astype(int))).pvalue > 1e-3
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / size**0.5


def test_the_far_tail():
    # The totals' tail is that of their largest claim, which here needs second words.
    values = ts.simulate(ts.Compound(ts.Poisson(1000), ts.Pareto(0.1, 1)), 300_000, seed=10).values
    levels = values[values > 1e60] ** -0.1 * 1e6
    assert abs(levels.size - 300) < 4 * 300**0.5
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_the_progress_bar(capsys):
    ts.simulate(STANDARD, 10, progress=True)
    assert "years" in capsys.readouterr().err
    ts.simulate(STANDARD, 10)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"years": 0}, "years must be a whole number from 1"),
        ({"years": math.nan}, "years must be a whole number"),
        ({"years": 10**11, "keep": True}, r"would need .* GB"),
        ({"years": 5, "seed": -1}, "seed must be a whole number from 0"),
        ({"years": 5, "kernel": "fuse"}, "did you mean 'fused'"),
        ({"years": 5, "threads": 0}, "threads must be"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        ts.simulate(STANDARD, **settings)


@pytest.mark.parametrize("rate", [2, 90, 1500, 3000])
@pytest.mark.parametrize("lowest", [0.5, 60, 1e9], ids=["working", "high", "remote"])
def test_a_tower_is_the_same_however_its_claims_are_found(rate, lowest):
    tower = ts.Tower([ts.XL(x, x, [1, 0.5]) for x in lowest * 2.0 ** np.arange(6)])
    book = ts.Reinsured(ts.Compound(ts.Poisson(rate), ts.Lognormal(0, 2)), tower)
    drawn, expected = ts.simulate(book, 150, seed=8), definition(book, 150, 8)
    again = ts.simulate(book, 150, seed=8, chunk_size=7)
    for row in range(16):
        close(drawn.row(row), expected.row(row), 1e-7, 1e-7 * expected.largest.max())
        assert np.array_equal(drawn.row(row), again.row(row))


def test_a_lone_claim_is_its_years_largest():
    book = ts.Reinsured(ts.Compound(ts.FixedCount(1), ts.Gamma(2, 1)), ts.XL(1, 6))
    years = ts.simulate(book, 100_000, seed=9)
    assert np.array_equal(years.largest, years.gross.values)


@pytest.mark.parametrize("rate", [30, 2500])
def test_years_on_both_sides_of_two_to_the_32(rate):
    numpy = ts.get_backend("numpy")
    job = job_of(ts.Compound(ts.Poisson(rate), ts.Exponential(1)).on(numpy), 40, 2**63 + 5, 1)
    both = numpy.fused_sampler(job), PortableSampler(numpy, job)
    close(*(each.totals(2**32 - 17, each.counts(2**32 - 17, 40)) for each in both), 1e-7)


@pytest.mark.parametrize(
    "chances", [[0.5, 0.25, 0.25], [0.3, 0.2, 0.5], [2**-9, 0.75, 0.25 - 2**-9]]
)
def test_the_words_beside_a_jump_are_on_their_own_sides(chances):
    """A word is rounded to find its cell, so these would land in the next one."""
    numpy = ts.get_backend("numpy")
    model = ts.Compound(ts.Poisson(1), ts.Empirical([1, 2, 3], chances)).on(numpy)
    bits, _, _, table = numpy.fused_sampler(job_of(model, 1, 0, 0))._cells
    words = (np.cumsum(chances)[:2, None] * 2**32).astype(np.int64) + np.arange(-200, 200)
    signed = words.astype(np.uint32).view(np.int32)
    rows = table.reshape(-1, 4)[signed.astype(np.float32).view(np.uint32) >> (23 - bits)]
    found = np.where(np.isnan(rows[..., 3]) & ~(signed < rows[..., 2]), rows[..., 1], rows[..., 0])
    expected = 1 + np.searchsorted(np.cumsum(chances), (words + 0.5) / 2**32)
    assert np.all((found == expected) | np.isnan(found))


def test_a_layer_with_many_different_reinstatements():
    layer = ts.XL(1, 2, np.linspace(1, 0.1, 3000), aggregate_deductible=3)
    book = ts.Reinsured(STANDARD, layer)
    drawn, expected = ts.simulate(book, 200, seed=3), definition(book, 200, 3)
    close(drawn.reinstatement_premiums[0], expected.reinstatement_premiums[0], 1e-7)


def test_years_do_not_depend_on_what_a_mixture_was_asked_before():
    def model():
        return ts.Compound(
            ts.Poisson(5), ts.Mixture([ts.Gamma(k, k) for k in (1, 2, 3, 4)], [0.25] * 4)
        )

    ts.quantile(used := model(), 0.9, rtol=1e-9)
    assert np.array_equal(*(ts.simulate(m, 500, seed=1).values for m in (used, model())))


@pytest.mark.parametrize("name", ["beta", "inverse", "mixture", "layered"])
def test_quantiles_that_are_solved_for_do_not_depend_on_the_chunk(name):
    mixture = ts.Mixture([ts.Lognormal(0, 1), ts.Gamma(2, 3), ts.Lomax(2, 1)], [0.2, 0.3, 0.5])
    laws = ts.Beta(2, 5), ts.InverseGaussian(1, 2), mixture, ts.Layer(ts.Beta(2, 5), 0.1, 0.5)
    model = ts.Compound(ts.Poisson(3), laws[["beta", "inverse", "mixture", "layered"].index(name)])
    whole, cut = (
        ts.simulate(model, 2000, seed=3, kernel="portable", chunk_size=n) for n in (2000, 700)
    )
    assert np.array_equal(whole.values, cut.values)
