"""Poisson counts whose rate is itself random."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import require
from tailsum.core.levels import Level
from tailsum.core.values import POSITIVE, parameter, part, remembered
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial
from tailsum.distributions.counts.rate_nodes import Poissons, poissons
from tailsum.distributions.numerics.complex_math import expm1, is_complex, joined, times_log1p
from tailsum.distributions.numerics.logs import log_of_peak, log_sum
from tailsum.distributions.severities.gaussian import InverseGaussian
from tailsum.distributions.severities.light_tailed import Gamma, Lognormal
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, is_traced
from tailsum_backends.roots import TINY

# The trapezoid rule in a normal score converges exponentially.
_SCORES = np.arange(-76, 97) / 8
_SPREADS = np.arange(-96, 41) / 4
_MOST_COUNTS = 2**13
# The scores leave out 1e-21 of the years below them and 1e-33 above. Smaller chances need those.
_FAINT_BELOW, _FAINT_ABOVE = 1e-9, 1e-20
# The log of any rate that matters lies within this of zero.
_LOG_RATE_END = 300.0


class MixedPoisson(Count):
    """Poisson counts with mean `rate × Θ`, where each year draws Θ from `mixing`.

    `mixing` is any law that is never negative. Unless it is a `Gamma`, an `InverseGaussian` or a
    `Lognormal`, `rate × Θ` may reach a million at most, even in its far tail.

    Parameters
    ----------
    rate : float
        The mean number of claims in a year whose Θ is 1. It must be positive.
    mixing : Severity
        The distribution of Θ.

    Examples
    --------
    >>> count = ts.MixedPoisson(10, ts.InverseGaussian(1, 4))
    >>> print(count.var().round(6))  # 10 + 10²/4
    35.0
    """

    rate: Array = parameter(POSITIVE)
    mixing: Severity = part(Severity)

    def validate(self) -> None:
        self.require_single("MixedPoisson")
        if isinstance(self.mixing, (Gamma, InverseGaussian, Lognormal)):
            return
        if not any(map(is_traced, self.arrays())):
            chance = self.mixing.negative_chance()
            rule = "mixing must be zero or more (use Truncated), so its chance of less must be 0"
            require(self.bound_to, chance <= 0, chance, rule)
            mean = self.mixing.cumulant(1)
            require(self.bound_to, mean > 0, mean, "mixing must have a positive mean")
            self._closed_form()

    def _closed_form(self) -> Count | None:
        """The same count, unless this class works it out itself."""
        if isinstance(self.mixing, (InverseGaussian, Lognormal)):
            return None
        if isinstance(self.mixing, Gamma):
            return self.make_bound(NegativeBinomial, rate=self.cumulant(1), shape=self.mixing.shape)
        rates, weights = self._nodes()
        return self.make_bound(Poissons, rates=rates, weights=weights)

    @remembered
    def _nodes(self) -> tuple[Array, Array]:
        found = poissons(self.rate, self.mixing)
        return found.rates, found.weights

    def planned(self) -> Count:
        return closed if isinstance(closed := self._closed_form(), Poissons) else self

    def unmodified(self) -> tuple[Array, Count]:
        plain = self._closed_form() if isinstance(self.mixing, Gamma) else None
        return self.bound_to.asarray(1.0), plain or self

    @remembered
    def _rates(self) -> tuple[Array, Array]:
        """The year's rate at each score, and the log of its weight."""
        scores, ndtr = self.bound_to.asarray(_SCORES), self.bound_to.special.ndtr
        rates = self.rate * self.mixing.invert(Level(ndtr(scores), ndtr(-scores)))
        return rates, -(scores**2) / 2 - math.log(8 * math.tau**0.5)

    def _quadrature(self, k: Array, order: int, upper: bool | None) -> Array:
        """E[Λ^order × a Poisson(Λ) tail at k], or with no tail, the log of the mass at k.

        N exceeds k if a Gamma(k + 1) variable is below Λ. The narrower of the two is integrated.
        """
        return self.bound_to.in_pieces(lambda k: self._piece(k + 1, order, upper), k, _MOST_COUNTS)

    def _piece(self, shape: Array, order: int, upper: bool | None) -> Array:
        backend, xp, special = self.bound_to, self.xp, self.bound_to.special
        rates, logs = self._rates()
        near = xp.clip(xp.searchsorted(rates, shape), 1, rates.shape[0] - 1)
        gap = xp.log(backend.take(rates, near) / backend.take(rates, near - 1))

        def over_rates() -> Array:
            each = rates[:, None]
            if upper is None:
                return log_sum(
                    xp, logs[:, None] + special.log_gamma_kernel(shape, each) - xp.log(each)
                )
            return xp.matmul(
                xp.exp(logs) * rates**order, special.gamma_tail(shape, each, not upper)
            )

        def over_gamma() -> Array:
            u = backend.asarray(_SPREADS[:, None]) / xp.sqrt(shape)
            own, theta = shape * (u - xp.expm1(u)), shape * xp.exp(u) / self.rate
            own, law = own - log_sum(xp, own), self.mixing
            if upper is None:
                return log_sum(xp, own + law.logpdf_at(theta)) - xp.log(self.rate)
            if order:
                tail = (law.moment_above if upper else law.moment_below)(1, theta) * self.rate
            else:
                tail = law.sf_at(theta) if upper else law.cdf_at(theta)
            return xp.sum(xp.exp(own) * tail, axis=0)

        return backend.select((gap * xp.sqrt(shape) < 0.5) | (shape < 4), over_rates, over_gamma)

    def tail_chance(self, k: Array, upper: bool) -> Array:
        closed = self._closed_form()
        return closed.tail_chance(k, upper) if closed else self._quadrature(k, 0, upper)

    def _unless_faint(self, log: Array, k: Array, upper: bool | None) -> Array:
        """`log` of a tail or mass; but where the fixed rules miss its peak, a rule around that."""
        backend, xp, special, law = self.bound_to, self.xp, self.bound_to.special, self.mixing
        mean, spread = self.cumulant(1), law.cumulant(2) / law.cumulant(1) ** 2

        def piece(k: Array) -> Array:
            def term(u: Array) -> Array:
                rate = xp.exp(u)
                theta, kernel = rate / self.rate, special.log_gamma_kernel(k + 1, rate)
                if upper is None:
                    return kernel + law.logpdf_at(theta) - xp.log(self.rate)
                density = law.logpdf_at(theta) + xp.log(theta)
                return backend.select(
                    spread * (k + 1) < 1,
                    lambda: density + special.log_gamma_tail(k + 1, rate, not upper),
                    lambda: kernel + law.log_chance(theta, upper),
                )

            end = xp.full_like(k, _LOG_RATE_END)
            return log_of_peak(backend, term, -end, end)

        faint = xp.where(k < mean, log < math.log(_FAINT_BELOW), log < math.log(_FAINT_ABOVE))
        return backend.select(faint, lambda: backend.in_pieces(piece, k, _MOST_COUNTS), lambda: log)

    def log_chance(self, x: Array, upper: bool) -> Array:
        if closed := self._closed_form():
            return closed.log_chance(x, upper)
        k = self.xp.floor(x)
        tail = self.tail_chance(k, upper)
        return self._unless_faint(self.xp.log(tail + TINY), k, upper)

    def log_mass(self, k: Array) -> Array:
        if closed := self._closed_form():
            return closed.log_mass(k)
        return self._unless_faint(self._quadrature(k, 0, None), k, None)

    def mean_in_tail(self, k: Array, upper: bool) -> Array:
        if closed := self._closed_form():
            return closed.mean_in_tail(k, upper)
        value = self._quadrature(self.xp.clip(k - 1, min=0.0), 1, upper)
        return self.xp.where(k > 0, value, self.cumulant(1) * float(upper))

    def log_pgf(self, change: Array) -> Array:
        law, t = self.mixing, self.rate * change
        if closed := self._closed_form():
            return closed.log_pgf(change)
        if isinstance(law, InverseGaussian):
            return 2 * law.mu * t / (1 + self.xp.sqrt(1 - t * law.decay().scale))
        assert isinstance(law, Lognormal)
        return _lognormal_log_mgf(law, t * self.xp.exp(law.mu))

    def log_slope(self, change: Array) -> Array:
        xp, law, log_mean = self.xp, self.mixing, self.xp.log(self.cumulant(1))
        if closed := self._closed_form():
            return closed.log_slope(change)
        if isinstance(law, Lognormal):
            return log_mean + self.log_pgf(change * xp.exp(law.sigma**2))
        return (
            log_mean + self.log_pgf(change) - xp.log1p(-self.rate * change * law.decay().scale) / 2
        )

    @property
    def long_tailed(self) -> bool:
        return isinstance(self.mixing, Lognormal)

    def with_share_kept(self, share: Array) -> Count:
        return self.with_fields(rate=self.rate * share)

    def with_volume(self, volume: Array) -> Count:
        return self.with_share_kept(volume)

    def cumulant(self, order: int) -> Array:
        own = [self.rate ** (j + 1) * self.mixing.cumulant(j + 1) for j in range(order)]
        return cumulants.of_random_sum(own, [1.0] * order)


