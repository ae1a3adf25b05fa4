"""Any risk as the tables of a model file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from tailsum.core.files import replacing
from tailsum.core.progress import watched
from tailsum.core.risk import Multiple, Risk, Sum, as_risk
from tailsum.core.values import Value
from tailsum.distributions.count import Count
from tailsum.distributions.scipy_laws.adapters import ScipySeverity
from tailsum.distributions.severity import Severity
from tailsum.io.families import name_of, public_fields
from tailsum.io.model_file import CHANGES, FORMAT
from tailsum.modeling.record import FitRecord
from tailsum.models.compound import CompoundSum, Model
from tailsum.models.drivers.driven import Driven
from tailsum.models.events.record import Events
from tailsum.models.events.table import EventLosses, EventTable
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.solved import Solved
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.models.uncertainty import Uncertainty
from tailsum_backends import host


@watched("writing the model")
def write_model(model: Risk | Reinsured, path: str | os.PathLike[str]) -> None:
    """Write a model file for `read_model` and `tailsum run`. Claims go in the file itself.

    Parameters
    ----------
    model : Risk or Reinsured
        Any that holds no stored result, such as a grid or simulated years.
    path : str or path
        The TOML file, which is replaced whole or not at all.

    Examples
    --------
    >>> risk = ts.Compound(ts.Poisson(3), ts.Lognormal(0, 1)) + ts.Gamma(2, 9)
    >>> ts.write_model(risk, "model.toml")
    >>> ts.read_model("model.toml") == risk
    True
    """
    _write(model_text(model), path)


def model_text(model: Risk | Reinsured) -> str:
    risk = model if isinstance(model, Reinsured) else as_risk(model, "write_model")
    risk.require_single("write_model")
    return _text(_factor_tables(risk) | _risk_table(risk))


def write_fit(fit: Predictive, record: FitRecord, path: str | os.PathLike[str]) -> None:
    """A file whose model is the best fit, with its uncertainty beside it."""
    table = _risk_table(fit)
    del table["uncertainty"]["predictive"]
    table["uncertainty"]["record"] = record.table()
    _write(_text(table), path)


def _text(table: dict[str, Any]) -> str:
    import tomli_w

    return tomli_w.dumps({"format": FORMAT, **table})


def _write(text: str, path: str | os.PathLike[str]) -> None:
    with replacing(Path(path)) as file:
        file.write(text.encode())


def _factor_tables(risk: Risk | Reinsured) -> dict[str, Any]:
    factors = (risk.gross if isinstance(risk, Reinsured) else risk).shared_factors
    groups = {own.group: own.joining for own in factors.values() if len(own.group) > 1}
    # A copula needs all of its factors, but the law of one that drives nothing is of no account.
    laws = {name: {"family": "fixed", "amount": 1.0} for group in groups for name in group}
    laws |= {name: _table(own.distribution.on(host).unbound()) for name, own in factors.items()}
    copulas = [
        {"factors": list(group)} | _table(own.on(host).unbound()) for group, own in groups.items()
    ]
    return {key: own for key, own in (("factors", laws), ("factor_copulas", copulas)) if own}


def _risk_table(risk: Risk | Reinsured) -> dict[str, Any]:
    if isinstance(risk, Portfolio):
        each = {name: _risk_table(line) for name, line in risk.lines.items()}
        return {"copula": _table(risk.copula.on(host).unbound()), "lines": each}
    if isinstance(risk, Predictive):
        return _changed(risk.risk, "uncertainty", {"predictive": True} | _table(risk.uncertainty))
    if isinstance(risk, Reinsured):
        lines = {"lines": list(risk.lines)} if risk.lines else {}
        return _changed(risk.gross, "reinsurance", lines | _table(risk.contract.on(host).unbound()))
    if isinstance(risk, Driven):
        pairs = ("frequency", risk.frequency), ("severity", risk.severity)
        names = {key: [factor.name for factor in own] for key, own in pairs if own}
        return _changed(risk.model, "driven", names)
    if isinstance(risk, Side):
        return {"side": risk.label, **_risk_table(risk.book)}
    if isinstance(risk, Multiple):
        return {"factor": float(risk.factor), "risk": _risk_table(risk.risk)}
    if isinstance(risk, (Sum, CompoundSum)) and risk.event_ids:
        return {"independent": True, "parts": list(map(_risk_table, risk.parts))}
    if isinstance(risk, Sum):
        return {"parts": list(map(_risk_table, risk.parts))}
    if not isinstance(risk, (Model, Severity, Count)):
        raise ValueError(
            f"a model file cannot hold {risk!r}; write it with ts.save, and name that file as a "
            "`result`"
        )
    table = _table(risk.on(host).unbound())
    return {"count": table} if isinstance(risk, Count) else table


def _changed(risk: Risk, key: str, change: dict[str, Any]) -> dict[str, Any]:
    table = _risk_table(risk)
    taken = any(own in table for own in ("family", *CHANGES[CHANGES.index(key) :]))
    return ({"risk": table} if taken else table) | {key: change}


def _table(value: Value) -> dict[str, Any]:
    if isinstance(value, Solved):
        return _risk_table(value if isinstance(value, Predictive) else value.risk)
    if isinstance(value, EventLosses):
        return {"family": "event_losses", **_table(value.events)}
    if isinstance(value, EventTable):
        return {"frequency": _table(value.frequency), "events": _table(value.events)}
    if isinstance(value, ScipySeverity):
        return {"family": "scipy", **value.by_name()}
    table: dict[str, Any] = {"family": name_of(type(value))}
    if isinstance(value, (Model, Uncertainty, Events)):
        table = {}
    for name, field in public_fields(type(value)).items():
        item = getattr(value, name)
        if "kind" in field.metadata:
            table[name] = list(map(_table, item)) if field.metadata["many"] else _table(item)
        elif item is not None:
            table[name] = item.tolist() if hasattr(item, "tolist") else item
    return table
