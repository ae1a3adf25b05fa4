"""What a grid and a sample share: each is a risk that was worked out from another."""

from __future__ import annotations

import functools
from typing import Any, ClassVar

from tailsum.core.risk import Risk
from tailsum.core.values import Value
from tailsum.distributions.distribution import Distribution
from tailsum.distributions.severity import Severity
from tailsum.models.forms import claims_behind
from tailsum_backends import Array


class Stored(Distribution):
    """It ends somewhere, so whatever depends on the far tail is asked of its `model`."""

    is_result: ClassVar[bool] = True

    @property
    def _model(self) -> Risk:
        # Each subclass declares the field, since its place among the others is public.
        model: Risk = vars(self)["model"]
        return model

    @functools.cached_property
    def shared_factors(self) -> dict[str, Any]:
        """None, as it is drawn from as it is."""
        return {}

    def has_moment(self, order: int) -> Array:
        return self._model.has_moment(order)

    def has_mgf(self, t: Array) -> Array:
        return self._model.has_mgf(t)

    def treaty_sides(self) -> list[tuple[Value, str]]:
        return self._model.treaty_sides()

    def origin(self) -> Risk:
        return self._model.origin()


@claims_behind.register
def _(risk: Stored) -> tuple[Array, Severity]:
    return claims_behind(risk._model)
