"""Everyday jobs in yardsticks of CPU time, each on models that the process has not seen."""

from __future__ import annotations

import json
import subprocess
import warnings
from collections.abc import Iterator

import numpy as np

import jobs
import tailsum as ts
from peers import HERE
from timing import Row, cpu_time, yardstick

# So many of each job's models are given to a peer too.
_COMPARED = 3


def timed(job: jobs.Job, specs: list[jobs.Spec]) -> tuple[np.ndarray, list[float]]:
    """The yardsticks that each took, and its figure."""
    job.prepare(job.draw(np.random.default_rng(999)))(1e-6)
    calls = [job.prepare(spec) for spec in specs]
    times, figures = zip(*(cpu_time(lambda call=call: call(1e-6)) for call in calls), strict=True)
    return np.divide(times, yardstick()), list(figures)


def beside(job: jobs.Job, specs: list[jobs.Spec], figures: list[float], peer_python: str) -> str:
    """Both errors are measured against our own figure at a tolerance of 1e-9."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.AccuracyWarning)
        answers = [float(job.prepare(spec)(1e-9)) for spec in specs]
    asked = json.dumps(
        [job.rival, list(zip(specs, answers, strict=True))], default=np.ndarray.tolist
    )
    try:
        done = subprocess.run(
            [peer_python, HERE / "rivals.py"],
            input=asked,
            capture_output=True,
            text=True,
            check=True,
        )
    except subprocess.CalledProcessError as error:
        return f"; the peer failed: {error.stderr.strip().splitlines()[-1][:80]}"
    tool, found = json.loads(done.stdout.splitlines()[-1])
    (errors, seconds), ours = np.transpose(found), np.abs(np.divide(figures, answers) - 1).max()
    theirs = np.median(seconds) / yardstick()
    return f"; error {ours:.0e}; {tool} takes {theirs:.3g}, with an error of {errors.max():.0e}"


def growth(title: str, draw, build) -> Iterator[Row]:
    job, took = jobs.Job(title, 0, draw, jobs.quantile_of(build), None), {}
    for size in (100, 1000, 10_000):
        specs = [draw(np.random.default_rng(seed), size) for seed in range(3 if size < 5000 else 1)]
        took[size] = np.median(timed(job, specs)[0])
    steps = took[1000] / took[100], took[10_000] / took[1000]
    detail = f"{took[100]:.2g}, {took[1000]:.2g} and {took[10_000]:.3g} for 100, 1,000 and 10,000"
    yield Row(f"Ten times the {title}", max(steps), "× the time", 10, detail, most=True)


def rows(backends: list[str], peer_python: str | None = None) -> Iterator[Row]:
    for job in jobs.JOBS:
        specs = [job.draw(np.random.default_rng(seed)) for seed in range(job.models)]
        times, figures = timed(job, specs)
        detail = f"the slowest of {job.models} takes {times.max():.3g}"
        if peer_python and job.rival:
            detail += beside(job, specs[:_COMPARED], figures[:_COMPARED], peer_python)
        yield Row(job.title, np.median(times), "yardsticks", job.target, detail, most=True)
    yield from growth("policy limits", jobs.draw_profile, jobs.profile)
    yield from growth("beta events", jobs.draw_events, jobs.events)
