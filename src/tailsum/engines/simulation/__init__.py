"""Simulation of years."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from tailsum.core.checks import brief, check_memory, one_of, seed_or_fresh, whole_number
from tailsum.core.progress import watched
from tailsum.core.risk import Multiple, Risk, as_risk
from tailsum.distributions.distribution import Distribution, request_for
from tailsum.engines.choice import form_for
from tailsum.engines.limits import on_host
from tailsum.engines.simulation.cluster import ClusterRun
from tailsum.engines.simulation.devices import chosen_devices
from tailsum.engines.simulation.joint import Joint, is_joint
from tailsum.engines.simulation.lines import Lines, lookup_for
from tailsum.engines.simulation.pathwise import check_pathwise, traced_totals
from tailsum.engines.simulation.plans import unwrapped
from tailsum.engines.simulation.runs import SORTING_BYTES, Run, Task
from tailsum.engines.simulation.streaming.checkpoints import Checkpoint
from tailsum.engines.simulation.streaming.summaries import summarize
from tailsum.models.compound import Model
from tailsum.models.portfolio import Portfolio
from tailsum.models.together import Together
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.results.reinsured_years import ReinsuredYears
from tailsum.results.streamed import StreamedYears
from tailsum.results.years import KeptYears, Years
from tailsum_backends import (
    Array,
    Backend,
    Request,
    backend_of,
    home_for,
    host,
    is_traced,
    worker_for,
)

DEFAULT_YEARS = 1_000_000
#: What stands for a portfolio's line that the FFT cannot give.
LINE_YEARS = 4_000_000
_MOST_YEARS = 10**11
MOST_KEPT_BYTES = 2.5e9
Simulated = Risk | Reinsured | Together


@overload
def simulate(model: Risk, years: int, **options: Any) -> Years: ...
@overload
def simulate(model: Reinsured, years: int, **options: Any) -> ReinsuredYears: ...
@overload
def simulate(model: Together, years: int, **options: Any) -> list[Years]: ...
@watched("simulating years")  # type: ignore[misc]  # the overloads only tell the results apart
def simulate(
    model: Simulated,
    years: int,
    *,
    seed: int | None = None,
    backend: str | Backend | None = None,
    kernel: str = "auto",
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    keep: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    devices: str | Sequence[int] | None = None,
    split: bool = False,
) -> Any:
    """Simulate each year's total.

    Parameters
    ----------
    model : Risk or Reinsured
        What to draw. A stored result is drawn from as it is.
    years : int
        How many years.
    seed : int, optional
        From 0 to 2**64 − 1. Without one, a fresh seed is drawn and kept in the result.
    backend : str or Backend, optional
        See `get_backend`. Under "auto", a GPU draws a large simulation and the years come to the
        host. On a cluster, each worker looks the name up for itself.
    kernel : str
        "fused" is the backend's compiled kernel, and "portable" the slower Array API sampler that
        defines the years. "auto" is the first where it exists.
    threads, chunk_size : int, optional
        Host threads (all cores by default), and years in each piece of work. They change only the
        speed: the years are the same, bit for bit. Under "auto", giving `threads` keeps the work
        on the host.
    progress : bool, optional
        Whether to show a progress bar on standard error. By default, it shows after two seconds on
        a terminal or in a notebook.
    keep : bool, optional
        Whether to hold the years in memory. If not, a question draws them again, and gets the same
        answer. By default they are kept up to about 1e8 years, if there is room.
    checkpoint : str or path, optional
        A file in which the run keeps the progress of each pass. The same call takes up from there.
    client : distributed.Client, optional
        A Dask client, whose workers draw the years and hold them.
    devices : "all" or list of int, optional
        Several of the backend's devices, by their numbers, among which this process shares the
        work. The years are the same as on one. Under "auto" they are the GPUs, or else the host.
    split : bool
        Draw singly only the claims that a contract can reach, and the rest from FFT tables of their
        totals, which are within 1e-5. A large book is then many times quicker. The years are not
        the default's, but they too are the same everywhere.

    Returns
    -------
    Years or ReinsuredYears
        For a `Reinsured`, every side of the same years.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Gamma(2, 1))
    >>> print(ts.simulate(model, 100_000, seed=1).mean().round())
    20.0
    """
    model = model if isinstance(model, (Reinsured, Together)) else as_risk(model, "simulate")
    model.require_single("simulate")
    years = whole_number("years", years, 1, _MOST_YEARS)
    seed = None if seed is None else seed_or_fresh(seed)
    one_of("kernel", kernel, ("auto", "fused", "portable"))
    if keep is not None and not isinstance(keep, bool):
        raise TypeError(f"keep must be True, False or None, got {brief(keep)}")
    if not isinstance(split, bool):
        raise TypeError(f"split must be True or False, got {brief(split)}")
    if keep and (client is not None or checkpoint is not None):
        raise ValueError("keep=True cannot go with a client or a checkpoint; use .values after")
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1, 2**53)
    if client is None:
        backend = request = request_for(backend, model)
        workers = [] if devices is None else chosen_devices(devices, request)
        # Results go to a device that was asked for, unless the model's own arrays hold them.
        if workers and request not in ("auto", *workers) and backend_of(model.arrays()) is host:
            request = workers[0]
        chosen = home_for(request)
        if threads is not None:
            threads = whole_number("threads", threads, 1, 1024)
            if threads > 1 and not (drawer := [*workers, chosen][0]).threaded:
                raise ValueError(f"threads must be 1 for {drawer}, got {threads}; leave it out")
        needed = (8 * rows_of(model) + SORTING_BYTES) * years
        if keep is None and checkpoint is None:
            keep = needed < min(MOST_KEPT_BYTES, chosen.spare_bytes(needed) / 2)
        if keep:
            check_memory(chosen, needed, f"years={years:,}", "leave out keep=True")
    elif threads is not None or isinstance(backend, Backend):
        raise ValueError("with a client, leave out threads, and give backend as a name")
    elif devices is not None:
        raise ValueError(
            f"devices={devices!r} is for this process, and each worker of a client uses its own; "
            "leave it out"
        )

    traced = any(map(is_traced, model.arrays()))
    if traced and not (keep and isinstance(model, Model) and not split):
        raise TypeError(
            "only the years of a plain model, kept in memory, have derivatives; use ts.quantile "
            "or ts.price"
        )
    saved = (
        None
        if checkpoint is None
        else Checkpoint(Path(checkpoint), (model, "split") if split else model, years, seed)
    )
    seed = seed_or_fresh(saved.run["seed"] if saved else seed)
    plain = on_host(model, "simulate", derivatives=True) if isinstance(model, Model) else model
    task = _task(plain, years, seed, kernel, backend, chunk_size, split)
    if client is None:
        task = _placed(task, workers[0] if workers else request if threads is None else chosen)
        run = Run(lambda: task, years, threads, chosen, workers[1:])
    else:
        run = ClusterRun(task, client, rows_of(model), keep is None)
    run.split = split
    if not keep:
        orders, place = summarize(run, len(_sides(model)), saved)
        streams = zip(_sides(model), orders, strict=True)
        return _joined(
            model, [StreamedYears(s, seed, *place, run, o) for s, o in streams], run.gather
        )
    with chosen.active(), np.errstate(all="ignore"):
        if traced and isinstance(model, Model):
            check_pathwise(model.on(chosen), on_host(model, "simulate", derivatives=True), years)
        rows = list(chosen.xp.unstack(run.draw("figures")))
        if traced and isinstance(model, Model):
            rows[0] = rows[0] + _slopes(model, task)
    worker, kernel = task.place
    return _kept(model, rows, run, seed, worker.name, "+".join(sorted(run.drawn_on)), kernel)


def _placed(task: Task, request: Request) -> Task:
    """The task, on the backend that is to draw it. The portable sampler gains little on a GPU."""
    work = 0 if task.kernel == "portable" else task.work * task.years
    return dataclasses.replace(task, backend=worker_for(request, work))


def _kept(model: Simulated, rows: Sequence[Array], run: Run, seed: int, *place: str) -> Any:
    """The result that holds these rows of figures."""
    backend, device, kernel = place
    pairs = zip(_sides(model), rows, strict=False)
    sides = [KeptYears(side, seed, backend, device, kernel, run, row) for side, row in pairs]
    return _joined(model, sides, rows.__getitem__)


def restored(
    model: Simulated,
    years: int,
    seed: int,
    rows: Sequence[Array] | None,
    place: tuple[str, str, str],
    backend: Request,
    split: bool = False,
) -> Any:
    """A saved sample on this backend. Without its rows of figures, it is drawn again."""
    if rows is None:
        return simulate(model, years, seed=seed, backend=backend, split=split)
    if not isinstance(model, Simulated) or len(rows) != rows_of(model):
        raise ValueError("a sample's rows do not suit its model")
    kernel = "portable" if place[2] == "portable" else "auto"
    home = home_for(backend)
    run = Run(
        lambda: _placed(_task(model, years, seed, kernel, backend, None, split), backend),
        years,
        home=home,
    )
    run.split = split
    return _kept(model, list(map(home.asarray, rows)), run, seed, *place)


def _joined(model: Simulated, sides: Sequence[Years], row: Callable[[int], Array]) -> Any:
    if isinstance(model, Together):
        return list(sides)
    if len(sides) == 1:
        return sides[0]
    return ReinsuredYears(sides[0], sides[1], sides[2], list(sides[3:]), row)


def _sides(model: Simulated) -> list[Any]:
    if isinstance(model, Reinsured):
        return [model.gross, model.ceded, model.net, *model.layers]
    return list(model.risks) if isinstance(model, Together) else [model]


def rows_of(model: Simulated) -> int:
    return 4 + 2 * len(model.layers) if isinstance(model, Reinsured) else len(_sides(model))


def _slopes(model: Model, task: Task) -> Array:
    """Zeros that carry the totals' pathwise derivatives."""
    backend, slopes = task.place[0], 0.0
    for sampler, compound in zip(task.drawer.samplers, model.compounds(), strict=True):
        if any(map(is_traced, compound.arrays())):
            counts = backend.to_numpy(sampler.counts(0, task.years))
            severity = compound.severity.on(backend)
            totals = traced_totals(severity, counts, task.seed, sampler.job.stream)
            slopes = slopes + (totals - backend.constant(totals))
    return slopes


