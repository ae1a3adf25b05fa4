"""Where the search for a family's parameters begins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from tailsum.core.values import Domain
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.distributions.severities.gaussian import InverseGaussian, Normal
from tailsum.distributions.severities.generalized_pareto import Pareto
from tailsum.distributions.severities.light_tailed import Beta, Gamma, Lognormal, Weibull
from tailsum.distributions.severities.power_tailed import (
    Burr,
    Frechet,
    InverseGamma,
    LogGamma,
    LogLogistic,
)
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.search.coordinates import Located, from_line

# The standard deviations of the standard Gumbel and logistic laws.
_GUMBEL, _LOGISTIC = math.pi / math.sqrt(6), math.pi / math.sqrt(3)
#: The member with about this mean `m` and coefficient of variation `c`, where c is small. No
#: general list of candidates comes near the parameters of such a narrow law.
_NARROW: dict[type, Callable[[float, float], dict[str, float]]] = {
    Normal: lambda m, c: {"mu": m, "sigma": m * c},
    Lognormal: lambda m, c: {"mu": np.log(m), "sigma": c},
    Gamma: lambda m, c: {"shape": c**-2, "scale": m * c**2},
    InverseGamma: lambda m, c: {"shape": c**-2, "scale": m / c**2},
    InverseGaussian: lambda m, c: {"mu": m, "shape": m / c**2},
    LogGamma: lambda m, c: {"shape": (np.log(m) / c) ** 2, "rate": np.log(m) / c**2},
    Weibull: lambda m, c: {"shape": _GUMBEL / c, "scale": m},
    Frechet: lambda m, c: {"alpha": _GUMBEL / c, "scale": m},
    LogLogistic: lambda m, c: {"shape": _LOGISTIC / c, "scale": m},
    Burr: lambda m, c: {"alpha": 1.0, "tau": _LOGISTIC / c, "scale": m},
    GEV: lambda m, c: {"xi": 0.0, "scale": m * c / _GUMBEL, "location": m},
    Pareto: lambda m, c: {"alpha": 1 / c, "threshold": m * (1 - c)},
    Beta: lambda m, c: {"a": (1 - m) / c**2, "b": (1 - m) ** 2 / (m * c**2), "scale": 1.0},
}


def _typical(seen: Observations) -> float:
    x = seen.amounts
    return float(np.median(np.abs(x[x != 0]))) if x.any() else 1.0


def located(family: type, seen: Observations) -> Located:
    """The domain of a parameter that says where the claims are."""
    if family is Lognormal:
        return Located(center=math.log(_typical(seen)))
    low, middle, high = np.quantile(seen.amounts, [0.25, 0.5, 0.75]).tolist()
    return Located(center=middle, unit=high - low or float(seen.amounts.std()) or _typical(seen))


def starts_of(family: type, free: dict[str, Domain], seen: Observations) -> list[dict[str, float]]:
    """All combinations of candidates, and last of all a narrow law if the claims suggest one."""
    choices = [_candidates(domain, seen) for domain in free.values()]
    found = [dict(zip(free, values, strict=True)) for values in itertools.product(*choices)]
    mean = np.average(seen.amounts, weights=seen.weights)
    spread = np.sqrt(np.average((seen.amounts - mean) ** 2, weights=seen.weights))
    if family in _NARROW and 0 < spread < mean:
        narrow = _NARROW[family](mean, spread / mean)
        if all(domain.low < narrow[name] < domain.high for name, domain in free.items()):
            found.append({name: narrow[name] for name in free})
    return found


def _candidates(domain: Domain, seen: Observations) -> list[float]:
    """Values for a parameter that may be a shape, an amount, or the log of one."""
    if domain.high < math.inf:
        return [from_line(domain, v) for v in (-1.0, 0.0, 2.0)]
    if domain.low == -1:  # an extreme value index
        return [-0.3, 0.05, 0.5]
    x = seen.amounts
    typical, spread = _typical(seen), float(x.std())
    if domain.low > -math.inf:
        largest = 1.5 * float(np.abs(x).max()) or 1.0
        steps = 0.5, 1.5, 6.0, typical**0.5, typical / 8, typical, spread or typical, largest
        return [domain.low + step for step in steps]
    return [math.log(typical), float(np.median(x)), x[0] - spread / 4, x[-1] + spread / 4]
