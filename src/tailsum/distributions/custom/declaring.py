"""Declaring a family of one's own, and the mistakes that are caught as its class is defined."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

from tailsum.core import values
from tailsum.core.checks import finite_number
from tailsum.core.values import REAL, Domain, Value
from tailsum_backends import Array, host

Kind = TypeVar("Kind", bound=Value)
#: Calls a method as its author wrote it: guard(value, method, *arguments).
Guard = Callable[..., Array]


def parameter(
    *, low: float | None = None, high: float | None = None, default: float | None = None
) -> Any:
    """Declare a parameter of your own `Severity` or `Count`, and the range of its values.

    Checks, fits, gradients and files all read this declaration.

    Parameters
    ----------
    low : float, optional
        The parameter must be above this number. Without it, any finite number will do.
    high : float, optional
        The parameter must be below this number. It needs `low` too.
    default : float, optional
        The value to use when none is given.

    Returns
    -------
    dataclasses.Field
        A field, to assign to an annotated name in the body of the class.

    Examples
    --------
    >>> class Rayleigh(ts.Severity):
    ...     scale: float = ts.parameter(low=0)
    ...     def sf_at(self, x):
    ...         return self.xp.exp(-((x / self.scale) ** 2))
    >>> Rayleigh(-1)
    Traceback (most recent call last):
    ValueError: scale must be above 0 and finite, got -1.0
    """
    domain = REAL
    if low is not None:
        least = finite_number("low", low)
        most = math.inf if high is None else finite_number("high", high)
        if not least < most:
            raise ValueError(f"low must be below high, got {least:g} and {most:g}")
        end = "finite" if high is None else f"below {most:g}"
        domain = Domain(f"above {least:g} and {end}", least, most, closed=False)
    elif high is not None:
        raise ValueError("high needs low too; give both, or declare the parameter's negative")
    return values.parameter(domain, default=dataclasses.MISSING if default is None else default)


def check_declarations(family: type[Value], base: type[Value], hooks: dict[str, str]) -> None:
    """Refuse a class that engines would misread. `hooks` says what to write for a public name."""
    for field in dataclasses.fields(family):
        if not field.metadata:
            raise TypeError(
                f"{family.__name__}.{field.name} is not declared as a parameter; write "
                f"`{field.name}: float = ts.parameter(...)`, or drop the annotation of a constant"
            )
        if hasattr(base, field.name) or field.name[0] == "_" or field.name == "family":
            raise TypeError(
                f"{family.__name__} cannot have a parameter named {field.name!r}, which tailsum "
                "uses itself; rename it"
            )
    for name in vars(family):
        if getattr(getattr(base, name, None), "is_public", False):
            instead = hooks.get(name, "one of the methods that the manual lists under Families")
            raise TypeError(
                f"{family.__name__} overrides {name}, which only checks arguments, and which "
                f"engines never call; write {instead} instead"
            )


def guard_method(family: type, name: str, guard: Guard) -> None:
    """Route a method that a user wrote through a guard. `__wrapped__` keeps it as written."""
    written = getattr(family, name)
    if hasattr(written, "guarded") or str(written.__module__).startswith("tailsum."):
        return

    @functools.wraps(written)
    def method(self: Any, *arguments: Any, **named: Any) -> Array:
        # A call through `super()` is inside the subclass's guard already.
        if getattr(type(self), name) is not method:
            return written(self, *arguments, **named)
        return guard(self, written, *arguments, *named.values())

    vars(method)["guarded"] = True
    setattr(family, name, method)


def without_derivatives(value: Kind) -> Kind:
    """A bound copy from which to choose ranges and steps: on the host, unless it is under jit."""
    backend = value.bound_to
    if any(map(backend.is_traced, value.arrays())):
        value = backend.constant(value)
    return value.on(backend if any(map(backend.is_traced, value.arrays())) else host)
