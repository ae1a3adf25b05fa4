"""What a model must satisfy before an engine starts on it."""

from __future__ import annotations

from typing import Any

from tailsum._checks import brief
from tailsum.models.compound import Compound
from tailsum_backends import host, is_traced

MOST_CLAIMS = 1e9


def check_model(model: Any, engine: str) -> None:
    if not isinstance(model, Compound):
        raise TypeError(f"{engine} needs a Compound as its model, got {brief(model)}")
    model._require_single(engine)


def on_host(model: Compound, engine: str, *arguments: Any) -> Compound:
    """The model bound to the host, where an engine plans its work from the actual numbers."""
    check_model(model, engine)
    if any(map(is_traced, [*model._arrays(), *arguments])):
        raise TypeError(
            f"{engine} plans its work from the parameters' values, so it cannot run under "
            "jax.jit, grad or vmap; use ts.fft(model, step=..., size=...) there"
        )
    plain = model._on(host)
    rate = float(plain.frequency._unmodified()[1]._cumulant(1))
    if rate > MOST_CLAIMS:
        raise ValueError(
            f"the rate must be at most {MOST_CLAIMS:g} claims a year, got {rate:g}; "
            "model the smallest claims apart, as a fixed total"
        )
    return plain
