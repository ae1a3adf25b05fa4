"""A portfolio's capital, what diversification saves, and each line's share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.core.checks import (
    as_levels,
    brief,
    move,
    require,
    seed_or_fresh,
    tolerance,
    warn_accuracy,
)
from tailsum.core.progress import counted, watched
from tailsum.core.risk import Risk
from tailsum.distributions.distribution import Distribution
from tailsum.engines.areas import Integrand
from tailsum.engines.choice import form_for
from tailsum.engines.measures import (
    quantile,
    sampled_figures,
    tabulation_error,
    tvar,
    warn_if_short,
)
from tailsum.engines.portfolio_tail import METHOD
from tailsum.engines.simulation import DEFAULT_YEARS, joint_for, simulate, sources
from tailsum.engines.simulation.joint import is_joint
from tailsum.engines.simulation.lines import RTOL
from tailsum.engines.simulation.unseen import unseen_by_line, unseen_premium
from tailsum.engines.simulation.weighted import Figure, WeightedYears
from tailsum.models.forms import tail_index
from tailsum.models.portfolio import Portfolio
from tailsum.models.ramps import Ramp
from tailsum.models.tabled import tables_in
from tailsum.models.together import Together
from tailsum.pricing.capital import ranks, variants
from tailsum.pricing.capital.shares import tvar_shares
from tailsum.pricing.distortions import Distortion, as_distortion
from tailsum.results.capital import ByLine, Capital
from tailsum.results.estimate import Estimate
from tailsum.results.years import Years
from tailsum_backends import Array, host

# The default tolerance of weighted years, and of plain ones.
_RTOL, _PLAIN_RTOL = 1e-3, 1e-2
# A line by itself is not worth a finer table than this.
_TABLED_RTOL = 1e-4
# Weighted years show chances down to this.
_LEAST_WEIGHTED = 1e-16


@watched("finding capital")
def capital(
    years: Risk,
    p: Any,
    *,
    rtol: float | None = None,
    seed: int | None = None,
    distortion: Distortion | Callable[[Array], Array] | None = None,
    sensitivity: bool = False,
) -> Capital:
    """The capital table of a portfolio, to a tolerance or from its simulated years.

    The allocations are Euler's. Each takes one more pass over the years.

    Parameters
    ----------
    years : Portfolio, a side of a treaty on one, or Years
        Such as `ts.Reinsured(portfolio, contract).net`, or the years of that from `simulate`.
    p : float or array_like
        Levels below 1.
    rtol : float, optional
        Unless years are given, the relative error allowed in the total's quantile and TVaR. It is
        1e-3 by default; or 1e-2 where lines share factors, events or a layer on each claim.
    seed : int, optional
        Unless years are given. Without one, a fresh seed is drawn.
    distortion : Distortion or callable, optional
        With one, the total's premium under it is allocated too.
    sensitivity : bool
        Whether to find what more of each line's volume does to the total, for up to 100 lines.

    Returns
    -------
    Capital
        The mean, quantile and TVaR of the total and of each line, the benefit of diversification,
        and each line's shares.

    Examples
    --------
    >>> portfolio = ts.Portfolio({"fire": ts.Gamma(2, 10), "motor": ts.Gamma(50, 1)})
    >>> table = ts.capital(portfolio, 0.99, seed=1)
    >>> bool(table.allocation["fire"].value > table.allocation["motor"].value)
    True
    """
    if hasattr(years, "ceded"):
        raise TypeError("a treaty has several sides, so use its .net, .ceded or .gross")
    risk = years.model if isinstance(years, Years) else years
    if not isinstance(risk, Risk) or not risk.line_names:
        raise TypeError(
            "years must come from ts.simulate(portfolio, ...), or be a Portfolio or one side of a "
            f"treaty on one, such as its .net, got {brief(years)}"
        )
    if not isinstance(sensitivity, bool):
        raise TypeError(f"sensitivity must be True or False, got {brief(sensitivity)}")
    if sensitivity:
        variants.require_few_lines(risk)
    levels, g = as_levels(host, "p", p), None if distortion is None else as_distortion(distortion)
    require(host, levels < 1, levels, "p must be below 1")
    sample: Years | WeightedYears
    with np.errstate(all="ignore"):
        if not isinstance(years, Years):
            sample, totals = _to_tolerance(risk, levels, rtol, seed := seed_or_fresh(seed))
        elif (rtol, seed) != (None, None):
            raise ValueError("rtol and seed cannot apply to years that are given; leave them out")
        else:
            sample, seed = years, years.seed
            totals = [_on_host(measure(years, levels)) for measure in (quantile, tvar)]
        size = len(sample) if isinstance(sample, Years) else DEFAULT_YEARS
        client = getattr(sample.run, "client", None) if isinstance(sample, Years) else None
        means, *alone = _alone(risk, levels, size, seed, client)
        shares = _Shares(risk, sample, levels, alone)
        by_rank = shares.by_rank(totals[0], g)
        slopes: Sequence[ByLine | None] = [None] * 3
        if sensitivity:
            slopes = variants.sensitivities(risk, levels, min(size, DEFAULT_YEARS), seed, client)
        return Capital(
            levels=levels[()],
            quantile=totals[0],
            tvar=totals[1],
            quantile_alone=alone[0],
            tvar_alone=alone[1],
            quantile_benefit=_benefit("quantile", alone[0], totals[0]),
            tvar_benefit=_benefit("tvar", alone[1], totals[1]),
            allocation=shares.of_tvar(*totals),
            mean=_sum(means, totals[0]),
            mean_alone=means,
            quantile_allocation=by_rank[0],
            premium=by_rank[1],
            premium_allocation=by_rank[2],
            mean_sensitivity=slopes[0],
            quantile_sensitivity=slopes[1],
            tvar_sensitivity=slopes[2],
        )


def _to_tolerance(
    risk: Risk, levels: Array, rtol: float | None, seed: int
) -> tuple[Years | WeightedYears, list[Estimate]]:
    """The years, and the total's quantile and TVaR."""
    require(host, levels > 0, levels, "p must be above 0")
    weighted = not is_joint(risk.on(host)) or joint_for(risk).from_lines()
    allowed = tolerance(rtol) if rtol is not None else _RTOL if weighted else _PLAIN_RTOL
    form, names = form_for(risk), ("quantile", "tvar")
    # Where the FFT has the total, the years are only for the shares.
    wanted = allowed if weighted or form is None else max(allowed, _PLAIN_RTOL)
    years, figures = sampled_figures(risk, levels.ravel(), wanted, seed, names)
    if form is not None:
        own = min(allowed, _TABLED_RTOL) if tables_in(form.gross) else None
        return years, [
            measure(risk, levels, rtol=own, backend=host) for measure in (quantile, tvar)
        ]
    method = METHOD if weighted else "simulation"
    for name, figure in zip(names, figures, strict=True):
        warn_if_short(*figure, allowed, method, name)
    shaped = ([own.reshape(levels.shape)[()] for own in figure] for figure in figures)
    return years, [Estimate(value, error, method, host.name) for value, error in shaped]


