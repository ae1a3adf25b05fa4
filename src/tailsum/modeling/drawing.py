"""A hundred equally likely models that stand for all that the claims leave open."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import whole_number
from tailsum.core.progress import watched
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.severity import Severity
from tailsum.extremes.peaks import TailFit
from tailsum.fitting.data.observations import log_sf
from tailsum.fitting.result import Fit, bootstrap
from tailsum.fitting.search.templates import of_family
from tailsum.fitting.selection import Ranking, fitted_model
from tailsum.modeling.choosing import rivals
from tailsum.modeling.frequency import Frequency
from tailsum.modeling.posterior import SAMPLES, batch_at, count_factors, severity_points
from tailsum.models.compound import Compound
from tailsum.models.predictive import Predictive
from tailsum.models.uncertainty import Uncertainty
from tailsum_backends import Array, host

DRAWS = 100
# The draws are spread evenly over a rough value of the year that is exceeded with this chance.
_RARE, _SCORE = 0.005, 2.6


class _Claims(NamedTuple):
    """`SAMPLES` laws. A survival function is that of the recorded claims, at the amounts given."""

    survival: Callable[[Array], Array]
    law: Callable[[int], Severity]


@watched("drawing parameters")
def predictive_model(
    counts: Fit, severity: Fit | Ranking, *, volume: float = 1.0, seed: int = 0
) -> Predictive:
    """A year's total with the uncertainty of the fitted parameters inside it.

    It is a risk like any other, and its `interval` tells how unsure any figure of the fitted model
    is. The parameters of one family or of a GPD tail are drawn from their posterior under
    Jeffreys' prior. Those of other fits, such as a mixture's, come from a bootstrap.

    Parameters
    ----------
    counts : Fit
        The fit of the number of claims, from `fit_counts`.
    severity : Fit or Ranking
        The fit of their amounts. With a ranking the family is unsure too, and each takes a share
        of the draws by its AIC.
    volume : float
        The exposure of the year to be modeled.
    seed : int
        The seed of the draws.

    Returns
    -------
    Predictive
        An equal mixture of 100 models.

    Examples
    --------
    >>> counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
    >>> severity = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
    >>> year = ts.predictive_model(counts, severity)
    >>> bool(year.var() > ts.fitted_model(counts, severity).var())
    True
    """
    fits = rivals(severity) if isinstance(severity, Ranking) else [severity]
    model = fitted_model(counts, fits[0], volume=volume)
    rng = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))
    with np.errstate(all="ignore"):
        return predictive(model, fits, count_factors(counts, rng), rng)


def predictive(
    model: Compound, fits: Sequence[Fit], columns: dict[str, Array], rng: np.random.Generator
) -> Predictive:
    """The model has the first fit's claims. Each column has `SAMPLES` factors."""
    first = fits[0]
    spliced = isinstance(first, TailFit) and isinstance(first.distribution, Spliced)
    if spliced:
        columns = columns | _body_factors(first, rng)
    with np.errstate(all="ignore"):
        weights = np.exp((min(fit.aic for fit in fits) - np.array([fit.aic for fit in fits])) / 2)
        # A family that would get less than one draw is not worth its time.
        weights = np.where(weights / weights.sum() < 1 / DRAWS, 0.0, weights)
        family = rng.choice(len(fits), SAMPLES, p=weights / weights.sum())
        each = {j: _posterior(fits[j], rng) for j in np.unique(family).tolist()}
        if all(each.values()):
            rough = _rough_years(model, first, family, each, columns)
            rows = np.argsort(rough)[(np.arange(DRAWS) * SAMPLES + SAMPLES // 2) // DRAWS]
            laws = [each[family[i]].law(i) for i in rows]  # type: ignore[union-attr]
        else:
            laws = bootstrap(lambda: first.resampled(rng).distribution, DRAWS)
            rows = np.arange(len(laws))
    columns = {name: _rounded(column[rows]) for name, column in columns.items()}
    if spliced:
        return Predictive(model, Uncertainty(first.distribution.tail, laws, **columns))
    # Where each row has its own truncation, the family stands once for all of them.
    seen = first.seen
    assert seen is not None
    made = Uncertainty(first.distribution, laws, **columns)
    same = (seen.recorded(law) in (made.with_claim(model.severity, law), law) for law in laws)
    with contextlib.suppress(ValueError):
        if isinstance(first, TailFit) or (made.is_about(model) and all(same)):
            return Predictive(model, made)
    return Predictive(model, Uncertainty(model.severity, list(map(seen.recorded, laws)), **columns))


def _rounded(column: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in column]


def _posterior(fit: Fit, rng: np.random.Generator) -> _Claims | None:
    law, seen = fit.distribution, fit.seen
    assert seen is not None
    law = law.tail if isinstance(fit, TailFit) and isinstance(law, Spliced) else law
    if fit.method not in ("mle", "unbiased") or any(True for _ in law.inner_values()):
        return None
    template, values = of_family(type(law), seen), {f.name: v for f, v in law.field_values()}
    template = template.holding(
        {k: v for k, v in values.items() if k not in (fit.known_errors or {})}
    )
    if not (template.guesses and template.free):
        return None
    points = severity_points(template, seen, template.point(values), rng)

    def survival(x: Array) -> Array:
        ends = np.array([seen.floor, seen.ceiling.max()])
        at = np.append(np.clip(x, *ends), ends)
        logs = log_sf(batch_at(template, points), np.repeat(at[:, None], SAMPLES, axis=1))
        shares = np.exp(logs - logs[-2])
        return (shares[:-2] - shares[-1]) / (1 - shares[-1])

    return _Claims(survival, lambda i: template.at(points[i]).unbound())


def _body_factors(fit: Any, rng: np.random.Generator) -> dict[str, Array]:
    above, weight = fit.size, fit.tail_weight
    below = above * (1 - weight) / weight
    odds = rng.gamma(above + 0.5, 1 / above, SAMPLES) / rng.gamma(below + 0.5, 1 / below, SAMPLES)
    return {"tail_odds": odds, "tilt": rng.standard_normal(SAMPLES) / below**0.5}


def _rough_years(
    model: Compound, fit: Fit, family: Array, each: dict[int, Any], columns: dict[str, Array]
) -> Array:
    """The mean, and the spread of the smaller claims joined with the largest. Only order counts."""
    count, claim = model.frequency, model.severity.on(host)
    rate = count.mean() * columns.get("rate", np.ones(SAMPLES))
    spread = max(count.var() / count.mean() - 1, 0) / count.mean() / columns.get("shape", 1.0)
    assert fit.seen is not None
    usual, largest = claim.isf_at(np.array([0.5, min(_RARE / count.mean(), 0.1)]))
    x = np.unique([0.0, *np.geomspace(max(usual / 30, largest / 1e12), largest * 1e3, 120)])
    survival = np.empty((x.size, SAMPLES))
    for j, own in each.items():
        survival[:, family == j] = own.survival(x)[:, family == j]
    if "tail_odds" in columns:
        splice = fit.distribution
        odds = splice.tail_weight / (1 - splice.tail_weight) * columns["tail_odds"]
        shift = 1 + columns["tilt"] * splice.body.var() ** 0.5 / (splice.body.mean() or 1)
        survival = (odds * survival + shift * splice.body.sf(x)[:, None]) / (1 + odds)
    # Each strip counts by how far its claims are from being too rare, which keeps ties out.
    heights, widths = (survival[1:] + survival[:-1]) / 2, np.diff(x)[:, None]
    reached = widths / (1 + (_RARE / rate / heights) ** 4)
    mean = rate * np.sum(heights * reached, axis=0)
    variance = rate * np.sum((x[1:] + x[:-1])[:, None] * heights * reached, axis=0)
    beyond = np.hypot(reached.sum(axis=0), _SCORE * np.sqrt(variance + spread * mean**2))
    return (mean + beyond) * columns.get("size", 1.0)


def frequency_factors(
    frequency: Frequency, year: int | None, rng: np.random.Generator
) -> dict[str, Array]:
    """Those of its count for this year, which a trend leaves less sure the farther off it is."""
    with np.errstate(all="ignore"):
        columns = count_factors(frequency.chosen, rng)
    if year is not None and frequency.trend and frequency.trends:
        away = year - frequency.trend.center
        columns["rate"] *= np.exp(frequency.trend.stderr * away * rng.standard_normal(SAMPLES))
    return columns
