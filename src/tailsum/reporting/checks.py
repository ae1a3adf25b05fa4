"""Checks that a report runs on its own figures."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.core.checks import AccuracyWarning
from tailsum.engines.simulation import is_stored, simulate, work_of
from tailsum.reporting.document import Figure, the
from tailsum.reporting.figures import Figures, Tail
from tailsum_backends import host

# The second opinion takes at most so many years, and the work of so many claims.
_YEARS, _WORK, _FEWEST = 200_000, 2e8, 2000
# A sound model fails it about once in this many reports.
_FALSE_ALARM = 1e-5
# Errors at 99% are widened by this, so that they too are seldom passed by chance.
_WIDER = 2.0


class Check(NamedTuple):
    what: str
    #: None if it could not be run.
    passed: bool | None


def checks_of(figures: Figures) -> Iterator[Check]:
    tails = figures.tails
    for name, tail in tails.items():
        if tail.method != "fft":
            continue
        each = *tail.var.values(), *tail.tvar.values()
        yield Check(
            f"{the(name)} VaR and TVaR have a relative error of {tail.rtol:g} at most.",
            all(own.error <= tail.rtol * abs(own.value) for own in each),
        )
        yield _against_years(name, tail, figures)
    yield Check(
        "Each TVaR is at least its VaR and the mean, and both rise with the return period.",
        all(map(_is_in_order, tails.values())),
    )
    if (count := len(figures.subject.program)) and math.isfinite(tails["gross"].mean.value):
        ceded = [own.rows[-1]["expected_loss"] for own in figures.prices[-count:]]
        yield Check(
            "The net mean and the layers' expected losses add up to the gross mean.",
            _adds_up([tails["net"].mean, *ceded], tails["gross"].mean),
        )
    if (table := figures.capital) and np.isfinite(table.tvar.value).all():
        yield Check(
            "The lines' shares add up to the TVaR of the whole.",
            all(
                _adds_up(
                    [Figure.of(x, i) for x in table.allocation.values()], Figure.of(table.tvar, i)
                )
                for i in range(np.size(table.levels))
            ),
        )


def _adds_up(parts: list[Figure], whole: Figure) -> bool:
    room = _WIDER * sum(own.error for own in (*parts, whole)) + 1e-9 * abs(whole.value)
    return abs(sum(own.value for own in parts) - whole.value) <= room


def _is_in_order(tail: Tail) -> bool:
    var, tvar = list(tail.var.values()), list(tail.tvar.values())
    pairs = zip([*var, *var[:-1], tail.mean, *tvar[:-1]], [*tvar, *var[1:], *tvar], strict=True)
    return all(a.value <= b.value + a.error + b.error + 1e-9 * abs(b.value) for a, b in pairs)


def _against_years(name: str, tail: Tail, figures: Figures) -> Check:
    """The number of years above a VaR is binomial, whatever the model."""
    risk, what = tail.source, f"{the(name)} VaR at each level agrees with a separate simulation"
    try:
        size = 0 if is_stored(risk) else int(min(_YEARS, _WORK / work_of(risk)))
        if size < _FEWEST:
            return Check(f"{what}. Its years have too many claims for that.", None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # they are of no figure that is shown
            years = simulate(risk, size, seed=figures.settings.seed, backend=host).values
    except ValueError as refusal:
        return Check(f"{what}. It cannot be simulated: {refusal}.", None)
    chances = []
    for p, var in tail.var.items():
        # Simulated claims are read from tables, so a year on an atom may be a hair off it.
        room = var.error + 1e-6 * abs(var.value)
        above, reached = np.sum(years > var.value + room), np.sum(years >= var.value - room)
        chances += [special.bdtrc(above - 1, size, 1 - p), special.bdtr(reached, size, 1 - p)]
    return Check(f"{what} of {size:,} years.", bool(min(chances) > _FALSE_ALARM / len(chances)))
