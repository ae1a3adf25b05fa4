"""What `calibrate` can aim at.

A figure's `error` is how far off it may reasonably be, relatively: 0.01 is one percent. It weighs
the figure against the other targets, and against any likelihood.
"""

from tailsum.calibration.targets import (
    Claims,
    LayerLoss,
    Mean,
    Quantile,
    Scenario,
    TVaR,
    YearlyTotals,
)

__all__ = ["Claims", "LayerLoss", "Mean", "Quantile", "Scenario", "TVaR", "YearlyTotals"]
