"""Policies with independent negative binomial counts, in pools that each have one such count.

With a shape r, a policy whose expected loss is m adds m²/r to the variance that a Poisson count
would give. A pool has the policies' claims mixed, and the shape r (Σm)²/Σm², so its mean and
variance are theirs. The third cumulant is out by a share that is about the variance of the logs of
the policies' figures within the pool, so the pools in which that matters most are halved.
"""

from __future__ import annotations

import heapq

import numpy as np

from tailsum_backends import Array

# So many kinds of policy each keep their own count.
_FEW = 32
# About the most by which pooling may change the skewness of the total, as a share of its mean over
# its standard deviation. A high quantile then moves by a like share of the mean.
_TOLERANCE = 1e-3


def pools(rates: Array, sizes: Array, copies: Array, shape: float) -> list[tuple[Array, float]]:
    """Each pool's rows and shape. A row stands for `copies` equal policies with one's `rates`.

    `sizes` has a column for the mean payment on a claim, one for a middling payment, and one
    for a large payment.
    """
    if rates.size <= _FEW:
        return [(np.array([i]), shape * own) for i, own in enumerate(copies.tolist())]
    means = sizes[:, 0] / sizes[:, 0].max()
    losses = rates * means
    figures, extra = np.log(np.column_stack([losses, sizes[:, 1:]])), copies * losses**2 / shape
    # What the counts' own spread adds to the third cumulant, and a lower bound on the variance.
    third = extra * (2 * losses / shape + 3 * sizes[:, -1] / sizes[:, 0].max())
    variance = extra.sum() + (copies * losses) @ means
    allowed = _TOLERANCE * variance * (copies @ losses + variance**0.5)

    def entry(rows: Array) -> tuple[float, int, Array, Array]:
        """Minus its flaw, a number to break ties, its rows, and which of them are a half."""
        shares = copies[rows] * losses[rows] / (copies[rows] @ losses[rows])
        gaps = figures[rows] - shares @ figures[rows]
        widest = figures[rows, (spreads := shares @ gaps**2).argmax()]
        # The mean may round to the largest or the smallest, and both halves need a row.
        half = (widest > shares @ widest) & (widest > widest.min()) | (widest == widest.max())
        return -third[rows].sum() * spreads.sum(), int(rows[0]), rows, half

    heap = [entry(np.arange(rates.size))]
    while -sum(own[0] for own in heap) > allowed:
        *_, rows, half = heapq.heappop(heap)
        for part in (rows[half], rows[~half]):
            heapq.heappush(heap, entry(part))
    return [
        (rows, float((copies[rows] @ losses[rows]) ** 2 / extra[rows].sum()))
        for _, _, rows, _ in sorted(heap, key=lambda own: own[1])
    ]
