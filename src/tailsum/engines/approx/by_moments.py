"""Distributions that share a total's first moments."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from tailsum.core.checks import brief, move, require, warn_accuracy, whole_number
from tailsum.core.levels import Level
from tailsum.core.moments import MOMENT_NAMES, Moments
from tailsum.core.placement import on_own_device
from tailsum.core.public import public
from tailsum.core.values import NONNEGATIVE, POSITIVE, REAL, parameter
from tailsum.distributions.combinators.mapped import Shifted
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.severities.gaussian import Normal, normal_score
from tailsum.distributions.severities.light_tailed import Gamma, Lognormal
from tailsum_backends import Array, backend_of, host
from tailsum_backends.roots import positive_root

_SCAN = np.arange(-38 * 32, 38 * 32) / 32


def _moments(model: Moments, count: int, name: str) -> list[Array]:
    """The mean, the standard deviation, the skewness and the kurtosis, as many as are needed."""
    if not isinstance(model, Moments):
        raise TypeError(f"{name} needs a model, got {brief(model)}")
    bound, moments = model.bound(), []
    for order, moment in enumerate(MOMENT_NAMES[:count], 1):
        with np.errstate(all="ignore"):
            value = bound.cumulant(order) if order < 3 else bound.standardized(order)
        require(bound.bound_to, bound.xp.isfinite(value), value, f"{name} needs a finite {moment}")
        if order == 2:
            require(bound.bound_to, value > 0, value, f"{name} needs a positive variance")
        moments.append(value**0.5 if order == 2 else value)
    return moments


def _require_positive(value: Array, rule: str) -> None:
    require(backend_of([value]), value > 0, value, rule)


@on_own_device
def normal(model: Moments) -> Normal:
    """The normal distribution with the total's mean and variance.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.

    Returns
    -------
    Normal
        The approximation, which tends to understate the VaR of a total that is skewed to the right.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.normal(model).quantile(0.995)))
    131547
    """
    return Normal(*_moments(model, 2, "normal"))


@on_own_device
def lognormal(model: Moments) -> Lognormal:
    """The lognormal distribution with the total's mean and variance.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.

    Returns
    -------
    Lognormal
        The approximation. It exists only if the mean is positive.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.lognormal(model).quantile(0.995)))
    135914
    """
    mean, deviation = _moments(model, 2, "lognormal")
    _require_positive(mean, "lognormal needs a positive mean")
    xp = backend_of([mean]).xp
    spread = xp.log1p((deviation / mean) ** 2)
    return Lognormal(xp.log(mean) - spread / 2, spread**0.5)


@on_own_device
def translated_gamma(model: Moments) -> Shifted:
    """The shifted gamma distribution with the total's mean, variance and skewness.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.

    Returns
    -------
    Shifted
        A gamma distribution plus a constant. It exists only if the skewness is positive.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.translated_gamma(model).quantile(0.995)))
    133422
    """
    mean, deviation, skewness = _moments(model, 3, "translated_gamma")
    _require_positive(skewness, "translated_gamma needs a positive skewness")
    return Shifted(
        Gamma(4 / skewness**2, deviation * skewness / 2), mean - 2 * deviation / skewness
    )


@on_own_device
def translated_lognormal(model: Moments) -> Shifted:
    """The shifted lognormal distribution with the total's mean, variance and skewness.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.

    Returns
    -------
    Shifted
        A lognormal distribution plus a constant. It exists only if the skewness is positive.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.translated_lognormal(model).quantile(0.995)))
    133455
    """
    mean, deviation, skewness = _moments(model, 3, "translated_lognormal")
    _require_positive(skewness, "translated_lognormal needs a positive skewness")
    xp = backend_of([mean]).xp
    variation = 2 * xp.sinh(xp.asinh(skewness / 2) / 3)  # the root of v³ + 3v = skewness
    spread, center = xp.log1p(variation**2), deviation / variation
    return Shifted(Lognormal(xp.log(center) - spread / 2, spread**0.5), mean - center)


@on_own_device
def normal_power(model: Moments) -> NormalPower:
    """The normal power approximation, which corrects the normal's quantiles for skewness.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.

    Returns
    -------
    distribution
        Its quantile is mean + sd × (z + skewness × (z² − 1)/6), where z is the standard normal
        quantile. The skewness must be zero or more.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.normal_power(model).quantile(0.995)))
    133426
    """
    mean, deviation, skewness = _moments(model, 3, "normal_power")
    rule = "normal_power needs a skewness of zero or more"
    require(backend_of([skewness]), skewness >= 0, skewness, rule)
    return NormalPower(mean, deviation, skewness)


@on_own_device
def edgeworth(model: Moments, *, order: int = 1) -> Edgeworth:
    """Edgeworth's series, which corrects the normal's cdf by the total's higher moments.

    Parameters
    ----------
    model : model or distribution
        The yearly total. The moments that are matched must be finite.
    order : {1, 2}
        Order 1 corrects for skewness, and order 2 for kurtosis too.

    Returns
    -------
    distribution
        The series. Its cdf can fall in places, which its method `not_monotone` lists.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> round(float(ts.approx.edgeworth(model, order=2).quantile(0.995)))
    133413
    """
    order = whole_number("order", order, 1, 2)
    return Edgeworth(*_moments(model, 2 + order, "edgeworth"))


class _Standardized(Distribution):
    """A correction to the normal. Its moments are the total's, which it matches only roughly."""

    on_whole_line: ClassVar[bool] = True
    center: Array = parameter(REAL)
    deviation: Array = parameter(POSITIVE)

    def _density(self, z: Array) -> Array:
        return self.xp.exp(-z * z / 2) / math.tau**0.5

    def limited_mean_at(self, x: Array) -> Array:
        return self.cumulant(1) - self.stop_loss_at(x)

    def log_mgf(self, t: Array) -> Array:
        raise TypeError("an approximation has no generating function of its own; use the model's")


