"""SciPy's distributions, frozen or of the newer classes, as severities and counts."""

from __future__ import annotations

import functools
import math
import sys
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailsum.core.checks import brief, suggest, warn_accuracy
from tailsum.core.values import adapter, static
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import Binomial, NegativeBinomial, Poisson
from tailsum.distributions.counts.tabulated import TabulatedCount
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.scipy_laws.functions import (
    checked_support,
    method_of,
    name_of,
    rounded_decay,
)
from tailsum.distributions.scipy_laws.survey import Survey, survey
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

_MOST_VALUES = 2**22
# So small that a tail cut here, within that many values, has a finite fourth moment.
_NEGLIGIBLE = 1e-36
# A tenth of the engines' default tolerance.
_WORTH_A_WARNING = 1e-7


def from_scipy(law: Any) -> Severity | Count:
    """A SciPy distribution as a severity if it is continuous, or as a count if it is discrete.

    Models and combinators call this themselves, so you need it only for tailsum's methods.

    Parameters
    ----------
    law : object
        A distribution from `scipy.stats`, with its parameters given.

    Returns
    -------
    Severity or Count
        The same distribution, with tailsum's methods.

    Examples
    --------
    >>> from scipy import stats
    >>> print(ts.from_scipy(stats.halfnorm()).quantile(0.95).round(2))
    1.96
    """
    if not _is_scipy(law):
        raise TypeError(f"law must be a SciPy distribution with its parameters, got {brief(law)}")
    converted: Severity | Count = (as_count if _is_discrete(law) else as_severity)(law)
    return converted


def by_name(name: Any, parameters: dict[str, Any]) -> Any:
    """A frozen distribution of `scipy.stats`."""
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    names = [known for known in dir(stats) if isinstance(getattr(stats, known), kinds)]
    if name not in names:
        raise ValueError(f"unknown SciPy distribution {brief(name)}; {suggest(name, names)}")
    family = getattr(stats, name)
    shapes = (family.shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", *(["scale"] if isinstance(family, kinds[0]) else [])]
    for key, value in parameters.items():
        if key not in keys:
            raise ValueError(f"unknown parameter {brief(key)} of {name}; {suggest(key, keys)}")
        if type(value) not in (int, float):
            raise ValueError(f"{key} must be a number, got {brief(value)}")
    if missing := [key for key in shapes if key not in parameters]:
        raise ValueError(f"{missing[0]} is missing; {name} needs it")
    return family(**parameters)


@adapter(Severity)
def as_severity(law: Any) -> Any:
    if not _is_scipy(law):
        return law
    return Empirical(*_table(law)) if _is_discrete(law) else ScipySeverity(law)


@adapter(Count)
def as_count(law: Any) -> Any:
    if not _is_scipy(law) or not _is_discrete(law):
        return law
    low, high = checked_support(law)
    name = getattr(getattr(law, "dist", None), "name", type(law).__name__.lower())
    if low == 0 and name in ("poisson", "nbinom", "binom", "binomial"):
        mean, variance = float(law.mean()), float(method_of(law, "var")())
        if name == "poisson":
            return Poisson(mean)
        if name != "nbinom":
            return Binomial(high, mean / (high or 1))
        if variance > mean:
            return NegativeBinomial(mean, mean**2 / (variance - mean))
    values, masses = _table(law)
    if low < 0 or np.any(values % 1):
        raise ValueError(f"a count must be a whole number, zero or more, but {name_of(law)} is not")
    return TabulatedCount(masses, start=values[0])


def _is_scipy(law: Any) -> bool:
    from_there = any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)
    return from_there and hasattr(law, "support") and not getattr(law, "shapes", None)


def _is_discrete(law: Any) -> bool:
    new = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return new or isinstance(getattr(law, "dist", law), sys.modules["scipy.stats"].rv_discrete)


def _table(law: Any) -> tuple[Array, Array]:
    low, high = checked_support(law)
    if hasattr(source := getattr(law, "dist", law), "xk") and np.any(source.xk % 1):
        return source.xk + (low - source.xk[0]), source.pk
    size = 64
    while size <= _MOST_VALUES and math.isfinite(low):
        values = low + np.arange(min(size, high - low + 1))
        masses = law.pmf(values)
        if values[-1] == high or (masses.sum() > 1 - 1e-9 and masses[-1] < _NEGLIGIBLE):
            first, *_, last = np.flatnonzero(masses > _NEGLIGIBLE)[[0, -1]]
            return values[first : last + 1], masses[first : last + 1] / masses.sum()
        size *= 2
    raise ValueError(
        f"{name_of(law)} has too long a tail to list in {_MOST_VALUES:,} values; truncate it, and "
        "give its masses to TabulatedCount or Empirical"
    )


class ScipySeverity(Delegate):
    """A continuous SciPy distribution. Whatever the backend, SciPy evaluates it on the host."""

    name_in_files: ClassVar[str] = "scipy"
    law: Any = static()

    def validate(self) -> None:
        checked_support(self.law)
        if self.precision > _WORTH_A_WARNING:
            warn_accuracy(
                f"the moments of {self!r} are good only to about {self.precision:.0e}, as its "
                "integrals do not settle; give it an exact density, or use Mixture or Spliced"
            )

    @functools.cached_property
    def _survey(self) -> Survey:
        return survey(self.law)

    def as_law(self) -> Severity:
        return self._survey.law.on(self.bound_to)

    @property
    def precision(self) -> float:
        return self._survey.error

    def decay(self) -> Decay:
        return self.make_decay(*rounded_decay(self._survey.law))

    def __repr__(self) -> str:
        return name_of(self.law)

    def by_name(self) -> dict[str, Any]:
        """What `by_name` makes this from."""
        name = getattr(getattr(self.law, "dist", None), "name", "")
        family: Any = vars(sys.modules["scipy.stats"]).get(name, ())
        if not isinstance(getattr(self.law, "dist", None), type(family)):
            raise ValueError(
                f"a model file can hold only a frozen family of scipy.stats, not {self!r}"
            )
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(keys, self.law.args, strict=False)) | self.law.kwds
        return {"name": family.name} | {key: float(value) for key, value in given.items()}

    def comparable(self) -> tuple[Any, ...]:
        # SciPy compares by identity, so its quantiles stand for its parameters.
        levels = special.expit(np.arange(-20.0, 21))
        return type(self), self._survey.law.quantile(levels).tobytes()
