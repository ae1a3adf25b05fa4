"""Model files. A table's keys are its family's parameters, so a new family needs nothing here."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.core.checks import ClaimsWarning, FitWarning, brief, one_of, suggest, warn
from tailsum.core.risk import Risk, Sum, as_risk
from tailsum.core.values import Value
from tailsum.distributions.count import Count
from tailsum.distributions.counts.zero_modified import ab_count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity, by_name
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.io.claims import read_claims
from tailsum.io.events import read_events
from tailsum.io.families import families_of, public_fields, require_defined
from tailsum.io.profiles import read_profile
from tailsum.io.saved import load
from tailsum.io.text import find_encoding
from tailsum.models.compound import Compound, CompoundSum
from tailsum.models.contracts import Contract
from tailsum.models.copulas.base import MOST_LINES, Copula
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.record import Events
from tailsum.models.events.table import EventLosses, EventTable, warn_if_scaled, warn_of_held
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.reinsured import SIDES, Reinsured
from tailsum.models.solved import Solved
from tailsum.models.uncertainty import Uncertainty
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum_backends import host

FORMAT = 1
_FILE_KEYS = (
    "file",
    "column",
    "weight_column",
    "decimal",
    "delimiter",
    "encoding",
    "sheet",
    "skip_invalid",
    "where",
    "repeats",
    "id_column",
    "valuation_column",
)
_NOT_TEXT = {"skip_invalid": (bool, "true or false"), "where": (dict, 'like { currency = "EUR" }')}
_COUNT_CHANGES = {"volume": "scaled", "thinning": "thinned"}
_DEEPEST = 32
_SECTIONS = (
    "frequency",
    "severity",
    "parts",
    "reinsurance",
    "lines",
    "copula",
    "uncertainty",
    "events",
    "profile",
    "factors",
    "factor_copulas",
    "programs",
)
#: A claim with one of these keys, and no family, is a risk.
_RISKS = ("frequency", "parts", "risk", "lines", "result", "events", "profile")
#: What may be done to any risk, in this order.
CHANGES = ("uncertainty", "driven", "reinsurance", "side", "factor")


def read_model(path: str | os.PathLike[str], *, predictive: bool = False) -> Any:
    """Read a model file.

    Parameters
    ----------
    path : str or path
        The TOML file. Paths in it are relative to it.
    predictive : bool
        For a file that `tailsum fit` wrote: whether to give the predictive distribution, which has
        the fit's uncertainty inside it, in place of the best fit.

    Returns
    -------
    Risk or Reinsured
        A `Reinsured` if the file has reinsurance and picks no side.

    Examples
    --------
    >>> risk = ts.Compound(ts.Poisson(3), ts.Lognormal(0, 1)) + ts.Gamma(2, 9)
    >>> ts.write_model(risk, "model.toml")
    >>> ts.read_model("model.toml") == risk
    True
    """
    return ModelFile(path).model(predictive)


class ModelFile:
    """One that has been parsed, and gives its model at the best fit or in any draw."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path = Path(path)
        self.folder, data = path.parent, path.read_bytes()
        notes: list[str] = []
        try:
            text = data.decode(find_encoding(data, None, notes))
            if notes:
                raise ValueError("it is not UTF-8 text")
            self._table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None
        self._version = self._table.pop("format", None)
        self._drivers = [self._table.pop(key, None) for key in ("factors", "factor_copulas")]
        self._programs = self._table.pop("programs", {})
        self.factors: dict[str, Factor] = {}
        self.used_factors: set[str] = set()
        # By place: what no draw changes, and the fits that have an uncertainty.
        self._kept: dict[str, Any] = {}
        self._fits: dict[str, Predictive | None] = {}
        self._pick: Callable[[Predictive, bool], Risk]
        self.is_predictive = self.has_profile = False

    def model(self, predictive: bool = False) -> Any:
        def pick(fit: Predictive, marked: bool) -> Risk:
            self.is_predictive |= predictive or marked
            return fit if predictive or marked else fit.risk

        model = self._built(pick)
        if predictive and not (self._fits and all(self._fits.values())):
            raise ValueError(
                f"{self._path}: a predictive distribution needs an [uncertainty] table that suits "
                "the model; `tailsum fit --output` writes one"
            )
        return model

    def programs(self, gross: Risk) -> dict[str, Reinsured]:
        """The file's other programs, each on this risk."""
        try:
            if not isinstance(self._programs, dict):
                raise ValueError("programs must be tables; head each with [programs.NAME]")
            pairs = self._programs.items()
            return {name: _treaty(gross, own, f"programs.{name}", self) for name, own in pairs}
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from None

    def draws(self) -> list[Any]:
        """After `model`: that model in each draw. Different fits are drawn independently."""
        fits = list(dict.fromkeys(fit.uncertainty for fit in self._fits.values() if fit))
        count = max((len(own.claims) for own in fits), default=0)
        orders = {own: np.random.default_rng(j).permutation(count) for j, own in enumerate(fits)}
        rows = {id(fit): orders[fit.uncertainty] for fit in self._fits.values() if fit}

        def draw(i: int) -> Any:
            return self._built(lambda fit, _: fit.draws[rows[id(fit)][i] * len(fit.draws) // count])

        return list(map(draw, range(count)))

    def _built(self, pick: Callable[[Predictive, bool], Risk]) -> Any:
        self._pick, version = pick, self._version
        try:
            if version is None:
                _known(self._table, ["format", *_SECTIONS], "")
                raise ValueError(f"format is missing; start the file with `format = {FORMAT}`")
            if type(version) is not int or version != FORMAT:
                raise ValueError(
                    f"format must be {FORMAT}, got {brief(version)}; a newer file needs a newer "
                    "tailsum"
                )
            self.factors = self.factors or _factors(*self._drivers, self)
            risk = _risk(self._table, "", self)
            for name in self.factors.keys() - self.used_factors:
                if self.used_factors.isdisjoint(self.factors[name].group):
                    raise ValueError(
                        f"nothing uses [factors.{name}]; give a risk "
                        f'driven = {{ severity = "{name}" }}, or delete it'
                    )
            return risk
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from None

    def once(self, place: str, build: Callable[[], Any]) -> Any:
        """What stands at this place, built only once unless it holds a fit with an uncertainty."""
        if place in self._kept:
            return self._kept[place]
        built = build()
        if not any(inner.startswith(place) and inner != place for inner in self._fits):
            self._kept[place] = built
        return built

    def with_uncertainty(self, risk: Any, table: Any, place: str) -> Any:
        inner = _within(place, "uncertainty")
        if not isinstance(table, dict):
            raise ValueError(f"{inner} must be a table, got {brief(table)}")
        if not isinstance(marked := table.get("predictive", False), bool):
            raise ValueError(f"{inner}.predictive must be true or false, got {brief(marked)}")
        if place not in self._fits:
            _known(table, [*public_fields(Uncertainty), "predictive"], inner)
            uncertainty = _build(Uncertainty, table, inner, self)
            self._fits[place] = None
            try:
                with _blamed(inner):
                    self._fits[place] = Predictive(risk, uncertainty)
            except ValueError as stale:
                if marked:
                    raise
                warn(f"{self._path}: {stale}", FitWarning)
        return self._pick(fit, marked) if (fit := self._fits[place]) else risk


def _risk(table: Any, place: str, source: ModelFile) -> Any:
    """Only a whole file, whose place is empty, may be a treaty with no side chosen."""
    if not isinstance(table, dict) or "family" in table:
        return _part(Severity, table, place, source)
    _require_shallow(place)
    risk = source.once(place, lambda: _unchanged(table, place, source))
    if "uncertainty" in table:
        risk = source.with_uncertainty(risk, table["uncertainty"], place)
    if "driven" in table:
        risk = _driven(risk, table["driven"], _within(place, "driven"), source)
    if "reinsurance" in table:
        risk = _treaty(risk, table["reinsurance"], _within(place, "reinsurance"), source)
    with _blamed(place):
        if not isinstance(risk, (Reinsured, ReinsuredYears)):
            if "side" in table:
                raise ValueError("side needs reinsurance; add it, or leave side out")
            risk = as_risk(risk, "result")
        elif place or "side" in table or "factor" in table or "result" in table:
            sides = {name: getattr(risk, name) for name in SIDES}
            sides |= {f"layer {i}": layer for i, layer in enumerate(risk.layers, 1)}
            risk = sides[one_of("side", table.get("side", "net"), sides)]
        if "factor" in table and type(table["factor"]) not in (int, float):
            raise ValueError(f"factor must be a number, got {brief(table['factor'])}")
        return table["factor"] * risk if "factor" in table else risk


def _treaty(risk: Any, tables: Any, place: str, source: ModelFile) -> Reinsured:
    """A list of treaties apply in turn, each to the net of the last."""
    listed, treaty = isinstance(tables, list) and bool(tables), None
    for i, table in enumerate(tables if listed else [tables], 1):
        inner, table = f"{place}[{i}]" if listed else place, copy.copy(table)
        lines = table.pop("lines", None) if isinstance(table, dict) else None
        contract = _part(Contract, table, inner, source)
        with _blamed(inner if lines or listed else place.rpartition(".")[0]):
            treaty = Reinsured(treaty.net if treaty else risk, contract, lines=lines)
    assert treaty is not None
    return treaty


def _factors(laws: Any, copulas: Any, source: ModelFile) -> dict[str, Factor]:
    laws, copulas = {} if laws is None else laws, [] if copulas is None else copulas
    if not isinstance(laws, dict):
        raise ValueError("factors must be tables; head each with [factors.NAME]")
    factors = {}
    for name, table in laws.items():
        law = _part(Severity, table, f"factors.{name}", source)
        with _blamed(f"factors.{name}"):
            factors[name] = Factor(name, law)
    if not isinstance(copulas, list) or not all(isinstance(own, dict) for own in copulas):
        raise ValueError(
            "factor_copulas must be a list of tables; head each with [[factor_copulas]]"
        )
    for i, table in enumerate(map(dict, copulas), 1):
        place, names = f"factor_copulas[{i}]", table.pop("factors", list(factors))
        members = _named(factors, names, f"{place}.factors")
        copula = _copula(table, len(members), place, source)
        with _blamed(place):
            factors |= {own.name: own for own in Factor.joined(members, copula)}
    return factors


def _named(factors: dict[str, Factor], names: Any, place: str) -> list[Factor]:
    names = names if isinstance(names, list) else [names]
    for name in names:
        if not isinstance(name, str) or name not in factors:
            fix = suggest(name, factors) if factors else "define it under [factors.NAME]"
            raise ValueError(f"{place} names no factor, got {brief(name)}; {fix}")
    return [factors[name] for name in names]


def _driven(risk: Any, table: Any, place: str, source: ModelFile) -> Driven:
    if not isinstance(table, dict):
        raise ValueError(f'{place} must be like {{ severity = "inflation" }}, got {brief(table)}')
    _known(table, ["frequency", "severity"], place)
    factors = {key: _named(source.factors, own, f"{place}.{key}") for key, own in table.items()}
    source.used_factors |= {factor.name for own in factors.values() for factor in own}
    with _blamed(place):
        return Driven(risk, **factors)


def _within(place: str, key: str) -> str:
    return f"{place}.{key}".lstrip(".")


def _require_shallow(place: str) -> None:
    if place.count(".") > _DEEPEST:
        raise ValueError(f"tables may be nested {_DEEPEST} deep at most")


def _unchanged(table: dict[str, Any], place: str, source: ModelFile) -> Any:
    """The risk that a table's reinsurance, side and factor apply to."""
    if "lines" in table or "copula" in table:
        _known(table, ["lines", "copula", *CHANGES], place)
        return _portfolio(table, place, source)
    if "events" in table:
        _known(table, ["events", "frequency", *CHANGES], place)
        return _events(table, place, source)
    if "profile" in table:
        _known(table, ["profile", *CHANGES], place)
        return _profile(table["profile"], _within(place, "profile"), source)
    key = next((key for key in ("parts", "risk", "count", "result") if key in table), None)
    more = ["independent"] * (key == "parts")
    _known(table, [*([key] if key else public_fields(Compound)), *more, *CHANGES], place)
    if key is None:
        return _build(Compound, table, place, source)
    value, inner = table[key], _within(place, key)
    if key == "count":
        return _part(Count, value, inner, source)
    if key == "risk":
        return _risk(value, inner, source)
    if key == "result":
        return _result(value, inner, source)
    if not isinstance(value, list):
        raise ValueError(f"{inner} must be a list of tables; head each with [[{inner}]]")
    parts = [_risk(item, f"{inner}[{i}]", source) for i, item in enumerate(value, 1)]
    with _blamed(place):
        if any(x.event_ids for x in parts) and table.get("independent") is not True:
            return sum(parts)
        return CompoundSum(parts) if all(isinstance(x, Compound) for x in parts) else Sum(parts)


def _events(table: dict[str, Any], place: str, source: ModelFile) -> Any:
    own, inner = table["events"], _within(place, "events")
    if isinstance(own, dict) and "file" not in own and own.keys() & {"rate", "mean"}:
        _known(own, public_fields(Events), inner)
        warn_of_held(events := _build(Events, own, inner, source))
        found = EventTable(severity=EventLosses(events))
    else:
        found = _from_reader(read_events, own, inner, source)
    if "frequency" not in table:
        return found
    if not isinstance(found, EventTable):
        raise ValueError(
            f"a table of years has its own counts; leave [{_within(place, 'frequency')}] out"
        )
    count = table["frequency"]
    if isinstance(count, dict) and "shape" in count:
        count = {"rate": float(found.frequency.mean())} | count
    count = _part(Count, count, _within(place, "frequency"), source)
    warn_if_scaled(found := EventTable(frequency=count, severity=found.severity))
    return found


def _profile(table: Any, place: str, source: ModelFile) -> Any:
    if isinstance(table, dict):
        laws = (key for key in ("curve", "severity") if isinstance(table.get(key), dict))
        table = table | {key: _part(Severity, table[key], f"{place}.{key}", source) for key in laws}
    source.has_profile = True
    return _from_reader(read_profile, table, place, source)


def _from_reader(read: Callable[..., Any], table: Any, place: str, source: ModelFile) -> Any:
    """The table's keys are the reader's own arguments."""
    table = {"file": table} if isinstance(table, str) else table
    if not isinstance(table, dict) or not isinstance(table.get("file"), str):
        raise ValueError(f'{place} must name its file, as in {{ file = "table.csv" }}')
    _known(table, ["file", *list(inspect.signature(read).parameters)[1:]], place)
    for key in table.keys() & {"decimal", "delimiter", "encoding", "sheet"}:
        if not isinstance(table[key], str):
            raise ValueError(f"{place}.{key} must be text in quotes, got {brief(table[key])}")
    options = dict(table)
    path = source.folder / options.pop("file")
    try:
        with _blamed(place):
            return read(path, **options)
    except OSError as error:
        raise ValueError(
            f"{place}.file: cannot read {path}: {error.strerror}; paths start from the model file"
        ) from None


def _portfolio(table: dict[str, Any], place: str, source: ModelFile) -> Portfolio:
    inner, joined = _within(place, "lines"), _within(place, "copula")
    if not isinstance(tables := table.get("lines"), dict):
        raise ValueError(f"a portfolio needs lines; head each with [{inner}.NAME]")
    if len(tables) > MOST_LINES:  # before the work of building them
        raise ValueError(f"{inner} must hold 1 to {MOST_LINES:,} lines, got {len(tables):,}")
    lines = {name: _risk(own, f"{inner}.{name}", source) for name, own in tables.items()}
    copula = _copula(table.get("copula", {"family": "independent"}), len(lines), joined, source)
    with _blamed(place):
        return Portfolio(lines, copula)


def _copula(table: Any, size: int, place: str, source: ModelFile) -> Copula:
    copula = copy.copy(table)
    survival = isinstance(copula, dict) and copula.pop("survival", False)
    if not isinstance(survival, bool):
        raise ValueError(f"{place}.survival must be true or false, got {brief(survival)}")
    if isinstance(copula, dict) and "theta" in copula:
        copula.setdefault("dim", size)
    built: Copula = _part(Copula, copula, place, source)
    return built.survival() if survival else built


def _result(name: Any, place: str, source: ModelFile) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"{place} must be text in quotes, got {brief(name)}")
    try:
        return load(source.folder / name, backend=host)
    except OSError as error:
        raise ValueError(
            f"{place}: cannot read {error.filename}: {error.strerror}; paths start from the model "
            "file"
        ) from None


def _part(kind: type[Value], table: Any, place: str, source: ModelFile) -> Any:
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table with a family, got {brief(table)}")
    _require_shallow(place)
    if kind is Severity and "family" not in table and any(key in table for key in _RISKS):
        return Severity.adopt(_risk(table, place, source))
    families: dict[str, Any] = families_of(kind)
    for derived in (Solved, Predictive):
        families.pop(derived.name_in_files, None)
    table, changes = dict(table), []
    if kind is Count:
        families |= {"scipy": ScipySeverity, "ab_count": ab_count}
        changes = [(key, table.pop(key)) for key in _COUNT_CHANGES if key in table]
    if "family" not in table:
        raise ValueError(f"[{place}] needs a key 'family'; {suggest('', sorted(families))}")
    name = table.pop("family")
    spelled = {known.replace("_", ""): family for known, family in families.items()}
    family = spelled.get(re.sub("[-_ ]", "", name).lower()) if isinstance(name, str) else None
    if family is None:
        require_defined(name, families)
        raise ValueError(
            f"unknown family {brief(name)} in [{place}]; {suggest(name, sorted(families))}"
        )
    extra = [
        *(_FILE_KEYS if family is Empirical else ()),
        *(_COUNT_CHANGES if kind is Count else ()),
    ]
    if family is ScipySeverity:
        with _blamed(place):
            built = kind.adopt(by_name(table.pop("name", ""), table))
    elif family is ab_count:
        _known(table, ["a", "b", "p0", *extra], place)
        with _blamed(place):
            built = ab_count(**{"a": None, "b": None, **table})
    elif family is EventLosses:
        _known(table, public_fields(Events), place)
        built = EventLosses(_build(Events, table, place, source))
    else:
        _known(table, [*public_fields(family), *extra], place)
        if family is Empirical and any(key in table for key in _FILE_KEYS):
            table = _from_file(table, place, source)
        built = _build(family, table, place, source)
    with _blamed(place):
        if not isinstance(built, kind):
            raise ValueError(f"a {kind.__name__.lower()} must be discrete, and this one is not")
        for key, value in changes:
            if type(value) not in (int, float):
                raise ValueError(f"{key} must be a number, got {brief(value)}")
            built = getattr(built, _COUNT_CHANGES[key])(value)
    return built


def _known(table: dict[str, Any], keys: Collection[str], place: str) -> None:
    for key in table:
        if key not in keys:
            where = f" in [{place}]" if place else ""
            raise ValueError(f"unknown key {brief(key)}{where}; {suggest(key, keys)}")


def _build(family: type[Value], table: dict[str, Any], place: str, source: ModelFile) -> Any:
    arguments = {}
    for name, field in public_fields(family).items():
        inner = _within(place, name)
        if name not in table:
            if field.default is dataclasses.MISSING:
                raise ValueError(f"{inner} is missing; {family.__name__} needs it")
            continue
        value = table[name]
        kind: Any = field.metadata.get("kind")
        if field.metadata.get("many"):
            if not isinstance(value, list):
                raise ValueError(f"{inner} must be a list of tables; head each with [[{inner}]]")
            value = [_part(kind, item, f"{inner}[{i}]", source) for i, item in enumerate(value, 1)]
        elif kind is not None:
            value = _part(kind, value, inner, source)
        elif isinstance(value, list):
            if not field.metadata.get("vector") and name not in ("names", "ids"):
                raise ValueError(f"{inner} must be one number, got {brief(value)}")
            if any(isinstance(item, bool) for item in value):
                raise ValueError(f"{inner} must hold numbers only, got {brief(value)}")
        arguments[name] = value
    with _blamed(place):
        return family(**arguments)


@contextlib.contextmanager
def _blamed(place: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"in [{place}], {error}" if place else str(error)) from None


def _from_file(table: dict[str, Any], place: str, source: ModelFile) -> dict[str, Any]:
    for key, value in table.items():
        if key not in _FILE_KEYS:
            raise ValueError(f"[{place}] takes its claims from a file or from {key}, not both")
        kind, wanted = _NOT_TEXT.get(key, (str, "text in quotes"))
        if not isinstance(value, kind):
            raise ValueError(f"{place}.{key} must be {wanted}, got {brief(value)}")
    if "file" not in table:
        raise ValueError(f"{place}.file is missing; name the file that has the column")
    options = dict(table)
    path = source.folder / options.pop("file")
    try:
        # The count may include claims that cost nothing, so zeros stay.
        claims = read_claims(path, date_column=False, keep_zeros=True, **options)
        if claims.band_tops is not None:
            raise ValueError(f"{path} holds bands, and not amounts; `tailsum fit` fits those")
        if (zeros := claims.lines[claims.amounts == 0]).size:
            warn(
                f"{path}: kept {zeros.size} claims of zero, from line {zeros[0]} on", ClaimsWarning
            )
        return {"values": claims.amounts, "weights": claims.weights}
    except OSError as error:
        raise ValueError(
            f"{place}.file: cannot read {path}: {error.strerror}; paths start from the model file"
        ) from None
