"""A JSON Schema of model files, from the same declarations that the reader goes by."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from tailsum.core.values import Value
from tailsum.distributions.count import Count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum.io.families import public_fields
from tailsum.io.model_file import CHANGES, FORMAT
from tailsum.io.model_parts import COUNT_CHANGES, FILE_KEYS, STATED, families_in_files
from tailsum.models.copulas.base import Copula
from tailsum.models.covers.contracts import XL, Contract
from tailsum.models.events.table import EventLosses

Schema = dict[str, Any]
_TEXT: Schema = {"type": "string"}
_TYPED: Schema = _TEXT | {
    "pattern": r"^\s*[-+]?[0-9.][0-9._eE+-]* ?(%|[kK]|[mM][mMnN]?|[bB][nN]?)?\s*$"
}
_NUMBER: Schema = {"anyOf": [{"type": "number"}, _TYPED]}
_LAYER: Schema = _TEXT | {"pattern": "[xX]/?[sS]|[eE]xcess of"}
_NAMES: Schema = {"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}
_KINDS: dict[type[Value], Schema] = {
    Severity: dict.fromkeys(STATED, _NUMBER) | {"quantiles": {"type": "object"}},
    Count: dict.fromkeys(COUNT_CHANGES, _NUMBER),
    Contract: {"lines": _NAMES, "layer": _LAYER},
    Copula: {"survival": {"type": "boolean"}, "factors": _NAMES},
}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _table(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _of_field(field: dataclasses.Field[Any]) -> Schema:
    if kind := field.metadata.get("kind"):
        own = _ref("risk" if kind is Severity else kind.__name__.lower())
        return _list(own) if field.metadata["many"] else own
    if not (domain := field.metadata.get("domain")):
        return {}
    keys = ("minimum", "maximum") if domain.closed else ("exclusiveMinimum", "exclusiveMaximum")
    ends = {
        key: x for key, x in zip(keys, (domain.low, domain.high), strict=True) if math.isfinite(x)
    }
    number = {"anyOf": [{"type": "number", **ends}, _TYPED], "description": domain.description}
    return _list(number) if field.metadata["vector"] else number


def _of_kind(kind: type[Value]) -> Schema:
    families, cases = families_in_files(kind), []
    for name, family in families.items():
        # The keys of these are those of SciPy's law, or of a table's columns.
        if not isinstance(family, type) or family in (ScipySeverity, EventLosses):
            continue
        keys = {key: _of_field(field) for key, field in public_fields(family).items()}
        keys |= {key: {} for key in FILE_KEYS if family is Empirical}
        named: Schema = {"type": "object", "required": ["family"]}
        named["properties"] = {"family": {"const": name}}
        summary = {"description": (family.__doc__ or name).strip().splitlines()[0]}
        cases.append({"if": named, "then": _table({"family": summary} | _KINDS[kind] | keys)})
        if family is XL:  # which a layer in words is, unless it names another
            unnamed = {"type": "object", "not": {"required": ["family"]}}
            cases.append({"if": unnamed, "then": cases[-1]["then"]})
    family_names = {"family": {"enum": sorted(families)}}
    return {
        "type": ["object", "string"] if kind is Contract else "object",
        "properties": family_names,
        **({"pattern": _LAYER["pattern"]} if kind is Contract else {}),
        "allOf": cases,
    }


def schema() -> Schema:
    """It checks names and ranges. Only the reader can check how they fit together."""
    treaties = {"anyOf": [_ref("contract"), _list(_ref("contract"))]}
    changes = {
        "uncertainty": {"type": "object"},
        "driven": _table({"frequency": _NAMES, "severity": _NAMES}),
        "reinsurance": treaties,
        "side": _TEXT | {"pattern": "^(net|gross|ceded|layer [0-9]+)$"},
        "factor": _NUMBER,
    }
    keys = {key: changes[key] for key in CHANGES} | {
        **dict.fromkeys(("frequency", "count"), _ref("count")),
        **dict.fromkeys(("severity", "risk"), _ref("risk")),
        **{key: {"type": ["object", "string"]} for key in ("events", "profile")},
        "parts": _list(_ref("risk")),
        "independent": {"type": "boolean"},
        "lines": {"type": "object", "additionalProperties": _ref("risk")},
        "copula": _ref("copula"),
        "result": _TEXT,
    }
    top = {
        "format": {"const": FORMAT},
        "factors": {"type": "object", "additionalProperties": _ref("severity")},
        "factor_copulas": _list(_ref("copula")),
        "programs": {"type": "object", "additionalProperties": treaties},
    }
    plain = {"required": ["family"]}
    definitions = {kind.__name__.lower(): _of_kind(kind) for kind in _KINDS}
    definitions["risk"] = {"if": plain, "then": _ref("severity"), "else": _table(keys)}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "tailsum model file",
        "type": "object",
        "required": ["format"],
        "properties": top,
        "if": plain,
        "then": {"properties": definitions["severity"]["properties"]},
        "else": _table(top | keys),
        "definitions": definitions,
    }
