"""SciPy distributions with kinks that nobody declares."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import close


def histogram(counts, edges):
    return stats.rv_histogram((counts, edges), density=False)


def uniforms(counts, edges):
    """The first two moments, and the stop-loss function, of a mixture of uniform laws."""
    chances, low, high = counts / np.sum(counts), edges[:-1], edges[1:]

    def stop_loss(x):
        squares = np.maximum(high - x, 0) ** 2 - np.maximum(low - x, 0) ** 2
        return chances @ (squares / (2 * (high - low)))

    return chances @ (low + high) / 2, chances @ (low**2 + low * high + high**2) / 3, stop_loss


def test_a_histogram_of_small_and_large_claims():
    claim = histogram([99, 1], [0, 1e3, 1e6])()
    close(ts.from_scipy(claim).mean(), 5500, 1e-13)
    model = ts.Compound(ts.Poisson(2), claim)
    paid = ts.Layer(claim, 500, 5e5).mean()
    close(paid, 0.99 * 125 + 0.01 * (500 + (999_000**2 - 499_500**2) / 2 / 999_000), 1e-12)
    close(ts.price(model, ts.XL(5e5, 500)).expected_loss, 7750, 1e-9)


@pytest.mark.parametrize("bins", [7, 5000])
def test_histograms_with_empty_bins_in_other_units(bins):
    generator = np.random.default_rng(bins)
    counts, edges = generator.poisson(1.0, bins), np.cumsum(generator.lognormal(0, 2, bins + 1))
    law = ts.from_scipy(histogram(counts, edges)(loc=5e5, scale=1e3))
    mean, square, stop_loss = uniforms(counts, 5e5 + 1e3 * edges)
    close(np.array([law.mean(), law.moment(2), law.var()]), [mean, square, square - mean**2], 1e-11)
    close(law.stop_loss(mean), stop_loss(mean), 1e-11)


def test_a_quantile_at_an_empty_bin_is_its_near_edge():
    law = ts.from_scipy(histogram([0, 1, 0, 3, 0], [0, 1, 2, 5, 8, 9])())
    close(law.quantile([0, 0.25, 0.5, 1]), [1, 2, 6, 8], 1e-14)


@pytest.mark.parametrize(
    "theirs",
    [
        stats.triang(0.013, 1e3, 1e6),
        stats.triang(0.75),
        stats.trapezoid(0.1, 0.25, 0, 1e-6),
        stats.laplace_asymmetric(0.4, 10, 2),
        stats.loglaplace(4.5, scale=1e6),
        stats.dweibull(0.5),
        stats.beta(2.3, 0.6),
        stats.fisk(4.2),
        stats.pearson3(-2),
    ],
    ids=lambda law: law.dist.name,
)
def test_moments_match_closed_forms(theirs):
    law = ts.from_scipy(theirs)
    close(law.mean(), theirs.mean(), 1e-11, 1e-11 * theirs.std())
    close(law.var(), theirs.var(), 1e-10)
    close(law.quantile([0.01, 0.6, 0.999]), theirs.ppf([0.01, 0.6, 0.999]), 1e-10)


def test_the_newer_classes():
    parts = [stats.Uniform(a=0, b=1e3), stats.Uniform(a=2e3, b=1e6)]
    law = ts.from_scipy(stats.Mixture(parts, weights=[0.99, 0.01]))
    mean, square, _ = uniforms(np.array([99, 0, 1]), np.array([0, 1e3, 2e3, 1e6]))
    close(np.array([law.mean(), law.moment(2)]), [mean, square], 1e-11)
    triangle = stats.make_distribution(stats.triang)(c=0.25)
    # Below 1/2 the density is 8x up to 1/4, and then 8(1 − x)/3. Its mass there is 2/3.
    close(ts.from_scipy(stats.truncate(triangle, ub=0.5)).mean(), (1 / 24 + 11 / 72) * 1.5, 1e-11)


class Stepped(stats.rv_continuous):
    """Even up to 1,000 with chance 0.9, and then a Pareto tail of index 2.1."""

    def _pdf(self, x):
        return np.where(x < 1e3, 9e-4, 2.1e-4 * (np.maximum(x, 1e3) / 1e3) ** -3.1)


class SteppedWithCdf(Stepped):
    def _cdf(self, x):
        return np.where(x < 1e3, 9e-4 * x, 1 - 0.1 * (np.maximum(x, 1e3) / 1e3) ** -2.1)


@pytest.mark.parametrize("family", [Stepped, SteppedWithCdf])
def test_a_piecewise_density_of_ones_own(family):
    law = ts.from_scipy(family(a=0)())
    close(np.array([law.mean(), law.moment(2)]), [450 + 210 / 1.1, 3e5 + 2.1e6], 1e-10)
    close(law.sf([500, 1e13]), [0.55, 1e-22], 1e-11)
    close(law.extreme_value_index(), 1 / 2.1, 1e-8)
    assert law.skewness() == np.inf
    same = ts.Spliced(ts.Uniform(0, 1e3), ts.Pareto(2.1, 1e3), 1e3, 0.1)
    found, expected = (ts.quantile(ts.Compound(ts.Poisson(2), c), [0.7, 0.99]) for c in (law, same))
    assert np.all(np.abs(found.value - expected.value) <= found.error + expected.error)


def test_a_support_that_is_not_declared():
    class Roof(stats.rv_continuous):
        def _pdf(self, x):
            return np.interp(x, [0, 2e5, 6e5], [2.5e-6, 2.5e-6, 0], left=0)

    law = ts.from_scipy(Roof()())
    close(law.mean(), (1e5 + 2e5 + 4e5 / 3) / 2, 1e-11)
    close(law.quantile([0, 0.25, 1]), [0, 1e5, 6e5], 1e-11)
    close(ts.quantile(ts.Compound(ts.FixedCount(2), law), 0.125).value, 2e5, 1e-6)


@pytest.mark.parametrize(("weight", "far"), [(0.1, 6), (1e-3, 1e3), (1e-9, 1e6)])
def test_a_smooth_density_with_two_modes(weight, far):
    parts = [stats.Normal(mu=1, sigma=1), stats.Normal(mu=far, sigma=0.5)]
    theirs = stats.Mixture(parts, weights=[1 - weight, weight])
    law = ts.from_scipy(theirs)
    close(np.array([law.mean(), law.var()]), [theirs.mean(), theirs.variance()], 1e-9)


def test_a_density_written_for_one_amount():
    class Step(stats.rv_continuous):
        def _pdf(self, x):
            return 0.3 if x < 1 else 0.35

    close(ts.from_scipy(Step(a=0, b=3)()).mean(), 1.55, 1e-12)


def test_a_thin_spike_is_found():
    class Spiked(stats.rv_continuous):
        def _pdf(self, x):
            return 0.999 + np.where((x > 0.7) & (x < 0.7005), 2.0, 0.0)

    close(ts.from_scipy(Spiked(a=0, b=1)()).mean(), 0.4995 + 0.001 * 0.70025, 1e-11)


def test_a_density_that_does_not_add_up_is_refused():
    with pytest.raises(ValueError, match="does not integrate to 1"):
        ts.from_scipy(Stepped(a=0, b=2e3)())


def test_integrals_that_do_not_settle_are_reported():
    class Inconsistent(SteppedWithCdf):
        def _pdf(self, x):
            return super()._pdf(x) / 2

        def _ppf(self, p):
            return np.where(p < 0.9, p / 9e-4, 1e3 * (10 * (1 - p)) ** (-1 / 2.1))

    with pytest.warns(ts.AccuracyWarning, match="good only to about"):
        law = ts.from_scipy(Inconsistent(a=0)())
    close(law.mean(), 450 + 210 / 1.1, law.precision)
