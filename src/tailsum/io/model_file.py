"""Model files. A table's keys are its family's parameters, so a new family needs nothing here."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tailsum.core.checks import ClaimsWarning, brief, one_of, suggest, warn
from tailsum.core.files import replacing
from tailsum.core.values import Value
from tailsum.distributions.count import Count
from tailsum.distributions.counts.zero_modified import ab_count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity, by_name
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.engines.limits import check_model
from tailsum.io.claims import read_claims
from tailsum.io.families import families_of, name_of, public_fields
from tailsum.io.saved import load
from tailsum.io.text import find_encoding
from tailsum.models.compound import Compound, CompoundSum, Model
from tailsum.models.contracts import Contract
from tailsum.models.copulas.base import MOST_LINES, Copula
from tailsum.models.portfolio import Portfolio
from tailsum.models.reinsured import Reinsured, Side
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
)
_COUNT_CHANGES = {"volume": "scaled", "thinning": "thinned"}
_DEEPEST = 32
_SECTIONS = ("frequency", "severity", "parts", "reinsurance", "lines", "copula")
_SIDES = ("gross", "ceded", "net")


def read_model(path: str | os.PathLike[str]) -> Any:
    """The model, `Reinsured` or `Portfolio` in a TOML file. Paths in it are relative to it."""
    path = Path(path)
    data = path.read_bytes()
    notes: list[str] = []
    try:
        text = data.decode(find_encoding(data, None, notes))
        if notes:
            raise ValueError("it is not UTF-8 text")
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    try:
        version = table.pop("format", None)
        if version is None:
            _known(table, ["format", *_SECTIONS], "")
            raise ValueError(f"format is missing; start the file with `format = {FORMAT}`")
        if type(version) is not int or version != FORMAT:
            raise ValueError(
                f"format must be {FORMAT}, got {brief(version)}; a newer file needs a newer tailsum"
            )
        if "lines" in table or "copula" in table:
            return _portfolio(table, path.parent)
        return _model(table, "", path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _model(table: dict[str, Any], place: str, folder: Path) -> Model | Reinsured:
    kind = CompoundSum if "parts" in table else Compound
    _known(table, [*public_fields(kind), "reinsurance"], place)
    model: Model = _build(kind, table, place, folder)
    if "reinsurance" not in table:
        return model
    inner = f"{place}.reinsurance".lstrip(".")
    return Reinsured(model, _part(Contract, table["reinsurance"], inner, folder))


def _portfolio(table: dict[str, Any], folder: Path) -> Portfolio:
    _known(table, ["lines", "copula"], "")
    if not isinstance(tables := table.get("lines"), dict):
        raise ValueError("a portfolio needs lines; head each with [lines.NAME]")
    if len(tables) > MOST_LINES:  # before the work of building them
        raise ValueError(f"lines must hold 1 to {MOST_LINES:,} lines, got {len(tables):,}")
    lines = {name: _line(own, f"lines.{name}", folder) for name, own in tables.items()}
    copula = table.get("copula", {"family": "independent"})
    survival = isinstance(copula, dict) and copula.pop("survival", False)
    if not isinstance(survival, bool):
        raise ValueError(f"copula.survival must be true or false, got {brief(survival)}")
    if isinstance(copula, dict) and "theta" in copula:
        copula.setdefault("dim", len(lines))
    copula = _part(Copula, copula, "copula", folder)
    with _blamed(""):
        return Portfolio(lines, copula.survival() if survival else copula)


def _line(table: Any, place: str, folder: Path) -> Any:
    if not isinstance(table, dict) or "family" in table:
        return _part(Severity, table, place, folder)
    if "count" in table:
        _known(table, ["count"], place)
        return _part(Count, table["count"], f"{place}.count", folder)
    side, reinsured = table.pop("side", None), "reinsurance" in table
    if "result" in table:
        _known(table, ["result"], place)
        if not isinstance(table["result"], str):
            raise ValueError(f"{place}.result must be text in quotes, got {brief(table['result'])}")
        try:
            line = load(folder / table["result"], backend=host)
        except OSError as error:
            raise ValueError(
                f"{place}.result: cannot read {error.filename}: {error.strerror}; paths start "
                "from the model file"
            ) from None
        reinsured = isinstance(line, (Reinsured, ReinsuredYears))
    else:
        line = _model(table, place, folder)
    with _blamed(place):
        if reinsured:
            return getattr(line, one_of("side", "net" if side is None else side, _SIDES))
        if side is not None:
            raise ValueError("side needs reinsurance; add it, or leave side out")
    return line


def write_model(model: Model | Reinsured | Portfolio, path: str | os.PathLike[str]) -> None:
    """Write a model file for `read_model` and `tailsum run`. Claims go in the file itself."""
    import tomli_w

    if isinstance(model, Portfolio):
        lines = {name: _line_table(name, line) for name, line in model.lines.items()}
        table = {"copula": _table(model.copula.on(host).unbound()), "lines": lines}
    else:
        table = _model_table(model)
    text = tomli_w.dumps({"format": FORMAT, **table})
    with replacing(Path(path)) as file:
        file.write(text.encode())


def _model_table(model: Model | Reinsured) -> dict[str, Any]:
    if isinstance(model, Reinsured):
        contract = _table(model.contract.on(host).unbound())
        return _model_table(model.gross) | {"reinsurance": contract}
    check_model(model, "write_model", negative=True)
    return _table(model.on(host).unbound())


def _line_table(name: str, line: Any) -> dict[str, Any]:
    if isinstance(line, Model):
        return _model_table(line)
    if isinstance(line, Side) and line.which in _SIDES:
        return {"side": line.which, **_model_table(line.book)}
    if not isinstance(line, (Severity, Count)):
        raise ValueError(f"a model file cannot hold the line {name!r}; use ts.save")
    table = _table(line.on(host).unbound())
    return {"count": table} if isinstance(line, Count) else table


def _table(value: Value) -> dict[str, Any]:
    if isinstance(value, ScipySeverity):
        return {"family": "scipy", **value.by_name()}
    table: dict[str, Any] = {} if isinstance(value, Model) else {"family": name_of(type(value))}
    for name, field in public_fields(type(value)).items():
        item = getattr(value, name)
        if "kind" in field.metadata:
            table[name] = list(map(_table, item)) if field.metadata["many"] else _table(item)
        elif item is not None:
            table[name] = item.tolist() if hasattr(item, "tolist") else item
    return table


def _part(kind: type[Value], table: Any, place: str, folder: Path) -> Any:
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table with a family, got {brief(table)}")
    if place.count(".") > _DEEPEST:
        raise ValueError(f"tables may be nested {_DEEPEST} deep at most")
    if kind is Compound:
        _known(table, public_fields(kind), place)
        return _build(kind, table, place, folder)
    families: dict[str, Any] = families_of(kind)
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
    else:
        _known(table, [*public_fields(family), *extra], place)
        if family is Empirical and any(key in table for key in _FILE_KEYS):
            table = _from_file(table, place, folder)
        built = _build(family, table, place, folder)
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


def _build(family: type[Value], table: dict[str, Any], place: str, folder: Path) -> Any:
    arguments = {}
    for name, field in public_fields(family).items():
        inner = f"{place}.{name}".lstrip(".")
        if name not in table:
            if field.default is dataclasses.MISSING:
                raise ValueError(f"{inner} is missing; {family.__name__} needs it")
            continue
        value = table[name]
        kind: Any = field.metadata.get("kind")
        if field.metadata.get("many"):
            if not isinstance(value, list):
                raise ValueError(f"{inner} must be a list of tables; head each with [[{inner}]]")
            value = [_part(kind, item, f"{inner}[{i}]", folder) for i, item in enumerate(value, 1)]
        elif kind is not None:
            value = _part(kind, value, inner, folder)
        elif isinstance(value, list):
            if not field.metadata.get("vector") and name != "names":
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


def _from_file(table: dict[str, Any], place: str, folder: Path) -> dict[str, Any]:
    for key, value in table.items():
        if key not in _FILE_KEYS:
            raise ValueError(f"[{place}] takes its claims from a file or from {key}, not both")
        kind, wanted = (bool, "true or false") if key == "skip_invalid" else (str, "text in quotes")
        if not isinstance(value, kind):
            raise ValueError(f"{place}.{key} must be {wanted}, got {brief(value)}")
    if "file" not in table:
        raise ValueError(f"{place}.file is missing; name the file that has the column")
    options = dict(table)
    path = folder / options.pop("file")
    others = [options.pop("weight_column")] if "weight_column" in options else []
    try:
        # The count may include claims that cost nothing, so zeros stay.
        claims = read_claims(path, date_column=False, others=others, keep_zeros=True, **options)
        if (zeros := claims.lines[claims.amounts == 0]).size:
            warn(
                f"{path}: kept {zeros.size} claims of zero, from line {zeros[0]} on", ClaimsWarning
            )
        return {"values": claims.amounts, "weights": claims.others[others[0]] if others else None}
    except OSError as error:
        raise ValueError(
            f"{place}.file: cannot read {path}: {error.strerror}; paths start from the model file"
        ) from None
