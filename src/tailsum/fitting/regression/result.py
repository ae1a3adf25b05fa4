"""The result of a fit with covariates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailsum.core.checks import FitWarning, brief, one_of, open_level, require, warn
from tailsum.core.labels import labels_of
from tailsum.core.public import Facade, public
from tailsum.core.text import aligned
from tailsum.core.values import REAL, Domain
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.fitting.regression.columns import columns_of, matched
from tailsum.fitting.regression.design import (
    INTERCEPT,
    Design,
    Levels,
    level_name,
    needed_columns,
    predictor,
)
from tailsum.fitting.regression.newton import Maximum
from tailsum.fitting.regression.scales import IN_SCALES, at_scale, parameters_of, scale_name
from tailsum.fitting.result import Interval, normal_interval, whole_domain
from tailsum.fitting.search.coordinates import from_line, standard_errors
from tailsum.fitting.search.templates import LARGEST, Parameters
from tailsum.results.tabular import Record, Tabular
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Regression(Facade, Tabular):
    """What `fit` and `fit_counts` return when they are given `covariates`.

    The log of a severity's scale, or of a count's rate, is the intercept, plus each number times
    its coefficient, plus the coefficient of each category's level.

    Attributes
    ----------
    family : class
        What was fitted.
    params : dict
        The "intercept", each number's coefficient under its own name, each level's under a name
        like "kind[shop]", and the family's other parameters.
    stderr : dict
        Their standard errors, from the observed information. A fixed parameter has 0, and a fit on
        a boundary has NaN.
    levels : dict
        For each covariate, its levels with the base first, or None if it is a number.
    loglik : float
        The log-likelihood. `aic` and `bic` rest on it.
    size : float
        The number of observations, which is the sum of their weights.
    converged : bool
        Whether the search settled.
    boundary : bool
        Whether it ended at an edge of the parameters' range.
    message : str
        What went wrong, in words. It is empty for a sound fit.

    Examples
    --------
    >>> kinds = ["home", "home", "shop", "shop"]
    >>> fit = ts.fit(ts.Exponential, [50, 150, 200, 400], covariates={"kind": kinds})
    >>> print(np.exp(fit.params["kind[shop]"]).round(4), fit.levels)
    3.0 {'kind': ['home', 'shop']}
    """

    family: type
    params: Parameters
    stderr: Parameters
    levels: Levels
    loglik: float
    size: float
    converged: bool
    boundary: bool
    message: str
    _estimated: dict[str, Domain]
    #: The amounts between which claims were recorded. One that differs by row is None.
    _recorded: tuple[float | None, float | None] = (-math.inf, math.inf)

    @property
    def recorded(self) -> tuple[float | None, float | None]:
        return self._recorded

    @property
    @public
    def name(self) -> str:
        """The name of the family."""
        return self.family.__name__

    @property
    @public
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 loglik for k estimates. Lower is better."""
        return 2 * len(self._estimated) - 2 * self.loglik

    @property
    @public
    def bic(self) -> float:
        """The Bayesian information criterion, k log(size) − 2 loglik. Lower is better."""
        return math.log(self.size) * len(self._estimated) - 2 * self.loglik

    @public
    def interval(self, name: str, level: float = 0.95) -> Interval:
        """A confidence interval for one parameter, from its standard error.

        With no standard error, as on a boundary, it is the whole domain, with a warning.

        Parameters
        ----------
        name : str
            The parameter, as it is named in `params`.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Interval
            The estimate as `value`, and the ends of its interval as `low` and `high`.

        Examples
        --------
        >>> fit = ts.fit_counts(ts.Poisson, [100, 110, 121], covariates={"year": [1, 2, 3]})
        >>> np.round(fit.interval("year"), 3).tolist()
        [0.095, -0.037, 0.228]
        """
        domain = self._estimated[one_of("parameter", name, self._estimated)]
        value, stderr, level = self.params[name], self.stderr[name], open_level("level", level)
        if not 0 < stderr < math.inf:
            return whole_domain(domain, value, f"{self.name}: {name}")
        return normal_interval(domain, value, stderr, level)

    @public
    def distribution_for(self, row: Any) -> Any:
        """The distribution for given values of the covariates.

        A severity is that of all claims, before any truncation. A count is for an exposure of 1.

        Parameters
        ----------
        row : dict or table
            The value of each covariate, by name. Other names are not used. A table, or columns
            among the values, give a distribution whose parameters are arrays, with one element
            for each row.

        Returns
        -------
        severity or count
            A member of the family that was fitted.

        Examples
        --------
        >>> fit = ts.fit_counts(ts.Poisson, [100, 110, 121], covariates={"year": [1, 2, 3]})
        >>> round(float(fit.distribution_for({"year": 4}).mean()), 2)
        133.1
        """
        one_of_pandas = labels_of(row) is not None and labels_of(row, "columns") is None
        table = columns_of("row", row.to_dict() if one_of_pandas else row)
        table = matched("row", needed_columns("row", table, self.levels))[0]
        sizes = {name: len(own) for name, own in table.items() if np.ndim(own)}
        size = max(sizes.values(), default=1)
        for name in table.keys() - sizes:
            own = table[name]
            table[name] = [own.item() if hasattr(own, "item") else own] * size
        logs = self.log_scales("row", table, size)
        return self.member(logs if sizes else float(logs[0]))

    def log_scales(self, argument: str, table: Mapping[str, Any], size: int) -> Array:
        """The log of the scale, or of the rate, in each row."""
        logs = predictor(argument, table, size, self.levels, self.params)
        rule = (
            f"{argument} must have covariates in the units of those that were fitted, so that the "
            f"log of the {self._moved} is within ±{math.log(LARGEST):.0f}"
        )
        require(host, np.abs(logs) < math.log(LARGEST), logs, rule)
        return logs

    @property
    def shapes(self) -> Parameters:
        """The parameters that all rows share."""
        names = parameters_of(self.family)
        return {name: value for name, value in self.params.items() if name in names}

    def member(self, log_scale: Array) -> Any:
        if self.family is NegativeBinomial and self.params["shape"] == math.inf:
            return Poisson(np.exp(log_scale))
        return self.family(**at_scale(self.family, self.shapes, log_scale))

    @property
    def _moved(self) -> str:
        return "rate" if scale_name(self.family) == "rate" else "scale"

    def warned(self) -> Regression:
        if self.message:
            warn(f"{self.name}: {self.message}", FitWarning)
        return self

    def _line(self, name: str, factor: bool) -> list[str]:
        value, stderr = self.params[name], self.stderr[name]
        cells = ["" if name in self._estimated else "fixed", "", ""]
        if 0 < stderr < math.inf:
            _, low, high = self.interval(name)
            cells = [f"{stderr:.3g}", f"{low:.4g}", f"{high:.4g}"]
        with np.errstate(over="ignore"):
            return [name, f"{value:.6g}", *cells, f"{np.exp(value):.4g}" if factor else ""]

    def records(self) -> list[Record]:
        rows = []
        for name, value in self.params.items():
            stderr = self.stderr[name]
            low, high = self.interval(name)[1:] if 0 < stderr < math.inf else (math.nan, math.nan)
            rows.append(
                {"name": name, "estimate": value, "stderr": stderr, "low": low, "high": high}
            )
        return rows

    def notes(self) -> list[str]:
        return [self.message] if self.message else []

    def __repr__(self) -> str:
        rows = [["", "estimate", "s.e.", "2.5%", "97.5%", "factor"], self._line(INTERCEPT, False)]
        for name, levels in self.levels.items():
            if levels is None:
                rows.append(self._line(name, True))
            else:
                rows.append([level_name(name, levels[0]), "0", "base", "", "", "1"])
                rows += [self._line(level_name(name, level), True) for level in levels[1:]]
        for name in self.shapes:
            rows.append(self._line(name, False))
            if IN_SCALES.get(self.family) == name:
                rows[-1][0] += f" / {scale_name(self.family)}"
        head = (
            f"{self.name} with a log-linear {self._moved}, from {self.size:,.10g} observations: "
            f"loglik {self.loglik:.3f}, AIC {self.aic:.3f}"
        )
        return "\n".join([head, *aligned(rows, range(1, 6)), *filter(None, [self.message])])


