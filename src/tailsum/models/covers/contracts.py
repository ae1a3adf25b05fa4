"""Reinsurance contracts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import as_numbers, move, require
from tailsum.core.placement import on_own_device
from tailsum.core.public import public
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, Value, parameter, part
from tailsum.models.covers.adjustable import Adjustable
from tailsum.models.covers.broken_lines import BrokenLine
from tailsum.models.covers.terms import Outcome, Terms
from tailsum.models.ramps import Ramp, is_known, known
from tailsum_backends import Array, host, is_traced

MOST_REINSTATEMENTS, MOST_COVERS = 100_000, 1_000
# The width of a franchise's jump, as a share of the franchise.
_JUMP = 1e-9


class Contract(Value):
    #: What a single cover looks at: each "claim", the "year", each "risk", or "all" alike.
    applies_to: ClassVar[str] = "all"

    def __post_init__(self) -> None:
        for name in ("limit", "aggregate_limit"):
            if isinstance(limit := getattr(self, name, None), float) and limit == math.inf:
                self.__dict__[name] = None
        super().__post_init__()
        self.require_single(type(self).__name__)

    @public
    @on_own_device
    def apply(self, claims: Any) -> Outcome:
        """What happens in one year that has these claims, or in each of several years.

        Parameters
        ----------
        claims : array_like
            One year's. Several years are a row each, filled up with zeros, or a list of lists of
            any lengths.

        Returns
        -------
        Outcome
            The `gross`, `ceded` and `net` totals, and each cover's part of `layers` and
            `reinstatement_premiums`.

        Examples
        --------
        >>> ts.XL(30, 20).apply([[45, 100], []]).ceded
        array([55.,  0.])
        """
        listed = isinstance(claims, (list, tuple)) or getattr(claims, "dtype", None) == np.dtype(
            "O"
        )
        if listed and len(claims) and all(np.ndim(year) == 1 for year in claims):
            rows = [move(as_numbers("claims", year), host) for year in claims]
            claims = np.zeros((len(rows), max(map(len, rows))))
            for year, row in zip(claims, rows, strict=True):
                year[: row.size] = row
        x = np.atleast_1d(move(as_numbers("claims", claims), host))
        require(
            host,
            (x >= 0) & (x < math.inf),
            x,
            "claims must be zero or more, and finite"
            + " (fill a short year with zeros)" * (x.ndim > 1),
        )
        terms = Terms.of(self.on(host))
        sums = [np.clip(x - low, 0, high - low).sum(axis=-1) for low, high in terms.bands()]
        gross, ceded, net, *lists = terms.outcome(np, x.sum(axis=-1), np.array(sums))
        plain = float if x.ndim == 1 else np.asarray
        layers, premiums = ([plain(amount) for amount in amounts] for amounts in lists)
        return Outcome(plain(gross), plain(ceded), plain(net), layers, premiums)

    def stages(self) -> list[Sequence[Contract]]:
        """Groups of covers. Those in a group see the same amounts: what the earlier ones leave."""
        return [[self]]

    def side_of(self, gross: Any, which: str | int) -> Any:
        """A side as a risk, if it looks at more than the amounts; or else None."""
        return None

    def on_its_side(self) -> Contract:
        """For such a one: the cover that has its terms, and takes all of its ceded side."""
        raise NotImplementedError

    @property
    def sees_claims(self) -> bool:
        """Whether it needs more of a year than its total."""
        return any(isinstance(stage[0], XL) for stage in self.stages())

    def on_totals(self, xp: Any, gross: Array) -> Outcome:
        """For one that sees no claims. Unlike a claim, a total may be negative."""
        stages: list[Any] = self.on(host).stages()
        kept = Terms.of(self.on(host)).kept_of_year(xp, gross)
        left, layers = gross, list[Array]()
        for stage in stages:
            seen = left
            for cover in stage:
                whole = isinstance(cover, QuotaShare)
                low, width = (0.0, 0.0) if whole else map(known, (cover.attachment, cover.width))
                paid = seen if whole else xp.clip(seen - low, 0.0, width)
                paid = known(cover.share) * paid
                layers.append(
                    paid if cover.corridor is None else paid - cover.in_corridor()(xp, paid)
                )
                left = left - layers[-1]
        none = [xp.zeros_like(gross)] * len(layers)
        # As a difference, what is left of a huge year would have lost its digits.
        return Outcome(gross, sum(layers), xp.where(gross > 0, kept, left), layers, none)


class _Layer(Contract, Adjustable):
    limit: Array = parameter(POSITIVE, default=None)
    attachment: Array = parameter(NONNEGATIVE, default=0.0)

    @property
    def width(self) -> Array:
        return math.inf if self.limit is None else self.limit

    @property
    def has_end(self) -> bool:
        """Whether a year can use it all up."""
        return self.limit is not None

    def paid(self, seen: Ramp) -> Ramp:
        return seen.layer(self.attachment, self.width)

    def title(self) -> str:
        size = "unlimited" if self.limit is None else _shown(self.limit)
        return f"{size} xs {_shown(self.attachment)}"


class XL(_Layer):
    """Excess of loss: each claim's part above `attachment`, up to `limit`.

    Parameters
    ----------
    limit : float, optional
        The most that it pays for one claim. None is no limit.
    attachment : float
        The part of each claim that it leaves.
    reinstatements : list of float, optional
        The rate of each: 1 is 100% of the premium, pro rata to the amount, and 0 is free. The
        year's cover is one more limit than there are rates, so `[]` is one limit. None is unlimited
        and free.
    aggregate_deductible, aggregate_limit : float, optional
        These apply to the year's total in the layer.
    share : float
        The part that is placed, from 0 to 1.
    premium : float
        What the reinsurer is paid for the placed share, of which reinstatement premiums are a
        rate. A price then has the reinsurer's `result`. The default of 1 stands for none.
    unlimited_reinstatements : float, optional
        The rate of every reinstatement after those listed, without end.
    franchise : float, optional
        A claim of this much or less is not covered, and a larger one is covered in full.
    commission, sliding_scale, profit_commission, expenses, corridor, corridor_share : optional
        As for a `QuotaShare`.
    swing, swing_loading : optional
        Likewise.

    Examples
    --------
    >>> ts.XL(30, 20, reinstatements=[1]).apply([45, 100, 70]).ceded
    60.0
    """

    applies_to: ClassVar[str] = "claim"
    reinstatements: Array = parameter(NONNEGATIVE, default=None, vector=True, empty=True)
    aggregate_deductible: Array = parameter(NONNEGATIVE, default=0.0)
    aggregate_limit: Array = parameter(POSITIVE, default=None)
    share: Array = parameter(PROBABILITY, default=1.0)
    premium: Array = parameter(NONNEGATIVE, default=1.0)

    unlimited_reinstatements: Array = parameter(NONNEGATIVE, default=None)
    franchise: Array = parameter(POSITIVE, default=None)

    def title(self) -> str:
        more = "" if self.franchise is None else f", franchise {_shown(self.franchise)}"
        return super().title() + more

    @property
    def has_end(self) -> bool:
        counted = self.reinstatements is not None and self.unlimited_reinstatements is None
        return counted or self.aggregate_limit is not None

    @property
    def stated_premium(self) -> Array | None:
        return None if is_known(self.premium) and known(self.premium) == 1 else self.premium

    def validate(self) -> None:
        super().validate()
        if self.franchise is not None:
            rule = "franchise must be above the attachment, or it does nothing"
            require(self.bound_to, self.franchise > self.attachment, self.franchise, rule)
        if self.reinstatements is None and self.unlimited_reinstatements is None:
            return
        if self.limit is None:
            raise ValueError(
                "reinstatements need a limit to reinstate; give one, or leave them out"
            )
        clash = sorted(self.adjustments().keys() & {"sliding_scale", "corridor", "swing"})
        if clash and (not all(map(is_known, self.arrays())) or self.income().bands):
            raise ValueError(
                f"{clash[0]} cannot go with paid reinstatements, as both move with the loss; make "
                "them free"
            )
        if self.reinstatements is None:
            return
        if (count := self.reinstatements.shape[0]) > MOST_REINSTATEMENTS:
            raise ValueError(
                f"reinstatements must list {MOST_REINSTATEMENTS:,} rates at most, got {count:,}; "
                "leave them out for unlimited free ones"
            )
        if self.aggregate_limit is not None and self.unlimited_reinstatements is None:
            agree = self.xp.abs(self.aggregate_limit / self._cover - 1) < 1e-12
            rule = (
                "aggregate_limit contradicts the reinstatements: it must be left out, or be "
                f"{self.reinstatements.shape[0] + 1} limits"
            )
            require(self.bound_to, agree, self.aggregate_limit, rule)

    @property
    def _cover(self) -> Array:
        if self.reinstatements is not None and self.unlimited_reinstatements is None:
            return (self.reinstatements.shape[0] + 1) * self.limit
        return math.inf if self.aggregate_limit is None else self.aggregate_limit

    def aggregate_terms(self) -> Ramp:
        """What is paid of the year's total in the layer."""
        return Ramp().layer(self.aggregate_deductible, self._cover)

    def income(self) -> Ramp:
        """Reinstatement premiums, in premiums, as a function of the year's total in the layer."""
        listed, rate = self._listed_income(), self.unlimited_reinstatements
        if rate is None:
            return listed
        count = 0 if self.reinstatements is None else self.reinstatements.shape[0]
        start = self.aggregate_deductible + count * self.limit
        endless = Ramp(((start, math.inf, 1 / self.limit),)).times(rate)
        income = Ramp(listed.bands + endless.bands)
        if self.aggregate_limit is None:
            return income
        end = self.aggregate_deductible + self.aggregate_limit - self.limit
        return income.after(Ramp().layer(0.0, end))

    def premiums(self) -> BrokenLine:
        income, start = self.income(), known(self.aggregate_deductible)
        ends = np.unique([start, *(x for band in income.plain() for x in band[:2] if x < math.inf)])
        share = known(self.share) or 1.0
        return BrokenLine((ends - start) * share, 1 + income(np, ends), income.far_slope / share)

    def paid(self, seen: Ramp) -> Ramp:
        """Of each claim. A franchise's jump is a band so thin that no claim falls within it."""
        if self.franchise is None:
            return seen.layer(self.attachment, self.width)
        if is_traced(self.franchise):
            raise TypeError("a franchise has no derivative; take differences")
        low, high = self.franchise * (1 + _JUMP / 1000), self.franchise * (1 + _JUMP)
        jump = high - self.attachment
        if known(jump) >= known(self.width):
            return Ramp(((low, high, self.width / (high - low)),)).after(seen)
        bands = (low, high, jump / (high - low)), (high, self.attachment + self.width, 1.0)
        return Ramp(bands).after(seen)

    def _listed_income(self) -> Ramp:
        backend, rates = self.bound_to, self.reinstatements
        if rates is None:
            return Ramp(())
        firsts, start = np.arange(rates.shape[0]), self.aggregate_deductible
        if not backend.is_traced(rates):  # a run of equal rates is one band, and a free one none
            firsts = np.flatnonzero(np.diff(plain := backend.to_numpy(rates), prepend=-1))
        runs = itertools.pairwise([*firsts.tolist(), rates.shape[0]])
        return Ramp(
            tuple(
                (start + i * self.limit, start + j * self.limit, rates[i] / self.limit)
                for i, j in runs
                if backend.is_traced(rates) or plain[i]
            )
        )


