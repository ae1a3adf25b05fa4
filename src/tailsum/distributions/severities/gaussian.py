"""The normal and inverse Gaussian families, whose tails come from Mills's ratio."""

from __future__ import annotations

import math

from tailsum.core.cumulants import to_moments
from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, REAL, parameter
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.numerics.logs import log_of
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severity import Severity
from tailsum_backends import Array

LOG_ROOT_TAU = math.log(math.tau) / 2
# Over a thinner range, Gauss's two-point rule has more digits than a difference of the two ends.
_THIN = 1e-3


def normal_score(law: Distribution, level: Level) -> Array:
    xp, upper = law.xp, level.upper
    score = law.bound_to.special.ndtri(xp.where(upper, level.above, level.below))
    return xp.where(upper, -score, score)


class Normal(Severity):
    """Normal amounts with mean `mu` and standard deviation `sigma`. They can be negative.

    Parameters
    ----------
    mu : float or array
        The mean.
    sigma : float or array
        The standard deviation. It must be positive.

    Examples
    --------
    >>> print(ts.Normal(100, 10).quantile(0.975).round(1))
    119.6
    """

    mu: Array = parameter(REAL)
    sigma: Array = parameter(POSITIVE)
    stacks = True

    def cdf_at(self, x: Array) -> Array:
        return self.bound_to.special.ndtr((x - self.mu) / self.sigma)

    def sf_at(self, x: Array) -> Array:
        return self.bound_to.special.ndtr((self.mu - x) / self.sigma)

    def log_chance(self, x: Array, upper: bool) -> Array:
        score = (x - self.mu) / self.sigma
        return self.bound_to.special.log_ndtr(-score if upper else score)

    def invert(self, level: Level) -> Array:
        return self.mu + self.sigma * normal_score(self, level)

    def logpdf_at(self, x: Array) -> Array:
        return -(((x - self.mu) / self.sigma) ** 2) / 2 - self.xp.log(self.sigma) - LOG_ROOT_TAU

    def support(self) -> tuple[Array, Array]:
        return self.infinity(-1), self.infinity()

    def decay(self) -> Decay:
        return self.make_decay(0.0, 2.0, self.sigma * 2**0.5)

    def _partial_moment(self, order: int, x: Array, upper: bool) -> Array:
        edge = (1 if upper else -1) * self.xp.exp(self.logpdf_at(x))
        before, moment = 0.0, self.sf_at(x) if upper else self.cdf_at(x)
        for k in range(order):
            before, moment = moment, self.mu * moment + self.sigma**2 * (k * before + x**k * edge)
        return moment

    def moment_above(self, order: int, x: Array) -> Array:
        return self._partial_moment(order, x, True)

    def moment_below(self, order: int, x: Array) -> Array:
        return self._partial_moment(order, x, False)

    def stop_loss_at(self, x: Array) -> Array:
        z = (x - self.mu) / self.sigma
        size = self.xp.where(z < 0, -z, z)
        beyond = self.xp.exp(-z * z / 2 - LOG_ROOT_TAU) * self.bound_to.special.mills(size)[1]
        return self.sigma * (beyond + self.xp.where(z < 0, size, 0.0))

    def raw_moment(self, order: int) -> Array:
        return to_moments([self.cumulant(j + 1) for j in range(order)])[-1]

    def cumulant(self, order: int) -> Array:
        return (self.mu, self.sigma**2, 0 * self.sigma)[min(order, 3) - 1]

    def log_mgf(self, t: Array) -> Array:
        return t * (self.mu + t * self.sigma**2 / 2)


