"""Simulation of years."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, overload

import numpy as np

from tailsum._checks import check_memory, one_of, seed_or_fresh, whole_number
from tailsum.distributions.base import choose_backend
from tailsum.distributions.count import Count
from tailsum.distributions.levels import Level
from tailsum.distributions.severity import Severity
from tailsum.engines.limits import check_model, on_host
from tailsum.engines.pathwise import check_pathwise, traced_totals
from tailsum.models.compound import Compound, Model
from tailsum.models.contracts import Terms
from tailsum.models.reinsured import Reinsured, Side
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum.results.years import Years
from tailsum_backends import Array, Backend, BackendError, backend_of, host, is_traced, stream
from tailsum_backends.sampler import Job, PortableSampler, Sampler, in_order, merged, usable_cores
from tailsum_backends.tables import LARGEST_VALUE, CountTable, QuantileTable

DEFAULT_YEARS = 1_000_000
# The totals, a sorted copy for quantiles, and room to sort.
_BYTES_A_YEAR = 24
_LONGEST_COUNT_TABLE = 2**22
_LARGEST_CHUNK = 2**24


@overload
def simulate(model: Model, years: int, **options: Any) -> Years: ...
@overload
def simulate(model: Reinsured, years: int, **options: Any) -> ReinsuredYears: ...
def simulate(  # type: ignore[misc]  # the overloads only tell the two results apart
    model: Model | Reinsured,
    years: int,
    *,
    seed: int | None = None,
    backend: str | Backend | None = None,
    kernel: str = "auto",
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Years | ReinsuredYears:
    """Simulate each year's total.

    Parameters
    ----------
    model, years
        What to simulate, and how many years of it. A `Reinsured` gives every side of each year.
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
    book, model = (model, model.gross) if isinstance(model, Reinsured) else (None, model)
    check_model(model, "simulate with reinsurance" if book else "simulate", negative=not book)
    years, seed = whole_number("years", years, 1, 2**53), seed_or_fresh(seed)
    one_of("kernel", kernel, ("auto", "fused", "portable"))
    chosen = choose_backend(backend, book or model)
    if threads is None:
        threads = usable_cores() if chosen.threaded else 1
    elif (threads := whole_number("threads", threads, 1, 1024)) > 1 and not chosen.threaded:
        raise ValueError(f"threads must be 1 for {chosen}, got {threads}; leave it out")
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1, 2**53)
    check_memory(
        chosen,
        (_BYTES_A_YEAR + (40 + 16 * len(book.layers) if book else 0)) * years,
        f"years={years:,}",
        "simulate fewer",
    )
    if kernel != "portable":
        obstacle = chosen.why_not_fused()
        if obstacle and kernel == "fused":
            raise BackendError(f"kernel='fused' cannot run: {obstacle}, or use kernel='portable'")
        kernel = "portable" if obstacle else "fused"

    plain, traced = (
        on_host(
            model, "simulate", *(book.contract._arrays() if book else ()), derivatives=not book
        ),
        any(map(is_traced, model._arrays())),
    )
    with np.errstate(all="ignore"):
        if traced:
            check_pathwise(model._on(chosen), plain, years)
        samplers = _samplers(plain, years, seed, chosen, kernel)
    rows = min(chunk_size or min(sampler.chunk_rows for sampler in samplers), _LARGEST_CHUNK)

    terms = book and Terms.of(book.contract._on(host))

    def draw(first: int) -> Array:
        with np.errstate(all="ignore"):  # each thread has its own setting
            size = min(rows, years - first)
            if terms:
                return _sides(chosen, samplers, terms, first, size)
            return _added(
                sampler.totals(first, sampler.counts(first, size)) for sampler in samplers
            )

    with contextlib.closing(in_order(draw, range(0, years, rows), threads)) as chunks:
        values = chosen.assemble(
            _shown(chunks, years) if progress else chunks, years, chosen.xp.float64
        )
    for sampler, compound in zip(samplers, model._compounds(), strict=True):
        if any(map(is_traced, compound._arrays())):
            counts = chosen.to_numpy(sampler.counts(0, years))
            totals = traced_totals(compound.severity._on(chosen), counts, seed, sampler.job.stream)
            values = values + (totals - chosen.constant(totals))
    replay = _Counts(plain._unbound() if traced else model, years, seed, chosen, kernel)
    origin = seed, chosen.name, chosen.device_name, kernel, replay
    if not book:
        return Years(values, model, *origin)
    sides: list[Model | Side] = [model, book.ceded, book.net, *book.layers]
    *lines, largest = chosen.xp.unstack(values)
    gross, ceded, net, *layers = (
        Years(line, side, *origin) for line, side in zip(lines, sides, strict=False)
    )
    return ReinsuredYears(gross, ceded, net, layers, lines[len(sides) :], largest)


