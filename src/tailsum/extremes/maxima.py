"""Extreme values from the largest claim in each block of time."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailsum.core.checks import FitWarning, brief, warn
from tailsum.core.labels import by_label
from tailsum.core.progress import watched
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.fitting.data import dates
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.fitting.data.ties import censored_at_limit, say_censored
from tailsum.fitting.result import Fit
from tailsum.fitting.severities import fit
from tailsum_backends import Array

_AS_ZEROS = "give each of them a claim of 0"


@watched("fitting")
def fit_maxima(data: Any, blocks: Any = None) -> Fit:
    """Fit a generalized extreme value (GEV) distribution to block maxima.

    A year with no claim, or with a maximum of 0, is an empty block, and the fit then has an atom
    `p0` at zero.

    Parameters
    ----------
    data : array
        The largest claim of each block or, with `blocks`, every claim.
    blocks : array, optional
        The block of each claim, such as its year. A date stands for its year.

    Returns
    -------
    Fit
        The fit. The return level for a return period of T blocks, empty or not, is
        `fit.distribution.isf(1 / T)`.

    Examples
    --------
    >>> maxima = ts.Frechet(5, 100).quantile(np.arange(0.5, 50) / 50)
    >>> round(float(ts.evt.fit_maxima(maxima).distribution.isf(1 / 100)))
    249
    """
    data, blocks = by_label(data=data, blocks=blocks)
    x = as_amounts("data", data)
    empty = False
    if blocks is None:
        dates.say_missing_years("data", data, _AS_ZEROS)
    else:
        index, count = _places(blocks, x.size)
        x, claims, empty = np.zeros(count), x, np.unique(index).size < count
        x[index] = -np.inf
        np.maximum.at(x, index, claims)
    seen, limit = censored_at_limit(Observations.of(x))
    say_censored(limit)
    return fit(GEV, seen.amounts, censored=seen.censored, zero_inflated=empty or x.min() == 0)


def _places(blocks: Any, size: int) -> tuple[Array, int]:
    """Each claim's block, from 0, and the number of blocks, with those of empty years."""
    labels = dates.as_array(blocks)
    if labels.shape != (size,):
        raise ValueError(
            f"blocks must have one label for each of the {size} claims, got shape {labels.shape}"
        )
    dated = None if dates.names_periods(labels) else dates.years_of_dates(labels)
    labels = labels if dated is None else dated
    try:
        names, index = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(
            f"blocks must be labels of one kind, with none missing, got {brief(blocks)}"
        ) from None
    if (unknown := np.flatnonzero(labels != labels)).size:
        raise ValueError(f"blocks must all be dates or labels, but index {unknown[0]} has none")
    if names.dtype.kind not in "iuf" or np.any(names % 1):
        return index, names.size
    span = int(names[-1]) - int(names[0]) + 1
    empty = f"{span - names.size:,} of the {span:,} blocks from {names[0]:.0f} to {names[-1]:.0f}"
    if dated is None and not dates.are_years(names):
        if span > names.size:
            warn(
                f"{empty} have no claim, and were left out; if they are empty years, {_AS_ZEROS}, "
                "and if the numbers are only names, pass them as text",
                FitWarning,
            )
        return index, names.size
    if dated is None and (step := np.gcd.reduce(np.diff(names).astype(int))) > 1:
        warn(
            f"{empty} have no claim, and were counted as empty years; if each label stands for "
            f"{step} years, number the blocks 1, 2, 3 and so on",
            FitWarning,
        )
    return (labels - names[0]).astype(int), span
