"""The result of a fit."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailsum._checks import FitWarning, one_of, open_level, warn
from tailsum.distributions.conditional import Truncated
from tailsum.distributions.values import Domain
from tailsum.estimation.observations import Observations
from tailsum.estimation.templates import Parameters, from_line, to_line
from tailsum_backends import Array

_RESAMPLES = 200


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted distribution.

    Attributes
    ----------
    distribution
        The law of all claims, before any truncation. `observed` is that of the recorded ones.
    params, stderr
        By name. A fixed parameter has an error of 0; a fit on a boundary has NaN.
    loglik, aic, bic, size
        At these parameters, whatever the method. `size` is the sum of the weights.
    converged, boundary, message
        Whether the search settled, whether that was at an edge of the parameters, and in words.
    """

    name: str
    method: str
    distribution: Any
    params: Parameters
    loglik: float
    size: float
    converged: bool
    boundary: bool
    message: str
    #: The estimated parameters; and their standard errors, or None if those need a bootstrap.
    _estimated: dict[str, Domain]
    _stderr: Parameters | None
    #: The same fit to a bootstrap sample.
    _resampled: Callable[[np.random.Generator], Fit]
    _seen: Observations | None = None
    #: The same fit to other observations, with some more parameters held fixed.
    _refit: Callable[[Observations, Parameters], Fit] | None = None
    #: What was fitted ("severity", "tail" or "counts") and with which arguments, for a saved fit.
    _origin: tuple[str, dict[str, Any]] | None = None

    @property
    def aic(self) -> float:
        return 2 * len(self._estimated) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.size) * len(self._estimated) - 2 * self.loglik

    @property
    def observed(self) -> Any:
        """`distribution`, given that a claim is above the truncation point."""
        if self._seen is None or self._seen.floor == -math.inf:
            return self.distribution
        if np.ptp(self._seen.truncation):
            raise ValueError(
                "the rows have different truncation points, so the recorded claims have no one "
                "law; use .distribution with a count of all claims"
            )
        if self.distribution.quantile(0) >= self._seen.floor:
            return self.distribution
        return Truncated(self.distribution, lower=self._seen.floor)

    @functools.cached_property
    def stderr(self) -> Parameters:
        """From the observed information for a likelihood; otherwise from 200 bootstrap samples."""
        errors = self._stderr
        if errors is None:
            rng = np.random.default_rng(0)
            fits = [self._resampled(rng).params for _ in range(_RESAMPLES)]
            errors = {
                name: float(np.std([fit[name] for fit in fits], ddof=1)) for name in self._estimated
            }
        return {name: errors.get(name, 0.0) for name in self.params}

    def interval(self, name: str, level: float = 0.95) -> Interval:
        """A normal interval on a scale, such as the log, that keeps it within the domain."""
        domain, value = (
            self._estimated[one_of("parameter", name, self._estimated)],
            self.params[name],
        )
        score = special.ndtri((1 + open_level("level", level)) / 2)
        if domain.low < 0:
            return Interval(
                value, value - score * self.stderr[name], value + score * self.stderr[name]
            )
        with np.errstate(all="ignore"):
            v = to_line(domain, value)
            reach = (
                score
                * self.stderr[name]
                * 2e-6
                / (from_line(domain, v + 1e-6) - from_line(domain, v - 1e-6))
            )
            return Interval(
                value, float(from_line(domain, v - reach)), float(from_line(domain, v + reach))
            )

    def profile_interval(self, name: str, level: float = 0.95) -> Interval:
        """The values that a likelihood ratio test does not reject. Better for few claims."""
        domain, refit, seen = (
            self._estimated[one_of("parameter", name, self._estimated)],
            self._refit,
            self._seen,
        )
        if refit is None or seen is None or self.method != "mle":
            raise ValueError(
                "a profile interval needs a severity that was fitted by 'mle'; use interval"
            )
        return profile(
            lambda value: refit(seen, {name: value}).loglik,
            self.loglik,
            domain,
            self.params[name],
            level,
        )

    def _warned(self) -> Any:
        if self.message:
            warn(f"{self.name}: {self.message}", FitWarning)
        return self

    def __repr__(self) -> str:
        errors = self._stderr or {}
        shown = ", ".join(
            f"{name}={value:.6g}"
            + (f" (s.e. {errors[name]:.2g})" if errors.get(name, 0) > 0 else "")
            for name, value in self.params.items()
        )
        note = f"; {self.message}" if self.message else ""
        return f"<{self.name} by {self.method}: {shown}; loglik {self.loglik:.3f}{note}>"


def profile(
    loglik: Callable[[float], float], best: float, domain: Domain, value: float, level: float
) -> Interval:
    """Where a profile likelihood has fallen far enough on each side, or else the domain's end."""
    from scipy.optimize import brentq

    drop, center = special.chdtri(1, 1 - open_level("level", level)) / 2, to_line(domain, value)

    def spare(v: float) -> float:
        return float(max(loglik(float(from_line(domain, v))) - best + drop, -1e6))

    def end(side: int) -> float:
        near = center
        for far in center + side * 2.0 ** np.arange(-5, 6):
            if spare(far) < 0:
                return float(from_line(domain, brentq(spare, near, far, xtol=1e-9)))
            near = far
        return domain.high if side > 0 else domain.low

    with np.errstate(all="ignore"):
        return Interval(value, end(-1), end(1))


def covariance_errors(free: dict[str, Domain], point: Array, basis: Array | None) -> Parameters:
    if basis is None:
        return dict.fromkeys(free, math.nan)
    spreads = np.sqrt(np.sum(basis**2, axis=1))
    return {
        name: float(spread * (from_line(domain, v + 1e-6) - from_line(domain, v - 1e-6)) / 2e-6)
        for (name, domain), v, spread in zip(free.items(), point, spreads, strict=True)
    }
