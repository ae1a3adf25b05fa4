"""Several lines of business, joined by a copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from tailsum.core.checks import brief, warn
from tailsum.core.public import public
from tailsum.core.risk import (
    Risk,
    Sum,
    as_risk,
    shared_treaty,
    solved_cumulant,
    warn_of_shared_events,
)
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.copulas.base import MOST_LINES, Copula, IndependentCopula
from tailsum.models.forms import Form, claims_behind, reduced
from tailsum_backends import Array


class Portfolio(Risk):
    """Named lines, and the copula of their years. As a risk, it is their total.

    Parameters
    ----------
    lines : dict of str to Risk
        A line is any risk: a model, a side of a `Reinsured` such as its `net`, a grid, simulated
        years, a distribution or another portfolio.
    copula : Copula, optional
        Independence by default. Its rows are in the order of the lines, unless it has labels,
        which must then be the lines' names.

    Examples
    --------
    >>> lines = {"motor": ts.Gamma(50, 2), "fire": ts.Compound(ts.Poisson(4), ts.Lognormal(2, 1))}
    >>> portfolio = ts.Portfolio(lines, ts.GumbelCopula(1.5))
    >>> print(f"{portfolio.mean():.2f}", ts.quantile(portfolio, 0.99).method)
    148.73 simulation
    """

    _names: tuple[str, ...] = static()
    _lines: Sequence[Risk] = part(Risk, many=True)
    copula: Copula = part(Copula)

    def __init__(self, lines: Mapping[str, Any], copula: Copula | None = None) -> None:
        if not isinstance(lines, Mapping) or not all(isinstance(name, str) for name in lines):
            raise TypeError(f"lines must be a dict from names to lines, got {brief(lines)}")
        if not 0 < len(lines) <= MOST_LINES:
            raise ValueError(f"lines must hold 1 to {MOST_LINES:,} lines, got {len(lines)}")
        given = {name: as_risk(line, f"line {name!r}") for name, line in lines.items()}
        for name, line in given.items():
            line.require_single(f"line {name!r}")
        copula = IndependentCopula() if copula is None else copula
        if isinstance(copula, Copula):
            copula = copula.for_lines(list(given))
        vars(self).update(_names=tuple(given), _lines=list(given.values()), copula=copula)
        self.__post_init__()
        if self.independent and (clash := shared_treaty(self._lines)):
            warn(f"these lines are taken to be independent, but {clash}", UserWarning)
        if self.independent:
            warn_of_shared_events(self._lines)
        if copula.dimension not in (None, len(lines)):
            raise ValueError(
                f"the copula has {copula.dimension} dimensions, but there are {len(lines)} lines; "
                f"give it dim={len(lines)}, or a correlation matrix of that size"
            )

    @property
    @public
    def lines(self) -> dict[str, Any]:
        return dict(zip(self._names, self._lines, strict=True))

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self._names[:6])) + ", ..." * (len(self._names) > 6)
        return f"<portfolio of {names} under {self.copula!r}>"

    def unbound(self) -> Self:
        return self

    @property
    def independent(self) -> bool:
        return isinstance(self.copula, IndependentCopula)

    def as_sum(self) -> Sum:
        """Its lines as if they were independent, which leaves its mean and its range alone."""
        return self.make_bound(Sum, parts=self._lines)

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [side for line in self._lines for side in line.treaty_sides()]

    def cumulant(self, order: int) -> Array:
        adds_up = order == 1 or self.independent
        return self.as_sum().cumulant(order) if adds_up else solved_cumulant(self, order)

    def has_moment(self, order: int) -> Array:
        return self.as_sum().has_moment(order)

    def log_mgf(self, t: Array) -> Array:
        if not self.independent:
            raise ValueError(
                "no formula gives the mgf of lines under a copula; use that of "
                "ts.simulate(portfolio, years)"
            )
        return self.as_sum().log_mgf(t)

    def has_mgf(self, t: Array) -> Array:
        return self.as_sum().has_mgf(t)

    def support(self) -> tuple[Array, Array]:
        return self.as_sum().support()


@reduced.register
def _(risk: Portfolio) -> Form | None:
    return reduced(risk.as_sum()) if risk.independent else None


@claims_behind.register
def _(risk: Portfolio) -> tuple[Array, Severity]:
    return claims_behind(risk.as_sum())
