"""What a model must satisfy before an engine starts on it."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from tailsum.core.checks import brief
from tailsum.core.risk import Risk
from tailsum.models.compound import Model
from tailsum_backends import backend_of, host, is_traced

Kind = TypeVar("Kind", bound=Risk)
MOST_CLAIMS = 1e9


def check_model(model: Any, engine: str) -> None:
    """One compound, or one sum of them, with no claim below zero."""
    if not isinstance(model, Model):
        raise TypeError(
            f"{engine} needs a Compound as its model, got {brief(model)}; "
            "give it one, or a sum of them"
        )
    model.require_single(engine)
    with np.errstate(all="ignore"):
        for compound in model.compounds():
            compound.severity.bound().require_not_negative(engine)


def on_host(model: Kind, engine: str, *arguments: Any, derivatives: bool = False) -> Kind:
    """The model bound to the host, where an engine plans its work from the actual numbers.

    With `derivatives`, the numbers are taken from under `jax.grad` or `jacfwd`, which know them.
    """
    backend = backend_of([*model.arrays(), *arguments])
    if derivatives and any(map(is_traced, [*model.arrays(), *arguments])):
        model, arguments = backend.constant((model, arguments))
    if any(map(is_traced, [*model.arrays(), *arguments])):
        raise TypeError(
            f"{engine} plans its work from the parameters' values, so it cannot run under jax.jit "
            f"or vmap{'' if derivatives else ' or grad'}; use ts.fft(model, step=..., size=...) "
            "there, on a grid from ts.choose_grid"
        )
    plain = model.on(host)
    if not isinstance(plain, Model):
        return plain
    with np.errstate(all="ignore"):
        rates = sum(c.frequency.unmodified()[1].cumulant(1) for c in plain.compounds())
    if (rate := np.max(rates, initial=0.0)) > MOST_CLAIMS:
        raise ValueError(
            f"the rate must be at most {MOST_CLAIMS:g} claims a year, got {rate:g}; "
            "model the smallest claims apart, as a fixed total"
        )
    return plain