def simulate_side(side: Side, years: int, **options: Any) -> Years:
    sample = simulate(side.book, years, **options)
    found: Years = (
        getattr(sample, side.which) if isinstance(side.which, str) else sample.layers[side.which]
    )
    return found


def _sides(backend: Backend, samplers: list[Sampler], terms: Terms, first: int, size: int) -> Array:
    xp, bands = (
        backend.xp,
        np.array([(low, high - low) for low, high in terms.bands()]).reshape(-1, 2),
    )
    each = (sampler.totals(first, sampler.counts(first, size), bands) for sampler in samplers)
    figures = functools.reduce(functools.partial(merged, xp), each)
    gross, ceded, net, layers, premiums = terms.outcome(xp, figures[0, :], figures[1:, :])
    return xp.stack([gross, ceded, net, *layers, *premiums, figures[-1, :]])


@dataclasses.dataclass(frozen=True)
class _Counts:
    model: Model
    years: int
    seed: int
    backend: Backend
    kernel: str

    def __call__(self) -> Array:
        with np.errstate(all="ignore"):
            samplers = _samplers(self.model, self.years, self.seed, self.backend, self.kernel)
            rows = max(min(sampler.chunk_rows for sampler in samplers), 2**16)
            chunks = (
                _added(sampler.counts(first, min(rows, self.years - first)) for sampler in samplers)
                for first in range(0, self.years, rows)
            )
            return self.backend.assemble(chunks, self.years, self.backend.xp.int64)


def _added(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def _samplers(model: Model, years: int, seed: int, backend: Backend, kernel: str) -> list[Sampler]:
    """One for each part of a sum, on a stream of its own."""
    compounds = on_host(model, "simulate")._compounds()
    jobs = [_job(compound, years, seed, number) for number, compound in enumerate(compounds)]
    return [
        backend.fused_sampler(job) if kernel == "fused" else PortableSampler(backend, job)
        for job in jobs
    ]


def _shown(chunks: Iterator[Array], years: int) -> Iterator[Array]:
    from tqdm import tqdm

    with tqdm(total=years, unit=" years", unit_scale=True, leave=False) as bar:
        for chunk in chunks:
            bar.update(chunk.shape[-1])
            yield chunk


def _job(model: Compound, years: int, seed: int, number: int) -> Job:
    count, severity = model.frequency, model.severity
    least = np.array([stream.LEAST_LEVEL, 1.0])
    extremes = Level(least, least[::-1])
    fewest, most = count._invert(extremes)
    if most > stream.MOST_TERMS:
        raise ValueError(
            f"{model.frequency!r} can give {most:.3g} claims in a year, and simulate takes at most "
            f"{stream.MOST_TERMS:.3g}; use ts.quantile or ts.fft"
        )
    if not np.abs(severity._invert(extremes)).max() < LARGEST_VALUE:
        raise ValueError(
            f"{model.severity!r} can give claims above {LARGEST_VALUE:g}, whose sums could "
            "overflow; use ts.quantile or ts.fft"
        )
    # Either way gives the same counts: list them unless inverting each year's is less work.
    listed = most - fewest < min(_LONGEST_COUNT_TABLE, 4096 + 16 * years)
    return Job(
        seed=seed,
        stream=number,
        mean_count=float(count._cumulant(1)),
        count_deviation=math.sqrt(count._cumulant(2)),
        count_table=_count_table(count, fewest, most) if listed else None,
        count_inverse=_inverse(count),
        term_inverse=_inverse(severity),
        build_term_table=functools.partial(_term_table, severity),
    )


def _inverse(distribution: Count | Severity) -> Callable[[Array, Array], Array]:
    return lambda below, above: distribution._on(backend_of([below]))._invert(Level(below, above))


def _count_table(count: Count, fewest: float, most: float) -> CountTable:
    values = np.arange(fewest, most + 1)
    return CountTable.build(values, count._tail(values, False), count._tail(values, True))


def _term_table(severity: Severity) -> QuantileTable:
    # Kept with the severity, since one that is inverted by root finding can take a second.
    if "_term_table" not in severity.__dict__:
        severity.__dict__["_term_table"] = QuantileTable.build(
            _inverse(severity), _breaks(severity)
        )
    table: QuantileTable = severity.__dict__["_term_table"]
    return table


def _breaks(severity: Severity) -> tuple[Array, Array]:
    points = np.unique(np.concatenate([severity._atoms()[0], severity._kinks()]))
    points = points[np.isfinite(points)]
    cdf, sf, mass = severity._cdf(points), severity._sf(points), severity._pmf(points)
    return np.concatenate([cdf, cdf - mass]), np.concatenate([sf, sf + mass])
