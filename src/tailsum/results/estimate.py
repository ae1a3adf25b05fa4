"""A figure with its error."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from tailsum_backends import Array, backend_of, is_traced, pytrees

_LEAST_SHARE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A figure, or an array of them, with its error.

    `float(estimate)` and `np.asarray(estimate)` give the value alone.

    Attributes
    ----------
    value, error : float or array
        The figure and its absolute error. The truth lies within `value ± error`, at least 99 times
        in 100.
    method : str
        How it was found: "fft", "simulation", "conditional simulation", "importance sampling",
        "grid", "exact", "year table" or "experience", or the name of an estimator in `ts.evt`.
    backend : str
        The name of the backend that did the work.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))
    >>> var = ts.quantile(model, 0.999)
    >>> round(float(var)), bool(var.error < 0.01), var.method
    (5853, True, 'fft')
    """

    value: Array
    error: Array
    method: str = dataclasses.field(metadata={"static": True})
    backend: str = dataclasses.field(metadata={"static": True})

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(_on_host(self.value), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        if is_traced(self.value):
            return f"Estimate({self.value!r}, method={self.method!r})"
        values, errors = _on_host(self.value), _on_host(self.error)
        text = np.array2string(
            np.arange(values.size).reshape(values.shape),
            separator=", ",
            threshold=12,
            formatter={"int": lambda i: with_error(values.flat[int(i)], errors.flat[int(i)])},
        )
        return f"Estimate({text}, method={self.method!r}, backend={self.backend!r})"


pytrees.register(Estimate)


def _on_host(array: Array) -> Array:
    return backend_of([array]).to_numpy(array)


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, and to 10 digits at most."""
    if not math.isfinite(value) or error == 0:
        return to_digits(value, 10)
    if not math.isfinite(error):
        return f"{to_digits(value, 2)} ± {error}"
    size = math.floor(math.log10(abs(value) or error))
    # The error shown must cover the rounding of the value shown.
    error = max(error, 10.0 ** (size - 9))
    last = max(math.floor(math.log10(error)) - 1, size - 9)
    units = math.ceil(error / 10.0**last - 1e-9)
    error, last = units * 10.0**last, last + (units == 100)
    if -4 <= size < 15 and error < 1e15:
        places = max(-last, 0)
        return f"{round(value, -last) + 0:,.{places}f} ± {error:,.{places}f}"
    if not value:
        return f"0 ± {error:.1e}"
    return f"{value:.{max(size - last, 0)}e} ± {error:.1e}"


def to_digits(value: float, digits: int) -> str:
    """With thousands separators, and with an exponent only if it is huge or tiny."""
    plain = f"{value:.{digits}g}"
    return f"{float(plain):,.15g}" if abs(float(plain)) < 1e15 else plain


def percent(share: float, error: float = 0.0) -> str:
    """To four digits, or to as few as its error allows. An unknown one is left blank."""
    if not math.isfinite(share + error):
        return ""
    if not abs(share) > error:  # one that is smaller than its own error is only noise
        return (
            "0%"
            if error < 1e-9
            else f"under {to_digits(max(105 * (abs(share) + error), 100 * _LEAST_SHARE), 2)}%"
        )
    if 0 < share < _LEAST_SHARE:
        return f"under {percent(_LEAST_SHARE)}"
    digits = math.floor(math.log10(abs(share))) - math.floor(math.log10(error)) + 1 if error else 4
    return f"{to_digits(100 * share, min(digits, 4))}%"


def short(amount: float) -> str:
    """To six digits, or to the unit if it has more."""
    return f"{amount:,.0f}" if 1e5 <= abs(amount) < 1e15 else f"{amount:,.6g}"
