"""A few parameters in place of a large sample or grid."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import one_of, open_level, warn_accuracy
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.text import aligned
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severities.gaussian import InverseGaussian
from tailsum.distributions.severities.generalized_pareto import GPD, Exponential, Lomax
from tailsum.distributions.severities.light_tailed import Gamma, Lognormal, Weibull
from tailsum.distributions.severities.power_tailed import Burr
from tailsum.distributions.severities.tweedie import Tweedie
from tailsum.distributions.severity import Severity
from tailsum.engines.measures import whole_law
from tailsum.fitting.data.observations import Observations
from tailsum.fitting.search import templates
from tailsum.fitting.search.templates import Parameters, Template
from tailsum.results.grid import Grid
from tailsum.results.tabular import Record, Tabular
from tailsum.results.years import Years
from tailsum_backends import Array, host

_NODES = 256
# The distance hardly sees the far tail, so a form with this many times the mean has run away.
_MOST_MEAN_RATIO = 2
_PLAIN = {
    "exponential": Exponential,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "inverse gaussian": InverseGaussian,
    "lomax": Lomax,
    "burr": Burr,
}
_MIXTURES = {f"{count} lognormals": count for count in (2, 3, 4, 5)}
FORMS = ("tweedie", *_PLAIN, *_MIXTURES, "lognormal-gpd")


@dataclasses.dataclass(frozen=True)
class FittedForm:
    """A fitted `distribution`. `distance` is Cramér and von Mises's, the mean squared gap in the
    cdf, and `tail_error` the largest relative error of its quantiles in the tail.
    """

    name_in_files: ClassVar[str] = "form"
    name: str
    distribution: Severity
    distance: float
    tail_error: float


@dataclasses.dataclass(frozen=True, repr=False)
class Compression(Tabular):
    """`forms` from the nearest to the farthest, and the `model` and `seed` of their source."""

    forms: list[FittedForm]
    tail: tuple[float, float]
    model: Any
    seed: int | None

    @property
    def best(self) -> FittedForm:
        return self.forms[0]

    def __iter__(self) -> Iterator[FittedForm]:
        return iter(self.forms)

    def records(self) -> list[Record]:
        return [{"form": x.name, "distance": x.distance, "tail_error": x.tail_error} for x in self]

    def __repr__(self) -> str:
        rows = [[form.name, f"{form.distance:.2e}", f"{form.tail_error:+.2%}"] for form in self]
        heads = ["form", "distance", "worst error, {:g} to {:g}".format(*self.tail)]
        return "\n".join(aligned([heads, *rows], right=(2,)))


def as_distribution(source: Grid | Years, purpose: str) -> Grid | Years:
    law = source.on(host)
    if law.support()[0] < 0:
        raise ValueError(
            f"{purpose} needs amounts of zero or more, got {law.support()[0]:g}; "
            "floor them with ts.Reinsured(risk, ts.StopLoss()).ceded"
        )
    return law


@on_own_device
@watched("compressing")
def compress(
    source: Any, forms: Sequence[str] = FORMS, *, tail: tuple[float, float] = (0.9, 0.999)
) -> Compression:
    """Fit simple distributions to a risk by least distance, and rank them.

    Where the source can be zero, each is also tried with an atom there. The distance sees mostly
    the body, so look at `tail_error` too.

    Parameters
    ----------
    source : Risk
        Any that is never negative, such as simulated years or a grid.
    forms : list of str
        The families to try: all by default.
    tail : tuple of float
        The two levels between which `tail_error` is taken.

    Returns
    -------
    Compression
        The fitted forms, from the `best` to the worst.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> ts.compress(model, ["gamma", "exponential"]).best.name
    '...gamma'
    """
    asked = [forms] if isinstance(forms, str) else forms
    forms = list(dict.fromkeys(one_of("form", name, FORMS) for name in asked))
    low, high = (open_level("tail", level) for level in tail)
    source = whole_law(source, "compress", 1e-4, host)
    law = as_distribution(source, "compress")
    zero, far = float(law.cdf(0)), 1 - np.geomspace(1 - low, 1 - high, 25)
    nodes = zero + (1 - zero) * (np.arange(_NODES) + 0.5) / _NODES
    x, truth = np.split(law.quantile(np.append(nodes, far)), [_NODES])
    if not forms or np.unique(x).size < 8:
        raise ValueError(
            "compress needs a form, and a source with 8 amounts or more; use quantile_table"
        )
    weights = np.append(zero, np.full(_NODES, (1 - zero) / _NODES))
    seen = Observations.of(np.append(0, x), weights=weights)
    positive, fitted = seen.rows(seen.amounts > 0), []
    with np.errstate(all="ignore"):
        for name in forms:
            for inflated in (False, True)[: 1 + (zero > 1e-6 and name != "tweedie")]:
                made = map(
                    templates.with_zeros if inflated else lambda t: t, _templates(name, positive)
                )
                tried = [(*_nearest(template, seen), template) for template in made]
                distance, values, template = min(tried, key=lambda found: found[0])
                form = template.make(template.fixed | values).unbound()
                own = form.quantile(far)
                misses = np.where(own == truth, 0.0, own / truth - 1)  # both may be zero
                worst = float(misses[np.argmax(np.abs(misses))])
                fitted.append(FittedForm("zero-inflated " * inflated + name, form, distance, worst))
    fitted.sort(key=lambda form: form.distance)
    if law.mean() == math.inf > fitted[0].distribution.mean():
        warn_accuracy(
            "the source's mean is infinite and the best form's is not; use quantile_table"
        )
    elif fitted[0].distribution.mean() > _MOST_MEAN_RATIO * law.mean():
        warn_accuracy(
            f"the best form's mean is {fitted[0].distribution.mean():.4g} and the source's is "
            f"{law.mean():.4g}, as its far tail is too heavy; use quantile_table"
        )
    if lost := [form.name for form in fitted if math.isnan(form.tail_error)]:
        warn_accuracy(f"the tail error is NaN for {', '.join(lost)}, whose quantiles failed")
    return Compression(fitted, (low, high), source.model, getattr(source, "seed", None))


def _templates(name: str, seen: Observations) -> list[Template]:
    def solve(template: Template, seen: Observations) -> Parameters:
        return _nearest(template, seen, 8, 1)[1]

    of: Callable[..., Template] = functools.partial(templates.of_family, by_likelihood=False)
    if name in _MIXTURES:
        return [templates.of_mixture([of(Lognormal, seen)] * _MIXTURES[name], solve)]
    if name == "lognormal-gpd":
        cuts = np.unique(np.quantile(seen.amounts, [0.5, 0.75, 0.9, 0.97]))
        cuts = np.unique(np.minimum(cuts, np.unique(seen.amounts)[-2])).tolist()
        tails = {at: of(GPD, templates.exceedances(seen, at)) for at in cuts}
        return [templates.of_splice(of(Lognormal, seen), t, at, solve) for at, t in tails.items()]
    if name != "tweedie":
        return [of(_PLAIN[name], seen)]

    def starts(seen: Observations) -> list[Parameters]:
        mean = np.average(seen.amounts, weights=seen.weights)
        variance = np.average((seen.amounts - mean) ** 2, weights=seen.weights)
        return [{"mu": mean, "dispersion": variance / mean**p, "power": p} for p in (1.3, 1.7)]

    return [dataclasses.replace(of(Tweedie, seen), starts=starts)]


def _nearest(
    template: Template, seen: Observations, steps: int = 60, tries: int = 2
) -> tuple[float, Parameters]:
    """Least squares on the cdf, from the best few starts."""
    from scipy.optimize import least_squares

    x, index = np.unique(seen.amounts, return_inverse=True)
    shares = np.bincount(index, seen.weights) / seen.size
    wanted = np.cumsum(shares) - np.where(x > 0, shares / 2, 0)

    def gaps(point: Array) -> Array:
        law = template.at(point)
        # A mixture's own cdf would work out its other tail too, for digits that do not count here.
        plain = isinstance(law, Mixture)
        cdf = math.nan if law is None else law.tail_at(x, False) if plain else law.cdf_at(x)
        # Parameters that give no law get the widest gap there is, so they are never the nearest.
        return np.sqrt(shares) * np.nan_to_num(cdf - wanted, nan=1.0, posinf=1.0)

    starts = sorted(map(template.point, template.starts(seen)), key=lambda v: gaps(v) @ gaps(v))
    tolerances: dict[str, Any] = {"ftol": 1e-4, "gtol": 1e-12, "max_nfev": steps}

    def moved(move: Array, start: Array) -> Array:
        return gaps(start + move)

    found = [(at, least_squares(moved, 0 * at, args=(at,), **tolerances)) for at in starts[:tries]]
    start, best = min(found, key=lambda pair: pair[1].cost)
    return 2 * float(best.cost), template.values(start + best.x)
