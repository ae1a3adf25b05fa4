"""Reinsurance contracts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import as_numbers, move, require
from tailsum.core.placement import on_own_device
from tailsum.core.public import public
from tailsum.core.values import NONNEGATIVE, POSITIVE, PROBABILITY, Value, parameter, part
from tailsum.models.ramps import Ramp, is_known, known
from tailsum_backends import Array, host, is_traced

MOST_REINSTATEMENTS, MOST_COVERS = 100_000, 1_000


class Outcome(NamedTuple):
    """A year, or arrays of years. `layers` and `reinstatement_premiums` have one entry a layer."""

    gross: Array
    ceded: Array
    net: Array
    layers: list[Array]
    reinstatement_premiums: list[Array]


class Contract(Value):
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

    @property
    def sees_claims(self) -> bool:
        """Whether it needs more of a year than its total."""
        return any(isinstance(stage[0], XL) for stage in self.stages())

    def on_totals(self, xp: Any, gross: Array) -> Outcome:
        """For one that sees no claims. Unlike a claim, a total may be negative."""
        stages: list[Any] = self.on(host).stages()
        left, layers = gross, list[Array]()
        for stage in stages:
            seen = left
            for cover in stage:
                whole = isinstance(cover, QuotaShare)
                low, width = (0.0, 0.0) if whole else map(known, (cover.attachment, cover.width))
                paid = seen if whole else xp.clip(seen - low, 0.0, width)
                layers.append(known(cover.share) * paid)
                left = left - layers[-1]
        # As a difference, what is left of a huge year would have lost its digits.
        kept = Terms.of(self.on(host)).kept_of_year(xp, gross)
        none = [xp.zeros_like(gross)] * len(layers)
        return Outcome(gross, sum(layers), xp.where(gross > 0, kept, left), layers, none)


class _Layer(Contract):
    limit: Array = parameter(POSITIVE, default=None)
    attachment: Array = parameter(NONNEGATIVE, default=0.0)

    @property
    def width(self) -> Array:
        return math.inf if self.limit is None else self.limit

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
        What simulated reinstatement premiums are a rate of. `price` does not use it.

    Examples
    --------
    >>> ts.XL(30, 20, reinstatements=[1]).apply([45, 100, 70]).ceded
    60.0
    """

    reinstatements: Array = parameter(NONNEGATIVE, default=None, vector=True, empty=True)
    aggregate_deductible: Array = parameter(NONNEGATIVE, default=0.0)
    aggregate_limit: Array = parameter(POSITIVE, default=None)
    share: Array = parameter(PROBABILITY, default=1.0)
    premium: Array = parameter(NONNEGATIVE, default=1.0)

    def validate(self) -> None:
        if self.reinstatements is None:
            return
        if (count := self.reinstatements.shape[0]) > MOST_REINSTATEMENTS:
            raise ValueError(
                f"reinstatements must list {MOST_REINSTATEMENTS:,} rates at most, got {count:,}; "
                "leave them out for unlimited free ones"
            )
        if self.limit is None:
            raise ValueError(
                "reinstatements need a limit to reinstate; give one, or leave them out"
            )
        if self.aggregate_limit is not None:
            agree = self.xp.abs(self.aggregate_limit / self._cover - 1) < 1e-12
            rule = (
                "aggregate_limit contradicts the reinstatements: it must be left out, or be "
                f"{self.reinstatements.shape[0] + 1} limits"
            )
            require(self.bound_to, agree, self.aggregate_limit, rule)

    @property
    def _cover(self) -> Array:
        if self.reinstatements is not None:
            return (self.reinstatements.shape[0] + 1) * self.limit
        return math.inf if self.aggregate_limit is None else self.aggregate_limit

    def income(self) -> Ramp:
        """Reinstatement premiums, in premiums, as a function of the year's total in the layer."""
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

    Examples
    --------
    >>> ts.StopLoss(50, 100).apply([60, 70]).ceded
    30.0
    """

    share: Array = parameter(PROBABILITY, default=1.0)

    def title(self) -> str:
        return f"stop-loss {super().title()}"


class QuotaShare(Contract):
    """A fixed share of everything.

    Parameters
    ----------
    share : float
        The part that is ceded, from 0 to 1.

    Examples
    --------
    >>> ts.QuotaShare(0.25).apply([60, 20]).net
    60.0
    """

    share: Array = parameter(PROBABILITY)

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
                    f"layers {names} overlap above {start:g}; move them apart, or place shares"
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


# Far below any tolerance, and clear of the slopes that a ramp takes for flat.
_OFF_THE_END = 1e-11


class Ramps(NamedTuple):
    """An amount that is `year` of the total over claims of `claim`."""

    claim: Ramp
    year: Ramp


class Cover(NamedTuple):
    contract: Any
    #: What it pays. With no `claim`, `year` applies to what the per-claim covers leave.
    claim: Ramp | None
    year: Ramp


def _off_the_ends(share: Array, paid: Ramp) -> Array:
    """At 0 or 1 a band would be flat and be dropped, and the derivative in the share with it.

    A cover with no limit is left alone, as the least part of it may have infinite moments.
    """
    if not is_traced(share) or paid.top == math.inf or known(share) not in (0, 1):
        return share
    return share + (-_OFF_THE_END if known(share) else _OFF_THE_END)


class Terms(NamedTuple):
    """A contract worked out: its covers, and what is kept of each claim and then of the year."""

    covers: list[Cover]
    #: Aggregate terms are left out of this.
    kept_of_claim: Ramp
    kept_of_year: Ramp
    #: Whether a per-claim cover has aggregate terms, so that what is kept has no `Ramps`.
    tangled: bool

    @classmethod
    def of(cls, contract: Contract) -> Terms:
        stages: list[Any] = contract.stages()
        covers, claim, year, tangled = [], Ramp(), Ramp(), False
        per_claim = max(
            (i for i, stage in enumerate(stages) if isinstance(stage[0], XL)), default=-1
        )
        for i, stage in enumerate(stages):
            seen = claim if i <= per_claim else year
            if i <= per_claim and (tangled or isinstance(stage[0], StopLoss)):
                raise ValueError(
                    "an XL cannot follow a stop-loss, or a layer with aggregate terms or limited "
                    "reinstatements, as what those pay belongs to no one claim; reorder the "
                    "covers, or put the layers in one Tower"
                )
            for cover in stage:
                paid = (
                    seen
                    if isinstance(cover, QuotaShare)
                    else seen.layer(cover.attachment, cover.width)
                )
                share = _off_the_ends(cover.share, paid)
                if i > per_claim:
                    covers.append(Cover(cover, None, paid.times(share)))
                    year = year.less(covers[-1].year)
                    continue
                terms = (
                    Ramp().layer(cover.aggregate_deductible, cover._cover)
                    if isinstance(cover, XL)
                    else Ramp()
                )
                covers.append(Cover(cover, paid, terms.times(share)))
                claim = claim.less(paid.times(share))
                tangled |= not terms.linear
        return cls(covers, claim, year, tangled)

    def bands(self) -> list[tuple[float, float]]:
        """Ranges of a claim whose yearly totals, with the gross total, settle everything."""
        ramps = [cover.claim for cover in self.covers if cover.claim and not cover.claim.linear]
        if not self.kept_of_claim.far_slope:  # as a difference, a huge claim would erase it
            ramps.append(self.kept_of_claim)
        edges = sorted({edge for ramp in ramps for band in ramp.plain() for edge in band[:2]})
        return [
            pair
            for pair in itertools.pairwise(edges)
            if any(known(ramp.slope_at(pair[0])) for ramp in ramps)
        ]

    def outcome(self, xp: Any, gross: Array, sums: Any) -> Outcome:
        """From years' gross totals, and their totals in each of the `bands`."""
        bands = self.bands()

        def total(ramp: Ramp) -> Array:
            if ramp.linear:
                return ramp(xp, gross)
            slopes = (known(ramp.slope_at(low)) for low, _ in bands)
            parts = [sums[i] if k == 1 else k * sums[i] for i, k in enumerate(slopes) if k]
            return sum(parts[1:], parts[0])

        layers, premiums = [], []
        per_claim = [(cover, total(cover.claim)) for cover in self.covers if cover.claim]
        for (contract, _, year), seen in per_claim:
            layers.append(year(xp, seen))
            income = contract.income() if isinstance(contract, XL) else Ramp(())
            premiums.append(income.times(getattr(contract, "premium", 0.0))(xp, seen))
        if self.kept_of_claim.far_slope:
            left = xp.clip(gross - sum(layers), min=0.0)
        else:
            unpaid = (Ramp().times(c.contract.share).less(c.year)(xp, x) for c, x in per_claim)
            left = total(self.kept_of_claim) + sum(unpaid)
        for cover in self.covers[len(per_claim) :]:
            layers.append(cover.year(xp, left))
            premiums.append(xp.zeros_like(gross))
        return Outcome(gross, sum(layers), self.kept_of_year(xp, left), layers, premiums)

    def ramps(self, which: str | int) -> Ramps | None:
        """Those of "net", "ceded" or a layer; None if it depends on several totals at once."""
        if isinstance(which, int) or (which == "ceded" and len(self.covers) == 1):
            _, claim, year = self.covers[which if isinstance(which, int) else 0]
            if claim:
                return Ramps(claim, year)
            return None if self.tangled else Ramps(self.kept_of_claim, year)
        if self.tangled:
            return None
        if which == "net":
            return Ramps(self.kept_of_claim, self.kept_of_year)
        if self.kept_of_year.linear:
            return Ramps(
                Ramp().less(self.kept_of_claim.times(self.kept_of_year.slope_at(0))), Ramp()
            )
        return (
            Ramps(Ramp(), Ramp().less(self.kept_of_year))
            if all(c.claim is None for c in self.covers)
            else None
        )
