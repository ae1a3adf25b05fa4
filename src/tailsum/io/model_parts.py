"""A model file's tables that name a family. Their keys are its parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Protocol

from tailsum.core import typed
from tailsum.core.checks import ClaimsWarning, brief, suggest, warn
from tailsum.core.values import Value
from tailsum.distributions.count import Count
from tailsum.distributions.counts.zero_modified import ab_count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity, by_name
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.io.claims import read_claims
from tailsum.io.families import families_of, public_fields, require_defined
from tailsum.models.covers.contracts import Contract
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.record import Events
from tailsum.models.events.table import EventLosses
from tailsum.models.predictive import Predictive
from tailsum.models.solved import Solved

FILE_KEYS = (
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
COUNT_CHANGES = {"volume": "scaled", "thinning": "thinned"}
_DEEPEST = 32
STATED = "mean", "cv", "quantiles"
# A reinstatement rate of this much was surely meant in percent.
_PERCENT = 10
#: What other tools and markets call things, and our names for what they may mean.
_MEANINGS = {
    **dict.fromkeys(
        ("deductible", "retention", "priority", "excess", "xs"), "attachment deductible"
    ),
    **dict.fromkeys(("lnorm", "lognorm", "logn"), "lognormal"),
    **dict.fromkeys(("nbinom", "negbin", "nb"), "negative_binomial"),
    **dict.fromkeys(("lambda", "freq"), "rate frequency"),
    **dict.fromkeys(("xol", "excess_of_loss"), "xl"),
    "aad": "aggregate_deductible",
    "aal": "aggregate_limit",
    "cover": "limit",
    **dict.fromkeys(("cession", "ceded", "placed", "placement"), "share"),
    "median": "quantiles",
    "qs": "quota_share",
    "meanlog": "mu",
    "sdlog": "sigma",
    "genpareto": "gpd",
    "pareto2": "lomax",
    "llogis": "log_logistic",
    "invgamma": "inverse_gamma",
    "invgauss": "inverse_gaussian",
}
#: A claim with one of these keys, and no family, is a risk.
_RISKS = ("frequency", "parts", "risk", "lines", "result", "events", "profile")


class Source(Protocol):
    """What a table needs of the file that it is in."""

    factors: dict[str, Factor]
    used_factors: set[str]

    def risk(self, table: Any, place: str) -> Any: ...

    def data_file(self, name: str) -> Path: ...


def within(place: str, key: str) -> str:
    return f"{place}.{key}".lstrip(".")


def require_shallow(place: str) -> None:
    if place.count(".") > _DEEPEST:
        raise ValueError(f"tables may be nested {_DEEPEST} deep at most")


def families_in_files(kind: type[Value]) -> dict[str, Any]:
    families: dict[str, Any] = families_of(kind)
    for derived in (Solved, Predictive):
        families.pop(derived.name_in_files, None)
    return families | ({"scipy": ScipySeverity, "ab_count": ab_count} if kind is Count else {})


def part_from(kind: type[Value], table: Any, place: str, source: Source) -> Any:
    if kind is Contract:
        table = _with_layer(table, place)
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table with a family, got {brief(table)}")
    require_shallow(place)
    if kind is Severity and "family" not in table and any(key in table for key in _RISKS):
        return Severity.adopt(source.risk(table, place))
    families, table, changes = families_in_files(kind), dict(table), []
    if kind is Count:
        changes = [(key, table.pop(key)) for key in COUNT_CHANGES if key in table]
    if "family" not in table:
        raise ValueError(f"[{place}] needs a key 'family'; {suggest('', sorted(families))}")
    name = table.pop("family")
    spelled = {known.replace("_", ""): family for known, family in families.items()}
    family = spelled.get(re.sub("[-_ ]", "", name).lower()) if isinstance(name, str) else None
    if family is None:
        require_defined(name, families)
        raise ValueError(
            f"unknown family {brief(name)} in [{place}]; {_suggest(name, sorted(families))}"
        )
    extra = [
        *(FILE_KEYS if family is Empirical else ()),
        *(COUNT_CHANGES if kind is Count else ()),
    ]
    if family is ScipySeverity:
        name = table.pop("name", "")
        table = {key: typed.numbers(f"{place}.{key}", own) for key, own in table.items()}
        with blamed(place):
            built = kind.adopt(by_name(name, table))
    elif family is ab_count:
        require_known(table, ["a", "b", "p0", *extra], place)
        with blamed(place):
            built = ab_count(**{"a": None, "b": None, **table})
    elif family is EventLosses:
        require_known(table, public_fields(Events), place)
        built = EventLosses(build(Events, table, place, source))
    elif kind is Severity and (table.keys() & STATED) - public_fields(family).keys():
        if mixed := table.keys() & public_fields(family).keys():
            raise ValueError(
                f"{place}.{min(mixed)} cannot go with {min(table.keys() & STATED)}; give the "
                "family's own parameters, or mean and cv, or two quantiles"
            )
        require_known(table, STATED, place)
        built = _matching(family, table, place)
    else:
        require_known(table, [*public_fields(family), *extra], place)
        if family is Empirical and any(key in table for key in FILE_KEYS):
            table = _from_file(table, place, source)
        built = build(family, table, place, source)
    with blamed(place):
        if not isinstance(built, kind):
            raise ValueError(f"a {kind.__name__.lower()} must be discrete, and this one is not")
        for key, value in changes:
            if type(value := typed.numbers(key, value)) not in (int, float):
                raise ValueError(f"{key} must be a number, got {brief(value)}")
            built = getattr(built, COUNT_CHANGES[key])(value)
    return built


def _with_layer(table: Any, place: str) -> Any:
    """A layer in words stands for a limit and an attachment, of an XL unless a family is named."""
    own = {"layer": table} if isinstance(table, str) else table
    if not isinstance(own, dict) or "layer" not in own:
        return table
    if clash := own.keys() & {"limit", "attachment"}:
        raise ValueError(f"{place}.{min(clash)} cannot go with layer, which gives it; delete one")
    if isinstance(own["layer"], list):
        raise ValueError(
            f'{place}.layer is one layer; for several, write family = "tower" and layers'
        )
    if "deductible" in own:
        raise ValueError(
            f"{place}.deductible cannot go with layer, which gives each claim's; for an annual "
            "one, write aggregate_deductible"
        )
    terms = typed.layer(place if own is not table else f"{place}.layer", own["layer"])
    return {"family": "xl"} | {key: x for key, x in own.items() if key != "layer"} | terms


def _matching(family: Any, table: dict[str, Any], place: str) -> Any:
    figures = {key: typed.numbers(f"{place}.{key}", own) for key, own in table.items()}
    if isinstance(pairs := figures.get("quantiles"), dict):
        name = f"{place}.quantiles"
        if any(isinstance(own, dict) for own in pairs.values()):
            raise ValueError(f'{name} needs its levels in quotes, as in {{ "0.5" = 1, "99%" = 9 }}')
        figures["quantiles"] = {
            typed.number(name, p): typed.numbers(f"{name}.{p}", x) for p, x in pairs.items()
        }
        if whole := [p for p in pairs if 1 < typed.number(name, p) < 100]:
            raise ValueError(f'{name}.{whole[0]} is no level from 0 to 1; write "{whole[0]}%"')
    with blamed(place):
        return family.matching(**figures)


def _rates_for(text: str) -> str:
    if "unlimited" in text.lower():
        return 'leave it out for unlimited free ones, or write unlimited_reinstatements = "100%"'
    found = re.fullmatch(r"(?:([1-9]) *(?:@|at|x) *)?([0-9.]{1,9}%|free)", text.strip().lower())
    count, rate = (int(found[1] or 1), found[2].replace("free", "0%")) if found else (2, "100%")
    rates = ", ".join([f'"{rate}"'] * count)
    return f"for {count} at {rate} of the premium, write [{rates}]"


def _require_listed(rates: Any, place: str) -> None:
    if isinstance(rates, str):
        fix = _rates_for(rates)
    elif type(rates) not in (int, float):
        return
    elif rates == 0:
        fix = "for none at all, write [], and for one that is free [0]"
    elif rates in range(1, 10):
        count = int(rates)
        fix = f"for {count} at full premium, write {[1] * count}, and for free ones {[0] * count}"
    else:
        fix = _rates_for(f"{100 * rates if rates < _PERCENT else rates:g}%")
    raise ValueError(f"{place} must list the rate of each, got {brief(rates)}; {fix}")


def _check_reinstatements(rates: Any, place: str) -> None:
    listed = rates if isinstance(rates, list) else []
    if large := [own for own in listed if type(own) in (int, float) and own >= _PERCENT]:
        warn(
            f"{place} has a rate of {large[0]:g}, which means {large[0]:,.0%} of the premium; for "
            f'{large[0]:g}%, write "{large[0]:g}%" or {large[0] / 100:g}',
            UserWarning,
        )


def _suggest(name: Any, choices: Collection[str]) -> str:
    """By meaning first, since the nearest spelling can be another thing with another price."""
    meant = (own for own in _MEANINGS.get(str(name).lower(), "").split() if own in choices)
    return suggest(next(meant, name), choices)


def require_known(table: dict[str, Any], keys: Collection[str], place: str) -> None:
    for key in table:
        if key not in keys:
            where = f" in [{place}]" if place else ""
            raise ValueError(f"unknown key {brief(key)}{where}; {_suggest(key, keys)}")


def build(family: type[Value], table: dict[str, Any], place: str, source: Source) -> Any:
    arguments = {}
    for name, field in public_fields(family).items():
        inner = within(place, name)
        if name not in table:
            if field.default is dataclasses.MISSING:
                raise ValueError(f"{inner} is missing; {family.__name__} needs it")
            continue
        value = table[name]
        kind: Any = field.metadata.get("kind")
        if name == "reinstatements":
            _require_listed(value, inner)
        if "vector" in field.metadata:
            value = typed.numbers(inner, value)
        if name == "reinstatements":
            _check_reinstatements(value, inner)
        if field.metadata.get("many"):
            if not isinstance(value, list):
                raise ValueError(f"{inner} must be a list of tables; head each with [[{inner}]]")
            value = [
                part_from(kind, item, f"{inner}[{i}]", source) for i, item in enumerate(value, 1)
            ]
        elif kind is not None:
            value = part_from(kind, value, inner, source)
        elif isinstance(value, list):
            if not field.metadata.get("vector") and name not in ("names", "ids"):
                raise ValueError(f"{inner} must be one number, got {brief(value)}")
            if any(isinstance(item, bool) for item in value):
                raise ValueError(f"{inner} must hold numbers only, got {brief(value)}")
        arguments[name] = value
    with blamed(place):
        return family(**arguments)


@contextlib.contextmanager
def blamed(place: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"in [{place}], {error}" if place else str(error)) from None


def _from_file(table: dict[str, Any], place: str, source: Source) -> dict[str, Any]:
    for key, value in table.items():
        if key not in FILE_KEYS:
            raise ValueError(f"[{place}] takes its claims from a file or from {key}, not both")
        kind, wanted = _NOT_TEXT.get(key, (str, "text in quotes"))
        if not isinstance(value, kind):
            raise ValueError(f"{place}.{key} must be {wanted}, got {brief(value)}")
    if "file" not in table:
        raise ValueError(f"{place}.file is missing; name the file that has the column")
    options = dict(table)
    path = source.data_file(options.pop("file"))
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
