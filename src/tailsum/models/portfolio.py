"""Several lines of business, joined by a copula."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, Self

from tailsum.core.checks import brief
from tailsum.core.public import public
from tailsum.core.values import Value, part, static
from tailsum.distributions.count import Count
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.severities.empirical import Fixed
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Model, pooled
from tailsum.models.copulas.base import MOST_LINES, Copula, IndependentCopula
from tailsum.models.reinsured import Reinsured, Side
from tailsum_backends import Array


class Portfolio(Value):
    """Named `lines` and the `copula` of their years, by default independence. `simulate` takes it.

    A line is a model, a side of a `Reinsured` such as its `net`, a grid, simulated years, or any
    distribution. The copula's rows are in the order of the lines, unless its correlation matrix is
    a pandas DataFrame, whose labels must then be the lines' names.
    """

    _names: tuple[str, ...] = static()
    _lines: Sequence[Any] = part(Value, many=True)
    copula: Copula = part(Copula)

    def __init__(self, lines: Mapping[str, Any], copula: Copula | None = None) -> None:
        if not isinstance(lines, Mapping) or not all(isinstance(name, str) for name in lines):
            raise TypeError(f"lines must be a dict from names to lines, got {brief(lines)}")
        if not 0 < len(lines) <= MOST_LINES:
            raise ValueError(f"lines must hold 1 to {MOST_LINES:,} lines, got {len(lines)}")
        # A fit or a compressed form stands for its distribution.
        given = {
            name: Severity.adopt(getattr(getattr(line, "best", line), "distribution", line))
            for name, line in lines.items()
        }
        for name, line in given.items():
            if not isinstance(line, (Model, Side, Distribution)):
                hint = "; use its .net or .gross" if isinstance(line, Reinsured) else ""
                raise TypeError(
                    f"line {name!r} must be a model or a distribution, got {brief(line)}{hint}"
                )
            line.require_single(f"line {name!r}")
        copula = IndependentCopula() if copula is None else copula
        if isinstance(copula, Copula):
            copula = copula.for_lines(list(given))
        vars(self).update(_names=tuple(given), _lines=list(given.values()), copula=copula)
        self.__post_init__()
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

    # What a sample of it needs, to know which of its figures are infinite.

    def has_moment(self, order: int) -> Array:
        return functools.reduce(operator.and_, (line.has_moment(order) for line in self._lines))

    def log_mgf(self, t: Array) -> Array:
        """Only whether it is finite means anything."""
        return sum(line.log_mgf(t) for line in self._lines)

    def support(self) -> tuple[Array, Array]:
        low, high = zip(*(line.support() for line in self._lines), strict=True)
        return sum(low), sum(high)

    def pooled(self) -> tuple[Array, Severity]:
        return pooled(list(map(claims_of, self._lines)))


def claims_of(line: Any) -> tuple[Array, Severity]:
    """The rate and the severity of the claims behind a bound line."""
    if isinstance(line, Severity):
        return line.bound_to.asarray(1.0), line
    if isinstance(line, Count):
        return line.cumulant(1), line.make_bound(Fixed, amount=1.0)
    found: tuple[Array, Severity] = getattr(line, "model", line).pooled()
    return found
