"""The collective risk model, and sums of such models."""

from __future__ import annotations

import itertools
import operator
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import as_numbers, move, require
from tailsum.core.placement import on_own_device
from tailsum.core.public import public
from tailsum.core.risk import Risk, warn_of_shared_events
from tailsum.core.values import part
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severity import Severity
from tailsum_backends import Array


class Model(Risk):
    """A year's total that is a sum of independent compounds. `a + b` is another."""

    def plus(self, other: Risk) -> Risk:
        if not isinstance(other, Model):
            return super().plus(other)
        parts = list(self.compounds())
        for added in other.compounds():
            for i in reversed(range(len(parts))) if added.event_ids else ():
                if both := parts[i].joined(added):
                    added = both
                    del parts[i]
            parts.append(added)
        if other.event_ids:
            warn_of_shared_events(parts)
        return parts[0] if len(parts) == 1 else CompoundSum(parts)

    @abstractmethod
    def compounds(self) -> Sequence[Compound]: ...

    @abstractmethod
    def zero_and_positive(self) -> tuple[Array, Array]:
        """P(S = 0) and P(S > 0), where no claim is negative."""

    def pooled(self) -> tuple[Array, Severity]:
        """The expected number of claims, and the law of one picked at random."""
        return pooled([(c.frequency.cumulant(1), c.severity) for c in self.compounds()])


def pooled(parts: Sequence[tuple[Array, Severity]]) -> tuple[Array, Severity]:
    """Several rates and severities as one."""
    if len(parts) == 1:
        return parts[0]
    severities = tuple(severity for _, severity in parts)
    xp = severities[0].xp
    rates = xp.stack([rate for rate, _ in parts])
    weights = xp.where(xp.sum(rates) > 0, rates, 1.0)
    mixture = severities[0].make_bound(
        Mixture, components=severities, weights=weights / xp.sum(weights)
    )
    return xp.sum(rates), mixture


class Compound(Model):
    """A year's total: a random number of independent claims.

    Its moments are exact. For more, use `quantile`, `tvar`, `fft`, `panjer` or `simulate`.

    Parameters
    ----------
    frequency : Count
        The number of claims in a year. It may be a SciPy distribution.
    severity : Severity or Risk
        The size of each. It may be a SciPy distribution, or any risk that the FFT can solve, such
        as a loss plus its expense.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print(model.mean(), model.var())
    20.0 60.0
    """

    frequency: Count = part(Count)
    severity: Severity = part(Severity)

    @public
    @on_own_device
    def split(self, threshold: Any) -> Split:
        """The totals of the claims up to `threshold` and of those above it.

        Parameters
        ----------
        threshold : float
            An amount with claims on both sides.

        Returns
        -------
        Split
            The `small` and the `large` compound, and whether they are `independent`.

        Examples
        --------
        >>> model = ts.Compound(ts.Poisson(10), ts.Uniform(0, 4))
        >>> model.split(3).large.frequency
        Poisson(rate=2.5)
        """
        given = as_numbers("threshold", threshold)
        bound = self.bound(given)
        at = move(given, bound.bound_to)
        with np.errstate(all="ignore"):
            below, above = bound.severity.cdf_at(at), bound.severity.sf_at(at)
        require(
            bound.bound_to,
            (below > 0) & (above > 0),
            at,
            "threshold must have claims on both sides",
        )
        small = Compound(self.frequency.thinned(below), Truncated(self.severity, upper=at))
        large = Compound(self.frequency.thinned(above), Truncated(self.severity, lower=at))
        return Split(small, large, isinstance(self.frequency, Poisson))

    def compounds(self) -> Sequence[Compound]:
        return (self,)

    def joined(self, other: Compound) -> Compound | None:
        """The two as one, if they share events."""
        return None

    def cumulant(self, order: int) -> Array:
        xp = self.xp
        n = [self.frequency.cumulant(j + 1) for j in range(order)]
        x = [self.severity.cumulant(j + 1) for j in range(order)]
        value = cumulants.of_random_sum(n, cumulants.finite_part(xp, x))
        return xp.where(n[0] > 0, xp.where(xp.isfinite(x[-1]), value, x[-1]), 0.0)

    def log_mgf(self, t: Array) -> Array:
        return self.frequency.log_mgf(self.severity.log_mgf(t))

    def support(self) -> tuple[Array, Array]:
        xp, (fewest, most) = self.xp, self.frequency.support()
        low, high = self.severity.support()
        low = xp.where(self.severity.negative_chance() > 0, low, xp.clip(low, min=0.0))

        def times(count: Array, amount: Array) -> Array:
            return xp.where((count > 0) & (amount != 0), count * amount, 0.0)

        return times(xp.where(low < 0, most, fewest), low), times(
            xp.where(high < 0, fewest, most), high
        )

    def zero_and_positive(self) -> tuple[Array, Array]:
        xp, zero = self.xp, self.bound_to.asarray(0.0)
        factor, plain = self.frequency.unmodified()
        log_zero = plain.log_pgf(-self.severity.sf_at(zero))
        positive = xp.where(plain.cumulant(1) > 0, -factor * xp.expm1(log_zero), 0.0)
        if type(self.frequency) in (Poisson, NegativeBinomial):  # a sum may have thousands
            return xp.exp(log_zero), positive
        no_size = xp.exp(log_zero) - plain.cdf_at(zero)
        no_size = xp.where(self.severity.cdf_at(zero) > 0, xp.clip(no_size, min=0.0), 0.0)
        return self.frequency.cdf_at(zero) + factor * no_size, positive


