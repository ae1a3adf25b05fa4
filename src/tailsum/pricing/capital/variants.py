"""Variants of a risk on the same years, so that their differences have small errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tailsum.core.checks import brief, move, open_level, seed_or_fresh
from tailsum.core.progress import watched
from tailsum.core.risk import Risk, as_risk
from tailsum.engines.choice import form_for
from tailsum.engines.measures import inherited, quantile, tvar
from tailsum.engines.simulation import DEFAULT_YEARS, simulate
from tailsum.engines.simulation.runs import Block
from tailsum.models.covers.contracts import Contract
from tailsum.models.tabled import tables_in
from tailsum.models.together import Together, with_volume
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.pricing.prices import price
from tailsum.results.capital import ByLine
from tailsum.results.estimate import Estimate
from tailsum.results.programs import Paired, ProgramComparison
from tailsum.results.years import SCORE, Years
from tailsum_backends import Array, host

MOST_PROGRAMS, MOST_LINES = 50, 100
#: A sensitivity is the slope between this much less volume and this much more.
STEP = 0.05
_PRICE_RTOL = 1e-4


@watched("comparing programs")
def compare_programs(
    risk: Risk,
    programs: Mapping[str, Contract | Reinsured],
    p: float = 0.995,
    *,
    years: int = DEFAULT_YEARS,
    seed: int | None = None,
    **options: Any,
) -> ProgramComparison:
    """What each of several reinsurance programs costs, against the capital that it saves.

    All are applied to the same simulated years, with small claims split off as totals.

    Parameters
    ----------
    risk : Risk
        The gross risk, such as a portfolio.
    programs : dict
        Up to 50, by name. Each is a contract; or a `Reinsured` of this risk, which may name lines,
        or be on the net of another.
    p : float
        The level of the VaR and the TVaR.
    years, seed : int, optional
        How many years, and their seed. Without one, a fresh seed is drawn.
    **options
        More arguments for `simulate`, such as `backend` or `client`.

    Returns
    -------
    ProgramComparison
        Recoveries, costs, capital and savings, with errors on the differences.

    Examples
    --------
    >>> model = ts.Compound(ts.Poisson(10), ts.Lomax(3, 10))
    >>> table = ts.compare_programs(model, {"half": ts.QuotaShare(0.5)}, years=100_000, seed=1)
    >>> print(table.ceded["half"].value.round())
    25.0
    """
    gross, level, seed = as_risk(risk, "compare_programs"), open_level("p", p), seed_or_fresh(seed)
    if isinstance(gross, Years):
        raise TypeError("compare_programs draws its own years; give it their .model and .seed")
    named = isinstance(programs, Mapping) and all(isinstance(name, str) for name in programs)
    if not named or not 0 < len(programs) <= MOST_PROGRAMS or "gross" in programs:
        raise ValueError(
            f"programs must be a dict of 1 to {MOST_PROGRAMS} contracts by name, none of them "
            f"'gross', got {brief(programs)}"
        )
    if not gross.bound().has_moment(1):
        raise ValueError(
            "the gross mean is infinite, so no capital lies above it; limit the claims"
        )
    chains = {name: _chain(name, gross, own) for name, own in programs.items()}
    nets = [chain[0].net for chain in chains.values()]
    samples = simulate(Together([gross, *nets]), years, seed=seed, **{"split": True, **options})
    costs = {name: _cost(chain, len(samples[0]), seed) for name, chain in chains.items()}
    (paired,) = _paired(samples, np.array([level]))
    return ProgramComparison(level, len(samples[0]), seed, costs, paired)


def _chain(name: str, gross: Risk, program: Any) -> list[Reinsured]:
    """Its treaties, from the last to apply to the first."""
    if isinstance(program, Contract):
        program = Reinsured(gross, program)
    chain: list[Reinsured] = []
    inner = program.net if isinstance(program, Reinsured) else program
    while isinstance(inner, Side) and inner.which == "net" and not (chain and inner == gross):
        chain.append(inner.book)
        inner = inner.book.gross
    if not chain or inner != gross:
        raise ValueError(
            f"program {name!r} must be a contract, or a Reinsured of the same risk, got "
            f"{brief(program)}. A surplus, or a table of years, is compared with ts.price"
        )
    return chain


def _cost(chain: Sequence[Reinsured], years: int, seed: int) -> Estimate:
    covers = [cover for book in chain for stage in book.contract.stages() for cover in stage]
    if not all(cover.has_accounts for cover in covers):  # type: ignore[attr-defined]
        return Estimate(np.float64(math.nan), np.float64(0.0), "exact", host.name)
    settings: dict[str, Any] = {"rtol": _PRICE_RTOL, "years": years, "seed": seed, "backend": host}
    prices = (price(book.gross, book.contract, lines=book.lines, **settings) for book in chain)
    profits = [layer.result.profit for own in prices for layer in own.layers]
    method = "simulation" if any(own.method == "simulation" for own in profits) else "fft"
    value, error = np.sum([(own.value, own.error) for own in profits], axis=0)
    return Estimate(value, error, method, host.name)


def _paired(samples: Sequence[Years], levels: Array) -> list[Paired]:
    """By level. A figure varies as the mean of each year's influence on it."""
    size, found = len(samples[0]), []
    for years in samples:
        mean, *tail = tvar(years, 0.0), quantile(years, levels), tvar(years, levels)
        found.append(
            [
                [np.broadcast_to(move(x, host), levels.shape) for x in (own.value, own.error)]
                for own in (mean, *tail)
            ]
        )
    values, errors = np.transpose(found, (2, 3, 0, 1))
    unit = float(np.abs(values[:, :, 1]).max()) or 1.0
    sums = samples[0].run.total(_products, np.nan_to_num(values, posinf=0.0), unit) / size
    pairs, rough = [], any(inherited(own, lambda _: 1.0) for own in samples)
    for p, own, value, error in zip(levels, sums, values, errors, strict=True):
        scales = np.ones(value.shape) * [unit, 1.0, unit / (1 - p)]
        # The quantile's own error tells how far a year in or out of the tail moves it.
        scales[:, 1] = np.where(np.isfinite(error[:, 1]), error[:, 1], 0) / (
            SCORE * math.sqrt(p * (1 - p) / size)
        )
        covariance = (
            (own[1:, 1:] - np.outer(own[0, 1:], own[0, 1:])) * np.outer(scales, scales) / size
        )
        spreads = SCORE * np.sqrt(np.abs(np.diag(covariance))).reshape(value.shape)
        pairs.append(
            Paired(value, covariance, np.maximum(error - spreads, 0.0), samples[0].backend, rough)
        )
    return pairs


