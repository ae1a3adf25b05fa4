"""The warnings, and what is needed to repeat a report."""

from __future__ import annotations

import hashlib
import re
import shlex
from typing import Any, NamedTuple

import numpy as np
import scipy

from tailsum._version import __version__
from tailsum.engines.simulation import DEFAULT_YEARS
from tailsum.modeling.record import FitRecord
from tailsum.reporting.checks import Check
from tailsum.reporting.document import Listing, Row, Section, Table, listed, the
from tailsum.reporting.figures import Figures
from tailsum.results.years import Years

_MOST_LINES, _LONGEST_LIST, _MOST_BYTES = 150, 12, 5_000_000
_ITEM, _LONGEST_LINE = r"[-+\w.]+", 500
_METHODS = {
    "fft": "the fast Fourier transform (FFT), to a relative error of {rtol:g}",
    "simulation": "{years:,} simulated years{split}",
    "exact": "the distribution's own formulas",
    "grid": "a stored grid",
    "year table": "the years of the table",
}


class Origin(NamedTuple):
    """Where a model came from."""

    name: str
    #: Its model file, as bytes and as text; or nothing if no file can hold it.
    data: bytes
    text: str
    #: The SHA-256 of each file that it reads.
    hashes: dict[str, str]
    records: dict[str, FitRecord]
    #: Those of `tailsum report` that are not settings of the figures.
    flags: list[str]


def warned(warnings: list[str]) -> Section:
    rows = [[_as_sentence(own)] for own in warnings if own.strip()]
    table = Table("Warnings", ["Warning"], rows, style="facts")
    return Section("Warnings", [table if rows else "There were no warnings."])


def _as_sentence(message: str) -> str:
    """A client has not heard of rtol, and a file's name keeps its case."""
    text = re.sub(r"^rtol=(\S+) was not met", r"The tolerance of \1 was not met", message)
    text = text.removesuffix("; a larger rtol accepts that")
    text = re.sub(r"\btvar\b", "TVaR", text)
    text = text[0].upper() + text[1:] if text.split()[0].isalpha() else text
    return text.removesuffix(".") + "."


def repeat(figures: Figures, origin: Origin, checks: list[Check]) -> Section:
    own, records = figures.settings, origin.records.values()
    facts: list[Row] = [
        ("Version", f"tailsum {__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}"),
        ("Method", _method(figures)),
        ("Seed", str(own.seed)),
    ]
    if origin.data:
        facts.append(
            ("Model file", f"{origin.name}, SHA-256 {hashlib.sha256(origin.data).hexdigest()}")
        )
    facts += [("Data", f"{name}, SHA-256 {digest}") for name, digest in origin.hashes.items()]
    facts += [("Claims", f"{x.file or 'As fitted'}, SHA-256 {x.sha256}") for x in records]
    words = {True: "Passed", False: "FAILED", None: "Not run"}
    results: list[Row] = [(words[check.passed], check.what) for check in checks]
    for record in records:
        for passed, said in ((False, record.failed), (True, record.passed)):
            results += [(words[passed], f"Under the fitted model, {text}.") for text in said]
    blocks: list[Any] = [
        Table("How it was made", ["Item", "Value"], facts, style="facts"),
        Table("Checks", ["Result", "Check"], results, style="facts"),
    ]
    if origin.data:
        commands = [*(x.command for x in records if x.command), _command(figures, origin)]
        blocks.append(Listing("Commands", "\n".join(commands)))
        whole = origin.data if len(origin.data) <= _MOST_BYTES else b""
        blocks.append(Listing("The model", _abridged(origin.text), origin.name, whole))
    else:
        blocks.append(Listing("The model", origin.text))
    return Section("How to repeat this report", blocks)


def _method(figures: Figures) -> str:
    sides: dict[str, list[str]] = {}
    for name, tail in figures.tails.items():
        years = len(tail.source) if isinstance(tail.source, Years) else figures.settings.years
        split = ", with small claims drawn as totals" * figures.is_split
        how = _METHODS.get(tail.method, tail.method)
        sides.setdefault(how.format(rtol=tail.rtol, years=years, split=split), []).append(name)
    said = [f"{the(*names)} figures are from {how}." for how, names in sides.items()]
    simulated = [
        x.name for own in figures.prices for x in own.price.layers if x.method == "simulation"
    ]
    if simulated:
        said.append(f"Simulated years also price {listed(simulated)}.")
    for name, tail in figures.tails.items():
        if tail.table and tail.oep and tail.table.oep.method == "simulation":
            said.append(f"{the(name)} OEP is from simulated years.")
    if figures.draws:
        said.append(f"The intervals are from {len(figures.draws)} draws of the fit.")
    return " ".join(said)


def _command(figures: Figures, origin: Origin) -> str:
    own = figures.settings
    words = ["tailsum", "report", origin.name]
    for flag, values in (("--levels", own.levels), ("--return-periods", own.return_periods)):
        words += [flag, *(f"{x:.15g}" for x in values)] if values else []
    words += ["--rtol", repr(own.rtol)] if own.rtol else []
    words += ["--years", str(own.years)] * (own.years != DEFAULT_YEARS) + ["--seed", str(own.seed)]
    return shlex.join([*words, *origin.flags])


def _abridged(text: str) -> str:
    """A long file, without its long lists or the draws of a fit."""
    if text.count("\n") <= _MOST_LINES and len(text) <= 100 * _MOST_LINES:
        return text.strip()
    tables = re.split(r"^(?=\[[^\n=]*\]\s*$)", text, flags=re.M)
    text = "".join(own for own in tables if not re.match(r"\[(\[|[^\n]*\.)?uncertainty\b", own))
    long = rf"\[(?:\s*+[-+\w.]++\s*+,){{{_LONGEST_LIST},}}+[^\]]*+\]"
    text = re.sub(long, lambda own: f"[… {len(re.findall(_ITEM, own[0])):,} numbers]", text)
    lines = [own[:_LONGEST_LINE] + "…" * (len(own) > _LONGEST_LINE) for own in text.splitlines()]
    first = "# Long lists, and the draws of any fit, are left out here."
    return "\n".join([first, *lines[:_MOST_LINES], *["# …"] * (len(lines) > _MOST_LINES)])