class NormalPower(_Standardized):
    """The normal power approximation. Below its turning point, z = −3/skew, it is constant."""

    skew: Array = parameter(NONNEGATIVE)

    def _lowest(self) -> Array:
        return -3 / self.xp.clip(self.skew, min=3 / 38)

    def _amount(self, z: Array) -> Array:
        z = self.xp.maximum(z, self._lowest())
        return self.center + self.deviation * (z + self.skew * (z * z - 1) / 6)

    def _score(self, x: Array) -> Array:
        xp, y = self.xp, (x - self.center) / self.deviation + self.skew / 6
        z = 2 * y / (1 + xp.sqrt(xp.clip(1 + 2 * self.skew * y / 3, min=1e-300)))
        return xp.maximum(z, self._lowest())

    def support(self) -> tuple[Array, Array]:
        return self._amount(self._lowest()), self.bound_to.asarray(math.inf)

    def cdf_at(self, x: Array) -> Array:
        return self.xp.where(x < self.support()[0], 0.0, self.bound_to.special.ndtr(self._score(x)))

    def sf_at(self, x: Array) -> Array:
        return self.xp.where(
            x < self.support()[0], 1.0, self.bound_to.special.ndtr(-self._score(x))
        )

    def pmf_at(self, x: Array) -> Array:
        return self.xp.where(x == self.support()[0], self.cdf_at(x), 0.0)

    def invert(self, level: Level) -> Array:
        return self._amount(normal_score(self, level))

    def stop_loss_at(self, x: Array) -> Array:
        z, start = self._score(x), self.xp.maximum(x, self.support()[0])
        above = self.deviation * self._density(z) * (1 + self.skew * z / 6)
        return above + (self.center - start) * self.bound_to.special.ndtr(-z) + (start - x)

    def cumulant(self, order: int) -> Array:
        if order == 4:
            raise TypeError("the normal power approximation has no kurtosis; use the model's")
        return (self.center, self.deviation**2, self.skew * self.deviation**3)[order - 1]


