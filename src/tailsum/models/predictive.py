"""The predictive distribution: a year of a fitted model whose parameters are themselves unsure."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tailsum.core import cumulants
from tailsum.core.checks import open_level
from tailsum.core.levels import Level
from tailsum.core.progress import counted, watched
from tailsum.core.public import public
from tailsum.core.risk import Risk, multiplied
from tailsum.core.values import static
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.models.forms import as_whole_year, exact_form, reduced
from tailsum.models.outline import outline
from tailsum.models.polyline import Polyline
from tailsum.models.solved import Solved, Tabulated, tabulated
from tailsum.models.uncertainty import Uncertainty
from tailsum_backends import Array, host

#: The tolerance of each draw's grid, which is far below the noise of having only so many draws.
RTOL = 1e-4
_SEEDS = np.geomspace(0.4, 1e-30, 200)


class Range(NamedTuple):
    low: Array
    high: Array


def range_of(figures: Any, level: float) -> Range:
    """The central share of the draws' figures, along the first axis. Some may be infinite."""
    ordered = np.sort(np.asarray(figures, float), axis=0)
    # Each draw stands at the middle of its share of the chance.
    place = (1 - level) / 2 * len(ordered) - 0.5
    if place < -1e-9:
        raise ValueError(
            f"level must be at most {1 - 1 / len(ordered):g} for {len(ordered)} draws, got {level}"
        )
    i, part = divmod(round(place, 9), 1)

    def end(rows: Array) -> Array:
        return (1 - part) * rows[int(i)] + part * rows[int(i) + 1] if part else rows[int(i)]

    return Range(end(ordered), end(ordered[::-1]))


class Predictive(Solved):
    """A year under a fitted model, with the uncertainty of the fit inside it.

    It comes from `predictive_model`, or from `read_model` with `predictive=True`. It is an equal
    mixture of its `draws`. Its moments are exact, and the rest is within 1e-4.

    Attributes
    ----------
    risk : Risk
        The same risk at the best fit.

    Examples
    --------
    >>> counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
    >>> severity = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
    >>> year = ts.predictive_model(counts, severity)
    >>> bool(year.var() > year.risk.var()), len(year.draws)
    (True, 100)
    """

    name_in_files: ClassVar[str] = "predictive"
    uncertainty: Uncertainty = static()

    def validate(self) -> None:
        super().validate()
        if not self.uncertainty.is_about(self.risk):
            raise ValueError(
                f"the uncertainty is that of {self.uncertainty.fitted!r}, which the model no "
                "longer has; fit it again, or delete the uncertainty"
            )

    def __repr__(self) -> str:
        return f"<predictive, over {len(self.uncertainty.claims)} draws of {self.risk!r}>"

    def of(self, risk: Risk) -> Predictive:
        """That of another risk that is built on the same fit."""
        return Predictive(risk, self.uncertainty)

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """Work that copies on other backends share."""
        kept = vars(self.risk).setdefault("_by_uncertainty", {})
        if (key := (name, id(self.uncertainty))) not in kept:
            kept[key] = self.uncertainty, make()
        return kept[key][1]

    @property
    @public
    def draws(self) -> list[Risk]:
        """The risk under each of many equally likely sets of parameters."""
        each = range(len(self.uncertainty.claims))
        apply = functools.partial(self.uncertainty.applied, self.risk)
        return list(self._kept("draws", lambda: list(map(apply, each))))

    @public
    @watched("trying each draw")
    def interval(self, figure: Callable[[Risk], Any], level: float = 0.95) -> Range:
        """How unsure the fit leaves any figure of the risk.

        Parameters
        ----------
        figure : function
            It takes a risk, and gives a number or an array. It is called for each of the `draws`.
        level : float
            The chance that the interval holds the true figure.

        Returns
        -------
        Range
            A named tuple of the ends, `low` and `high`.

        Examples
        --------
        >>> counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
        >>> severity = ts.fit(ts.Exponential, [120, 450, 800, 2300, 95])
        >>> low, high = ts.predictive_model(counts, severity).interval(lambda risk: risk.mean())
        >>> bool(low < 3765 < high)
        True
        """
        level, draws = open_level("level", level), counted(self.draws, "draws")
        return range_of([np.asarray(figure(draw), float) for draw in draws], level)

    def table(self) -> Tabulated:
        found: Tabulated = self._kept("table", self._tabulated)
        return found

    @watched("tabulating")
    def _tabulated(self) -> Tabulated:
        with np.errstate(all="ignore"):
            if exact_form(self.risk.on(host)) is None:
                raise ValueError(
                    f"the FFT cannot solve {self.risk!r}, so it has no predictive distribution; "
                    "its .interval gives the uncertainty of any figure, and its .draws can each "
                    "be simulated"
                )
        draws = counted(self.draws, "draws")
        laws, met = zip(*(tabulated(draw.on(host), RTOL)[:2] for draw in draws), strict=True)
        law = laws[0].make_bound(Mixture, components=laws, weights=self._weights)
        return Tabulated(law, max(met))

    def invert(self, level: Level) -> Array:
        lines = self.outline()
        return self.bound_to.select(
            (level.above > lines.heights[-1]) & (level.below > 0),
            lambda: lines.on(self.bound_to).invert(level),
            lambda: self.as_law().invert(level),
        )

    def outline(self) -> Polyline:
        """A search over all the grids takes too long for the many levels of a simulation."""
        found: Polyline = self._kept("outline", self._outline)
        return found

    def _outline(self) -> Polyline:
        law: Any = self.table().law
        levels = Level.from_above(np.append(1 - np.geomspace(1e-15, 0.5, 20), _SEEDS))
        with np.errstate(all="ignore"):
            seeds = np.array([own.invert(levels) for own in law.components])
            return outline(law, np.append(np.median(seeds, 0), [0, *seeds.max(0)]), RTOL / 20)

    @property
    def _weights(self) -> Array:
        return np.full(count := len(self.uncertainty.claims), 1 / count)

    def cumulant(self, order: int) -> Array:
        def own(order: int) -> Array:
            return np.array([draw.on(host).cumulant(order) for draw in self.draws])

        each = [self._kept(str(j), functools.partial(own, j)) for j in range(1, order + 1)]
        return self.bound_to.asarray(cumulants.of_stacked(np, self._weights, each))

    def support(self) -> tuple[Array, Array]:
        ends = np.array([draw.on(host).support() for draw in self.draws])
        return self.bound_to.asarray(ends.min()), self.bound_to.asarray(ends.max())


reduced.register(Predictive, as_whole_year)


@multiplied.register
def _(risk: Predictive, factor: Any) -> Risk:
    return risk.of(multiplied(risk.risk, factor))
