"""A risk with its reinsurance, and each side of the treaty as a risk."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np

from tailsum.core.checks import brief, suggest
from tailsum.core.public import public
from tailsum.core.risk import Multiple, Risk, Sum, solved_cumulant
from tailsum.core.values import Value, part, static
from tailsum.distributions.severities.empirical import Fixed
from tailsum.models.compound import Model
from tailsum.models.covers.contracts import Contract
from tailsum.models.covers.terms import Terms
from tailsum.models.drivers.driven import Driven
from tailsum.models.forms import (
    claims_model,
    exact_form,
    has_negative_claims,
)
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.ramps import is_known
from tailsum.models.tabled import tables_in
from tailsum.models.treaties.shares import Share
from tailsum_backends import Array, host

#: A treaty's whole sides, in the order of its rows of figures. Its layers come next.
SIDES = "gross", "ceded", "net"


class Reinsured(Value):
    """A risk under a contract. Each of its sides is a risk, which every verb takes.

    Figures of a side come from the FFT where that is exact, and otherwise from a million simulated
    years; a result's `method` says which. `simulate` takes the whole treaty, and gives all sides
    of each year.

    Parameters
    ----------
    gross : Risk
        An `XL` applies to its claims, so it must have some. Other covers take any risk.
    contract : XL, StopLoss, QuotaShare, Tower or Program
        The reinsurance.
    lines : list of str, optional
        For a portfolio, the lines that it covers, which are all of them by default. The others
        pass to the net untouched. Each side then has `lines`, which add up to it.

    Attributes
    ----------
    ceded, net : Risk
        What the contract pays in a year, and what is left.
    layers : list of Risk
        What each cover pays, in the contract's order.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(2), ts.Exponential(1))
    >>> treaty = ts.Reinsured(model, ts.XL(attachment=1))
    >>> print(f"{treaty.net.mean():.4f} + {treaty.ceded.mean():.4f}")
    1.2642 + 0.7358
    """

    gross: Risk = part(Risk)
    contract: Contract = part(Contract)
    _: dataclasses.KW_ONLY
    lines: tuple[str, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        if isinstance(self.gross, Reinsured):
            raise TypeError("gross must be one side of that treaty, such as its .net")
        if self.lines is not None:
            vars(self)["lines"] = _checked_lines(self.lines, getattr(self.gross, "line_names", ()))
        super().__post_init__()

    def comparable(self) -> tuple[Any, ...]:
        # Checkpoints hold a digest of this, and the oldest are from before it had lines.
        return super().comparable()[: None if self.lines else -1]

    @property
    def covered(self) -> tuple[str, ...]:
        return self.lines or self.gross.line_names

    @property
    def is_joint(self) -> bool:
        """Whether it is simulated from its risk's parts, since they are lines or are linked."""
        return bool(self.gross.origin().line_names or self.gross.origin().shared_factors)

    def validate(self) -> None:
        if self.is_joint and self.has_own_sides:
            raise ValueError(
                f"{self.contract.title()} needs each risk's sum insured, so it cannot cover a "  # type: ignore[attr-defined]
                "portfolio or a driven model; put it on the line's own profile"
            )
        derived = self.contract.sees_claims and not isinstance(self.gross, Model)
        if isinstance(self.gross, Predictive):
            Reinsured(self.gross.risk, self.contract)
        elif not all(map(is_known, self.arrays())) or self.has_own_sides:
            return
        elif derived and not (self.is_joint and has_claims(self.gross.origin(), self.lines)):
            self.gross_claims()

    @functools.cached_property
    def has_own_sides(self) -> bool:
        """Whether its risk or its contract works out each side, which is then no `Side`."""
        overridden = type(self.gross).side_under is not Risk.side_under
        return overridden or type(self.contract).side_of is not Contract.side_of

    @property
    @public
    def ceded(self) -> Any:
        return self.side("ceded")

    @property
    @public
    def net(self) -> Any:
        return self.side("net")

    @property
    @public
    def layers(self) -> list[Any]:
        return list(map(self.side, range(sum(map(len, self.contract.stages())))))

    def side(self, which: str | int) -> Risk:
        if isinstance(self.gross, Predictive):  # the contract applies within each of its draws
            return self.gross.of(Reinsured(self.gross.risk, self.contract.unbound()).side(which))
        own: Risk | None = self.contract.side_of(self.gross, which)
        return own or self.gross.side_under(self.contract, which) or Side(self, which)

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError("a treaty has several sides, so use its .net, .ceded or .gross")

    __mul__ = __rmul__ = __truediv__ = __add__

    @functools.cached_property
    def terms(self) -> Terms:
        return Terms.of(self.contract)

    def gross_claims(self) -> Model:
        """The claims of a bound treaty, to which its layers apply."""
        if isinstance(self.gross, Predictive):
            raise ValueError(
                "a predictive distribution is simulated by its years, so an XL finds no claims in "
                "it; simulate one side of the treaty, such as its .net, or each of the .draws"
            )
        if self.has_own_sides:
            raise ValueError(
                "a table of years needs no simulation; each side of the treaty, such as its .net, "
                "is a table of the same years"
            )
        if self.lines or (model := claims_model(self.gross.origin())) is None:
            raise ValueError(
                f"an XL applies to each claim, but a year of {self.gross!r} is not a sum of its "
                "claims, as it has terms on the year, a copula, or simulated years in a sum; put "
                "the XL on the model beneath, before those, or use a StopLoss"
            )
        return model

    @property
    def drawn_by_claim(self) -> bool:
        """If not, the contract is applied to the simulated totals of the gross risk."""
        if self.is_joint:
            return self.contract.sees_claims and not self.lines
        with np.errstate(all="ignore"):
            plain = isinstance(self.gross, Model) and not has_negative_claims(self.gross.on(host))
        return plain or self.contract.sees_claims