class Split(NamedTuple):
    """Small and large claims apart. Only for Poisson counts are the two totals `independent`,
    so that `small + large` is the whole again.
    """

    small: Compound
    large: Compound
    independent: bool


class CompoundSum(Model):
    """The sum of independent compounds: what `a + b` gives.

    Parameters
    ----------
    parts : list of Compound
        One or more.

    Examples
    --------
    >>> fire = ts.Compound(ts.Poisson(2), ts.Fixed(10))
    >>> print(ts.CompoundSum([fire, fire]).mean())
    40.0
    """

    parts: Sequence[Compound] = part(Compound, many=True)

    def validate(self) -> None:
        if not self.parts:
            raise ValueError("parts must hold one compound or more, got none")

    @public
    @on_own_device
    def merged(self) -> Compound:
        """One compound Poisson with the same distribution. Every part must be Poisson.

        Returns
        -------
        Compound
            Its rate is the sum of the parts', and its severity their mixture.

        Examples
        --------
        >>> fire = ts.Compound(ts.Poisson(2), ts.Fixed(10))
        >>> (fire + fire).merged().frequency
        Poisson(rate=4)
        """
        for compound in self.parts:
            if not isinstance(compound.frequency, Poisson):
                raise ValueError(
                    f"only Poisson parts merge into one compound, got {compound.frequency!r}; "
                    "the engines take the sum as it is"
                )
        self.require_single("merged")
        rate, severity = self.bound().pooled()
        return Compound(Poisson(rate), severity.unbound())

    def compounds(self) -> Sequence[Compound]:
        return self.parts

    def cumulant(self, order: int) -> Array:
        return sum(compound.cumulant(order) for compound in self.parts)

    def log_mgf(self, t: Array) -> Array:
        return sum(compound.log_mgf(t) for compound in self.parts)

    def support(self) -> tuple[Array, Array]:
        low, high = zip(*(compound.support() for compound in self.parts), strict=True)
        return sum(low), sum(high)

    def zero_and_positive(self) -> tuple[Array, Array]:
        zero, positive = zip(
            *(compound.zero_and_positive() for compound in self.parts), strict=True
        )
        *before, none = itertools.accumulate(zero, operator.mul, initial=1.0)
        return none, sum(map(operator.mul, positive, before))
