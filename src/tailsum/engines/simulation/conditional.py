"""Asmussen and Kroese's estimator of far tails.

A year exceeds x if one of its claims is the largest and takes it there, so P(S > x) is E[N] times
the chance that one more claim does both, given the others. Claims are compared by their levels,
not their amounts, which breaks ties at random. The level of the largest other claim is stratified,
since years with two large claims hold most of the variance and would rarely be drawn.
"""

from __future__ import annotations

import numpy as np

from tailsum.core.checks import check_memory, seed_or_fresh, whole_number
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.risk import Risk
from tailsum.distributions.count import Count
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.distributions.counts.tabulated import TabulatedCount
from tailsum.distributions.distribution import request_for
from tailsum.engines.choice import claims_for
from tailsum.engines.limits import on_host
from tailsum.engines.simulation.claims import job_of
from tailsum.models.compound import Compound, CompoundSum
from tailsum.results.far_tail import STRATA, FarTail
from tailsum_backends import Array, Backend, home_for, host, stream, worker_for
from tailsum_backends.chunks import Chunks
from tailsum_backends.sampler import PortableSampler, usable_cores
from tailsum_backends.variates import as_keys, as_levels

_MOST_CLAIMS = 2**22
_ARRAYS_A_CLAIM = 10


@on_own_device
@watched("simulating")
def simulate_tail(
    model: Risk,
    years: int = 100_000,
    *,
    seed: int | None = None,
    backend: str | Backend | None = None,
) -> FarTail:
    """Simulate for tail probabilities and quantiles far beyond one year in `years`.

    With heavy-tailed claims the relative error stays bounded, however far the tail. With light ones
    it is about that of `simulate`, and the error says so.

    Parameters
    ----------
    model : Risk
        Its year must be a sum of claims, and a sum of compounds must be of Poissons.
    years : int
        10,000 or more. It is rounded up to a multiple of 100.
    seed : int, optional
        From 0 to 2**64 − 1. Without one, a fresh seed is drawn and kept in the result.
    backend : str or Backend, optional
        Where to compute; see `get_backend`.

    Returns
    -------
    FarTail
        It gives `sf` and `quantile`, with errors.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Pareto(1, 1))
    >>> print(f"{ts.simulate_tail(model, 10_000, seed=1).sf(1e12).value:.0e}")
    1e-11
    """
    total = claims_for(model, "simulate_tail")
    strata, seed = STRATA.size - 1, seed_or_fresh(seed)
    years = whole_number("years", years, 100 * strata, 10**9)
    years += -years % strata
    request, plain = request_for(backend, model), on_host(total, "simulate_tail").unbound()
    home = home_for(request)
    check_memory(home, 80 * years, f"years={years:,}", "draw fewer")
    compound = plain.merged() if isinstance(plain, CompoundSum) else plain
    assert isinstance(compound, Compound)
    with np.errstate(all="ignore"):
        others = Compound(_others(compound.frequency.on(host)), compound.severity)
        worker = worker_for(request, years * float(others.frequency.on(host).cumulant(1)))
        with worker.active():
            drawn = _draw(others.on(host), years, seed, worker)
            columns = [home.xp.reshape(home.fetched(x, worker), (-1, strata)) for x in drawn]
    return FarTail(compound, years, seed, home, worker, *columns)


def _others(count: Count) -> Count:
    """How many other claims share a year with one picked at random."""
    most = float(count.isf_at(np.asarray(1e-40)))
    if most > _MOST_CLAIMS:
        raise ValueError(
            f"{count!r} can give {most:.3g} claims in a year, and simulate_tail takes at most "
            f"{_MOST_CLAIMS:,}; use ts.quantile"
        )
    if isinstance(count, Poisson) or not most:
        return count
    if isinstance(count, NegativeBinomial):
        return NegativeBinomial(count.rate * (1 + 1 / count.shape), count.shape + 1)
    sizes = np.arange(1.0, most + 1)
    masses = sizes * count.pmf_at(sizes)
    return TabulatedCount(masses / masses.sum())


def _draw(others: Compound, years: int, seed: int, backend: Backend) -> tuple[Array, Array]:
    """Each year's total of other claims, and the survival probability at their highest level."""
    xp, job, variates = backend.xp, job_of(others, years, seed, 0), backend.best_variates()
    counts, table = PortableSampler(host, job).counts(0, years), job.term_table
    stratum = np.arange(years) % (STRATA.size - 1)
    within, _ = stream.row_levels(host, seed, 0, stream.SAMPLE, 0, years)
    topped = STRATA[stratum] + np.diff(STRATA)[stratum] * within
    room = np.where(counts > 0, -np.expm1(np.log1p(-topped) / counts), 1.0)
    pairs = int(counts.max()) // 2 + 1
    rows, place = max(variates.tile_values // (8 * pairs), 1), backend.arange(0, 2 * pairs)[:, None]

    def totals(first: int, size: int) -> Array:
        own = slice(first, first + size)
        count, rare = backend.asarray(counts[own]), backend.asarray(room[own])
        below, above = as_levels(xp, variates.keys(seed, first, count.shape[0], pairs))
        # The first claim is at the highest level, and the rest are uniform beneath it.
        below, above = xp.where(place > 0, below, 1.0), xp.where(place > 0, above, 0.0)
        claims = variates.evaluate(
            table, as_keys(xp, below * (1 - rare), rare + above * (1 - rare))
        )
        return xp.sum(xp.where(place < count, claims, 0.0), axis=0)

    plan = Chunks(backend, rows, 8 * _ARRAYS_A_CLAIM * 2 * pairs)
    pieces = plan.map(totals, 0, years, usable_cores() if backend.threaded else 1)
    return backend.assemble(pieces, years, xp.float64, ()), backend.asarray(room)
