"""Extreme values by likelihood: claims over a threshold, and the largest in each block."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from tailsum._checks import finite_number, open_level
from tailsum.distributions.empirical import Empirical
from tailsum.distributions.pareto import GEV, GPD, grown
from tailsum.distributions.spliced import Spliced
from tailsum.distributions.values import Domain
from tailsum.estimation import templates
from tailsum.estimation.fit import Fit, Interval, profile
from tailsum.estimation.observations import Observations, as_amounts
from tailsum.estimation.optimizer import search
from tailsum.estimation.order_statistics import choose_k, descending
from tailsum.estimation.severities import estimate, fit
from tailsum_backends import Array

_FEWEST = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TailFit(Fit):
    """A GPD above `threshold`, which `tail_weight` of the claims exceed.

    Its `distribution` is the observed claims up to the threshold, and the GPD beyond. Its
    likelihood and `size` are those of the exceedances alone.
    """

    threshold: float = 0.0
    tail_weight: float = 1.0

    @property
    def observed(self) -> Any:
        return self.distribution

    def quantile_interval(self, p: float, level: float = 0.95) -> Interval:
        """A claim's quantile, with its profile interval. `tail_weight` is taken as known."""
        rare, seen = 1 - open_level("p", p), self._seen
        if not rare < self.tail_weight:
            raise ValueError(
                f"p must be in the fitted tail, above {1 - self.tail_weight:.6g}, got {p}"
            )
        assert seen is not None
        hazard = np.asarray(math.log(self.tail_weight / rare))

        def loglik(amount: float) -> float:
            def cost(v: Array) -> float:
                xi = math.expm1(min(v[0], 30))
                scale = (amount - self.threshold) / grown(np, xi, hazard)
                return -seen.loglik(
                    templates.bound(GPD, xi=xi, scale=scale, threshold=self.threshold)
                )

            return -cost(
                search(cost, [np.log1p([xi]) for xi in (max(self.params["xi"], -0.9), 0.1)])[0]
            )

        above = Domain("above the threshold", self.threshold, closed=False)
        return profile(loglik, self.loglik, above, float(self.distribution.isf(rare)), level)

    def return_level(self, years: float, rate: float, level: float = 0.95) -> Interval:
        """The claim that is exceeded once in `years` on average, at `rate` claims a year in all."""
        claims = finite_number("years", years) * finite_number("rate", rate)
        if not (rate > 0 and claims * self.tail_weight > 1):
            raise ValueError(
                f"years × rate must be above {1 / self.tail_weight:.6g} to reach the tail, got "
                f"{claims:g}"
            )
        return self.quantile_interval(1 - 1 / claims, level)


def fit_tail(data: Any, threshold: float, *, censored: Any = None, weights: Any = None) -> TailFit:
    """Fit a GPD to the claims above `threshold`, and keep those below it as they are."""
    seen = Observations.of(data, None, censored, weights)
    result: TailFit = tail_of(seen, finite_number("threshold", threshold))._warned()
    return result


def tail_of(
    seen: Observations, threshold: float, near: templates.Parameters | None = None
) -> TailFit:
    if threshold < 0:
        raise ValueError(f"threshold must be zero or more, got {threshold:g}")
    above = templates.exceedances(seen, threshold, _FEWEST if near is None else 1)
    found = estimate(functools.partial(templates.of_family, GPD), above, "mle", near)
    law, (x, chances) = found.distribution, seen.spread()
    body = x <= threshold
    weight = float(chances[~body].sum()) if body.any() else 1.0
    if body.any():
        law = Spliced(Empirical(x[body], chances[body]), law, threshold, weight)

    def resampled(rng: np.random.Generator) -> Fit:
        while not np.any((sample := seen.resampled(rng)).amounts[~sample.censored] > threshold):
            pass
        return tail_of(sample, threshold, found.params)

    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    fields |= {"distribution": law, "_resampled": resampled, "name": f"GPD above {threshold:g}"}
    fields["_origin"] = "tail", {"seen": seen, "threshold": threshold}
    fields["params"] = {name: found.params[name] for name in ("xi", "scale")}
    return TailFit(**fields, threshold=threshold, tail_weight=weight)


class Sweep(NamedTuple):
    """A GPD at each threshold. Standard errors are NaN where its fit is on the boundary."""

    thresholds: Array
    exceedances: Array
    xi: Array
    xi_stderr: Array
    scale: Array
    quantile: Array


def threshold_sweep(
    data: Any, thresholds: Any = None, *, p: float = 0.999, censored: Any = None
) -> Sweep:
    """Fit the tail at each threshold: by default 30, from the median to the 15th largest claim."""
    seen, p = Observations.of(data, None, censored), open_level("p", p)
    if thresholds is None:
        exact = seen.amounts[~seen.censored]
        size = as_amounts("data", exact, 2 * _FEWEST + 2).size
        ranks = np.geomspace(size // 2, min(15, max(size // 4, _FEWEST)), 30).astype(int)
        thresholds = np.unique(exact[-1 - ranks])
        thresholds = thresholds[thresholds < exact[-_FEWEST]]
    fits = [tail_of(seen, u) for u in as_amounts("thresholds", thresholds).tolist()]
    rows = [
        (
            f.threshold,
            f.size,
            f.params["xi"],
            f.stderr["xi"],
            f.params["scale"],
            f.distribution.quantile(p),
        )
        for f in fits
    ]
    return Sweep(*np.array(rows).T)


@dataclasses.dataclass(frozen=True, repr=False)
class Suggestion:
    """A `threshold` to look at first, and the fits `around` it: half to twice its exceedances."""

    threshold: float
    p: float
    around: Sweep

    def __repr__(self) -> str:
        sweep = self.around
        return (
            f"Suggested threshold: {self.threshold:.6g}. This is only a suggestion: from "
            f"{sweep.thresholds[0]:.6g} to {sweep.thresholds[-1]:.6g}, xi moves between "
            f"{sweep.xi.min():.2f} and {sweep.xi.max():.2f}, and a claim's {self.p} quantile "
            f"between {sweep.quantile.min():.4g} and {sweep.quantile.max():.4g}."
        )


def suggest_threshold(data: Any, *, p: float = 0.999, censored: Any = None) -> Suggestion:
    """The threshold that `choose_k` gives, with how far the fit moves around it."""
    x, k = descending(data), choose_k(data)
    ranks = np.clip(np.geomspace(2 * k, k / 2, 9).round().astype(int), 5, x.size - 1)
    thresholds = np.unique(x[ranks])
    return Suggestion(
        float(x[k]),
        p,
        threshold_sweep(data, thresholds[thresholds < x[_FEWEST - 1]], p=p, censored=censored),
    )


def fit_maxima(data: Any, blocks: Any = None) -> Fit:
    """Fit a GEV to block maxima; with `blocks`, such as each claim's year, to the largest in each.

    The level that is passed once in T blocks is then `.distribution.isf(1/T)`.
    """
    x = as_amounts("data", data)
    if blocks is not None:
        if np.shape(labels := np.asarray(blocks)) != x.shape:
            raise ValueError(
                f"blocks must have one label for each of the {x.size} claims, got shape "
                f"{labels.shape}"
            )
        names, index = np.unique(labels, return_inverse=True)
        x, claims = np.full(names.size, -np.inf), x
        np.maximum.at(x, index, claims)
    return fit(GEV, x)
