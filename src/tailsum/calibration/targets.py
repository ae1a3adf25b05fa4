"""Figures and data that a model can be calibrated to."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, open_level, require
from tailsum.core.public import Facade
from tailsum.engines.fft.derivatives import TracedCurves
from tailsum.engines.fft.lattices.curve import Curve
from tailsum.engines.fft.lattices.total import Total
from tailsum.engines.fft.lattices.window import Window
from tailsum.engines.limits import on_host
from tailsum.engines.measures import quantile, tvar
from tailsum.fitting.data.observations import Observations, as_amounts
from tailsum.models.compound import Model
from tailsum_backends import Array, host


@dataclasses.dataclass(frozen=True)
class Figure(Facade):
    error: float = dataclasses.field(default=0.01, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if name == "p":
                open_level(name, value)
            elif value is None and name == "limit":
                continue
            elif finite_number(name, value) < 0 or (value == 0 and name != "attachment"):
                raise ValueError(f"{name} must be positive, got {value}")
            vars(self)[name] = finite_number(name, value)

    @property
    def wanted_value(self) -> float:
        return float(vars(self)["value"])

    @abstractmethod
    def figure_of(self, model: Model) -> Array:
        """The model's own figure. The model is bound."""


@dataclasses.dataclass(frozen=True)
class Quantile(Figure):
    """A target for a quantile (VaR) of the yearly total.

    Parameters
    ----------
    p : float
        The level. The 1-in-200 year is 0.995.
    value : float
        The quantile that the model should have.
    error : float
        How far off the figure may reasonably be, relatively. The default of 0.01 is one percent. It
        weighs this target against the others.

    Examples
    --------
    >>> ts.targets.Quantile(0.995, 40_000, error=0.05)
    Quantile(p=0.995, value=40000.0)
    """

    p: float
    value: float

    def figure_of(self, model: Model) -> Array:
        return quantile(model, self.p, backend=model.bound_to).value


@dataclasses.dataclass(frozen=True)
class TVaR(Figure):
    """A target for the TVaR (expected shortfall) of the yearly total.

    Parameters
    ----------
    p : float
        The level, such as 0.99 for the average of the worst 1% of years.
    value : float
        The TVaR that the model should have.
    error : float
        How far off the figure may reasonably be, relatively. The default of 0.01 is one percent. It
        weighs this target against the others.

    Examples
    --------
    >>> ts.targets.TVaR(0.99, 45_000)
    TVaR(p=0.99, value=45000.0)
    """

    p: float
    value: float

    def figure_of(self, model: Model) -> Array:
        finite = model.cumulant(1) < math.inf
        return tvar(model, self.p, backend=model.bound_to).value if finite else model.cumulant(1)


@dataclasses.dataclass(frozen=True)
class Mean(Figure):
    """A target for the mean of the yearly total.

    Parameters
    ----------
    value : float
        The expected yearly loss that the model should have.
    error : float
        How far off the figure may reasonably be, relatively. The default of 0.01 is one percent. It
        weighs this target against the others.

    Examples
    --------
    >>> ts.targets.Mean(25_000)
    Mean(value=25000.0)
    """

    value: float

    def figure_of(self, model: Model) -> Array:
        return model.cumulant(1)


@dataclasses.dataclass(frozen=True)
class LayerLoss(Figure):
    """A target for the expected yearly loss to an excess-of-loss layer on each claim.

    Parameters
    ----------
    limit : float or None
        The most that the layer pays for one claim, or None for no limit.
    attachment : float
        The retention: the layer pays the part of each claim above this amount.
    value : float
        What the layer should cost in an average year.
    error : float
        How far off the figure may reasonably be, relatively. The default of 0.01 is one percent. It
        weighs this target against the others.

    Examples
    --------
    >>> ts.targets.LayerLoss(limit=5000, attachment=1000, value=800)
    LayerLoss(limit=5000.0, attachment=1000.0, value=800.0)
    """

    limit: float | None
    attachment: float
    value: float

    def figure_of(self, model: Model) -> Array:
        (rate, severity), put = model.pooled(), model.bound_to.asarray
        if self.limit is None:
            return rate * severity.stop_loss_at(put(self.attachment))
        return rate * severity.layer_means(put([self.attachment, self.attachment + self.limit]))[0]