def _lognormal_log_mgf(law: Lognormal, t: Array) -> Array:
    """log E[exp(t exp(σZ))], with Z cut off at 10.

    For a complex t the path of integration moves off the real line, to where the integrand is
    damped and does not oscillate.
    """
    backend, xp, sigma = law.bound_to, law.xp, law.sigma
    scores = backend.asarray(np.arange(-100, 101)[:, None] / 10)

    def piece(part: Array) -> Array:
        z = scores
        if is_complex(xp, t):
            lift = xp.clip(math.pi / 4 / sigma, max=1.5) * xp.where(
                xp.imag(part) < 0, -1.0, xp.ones_like(xp.real(part))
            )
            z = joined(xp, *xp.broadcast_arrays(scores, lift))
        log_weights, logs = -z * z / 2 - math.log(10 * math.tau**0.5), part * xp.exp(sigma * z)
        top = xp.max(xp.real(logs + log_weights), axis=0)
        whole = top + xp.log(xp.sum(xp.exp(logs + log_weights - top), axis=0))
        near = xp.abs(xp.real(whole)) < 0.5
        change = xp.sum(xp.exp(log_weights) * expm1(xp, xp.where(near, logs, 0.0)), axis=0)
        return xp.where(near, times_log1p(xp, 1.0, change), whole)

    return backend.in_pieces(piece, t, _MOST_COUNTS)
