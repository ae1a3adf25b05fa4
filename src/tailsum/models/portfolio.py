"""Several lines of business, joined by a copula."""

from __future__ import annotations

import collections
import functools
from collections.abc import Collection, Mapping, Sequence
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
    warn_of_stored_factors,
)
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound
from tailsum.models.copulas.base import MOST_LINES, Copula, IndependentCopula
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor
from tailsum.models.drivers.parts import Part, driven_parts, parts_of
from tailsum.models.events.shared import joint_rates, shared_groups, tables_in
from tailsum.models.events.table import EventTable
from tailsum.models.forms import Form, claims_behind, reduced
from tailsum_backends import Array


class Portfolio(Risk):
    """Named lines, and the copula of their years. As a risk, it is their total.

    Parameters
    ----------
    lines : dict of str to Risk
        A line is any risk: a model, a side of a `Reinsured` such as its `net`, a grid, simulated
        years, a distribution or another portfolio. Lines share any `Factor` that they name; and
        without a copula, any event whose id is in their event tables.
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
        warn_of_stored_factors(self._lines)
        if self.independent:
            self._check_events()
        elif self.shared_factors:
            self._check_factors()
        if copula.dimension not in (None, len(lines)):
            raise ValueError(
                f"the copula has {copula.dimension} dimensions, but there are {len(lines)} lines; "
                + (
                    "give it that many rows of correlations or loadings, or for one correlation "
                    f"between all of them, a matrix such as [[0.3]] and blocks=[0] * {len(lines)}"
                    if hasattr(copula, "correlation")
                    else f"give it dim={len(lines)}"
                )
            )

    def _check_events(self) -> None:
        for group in self.shared_events:
            joint_rates([table for _, table in group])
        linked = [
            frozenset().union(*(t.event_ids for t in tables_in(x)))
            for x in self._lines
            if x.event_ids
        ]
        if linked != [x.event_ids for x in self._lines if x.event_ids]:
            warn_of_shared_events(self._lines)

    def _check_factors(self) -> None:
        uses = collections.Counter(
            group
            for line in self._lines
            for group in {f.group for f in line.shared_factors.values()}
        )
        shared = {group for group, count in uses.items() if count > 1}
        for name, line in self.lines.items():
            require_unshared(name, totals_apart(line)[0], shared)

    @functools.cached_property
    def shared_events(self) -> list[list[tuple[int, Compound]]]:
        """Without a copula, lines that name an event are all hit by it."""
        return shared_groups(self._lines) if self.independent else []

    @property
    def line_names(self) -> tuple[str, ...]:
        return self._names

    def line_named(self, name: str) -> Risk:
        return self._by_name[name]

    @functools.cached_property
    def _by_name(self) -> dict[str, Risk]:
        return self.lines

    def with_lines(self, lines: Mapping[str, Risk]) -> Portfolio:
        """A bound one of these, with no copula."""
        copula = IndependentCopula().on(self.bound_to)
        each = tuple(line.on(self.bound_to) for line in lines.values())
        return self.with_fields(_names=tuple(lines), _lines=each, copula=copula)

    @property
    @public
    def lines(self) -> dict[str, Any]:
        return dict(zip(self._names, self._lines, strict=True))

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self._names[:6])) + ", ..." * (len(self._names) > 6)
        shared = ["factors"] * bool(self.shared_factors) + ["events"] * bool(self.shared_events)
        joined = [f"under {self.copula!r}"] * (not (shared and self.independent))
        joined += [f"with shared {' and '.join(shared)}"] * bool(shared)
        return f"<portfolio of {names} {' '.join(joined)}>"

    def unbound(self) -> Self:
        return self

    @property
    def independent(self) -> bool:
        return isinstance(self.copula, IndependentCopula)

    @property
    def is_sum(self) -> bool:
        return self.independent and not self.shared_events

    def as_sum(self) -> Sum:
        """Its lines with no copula or shared events, which leaves its mean and range alone."""
        return self.make_bound(Sum, parts=self._lines)

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [side for line in self._lines for side in line.treaty_sides()]

    def cumulant(self, order: int) -> Array:
        adds_up = order == 1 or self.is_sum
        return self.as_sum().cumulant(order) if adds_up else solved_cumulant(self, order)

    def has_moment(self, order: int) -> Array:
        return self.as_sum().has_moment(order)

    def log_mgf(self, t: Array) -> Array:
        if not self.is_sum:
            raise ValueError(
                "no formula gives the mgf of dependent lines; use that of "
                "ts.simulate(portfolio, years)"
            )
        return self.as_sum().log_mgf(t)

    def has_mgf(self, t: Array) -> Array:
        return self.as_sum().has_mgf(t)

    def support(self) -> tuple[Array, Array]:
        return self.as_sum().support()


@reduced.register
def _(risk: Portfolio) -> Form | None:
    if not risk.shared_events:
        return reduced(risk.as_sum()) if risk.independent else None
    # The sum of two betas is no beta, so only fixed losses add up exactly.
    lines = list(risk.lines.values())
    hit = {i: lines[i] for group in risk.shared_events for i, _ in group}
    if not all(isinstance(x, EventTable) and x.events.sd is None for x in hit.values()):
        return None
    tables = [sum(t.unbound() for _, t in group) for group in risk.shared_events]
    rest = (line for i, line in enumerate(lines) if i not in hit)
    return reduced(
        risk.make_bound(Sum, parts=(*(as_risk(t, "+").on(risk.bound_to) for t in tables), *rest))
    )


@driven_parts.register
def _(risk: Portfolio) -> list[Part] | None:
    return parts_of(risk.as_sum()) if risk.is_sum else None


def totals_apart(line: Risk) -> tuple[Risk, list[Factor]]:
    """The line without the factors that only multiply its total, and those factors."""
    if not isinstance(line, Driven) or line.frequency:
        return line, []
    inner, factors = totals_apart(line.model)
    return inner, [*factors, *line.severity]


def require_unshared(name: str, line: Risk, outside: Collection[tuple[str, ...]]) -> None:
    """For a line under a copula, which joins totals and cannot reach inside one."""
    for factor in line.shared_factors.values():
        if factor.group in outside:
            raise ValueError(
                f"line {name!r} shares the factor {factor.name!r} through its rate, its "
                "reinsurance or only some of its claims, so it cannot be under a copula too; join "
                "the factors with Factor.joined, or make the copula's lines a portfolio of their "
                "own, as one line of this"
            )


@claims_behind.register
def _(risk: Portfolio) -> tuple[Array, Severity]:
    return claims_behind(risk.as_sum())
