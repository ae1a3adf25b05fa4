"""Random models against independent oracles: does `.error` cover the true error?

`pytest tests/engines/test_fft_sweep.py -s` prints the figures that the manual reports.
"""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import oracles
import tailsum as ts
from books import between


def random_count(rng, most):
    """A count, and its masses above zero."""
    rate, kind = between(rng, 1e-4 if rng.random() < 0.3 else 0.5, most), rng.integers(5)
    if kind == 0:
        shape = between(rng, 0.3, 100) * max(1, rate / 100)
        count = ts.NegativeBinomial(rate, shape)
        law = rate + rate**2 / shape, lambda n: (n + shape - 1) / n * rate / (rate + shape)
    elif kind == 1:
        trials = int(rate / rng.uniform(0.05, 1)) + 2
        count, p = ts.Binomial(trials, rate / trials), rate / trials
        law = rate * (1 - p), lambda n: np.maximum(trials - n + 1, 0) / n * p / (1 - p)
    else:
        count, law = ts.Poisson(rate), (rate, lambda n: rate / n)
    zero = rng.choice([0, rng.random()]) if rng.random() < 0.2 else None
    return count if zero is None else ts.ZeroModified(count, zero), *oracles.count_masses(
        rate, *law, zero
    )


def gamma(rng, unit):
    count, n, masses = random_count(rng, 1e6)
    shape = between(rng, 0.05, 3000)
    return count, ts.Gamma(shape, unit), oracles.GammaSeries(masses, n * shape, unit)


def levy(rng, unit):
    count, n, masses = random_count(rng, 1e6)
    return count, ts.Levy(unit), oracles.LevySeries(n, masses, unit)


def lattice(rng, unit):
    count, n, masses = random_count(rng, 100)
    size = rng.integers(2, 12)
    chances = rng.dirichlet(np.full(size, 0.7))
    severity = ts.Empirical(unit * np.arange(size), chances)
    return count, severity, oracles.Atoms.by_convolution(n, masses, chances, unit)


def _two_poissons(rate, share):
    ranges = [
        np.arange(max(int(r - 12 * r**0.5), 0), int(r + 12 * r**0.5 + 30))
        for r in (rate * share, rate * (1 - share))
    ]
    i, j = (a.ravel() for a in np.meshgrid(*ranges))
    masses = stats.poisson.pmf(i, rate * share) * stats.poisson.pmf(j, rate * (1 - share))
    return i, j, masses


def atom_and_gamma(rng, unit):
    rate, share = between(rng, 0.01, 100), rng.uniform(0.05, 0.95)
    amount, shape = unit * between(rng, 0.2, 30), between(rng, 0.5, 20)
    severity = ts.Mixture([ts.Empirical([amount]), ts.Gamma(shape, unit)], [share, 1 - share])
    i, j, masses = _two_poissons(rate, share)
    return ts.Poisson(rate), severity, oracles.GammaSeries(masses, j * shape, unit, i * amount)


def unrelated_atoms(rng, unit):
    rate, share = between(rng, 0.01, 300), rng.uniform(0.05, 0.95)
    amounts = unit, unit * between(rng, 1.001, 30)
    i, j, masses = _two_poissons(rate, share)
    oracle = oracles.Atoms(i * amounts[0] + j * amounts[1], masses)
    return ts.Poisson(rate), ts.Empirical(amounts, [share, 1 - share]), oracle


def heavy(rng, unit):
    rate, a, b = between(rng, 0.05, 60), between(rng, 0.6, 3), rng.uniform(0.4, 1)
    severity, sf = [
        (
            ts.Lognormal(np.log(unit), 0.5 + a),
            lambda x: special.erfc(np.log(x) / (0.5 + a) / 2**0.5) / 2,
        ),
        (ts.Lomax(a, unit), lambda x: (1 + x) ** -a),
        (ts.Burr(a, b, unit), lambda x: (1 + x**b) ** -a),
        (ts.Weibull(0.7 * b, unit), lambda x: np.exp(-(x ** (0.7 * b)))),
    ][rng.integers(4)]
    mean = rate * severity.mean()
    oracle = oracles.LaplaceInversion(lambda change: rate * change, lambda x: sf(x / unit), mean)
    return ts.Poisson(rate), severity, oracle


KINDS = gamma, levy, lattice, atom_and_gamma, unrelated_atoms, heavy


def drawn(number, seed):
    """A model of this kind, two levels, and its oracle."""
    rng, kind = np.random.default_rng([number, seed]), KINDS[number]
    count, severity, oracle = kind(rng, between(rng, 1e-6, 1e12))
    least = 1e-3 if kind is heavy else 1e-9
    return (
        ts.Compound(count, severity),
        1 - np.array([between(rng, least, 0.5) for _ in range(2)]),
        oracle,
    )


@pytest.mark.parametrize("each", [15, pytest.param(60, marks=pytest.mark.slow)])
def test_errors_cover_the_truth(each):
    figures = covered = warned = 0
    worst = 0.0
    for number in range(len(KINDS)):
        for seed in range(each):
            model, p, oracle = drawn(number, seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                quantile, tvar = ts.quantile(model, p), ts.tvar(model, p)
            warned += bool(caught)
            for estimate, exact in ((quantile, oracle.quantile), (tvar, oracle.tvar)):
                for i in range(2):
                    truth, value = exact(p[i], quantile.value[i]), estimate.value[i]
                    miss = 0.0 if value == truth else abs(value - truth)
                    figures += 1
                    covered += not miss or miss <= estimate.error[i] + oracle.error * truth
                    worst = max(worst, miss and miss / truth)
                    assert caught or miss <= 1e-6 * truth, (model, p[i], estimate, truth)
    models = len(KINDS) * each
    print(f"{models} models, {covered} of {figures} covered, {warned} warned, worst {worst:.2g}")
    assert covered >= 0.99 * figures
    assert warned <= 0.01 * models
