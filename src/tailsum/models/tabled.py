"""A year's total that is no sum of independent compounds, but whose law can still be tabulated.

It stands in a `Form` as that year's one claim, so every verb that takes a form takes it too.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import FailedCheck
from tailsum.core.progress import watched
from tailsum.core.values import Value, static
from tailsum.distributions.combinators.ramped import Ramped
from tailsum.models.compound import Model
from tailsum.models.forms import Form, as_whole_year
from tailsum.models.ramps import Ramp
from tailsum.models.solved import OnGrid, Tabulated
from tailsum_backends import Array, pytrees
from tailsum_backends.primitives import sums_from

#: A table takes this share of the tolerance of what is worked out from it.
_SHARE, _DEFAULT, _FINEST = 0.5, 1e-6, 1e-9


class Recipe(ABC):
    """What a table is made from. It is on the host, and compares by value."""

    @abstractmethod
    def support(self) -> tuple[float, float]: ...


@functools.singledispatch
def prepared(recipe: Recipe, rtol: float) -> Tabulated:
    """The engines, which come later, register how."""
    raise NotImplementedError


@functools.lru_cache(32)
@np.errstate(all="ignore")
@watched("tabulating")
def _table_for(recipe: Recipe, rtol: float) -> Tabulated | str:
    """Or the check that it failed, which took as long to find."""
    try:
        return prepared(recipe, rtol)
    except FailedCheck as failure:
        return str(failure.args[0])


class Tabled(OnGrid):
    """It is built bound, and unchecked."""

    name_in_files: ClassVar[None] = None
    recipe: Recipe = static()
    rtol: float = static()

    def table(self) -> Tabulated:
        return self._table

    @functools.cached_property
    def _table(self) -> Tabulated:
        if isinstance(found := _table_for(self.recipe, self.rtol), str):
            raise FailedCheck(found)
        return found

    @property
    def precision(self) -> float:
        return self.table().rtol

    def support(self) -> tuple[Array, Array]:
        low, high = map(self.bound_to.asarray, self.recipe.support())
        return low, high

    def quantile_error(self, x: Array, chances: Array) -> Array:
        """For amounts on the host with these chances above them. A table has its rough spots."""
        law, _, error, *_ = self.table()
        if error is None:
            return 0 * x
        low = high = x
        for _ in range(2):
            doubt = error(low + (high - low) * np.linspace(0, 1, 9)[:, None]).max(axis=0)
            ends = np.minimum(chances + doubt, 1.0), np.maximum(chances - doubt, chances / 100)
            low, high = map(law.isf_at, ends)
        return np.maximum(high - x, x - low) + self.rtol / 4 * x * (high > low)

    def tvar_error(self, x: Array, chances: Array) -> Array:
        law, rtol, error, points, _ = self.table()
        if error is None:
            return 0 * x
        errors = error(points)
        strips = sums_from(np, np.diff(points) * np.maximum(errors[1:], errors[:-1]))
        last = points[-1:] * (1 + 1e-9)
        far = np.nan_to_num(error(last) / law.sf_at(last) * law.stop_loss_at(last))
        area = strips[np.maximum(np.searchsorted(points, x, "right") - 1, 0)] + far
        value = x + law.stop_loss_at(x) / chances
        return area / chances + min(rtol, self.rtol) * value


def tabled_form(like: Value, recipe: Recipe) -> Form:
    """On the backend of a bound value."""
    return as_whole_year(_tabled(like, recipe, _SHARE * _DEFAULT))


def _tabled(like: Value, recipe: Recipe, rtol: float) -> Tabled:
    law: Tabled = pytrees.rebuild(Tabled, {"recipe": recipe, "rtol": rtol})
    return law.on(like.bound_to)


def tables_in(value: Value) -> list[Tabled]:
    if isinstance(value, Tabled):
        return [value]
    return [law for inner in value.inner_values() for law in tables_in(inner)]


def lone_table(model: Model) -> tuple[Tabled, Ramp] | None:
    """If a model on the host is only a rising function of one table: those two."""
    first, *others = model.compounds()
    law = first.severity
    inner = law.severity if isinstance(law, Ramped) else law
    if others or not isinstance(inner, Tabled) or first.frequency.support() != (1, 1):
        return None
    if not isinstance(law, Ramped):
        return inner, Ramp()
    return inner, Ramp(tuple(zip(law.lows, law.highs, law.slopes, strict=True))).joined()


def with_tolerance(form: Form, rtol: float) -> Form:
    """The same, with its tables made for figures of this tolerance."""

    def changed(value: Any) -> Any:
        if isinstance(value, Tabled):
            return _tabled(value, value.recipe, min(max(_SHARE * rtol, _FINEST), 1e-4))
        if not tables_in(value):
            return value
        parts = ((f.name, own) for f, own in value.field_values() if "kind" in f.metadata)
        return value.with_fields(
            **{n: tuple(map(changed, x)) if isinstance(x, tuple) else changed(x) for n, x in parts}
        )

    return form if form.by_claim else form._replace(gross=changed(form.gross))
