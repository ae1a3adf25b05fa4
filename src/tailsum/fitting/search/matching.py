"""How far a severity is from the claims, in its moments or in its distribution function."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tailsum.core.cumulants import to_moments
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.severity import Severity
from tailsum.fitting.data.observations import Observations, log_sf
from tailsum.fitting.data.ranges import log_within
from tailsum.fitting.search import templates
from tailsum_backends import Array


def _recorded(law: Severity, seen: Observations) -> Severity:
    lower, upper = (
        end if math.isfinite(end) else None for end in (seen.floor, float(seen.ceiling[0]))
    )
    if lower is None and upper is None:
        return law
    given: Severity = templates.bound(Truncated, severity=law, lower=lower, upper=upper)
    return given


def log_recorded_sf(law: Severity, seen: Observations, x: Array) -> Array:
    """The log of what the product-limit estimate stands for, at these amounts."""
    floor, ceiling = np.asarray(seen.floor), seen.ceiling[0]
    if ceiling == math.inf:
        return law.logsf_at(x) - log_sf(law, floor)
    return log_within(law, x, ceiling) - log_within(law, floor, ceiling)


def moment_gap(seen: Observations, count: int) -> Callable[[Severity], float]:
    """If the largest claim is censored, the moments are those of claims limited to it."""
    x, chances = seen.spread()
    mean = chances @ x
    unit = math.sqrt(chances @ (x - mean) ** 2) or abs(mean)
    orders, top = range(1, count + 1), np.asarray(x[-1])
    wanted = np.array([chances @ ((x - mean) / unit) ** k for k in orders])

    def gap(law: Severity) -> float:
        if seen.floor == -math.inf and not (seen.censored[-1] or seen.has_ranges):
            # Cumulants keep the digits that a narrow law's raw moments lose.
            scaled = [(law.cumulant(k) - mean * (k == 1)) / unit**k for k in orders]
            about = to_moments(scaled)
        else:
            law = _recorded(law, seen)
            if seen.censored[-1]:
                raw = [law.moment_below(k, top) + top**k * law.sf_at(top) for k in orders]
            else:
                raw = [law.raw_moment(k) for k in orders]
            about = [
                sum(math.comb(k, j) * m * (-mean) ** (k - j) for j, m in enumerate([1, *raw[:k]]))
                / unit**k
                for k in orders
            ]
        return float(np.sum((np.arcsinh(about) - np.arcsinh(wanted)) ** 2))

    return gap


def distance_from(seen: Observations) -> Callable[[Severity], float]:
    """Cramér and von Mises's statistic, less a constant, from the product-limit estimate."""
    x, after = seen.product_limit
    before = np.append(1, after[:-1])

    def distance(law: Severity) -> float:
        sf = np.exp(log_recorded_sf(law, seen, x))
        sf[0] += (
            law.pmf_at(x[:1])[0] / law.cdf_anywhere(seen.ceiling[0]) / 2
        )  # an atom at zero is met at its middle
        return float(seen.size * (before - after) @ (sf - (before + after) / 2) ** 2)

    return distance