def _products(block: Block, values: Array, unit: float) -> Array:
    """By level: the sums of products of 1 and each risk's amount, place in the tail and excess."""
    years, found = block.backend.to_numpy(block.figures), []
    for own in values:
        sums = 0.0
        for x in np.array_split(years, 1 + years.size // 2**20, axis=1):
            gaps = x - own[:, 1:2]
            terms = np.stack(
                [(x - own[:, :1]) / unit, gaps > 0, np.maximum(gaps, 0) / unit], axis=1
            )
            terms = np.vstack([np.ones(x.shape[1]), terms.reshape(-1, x.shape[1])])
            sums = sums + terms @ terms.T
        found.append(sums)
    return np.array(found)


def require_few_lines(risk: Risk) -> None:
    if len(risk.line_names) > MOST_LINES:
        raise ValueError(
            f"sensitivity=True takes {MOST_LINES} lines at most, got {len(risk.line_names):,}; "
            "group them into portfolios"
        )


def sensitivities(risk: Risk, levels: Array, years: int, seed: int, client: Any) -> list[ByLine]:
    """What 1% more of each line's volume adds to the mean, the quantile and the TVaR."""
    names, p, share = risk.line_names, levels.ravel(), 0.01 / (2 * STEP)
    risks = [with_volume(risk, 1 + side * STEP, name) for name in names for side in (1, -1)]
    if (form := form_for(risk)) is not None and not tables_in(form.gross):
        each = [[tvar(own, 0 * p), quantile(own, p), tvar(own, p)] for own in risks]
        rows = np.array([[(own.value, own.error) for own in figures] for figures in each])
        values, errors, method = (
            rows[::2, :, 0] - rows[1::2, :, 0],
            rows[::2, :, 1] + rows[1::2, :, 1],
            "fft",
        )
    else:
        samples = simulate(
            Together(risks),
            years,
            seed=seed,
            split=True,
            client=client,
            backend=None if client else host,
        )
        pairs, units = _paired(samples, p), [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
        each = [
            [own.figure(i, i + 1, u) for u in units for own in pairs]
            for i in range(0, len(risks), 2)
        ]
        rows = np.array([[(own.value, own.error) for own in figures] for figures in each])
        (values, errors), method = (
            np.moveaxis(rows.reshape(len(names), 3, -1, 2), -1, 0),
            "simulation",
        )
    shape = levels.shape
    return [
        {
            name: Estimate(
                share * values[i, j].reshape(shape)[()],
                share * errors[i, j].reshape(shape)[()],
                method,
                host.name,
            )
            for i, name in enumerate(names)
        }
        for j in range(3)
    ]
