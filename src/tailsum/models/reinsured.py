"""A model with its reinsurance."""

from __future__ import annotations

from tailsum.core.public import public
from tailsum.core.values import Value, part, static
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound, CompoundSum, Model
from tailsum.models.contracts import Contract, Terms
from tailsum.models.ramps import Ramp
from tailsum_backends import Array


class Reinsured(Value):
    """A `gross` model under a `contract`. `simulate` takes it, and gives all sides of each year.

    `quantile` and `tvar` take `gross`, `ceded`, `net` and each of `layers`. They use the FFT where
    it is exact, and otherwise a million simulated years; the result's `method` says which.
    """

    gross: Model = part(Model)
    contract: Contract = part(Contract)

    @property
    @public
    def ceded(self) -> Side:
        return Side(self, "ceded")

    @property
    @public
    def net(self) -> Side:
        return Side(self, "net")

    @property
    @public
    def layers(self) -> list[Side]:
        return [Side(self, i) for i in range(sum(map(len, self.contract.stages())))]


class Side(Value):
    """One amount of a reinsured year."""

    book: Reinsured = part(Reinsured)
    which: str | int = static()

    def __repr__(self) -> str:
        name = self.which if isinstance(self.which, str) else f"layers[{self.which}]"
        return f"{self.book!r}.{name}"

    # What a sample of it needs, to know which of its figures are infinite.

    def far_slope(self) -> float:
        """The share that this takes of one huge claim."""
        covers = Terms.of(self.book.contract).covers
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

    def has_moment(self, order: int) -> Array:
        return self.book.gross.has_moment(order) | (self.far_slope() == 0)

    def log_mgf(self, t: Array) -> Array:
        return self.book.gross.log_mgf(t * self.far_slope())

    def pooled(self) -> tuple[Array, Severity]:
        rate, severity = self.book.gross.pooled()
        return rate, Ramp().times(self.far_slope()).of(severity)

    def support(self) -> tuple[Array, Array]:
        terms = Terms.of(self.book.contract)
        if self.which == "net":
            top = terms.kept_of_year.top
        else:
            covers = terms.covers if isinstance(self.which, str) else [terms.covers[self.which]]
            top = sum(cover.year.top for cover in covers)
        return self.bound_to.asarray(0.0), self.xp.clip(self.book.gross.support()[1], max=top)


def with_claims(model: Model, ramp: Ramp) -> Model:
    """A bound model, with this function of each claim in place of the claim."""
    parts = tuple(
        c.make_bound(Compound, frequency=c.frequency, severity=ramp.of(c.severity))
        for c in model.compounds()
    )
    return parts[0] if len(parts) == 1 else model.make_bound(CompoundSum, parts=parts)