class Side(Risk):
    """One amount of a reinsured year."""

    book: Reinsured = part(Reinsured)
    #: "ceded", "net", or a layer's place from 0.
    which: str | int = static()

    @property
    def title(self) -> str:
        return self.which if isinstance(self.which, str) else f"layers[{self.which}]"

    @property
    def label(self) -> str:
        """As a file or a report names it, with layers counted from 1."""
        return self.which if isinstance(self.which, str) else f"layer {self.which + 1}"

    @property
    def row(self) -> int:
        return SIDES.index(self.which) if isinstance(self.which, str) else len(SIDES) + self.which

    def __repr__(self) -> str:
        return f"{self.book!r}.{self.title}"

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [(self.book, self.title), *self.book.gross.treaty_sides()]

    @property
    def line_names(self) -> tuple[str, ...]:
        return self.book.gross.line_names

    @property
    @public
    def lines(self) -> dict[str, Any]:
        """For a treaty on a portfolio: each line's part of this side, as a risk."""
        if not self.line_names:
            raise AttributeError("only a treaty on a Portfolio has lines")
        return {name: self.line_named(name) for name in self.line_names}

    def line_named(self, name: str) -> Risk:
        book, line = self.book, self.book.gross.line_named(name)
        if name not in book.covered:
            return line if self.which == "net" else Fixed(0.0)
        apart = self.is_linear and not (book.contract.sees_claims and _shares_events(book.gross))
        if (apart or len(book.covered) == 1) and not isinstance(line, Share):
            return Reinsured(line, book.contract).side(self.which)
        return Share(self, name)

    def line_behind(self, name: str) -> tuple[Risk, float]:
        slope = self.far_slope() if name in self.book.covered else float(self.which == "net")
        return self.book.gross.line_named(name), slope

    @property
    def is_linear(self) -> bool:
        """Whether it is a sum over the same claims as its gross risk."""
        ramps = self.book.terms.ramps(self.which)
        return ramps is not None and ramps.year.linear

    def on_its_lines(self, mean_only: bool = False) -> Risk | None:
        """For a bound one with named lines: the same, with its contract on those alone."""
        book, gross = self.book, _as_portfolio(self.book.gross)
        if gross is None:
            return None
        # A copula joins gross totals, and says nothing of the nets but their means.
        alone = len(book.covered) == 1 and (mean_only or self.which != "net")
        if not (gross.independent or alone):
            return None
        lines = {name: gross.line_named(name) for name in book.covered}
        inner = gross.with_lines(lines) if len(lines) > 1 else lines[book.covered[0]]
        side = Reinsured(inner, book.contract).side(self.which).on(self.bound_to)
        rest = {name: line for name, line in gross.lines.items() if name not in lines}
        return gross.with_lines({book.covered[0]: side} | rest) if self.which == "net" else side

    def origin(self) -> Risk:
        return self.with_part("book", self.book.with_part("gross", self.book.gross.origin()))

    def far_slope(self) -> float:
        """The share that this takes of one huge claim."""
        covers = self.book.terms.covers
        left = 1 - sum(
            cover.year.far_slope * cover.claim.far_slope for cover in covers if cover.claim
        )
        each = [
            cover.year.far_slope * (cover.claim.far_slope if cover.claim else left)
            for cover in covers
        ]
        share = each[self.which] if isinstance(self.which, int) else sum(each)
        share = 1 - share if self.which == "net" else share
        return share if share > 1e-12 else 0.0

    def cumulant(self, order: int) -> Array:
        if self.book.lines and order == 1 and (simpler := self.on_its_lines(mean_only=True)):
            return simpler.cumulant(1)
        return solved_cumulant(self, order)

    def shares(self) -> Risk:
        """For its tail: a sum that has each line's."""
        each = (self.make_bound(Share, whole=self, name=name) for name in self.line_names)
        return self.make_bound(Sum, parts=tuple(each))

    def has_moment(self, order: int) -> Array:
        if self.book.lines:
            return self.shares().has_moment(order)
        return self.book.gross.has_moment(order) | (self.far_slope() == 0)

    def log_mgf(self, t: Array) -> Array:
        form = exact_form(self)
        if form is None or tables_in(form.gross) or (flat := form.flattened()) is None:
            raise ValueError(
                f".{self.title} has terms on its year, so no formula gives its mgf; use that of "
                "ts.simulate(risk, years)"
            )
        return flat.total.log_mgf(t)

    def has_mgf(self, t: Array) -> Array:
        if self.book.lines:
            return self.shares().has_mgf(t)
        if (form := exact_form(self)) is None or tables_in(form.gross):
            return self.book.gross.has_mgf(t * self.far_slope())
        return form.total.has_mgf(t * form.year.far_slope)

    def support(self) -> tuple[Array, Array]:
        xp, terms = self.xp, self.book.terms
        if (form := exact_form(self)) is not None:
            low, high = (form.year(xp, end) for end in form.total.support())
            return low, high
        if self.which == "net":
            top = math.inf if self.book.lines else terms.kept_of_year.top
        else:
            covers = terms.covers if isinstance(self.which, str) else [terms.covers[self.which]]
            top = sum(cover.year.top for cover in covers)
        low, high = self.book.gross.origin().support()
        return xp.clip(low, max=0.0), xp.clip(high, 0.0, top if top < math.inf else None)


