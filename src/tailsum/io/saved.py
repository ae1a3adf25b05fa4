"""Saved results. docs/reference/formats.md specifies them.

A file only names types from the lists here, and distributions go through their constructors, so
loading one runs nothing of its choosing.
"""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.compression.forms import Compression, FittedForm
from tailsum.core.checks import brief, move, one_of, whole_number
from tailsum.core.files import read_archive, write_archive
from tailsum.core.progress import watched
from tailsum.core.public import USERS_CLASSES
from tailsum.core.risk import Multiple, Sum
from tailsum.core.values import Domain, Value
from tailsum.distributions.count import Count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity, by_name
from tailsum.distributions.severity import Severity
from tailsum.engines.simulation import MOST_KEPT_BYTES, restored, rows_of
from tailsum.extremes.peaks import TailFit, tail_of
from tailsum.fitting.copulas import CopulaFit
from tailsum.fitting.counts import fitted_counts
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import Ranking
from tailsum.fitting.severities import fit_observed
from tailsum.io.families import families_of, name_of, public_fields, require_defined
from tailsum.models.compound import Model
from tailsum.models.copulas.base import Copula
from tailsum.models.covers.contracts import Contract
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor, JoinedFactor
from tailsum.models.events.record import Events
from tailsum.models.portfolio import Portfolio
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.models.treaties.shares import Share
from tailsum.models.uncertainty import Uncertainty
from tailsum.results.capital import Capital
from tailsum.results.estimate import Estimate
from tailsum.results.grid import Grid
from tailsum.results.programs import Paired, ProgramComparison
from tailsum.results.quantile_table import QuantileTable
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum.results.years import KeptYears, Years
from tailsum_backends import Backend, Request, backend_of, home_for, host, is_traced, requested

_KINDS = Count, Severity, Model, Contract, Copula
_RECORDS: tuple[type, ...] = (
    *(Sum, Multiple, Reinsured, Side, Uncertainty, Grid, QuantileTable, Estimate, Capital),
    *(Fit, TailFit, Ranking, Observations, Domain, CopulaFit, Compression, FittedForm),
    *(Regression, Events, Driven, Factor, JoinedFactor, Share, ProgramComparison, Paired),
)
_LATER = "lines", "loadings", "blocks"
_FITTERS: dict[str, Callable[..., Fit]] = {
    "severity": fit_observed,
    "tail": tail_of,
    "counts": fitted_counts,
}


@watched("saving")
def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a risk or a result to a file, for `load`.

    A sample too large to keep in memory is saved as its model and seed, and `load` draws it again.

    Parameters
    ----------
    obj : object
        A risk, treaty, contract, copula, fit, compressed form, estimate or capital table, or a list
        or dict of them.
    path : str or path
        The file, which is replaced whole or not at all.

    Examples
    --------
    >>> ts.save({"fire": ts.Gamma(2, 9)}, "book.tsum")
    >>> ts.load("book.tsum")
    {'fire': Gamma(shape=2, scale=9)}
    """
    write_archive(Path(path), "result", _Writer().plain(obj))


@watched("loading")
def load(path: str | os.PathLike[str], *, backend: str | Backend | None = None) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    backend : str or Backend, optional
        Where samples and grids go; see `get_backend`. Under "auto" that is the host.

    Returns
    -------
    object
        What was saved.

    Examples
    --------
    >>> ts.save({"fire": ts.Gamma(2, 9)}, "book.tsum")
    >>> ts.load("book.tsum")
    {'fire': Gamma(shape=2, scale=9)}
    """
    content, reader = read_archive(Path(path), "result"), _Reader(requested(backend))
    try:
        with np.errstate(all="ignore"):
            return reader.whole(content)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        raise ValueError(f"{path} does not hold a result that tailsum can load: {e}") from None


def _types() -> dict[str, type]:
    named: dict[str, type] = {name_of(record): record for record in _RECORDS}
    for kind in _KINDS:
        named |= {f"{name_of(kind)}.{name}": family for name, family in families_of(kind).items()}
    return named


def _stored_fields(kind: type) -> dict[str, str]:
    """Each field's name in a file, and in its class."""
    names = list(public_fields(kind)) if issubclass(kind, _KINDS) else None
    names = names if names is not None else [field.name for field in dataclasses.fields(kind)]
    return {name.lstrip("_"): name for name in names if name not in ("_resampled", "_refit")}


