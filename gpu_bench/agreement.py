"""Before a backend is timed, its results must be NumPy's."""

from __future__ import annotations

import numpy as np

import tailsum as ts


def check(name: str) -> None:
    model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
    book = ts.Reinsured(model, ts.XL(100, 50, [1]))
    portfolio = ts.Portfolio({"a": model, "b": ts.Lomax(2, 1)}, ts.StudentTCopula(0.5, 4))

    def years(of: object, size: int, backend: str) -> ts.Years:
        return ts.simulate(of, size, seed=1, backend=backend)

    def at_rate(rate: float) -> ts.Compound:
        return ts.Compound(ts.Poisson(rate), model.severity)

    checks = {
        "counts": (0, lambda b: years(model, 10**5, b).counts),
        "totals": (1e-7, lambda b: years(model, 10**5, b).values),
        "totals at rate 0.1": (1e-7, lambda b: years(at_rate(0.1), 10**6, b).values),
        "totals at rate 1e6": (1e-7, lambda b: years(at_rate(1e6), 10, b).values),
        "net totals": (1e-6, lambda b: years(book, 10**5, b).net.values),
        "a portfolio": (1e-7, lambda b: years(portfolio, 10**5, b).values),
        "a far tail": (1e-7, lambda b: ts.simulate_tail(model, seed=1, backend=b).sf(1e4).value),
        "the FFT": (2e-6, lambda b: ts.tvar(model, [0.9, 0.999], backend=b).value),
    }
    for what, (rtol, compute) in checks.items():
        found = ts.get_backend(name).to_numpy(compute(name))
        np.testing.assert_allclose(found, compute("numpy"), rtol, err_msg=f"{what} on {name}")
    print(f"{ts.get_backend(name)} agrees with NumPy in {len(checks)} checks")
