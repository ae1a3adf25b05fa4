"""Plots of claims, fits and yearly totals. Each draws on `ax`, or on new axes, and returns them."""

from tailsum.plot.fits import pp, qq, survival
from tailsum.plot.periods import return_periods
from tailsum.plot.tails import hill, loss_size_index, mean_excess, premium, threshold_stability
from tailsum.plot.totals import distribution, exceedance

__all__ = [
    "distribution",
    "exceedance",
    "hill",
    "loss_size_index",
    "mean_excess",
    "pp",
    "premium",
    "qq",
    "return_periods",
    "survival",
    "threshold_stability",
]