class StopLoss(_Layer):
    """The year's total above `attachment`, up to `limit`.

    Parameters
    ----------
    limit : float, optional
        The most that it pays for one year. None is no limit.
    attachment : float
        The part of each year that it leaves.
    share : float
        The part that is placed, from 0 to 1.
    premium, commission, sliding_scale, profit_commission, expenses : optional
        As for a `QuotaShare`.
    corridor, corridor_share, swing, swing_loading : optional
        Likewise.

    Examples
    --------
    >>> ts.StopLoss(50, 100).apply([60, 70]).ceded
    30.0
    """

    applies_to: ClassVar[str] = "year"
    share: Array = parameter(PROBABILITY, default=1.0)
    premium: Array = parameter(NONNEGATIVE, default=None)

    def title(self) -> str:
        return f"stop-loss {super().title()}"


class QuotaShare(Contract, Adjustable):
    """A fixed share of everything.

    Parameters
    ----------
    share : float
        The part that is ceded, from 0 to 1.
    premium : float, optional
        What the reinsurer is paid for that share. A price then has the reinsurer's `result`.
    commission : float, optional
        The share of the premium that is paid back.
    sliding_scale : list of pairs, optional
        In its place, loss ratios and the commission at each. It runs straight between them, and
        is flat outside.
    profit_commission, expenses : float, optional
        The share of any profit that is paid back, after the loss, the commission and the
        reinsurer's expenses, which are a share of the premium.
    corridor, corridor_share : optional
        Two loss ratios, between which the cedant keeps this share of the loss, or all of it.
    swing, swing_loading : optional
        In place of a fixed premium: the least and the most that is paid, and the multiple of the
        ceded loss that is paid between those, 1 by default.

    Examples
    --------
    >>> ts.QuotaShare(0.25).apply([60, 20]).net
    60.0
    """

    share: Array = parameter(PROBABILITY)
    premium: Array = parameter(NONNEGATIVE, default=None)

    def paid(self, seen: Ramp) -> Ramp:
        return seen

    def title(self) -> str:
        return f"quota share {_shown(100 * self.share, 'g')}%"


