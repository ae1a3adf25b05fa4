"""Which parameter of a family is its scale, and the family's member at any scale."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailsum.distributions.count import Count
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.distributions.severities.gaussian import InverseGaussian, Normal
from tailsum.distributions.severities.generalized_pareto import Pareto
from tailsum.distributions.severities.light_tailed import Beta, Lognormal, Uniform
from tailsum.distributions.severities.tweedie import Tweedie
from tailsum_backends import Array

_NAMES: dict[type, str] = {Lognormal: "mu", InverseGaussian: "mu", Normal: "sigma"}
#: A second parameter that is an amount. A regression gives it as a multiple of the scale.
IN_SCALES: dict[type, str] = {InverseGaussian: "shape", Normal: "mu", GEV: "location"}
_AT_AN_END = "its scale is an end of its range, where the likelihood has a corner and no peak; use "
_REFUSED: dict[type, str] = {
    Pareto: _AT_AN_END + "ts.GPD or ts.Lomax, which have the same tail",
    Uniform: _AT_AN_END + "a family such as ts.Gamma",
    Beta: _AT_AN_END + "a family such as ts.Gamma",
    Tweedie: "it has no scale parameter; fit the counts, and a ts.Gamma to the claims",
}


def parameters_of(family: type) -> list[str]:
    return [field.name for field in dataclasses.fields(family) if field.name[0] != "_"]


def scale_name(family: type) -> str:
    """The parameter that covariates move."""
    if issubclass(family, Count):
        return "rate"
    name = _NAMES.get(family, "scale")
    if family in _REFUSED or name not in parameters_of(family):
        reason = _REFUSED.get(family, "it has no parameter 'scale'; use one such as ts.Lomax")
        raise ValueError(f"family {family.__name__} takes no covariates, as {reason}")
    return name


def at_scale(family: type, shapes: Mapping[str, float], log_scale: Array) -> dict[str, Any]:
    """All the family's parameters, from the others and the log of the scale."""
    scale = np.exp(log_scale)
    values = {**shapes, scale_name(family): log_scale if family is Lognormal else scale}
    if name := IN_SCALES.get(family):
        values[name] = shapes[name] * scale
    return values


def log_scale_of(family: type, scale: float) -> float:
    return scale if family is Lognormal else float(np.log(scale))
