"""The result of a fit."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from tailsum.core.checks import FitWarning, one_of, open_level, warn
from tailsum.core.progress import counted, watched
from tailsum.core.public import Facade, public
from tailsum.core.values import POSITIVE, Domain
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.ties import Ties, say_heaps, say_rounding, unrounded
from tailsum.fitting.search.coordinates import Located, from_line, slope, to_line
from tailsum.fitting.search.profile import Profile, profile_end
from tailsum.fitting.search.templates import LARGEST, Parameters
from tailsum.results.estimate import to_digits
from tailsum_backends import host

_RESAMPLES = 200
# A bootstrap may lose this share of its samples before its tails are in doubt.
_MOST_LOST = 0.005
# A search that ends this near to the edge of the range it may use was perhaps stopped by it.
_EXTREME = LARGEST * 1e-10
Drawn = TypeVar("Drawn")


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Facade):
    """A fitted distribution, as `fit`, `fit_counts` and `evt.fit_maxima` return it.

    Attributes
    ----------
    name, method : str
        What was fitted, and by which method.
    distribution : severity or count
        The distribution of all claims, before any truncation. `observed` is that of the recorded
        ones.
    params : dict
        The parameters by name. Their standard errors are in `stderr`.
    loglik : float
        The log-likelihood at these parameters, whatever the method. `aic` and `bic` rest on it.
    size : float
        The number of observations, which is the sum of their weights.
    converged : bool
        Whether the search settled.
    boundary : bool
        Whether it ended at an edge of the parameters' range.
    message : str
        What went wrong, in words. It is empty for a sound fit.

    Examples
    --------
    >>> claims = ts.Lognormal(7, 1).quantile(np.arange(0.5, 200) / 200)
    >>> fit = ts.fit(ts.Lognormal, claims)
    >>> round(fit.params["mu"], 2), round(fit.stderr["mu"], 2), fit.converged
    (7.0, 0.07, True)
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
    #: The same fit to other observations, with more parameters held fixed. It may also be given a
    #: start, or be told to search afresh, or to be rough.
    _refit: Callable[..., Fit] | None = None
    #: What was fitted ("severity", "tail" or "counts") and with which arguments, for a saved fit.
    _origin: tuple[str, dict[str, Any]] | None = None

    @property
    def seen(self) -> Observations | None:
        return self._seen

    @property
    def recorded(self) -> tuple[float | None, float | None]:
        """The amounts to which `observed` is truncated. One that differs by row is None."""
        return (-math.inf, math.inf) if self._seen is None else self._seen.common_range

    @property
    def refit(self) -> Callable[..., Fit] | None:
        return self._refit

    @property
    def resampled(self) -> Callable[[np.random.Generator], Fit]:
        return self._resampled

    @property
    def origin(self) -> tuple[str, dict[str, Any]] | None:
        return self._origin

    @property
    def known_errors(self) -> Parameters | None:
        return self._stderr

    @property
    @public
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 loglik for k estimates. Lower is better."""
        return 2 * len(self._estimated) - 2 * self.loglik

    @property
    @public
    def bic(self) -> float:
        """The Bayesian information criterion, k log(size) − 2 loglik. Lower is better."""
        return math.log(self.size) * len(self._estimated) - 2 * self.loglik

    @property
    @public
    def observed(self) -> Any:
        """The distribution of a recorded claim, which is `distribution` given the truncation.

        Where the truncation differs by row, it is the mixture over the rows.
        """
        return self.distribution if self._seen is None else self._seen.recorded(self.distribution)

    @functools.cached_property
    @public
    def stderr(self) -> Parameters:
        """The standard error of each parameter, by name.

        For a fit by likelihood they come from the observed information, and otherwise from 200
        bootstrap samples. A fixed parameter has 0, and a fit on a boundary has NaN.
        """
        errors = self.warned()._stderr
        if errors is None:
            rng = np.random.default_rng(0)
            fits = bootstrap(lambda: self._resampled(rng).params, _RESAMPLES)
            errors = {name: _deviation([fit[name] for fit in fits]) for name in self._estimated}
        return {name: errors.get(name, 0.0) for name in self.params}

    @public
    def interval(self, name: str, level: float = 0.95) -> Interval:
        """A confidence interval for one parameter, from its standard error.

        It is a normal interval on a scale, such as the log, that keeps it within the parameter's
        domain. With no standard error, as on a boundary, it is the whole domain, with a warning.

        Parameters
        ----------
        name : str
            The parameter, as it is named in `params`.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Interval
            The estimate as `value`, and the ends of its interval as `low` and `high`.

        Examples
        --------
        >>> claims = ts.Lognormal(7, 1).quantile(np.arange(0.5, 200) / 200)
        >>> np.round(ts.fit(ts.Lognormal, claims).interval("sigma"), 2).tolist()
        [1.0, 0.9, 1.1]
        """
        domain = self._estimated[one_of("parameter", name, self._estimated)]
        value, stderr, level = self.params[name], self.stderr[name], open_level("level", level)
        if not 0 < stderr < math.inf:
            hint = "; try profile_interval" if self._refit and self.method == "mle" else ""
            return whole_domain(domain, value, f"{self.name}: {name}", hint)
        if side := _open_side(domain, value):
            # The gap between the extreme claim and the true end is exponential.
            reach = -math.log1p(-level) * stderr
            positive = side < 0 and domain.low == 0
            end = value * math.exp(-reach / value) if positive else value + side * reach
            return Interval(value, *sorted([value, end]))
        return normal_interval(domain, value, stderr, level)

    @public
    def profile_interval(self, name: str, level: float = 0.95) -> Interval:
        """A profile likelihood interval for one parameter, which is better for few claims.

        It holds the values that a likelihood ratio test does not reject. On a side where the
        likelihood never falls far enough, the end is that of the domain. It needs a severity that
        was fitted by "mle".

        Parameters
        ----------
        name : str
            The parameter, as it is named in `params`.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Interval
            The estimate as `value`, and the ends of its interval as `low` and `high`.

        Examples
        --------
        >>> fit = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
        >>> np.round(fit.profile_interval("scale"), -1).tolist()
        [750.0, 350.0, 2100.0]
        """
        domain = self._estimated[one_of("parameter", name, self._estimated)]
        if self._refit is None or self._seen is None or self.method != "mle":
            raise ValueError(
                "a profile interval needs a severity that was fitted by 'mle'; use interval"
            )
        value, stderr, level = self.params[name], self.stderr[name], open_level("level", level)
        only = _open_side(domain, value)
        # At the extreme claim, the likelihood ratio has two degrees of freedom, and not one.
        cut = self.loglik - float(special.chdtri(2 if only else 1, 1 - level)) / 2
        if only < 0 and domain.low == 0:
            domain = POSITIVE
        elif only or domain.low == -math.inf:
            domain = Located(center=value, unit=stderr if stderr > 0 else abs(value) or 1.0)
        low, high = (
            value
            if side == -only
            else profile_end(name, self._profile(name), cut, domain, value, stderr, side)
            for side in (-1, 1)
        )
        return Interval(value, low, high)

    def _profile(self, name: str) -> Profile:
        """Each fit along the profile starts from the last one on the way out to it."""
        refit, seen, center = self._refit, self._seen, self.params[name]
        assert refit is not None
        assert seen is not None
        path: dict[float, Parameters | None] = {0.0: None}

        def loglik(value: float, afresh: bool) -> float | None:
            away = abs(value - center)
            start = path[max(at for at in path if at <= away)]
            try:
                found = refit(seen, {name: value}, start, afresh)
            except ValueError:
                return None
            law = found.distribution.on(host)
            if found.loglik == -math.inf:
                low, high = law.support()
                return -math.inf if low > seen.tops.min() or high < seen.amounts[-1] else None
            sizes = [found.params[key] for key, at in found._estimated.items() if at.low == 0]
            stopped = seen.strains(law) or not all(1 / _EXTREME < x < _EXTREME for x in sizes)
            if not found.converged or stopped:
                return None
            for beyond in [at for at in path if at > away and afresh]:
                del path[beyond]
            path[away] = found.params
            return found.loglik

        return loglik

    def warned(self) -> Any:
        """Give the message once: when the fit is made, or for one of many when it is first used."""
        if self.message and "_said" not in self.__dict__:
            self.__dict__["_said"] = True
            warn(f"{self.name}: {self.message}", FitWarning)
        return self

    def __repr__(self) -> str:
        errors = self._stderr or {}
        shown = ", ".join(
            f"{name}={to_digits(value, 6)}"
            + (f" (s.e. {to_digits(errors[name], 2)})" if errors.get(name, 0) > 0 else "")
            for name, value in self.params.items()
        )
        note = f"; {self.message}" if self.message else ""
        return f"<{self.name} by {self.method}: {shown}; loglik {self.loglik:.3f}{note}>"


def whole_domain(domain: Domain, value: float, label: str, hint: str = "") -> Interval:
    warn(f"{label} has no standard error, so its interval is all of its domain{hint}", FitWarning)
    return Interval(value, domain.low, domain.high)


def normal_interval(domain: Domain, value: float, stderr: float, level: float) -> Interval:
    """On a scale, such as the log, that keeps it within the domain."""
    reach = float(special.ndtri((1 + level) / 2)) * stderr
    if domain.low < 0:
        return Interval(value, value - reach, value + reach)
    v, reach = to_line(domain, value), reach / slope(domain, value)
    with np.errstate(over="ignore"):  # an end past the largest number is infinite
        return Interval(value, *(float(from_line(domain, v + r)) for r in (-reach, reach)))


def _deviation(values: list[float]) -> float:
    """Infinite if some are, as a negative binomial's shape is where a sample looks Poisson."""
    return math.inf if math.inf in values else float(np.std(values, ddof=1))