def _shown(number: Array, form: str = ",.10g") -> str:
    return format(known(number), form) if is_known(number) else "?"


def _require_few(name: str, contract: Contract) -> None:
    if (count := sum(map(len, contract.stages()))) > MOST_COVERS:
        raise ValueError(
            f"{name} must hold {MOST_COVERS:,} covers at most, got {count:,}; join those that "
            "differ only in their share"
        )


class Tower(Contract):
    """Layers that all see the same claim, or stop-losses that all see the same year.

    They may overlap only where their shares add up to 1 or less.

    Parameters
    ----------
    layers : list of XL, or list of StopLoss
        Up to 1,000 of them.

    Examples
    --------
    >>> ts.Tower([ts.XL(30, 20), ts.XL(50, 50)]).apply([80]).layers
    [30.0, 30.0]
    """

    layers: Sequence[Any] = part(Contract, many=True)

    def validate(self) -> None:
        _require_few("layers", self)
        if {type(layer) for layer in self.layers} not in ({XL}, {StopLoss}):
            raise ValueError(
                "layers must be one or more XL, or else all StopLoss; for other covers use Program"
            )
        if not all(map(is_known, self.arrays())):
            return
        lows, highs, shares = np.transpose(
            [list(map(known, (c.attachment, c.attachment + c.width, c.share))) for c in self.layers]
        )
        for start in lows:
            inside = start * (1 + 1e-12)
            there = np.flatnonzero((lows <= inside) & (inside < highs))
            if shares[there].sum() > 1 + 1e-12:
                names = " and ".join(self.layers[i].title() for i in there[:6])
                raise ValueError(
                    f"layers {names} overlap above {_shown(start)}; move them apart, or place "
                    "shares"
                )

    def stages(self) -> list[Sequence[Contract]]:
        return [self.layers]


class Program(Contract):
    """Covers that apply one after another, each to what the earlier ones leave.

    Parameters
    ----------
    covers : list of contracts
        In the order in which they apply. An `XL` cannot follow one with aggregate terms.

    Examples
    --------
    >>> ts.Program([ts.XL(30, 20), ts.QuotaShare(0.5)]).apply([80]).layers
    [30.0, 25.0]
    """

    covers: Sequence[Contract] = part(Contract, many=True)

    def validate(self) -> None:
        if not self.covers:
            raise ValueError("covers must hold one contract or more, got none")
        _require_few("covers", self)
        if all(map(is_known, self.arrays())):
            Terms.of(self)

    def stages(self) -> list[Sequence[Contract]]:
        return [stage for cover in self.covers for stage in cover.stages()]
