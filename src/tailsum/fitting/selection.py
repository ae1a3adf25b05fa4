"""From many fits to one model, and from its parameters' uncertainty to its quantile's."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import (
    FitWarning,
    brief,
    one_of,
    open_level,
    seed_or_fresh,
    warn,
    whole_number,
)
from tailsum.core.progress import counted, watched
from tailsum.core.text import aligned
from tailsum.distributions.count import Count
from tailsum.distributions.severities.gaussian import InverseGaussian
from tailsum.distributions.severities.generalized_pareto import GPD, Exponential, Lomax, Pareto
from tailsum.distributions.severities.light_tailed import Gamma, Lognormal, Weibull
from tailsum.distributions.severities.power_tailed import (
    Burr,
    Frechet,
    InverseGamma,
    LogGamma,
    LogLogistic,
)
from tailsum.distributions.severity import Severity
from tailsum.engines.measures import quantile, quantiles_of
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.data.ties import Tie, remedy
from tailsum.fitting.goodness import statistics
from tailsum.fitting.result import Fit, Interval, bootstrap, say_ties
from tailsum.fitting.severities import fit_observed
from tailsum.models.compound import Compound
from tailsum.results.estimate import to_digits
from tailsum.results.tabular import Record, Tabular

FAMILIES = (
    Lognormal,
    Gamma,
    Weibull,
    Exponential,
    InverseGaussian,
    Pareto,
    Lomax,
    GPD,
    Burr,
    LogLogistic,
    LogGamma,
    InverseGamma,
    Frechet,
)


@dataclasses.dataclass(frozen=True, repr=False)
class Ranking(Tabular):
    """Fits of several families, as `rank_fits` returns them. Printed, it is a table.

    Attributes
    ----------
    fits : list of Fit
        The fits, best first. Indexing the ranking, or looping over it, gives these too.
    skipped : dict
        For each family that could not be fitted, the reason.
    statistics : list of tuple
        Each fit's Kolmogorov-Smirnov, Anderson-Darling and Cramér-von Mises statistics.
    """

    fits: list[Fit]
    skipped: dict[str, str]
    statistics: list[tuple[float, ...]]

    @property
    def best(self) -> Fit:
        """The first fit that converged inside its parameters' range."""
        return next((fit for fit in self.fits if not fit.message), self.fits[0])

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    def __getitem__(self, index: int) -> Fit:
        return self.fits[index]

    def __len__(self) -> int:
        return len(self.fits)

    def records(self) -> list[Record]:
        return [
            {"family": fit.name, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
            | dict(zip(("ks", "ad", "cvm"), statistics, strict=True))
            | {"parameters": dict(fit.params), "message": fit.message}
            for fit, statistics in zip(self.fits, self.statistics, strict=True)
        ]

    def notes(self) -> list[str]:
        return [f"{name} was skipped: {reason}" for name, reason in self.skipped.items()]

    def __repr__(self) -> str:
        rows = [["family", "loglik", "AIC", "BIC", "KS", "AD", "parameters"]]
        for fit, (ks, ad, _) in zip(self.fits, self.statistics, strict=True):
            figures = [f"{x:,.1f}" for x in (fit.loglik, fit.aic, fit.bic)]
            shown = ", ".join(f"{name}={to_digits(value, 5)}" for name, value in fit.params.items())
            flag = " (boundary)" if fit.boundary else " (not converged)" if fit.message else ""
            rows.append([fit.name, *figures, f"{ks:.3f}", f"{ad:.1f}", shown + flag])
        return "\n".join(aligned(rows, right=range(1, 6)) + self.notes())


@watched("fitting")
def rank_fits(
    data: Any,
    truncation: Any = None,
    censored: Any = None,
    *,
    weights: Any = None,
    upper_truncation: Any = None,
    band_tops: Any = None,
    families: Sequence[type[Severity] | list[type[Severity]]] = FAMILIES,
    by: str = "aic",
) -> Ranking:
    """Fit several severity families by maximum likelihood, and rank them.

    Heaps, zeros and coarse rounding give a warning, and so does a best fit on a boundary.

    Parameters
    ----------
    data : array
        The amount of each claim.
    truncation : float or array, optional
        The amount below which claims were not recorded, such as a reporting threshold. Give one
        number, or one for each row.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    weights : array, optional
        How many claims each row stands for.
    upper_truncation : float or array, optional
        The amount above which claims were not recorded at all. Give one number, or one for each
        row, with inf for none.
    band_tops : array, optional
        For claims that are only known to lie above `data` and at most this amount, with `weights`
        as the number in each band. It is inf for an open band, and `data` for an exact claim.
    families : list, optional
        The classes to try, by default 13 common ones. A list within the list is a mixture.
    by : {"aic", "bic"}
        The information criterion by which to rank.

    Returns
    -------
    Ranking
        The fits in order. Its `best` is the first sound one, and it prints as a table.

    Examples
    --------
    >>> claims = ts.Lognormal(7, 1).quantile(np.arange(0.5, 200) / 200)
    >>> ts.rank_fits(claims, families=[ts.Gamma, ts.Lognormal]).best.name
    'Lognormal'
    """
    one_of("by", by, ("aic", "bic"))
    seen = Observations.of(data, truncation, censored, weights, upper_truncation, band_tops)
    fits, skipped = [], {}
    tried = dict.fromkeys(tuple(f) if isinstance(f, list) else f for f in families)
    for family in counted(tried, "families"):
        try:
            fits.append(fit_observed(seen, family))
        except ValueError as refusal:
            parts = family if isinstance(family, tuple) else (family,)
            skipped[" + ".join(part.__name__ for part in parts)] = str(refusal)
    if not fits:
        raise ValueError(
            f"no family could be fitted: {next(iter(skipped.values()), 'none was given')}"
        )
    fits.sort(key=lambda fit: round(getattr(fit, by), 6))
    rng = np.random.default_rng(0)
    ranking = Ranking(
        fits, skipped, [tuple(statistics(f.distribution, seen, rng)[:3].tolist()) for f in fits]
    )
    zeros = Tie(0.0, float(seen.weights[seen.zeros].sum()))
    if not say_ties(ranking.best.warned()) and zeros.claims and skipped:
        warn(
            f"the data has claims of zero ({zeros.claims:g}), which most families cannot give; "
            f"{remedy(zeros)}",
            FitWarning,
        )
    return ranking


def fitted_model(counts: Fit, severity: Fit, *, volume: float = 1.0) -> Compound:
    """Join a frequency fit and a severity fit into a model of the yearly total.

    The total is that of the claims that were recorded. The counts are of those claims, so a
    truncated fit gives its `observed` distribution, and not that of all claims.

    Parameters
    ----------
    counts : Fit
        The fit of the number of claims, from `fit_counts`.
    severity : Fit
        The fit of their amounts, from `fit` or `evt.fit_tail`.
    volume : float
        The exposure of the year to be modeled.

    Returns
    -------
    Compound
        The model of that year's total.

    Examples
    --------
    >>> counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
    >>> severity = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
    >>> round(float(ts.fitted_model(counts, severity).mean()))
    3765
    """
    for name, fit, kind in (("counts", counts, Count), ("severity", severity, Severity)):
        if not isinstance(fit, Fit) or not isinstance(fit.distribution, kind):
            raise TypeError(
                f"{name} must be the Fit of a {kind.__name__.lower()}, got {brief(fit)}"
            )
    return _compound(counts.warned(), severity.warned(), volume)


def _compound(counts: Fit, severity: Fit, volume: float) -> Compound:
    return Compound(counts.distribution.scaled(volume), severity.observed)


@watched("bootstrapping")
def bootstrap_quantile(
    counts: Fit,
    severity: Fit,
    p: float,
    *,
    volume: float = 1.0,
    level: float = 0.95,
    resamples: int = 200,
    seed: int | None = None,
) -> Interval:
    """The year's quantile (VaR), with an interval for the uncertainty of the parameters.

    This is a percentile bootstrap of both fits: the claims are resampled, and the counts are drawn
    from their fit. Each sample's quantile is found to a relative error of 1e-3.

    Parameters
    ----------
    counts, severity : Fit
        The fits of the number of claims and of their amounts, as for `fitted_model`.
    p : float
        The level of the quantile. The 1-in-200 year is 0.995.
    volume : float
        The exposure of the year to be modeled.
    level : float
        The confidence level of the interval.
    resamples : int
        How many bootstrap samples to draw. A 95% interval needs at least 39.
    seed : int, optional
        The seed of the random numbers. Without one, a fresh seed is drawn.

    Returns
    -------
    Interval
        The estimate as `value`, and the ends of its interval as `low` and `high`.

    Examples
    --------
    >>> counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
    >>> severity = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
    >>> found = ts.bootstrap_quantile(counts, severity, 0.995, level=0.8, resamples=19, seed=1)
    >>> round(found.value, -1), found.low < found.value < found.high
    (11890.0, True)
    """
    p, miss = open_level("p", p), (1 - open_level("level", level)) / 2
    resamples = whole_number("resamples", resamples, math.ceil(1 / miss) - 1, 10**6)
    value = float(quantile(fitted_model(counts, severity, volume=volume), p))
    rng = np.random.default_rng(seed_or_fresh(seed))

    def draw() -> Compound:
        return _compound(counts.resampled(rng), severity.resampled(rng), volume)

    models = bootstrap(draw, resamples)
    try:
        found = quantiles_of(models, p, 1e-3)
    except ValueError:  # some have no quantile, and those are counted as lost
        each = iter(models)
        found = bootstrap(lambda: quantiles_of([next(each)], p, 1e-3)[0], len(models))
    return Interval(value, *np.quantile(found, [miss, 1 - miss], method="weibull").tolist())
