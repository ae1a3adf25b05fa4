"""A model file's tables that join risks: factors, copulas and treaties."""

from __future__ import annotations

import copy
from typing import Any

from tailsum.core.checks import brief, suggest, warn
from tailsum.distributions.severity import Severity
from tailsum.io.model_parts import (
    Source,
    blamed,
    part_from,
    require_known,
)
from tailsum.models.copulas.base import Copula
from tailsum.models.covers.contracts import XL, Contract, StopLoss
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor
from tailsum.models.treaties.reinsured import Reinsured


def treaties_from(risk: Any, tables: Any, place: str, source: Source) -> list[Reinsured]:
    """A list of treaties apply in turn, each to the net of the last."""
    listed, treaties = isinstance(tables, list) and bool(tables), list[Reinsured]()
    for i, table in enumerate(tables if listed else [tables], 1):
        inner, table = f"{place}[{i}]" if listed else place, copy.copy(table)
        # A surplus has a number of lines of its own.
        is_named = isinstance(table, dict) and str(table.get("family")).lower() != "surplus"
        lines = table.pop("lines", None) if is_named else None
        contract = part_from(Contract, table, inner, source)
        with blamed(inner if lines or listed else place.rpartition(".")[0]):
            treaties.append(
                Reinsured(treaties[-1].net if treaties else risk, contract, lines=lines)
            )
        if len(treaties) > 1 and _stacks(*treaties[-2:]):
            warn(
                f"{inner} starts where the layer before it ends, but sees only what that one "
                'leaves of each claim; for a tower, write family = "tower" and list them as its '
                "layers",
                UserWarning,
            )
    return treaties


def _stacks(lower: Reinsured, upper: Reinsured) -> bool:
    a, b = lower.contract, upper.contract
    if not (isinstance(a, (XL, StopLoss)) and isinstance(b, type(a))) or lower.lines != upper.lines:
        return False
    return bool(a.attachment + a.width == b.attachment)


def factors_from(laws: Any, copulas: Any, source: Source) -> dict[str, Factor]:
    laws, copulas = {} if laws is None else laws, [] if copulas is None else copulas
    if not isinstance(laws, dict):
        raise ValueError("factors must be tables; head each with [factors.NAME]")
    factors = {}
    for name, table in laws.items():
        law = part_from(Severity, table, f"factors.{name}", source)
        with blamed(f"factors.{name}"):
            factors[name] = Factor(name, law)
    if not isinstance(copulas, list) or not all(isinstance(own, dict) for own in copulas):
        raise ValueError(
            "factor_copulas must be a list of tables; head each with [[factor_copulas]]"
        )
    for i, table in enumerate(map(dict, copulas), 1):
        place, names = f"factor_copulas[{i}]", table.pop("factors", list(factors))
        members = _named(factors, names, f"{place}.factors")
        copula = copula_from(table, len(members), place, source)
        with blamed(place):
            factors |= {own.name: own for own in Factor.joined(members, copula)}
    return factors


def _named(factors: dict[str, Factor], names: Any, place: str) -> list[Factor]:
    names = names if isinstance(names, list) else [names]
    for name in names:
        if not isinstance(name, str) or name not in factors:
            fix = suggest(name, factors) if factors else "define it under [factors.NAME]"
            raise ValueError(f"{place} names no factor, got {brief(name)}; {fix}")
    return [factors[name] for name in names]


def driven_from(risk: Any, table: Any, place: str, source: Source) -> Driven:
    if not isinstance(table, dict):
        raise ValueError(f'{place} must be like {{ severity = "inflation" }}, got {brief(table)}')
    require_known(table, ["frequency", "severity"], place)
    factors = {key: _named(source.factors, own, f"{place}.{key}") for key, own in table.items()}
    source.used_factors |= {factor.name for own in factors.values() for factor in own}
    with blamed(place):
        return Driven(risk, **factors)


def copula_from(table: Any, size: int, place: str, source: Source) -> Copula:
    copula = copy.copy(table)
    survival = isinstance(copula, dict) and copula.pop("survival", False)
    if not isinstance(survival, bool):
        raise ValueError(f"{place}.survival must be true or false, got {brief(survival)}")
    if isinstance(copula, dict) and "theta" in copula:
        copula.setdefault("dim", size)
    if isinstance(copula, dict) and size > 2 and not copula.keys() & {"blocks", "names"}:
        one = copula.get("correlation")
        if isinstance(one, (int, float, str)):  # it holds between every two lines
            copula |= {"correlation": [[one]], "blocks": [0] * size}
    built: Copula = part_from(Copula, copula, place, source)
    return built.survival() if survival else built
