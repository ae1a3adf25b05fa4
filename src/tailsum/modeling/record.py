"""What a report says of a fit. A model file keeps it, so the report needs no claims file."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import FitWarning, brief
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.extremes.peaks import TailFit
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.positions import positions
from tailsum.fitting.result import Fit
from tailsum.modeling.drawing import predictive
from tailsum.modeling.frequency import Frequency
from tailsum.modeling.intervals import LEVEL, ends_of
from tailsum.models.compound import Compound
from tailsum.models.predictive import Predictive
from tailsum.results.estimate import short
from tailsum_backends import Array

_MOST_POINTS, _CURVE_POINTS = 150, 50
#: Columns of one table, which must be as long as each other.
_TABLES = (
    ("parameters", "estimates", "lows", "highs"),
    ("families", "aic"),
    ("amounts", "observed"),
    ("curve", "fitted", "fitted_low", "fitted_high"),
    ("years", "counts", "expected", "counts_low", "counts_high"),
)
Texts = Sequence[str]
Numbers = Sequence[float]


@dataclasses.dataclass(frozen=True)
class FitRecord:
    """Every low and high is an end of a 95% interval."""

    name: str
    sha256: str
    #: The claims file and the command, if it was fitted from one.
    file: str = ""
    command: str = ""
    notes: Texts = ()
    #: What the model is of, and what it leaves out. A report's summary has these.
    scope: Texts = ()
    warnings: Texts = ()
    #: Its checks against the claims, in words.
    passed: Texts = ()
    failed: Texts = ()
    parameters: Texts = ()
    estimates: Numbers = ()
    lows: Numbers = ()
    highs: Numbers = ()
    families: Texts = ()
    aic: Numbers = ()
    #: The chance of a larger claim: as observed at some claims, and as fitted along a curve.
    amounts: Numbers = ()
    observed: Numbers = ()
    curve: Numbers = ()
    fitted: Numbers = ()
    fitted_low: Numbers = ()
    fitted_high: Numbers = ()
    years: Numbers = ()
    counts: Numbers = ()
    expected: Numbers = ()
    counts_low: Numbers = ()
    counts_high: Numbers = ()

    def table(self) -> dict[str, Any]:
        return {key: own for key, own in vars(self).items() if own or key in ("name", "sha256")}

    @classmethod
    def from_table(cls, table: Any, place: str) -> FitRecord:
        fix = "run `tailsum fit` again, or delete the record"
        kinds = {field.name: field.type for field in dataclasses.fields(cls)}
        if not isinstance(table, dict) or not table.keys() >= {"name", "sha256"}:
            raise ValueError(f"{place} must be a table with a name and a sha256; {fix}")
        for key, own in table.items():
            if not _is_of(kinds.get(key), own):
                raise ValueError(f"{place}.{key} cannot be {brief(own)}; {fix}")
        for names in _TABLES:
            if len({len(table.get(name, ())) for name in names}) > 1:
                raise ValueError(f"{place} must have as many of each of {', '.join(names)}; {fix}")
        return cls(**table)


def _is_of(kind: Any, value: Any) -> bool:
    if kind == "str":
        return isinstance(value, str)
    if kind is None or not isinstance(value, list):
        return False
    if kind == "Texts":
        return all(isinstance(own, str) for own in value)
    return all(type(own) is float or (type(own) is int and abs(own) < 2**63) for own in value)


def record_of_fit(fit: Fit, drawn: Predictive | None = None) -> FitRecord:
    """`drawn` is a compound of its recorded claims, with their uncertainty."""
    seen = fit.seen
    assert seen is not None
    columns: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the fit's own message says it all
        ends = {name: fit.interval(name, LEVEL)[1:] for name in fit.params if fit.stderr[name]}
        # Rows whose ranges do not overlap have no one observed curve.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            one = Compound(Poisson(1), fit.observed)
            drawn = drawn or predictive(one, [fit], {}, np.random.default_rng(0))
            columns = _survival(fit, drawn)
    # The draws give the intervals of every other figure, so where they can they give these too.
    if drawn and {type(own) for own in drawn.uncertainty.claims} == {
        type(drawn.uncertainty.fitted)
    }:
        for name in filter(lambda name: hasattr(drawn.uncertainty.fitted, name), ends):
            ends[name] = ends_of([getattr(own, name) for own in drawn.uncertainty.claims])
    data = np.array([seen.amounts, seen.tops, seen.weights], "<f8")
    return FitRecord(
        name=fit.name,
        sha256=hashlib.sha256(data.tobytes()).hexdigest(),
        notes=[f"It was fitted to {fit.size:,.0f} claims."],
        scope=list(_scope(fit)),
        warnings=[f"{fit.name}: {fit.message}"] * bool(fit.message),
        parameters=list(ends),
        estimates=_plain([fit.params[name] for name in ends]),
        lows=_plain([low for low, _ in ends.values()]),
        highs=_plain([high for _, high in ends.values()]),
        **columns,
    )


def _scope(fit: Fit) -> Iterator[str]:
    seen: Any = fit.origin[1]["seen"] if isinstance(fit, TailFit) and fit.origin else fit.seen
    low, high = seen.common_range
    if low is None:
        yield (
            "The fit is of claims that exceed their policies' deductibles. Their amounts are from "
            "the ground up, so the deductibles have not been taken off."
        )
    elif low > 0:
        yield f"The fit is of claims above {short(low)}, and leaves out smaller ones."
    if high != math.inf:
        yield f"It leaves out claims above {'some amounts' if high is None else short(high)}."
    if count := seen.weights[seen.censored].sum():
        yield (
            f"Of the claims, {count:,.0f} are only known to exceed an amount, such as a policy "
            "limit. The fit describes claims as they would be with no limit."
        )


def _survival(fit: Fit, drawn: Predictive) -> dict[str, Any]:
    seen, weight = fit.seen, getattr(fit, "tail_weight", 1.0)
    assert seen is not None
    if None in seen.common_range:  # the model is of the claims as they were recorded, all together
        seen = Observations.of(seen.amounts, weights=seen.weights, band_tops=seen.tops)
    x, sf = positions(seen)
    x, sf = x[x > 0], sf[x > 0] * weight
    if weight < 1:  # a tail's fit saw only what is above its threshold, and keeps the rest whole
        body = np.unique(fit.distribution.body.values)
        body = body[body > 0]
        x = np.append(body, x)
        sf = np.append(fit.distribution.sf(body) + fit.distribution.pmf(body) / 2, sf)
    if not x.size:
        return {}
    ranks = np.append(np.geomspace(1, x.size, _MOST_POINTS), np.linspace(1, x.size, 30))
    rows = np.unique(x.size - ranks.round().astype(int))
    curve = np.geomspace(x[0], 2 * x[-1], _CURVE_POINTS)
    each: list[Any] = drawn.draws
    low, high = ends_of(np.array([own.severity.sf(curve) for own in each])).T
    found = x[rows], sf[rows], curve, fit.observed.sf(curve), low, high
    return dict(zip((*_TABLES[2], *_TABLES[3]), map(_plain, found), strict=True))


def count_columns(frequency: Frequency) -> dict[str, Any]:
    """Each year's count, beside what the fit expects of that year."""
    volumes = frequency.volumes * frequency.level(frequency.years)
    laws = [frequency.chosen.distribution.scaled(own) for own in volumes]
    ends = np.array([own.quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2]) for own in laws])
    found = frequency.years, frequency.counts, [own.mean() for own in laws], *ends.T
    return dict(zip(_TABLES[4], map(_plain, found), strict=True))


def _plain(column: Array) -> list[float]:
    return [float(f"{value:.7g}") for value in column]
