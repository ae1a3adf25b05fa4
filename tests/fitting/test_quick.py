"""Newton's method on condensed claims, against SciPy and against the direct search."""

import warnings

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import close
from tailsum.fitting import estimation
from tailsum.fitting.data.condensed import condensed
from tailsum.fitting.selection import FAMILIES

TWINS = {
    ts.Weibull: stats.weibull_min(0.6, scale=3e4),
    ts.Lomax: stats.lomax(1.7, scale=0.02),
    ts.GPD: stats.genpareto(-0.3, scale=5),
    ts.Burr: stats.burr12(2, 0.8, scale=1e7),
    ts.LogLogistic: stats.fisk(1.5, scale=10),
    ts.InverseGamma: stats.invgamma(2.5, scale=100),
    ts.Frechet: stats.invweibull(2, scale=100),
    ts.Gamma: stats.gamma(0.3, scale=100),
}


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(estimation, "search", None)


@pytest.mark.parametrize("family", TWINS)
def test_it_is_as_likely_as_scipys_with_no_search(family, no_search):
    twin = TWINS[family]
    x = twin.rvs(2000, random_state=1)
    theirs = twin.dist.fit(x, *twin.args, floc=0, scale=twin.kwds["scale"])
    found = ts.fit(family, x)
    close(found.loglik, ts.log_likelihood(found.distribution, x), 1e-13)
    assert found.loglik >= twin.dist.logpdf(x, *theirs).sum() - 1e-8


def test_a_burr_becomes_the_pareto_of_claims_above_a_threshold(no_search):
    x = stats.pareto(1.3, scale=25_000).rvs(5000, random_state=2)
    with pytest.warns(ts.FitWarning, match="boundary"):
        found = ts.fit(ts.Burr, x)
    alpha = 1 / np.log(x / x.min()).mean()
    close(found.loglik, stats.pareto(alpha, scale=x.min()).logpdf(x).sum(), 0, 1e-6)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 32))]
)
def test_it_is_as_likely_as_the_direct_search(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    x = list(TWINS.values())[seed % 8].rvs(int(rng.integers(150, 1500)), random_state=rng)
    start, limit = np.quantile(x, [0.4, 0.95])
    x = x[x > start] if seed % 2 else x
    arguments = np.minimum(x, limit), start if seed % 2 else None, x >= limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.FitWarning)
        found = {fit.name: fit.loglik for fit in ts.rank_fits(*arguments, families=FAMILIES)}
        monkeypatch.setattr(estimation, "quickly", lambda *_: None)
        for fit in ts.rank_fits(*arguments):
            assert found[fit.name] >= fit.loglik - 2e-5, fit


@pytest.mark.parametrize("shift", [0, -3])
def test_condensed_claims_keep_smooth_sums(shift):
    rng = np.random.default_rng(3)
    x, weights = np.sort(rng.lognormal(0, 1.5, 50_000)) + shift, rng.integers(1, 4, 50_000)
    few, shares = condensed(x, weights.astype(float))
    assert few.size < 250
    for function in (np.ones_like, lambda x: np.log(x + 4), lambda x: np.log(1.001 * x.max() - x)):
        close(shares @ function(few), weights @ function(x), 1e-8)