def _open_side(domain: Domain, value: float) -> int:
    """For an estimate that is the smallest or largest claim, the side where the truth is; or 0."""
    return (value == domain.low) - (value == domain.high) if domain.closed else 0


@watched("bootstrapping")
def bootstrap(draw: Callable[[], Drawn], resamples: int) -> list[Drawn]:
    """The results from so many samples, less those that cannot be fitted, which are named."""
    found, reason = [], ""
    for _ in counted(range(resamples), "samples"):
        try:
            found.append(draw())
        except ValueError as refusal:
            reason = str(refusal)
    lost = f"{resamples - len(found)} of {resamples} bootstrap samples could not be fitted"
    if len(found) < resamples / 2:
        raise ValueError(f"{lost}; use more claims or fewer parameters. The last: {reason}")
    if len(found) < (1 - _MOST_LOST) * resamples:
        warn(f"{lost}, so the result looks surer than it is. The last: {reason}", FitWarning)
    return found


def say_ties(found: Fit, unround: Callable[[], Observations] | None = None) -> bool:
    """Warn of heaps that the law has no atom for, or of rounding that moves it; tell if so."""
    seen, refit, law = found._seen, found._refit, found.distribution.on(host)
    assert seen is not None
    assert refit is not None
    with np.errstate(all="ignore"):
        if seen.distinct == seen.size == seen.amounts.size and seen.weights.max() == 1:
            return False
        ties = Ties.of(seen)
        ties = ties.among(law.pmf_at(ties.amounts) == 0) if law.ends_in_atom else ties
        ties = ties.among((ties.amounts != 0) | (law.pmf_at(np.zeros(1)) == 0))
        if (said := say_heaps(ties)) or not ties.matter:
            return said
        spread = unrounded(seen) if unround is None else unround()
        try:
            gain = refit(spread, {}).loglik - spread.loglik(law)
        except ValueError:
            gain = math.inf
    # A move of one standard error changes the log-likelihood by a half.
    if moved := not abs(gain) < 0.5:
        say_rounding(ties)
    return moved