def _task(
    model: Simulated,
    years: int,
    seed: int,
    kernel: str,
    backend: str | Backend | None,
    chunk_size: int | None = None,
    split: bool = False,
) -> Task:
    with np.errstate(all="ignore"):
        if split or isinstance(model, Together) or is_joint(model.on(host)):
            joint = joint_for(model, split)
            _ = joint.shape  # so that what cannot be drawn is refused here, and not by a worker
            return Task(joint, years, seed, kernel, backend, chunk_size, (), rows_of(model))
        source, steps = unwrapped(model.on(host))
    plan = lines_of(source) if isinstance(source, Portfolio) else source
    return Task(plan, years, seed, kernel, backend, chunk_size, steps, rows_of(model))


def joint_for(model: Simulated, split: bool = False) -> Joint:
    return Joint(model.on(host), split, lines_of)


def lines_of(portfolio: Portfolio) -> Lines:
    lookups = [lookup_for(name, line) for name, line in sources(portfolio).items()]
    return Lines(portfolio.copula.on(host), lookups)


def sources(portfolio: Portfolio) -> dict[str, Any]:
    """Each line on the host; in place of one that the FFT cannot give, its simulated years."""
    lines = portfolio.on(host).lines
    for seed, (name, line) in enumerate(lines.items()):
        if not isinstance(line, Distribution) and form_for(line) is None:
            if seed not in (samples := vars(line).setdefault("_samples", {})):
                drawn = simulate(line, LINE_YEARS, seed=seed, backend=host, keep=True)
                samples[seed] = drawn.on(host)
            lines[name] = samples[seed]
    return lines


