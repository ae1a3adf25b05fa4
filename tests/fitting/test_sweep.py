"""Fits of random data sets like real ones, against SciPy's likelihoods and closed forms."""

import collections
import dataclasses
import math
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import tailsum as ts
from tailsum import evt

# Each family: SciPy's shapes and scale from our parameters, and typical parameters in a unit.
FAMILIES = {
    ts.Lognormal: (
        stats.lognorm,
        lambda mu, sigma: (sigma, 0, np.exp(mu)),
        lambda draw, unit: (math.log(unit), draw(0.01, 2.2)),
    ),
    ts.Gamma: (stats.gamma, lambda a, s: (a, 0, s), lambda draw, unit: (draw(0.7, 1e4), unit)),
    ts.Weibull: (
        stats.weibull_min,
        lambda a, s: (a, 0, s),
        lambda draw, unit: (draw(0.5, 50), unit),
    ),
    ts.Exponential: (stats.expon, lambda s: (0, s), lambda draw, unit: (unit,)),
    ts.LogLogistic: (stats.fisk, lambda a, s: (a, 0, s), lambda draw, unit: (draw(1, 8), unit)),
    ts.Lomax: (stats.lomax, lambda a, s: (a, 0, s), lambda draw, unit: (draw(0.7, 1.6), unit)),
    ts.InverseGamma: (
        stats.invgamma,
        lambda a, s: (a, 0, s),
        lambda draw, unit: (draw(1, 30), unit),
    ),
    ts.Frechet: (stats.invweibull, lambda a, s: (a, 0, s), lambda draw, unit: (draw(1, 5), unit)),
}
DROP = stats.chi2(1).ppf(0.95) / 2


def drawing(seed):
    rng = np.random.default_rng(seed)
    return rng, lambda low, high: math.exp(rng.uniform(math.log(low), math.log(high)))


@dataclasses.dataclass
class Book:
    """Claims of one family, perhaps with deductibles, limits, rounding and zeros."""

    family: type
    truth: tuple
    unit: float
    x: np.ndarray
    start: np.ndarray
    censored: np.ndarray
    zeros: int

    @classmethod
    def drawn(cls, seed):
        rng, draw = drawing(seed)
        family, unit, size = list(FAMILIES)[seed % 8], draw(1, 1e9), int(draw(150, 3000))
        theirs, shapes, typical = FAMILIES[family]
        truth = typical(draw, unit)
        law, (truncated, limited, rounded, zeros) = theirs(*shapes(*truth)), rng.random(4) < 0.4
        missed = rng.choice(rng.uniform(0, 0.3, rng.integers(1, 4)), size) * truncated
        x, start = law.ppf(rng.uniform(missed, 1)), law.ppf(missed)
        if rounded:  # upward, so that claims stay above their deductibles, and finely
            step = 10.0 ** math.floor(
                math.log10(min(law.ppf(0.02), np.ptp(law.interval(0.5))) / 300)
            )
            x = step * np.ceil(x / step)
        limits = law.isf(rng.choice(rng.uniform(0.01, 0.15, rng.integers(1, 4)), size) * limited)
        zeros = int(size * rng.uniform(0.05, 1)) if zeros and not truncated else 0
        return cls(family, truth, unit, np.minimum(x, limits), start, x > limits, zeros)

    def fit(self, factor=1.0, flagged=True):
        x, censored = (np.append(rows, np.zeros(self.zeros)) for rows in (self.x, self.censored))
        start = factor * self.start if self.start.any() else None
        flags = censored if flagged else None
        return ts.fit(self.family, factor * x, start, flags, zero_inflated=self.zeros > 0)

    def loglik(self, values):
        theirs, shapes, _ = FAMILIES[self.family]
        given, (starts, counts) = shapes(*values), np.unique(self.start, return_counts=True)
        exact = theirs.logpdf(self.x[~self.censored], *given).sum()
        limited = theirs.logsf(self.x[self.censored], *given).sum()
        return exact + limited - counts @ theirs.logsf(starts, *given)


