"""A risk with its reinsurance, and each side of the treaty as a risk."""

from __future__ import annotations

import functools
import math
from typing import Any, NoReturn

import numpy as np

from tailsum.core.public import public
from tailsum.core.risk import Risk, solved_cumulant
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Model
from tailsum.models.contracts import Contract
from tailsum.models.forms import (
    Form,
    claims_behind,
    claims_model,
    exact_form,
    has_negative_claims,
    reduced,
)
from tailsum.models.predictive import Predictive
from tailsum.models.ramps import Ramp, is_known
from tailsum.models.terms import Terms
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

    def validate(self) -> None:
        derived = self.contract.sees_claims and not isinstance(self.gross, Model)
        if isinstance(self.gross, Predictive):
            Reinsured(self.gross.risk, self.contract)
        elif not all(map(is_known, self.arrays())) or self.has_own_sides:
            return
        elif derived:
            self.gross_claims()

    @functools.cached_property
    def has_own_sides(self) -> bool:
        """Whether its risk or its contract works out each side, which is then no `Side`."""
        overridden = type(self.gross).side_under is not Risk.side_under
        return overridden or type(self.contract).side_of is not Contract.side_of

    @property
    @public
    def ceded(self) -> Any:
        return self._side("ceded")

    @property
    @public
    def net(self) -> Any:
        return self._side("net")

    @property
    @public
    def layers(self) -> list[Any]:
        return list(map(self._side, range(sum(map(len, self.contract.stages())))))

    def _side(self, which: str | int) -> Risk:
        if isinstance(self.gross, Predictive):  # the contract applies within each of its draws
            return self.gross.of(Reinsured(self.gross.risk, self.contract.unbound())._side(which))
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
        if (model := claims_model(self.gross.origin())) is None:
            raise ValueError(
                f"an XL applies to each claim, but a year of {self.gross!r} is not a sum of its "
                "claims, as it has terms on the year, a copula, or simulated years in a sum; put "
                "the XL on the model beneath, before those, or use a StopLoss"
            )
        return model

    @property
    def drawn_by_claim(self) -> bool:
        """If not, the contract is applied to the simulated totals of the gross risk."""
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
    def row(self) -> int:
        return SIDES.index(self.which) if isinstance(self.which, str) else len(SIDES) + self.which

    def __repr__(self) -> str:
        return f"{self.book!r}.{self.title}"

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return [(self.book, self.title), *self.book.gross.treaty_sides()]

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
        return solved_cumulant(self, order)

    def has_moment(self, order: int) -> Array:
        return self.book.gross.has_moment(order) | (self.far_slope() == 0)

    def log_mgf(self, t: Array) -> Array:
        form = exact_form(self)
        if form is None or (flat := form.flattened()) is None:
            raise ValueError(
                f".{self.title} has terms on its year, so no formula gives its mgf; use that of "
                "ts.simulate(risk, years)"
            )
        return flat.total.log_mgf(t)

    def has_mgf(self, t: Array) -> Array:
        if (form := exact_form(self)) is None:
            return self.book.gross.has_mgf(t * self.far_slope())
        return form.total.has_mgf(t * form.year.far_slope)

    def support(self) -> tuple[Array, Array]:
        xp, terms = self.xp, self.book.terms
        if (form := exact_form(self)) is not None:
            low, high = (form.year(xp, end) for end in form.total.support())
            return low, high
        if self.which == "net":
            top = terms.kept_of_year.top
        else:
            covers = terms.covers if isinstance(self.which, str) else [terms.covers[self.which]]
            top = sum(cover.year.top for cover in covers)
        low, high = self.book.gross.origin().support()
        return xp.clip(low, max=0.0), xp.clip(high, 0.0, top if top < math.inf else None)

    def decompositions(self) -> list[tuple[list[Form], list[Form]]]:
        """For a side with no form: ways to write it as forms added up, less other forms.

        The first takes nothing away, except under a franchise.
        """
        gross, terms = exact_form(self.book.gross), self.book.terms
        if gross is None:
            return []
        covers = [cover for cover in terms.covers if cover.claim]
        paid = [(cover.claim or Ramp(), cover.year) for cover in covers]
        if isinstance(self.which, int):
            year = terms.covers[self.which].year
        else:
            year = terms.kept_of_year if self.which == "net" else Ramp().less(terms.kept_of_year)
        if not year.linear or (terms.jumps and self.which == "ceded" and year.bands):
            return []
        # What the layers leave is what lies outside them, and what their aggregate terms refuse.
        left = [(terms.kept_of_claim, Ramp())] + [
            (claim, Ramp().times(cover.contract.share).less(own))
            for cover, (claim, own) in zip(covers, paid, strict=True)
        ]

        def forms(pairs: list[tuple[Ramp, Ramp]], share: Array) -> list[Form]:
            scaled = ((claim, own.times(share)) for claim, own in pairs)
            return [gross.then(claim, own) for claim, own in scaled if claim.bands and own.bands]

        share = year.slope_at(0.0)
        if self.which == "ceded":
            return [(forms(paid, 1.0) + forms(left, share), [])]
        rest = forms([(Ramp(), Ramp())], share), forms(paid, share)
        if terms.jumps:
            return [rest] if self.book.gross.has_moment(1) else []
        return [(forms(left, share), []), rest]


@reduced.register
def _(risk: Side) -> Form | None:
    risk.book.gross.require_single("reinsurance")
    ramps = risk.book.terms.ramps(risk.which)
    gross = None if ramps is None else exact_form(risk.book.gross)
    return None if ramps is None or gross is None else gross.then(*ramps)


@claims_behind.register
def _(risk: Side) -> tuple[Array, Severity]:
    rate, claim = claims_behind(risk.book.gross)
    return rate, Ramp().times(risk.far_slope()).of(claim)
