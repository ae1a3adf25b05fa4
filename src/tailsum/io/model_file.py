"""Model files, and their tables that are risks."""

from __future__ import annotations

import inspect
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tailsum.core import typed
from tailsum.core.checks import FitWarning, brief, one_of, warn
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, Sum, as_risk
from tailsum.distributions.count import Count
from tailsum.distributions.severity import Severity
from tailsum.io.events import read_events
from tailsum.io.families import public_fields
from tailsum.io.model_lines import about_syntax, about_value
from tailsum.io.model_links import copula_from, driven_from, factors_from, treaties_from
from tailsum.io.model_parts import (
    blamed,
    build,
    part_from,
    require_known,
    require_shallow,
    within,
)
from tailsum.io.profiles import read_profile
from tailsum.io.saved import load
from tailsum.io.text import find_encoding
from tailsum.modeling.record import FitRecord
from tailsum.models.compound import Compound, CompoundSum
from tailsum.models.copulas.base import MOST_LINES
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.record import Events
from tailsum.models.events.table import EventLosses, EventTable, warn_if_scaled, warn_of_held
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.treaties.reinsured import SIDES, Reinsured, Side
from tailsum.models.uncertainty import Uncertainty
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum_backends import host

FORMAT = 1
_OWN = "current"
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
#: What may be done to any risk, in this order.
CHANGES = ("uncertainty", "driven", "reinsurance", "side", "factor")