class Edgeworth(_Standardized):
    """Edgeworth's series. It is not a true distribution: see `not_monotone`.

    Asked about an amount where its cdf falls, or lies outside [0, 1], it warns. Its quantile is
    the least amount past which the series stays at or above the level.
    """

    skew: Array = parameter(REAL)
    excess_kurtosis: Array = parameter(REAL, default=None)

    def validate(self) -> None:
        self.require_single("edgeworth")

    @public
    def not_monotone(self) -> list[tuple[float, float]]:
        """The ranges of amounts over which the cdf falls.

        Returns
        -------
        list of (float, float)
            The start and the end of each range. An end may be infinite.

        Examples
        --------
        >>> series = ts.approx.edgeworth(ts.Compound(ts.Poisson(10), ts.Gamma(2, 1)))
        >>> np.round(series.not_monotone(), 1).tolist()
        [[-inf, -0.9]]
        """
        plain = self.on(host)
        density = np.polynomial.HermiteE([1, 0, 0, *plain._coefficients()]).trim()
        roots = density.roots()
        edges = np.concatenate([[-np.inf], np.sort(roots[roots.imag == 0].real), [np.inf]])
        inner = np.clip(edges, *(np.abs(roots).max(initial=0) + 1) * np.array([-1, 1]))
        amounts = (plain.center + plain.deviation * edges).tolist()
        falling = np.flatnonzero(density((inner[1:] + inner[:-1]) / 2) < 0)
        return [(amounts[i], amounts[i + 1]) for i in falling]

    def _coefficients(self) -> list[Array]:
        """Those of the Hermite polynomials in the density, from the third on."""
        if self.excess_kurtosis is None:
            return [self.skew / 6]
        return [self.skew / 6, self.excess_kurtosis / 24, 0.0, self.skew**2 / 72]

    def _correction(self, z: Array, integrals: int) -> Array:
        """The series' extra terms in the density, integrated this many times from z upward."""
        z, hermite = self.xp.clip(z, -40.0, 40.0), [1.0]
        for n in range(6):
            hermite.append(z * hermite[n] - n * hermite[n - 1])
        terms = (c * hermite[n - integrals] for n, c in enumerate(self._coefficients(), 3))
        return self._density(z) * sum(terms)

    def tail_chance(self, z: Array, upper: bool) -> Array:
        sign = 1 if upper else -1
        return self.bound_to.special.ndtr(-sign * z) + sign * self._correction(z, 1)

    def _checked_score(self, x: Array) -> Array:
        xp, z = self.xp, (x - self.center) / self.deviation
        falls = self._density(z) + self._correction(z, 0) < 0
        wrong = falls | (self.tail_chance(z, True) < 0) | (self.tail_chance(z, False) < 0)
        if self.bound_to.certainly(xp.any(wrong)):
            first = float(move(x, host)[self.bound_to.to_numpy(wrong)][0])
            warn_accuracy(
                f"the Edgeworth series is not monotone, or not a probability, at x={first:g}; "
                "see its not_monotone(), or use translated_gamma"
            )
        return z

    def cdf_at(self, x: Array) -> Array:
        return self.tail_chance(self._checked_score(x), False)

    def sf_at(self, x: Array) -> Array:
        return self.tail_chance(self._checked_score(x), True)

    def support(self) -> tuple[Array, Array]:
        return self.bound_to.asarray(-math.inf), self.bound_to.asarray(math.inf)

    def invert(self, level: Level) -> Array:
        backend, xp, z = self.bound_to, self.xp, self.bound_to.asarray(_SCAN)
        cdf = xp.flip(backend.running_min(xp.flip(self.tail_chance(z, False))))
        sf = -xp.flip(backend.running_min(xp.flip(-self.tail_chance(z, True))))
        index = xp.clip(Level(*level[:2]).first_reached(xp, cdf, sf), 1, _SCAN.size - 1)

        def rising(y: Array) -> Array:
            from_above = 1 - self.tail_chance(y - 40, True) / level.above
            return xp.where(
                level.upper, from_above, self.tail_chance(y - 40, False) / level.below - 1
            )

        low, high = backend.take(z, index - 1) + 40, backend.take(z, index) + 40
        return self.center + self.deviation * (positive_root(backend, rising, low, high) - 40)

    def stop_loss_at(self, x: Array) -> Array:
        z = self._checked_score(x)
        plain = self._density(z) - z * self.bound_to.special.ndtr(-z)
        return self.deviation * (plain + self._correction(z, 2))

    def cumulant(self, order: int) -> Array:
        if order == 1:
            return self.center
        kurtosis = 0.0 if self.excess_kurtosis is None else self.excess_kurtosis
        return (1.0, self.skew, kurtosis)[order - 2] * self.deviation**order
