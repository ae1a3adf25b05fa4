"""A claim that is itself a risk: a loss plus its expense, or the total of one storm's claims."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from tailsum.core.risk import Risk
from tailsum.core.values import Value, adapter, static
from tailsum.distributions.count import Count
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severity import Severity
from tailsum_backends import Array, host, is_traced

#: The tolerance of the grid that stands for the risk. A total of such claims inherits it.
RTOL = 5e-8


class Tabulated(NamedTuple):
    law: Severity
    #: The tolerance that its grid meets: the one asked for, unless the finest lattice could not.
    rtol: float
    #: If it is known, the error in the survival function at any amounts.
    error: Callable[[Array], Array] | None = None
    #: With it, the amounts between which the law is straight.
    points: Array = None
    #: If it is known, the exact mean.
    mean: float | None = None


@functools.singledispatch
def tabulated(risk: Risk, rtol: float) -> Tabulated:
    """The law of a risk on the host. The FFT, which comes later, registers how."""
    raise NotImplementedError


class OnGrid(Delegate):
    """A law that the FFT tabulates when it is first needed."""

    @abstractmethod
    def table(self) -> Tabulated: ...

    def as_law(self) -> Severity:
        return self.table().law.on(self.bound_to)

    def negative_chance(self) -> Array:
        """None, as a risk that can be negative is refused when it is tabulated."""
        return self.bound_to.asarray(0.0)


class Solved(OnGrid):
    """A claim that is one year of `risk`. Its moments are exact, and the rest is from its grid."""

    name_in_files: ClassVar[str] = "risk"
    #: The grid is worked out once, from plain numbers, so JAX must not trace them.
    risk: Risk = static()

    def validate(self) -> None:
        if not isinstance(self.risk, Risk):
            raise TypeError(f"risk must be a risk, got {self.risk!r}")
        self.risk.require_single("a claim that is a risk")
        if self.risk.shared_factors:
            raise ValueError(
                "a factor is drawn once a year, so it cannot drive one claim; put Driven around "
                "the whole Compound"
            )
        self._plain()

    @functools.cached_property
    def nesting_depth(self) -> int:
        return 1 + self.risk.nesting_depth

    def _plain(self) -> Risk:
        if any(map(is_traced, self.risk.arrays())):
            raise TypeError(
                "a risk that stands as one claim, or as a part of a sum after terms on its year, "
                "is tabulated first, and has no derivative; take differences of ts.quantile"
            )
        return self.risk.on(host)

    def __repr__(self) -> str:
        return repr(self.risk)

    def table(self) -> Tabulated:
        plain = self._plain()
        if "_as_claim" not in vars(plain):
            vars(plain)["_as_claim"] = tabulated(plain, RTOL)
        found: Tabulated = vars(plain)["_as_claim"]
        return found

    @property
    def precision(self) -> float:
        return self.table().rtol + self.risk.precision

    def support(self) -> tuple[Array, Array]:
        low, high = map(self.bound_to.asarray, self._plain().support())
        return low, high

    def cumulant(self, order: int) -> Array:
        return self.bound_to.asarray(self._plain().cumulant(order))


def displacement(value: Value) -> float:
    """By what share of itself the grids inside a value may have moved any amount."""
    if isinstance(value, Solved):
        return value.table().rtol / 2 + displacement(value.risk)
    if isinstance(value, OnGrid):
        return value.table().rtol
    return max(map(displacement, value.inner_values()), default=0.0)


@adapter(Severity)
def _as_claim(value: Any) -> Any:
    """Not a count, which in the place of a severity is all but surely a slip."""
    risk = isinstance(value, Risk) and not isinstance(value, (Severity, Count))
    return Solved(value) if risk else value
