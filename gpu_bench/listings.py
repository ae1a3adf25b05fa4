"""Reading a large listing, and the intervals that a fitted model's commands show."""

from __future__ import annotations

import contextlib
import functools
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import tailsum as ts
from tailsum.cli import main
from timing import Row, best_times

ROWS = 10**7
LAYER = '\n[reinsurance]\nfamily = "xl"\nlimit = 50\nattachment = 25\nreinstatements = [1]\n'


def seconds(title: str, target: float | None, work) -> Row:
    with contextlib.redirect_stdout(quiet := io.StringIO()), contextlib.redirect_stderr(quiet):
        return Row(title, *best_times(work, rounds=2), "s", target, "", most=True)


def rows(backends: list[str]) -> Iterator[Row]:
    rng = np.random.default_rng(1)
    columns = {
        "claim_id": np.arange(ROWS),
        "loss_date": np.datetime64("2015-01-01") + rng.integers(0, 3650, ROWS),
        "amount": (rng.lognormal(7, 1.5, ROWS) + 1).round(2),
    }
    with tempfile.TemporaryDirectory() as folder:
        writers = {"CSV": pyarrow.csv.write_csv, "Parquet": pyarrow.parquet.write_table}
        for kind, write in writers.items():
            write(pa.table(columns), path := Path(folder) / kind)
            read = functools.partial(ts.read_claims, path)
            yield seconds(f"Reading ten million claims from {kind}", 5, read)
        claims, model = Path(__file__).parents[1] / "examples/fire_claims.csv", Path(folder) / "m"
        fit = ["fit", str(claims), "--truncation", "1", "--threshold", "10", "--output", str(model)]
        yield seconds("`tailsum fit` of a splice, with its draws", None, lambda: main(fit))
        model.write_text(model.read_text() + LAYER)
        for verb in ("run", "price"):
            work = functools.partial(main, [verb, str(model)])
            yield seconds(f"`tailsum {verb}` with intervals", None, work)
