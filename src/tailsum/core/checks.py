"""Checks on what users pass in, and the errors and warnings of the library."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import math
import numbers
import os
import reprlib
import secrets
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from tailsum_backends import Array, Backend, backend_of, host

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_OURS = _PACKAGE, contextlib.__file__


class FailedCheck(ValueError):
    """A result disagrees with an independent figure."""

    def __str__(self) -> str:
        return (
            f"the FFT's result for this model failed a check, as {self.args[0]}, so it is not "
            "given; use ts.simulate"
        )


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for. Its error says by how much.

    Examples
    --------
    >>> import warnings
    >>> model = ts.Compound(ts.Poisson(100), ts.Gamma(2, 500))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     var = ts.quantile(model, 0.995, rtol=1e-15)
    >>> caught[0].category.__name__
    'AccuracyWarning'
    """


class BeyondGridError(ValueError):
    """A grid was asked about amounts or levels that it does not reach.

    Examples
    --------
    >>> grid = ts.fft(ts.Compound(ts.Poisson(2), ts.Gamma(2, 500)), rtol=1e-3)
    >>> try:
    ...     grid.quantile(1 - 1e-15)
    ... except ts.BeyondGridError:
    ...     print("The grid ends before this level.")
    The grid ends before this level.
    """


class ClaimsWarning(UserWarning):
    r"""Rows of a claims file were left out, or something about the file had to be guessed.

    Examples
    --------
    >>> import warnings
    >>> with open("claims.csv", "w") as file:
    ...     print("amount", 1200, 0, 560, sep="\n", file=file)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     claims = ts.read_claims("claims.csv")
    >>> caught[0].category.__name__, len(claims)
    ('ClaimsWarning', 2)
    """


class FitWarning(UserWarning):
    """A fit did not converge or ended on a boundary, or its data give cause for doubt.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     fit = ts.fit_counts(ts.NegativeBinomial, [10, 10, 11])
    >>> caught[0].category.__name__, fit.boundary
    ('FitWarning', True)
    """


def warn_accuracy(message: str) -> None:
    warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's call."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextlib.contextmanager
def noting_warnings(pass_on: bool) -> Iterator[Callable[[], list[str]]]:
    """Gives a function that lists the messages so far, which may be passed on at the end."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)

        def messages() -> dict[str, type[Warning]]:
            # What one library says of another's old names is no news to our user.
            news = (own for own in caught if not issubclass(own.category, DeprecationWarning))
            return {str(own.message): own.category for own in news}

        yield lambda: list(messages())
    for message, category in messages().items() if pass_on else ():
        warn(message, category)


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{module} does not import ({error}); install tailsum[{extra}]") from None


class NotPlainNumbers(ValueError):
    """Why one of our own objects cannot stand for an array."""


def brief(value: Any) -> str:
    return " ".join(reprlib.repr(value).split())


def as_numbers(name: str, value: Any) -> Array:
    """Another backend's array as it is; anything else as float64 on the host."""
    if backend_of([value]) is not host:
        return value
    if isinstance(value, (list, tuple)) and value:
        backend = backend_of(value) if len(value) < 1000 else host
        if backend is not host:
            with backend.active():
                return backend.xp.stack([move(item, backend) for item in value])
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked elements; leave them out with .compressed()")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Number) for x in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, NotPlainNumbers):
            raise
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or an array of numbers, got {brief(value)}")
    return array.astype(np.float64, copy=False)


def require(backend: Backend, holds: Array, values: Array, rule: str) -> None:
    """Raise for the first value that breaks a rule. Traced values cannot be checked."""
    if backend.is_traced(holds) or backend.certainly(holds):
        return
    broken = ~backend.to_numpy(holds)
    if backend.is_traced(values):
        raise ValueError(rule)
    index = int(np.argmax(broken))
    value = np.broadcast_to(backend.to_numpy(values), broken.shape).flat[index]
    raise ValueError(f"{rule}, got {value}" + (f" at index {index}" if broken.ndim else ""))


def as_levels(backend: Backend, name: str, value: Any) -> Array:
    levels = move(as_numbers(name, value), backend)
    xp = backend.xp
    # Two reductions are much cheaper than a mask, for millions of levels.
    if levels.size and not backend.certainly((xp.min(levels) >= 0) & (xp.max(levels) <= 1)):
        require(backend, (levels >= 0) & (levels <= 1), levels, f"{name} must be between 0 and 1")
    return levels


def move(array: Any, backend: Backend) -> Array:
    """The array as float64 on a backend."""
    owner = backend_of([array])
    # A traced array is on no device yet.
    here = owner in (host, backend) or (owner.name == backend.name and owner.is_traced(array))
    return backend.asarray(array if here else owner.to_numpy(array))


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Takes 1e6 as well as 1_000_000."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {brief(value)}")
    number: Any = value
    if not least <= number <= most or number != math.floor(number):
        raise ValueError(
            f"{name} must be a whole number from {least} to {most:,}, got {brief(value)}"
        )
    return int(number)


def finite_number(name: str, value: Any) -> float:
    number = move(as_numbers(name, value), host)
    if number.ndim or not np.isfinite(number):
        raise ValueError(f"{name} must be one finite number, got {brief(value)}")
    return float(number)


def open_level(name: str, value: Any) -> float:
    if not 0 < (level := finite_number(name, value)) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, got {value}")
    return level


def tolerance(rtol: Any) -> float:
    if rtol is None:
        return 1e-6
    if isinstance(rtol, bool) or not isinstance(rtol, numbers.Real):
        raise TypeError(f"rtol must be a number, got {brief(rtol)}")
    if not 0 < float(rtol) < 1:
        raise ValueError(f"rtol must be above 0 and below 1, got {rtol}")
    return float(rtol)


def seed_or_fresh(seed: Any) -> int:
    # A fresh seed has 53 bits, so that it survives readers that hold JSON numbers as doubles.
    return secrets.randbits(53) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {brief(value)}; {suggest(value, choices)}")
    return value


def suggest(value: Any, choices: Collection[str]) -> str:
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(value).lower(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    return f"choose from {', '.join(map(repr, choices))}"


def check_memory(backend: Backend, needed: float, what: str, fix: str) -> None:
    if needed > (free := backend.spare_bytes(needed)):
        raise ValueError(
            f"{what} would need {_bytes(needed)}, but {backend} has {_bytes(free)} free; {fix}"
        )


def _bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
