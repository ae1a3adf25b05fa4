"""SciPy's distributions, frozen or of the newer classes, as severities and counts."""

from __future__ import annotations

import functools
import math
import sys
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailsum._checks import brief, suggest
from tailsum.distributions.count import Count
from tailsum.distributions.counts import Binomial, NegativeBinomial, Poisson
from tailsum.distributions.empirical import Empirical
from tailsum.distributions.levels import Level
from tailsum.distributions.logs import (
    log_of,
    log_of_peak,
)
from tailsum.distributions.pareto import grown
from tailsum.distributions.quadrature import Decay, measured_decay
from tailsum.distributions.severity import Severity
from tailsum.distributions.tabulated import TabulatedCount
from tailsum.distributions.values import static
from tailsum_backends import Array, host

_NEW_NAMES = {"sf": "ccdf", "isf": "iccdf", "ppf": "icdf", "var": "variance"}
# Distances from exp(−700) to exp(700) are all that float64 holds.
_LOG_RANGE = 700.0
_MOST_AMOUNTS = 2**12
_MOST_VALUES = 2**22
# So small that a tail cut here, within that many values, has a finite fourth moment.
_NEGLIGIBLE = 1e-36


def from_scipy(law: Any) -> Severity | Count:
    """A SciPy distribution as a severity if it is continuous, or as a count if it is discrete.

    Models and combinators call this themselves, so you need it only for tailsum's methods.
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


def as_severity(law: Any) -> Any:
    if not _is_scipy(law):
        return law
    return Empirical(*_table(law)) if _is_discrete(law) else ScipySeverity(law)


def as_count(law: Any) -> Any:
    if not _is_scipy(law) or not _is_discrete(law):
        return law
    low, high = _checked_support(law)
    name = getattr(getattr(law, "dist", None), "name", type(law).__name__.lower())
    if low == 0 and name in ("poisson", "nbinom", "binom", "binomial"):
        mean, variance = float(law.mean()), float(_method(law, "var")())
        if name == "poisson":
            return Poisson(mean)
        if name != "nbinom":
            return Binomial(high, mean / (high or 1))
        if variance > mean:
            return NegativeBinomial(mean, mean**2 / (variance - mean))
    values, masses = _table(law)
    if low < 0 or np.any(values % 1):
        raise ValueError(f"a count must be a whole number, zero or more, but {_name(law)} is not")
    return TabulatedCount(masses, start=values[0])


def _is_scipy(law: Any) -> bool:
    from_there = any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)
    return from_there and hasattr(law, "support") and not getattr(law, "shapes", None)


def _is_discrete(law: Any) -> bool:
    new = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return new or isinstance(getattr(law, "dist", law), sys.modules["scipy.stats"].rv_discrete)


def _method(law: Any, name: str) -> Any:
    return getattr(law, _NEW_NAMES.get(name, name) if hasattr(law, "ccdf") else name)


def _name(law: Any) -> str:
    if not hasattr(law, "dist"):
        return " ".join(str(law).split())
    shown = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"scipy.stats.{law.dist.name}({', '.join(shown)})"


def _checked_support(law: Any) -> tuple[float, float]:
    low, high = law.support()
    if np.ndim(low) or np.ndim(high) or not low <= high:
        raise ValueError(f"{_name(law)} must be one distribution with valid parameters")
    return float(low), float(high)


def _table(law: Any) -> tuple[Array, Array]:
    low, high = _checked_support(law)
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
        f"{_name(law)} has too long a tail to list in {_MOST_VALUES:,} values; truncate it, and "
        "give its masses to TabulatedCount or Empirical"
    )


class ScipySeverity(Severity):
    """A continuous SciPy distribution. Whatever the backend, SciPy evaluates it on the host."""

    _name_in_files: ClassVar[str] = "scipy"
    law: Any = static()

    def _validate(self) -> None:
        _checked_support(self.law)

    def __repr__(self) -> str:
        return _name(self.law)

    def _by_name(self) -> dict[str, Any]:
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

    def _identity(self) -> tuple[Any, ...]:
        # SciPy compares by identity, so its quantiles stand for its parameters.
        levels = special.expit(np.arange(-20.0, 21))
        return type(self), _quietly(_method(self.law, "ppf"), levels).tobytes()

    def _call(self, name: str, x: Array) -> Array:
        return self._backend.on_host(functools.partial(_quietly, _method(self.law, name)), x)

    def _cdf(self, x: Array) -> Array:
        return self._call("cdf", x)

    def _sf(self, x: Array) -> Array:
        return self._call("sf", x)

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._backend.on_host(functools.partial(self._host_log_chance, upper), x)

    def _host_log_chance(self, upper: bool, x: Array) -> Array:
        """SciPy's tail as far as that can be trusted, and from there the density's integral."""
        x, end, sign = np.asarray(x), _checked_support(self.law)[upper], 1 if upper else -1

        def integral(start: Array) -> Array:
            def term(u: Array) -> Array:
                return u + _quietly(self.law.logpdf, start + sign * np.exp(u))

            most = np.minimum(np.log(sign * (end - start)), _LOG_RANGE)
            return log_of_peak(host, term, np.full_like(start, -_LOG_RANGE), most)

        with np.errstate(all="ignore"):
            log = np.array(log_of(np, _quietly(_method(self.law, "sf" if upper else "cdf"), x)))
            far = (log < -self._reach[upper]) & (sign * (end - x) > 0)
            if far.any():
                found = host.in_pieces(integral, x[far], _MOST_AMOUNTS)
                log[far] = np.where(np.isfinite(found), found, log[far])
        return log

    def _logpdf(self, x: Array) -> Array:
        return self._call("logpdf", x)

    def _invert(self, level: Level) -> Array:
        backend, xp = self._backend, self._xp

        # Past the reach, SciPy's quantile may be infinite or flat, so its last good slope goes on.
        def side(name: str, chance: Array, reach: float) -> Array:
            hazard = -xp.log(chance)
            value = self._call(name, xp.clip(chance, math.exp(-reach), 0.5))
            if backend.certainly(hazard <= reach):
                return value
            a, b, c = _quietly(_method(self.law, name), np.exp(-reach + np.array([2.0, 1.0, 0.0])))
            rate = math.log((c - b) / (b - a)) if (c - b) * (b - a) > 0 else -700.0
            further = (c - b) * math.exp(rate) / float(grown(np, rate, np.ones(())))
            beyond = float(further) * grown(xp, rate, xp.clip(hazard - reach, min=0.0))
            return value + beyond

        lower, upper = self._reach
        return backend.select(
            level.upper,
            lambda: side("isf", level.above, upper),
            lambda: side("ppf", level.below, lower),
        )

    def _support(self) -> tuple[Array, Array]:
        low, high = map(self._backend.asarray, _checked_support(self.law))
        return low, high

    @functools.cached_property
    def _reach(self) -> tuple[float, float]:
        """As far as SciPy's quantiles still agree with its tail probabilities."""
        hazards = np.array([8.0, 12, 16, 20, 30, 45, 70, 120, 300])

        def reach(inverse: str, tail: str, most: float) -> float:
            found = _quietly(_method(self.law, inverse), np.exp(-hazards))
            back = _quietly(_method(self.law, tail), found) * np.exp(hazards)
            good = np.logical_and.accumulate(np.abs(back - 1) < 1e-8)
            return float(min(hazards[good].max(initial=8.0), most))

        return reach("ppf", "cdf", 120), reach("isf", "sf", 300)

    def _decay(self) -> Decay:
        plain = self._on(host)
        with np.errstate(all="ignore"):
            index, shape, scale = measured_decay(plain, plain._reach[1])
        # Rounded, so that an index of exactly 1 is not taken for one with a finite mean.
        return self._decays(np.round(index, 9), shape, scale)


def _quietly(method: Any, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(method(np.asarray(x)), dtype=np.float64)
