"""Arguments that several commands take."""

from __future__ import annotations

import argparse
import decimal
from pathlib import Path
from typing import Any

from tailsum.core import typed
from tailsum.core.checks import as_levels, import_extra, one_of
from tailsum.core.files import output_path
from tailsum.io.families import name_of
from tailsum.pricing.distortions import Distortion
from tailsum_backends import Array, host

_PLOT_FORMATS = ("png", "pdf", "svg")


def add_shared(parser: argparse.ArgumentParser, levels: str, rtol: str = "1e-6") -> None:
    add = parser.add_argument
    add(
        "--levels",
        type=_level_list,
        nargs="+",
        action="extend",
        metavar="P",
        help=f"of the quantiles and TVaR (default: {levels})",
    )
    add("--rtol", type=float, help=f"the relative error allowed in the FFT (default: {rtol})")
    add("--backend", help="auto, cpu, gpu, numpy, cupy or jax (default: $TAILSUM_BACKEND or auto)")
    parser.set_defaults(default_levels=[list(map(float, levels.split()))])


def levels_of(options: argparse.Namespace) -> Array:
    groups = options.levels or options.default_levels
    levels = [p for group in groups for p in group]
    for p in levels:
        if 1 < p < 100:
            raise ValueError(
                f"--levels must be between 0 and 1, got {p:g}; write {p / 100:g} or {p:g}%"
            )
    return as_levels(host, "--levels", levels)


def _level_list(text: str) -> list[float]:
    try:
        return [typed.number("", x) if "%" in x else float(x) for x in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a level, such as 0.995 or 99.5%"
        ) from None


def period_list(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number of years, such as 200"
        ) from None


def distortion_of(text: str) -> Any:
    name, _, value = text.partition(":")
    kinds = {name_of(own): own for own in Distortion.__subclasses__() if own.__name__[0] != "_"}
    try:
        kind = kinds[one_of("its name", name.lower().replace("-", "_"), kinds)]
        return kind(*map(float, filter(None, [value])))
    except TypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like wang:0.3, or net") from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not like wang:0.3 ({error})") from None


def device_list(text: str) -> str | list[int]:
    try:
        return text if text == "all" else [int(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not all, or numbers such as 0,2") from None


def whole(text: str) -> int:
    # Decimal keeps every digit of a 64-bit seed, and still reads 1e7.
    try:
        number = decimal.Decimal(text)
        if number.adjusted() < 40 and number == int(number):
            return int(number)
    except (ArithmeticError, ValueError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 1000000 or 1e6")


def check_output(flag: str, name: str | None, *inputs: str | None) -> None:
    """Refuse at once what could only fail, or do harm, after the work."""
    if name is None:
        return
    path = output_path(flag, name)
    if any(other and Path(other).resolve() == path.resolve() for other in inputs):
        raise ValueError(
            f"{flag} would overwrite {name!r}, which this command uses; name another file"
        )
    if flag == "--plot":
        if path.suffix.lower()[1:] not in _PLOT_FORMATS:
            raise ValueError(f"--plot must end in .png, .pdf or .svg, got {name!r}")
        import_extra("matplotlib", "plot")
