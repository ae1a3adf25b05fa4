"""How a model's quantile and TVaR move with each parameter."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tailsum.calibration.named import ByName, continuous_parameters, replaced
from tailsum.core.checks import as_levels, require, warn_accuracy
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.core.text import aligned
from tailsum.engines.choice import required_form
from tailsum.engines.limits import on_host
from tailsum.engines.measures import quantile, tvar
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.tabled import tables_in
from tailsum.results.estimate import to_digits
from tailsum.results.grid import Grid
from tailsum.results.tabular import Record, Tabular
from tailsum_backends import Array, Backend, host
from tailsum_backends.autodiff import value_and_jacobian


class Sensitivity(NamedTuple):
    """A parameter's value, and each figure's derivative and elasticity in it.

    An elasticity is the percent that the figure rises when the parameter rises one percent.
    """

    value: float
    quantile: Array
    quantile_elasticity: Array
    tvar: Array
    tvar_elasticity: Array


class Sensitivities(ByName[Sensitivity], Tabular):
    """A `Sensitivity` for each parameter. Printed, it is a table."""

    def __init__(self, levels: Array, rows: dict[str, Sensitivity]) -> None:
        super().__init__(rows)
        self.levels = levels

    def records(self) -> list[Record]:
        return [
            {"level": p, "parameter": name, "value": float(row.value)}
            | {key: float(np.ravel(getattr(row, key))[i]) for key in row._fields[1:]}
            for i, p in enumerate(np.ravel(self.levels).tolist())
            for name, row in self.items()
        ]

    def __repr__(self) -> str:
        rows = [["level", "parameter", "value", "d quantile", "elasticity", "d TVaR", "elasticity"]]
        for i, p in enumerate(np.ravel(self.levels).tolist()):
            for name, (value, *figures) in self.items():
                rows.append(
                    [
                        repr(p),
                        name,
                        to_digits(value, 6),
                        *(to_digits(np.ravel(x)[i] + 0, 5) for x in figures),
                    ]
                )
        return "\n".join(aligned(rows, right=range(2, 7)))


@on_own_device
@watched("finding derivatives")
def sensitivities(model: Risk, p: Any) -> Sensitivities:
    """The derivatives of the quantile and TVaR at `p`, in each continuous parameter.

    An infinite TVaR has NaN for derivatives, with a warning. A mixture's weight rises with all the
    weights then rescaled to add up to 1.

    Parameters
    ----------
    model : Risk
        Any that need not be simulated, and holds no risk as a claim. A treaty's terms stay fixed.
    p : float or array_like
        Levels above 0 and below 1.

    Returns
    -------
    Sensitivities
        Each parameter's value, derivatives and elasticities, by name.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print(ts.sensitivities(model, 0.99)["scale"].quantile_elasticity.round(4))
    1.0
    """
    risk = as_risk(model, "sensitivities")
    risk = risk.origin() if isinstance(risk, Grid) else risk
    if isinstance(risk, Predictive):
        raise TypeError(
            "a predictive distribution is tabulated first, and has no derivative; take "
            "differences, or use its .risk, which is the best fit"
        )
    advice = "take differences of ts.simulate(risk, years, seed=...) at one seed"
    if tables_in(required_form(risk, "sensitivities", advice).gross):
        raise TypeError(
            "a net after aggregate terms, or a sum of driven risks, is tabulated first, and has no "
            "derivative; take differences of ts.quantile"
        )
    levels, plain = as_levels(host, "p", p), on_host(risk, "sensitivities").unbound()
    require(host, (levels > 0) & (levels < 1), levels, "p must be above 0 and below 1")
    named = continuous_parameters(plain)
    # A side has corners where terms meet or a share is whole, so a treaty's terms stay fixed.
    values = {name: value for name, (value, _) in named.items() if "book.contract." not in name}
    if not values:
        raise ValueError(f"{risk!r} has no continuous parameter; fit a family to it first")
    measures = (quantile, tvar) if plain.mean() < math.inf else (quantile,)

    def figures(backend: Backend, point: Array) -> list[Array]:
        traced = replaced(plain, dict(zip(values, backend.xp.unstack(point), strict=True)))
        return [measure(traced, levels.ravel(), backend=backend).value for measure in measures]

    found, slopes = value_and_jacobian(figures, np.array(list(values.values())))
    if len(measures) == 1:
        warn_accuracy("the TVaR is infinite, so its derivatives are NaN; limit the claims")
        found, slopes = (np.concatenate([array, array * math.nan]) for array in (found, slopes))
    if (found == 0).any():
        warn_accuracy("a quantile of 0 has no elasticity, so that is NaN; ask for a higher level")
    found, rows = found.reshape(2, *levels.shape), {}
    for (name, value), slope in zip(values.items(), slopes.T, strict=True):
        slope = slope.reshape(found.shape)
        with np.errstate(all="ignore"):
            elasticity = slope * value / found
        rows[_shown(plain, name)] = Sensitivity(
            value, slope[0], elasticity[0], slope[1], elasticity[1]
        )
    return Sensitivities(levels[()], rows)


def _shown(risk: Risk, name: str) -> str:
    """A parameter's name as the user knows it: a line's by the line, and a side's as the gross."""
    if isinstance(risk, Portfolio):
        place, _, rest = name.removeprefix("_lines[").partition("]")
        name = f"lines[{list(risk.lines)[int(place)]!r}]{rest}"
    return name.replace("book.gross.", "").replace("_lines[", "lines[")
