"""Where the search for a family's parameters begins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from tailsum.core.values import Domain
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.distributions.severities.gaussian import InverseGaussian, Normal
from tailsum.distributions.severities.generalized_pareto import GPD, Exponential, Lomax, Pareto
from tailsum.distributions.severities.light_tailed import Beta, Gamma, Lognormal, Weibull
from tailsum.distributions.severities.power_tailed import (
    Burr,
    Frechet,
    InverseGamma,
    Levy,
    LogGamma,
    LogLogistic,
)
from tailsum.fitting.data.observations import Observations, Summary
from tailsum.fitting.search.coordinates import Located, from_line

# The standard deviations of the standard Gumbel and logistic laws.
_GUMBEL, _LOGISTIC = math.pi / math.sqrt(6), math.pi / math.sqrt(3)
_EARLY, _STEEP = np.array([0.01, 0.05, 0.15, 0.3]), 1e14
_XIS = np.array([-0.45, -0.3, -0.15, 0.03, 0.15, 0.3, 0.45, 0.6, 0.8, 1.1, 1.5, 2.5])


def _gamma_shape(mean: float, log_mean: float, variation: float) -> float:
    """Minka's (2002) approximation to the estimate, whose terms cancel for a narrow law."""
    gap = np.log(mean) - log_mean
    return (
        (3 - gap + np.hypot(gap - 3, (24 * gap) ** 0.5)) / (12 * gap)
        if gap > 1e-6
        else variation**-2
    )


def _gamma(s: Summary) -> dict[str, float]:
    shape = _gamma_shape(s.mean, s.log_mean, s.deviation / s.mean)
    return {"shape": shape, "scale": s.mean / shape}


def _inverse_gamma(s: Summary) -> dict[str, float]:
    shape = _gamma_shape(1 / s.harmonic_mean, -s.log_mean, s.log_deviation)
    return {"shape": shape, "scale": shape * s.harmonic_mean}


def _inverse_gaussian(s: Summary) -> dict[str, float]:
    gap = s.mean / s.harmonic_mean - 1
    return {"mu": s.mean, "shape": s.mean / (gap if gap > 1e-6 else s.log_deviation**2)}


def _gumbel_in_logs(s: Summary, name: str, sign: int) -> dict[str, float]:
    width = s.log_deviation / _GUMBEL
    return {name: 1 / width, "scale": np.exp(s.log_mean + sign * np.euler_gamma * width)}


def _logistic_in_logs(s: Summary, name: str) -> dict[str, float]:
    return {name: _LOGISTIC / s.log_deviation, "scale": np.exp(s.log_mean)}


def _beta(s: Summary) -> dict[str, float]:
    size = s.mean * (1 - s.mean) / s.deviation**2 - 1
    return {"a": size * s.mean, "b": size * (1 - s.mean), "scale": 1.0}


def _gev(s: Summary) -> dict[str, float]:
    scale = s.deviation / _GUMBEL
    return {"xi": 0.0, "scale": scale, "location": s.mean - np.euler_gamma * scale}


#: A member near the best one for claims that are not truncated: often the best itself. No general
#: list of candidates comes near the parameters of a narrow law.
_GUESSES: dict[type, Callable[[Summary], dict[str, float]]] = {
    Normal: lambda s: {"mu": s.mean, "sigma": s.deviation},
    Lognormal: lambda s: {"mu": s.log_mean, "sigma": s.log_deviation},
    Exponential: lambda s: {"scale": s.mean},
    Levy: lambda s: {"scale": s.harmonic_mean},
    Gamma: _gamma,
    InverseGamma: _inverse_gamma,
    InverseGaussian: _inverse_gaussian,
    LogGamma: lambda s: {
        "shape": (s.log_mean / s.log_deviation) ** 2,
        "rate": s.log_mean / s.log_deviation**2,
    },
    Weibull: lambda s: _gumbel_in_logs(s, "shape", 1),
    Frechet: lambda s: _gumbel_in_logs(s, "alpha", -1),
    LogLogistic: lambda s: _logistic_in_logs(s, "shape"),
    Burr: lambda s: {"alpha": 1.0} | _logistic_in_logs(s, "tau"),
    GEV: _gev,
    Pareto: lambda s: {
        "alpha": 1 / s.log_deviation,
        "threshold": np.exp(s.log_mean - s.log_deviation),
    },
    Beta: _beta,
}
GUESSED = frozenset([*_GUESSES, GPD, Lomax])


def _typical(seen: Observations) -> float:
    if (x := seen.amounts)[0] > 0:  # and in order
        return float(x[(x.size - 1) // 2] + x[x.size // 2]) / 2
    return float(np.median(np.abs(x[x != 0]))) if x.any() else 1.0


def located(family: type, seen: Observations) -> Located:
    """The domain of a parameter that says where the claims are."""
    if family is Lognormal:
        return Located(center=math.log(_typical(seen)))
    size = seen.amounts.size
    places = (size - 1) * np.array([0.25, 0.5, 0.75])
    low, middle, high = np.interp(places, np.arange(size), seen.amounts).tolist()
    return Located(center=middle, unit=high - low or float(seen.amounts.std()) or _typical(seen))


def starts_of(family: type, free: dict[str, Domain], seen: Observations) -> list[dict[str, float]]:
    """All combinations of candidates, and last of all the family's own guess, if it has one."""
    choices = [_candidates(domain, seen) for domain in free.values()]
    found = [dict(zip(free, values, strict=True)) for values in itertools.product(*choices)]
    return found + (guesses_of(family, free, seen)[:1] if family in _GUESSES else [])


def guesses_of(family: type, free: dict[str, Domain], seen: Observations) -> list[dict[str, float]]:
    """A few members of a family in `GUESSED`, of which the likeliest is near the best."""
    if family in (GPD, Lomax):  # those with the claims' median, or about that of their excess
        floor = max(seen.floor, 0.0)
        half, shift = seen.summary.median - floor, floor * (family is Lomax)
        scales = half * _XIS / (2**_XIS - 1)
        found = [
            {"xi": xi, "scale": scale}
            if family is GPD
            else {"alpha": 1 / xi, "scale": max(scale / xi - shift, scale / xi / 10)}
            for xi, scale in zip(_XIS, scales, strict=True)
        ]
    else:
        found = [_GUESSES[family](seen.summary)]
    if family is Burr:  # those that rise steeply to some low claim, and then fall as a power
        for scale in seen.amounts[(_EARLY * seen.amounts.size).astype(int)]:
            index = _pareto_index(seen, scale)
            found += [
                {"alpha": alpha, "tau": index / alpha, "scale": scale} for alpha in (0.03, 0.2)
            ]
    return [
        {name: guess[name] for name in free}
        for guess in found
        if all(domain.low < guess[name] < domain.high for name, domain in free.items())
    ]


def _pareto_index(seen: Observations, threshold: float) -> float:
    """The estimate from the claims that reach this threshold."""
    logs = np.log(seen.amounts / np.maximum(seen.truncation, threshold))
    return float(
        seen.weights[~seen.censored & (logs >= 0)].sum() / (seen.weights @ np.maximum(logs, 0))
    )


def limit_of(family: type, seen: Observations) -> dict[str, float] | None:
    """A member that is as good as a limit of the family which no search reaches quickly.

    As tau grows, a Burr becomes the Pareto that starts at the smallest claim.
    """
    if family is not Burr or not (smallest := seen.amounts[0]) > 0:
        return None
    alpha = _pareto_index(seen, smallest) / _STEEP
    return {"alpha": alpha, "tau": _STEEP, "scale": smallest * (1 - 50 / _STEEP)}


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
