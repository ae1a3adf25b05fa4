"""A rule for the mean of a function of one factor or two.

It is the trapezoid rule in each factor's normal score, which converges exponentially for a smooth
function. A discrete factor is summed over its values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailsum.core.levels import Level
from tailsum.models.copulas.base import ComonotoneCopula
from tailsum.models.copulas.pairs import log_density
from tailsum.models.drivers.factor import Factor
from tailsum_backends import Array, host

_MOST_VALUES, _MOST_NODES = 1000, 2**21
# A mean reaches this many deviations, as a factor's powers weigh its far tail.
_FAR, _RTOL = 18.0, 1e-9


class Rule(NamedTuple):
    values: dict[str, Array]
    #: Rows: the weights, and for each axis those that show what twice its step would change.
    weights: Array


def _axis(factors: Sequence[Factor], step: float, reach: float, alone: bool) -> tuple[Array, Rule]:
    laws = {own.name: own.distribution.on(host) for own in factors}
    name, first = next(iter(laws.items()))
    if alone and first.discrete and (atoms := first.atoms())[0].size <= _MOST_VALUES:
        return atoms[0], Rule({name: atoms[0]}, np.stack([atoms[1]] * 2))
    places = np.arange(-int(reach / step), int(reach / step) + 1)
    scores = step * places
    level, weights = Level(special.ndtr(scores), special.ndtr(-scores)), np.exp(-(scores**2) / 2)
    rows = np.stack([weights, weights * (places % 2 == 0)])
    return scores, Rule({name: law.invert(level) for name, law in laws.items()}, rows)


def rule(
    factors: Sequence[Factor], steps: Sequence[float] = (1.0, 1.0), reach: float = 9.0
) -> Rule | None:
    """None if they are too many, or their copula has no density that will serve."""
    together = len(factors) > 1 and len({own.group for own in factors}) == 1
    if together and any(own.distribution.on(host).atoms()[1].sum() > 0 for own in factors):
        return None
    if len(factors) == 1 or (together and isinstance(factors[0].joining, ComonotoneCopula)):
        values, weights = _axis(factors, steps[0], reach, not together)[1]
    elif len(factors) == 2:
        (x, first), (y, second) = (
            _axis([f], s, reach, not together) for f, s in zip(factors, steps, strict=True)
        )
        weights = first.weights[[0, 1, 0], :, None] * second.weights[[0, 1, 1], None, :]
        if together:
            i, j = (own.group.index(own.name) for own in factors)
            if (logs := log_density(factors[0].joining.on(host), (i, j), x[:, None], y)) is None:
                return None
            # Past float64, it is so far out that it has no weight.
            weights = weights * np.nan_to_num(np.exp(logs), posinf=0.0)
        values = {name: own.repeat(y.size) for name, own in first.values.items()}
        values |= {name: np.tile(own, x.size) for name, own in second.values.items()}
        weights = weights.reshape(3, -1)
    else:
        return None
    weights = weights / weights.sum(axis=1, keepdims=True)
    if len(weights) > 2:  # an error along a diagonal shows only when both axes are rough
        weights[1] += weights[0] - weights[2]
    kept = weights[0] > np.prod(steps) * np.exp(-(reach**2) / 2) / 10
    return Rule({name: own[kept] for name, own in values.items()}, weights[:, kept])


@np.errstate(all="ignore")
def mean_over(
    factors: Sequence[Factor], function: Callable[[dict[str, Array]], Array]
) -> float | None:
    """To nine digits, or else None."""
    step = 0.25
    while (found := rule(factors, (step, step), _FAR)) is not None:
        terms = function(found.values)
        fine, *rough = found.weights @ terms
        far = found.weights[0] < 1e3 * found.weights[0].min()
        spilled = abs(found.weights[0, far] @ terms[far]) if found.weights.min() < 1e-40 else 0.0
        if np.abs(fine - rough).sum() <= _RTOL * abs(fine):
            return float(fine) if spilled <= _RTOL * abs(fine) else None
        if terms.size * 2 ** len(factors) > _MOST_NODES or step < 1e-4:
            break
        step /= 2
    return None