def years_for(
    risk: Any, backend: str | Backend | None, years: int = DEFAULT_YEARS, seed: int | None = None
) -> Any:
    """The years of a risk or a treaty. Where it is made from stored years alone, those years."""
    backend, (plain, stored) = request_for(backend, risk), _unstored(risk)
    if stored is None:
        return simulate(risk, years, seed=seed, backend=backend)
    if (years, seed) != (DEFAULT_YEARS, None):
        raise ValueError("years and seed cannot apply to years that are given; leave them out")
    return (
        risk
        if risk is stored
        else simulate(plain, len(stored), seed=stored.seed, backend=backend, split=stored.run.split)
    )


def is_stored(risk: Any) -> bool:
    """Whether a risk or a treaty is made from stored years alone."""
    return _unstored(risk)[1] is not None


def work_of(model: Simulated, split: bool = False) -> float:
    """What one of its years costs to draw, counted in claims."""
    with np.errstate(all="ignore"):
        return _task(model, 1, 0, "auto", host, split=split).work


def _unstored(risk: Any) -> tuple[Any, Years | None]:
    """The same made from the model of its stored years, whose seed draws them again."""
    if isinstance(risk, Years):
        return risk.model, risk
    if isinstance(risk, Multiple):
        inner, stored = _unstored(risk.risk)
        return Multiple(inner, risk.factor), stored
    if isinstance(risk, Side):
        inner, stored = _unstored(risk.book)
        return Side(inner, risk.which), stored
    if isinstance(risk, Reinsured):
        inner, stored = _unstored(risk.gross)
        return (
            risk if stored is None else Reinsured(inner, risk.contract, lines=risk.lines)
        ), stored
    return risk, None
