"""What the years that a sample has not seen could add to its figures.

A sample's spread says nothing of years worse than its worst: a net loss may never have passed the
top of a stop-loss. The model does know of them. Their part of a figure is worked out roughly, from
the model's own far quantiles, and goes into the error. The figure itself stays the sample's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import move
from tailsum.core.risk import Risk
from tailsum.distributions.combinators.layer import Layer
from tailsum.engines.choice import form_for
from tailsum.engines.fft.search import to_tolerance
from tailsum.engines.simulation import lines_of
from tailsum.engines.simulation.joint import is_joint
from tailsum.engines.simulation.lines import continuation, upper_quantiles
from tailsum.engines.simulation.plans import steepness, unwrapped
from tailsum.models.compound import Compound, CompoundSum, Model
from tailsum.models.forms import claims_behind, with_claims
from tailsum.models.portfolio import Portfolio
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import tables_in
from tailsum.models.treaties.reinsured import SIDES, Reinsured, Side
from tailsum.models.treaties.shares import Share
from tailsum.results.years import MISS, Years
from tailsum_backends import Array, host, stream

#: A sample has all but surely seen a kind of year of which it should hold this many.
_SURELY = -math.log(MISS)
# Far quantiles are taken at chances this far apart, in logs, from this many times that of one year.
_STEP, _FIRST = 0.25, 64
# The FFT gives those down to this share of one year's chance, and to this tolerance.
_SOLVED, _RTOL = 1e-3, 1e-2
# Past the last quantile, the tail goes on as it did over this many.
_TREND = 16


class _Tail(NamedTuple):
    """Rough quantiles: the amounts that are exceeded with these falling chances."""

    chances: Array
    amounts: Array

    def at(self, chance: float) -> float:
        return float(np.interp(-chance, -self.chances, self.amounts))

    def above(self, start: Array, distort: Any = np.asarray, power: float = 1.0) -> Array:
        """The premium of the excess over each start, by a sum that errs on the high side."""
        weights, (early, last) = distort(self.chances), self.amounts[[-_TREND - 1, -1]]
        # An excess is a sum of rises, each of which counts from the chance at which it began.
        areas = np.append(np.cumsum((np.diff(self.amounts) * weights[:-1])[::-1])[::-1], 0.0)
        index = math.log(last / early) / (_TREND * _STEP * power) if early > 0 else 0.0
        rest = last * weights[-1] * index / (1 - index) if index < 1 else math.inf
        return np.interp(start, self.amounts, areas) + rest


def _chances(size: int) -> Array:
    first = min(_FIRST / size, 0.5)
    return first * np.exp(-np.arange(0, math.log(first / stream.LEAST_LEVEL), _STEP))


def _model_tail(model: Model, size: int) -> _Tail:
    chances = _chances(size)
    solved = chances[chances * size >= _SOLVED]
    values, errors = to_tolerance(model, host, 1 - solved, _RTOL, False)
    amounts = np.maximum.accumulate(values + np.where(errors < math.inf, errors, 0.0))
    far = continuation(model, amounts, solved)(chances[solved.size :])
    return _Tail(chances, np.maximum.accumulate(np.append(amounts, far)))


def _driver(source: Model | Reinsured, row: int) -> Model:
    """A total that rises at least as fast as this row of the source's figures."""
    if isinstance(source, Model):
        parts = source.unbound().compounds()
        return CompoundSum([Compound(c.frequency, Layer(c.severity)) for c in parts]).on(host)
    side = Side(source, SIDES[row] if row < len(SIDES) else row - len(SIDES)).on(host)
    # Past every cover's last edge, the side takes a fixed share of any more of a claim.
    ramps = [ramp for cover in source.terms.covers for ramp in cover[1:] if ramp and ramp.bands]
    edge = sum(max(x for x in ramp.plain()[-1][:2] if x < math.inf) for ramp in ramps)
    far = Ramp().layer(edge, math.inf).times(1 - side.far_slope())
    return with_claims(source.gross_claims(), Ramp().less(far))


def _kept(risk: Any, size: int, make: Callable[[], Any]) -> Any:
    """Tails depend only on the model and the number of years, so samples can share them."""
    if vars(risk).get("_unseen", (None,))[0] != size:
        vars(risk)["_unseen"] = size, make()
    return vars(risk)["_unseen"][1]


def _line_tails(portfolio: Portfolio, size: int) -> list[tuple[float, _Tail]]:
    """Each line's median and tail, from the very tables that its years were drawn from."""

    def make() -> list[tuple[float, _Tail]]:
        plan, chances = lines_of(portfolio), _chances(size)
        found = (upper_quantiles(law, np.append(0.5, chances)) for law in plan.lookups)
        return [(float(x[0]), _Tail(chances, np.maximum.accumulate(x[1:]))) for x in found]

    tails: list[tuple[float, _Tail]] = _kept(portfolio, size, make)
    return tails


