"""Every method that applies to a model, beside the FFT's answer."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tailsum.core.checks import AccuracyWarning, as_levels, move, seed_or_fresh
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk
from tailsum.core.text import aligned
from tailsum.distributions.distribution import request_for
from tailsum.engines.approx import by_largest_claim, by_moments
from tailsum.engines.choice import claims_for
from tailsum.engines.limits import on_host
from tailsum.engines.measures import quantile
from tailsum.engines.panjer import panjer
from tailsum.engines.simulation import simulate
from tailsum.models.compound import Model
from tailsum.results.estimate import to_digits
from tailsum.results.tabular import Record, Tabular
from tailsum_backends import Array, Backend, Request, host

_PANJER_SIZE = 2**13
_MOST_YEARS, _MOST_CLAIMS = 1e6, 2e8


@dataclasses.dataclass(frozen=True)
class Method:
    """One method's quantiles, their errors relative to the FFT's, and its time.

    Where it does not apply, these are None and `note` says why.
    """

    name: str
    value: Array = None
    relative_error: Array = None
    seconds: float | None = None
    note: str = ""


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """The `methods` by name, the FFT first. Printed, it is a table."""

    levels: Array
    methods: dict[str, Method]

    def records(self) -> list[Record]:
        return [
            {
                "method": own.name,
                "level": p,
                "quantile": x,
                "relative_error": error,
                "seconds": own.seconds,
            }
            for own in self.methods.values()
            if own.seconds is not None
            for p, x, error in zip(
                *map(np.ravel, (self.levels, own.value, own.relative_error)), strict=True
            )
        ]

    def notes(self) -> list[str]:
        return [f"{own.name}: {own.note}" for own in self.methods.values() if own.note]

    def __repr__(self) -> str:
        levels = np.ravel(self.levels).tolist()
        rows = [["method", *(text for p in levels for text in (repr(p), "error")), "ms"]]
        for method in self.methods.values():
            if method.seconds is not None:
                pairs = zip(np.ravel(method.value), np.ravel(method.relative_error), strict=True)
                cells = (
                    text
                    for value, error in pairs
                    for text in (to_digits(value, 7), f"{error:+.1e}")
                )
                rows.append([method.name, *cells, f"{1e3 * method.seconds:.1f}"])
        lines = aligned(rows, right=range(1, len(rows[0])))
        return "\n".join(lines + self.notes())


@on_own_device
@watched("comparing methods")
def compare(
    model: Risk, p: Any, *, seed: int | None = None, backend: str | Backend | None = None
) -> Comparison:
    """Find quantiles (VaR) by every method that applies, with each one's error and time.

    The errors are relative to the FFT's answer. Panjer's recursion gets 8,192 points, and the
    simulation gets a million years or 2e8 claims, whichever is less.

    Parameters
    ----------
    model : Risk
        Its year must be a sum of claims.
    p : float or array
        The levels of the quantiles.
    seed : int, optional
        The seed of the random numbers. Without one, a fresh seed is drawn.
    backend : str or Backend, optional
        Where the work is done; see `get_backend`.

    Returns
    -------
    Comparison
        It prints as a table. Its `methods` maps each method's name to its `value`, `relative_error`
        and `seconds`. Where a method does not apply, those are None and its `note` says why.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(2), ts.Gamma(2, 500))
    >>> table = ts.approx.compare(model, 0.995, seed=1)
    >>> round(float(table.methods["normal"].relative_error), 2)
    -0.21
    """
    model = claims_for(model, "compare")
    levels, chosen = as_levels(host, "p", p), request_for(backend, model)
    plain, seed = on_host(model, "compare"), seed_or_fresh(seed)
    start = time.perf_counter()
    truth = move(quantile(model, levels, backend=chosen).value, host)
    methods = {
        "fft": Method("fft", truth[()], np.zeros(truth.shape)[()], time.perf_counter() - start)
    }
    with np.errstate(all="ignore"):
        for name, note, solve in _methods(plain.unbound(), levels, truth, seed, chosen):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", AccuracyWarning)
                    start = time.perf_counter()
                    value = move(solve(), host)
                    seconds = time.perf_counter() - start
            except ValueError as refusal:
                methods[name] = Method(name, note=f"does not apply: {refusal}")
                continue
            error = np.where(value == truth, 0.0, value / truth - 1)
            notes = "; ".join(filter(None, [note, *(str(warning.message) for warning in caught)]))
            methods[name] = Method(name, value[()], error[()], seconds, notes)
    return Comparison(levels[()], methods)


def _methods(
    model: Model, p: Array, truth: Array, seed: int, backend: Request
) -> Iterator[tuple[str, str, Callable[[], Array]]]:
    step = 1.25 * (float(truth[np.isfinite(truth)].max(initial=0.0)) or 1.0) / _PANJER_SIZE
    yield (
        "panjer",
        f"{_PANJER_SIZE:,} points, step {step:.3g}",
        lambda: panjer(model, step=step, size=_PANJER_SIZE, backend=backend).quantile(p),
    )
    years = math.ceil(min(_MOST_YEARS, _MOST_CLAIMS / max(model.bound().pooled()[0], 1)))
    yield (
        "simulation",
        f"{years:,} years, seed {seed}",
        lambda: quantile(simulate(model, years, seed=seed, backend=backend), p).value,
    )
    fits: dict[str, Callable[[Model], Any]] = {
        "normal": by_moments.normal,
        "normal power": by_moments.normal_power,
        "lognormal": by_moments.lognormal,
        "translated gamma": by_moments.translated_gamma,
        "translated lognormal": by_moments.translated_lognormal,
        "edgeworth 1": by_moments.edgeworth,
        "edgeworth 2": functools.partial(by_moments.edgeworth, order=2),
    }
    for name, fit in fits.items():
        yield name, "", functools.partial(lambda fit: fit(model).quantile(p), fit)
    for name, method in (
        ("single loss", by_largest_claim.single_loss),
        ("multiplier", by_largest_claim.multiplier),
    ):
        yield name, "", functools.partial(method, model, p, corrected=False)
        yield f"{name}, corrected", "", functools.partial(method, model, p)
    for order in range(3):
        yield (
            f"perturbative {order}",
            "",
            functools.partial(by_largest_claim.perturbative, model, p, order=order),
        )