def _alone(risk: Risk, levels: Array, size: int, seed: int, client: Any) -> list[ByLine]:
    """Each line's mean, quantile and TVaR."""
    plain = isinstance(risk, Portfolio) and not is_joint(risk.on(host))
    lines = sources(risk) if plain else {name: risk.line_named(name) for name in risk.line_names}  # type: ignore[arg-type]
    forms = {name: form_for(x) for name, x in lines.items() if not isinstance(x, Distribution)}
    if unsolved := [name for name, form in forms.items() if form is None]:
        each = Together([lines[name] for name in unsolved])
        drawn = simulate(
            each, size, seed=seed, split=True, client=client, backend=None if client else host
        )
        lines |= dict(zip(unsolved, drawn, strict=True))
    found = []
    for name, line in counted(lines.items(), "lines"):
        form = forms.get(name)
        settings: dict[str, Any] = {"rtol": _TABLED_RTOL} if form and tables_in(form.gross) else {}
        settings |= {"backend": host} if form else {}
        asked = (tvar, 0.0), (quantile, levels), (tvar, levels)
        found.append([_on_host(measure(line, p, **settings)) for measure, p in asked])
    return [dict(zip(lines, own, strict=True)) for own in zip(*found, strict=True)]


def _sum(lines: ByLine, like: Estimate) -> Estimate:
    value, error = (sum(getattr(own, n) for own in lines.values()) for n in ("value", "error"))
    methods = {own.method for own in lines.values()}
    method = next(own for own in ("simulation", "grid", "fft", *methods) if own in methods)
    return Estimate(value, error, method, like.backend)


