"""Every tool on the same quantile: its error, its times and its memory."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from timing import Row, speedup

HERE = Path(__file__).parent
# By Laplace inversion, at each rate.
TRUTH = {100: 5853.0601, 1e6: 7597447.9}
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_SIDES = {
    "tailsum": (0, -13, "center"),
    "gemact": (-6, -7, "right"),
    "aggregate": (6, 4, "left"),
}
Record = dict[str, Any]


def entries(backends: list[str]) -> Iterator[tuple[str, str, Record]]:
    """The peers' grids were chosen by trial, knowing the answer."""
    for name in backends:
        yield "tailsum", f"FFT, {name}", {"backend": name}
        yield "tailsum", f"1e6 years, {name}", {"backend": name, "years": 10**6}
    yield "tailsum", "1e5 conditional years", {"backend": "numpy", "years": 10**5, "conditional": 1}
    lattice = {"step": 1, "size": 2**14, "discretization": "rounding"}
    yield "tailsum", "Panjer, 2^14 × 1", {"backend": "numpy", **lattice}
    yield "numpy", "1e6 years", {"years": 10**6}
    if "cupy" in backends:
        yield "cupy", "1e6 years", {"years": 10**6}
    yield "aggregate", "default", {}
    yield "aggregate", "2^16 × 1/8", {"log2": 16, "bs": 1 / 8, "normalize": False}
    yield "aggregate", "2^18 × 1/32", {"log2": 18, "bs": 1 / 32, "normalize": False}
    yield "gemact", "default 1e4 years", {"aggr_loss_dist_method": "mc", "random_state": 1}
    grid = {"sev_discr_step": 0.5, "n_sev_discr_nodes": 2**14, "n_aggr_dist_nodes": 2**15}
    yield "gemact", "FFT, 2^15 × 1/2", {"aggr_loss_dist_method": "fft", **grid}
    yield "proteus_actuarial_library", "default 1e4 years", {}
    yield "proteus_actuarial_library", "1e6 years", {"years": 10**6}
    yield "actuar", "rounding, 2^14 × 1", {"step": 1, "size": 2**14, "unbiased": 0}
    yield "actuar", "unbiased, 6000 × 1", {"step": 1, "size": 6000, "unbiased": 1}
    yield "tailsum", "FFT, numpy", {"rate": 1e6, "backend": "numpy"}
    yield "aggregate", "default", {"rate": 1e6}
    yield "aggregate", "2^23 × 1", {"rate": 1e6, "log2": 23, "bs": 1, "normalize": False}


def measure(backends: list[str], peer_python: str) -> list[Record]:
    records = []
    for tool, setting, options in entries(backends):
        options = {"rate": 100, **options}
        python = sys.executable if tool in ("tailsum", "numpy", "cupy") else peer_python
        command = [python, HERE / "contenders.py", tool, json.dumps(options)]
        if tool == "actuar":
            command = ["Rscript", HERE / "actuar.R", *map(str, options.values())]
        try:
            # All threads go second, so their first call finds kernels compiled, as users' do.
            one, every = _run(command, alone=True), _run(command, alone=False)
        except (OSError, subprocess.CalledProcessError) as error:
            reason = (getattr(error, "stderr", "") or str(error)).strip().splitlines()[-1]
            print(f"not measured: {tool}, {setting}: {reason}")
            continue
        named = {"tool": tool.partition("_")[0], "setting": setting, "rate": options["rate"]}
        error = abs(every["value"] / TRUTH[options["rate"]] - 1)
        records.append(named | every | {"one_thread": one["steady"], "error": error})
    return records


def _run(command: list[Any], alone: bool) -> Record:
    environment = {key: value for key, value in os.environ.items() if key not in _THREADS}
    environment |= dict.fromkeys(_THREADS if alone else (), "1")
    with contextlib.ExitStack() as stack:
        if alone and hasattr(os, "sched_setaffinity"):  # the child inherits this
            stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
            os.sched_setaffinity(0, {min(cores)})
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def rows(records: list[Record]) -> Iterator[Row]:
    steady = {(r["tool"], r["setting"], r["rate"]): r["steady"] for r in records}
    for rate, target in ((100, 30), (1e6, 1 / 3)):
        if theirs := steady.get(("aggregate", "default", rate)):
            ours, work = steady["tailsum", "FFT, numpy", rate], f"`quantile` at rate {rate:,.0f}"
            yield speedup(work, ours, theirs, "aggregate's default", target)
    if theirs := steady.get(("actuar", "rounding, 2^14 × 1", 100)):
        ours = steady["tailsum", "Panjer, 2^14 × 1", 100]
        yield speedup("Panjer on 2^14 points", ours, theirs, "actuar", 10)


def table(records: list[Record]) -> list[list[str]]:
    heads = ["Rate", "Tool", "Setting", "Error", "All threads, ms", "One, ms", "First, s", "MB"]
    return [heads] + [
        [
            f"{r['rate']:,.0f}",
            f"{r['tool']} {r['version']}",
            r["setting"],
            f"{r['error']:.0e}",
            *(f"{r[key] * 1e3:,.{int(r[key] < 0.1)}f}" for key in ("steady", "one_thread")),
            f"{r['first']:.1f}",
            f"{r['peak'] / 1e6:,.0f}",
        ]
        for r in records
    ]


def plot(records: list[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 5.5), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log")
    for tool, marker in zip(dict.fromkeys(r["tool"] for r in records), "oDs^vP*", strict=False):
        own = [r for r in records if r["tool"] == tool and r["rate"] == 100]
        points = [(r["steady"], max(r["error"], 1e-8)) for r in own]
        ax.scatter(*zip(*points, strict=True), label=tool, marker=marker, s=45)
        for record, point in zip(own, points, strict=True):
            # Neighbors are of different tools, so a label's side goes by its tool.
            dx, dy, align = _SIDES.get(tool, (0, 8, "center"))
            ax.annotate(
                record["setting"], point, (dx, dy), textcoords="offset points", size=8, ha=align
            )
    ax.set_title("The 0.999 quantile of Poisson(100) × Lognormal(0, 2)")
    ax.set(
        xlabel="seconds, on all threads", ylabel="relative error (the reference is good to 1e-8)"
    )
    ax.margins(0.13)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=100)
