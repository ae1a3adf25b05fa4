"""The member of a family that has a stated mean and CV, or two stated quantiles.

The ratio of the two figures depends on the family's shape alone, so one search finds that, and the
scale then follows.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import brief, finite_number, open_level
from tailsum_backends import host

#: From a shape and a scale, the parameters of the families that have no plain pair of those.
_OTHERS: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "Lognormal": lambda shape, scale: (math.log(scale), shape),
    "Normal": lambda shape, scale: (scale, shape * scale),
    "InverseGaussian": lambda shape, scale: (scale, shape * scale),
}
_SHAPES = 10.0 ** np.arange(-6, 9.1, 0.25)
_MET = 1e-6


def _maker(family: Any) -> Callable[[float, float], Any]:
    if own := _OTHERS.get(family.__name__):
        return lambda shape, scale: family(*own(shape, scale))
    fields = [field for field in dataclasses.fields(family) if field.default is dataclasses.MISSING]
    plain = all(field.metadata.get("vector") is False for field in fields)
    if not plain or len(fields) != 2 or fields[1].name not in ("scale", "threshold"):
        raise TypeError(
            f"{family.__name__} has no single shape and scale, so a mean or quantiles cannot state "
            f"it; give its {' and '.join(own.name for own in fields) or 'parameters'}, or use "
            "a Lognormal, Gamma, Weibull, Pareto or Lomax"
        )
    return family  # type: ignore[no-any-return]


def _figures(mean: Any, cv: Any, quantiles: Any) -> tuple[Callable[[Any], Any], float, float]:
    """The function that gives a law's size and ratio, and those that are wanted."""
    if quantiles is None and mean is not None and cv is not None:
        size, ratio = finite_number("mean", mean), finite_number("cv", cv)
        if not min(size, ratio) > 0:
            raise ValueError(f"mean and cv must be positive, got {size:g} and {ratio:g}")
        return lambda law: (own := law.cumulant(1), np.sqrt(law.cumulant(2)) / own), size, ratio
    if (mean, cv) != (None, None) or not isinstance(quantiles, Mapping) or len(quantiles) != 2:
        raise TypeError(
            "give either mean and cv, or two quantiles by their levels, such as 1e5 at 0.5 and "
            f"5e6 at 0.99; got mean={brief(mean)}, cv={brief(cv)} and quantiles={brief(quantiles)}"
        )
    pairs = (
        (open_level("a level", p), finite_number("a quantile", x)) for p, x in quantiles.items()
    )
    levels, (low, high) = np.transpose(sorted(pairs))
    if not 0 < low < high:
        raise ValueError(f"quantiles must be positive and rise with the level, got {quantiles}")

    def figures(law: Any) -> tuple[float, float]:
        first, second = law.quantile_at(levels)
        return second, 1 - first / second

    return figures, high, 1 - low / high


@np.errstate(all="ignore")
def stated(family: Any, mean: Any, cv: Any, quantiles: Any) -> Any:
    from scipy.optimize import brentq

    make, (figures, size, ratio) = _maker(family), _figures(mean, cv, quantiles)
    low = getattr(dataclasses.fields(family)[0].metadata["domain"], "low", 0.0)
    signed = low < 0 and family.__name__ not in _OTHERS

    def excess(shape: float) -> float:
        scale, found = figures(make(shape, 1.0).on(host))
        # With no variance, or no mean, it is wider than any that can be asked for.
        return min(float(found) / ratio, 1e6) - 1 if 0 < scale < math.inf else 1e6

    shapes = np.append(-_SHAPES[_SHAPES < 100][::-1], _SHAPES) if signed else _SHAPES
    signs = np.sign([excess(own) for own in shapes])
    for i in np.flatnonzero(signs[:-1] * signs[1:] <= 0):
        shape = brentq(excess, shapes[i], shapes[i + 1], xtol=1e-300, rtol=1e-15, disp=False)
        if abs(excess(shape)) < _MET:
            return make(shape, size / float(figures(make(shape, 1.0).on(host))[0]))
    wanted = f"a cv of {ratio:g}" if quantiles is None else f"the quantiles {quantiles}"
    held = [own.name for own in dataclasses.fields(family) if own.default == 0]
    wanted += f" with its {held[0]} at 0" if held else ""
    raise ValueError(f"no {family.__name__} has {wanted}; use another family, such as Lognormal")