def _benefit(name: str, alone: ByLine, whole: Estimate) -> Estimate:
    added = _sum(alone, whole)
    if np.isnan(value := added.value - whole.value).any():
        warn_accuracy(
            f"the {name} is infinite for a line and for the total, so the benefit of "
            "diversification is NaN; limit that line's claims"
        )
    return dataclasses.replace(whole, value=value, error=added.error + whole.error)


def _on_host(figure: Estimate) -> Estimate:
    value, error = (move(x, host)[()] for x in (figure.value, figure.error))
    return dataclasses.replace(figure, value=value, error=error)


class _Shares(NamedTuple):
    risk: Risk
    years: Years | WeightedYears
    levels: Array
    #: Each line's own quantile and TVaR.
    alone: list[ByLine]

    def _named(self, figure: Figure, passed: ByLine | None, shape: tuple[int, ...]) -> ByLine:
        """A line that is a sample or a coarse grid has `passed` on an error of its own."""
        method, backend = METHOD, host.name
        if isinstance(self.years, Years):
            method, backend = "simulation", self.years.backend
        plain = isinstance(self.risk, Portfolio) and not is_joint(self.risk.on(host))
        blur = tabulation_error(self.risk) if plain else RTOL  # type: ignore[arg-type]
        found = {}
        for name, value, error in zip(self.risk.line_names, *figure, strict=True):
            error = (error + blur * np.abs(value)).reshape(shape)
            error = error + (passed[name].error if passed and plain else 0.0)
            value = value.reshape(shape)
            found[name] = Estimate(
                value[()], np.where(np.isfinite(value), error, 0.0)[()], method, backend
            )
        return found

    def of_tvar(self, var: Estimate, whole: Estimate) -> ByLine:
        if isinstance(self.years, WeightedYears):
            values, errors = self.years.allocation()
        else:
            own = var if var.method == "simulation" else _on_host(quantile(self.years, self.levels))
            values, errors = tvar_shares(self.years, self.levels.ravel(), own)
        if whole.method == "fft" and np.isfinite(whole.value).all():  # they must still add up
            gap = (np.ravel(whole.value) - values.sum(axis=0)) * errors / errors.sum(axis=0)
            values, errors = values + np.nan_to_num(gap), errors + np.abs(np.nan_to_num(gap))
        return self._named(Figure(values, errors), self.alone[1], self.levels.shape)

    def by_rank(
        self, var: Estimate, g: Distortion | None
    ) -> tuple[ByLine, Estimate | None, ByLine | None]:
        """Shares of the quantile; and a premium, with its shares."""
        years, chances, names = self.years, 1 - self.levels.ravel(), self.risk.line_names
        least = 0.5 / len(years) if isinstance(years, Years) else _LEAST_WEIGHTED
        edges = np.append(
            ranks.near(chances), [] if g is None else ranks.spanning(least, g.corners)
        )
        binned = ranks.Binned(years, len(names), edges)
        each = zip(chances.tolist(), np.ravel(var.value), np.ravel(var.error), strict=True)
        found = Figure(*np.stack([binned.at_quantile(*own) for own in each], axis=-1))
        shares = self._named(found, self.alone[0], self.levels.shape)
        if g is None:
            return shares, None, None
        values, errors = binned.under(g)
        lines = [*(self.risk.line_named(name) for name in names), self.risk]
        integrand = Integrand(Ramp(), g.distort, g.power_at_zero)
        endless = [integrand.diverges(tail_index(own.on(host))) for own in lines]
        if isinstance(years, Years) and not endless[-1]:
            # Years worse than any that were drawn are put down to the lines that could make them.
            plain = years.on(host)
            unseen, reach = unseen_premium(plain, g.distort, g.power_at_zero), unseen_by_line(plain)
            errors = errors + unseen * np.append(np.nan_to_num(reach / reach.max(), nan=1.0), 1.0)
        values = np.where(endless, math.inf, values)
        parts = self._named(Figure(values[:-1], errors[:-1]), None, ())
        error = np.where(endless[-1], 0.0, errors[-1] + RTOL * abs(values[-1]))[()]
        return shares, dataclasses.replace(parts[names[0]], value=values[-1], error=error), parts
