"""The samplers, beside the way that NumPy users simulate years."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

import jobs
import tailsum as ts
from contenders import numpy_idiom as idiom
from timing import Row, best_times, cpu_time, in_own_process, speedup, yardstick

LOGNORMAL = ts.Lognormal(0, 2)
OTHERS: dict[str, Callable[[], object]] = {
    "gamma": lambda: ts.Gamma(2, 1),
    "Burr": lambda: ts.Burr(2, 1.5, 1),
    "mixture": lambda: ts.Mixture([LOGNORMAL, ts.Gamma(2, 1)], [0.4, 0.6]),
    "spliced": lambda: ts.Spliced(LOGNORMAL, ts.GPD(0.5, 7, 10), 10, 0.05),
}


def years(rate: float, severity: object, size: int, backend: str, kernel: str = "fused") -> object:
    model, where = ts.Compound(ts.Poisson(rate), severity), ts.get_backend(backend)
    return where.wait(ts.simulate(model, size, seed=1, backend=where, kernel=kernel).values)


def tower(backend: str) -> object:
    model, where = ts.Compound(ts.Poisson(100), LOGNORMAL), ts.get_backend(backend)
    book = ts.Reinsured(model, ts.Tower([ts.XL(x, x, [1, 1]) for x in (50, 100, 200)]))
    return where.wait(ts.simulate(book, 10**6, seed=1, backend=where).net.values)


def headline_rows() -> Iterator[Row]:
    spec, rng = jobs.draw_events(np.random.default_rng(0), 10_000), np.random.default_rng(1)
    laws = list(map(ts.Lognormal, rng.uniform(8, 14, 10_000), rng.uniform(0.3, 1.5, 10_000)))
    large = {
        "lognormals": jobs.mixed(spec, laws).severity,
        "beta events": jobs.events(spec).severity,
        "policy limits": jobs.profile(jobs.draw_profile(rng, 10_000)).severity,
    }
    years(1, LOGNORMAL, 10, "numpy")
    ready = [cpu_time(lambda law=law: years(1, law, 10, "numpy"))[0] for law in large.values()]
    theirs, ours, layered, *mixed = best_times(
        lambda: idiom(100, 10**6),
        lambda: years(100, ts.Lognormal(0, 2), 10**6, "numpy"),
        lambda: tower("numpy"),
        *(lambda law=law: years(100, law, 10**6, "numpy") for law in large.values()),
        rounds=3,
    )
    yield speedup("1e6 years at rate 100, numpy, fused", ours, theirs, "the NumPy idiom", 30)
    yield speedup("A three-layer tower, numpy", layered, ours, "the plain run", 0.8)
    for name, seconds, setup in zip(large, mixed, ready, strict=True):
        yield speedup(f"A mixture of 10,000 {name}", seconds, ours, "lognormal claims", 0.5)
        yield Row("Its tables", setup / yardstick(), "yardsticks", 60, "", most=True)


def rows(backends: list[str]) -> Iterator[Row]:
    yield from headline_rows()
    title = "1e6 years at rate 100"
    samplers = [("numpy", "portable", 0.7)]
    samplers += [(name, "fused", 1.5 if name == "jax" else None) for name in backends[1:]]
    theirs, *ours = best_times(
        lambda: idiom(100, 10**6),
        *(lambda s=s: years(100, LOGNORMAL, 10**6, *s[:2]) for s in samplers),
        rounds=3,
    )
    for (name, kernel, target), seconds in zip(samplers, ours, strict=True):
        yield speedup(f"{title}, {name}, {kernel}", seconds, theirs, "the NumPy idiom", target)

    theirs, *ours = best_times(
        lambda: years(100, LOGNORMAL, 10**6, "numpy"),
        *(lambda make=make: years(100, make(), 10**6, "numpy") for make in OTHERS.values()),
        rounds=4,
    )
    for name, seconds in zip(OTHERS, ours, strict=True):
        yield speedup(f"The same, {name} claims", seconds, theirs, "lognormal claims", 0.7)

    times = best_times(lambda: years(3, LOGNORMAL, 10**7, "numpy"), lambda: idiom(3, 10**7))
    yield speedup("1e7 years at rate 3", *times, "the NumPy idiom", 5)
    _, peak = in_own_process("ts.tvar(ts.simulate(model(100), 10**7, backend='numpy'), 0.999)")
    yield Row("1e7 years at rate 100, and their TVaR", peak, "MB", 500, "", most=True)
    yield far_tail()

    for name in backends[1:]:
        times = best_times(
            lambda name=name: tower(name), lambda name=name: years(100, LOGNORMAL, 10**6, name)
        )
        yield speedup(f"A three-layer tower, {name}", *times, "the plain run", 0.5)


def far_tail() -> Row:
    """Both errors are at 99%. The plain run's falls as the root of its time."""
    model, found = ts.Compound(ts.Poisson(10), ts.Lomax(1.5, 1)), {}

    def solve(engine: Callable[..., object], size: int) -> None:
        found[size] = ts.quantile(engine(model, size, seed=1, backend="numpy"), 0.9999)

    ours, plain = best_times(
        lambda: solve(ts.simulate_tail, 10**5), lambda: solve(ts.simulate, 10**8), rounds=2
    )
    near, rough = (float(estimate.error / estimate.value) for estimate in found.values())
    detail = f"{near:.1e} in {ours * 1e3:.0f} ms; {rough:.1e} in {plain:.1f} s for 1e8 plain years"
    work = "Poisson(10) × Lomax(1.5, 1) at 0.9999, scaled to equal errors"
    return Row(work, plain * (rough / near) ** 2 / ours, "× the speed", 1000, detail)
