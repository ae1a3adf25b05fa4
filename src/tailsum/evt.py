"""Extreme value statistics: what the largest claims say about those not yet seen."""

from tailsum.extremes.maxima import fit_maxima
from tailsum.extremes.order_statistics import (
    choose_k,
    hill,
    mean_excess,
    second_order,
    weissman_quantile,
    weissman_sf,
)
from tailsum.extremes.peaks import fit_tail, suggest_threshold, threshold_sweep
from tailsum.extremes.premiums import premium

__all__ = [
    "choose_k",
    "fit_maxima",
    "fit_tail",
    "hill",
    "mean_excess",
    "premium",
    "second_order",
    "suggest_threshold",
    "threshold_sweep",
    "weissman_quantile",
    "weissman_sf",
]
