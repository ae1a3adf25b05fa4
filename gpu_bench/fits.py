"""Fits of 2,000 claims beside SciPy's, and the jobs that are built on fits."""

from __future__ import annotations

import contextlib
import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import tailsum as ts
from tailsum.cli import main
from timing import Row, cpu_time, yardstick

#: SciPy searches for these. Given a location of zero, it has a formula for the second lot.
SEARCHED = {
    ts.Weibull: stats.weibull_min(0.7),
    ts.Lomax: stats.lomax(2),
    ts.GPD: stats.genpareto(0.4),
    ts.Burr: stats.burr12(1.5, 1.2),
    ts.LogLogistic: stats.fisk(1.8),
    ts.InverseGamma: stats.invgamma(2.5),
    ts.Frechet: stats.invweibull(2),
}
BY_FORMULA = {
    ts.Lognormal: stats.lognorm(1.5),
    ts.Gamma: stats.gamma(0.8),
    ts.InverseGaussian: stats.invgauss(2),
    ts.Pareto: stats.pareto(1.5),
}
COUNTS = [166, 170, 181, 153, 163, 207, 238, 226, 210, 235, 218]


def claims(twin, seed: int, size: int = 2000) -> np.ndarray:
    return 1e4 * twin.rvs(size, random_state=seed)


def against_scipy(title: str, twins: dict, target: float | None, **held: float) -> Row:
    ratios, gains = {}, []
    for family, twin in twins.items():
        each = []
        for x in (claims(twin, seed) for seed in range(5)):
            ours, fit = cpu_time(lambda x=x, family=family: ts.fit(family, x))
            theirs, found = cpu_time(lambda x=x, twin=twin: twin.dist.fit(x, **held))
            each.append(theirs / ours)
            gains.append(fit.loglik - twin.dist.logpdf(x, *found).sum())
        ratios[family.__name__] = np.median(each)
    least, most = (choose(ratios, key=ratios.get) for choose in (min, max))
    detail = f"for {least}; {ratios[most]:.2g} for {most}"
    if held:
        detail += f"; our log-likelihood is never lower by over {max(-min(gains), 0):.0e}"
    return Row(title, ratios[least], "× SciPy's speed", target, detail)


def rows(backends: list[str], peer_python: str | None = None) -> Iterator[Row]:
    def in_yardsticks(title: str, target: float, works: list, rival=None) -> Row:
        times = np.divide([cpu_time(work)[0] for work in works], unit := yardstick())
        detail = f"the slowest of {times.size} takes {times.max():.3g}"
        if rival and peer_python:
            detail += f"; SciPy takes {cpu_time(rival)[0] / unit:.3g}"
        return Row(title, np.median(times), "yardsticks", target, detail, most=True)

    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore")
        ts.rank_fits(claims(stats.expon(), 0))
        yield against_scipy("A fit that SciPy must search for", SEARCHED, 5, floc=0)
        yield against_scipy("One that it has a formula for", BY_FORMULA, 5, floc=0)
        yield against_scipy("The same, with SciPy's location left free", BY_FORMULA, 5)
        every = SEARCHED | BY_FORMULA
        samples = {family: claims(twin, 7) for family, twin in every.items()}
        yield in_yardsticks(
            "`rank_fits`",
            8,
            [lambda x=x: ts.rank_fits(x) for x in samples.values()],
            lambda: [twin.dist.fit(samples[ts.Lognormal], floc=0) for twin in every.values()],
        )
        fits = [ts.fit(family, samples[family]) for family in (ts.Lognormal, ts.Burr, ts.Gamma)]
        x = samples[ts.Lomax]
        fits.append(ts.fit(ts.Lomax, x[x > 1e3], 1e3))
        yield in_yardsticks(
            "`goodness_of_fit`",
            40,
            [lambda fit=fit: ts.goodness_of_fit(fit, seed=1) for fit in fits],
            lambda: stats.goodness_of_fit(
                stats.lognorm, samples[ts.Lognormal], known_params={"loc": 0}, n_mc_samples=199
            ),
        )
        counts = ts.fit_counts(ts.NegativeBinomial, COUNTS)
        works = [lambda fit=fit: ts.bootstrap_quantile(counts, fit, 0.995, seed=1) for fit in fits]
        yield in_yardsticks("`bootstrap_quantile`", 60, works)
        path, x = Path(folder) / "claims.csv", 2.5 * claims(stats.pareto(1.6), 1, 75_000)
        np.savetxt(path, x, "%.2f", header="amount", comments="")
        with contextlib.redirect_stdout(quiet := io.StringIO()), contextlib.redirect_stderr(quiet):
            row = in_yardsticks(
                "`tailsum fit` on 75,000 large claims", 100, [lambda: main(["fit", str(path)])]
            )
        yield row._replace(detail="")