@watched("reading the model")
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
        A `Reinsured` if the file has reinsurance and picks no side. Of several treaties, it
        is the last, whose gross is what the others leave.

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
        self.data = data = path.read_bytes()
        notes, self.text = list[str](), ""
        try:
            self.text = text = data.decode(find_encoding(data, None, notes))
            if notes:
                raise ValueError("it is not UTF-8 text")
            self._table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            more = about_syntax(self.text, str(error))
            raise ValueError(f"{path} is not valid TOML: {error}{more}") from None
        self._version = self._table.pop("format", None)
        self._drivers = [self._table.pop(key, None) for key in ("factors", "factor_copulas")]
        self._programs = self._table.pop("programs", {})
        self.factors: dict[str, Factor] = {}
        #: Those at the top of the file, in the order in which they apply.
        self.treaties: list[Reinsured] = []
        self.used_factors: set[str] = set()
        # By place: what no draw changes, and the fits that have an uncertainty.
        self._kept: dict[str, Any] = {}
        self._fits: dict[str, Predictive | None] = {}
        self._pick: Callable[[Predictive, bool], Risk]
        self.is_predictive = self.has_profile = False
        #: The other files that were read, by the names that this one gives them.
        self.data_files: dict[str, Path] = {}
        #: By place, those of the fits that the model still has.
        self.records: dict[str, FitRecord] = {}

    @property
    def side(self) -> str | None:
        """The one that its model is of its `treaties`. None if it is all, or a multiple of one."""
        return None if "factor" in self._table else self._table.get("side")

    def data_file(self, name: str) -> Path:
        return self.data_files.setdefault(name, self._path.parent / name)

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

    @property
    def has_programs(self) -> bool:
        return bool(self._programs != {})

    def programs(self, model: Any) -> tuple[Risk, dict[str, Reinsured]]:
        """Its model's gross risk, and the programs on that. Its own reinsurance is the first."""
        gross = own = model.book if isinstance(model, Side) else model
        while isinstance(gross, (Reinsured, Side)):
            gross = gross.gross if isinstance(gross, Reinsured) else gross.book
        first = {_OWN: own} if isinstance(own, Reinsured) else {}
        if first.keys() & (others := self._other_programs(gross)):
            raise ValueError(f"the file's own reinsurance is called {_OWN!r}; rename that program")
        return gross, first | others

    def _other_programs(self, gross: Risk) -> dict[str, Reinsured]:
        try:
            if not isinstance(self._programs, dict):
                raise ValueError("programs must be tables; head each with [programs.NAME]")
            pairs = self._programs.items()
            return {
                name: treaties_from(gross, own, f"programs.{name}", self)[-1] for name, own in pairs
            }
        except ValueError as error:
            raise self._located(error) from None

    def draws(self) -> list[Any]:
        """After `model`: that model in each draw. Different fits are drawn independently."""
        return [model for model, _ in self.draws_with_treaties()]

    def draws_with_treaties(self) -> list[tuple[Any, list[Reinsured]]]:
        fits = list(dict.fromkeys(fit.uncertainty for fit in self._fits.values() if fit))
        count = max((len(own.claims) for own in fits), default=0)
        orders = {own: np.random.default_rng(j).permutation(count) for j, own in enumerate(fits)}
        rows = {id(fit): orders[fit.uncertainty] for fit in self._fits.values() if fit}

        def draw(i: int) -> Any:
            model = self._built(lambda f, _: f.draws[rows[id(f)][i] * len(f.draws) // count])
            return model, self.treaties

        treaties = self.treaties
        try:
            return list(map(draw, range(count)))
        finally:
            self.treaties = treaties

    def _built(self, pick: Callable[[Predictive, bool], Risk]) -> Any:
        self._pick, version = pick, self._version
        try:
            if version is None:
                require_known(self._table, ["format", *_SECTIONS], "")
                raise ValueError(f"format is missing; start the file with `format = {FORMAT}`")
            if isinstance(version, str) and version.strip() == str(FORMAT):
                raise ValueError(f"format must be a number, so write `format = {FORMAT}`")
            if type(version) is not int or version != FORMAT:
                raise ValueError(
                    f"format must be {FORMAT}, got {brief(version)}; a newer file needs a newer "
                    "tailsum"
                )
            self.factors = self.factors or factors_from(self._drivers[0], self._drivers[1], self)
            risk = _risk(self._table, "", self)
            for name in self.factors.keys() - self.used_factors:
                if self.used_factors.isdisjoint(self.factors[name].group):
                    raise ValueError(
                        f"nothing uses [factors.{name}]; give a risk "
                        f'driven = {{ severity = "{name}" }}, or delete it'
                    )
            return risk
        except ValueError as error:
            raise self._located(error) from None

    def _located(self, error: ValueError) -> ValueError:
        return ValueError(f"{self._path}: {error}{about_value(self.text, str(error))}")

    def risk(self, table: Any, place: str) -> Any:
        return _risk(table, place, self)

    def once(self, place: str, make: Callable[[], Any]) -> Any:
        """What stands at this place, built only once unless it holds a fit with an uncertainty."""
        if place in self._kept:
            return self._kept[place]
        built = make()
        if not any(inner.startswith(place) and inner != place for inner in self._fits):
            self._kept[place] = built
        return built

    def with_uncertainty(self, risk: Any, table: Any, place: str) -> Any:
        inner = within(place, "uncertainty")
        if not isinstance(table, dict):
            raise ValueError(f"{inner} must be a table, got {brief(table)}")
        if not isinstance(marked := table.get("predictive", False), bool):
            raise ValueError(f"{inner}.predictive must be true or false, got {brief(marked)}")
        if place not in self._fits:
            require_known(table, [*public_fields(Uncertainty), "predictive", "record"], inner)
            uncertainty = build(Uncertainty, table, inner, self)
            self._fits[place] = None
            try:
                with blamed(inner):
                    self._fits[place] = Predictive(risk, uncertainty)
            except ValueError as stale:
                if marked:
                    raise
                warn(f"{self._path}: {stale}", FitWarning)
            if self._fits[place] and "record" in table:
                self.records[place] = FitRecord.from_table(table["record"], f"{inner}.record")
        return self._pick(fit, marked) if (fit := self._fits[place]) else risk


def _risk(table: Any, place: str, source: ModelFile) -> Any:
    """Only a whole file, whose place is empty, may be a treaty with no side chosen."""
    if not isinstance(table, dict) or "family" in table:
        return part_from(Severity, table, place, source)
    require_shallow(place)
    risk = source.once(place, lambda: _unchanged(table, place, source))
    if "uncertainty" in table:
        risk = source.with_uncertainty(risk, table["uncertainty"], place)
    treaties: list[Reinsured] = []
    if "driven" in table:
        risk = driven_from(risk, table["driven"], within(place, "driven"), source)
    if "reinsurance" in table:
        treaties = treaties_from(risk, table["reinsurance"], within(place, "reinsurance"), source)
        risk, source.treaties = treaties[-1], source.treaties if place else treaties
    with blamed(place):
        if not isinstance(risk, (Reinsured, ReinsuredYears)):
            if "side" in table:
                raise ValueError("side needs reinsurance; add it, or leave side out")
            risk = as_risk(risk, "result")
        elif place or "side" in table or "factor" in table or "result" in table:
            sides = {name: getattr(risk, name) for name in SIDES}
            sides |= {f"layer {i}": layer for i, layer in enumerate(risk.layers, 1)}
            if len(treaties) > 1:  # what they all cede is no side of any one
                sides = {"gross": treaties[0].gross, "net": risk.net}
            risk = sides[one_of("side", table.get("side", "net"), sides)]
        if type(factor := typed.numbers("factor", table.get("factor", 1))) not in (int, float):
            raise ValueError(f"factor must be a number, got {brief(factor)}")
        return factor * risk if "factor" in table else risk


def _unchanged(table: dict[str, Any], place: str, source: ModelFile) -> Any:
    """The risk that a table's reinsurance, side and factor apply to."""
    if "lines" in table or "copula" in table:
        require_known(table, ["lines", "copula", *CHANGES], place)
        return _portfolio(table, place, source)
    if "events" in table:
        require_known(table, ["events", "frequency", *CHANGES], place)
        return _events(table, place, source)
    if "profile" in table:
        require_known(table, ["profile", *CHANGES], place)
        return _profile(table["profile"], within(place, "profile"), source)
    key = next((key for key in ("parts", "risk", "count", "result") if key in table), None)
    more = ["independent"] * (key == "parts")
    require_known(table, [*([key] if key else public_fields(Compound)), *more, *CHANGES], place)
    if key is None:
        return build(Compound, table, place, source)
    value, inner = table[key], within(place, key)
    if key == "count":
        return part_from(Count, value, inner, source)
    if key == "risk":
        return _risk(value, inner, source)
    if key == "result":
        return _result(value, inner, source)
    if not isinstance(value, list):
        raise ValueError(f"{inner} must be a list of tables; head each with [[{inner}]]")
    parts = [_risk(item, f"{inner}[{i}]", source) for i, item in enumerate(value, 1)]
    with blamed(place):
        if any(x.event_ids for x in parts) and table.get("independent") is not True:
            return sum(parts)
        return CompoundSum(parts) if all(isinstance(x, Compound) for x in parts) else Sum(parts)


def _events(table: dict[str, Any], place: str, source: ModelFile) -> Any:
    own, inner = table["events"], within(place, "events")
    if isinstance(own, dict) and "file" not in own and own.keys() & {"rate", "mean"}:
        require_known(own, public_fields(Events), inner)
        warn_of_held(events := build(Events, own, inner, source))
        found = EventTable(severity=EventLosses(events))
    else:
        found = _from_reader(read_events, own, inner, source)
    if "frequency" not in table:
        return found
    if not isinstance(found, EventTable):
        raise ValueError(
            f"a table of years has its own counts; leave [{within(place, 'frequency')}] out"
        )
    count = table["frequency"]
    if isinstance(count, dict) and "shape" in count:
        count = {"rate": float(found.frequency.mean())} | count
    count = part_from(Count, count, within(place, "frequency"), source)
    warn_if_scaled(found := EventTable(frequency=count, severity=found.severity))
    return found


def _profile(table: Any, place: str, source: ModelFile) -> Any:
    if isinstance(table, dict):
        laws = (key for key in ("curve", "severity") if isinstance(table.get(key), dict))
        table = table | {
            key: part_from(Severity, table[key], f"{place}.{key}", source) for key in laws
        }
    source.has_profile = True
    return _from_reader(read_profile, table, place, source)


def _from_reader(read: Callable[..., Any], table: Any, place: str, source: ModelFile) -> Any:
    """The table's keys are the reader's own arguments."""
    table = {"file": table} if isinstance(table, str) else table
    if not isinstance(table, dict) or not isinstance(table.get("file"), str):
        raise ValueError(f'{place} must name its file, as in {{ file = "table.csv" }}')
    require_known(table, ["file", *list(inspect.signature(read).parameters)[1:]], place)
    for key in table.keys() & {"decimal", "delimiter", "encoding", "sheet"}:
        if not isinstance(table[key], str):
            raise ValueError(f"{place}.{key} must be text in quotes, got {brief(table[key])}")
    options = dict(table)
    path = source.data_file(options.pop("file"))
    try:
        with blamed(place):
            return read(path, **options)
    except OSError as error:
        raise ValueError(
            f"{place}.file: cannot read {path}: {error.strerror}; paths start from the model file"
        ) from None


def _portfolio(table: dict[str, Any], place: str, source: ModelFile) -> Portfolio:
    inner, joined = within(place, "lines"), within(place, "copula")
    if not isinstance(tables := table.get("lines"), dict):
        raise ValueError(f"a portfolio needs lines; head each with [{inner}.NAME]")
    if len(tables) > MOST_LINES:  # before the work of building them
        raise ValueError(f"{inner} must hold 1 to {MOST_LINES:,} lines, got {len(tables):,}")
    lines = {name: _risk(own, f"{inner}.{name}", source) for name, own in tables.items()}
    copula = copula_from(table.get("copula", {"family": "independent"}), len(lines), joined, source)
    with blamed(place):
        return Portfolio(lines, copula)


def _result(name: Any, place: str, source: ModelFile) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"{place} must be text in quotes, got {brief(name)}")
    try:
        return load(source.data_file(name), backend=host)
    except OSError as error:
        raise ValueError(
            f"{place}: cannot read {error.filename}: {error.strerror}; paths start from the model "
            "file"
        ) from None