@dataclasses.dataclass(frozen=True)
class Scenario(Figure):
    """A target for the return period of one large loss, as an expert might judge it.

    Parameters
    ----------
    amount : float
        The size of the loss.
    years : float
        The return period: a single loss above `amount` comes once in this many years on average.
    error : float
        How far off the frequency may reasonably be, relatively. The default is 0.25.

    Examples
    --------
    >>> ts.targets.Scenario(amount=1e6, years=20)
    Scenario(amount=1000000.0, years=20.0)
    """

    amount: float
    years: float
    error: float = dataclasses.field(default=0.25, kw_only=True, repr=False)

    @property
    def wanted_value(self) -> float:
        return 1 / self.years

    def figure_of(self, model: Model) -> Array:
        rate, severity = model.pooled()
        return rate * severity.sf_at(model.bound_to.asarray(self.amount))


class Data(Facade):
    @abstractmethod
    def log_likelihood(self, model: Model) -> Array: ...

    def rough_figures(self) -> list[Figure]:
        """Figures that lead from a poor start to where the likelihood can be trusted."""
        return []


class Claims(Data):
    """Observed single claims as a target, which count by their likelihood, as in `fit`.

    Parameters
    ----------
    data : array
        The amount of each claim.
    truncation : float or array, optional
        The amount below which claims were not recorded, such as a reporting threshold. Give one
        number, or one for each row.
    censored : array of bool, optional
        True for each claim that is only known to exceed its amount, as at a policy limit.
    weights : array, optional
        How many claims each row stands for.
    years : float, optional
        How many years the claims cover. With this, their number counts too, as a Poisson count, and
        all rows must have the same truncation point.

    Examples
    --------
    >>> ts.targets.Claims([150, 300, 500], truncation=100, years=2)
    Claims(<3 claims>)
    """

    def __init__(
        self,
        data: Any,
        truncation: Any = None,
        censored: Any = None,
        *,
        weights: Any = None,
        years: float | None = None,
    ) -> None:
        self._seen, self._years = Observations.of(data, truncation, censored, weights), years
        if years is not None and (
            finite_number("years", years) <= 0 or np.ptp(self._seen.truncation.clip(0))
        ):
            raise ValueError(
                f"years must be positive, and needs one truncation point for all rows, got {years}"
            )

    def __repr__(self) -> str:
        return f"Claims(<{self._seen.size:g} claims>)"

    def log_likelihood(self, model: Model) -> Array:
        rate, severity = model.pooled()
        total = self._seen.traced_loglik(severity)
        if self._years is None:
            return total
        expected = (
            self._years * rate * severity.sf_anywhere(model.bound_to.asarray(self._seen.floor))
        )
        return (
            total
            + self._seen.size * model.xp.log(expected)
            - expected
            - math.lgamma(self._seen.size + 1)
        )


class YearlyTotals(Data):
    """Observed yearly totals as a target, which count by their likelihood.

    The model's total must have a density above zero, so its claims cannot all be atoms.

    Parameters
    ----------
    totals : array
        The total loss of each year, which may be zero.

    Examples
    --------
    >>> ts.targets.YearlyTotals([12_400, 0, 31_000, 8_750])
    YearlyTotals(<4 years>)
    """

    def __init__(self, totals: Any) -> None:
        self._totals = as_amounts("totals", totals)
        require(host, self._totals >= 0, self._totals, "totals must be zero or more")

    def __repr__(self) -> str:
        return f"YearlyTotals(<{self._totals.size} years>)"

    def rough_figures(self) -> list[Figure]:
        middle = np.mean(self._totals == 0) / 2 + 0.5
        amount = np.quantile(self._totals, middle)
        return [Quantile(middle, amount, error=0.1)] if amount > 0 else []

    def log_likelihood(self, model: Model) -> Array:
        xp, x = model.xp, np.sort(self._totals[self._totals > 0])
        zeros, total = (
            self._totals.size - x.size,
            Total(on_host(model, "YearlyTotals", derivatives=True), host, None),
        )
        loglik = zeros * xp.log(model.zero_and_positive()[0]) if zeros else 0.0
        while x.size:
            # One window cannot resolve totals of very different sizes.
            x, group = np.split(x, [np.searchsorted(x, x[-1] / 16)])
            curve = Curve(total, Window.between(0.0, 1.2 * group[-1]), 1.0, 1e-6, careful=True)
            if curve.exact:
                raise ValueError(
                    "YearlyTotals needs a total with a density, but these claims are all atoms"
                )
            while curve.cells < 2**16 and np.any(curve.lattice_error(group) > 1e-6):
                curve.refine(4 * curve.cells)
            density = TracedCurves(model).density(curve, group)
            # The floor is the lattice's noise, below which a density says nothing.
            loglik = loglik + xp.sum(xp.log(xp.where(density > 0, density, 0.0) + 1e-9 / group[-1]))
        return loglik
