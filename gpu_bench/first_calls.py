"""The first call of a derivative, in a fresh process with no compile cache.

A time is that of the call alone, over all threads. Libraries that the script itself imports are
loaded before the clock starts, and any that the call loads are counted.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from timing import Row, speedup, yardstick

_START = """
import time, numpy as np, tailsum as ts
def model(mu=0.0, sigma=2.0, rate=100):
    return ts.Compound(ts.Poisson(rate), ts.Lognormal(mu, sigma))
"""
_JAX = "import jax; jax.config.update('jax_enable_x64', True); jax.numpy.zeros(1)\n"
_PREMIUM = (
    "def premium(x): return ts.price(model(x[0], x[1]), ts.XL(x[2], x[3], [1, 0.5])).premium\n"
    "def point(i): return np.array([12, 1.5 + i / 50, 3.3e6, 4.1e6])\n"
)
_WANTED = "def wanted(i): return 8000 + 200 * i, 900 + 10 * i\n"
_CALIBRATE = (
    "ts.calibrate(model(), [ts.targets.Quantile(0.999, wanted(i)[0]), "
    "ts.targets.Mean(wanted(i)[1])], ['mu', 'sigma'])"
)
_LEAST_SQUARES = (
    "least_squares(lambda x: np.log([ts.quantile(model(*x), 0.999).value, model(*x).mean()]) "
    "- np.log(wanted(i)), [0.0, 2.0])"
)


def _sensitivities(claims: str) -> str:
    return f"ts.sensitivities(ts.Compound(ts.Poisson(20 + i), {claims}), 0.995)"


def yardsticks(setup: str, call: str, calls: int = 6) -> tuple[float, float]:
    """The first call's, and the median of the later ones. Each has its own number, i."""
    script = (
        f"{_START}{setup}for i in range({calls}):\n"
        f"    start = time.process_time(); {call}; print(time.process_time() - start)"
    )
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    said = subprocess.check_output([sys.executable, "-c", script], env=plain)
    first, *later = np.array(said.split(), float) / yardstick()
    return first, float(np.median(later))


def _row(title: str, target: float | None, times: tuple[float, float]) -> Row:
    detail = f"later calls take {times[1]:.2g}"
    return Row(f"First call: {title}", times[0], "yardsticks", target, detail, most=True)


def rows(backends: list[str]) -> Iterator[Row]:
    call = "ts.sensitivities(model(rate=100 + i), 0.999)"
    yield _row("sensitivities", 40, yardsticks("", call))
    ours = yardsticks(_WANTED, _CALIBRATE)
    yield _row("calibrate, two parameters", 60, ours)
    theirs = yardsticks(f"{_WANTED}from scipy.optimize import least_squares\n", _LEAST_SQUARES)
    seconds = ours[1] * yardstick(), theirs[1] * yardstick()
    yield speedup("Later calls of calibrate", *seconds, "least_squares", 1)
    for title, claims in (
        ("Tweedie", "ts.Tweedie(4, 2, 1.5)"),
        ("continuous mixture", "ts.ContinuousMixture(ts.Exponential(1), 'scale', ts.Gamma(3, 1))"),
    ):
        yield _row(f"sensitivities, {title}", None, yardsticks("", _sensitivities(claims), 2))
    if "jax" in backends:
        for title, function in (
            ("", "jax.grad(premium)"),
            (", jitted", "jax.jit(jax.grad(premium))"),
        ):
            setup = f"{_JAX}{_PREMIUM}slopes = {function}\n"
            times = yardsticks(setup, "slopes(point(i)).block_until_ready()")
            yield _row(f"the gradient of a layer's premium{title}", 100, times)
