"""Bernegger's (1997) family of exposure curves.

With β = log b and x a share of the scale, the odds against exceeding x are (g − 1) r(x), where
r(x) = expm1(−βx)/expm1(−β). Every formula is written in ratios that stay finite at b = 1, at
g = 1 and at gb = 1, so those are no special cases.
"""

from __future__ import annotations

import math
from typing import Any

from tailsum.core.checks import as_numbers, require
from tailsum.core.levels import Level
from tailsum.core.public import public
from tailsum.core.values import NONNEGATIVE, POSITIVE, Domain, parameter
from tailsum.distributions.numerics.logs import log_of
from tailsum.distributions.numerics.quadrature import Decay, Function, over_quantiles
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, backend_of

# Below this, four terms of a series give every digit of a ratio and most of its derivative's.
_SMALL = 1e-4
# Swiss Re's b underflows soon after this.
_STEEPEST = 60


def _growth(xp: Any, t: Array) -> Array:
    """expm1(t)/t."""
    far = xp.where(small := xp.abs(t) < _SMALL, 1.0, t)
    return xp.where(small, 1 + t / 2 * (1 + t / 3 * (1 + t / 4)), xp.expm1(far) / far)


def _blend(xp: Any, share: Array, rest: Array, t: Array) -> Array:
    """log(rest + share × exp(t))/t, where the share and the rest add up to 1."""
    z = share * xp.expm1(t)
    small, near = xp.abs(z) < _SMALL, z < -0.5
    far = xp.where(small, 1.0, z)
    log = xp.where(near, xp.log(rest + share * xp.exp(t)), xp.log1p(xp.where(near, 0.0, far)))
    ratio = xp.where(small, 1 - z * (1 / 2 - z * (1 / 3 - z / 4)), log / far)
    return share * _growth(xp, t) * ratio


class MBBEFD(Severity):
    """The loss to a property, which is total with the chance 1/`g`: the law of an exposure curve.

    Parameters
    ----------
    b : float or array
        The shape, zero or more. At 0, every loss is total.
    g : float or array
        One over the chance of a total loss. It must be 1 or more.
    scale : float or array, default 1
        A total loss: the sum insured, or the probable maximum loss.

    Examples
    --------
    >>> print(ts.MBBEFD(b=0.15, g=1 / 0.15, scale=2e6).pmf(2e6).round(6))
    0.15
    """

    stacks = True
    ends_in_atom = True
    b: Array = parameter(NONNEGATIVE)
    g: Array = parameter(Domain("1 or more, and finite", 1))
    scale: Array = parameter(POSITIVE, default=1.0)

    @classmethod
    @public
    def swiss_re(cls, c: Any, scale: Any = 1.0) -> MBBEFD:
        """One of Swiss Re's curves.

        Parameters
        ----------
        c : float or array
            1.5, 2, 3 and 4 give the curves Y1 to Y4, and 5 is near Lloyd's curve for industrial
            risks. At 0, every loss is total.
        scale : float or array, default 1
            A total loss.

        Returns
        -------
        MBBEFD
            The loss to one risk.

        Examples
        --------
        >>> print(ts.MBBEFD.swiss_re(3).exposure_curve(0.1).round(6))
        0.40556
        """
        c = as_numbers("c", c)
        backend = backend_of([c])
        require(backend, (c >= 0) & (c <= _STEEPEST), c, f"c must be from 0 to {_STEEPEST}")
        exp = backend.xp.exp
        return cls(exp(3.1 - 0.15 * c * (1 + c)), exp(c * (0.78 + 0.12 * c)), scale)

    def _logs(self) -> tuple[Array, Array, Array]:
        """g − 1, log b and log gb, with b = 0 written as g = 1."""
        xp, some = self.xp, self.b > 0
        g, beta = xp.where(some, self.g, 1.0), xp.log(xp.where(some, self.b, 1.0))
        return g - 1, beta, beta + xp.log(g)

    def _share(self, x: Array) -> Array:
        return self.xp.where(x <= 0, 0.0, self.xp.where(x < self.scale, x / self.scale, 1.0))

    def _odds(self, x: Array) -> Array:
        (most, beta, _), y = self._logs(), self._share(x)
        return most * y * _growth(self.xp, -beta * y) / _growth(self.xp, -beta)

    def sf_at(self, x: Array) -> Array:
        return self.xp.where(x < self.scale, 1 / (1 + self._odds(x)), 0.0)

    def cdf_at(self, x: Array) -> Array:
        return self.xp.where(x < self.scale, (odds := self._odds(x)) / (1 + odds), 1.0)

    def pmf_at(self, x: Array) -> Array:
        return self.xp.where(x == self.scale, 1 / (1 + self._logs()[0]), 0.0)

    def logpdf_at(self, x: Array) -> Array:
        xp, (most, beta, _) = self.xp, self._logs()
        slope = log_of(xp, most / (self.scale * _growth(xp, -beta))) - beta * self._share(x)
        return xp.where((x >= 0) & (x < self.scale), slope - 2 * xp.log1p(self._odds(x)), -math.inf)

    def invert(self, level: Level) -> Array:
        xp, (most, beta, _) = self.xp, self._logs()
        partial = level.below < (whole := most * level.above)
        r = xp.where(partial, level.below, 0.0) / xp.where(partial, whole, 1.0)
        share = _blend(xp, r, 1 - r, -beta)
        return self.scale * xp.where(partial & (share < 1), share, 1.0)

    def _curve(self, x: Array, upper: bool) -> Array:
        """The mean, times the exposure curve or what it leaves."""
        xp, (_, beta, gamma), y = self.xp, self._logs(), self._share(x)
        whole = _growth(xp, beta)
        below = y * _growth(xp, beta * y) / whole
        above = xp.exp(beta * y) * (1 - y) * _growth(xp, beta * (1 - y)) / whole
        share = _blend(xp, above, below, -gamma) if upper else _blend(xp, below, above, gamma)
        return self.scale * whole / _growth(xp, gamma) * share

    def limited_mean_at(self, x: Array) -> Array:
        return self.xp.where(x < 0, x, self._curve(x, False))

    def stop_loss_at(self, x: Array) -> Array:
        return self._curve(x, True) - self.xp.where(x < 0, x, 0.0)

    def raw_moment(self, order: int) -> Array:
        return self._curve(self.scale, False) if order == 1 else super().raw_moment(order)

    def moment_above(self, order: int, x: Array) -> Array:
        if order > 1:
            return super().moment_above(order, x)
        return self._curve(x, True) + self.xp.where(x < 0, 0.0, x) * self.sf_at(x)

    def integral(self, function: Function, low: Array, high: Array) -> Array:
        xp, short = self.xp, self.scale * (1 - 2.0**-52)
        partial = over_quantiles(self, function, low, xp.where(high < short, high, short))
        counted = (low < self.scale) & (self.scale <= high)
        return partial + xp.where(counted, self.pmf_at(self.scale) * function(self.scale), 0.0)

    def atoms(self) -> tuple[Array, Array]:
        top, chance = self.xp.broadcast_arrays(self.scale, self.pmf_at(self.scale))
        return top[None, ...], chance[None, ...]

    def support(self) -> tuple[Array, Array]:
        return self.xp.where(self._logs()[0] > 0, 0.0, self.scale), self.scale

    def decay(self) -> Decay:
        return self.make_decay(-math.inf)
