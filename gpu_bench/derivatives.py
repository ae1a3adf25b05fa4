"""What a gradient costs, and what a batch saves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import tailsum as ts
from lattices import standard
from timing import Row, best_times, cost, speedup


def rows(backends: list[str]) -> Iterator[Row]:
    sets = np.random.default_rng(1).uniform([50, -0.2, 1.5], [150, 0.2, 2.2], (256, 3))

    def solve(rate: object, mu: object, sigma: object, backend: str = "numpy") -> object:
        model = ts.Compound(ts.Poisson(rate), ts.Lognormal(mu, sigma))
        return ts.get_backend(backend).wait(ts.quantile(model, 0.999, backend=backend).value)

    for name in backends:
        times = best_times(
            lambda name=name: solve(*sets.T, name), lambda: [solve(*row) for row in sets], rounds=3
        )
        yield speedup(f"256 parameter sets, {name}", *times, "a loop on NumPy", None)
    if "jax" in backends:
        laws = [ts.Lognormal(i / 10, 1 + i / 10) for i in range(10)]
        mixture = ts.Compound(ts.Poisson(100), ts.Mixture(laws, np.full(10, 0.1)))
        yield gradient_cost("3 parameters", standard())
        yield gradient_cost("a mixture with 30", mixture)


def gradient_cost(title: str, model: ts.Compound) -> Row:
    import jax

    grid = ts.choose_grid(model, 0.999)

    def quantile(model: ts.Compound) -> object:
        return ts.fft(model, **grid).quantile(0.999)

    programs = jax.jit(quantile), jax.jit(jax.value_and_grad(quantile))
    value, both = best_times(
        *(lambda f=f: jax.block_until_ready(f(model)) for f in programs), rounds=3
    )
    return cost(f"A jitted value and gradient, {title}", both, value, "the value", 4)