class InverseGaussian(Severity):
    """Inverse Gaussian claims with mean `mu` and variance `mu³/shape`.

    Parameters
    ----------
    mu : float or array
        The mean claim. It must be positive.
    shape : float or array
        The larger this is, the less the claims vary. It must be positive.

    Examples
    --------
    >>> print(ts.InverseGaussian(2, 4).var().round(6))
    2.0
    """

    mu: Array = parameter(POSITIVE)
    shape: Array = parameter(POSITIVE)
    stacks = True

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """The normal score of x, and by how much that of its mirror image is larger."""
        xp = self.xp
        x = xp.where(x > 0, x, 1.0)
        unit = xp.sqrt(self.shape) / xp.sqrt(x)
        return unit * (x - self.mu) / self.mu, 2 * unit

    def tail_chance(self, x: Array, upper: bool, sign: int) -> Array:
        """With a `sign` of 1, a tail of the distribution; with −1, the share of the mean in it."""
        xp, special, (near, gap) = self.xp, self.bound_to.special, self._scores(x)
        far, score = near + gap, near if upper else -near
        density, adds = xp.exp(-(near**2) / 2 - LOG_ROOT_TAU), upper == (sign < 0)
        mirrored = special.erfcx(far / 2**0.5) * math.sqrt(math.pi / 2) * density
        value = special.ndtr(-score) + (mirrored if adds else -mirrored)
        if not adds:
            width = gap if upper else 2 * xp.sqrt(self.shape * xp.where(x > 0, x, 1.0)) / self.mu
            value = self._unless_thin(score, width, value, density)
        return xp.where(x > 0, value, float(upper))

    def _unless_thin(self, score: Array, width: Array, value: Array, factor: Array) -> Array:
        """`value` is `factor` times the fall of Mills's ratio over a width, which may cancel."""
        xp, mills = self.xp, self.bound_to.special.mills
        thin = width < _THIN * (1 + xp.abs(score))

        def by_gauss() -> Array:
            middle, half = xp.where(thin, score + width / 2, 0.0), xp.where(thin, width, 0.0) / 2
            slopes = mills(xp.stack([middle - half / 3**0.5, middle + half / 3**0.5]))[1]
            return factor * half * xp.sum(slopes, axis=0)

        return self.bound_to.select(thin, by_gauss, lambda: value)

    def log_chance(self, x: Array, upper: bool) -> Array:
        xp, mills, (near, gap) = self.xp, self.bound_to.special.mills, self._scores(x)
        score = near if upper else -near
        far = (score > 1) & (x > 0)

        def in_tail() -> Array:
            z = xp.where(far, score, 1.0)
            if upper:
                ratio = self._unless_thin(z, gap, mills(z)[0] - mills(z + gap)[0], 1.0)
            else:
                ratio = mills(z)[0] + mills(near + gap)[0]
            return xp.log(ratio) - z * z / 2 - LOG_ROOT_TAU

        return self.bound_to.select(
            far, in_tail, lambda: log_of(xp, xp.where(far, 1.0, self.tail_chance(x, upper, 1)))
        )

    def cdf_at(self, x: Array) -> Array:
        return self.tail_chance(x, False, 1)

    def sf_at(self, x: Array) -> Array:
        return self.tail_chance(x, True, 1)

    def bracket(self, level: Level) -> tuple[Array, Array]:
        # Φ(a) ≤ cdf ≤ 2Φ(a) below the mean, and sf ≤ Φ(−a) everywhere, for the score a of x.
        xp, ndtri = self.xp, self.bound_to.special.ndtri

        def amount(score: Array) -> Array:
            return self.mu * xp.exp(2 * xp.asinh(score * xp.sqrt(self.mu / self.shape) / 2))

        return amount(ndtri(level.below / 2) - 0.1), amount(normal_score(self, level) + 0.1)

    def logpdf_at(self, x: Array) -> Array:
        xp = self.xp
        y = xp.where(x > 0, x, 1.0)
        value = xp.log(self.shape) - 3 * xp.log(y) - self.shape * (y / self.mu - 1) ** 2 / y
        return xp.where(x > 0, value / 2 - LOG_ROOT_TAU, -math.inf)

    def decay(self) -> Decay:
        return self.make_decay(0.0, 1.0, 2 * self.mu**2 / self.shape)

    def moment_above(self, order: int, x: Array) -> Array:
        return (
            self.mu * self.tail_chance(x, True, -1)
            if order == 1
            else super().moment_above(order, x)
        )

    def moment_below(self, order: int, x: Array) -> Array:
        return (
            self.mu * self.tail_chance(x, False, -1)
            if order == 1
            else super().moment_below(order, x)
        )

    def raw_moment(self, order: int) -> Array:
        ratio = self.mu / (2 * self.shape)
        terms = (
            math.perm(order - 1 + k, 2 * k) / math.factorial(k) * ratio**k for k in range(order)
        )
        return self.mu**order * sum(terms)

    def cumulant(self, order: int) -> Array:
        return (1, 1, 3, 15)[order - 1] * self.mu * (self.mu**2 / self.shape) ** (order - 1)

    def log_mgf(self, t: Array) -> Array:
        xp, rest = self.xp, 1 - t * self.decay().scale
        return xp.where(rest >= 0, 2 * self.mu * t / (1 + xp.sqrt(xp.abs(rest))), math.inf)
