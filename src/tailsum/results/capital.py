"""A portfolio's capital table."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tailsum.core.public import Facade, public
from tailsum.core.text import aligned, printable
from tailsum.results.estimate import Estimate, with_error
from tailsum.results.tabular import Record, Tabular, cell
from tailsum_backends import Array

ByLine = dict[str, Estimate]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Capital(Facade, Tabular):
    """Each figure is an `Estimate` at the `levels`. Printed, it is a table.

    Attributes
    ----------
    quantile, tvar, mean
        Of the total. The quantile is the value at risk (VaR).
    quantile_alone, tvar_alone, mean_alone
        Of each line by itself, by name. These are not simulated, unless the line is.
    quantile_benefit, tvar_benefit
        The lines alone, added up, less the total. It is NaN, with a warning, where both are
        infinite.
    allocation
        Each line's mean in the years that make the total's TVaR, to which they add up.
    quantile_allocation
        Each line's mean in a year whose total is the quantile, to which they add up.
    premium, premium_allocation
        If a distortion was given: the total's premium, and each line's share of it.
    quantile_sensitivity, tvar_sensitivity
        If they were asked for: what 1% more of each line's volume adds to the total's figure.
    """

    levels: Array
    quantile: Estimate
    tvar: Estimate
    quantile_alone: ByLine
    tvar_alone: ByLine
    quantile_benefit: Estimate
    tvar_benefit: Estimate
    allocation: ByLine
    # A table from the first release has none of these.
    mean: Estimate | None = None
    mean_alone: ByLine | None = None
    quantile_allocation: ByLine | None = None
    premium: Estimate | None = None
    premium_allocation: ByLine | None = None
    quantile_sensitivity: ByLine | None = None
    tvar_sensitivity: ByLine | None = None
    #: What 1% more of each line adds to the mean.
    mean_sensitivity: ByLine | None = None

    @public
    def above_mean(self) -> Capital:
        """The same table with each mean taken off, which leaves the capital for unexpected loss.

        Returns
        -------
        Capital
            Its `mean` is zero. The benefits of diversification stay as they were.

        Examples
        --------
        >>> portfolio = ts.Portfolio({"a": ts.Exponential(1), "b": ts.Fixed(5)})
        >>> print(ts.capital(portfolio, 0.99, seed=1).above_mean().tvar.value.round(4))
        4.6052
        """
        if self.mean is None or self.mean_alone is None:
            raise ValueError("this table was saved without its means; work it out again")
        if not np.isfinite(self.mean.value):
            raise ValueError("the mean is infinite, so nothing lies above it; limit the claims")
        changes: dict[str, Any] = {}
        for name, figure in vars(self).items():
            means = self.mean_sensitivity if name.endswith("sensitivity") else self.mean_alone
            if isinstance(figure, dict) and means:
                changes[name] = {key: _less(own, means[key]) for key, own in figure.items()}
            elif isinstance(figure, Estimate) and not name.endswith("benefit"):
                changes[name] = _less(figure, self.mean)
        return dataclasses.replace(self, **changes)

    def columns(self) -> list[tuple[str, ByLine, Estimate | None, Estimate | None]]:
        """Each one's title, its lines, the benefit of diversification, and the total."""
        every = [
            ("mean", self.mean_alone, None, self.mean),
            ("quantile", self.quantile_alone, self.quantile_benefit, self.quantile),
            ("TVaR", self.tvar_alone, self.tvar_benefit, self.tvar),
            ("share of quantile", self.quantile_allocation, None, self.quantile),
            ("share of TVaR", self.allocation, None, self.tvar),
            ("share of premium", self.premium_allocation, None, self.premium),
            ("quantile, 1% more", self.quantile_sensitivity, None, None),
            ("TVaR, 1% more", self.tvar_sensitivity, None, None),
        ]
        shown = self.mean is not None and bool(self.mean.value or self.mean.error)
        return [(a, b, c, d) for a, b, c, d in every[not shown :] if b is not None]

    def records(self) -> list[Record]:
        fields = vars(self).items()
        lines = {key.removesuffix("_alone"): own for key, own in fields if isinstance(own, dict)}
        benefits = {"quantile": self.quantile_benefit, "tvar": self.tvar_benefit}
        totals = {key: getattr(self, key) for key in ("mean", "quantile", "tvar")}
        totals |= {
            "allocation": self.tvar,
            "quantile_allocation": self.quantile,
            "premium_allocation": self.premium,
        }
        rows = [(name, {key: own[name] for key, own in lines.items()}) for name in self.allocation]
        return [
            {"level": p, "line": name} | {key: cell(own, i) for key, own in figures.items()}
            for i, p in enumerate(np.ravel(self.levels).tolist())
            for name, figures in (*rows, ("diversification", benefits), ("portfolio", totals))
        ]

    def __repr__(self) -> str:
        titles, lines, benefits, totals = zip(*self.columns(), strict=True)
        rows: list[list[Any]] = [
            [printable(n), *(own[n] for own in lines)] for n in self.allocation
        ]
        rows += [["diversification", *benefits], ["portfolio", *totals]]
        tables = []
        for i, p in enumerate(np.ravel(self.levels).tolist()):
            cells = [[name, *(_cell(figure, i) for figure in row)] for name, *row in rows]
            tables.append("\n".join(aligned([[f"at {p!r}", *titles], *cells])))
        return "\n\n".join(tables)


def _less(figure: Estimate, mean: Estimate) -> Estimate:
    error = figure.error + mean.error if figure is not mean else 0 * mean.error
    return dataclasses.replace(figure, value=figure.value - mean.value, error=error)


def _cell(figure: Estimate | None, i: int) -> str:
    if figure is None:
        return ""
    i = i if np.ndim(figure.value) else 0
    return with_error(np.ravel(figure.value)[i], np.ravel(figure.error)[i])
