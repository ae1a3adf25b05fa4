"""A verb works on the device of what it is given, whichever device is the current one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from tailsum.core.values import Value
from tailsum_backends import Backend, backend_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_own_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that does arithmetic on its arguments' arrays, or their parameters."""

    @functools.wraps(function)
    def placed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        arrays: list[Any] = []
        for given in (*arguments, *options.values()):
            arrays += given.arrays() if isinstance(given, Value) else [given]
        named = options.get("backend")
        with (named if isinstance(named, Backend) else backend_of(arrays)).active():
            return function(*arguments, **options)

    return placed