def _worse(years: Years, x: Array) -> tuple[list[tuple[_Tail, Array]], float]:
    """Tails, each with the amounts past which it makes years worse than any in the sample.

    With them comes the chance of such a year, if that is known and they do not allow for it.
    """
    risk, size = years.model.on(host), len(years)
    largest = float(move(years.support()[1], host))
    if is_joint(risk):
        return _worse_jointly(risk, size, largest, x), 0.0
    source, steps = unwrapped(risk)
    factor = steepness(steps)

    def scaled(tail: _Tail, start: Array) -> tuple[_Tail, Array]:
        room = max(float(risk.support()[1]) - largest, 0.0) if steps else math.inf
        amounts = np.minimum(factor * tail.amounts, factor * np.max(start, initial=0) + room)
        return tail._replace(amounts=amounts), factor * start

    if isinstance(source, Portfolio):
        # One line must make such a year, while the others are no worse than in a year at x.
        return [
            scaled(tail, np.maximum(median + (largest - x) / factor, tail.at(_SURELY / size)))
            for median, tail in _line_tails(source, size)
        ], 0.0
    if (form := form_for(risk)) is None or tables_in(form.gross):
        row = (steps[0].row or 0) if steps else 0
        tail = _kept(risk, size, lambda: _model_tail(_driver(source, row), size))
        return [scaled(tail, tail.at(_SURELY / size) + 0 * x)], 0.0
    tail = _kept(risk, size, lambda: _model_tail(form.capped_total, size))
    tail = tail._replace(amounts=form.year(np, tail.amounts))
    passes = np.append(tail.chances[:1], tail.chances[:-1])[tail.amounts > largest * (1 + 1e-12)]
    return [(tail, largest + 0 * x)], passes.max(initial=0)


def _claim_tail(risk: Risk, size: int) -> _Tail:
    (rate, claim), chances = claims_behind(risk), _chances(size)
    reached = np.minimum(chances / rate, 1.0) if rate else np.ones(chances.size)
    return _Tail(chances, np.maximum.accumulate(np.maximum(claim.isf_at(reached), 0.0)))


def _worse_jointly(risk: Risk, size: int, largest: float, x: Array) -> list[tuple[_Tail, Array]]:
    """One claim must make such a year; or for a cover with a limit, one more use of it."""
    tail, room = _claim_tail(risk, size), max(float(risk.support()[1]) - largest, 0.0)
    start = np.maximum(largest - x, tail.at(_SURELY / size))
    most = np.max(start, initial=0) + room
    tails = [(tail._replace(amounts=np.minimum(tail.amounts, most)), start)]
    side = risk.whole if isinstance(risk, Share) else risk
    if isinstance(side, Side) and side.which != "net" and not side.far_slope():
        covers = side.book.terms.covers
        own = covers if isinstance(side.which, str) else [covers[side.which]]
        widest = sum(min(c.year.top, c.claim.top if c.claim else math.inf) for c in own)
        used = min(widest, room) * (tail.chances < _SURELY / size)
        tails.append((tail._replace(amounts=used), 0 * x))
    return tails


def _beyond(years: Years, x: Array, distort: Any, power: float) -> Array:
    """The premium of the excess over x, in the years that are worse than any in the sample."""
    tails, chance = _worse(years, x)
    reach = (move(years.support()[1], host) - x) * distort(np.asarray(chance))
    return reach + sum(tail.above(start, distort, power) for tail, start in tails)


def unseen_square(years: Years, center: float) -> float:
    """What those years could add to the mean squared distance from an amount."""
    largest = move(years.support()[1], host)
    tails, chance = _worse(years, largest)
    total = chance * (largest - center) ** 2
    for tail, start in tails:
        excess = np.maximum(tail.amounts - start, 0.0)
        total += tail._replace(amounts=excess * (excess + 2 * (largest - center))).above(0.0)
    return float(total)


def unseen_excess(years: Years, x: Array) -> Array:
    """What those years could add to the mean excess over each amount, which is on the host."""
    return _beyond(years, x, np.asarray, 1.0)


def unseen_premium(years: Years, distort: Callable[[Array], Array], power: float) -> float:
    """What they could add to a premium, under a distortion that is like this power near zero."""
    return float(_beyond(years, move(years.support()[1], host), distort, power))


def unseen_by_line(years: Years) -> Array:
    """What they could add to each line's mean, over the years of a portfolio's tail."""
    portfolio, size = years.model.on(host), len(years)
    if not isinstance(portfolio, Portfolio) or is_joint(portfolio):
        lines = (portfolio.line_named(name).on(host) for name in portfolio.line_names)
        tails = (_claim_tail(line, size) for line in lines)
        return np.array([tail.above(tail.at(_SURELY / size)) for tail in tails])
    return np.array([t.above(t.at(_SURELY / size)) for _, t in _line_tails(portfolio, size)])


def tvar_error(years: Years, p: Array) -> Array:
    """For bound years, at levels on their backend."""
    backend = years.bound_to
    if not backend.certainly(years.model.has_moment(1)):
        return backend.xp.zeros_like(p)
    unseen = unseen_excess(years, move(years.quantile_at(p), host))
    return years.tvar_error(p, backend.asarray(unseen))
