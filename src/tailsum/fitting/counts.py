"""Fitting the number of claims, from yearly counts and volumes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, overload

import numpy as np
from scipy import special

from tailsum.core.checks import (
    FitWarning,
    as_numbers,
    brief,
    move,
    one_of,
    require,
    warn,
    whole_number,
)
from tailsum.core.labels import by_label
from tailsum.core.progress import watched
from tailsum.core.values import POSITIVE, PROPER_PROBABILITY
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial, NegativeBinomial, Poisson
from tailsum.distributions.severities.light_tailed import Gamma
from tailsum.fitting.data.dates import as_array, say_missing_years, years_of_dates
from tailsum.fitting.data.observations import as_amounts, by_row
from tailsum.fitting.regression.columns import columns_of, matched
from tailsum.fitting.regression.rates import regress_counts
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit
from tailsum.fitting.search.coordinates import standard_errors
from tailsum.fitting.search.newton import descend
from tailsum.fitting.search.optimizer import polish, search
from tailsum.fitting.search.templates import Parameters, bound
from tailsum_backends import Array, host

# The χ² law is not trusted where the statistic's true variance is this many times more or less.
_CHI_SQUARED_SLACK = 1.5


class Test(NamedTuple):
    """A statistic, and the chance of one as large if the model is right."""

    statistic: float
    pvalue: float


class Posterior(NamedTuple):
    """What is believed about the claim rate for each unit of volume, and the weight of the data."""

    rate: Gamma
    credibility: float

    def predictive(self, volume: float = 1.0) -> Count:
        """The number of claims in a future year, allowing for the uncertainty of the rate.

        Parameters
        ----------
        volume : float
            That year's exposure.

        Returns
        -------
        count
            A negative binomial count.

        Examples
        --------
        >>> posterior = ts.poisson_gamma_update(ts.Gamma(10, 1), [12, 15, 13])
        >>> round(float(posterior.predictive(volume=2).mean()), 2)
        25.0
        """
        return NegativeBinomial(self.rate.mean(), self.rate.shape).scaled(volume)


def yearly_counts(
    dates: Any, *, first: int | None = None, last: int | None = None
) -> tuple[Array, Array]:
    """Count the claims in each calendar year, including the years with none.

    Parameters
    ----------
    dates : array
        The date or the year of each claim.
    first, last : int, optional
        The first and last years observed. By default they are those of the dates, so give them if
        the first or last year had no claim.

    Returns
    -------
    years, counts : array
        Every year from `first` to `last`, and the number of claims in each.

    Examples
    --------
    >>> years, counts = ts.yearly_counts([2020, 2020, 2022], last=2023)
    >>> years.tolist(), counts.tolist()
    ([2020, 2021, 2022, 2023], [2, 0, 1, 0])
    """
    years = calendar_years("dates", dates)
    first = int(years.min()) if first is None else whole_number("first", first, 1, int(years.min()))
    last = int(years.max()) if last is None else whole_number("last", last, int(years.max()), 9999)
    return np.arange(first, last + 1), np.bincount(
        (years - first).astype(int), minlength=last - first + 1
    )


def calendar_years(name: str, dates: Any) -> Array:
    given = as_array(dates)
    years = as_amounts(name, given if (dated := years_of_dates(given)) is None else dated)
    whole = (years % 1 == 0) & (years > 0) & (years < 1e4)
    require(host, whole, years, f"{name} must be dates or whole years")
    return years


def _checked(counts: Any, volumes: Any, least: int, name: str = "volumes") -> tuple[Array, Array]:
    counts, volumes = by_label(counts=counts, **{name: volumes})
    n, v = _as_numbers(counts, volumes, least, name)
    say_missing_years("counts", counts, "give each a count of 0, as ts.yearly_counts does")
    return n, v


def _as_numbers(counts: Any, volumes: Any, least: int, name: str) -> tuple[Array, Array]:
    n = as_amounts("counts", counts, least)
    require(host, (n >= 0) & (n % 1 == 0), n, "counts must be whole numbers, zero or more")
    v = by_row(name, 1 if volumes is None else volumes, n.size)
    require(host, v > 0, v, f"{name} must be positive")
    return n, v


@overload
def fit_counts(
    family: type[Count],
    counts: Any,
    volumes: Any = ...,
    *,
    method: str = ...,
    exposure: Any = ...,
    covariates: None = ...,
) -> Fit: ...
@overload
def fit_counts(
    family: type[Count],
    counts: Any,
    volumes: Any = ...,
    *,
    method: str = ...,
    exposure: Any = ...,
    covariates: Any,
) -> Regression: ...
@watched("fitting counts")
def fit_counts(
    family: type[Count],
    counts: Any,
    volumes: Any = None,
    *,
    method: str = "mle",
    exposure: Any = None,
    covariates: Any = None,
) -> Fit | Regression:
    """Fit a claim frequency distribution to yearly counts.

    Counts that vary less than a Poisson's give a negative binomial on its boundary, which is the
    Poisson.

    Parameters
    ----------
    family : class
        `Poisson`, `NegativeBinomial` or `Binomial`.
    counts : array
        The number of claims in each year, including the years with none.
    volumes : array, optional
        Each year's exposure, which by default is 1. A binomial needs them, and they are its numbers
        of risks.
    method : {"mle", "moments"}
        Maximum likelihood, or the method of moments.
    exposure : array, optional
        Another name for `volumes`, as for the years for which each policy was in force.
    covariates : dict or table, optional
        Columns by name, with a value for each count, in which the log of the rate is linear.
        Numbers get slopes. Text and categoricals get a coefficient for each level but the first.

    Returns
    -------
    Fit or Regression
        Its `distribution` is for a volume of 1. Use that count's `scaled(volume)` for next year's.
        With `covariates` it is a `Regression`, which has a distribution for each row.

    Examples
    --------
    >>> ts.fit_counts(ts.Poisson, [12, 15, 23], volumes=[100, 150, 250]).params
    {'rate': 0.1}
    """
    if family not in (Poisson, NegativeBinomial, Binomial):
        raise TypeError(
            f"family must be ts.Poisson, ts.NegativeBinomial or ts.Binomial, got {brief(family)}"
        )
    one_of("method", method, ("mle", "moments"))
    if volumes is not None and exposure is not None:
        raise ValueError("volumes and exposure are two names for one thing; give only one")
    name, volumes = ("volumes", volumes) if exposure is None else ("exposure", exposure)
    least = 2 if family is NegativeBinomial else 1
    if covariates is not None:
        if method != "mle":
            raise ValueError(f"covariates do not go with method={method!r}; use 'mle'")
        table = columns_of("covariates", covariates)
        table, (counts, volumes) = matched("covariates", table, counts=counts, **{name: volumes})
        return regress_counts(family, *_as_numbers(counts, volumes, least, name), table)
    n, v = _checked(counts, volumes, least, name)
    if family is Binomial:
        if volumes is None:
            raise ValueError("a binomial needs volumes, the number of risks in each year")
        require(
            host, (v % 1 == 0) & (v >= n), v, f"{name} must be whole, and no less than the counts"
        )
    result: Fit = fitted_counts(family, n, v, method).warned()
    return result


def fitted_counts(family: type[Count], n: Array, v: Array, method: str) -> Fit:
    rate = float(n.sum() / v.sum())
    law: Count = Poisson(rate)
    params, errors, domains = (
        {"rate": rate},
        {"rate": math.sqrt(rate / v.sum())},
        {"rate": POSITIVE},
    )
    message = "" if rate else "there are no claims, so the rate is on the boundary at 0"
    stderr: Parameters | None = errors
    with np.errstate(all="ignore"):
        if family is Binomial:
            law, params, domains = Binomial(1, rate), {"p": rate}, {"p": PROPER_PROBABILITY}
            stderr = {"p": math.sqrt(rate * (1 - rate) / v.sum())}
            message = "p is on the boundary at 1" if rate == 1 else message
        elif family is NegativeBinomial:
            domains = {"rate": POSITIVE, "shape": POSITIVE}
            params, stderr = _negative_binomial(n, v, rate, method)
            if params["shape"] < math.inf:
                law = NegativeBinomial(**params)
                if stderr is not None and math.isnan(stderr["shape"]):
                    means, shape = params["rate"] * v, params["shape"]
                    stderr["rate"] = params["rate"] / np.sum(means / (1 + means / shape)) ** 0.5
                    message = (
                        "the counts hardly tell the shape, which is as good as on the boundary"
                    )
            else:
                stderr = errors | {"shape": math.nan}
                message = "the counts vary no more than a Poisson's: the shape is on the boundary"
        loglik = float(law.bound().with_volume(v).logpmf_at(n).sum())

    def resampled(rng: np.random.Generator) -> Fit:
        if family is Binomial:
            drawn = rng.binomial(v.astype(np.int64), rate)
        elif (shape := params.get("shape", math.inf)) < math.inf:
            drawn = rng.poisson(params["rate"] * v * rng.gamma(shape, 1 / shape, n.size))
        else:
            drawn = rng.poisson(rate * v)
        return fitted_counts(family, drawn.astype(float), v, method)

    return Fit(
        family.__name__,
        method,
        law,
        params,
        loglik,
        n.size,
        True,
        bool(message),
        message,
        domains,
        stderr,
        resampled,
        _origin=("counts", {"family": family, "n": n, "v": v, "method": method}),
    )


def _negative_binomial(
    n: Array, v: Array, rate: float, method: str
) -> tuple[Parameters, Parameters | None]:
    if method == "moments":
        spare = v @ (n / v - rate) ** 2 / (n.size - 1) - rate
        shape = (
            rate**2 / spare * (v.sum() - v @ v / v.sum()) / (n.size - 1) if spare > 0 else math.inf
        )
        return {"rate": rate, "shape": float(shape)}, None
    # The likelihood's slope in 1/shape, at the Poisson.
    slope = np.sum((n - rate * v) ** 2 - n)
    if slope <= 0:
        return {"rate": rate, "shape": math.inf}, None

    def costs(points: Array) -> Array:
        rates, shapes = np.exp(points.T)[..., None]
        values = -bound(NegativeBinomial, rate=rates * v, shape=shapes).logpmf_at(n).sum(axis=1)
        return np.where(np.isfinite(values), values, math.inf)

    def cost(point: Array) -> float:
        return float(costs(point[None])[0])

    start = np.log([rate, rate**2 * (v @ v) / slope])
    point, basis, _ = descend(costs, start, np.diag([n.sum() ** -0.5, n.size**-0.5]))
    if basis is None:
        point, basis, _ = polish(cost, search(cost, [start])[0])
    errors = standard_errors({"rate": POSITIVE, "shape": POSITIVE}, point, basis)
    return dict(zip(errors, np.exp(point).tolist(), strict=True)), errors


def dispersion_test(counts: Any, volumes: Any = None) -> Test:
    """Test whether yearly counts vary more than Poisson counts would (overdispersion).

    This is the χ² test, with one degree of freedom fewer than there are years.

    Parameters
    ----------
    counts : array
        The number of claims in each year, including the years with none.
    volumes : array, optional
        Each year's exposure, such as its number of policies. By default each is 1.

    Returns
    -------
    Test
        The `statistic` and its `pvalue`. A small p-value speaks for a wider count, such as the
        negative binomial.

    Examples
    --------
    >>> round(ts.dispersion_test([12, 25, 9, 18, 30]).pvalue, 4)
    0.0026
    """
    n, v = _checked(counts, volumes, 2)
    expected, size = v * n.sum() / v.sum(), n.size
    # Haldane's exact variance of the statistic, given the total, over that of the χ² law.
    spare = (np.sum(v.sum() / v) - size**2 - 2 * size + 2) / n.sum() if n.any() else math.inf
    if not 1 / _CHI_SQUARED_SLACK < 1 + spare / (2 * (size - 1)) < _CHI_SQUARED_SLACK:
        warn(
            f"with only {expected.min():.2g} claims expected in some years, the dispersion test's "
            "p-value cannot be trusted; pool those years",
            FitWarning,
        )
    statistic = float(np.sum((n - expected) ** 2 / expected)) if n.any() else 0.0
    return Test(statistic, float(special.chdtrc(n.size - 1, statistic)))


def poisson_gamma_update(prior: Gamma, counts: Any, volumes: Any = None) -> Posterior:
    """Update a gamma prior for the claim rate with observed Poisson counts, by Bayes' rule.

    Parameters
    ----------
    prior : Gamma
        What is believed beforehand about the rate for each unit of volume.
    counts : array
        The number of claims in each year, including the years with none.
    volumes : array, optional
        Each year's exposure, such as its number of policies. By default each is 1.

    Returns
    -------
    Posterior
        Its `rate` is the updated gamma distribution, and its `credibility` is the weight that the
        data have in the mean. Its `predictive(volume)` is a future year's count.

    Examples
    --------
    >>> posterior = ts.poisson_gamma_update(ts.Gamma(10, 1), [12, 15, 13])
    >>> round(float(posterior.rate.mean()), 2), posterior.credibility
    (12.5, 0.75)
    """
    if not isinstance(prior, Gamma):
        raise TypeError(f"prior must be a Gamma, got {brief(prior)}")
    prior.require_single("poisson_gamma_update")
    n, v = _checked(counts, volumes, 1)
    shape, scale = (float(move(as_numbers("prior", x), host)) for x in (prior.shape, prior.scale))
    volume = 1 / scale + v.sum()
    return Posterior(Gamma(shape + n.sum(), 1 / volume), float(v.sum() / volume))
