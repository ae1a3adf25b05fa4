"""One tool's way to the 0.999 quantile of Poisson(rate) × Lognormal(0, 2), in its own process.

The peers' Python runs this file too, so nothing is imported until a tool is chosen.
"""

import json
import os
import sys
import time
import warnings
from importlib.metadata import version

LEVEL = 0.999


def tailsum(rate, backend, years=None, **options):
    import tailsum as ts

    def solve():
        model = ts.Compound(ts.Poisson(rate), ts.Lognormal(0, 2))
        if "step" in options:
            return ts.panjer(model, backend=backend, **options).quantile(LEVEL)
        if years is None:
            return ts.quantile(model, LEVEL, backend=backend, **options)
        if options.get("conditional"):
            return ts.simulate_tail(model, years, seed=1, backend=backend).quantile(LEVEL)
        return ts.simulate(model, years, seed=1, backend=backend).quantile(LEVEL)

    return solve


def aggregate(rate, **grid):
    from aggregate import build

    return lambda: build(f"agg A {rate:.0f} claims sev lognorm 2 poisson", **grid).q(LEVEL)


def gemact(rate, **options):
    from gemact import Frequency, LossModel, Severity

    def solve():
        parts = Severity("lognormal", {"scale": 1, "shape": 2}), Frequency("poisson", {"mu": rate})
        return LossModel(*parts, **options).ppf(LEVEL)

    return solve


def proteus_actuarial_library(rate, years=None):
    import numpy as np
    from pal import distributions, set_random_seed
    from pal.frequency_severity import FrequencySeverityModel

    def solve():
        set_random_seed(1)
        model = FrequencySeverityModel(distributions.Poisson(rate), distributions.LogNormal(0, 2))
        return np.quantile(model.generate(years).aggregate().values, LEVEL)

    return solve


def numpy(rate, years):
    import numpy as np

    return lambda: np.quantile(numpy_idiom(rate, years), LEVEL)


def numpy_idiom(rate, years):
    import numpy as np

    rng = np.random.default_rng(1)
    counts = rng.poisson(rate, years)
    claims = rng.lognormal(0, 2, counts.sum())
    starts = np.minimum(np.cumsum(counts) - counts, claims.size - 1)
    return np.add.reduceat(claims, starts) * (counts > 0)


def cupy(rate, years):
    import cupy as cp

    def solve():
        cp.random.seed(1)
        ends = cp.cumsum(cp.random.poisson(rate, years))
        claims = cp.random.lognormal(0, 2, int(ends[-1]))
        year = cp.searchsorted(ends, cp.arange(claims.size), side="right")
        return cp.quantile(cp.bincount(year, claims, years), LEVEL)

    return solve


def peak_bytes():
    # On Linux ru_maxrss starts from the parent's peak.
    if os.path.exists(path := "/proc/self/status"):
        with open(path) as status:
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(tool, options):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    solve, times = globals()[tool](**options), []
    while len(times) < 3 or sum(times[1:]) < 2:
        # Reading the number waits for the device.
        value = float(solve())
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    release = sys.modules[tool].__version__ if tool == "cupy" else version(tool)
    found = {"version": release, "value": value, "first": times[0], "steady": min(times[1:])}
    print(json.dumps(found | {"peak": peak_bytes()}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
