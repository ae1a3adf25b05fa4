"""A portfolio's capital, what diversification saves, and each line's share."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import special

from tailsum.core.checks import as_levels, brief, move, require, tolerance, warn_accuracy
from tailsum.core.text import aligned
from tailsum.engines.choice import form_for
from tailsum.engines.measures import (
    portfolio_figures,
    quantile,
    tabulation_error,
    tvar,
    warn_if_short,
)
from tailsum.engines.portfolio_tail import METHOD
from tailsum.engines.simulation import sources
from tailsum.engines.simulation.lines import LineDrawer, total
from tailsum.engines.simulation.runs import Block
from tailsum.engines.simulation.unseen import unseen_by_line
from tailsum.models.portfolio import Portfolio
from tailsum.results.estimate import Estimate, with_error
from tailsum.results.years import MISS, Years, error_of_mean
from tailsum_backends import Array, host

# Another backend replays a year to within this, so such a year is on the quantile.
_TIE = 1e-12
_RTOL = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """Each figure is an `Estimate` at the `levels`. Printed, it is a table.

    Attributes
    ----------
    quantile, tvar
        Of the total.
    quantile_alone, tvar_alone
        Of each line by itself, by name. These are not simulated, unless the line is.
    quantile_benefit, tvar_benefit
        The lines alone, added up, less the total. It is NaN, with a warning, where both are
        infinite.
    allocation
        Each line's mean in the years that make the total's TVaR, to which they add up.
    """

    levels: Array
    quantile: Estimate
    tvar: Estimate
    quantile_alone: dict[str, Estimate]
    tvar_alone: dict[str, Estimate]
    quantile_benefit: Estimate
    tvar_benefit: Estimate
    allocation: dict[str, Estimate]

    def __repr__(self) -> str:
        tables = []
        for i, p in enumerate(np.ravel(self.levels).tolist()):
            rows: list[list[Any]] = [
                [_printable(name), self.quantile_alone[name], self.tvar_alone[name], share]
                for name, share in self.allocation.items()
            ]
            rows.append(["diversification", self.quantile_benefit, self.tvar_benefit, None])
            rows.append(["portfolio", self.quantile, self.tvar, self.tvar])
            cells = [[name, *(_cell(figure, i) for figure in row)] for name, *row in rows]
            heads = [f"at {p!r}", "quantile", "TVaR", "share of TVaR"]
            tables.append("\n".join(aligned([heads, *cells])))
        return "\n\n".join(tables)


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _cell(figure: Estimate | None, i: int) -> str:
    if figure is None:
        return ""
    return with_error(np.ravel(figure.value)[i], np.ravel(figure.error)[i])


def capital(
    years: Portfolio | Years, p: Any, *, rtol: float | None = None, seed: int | None = None
) -> Capital:
    """The capital table of a portfolio, to a tolerance or from its simulated years.

    The allocation is Euler's. It takes one more pass over the years.

    Parameters
    ----------
    years : Portfolio or Years
        A portfolio, or its years from `simulate(portfolio, ...)`.
    p : float or array_like
        Levels below 1.
    rtol : float, optional
        For a portfolio, the relative error allowed in its quantile and TVaR, 1e-3 by default.
    seed : int, optional
        For a portfolio. Without one, a fresh seed is drawn.

    Returns
    -------
    Capital
        The quantile and TVaR of the total and of each line, the benefit of diversification, and
        each line's share.

    Examples
    --------
    >>> portfolio = ts.Portfolio({"fire": ts.Gamma(2, 10), "motor": ts.Gamma(50, 1)})
    >>> table = ts.capital(portfolio, 0.99, seed=1)
    >>> bool(table.allocation["fire"].value > table.allocation["motor"].value)
    True
    """
    portfolio = years.model if isinstance(years, Years) else years
    if not isinstance(portfolio, Portfolio):
        raise TypeError(
            f"years must come from ts.simulate(portfolio, ...), or be a Portfolio, got "
            f"{brief(years)}"
        )
    levels, lines = as_levels(host, "p", p), sources(portfolio)
    require(host, levels < 1, levels, "p must be below 1")
    with np.errstate(all="ignore"):
        if isinstance(years, Portfolio):
            totals, values, errors = _to_tolerance(portfolio, levels, rtol, seed)
        elif (rtol, seed) != (None, None):
            raise ValueError("rtol and seed cannot apply to years that are given; leave them out")
        else:
            totals = [_on_host(measure(years, levels)) for measure in (quantile, tvar)]
            values, errors = _allocation(years, levels.ravel(), totals[0], list(lines.values()))
    alone, benefits = [], []
    for measure, whole in zip((quantile, tvar), totals, strict=True):
        alone.append({n: _on_host(measure(x, levels, backend=host)) for n, x in lines.items()})
        with np.errstate(invalid="ignore"):
            value = sum(figure.value for figure in alone[-1].values()) - whole.value
        if np.isnan(value).any():
            warn_accuracy(
                f"the {measure.__name__} is infinite for a line and for the total, so the benefit "
                "of diversification is NaN; limit that line's claims"
            )
        error = sum(figure.error for figure in alone[-1].values()) + whole.error
        benefits.append(dataclasses.replace(whole, value=value, error=error))
    shares = {
        name: dataclasses.replace(
            totals[1],
            method=METHOD if years is portfolio else totals[1].method,
            value=value.reshape(levels.shape)[()],
            error=error.reshape(levels.shape) + alone[1][name].error,
        )
        for name, value, error in zip(lines, values, errors, strict=True)
    }
    return Capital(
        levels[()], totals[0], totals[1], alone[0], alone[1], benefits[0], benefits[1], shares
    )


def _to_tolerance(
    portfolio: Portfolio, levels: Array, rtol: float | None, seed: int | None
) -> tuple[list[Estimate], Array, Array]:
    """The total's quantile and TVaR, and the lines' shares with their errors."""
    require(host, levels > 0, levels, "p must be above 0")
    allowed, names = _RTOL if rtol is None else tolerance(rtol), ("quantile", "tvar")
    years, figures = portfolio_figures(portfolio, levels.ravel(), allowed, seed, names)
    values, errors = years.allocation()
    errors = errors + np.nan_to_num(tabulation_error(portfolio) * np.abs(values), posinf=0.0)
    if form_for(portfolio) is not None:
        exact = [measure(portfolio, levels, backend=host) for measure in (quantile, tvar)]
        if np.isfinite(exact[1].value).all():  # the shares must still add up
            gap = (np.ravel(exact[1].value) - values.sum(axis=0)) * errors / errors.sum(axis=0)
            values, errors = values + np.nan_to_num(gap), errors + np.abs(np.nan_to_num(gap))
        return exact, values, errors
    for name, figure in zip(names, figures, strict=True):
        warn_if_short(*figure, allowed, METHOD, name)
    shaped = ([own.reshape(levels.shape)[()] for own in figure] for figure in figures)
    return [Estimate(value, error, METHOD, host.name) for value, error in shaped], values, errors


def _on_host(figure: Estimate) -> Estimate:
    value, error = (move(x, host)[()] for x in (figure.value, figure.error))
    return dataclasses.replace(figure, value=value, error=error)


def _sums(block: Block, amounts: Array, reaches: Array, unit: float) -> Array:
    """By level and line: powers 0 to 3 beyond the quantile, to 2 on it, and to 1 near it."""
    drawer = block.task.drawer
    of_chunk = functools.partial(_chunk_sums, drawer, amounts, reaches, unit)
    return sum(drawer.chunks.map(of_chunk, block.first, block.size))


def _chunk_sums(
    drawer: LineDrawer, amounts: Array, reaches: Array, unit: float, first: int, size: int
) -> Array:
    backend, xp, sums = drawer.backend, drawer.backend.xp, 0.0
    for lines in drawer.tiles(first, size):
        totals = backend.to_numpy(total(lines))
        rows = np.flatnonzero(totals >= np.min(amounts - reaches))
        # Few lengths, as JAX compiles each.
        index = np.pad(rows, (0, 2 ** rows.size.bit_length() - rows.size))
        picked = xp.stack([xp.take(line, backend.asarray(index, xp.int64)) for line in lines])
        x, found = backend.to_numpy(picked)[:, : rows.size] / unit, []
        for amount, reach in zip(amounts, reaches, strict=True):
            gap, tie = totals[rows] - amount, _TIE * abs(amount)
            groups = (gap > tie, 4), (np.abs(gap) <= tie, 3), (np.abs(gap) <= reach, 2)
            found.append([(x[:, own] ** k).sum(axis=1) for own, n in groups for k in range(n)])
        sums = sums + np.array(found)
    return sums


def _allocation(years: Years, p: Array, var: Estimate, lines: list[Any]) -> tuple[Array, Array]:
    amounts, size, plain = np.ravel(var.value), len(years), years.on(host)
    reaches = np.maximum(np.ravel(var.error), 1e-6 * np.abs(amounts))
    unit = float(np.abs(plain.support()).max()) or 1.0
    sums = np.transpose(years.run.total(_sums, amounts, reaches, unit), (1, 2, 0))
    count, first, second, third, ties, tied, tied_square, near, close = sums
    typical = close / near
    on_quantile = np.where(ties > 0, tied / ties, typical)
    values = unit * (first + (size * (1 - p) - count) * on_quantile) / (size * (1 - p))
    # Moving the quantile adds years like those near it, so only departures from them are noise.
    moments = [
        first - count * typical,
        second - 2 * typical * first + count * typical**2,
        third - 3 * typical * second + 3 * typical**2 * first - count * typical**3,
    ]
    unseen = unseen_by_line(plain)[:, None]
    errors = (unit * error_of_mean(np.array(moments) / size, size) + unseen) / (1 - p)
    # Years on an atom count in part, and their mean is a sample's too.
    spread = np.sqrt(np.abs(tied_square / ties - on_quantile**2) / (ties - 1))
    part, score = 1 - count / (size * (1 - p)), special.stdtrit(ties - 1, 1 - MISS / 2)
    errors = errors + np.where(ties > 1, unit * score * spread * part, 0)
    assert isinstance(years.model, Portfolio)
    errors = errors + tabulation_error(years.model) * np.abs(values)
    errors = np.where(np.isfinite(reaches), errors, math.inf)
    finite = np.array([[bool(line.has_moment(1))] for line in lines])
    return np.where(finite, values, math.inf), np.where(finite, errors, 0.0)