def regression_of(
    family: type,
    found: Maximum,
    design: Design,
    free: dict[str, Domain],
    held: Parameters,
    names: list[str],
    levels: Levels,
    size: float,
) -> Regression:
    """From a search over the design's point and the `free` shapes. `names` orders the result."""
    count = len(design.names)
    coefficients, shapes = design.to_coefficients @ found.point[:count], found.point[count:]
    values = held | dict(zip(design.names, coefficients.tolist(), strict=True))
    for (name, domain), v in zip(free.items(), shapes, strict=True):
        values[name] = float(from_line(domain, v))
    estimated = dict.fromkeys(design.names, REAL) | free
    errors, message = dict.fromkeys(estimated, math.nan), ""
    if found.basis is not None:
        # Squares would overflow or vanish for a covariate in extreme units.
        spreads = np.hypot.reduce(design.to_coefficients @ found.basis[:count], axis=1, initial=0)
        errors = dict(zip(design.names, spreads.tolist(), strict=True))
        errors |= standard_errors(free, shapes, found.basis[count:])
    elif found.ridge is None:
        message = "the search did not converge; try another family, or fewer covariates"
    else:
        moves = np.abs(np.append(design.basis @ found.ridge[:count], found.ridge[count:]))
        loose = [name for name, m in zip(estimated, moves, strict=True) if m > moves.max() / 10]
        message = (
            f"the maximum is on the boundary of the parameters, as the data do not settle "
            f"{brief(loose)}; try another family, or fewer levels"
        )
    return Regression(
        family,
        {name: values[name] for name in names},
        {name: errors.get(name, 0.0) for name in names},
        levels,
        found.loglik,
        size,
        found.basis is not None or found.ridge is not None,
        found.ridge is not None,
        message,
        estimated,
    )
