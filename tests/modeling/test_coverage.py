"""How often the interval from the fit holds the true quantile. Run it with -s for the table."""

import warnings

import numpy as np
import pytest
from scipy import stats

import tailsum as ts

SAMPLES, YEARS = 200, 10


def one_family(family):
    return lambda claims: ts.fit(family, claims)


def top_tenth(claims):
    return ts.evt.fit_tail(claims, np.quantile(claims, 0.9))


#: The mean count, its shape if it is overdispersed, the claims, and how they are fitted.
CASES = {
    "lognormal, 50 claims": (5, None, stats.lognorm(1.5), one_family(ts.Lognormal)),
    "Lomax, 200 claims": (20, None, stats.lomax(2), one_family(ts.Lomax)),
    "gamma, overdispersed": (40, 8, stats.gamma(2), one_family(ts.Gamma)),
    "splice, 600 claims": (60, None, stats.lomax(2.5), top_tenth),
    "family unknown, 200 claims": (20, None, stats.lognorm(1.2), ts.rank_fits),
}


def rare_year(risk):
    return ts.quantile(risk, 0.995, rtol=1e-2).value


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_coverage(name):
    rate, shape, law, fit = CASES[name]
    count = ts.NegativeBinomial(rate, shape) if shape else ts.Poisson(rate)
    truth = ts.quantile(ts.Compound(count, law), 0.995).value
    below = above = 0
    for seed in range(SAMPLES):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.gamma(shape, rate / shape, YEARS) if shape else [rate] * YEARS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fits = ts.fit_counts(type(count), counts), fit(law.rvs(counts.sum(), rng))
            # The draws are nearly in order of this quantile, so the ends lie among the outer ones.
            draws = ts.predictive_model(*fits, seed=seed).draws
            found = np.sort(list(map(rare_year, draws[:6] + draws[-6:])))
        below, above = below + (truth < found[2]), above + (truth > found[-3])
    print(f"\n{name}: {1 - (below + above) / SAMPLES:.1%} covered, {below} below and {above} above")
    assert max(below, above) <= stats.binom(SAMPLES, 0.025).isf(1e-4)
    assert below + above > 0
