"""A continuous SciPy distribution, by SciPy's own functions."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np

from tailsum.core.levels import Level
from tailsum.core.values import static
from tailsum.distributions.numerics.growth import grown
from tailsum.distributions.numerics.logs import log_of
from tailsum.distributions.numerics.quadrature import Decay, measured_decay
from tailsum.distributions.severities.by_density import mended_log_tail
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host

_NEW_NAMES = {"sf": "ccdf", "isf": "iccdf", "ppf": "icdf", "var": "variance"}


def method_of(law: Any, name: str) -> Any:
    return getattr(law, _NEW_NAMES.get(name, name) if hasattr(law, "ccdf") else name)


def name_of(law: Any) -> str:
    if not hasattr(law, "dist"):
        return " ".join(str(law).split())
    shown = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"scipy.stats.{law.dist.name}({', '.join(shown)})"


def checked_support(law: Any) -> tuple[float, float]:
    low, high = law.support()
    if np.ndim(low) or np.ndim(high) or not low <= high:
        raise ValueError(f"{name_of(law)} must be one distribution with valid parameters")
    return float(low), float(high)


def rounded_decay(law: Severity) -> Decay:
    """The decay that the far quantiles show, measured once, on the host."""
    plain = law.on(host)
    if "_measured" not in plain.__dict__:
        with np.errstate(all="ignore"):
            index, shape, scale = measured_decay(plain, plain.quadrature_reach[1])
        # Rounded, so that an index of exactly 1 is not taken for one with a finite mean.
        plain.__dict__["_measured"] = Decay(np.round(index, 9), shape, scale)
    decay: Decay = plain.__dict__["_measured"]
    return decay


class ScipyFunctions(Severity):
    """Its moments come from its quantiles, which must be smooth. It is unchecked."""

    name_in_files: ClassVar[None] = None
    # SciPy's quantiles can be very slow, so the survey checks their quadrature once instead.
    quadrature_cuts: ClassVar[tuple[int, ...]] = (1,)
    law: Any = static()

    def __repr__(self) -> str:
        return name_of(self.law)

    def _call(self, name: str, x: Array) -> Array:
        return self.bound_to.on_host(functools.partial(_quietly, method_of(self.law, name)), x)

    def cdf_at(self, x: Array) -> Array:
        return self.bound_to.on_host(functools.partial(_tail, self.law, "cdf", "sf"), x)

    def sf_at(self, x: Array) -> Array:
        return self.bound_to.on_host(functools.partial(_tail, self.law, "sf", "cdf"), x)

    def log_chance(self, x: Array, upper: bool) -> Array:
        plain = self.on(host)

        def log(x: Array) -> Array:
            with np.errstate(all="ignore"):
                own = log_of(np, plain.sf_at(x) if upper else plain.cdf_at(x))
                return mended_log_tail(
                    plain, np.asarray(x), upper, own, -plain.quadrature_reach[upper]
                )

        return self.bound_to.on_host(log, x)

    def logpdf_at(self, x: Array) -> Array:
        return self._call("logpdf", x)

    def invert(self, level: Level) -> Array:
        backend, xp = self.bound_to, self.xp

        # Past the reach, SciPy's quantile may be infinite or flat, so its last good slope goes on.
        def side(name: str, chance: Array, reach: float) -> Array:
            hazard = -xp.log(chance)
            value = self._call(name, xp.clip(chance, math.exp(-reach), 0.5))
            if backend.certainly(hazard <= reach):
                return value
            a, b, c = _quietly(
                method_of(self.law, name), np.exp(-reach + np.array([2.0, 1.0, 0.0]))
            )
            rate = math.log((c - b) / (b - a)) if (c - b) * (b - a) > 0 else -700.0
            further = (c - b) * math.exp(rate) / float(grown(np, rate, np.ones(())))
            beyond = float(further) * grown(xp, rate, xp.clip(hazard - reach, min=0.0))
            return value + beyond

        lower, upper = self.quadrature_reach
        return backend.select(
            level.upper,
            lambda: side("isf", level.above, upper),
            lambda: side("ppf", level.below, lower),
        )

    def support(self) -> tuple[Array, Array]:
        low, high = map(self.bound_to.asarray, checked_support(self.law))
        return low, high

    @functools.cached_property
    def quadrature_reach(self) -> tuple[float, float]:
        """As far as SciPy's quantiles still agree with its tail probabilities."""
        hazards = np.array([8.0, 12, 16, 20, 30, 45, 70, 120, 300])

        def reach(inverse: str, tail: str, most: float) -> float:
            found = _quietly(method_of(self.law, inverse), np.exp(-hazards))
            # Near a finite end, the last bits of an amount decide its tail.
            near = found + np.array([[-4.0], [4.0]]) * np.spacing(np.abs(found))
            back = _quietly(method_of(self.law, tail), near) * np.exp(hazards)
            agree = (back.min(axis=0) < 1 + 1e-8) & (back.max(axis=0) > 1 - 1e-8)
            good = np.logical_and.accumulate(agree)
            return float(min(hazards[good].max(initial=8.0), most))

        return reach("ppf", "cdf", 120), reach("isf", "sf", 300)

    def decay(self) -> Decay:
        return self.make_decay(*rounded_decay(self))


def _quietly(method: Any, x: Array) -> Array:
    x = np.asarray(x)
    try:
        with np.errstate(all="ignore"):
            return np.asarray(method(x), dtype=np.float64)
    except OverflowError:  # Boost raises for the whole array where one element fails
        if x.size == 1:
            return np.full(x.shape, math.nan)
        halves = np.array_split(x.ravel(), 2)
        return np.concatenate([_quietly(method, half) for half in halves]).reshape(x.shape)


def _tail(law: Any, name: str, other: str, x: Array) -> Array:
    """Where SciPy fails to give one tail, that is nearly 1, and the other gives it."""
    value = np.array(_quietly(method_of(law, name), x))
    if (failed := np.isnan(value) & ~np.isnan(x)).any():
        rest = _quietly(method_of(law, other), np.asarray(x)[failed])
        value[failed] = np.where(rest < 0.5, 1 - rest, math.nan)
    return value
