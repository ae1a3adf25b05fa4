"""A random number that is drawn once a year, for everything that names it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tailsum.core.checks import brief, require
from tailsum.core.public import public
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.copulas.base import Copula, IndependentCopula
from tailsum_backends import is_traced


class Factor(Value):
    """A driver, such as inflation or the cycle, that is drawn once a year and shared by name.

    `Driven` makes a model depend on it. Factors are independent, unless they are `joined`.

    Parameters
    ----------
    name : str
        Two different factors of one name cannot be in the same risk.
    distribution : Severity
        Its law, which is never negative. One with a mean of 1 leaves the mean loss as it is.

    Examples
    --------
    >>> inflation = ts.Factor("inflation", ts.Uniform(0.9, 1.1))
    >>> print(ts.Driven(ts.Fixed(100), severity=inflation).var().round(4))
    33.3333
    """

    name: str = static()
    distribution: Severity = part(Severity)

    def validate(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"name must be text, such as 'inflation', got {brief(self.name)}")
        self.require_single("a factor")
        if not any(map(is_traced, self.arrays())):
            chance, mean = self.distribution.negative_chance(), self.distribution.cumulant(1)
            rule = "a factor is never negative (use Truncated), so its chance of that must be 0"
            require(self.bound_to, chance <= 0, chance, rule)
            require(self.bound_to, mean > 0, mean, "a factor must have a positive mean")

    @staticmethod
    @public
    def joined(factors: Sequence[Factor], copula: Copula) -> list[Factor]:
        """The same factors, made dependent by a copula. Use these in place of the old ones.

        Parameters
        ----------
        factors : list of Factor
            Two or more.
        copula : Copula
            Its rows are in the order of the factors, unless it has labels, which must then be
            their names.

        Returns
        -------
        list of Factor
            In the same order.

        Examples
        --------
        >>> both = [ts.Factor(name, ts.Gamma(100, 0.01)) for name in ("wages", "prices")]
        >>> wages, prices = ts.Factor.joined(both, ts.GaussianCopula(0.7))
        >>> wages.name
        'wages'
        """
        listed = isinstance(factors, (list, tuple)) and len(factors) > 1
        if not listed or not all(type(own) is Factor for own in factors):
            raise TypeError(
                f"factors must list two factors or more, none of them joined yet, got "
                f"{brief(factors)}"
            )
        names = tuple(own.name for own in factors)
        copula = copula.for_lines(names) if isinstance(copula, Copula) else copula
        return [JoinedFactor(own.name, own.distribution, copula, names) for own in factors]

    @property
    def group(self) -> tuple[str, ...]:
        """The names of the factors that are drawn together with it, itself among them."""
        return (self.name,)

    @property
    def joining(self) -> Copula:
        return IndependentCopula()

    @property
    def shared_factors(self) -> dict[str, Any]:
        return {self.name: self}


class JoinedFactor(Factor):
    """One of what `Factor.joined` gives."""

    copula: Copula = part(Copula)
    names: tuple[str, ...] = static()

    def __post_init__(self) -> None:
        vars(self)["names"] = names = tuple(self.names)
        super().__post_init__()
        if len(set(names)) < len(names) or self.name not in names:
            raise ValueError(f"factors must have different names, got {brief(names)}")
        if self.copula.dimension not in (None, len(names)):
            raise ValueError(
                f"the copula has {self.copula.dimension} dimensions, but there are {len(names)} "
                f"factors; give it dim={len(names)}, or a correlation matrix of that size"
            )

    @property
    def group(self) -> tuple[str, ...]:
        return self.names

    @property
    def joining(self) -> Copula:
        return self.copula
