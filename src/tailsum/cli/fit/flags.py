"""The flags of `tailsum fit`, and the checks that need no file."""

from __future__ import annotations

import argparse
import itertools

from tailsum.cli.arguments import check_output
from tailsum.core.checks import finite_number, one_of
from tailsum.fitting.selection import FAMILIES

BY_NAME = {family.__name__.lower(): family for family in FAMILIES}
#: These go to `read_claims` as they are.
READING = {
    "column": "the column of amounts, if several could be",
    "decimal": "the decimal mark, . or , if the numbers leave it open",
    "delimiter": "the character between columns, or tab",
    "encoding": "the code page, such as cp1250, if it is not UTF-8, UTF-16 or Western",
    "sheet": "the sheet of a workbook",
    "date_format": "such as %%d/%%m/%%y, if the dates leave it open",
    "repeats": "for a claim on several rows: latest (valuation), sum (of payments) or keep",
    "id_column": "the column of claim ids",
    "valuation_column": "the column of valuation dates or ages, for --repeats latest",
    "weight_column": "the column that says how many claims each row stands for",
}
_DATED = "period", "date_column", "exposure", "volume", "inflation", "index", "year"
_CONTRADICTIONS = (
    ("family", "threshold"),
    ("inflation", "index"),
    ("truncation", "truncation_column"),
    ("upper_truncation", "upper_truncation_column"),
    *itertools.product(["rate"], _DATED),
    *itertools.product(["threshold"], ["upper_truncation", "upper_truncation_column"]),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("claims", help="a CSV, TSV, spreadsheet or Parquet file, which may be compressed")
    add("--threshold", type=float, help="use the claims as they are up to here, and a GPD above")
    add("--family", help="use this family in the model")
    add("--output", metavar="FILE", help="write the model, for `tailsum run`")
    add("--plot", metavar="FILE", help="write plots of the tail and the fit: .png, .pdf or .svg")

    add = parser.add_argument_group("which claims were recorded").add_argument
    add("--truncation", type=float, help="claims below this were not recorded; any are left out")
    add("--truncation-column", "--deductible-column", help="likewise, by row; a blank is none")
    add("--upper-truncation", type=float, help="claims above this were not recorded")
    add("--upper-truncation-column", help="likewise, by row; a blank is none")
    add("--limit-column", help="each row's policy limit; a claim that reaches it is censored")
    add("--censored-column", help="a column that is 1 or true where a claim is at least its amount")

    add = parser.add_argument_group("the count, and the year to be modeled").add_argument
    add("--rate", type=float, help="use this Poisson rate of recorded claims, and read no dates")
    add(
        "--period",
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="the years, months or days covered, such as 2021-10 2023-09 (default: the claims')",
    )
    yearly = "as 2022=100 2023=110, or as a file of years and numbers"
    add("--exposure", nargs="+", metavar="YEAR=X", help=f"each whole year's exposure, {yearly}")
    add("--volume", type=float, help="the exposure to be modeled (default: the last year's)")
    add("--inflation", metavar="RATE", help="claims inflation, such as 0.03 or 3%%; or estimate")
    add("--index", nargs="+", metavar="YEAR=X", help=f"each year's level of prices, {yearly}")
    add("--year", type=int, help="bring the money and any trend in the counts to this year")

    add = parser.add_argument_group("reading the file").add_argument
    for name, text in READING.items():
        add(flag(name), help=text)
    add("--date-column", help="the column of dates or years, if several could be")
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only these rows; repeat it for more values or columns",
    )
    add(
        "--skip-invalid",
        action="store_true",
        help="leave out negative and unreadable rows, and list them",
    )


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given(options: argparse.Namespace, *names: str) -> list[str]:
    return [flag(name) for name in names if getattr(options, name) is not None]


def dated(options: argparse.Namespace) -> list[str]:
    """The flags that were given and need dates."""
    return given(options, *_DATED)


def table_files(options: argparse.Namespace) -> list[str]:
    """What may name a file of years and numbers."""
    return [own[0] for own in (options.exposure, options.index) if own]


def check(options: argparse.Namespace) -> None:
    check_output("--output", options.output, options.claims, options.plot, *table_files(options))
    check_output("--plot", options.plot, options.claims)
    for pair in _CONTRADICTIONS:
        if len(both := given(options, *pair)) == 2:
            raise ValueError(f"{' and '.join(both)} contradict each other; give one")
    if options.family is not None:
        name = options.family.lower().replace("_", "").replace("-", "")
        options.family = BY_NAME[one_of("--family", name, BY_NAME)]
    for name in ("truncation", "upper_truncation", "threshold", "rate", "volume"):
        if (value := getattr(options, name)) is not None and finite_number(flag(name), value) < 0:
            raise ValueError(f"{flag(name)} must be zero or more, got {value:g}")
    if options.volume == 0:
        raise ValueError("--volume must be positive, got 0")
    if options.inflation not in (None, "estimate"):
        try:
            text = options.inflation.removesuffix("%")
            options.inflation = float(text) / (1 if text == options.inflation else 100)
        except ValueError:
            raise ValueError(
                f"--inflation must be like 0.03 or 3%, or be estimate, got {options.inflation!r}"
            ) from None


def chosen_rows(options: argparse.Namespace) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for item in options.where or ():
        if "=" not in item:
            raise ValueError(f"--where must be like currency=EUR, got {item!r}")
        column, _, value = item.partition("=")
        where.setdefault(column, []).append(value)
    return where
