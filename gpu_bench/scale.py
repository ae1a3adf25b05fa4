"""Portfolios, years that do not fit in memory, and workers."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import tailsum as ts
from first_calls import yardsticks
from tailsum.cli.simulating import local_client
from timing import Row, best_times, cost, cpu_time, in_own_process, speedup

THIN = ts.Compound(ts.Poisson(3), ts.Lognormal(0, 2))
_DF = 4


def rows(backends: list[str]) -> Iterator[Row]:
    yield from portfolio_rows(backends)
    yield from tolerance_rows()
    yield from company_rows()
    code = "ts.tvar(ts.simulate(model(3), {}, seed=1, backend='numpy'), 0.999)"
    (many, peak), (few, _) = (in_own_process(code.format(n)) for n in (10**9, 10**7))
    yield Row("1e9 years at rate 3, and their TVaR", peak, "MB", 1000, f"{many:.0f} s", most=True)
    yield cost("Each of those years", many / 100, few, "1e7 kept in memory", 2.5)
    for reuse, how in ((False, "Dask's memory settings"), (True, "those of `--workers`")):
        times = on_workers(2, reuse), on_workers(1, reuse)
        yield speedup(f"1e8 years on two workers, with {how}", *times, "one worker", 1.7)


def portfolio_rows(backends: list[str]) -> Iterator[Row]:
    """Both sides start from the same grids, and neither is timed on making them."""
    models = [ts.Compound(ts.Poisson(5 + i), ts.Lognormal(0, 1 + i / 56)) for i in range(56)]
    grids = [ts.fft(model, backend="numpy") for model in models]

    def correlation(lines: int) -> np.ndarray:
        return 0.3 + 0.7 * np.eye(lines)

    def plain() -> object:
        rng, size = np.random.default_rng(1), 10**6
        scores = np.linalg.cholesky(correlation(56)) @ rng.standard_normal((56, size))
        levels = stats.t.cdf(scores / np.sqrt(rng.chisquare(_DF, size) / _DF), _DF)
        return sum(
            np.interp(u, 1 - g.survival, g.points) for u, g in zip(levels, grids, strict=True)
        )

    def ours(lines: int, years: int, backend: str = "numpy"):
        named = {str(i): grids[i % 56] for i in range(lines)}
        portfolio = ts.Portfolio(named, ts.StudentTCopula(correlation(lines), _DF))
        where = ts.get_backend(backend)
        return lambda: where.wait(ts.simulate(portfolio, years, seed=1, backend=where).values)

    theirs, *times = best_times(plain, *(ours(56, 10**6, name) for name in backends), rounds=2)
    for name, seconds in zip(backends, times, strict=True):
        work, target = f"56 lines, t copula, 1e6 years, {name}", 10 if name == "numpy" else None
        yield speedup(work, seconds, theirs, "`t.cdf` and `np.interp`", target)
    base, years, few, lines, many = best_times(
        *(
            ours(n, size)
            for n, size in ((56, 10**5), (56, 10**6), (6, 10**6), (60, 10**6), (560, 10**5))
        ),
        rounds=2,
    )
    yield cost("56 lines, 1e6 years", years, base, "1e5 years", 12)
    yield cost("60 lines, 1e6 years", lines, few, "6 lines", 12)
    yield cost("560 lines, 1e5 years", many, base, "56 lines", 12)


def tolerance_rows() -> Iterator[Row]:
    """Plain simulation's time is scaled to the same error, by the square of the errors' ratio."""
    path = Path(__file__).parents[1] / "examples/portfolio.toml"
    setup = f"portfolio = ts.read_model({str(path)!r})\n"
    first, later = yardsticks(setup, "ts.tvar(portfolio, 0.995, rtol=1e-3, seed=i)")
    work = "A portfolio's 99.5% TVaR to 1e-3"
    yield Row(f"{work}, first call", first, "yardsticks", 100, f"later, {later:.2g}", most=True)
    portfolio = ts.read_model(path)
    ts.simulate(portfolio, 10**4, backend="numpy")  # neither side is timed on the lines' tables
    ours, found = cpu_time(lambda: ts.tvar(portfolio, 0.995, rtol=1e-3, seed=1))
    theirs, plain = cpu_time(
        lambda: ts.tvar(ts.simulate(portfolio, 10**7, seed=1, backend="numpy"), 0.995)
    )
    scaled = theirs * float(plain.error / found.error) ** 2
    yield speedup(work, ours, scaled, "plain years, scaled to that error", 100)


def company_rows() -> Iterator[Row]:
    """Exact nets in a fresh process, and split years with their tables' set-up."""
    setup = "model = ts.Compound(ts.Poisson(10), ts.Lomax(3, 10))\n"
    net = "ts.Reinsured(model, ts.XL(10, 10 + i, [0])).net"
    tower = "ts.Reinsured(model, ts.Tower([ts.XL(10, 10, [0]), ts.XL(10, 20 + i, [0])])).ceded"
    for work, code in {
        "TVaR of a net after reinstatements": f"ts.tvar({net}, 0.995)",
        "Its grid": f"ts.fft({net})",
        "Its distortion premium": f"ts.distortion_premium({net}, ts.distortions.Wang(0.5))",
        "A stop-loss on it": f"ts.price({net}, ts.StopLoss(100, 100))",
        "TVaR of the sum of two such layers": f"ts.tvar({tower}, 0.9)",
    }.items():
        first, later = yardsticks(setup, code)
        yield Row(work, first, "yardsticks", 40, f"later, {later:.2g}", most=True)

    def timed(rate: float, years: int, split: bool) -> float:
        claim = ts.Lognormal(8, 1.5)
        treaty = ts.Reinsured(
            ts.Compound(ts.Poisson(rate), claim), ts.XL(1e6, float(claim.isf(5 / rate)), [1, 1])
        )
        settings = {"seed": 1, "backend": "numpy", "threads": 1, "split": split}
        return cpu_time(lambda: ts.simulate(treaty, years, **settings))[0]

    timed(500, 1000, True)  # which loads the kernels
    ours, larger = (min(timed(rate, 10**6, True) for _ in range(3)) for rate in (2e4, 2e5))
    work = "1e6 split years of 20,000 reinsured claims"
    yield speedup(work, ours, timed(2e4, 10**6, False), "claim by claim", 50)
    yield cost("The same with 200,000 claims", larger, ours, "20,000", 1.5)


def on_workers(count: int, reuse_memory: bool) -> float:
    with local_client(count, reuse_memory=reuse_memory) as client:

        def work() -> object:
            years = ts.simulate(THIN, 10**8, seed=1, backend="numpy", client=client)
            return years.quantile(0.999)

        return best_times(work, rounds=2)[0]
