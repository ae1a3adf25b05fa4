"""Where claims stand on a plot of their survival function."""

from __future__ import annotations

import dataclasses

import numpy as np

from tailsum.fitting.data.observations import Observations
from tailsum_backends import Array


def positions(seen: Observations) -> tuple[Array, Array]:
    """Exact amounts, and the observed chance of a larger claim at the middle of each step.

    A band is shown at its top, where that chance is known.
    """
    seen.band_edges("this plot", "compare fits by their aic")
    # Just short of the top, since a row that is truncated there could not have been in the band.
    x = np.where(
        seen.banded, np.nextafter(np.minimum(seen.tops, seen.ceiling), -np.inf), seen.amounts
    )
    tops = x[seen.banded]
    if tops.size:
        seen = Observations.joined(dataclasses.replace(seen, amounts=x, tops=x))
    seen.require_overlap("this plot", "use goodness_of_fit")
    x, after = seen.product_limit
    sf = np.where(np.isin(x, tops), after, (np.append(1, after[:-1]) + after) / 2)
    return x[sf > 0], sf[sf > 0]
