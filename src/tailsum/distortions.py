"""Distortions for `distortion_premium` and `evt.premium`. Any function of s will do too."""

from tailsum.pricing.distortions import (
    DualPower,
    Exponential,
    Gini,
    Logarithmic,
    Net,
    ProportionalHazard,
    SquareRoot,
    TVaR,
    Wang,
)

__all__ = [
    "DualPower",
    "Exponential",
    "Gini",
    "Logarithmic",
    "Net",
    "ProportionalHazard",
    "SquareRoot",
    "TVaR",
    "Wang",
]
