"""The methods that every severity answers."""

from __future__ import annotations

import functools
import math
import numbers
from typing import Any, Self

from tailsum.core.checks import brief, require
from tailsum.core.public import public
from tailsum.distributions.numerics.stated import stated
from tailsum.distributions.severity_protocol import SeverityProtocol
from tailsum_backends import Array, backend_of


class Severity(SeverityProtocol):
    """The distribution of one claim, and the base class for a family of your own.

    A subclass declares each of its arguments with `parameter`, and writes `sf_at(self, x)`, which
    gives P(X > x) for an array of positive amounts. The rest is worked out numerically. The
    manual's page on families lists the methods that you can override for speed.

    Examples
    --------
    >>> class Rayleigh(ts.Severity):
    ...     scale: float = ts.parameter(low=0)
    ...     def sf_at(self, x):
    ...         return self.xp.exp(-((x / self.scale) ** 2))
    >>> print(Rayleigh(3).moment(2).round(6))
    9.0
    """

    @classmethod
    @public
    def matching(cls, *, mean: Any = None, cv: Any = None, quantiles: Any = None) -> Self:
        """The member of this family that has a given mean and CV, or two given quantiles.

        It serves the families that have one shape and one scale.

        Parameters
        ----------
        mean, cv : float, optional
            The mean, and the coefficient of variation: the standard deviation over the mean.
        quantiles : dict, optional
            In their place, two levels and the amount at each.

        Returns
        -------
        Severity
            The distribution, with its usual parameters.

        Examples
        --------
        >>> scenario = ts.Lognormal.matching(quantiles={0.5: 1e5, 0.99: 5e6})
        >>> print(scenario.quantile([0.5, 0.99]).round())
        [ 100000. 5000000.]
        """
        law: Self = stated(cls, mean, cv, quantiles)
        return law

    @public
    def pdf(self, x: Any) -> Array:
        """The density. With atoms too, it is that of the rest, and `pmf` gives the atoms.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The density at each amount.

        Examples
        --------
        >>> print(ts.Uniform(0, 4).pdf([1, 5]).round(6))
        [0.25 0.  ]
        """
        self._require_density()
        return self.at_amounts(
            x, lambda b, x: b.xp.exp(b.logpdf_at(x)), lambda *_: 0.0, lambda _: 0.0
        )

    @public
    def logpdf(self, x: Any) -> Array:
        """The logarithm of the density.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            The logarithm of the density at each amount, or −inf outside the support.

        Examples
        --------
        >>> print(ts.Exponential(1).logpdf(1000).round(6))
        -1000.0
        """
        self._require_density()
        return self.at_amounts(
            x, lambda b, x: b.logpdf_at(x), lambda *_: -math.inf, lambda _: -math.inf
        )

    @public
    def moment(self, order: float) -> Array:
        """The raw moment, E[X^order].

        Parameters
        ----------
        order : float
            The power, above 0 and 100 at most. It must be whole if claims can be negative.

        Returns
        -------
        float or array
            The moment, or `inf` if it does not exist.

        Examples
        --------
        >>> print(ts.Exponential(10).moment(2).round(6), ts.Pareto(2, 1).moment(2))
        200.0 inf
        """
        power = self._order(order)
        return self.checked_moment(
            f"moment of order {power}", power, lambda b: b._real_moment(power)
        )

    @public
    def limited_moment(self, x: Any, order: float) -> Array:
        """The limited moment, E[min(X, x)^order].

        Parameters
        ----------
        x : float or array
            The limits.
        order : float
            The power, above 0 and 100 at most. It must be whole if claims can be negative.

        Returns
        -------
        float or array
            The moment of what is paid under each limit.

        Examples
        --------
        >>> print(ts.Uniform(0, 6).limited_moment(3, 2).round(6))
        6.0
        """
        power = self._order(order)

        def within(bound: Self, x: Array) -> Array:
            if isinstance(power, int):
                below = bound.moment_below(power, x)
            else:
                below = bound.integral(lambda y: y**power, bound.infinity(-1), x)
            return below + x**power * bound.sf_at(x)

        return self.at_amounts(
            x, within, lambda _, x: x**power, lambda bound: bound._real_moment(power)
        )

    @public
    def exposure_curve(self, x: Any, limit: Any = None) -> Array:
        """The share of the expected loss that lies below each amount: the first loss scale.

        Parameters
        ----------
        x : float or array
            The amounts, such as deductibles. For a law on 0 to 1, shares of the sum insured.
        limit : float, optional
            The most that is paid on a claim. One is needed if the mean is infinite.

        Returns
        -------
        float or array
            E[min(X, x)]/E[X], with X held to the limit.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).exposure_curve(5).round(6))
        0.75
        """
        whole = self._whole("limit", math.inf if limit is None else limit)
        share = self.limited_mean(self._not_negative("x", x)) / whole
        backend = backend_of([share])
        return backend.deliver(backend.xp.where(share < 1, share, 1.0))

    @public
    def increased_limit_factor(self, limit: Any, basic: Any) -> Array:
        """The increased limit factor (ILF): the mean claim under a limit, over that under another.

        Parameters
        ----------
        limit : float or array
            The limits.
        basic : float
            The basic limit, whose factor is 1.

        Returns
        -------
        float or array
            E[min(X, limit)]/E[min(X, basic)].

        Examples
        --------
        >>> print(ts.Lomax(2, 100).increased_limit_factor(300, basic=100).round(6))
        1.5
        """
        return self.limited_mean(self._not_negative("limit", limit)) / self._whole("basic", basic)

    def _not_negative(self, name: str, x: Any) -> Array:
        self.bound().require_not_negative("an exposure curve or an increased limit factor")
        given = self.in_batch_order(name, x)
        require(backend_of([given]), given >= 0, given, f"{name} must be zero or more")
        return given

    def _whole(self, name: str, limit: Any) -> Array:
        mean = self.limited_mean(self._not_negative(name, limit))
        rule = f"{name} must leave a mean claim that is positive and finite"
        require(backend_of([mean]), (mean > 0) & (mean < math.inf), mean, rule)
        return mean

    @public
    def mean_excess(self, x: Any) -> Array:
        """E[X − x | X > x]; NaN, with a warning, where no claim exceeds x.

        Parameters
        ----------
        x : float or array
            The thresholds.

        Returns
        -------
        float or array
            The mean amount by which the claims above each threshold exceed it.

        Examples
        --------
        >>> print(ts.Pareto(3, 1).mean_excess([10, 20]).round(6))
        [ 5. 10.]
        """
        return self.at_amounts(
            x,
            mean_excess_of,
            lambda *_: math.inf,
            lambda _: math.nan,
            "the mean excess is NaN where no claim exceeds x",
        )

    @public
    def loss_size_index(self, x: Any) -> Array:
        """The share of the mean that comes from claims up to x; 0 if the mean is infinite.

        Parameters
        ----------
        x : float or array
            The amounts.

        Returns
        -------
        float or array
            E[X; X ≤ x]/E[X] at each amount.

        Examples
        --------
        >>> print(ts.Uniform(0, 10).loss_size_index(5).round(6))
        0.25
        """
        return self.at_amounts(
            x,
            lambda b, x: b.moment_below(1, x) / b.cumulant(1),
            lambda *_: 0.0,
            lambda _: 1.0,
            "the loss size index is NaN, as the mean is 0",
        )

    @public
    def extreme_value_index(self) -> Array:
        """1/α for a tail like x^−α; 0 for lighter ones; negative if bounded, −inf at an atom.

        Returns
        -------
        float or array
            The index, which is the `xi` of the `GPD` that the far tail tends to.

        Examples
        --------
        >>> print(ts.Lomax(4, 10).extreme_value_index().round(6))
        0.25
        """
        return self.answer(lambda bound: bound.decay().index)

    def _require_density(self) -> None:
        if self.discrete:
            raise TypeError(f"{type(self).__name__} has only atoms and no density; use pmf or cdf")

    def _order(self, order: Any) -> Any:
        if (
            isinstance(order, bool)
            or not isinstance(order, numbers.Real)
            or not 0 < float(order) <= 100
        ):
            raise ValueError(f"order must be a number above 0, and 100 at most, got {brief(order)}")
        if order == math.floor(order):
            return math.floor(order)
        self.bound().require_not_negative(f"a moment of order {order}")
        return float(order)

    def _real_moment(self, order: float) -> Array:
        if isinstance(order, int):
            return self.raw_moment(order)
        return self.if_moment(order, self.expectation(lambda x: x**order))


@functools.singledispatch
def mean_excess_of(law: Severity, x: Array) -> Array:
    """E[X − x | X > x]. `Truncated` registers one that holds where the tail underflows."""
    return law.stop_loss_at(x) / law.sf_at(x)
