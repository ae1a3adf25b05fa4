"""The price of a contract or a layer, as a record and as a table."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from tailsum.core.text import aligned
from tailsum.models.ramps import is_known, known
from tailsum.results.estimate import percent, with_error
from tailsum.results.tabular import Cell, Record, Tabular
from tailsum.results.treaty import TreatyResult, result_lines
from tailsum_backends import Array, backend_of, is_traced, pytrees

#: The figures that have errors.
FIGURES = "expected_loss", "premium", "rate_on_line", "attach_probability", "exhaust_probability"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Price(Tabular):
    """The price of a layer, or of a whole contract with its `layers`. Printed, it is a table.

    Attributes
    ----------
    expected_loss, premium
        For the placed share. The premium and the reinstatement income that it brings add up, on
        average, to the expected loss.
    rate_on_line
        The premium over the placed limit; NaN where there is no limit.
    attach_probability, exhaust_probability
        The chances that a year pays anything, and that it uses up all the year's cover. They are
        NaN for a contract of several layers.
    errors, method
        Each figure's absolute error by name, and "fft", "simulation", or "exact" for a table of
        years.
    """

    name: str = dataclasses.field(metadata={"static": True})
    expected_loss: Array
    premium: Array
    rate_on_line: Array
    attach_probability: Array
    exhaust_probability: Array
    errors: dict[str, float]
    method: str = dataclasses.field(metadata={"static": True})
    _later: Any
    _layers: list[Price] = dataclasses.field(default_factory=list)

    @property
    def layers(self) -> list[Price]:
        return self._layers or [self]

    @functools.cached_property
    def variance(self) -> Array:
        """That of the year's loss to the contract. If it misses `rtol`, a warning has its error."""
        return self._later.variance()

    @functools.cached_property
    def result(self) -> TreatyResult:
        """The reinsurer's, at the cover's own `premium`, or at the pure premium if it has none."""
        if self._layers:
            raise ValueError("each cover has its own result; use .layers[i].result")
        found: TreatyResult = self._later.result(self)
        return found

    def loaded(
        self, *, expected_value: Any = 0.0, variance: Any = 0.0, standard_deviation: Any = 0.0
    ) -> Array:
        """The premium with these multiples of the loss's mean, variance and deviation added.

        Reinstatement income is then on the loaded premium.
        """
        with backend_of([self.premium]).active():
            return self._loaded(expected_value, variance, standard_deviation)

    def _loaded(self, expected_value: Any, variance: Any, standard_deviation: Any) -> Array:
        total = self.expected_loss
        for name, factor, power in (
            ("expected_value", expected_value, 0),
            ("variance", variance, 1),
            ("standard_deviation", standard_deviation, 0.5),
        ):
            if is_known(factor) and not 0 <= known(factor) < math.inf:
                raise ValueError(f"{name} must be zero or more, got {known(factor)}")
            if is_traced(factor) or known(factor):
                total = total + factor * (self.variance**power if power else self.expected_loss)
        backend, loss = backend_of([self.premium]), self.expected_loss
        xp, usable = backend.xp, (loss > 0) & (loss < math.inf)
        return total * (xp.where(usable, self.premium, 1.0) / xp.where(usable, loss, 1.0))

    def records(self) -> list[Record]:
        return [
            {"layer": row.name}
            | {
                name: Cell(known(getattr(row, name)), float(row.errors.get(name, math.nan)))
                for name in FIGURES
            }
            | {"method": row.method}
            | {
                f"result_{name}": own
                for result in ([] if row._layers else stated_results(row))
                for name, own in result.records()[0].items()
                if name != "layer"
            }
            for row in [*self._layers, self]
        ]

    def __repr__(self) -> str:
        if not is_known(self.premium) or np.ndim(self.premium):
            return f"Price({self.name!r}, premium={self.premium!r}, method={self.method!r})"
        results = stated_results(self)
        more = ["", *result_lines(results)] if results else []
        return "\n".join([*aligned(self.rows(), right=(3, 4, 5)), *more])

    def rows(self) -> list[list[str]]:
        """The cells of its table, under their titles."""
        rows = [["layer", "expected loss", "premium", "rate on line", "attaches", "exhausts", "by"]]
        for row in [*self._layers, self]:
            amounts = (
                with_error(known(getattr(row, name)), float(row.errors[name]))
                for name in ("expected_loss", "premium")
            )
            shares = (
                percent(known(getattr(row, name)), float(row.errors.get(name, 0.0)))
                for name in ("rate_on_line", "attach_probability", "exhaust_probability")
            )
            cells = [row.name, *amounts, *shares, row.method]
            if not can_exhaust(row):
                cells[-2] = ""
            rows.append(cells)
        return rows


pytrees.register(Price)


def can_exhaust(price: Price) -> bool:
    return bool(getattr(price._later.cover, "has_end", False))


def stated_results(price: Price) -> list[TreatyResult]:
    """Those of the covers that state a premium."""
    return [layer.result for layer in price.layers if layer._later.cover.has_accounts]
