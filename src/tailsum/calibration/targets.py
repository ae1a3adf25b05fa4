"""Figures and data that a model can be calibrated to."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from tailsum.core.checks import finite_number, open_level, require
from tailsum.core.public import Facade
from tailsum.engines.fft.derivatives import on_curve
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
    """The year's quantile at level `p` is `value`."""

    p: float
    value: float

    def figure_of(self, model: Model) -> Array:
        return quantile(model, self.p, backend=model.bound_to).value


@dataclasses.dataclass(frozen=True)
class TVaR(Figure):
    """The year's TVaR at level `p` is `value`."""

    p: float
    value: float

    def figure_of(self, model: Model) -> Array:
        finite = model.cumulant(1) < math.inf
        return tvar(model, self.p, backend=model.bound_to).value if finite else model.cumulant(1)


@dataclasses.dataclass(frozen=True)
class Mean(Figure):
    """The year's mean is `value`."""

    value: float

    def figure_of(self, model: Model) -> Array:
        return model.cumulant(1)


@dataclasses.dataclass(frozen=True)
class LayerLoss(Figure):
    """Each claim's part above `attachment`, up to `limit`, costs `value` a year on average."""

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
    """A single loss above `amount` comes once in `years` years on average."""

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
    """Single claims, by their likelihood. The arguments are those of `fit`.

    With the number of `years` that they cover, their number counts too, as a Poisson count.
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
    """Observed yearly totals, by their likelihood. The total must have a density above zero."""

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
        backend, xp, x = model.bound_to, model.xp, np.sort(self._totals[self._totals > 0])
        zeros, total = (
            self._totals.size - x.size,
            Total(on_host(model, "YearlyTotals", derivatives=True), host),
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
            density = on_curve(model, total, curve, group, 0 * backend.asarray(group), "density")
            # The floor is the lattice's noise, below which a density says nothing.
            loglik = loglik + xp.sum(xp.log(xp.where(density > 0, density, 0.0) + 1e-9 / group[-1]))
        return loglik
