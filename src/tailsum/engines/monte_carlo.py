"""Simulation of years."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from tailsum._checks import check_memory, one_of, seed_or_fresh, whole_number
from tailsum.distributions.base import choose_backend
from tailsum.distributions.counts import Count
from tailsum.distributions.levels import Level
from tailsum.distributions.severity import Severity
from tailsum.engines.limits import check_model, on_host
from tailsum.models.compound import Compound
from tailsum.results.years import Years
from tailsum_backends import Array, Backend, BackendError, backend_of, stream
from tailsum_backends.sampler import Job, PortableSampler, Sampler, in_order, usable_cores
from tailsum_backends.tables import LARGEST_VALUE, CountTable

# The totals, a sorted copy for quantiles, and room to sort.
_BYTES_A_YEAR = 24
_LONGEST_COUNT_TABLE = 2**20
_LARGEST_CHUNK = 2**24


def simulate(
    model: Compound,
    years: int,
    *,
    seed: int | None = None,
    backend: str | Backend | None = None,
    kernel: str = "auto",
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Years:
    """Simulate each year's total.

    Parameters
    ----------
    model, years
        What to simulate, and how many years of it.
    seed
        From 0 to 2**64 − 1. Without one, a fresh seed is drawn and kept in the result.
    backend
        See `get_backend`.
    kernel
        "fused" is the backend's compiled kernel, and "portable" the slower Array API sampler
        that defines the years. "auto" is the first where it exists.
    threads, chunk_size
        Host threads (all cores by default), and years in each piece of work. They change only
        the speed: the years are the same, bit for bit.
    progress
        Show a progress bar on standard error.
    """
    check_model(model, "simulate")
    years, seed = whole_number("years", years, 1, 2**53), seed_or_fresh(seed)
    one_of("kernel", kernel, ("auto", "fused", "portable"))
    chosen = choose_backend(backend, model)
    if threads is None:
        threads = usable_cores() if chosen.threaded else 1
    elif (threads := whole_number("threads", threads, 1, 1024)) > 1 and not chosen.threaded:
        raise ValueError(f"threads must be 1 for {chosen}, got {threads}; leave it out")
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1, 2**53)
    check_memory(chosen, _BYTES_A_YEAR * years, f"years={years:,}", "simulate fewer")
    if kernel != "portable":
        obstacle = chosen.why_not_fused()
        if obstacle and kernel == "fused":
            raise BackendError(f"kernel='fused' cannot run: {obstacle}, or use kernel='portable'")
        kernel = "portable" if obstacle else "fused"

    with np.errstate(all="ignore"):
        job = _job(model, years, seed)
        sampler = _sampler(chosen, job, kernel)
    rows = min(chunk_size or sampler.chunk_rows, _LARGEST_CHUNK)

    def draw(first: int) -> Array:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return sampler.totals(first, sampler.counts(first, min(rows, years - first)))

    with contextlib.closing(in_order(draw, range(0, years, rows), threads)) as chunks:
        values = chosen.assemble(
            _shown(chunks, years) if progress else chunks, years, chosen.xp.float64
        )
    replay = _Counts(model, years, seed, chosen, kernel)
    return Years(values, model, seed, chosen.name, chosen.device_name, kernel, replay)


@dataclasses.dataclass(frozen=True)
class _Counts:
    model: Compound
    years: int
    seed: int
    backend: Backend
    kernel: str

    def __call__(self) -> Array:
        with np.errstate(all="ignore"):
            sampler = _sampler(self.backend, _job(self.model, self.years, self.seed), self.kernel)
            rows = max(sampler.chunk_rows, 2**16)
            starts = range(0, self.years, rows)
            chunks = (sampler.counts(first, min(rows, self.years - first)) for first in starts)
            return self.backend.assemble(chunks, self.years, self.backend.xp.int64)


def _sampler(backend: Backend, job: Job, kernel: str) -> Sampler:
    return backend.fused_sampler(job) if kernel == "fused" else PortableSampler(backend, job)


def _shown(chunks: Iterator[Array], years: int) -> Iterator[Array]:
    from tqdm import tqdm

    with tqdm(total=years, unit=" years", unit_scale=True, leave=False) as bar:
        for chunk in chunks:
            bar.update(chunk.shape[0])
            yield chunk


def _job(model: Compound, years: int, seed: int) -> Job:
    plain = on_host(model, "simulate")
    count, severity = plain.frequency, plain.severity
    least = np.array([stream.LEAST_LEVEL, 1.0])
    extremes = Level(least, least[::-1])
    fewest, most = count._invert(extremes)
    if most > stream.MOST_TERMS:
        raise ValueError(
            f"{model.frequency!r} can give {most:.3g} claims in a year, and simulate takes at most "
            f"{stream.MOST_TERMS:.3g}; use ts.quantile or ts.fft"
        )
    if not severity._invert(extremes)[1] < LARGEST_VALUE:
        raise ValueError(
            f"{model.severity!r} can give claims above {LARGEST_VALUE:g}, whose sums could "
            "overflow; use ts.quantile or ts.fft"
        )
    # Either way gives the same counts: list them unless inverting each year's is less work.
    listed = most - fewest < min(_LONGEST_COUNT_TABLE, 4096 + 16 * years)
    return Job(
        seed=seed,
        stream=0,
        mean_count=float(count._cumulant(1)),
        count_deviation=math.sqrt(count._cumulant(2)),
        count_table=_count_table(count, fewest, most) if listed else None,
        count_inverse=_inverse(count),
        term_inverse=_inverse(model.severity),
        term_breaks=functools.partial(_breaks, severity),
    )


def _inverse(distribution: Count | Severity) -> Callable[[Array, Array], Array]:
    return lambda below, above: distribution._on(backend_of([below]))._invert(Level(below, above))


def _count_table(count: Count, fewest: float, most: float) -> CountTable:
    values = np.arange(fewest, most + 1)
    return CountTable.build(values, count._tail(values, False), count._tail(values, True))


def _breaks(severity: Severity) -> tuple[Array, Array]:
    points = np.unique(np.concatenate([severity._atoms()[0], severity._kinks()]))
    points = points[np.isfinite(points)]
    cdf, sf, mass = severity._cdf(points), severity._sf(points), severity._pmf(points)
    return np.concatenate([cdf, cdf - mass]), np.concatenate([sf, sf + mass])