def check_severity(seed, tally):
    book = Book.drawn(seed)
    fit = book.fit()
    if fit.message:
        return
    names = [name for name in fit.params if name != "p0"]
    found, errors = (np.array([by[name] for name in names]) for by in (fit.params, fit.stderr))
    atom, total = 0.0, book.zeros + book.x.size
    if book.zeros:
        p0 = book.zeros / total
        atom = book.zeros * math.log(p0) + book.x.size * math.log1p(-p0)
        tally.worst("stderr", fit.stderr["p0"] / math.sqrt(p0 * (1 - p0) / total) - 1, 2e-3)
    tally.worst("loglik", fit.loglik - atom - book.loglik(found), 1e-5)

    # Positive parameters move by factors, along which the likelihood's ridges are straight.
    def cost(move):
        by_factor = found * np.exp(move * errors / found)
        return -book.loglik(np.where(np.array(names) == "mu", found + move * errors, by_factor))

    h, axes = 2e-3, np.eye(found.size)
    rises = [[cost(step * a) - cost(-step * a) for step in (h, 2 * h)] for a in axes]
    slope = np.array(rises) @ [8, -1] / (12 * h)
    bends = [[cost(h * (a + b)) + cost(-h * (a + b)) for a in axes] for b in axes]
    across = [[cost(h * (a - b)) + cost(h * (b - a)) for a in axes] for b in axes]
    covariance = np.linalg.inv((np.array(bends) - across) / (4 * h**2))
    tally.worst("distance from the maximum, in errors", np.abs(covariance @ slope).max(), 1e-2)
    tally.worst("stderr", np.abs(np.sqrt(np.diag(covariance)) - 1).max(), 1e-2)

    plain = book.fit(1 / book.unit).distribution.isf(1e-3)
    tally.worst("unit", fit.distribution.isf(1e-3) / (book.unit * plain) - 1, 1e-4)
    for name, truth in zip(names, book.truth, strict=True):
        tally.covers("interval", fit.interval(name), truth)
    interval = fit.profile_interval(names[0])
    tally.covers("profile_interval", interval, book.truth[0])
    for end in interval[1:]:
        move = end - found[0] if names[0] == "mu" else found[0] * math.log(end / found[0] or 1)
        if end == 0 or math.isinf(end):
            continue
        at = move / errors[0]
        if found.size == 1:
            least = cost(np.array([at]))
        else:
            near = at * covariance[0, 1]
            inner = lambda v: cost(np.array([at, v]))  # noqa: B023, E731
            least = optimize.minimize_scalar(inner, (near, near + 0.01), tol=1e-6).fun
        tally.worst("profile", least - cost(0 * found) - DROP, 1e-3)

    if np.sum(book.x == book.x.max()) >= 5:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            book.fit(flagged=False)
        assert any("policy limit" in str(warning.message) for warning in said)


def check_counts(seed, tally):
    rng, draw = drawing(seed)
    rate, shape, years = draw(300, 1e8), draw(1, 100), int(draw(8, 40))
    volumes = rng.uniform(0.5, 2, years) if seed % 2 else np.ones(years)
    counts = rng.poisson(rate * volumes * rng.gamma(shape, 1 / shape, years))
    fit = ts.fit_counts(ts.NegativeBinomial, counts, volumes)
    if fit.message:
        return
    means, a = fit.params["rate"] * volumes, fit.params["shape"]
    exact = stats.nbinom.logpmf(counts, a, a / (a + means)).sum()
    tally.worst("loglik", fit.loglik - exact, 1e-4)
    score, information = (a * (counts - means) / (a + means)).sum(), a * means / (a + means) ** 2
    information = information @ (a + counts)
    tally.worst("distance from the maximum, in errors", score / information**0.5, 1e-2)
    tally.worst("stderr", fit.stderr["rate"] / fit.params["rate"] * information**0.5 - 1, 1e-2)


def check_tail(seed, tally):
    rng, draw = drawing(seed)
    gamma, unit, size = draw(0.2, 1.2), draw(1, 1e9), int(draw(400, 4000))
    x = unit * rng.random(size) ** -gamma
    limit = np.sort(x)[-int(draw(6, 30))] * 0.999 if seed % 2 else math.inf
    data = np.append(np.minimum(x, limit), np.zeros(rng.integers(2) * size))
    k, order = size // 3, np.sort(data)[::-1]
    found = evt.hill(data, k)
    exact = np.log(order[:k] / order[k]).sum() / np.sum(order[:k] < limit)
    tally.worst("hill", found.value / exact - 1, 1e-10)
    tally.covers("hill, at 99%", (0, found.value - found.error, found.value + found.error), gamma)
    fit = evt.fit_tail(data, order[k], censored=data == limit)
    rare = 1e-3 * size / data.size
    tally.covers("quantile_interval", fit.quantile_interval(1 - rare), unit * 1e3**gamma)


class Tally:
    def __init__(self):
        self.errors, self.covered = collections.defaultdict(float), collections.defaultdict(list)

    def worst(self, name, error, allowed):
        assert abs(error) <= allowed, name
        self.errors[name] = max(self.errors[name], abs(float(error)))

    def covers(self, name, interval, truth):
        self.covered[name].append(interval[1] <= truth <= interval[2])


def sweep(seeds):
    tally, warned = Tally(), []
    for seed in seeds:
        check = (check_severity, check_severity, check_severity, check_counts, check_tail)[seed % 5]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("error")
            warnings.simplefilter("always", ts.FitWarning)
            try:
                check(seed, tally)
            except AssertionError as failure:
                raise AssertionError(f"seed {seed}: {failure}") from failure
        warned += [f"seed {seed}: {warning.message}" for warning in said[:1]]
    print(f"\n{len(seeds)} data sets, of which {len(warned)} warned", *warned, sep="\n")
    print(*(f"worst {name}: {error:.2g}" for name, error in tally.errors.items()), sep="\n")
    assert len(warned) <= len(seeds) / 100
    for name, hits in tally.covered.items():
        print(f"{name} covers {sum(hits)} of {len(hits)}")
        assert stats.binom.cdf(sum(hits), len(hits), 0.99 if "99%" in name else 0.95) > 1e-3, name


def test_a_few_data_sets():
    sweep(range(30))


@pytest.mark.slow
def test_many_data_sets():
    sweep(range(100, 500))
