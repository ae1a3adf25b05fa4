"""What the tests of streamed years, checkpoints and clusters share."""

import functools

import numpy as np

import tailsum as ts
from helpers import close, host
from tailsum.engines.simulation.runs import Task

MODEL = ts.Compound(ts.Poisson(3), ts.Lognormal(0, 2))
PORTFOLIO = ts.Portfolio({"a": ts.Gamma(2, 1), "b": ts.Lomax(3, 5)}, ts.GumbelCopula(1.5))
LEVELS = np.array([0, 0.01, 0.3, 0.5, 0.99, 0.999])


def same_figures(years, kept):
    assert np.array_equal(host(years.quantile([*LEVELS, 1])), host(kept.quantile([*LEVELS, 1])))
    for name in ("mean", "var", "skewness", "kurtosis"):
        close(getattr(years, name)(), host(getattr(kept, name)()), 1e-9)
    for measure in (ts.quantile, ts.tvar):
        found, expected = measure(years, LEVELS[1:]), measure(kept, LEVELS[1:])
        close(found.value, host(expected.value), 1e-10)
        close(found.error, host(expected.error), 0.05, 1e-12)


def small_blocks(monkeypatch, rows=2**10):
    """So that a few years make many blocks. It gives a list of the first year of each one drawn."""
    drawn, draw = [], Task.draw

    def noted(task, what, first, *rest):
        drawn.append(first)
        return draw(task, what, first, *rest)

    monkeypatch.setattr(Task, "block_rows", rows)
    monkeypatch.setattr(Task, "draw", functools.wraps(draw)(noted))
    return drawn
