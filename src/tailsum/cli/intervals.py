"""The interval from the fit, for each figure that `run` and `price` show."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from tailsum.io.model_file import ModelFile
from tailsum.modeling.intervals import LEVEL, span
from tailsum_backends import Array

TITLE = f"{LEVEL:.0%} from the fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a file that `tailsum fit` wrote").add_argument
    add("--predictive", action="store_true", help="put the fit's uncertainty inside the model")
    add("--no-intervals", action="store_true", help="leave out the intervals from the fit")


def read(file: ModelFile, options: argparse.Namespace) -> tuple[Any, list[Any]]:
    """The model, and its draws if intervals are wanted."""
    model = file.model(options.predictive)
    return model, [] if options.no_intervals or file.is_predictive else file.draws()


def values_of(rows: list[dict[str, Any]]) -> Array:
    return np.array([[row[name]["value"] for row in rows] for name in ("quantile", "tvar")])


def add_to(rows: list[dict[str, Any]], ends: Array) -> None:
    """To each level's record of its quantile and TVaR."""
    for name, pairs in zip(("quantile", "tvar"), ends, strict=True):
        for row, pair in zip(rows, pairs, strict=True):
            row[name]["interval"] = record(pair)


def record(pair: Array) -> dict[str, float]:
    return {"low": float(pair[0]), "high": float(pair[1])}


def shown(figure: dict[str, Any], percent: bool = False) -> str:
    return span(figure["interval"]["low"], figure["interval"]["high"], percent)


def closing(draws: list[Any]) -> Iterator[str]:
    yield ""
    yield (
        f"The ± is the error of the arithmetic. The {LEVEL:.0%} intervals, from {len(draws)} draws "
        "of the fit, show how unsure the claims leave each figure."
    )
