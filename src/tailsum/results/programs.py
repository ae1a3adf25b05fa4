"""Several reinsurance programs side by side."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from tailsum.core.checks import one_of
from tailsum.core.public import Facade, public
from tailsum.core.text import aligned, printable
from tailsum.results.estimate import Estimate, with_error
from tailsum.results.tabular import Record, Tabular, cell
from tailsum.results.years import SCORE
from tailsum_backends import Array

#: Each figure's weights on a risk's mean, quantile and TVaR.
MEASURES = {"mean": (1, 0, 0), "quantile": (-1, 1, 0), "tvar": (-1, 0, 1)}
TITLES = {
    "ceded": "expected ceded",
    "cost": "expected cost",
    "quantile_capital": "VaR capital",
    "quantile_saved": "VaR capital saved",
    "tvar_capital": "TVaR capital",
    "tvar_saved": "TVaR capital saved",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Paired:
    """The means, quantiles and TVaRs of risks that were drawn on the same years, a row for each."""

    values: Array
    #: Of those figures, laid end to end.
    covariance: Array
    #: What each one's error has beyond its sample's spread, as for years that were not seen.
    extras: Array
    backend: str
    #: Whether some line is itself a sample, whose error need not cancel in a difference.
    rough: bool

    def figure(self, first: int, second: int | None, weights: tuple[int, int, int]) -> Estimate:
        """One risk's, less the second's."""
        signs = np.zeros(len(self.values))
        signs[first] += 1
        if second is not None:
            signs[second] -= 1
        at = np.flatnonzero(terms := np.outer(signs, weights).ravel())
        with np.errstate(invalid="ignore"):
            value = terms[at] @ self.values.ravel()[at]
            variance = terms[at] @ self.covariance[np.ix_(at, at)] @ terms[at]
            own = self.extras[signs != 0][:, np.flatnonzero(weights)]
            extra = np.sum(
                own.max(axis=0, initial=0) if self.rough else np.abs(signs[signs != 0] @ own)
            )
        error = (
            SCORE * math.sqrt(max(variance, 0.0))
            + extra
            + 1e-13 * np.abs(self.values.ravel()[at]).sum()
        )
        error = (math.inf if math.isnan(error) else error) if np.isfinite(value) else 0.0
        return Estimate(value, np.float64(error), "simulation", self.backend)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProgramComparison(Facade, Tabular):
    """What each program costs, and the capital that it saves. Printed, it is a table.

    Each figure is a dict of `Estimate` by the program's name. Capital is above the mean.

    Attributes
    ----------
    ceded
        The mean of what it recovers.
    cost
        Its mean premiums, less commissions and recoveries. It is NaN unless every cover states its
        premium.
    quantile_capital, tvar_capital
        What is needed net of it. These have "gross" too.
    quantile_saved, tvar_saved
        The gross capital, less that.
    level, years, seed
        What was simulated.
    """

    level: float
    years: int
    seed: int
    cost: dict[str, Estimate]
    _paired: Paired

    def _each(self, measure: str, saved: bool) -> dict[str, Estimate]:
        rows, figure = enumerate(["gross", *self.cost]), self._paired.figure
        if saved:
            return {name: figure(0, i, MEASURES[measure]) for i, name in rows if i}
        return {name: figure(i, None, MEASURES[measure]) for i, name in rows}

    @property
    @public
    def ceded(self) -> dict[str, Estimate]:
        return self._each("mean", True)

    @property
    @public
    def quantile_capital(self) -> dict[str, Estimate]:
        return self._each("quantile", False)

    @property
    @public
    def quantile_saved(self) -> dict[str, Estimate]:
        return self._each("quantile", True)

    @property
    @public
    def tvar_capital(self) -> dict[str, Estimate]:
        return self._each("tvar", False)

    @property
    @public
    def tvar_saved(self) -> dict[str, Estimate]:
        return self._each("tvar", True)

    @public
    def difference(self, first: str, second: str) -> dict[str, Estimate]:
        """How much more one program recovers and saves than another.

        Both were drawn on the same years, so these errors are smaller than those of either.

        Parameters
        ----------
        first, second : str
            The programs' names.

        Returns
        -------
        dict
            The first's "ceded", "quantile_saved" and "tvar_saved", less the second's.

        Examples
        --------
        >>> model = ts.Compound(ts.Poisson(10), ts.Lomax(3, 10))
        >>> programs = {"low": ts.XL(100, 20), "high": ts.XL(100, 40)}
        >>> table = ts.compare_programs(model, programs, 0.99, years=100_000, seed=1)
        >>> print(table.difference("low", "high")["ceded"].value.round())
        3.0
        """
        names = ["gross", *self.cost]
        i, j = (names.index(one_of(*own, names)) for own in (("first", first), ("second", second)))
        keys = zip(("ceded", "quantile_saved", "tvar_saved"), MEASURES.values(), strict=True)
        return {key: self._paired.figure(j, i, weights) for key, weights in keys}

    def columns(self) -> dict[str, dict[str, Estimate]]:
        """By title."""
        priced = any(not math.isnan(own.value) for own in self.cost.values())
        return {
            title: getattr(self, key) for key, title in TITLES.items() if priced or key != "cost"
        }

    def records(self) -> list[Record]:
        columns = {key: getattr(self, key) for key in TITLES}
        return [
            {"program": name} | {key: cell(own.get(name)) for key, own in columns.items()}
            for name in (*self.cost, "gross")
        ]

    def __repr__(self) -> str:
        def shown(figure: Estimate | None) -> str:
            return (
                ""
                if figure is None or math.isnan(figure.value)
                else with_error(figure.value, figure.error)
            )

        columns = self.columns()
        rows = (
            [printable(n), *(shown(own.get(n)) for own in columns.values())]
            for n in ("gross", *self.cost)
        )
        return "\n".join(aligned([[f"at {self.level!r}", *columns], *rows]))
