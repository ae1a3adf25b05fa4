"""Closed-form approximations, and a comparison of them all with the FFT.

Those that match moments return a distribution. The rest return the quantile itself.
"""

from tailsum.engines.approx.by_largest_claim import (
    multiplier,
    multiplier_from_claims,
    perturbative,
    single_loss,
)
from tailsum.engines.approx.by_moments import (
    edgeworth,
    lognormal,
    normal,
    normal_power,
    translated_gamma,
    translated_lognormal,
)
from tailsum.engines.approx.comparison import compare

__all__ = [
    "compare",
    "edgeworth",
    "lognormal",
    "multiplier",
    "multiplier_from_claims",
    "normal",
    "normal_power",
    "perturbative",
    "single_loss",
    "translated_gamma",
    "translated_lognormal",
]