def _as_portfolio(risk: Risk) -> Portfolio | None:
    """A side is one too, if its lines stand apart and have no copula."""
    if isinstance(risk, Portfolio):
        return risk
    if not isinstance(risk, Side) or not (gross := _as_portfolio(risk.book.gross)):
        return None
    lines = risk.lines
    apart = gross.independent and not any(isinstance(own, Share) for own in lines.values())
    return gross.with_lines(lines) if apart else None


def _checked_lines(given: Any, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """In the portfolio's order. None if they are all of it."""
    if not names:
        raise ValueError(f"lines={brief(given)} is for a Portfolio; leave it out")
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, (list, tuple)) or not given:
        raise TypeError(f"lines must list one line's name or more, got {brief(given)}")
    for name in given:
        if name not in names:
            raise ValueError(f"lines has {brief(name)}, which is no line; {suggest(name, names)}")
    return None if set(given) == set(names) else tuple(name for name in names if name in given)


def has_claims(risk: Risk, names: Collection[str] | None = None) -> bool:
    """Whether a bound risk's year, or that of these lines, is a sum of claims or of events."""
    if isinstance(risk, Portfolio):
        return risk.independent and all(
            has_claims(risk.line_named(n)) for n in names or risk.line_names
        )
    if isinstance(risk, Side):
        touched = not names or not set(names).isdisjoint(risk.book.covered)
        return (risk.is_linear or not touched) and has_claims(risk.book.gross.origin(), names)
    if isinstance(risk, (Multiple, Sum, Driven)) and (risk.shared_factors or risk.line_names):
        inner = (own for own in risk.inner_values() if isinstance(own, Risk))
        return all(has_claims(own, names) for own in inner)
    return claims_model(risk) is not None


def _shares_events(risk: Risk) -> bool:
    if isinstance(risk, Portfolio):
        return bool(risk.shared_events)
    return _shares_events(risk.book.gross if isinstance(risk, Side) else risk.risk)  # type: ignore[attr-defined]