class _Writer:
    def __init__(self) -> None:
        self._names = {kind: name for name, kind in _types().items()}
        # A value made before its class was defined again goes by the same name.
        for kind in _KINDS:
            own = (family for family in USERS_CLASSES if issubclass(family, kind))
            self._names |= {family: f"{name_of(kind)}.{name_of(family)}" for family in own}

    def plain(self, item: Any) -> Any:
        if item is None or isinstance(item, (str, int, float, np.generic)):
            return item
        if isinstance(item, list):
            return list(map(self.plain, item))
        if type(item) is tuple:
            return {"type": "tuple", "items": list(map(self.plain, item))}
        if isinstance(item, dict):
            return {"type": "dict", "items": [list(map(self.plain, p)) for p in item.items()]}
        if isinstance(item, type) and item in self._names:
            return {"type": "family", "name": self._names[item]}
        if is_traced(item):
            raise TypeError("a value under jax.grad or jit has no numbers to save yet")
        if isinstance(item, np.ndarray) or backend_of([item]) is not host:
            array = backend_of([item]).to_numpy(item)
            if array.dtype.kind in "fib":
                return array if array.ndim else array.item()
        kind, fields = self._fields(item)
        return {"type": kind} | {name: self.plain(value) for name, value in fields.items()}

    def _fields(self, item: Any) -> tuple[str, dict[str, Any]]:
        if isinstance(item, (Years, ReinsuredYears)):
            return "years", _sample_fields(item)
        if isinstance(item, Portfolio):
            return "portfolio", {"lines": item.lines, "copula": item.copula}
        if type(item) not in self._names:
            raise TypeError(f"save takes tailsum's models, fits and results, got {brief(item)}")
        if isinstance(item, ScipySeverity):
            return self._names[ScipySeverity], item.by_name()
        fields = {key: getattr(item, name) for key, name in _stored_fields(type(item)).items()}
        # Fields that came later are left out unless they are used, as earlier files have none.
        fields = {key: v for key, v in fields.items() if v is not None or key not in _LATER}
        if isinstance(item, Value):
            fields = {key: list(v) if type(v) is tuple else v for key, v in fields.items()}
        return self._names[type(item)], fields


def _sample_fields(sample: Years | ReinsuredYears) -> dict[str, Any]:
    model: Value
    if isinstance(sample, Years):
        first, model, count = sample, sample.model, 1
    else:
        first, model, count = sample.net, sample.treaty, rows_of(sample.treaty)
    fields = {name: getattr(first, name) for name in ("seed", "backend", "device", "kernel")}
    fields |= {"split": True} if first.run.split else {}
    rows = None
    if isinstance(first, KeptYears) or 8 * (2 + count) * len(sample) < MOST_KEPT_BYTES:
        rows = [first.values] if isinstance(sample, Years) else list(map(sample.row, range(count)))
    return {"model": model, "years": len(sample), **fields, "rows": rows}


class _Reader:
    def __init__(self, request: Request) -> None:
        self._request, self._types = request, _types()

    def whole(self, item: Any) -> Any:
        if isinstance(item, list):
            return list(map(self.whole, item))
        if not isinstance(item, dict):
            return item
        fields = {name: self.whole(value) for name, value in item.items()}
        name = str(fields.pop("type"))
        require_defined(fields["name"] if name == "family" else name, self._types)
        if name in ("tuple", "dict"):
            return (tuple if name == "tuple" else dict)(fields["items"])
        if name == "family":
            return self._types[fields["name"]]
        if name == "portfolio":
            return Portfolio(**fields)
        if name == "years":
            return self._sample(**fields)
        kind = self._types[one_of("type", name, self._types)]
        if kind is ScipySeverity:
            return ScipySeverity(by_name(fields.pop("name"), fields))
        names = _stored_fields(kind)
        fields = {names[key]: value for key, value in fields.items()}
        if issubclass(kind, Grid):
            return self._grid(kind, fields)
        return kind(**fields, **(_refitting(*fields["_origin"]) if issubclass(kind, Fit) else {}))

    def _grid(self, kind: type[Grid], fields: dict[str, Any]) -> Grid:
        points, survival = fields["points"], fields["survival"]
        if points.ndim != 1 or points.shape != survival.shape or points.size < 2:
            raise ValueError("a grid's points and heights must be two lists of one length")
        for field in dataclasses.fields(kind):
            if not field.metadata and fields[field.name] is not None:
                fields[field.name] = move(fields[field.name], home_for(self._request))
        return kind(**fields)

    def _sample(
        self, model: Any, years: int, seed: int, rows: Any, split: bool = False, **place: str
    ) -> Any:
        years = whole_number("years", years, 1, 2**53)
        if rows is not None and any(row.shape != (years,) for row in rows):
            raise ValueError(f"a sample's rows must each hold its {years:,} years")
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        where = place["backend"], place["device"], place["kernel"]
        return restored(model, years, seed, rows, where, self._request, split is True)


def _refitting(what: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """What a bootstrap or a profile needs. It comes from fitting again, when first asked for."""
    again = functools.cache(functools.partial(_FITTERS[what], **arguments))

    def refit(*given: Any) -> Any:
        return again().refit(*given)  # type: ignore[misc]  # only counts have none

    return {
        "_resampled": lambda rng: again().resampled(rng),
        "_refit": None if what == "counts" else refit,
    }
